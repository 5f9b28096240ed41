"""A journal on disk: `journals/<name>/<day>_<number>.parquet`.

Appending replaces the day's last file with a longer one, or begins the next once that is full. So an append is atomic
and its cost bounded, a reader needs no lock, and a year is a few hundred files with nothing to compact.
`index.json` names the files, after they are written. That tells a lost file from a day on which nothing happened.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flexclear.data_lake.schemas.journal_tables import JournalTable
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.additions import filled, widened
from flexclear.data_lake.store.damage.faults import DamageError, reading, set_aside
from flexclear.data_lake.store.formats import admit_writer
from flexclear.data_lake.store.locks import journal_lock
from flexclear.data_lake.store.parts import replacing, writing_to

FOLDER = "journals"
FULL_ROWS = 20_000
_INDEX = "index.json"
_EMPTY = "_empty.parquet"  # DuckDB refuses a pattern that matches nothing
_NAME = re.compile(r"\d{8}_\d{6}\.parquet")


class Journal:
    """Any number of threads and processes may read and append."""

    def __init__(self, lake: Path, table: JournalTable) -> None:
        self.table, self.folder = table, lake / FOLDER / table.name
        self._lake, self._lock = lake, journal_lock(lake, table.name)

    def create(self) -> None:
        if not (file := self.folder / _EMPTY).exists():
            with self.locked():
                self._write(file, self.table.arrow_schema.empty_table())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other writers out, for one that decides what to append by what it has read. It may be nested."""
        with writing_to(self._lake):
            self._lock.acquire()
        try:
            if self._lock.lock_counter == 1:
                admit_writer(self._lake)
            yield
        finally:
            self._lock.release()

    def append(self, rows: Sequence[Row]) -> None:
        """The rows of each UTC day are stored all or none, and survive a power cut once this returns."""
        if not rows:
            return
        if unknown := {name for row in rows for name in row} - set(self.table.names):
            raise KeyError(f"The journal {self.table.name} has no column {min(unknown)}.")
        days = defaultdict(list)
        for row in rows:
            days[_day(row[self.table.time])].append(row)
        with self.locked():
            names = self._names()
            for day, new in sorted(days.items()):
                names.add(self._extend(day, max((name for name in names if name.startswith(day)), default=None), new))
            self._index(names)

    def read(self, since: datetime | None = None, until: datetime | None = None) -> pa.Table:
        """The rows whose time is in a span, `until` excluded: day by day, in the order in which they were appended."""
        schema = self.table.arrow_schema
        pieces = (filled(_read(file), schema) for file in self.files(since, until))
        rows = pa.concat_tables([schema.empty_table(), *pieces])
        for limit, test in ((since, pc.greater_equal), (until, pc.less)):
            if limit is not None:
                rows = rows.filter(test(rows[self.table.time], pa.scalar(limit, rows[self.table.time].type)))
        return rows

    def files(self, since: datetime | None = None, until: datetime | None = None) -> list[Path]:
        """Those that a span's rows were stored in, with any that have been lost."""
        first, last = _day(since or datetime(1000, 1, 1, tzinfo=UTC)), _day(until or datetime(9999, 1, 1, tzinfo=UTC))
        return [self.folder / name for name in sorted(self._names()) if first <= name[:8] <= last]

    def stamp(self, since: datetime | None = None, until: datetime | None = None) -> list[tuple[int, ...]]:
        """Changes whenever the rows of a span may have, and costs far less than reading them."""
        found = [file.stat() for file in self.files(since, until) if file.exists()]
        return [(one.st_ino, one.st_size, one.st_mtime_ns) for one in found]

    def give_up(self, file: Path) -> Path:
        """Goes on without a file that is damaged or lost, and says where it was put."""
        with self.locked():
            self._index(self._names() - {file.name})
            return set_aside(file, self._lake)

    def _extend(self, day: str, last: str | None, rows: list[Row]) -> str:
        """Adds rows after a day's last file, and gives the name of the one that took them."""
        added = pa.Table.from_pylist(rows, self.table.arrow_schema)
        number = int(last[9:15]) if last else 0
        stored = None
        if last:
            with suppress(DamageError):  # it is left for the operator, and need not cost these rows too
                stored = _read(self.folder / last)
        if stored is not None and len(stored) < FULL_ROWS:
            schema = widened(added.schema, stored.schema)
            added = pa.concat_tables([filled(stored, schema), filled(added, schema)])
        else:
            number += 1
        name = f"{day}_{number:06}.parquet"
        self._write(self.folder / name, added)
        return name

    def _index(self, names: set[str]) -> None:
        with writing_to(self._lake):
            if names != self._indexed():
                with replacing(self.folder / _INDEX) as staged:
                    staged.write_text(json.dumps(sorted(names)), encoding="utf-8")
            for leftover in self.folder.glob(".*.tmp"):  # of a writer that was killed
                leftover.unlink()

    def _names(self) -> set[str]:
        return self._indexed() | {file.name for file in self.folder.glob("*.parquet") if _NAME.fullmatch(file.name)}

    def _indexed(self) -> set[str]:
        """A damaged index counts as missing, and so is made again."""
        try:
            return set(filter(_NAME.fullmatch, json.loads((self.folder / _INDEX).read_bytes())))
        except (OSError, ValueError, TypeError):
            return set()

    def _write(self, file: Path, rows: pa.Table) -> None:
        with writing_to(self._lake), replacing(file) as staged, staged.open("wb") as stream:
            pq.write_table(rows, stream, compression="zstd", store_schema=False)


def _day(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y%m%d}"


def _read(file: Path) -> pa.Table:
    with reading(file), file.open("rb") as stream:
        return pq.ParquetFile(stream).read(use_threads=False)
