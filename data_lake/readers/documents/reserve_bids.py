"""IEC 62325 reserve bids (ReserveBid_MarketDocument), in versions 6.0 to 7.6 of the schema."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice

from flexclear.data_lake.decoding.messages import quoted, refusal
from flexclear.data_lake.decoding.xml_tree import Element
from flexclear.data_lake.microseconds import MINUTE_US
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.cells.units import parse_unit
from flexclear.data_lake.readers.documents.bid_elements import strange_elements
from flexclear.data_lake.readers.documents.periods import (
    BadPeriod,
    count_intervals,
    moment_at,
    sheet_of_records,
    span_of,
    timed_points,
)
from flexclear.data_lake.readers.tables.bid_terms import LONGEST_NOTICE_US, NOT_CLEARED, NOT_OFFERED
from flexclear.data_lake.readers.tables.withdrawals import is_zero
from flexclear.data_lake.readers.times.durations import duration_us
from flexclear.data_lake.schemas.input_tables import (
    LINK_COLUMNS,
    LINK_SEPARATOR,
    OUTSIDE_VALIDITY,
    UNAVAILABLE,
)
from flexclear.data_lake.times import ceil_time, floor_time

Record = dict[str, object]

_GROUPS = {
    "exclusive_group": "exclusiveBidsIdentification",
    "inclusive_group": "inclusiveBidsIdentification",
    "multipart_group": "multipartBidIdentification",
}
_AS_WRITTEN = {
    "bid_id": "mRID",
    "direction": "flowDirection.direction",
    "currency": "currency_Unit.name",
    "divisible": "divisible",
    "technical_link": "linkedBidsIdentification",
    "max_duration_minutes": "maximum_ConstraintDuration.duration",
    "resting_minutes": "resting_ConstraintDuration.duration",
    **_GROUPS,
}
_HEADERS = (
    *("start", "end", "issued_at", "document_created_at", "provider", "kind", "resource", "status"),
    *("quantity", "min_quantity", "unit", "price", *_AS_WRITTEN, *LINK_COLUMNS),
)
# Every activation here is a scheduled one, so a condition on a direct one, or for a direct one, never acts.
_MAKE_UNAVAILABLE = {
    **dict.fromkeys(("A55", "A59"), "unavailable_if_activated"),
    "A56": "unavailable_if_not_activated",
    **dict.fromkeys(("A57", "A58", "A60")),
}
_MAKE_AVAILABLE = {
    **dict.fromkeys(("A67", "A69"), "available_if_activated"),
    "A68": "available_if_not_activated",
    **dict.fromkeys(("A70", "A71", "A72")),
}
_CONDITIONS = _MAKE_UNAVAILABLE | _MAKE_AVAILABLE
_WITHDRAWING = {"A11": UNAVAILABLE, "A09": "cancelled", "A13": "withdrawn"}
_KINDS = {"B16": "pv", "B18": "wind", "B19": "wind", "B25": "battery", "A05": "dr"}
_PROVIDERS_ROLES = ("A46", "A27")
_VALIDITY = "validity_Period.timeInterval"
_MOST_TERMS = 10  # in one reason


@dataclass(frozen=True)
class _Document:
    root: Element
    interval: timedelta | None  # the market's
    shared: Record  # what its head says of every bid
    strange: tuple[str, ...]
    members: dict[str | None, str | None]  # a bid of each inclusive group: a link may name the group


def read_reserve_bids(roots: Sequence[Element], name: str, interval_minutes: int | None) -> Sheet:
    """One row for each bid and interval, with ENTSO-E's directions and signs still on it."""
    bids = [bid for root in roots for bid in root.all("Bid_TimeSeries")]
    count_intervals(bids, name)
    members = {bid.get(_GROUPS["inclusive_group"]): bid.get("mRID") for bid in reversed(bids)}
    interval = timedelta(minutes=interval_minutes) if interval_minutes else None
    records = [record for root in roots for record in _document_records(root, name, interval, members)]
    return sheet_of_records(name, records, _HEADERS)


def _document_records(
    root: Element, name: str, interval: timedelta | None, members: dict[str | None, str | None]
) -> list[Record]:
    bids = list(root.all("Bid_TimeSeries"))
    strange = tuple(islice(strange_elements(root), _MOST_TERMS))
    if strange and not bids:
        raise refusal(f"the document has no Bid_TimeSeries, but {strange[0]}. Mend it.", name, root.line, "xml")
    try:
        created = moment_at(root, "createdDateTime") if root.get("createdDateTime") else None
    except BadPeriod as error:
        raise refusal(str(error), name, error.line, "xml") from None
    # Anybody else dates a document as it is passed on or downloaded, which may be long after its bids were made.
    by_provider = root.get("sender_MarketParticipant.marketRole.type") in _PROVIDERS_ROLES
    shared: Record = {
        "provider": root.get("subject_MarketParticipant.mRID") or root.get("sender_MarketParticipant.mRID"),
        "document_created_at": created,
        "issued_at": created if by_provider else None,
    }
    document = _Document(root, interval, shared, strange, members)
    return [record for bid in bids for record in _records(bid, document)]


