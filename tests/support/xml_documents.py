"""Small IEC 62325 documents."""


def element(tag, text):
    return f"<{tag}>{text}</{tag}>"


def period(points, start="2026-03-02T10:00Z", end="2026-03-02T11:00Z", resolution="PT15M", tag="quantity"):
    written = "".join(
        f"<Point><position>{position}</position>{value if '<' in str(value) else f'<{tag}>{value}</{tag}>'}</Point>\n"
        for position, value in points.items()
    )
    interval = f"<timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
    return f"<Period>{interval}<resolution>{resolution}</resolution>\n{written}</Period>"


def time_series(periods, curve="A03", unit="MAW", psr=None, area="10YAT", side="in"):
    kind = f"<MktPSRType><psrType>{psr}</psrType></MktPSRType>" if psr else ""
    return (
        f"<TimeSeries><{side}BiddingZone_Domain.mRID>{area}</{side}BiddingZone_Domain.mRID>{kind}"
        f"<quantity_Measure_Unit.name>{unit}</quantity_Measure_Unit.name><curveType>{curve}</curveType>"
        f"{periods}</TimeSeries>"
    )


def load_document(*series, document_type="A65"):
    return f'<GL_MarketDocument xmlns="urn:gl"><type>{document_type}</type>\n{"".join(series)}</GL_MarketDocument>'


def link(bid_id, code):
    return f"<Linked_BidTimeSeries><mRID>{bid_id}</mRID><status><value>{code}</value></status></Linked_BidTimeSeries>"


def bid(extra="", bid_id="b", status="A06", divisible="A01", currency="EUR", point="", **when):
    values = f"<quantity.quantity>10</quantity.quantity><energy_Price.amount>1.234</energy_Price.amount>{point}"
    return (
        f"<Bid_TimeSeries><mRID>{bid_id}</mRID><businessType>B74</businessType><divisible>{divisible}</divisible>"
        f"<currency_Unit.name>{currency}</currency_Unit.name><status><value>{status}</value></status>"
        "<registeredResource.mRID>R1</registeredResource.mRID><flowDirection.direction>A02</flowDirection.direction>"
        f"{extra}{period({1: values}, **{'end': '2026-03-02T10:15Z'} | when)}</Bid_TimeSeries>\n"
    )


def bid_document(*bids, created=None, role=None):
    sender = element("sender_MarketParticipant.mRID", "0099")
    sender += element("sender_MarketParticipant.marketRole.type", role) if role else ""
    sender += element("createdDateTime", created) if created else ""
    return f'<ReserveBid_MarketDocument xmlns="urn:bids:9:9">{sender}\n{"".join(bids)}</ReserveBid_MarketDocument>'
