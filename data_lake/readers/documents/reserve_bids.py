"""IEC 62325 reserve bids (ReserveBid_MarketDocument), in any version of the schema."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.microseconds import MINUTE_US
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.documents.periods import BadPeriod, count_intervals, sheet_of_records, timed_points
from flexclear.data_lake.readers.documents.xml_tree import Element
from flexclear.data_lake.readers.tables.bid_terms import NOT_CLEARED, NOT_OFFERED
from flexclear.data_lake.readers.times.durations import parse_duration
from flexclear.data_lake.schemas.input_tables import GROUP_COLUMNS, LINK_COLUMNS, LINK_SEPARATOR

_HEADERS = (
    *("bid_id", "start", "end", "provider", "kind", "direction", "quantity", "min_quantity", "unit", "price"),
    *("currency", "divisible", "resource", *GROUP_COLUMNS, *LINK_COLUMNS),
)
_GROUPS = {
    "exclusive_group": "exclusiveBidsIdentification",
    "inclusive_group": "inclusiveBidsIdentification",
    "multipart_group": "multipartBidIdentification",
}
# The other conditions tell scheduled from direct activation, which this market does not have.
_CONDITIONS = {
    "A55": "unavailable_if_activated",
    "A56": "unavailable_if_not_activated",
    "A67": "available_if_activated",
    "A68": "available_if_not_activated",
}
_STATUSES = {"A11": "unavailable", "A09": "cancelled", "A13": "withdrawn"}
_OTHER_TERM_TAGS = {
    "linkedBidsIdentification": "a technical link",
    "maximum_ConstraintDuration.duration": "a maximum duration",
    "resting_ConstraintDuration.duration": "a resting time",
    "stepIncrementQuantity": "a step increment",
}
_KINDS = {"B16": "pv", "B18": "wind", "B19": "wind", "B25": "battery", "A05": "dr"}
_USUAL_NOTICE = 15 * MINUTE_US


def read_reserve_bids(root: Element, name: str, interval_minutes: int | None) -> Sheet:
    """One row for each bid and interval, with ENTSO-E's directions and signs still on it."""
    bids = list(root.all("Bid_TimeSeries"))
    count_intervals(bids, name)
    sender = root.get("subject_MarketParticipant.mRID") or root.get("sender_MarketParticipant.mRID")
    # A link may name an inclusive group, whose bids are activated together.
    members = {bid.get(_GROUPS["inclusive_group"]): bid.get("mRID") for bid in reversed(bids)}
    records = [record for bid in bids for record in _records(bid, sender, members, interval_minutes)]
    return sheet_of_records(name, records, _HEADERS)


def _records(
    bid: Element, sender: str | None, members: dict[str | None, str | None], interval_minutes: int | None
) -> Iterator[dict[str, object]]:
    shared: dict[str, object] = {
        "line": bid.line,
        "bid_id": bid.get("mRID"),
        "provider": bid.get("provider_MarketParticipant.mRID") or sender,
        "kind": _KINDS.get(bid.get("mktPSRType.psrType") or ""),
        "direction": bid.get("flowDirection.direction"),
        "unit": bid.get("quantity_Measure_Unit.name") or "MAW",
        "currency": bid.get("currency_Unit.name"),
        "divisible": bid.get("divisible"),
        "resource": bid.get("registeredResource.mRID"),
        **{column: bid.get(tag) for column, tag in _GROUPS.items()},
    }
    links: dict[str, list[str]] = {}
    for link in bid.all("Linked_BidTimeSeries"):
        if (column := _CONDITIONS.get(_status(link) or "")) and (linked := link.get("mRID")):
            links.setdefault(column, []).append(members.get(linked) or linked)
    shared |= {column: LINK_SEPARATOR.join(ids) for column, ids in links.items()}
    try:
        intervals = list(timed_points(bid))
        if not intervals:
            raise BadPeriod("The bid has no period with a point in it.", bid)
    except BadPeriod as error:
        yield shared | {"fault": _no_offer(bid) or str(error)}
        return
    whole = _no_offer(bid) or _unclearable(bid, links, len(intervals))
    for point, start, end in intervals:
        yield shared | {
            "start": start,
            "end": end,
            "quantity": point.get("quantity.quantity") or point.get("quantity"),
            "min_quantity": point.get("minimum_Quantity.quantity"),
            "price": point.get("energy_Price.amount"),
            "fault": whole or _unclearable_point(bid, point, start, end, interval_minutes),
        }


