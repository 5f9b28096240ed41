"""What stands above and below a table's rows: a second row of headers, and a footer."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from flexclear.data_lake.readers.cells.stamps import has_date

_FIGURE = re.compile(r"[-+.,]*\d[\d.,' eE+-]*( ?[kMG]?Wh?)?")
_LIKE_A_TIME = re.compile(r"\d+($|[-./:]\d|[-./:]$)|.{0,20}\d:\d\d.{0,9}$")
_SUMMARIES = ("total", "totals", "sum", "summe", "gesamt", "average", "mean", "min", "minimum", "max", "maximum")


def are_two_header_rows(upper: Sequence[str], lower: Sequence[str], key: int) -> bool:
    """Whether two rows name the same columns, as pandas and spreadsheets write two levels. `key` holds the times."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    above, below = pairs.pop(key) if key < len(pairs) else ("", "")
    names = [text for _, text in pairs if text]
    if not names or not any(text for text, _ in pairs):
        return False
    if len(set(names)) < len(names):
        return True
    covered = all(text for text, name in pairs if name)
    return not below or (covered and above in ("", below))


def joined_headers(upper: Sequence[str], lower: Sequence[str], key: int) -> list[str]:
    """An empty cell of the upper row, as a merged one leaves, continues the one before it."""
    headers, group = [], ""
    for index, (above, text) in enumerate(zip_longest(upper, lower, fillvalue="")):
        group = "" if index == key else above or group
        parts = (above or (group if text else ""), text)
        headers.append(" - ".join(dict.fromkeys(filter(None, parts))))
    return headers


def is_footer(cells: Sequence[str], above: Sequence[str], *, series: bool) -> bool:
    """Whether a last row is a note or a summary, by the row `above` that holds data."""
    texts = [text for text in cells if text]
    if not series:  # a row with only its id is a bid that is at fault
        return len(texts) == 1 and bool(cells[0]) and len(texts[0].split()) > 3 and not has_date(texts[0])
    pairs = list(zip(cells, above, strict=True))
    timed = [cell for cell, other in pairs if has_date(other)] or cells[:1]
    if not texts or any(map(_LIKE_A_TIME.match, timed)):
        return False
    if texts[0].casefold().rstrip(":") in _SUMMARIES or cells[0].endswith(":"):
        return True
    figures = any(_FIGURE.fullmatch(cell) and _FIGURE.fullmatch(other) for cell, other in pairs)
    cut_short = texts == cells[:1] and above[0].startswith(cells[0])
    note = 2 * len(texts) < sum(map(bool, above)) and any(" " in text for text in texts)
    return not cut_short and (not figures or note)
