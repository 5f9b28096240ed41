"""TOML as people's editors save it."""

import re
import tomllib
from typing import Any

from flexclear.data_lake.decoding.text import decode_text
from flexclear.data_lake.errors import InputError, Problem

# In a path, "bids\new.csv" never means a line break, although TOML would read one.
_PATH_KEYS = "grid|path|folder|forecasts|bids|generators|branches|actuals|energy|meters"
_PATH_VALUE = re.compile(rf'\b(?:{_PATH_KEYS})\s*=\s*(?:"[^"\n]*"|\[(?:\s|,|"[^"\n]*"|#[^\n]*)*)')
_BACKSLASHES = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")


def parse_toml(data: bytes, name: str) -> dict[str, Any]:
    """Takes any usual encoding and line ending, and Windows paths written with single backslashes."""
    text = re.sub(r"\r+\n?", "\n", decode_text(data, name)).rstrip("\x1a")
    text = _PATH_VALUE.sub(lambda value: _BACKSLASHES.sub(r"\\\\", value[0]), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(Problem("is nested too deeply to be a market's settings.", name)) from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        row = int(found[1]) if found else None
        remedy = _remedy(text.split("\n")[row - 1]) if row else ""
        raise InputError(Problem(f"this is not valid TOML: {error}.{remedy}", name, row, "settings")) from None


def _remedy(line: str) -> str:
    if re.search("[“”„‘’]", line):
        return ' Replace the curly quotes with straight ones (").'
    if re.search("[\u00a0\u200b\u202f\ufeff]", line):
        return " The line holds a no-break or invisible space: type it again."
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write numbers with a decimal point, and no thousands separator."
    if "\\" in line:
        return " Write a backslash twice, or put the text in 'single quotes'."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return " Write true and false in lower case."
    if re.search(r"=\s*[^\W\d]", line):
        return ' Put text in "quotes".'
    return ""
