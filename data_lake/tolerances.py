"""Every tolerance on users' inputs. Those of the optimisation and its results are in models/tolerances.py."""

# Forecasts.
TOTAL_MW = 1e-6  # by which the buses' forecasts may miss their network's total, with no note
PROBABILITY_SUM_NOTED = 0.011  # probabilities may miss 1 by this with no note in a run: three times 0.33 is 1
PROBABILITY_SUM_WARNED = 0.02  # and by this with no warning from `check`

# Bids.
TRIM_MW = 1e-9  # a bid that exceeds the forecast by no more than this is not trimmed
DELIVERABLE_MW = 1e-6  # nor is one reported that exceeds what its feeder can take by no more than this
ROOM_MWH = 1e-5  # by which a stored interval may pass its resource's room, and not be cleared again for it

# Grid files.
FIXED_OUTPUT_MW = 1e-6  # a unit whose limits are this close has one price
COST_POINT_SHARE = 1e-6  # of the largest cost: published points are rounded, which can dent a straight stretch
SAME_PRICE = 1e-9  # per MWh: the rounding between two pieces of one straight cost
SAME_IMPEDANCE_SHARE = 1e-9  # between a branch's two directions
RANGE_END_STEPS = 1e-10  # MATLAB's a:step:b takes in an end that rounding leaves this far away
