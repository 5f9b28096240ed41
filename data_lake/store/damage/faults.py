"""One damaged file: the test for it, and the one message that every command gives."""

import errno
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.memory import LARGER_MACHINE, needing_memory
from flexclear.data_lake.store.damage.seals import verify_seal

MISSING = "missing"
SET_ASIDE = "damaged"  # the lake's folder for what was taken out of use

_PART = r"results/[^/]+/\d{8}T\d{4}Z_[^/]+"
# Each kind of file: its path in the lake, and the way on with no backup. {repair} stands for that command.
_KINDS = {
    "layout": (
        r"views\.sql|(results/_empty/part|checks/_empty|inputs/_spare)/[^/]+|(inputs|journals)/[^/]+/_empty\.parquet",
        "{repair} makes it again, with nothing lost",
    ),
    "superseded": (
        rf"{_PART}/superseded/[^/]+",
        "{repair} sets aside the older versions in that folder. The current results stay, but statements no longer "
        "show how they were corrected",
    ),
    "results": (
        rf"{_PART}/[^/]+",
        "{repair} sets aside all the results in that folder, and says how to clear their intervals again",
    ),
    "catalogue": (
        r"inputs/files\.parquet",
        "the next run restores it from its spare copy, and so does {repair}. If there is no spare, repair sets aside "
        "the stored inputs: the next run takes the sources in again, but nothing earlier can be replayed",
    ),
    "input": (
        r"inputs/[^/]+/[^/]+\.parquet",
        "the next run or backfill takes it in again from its source. If that has changed, {repair} goes on without "
        "it, and the intervals that were cleared from it cannot be replayed",
    ),
    "checks": (r"checks/[^/]+/[^/]+\.parquet", "{repair} sets it aside, and says how to make it again"),
    "received": (
        r"received/[^/]+/\d+\.(json|parquet)",
        "{repair} sets it aside. The provider's rows stay among the inputs, but have no spare copy",
    ),
    "journal": (r"journals/[^/]+/[^/]+", "{repair} sets it aside, and what it recorded of that day is lost"),
}
_PLACE = re.compile("(?s)(.*?)/(?:" + "|".join(f"(?P<{kind}>{path})" for kind, (path, _) in _KINDS.items()) + ")")


@dataclass(frozen=True, order=True)
class Damage:
    file: Path
    cause: str = MISSING

    @property
    def kind(self) -> str:
        """A key of _KINDS."""
        return str(_place(self.file).lastgroup)

    @property
    def lake(self) -> Path:
        return Path(_place(self.file)[1])

    @property
    def fault(self) -> str:
        return f"{self.file} is missing." if self.cause == MISSING else f"{self.file} cannot be read: {self.cause}."

    def __str__(self) -> str:
        way_on = _KINDS[self.kind][1].format(repair=f"`flexclear repair {shlex.quote(str(self.lake.parent))}`")
        return f"A file of the lake is missing or damaged; restore it from a backup. {self.fault} With none, {way_on}."


class DamageError(FlexclearError):
    def __init__(self, damage: Damage) -> None:
        super().__init__(damage)
        self.damage = damage


@contextmanager
def reading(file: Path, *, deep: bool = False) -> Iterator[None]:
    """Tests a Parquet file of the lake, and explains any failure to read it.

    A file with no seal is decoded whole if `deep`. One that is missing raises FileNotFoundError if its folder is gone
    too, since a compaction may just have taken that.
    """
    try:
        with needing_memory(str(file), LARGER_MACHINE):
            found = file.stat()
            _test(file, deep, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
            yield
    except FileNotFoundError:
        if Damage(file).kind in ("results", "superseded") and not file.parent.exists():
            raise
        raise DamageError(Damage(file)) from None
    except (OSError, ValueError, pa.ArrowException) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        if isinstance(error, OSError) and error.errno not in (None, errno.EIO, errno.EISDIR, errno.EINVAL):
            raise FlexclearError(f"Could not open {file}: {cause}.") from None
        raise DamageError(Damage(file, " ".join(cause.split()).rstrip("."))) from None


def set_aside(path: Path, lake: Path) -> Path:
    """Moves a file or folder to the same path under `damaged/`. For one that is lost, an empty file there says so."""
    first = target = lake / SET_ASIDE / path.relative_to(lake)
    target.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        target.touch()
        return target
    number = 1
    while target.exists():
        target = first.with_name(f"{first.name}.{(number := number + 1)}")
    return path.rename(target)


def was_set_aside(file: Path, lake: Path) -> bool:
    return (lake / SET_ASIDE / file.relative_to(lake)).exists()


@lru_cache(maxsize=1 << 15)
def _test(file: Path, deep: bool, *identity: int) -> None:
    """A process tests a file once, for as long as its `identity` is the same."""
    with file.open("rb") as stream:
        if not verify_seal(stream) and deep:
            for batch in pq.ParquetFile(stream).iter_batches(use_threads=False):
                batch.validate(full=True)


def _place(file: Path) -> re.Match[str]:
    if found := _PLACE.fullmatch(file.absolute().as_posix()):
        return found
    raise ValueError(f"{file} is no file of a lake.")
