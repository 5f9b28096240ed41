"""One provider's folder under `lake/received/`.

Each file that arrived has `<time>.json`, its record; `<time>.parquet`, its rows as they were judged, if it has any; and
`files/<sha256>`, its bytes. The record is written last, and is the commit point. `register.json` sums the records up,
and is brought up to date by whoever finds it behind.
"""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.damage.seals import verify_seal
from flexclear.data_lake.store.formats import admit_writer
from flexclear.data_lake.store.locks import journal_lock
from flexclear.data_lake.store.parts import folder_name, replacing, writing_to
from flexclear.data_lake.store.received.register import Record, Register

FOLDER = "received"
_REGISTER = "register.json"
_HOME = ".home"  # never written again, so that only a copy changes its stamp
_NAME = re.compile(r"(\d+)\.(json|parquet)")
_UNREADABLE = (OSError, ValueError, TypeError, KeyError, AttributeError, pa.ArrowException)


@dataclass(frozen=True)
class Delivery:
    """A file that has been judged."""

    record: Record
    data: bytes | None = None
    rows: pa.Table | None = None


class LostDelivery(FlexclearError):
    def __init__(self, file: Path) -> None:
        super().__init__(f"{file} is missing or damaged. Restore it from a backup, or have the file sent again.")


class Archive:
    """Any number of threads and processes may use one provider's."""

    def __init__(self, lake: Path, provider: str) -> None:
        name = folder_name(provider)
        name = name if len(name) <= 100 else f"{name[:80]}_{hashlib.sha256(name.encode()).hexdigest()[:16]}"
        self.folder, self._lake, self._lock = lake / FOLDER / name, lake, journal_lock(lake, f"{FOLDER}-{name}")

    def home(self) -> list[int]:
        """Differs in a copy of the lake."""
        if not (mark := self.folder / _HOME).exists():
            with writing_to(self._lake), suppress(FileExistsError):
                self.folder.mkdir(parents=True, exist_ok=True)
                mark.touch(exist_ok=False)
        return self._stamp(_HOME)

    def stamp(self) -> list[int]:
        """Changes with the register, and costs far less than reading it."""
        return self._stamp(_REGISTER)

    def register(self) -> Register:
        register = Register()
        with suppress(*_UNREADABLE):
            register = Register.from_json((self.folder / _REGISTER).read_bytes())
        for at in sorted(at for at in self._times()["json"] if at > register.last):
            with suppress(LostDelivery):
                register.add(self.record(at))
        return register

    @contextmanager
    def changing(self) -> Iterator[Register]:
        """The register, for one writer at a time. It is stored as the block ends."""
        with writing_to(self._lake), self._lock:
            admit_writer(self._lake)
            register, file = self.register(), self.folder / _REGISTER
            yield register
            if (data := register.to_json()) != (file.read_bytes() if file.exists() else None):
                _write(file, data)
                for leftover in self.folder.glob(".*.tmp"):  # of a writer that was killed
                    leftover.unlink()

    def keep(self, register: Register, deliveries: Sequence[Delivery]) -> None:
        """For a caller that is `changing` the register."""
        for delivery in deliveries:
            receipt = delivery.record.receipt
            if delivery.data is not None and not (copy := self.folder / "files" / receipt.sha256).exists():
                _write(copy, delivery.data, self.folder)
            rows = self.folder / f"{receipt.received_at}.parquet"
            rows.unlink(missing_ok=True)  # of a writer that was killed before its record
            if delivery.rows is not None:
                with replacing(rows) as staged, staged.open("wb") as stream:
                    pq.write_table(delivery.rows, stream)
            _write(rows.with_suffix(".json"), delivery.record.to_json())
            register.add(delivery.record)

    def with_rows(self) -> set[int]:
        """When each file that has rows arrived."""
        times = self._times()
        return times["json"] & times["parquet"]

    def record(self, at: int) -> Record:
        file = self.folder / f"{at}.json"
        try:
            return Record.from_json(file.read_bytes())
        except _UNREADABLE:
            raise LostDelivery(file) from None

    def rows(self, at: int) -> pa.Table:
        file = self.folder / f"{at}.parquet"
        try:
            with file.open("rb") as stream:
                verify_seal(stream)
                return pq.ParquetFile(stream).read(use_threads=False)
        except _UNREADABLE:
            raise LostDelivery(file) from None

    def _times(self) -> dict[str, set[int]]:
        times: dict[str, set[int]] = {"json": set(), "parquet": set()}
        with suppress(FileNotFoundError):
            for found in filter(None, map(_NAME.fullmatch, os.listdir(self.folder))):
                times[found[2]].add(int(found[1]))
        return times

    def _stamp(self, name: str) -> list[int]:
        try:
            status = (self.folder / name).stat()
        except FileNotFoundError:
            return []
        return [status.st_ino, status.st_ctime_ns]


class ScratchArchive(Archive):
    """Reads what the lake holds, and keeps what is new in memory."""

    def __init__(self, lake: Path, provider: str) -> None:
        super().__init__(lake, provider)
        self._register = super().register()
        self._new: dict[int, Delivery] = {}

    def home(self) -> list[int]:
        return self._stamp(_HOME)

    def register(self) -> Register:
        return Register.from_json(self._register.to_json())

    @contextmanager
    def changing(self) -> Iterator[Register]:
        yield self._register

    def keep(self, register: Register, deliveries: Sequence[Delivery]) -> None:
        for delivery in deliveries:
            self._new[delivery.record.receipt.received_at] = Delivery(delivery.record, rows=delivery.rows)
            register.add(delivery.record)

    def with_rows(self) -> set[int]:
        return super().with_rows() | {at for at, delivery in self._new.items() if delivery.rows is not None}

    def record(self, at: int) -> Record:
        return self._new[at].record if at in self._new else super().record(at)

    def rows(self, at: int) -> pa.Table:
        return self._new[at].rows if at in self._new else super().rows(at)


def _write(file: Path, data: bytes, scratch: Path | None = None) -> None:
    with replacing(file, scratch) as staged:
        staged.write_bytes(data)
