"""CSV and TSV."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from flexclear.data_lake.decoding.messages import beyond_limit, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.readers.cells.headers import Vocabulary
from flexclear.data_lake.readers.cells.sheet import (
    Gathered,
    NumberedRow,
    Sheet,
    check_shape,
    find_header,
    sheet_of_rows,
    top_rows,
)
from flexclear.data_lake.readers.tables.records import coded_cells

_DELIMITERS = ",;\t|"
_MAX_LINE = 1_000_000
BATCH_CHARACTERS = 4_000_000


def read_delimited(text: str, name: str, vocabulary: Vocabulary) -> Sheet:
    check_shape(max(text.count("\n"), text.count("\r")) - 1, 1, name)
    delimiter, wrapped = _dialect(text[: 2 * _MAX_LINE], name, vocabulary)
    bulk = None if '"' in text else partial(_in_bulk, text, delimiter, name)
    sheet, widths = sheet_of_rows(name, _rows(text, delimiter, wrapped, name), vocabulary, bulk)
    if len(widths) and (widths == len(sheet.headers) + 1).all():
        first, last = sheet.rows[[0, -1]]
        rows = (cells for number, cells in _rows(text, delimiter, wrapped, name) if first <= number <= last)
        if not any(cells[-1] for cells in rows):  # every row but the header ends with a delimiter
            widths = widths - 1
    return replace(_check_widths(sheet, widths, ended=text.endswith(("\n", "\r"))), points=delimiter == ",")


def _dialect(head: str, name: str, vocabulary: Vocabulary) -> tuple[str, bool]:
    """The delimiter under which a row looks most like our header, and whether each row is quoted as a whole."""
    scores: dict[tuple[str, bool], tuple[int, int]] = {}
    for wrapped in (False, True):
        for delimiter in _DELIMITERS:
            top = top_rows(_rows(head, delimiter, wrapped, name, strict=False))
            scores[delimiter, wrapped] = find_header(top, vocabulary)[1] if top else (0, 0)
        if max(scores.values())[0] > 1:
            break
    return max(scores, key=lambda dialect: (scores[dialect][1] > 1, scores[dialect]))


def _lines(text: str, delimiter: str, name: str) -> Iterator[str]:
    padding = re.compile(rf'(^ *|{re.escape(delimiter)} *)("(?:[^"]|"")*") +(?={re.escape(delimiter)}|\r?$)')
    batches = (batch.replace("\r\r\n", "\n").encode() for batch in _batches(text, 0, len(text)))
    for line in chain.from_iterable(io.TextIOWrapper(io.BytesIO(batch), encoding="utf-8") for batch in batches):
        if len(line) > _MAX_LINE:
            raise beyond_limit(_MAX_LINE, "characters in a row", name)
        yield padding.sub(r"\1\2", line) if '" ' in line and len(line) < 10_000 else line


def _rows(text: str, delimiter: str, wrapped: bool, name: str, strict: bool = True) -> Iterator[NumberedRow]:
    reader = csv.reader(_lines(text, delimiter, name), delimiter=delimiter, skipinitialspace=True, strict=strict)
    done = 0
    try:
        for cells in reader:
            number, done = done + 1, reader.line_num
            if strict and done > number and any(_swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise _bad_quotes(name, number)
            if wrapped and len(cells) == 1:
                cells = next(csv.reader([cells[0].replace("\n", " ")], delimiter=delimiter), [])
            if any(cells):
                yield number, cells
    except csv.Error:
        if strict:
            raise _bad_quotes(name, done + 1) from None


def _in_bulk(text: str, delimiter: str, name: str, first: int, width: int) -> Gathered | None:
    """Arrow reads a regular file many times faster, but cannot say where an irregular one goes wrong."""
    if text.count("\r") != text.count("\r\n"):
        return None
    start, end = 0, len(text)
    for _ in range(first - 1):
        start = text.index("\n", start) + 1
    while text[end - 1] in "\r\n":
        end -= 1
    count, names = text.count("\n", start, end) + 1, [str(index) for index in range(width)]
    check_shape(count, width, name)
    coded = pa.dictionary(pa.int32(), pa.string())
    try:
        table = pa.concat_tables(
            arrow_csv.read_csv(
                pa.BufferReader(batch.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(batch) + 1),
                arrow_csv.ParseOptions(delimiter=delimiter),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, coded)),
            )
            for batch in _batches(text, start, end)
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    columns = [coded_cells(column.combine_chunks()) for column in table.columns]
    return np.arange(first, first + count), np.full(count, width, np.int32), columns


def _batches(text: str, start: int, end: int) -> Iterator[str]:
    """Whole lines, so that a long file is never copied whole."""
    while start < end:
        stop = text.find("\n", start + BATCH_CHARACTERS, end) + 1 or end
        yield text[start:stop]
        start = stop


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return "\n" in cell and cell.count(delimiter) >= max(width - 1, 2)


def _bad_quotes(name: str, row: int) -> InputError:
    message = "a quote is left open or stands inside a quoted cell, or the cell is far too long. Mend the row's quotes."
    return refusal(message, name, row, "quotes")


def _check_widths(sheet: Sheet, widths: np.ndarray, *, ended: bool) -> Sheet:
    """Cells that have slipped sideways would be read under the wrong header, so such a row is not read."""
    width, faults, warnings = len(sheet.headers), sheet.faults.copy(), []
    for index in np.flatnonzero(widths > width):
        faults[index] = (
            f"The row has {widths[index]} cells and the header {width}. "
            "Put quotes around a cell that holds the delimiter, such as a number with a decimal comma."
        )
    named = max((index + 1 for index, header in enumerate(sheet.headers) if header), default=0)
    short = widths < named
    if len(widths) > 1 and short[-1] and not ended and not short[:-1].any():
        faults[-1], short[-1] = "The file stops in the middle of this row. Save or send it again.", False
    if short.any():
        message = f"{short.sum()} row(s) have fewer cells than the header. Their last columns were read as empty."
        warnings.append(Problem(message, sheet.name, int(sheet.rows[short][0]), "short_rows", "warning"))
    return replace(sheet, faults=faults, warnings=warnings)
