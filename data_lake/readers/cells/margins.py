"""What stands above and below a table's rows: a second row of headers, and a footer."""

import re
from collections.abc import Sequence

from flexclear.data_lake.readers.cells.stamps import has_date

_FIGURE = re.compile(r"[-+.,€$£ ]*\d")
_SUMMARIES = ("total", "totals", "sum", "summe", "gesamt", "average", "mean", "min", "minimum", "max", "maximum")


def are_two_header_rows(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Whether the upper row names the same columns as the lower, as pandas and spreadsheets write two levels."""
    if len(lower) < 2 or not any(upper[1:]) or len(upper) > len(lower) or any(map(has_date, (*upper, *lower))):
        return False
    names = [text for text in lower[1:] if text]
    if len(set(names)) < len(names):
        return True
    covered = all(index < len(upper) and upper[index] for index, text in enumerate(lower) if index and text)
    return (covered or not lower[0]) and (not upper[0] or not lower[0] or upper[0] == lower[0])


def joined_headers(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """An empty cell of the upper row, as a merged one leaves, continues the one before it."""
    headers, group = [], ""
    for index, text in enumerate(lower):
        above = upper[index] if index < len(upper) else ""
        group = (above or group) if index else ""
        parts = (above or (group if text else ""), text)
        headers.append(" - ".join(dict.fromkeys(filter(None, parts))))
    return headers


def is_footer(cells: Sequence[str], above: Sequence[str], *, series: bool) -> bool:
    """Whether a last row is a note or a summary, by the row `above` that holds data."""
    texts = [text for text in cells if text]
    if not series:  # a row with only its id is a bid that is at fault
        return len(texts) == 1 and bool(cells[0]) and len(texts[0].split()) > 3 and not has_date(texts[0])
    timed = [cell for cell, other in zip(cells, above, strict=True) if other and has_date(other)] or cells[:1]
    if texts and texts[0].casefold().rstrip(":") in _SUMMARIES:
        return not any(map(has_date, timed))
    prose = any(not _FIGURE.match(text) and (" " in text or ":" in text) for text in texts)
    labelled = bool(cells[0]) and cells[0].endswith(":")
    figures = any(_FIGURE.match(cell) and _FIGURE.match(other) for cell, other in zip(cells, above, strict=True))
    short = 2 * len(texts) <= sum(map(bool, above))
    return labelled or (prose and not any(map(_FIGURE.match, timed)) and (short or not figures))
