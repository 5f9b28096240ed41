"""Parquet and JSON. Their rows are counted from 1, having no header line."""

import json
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.messages import beyond_limit, quoted, refusal
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet, check_shape, plain, sheet_of_columns
from flexclear.data_lake.readers.tables.nested import find_rows, flattened, rows_at
from flexclear.data_lake.schemas.input_tables import LINK_SEPARATOR

PARQUET_MARK = b"PAR1"
_NOT_A_TABLE = 'the JSON is not a table. Write a list of rows, as in [{"start": "2026-03-02T10:00Z", ...}, ...].'


def read_parquet(data: bytes, name: str) -> Sheet:
    try:
        metadata = pq.read_metadata(pa.BufferReader(data))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        check_shape(max(metadata.num_rows, sum(group.num_rows for group in groups)), metadata.num_columns, name)
        if sum(group.total_byte_size for group in groups) > limits.MAX_UNPACKED_BYTES:
            raise beyond_limit(limits.MAX_UNPACKED_BYTES // 2**20, "MB unpacked", name)
        leaves = [metadata.schema.column(index) for index in range(metadata.num_columns)]
        nested = [index for index, leaf in enumerate(leaves) if leaf.max_repetition_level]
        check_shape(sum(group.column(index).num_values for group in groups for index in nested), 1, name)
        # As dictionaries, or one long text repeated on every row would fill the memory.
        texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts, page_checksum_verification=True)
        table = file.read(use_threads=False)
        table.validate(full=True)
        columns = [arrow_cells(column.combine_chunks()) for column in table.columns]
        return sheet_of_columns(name, table.column_names, columns, np.arange(1, table.num_rows + 1))
    except InputError:
        raise
    except Exception:  # Arrow's errors, and Python's own for values out of range
        raise refusal("the Parquet file is damaged or half written. Write it again.", name) from None


def arrow_cells(array: pa.Array) -> Cells:
    if pa.types.is_nested(array.type) or pa.types.is_null(array.type) or isinstance(array.type, pa.BaseExtensionType):
        return Cells.of(map(_flat, array.to_pylist()))
    if pa.types.is_float32(array.type):
        array = array.cast(pa.string()).cast(pa.float64())  # 0.1, not 0.10000000149
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.timestamp("us", array.type.tz and "UTC"), safe=False)
    if not pa.types.is_dictionary(array.type):
        return coded_cells(pc.dictionary_encode(array))
    return coded_cells(array).take(np.ones(len(array), dtype=bool))  # drops unused categories


def coded_cells(encoded: pa.DictionaryArray) -> Cells:
    values = [*map(plain, encoded.dictionary.to_pylist()), None]
    return Cells(values, encoded.indices.cast(pa.int32()).fill_null(len(values) - 1).to_numpy())


def _flat(value: object) -> object:
    """A list is read as a list of linked bids."""
    if isinstance(value, list):
        return LINK_SEPARATOR.join(map(str, value))
    return str(value) if isinstance(value, dict | bool) else value


def read_json(text: str, name: str, path: str | None, *, series: bool) -> Sheet:
    """A list of rows, bare, nested or one a line; or an object of columns; or `columns` beside `data`."""
    if text.count(",") > limits.MAX_CELLS or text.count("{") + text.count("[") > limits.MAX_ROWS:
        raise beyond_limit(limits.MAX_ROWS, f"rows or {limits.MAX_CELLS:,} cells", name)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record = dict(pairs)
        if len(record) < len(pairs):
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise refusal(f"the key {quoted(twice)} appears twice in one object. Keep one.", name)
        return record

    decoder = json.JSONDecoder(object_pairs_hook=unique)
    try:
        documents, at = [], len(text) - len(text.lstrip())
        while at < len(text):
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
            while at < len(text) and text[at].isspace():
                at += 1
        document = documents[0] if len(documents) == 1 else documents
        path = path or (None if _is_split(document) else find_rows(document, name, series=series))
        tables = rows_at(document, path, name) if path else [({}, document)]
        records: list[dict[str, Any]] = []
        for shared, table in tables:
            rows = _records(table, name)
            check_shape(len(records) + len(rows), len(shared), name)
            records += [shared | row for row in rows] if shared else rows
        records = flattened(records) if series else records
        headers = list(dict.fromkeys(key for record in records for key in record))
        check_shape(len(records), len(headers), name)
        columns = [Cells.of(_flat(record.get(header)) for record in records) for header in headers]
    except json.JSONDecodeError as error:
        raise refusal(f"the JSON is damaged or cut short: {error.msg}.", name, error.lineno) from None
    except (RecursionError, ValueError):
        raise refusal(
            "the JSON is nested too deeply, or holds a number of absurd length.", name, code="limit"
        ) from None
    return sheet_of_columns(name, headers, columns, np.arange(1, len(records) + 1))


def _is_split(document: Any) -> bool:
    return isinstance(document, dict) and all(isinstance(document.get(key), list) for key in ("columns", "data"))


def _records(document: Any, name: str) -> list[dict[str, Any]]:
    if isinstance(document, list):
        if all(isinstance(row, dict) for row in document):
            return document
        if all(isinstance(row, list) and len(row) == len(document[0]) for row in document):
            headers = list(map(str, document[0]))
            if len(set(headers)) == len(headers):
                return [dict(zip(headers, row, strict=True)) for row in document[1:]]
    if not isinstance(document, dict):
        raise refusal(_NOT_A_TABLE, name)
    if _is_split(document):
        rows = document["data"]
        return _records(rows if rows and isinstance(rows[0], dict) else [document["columns"], *rows], name)
    values = list(document.values())
    if values and all(isinstance(column, dict) for column in values):
        if all(key.isdigit() for key in document):
            return values
        index = list(dict.fromkeys(key for column in values for key in column))
        check_shape(len(index), len(values), name)
        return [{"": key} | {header: column.get(key) for header, column in document.items()} for key in index]
    if values and all(isinstance(column, list) for column in values):
        if len(set(map(len, values))) > 1:
            raise refusal("the JSON's columns differ in length. Give each one value a row.", name)
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    return [document]