def _records(bid: Element, document: _Document) -> list[Record]:
    links = _links(bid, document)
    withdrawn = _WITHDRAWING.get(_status(bid) or "")
    if _status(bid) == "A66" and not links and all(_status(link) in _MAKE_AVAILABLE for link in _linked(bid)):
        withdrawn = UNAVAILABLE  # and nothing could make it available
    shared = document.shared | links | {column: bid.get(tag) for column, tag in _AS_WRITTEN.items()}
    shared |= {
        "line": bid.line,
        "provider": bid.get("provider_MarketParticipant.mRID") or shared["provider"],
        "kind": _KINDS.get(bid.get("mktPSRType.psrType") or ""),
        "unit": _unit(bid),
        "resource": bid.get("registeredResource.mRID") or bid.get("RegisteredResource", "mRID"),
        "status": withdrawn,
    }
    need = f"{NOT_OFFERED} but a TSO's need (businessType B75)." if bid.get("businessType") == "B75" else None
    try:
        records = list(_withdrawn_spans(bid, document) if withdrawn else _offered_points(bid, document))
    except BadPeriod as error:
        records = [{"fault": str(error)}]
    return [shared | record | ({"fault": need} if need else {}) for record in records]


def _withdrawn_spans(bid: Element, document: _Document) -> Iterator[Record]:
    """A withdrawal needs no points. With no period either, it is for all of the document's."""
    spans = [span_of(period, "timeInterval") for period in bid.all("Period")]
    for start, end in spans or [span_of(document.root, "reserveBid_Period.timeInterval")]:
        yield {"start": start, "end": end}


def _offered_points(bid: Element, document: _Document) -> Iterator[Record]:
    points = list(timed_points(bid))
    if not points:
        raise BadPeriod("The bid has no period with a point in it.", bid)
    validity = _validity(bid, document.interval)
    terms = [*document.strange, *islice(strange_elements(bid), _MOST_TERMS), *_terms(bid, document, len(points))]
    for point, start, end in points:
        quantity = point.get("quantity.quantity") or point.get("quantity")
        first, last = (min(max(edge, start), end) for edge in validity or (start, end))
        unmet = [*terms, *_terms_of_point(bid, point, end - start, document.interval)]
        if first >= last:
            yield {"start": start, "end": end, "status": OUTSIDE_VALIDITY}
            continue
        if last - first < end - start and _unit(bid).upper().endswith("H"):
            unmet.append("energy for a time of which only a part is within its validity_Period")
        yield {
            "start": first,
            "end": last,
            "quantity": quantity,
            "min_quantity": point.get("minimum_Quantity.quantity") or bid.get("minimumActivationQuantity"),
            "price": point.get("energy_Price.amount"),
            "fault": None if is_zero(quantity) else _cannot_clear(unmet),
        }
        for before, after in ((start, first), (last, end)):
            if before < after:
                yield {"start": before, "end": after, "status": OUTSIDE_VALIDITY}


def _validity(bid: Element, interval: timedelta | None) -> tuple[datetime, datetime] | None:
    """The whole intervals in which the bid may be activated."""
    if not any(bid.all(_VALIDITY)):
        return None
    start, end = span_of(bid, _VALIDITY)
    if end <= start:
        raise BadPeriod("Its validity_Period does not end after it starts. Mend it.", bid)
    try:
        return (ceil_time(start, interval), floor_time(end, interval)) if interval else (start, end)
    except OverflowError:
        raise BadPeriod("Its validity_Period starts at the end of time. Mend it.", bid) from None


def _unit(bid: Element) -> str:
    return bid.get("quantity_Measure_Unit.name") or "MAW"


def _status(element: Element) -> str | None:
    return element.get("status", "value") or element.get("status")


def _linked(bid: Element) -> Iterator[Element]:
    return bid.all("Linked_BidTimeSeries")


def _links(bid: Element, document: _Document) -> dict[str, str]:
    links: dict[str, list[str]] = {}
    for link in _linked(bid):
        if (column := _CONDITIONS.get(_status(link) or "")) and (linked := link.get("mRID")):
            links.setdefault(column, []).append(document.members.get(linked) or linked)
    return {column: LINK_SEPARATOR.join(ids) for column, ids in links.items()}


