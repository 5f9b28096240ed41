"""Excel workbooks, .xlsx and .xls."""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import repeat
from typing import Any
from xml.etree import ElementTree

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.archives import ZIP_MARK, check_archive
from flexclear.data_lake.decoding.messages import beyond_limit, listed, quoted, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.readers.cells.headers import Vocabulary
from flexclear.data_lake.readers.cells.sheet import NumberedRow, Sheet, find_header, sheet_of_rows, top_rows
from flexclear.data_lake.readers.cells.units import folded

XLS_MARK = b"\xd0\xcf\x11\xe0"
_EXCEL_ROWS = 1_048_576
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_WORKBOOK_TYPE = re.compile(r"(spreadsheetml|ms-excel)\.(sheet|template)\.(macroEnabled\.)?main\+xml$")
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")

Tabs = dict[str, Callable[[], Iterator[NumberedRow]]]
Merges = dict[int, list[tuple[int, int]]]  # for a first row, each merged range's column and last row


def read_workbook(data: bytes, name: str, vocabulary: Vocabulary, wanted: str | None, *, alone: bool = False) -> Sheet:
    """If the table is meant to be `alone` in its file, other sheets with something in them are warned of."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and features that we do not read
            tabs = _xlsx_tabs(data, name, wanted) if data.startswith(ZIP_MARK) else _xls_tabs(data, wanted)
            chosen = _choose_tab(tabs, name, vocabulary, wanted)
            sheet = sheet_of_rows(name, tabs[chosen](), vocabulary)[0]
            if alone and not wanted and (others := [tab for tab in tabs if tab != chosen and top_rows(tabs[tab]())]):
                message = f"only the sheet {quoted(chosen)} was read, not {listed(others)}. Send one table in a file."
                sheet.warnings.append(Problem(message, name, code="sheet", severity="warning"))
            return sheet
    except InputError:
        raise
    except Exception:  # the libraries let any error out of a damaged file
        message = (
            "the file cannot be read as an Excel workbook: it is damaged or has a password. Save it again as .xlsx."
        )
        raise refusal(message, name) from None


def _choose_tab(tabs: Tabs, name: str, vocabulary: Vocabulary, wanted: str | None) -> str:
    named = [title for title in tabs if folded(title) == folded(wanted or vocabulary.table.name)]
    if wanted and not named:
        raise refusal(f"there is no sheet {quoted(wanted)}. The sheets are {listed(tabs)}.", name, code="sheet")
    if named or len(tabs) == 1:
        return wanted if wanted and wanted in tabs else (named or list(tabs))[0]
    tops = {title: top for title, rows in tabs.items() if (top := top_rows(rows()))}
    scores = {title: find_header(top, vocabulary)[1] for title, top in tops.items()}
    best = max((known for known, _ in scores.values()), default=0)
    likely = [title for title, (known, width) in scores.items() if known >= 0.6 * best and width > 1]
    if len(likely) > 1:
        message = f"several sheets could be meant: {listed(likely)}. Name one with `sheet` in the file's source."
        raise refusal(message, name, code="sheet")
    return (likely or list(tops) or list(tabs))[0]


def _xlsx_tabs(data: bytes, name: str, wanted: str | None) -> Tabs:
    from openpyxl import load_workbook
    from openpyxl.utils import column_index_from_string

    check_archive(data, name)  # also refuses XML entities
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    archive = zipfile.ZipFile(io.BytesIO(data))
    paths = _tab_paths(archive)

    def rows(title: str) -> Iterator[NumberedRow]:
        tab = book[title]
        tab.reset_dimensions()  # some programs state them wrongly
        source = archive.read(paths[title])  # the streaming reader does not tell of merged cells
        merges: Merges = {}
        for column, first, last in _MERGED.findall(source):
            merges.setdefault(int(first), []).append((column_index_from_string(column.decode()) - 1, int(last)))
        formulas: Iterator[Any] = repeat(())
        if _UNCOMPUTED.search(source):
            twin = load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[title]
            twin.reset_dimensions()
            formulas = twin.iter_rows(values_only=True)
        del source
        return _unmerged(map(_xlsx_row, tab.iter_rows(), formulas), merges, name)

    return {tab.title: partial(rows, tab.title) for tab in book.worksheets if wanted or tab.sheet_state == "visible"}


def _tab_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    """By title, where each sheet's XML is. Neither its file's name nor its order tells."""

    def elements(path: str, query: str) -> list[dict[str, str]]:
        found = ElementTree.fromstring(archive.read(path)).iterfind(query)
        return [{key.rpartition("}")[2]: value for key, value in element.items()} for element in found]

    overrides = elements("[Content_Types].xml", "{*}Override")
    books = (each["PartName"] for each in overrides if _WORKBOOK_TYPE.search(each["ContentType"]))
    book = next(books, "xl/workbook.xml").removeprefix("/")
    folder, file = posixpath.split(book)
    targets = {
        each.get("Id"): posixpath.normpath(posixpath.join(folder, each["Target"])).removeprefix("/")
        for each in elements(posixpath.join(folder, "_rels", f"{file}.rels"), "{*}Relationship")
    }
    sheets = reversed(elements(book, "{*}sheets/{*}sheet"))  # of two with one title, the first is read
    return {sheet["name"]: targets[sheet["id"]] for sheet in sheets if sheet.get("id")}


def _xlsx_row(cells: Any, formulas: Any) -> list[object]:
    values = [_shown(cell.value, cell.number_format) if cell.value is not None else None for cell in cells]
    for index, formula in enumerate(formulas):
        # A formula that was never computed must not pass for an empty cell.
        if values[index] is None and cells[index].data_type == "n" and formula is not None:
            values[index] = str(formula)
    return values


def _shown(value: object, number_format: str | None) -> object:
    """A value as its cell shows it, where that matters: 007 is an id, and a time is a whole second."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value.microsecond and value.year < 9999:
        return (value + timedelta(milliseconds=500)).replace(microsecond=0)
    if isinstance(value, int | float) and number_format and re.fullmatch("0{2,20}", number_format) and value % 1 == 0:
        return f"{int(value):0{len(number_format)}}"
    return value


