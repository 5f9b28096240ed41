"""Inputs on disk, under `lake/inputs/`.

Each file taken in becomes a part, `<table>/<part>.parquet`, which is never changed. The catalogue, `files.parquet`,
says which parts were in force in each snapshot. Replacing it is the only commit point: a part that it does not name is
invisible, so an ingestion that is killed leaves nothing half done.
"""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, micros
from flexclear.data_lake.schemas.grid_tables import GRID_TABLES
from flexclear.data_lake.schemas.input_tables import BIDS, INPUT_TABLES
from flexclear.data_lake.schemas.table import Column, Table
from flexclear.data_lake.store.parts import sync, writing_to

GRIDS = "grids"  # an entry of this kind has a part in each of the grid tables
CONFLICTS = "conflicts"  # bids that are each valid, but contradict one another
_CATALOGUE = "files.parquet"
_ROW_GROUP = 32_768  # parts are sorted by time, so a day is read without the rest

_PART = Column("part", "text", "The stored file that holds the row.")
_PLACE = (Column("file", "text", "The file or URL that it came from."), Column("row", "integer", "Its row there."))
_VERDICT = (Column("reason", "text", "Why it was left out."), Column("code", "text", "The kind of reason."))

PARTS = {
    name: Table(name, table.doc, (*table.columns, *_PLACE, *_VERDICT, _PART)) for name, table in INPUT_TABLES.items()
}
PARTS[CONFLICTS] = replace(PARTS[BIDS.name], name=CONFLICTS)
PARTS |= {table.name: replace(table, columns=(*table.columns, _PART)) for table in GRID_TABLES.values()}

FILES = Table(
    "input_files",
    "Every version of every input file.",
    (
        Column("input", "text", "The table that it feeds, `grids`, or `conflicts`."),
        Column("source", "text", "The path in market.toml that led to it; for a grid, the network."),
        Column("file", "text", "Its path in the market's folder, or its URL."),
        Column("sha256", "text", "Of its bytes."),
        Column("reading", "text", "A fingerprint of how its source says to read it."),
        Column("context", "text", "A fingerprint of the grids and settings that it was validated against."),
        _PART,
        Column("rows", "integer", "How many rows were taken in."),
        Column("rejected", "integer", "How many were left out."),
        Column("first_start", "time", "The earliest start in it."),
        Column("last_end", "time", "The latest end in it."),
        Column("holds_from", "time", "Its rows before this time are superseded by another reply of its URL."),
        Column("holds_to", "time", "So are its rows from this time on."),
        Column("series", "text", "A fingerprint of the forecast series in it."),
        Column("warnings", "text", "Its warnings, as JSON."),
        Column("added", "integer", "The first snapshot that it is part of."),
        Column("retired", "integer", "The first snapshot that it is no longer part of."),
        Column("arrived_at", "time", "When it was taken in."),
        Column("replaced_at", "time", "When it was saved again or removed."),
    ),
)
_OPEN_ENDS = {"first_start": LONG_AGO, "last_end": FOREVER, "holds_from": LONG_AGO, "holds_to": FOREVER}
# Times are microseconds in memory.
_FILES_IN_MEMORY = pa.schema([(c.name, pa.int64() if c.type == "time" else c.arrow_type) for c in FILES.columns])


@dataclass(frozen=True, order=True)
class Entry:
    """One version of one file. FILES describes the fields."""

    input: str
    source: str
    file: str
    sha256: str
    reading: str
    context: str
    part: str
    rows: int = 0
    rejected: int = 0
    first_start: int = LONG_AGO
    last_end: int = FOREVER
    holds_from: int = LONG_AGO
    holds_to: int = FOREVER
    series: str = ""
    warnings: str = "[]"

    @property
    def span(self) -> tuple[int, int]:
        return max(self.first_start, self.holds_from), min(self.last_end, self.holds_to)

    def overlaps(self, start: int, end: int) -> bool:
        return max(self.span[0], start) < min(self.span[1], end)

    def outside(self, start: int, end: int) -> list["Entry"]:
        """What remains of it once something newer speaks for a span."""
        if not self.overlaps(start, end):
            return [self]
        pieces = replace(self, holds_to=start), replace(self, holds_from=end)
        return [piece for piece in pieces if piece.overlaps(LONG_AGO, FOREVER)]