def _terms(bid: Element, document: _Document, points: int) -> Iterator[str]:
    """Those of a whole bid that the market could not keep to, or does not understand."""
    for tag, what, understood in (
        ("businessType", "the business type {}, where an offer has B74", ("B74", "A96", "A97", "A98")),  # or aFRR to RR
        ("energyPrice_Measure_Unit.name", "an energy price per {}, not per MWH", ("MWH",)),
        ("blockBid", "blockBid {}, which is neither A01 nor A02", ("A01", "A02")),
    ):
        if bid.get(tag) not in (None, *understood):
            yield what.format(quoted(bid.get(tag)))
    if _status(bid) not in (None, "A06", "A65", "A66"):
        yield f"the status {quoted(_status(bid))}, where an available bid has A06"
    if not ((unit := parse_unit(_unit(bid))) and unit.measure in ("power", "energy")):
        yield f"a quantity in {quoted(_unit(bid))}, not in MAW"
    if not is_zero(bid.get("stepIncrementQuantity") or "0"):
        yield "a step increment (stepIncrementQuantity)"
    if bid.get("blockBid") == "A01" and points > 1:
        yield "a block over several intervals (blockBid)"
    if _exceeds(bid.get("activation_ConstraintDuration.duration"), LONGEST_NOTICE_US):
        yield f"an activation time that is unclear or over {LONGEST_NOTICE_US // MINUTE_US} minutes"
    if duration_us(bid.get(_AS_WRITTEN["max_duration_minutes"]) or "") == 0:
        yield "a maximum duration of 0"
    if bid.get("flowDirection.direction") == "A03":
        yield "both directions at once (A03)"
    if (product := bid.get("standard_MarketProduct.marketProductType")) == "A06":
        yield "a product for direct activation only (A06)"
    elif product not in (None, "A01", "A02", "A03", "A04", "A05", "A07"):
        yield f"the product {quoted(product)}, which is none for scheduled balancing energy"
    if len({bid.get("registeredResource.mRID"), bid.get("RegisteredResource", "mRID")} - {None}) > 1:
        yield "two resources"
    if bid.get("linkedBidsIdentification") and document.root.namespace.endswith((":6:0", ":7:0")):
        yield "a linkedBidsIdentification, which before version 7.1 may tie bids to be taken together"
    # The Nordic TSOs state such terms as a shifted period with codes of their own.
    yield from (
        f"the local reason code {quoted(c)}" for one in bid.all("Reason") if (c := one.get("code") or "")[:1] == "Z"
    )
    for link in _linked(bid):
        code = _status(link) or ""
        if code not in _CONDITIONS or LINK_SEPARATOR in (link.get("mRID") or LINK_SEPARATOR):
            yield f"the conditional link {quoted(code)} to {quoted(link.get('mRID') or '')}"
        elif (code in _MAKE_AVAILABLE) != (_status(bid) == "A66"):
            yield f"conditional links that do not fit its status {quoted(_status(bid) or '')}"


def _terms_of_point(bid: Element, point: Element, length: timedelta, interval: timedelta | None) -> Iterator[str]:
    capacity_price = point.get("price.amount")
    if capacity_price and not (is_zero(capacity_price) and point.get("energy_Price.amount")):
        yield "a capacity price (price.amount)"
    if point.get("quality") not in (None, "A01", "A03", "A04", "A06"):  # adjusted, estimated, as provided, calculated
        yield f"a point of quality {quoted(point.get('quality'))}"
    if len({point.get("minimum_Quantity.quantity"), bid.get("minimumActivationQuantity")} - {None}) > 1:
        yield "two minimums"
    if len({point.get("quantity.quantity"), point.get("quantity")} - {None}) > 1:
        yield "two quantities"
    if _exceeds(bid.get("minimum_ConstraintDuration.duration"), (interval or length) // timedelta(microseconds=1)):
        yield "a minimum duration that is unclear or over one interval (minimum_ConstraintDuration)"
    whole = bid.get("divisible") == "A02" or bid.get("blockBid") == "A01" or any(map(bid.get, _GROUPS.values()))
    if interval and length > interval and whole:
        yield f"one all-or-nothing decision for several of the market's {interval.seconds // 60}-minute intervals"


def _exceeds(duration: str | None, most_us: int) -> bool:
    """One that cannot be read may."""
    length = duration_us(duration or "0")
    return length is None or length > most_us


def _cannot_clear(terms: Iterable[str]) -> str | None:
    distinct = list(dict.fromkeys(terms))[:_MOST_TERMS]
    return f"{NOT_CLEARED}: it has {' and '.join(distinct)}. Offer it without." if distinct else None
