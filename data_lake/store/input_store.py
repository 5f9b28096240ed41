"""Inputs on disk, under `lake/inputs/`.

Each file taken in becomes a part, `<table>/<part>.parquet`, which is never changed. The catalogue, `files.parquet`,
says which parts were in force in each snapshot. Replacing it is the only commit point: a part that it does not name is
invisible, so an ingestion that is killed leaves nothing half done. A lost part can be made again from its source, but
the catalogue cannot, so it has a spare. Small parts are later moved into bundles, of which the catalogue knows nothing.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import Timeout

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, micros
from flexclear.data_lake.schemas.grid_tables import GRID_BUSES, GRID_TABLES
from flexclear.data_lake.schemas.input_tables import BIDS, INPUT_TABLES
from flexclear.data_lake.schemas.table import Column, Row, Table
from flexclear.data_lake.store.additions import check_columns, filled, tables_footer, tables_stored_with, widened
from flexclear.data_lake.store.bundles.files import Holdings, Place, holdings, read_bundled
from flexclear.data_lake.store.damage.faults import MISSING, Damage, DamageError, reading, set_aside, was_set_aside
from flexclear.data_lake.store.formats import admit_writer
from flexclear.data_lake.store.locks import inputs_lock
from flexclear.data_lake.store.parts import replacing, writing_to

GRIDS = "grids"  # an entry of this kind has a part in each of the grid tables
CONFLICTS = "conflicts"  # bids that are each valid, but contradict one another
CATALOGUE = "files.parquet"
_SPARE = f"_spare/{CATALOGUE}"
_EMPTY_PART = "_empty"  # DuckDB refuses a pattern that matches nothing
_ROW_GROUP_ROWS = 32_768  # parts are sorted by time, so a day is read without the rest
MAX_BUNDLED_BYTES = 1_000_000  # a larger part keeps its own file
_BATCH_ROWS = 8 * _ROW_GROUP_ROWS

_PART = Column("part", "text", "The stored file that holds the row.")
_PLACE = (Column("file", "text", "The file or URL that it came from."), Column("row", "integer", "Its row there."))
_VERDICT = (Column("reason", "text", "Why it was left out."), Column("code", "text", "The kind of reason."))

PARTS = {
    name: replace(table, columns=(*table.columns, *_PLACE, *_VERDICT, _PART)) for name, table in INPUT_TABLES.items()
}
PARTS[CONFLICTS] = replace(PARTS[BIDS.name], name=CONFLICTS)
PARTS |= {table.name: replace(table, columns=(*table.columns, _PART)) for table in GRID_TABLES.values()}
BUNDLED = (*INPUT_TABLES, CONFLICTS)  # the tables that gain files as a market runs

_GRID_NAMES = [table.name for table in GRID_TABLES.values()]
_column = partial(Column, "")  # of the catalogue, named after its field


@dataclass(frozen=True, order=True)
class Entry:
    """One version of one file, with its times in microseconds. A field that is stored empty reads as its default."""

    input: Annotated[str, _column("text", "The table that it feeds, `grids`, or `conflicts`.")]
    source: Annotated[str, _column("text", "The path in market.toml that led to it; for a grid, the network.")]
    file: Annotated[str, _column("text", "Its path in the market's folder, or its URL.")]
    sha256: Annotated[str, _column("text", "Of its bytes.")]
    reading: Annotated[str, _column("text", "A fingerprint of how its source says to read it.")]
    context: Annotated[str, _column("text", "A fingerprint of the buses and settings that rows are held against.")]
    part: Annotated[str, _PART]
    rows: Annotated[int, _column("integer", "How many rows were taken in.")] = 0
    rejected: Annotated[int, _column("integer", "How many were left out.")] = 0
    first_start: Annotated[int, _column("time", "The earliest start in it.")] = LONG_AGO
    last_end: Annotated[int, _column("time", "The latest end in it.")] = FOREVER
    holds_from: Annotated[int, _column("time", "Before this time, another reply of its URL supersedes it.")] = LONG_AGO
    holds_to: Annotated[int, _column("time", "From this time on, one does too.")] = FOREVER
    series: Annotated[str, _column("text", "A fingerprint of the forecast series, or the resources, in it.")] = ""
    warnings: Annotated[str, _column("text", "Its warnings, as JSON.")] = "[]"
    provider: Annotated[str, _column("text", "Through whose folder it came, if any.", since=2)] = ""
    received_at: Annotated[int, _column("time", "When it arrived there.", since=2)] = LONG_AGO
    understood: Annotated[str, _column("text", "Its columns of times, zone and unit, as JSON.", since=2)] = "{}"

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


_ENTRY_COLUMNS = [replace(get_args(field.type)[1], name=field.name) for field in fields(Entry)]
FILES = Table(
    "input_files",
    "Every version of every input file.",
    (
        *_ENTRY_COLUMNS,
        Column("added", "integer", "The first snapshot that it is part of."),
        Column("retired", "integer", "The first snapshot that it is no longer part of."),
        Column("arrived_at", "time", "When it was taken in."),
        Column("replaced_at", "time", "When it was saved again or removed."),
    ),
)


@dataclass
class _Tenure:
    """An entry's time in force. `row` is its row of the catalogue, with any columns that a later release added."""

    entry: Entry
    row: Row

    def in_force(self, snapshot: int) -> bool:
        return self.row["added"] <= snapshot < (self.row["retired"] or FOREVER)


