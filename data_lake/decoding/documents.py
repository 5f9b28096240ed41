"""The XML documents of one file or reply, and what an acknowledgement among them says."""

import re
from collections.abc import Mapping

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.messages import beyond_limit, on_one_line, quoted
from flexclear.data_lake.decoding.text import decode_text
from flexclear.data_lake.decoding.xml_tree import Element, declared_encoding, parse_xml
from flexclear.data_lake.errors import Problem

ACKNOWLEDGEMENT = "acknowledgement_marketdocument"
RESERVE_BIDS = "reservebid_marketdocument"
_MOST_SAID = 600  # characters


def is_xml(data: bytes) -> bool:
    return data[:1000].lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"<")


def parse_documents(
    files: Mapping[str, bytes], name: str, encoding: str | None, warnings: list[Problem] | None = None
) -> list[Element]:
    """The limit on elements is for all of them together."""
    if sum(data.count(b"<") - data.count(b"</") for data in files.values()) > limits.MAX_XML_ELEMENTS:
        raise beyond_limit(limits.MAX_XML_ELEMENTS, "XML elements", name)
    roots = []
    for member, data in files.items():
        place = f"{name}, {quoted(member)}" if len(files) > 1 else name
        roots.append(parse_xml(decode_text(data, place, encoding or declared_encoding(data), warnings), place))
    return roots


def says_no_data(root: Element) -> bool:
    """ENTSO-E gives reason 999 for a refused request and for its own faults too, so only the text tells."""
    texts = [text for reason in root.all("Reason") if (text := reason.get("text"))]
    quiet = all(re.match(r"no\s+matching\s+data", text, re.IGNORECASE) for text in texts)
    return root.tag == ACKNOWLEDGEMENT and bool(texts) and quiet


def what_it_says(acknowledgement: Element, secret: str = "") -> str:
    """Its reasons, on one line."""
    reasons = [reason.get("text") or f"code {reason.get('code')}" for reason in acknowledgement.all("Reason")]
    text = " ".join(on_one_line(without_secret("; ".join(reasons), secret)).split())
    return f'"{text[:_MOST_SAID]}{"..." * (len(text) > _MOST_SAID)}"' if text else "nothing"


def without_secret(text: str, secret: str) -> str:
    """A server may quote the request with any of its characters escaped, once or more."""
    pattern = "".join(f"(?:%(?:25)*{ord(c):02x}|{'[ +]' if c in ' +' else re.escape(c)})" for c in secret)
    return re.sub(pattern, "[token]", text, flags=re.IGNORECASE) if secret else text
