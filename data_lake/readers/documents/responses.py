"""A provider's answer to an order (Activation_MarketDocument of type A41)."""

from flexclear.data_lake.decoding.messages import quoted, refusal
from flexclear.data_lake.decoding.xml_tree import Element
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.documents.periods import sheet_of_records

_HEADERS = ("provider", "order_id", "version", "bid_id", "accepted", "comment", "start", "end")
_ACCEPTED = {"A07": "true", "A11": "false"}


def read_responses(root: Element, name: str) -> Sheet:
    """One row for each time series, which is a bid of the order."""
    if root.get("type") != "A41":
        message = f"this activation document is of type {quoted(root.get('type') or '')}. A response is of type A41."
        raise refusal(message, name, root.line, "xml")
    records = [_record(root, series) for series in root.all("TimeSeries")]
    if not records:
        raise refusal("the response has no TimeSeries. Give one for each bid of the order.", name, root.line, "xml")
    return sheet_of_records(name, records, _HEADERS)


def _record(root: Element, series: Element) -> dict[str, object]:
    status = series.get("marketObjectStatus.status") or ""
    fault = None
    if status not in _ACCEPTED:
        fault = f"Its status {quoted(status)} is no answer. Write A07 (activated) or A11 (unavailable)."
    elif not series.get("mRID"):
        fault = "It has no mRID. Give the bid's."
    return {
        "line": series.line,
        "provider": series.get("resourceProvider_MarketParticipant.mRID")
        or root.get("subject_MarketParticipant.mRID")
        or root.get("sender_MarketParticipant.mRID"),
        "order_id": root.get("order_MarketDocument.mRID"),
        "version": root.get("order_MarketDocument.revisionNumber"),
        "bid_id": series.get("mRID"),
        "accepted": _ACCEPTED.get(status),
        "comment": series.get("Reason", "text") or series.get("Reason", "code"),
        **{edge: root.get("activation_Time_Period.timeInterval", edge) for edge in ("start", "end")},
        "fault": fault,
    }
