"""The pieces of SQL that the views of results, inputs and checks share."""

import glob
from collections.abc import Iterable, Mapping
from pathlib import Path

from flexclear.data_lake.schemas.table import Column, Table, oldest_first


def sql_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def sql_path(path: Path) -> str:
    """DuckDB takes every path for a pattern."""
    return sql_text(glob.escape(str(path)))


def sql_paths(paths: Iterable[Path]) -> str:
    """A list of files, or nothing if there are none: DuckDB refuses an empty one."""
    listed = ", ".join(map(sql_path, paths))
    return listed and f"[{listed}]"


def sql_names(columns: Iterable[Column]) -> str:
    return ", ".join(f'"{column.name}"' for column in columns)


def no_rows(columns: Iterable[Column]) -> str:
    return "SELECT " + ", ".join(f'NULL::{column.sql_type} AS "{column.name}"' for column in columns) + " WHERE false"


def scan(files: str, table: Table, *, filename: bool = False) -> str:
    """A table's files, which `files` gives as an expression."""
    types = {column.name: column.sql_type for column in table.columns}
    return read_parquet(files, types if any(column.added for column in table.columns) else None, filename=filename)


def read_parquet(files: str, types: Mapping[str, str] | None, *, filename: bool = False) -> str:
    """With `types`, a column that a file lacks is NULL. Without, it is an error.

    `union_by_name` would open every file before the query starts, and has no type for a column that all of them lack.
    """
    options = ", filename = true" if filename else ""
    if types:
        columns = (f"'{name}': {{name: '{name}', type: '{kind}', default_value: NULL}}" for name, kind in types.items())
        options += f", schema = MAP {{{', '.join(columns)}}}"
    return f"read_parquet({files}, hive_partitioning = false{options})"


def added_last(select: str, columns: Iterable[Column]) -> str:
    """Moves the added ones of some columns to the end of a view, so that none that was released changes its place."""
    added = sql_names({column.name: column for column in oldest_first(columns) if column.added}.values())
    return f"SELECT * EXCLUDE ({added}), {added} FROM ({select})" if added else select
