"""The one reader of tables. A file's format is told from its content, not from its name."""

import re
from dataclasses import astuple, dataclass, replace
from math import inf

import numpy as np
import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.archives import ZIP_MARK, only_file, unpack_all
from flexclear.data_lake.decoding.documents import is_xml, parse_documents, says_no_data
from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.decoding.text import decode_text
from flexclear.data_lake.decoding.xml_tree import Element, declared_encoding, parse_xml
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.limits import check_file_size
from flexclear.data_lake.memory import SPLIT_IT, needing_memory
from flexclear.data_lake.readers.cells.headers import Vocabulary
from flexclear.data_lake.readers.cells.layout import CONSTANTS, check_layout, find_layout, select_rows
from flexclear.data_lake.readers.cells.numbers import is_numeric
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet, sheet_of_columns
from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.cells.units import folded
from flexclear.data_lake.readers.documents.entsoe import WHERE_KEYS, read_generation_load
from flexclear.data_lake.readers.documents.periods import one_kind, wrong_document
from flexclear.data_lake.readers.documents.reserve_bids import read_reserve_bids
from flexclear.data_lake.readers.documents.responses import read_responses
from flexclear.data_lake.readers.tables.bus_names import without_stand_ins
from flexclear.data_lake.readers.tables.convert import Conversion, Understanding, convert
from flexclear.data_lake.readers.tables.delimited import read_delimited
from flexclear.data_lake.readers.tables.records import PARQUET_MARK, read_json, read_parquet
from flexclear.data_lake.readers.tables.resample import average_finer, fault_off_grid
from flexclear.data_lake.readers.tables.sender import Sender, as_sent_by
from flexclear.data_lake.readers.tables.series import read_series
from flexclear.data_lake.readers.tables.sums import add_up, choose_resolution
from flexclear.data_lake.readers.tables.withdrawals import NEEDED_TO_WITHDRAW, only_withdraws
from flexclear.data_lake.readers.tables.workbook import XLS_MARK, read_workbook
from flexclear.data_lake.schemas.input_tables import BIDS, ENERGY, INPUT_TABLES, METERS, RESPONSES

_DOCUMENTS = {"reservebid_marketdocument": BIDS.name, "activation_marketdocument": RESPONSES.name}
_TELLING_COLUMNS = {
    RESPONSES.name: ("order_id",),
    ENERGY.name: ("turn_down_mwh", "turn_up_mwh"),
    METERS.name: ("metered_mw",),
    BIDS.name: ("bid_id", "quantity_mw", "price"),
}
# For finding the header, or the sheet, of a file whose table is not yet known.
_ANY_OF_A_PROVIDER = replace(
    BIDS, columns=tuple({c.name: c for t in (ENERGY, METERS, RESPONSES, BIDS) for c in t.columns}.values())
)


@dataclass(frozen=True)
class ReadTable:
    """The table's columns, with `row` as the user counts it and `fault`: null, or why the row cannot be used."""

    frame: pd.DataFrame
    problems: list[Problem]  # warnings
    understood: Understanding


def read_table(
    data: bytes,
    name: str,
    table: str,
    spec: SourceSpec,
    *,
    timezone: str,
    interval_minutes: int | None,
    currency: str | None = None,
    sender: Sender | None = None,
) -> ReadTable:
    """Reads one file. A fault of the whole file raises InputError.

    With `interval_minutes`, forecasts and bids start and end on the market's intervals. Without it, rows stay as
    written, and a column that only a market needs may be missing. With a `sender`, the rows are that provider's.
    """
    if sender:
        spec = spec.model_copy(update={"provider": sender.name})
    if sender and table == ENERGY.name:  # that length is meant for its bids, and would lift the limit
        spec = spec.model_copy(update={"resolution_minutes": None})
    if table in (ENERGY.name, RESPONSES.name):  # their times are moments, and not those of an interval
        spec = spec.model_copy(update={"stamps": None})
    conversion = Conversion(INPUT_TABLES[table], spec, timezone, interval_minutes, currency)
    with needing_memory(name, SPLIT_IT):
        return _read(data, name, conversion, sender)


