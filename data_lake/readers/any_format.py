"""The one reader of tables. A file's format is told from its content, not from its name."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.archives import ZIP_MARK, unpack
from flexclear.data_lake.decoding.messages import listed, refusal
from flexclear.data_lake.decoding.text import decode_text
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.limits import check_file_size
from flexclear.data_lake.readers.cells.headers import Vocabulary
from flexclear.data_lake.readers.cells.layout import CONSTANTS, check_layout, find_layout, select_rows
from flexclear.data_lake.readers.cells.numbers import is_numeric
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet, sheet_of_columns
from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.documents.entsoe import read_generation_load
from flexclear.data_lake.readers.documents.periods import wrong_document
from flexclear.data_lake.readers.documents.reserve_bids import read_reserve_bids
from flexclear.data_lake.readers.documents.xml_tree import Element, declared_encoding, parse_xml
from flexclear.data_lake.readers.tables.convert import Conversion, convert
from flexclear.data_lake.readers.tables.delimited import read_delimited
from flexclear.data_lake.readers.tables.records import PARQUET_MARK, read_json, read_parquet
from flexclear.data_lake.readers.tables.resample import average_finer, fault_off_grid
from flexclear.data_lake.readers.tables.series import add_up, read_series
from flexclear.data_lake.readers.tables.workbook import XLS_MARK, read_workbook
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES


@dataclass(frozen=True)
class ReadTable:
    """The table's columns, with `row` as the user counts it and `fault`: null, or why the row cannot be used."""

    frame: pd.DataFrame
    problems: list[Problem]  # warnings


def read_table(
    data: bytes,
    name: str,
    table: str,
    spec: SourceSpec,
    *,
    timezone: str,
    interval_minutes: int | None,
    currency: str | None = None,
) -> ReadTable:
    """Reads one file. A fault of the whole file raises InputError.

    With `interval_minutes`, forecasts and bids start and end on the market's intervals. Without it, rows stay as
    written, and a column that only a market needs may be missing.
    """
    conversion = Conversion(INPUT_TABLES[table], spec, timezone, interval_minutes, currency)
    vocabulary = Vocabulary(conversion.table, spec.columns)
    warnings: list[Problem] = []
    content = _open(data, name, vocabulary, spec, warnings)
    if isinstance(content, Sheet):
        frame = _from_sheet(content, vocabulary, conversion, warnings)
        warnings += content.warnings
    else:
        frame = _from_xml(content, name, conversion, warnings)
    if interval_minutes and conversion.is_series:
        frame = average_finer(frame, interval_minutes, name, warnings)
    elif interval_minutes and table == "bids":
        frame = fault_off_grid(frame, interval_minutes)
    return ReadTable(frame, warnings)


def _open(data: bytes, name: str, vocabulary: Vocabulary, spec: SourceSpec, warnings: list[Problem]) -> Sheet | Element:
    check_file_size(len(data), name)
    data = unpack(data, name)
    if data.startswith((ZIP_MARK, XLS_MARK)):
        return read_workbook(data, name, vocabulary, spec.sheet)
    if data.startswith(PARQUET_MARK):
        return read_parquet(data, name)
    text = decode_text(data, name, spec.encoding or declared_encoding(data), warnings)
    if re.match(r"\s*<[?!\w]", text):
        return parse_xml(text, name)
    if re.match(r'\s*(\{\s*(["}]|$)|\[\s*([\[\]{]|$))', text):
        return read_json(text, name)
    if name.lower().endswith((".json", ".jsonl")) and re.match(r"\s*[/#`]", text):  # for JSON's own message
        return read_json(text, name)
    return read_delimited(text, name, vocabulary)


def _needed(conversion: Conversion, has_resources: bool = False) -> set[str]:
    """The required columns that the source does not supply."""
    spec = conversion.spec
    needed = {column.name for column in conversion.table.columns if column.required}
    if conversion.interval_minutes is None:
        return needed - {"network", "bus", "kind", "provider", "bid_id"}
    if has_resources:
        needed -= {"bus", *(name for name in needed if any(getattr(r, name, None) for r in spec.resources.values()))}
    return needed - {name for name in CONSTANTS if getattr(spec, name) is not None}


def _from_sheet(sheet: Sheet, vocabulary: Vocabulary, conversion: Conversion, warnings: list[Problem]) -> pd.DataFrame:
    if not sheet.headers:  # an empty JSON list names no columns
        names = conversion.table.names
        sheet = sheet_of_columns(sheet.name, names, [Cells.of(()) for _ in names], np.arange(0))
        vocabulary, conversion = Vocabulary(conversion.table, {}), replace(conversion, spec=SourceSpec(path=sheet.name))
    sheet = select_rows(sheet, conversion.spec)
    layout = find_layout(sheet, vocabulary, conversion.spec)
    needed = _needed(conversion, "resource" in layout.places)
    if conversion.is_series:
        return read_series(sheet, layout, vocabulary, conversion, needed, warnings)
    check_layout(sheet, layout, vocabulary, needed)
    ignored = [sheet.headers[index] for index in layout.unused if _holds_figures(sheet.columns[index])]
    # These tables' columns are optional, so one under an unknown name would go unnoticed.
    if any(ignored) and conversion.table.name != "bids":
        message = f"the values under {listed(filter(None, ignored))} are not read. If they should be, use `columns`."
        warnings.append(Problem(message, sheet.name, sheet.header_row, "ignored_columns", "warning"))
    return convert(sheet, layout, conversion)


def _holds_figures(column: Cells) -> bool:
    texts = [str(value).casefold() for value in column.sample()]
    return is_numeric(column) or any(text in ("true", "false", "yes", "no") or has_date(text) for text in texts)


def _from_xml(root: Element, name: str, conversion: Conversion, warnings: list[Problem]) -> pd.DataFrame:
    # The standard fixes these, whatever the source says of its other files.
    fixed: dict[str, object] = {"columns": {}, "convention": "entsoe", "decimal": ".", "resolution_minutes": None}
    conversion = replace(conversion, spec=conversion.spec.model_copy(update=fixed))
    if root.tag == "gl_marketdocument" and conversion.is_series:
        sheets = read_generation_load(root, name, conversion.spec)
        given = {"start", "p_mw", *(["kind"] if all(kind for _, kind in sheets) else [])}
        if (
            conversion.table.name == "forecasts"
            and conversion.interval_minutes
            and root.get("process.processType") == "A16"
        ):
            message = "the document holds measured values (process A16), which are being used as forecasts."
            warnings.append(Problem(message, name, code="measured_as_forecast", severity="warning"))
    elif root.tag == "reservebid_marketdocument" and conversion.table.name == "bids":
        sheets = [
            (
                read_reserve_bids(root, name, conversion.interval_minutes),
                (conversion.interval_minutes and "other") or None,
            )
        ]
        given = set(conversion.table.names) - {"network"}
    else:
        raise wrong_document(root, name, conversion.table.name)
    missing = _needed(conversion, conversion.table.name == "bids") - given
    if missing and not all(sheet.faults.all() for sheet, _ in sheets):
        message = f"the document does not say its {' or '.join(sorted(missing))}. Give that in the source, as in"
        raise refusal(f'{message} {{ path = "...", {min(missing)} = "..." }}.', name, code="columns")
    vocabulary = Vocabulary(conversion.table, {})
    return add_up(
        [convert(sheet, find_layout(sheet, vocabulary, conversion.spec), conversion, kind) for sheet, kind in sheets]
    )