@dataclass
class _Tenure:
    entry: Entry
    added: int
    retired: int | None
    arrived_at: int
    replaced_at: int | None


class InputStore:
    """The stored inputs of a lake. With no lake it keeps them in memory, and writes nothing."""

    def __init__(self, lake: Path | None) -> None:
        self._folder = lake / "inputs" if lake else None
        self._memory: dict[tuple[str, str], pa.Table] = {}
        self._tenures: list[_Tenure] = []
        if self._folder and (self._folder / _CATALOGUE).exists():
            names = [field.name for field in fields(Entry)]
            for row in _read(self._folder / _CATALOGUE).cast(_FILES_IN_MEMORY).to_pylist():
                row |= {name: open_end for name, open_end in _OPEN_ENDS.items() if row[name] is None}
                entry = Entry(*(row[name] for name in names))
                self._tenures.append(
                    _Tenure(entry, row["added"], row["retired"], row["arrived_at"], row["replaced_at"])
                )

    @property
    def snapshot(self) -> int:
        """The number of the latest snapshot; 0 before the first."""
        return max((tenure.retired or tenure.added for tenure in self._tenures), default=0)

    def entries(self, snapshot: int | None = None) -> list[Entry]:
        """The files in force in a snapshot, by default the latest."""
        latest = self.snapshot
        snapshot = latest if snapshot is None else snapshot
        if snapshot > latest:
            raise FlexclearError(f"The lake has no snapshot {snapshot} of the inputs. Restore lake/inputs from a copy.")
        return sorted(t.entry for t in self._tenures if t.added <= snapshot and (t.retired or FOREVER) > snapshot)

    def ever_stored(self) -> dict[str, Entry]:
        """By part, every file that was validated before and whose part is still there."""
        folder = self._folder
        found = {path.stem for path in folder.glob("*/*.parquet")} if folder else {part for _, part in self._memory}
        return {tenure.entry.part: tenure.entry for tenure in self._tenures if tenure.entry.part in found}

    def write(self, table: str, part: str, rows: pa.Table) -> None:
        rows = rows.append_column("part", pa.repeat(pa.scalar(part), len(rows))).select(PARTS[table].names)
        if self._folder is None:
            self._memory[table, part] = rows
        else:
            _write(self._folder / table / f"{part}.parquet", rows)

    def read(self, table: str, part: str, where: Any = None, columns: list[str] | None = None) -> pa.Table:
        """`where` is an Arrow expression."""
        if self._folder is not None:
            return _read(self._folder / table / f"{part}.parquet", where, columns)
        rows = self._memory[table, part]
        return (rows if where is None else rows.filter(where)).select(columns or rows.column_names)

    def commit(self, entries: Iterable[Entry]) -> int:
        """Makes these the files in force, and returns their snapshot."""
        wanted = set(entries)
        current = {tenure.entry: tenure for tenure in self._tenures if tenure.retired is None}
        if wanted == set(current):
            return self.snapshot
        snapshot, now = self.snapshot + 1, micros(datetime.now(UTC))
        # A file that is only validated again, against a changed grid, has not arrived again.
        arrivals = {(entry.file, entry.sha256): tenure.arrived_at for entry, tenure in current.items()}
        for entry in current.keys() - wanted:
            current[entry].retired, current[entry].replaced_at = snapshot, now
        for entry in sorted(wanted - current.keys()):
            self._tenures.append(_Tenure(entry, snapshot, None, arrivals.get((entry.file, entry.sha256), now), None))
        if self._folder is not None:
            rows = [asdict(tenure.entry) | vars(tenure) for tenure in self._tenures]
            for row in rows:
                row.update({name: None for name, open_end in _OPEN_ENDS.items() if row[name] == open_end})
            _write(self._folder / _CATALOGUE, pa.Table.from_pylist(rows, _FILES_IN_MEMORY).cast(FILES.arrow_schema))
        return snapshot


@contextmanager
def open_for_writing(lake: Path) -> Iterator[InputStore]:
    """The store, for one writer at a time. The system frees the lock if the writer is killed."""
    lock = _lock(lake)
    with writing_to(lake):
        lock.acquire()
    try:
        _lay_out(lake)
        for leftover in (lake / "inputs").rglob("*.tmp"):
            leftover.unlink()
        yield InputStore(lake)
    finally:
        lock.release()