def _read(data: bytes, name: str, conversion: Conversion, sender: Sender | None) -> ReadTable:
    table, spec, interval_minutes = conversion.table.name, conversion.spec, conversion.interval_minutes
    vocabulary = Vocabulary(conversion.table, spec.columns)
    warnings: list[Problem] = []
    content = _open(data, name, vocabulary, spec, warnings, alone=bool(sender))
    if isinstance(content, Sheet):
        content = _undated(content, vocabulary) if sender else content
        frame = _from_sheet(content, vocabulary, conversion, warnings)
        warnings += content.warnings
    else:
        frame = _from_xml(content, name, conversion, warnings)
    if interval_minutes and conversion.is_series:
        frame = average_finer(frame, interval_minutes, name, warnings)
    elif interval_minutes and table == "bids":
        frame = fault_off_grid(frame, interval_minutes)
    if sender:
        frame = as_sent_by(frame, sender, in_document=not isinstance(content, Sheet))
    facts = zip(*map(astuple, conversion.understood), strict=True)
    understood = Understanding(*("; ".join(dict.fromkeys(filter(None, texts))) for texts in facts))
    if not isinstance(content, Sheet):
        unit = re.sub(r'"\w+" in ', "", understood.unit)
        understood = Understanding("the document's periods", "UTC (document)", unit)
    return ReadTable(without_stand_ins(frame), list(dict.fromkeys(warnings)), understood)


def table_held(data: bytes, name: str, spec: SourceSpec) -> str:
    """Which of its tables a provider's file holds. Raises InputError if it is none of them."""
    content = _open(data, name, Vocabulary(_ANY_OF_A_PROVIDER, spec.columns), spec, [])
    if not isinstance(content, Sheet):
        root = content[0]
        if root.tag not in _DOCUMENTS:
            message = f"this XML is a {quoted(root.tag)}. Send a ReserveBid_MarketDocument, or an "
            raise refusal(f"{message}Activation_MarketDocument of type A41.", name, root.line, "xml")
        return _DOCUMENTS[root.tag]
    ranks = {}
    for table, telling in _TELLING_COLUMNS.items():
        headers = filter(None, map(Vocabulary(INPUT_TABLES[table], spec.columns).read, content.headers))
        ranks[table] = min((header.rank for header in headers if header.field in telling), default=inf)
    # Readings and responses may well name a bid, so bids come last.
    held = next((table for table, rank in ranks.items() if rank <= 1), min(ranks, key=ranks.__getitem__))
    of_bids = filter(None, map(Vocabulary(BIDS, spec.columns).read, content.headers))
    if held == ENERGY.name and any(header.field == "quantity_mw" and header.rank <= 1 for header in of_bids):
        message = "the file holds both bids and energy limits. Send each in a file of its own."
        raise refusal(message, name, content.header_row, "columns")
    if ranks[held] == inf and content.headers:
        message = (
            f"the columns are {listed(content.headers)}, so the file holds neither bids (bid_id, quantity_mw), "
            "energy limits (turn_down_mwh, turn_up_mwh), meter readings (resource, metered_mw) nor responses "
            "(order_id, accepted). Name its columns so."
        )
        raise refusal(message, name, content.header_row, "columns")
    return held


def _undated(sheet: Sheet, vocabulary: Vocabulary) -> Sheet:
    """Without what it says of when it was issued, which need then not even be readable."""
    fields = [header and header.field for header in map(vocabulary.read, sheet.headers)]
    blank = Cells.of([None] * len(sheet.rows))
    pairs = zip(fields, sheet.columns, strict=True)
    return replace(sheet, columns=[blank if field in ("issued_at", "document_created_at") else c for field, c in pairs])


def _open(
    data: bytes, name: str, vocabulary: Vocabulary, spec: SourceSpec, warnings: list[Problem], *, alone: bool = False
) -> Sheet | list[Element]:
    check_file_size(len(data), name)
    files = unpack_all(data, name)
    if len(files) > 1 and not alone and all(map(is_xml, files.values())):  # a receipt answers one document
        roots = parse_documents(files, name, spec.encoding, warnings)
        return [root for root in roots if not says_no_data(root)] or roots
    data = only_file(files, name)
    if data.startswith((ZIP_MARK, XLS_MARK)):
        return read_workbook(data, name, vocabulary, spec.sheet, alone=alone)
    if data.startswith(PARQUET_MARK):
        return read_parquet(data, name)
    text = decode_text(data, name, spec.encoding or declared_encoding(data), warnings)
    if re.match(r"\s*<[?!\w]", text):
        return [parse_xml(text, name)]
    commented = name.lower().endswith((".json", ".jsonl")) and re.match(r"\s*[/#`]", text)  # for JSON's own message
    if commented or re.match(r'\s*(\{\s*(["}]|$)|\[\s*([\[\]{]|$))', text):
        return read_json(text, name, spec.records, series="p_mw" in vocabulary.fields)
    return read_delimited(text, name, vocabulary)


