"""Bytes to text, as editors and spreadsheets save it."""

import codecs
import re

from flexclear.data_lake.decoding.messages import quoted, refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.limits import check_file_size

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other code pages look like when read as the Western one: symbols inside words, or words of accents alone.
_NOT_WESTERN = re.compile(
    "[\ufffdƒˆ˜¢¤¥¦¨¬¯¸Ÿ]|[¡-ÿ]{4}|[a-zà-ÿ][À-ÖØ-ÞŒ][a-z]|[^\\W\\d_][¡£§©«®±¶»¿‚„†‡‰][^\\W\\d_]"
    "|[A-Za-zÀ-ÿ][³¹¼½¾][A-Za-zÀ-ÿ]|[a-z]{2}[³¹¼½¾]|£[a-zà-ÿ]{2}|[a-z]œ[b-df-hj-km-tv-z]|Œ[a-df-tv-z]"
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


def decode_text(data: bytes, name: str, encoding: str | None = None, warnings: list[Problem] | None = None) -> str:
    """Decodes by the file's mark, else as UTF-8, else as `encoding`, else as Western Windows text if it looks so."""
    check_file_size(len(data), name)
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            message = f"the file is marked as {marked.upper()}, but is damaged or cut short. Save it again."
            raise refusal(message, name, code="encoding") from None
        text = _decode_as(data, name, encoding) if encoding else _decode_western(data, name, error.start, warnings)
    if "\0" in text:
        message = "the file holds zero bytes, so it is damaged, half written or not text. Save it again."
        raise refusal(message, name, text.count("\n", 0, text.index("\0")) + 1, "encoding")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > max(len(odd) / 2, 4 * even.count(0)):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > max(len(even) / 2, 4 * odd.count(0)) else None


def _decode_as(data: bytes, name: str, encoding: str) -> str:
    try:
        text = data.decode(encoding)
        text.encode()  # a few codecs let lone surrogates through
    except (ValueError, LookupError):
        message = f"the file is not in the encoding {quoted(encoding)}. Name the right one, or save it as UTF-8."
        raise refusal(message, name, code="encoding") from None
    return text


def _decode_western(data: bytes, name: str, first: int, warnings: list[Problem] | None) -> str:
    text = data.decode("cp1252", errors="replace")
    remedy = 'Save it as UTF-8, or name the code page in its source, as in encoding = "cp1250".'
    if "\0" in text:
        return text
    if _UTF8_LETTER.search(data, 0, first):
        message = "the file begins as UTF-8, but this row is damaged or in another encoding. Save it again as UTF-8."
        raise refusal(message, name, text.count("\n", 0, first) + 1, "encoding")
    odd = _NOT_WESTERN.search(text)
    at = odd.start() if odd else first
    row = text.count("\n", 0, at) + 1
    word = quoted(re.split(r"[\s,;\"]", text[max(at - 20, 0) : at])[-1] + re.split(r"[\s,;\"]", text[at : at + 20])[0])
    if odd:
        raise refusal(
            f"the encoding is not UTF-8, and as Windows-1252 it reads {word}. {remedy}", name, row, "encoding"
        )
    if warnings is not None:
        message = f"the file is not UTF-8, and was read as Windows-1252, which gives {word}. Is that wrong? {remedy}"
        warnings.append(Problem(message, name, row, "encoding", "warning"))
    return text
