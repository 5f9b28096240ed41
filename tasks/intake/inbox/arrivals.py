"""Which files in a provider's in/ are new, and reading each only once it is whole."""

import hashlib
import os
import stat
import time
from dataclasses import dataclass
from itertools import islice

from flexclear.data_lake import limits
from flexclear.data_lake.messages.provider_folder import OpenFolder, is_link
from flexclear.data_lake.sources.source_files import ends_mid_line, is_stray, is_written_to
from flexclear.data_lake.store.received import Register, Stamp

QUIET_SECONDS = 1.0  # how long a file must have been left alone
MID_LINE_SECONDS = 5.0  # and one that is empty, or stops in the middle of a line


@dataclass(frozen=True)
class Listing:
    stamps: dict[str, Stamp]
    inode: int  # of in/ itself
    complete: bool

    def changed(self, register: Register) -> list[tuple[str, Stamp]]:
        """In the order of their arrival. The system's clock is coarse, so two may seem to have come at once."""
        new = [(name, stamp) for name, stamp in self.stamps.items() if stamp != _stamp_seen(register, name)]
        return sorted(new, key=lambda one: (one[1].changed_ns, one[1].modified_ns, one[0]))


@dataclass(frozen=True)
class Taken:
    """A file's bytes, or why it is not read."""

    name: str
    stamp: Stamp
    data: bytes | None = None
    sha256: str = ""
    refusal: str | None = None


@dataclass(frozen=True)
class Unfinished:
    wait_seconds: float | None  # None: it is being written, for who knows how long


def list_files(folder: OpenFolder) -> Listing:
    names = list(islice(folder.names(), limits.MAX_FILES_IN_FOLDER + 1))
    stamps = {}
    for name in names:
        if not (name.startswith(".") or is_stray(name)):
            try:
                stamps[name] = _stamp(folder.status(name))
            except FileNotFoundError:
                continue
    return Listing(stamps, folder.inode(), len(names) <= limits.MAX_FILES_IN_FOLDER)


def take(folder: OpenFolder, name: str, stamp: Stamp) -> Taken | Unfinished:
    age = abs(time.time() - stamp.changed_ns / 1e9)  # a file server's clock may be ahead
    if age < QUIET_SECONDS:
        return Unfinished(QUIET_SECONDS - age)
    try:
        if _is_folder(folder.status(name)):
            return Taken(name, stamp, refusal="This is a folder, and what is in it is not read. Put files in in/.")
        with folder.reading(name) as stream:
            if stamp.size > limits.OF_A_PROVIDER.file_bytes:
                limit = limits.OF_A_PROVIDER.file_bytes // 2**20
                return Taken(name, stamp, refusal=f"The file is larger than the limit of {limit} MB. Split it.")
            data = stream.read(stamp.size + 1)
            if _stamp(os.fstat(stream.fileno())) != stamp or is_written_to(stream):
                return Unfinished(None)
    except FileNotFoundError:
        return Unfinished(None)
    except OSError as error:
        return Taken(name, stamp, refusal=f"The file cannot be read: {error.strerror}. Send it again, as a plain file.")
    if age < MID_LINE_SECONDS and ends_mid_line(data):
        return Unfinished(MID_LINE_SECONDS - age)
    return Taken(name, stamp, data, hashlib.sha256(data).hexdigest())


def _is_folder(status: os.stat_result) -> bool:
    return stat.S_ISDIR(status.st_mode) and not is_link(status)


def _stamp(status: os.stat_result) -> Stamp:
    if _is_folder(status):  # it is answered once, whatever is put in it
        return Stamp(status.st_ino, 0, 0, 0)
    # On Windows st_ctime is when the file was made, which overwriting it does not change.
    changed_ns = max(status.st_ctime_ns, status.st_mtime_ns) if os.name == "nt" else status.st_ctime_ns
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns, changed_ns)


def _stamp_seen(register: Register, name: str) -> Stamp | None:
    return register.seen[name].stamp if name in register.seen else None