def _needed(conversion: Conversion, has_resources: bool = False) -> set[str]:
    """The required columns that the source does not supply."""
    spec = conversion.spec
    needed = {column.name for column in conversion.table.columns if column.required}
    if conversion.interval_minutes is None:
        needed -= {"network", "bus", "kind", "provider", "bid_id"}
    elif has_resources:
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
    if conversion.table.name == "bids" and only_withdraws(sheet, layout):
        needed &= NEEDED_TO_WITHDRAW
    check_layout(sheet, layout, vocabulary, needed)
    unread = sorted(set(layout.unused) - layout.times.places)  # times have a warning of their own
    ignored = [sheet.headers[index] for index in unread if _holds_figures(sheet.columns[index])]
    # These tables' columns are optional, so one under an unknown name would go unnoticed.
    if any(ignored) and conversion.table.name != "bids":
        message = f"the values under {listed(filter(None, ignored))} are not read. If they should be, use `columns`."
        warnings.append(Problem(message, sheet.name, sheet.header_row, "ignored_columns", "warning"))
    return convert(sheet, layout, conversion)


def _holds_figures(column: Cells) -> bool:
    texts = [str(value).casefold() for value in column.sample()]
    return is_numeric(column) or any(text in ("true", "false", "yes", "no") or has_date(text) for text in texts)


def _from_xml(roots: list[Element], name: str, conversion: Conversion, warnings: list[Problem]) -> pd.DataFrame:
    root = one_kind(roots, name, conversion.table.name)
    # The standard fixes these, whatever the source says of its other files.
    fixed: dict[str, object] = {"columns": {}, "convention": "entsoe", "decimal": ".", "resolution_minutes": None}
    fixed |= {"stamps": None}
    minutes = conversion.spec.resolution_minutes
    conversion = replace(conversion, spec=conversion.spec.model_copy(update=fixed))
    if root.tag == "gl_marketdocument" and conversion.is_series:
        sheets = read_generation_load(roots, name, conversion.spec)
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
                read_reserve_bids(roots, name, conversion.interval_minutes),
                (conversion.interval_minutes and "other") or None,
            )
        ]
        given = set(conversion.table.names) - {"network"}
    elif root.tag == "activation_marketdocument" and conversion.table.name == "responses":
        sheets, given = [(read_responses(root, name), None)], set(conversion.table.names)
    else:
        raise wrong_document(root, name, conversion.table.name)
    keys = list(WHERE_KEYS) if conversion.is_series else []
    if idle := [key for key in conversion.spec.where if folded(key) not in map(folded, keys)]:
        message = f"the source's `where` names {listed(idle)}, which chooses nothing in this document."
        warnings.append(Problem(message + f" It may name {listed(keys)}." * bool(keys), name, None, "where", "warning"))
    vocabulary = Vocabulary(conversion.table, {})
    laid_out = [(sheet, find_layout(sheet, vocabulary, conversion.spec), kind) for sheet, kind in sheets]
    missing = _needed(conversion, conversion.table.name == "bids") - given
    if missing and not all(sheet.faults.all() or only_withdraws(sheet, layout) for sheet, layout, _ in laid_out):
        message = f"the document does not say its {' or '.join(sorted(missing))}. Give that in the source, as in"
        raise refusal(f'{message} {{ path = "...", {min(missing)} = "..." }}.', name, code="columns")
    frames = [convert(sheet, layout, conversion, kind) for sheet, layout, kind in laid_out]
    if conversion.is_series:
        frames = [choose_resolution(frame, minutes, name, warnings, stated=True) for frame in frames]
    return add_up(frames, name)
