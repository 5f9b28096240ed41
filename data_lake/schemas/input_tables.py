"""The tables that users supply. A required column must be in the file, or be given by its source."""

from flexclear.data_lake.schemas.table import Column, Table

FORECAST_KINDS = ("load", "pv", "wind")
BID_KINDS = ("dr", "battery", "pv", "wind", "other")
DIRECTIONS = ("turn_up", "turn_down")
GROUP_COLUMNS = ("exclusive_group", "inclusive_group", "multipart_group")
LINK_COLUMNS = (
    "available_if_activated",
    "available_if_not_activated",
    "unavailable_if_activated",
    "unavailable_if_not_activated",
)
LINK_SEPARATOR = ";"
# Two values of withdrawn_as. Such a bid is still a member of its groups, where one that is cancelled has left them.
UNAVAILABLE, OUTSIDE_VALIDITY = "unavailable", "outside its validity period"

_START = Column("start", "time", "When the row begins to hold.", required=True)
_OPTIONAL_START = Column("start", "time", "When the row begins to hold. Empty: always.")
_END = Column("end", "time", "When the row stops holding. Empty: one interval after its start.")
_ISSUED_AT = Column("issued_at", "time", "When the row became known. Empty: always known.")
_NETWORK = Column("network", "text", "A feeder's name, or `transmission`.", required=True)
_BUS_NAME = Column("bus_name", "text", "The bus's name in its grid file, which may stand for its number.", since=2)
BUS_COLUMNS = ("bus", "from_bus", "to_bus")  # each has its name in a column that ends in _name

FORECASTS = Table(
    "forecasts",
    "Firm load, PV and wind.",
    (
        _START,
        _NETWORK,
        Column("bus", "integer", "Empty: the network's total, spread as the grid file spreads it."),
        Column("kind", "text", "load, pv or wind.", required=True),
        Column("p_mw", "number", "Active power, averaged from start to end.", required=True),
        Column("q_mvar", "number", "Reactive power. Empty: a load keeps the grid file's power factor."),
        _END,
        _ISSUED_AT,
        Column("scenario", "text", "The scenario that the row belongs to. Empty: every scenario."),
        Column("probability", "number", "The scenario's probability."),
        _BUS_NAME,
    ),
)

ACTUALS = Table("actuals", "Measured load, PV and wind, in the form of forecasts.", FORECASTS.columns)

BIDS = Table(
    "bids",
    "Offers of flexibility.",
    (
        Column("bid_id", "text", "The provider's own name for the bid.", required=True),
        _START,
        Column("provider", "text", "Who is paid.", required=True),
        _NETWORK,
        Column("bus", "integer", "Where the resource is connected.", required=True),
        Column("kind", "text", "dr, battery, pv, wind or other.", required=True),
        Column("direction", "text", "turn_down (the feeder imports less) or turn_up.", required=True),
        Column("quantity_mw", "number", "The most that can be bought. 0 withdraws the bid.", required=True),
        Column("price", "number", "What the buyer pays the provider per MWh, in either direction.", required=True),
        _END,
        _ISSUED_AT,
        Column("min_quantity_mw", "number", "The least that can be bought, other than nothing."),
        Column("divisible", "flag", "False for a bid that is all or nothing: its minimum is its quantity."),
        Column("exclusive_group", "text", "At most one bid of the group is taken."),
        Column("inclusive_group", "text", "The group's bids are taken together or not at all."),
        Column("multipart_group", "text", "A step is taken only once the group's cheaper steps are taken in full."),
        Column("resource", "text", "The provider's name for the plant. A source can map it to a bus. Empty: bid_id."),
        Column("available_if_activated", "text", "Earlier bids. Offered only if one of them was activated."),
        Column("available_if_not_activated", "text", "Earlier bids. Offered only if one of them was not activated."),
        Column("unavailable_if_activated", "text", "Earlier bids. Withdrawn if one of them was activated."),
        Column("unavailable_if_not_activated", "text", "Earlier bids. Withdrawn if one of them was not activated."),
        Column("max_duration_minutes", "number", "The longest that the resource can be activated on end.", since=2),
        Column("resting_minutes", "number", "How long the resource must rest once an activation has ended.", since=2),
        Column("technical_link", "text", "Bids that share it are of one plant, whatever their resource.", since=2),
        Column("withdrawn_as", "text", "For a row that withdraws by its status: cancelled, unavailable, …", since=2),
        Column("document_created_at", "time", "Of its reserve-bid document. Of two, the later wins.", since=2),
        _BUS_NAME,
    ),
)

