"""The ways of ENTSO-E's API: acknowledgements in place of data, zipped replies, and bids a page at a time."""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.archives import MAX_MEMBERS, unpack_all
from flexclear.data_lake.decoding.documents import (
    ACKNOWLEDGEMENT,
    RESERVE_BIDS,
    is_xml,
    parse_documents,
    says_no_data,
    what_it_says,
    without_secret,
)
from flexclear.data_lake.decoding.messages import refusal
from flexclear.data_lake.decoding.xml_tree import Element
from flexclear.data_lake.errors import InputError, Problem

PAGE_BIDS = 100
MAX_PAGES = 1000
NO_ROWS = b"[]"  # every reader takes it for an empty table, and unlike an acknowledgement it has one digest
_OFFSET = re.compile(r"(?<=[?&])offset=([0-9]{0,9})(?=&|$)", re.IGNORECASE)


@dataclass(frozen=True)
class Page:
    """One reply. Unless it is XML, all that is known of it is its bytes."""

    data: bytes
    documents: dict[str, bytes] = field(default_factory=dict)  # those that are no acknowledgement
    bids: tuple[int, ...] | None = None  # a hash of each, if these are documents of bids
    no_data: str | None = None  # the words of a reply that has only "No matching data" to say
    refused: str | None = None  # those of any other acknowledgement


def serves_one_day(url: str) -> bool:
    """Balancing bids, and the output of single units."""
    return _document_type(url) in ("A37", "A73")


def read_page(data: bytes, encoding: str | None, token: str) -> Page:
    try:
        files = unpack_all(data, "")
        roots = parse_documents(files, "", encoding) if all(map(is_xml, files.values())) else []
    except InputError:  # the reader will say why
        roots = []
    if not roots:
        return Page(data)
    if refusing := [root for root in roots if root.tag == ACKNOWLEDGEMENT and not says_no_data(root)]:
        return Page(data, refused=what_it_says(refusing[0], token))
    held = {member: root for member, root in zip(files, roots, strict=True) if root.tag != ACKNOWLEDGEMENT}
    if not held:
        return Page(data, no_data=what_it_says(roots[0], token))
    bids = tuple(_hashed(bid) for root in held.values() for bid in root.all("Bid_TimeSeries"))
    of_bids = all(root.tag == RESERVE_BIDS for root in held.values())
    return Page(data, {without_secret(member, token): files[member] for member in held}, bids if of_bids else None)


def all_pages(url: str, get: Callable[[str], Page], warnings: list[Problem]) -> bytes | dict[str, bytes]:
    """All that a URL has to give: a reply as it came, or XML documents by name. Raises InputError."""
    given = _OFFSET.search(url)
    paged = bool(given) or _document_type(url) == "A37"
    offset = int(given[1] or 0) if given else 0
    page = get(_at_offset(url, offset) if paged and not given else url)
    if page.no_data:
        message = f"the reply holds no data, so no earlier rows hold for its span. It says {page.no_data}."
        warnings.append(Problem(message, url, code="no_data", severity="warning"))
        return NO_ROWS
    documents, seen = dict(page.documents), {page.bids}
    size = sum(map(len, documents.values()))
    # Any other server that gives more than a page at once has given all that it has.
    while page.bids and (len(page.bids) >= PAGE_BIDS if paged else len(page.bids) == PAGE_BIDS):
        offset += len(page.bids)
        page = get(_at_offset(url, offset))
        if page.no_data:
            break
        if page.bids is None:
            message = f"could not be fetched: the reply at offset {offset} is damaged, or is no document of bids."
            raise refusal(message, url, code="source_down")
        if page.bids in seen:
            message = f"the server gave the same bids again at offset {offset}. If it has more, they were not read."
            warnings.append(Problem(message, url, code="paging", severity="warning"))
            break
        seen.add(page.bids)
        documents |= {f"offset {offset}/{member}": data for member, data in page.documents.items()}
        size += sum(map(len, page.documents.values()))
        if len(seen) > MAX_PAGES or len(documents) > MAX_MEMBERS or size > limits.MAX_UNPACKED_BYTES:
            most = f"{MAX_PAGES:,} pages, {MAX_MEMBERS:,} documents or {limits.MAX_UNPACKED_BYTES // 2**20} MB"
            raise refusal(f"the reply is beyond the limit of {most}. Ask for fewer bids.", url, code="limit")
    return documents or page.data


def as_one_file(documents: dict[str, bytes]) -> bytes:
    """Several are zipped, with no date, so that the same documents give the same bytes."""
    if len(documents) == 1:
        return next(iter(documents.values()))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for member, data in documents.items():
            archive.writestr(zipfile.ZipInfo(member), data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _document_type(url: str) -> str | None:
    found = re.search(r"[?&]documentType=(\w+)", url, re.IGNORECASE)
    return found[1].upper() if found else None


def _at_offset(url: str, offset: int) -> str:
    url = url.partition("#")[0]
    if _OFFSET.search(url):
        return _OFFSET.sub(f"offset={offset}", url)
    return f"{url}{'&' if '?' in url else '?'}offset={offset}"


def _hashed(element: Element) -> int:
    return hash((element.tag, element.text, *map(_hashed, element.children)))
