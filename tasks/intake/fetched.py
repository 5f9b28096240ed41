"""What the sources held when they were fetched, on its way to validation."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.store.parts import writing_to
from flexclear.tasks.intake.sources import SourceRequest

SPOOL_MEMORY_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Fetched:
    """A file's digest, or the faults that kept us from it. With no file, they are the whole source's."""

    file: str | None
    sha256: str = ""
    faults: Sequence[Problem] = ()


class FetchedSources:
    """It is no dataclass, since Prefect would search one for futures."""

    def __init__(self, grids: dict[str, Fetched], tables: dict[str, list[tuple[SourceRequest, Fetched]]]) -> None:
        self.grids = grids  # by network
        self.tables = tables


class Spool:
    """The bytes of the new files, by digest.

    Beyond a few megabytes they wait in `folder`, in a file with no name: so memory does not grow with their number,
    and a process that is killed leaves nothing behind.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(gettempdir())
        self._stream = SpooledTemporaryFile(SPOOL_MEMORY_BYTES, dir=str(self._folder))  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}

    def keep(self, sha256: str, data: bytes) -> None:
        if sha256 in self._places:
            return
        with writing_to(self._folder):
            offset = self._stream.seek(0, os.SEEK_END)
            self._stream.write(data)
            self._stream.flush()
        self._places[sha256] = offset, len(data)

    def read(self, sha256: str) -> bytes:
        offset, size = self._places[sha256]
        self._stream.seek(offset)
        return self._stream.read(size)

    def close(self) -> None:
        with suppress(OSError):  # on a full disk it would try again to write what `keep` could not
            self._stream.close()
