"""The tables that hold a cleared window, each declared once."""

import pyarrow as pa

from flexclear.data_lake.schemas.table import Column, Table

LABEL = Column("label", "text", "which series of results this belongs to")
START = Column("start", "time", "the start of the interval")
VERSION = Column("version", "integer", "1 for the first clearing of this label and interval, then 2, 3, …")
NETWORK = Column("network", "text", "`transmission`, or a feeder's name")
BUS = Column("bus", "integer", "the bus's number in its grid file")
BID = (
    Column("bid_id", "text", "the provider's name for the bid"),
    Column("provider", "text", "who offered it"),
    NETWORK,
    BUS,
    Column("direction", "text", "turn_up or turn_down"),
)
BID_PRICE = Column("price", "number", "the bid's price, per MWh")
OUTAGE = Column("outage", "text", "the branch whose loss would cause it, if any", since=2)
RESOURCE = Column("resource", "text", "the provider's name for the plant; by default the `bid_id`", since=2)
_NAMES = {
    "generator": "the unit's name in its grid file, if it has one",
    "bus": "the bus's name in its grid file, if it has one",
    "from_bus": "the name of `from_bus`, if it has one",
    "to_bus": "the name of `to_bus`, if it has one",
    "element": "the name of the bus, or those of the branch's ends, if they have any",
    "outage": "the names of that branch's ends, if they have any",
}


def _binding(name: str, doc: str, *columns: Column, since: int = 1) -> Table:
    """Whatever can have a name in its grid file is followed, at the table's end, by a column for that."""
    own = {column.name for column in columns}
    names = (Column(f"{column}_name", "text", doc, since=2) for column, doc in _NAMES.items() if column in own)
    return Table(name, doc, (LABEL, START, *columns, VERSION, *names), since)


def _twin(table: Table, name: str, doc: str, *columns: Column) -> Table:
    """A table with another's columns, and more."""
    shared = (column for column in table.columns if column != VERSION)
    return Table(name, doc, (*shared, *columns, VERSION), table.since)


def _lookahead(table: Table) -> Table:
    return _twin(
        table,
        f"{table.name}_lookahead",
        f"As `{table.name}`, for every interval of each window, the binding one included.",
        Column("window_start", "time", "the start of the window's binding interval"),
        Column("scenario", "text", "empty in the binding interval, and in a market with no scenarios"),
        Column("probability", "number", "the scenario's probability, or 1"),
    )