def _xls_tabs(data: bytes, wanted: str | None) -> Tabs:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(round(cell.value * 86_400) / 86_400, book.datemode)
            return _shown(moment, None) if cell.value > 1 else timedelta(minutes=round(cell.value * 1440))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        flag = cell.ctype == xlrd.XL_CELL_BOOLEAN
        return _shown(bool(cell.value) if flag else cell.value, number_format and number_format.format_str)

    def rows(tab: Any) -> Iterator[NumberedRow]:
        merges: Merges = {}
        for first, last, column, _ in tab.merged_cells:
            merges.setdefault(first + 1, []).append((column, last))
        return _unmerged(([value(cell) for cell in row] for row in tab.get_rows()), merges, "")

    return {tab.name: partial(rows, tab) for tab in book.sheets() if wanted or not tab.visibility}


def _unmerged(rows: Iterator[list[object]], merges: Merges, name: str) -> Iterator[NumberedRow]:
    """Numbers the rows that hold something. A cell merged downwards holds for each of its rows."""
    carried: dict[int, tuple[object, int]] = {}
    cells = 0
    for number, row in enumerate(rows, start=1):
        cells += len(row)
        if cells > limits.MAX_CELLS or number > _EXCEL_ROWS:
            raise beyond_limit(*((_EXCEL_ROWS, "rows") if number > _EXCEL_ROWS else (limits.MAX_CELLS, "cells")), name)
        if row.count(None) == len(row):
            continue
        while row[-1] is None:
            row.pop()
        carried = {column: held for column, held in carried.items() if held[1] >= number}
        for column, (held, _) in carried.items():
            row += [None] * (column + 1 - len(row))
            row[column] = held
        carried.update({column: (row[column], last) for column, last in merges.get(number, ()) if column < len(row)})
        yield number, row