def _entry_of(row: Row) -> Entry:
    return Entry(**{column.name: row[column.name] for column in _ENTRY_COLUMNS if row.get(column.name) is not None})


def _row_of(entry: Entry) -> Row:
    """An open end of time is stored empty, and so is what an earlier release would have left so."""
    row, optional = asdict(entry), (column.name for column in _ENTRY_COLUMNS if column.type == "time" or column.added)
    return row | {name: None for name in optional if row[name] == getattr(Entry, name)}


def _with_micros(schema: pa.Schema) -> pa.Schema:
    return pa.schema([field.with_type(pa.int64()) if pa.types.is_timestamp(field.type) else field for field in schema])


class InputStore:
    """The stored inputs of a lake. With no lake it keeps them in memory, and writes nothing."""

    def __init__(self, lake: Path | None) -> None:
        self._folder = lake / "inputs" if lake else None
        self._memory: dict[tuple[str, str], pa.Table] = {}
        self._held: dict[str, Holdings] = {}  # by table, as last seen
        self._tenures: list[_Tenure] = []
        self._schema = FILES.arrow_schema
        self.set_aside: list[Path] = []  # the files that were found damaged as it was opened for writing
        if self._folder and (self._folder / CATALOGUE).exists():
            stored = _read_file(self._folder / CATALOGUE, FILES)
            self._schema = widened(self._schema, stored.schema)
            rows = stored.cast(_with_micros(stored.schema)).to_pylist()
            self._tenures = [_Tenure(_entry_of(row), row) for row in rows]

    @property
    def snapshot(self) -> int:
        """The number of the latest snapshot; 0 before the first."""
        return max((tenure.row["retired"] or tenure.row["added"] for tenure in self._tenures), default=0)

    def entries(self, snapshot: int | None = None) -> list[Entry]:
        """The files in force in a snapshot, by default the latest."""
        latest = self.snapshot
        snapshot = latest if snapshot is None else snapshot
        if snapshot > latest:
            raise FlexclearError(f"The lake has no snapshot {snapshot} of the inputs. Restore lake/inputs from a copy.")
        return sorted(tenure.entry for tenure in self._tenures if tenure.in_force(snapshot))

    def ever_stored(self) -> dict[str, Entry]:
        """By part, every file that was validated before and whose part is still there."""
        found = self._found()
        return {tenure.entry.part: tenure.entry for tenure in self._tenures if not self._lacks(tenure.entry, found)}

    def versions(self, table: str) -> list[tuple[Entry, int, bool]]:
        """Every version of a table's files whose part is there, with when it arrived and whether it is in force."""
        found = self._found()
        own = (one for one in self._tenures if one.entry.input == table and not self._lacks(one.entry, found))
        return [(one.entry, one.row["arrived_at"], one.row["retired"] is None) for one in own]

    def file_of(self, part: str) -> str | None:
        """The source file that a part was made from."""
        return next((tenure.entry.file for tenure in self._tenures if tenure.entry.part == part), None)

    def damaged(self) -> list[Path]:
        """The parts that cannot be read, and those in force that are missing."""
        if (folder := self._folder) is None:
            return []
        found, entries = self._found(), self.entries()
        missing = {_part_file(folder, table, entry.part) for entry in entries for table in self._lacks(entry, found)}
        in_force = {entry.part for entry in entries}
        files = (file for held in self._held.values() for file in held.loose.values())
        damaged = {file for file in files if not _is_sound(file, deep=file.stem in in_force)}
        for table, held in self._held.items():
            if held.damaged:  # with it go the earlier versions that it held
                damaged |= {one.file for one in held.damaged} | self.lost_versions(table)
        return sorted(missing | damaged)

    def lost_versions(self, table: str) -> set[Path]:
        """The files of a table's parts that nothing holds, and that have not been given up yet."""
        if (folder := self._folder) is None:
            return set()
        parts = {one.entry.part for one in self._tenures if one.entry.input == table} - holdings(folder / table).parts
        files = (_part_file(folder, table, part) for part in parts)
        return {file for file in files if not was_set_aside(file, folder.parent)}

    def spare_files(self) -> list[Path]:
        """Those that a compaction was stopped from removing, as of the last look at the folders."""
        return [file for held in self._held.values() for file in held.spare]

    def _found(self) -> set[tuple[str, str]]:
        if self._folder is None:
            return set(self._memory)
        self._held = {table: holdings(self._folder / table) for table in PARTS}
        return {(table, part) for table, held in self._held.items() for part in held.parts}

    def _bundled(self, table: str, part: str) -> Place | None:
        return self._held[table].bundled.get(part) if table in self._held else None

    def _follow(self, table: str, part: str, damage: Damage) -> None:
        """Finds the bundle to which a compaction has moved a part that could not be read. Raises if there is none."""
        if damage.cause == MISSING and self._folder and table in BUNDLED:
            self._held[table] = held = holdings(self._folder / table)
            if (held.bundled[part].file if part in held.bundled else held.loose.get(part)) not in (None, damage.file):
                return
            damage = next(iter(held.damaged), damage)
        raise DamageError(damage) from None

    def _lacks(self, entry: Entry, found: set[tuple[str, str]]) -> list[str]:
        """The tables in which it should have a part, and has none."""
        tables = _GRID_NAMES if entry.input == GRIDS else [entry.input]
        missing = [table for table in tables if (table, entry.part) not in found]
        if self._folder is None or GRID_BUSES.name in missing:
            return missing
        return [table for table in missing if not _predates(self._folder, table, entry.part)]

    def write(self, table: str, part: str, rows: pa.Table) -> None:
        self.write_batches(table, part, [rows])

    def write_batches(self, table: str, part: str, batches: Iterable[pa.Table]) -> None:
        """There must be at least one. If giving them raises, nothing is stored."""
        footer = tables_footer(_GRID_NAMES) if table == GRID_BUSES.name else None
        named = (rows.append_column("part", pa.repeat(pa.scalar(part), len(rows))) for rows in batches)
        ordered = (rows.select(PARTS[table].names).replace_schema_metadata(footer) for rows in named)
        if self._folder is None:
            self._memory[table, part] = pa.concat_tables(ordered)
        else:
            _write_file(_part_file(self._folder, table, part), ordered)

    def batches(self, table: str, part: str, columns: list[str]) -> Iterator[pa.Table]:
        """Some columns of a part, in little memory however long it is."""
        schema = pa.schema(map(PARTS[table].arrow_schema.field, columns))
        if self._folder is None:
            yield from (filled(pa.table(rows), schema) for rows in self._memory[table, part].to_batches(_BATCH_ROWS))
            return
        path = _part_file(self._folder, table, part)
        if not _is_long(path):
            yield self.read(table, part, columns=columns)
            return
        with reading(path), path.open("rb") as stream:
            parquet = pq.ParquetFile(stream, pre_buffer=False)
            check_columns(parquet.schema_arrow, PARTS[table])
            for rows in parquet.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
                yield filled(pa.table(rows), schema)

    def read(self, table: str, part: str, where: Any = None, columns: list[str] | None = None) -> pa.Table:
        """`where` is an Arrow expression."""
        declared = PARTS[table]
        schema = pa.schema(map(declared.arrow_schema.field, columns)) if columns else declared.arrow_schema
        if self._folder is None:
            rows = self._memory[table, part]
            return filled(rows if where is None else rows.filter(where), schema)
        if _predates(self._folder, table, part):
            return schema.empty_table()
        while True:
            try:
                if (place := self._bundled(table, part)) is None:
                    return filled(
                        _read_file(_part_file(self._folder, table, part), declared, where, schema.names), schema
                    )
                rows = filled(read_bundled(place), declared.arrow_schema)
                return filled(rows if where is None else rows.filter(where), schema)
            except DamageError as error:
                self._follow(table, part, error.damage)

    def commit(self, entries: Iterable[Entry]) -> int:
        """Makes these the files in force, and returns their snapshot."""
        wanted = set(entries)
        current = {tenure.entry: tenure for tenure in self._tenures if tenure.row["retired"] is None}
        if wanted == set(current):
            return self.snapshot
        snapshot, now = self.snapshot + 1, micros(datetime.now(UTC))
        # A file that is only validated again, against a changed grid, has not arrived again.
        arrivals = {(entry.file, entry.sha256): tenure.row["arrived_at"] for entry, tenure in current.items()}
        for entry in current.keys() - wanted:
            current[entry].row.update(retired=snapshot, replaced_at=now)
        for entry in sorted(wanted - current.keys()):
            arrived_at = entry.received_at if entry.provider else arrivals.get((entry.file, entry.sha256), now)
            row = _row_of(entry) | {"added": snapshot, "retired": None, "arrived_at": arrived_at}
            self._tenures.append(_Tenure(entry, row))
        if self._folder is not None:
            rows = pa.Table.from_pylist([tenure.row for tenure in self._tenures], _with_micros(self._schema))
            for file in (self._folder / _SPARE, self._folder / CATALOGUE):  # the spare is never behind
                _write_file(file, [rows.cast(self._schema)])
        return snapshot