def create_inputs(lake: Path) -> None:
    """Gives every table a file, since DuckDB refuses a pattern that matches nothing."""
    if not (lake / "inputs" / _CATALOGUE).exists():
        with writing_to(lake), _lock(lake):
            _lay_out(lake)


def _lock(lake: Path) -> FileLock:
    return FileLock(lake / "inputs" / ".lock")


def _lay_out(lake: Path) -> None:
    if not (lake / "inputs" / _CATALOGUE).exists():
        for name, table in PARTS.items():
            _write(lake / "inputs" / name / "_empty.parquet", table.arrow_schema.empty_table())
        _write(lake / "inputs" / _CATALOGUE, FILES.arrow_schema.empty_table())


def _write(path: Path, rows: pa.Table) -> None:
    aside = path.with_suffix(".tmp")
    with writing_to(path.parent):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with aside.open("wb") as stream:
                pq.write_table(rows, stream, row_group_size=_ROW_GROUP)
            sync(aside)
            os.replace(aside, path)
            sync(path.parent)
        finally:
            aside.unlink(missing_ok=True)


def _read(path: Path, where: Any = None, columns: list[str] | None = None) -> pa.Table:
    try:
        with path.open("rb") as stream:
            if where is None:
                return pq.ParquetFile(stream).read(columns, use_threads=False)
            return pq.read_table(stream, columns=columns, filters=where, use_threads=False)
    except (OSError, pa.ArrowException) as error:
        remedy = "Restore it from a copy." if path.name == _CATALOGUE else "Restore it, or delete it and run again."
        raise FlexclearError(f"The stored input {path} is missing or damaged ({error}). {remedy}") from None


def input_views(lake: Path, root_sql: str | None = None) -> dict[str, str]:
    """The SQL of each input view. `root_sql` is an expression to use in place of the lake's path."""
    laid_out = root_sql is not None or (lake / "inputs" / _CATALOGUE).exists()
    root = root_sql or "'" + glob.escape(str(lake)).replace("'", "''") + "'"

    def scan(table: Table, pattern: str) -> str:
        if laid_out:
            return f"read_parquet({root} || '/inputs/{pattern}', hive_partitioning = false)"
        return "(SELECT " + ", ".join(f'NULL::{c.sql_type} AS "{c.name}"' for c in table.columns) + " WHERE false)"

    def joined(name: str) -> str:
        return f"{scan(PARTS[name], f'{name}/*.parquet')} p JOIN {scan(FILES, _CATALOGUE)} f ON p.part = f.part"

    def rows(name: str, where: str, *more: str) -> str:
        clipped = {"start": "greatest(p.start, f.holds_from)", "end": 'least(p."end", f.holds_to)'}
        columns = [c for c in PARTS[name].names if c not in ("reason", "code", "part")]
        listed = [f'{clipped[c]} AS "{c}"' if c in clipped else f'p."{c}"' for c in columns]
        held = 'coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true)'
        return f"SELECT {', '.join([*listed, 'f.arrived_at', *more])} FROM {joined(name)} WHERE {held} AND {where}"

    current = "f.retired IS NULL"
    views = {}
    for name in INPUT_TABLES:
        views[name] = rows(name, f"{current} AND p.reason IS NULL")
        views[f"{name}_history"] = rows(name, "true", "f.replaced_at", "p.reason")
    conflicts = rows(CONFLICTS, current, "p.reason")
    same_row = " AND ".join(f'b."{c}" = c."{c}"' for c in ("file", "provider", "bid_id", "start", "end"))
    same_row += " AND b.issued_at IS NOT DISTINCT FROM c.issued_at"
    views["bids"] = f"SELECT b.* FROM ({views['bids']}) b ANTI JOIN ({conflicts}) c ON {same_row}"
    views["rejected_bids"] = f"{rows('bids', f'{current} AND p.reason IS NOT NULL', 'p.reason')} UNION ALL {conflicts}"
    for table in GRID_TABLES.values():
        columns = ", ".join(f'p."{name}"' for name in table.names)
        views[table.name] = f"SELECT f.source AS network, {columns}, f.file FROM {joined(table.name)} WHERE {current}"
    views[FILES.name] = f"SELECT * FROM {scan(FILES, _CATALOGUE)}"
    return views
