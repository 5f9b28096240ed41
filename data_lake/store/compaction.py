"""Merges a label's parts into one a day, and then one a month. Readers see the same rows throughout."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, RUNS
from flexclear.data_lake.store.additions import tables_stored_with, widened
from flexclear.data_lake.store.damage.faults import reading
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import (
    SUPERSEDED,
    Part,
    list_parts,
    new_part,
    overlap_groups,
    remove_parts,
    table_file,
)
from flexclear.data_lake.store.result_store import StoredRun, newest, parquet_writer, read_rows, stored_runs

ROW_GROUP_ROWS = 50_000
MAX_MONTH_BYTES = 500_000_000  # a larger month stays in days, since one re-run rewrites its whole part


def compact(lake: Lake, label: str, before: datetime) -> None:
    """Merges the UTC days and months that ended by `before`, and any parts that overlap.

    Afterwards the files hold each interval once, so that tools with no views can simply read them all.
    The caller holds the label's lock.
    """
    for group in overlap_groups(list_parts(lake.path, label)):
        _merge(lake, label, group)
    for month, parts in _grouped(lake, label, lambda time: (time.year, time.month)):
        if month < (before.year, before.month) and len(parts) > 1 and _size(parts) <= MAX_MONTH_BYTES:
            _merge(lake, label, parts)
    compact_days(lake, label, before)


def compact_days(lake: Lake, label: str, before: datetime) -> None:
    for day, parts in _grouped(lake, label, lambda time: (time.year, time.month, time.day)):
        if day < (before.year, before.month, before.day):
            _merge(lake, label, parts)


def _grouped(
    lake: Lake, label: str, period: Callable[[datetime], tuple[int, ...]]
) -> list[tuple[tuple[int, ...], list[Part]]]:
    inside = [part for part in list_parts(lake.path, label) if period(part.first) == period(part.last)]
    return [(key, list(parts)) for key, parts in groupby(inside, lambda part: period(part.first))]


def _size(parts: Sequence[Part]) -> int:
    return sum(file.stat().st_size for part in parts for file in part.path.rglob("*.parquet"))


def _merge(lake: Lake, label: str, parts: Sequence[Part]) -> None:
    """The new part is committed before the old ones go. In between they overlap, which the views resolve."""
    if len(parts) < 2:
        return
    runs, schemas = stored_runs(parts, superseded=True), _schemas(parts)
    current = newest(runs)
    with new_part(lake.path, label, current[0].start, current[-1].start) as folder:
        _write_runs(folder, schemas, current)
        if len(current) < len(runs):
            shown = set(current)
            (folder / SUPERSEDED).mkdir()
            _write_runs(folder / SUPERSEDED, schemas, [run for run in runs if run not in shown])
    remove_parts(lake.path, label, parts)


def _schemas(parts: Sequence[Part]) -> dict[str, pa.Schema]:
    """The declared tables and columns, with any more that a later release stored in these parts.

    A part's footer names its tables. Any other file in it, such as a stray copy, is none of them.
    """
    schemas = {name: table.arrow_schema for name, table in RESULT_TABLES.items()}
    original = {name for name, table in RESULT_TABLES.items() if not table.added}
    for folder in (folder for part in parts for folder in part.folders(superseded=True)):
        for name in sorted({*original, *tables_stored_with(table_file(folder, RUNS.name))}):
            with reading(file := table_file(folder, name)), pq.ParquetFile(file) as parquet:
                stored = parquet.schema_arrow
                if name not in schemas or not stored.equals(schemas[name]):
                    schemas[name] = widened(schemas.get(name, stored), stored)
    return schemas


def _write_runs(folder: Path, schemas: Mapping[str, pa.Schema], runs: Sequence[StoredRun]) -> None:
    days = [list(day) for _, day in groupby(runs, lambda run: run.start.date())]
    for name, schema in schemas.items():
        with parquet_writer(folder, name, schema, schemas) as writer:
            waiting: list[pa.Table] = []
            for day in days:
                waiting.append(read_rows(name, schema, day))
                count = sum(map(len, waiting))
                if count >= ROW_GROUP_ROWS or (count and day is days[-1]):
                    writer.write_table(pa.concat_tables(waiting))
                    waiting = []
