"""The limits on input, each well above real use. Beyond one, input is refused before it fills the memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.memory import SPLIT_IT, needing_memory

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20  # what a workbook, an archive or a Parquet file may expand to
MAX_ROWS = 5_000_000  # of one table, also once its rows are spread over their intervals
MAX_COLUMNS = 5_000
MAX_CELLS = 50_000_000
MAX_CELL_CHARACTERS = 10_000
MAX_XML_DEPTH = 64
MAX_XML_ELEMENTS = 3_000_000
MAX_BUSES = 100_000  # in one grid
MAX_BIDS_PER_INTERVAL = 100_000
MAX_LOOK_AHEAD = 672  # a week of quarter-hours

# Of IEC 62325 documents.
PARTY_CODE_CHARACTERS = 16
XML_ID_CHARACTERS = 60

# What one provider may send: little enough that it cannot hold up the others.
MAX_BIDS_OF_A_PROVIDER = 2_000  # in one interval
MAX_FILES_IN_FOLDER = 50_000
MAX_FILES_A_DAY = 2_000
MAX_ROWS_A_DAY = 500_000
MAX_BYTES_A_DAY = 500 * 2**20


@dataclass(frozen=True)
class FileLimits:
    file_bytes: int
    unpacked_bytes: int
    rows: int
    cells: int
    xml_elements: int


OF_A_PROVIDER = FileLimits(8 * 2**20, 16 * 2**20, 50_000, 1_000_000, 200_000)
_applied: ContextVar[FileLimits | None] = ContextVar("limits", default=None)


def in_force() -> FileLimits:
    """Those on the file that is being read."""
    return _applied.get() or FileLimits(MAX_FILE_BYTES, MAX_UNPACKED_BYTES, MAX_ROWS, MAX_CELLS, MAX_XML_ELEMENTS)


@contextmanager
def applying(limits: FileLimits) -> Iterator[None]:
    token = _applied.set(limits)
    try:
        yield
    finally:
        _applied.reset(token)


def check_file_size(size: int, name: str) -> None:
    if size > (limit := in_force().file_bytes):
        message = f"the file is larger than the limit of {limit // 2**20} MB. Split it into several."
        raise InputError(Problem(message, name, code="limit"))


def read_limited(path: Path, name: str) -> bytes:
    """A file's bytes. One beyond the size limit is refused unread."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(Problem("this is not a file. Give the path of one.", name, code="unreadable"))
        check_file_size(path.stat().st_size, name)
        with needing_memory(name, SPLIT_IT):
            return path.read_bytes()
    except OSError as error:
        raise InputError(Problem(f"cannot read the file: {error.strerror}.", name, code="unreadable")) from None
