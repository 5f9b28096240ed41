"""Every element of ReserveBid_MarketDocument 6.0 to 7.6. One that is not here may be a term, and rejects its bid."""

from collections import Counter
from collections.abc import Iterator

from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.decoding.xml_tree import Element

# By their parent, the elements that are read or checked. A * marks those that may be repeated.
_READ = {
    "ReserveBid_MarketDocument": "sender_MarketParticipant.mRID sender_MarketParticipant.marketRole.type"
    " subject_MarketParticipant.mRID createdDateTime reserveBid_Period.timeInterval",
    "Bid_TimeSeries": "mRID businessType provider_MarketParticipant.mRID quantity_Measure_Unit.name currency_Unit.name"
    " energyPrice_Measure_Unit.name divisible blockBid status flowDirection.direction mktPSRType.psrType curveType"
    " linkedBidsIdentification multipartBidIdentification exclusiveBidsIdentification inclusiveBidsIdentification"
    " registeredResource.mRID RegisteredResource minimumActivationQuantity stepIncrementQuantity"
    " activation_ConstraintDuration.duration resting_ConstraintDuration.duration minimum_ConstraintDuration.duration"
    " maximum_ConstraintDuration.duration standard_MarketProduct.marketProductType validity_Period.timeInterval"
    " Period* Linked_BidTimeSeries* Reason*",
    "RegisteredResource": "mRID",  # not its Measurements, which may state a limit of the plant
    "Linked_BidTimeSeries": "mRID status",
    "Reason": "code text",
    "status": "value",
    "Period": "timeInterval resolution Point*",
    "Point": "position quantity quantity.quantity minimum_Quantity.quantity energy_Price.amount price.amount quality",
    **dict.fromkeys(("timeInterval", "validity_Period.timeInterval", "reserveBid_Period.timeInterval"), "start end"),
}
# Those that change nothing in what is offered: references, areas, other operators, and the order among equal prices.
_HARMLESS = {
    "ReserveBid_MarketDocument": "mRID revisionNumber type process.processType domain.mRID"
    " receiver_MarketParticipant.mRID receiver_MarketParticipant.marketRole.type"
    " subject_MarketParticipant.marketRole.type Bid_TimeSeries",  # each bid is looked at by itself
    "Bid_TimeSeries": "auction.mRID acquiring_Domain.mRID connecting_Domain.mRID price_Measure_Unit.name priority"
    " marketAgreement.type marketAgreement.mRID marketAgreement.createdDateTime"
    " original_MarketProduct.marketProductType original_MarketDocument.mRID original_MarketDocument.revisionNumber"
    " AvailableMBA_Domain AvailableBiddingZone_Domain"
    " ProcuredFor_MarketParticipant SharedWith_MarketParticipant ExchangedWith_MarketParticipant",
}
_KNOWN, _SKIPPED = (
    {(parent.lower(), tag) for parent, tags in table.items() for tag in tags.lower().split()}
    for table in (_READ, _HARMLESS)
)


def strange_elements(element: Element) -> Iterator[str]:
    """What in a document's head, or in a bid, would go unread."""
    counts = Counter(child.tag for child in element.children)
    for child in element.children:
        if (element.tag, child.tag) in _SKIPPED:
            continue
        once = (element.tag, child.tag) in _KNOWN
        if not once and (element.tag, f"{child.tag}*") not in _KNOWN:
            yield f"an element that is not understood, {quoted(child.tag)}"
        elif once and counts[child.tag] > 1:
            yield f"more than one {quoted(child.tag)}"
        elif child.children:
            yield from strange_elements(child)
