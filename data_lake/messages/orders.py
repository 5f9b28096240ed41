"""An order, the documents that carry it, and which order a response answers.

A document depends only on the journal and on the parties' names, so a repeat has the same bytes.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import UTC, datetime, timedelta
from xml.etree.ElementTree import Element

from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.limits import XML_ID_CHARACTERS
from flexclear.data_lake.messages import xml_text
from flexclear.data_lake.messages.csv_text import csv_bytes, csv_cell
from flexclear.data_lake.messages.xml_text import add
from flexclear.data_lake.schemas.table import Row

DECIMALS = 6  # of MW, which is a watt, and of a price
NAMESPACE = "urn:iec62325.351:tc57wg16:451-7:activationdocument:6:2"
COLUMNS = ("order_id", "version", "start", "end", "bid_id", "resource", "direction", "mw", "price", "buyer")
_STAMP = "%Y%m%dT%H%MZ"
_SCHEDULED_ACTIVATION, _MANUAL_RESERVE_PROCESS, _MANUAL_RESERVE = "A39", "A47", "A97"
_ORDERED, _CANCELLED, _FOR_INFORMATION = "A10", "A09", "A95"
_DIRECTIONS = {"turn_down": "A01", "turn_up": "A02"}  # theirs are of generation, and ours of demand


@dataclass(frozen=True, order=True)
class OrderLine:
    """What one buyer takes of one bid. 0 MW takes back what an earlier version ordered."""

    bid_id: str
    buyer: str
    resource: str
    direction: str
    network: str
    bus: int
    mw: float
    price: float


@dataclass(frozen=True)
class Order:
    """One version of all that a provider is to do in an interval. It replaces every earlier version."""

    provider: str
    order_id: str
    version: int
    start: datetime
    end: datetime
    run_version: int
    issued_at: datetime
    lines: tuple[OrderLine, ...]

    @property
    def message_id(self) -> str:
        """The same for each repeat of this version."""
        return f"{self.order_id}-{self.version}"

    def rows(self) -> list[Row]:
        """For the journal."""
        return [{name: getattr(self, name) for name in _HEAD} | vars(line) for line in self.lines]


@dataclass(frozen=True)
class Document:
    name: str
    media_type: str
    data: bytes


_HEAD = tuple(field.name for field in fields(Order) if field.name != "lines")


def new_order_id(market: str, provider: str, start: datetime) -> str:
    """It begins with its interval, by which responses are filed, and tells nothing of other orders."""
    return f"{_stamp(start)}-{xml_text.document_id(market, provider)[:8]}"


def start_of(order_id: str) -> datetime | None:
    try:
        return datetime.strptime(order_id.partition("-")[0], _STAMP).replace(tzinfo=UTC)
    except ValueError:
        return None


def orders_of(rows: Iterable[Row]) -> list[Order]:
    """From rows of the journal, oldest first."""
    lines = defaultdict(list)
    for row in rows:
        line = OrderLine(*(row[field.name] for field in fields(OrderLine)))
        lines[tuple(row[name] for name in _HEAD)].append(line)
    orders = (Order(**dict(zip(_HEAD, head, strict=True)), lines=tuple(sorted(own))) for head, own in lines.items())
    return sorted(orders, key=lambda order: (order.start, order.provider, order.version))


def answered(
    orders: Iterable[Order], provider: str, order_id: str, version: int | None, bid_id: str | None, at: datetime
) -> tuple[Order, list[str]] | str:
    """The order and the bids that a response which arrived `at` speaks of; or, for its sender, why it does nothing."""
    own = [one for one in orders if (one.provider, one.order_id) == (provider, order_id) and one.issued_at <= at]
    if not own:
        return "You have been sent no order with that id."
    # An answer may cross a newer version on its way. A plant that is unavailable is so for that one too.
    order = max((one for one in own if version in (None, one.version)), key=lambda one: one.version, default=None)
    if order is None:
        return f"You have been sent no version {version} of that order."
    ordered = sorted({line.bid_id for line in order.lines if line.mw})
    # An id may come back with the quote that kept a spreadsheet from running it.
    bids = [bid_id] if bid_id in ordered else [bid for bid in ordered if bid_id in (None, csv_cell(bid))]
    return (order, bids) if bids else f"Version {order.version} of the order asks nothing of that bid."


def order_document(order: Order, settings: Settings, provider: ProviderSettings) -> Document:
    if provider.format == "iec62325":
        return Document(f"{_stamp(order.start)}.xml", "application/xml", _activation(order, settings, provider))
    rows = ([row[name] for name in COLUMNS] for row in order.rows())
    return Document(f"{_stamp(order.start)}.csv", "text/csv; charset=utf-8", csv_bytes(COLUMNS, rows))


def _activation(order: Order, settings: Settings, provider: ProviderSettings) -> bytes:
    root = xml_text.document("Activation_MarketDocument", NAMESPACE)
    add(root, "mRID", order.message_id)
    add(root, "revisionNumber", 1)
    add(root, "type", _SCHEDULED_ACTIVATION)
    add(root, "process.processType", _MANUAL_RESERVE_PROCESS)
    xml_text.add_parties(root, settings, provider)
    add(root, "createdDateTime", xml_text.date_time(order.issued_at))
    xml_text.add_interval(root, "activation_Time_Period.timeInterval", order.start, order.end)
    xml_text.add_area(root, "domain.mRID", settings)
    xml_text.add_provider(root, "subject", provider)
    add(root, "order_MarketDocument.mRID", order.order_id)
    add(root, "order_MarketDocument.revisionNumber", order.version)
    by_bid = defaultdict(list)
    for line in order.lines:
        by_bid[line.bid_id].append(line)
    for lines in by_bid.values():
        _add_series(root, order, lines, settings, provider)
    return xml_text.xml_bytes(root)


def _add_series(
    root: Element, order: Order, lines: list[OrderLine], settings: Settings, provider: ProviderSettings
) -> None:
    """One bid. The schema has no place for a buyer or a price, so they are given in words."""
    bid, mw = lines[0], sum(line.mw for line in lines)
    series = add(root, "TimeSeries")
    add(series, "mRID", bid.bid_id)
    xml_text.add_code(series, "resourceProvider_MarketParticipant.mRID", provider.eic, provider.name)
    add(series, "businessType", _MANUAL_RESERVE)
    xml_text.add_area(series, "acquiring_Domain.mRID", settings)
    xml_text.add_area(series, "connecting_Domain.mRID", settings)
    add(series, "measurement_Unit.name", "MAW")
    add(series, "flowDirection.direction", _DIRECTIONS[bid.direction])
    add(series, "marketObjectStatus.status", _ORDERED if mw else _CANCELLED)
    add(series, "registeredResource.mRID", bid.resource, limit=XML_ID_CHARACTERS, codingScheme="A01")
    period = add(series, "Period")
    xml_text.add_interval(period, "timeInterval", order.start, order.end)
    add(period, "resolution", f"PT{(order.end - order.start) // timedelta(minutes=1)}M")
    point = add(period, "Point")
    add(point, "position", 1)
    add(point, "quantity", _decimal(mw))
    if mw:
        terms = (f"{one.buyer.upper()} buys {_decimal(one.mw)} MW at {_decimal(one.price)} per MWh." for one in lines)
        xml_text.add_reason(series, _FOR_INFORMATION, " ".join(terms))


def _decimal(number: float) -> str:
    """The schema allows no exponent."""
    return f"{number:.{DECIMALS}f}".rstrip("0").rstrip(".")


def _stamp(start: datetime) -> str:
    return start.astimezone(UTC).strftime(_STAMP)
