"""A table of raw cells, whatever file it came from."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import chain, islice

import numpy as np
import pandas as pd

from flexclear.data_lake import limits
from flexclear.data_lake.columns import constant, factorized
from flexclear.data_lake.decoding.messages import beyond_limit, refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.readers.cells.headers import Vocabulary
from flexclear.data_lake.readers.cells.margins import are_two_header_rows, is_footer, joined_headers
from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.cells.units import parse_unit

Cell = str | int | float | None
NumberedRow = tuple[int, Sequence[object]]  # its number as the user sees it, and its cells

Gathered = tuple[np.ndarray, np.ndarray, list["Cells"]]  # the rows' numbers, their widths, and the columns
Bulk = Callable[[int, int], Gathered | None]

HEADER_SEARCH_ROWS = 60
_CHUNK_ROWS = 2_000
_NUMBER = re.compile(r"[-+.,€$£ ]*\d[\d.,:/ -]*($|[kMG]?W)")
_PADDING = re.compile(r"^[\s\u200b\ufeff\u200e\u200f]+")


@dataclass(frozen=True)
class Cells:
    """A column as its distinct values and each row's index into them, so that a value is parsed only once."""

    values: list[Cell]
    codes: np.ndarray

    @classmethod
    def of(cls, raw: Iterable[object]) -> "Cells":
        cells = raw.to_numpy(object) if isinstance(raw, pd.Series) else np.fromiter(raw, dtype=object)
        codes, distinct = factorized(cells)
        return cls([*map(plain, distinct), None], np.where(codes < 0, len(distinct), codes))

    def spread(self, results: Iterable[object], dtype: type = object) -> np.ndarray:
        """One result for each distinct value becomes one for each row."""
        return np.fromiter(results, dtype=dtype, count=len(self.values))[self.codes]

    def reasons(self, texts: Iterable[str | None]) -> np.ndarray:
        """As `spread`, for what is wrong with each value. Most often that is nothing, which takes no memory."""
        texts = list(texts)
        return self.spread(texts) if any(texts) else constant(None, len(self.codes))

    def take(self, keep: np.ndarray) -> "Cells":
        codes, used = pd.factorize(self.codes[keep])
        return Cells([self.values[index] for index in used], codes)

    def filled(self) -> np.ndarray:
        return self.spread((value is not None for value in self.values), bool)

    def sample(self) -> list[Cell]:
        return list(islice((value for value in self.values if value is not None), 200))


@dataclass(frozen=True)
class Sheet:
    name: str  # the file's, for messages
    headers: list[str]
    columns: list[Cells]
    rows: np.ndarray
    faults: np.ndarray  # None, or what is wrong with a row as a whole
    header_row: int | None = None
    title: str = ""  # what stands above the header, and below the rows
    points: bool = False  # the format suggests that a point is a decimal mark
    warnings: list[Problem] = field(default_factory=list)

    def take(self, keep: np.ndarray) -> "Sheet":
        if keep.all():
            return self
        columns = [column.take(keep) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[keep], faults=self.faults[keep])

    def first_row(self, column: Cells, value: Cell) -> int:
        return int(self.rows[np.argmax(column.codes == column.values.index(value))])


def plain(value: object) -> Cell:
    """Trimmed text, a number, or None. Typed times become ISO text."""
    if isinstance(value, str):
        text = value.strip()
        if not text.isascii():
            text = _PADDING.sub("", _PADDING.sub("", text)[::-1])[::-1]
            text = unicodedata.normalize("NFC", text.replace("\xa0", " ").encode(errors="replace").decode())
        if text.startswith('="') and text.endswith('"'):  # how exports keep Excel from dropping an id's zeros
            text = text[2:-1]
        return text or None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if isinstance(value, int):
        return value if abs(value) < 2**63 else str(value)
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    return plain(value.decode(errors="replace") if isinstance(value, bytes) else str(value)) if value else None


