"""What the IEC 62325 documents that we write have in common."""

import hashlib
import json
import re
from datetime import UTC, datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.limits import PARTY_CODE_CHARACTERS

OPERATOR_ROLE = "A11"  # market operator
PROVIDER_ROLE = "A46"  # balancing service provider
_EIC, _GS1 = "A01", "A10"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def document(tag: str, namespace: str) -> Element:
    return Element(tag, xmlns=namespace)


def add(parent: Element, tag: str, text: object = None, *, limit: int | None = None, **attributes: str) -> Element:
    """A new last child. Its text is cut to `limit`, and a character that XML cannot hold is replaced."""
    child = ElementTree.SubElement(parent, tag, attributes)
    if text is not None:
        child.text = _NOT_XML.sub("\ufffd", str(text))[:limit]
    return child


def add_code(parent: Element, tag: str, code: str | None, name: str) -> None:
    """A party or an area. One that has no code goes by the beginning of its name."""
    add(parent, tag, code or name, limit=PARTY_CODE_CHARACTERS, codingScheme=_GS1 if code and len(code) == 13 else _EIC)


def add_provider(parent: Element, part: str, provider: ProviderSettings) -> None:
    """`part` is what it is to the document: "receiver" or "subject"."""
    add_code(parent, f"{part}_MarketParticipant.mRID", provider.eic, provider.name)
    add(parent, f"{part}_MarketParticipant.marketRole.type", PROVIDER_ROLE)


def add_parties(parent: Element, settings: Settings, provider: ProviderSettings) -> None:
    """The market as the sender, and the provider as the receiver."""
    add_code(parent, "sender_MarketParticipant.mRID", settings.eic, settings.name)
    add(parent, "sender_MarketParticipant.marketRole.type", OPERATOR_ROLE)
    add_provider(parent, "receiver", provider)


def add_area(parent: Element, tag: str, settings: Settings) -> None:
    add_code(parent, tag, settings.area_eic, settings.name)


def add_interval(parent: Element, tag: str, start: datetime, end: datetime) -> None:
    interval = add(parent, tag)
    for name, time in (("start", start), ("end", end)):
        add(interval, name, f"{time.astimezone(UTC):%Y-%m-%dT%H:%MZ}")


def add_reason(parent: Element, code: str, text: str | None = None) -> None:
    reason = add(parent, "Reason")
    add(reason, "code", code)
    if text:
        add(reason, "text", text, limit=512)


def date_time(time: datetime) -> str:
    """As createdDateTime has it."""
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def document_id(*facts: object) -> str:
    """32 characters, which every version of the schemas allows. The same facts give the same id."""
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:32]


def xml_bytes(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