GENERATORS = Table(
    "generators",
    "Changes to the transmission grid's generators. A row overrides what it gives.",
    (
        Column("generator", "text", "Its name in the grid file, or G1, G2, … A new name adds a unit.", required=True),
        Column("bus", "integer", "The transmission bus."),
        Column("p_min_mw", "number", "The least output."),
        Column("p_max_mw", "number", "The greatest output."),
        Column("price", "number", "The offer per MWh."),
        Column("ramp_up_mw_per_h", "number", "How fast output can rise."),
        Column("ramp_down_mw_per_h", "number", "How fast output can fall."),
        Column("initial_mw", "number", "The output before the first interval."),
        _OPTIONAL_START,
        _END,
        _ISSUED_AT,
        Column("schedule_mw", "number", "The forward position, from which a redispatch is counted.", since=2),
        Column("in_service", "flag", "False for an outage. True ends one, or the grid file's.", since=2),
        Column("kind", "text", "pv or wind, which a forecast then caps; or other.", since=2),
        Column("parked_min_mw", "number", "What an outage's row gave as p_min_mw, for the unit's return.", since=2),
        Column("parked_max_mw", "number", "Likewise p_max_mw.", since=2),
        _BUS_NAME,
    ),
)

BRANCHES = Table(
    "branches",
    "Ratings, outages and switching over the grid file's.",
    (
        _NETWORK,
        Column("from_bus", "integer", "One end.", required=True),
        Column("to_bus", "integer", "The other end.", required=True),
        Column("circuit", "integer", "Which of several parallel branches, from 1."),
        Column("rating_mva", "number", "The thermal rating."),
        Column("in_service", "flag", "False for an outage or an open switch."),
        _OPTIONAL_START,
        _END,
        _ISSUED_AT,
        Column("from_bus_name", "text", "The name of that end, which may stand for its number.", since=2),
        Column("to_bus_name", "text", "Likewise.", since=2),
    ),
)

ENERGY = Table(
    "energy",
    "The most that a resource can give, net, in each direction. A later row starts the count again.",
    (
        Column("provider", "text", "Whose resource it is.", required=True),
        Column("resource", "text", "As in its bids. For a bid that names none, the bid_id.", required=True),
        Column("start", "time", "When the count begins.", required=True),
        Column("turn_down_mwh", "number", "The most net turn_down: what a battery can give.", required=True),
        Column("turn_up_mwh", "number", "The most net turn_up: what it can take.", required=True),
        Column("efficiency", "number", "Of the round trip, as a fraction. Empty: 1."),
        Column("end", "time", "From then on there is no limit. Empty: it holds until a later row."),
        _ISSUED_AT,
    ),
    since=2,
)

METERS = Table(
    "meters",
    "What the providers' resources drew from the grid. Generation is negative.",
    (
        Column("provider", "text", "Whose resource it is.", required=True),
        Column("resource", "text", "As in its bids. For a bid that names none, the bid_id.", required=True),
        _START,
        Column("metered_mw", "number", "Net demand, averaged from start to end.", required=True),
        Column("baseline_mw", "number", "What that would have been with no order."),
        _END,
        _ISSUED_AT,
    ),
    since=2,
)

RESPONSES = Table(
    "responses",
    "The providers' answers to their orders.",
    (
        Column("provider", "text", "Who answers."),
        Column("order_id", "text", "As in the order.", required=True),
        Column("bid_id", "text", "The line of the order. Empty: all of it."),
        Column("accepted", "flag", "False refuses it.", required=True),
        Column("version", "integer", "The version of the order that is answered."),
        Column("comment", "text", "The provider's reason."),
        Column("start", "time", "The start of the order's interval, which its id tells."),
        _END,
        _ISSUED_AT,
    ),
    since=2,
)

INPUT_TABLES = {
    table.name: table for table in (FORECASTS, ACTUALS, BIDS, GENERATORS, BRANCHES, ENERGY, METERS, RESPONSES)
}
# A bad row of these is left out, and stops nothing.
PROVIDERS_TABLES = (BIDS.name, ENERGY.name, METERS.name, RESPONSES.name)


def linked_bids(cell: object) -> list[str]:
    """The bid ids in a cell of one of the link columns."""
    if not isinstance(cell, str):
        return []
    return [name.strip() for name in cell.split(LINK_SEPARATOR) if name.strip()]