def _status(element: Element) -> str | None:
    return element.get("status", "value") or element.get("status")


def _no_offer(bid: Element) -> str | None:
    if bid.get("businessType") == "B75":
        return f"{NOT_OFFERED} but a TSO's need (businessType B75)."
    status = _status(bid)
    if status not in (None, "A06", "A65", "A66"):
        return f"{NOT_OFFERED}: it is {_STATUSES.get(status or '', 'not marked available')} (status {quoted(status)})."
    if status == "A66" and not any(bid.all("Linked_BidTimeSeries")):
        return f"{NOT_OFFERED}: it is unavailable (status A66), and has no link that could make it available."
    return None


def _unclearable(bid: Element, links: dict[str, list[str]], intervals: int) -> str | None:
    terms = [f"{term} ({tag})" for tag, term in _OTHER_TERM_TAGS.items() if bid.get(tag)]
    if bid.get("businessType") not in (None, "B74", "A96", "A97", "A98"):  # an offer, or of aFRR, mFRR or RR
        terms.append(f"the business type {quoted(bid.get('businessType'))}, where an offer has B74")
    if bid.get("blockBid") == "A01" and intervals > 1:
        terms.append("a block over several intervals (blockBid)")
    if (parse_duration(bid.get("activation_ConstraintDuration.duration")) or 0) > _USUAL_NOTICE:
        terms.append("an activation time of over 15 minutes (activation_ConstraintDuration)")
    if bid.get("flowDirection.direction") == "A03":
        terms.append("both directions at once (A03)")
    if bid.get("energyPrice_Measure_Unit.name") not in (None, "MWH"):
        terms.append(f"an energy price per {quoted(bid.get('energyPrice_Measure_Unit.name'))}, not per MWH")
    for link in bid.all("Linked_BidTimeSeries"):
        if _status(link) not in _CONDITIONS or LINK_SEPARATOR in (link.get("mRID") or LINK_SEPARATOR):
            terms.append(f"the conditional link {quoted(_status(link) or '')} to {quoted(link.get('mRID') or '')}")
    if links and {column.startswith("available") for column in links} != {_status(bid) == "A66"}:
        terms.append(f"conditional links that do not fit its status {quoted(_status(bid) or '')}")
    return _cannot_clear(terms)


def _unclearable_point(
    bid: Element, point: Element, start: datetime, end: datetime, interval_minutes: int | None
) -> str | None:
    terms = []
    if (point.get("price.amount") or "0").strip("0.") or (
        point.get("price.amount") and not point.get("energy_Price.amount")
    ):
        terms.append("a capacity price (price.amount)")
    interval = timedelta(minutes=interval_minutes) if interval_minutes else end - start
    if timedelta(microseconds=parse_duration(bid.get("minimum_ConstraintDuration.duration")) or 0) > interval:
        terms.append("a minimum duration of more than one interval (minimum_ConstraintDuration)")
    if end - start > interval and (bid.get("divisible") == "A02" or any(map(bid.get, _GROUPS.values()))):
        terms.append(f"one all-or-nothing decision for several of the market's {interval_minutes}-minute intervals")
    return _cannot_clear(terms)


def _cannot_clear(terms: list[str]) -> str | None:
    return f"{NOT_CLEARED}: it has {' and '.join(terms)}. Offer it without." if terms else None