@contextmanager
def open_for_writing(lake: Path) -> Iterator[InputStore]:
    """The store, for one writer at a time, cleared of what is damaged. The system frees the lock of a killed writer."""
    lock, folder = inputs_lock(lake), lake / "inputs"
    with writing_to(lake):
        lock.acquire()
    try:
        admit_writer(lake)
        restored = restore_catalogue(lake)
        _lay_out(lake)
        store = InputStore(lake)
        store.set_aside = store.damaged()
        with writing_to(lake):
            for leftover in (*folder.rglob("*.tmp"), *store.spare_files()):
                leftover.unlink()
            for file in store.set_aside:  # one unreadable file fails every query of its table
                set_aside(file, lake)
        store.set_aside += [folder / CATALOGUE] if restored else []
        _lay_out(lake)
        yield store
    finally:
        lock.release()


@contextmanager
def open_if_free(lake: Path, *, wait: bool = False) -> Iterator[InputStore | None]:
    """For a writer to a lake that is laid out. Unless it may `wait`, it gets None while another is at work."""
    lock = inputs_lock(lake)
    with writing_to(lake), suppress(Timeout):
        lock.acquire(timeout=-1 if wait else 0)
    try:
        admit_writer(lake)
        yield InputStore(lake) if lock.is_locked else None
    finally:
        lock.release()


