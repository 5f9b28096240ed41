"""The documents that carry a receipt. A repeat has the same bytes."""

import hashlib
import html
import os
import re
from collections import defaultdict
from contextlib import suppress
from datetime import datetime

from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.decoding.archives import unpack
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.limits import XML_ID_CHARACTERS
from flexclear.data_lake.messages import xml_text
from flexclear.data_lake.messages.csv_text import csv_bytes
from flexclear.data_lake.messages.xml_text import add, add_reason
from flexclear.data_lake.microseconds import instant
from flexclear.data_lake.schemas.receipts import Receipt, ReceiptLine, shown_name

NAMESPACE = "urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:8:1"
COLUMNS = ("row", "bid_id", "accepted", "reason")
LATE = "late"  # the code of a bid that came after its gate
_ALL_ACCEPTED, _ALL_REJECTED, _SOME_REJECTED = "A01", "A02", "A03"
_GATE_NOT_OPEN, _FOR_INFORMATION, _OTHER_ERROR = "A57", "A95", "999"
_LONGEST_NAME_BYTES = 255
_HEAD_BYTES = 16_384
# In the schema's order, each with the values that it allows, or those of them that a provider's document has.
_OF_THE_DOCUMENT = {
    "mRID": r".{1,60}",
    "revisionNumber": r"[1-9][0-9]{0,2}",
    "type": r"A24|A37|A41",
    "process.processType": r"A46|A47|A51",
    "createdDateTime": r"[0-9]{4}(-[0-9]{2}){2}T([01][0-9]|2[0-3])(:[0-5][0-9]){2}Z",
}


def document_facts(data: bytes) -> dict[str, str]:
    """How a market document names itself. Its head is only searched, so one that is cut short is still named."""
    with suppress(InputError):
        data = unpack(data, "")
    head = data[:_HEAD_BYTES].replace(b"\0", b"").decode(errors="replace")  # UTF-16 too
    head = re.sub(r"<!--.*?(-->|$)", "", head, flags=re.DOTALL).partition("TimeSeries")[0]
    facts = {}
    for tag, allowed in _OF_THE_DOCUMENT.items():
        found = re.search(rf"<(?:\w+:)?{re.escape(tag)}>([^<]*)<", head)
        if found and re.fullmatch(allowed, text := html.unescape(found[1]).strip()):
            facts[tag] = text
    try:
        datetime.fromisoformat(facts.get("createdDateTime", ""))
    except ValueError:
        facts.pop("createdDateTime", None)
    return facts


def receipt_name(file: str, provider: ProviderSettings) -> str:
    """The file's own name with a further ending. One too long for that is cut, and kept apart by a digest."""
    ending, name = ".xml" if provider.format == "iec62325" else ".csv", os.fsencode(file)
    if len(name) + len(ending) <= _LONGEST_NAME_BYTES:
        return file + ending
    return f"{name[:200].decode(errors='ignore')}~{hashlib.sha256(name).hexdigest()[:16]}{ending}"


def receipt_bytes(receipt: Receipt, settings: Settings, provider: ProviderSettings) -> bytes:
    if provider.format == "iec62325":
        return _acknowledgement(receipt, settings, provider)
    return csv_bytes(COLUMNS, ([getattr(line, name) for name in COLUMNS] for line in receipt.lines))


def _acknowledgement(receipt: Receipt, settings: Settings, provider: ProviderSettings) -> bytes:
    root = xml_text.document("Acknowledgement_MarketDocument", NAMESPACE)
    add(root, "mRID", xml_text.document_id(settings.name, receipt.provider, receipt.received_at))
    add(root, "createdDateTime", xml_text.date_time(instant(receipt.received_at)))
    xml_text.add_parties(root, settings, provider)
    for tag in _OF_THE_DOCUMENT:
        if tag == "createdDateTime":
            add(root, "received_MarketDocument.title", shown_name(receipt.file), limit=150)
        if tag in receipt.document:
            add(root, f"received_MarketDocument.{tag}", receipt.document[tag])

    rejected = defaultdict(list)
    for line in receipt.lines:
        if not (line.accepted or receipt.refused):
            rejected[line.bid_id or f"row {line.row}"].append(line)
    for bid_id, lines in rejected.items():
        series = add(root, "Rejected_TimeSeries")
        add(series, "mRID", bid_id, limit=XML_ID_CHARACTERS)
        for line in lines:
            add_reason(series, _GATE_NOT_OPEN if line.code == LATE else _OTHER_ERROR, _worded(line))

    if not any(line.accepted for line in receipt.lines):
        add_reason(root, _ALL_REJECTED, "Nothing in the file was accepted.")
    elif rejected:
        add_reason(root, _SOME_REJECTED, "All but the rejected time series was accepted.")
    else:
        add_reason(root, _ALL_ACCEPTED, "All of the file was accepted.")
    for line in receipt.lines:
        if receipt.refused:
            add_reason(root, _OTHER_ERROR, _worded(line))
        elif line.accepted and line.reason:
            add_reason(root, _FOR_INFORMATION, _worded(line))
    return xml_text.xml_bytes(root)


def _worded(line: ReceiptLine) -> str:
    return f"Row {line.row}: {line.reason}" if line.row else line.reason
