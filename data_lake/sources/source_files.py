"""Finding a source's files, and reading each only once it is whole."""

import glob
import os
import re
import signal
import sys
import time
from math import inf
from pathlib import Path
from typing import BinaryIO

from flexclear.data_lake.config.settings import FILE, nearest
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.limits import read_limited

QUIET_SECONDS = 0.1  # how long a file must have been left alone
UNATTENDED_QUIET_SECONDS = 1.0
PATIENCE_SECONDS = 3.0  # how long to wait for a file that keeps changing
STALLED_SECONDS = 60.0  # how long a writer that has paused is given to go on
# What editors and copying tools leave beside the file that they are writing.
_UNFINISHED = re.compile(r"^(~\$|\.~|#)|(\.(tmp|temp|part|partial|filepart|crdownload|download|swp|bak)|~)$", re.I)
_SYSTEM_FILES = {"thumbs.db", "desktop.ini", FILE}


def portable(path: str) -> str:
    """One spelling on every system, so that the folder can be moved between them."""
    path = path.replace("\\", "/")
    while path.startswith("./"):
        path = path[2:]
    return path


def is_pattern(folder: Path, path: str) -> bool:
    """A folder stands for the files in it. A file that exists is itself, whatever its name holds."""
    target = folder / portable(path)
    return os.path.isdir(target) or (re.search(r"[*?[]", path) is not None and not os.path.isfile(target))


def is_stray(name: str) -> bool:
    """Whether a file is one that a program has left there, or is still writing."""
    return bool(_UNFINISHED.search(name)) or name.lower() in _SYSTEM_FILES


def matches(folder: Path, path: str) -> list[str]:
    """The files of a pattern, named from the market's folder. Raises InputError if its folder cannot be listed."""
    pattern = portable(path)
    if os.path.isdir(folder / pattern):
        home, pattern = pattern, glob.escape(pattern.rstrip("/")) + "/*"
    else:
        home = re.split(r"[*?[]", pattern)[0].rpartition("/")[0]
        # Windows users' files may end in .CSV.
        pattern = re.sub(
            r"(?<=\.)[A-Za-z]+$", lambda end: "".join(f"[{c.lower()}{c.upper()}]" for c in end[0]), pattern
        )
    try:
        os.scandir(folder / home).close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(Problem(f'cannot list the folder "{home}": {cause}.', path, code="no_folder")) from None
    lake = os.path.abspath(folder / "lake") + os.sep
    return sorted(
        portable(name)
        for name in glob.iglob(pattern, root_dir=folder, recursive=True)
        if not is_stray(os.path.basename(name))
        and not os.path.isdir(folder / name)
        and not os.path.abspath(folder / name).startswith(lake)
    )


def read_whole(folder: Path, name: str, *, unattended: bool = False, give_up_at: float = inf) -> bytes:
    """A file's bytes, once nothing is writing it. Raises InputError."""
    path = folder / name
    if not os.path.exists(path):
        beside = sorted(os.listdir(path.parent)) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        hint = nearest(path.name, beside) or f" Paths are relative to {FILE}."
        raise InputError(Problem(f"there is no such file.{hint}", name, code="unreadable"))
    quiet = UNATTENDED_QUIET_SECONDS if unattended else QUIET_SECONDS
    give_up_at = min(give_up_at, time.monotonic() + PATIENCE_SECONDS)
    while True:
        before = _stamp(path)
        data = read_limited(path, name)
        age = abs(time.time() - before[1] / 1e9)
        if age < quiet:
            time.sleep(quiet - age)
        if _stamp(path) == before and not (age < STALLED_SECONDS and _open_for_writing(path)):
            break
        if time.monotonic() > give_up_at:
            message = "the file is still being written. Write it under another name, and rename it when it is whole."
            raise InputError(Problem(message, name, code="half_written"))
        time.sleep(QUIET_SECONDS)
    return data


def ends_mid_line(data: bytes) -> bool:
    """Whether delimited text lacks its last line ending. The other formats show by themselves that they are cut."""
    opening = data[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n")
    if opening.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf", b"\x1f\x8b", b"<", b"{", b"[")):
        return False
    return not data[-4:].rstrip(b"\x00").endswith((b"\n", b"\r"))


def just_written(folder: Path, name: str) -> bool:
    return abs(time.time() - _stamp(folder / name)[1] / 1e9) < STALLED_SECONDS


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError:
        return -1, 0
    return status.st_size, status.st_mtime_ns


def _open_for_writing(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return is_written_to(stream)
    except OSError:
        return False


def is_written_to(stream: BinaryIO) -> bool:
    """Linux refuses a read lease on a file that is open for writing. Elsewhere we cannot tell."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        # A writer that arrives during the lease signals us: with SIGURG, which is ignored, not with a fatal SIGIO.
        fcntl.fcntl(stream, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return not _lease_always_refused(os.fstat(stream.fileno()).st_dev)
    except OSError:
        pass  # not our file, or a file system without leases
    return False


def _lease_always_refused(device: int) -> bool:
    """Network file systems refuse a lease for other reasons too."""
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return True
    number = f"{os.major(device)}:{os.minor(device)}"
    kinds = [line.partition(" - ")[2] for line in mounts if line.split()[2] == number]
    return any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
