"""Stored files whose columns or tables are not those now declared. Within one format they are only ever added.

A file of an earlier release reads with what it lacks empty. What a later release added is not shown, and is kept when
the file is written again. Anything else that differs is damage.
"""

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, RUNS
from flexclear.data_lake.schemas.table import Table
from flexclear.data_lake.store.damage.faults import reading
from flexclear.data_lake.store.parts import table_file

# Of tables that are stored together, the first names them all in its footer. That tells a lost file from one that was
# never written.
TABLES_KEY = "flexclear.tables"


def tables_footer(names: Iterable[str]) -> dict[str, str]:
    return {TABLES_KEY: " ".join(names)}


def tables_stored_with(first: Path) -> list[str]:
    """The tables that a file's footer names. The first release named none."""
    with reading(first), first.open("rb") as stream:
        return (pq.read_metadata(stream).metadata or {}).get(TABLES_KEY.encode(), b"").decode().split()


def holds_table(folder: Path, name: str) -> bool:
    """Whether a part's folder was written with a result table. If so and its file is gone, reading it must fail."""
    if name in RESULT_TABLES and not RESULT_TABLES[name].added:
        return True
    return table_file(folder, name).exists() or name in tables_stored_with(table_file(folder, RUNS.name))


def check_columns(stored: pa.Schema, table: Table) -> None:
    """Raises Arrow's own error, so that callers explain it as they do any other damage."""
    if stored.equals(table.arrow_schema):
        return
    types = dict(zip(stored.names, stored.types, strict=True))
    for column in table.columns:
        if types.get(column.name, column.arrow_type if column.added else None) != column.arrow_type:
            raise pa.ArrowInvalid(f'It has no {column.type} column "{column.name}".')


def filled(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Rows with exactly a schema's columns. Those that they lack are empty."""
    if rows.schema.equals(schema):
        return rows
    held = set(rows.column_names)
    columns = [rows[field.name] if field.name in held else pa.nulls(len(rows), field.type) for field in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def widened(declared: pa.Schema, stored: pa.Schema) -> pa.Schema:
    """The declared columns, and after them any others that a stored file has."""
    return pa.unify_schemas([declared, stored], promote_options="permissive").remove_metadata()
