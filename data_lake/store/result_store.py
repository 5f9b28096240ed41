"""One label's results, read and written as Arrow tables."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from filelock import Timeout

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, RUNS, run_column
from flexclear.data_lake.store.additions import check_columns, filled, holds_table, tables_footer
from flexclear.data_lake.store.damage.faults import reading
from flexclear.data_lake.store.formats import admit_writer
from flexclear.data_lake.store.lake import ATTEMPTS, Lake
from flexclear.data_lake.store.locks import label_file_lock
from flexclear.data_lake.store.parts import Part, clear_scratch, list_parts, new_part, table_file, writing_to

Record = Mapping[str, pa.Table]  # one cleared window: its rows in each result table that has any
LOCK_WAIT_SECONDS = 60.0


@dataclass(frozen=True)
class StoredRun:
    """Where one version of one interval is."""

    start: datetime
    version: int
    cleared_at: datetime
    folder: Path


@contextmanager
def label_lock(lake: Lake, label: str, on_wait: Callable[[str], None] | None = None) -> Iterator[None]:
    """Makes this the label's only writer. The system frees the lock if the process dies."""
    lock = label_file_lock(lake.path, label)
    with writing_to(lake.path):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            if on_wait:
                on_wait(f'Waiting for another process that is writing the label "{label}".')
            try:
                lock.acquire(timeout=LOCK_WAIT_SECONDS)
            except Timeout:
                raise FlexclearError(
                    f'Another process is still writing the label "{label}". Let it finish, or use another --label.'
                ) from None
    try:
        admit_writer(lake.path)
        clear_scratch(lake.path, label)  # what a killed writer left
        yield
    finally:
        lock.release()


def commit(lake: Lake, label: str, records: Sequence[Record]) -> None:
    """Publishes windows of distinct intervals, all or none. The caller holds the label's lock."""
    starts = [record["runs"]["start"][0].as_py() for record in records]
    with new_part(lake.path, label, min(starts), max(starts)) as folder:
        for name, table in RESULT_TABLES.items():
            with parquet_writer(folder, name, table.arrow_schema, RESULT_TABLES) as writer:
                if tables := [record[name] for record in records if name in record]:
                    writer.write_table(pa.concat_tables(tables).combine_chunks())


def parquet_writer(folder: Path, name: str, schema: pa.Schema, tables: Collection[str]) -> pq.ParquetWriter:
    """For one of the `tables` that a part's folder is to hold."""
    writer = pq.ParquetWriter(table_file(folder, name), schema, compression="zstd", store_schema=False)
    if name == RUNS.name:
        writer.add_key_value_metadata(tables_footer(tables))
    return writer


def read_results(
    lake: Lake, label: str, name: str, since: datetime, until: datetime, as_of: datetime | None = None
) -> pa.Table:
    """One table's rows for the windows that start in a span: the current versions, or those current before `as_of`."""
    for attempt in range(ATTEMPTS):
        parts = [part for part in list_parts(lake.path, label) if part.first < until and part.last >= since]
        try:
            runs = stored_runs(parts, superseded=as_of is not None, span=(since, until))
            shown = newest(run for run in runs if as_of is None or run.cleared_at < as_of)
            return read_rows(name, RESULT_TABLES[name].arrow_schema, shown)
        except FileNotFoundError:
            if attempt + 1 == ATTEMPTS:
                raise
    raise AssertionError("unreachable")


def stored_runs(
    parts: Iterable[Part], *, superseded: bool, span: tuple[datetime, datetime] | None = None
) -> list[StoredRun]:
    """One copy of each version in some parts."""
    found = {}
    for part in parts:
        for folder in reversed(part.folders(superseded=superseded)):
            table = _read_span(folder, RUNS.name, "start", span, columns=["start", "version", "cleared_at"])
            for row in table.to_pylist():
                if span is None or span[0] <= row["start"] < span[1]:
                    found[row["start"], row["version"]] = StoredRun(**row, folder=folder)
    return [found[key] for key in sorted(found)]


def newest(runs: Iterable[StoredRun]) -> list[StoredRun]:
    return list({run.start: run for run in sorted(runs, key=lambda run: (run.start, run.version))}.values())


def read_rows(name: str, schema: pa.Schema, runs: Iterable[StoredRun]) -> pa.Table:
    """One table's rows for some runs, in order of time, with the columns of `schema`."""
    key = run_column(schema)
    starts: dict[tuple[Path, int], list[datetime]] = defaultdict(list)
    for run in runs:
        starts[run.folder, run.version].append(run.start)
    pieces = [schema.empty_table()]
    for (folder, version), wanted in starts.items():
        if not holds_table(folder, name):
            continue
        rows = filled(_read_span(folder, name, key, (min(wanted), max(wanted))), schema)
        keep = pc.is_in(rows[key], pa.array(wanted, rows[key].type))
        pieces.append(rows.filter(pc.and_(keep, pc.equal(rows["version"], version))))
    return pa.concat_tables(pieces).sort_by([(key, "ascending"), ("version", "ascending")])


def _read_span(
    folder: Path, name: str, key: str, span: tuple[datetime, datetime] | None, columns: list[str] | None = None
) -> pa.Table:
    """The row groups of a file that reach into a span, so that a day of a month's part costs a day's memory."""
    file = table_file(folder, name)
    with reading(file), pq.ParquetFile(file) as parquet:
        stored = parquet.schema_arrow
        if name in RESULT_TABLES:
            check_columns(stored, RESULT_TABLES[name])
        column = stored.get_field_index(key)
        groups = []
        for index in range(parquet.num_row_groups):
            limits = parquet.metadata.row_group(index).column(column).statistics
            if span is None or limits is None or (limits.min <= span[1] and limits.max >= span[0]):
                groups.append(index)
        return parquet.read_row_groups(groups, columns=columns, use_threads=False)
