"""Every tolerance of the optimisation and its results. Those on users' inputs are in data_lake/tolerances.py.

"Scaled" rows have a largest entry of 1, and "scaled" prices are divided by their block's `price_unit`.
"""

# What AC power flow must confirm. Users are promised these.
VOLTAGE_PU = 0.001
RATING_SHARE = 0.005
IMPORT_SHARE = 0.005
IMPORT_MW = 0.001  # where that share is less
REACTIVE_SHARE = 0.001  # of a typical bus's power, where RATING_SHARE of a unit's reactive limit is less
LOSS_SHARE = 0.001  # of the losses in transmission: what the dispatch may be out by, or else IMPORT_MW

# When a search may stop.
GAP = 0.01  # in money
GAP_SHARE = 1e-6  # of the objective: a solver's usual 10⁻⁴ of the generation cost is more than the flexibility is worth
GAPS_TO_ROUNDING = 10  # beside a jump in a block's cost, rounding can leave a gap that no cut closes; this many pass
MASTER_GAP = 1e-3  # of one solve of the master, unless its caller says otherwise


def allowed_gap(objective: float) -> float:
    return max(GAP, GAP_SHARE * abs(objective))


# Power.
NOISE_MW = 1e-9  # less is arithmetic's noise
BOUGHT_MW = 1e-7  # a bid counts as bought, and load as shed, above this
ROUNDING_MW = 5e-7  # a purchase this near to nothing, or to the whole bid, is reported as that
BALANCE_MW = 1e-6  # how exactly a solver balances one bus
TRANSMISSION_MW = 1e-5  # a transmission rating, or the system's balance, counts as kept within this
EX_POST_BALANCE_MW = 1e-3  # the same balance, on measurements
NEAR_RATING_MW = 1e-3  # the master takes in a rating once a flow is this near to it
NEAR_RATING_SHARE = 1e-5  # and a post-outage rating, once it is within this share
CURTAILED_SHARE = 1e-10  # of a feeder's load or generation, when the TSO has it cut
MOVED_MW = 1e-3  # purchases that moved by less need no new linearisation
SMALLEST_SCALE_MW = 1e-3  # stands in for a feeder's size where it has nothing to sell or to shed

# Voltages and power flows.
NEWTON_LAST_STEP = 1e-6  # Newton's error is about the square of its last step
CURRENTS_LAST_STEP = 1e-10  # the length of a step on a feeder's currents, in pu. One more is taken
CURRENTS_CHECK = 1e-8  # if that one moves a voltage by more, rounding has spoilt the others
CHORD_LAST_STEP = 2e-5  # of the power flows after outages, whose error is less than their last step
TRANSMISSION_PU = 1e-6  # a transmission voltage or reactive limit counts as kept within this
HEAD_VOLTAGE_PU = 2e-4  # a coupled head follows its transmission bus to within this
LATER_HEAD_VOLTAGE_PU = 2e-3
EX_POST_HEAD_VOLTAGE_PU = 1e-5
ZERO_FLOW_SHARE = 1e-9  # of an injection, on a transmission branch
NO_DETOUR = 1e-4  # if less of a transfer across a branch takes other ways, its loss may split the grid