def as_text(value: Cell) -> str | None:
    """A cell as a name. A spreadsheet's 7.0 is 7."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return None if value is None else str(value)


def check_shape(rows: int, columns: int, name: str) -> None:
    for count, limit, what in (
        (columns, limits.MAX_COLUMNS, "columns"),
        (rows, limits.MAX_ROWS, "rows"),
        (rows * columns, limits.MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise beyond_limit(limit, what, name)


def sheet_of_columns(name: str, headers: Iterable[object], columns: list[Cells], rows: np.ndarray) -> Sheet:
    """For formats that name their columns, and whose numbers are written by programs."""
    texts = [_header(header) for header in headers]
    return Sheet(name, texts, columns, rows, np.full(len(rows), None), points=True)


def _header(cell: object) -> str:
    return unicodedata.normalize("NFKC", as_text(plain(cell)) or "")


def find_header(top: Sequence[NumberedRow], vocabulary: Vocabulary) -> tuple[int, tuple[int, int]]:
    """Which of the first rows is the header, and its score. Failing a known name, it is the row above the times."""
    scores = [vocabulary.score(cells) for _, cells in top]
    best = max(range(len(top)), key=scores.__getitem__)
    if scores[best][0] == 0 or (scores[best][0] == 1 and "p_mw" in vocabulary.fields):
        for index, (_, cells) in enumerate(top[1:]):
            if isinstance(first := plain(cells[0]), str) and has_date(first) and len(cells) > 1:
                above = index - 1 if index and _is_unit_row(top[index][1]) else index
                if above >= best or scores[best][0] == 0:
                    return above, (max(scores[above][0], 1), max(scores[above][1], 2))  # its times need no header
    return best, scores[best]


def top_rows(rows: Iterator[NumberedRow]) -> list[NumberedRow]:
    return list(islice((row for row in rows if any(plain(cell) is not None for cell in row[1])), HEADER_SEARCH_ROWS))


def sheet_of_rows(
    name: str, rows: Iterator[NumberedRow], vocabulary: Vocabulary, bulk: Bulk | None = None
) -> tuple[Sheet, np.ndarray]:
    """The table in a grid of cells, under its title. Also gives the number of cells that each row had.

    `bulk` is a quicker way to all rows from a given one on, which may decline.
    """
    top = top_rows(rows)
    if not top:
        raise refusal("the file is empty. It needs at least a row of headers.", name, code="empty")
    at, _ = find_header(top, vocabulary)
    headers = [_header(cell) for cell in top[at][1]]
    written, body, above = list(headers), top[at + 1 :], top[:at]
    series = "p_mw" in vocabulary.fields
    if series:
        headers, above, body = _with_second_row(headers, above, body, vocabulary)
    if body and _is_unit_row(body[0][1]):
        for index, cell in enumerate(body.pop(0)[1][: len(headers)]):
            if (unit := plain(cell)) not in (None, "-"):
                headers[index] += f" [{str(unit).strip('[]()')}]"
    gathered = bulk(body[0][0], len(headers)) if bulk and len(top) == HEADER_SEARCH_ROWS and body else None
    numbers, widths, columns = gathered or _gather(name, chain(body, rows), len(headers))
    title = " ".join(str(cell) for _, cells in above for cell in cells if cell)
    sheet = Sheet(name, headers, columns, numbers, np.full(len(numbers), None), top[at][0], title)
    keep = _holds_data(columns, written, widths)
    if keep.any() and _is_totals_row(columns, last := np.flatnonzero(keep)[-1]):
        if "start" not in (column.name for column in vocabulary.table.columns if column.required):
            sheet.faults[last] = "It looks like a row of totals. Remove it, or move a row of that name higher up."
        else:
            keep[last] = False
    footer = _footer(columns, np.flatnonzero(keep), series)
    keep[list(footer)] = False
    return replace(sheet, title=" ".join((title, *footer.values()))).take(keep), widths[keep]


def _with_second_row(
    headers: list[str], above: list[NumberedRow], body: list[NumberedRow], vocabulary: Vocabulary
) -> tuple[list[str], list[NumberedRow], list[NumberedRow]]:
    """The headers of a wide table, joined with the row above or below them if that names its columns too."""

    def texts(row: NumberedRow) -> list[str]:
        return [_header(cell) for cell in row[1]]

    def only_names(row: NumberedRow) -> bool:
        return not any(_NUMBER.match(text) or has_date(text) for text in texts(row))

    key = next((at for row in body[:3] for at, text in enumerate(texts(row)) if has_date(text)), 0)

    def only_key(cells: list[str]) -> str:
        return "".join(cells) if key < len(cells) and "".join(cells) == cells[key] else ""

    index_name = only_key(headers) if len(above) > 1 else ""  # pandas names the index in a row of its own
    if index_name:
        headers, above = texts(above[-1]), above[:-1]
    if any(vocabulary.is_own_name(text) for at, text in enumerate(headers) if at != key):
        return headers, above, body
    if body and only_names(body[0]) and not _is_unit_row(body[0][1]):
        if are_two_header_rows(headers, lower := texts(body[0]), key):
            headers, body = joined_headers(headers, lower, key), body[1:]
    elif above and only_names(above[-1]) and are_two_header_rows(upper := texts(above[-1]), headers, key):
        headers, above = joined_headers(upper, headers, key), above[:-1]
    if len(body) > 1 and only_names(body[0]) and only_key(texts(body[0])) and not "".join(headers[key : key + 1]):
        index_name, body = only_key(texts(body[0])), body[1:]
    if index_name:
        headers = [*(headers + [""] * key)[:key], index_name, *headers[key + 1 :]]
    return headers, above, body


def _footer(columns: list[Cells], rows: np.ndarray, series: bool) -> dict[int, str]:
    """The last rows, as far as they are notes, each with its text."""

    def texts(index: int) -> list[str]:
        return [as_text(column.values[column.codes[index]]) or "" for column in columns]

    footer = {}
    for index in rows[:0:-1][:HEADER_SEARCH_ROWS]:
        if not is_footer(texts(index), texts(rows[0]), series=series):
            break
        footer[index] = " ".join(texts(index))
    return footer


def _is_totals_row(columns: list[Cells], index: int) -> bool:
    cells = [str(cell) for column in columns if (cell := column.values[column.codes[index]]) is not None]
    if not cells or cells[0].casefold().rstrip(":") not in ("total", "totals", "sum", "summe", "gesamt"):
        return False
    return all(_NUMBER.match(cell) and not has_date(cell) for cell in cells[1:])


def _is_unit_row(cells: Sequence[object]) -> bool:
    texts = [str(cell).strip("[]()") for cell in map(plain, cells) if cell not in (None, "-")]
    numbers = any(isinstance(cell, int | float) for cell in cells) or any(map(_NUMBER.match, texts))
    return not numbers and not any(map(has_date, texts)) and (not texts or any(map(parse_unit, texts)))


def _gather(name: str, rows: Iterator[NumberedRow], width: int) -> Gathered:
    """Rows into columns, a chunk at a time, so that a repeated value is held only once."""
    check_shape(0, width, name)
    count, none = 0, np.empty(0, np.int64)
    numbers, widths = [none], [none]
    parts: list[list[np.ndarray]] = [[np.empty(0, np.int32)] for _ in range(width)]
    seen: list[dict[object, int]] = [{} for _ in range(width)]
    while chunk := list(islice(rows, min(_CHUNK_ROWS, 1 + 500_000 // width))):
        numbers.append(np.array([number for number, _ in chunk]))
        widths.append(np.array([len(cells) for _, cells in chunk]))
        check_shape(count := count + len(chunk), width, name)
        even = [cells if len(cells) == width else [*cells, *[None] * width][:width] for _, cells in chunk]
        for part, codes, column in zip(parts, seen, zip(*even, strict=True), strict=True):
            part.append(np.array([codes.setdefault(cell, len(codes)) for cell in column], np.int32))
    columns = [
        Cells(distinct.values, distinct.codes.astype(np.int32)[np.concatenate(part)])
        for distinct, part in zip(map(Cells.of, seen), parts, strict=True)
    ]
    return np.concatenate(numbers), np.concatenate(widths), columns


def _holds_data(columns: list[Cells], headers: list[str], widths: np.ndarray) -> np.ndarray:
    """False for empty rows, comments, and the header repeated where files were joined."""
    filled = sum((column.filled() for column in columns), np.zeros(len(widths), dtype=int))
    repeated = np.ones(len(widths), dtype=bool)
    for column, header in zip(columns, headers, strict=True):
        if repeated.any():
            repeated &= column.spread(((value or "") == header for value in column.values), bool)
    first = columns[0]
    comment = first.spread((isinstance(value, str) and value.startswith(("#", "```")) for value in first.values), bool)
    return ((filled > 0) | (widths > len(columns))) & ~repeated & ~(comment & (filled == 1) & (len(columns) > 1))
