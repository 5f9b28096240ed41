"""A checksum inside each Parquet file, so that one changed byte is noticed.

Parquet's own checksums leave out the footer and the pages' headers, and cost a full decoding to test. A seal is a mark
and the CRC-32 of the rest of the file. It lies between the data and the footer, where every reader passes over it.
"""

import os
import zlib
from pathlib import Path
from typing import BinaryIO

_MARK = b"flexclear crc32 "
_SEAL_BYTES = len(_MARK) + 4
_MAGIC = b"PAR1"  # begins a file, and ends it after the footer's length
_CHUNK_BYTES = 1 << 20


def seal(file: Path) -> None:
    """For a file that has just been written, and is not yet in its place."""
    with file.open("r+b") as stream:
        data_end, footer = _footer(stream)
        checksum = _checksum(stream, data_end, footer)
        stream.seek(data_end)
        stream.write(_MARK + checksum + footer)


def verify_seal(stream: BinaryIO) -> bool:
    """False if the file has none, as those of the first release. Raises ValueError if it is not as it was written."""
    seal_end, footer = _footer(stream)
    data_end = stream.seek(max(0, seal_end - _SEAL_BYTES))
    found = stream.read(_SEAL_BYTES)
    if not found.startswith(_MARK):
        return False
    if found != _MARK + _checksum(stream, data_end, footer):
        raise ValueError("its checksum is wrong, so it has changed since it was written")
    return True


def _footer(stream: BinaryIO) -> tuple[int, bytes]:
    """Where it begins, and all from there on."""
    if not (size := stream.seek(0, os.SEEK_END)):
        raise ValueError("it is empty")
    stream.seek(max(0, size - 8))
    ending = stream.read()
    begins = size - len(ending) - int.from_bytes(ending[:4], "little")
    if ending[4:] != _MAGIC or begins < len(_MAGIC):
        raise ValueError("it is cut short, or is not Parquet")
    stream.seek(begins)
    return begins, stream.read()


def _checksum(stream: BinaryIO, data_end: int, footer: bytes) -> bytes:
    crc = 0
    stream.seek(0)
    for at in range(0, data_end, _CHUNK_BYTES):
        crc = zlib.crc32(stream.read(min(_CHUNK_BYTES, data_end - at)), crc)
    return zlib.crc32(footer, crc).to_bytes(4, "little")