def create_inputs(lake: Path) -> None:
    """Gives every table a file."""
    if _not_laid_out(lake):
        with writing_to(lake), inputs_lock(lake):
            _lay_out(lake)


def restore_catalogue(lake: Path) -> bool:
    """From its spare, if it is damaged or missing and the spare is sound. The caller holds the inputs' lock."""
    catalogue, spare = lake / "inputs" / CATALOGUE, lake / "inputs" / _SPARE
    if _is_sound(catalogue, deep=True) or not _is_sound(spare, deep=True):
        return False
    with writing_to(lake), replacing(catalogue) as staged:
        staged.write_bytes(spare.read_bytes())
    return True


def _is_sound(file: Path, *, deep: bool) -> bool:
    with suppress(DamageError), reading(file, deep=deep):
        return True
    return False


def _is_long(file: Path) -> bool:
    with suppress(OSError):  # for the reader to explain
        return file.stat().st_size > MAX_BUNDLED_BYTES
    return False


def _part_file(folder: Path, table: str, part: str) -> Path:
    return folder / table / f"{part}.parquet"


def _predates(folder: Path, table: str, part: str) -> bool:
    """Whether a grid was stored before one of the grid tables was added."""
    if table not in _GRID_NAMES or not PARTS[table].added:
        return False
    buses = _part_file(folder, GRID_BUSES.name, part)
    return buses.exists() and table not in tables_stored_with(buses)


def _not_laid_out(lake: Path) -> dict[Path, Table]:
    files = {_part_file(lake / "inputs", name, _EMPTY_PART): table for name, table in PARTS.items()}
    files[lake / "inputs" / CATALOGUE] = FILES
    return {file: table for file, table in files.items() if not file.exists()}


def _lay_out(lake: Path) -> None:
    """The caller has just taken the inputs' lock."""
    admit_writer(lake)
    catalogue = lake / "inputs" / CATALOGUE
    # An empty one in its place would give the numbers of old snapshots to new ones.
    if not (catalogue.exists() or restore_catalogue(lake)) and any(catalogue.parent.glob("*/[!_.]*.parquet")):
        raise DamageError(Damage(catalogue))
    for file, table in _not_laid_out(lake).items():
        _write_file(file, [table.arrow_schema.empty_table()])


def _write_file(path: Path, batches: Iterable[pa.Table]) -> None:
    """The first batch's schema is the file's."""
    with writing_to(path.parent), replacing(path) as staged, staged.open("wb") as stream, ExitStack() as stack:
        writer = None
        for rows in batches:
            writer = writer or stack.enter_context(pq.ParquetWriter(stream, rows.schema))
            writer.write_table(rows, row_group_size=_ROW_GROUP_ROWS)


def _read_file(path: Path, table: Table, where: Any = None, columns: list[str] | None = None) -> pa.Table:
    """Of `columns`, at least those that the file has."""
    with reading(path), path.open("rb") as stream:
        parquet = pq.ParquetFile(stream)
        check_columns(parquet.schema_arrow, table)
        if where is None:
            return parquet.read(columns, use_threads=False)
        return pq.read_table(stream, columns=columns, filters=where, schema=table.arrow_schema, use_threads=False)