# A feeder's limits as rows.
# Through voltages and losses every bid touches every limit. Below this share a bid counts as having no effect, or a
# DSO would buy megawatts on one lateral to take watts off another. It is of a MW for a flow, and of the strongest
# bid's effect for a voltage.
NEGLIGIBLE_EFFECT = 1e-3
NOTICEABLE_EFFECT = 0.01  # an explanation names a limit if the bid has this share of the strongest effect on it
OUT_OF_REACH = 1e-3  # bids cannot move a limit if all together move it by less than this share of its AC tolerance
BINDING = 0.01  # a limit binds in the linear model if it has less room than this share of its AC tolerance
SETTLED = 0.02  # a DSO's purchases stand once AC power flow is within this share of its tolerances
SETTLED_WHEN_DAMPED = 0.5
MILP_ROOM = 1e-4  # given to each scaled row of a block that has none, or its optimality conditions would say nothing
FEW_BIDS_ROOM = 1e-7  # the same, for a block that is searched without a MILP
ROW_REACHED = 1e-6  # a scaled row with less room than this is priced
ROW_KEPT = 1e-9  # a scaled row may be passed by this much
ROW_ADMITTED = 1e-11  # room given to purchases that pass a scaled row only through rounding
ROW_IMPLIED = 1e-12  # another row implies one that it leaves this much room
SHEDDING_GAP_MW = 1e-9  # of the search among shaped bids and shedding, in MW of lost load
ANOTHER_START = 1e-3  # a DSO's solution from another operating point must cost this share less to replace the first
UNEVEN_STEPS = 1e-3  # bends an order of preference, or in a symmetric grid buses 1 and 3 would tie with twice bus 2
SHEDDING_ORDER = 1e-3  # the weight of a bus's place, beside scaled prices, in choosing among equal cuts

# The DSO's optimum.
LEAST_PRICE = 0.01  # a DSO counts a lower price only by its rank. Were this relative, an absurd bid could raise it
ZERO_DUAL = 1e-9  # on scaled prices
DSO_INDIFFERENT = 1e-7  # a DSO that could save less than this, at scaled prices, is at its optimum
DSO_MOVES_MW = 1e-5  # nor does a smaller change in its purchases count
CONDITION_HOLDS = 1e-7  # over a window, a row is tight, or a bid left alone or used up, within this many MW
CONDITION_MOVED = 1e-9  # and it would stop a change that goes this far against it, for each 1 saved at scaled prices
HULL_GAIN = 1e-6  # in money: a period's outcome that would save less is not worth a column
MERIT_SHARE = 1e-6  # one bid is ahead of another if it gives this much more relief for its price
VERTEX_NUDGE = 1e-7  # prices are moved apart by up to this share, so that no tie hides a dual vertex
VERTEX_PIVOT = 1e-9
VERTEX_SLOPE = 1e-13
VERTEX_FEASIBLE = 1e-7

# Cuts.
SAME_IMPORT_MW = 1e-6
SAME_COST = 1e-4  # an hour
NOISE_COST = 1e-9

# Prices are read with a small change made, so that a limit just reached is not priced.
FEEDER_NUDGE_SHARE = 1e-4  # looser limits, as a share of all that is offered or of the feeder's size, the less
DEMAND_NUDGE_MW = 1e-5  # less demand at every transmission bus
DEMAND_NUDGE_LARGE_GRID_MW = 1e-6

# Reading results.
HALF_A_CENT = 0.005  # amounts and prices closer than this are the same
EXPLAINED_MW = 1e-5  # and so are quantities, in an explanation
USED_UP_MW = 1e-3  # the room given to a feeder's limits can leave this much of a bid that is used up
USED_UP_SHARE = 0.01  # of a small bid, where that is less
REPLAY = 1e-6  # another machine's arithmetic may differ in the last digits
REPLAY_SHARE = 1e-9

# Solvers.
HIGHS_PRIMAL = 1e-8
HIGHS_DUAL = 1e-9
HIGHS_GAP = 1e-6
HIGHS_MIXED = 1e-8
HIGHS_NOISE = 1e-9  # in the limits of a program that has no columns
HIGHS_PRICED = 1e-8  # a dual above this holds its row or column while ties are broken
WHOLE_NUMBER = 1e-9  # in our own branch and bound
IPOPT_OPTIMAL = 1e-8  # these three are in units of a typical bus's power, and of a typical price
IPOPT_FEASIBLE = 1e-7
IPOPT_BOUND_ROOM = 1e-10
SCIP_FEASIBLE = 1e-7
ZERO_COEFFICIENT = 1e-11  # in equations handed to SCIP

# Floors under what is divided by.
TINY = 1e-12
TINY_DISTANCE = 1e-9  # between situations, in the learner of shares
TINY_TRACE = 1e-3  # of its normal equations
TINY_SPREAD = 1e-6  # of the figures that describe a situation
TINY_VARIANCE = 1e-18  # of forecast errors
