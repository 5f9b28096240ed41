"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def csv_cell(value: object) -> object:
    """Times are in UTC and numbers in full. Text that a spreadsheet would run as a formula gets a leading quote."""
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return (value.astimezone(UTC) if value.tzinfo else value).isoformat().replace("+00:00", "Z")
    return "" if value is None else value


def csv_bytes(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    # With this ending the writer quotes a cell that holds either of its characters.
    csv.writer(text, lineterminator="\r\n").writerows(map(csv_cell, row) for row in (columns, *rows))
    return text.getvalue().encode(errors="backslashreplace")