RUNS = _binding(
    "runs",
    "One row for each cleared interval.",
    Column("model", "text", "the coordination model that was asked for"),
    Column("method", "text", "the solution method that was asked for"),
    Column("look_ahead", "integer", "the intervals that a window was to hold"),
    Column("status", "text", "optimal; time_limit (the best solution by the deadline); failed (see `fallback`)"),
    Column("secure", "flag", "nothing was shed or spilled, and every network is within its limits"),
    Column("tso_cost", "number", "generation plus what the TSO buys, in this interval, at offer prices"),
    Column("dso_cost", "number", "what the DSOs buy, in this interval, at offer prices"),
    Column("shed_mw", "number", "load not served"),
    Column("objective", "number", "what the TSO minimised over the window, lost load included"),
    Column("lower_bound", "number", "the proven bound on `objective`; empty if there is none"),
    Column("iterations", "integer", "the rounds that the method took"),
    Column("seconds", "number", "the time from the inputs assembled to the AC check passed"),
    Column("spilled_mw", "number", "generation that could not be used"),
    Column("shed_for", "text", "the feeder limits that forced shedding"),
    Column("intervals", "integer", "the intervals that the window held: fewer where the forecasts end"),
    Column("degraded", "flag", "cleared on older data than it should have had, or by a fallback"),
    Column("degraded_reason", "text", "why, one reason a line"),
    Column("fallback", "text", "what stood in for a failed model: sequential, plan or merit_order"),
    Column("late", "flag", "a `live` interval that was cleared after it had begun"),
    Column("notes", "text", "what else the operator was told, one note a line"),
    Column("interval_minutes", "integer", "the length of the interval"),
    Column("value_of_lost_load", "number", "the cost put on shedding, per MWh"),
    Column("pricing", "text", "pay_as_bid or pay_as_clear"),
    Column("currency", "text", "of every price, cost and amount"),
    Column("cleared_at", "time", "when this version was made"),
    Column("provisional", "flag", "a `live` interval that was cleared before its gate closure", since=2),
    Column("physics", "text", "ac or linear: how transmission was checked; empty if there is none", since=2),
    Column("confidence", "number", "as it was asked for; empty with no margins for forecast error", since=2),
    Column("margin_cost", "number", "what the margins added to `tso_cost` and `dso_cost`", since=2),
    Column("compensate_dso", "flag", "the TSO was to pay each DSO any rise in its bill", since=2),
)
PROVENANCE = _binding(
    "provenance",
    "What each run was made from.",
    Column("flexclear_version", "text", "the release that cleared it"),
    Column("settings", "text", "the market's settings, as JSON"),
    Column("inputs", "text", "which stored inputs were current, as JSON"),
    Column("hold_forecasts", "flag", "a forecast that had run out could be held beyond `max_hold_minutes`"),
    Column("fingerprint", "text", "a digest of the window's data, starting state, model and pricing"),
    Column("refused", "text", "the bids that were left out because their orders were refused, as JSON", since=2),
    Column(
        "again_because", "text", "why it was cleared again: provisional, refusal, earlier_interval or energy", since=2
    ),
    Column("sends_orders", "flag", "orders are due from this version", since=2),
    Column("forced_until", "time", "the end of the backfill, if it was made by one with `--force`", since=2),
)
ACTIVATIONS = _binding(
    "activations",
    "The flexibility that was bought.",
    *BID,
    Column("buyer", "text", "tso or dso"),
    Column("mw", "number", "the quantity bought"),
    BID_PRICE,
    RESOURCE,
    Column("technical_link", "text", "as the bid gave it", since=2),
)
DISPATCH = _binding(
    "dispatch",
    "The output of every transmission generator.",
    Column("generator", "text", "G1, G2, …, or its name"),
    BUS,
    Column("mw", "number", "its output"),
    Column("mvar", "number", "its reactive output, by AC power flow in the binding interval", since=2),
)
PRICES = _binding(
    "prices",
    "The cost of one more MW of load at each bus.",
    NETWORK,
    BUS,
    Column("price", "number", "per MWh: energy + congestion + dso_price"),
    Column("energy", "number", "the part that is due to the system's energy price"),
    Column("congestion", "number", "the part that is due to transmission's limits and, in AC, its losses"),
    Column("dso_price", "number", "the DSO's own marginal cost; 0 in transmission"),
    Column("import_factor", "number", "the change in the feeder's import for that MW; 1 in transmission"),
    Column("losses", "number", "the part of `congestion` that is due to losses", since=2),
)
EXCHANGES = _binding(
    "exchanges",
    "What each feeder draws from transmission, and what its DSO pays.",
    Column("feeder", "text", "its name"),
    Column("p_mw", "number", "its import, by AC power flow"),
    Column("q_mvar", "number", "its reactive import, by AC power flow"),
    Column("scheduled_mw", "number", "the import that the dispatch was balanced on"),
    Column("dso_cost", "number", "what its DSO buys, at offer prices"),
    Column("dso_alone_cost", "number", "the same, had the TSO bought nothing; less `later_cost`"),
    Column("later_cost", "number", "how much dearer the energy levels left make the rest of the window", since=2),
    Column("compensation", "number", "what the TSO pays its DSO for a rise in its bill", since=2),
)
VOLTAGES = _binding(
    "voltages",
    "Voltages after clearing, by AC power flow. In transmission with linear physics, by the linear model.",
    NETWORK,
    BUS,
    Column("v_pu", "number", "the voltage"),
    Column("v_min_pu", "number", "its lower limit, if any"),
    Column("v_max_pu", "number", "its upper limit, if any"),
    Column("head", "flag", "a feeder's head, or transmission's reference bus"),
    Column("node", "integer", "buses that closed switches join share a node"),
)
FLOWS = _binding(
    "flows",
    "Branch flows after clearing, by the same models as `voltages`.",
    NETWORK,
    Column("from_bus", "integer", "the branch's first bus"),
    Column("to_bus", "integer", "its second bus"),
    Column("circuit", "integer", "1, 2, … among the branches between those buses"),
    Column("p_mw", "number", "into the branch at `from_bus`"),
    Column("loading", "number", "a fraction of the rating, at the worse end; empty with no rating"),
    Column("q_mvar", "number", "into the branch at `from_bus`"),
    Column("loss_mw", "number", "lost in the branch; empty in the linear model", since=2),
)
VIOLATIONS = _binding(
    "violations",
    "The limits that were passed.",
    Column("stage", "text", "before or after flexibility was bought"),
    NETWORK,
    Column("element", "text", "such as `bus 18` or `branch 1-2`"),
    Column("kind", "text", "undervoltage, overvoltage, overload, reactive, angle, shortage, surplus or collapse"),
    Column("value", "number", "pu for a voltage, degrees for an angle, and else MVA, MW or Mvar"),
    Column("limit", "number", 'in the same unit; write `"limit"` in SQL'),
    OUTAGE,
)
BINDING_LIMITS = _binding(
    "binding_limits",
    "The transmission limits that were reached and have a price.",
    Column("element", "text", "such as `bus 18` or `branch 1-2`"),
    Column("kind", "text", "what it prevents: undervoltage, overvoltage, overload, reactive or angle"),
    Column("outage", "text", "the branch after whose loss it would be reached, if any"),
    Column("price", "number", "what a MW, MVA, Mvar, degree or 0.001 pu more of it would save in an hour"),
    since=2,
)
OUTAGES = _binding(
    "outages",
    "What the loss of each branch in `contingencies` would do.",
    Column("outage", "text", "the branch that is lost"),
    Column("splits", "flag", "its loss would split the grid, so it is neither secured nor studied"),
    Column("element", "text", "the branch that would be loaded most"),
    Column("loading", "number", "that branch's flow, as a fraction of its post-outage rating"),
    since=2,
)
MARGINS = _binding(
    "margins",
    "How far inside each limit the market aimed, for forecast error.",
    NETWORK,
    Column("element", "text", "such as `bus 18` or `branch 1-2`"),
    Column("kind", "text", "what it guards against: undervoltage, overvoltage, overload or angle"),
    Column("margin", "number", "pu for a voltage, degrees for an angle, and else MVA, MW or Mvar"),
    Column("kept", "number", "the part of it that did not have to give way"),
    Column("outage", "text", "the branch after whose loss the limit holds, if any"),
    since=2,
)
ENERGY_LEVELS = _binding(
    "energy_levels",
    "What is left after the interval, for each resource with an energy limit.",
    Column("provider", "text", "whose it is"),
    Column("resource", "text", "the provider's name for it"),
    Column("turn_down_mwh", "number", "the net turn_down that it can still give"),
    Column("turn_up_mwh", "number", "the net turn_up that it can still give"),
    Column("efficiency", "number", "of its round trip"),
    Column("counted_from", "time", "the `start` of the row of `energy` that holds"),
    Column("declared_down_mwh", "number", "that row's `turn_down_mwh`"),
    Column("declared_up_mwh", "number", "its `turn_up_mwh`"),
    since=2,
)
SHEDDING = _binding(
    "shedding",
    "Load that was not served, and generation that was spilled.",
    NETWORK,
    BUS,
    Column("kind", "text", "load or generation"),
    Column("mw", "number", "how much"),
    Column("cut_off", "flag", "an outage had cut its bus off, so the market could not have served it", since=2),
)
SETTLEMENT = _binding(
    "settlement",
    "Who pays whom.",
    Column("payer", "text", "who pays"),
    Column("payee", "text", "who is paid"),
    Column("item", "text", "what for"),
    Column("energy_mwh", "number", "the energy paid for, if any"),
    Column("price", "number", "per MWh, if there is one"),
    Column("amount", "money", "the payment"),
    Column("payer_role", "text", "market, tso, dso, provider, generator, load or infeed"),
    Column("payee_role", "text", "the same, for the payee"),
    NETWORK,
    BUS,
    Column("bid_id", "text", "the bid, on a line for flexibility"),
)
BID_OUTCOMES = _binding(
    "bid_outcomes",
    "What became of every valid bid, bought or not, and the figures that say why.",
    *BID,
    Column("kind", "text", "dr, battery, pv, wind or other"),
    BID_PRICE,
    Column("offered_mw", "number", "the quantity as offered"),
    Column("quantity_mw", "number", "the quantity once trimmed"),
    Column("trim_reason", "text", "why it was trimmed"),
    Column("min_quantity_mw", "number", "the least that can be bought"),
    Column("exclusive_group", "text", "as offered"),
    Column("inclusive_group", "text", "as offered"),
    Column("multipart_group", "text", "as offered"),
    Column("tso_mw", "number", "bought by the TSO"),
    Column("dso_mw", "number", "bought by the DSO"),
    Column("dso_alone_mw", "number", "what the DSO would have bought had the TSO bought nothing"),
    Column("direct_value", "number", "of one more MW to the TSO, per MWh, were the DSO not to react"),
    Column("tso_value", "number", "the same once the DSO has reacted"),
    Column("dso_value", "number", "of one more MW to the DSO, per MWh"),
    Column("held_by", "text", "a feeder limit, reached, that more of this bid would pass"),
    Column("relieves", "text", "a feeder limit, reached, that this bid eases"),
    Column("opposed", "flag", "its bus was turned the other way"),
    Column("deliverable_mw", "number", "the most that it can deliver with its feeder within limits"),
    Column("deliverable_limit", "text", "the limit that stops it short of its quantity"),
    RESOURCE,
    Column("tso_relieves", "text", "the transmission limit that adds most to `direct_value`", since=2),
    Column("tso_held_by", "text", "the one that takes most from it", since=2),
    Column("room_ends", "integer", "in how many intervals the plan uses up its room; 0 is this one", since=2),
    Column("makes_room_for", "integer", "the same, for its resource's room in the other direction", since=2),
)
WINDOW_REJECTIONS = _binding(
    "window_rejections",
    "Bids that were valid as read, and that the window could not take. `rejected_bids` shows them too.",
    *BID,
    Column("kind", "text", "as offered"),
    Column("quantity_mw", "number", "as offered"),
    BID_PRICE,
    Column("reason", "text", "why it was left out"),
    Column("file", "text", "where it was read"),
    Column("row", "integer", "its row there"),
)
ROUNDS = _binding(
    "rounds",
    "The bounds on the objective after each round of the method.",
    Column("ac_round", "integer", "which linearisation of the grids"),
    Column("round", "integer", "which round of the method"),
    Column("lower_bound", "number", "empty until there is one"),
    Column("upper_bound", "number", "empty until there is one"),
    Column("seconds", "number", "since the clearing began"),
)
ANTICIPATION = _binding(
    "anticipation",
    "What the exogenous TSO expected each DSO to buy, what it could see, and what the DSO bought.",
    Column("feeder", "text", "its name"),
    Column("direction", "text", "turn_up or turn_down"),
    Column("method", "text", "learned or fixed"),
    Column("share", "number", "the share of each divisible bid that the DSO was expected to buy"),
    Column("naive_share", "number", "the fixed share that had done best until then"),
    Column("offered_mw", "number", "the divisible bids, once trimmed"),
    Column("offer_price", "number", "their mean price, by quantity"),
    Column("net_load_mw", "number", "the feeder's forecast load less its generation"),
    Column("generation_mw", "number", "that generation"),
    Column("hour", "number", "the time of day in the market's time zone"),
    Column("bought_mw", "number", "what the DSO bought"),
)
CORRECTIONS = _binding(
    "corrections",
    "The forecasts that were corrected by the errors just seen, one row for each measured series.",
    NETWORK,
    Column("bus", "integer", "empty for a network's total"),
    Column("kind", "text", "load, pv or wind"),
    Column("forecast_mw", "number", "as it was given"),
    Column("corrected_mw", "number", "what the interval was cleared on"),
)

RESULT_TABLES = {
    table.name: table
    for table in (
        RUNS,
        ACTIVATIONS,
        DISPATCH,
        PRICES,
        *map(_lookahead, (ACTIVATIONS, DISPATCH, PRICES)),
        EXCHANGES,
        VOLTAGES,
        FLOWS,
        _twin(VOLTAGES, "voltages_before", "As `voltages`, before any flexibility was bought."),
        _twin(FLOWS, "flows_before", "As `flows`, before any flexibility was bought."),
        VIOLATIONS,
        BINDING_LIMITS,
        OUTAGES,
        MARGINS,
        ENERGY_LEVELS,
        SHEDDING,
        SETTLEMENT,
        BID_OUTCOMES,
        WINDOW_REJECTIONS,
        ROUNDS,
        ANTICIPATION,
        CORRECTIONS,
        PROVENANCE,
    )
}


def run_column(table: Table | pa.Schema) -> str:
    """The column that, with `label` and `version`, names the run that a row came from."""
    return "window_start" if "window_start" in table.names else "start"
