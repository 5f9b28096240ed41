"""The journals: what passes between the market and its providers, and what is learnt of an interval afterwards."""

from dataclasses import dataclass

from flexclear.data_lake.schemas.result_tables import BUS, LABEL, NETWORK, SETTLEMENT, START, VERSION
from flexclear.data_lake.schemas.table import Column, Table


@dataclass(frozen=True)
class JournalTable(Table):
    since: int = 2
    time: str = "start"  # the column by whose UTC day its rows are filed


_PROVIDER = Column("provider", "text", "the provider's name")
_RESOURCE = Column("resource", "text", "the provider's name for the plant")
_DIRECTION = Column("direction", "text", "turn_up or turn_down")
_ORDER = (
    _PROVIDER,
    Column("order_id", "text", "the order's id"),
    Column("version", "integer", "of the order: 1, and one more each time that it changes"),
    START,
)

RECEIPTS = JournalTable(
    "receipts",
    "What each provider was told of each file that it sent.",
    (
        _PROVIDER,
        Column("file", "text", "its name in the provider's `in/`"),
        Column("sha256", "text", "of its bytes"),
        Column("received_at", "time", "when it arrived"),
        Column("sent_at", "time", "when the receipt was written"),
        Column("input", "text", "what it held: bids, energy, meters or responses"),
        Column("row", "integer", "the row that is answered; empty for the whole file"),
        Column("bid_id", "text", "the bid in that row, if any"),
        Column("accepted", "flag", "whether it was taken in"),
        Column("reason", "text", "why not, or a warning"),
    ),
    time="received_at",
)
ORDERS = JournalTable(
    "orders",
    "Every version of every order, with a row for each bid and buyer.",
    (
        *_ORDER,
        Column("end", "time", 'the end of the interval; write `"end"` in SQL'),
        Column("bid_id", "text", "the bid that was bought"),
        _RESOURCE,
        _DIRECTION,
        Column("mw", "number", "the quantity ordered; 0 takes back that of an earlier version"),
        Column("price", "number", "what the provider is paid, per MWh"),
        Column("buyer", "text", "tso or dso"),
        NETWORK,
        BUS,
        Column("run_version", "integer", "the version of the `live` interval that it follows from"),
        Column("issued_at", "time", "when it was made"),
    ),
)
ORDER_EVENTS = JournalTable(
    "order_events",
    "What happened to each version of an order.",
    (
        *_ORDER,
        Column("at", "time", 'when; write `"at"` in SQL'),
        Column("event", "text", "written, write_failed, posted, post_failed, accepted or refused"),
        Column("bid_id", "text", "the bid that was accepted or refused; empty for all of them"),
        Column("detail", "text", "the error, or the provider's reason"),
    ),
)

REVISION = Column("revision", "integer", "1 for the first assessment of this version's delivery, then 2, 3, …")
ASSESSED_AT = Column("assessed_at", "time", "when that revision was made")
DELIVERY = (
    _PROVIDER,
    _RESOURCE,
    Column("ordered_mw", "number", "what was bought of it"),
    Column("baseline_mw", "number", "its net demand had there been no order"),
    Column("metered_mw", "number", "its net demand as metered; empty with no reading"),
    Column("delivered_mw", "number", "the change from the baseline, in the order's direction"),
    _DIRECTION,
    NETWORK,
    BUS,
    Column("refused_mw", "number", "the part of the order that the provider refused"),
    Column("baseline_source", "text", "`given`, or how many like days the baseline is the mean of"),
    Column("basis", "text", "metered, metered in part, readings disagree, no reading, no baseline or refused"),
    Column("short_mw", "number", "what was owed and not delivered, which bears the penalty"),
    Column("unpaid_mw", "number", "the part of the order that is not paid"),
    Column("bid_ids", "text", "the bids that were bought, as a JSON list"),
    Column("refused_bid_ids", "text", "those that were refused"),
)
ADJUSTMENT = tuple(
    column for column in SETTLEMENT.columns if column.name not in ("label", "start", "version", "bus_name")
)
# A revision is one row, so that its deliveries and its payments are stored together or not at all.
ASSESSMENTS = JournalTable(
    "assessments",
    "Each time that what was delivered in an interval was worked out, and came out differently.",
    (
        LABEL,
        START,
        VERSION,
        Column("cleared_at", "time", "when that version was made"),
        REVISION,
        ASSESSED_AT,
        Column("fingerprint", "text", "a digest of what it was worked out from"),
        Column("deliveries", "rows", "of the view `deliveries`", fields=DELIVERY),
        Column("settlement", "rows", "all that this revision adds to the run's own payments", fields=ADJUSTMENT),
    ),
)

JOURNALS = {table.name: table for table in (RECEIPTS, ORDERS, ORDER_EVENTS, ASSESSMENTS)}
