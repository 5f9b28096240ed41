"""The folders that hold results, and how a file or folder is put in place safely.

A part is a folder, `results/<label>/<first>_<last>_<id>/`, with one Parquet file for each result table. It is written
aside, renamed into place and never changed: that rename is the lake's only commit point. Where parts overlap, an
interval's result is its highest version, and two copies of one version are the same.
"""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import unquote
from uuid import uuid4

from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.store.damage.seals import seal

SUPERSEDED = "superseded"  # a part's subfolder, for the versions that it no longer shows
MAX_LABEL_LENGTH = 60
_TIME_IN_NAME = "%Y%m%dT%H%MZ"
_PART_NAME = re.compile(r"(\d{8}T\d{4}Z)_(\d{8}T\d{4}Z)_[0-9a-f]+")


@dataclass(frozen=True, order=True)
class Part:
    first: datetime  # the starts of its earliest and latest intervals
    last: datetime
    path: Path

    def folders(self, *, superseded: bool) -> list[Path]:
        """Where its files are: those of the versions that it shows, and with `superseded` those of any others."""
        older = self.path / SUPERSEDED
        return [self.path, older] if superseded and older.exists() else [self.path]


@dataclass(frozen=True)
class Reach:
    """How much of the lake a reader looks at, by default all. Older rows that share a file with newer ones show too."""

    label: str | None = None
    since: datetime | None = None

    def parts(self, lake: Path) -> list[list[Part]]:
        """In groups that overlap, as in `overlap_groups`."""
        labels = list_labels(lake) if self.label is None else [self.label]
        groups = [group for label in labels for group in overlap_groups(list_parts(lake, label))]
        return [group for group in groups if self.since is None or any(part.last >= self.since for part in group)]


WHOLE_LAKE = Reach()


def table_file(folder: Path, table: str) -> Path:
    return folder / f"{table}.parquet"


def check_label(label: str) -> str:
    if not label.strip() or not label.isprintable() or len(label.encode()) > MAX_LABEL_LENGTH:
        raise InputError(f"{label!r} cannot be a label. Use 1 to {MAX_LABEL_LENGTH} printable characters.")
    return label


def folder_name(label: str) -> str:
    """A name that is safe, and distinct, on any file system: even one that ignores case."""
    return re.sub(r"[^a-z0-9-]", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), label)


def list_labels(lake: Path) -> list[str]:
    names = steady_listing(lake / "results")
    return [unquote(name) for name in names if name == folder_name(unquote(name))]


def list_parts(lake: Path, label: str) -> list[Part]:
    """A label's parts, earliest first."""
    folder = lake / "results" / folder_name(label)
    matches = filter(None, map(_PART_NAME.fullmatch, steady_listing(folder)))
    return [Part(datetime.fromisoformat(m[1]), datetime.fromisoformat(m[2]), folder / m[0]) for m in matches]


def overlap_groups(parts: Iterable[Part]) -> list[list[Part]]:
    """Parts, grouped so that no interval can be in two groups."""
    groups: list[list[Part]] = []
    reach = datetime.min.replace(tzinfo=UTC)
    for part in sorted(parts):
        if part.first > reach:
            groups.append([])
        groups[-1].append(part)
        reach = max(reach, part.last)
    return groups


@contextmanager
def new_part(lake: Path, label: str, first: datetime, last: datetime) -> Iterator[Path]:
    """Gives a folder to fill, and commits it if all goes well. The caller holds the label's lock."""
    name = f"{first.astimezone(UTC):{_TIME_IN_NAME}}_{last.astimezone(UTC):{_TIME_IN_NAME}}_{uuid4().hex[:8]}"
    staged, home = _scratch(lake, label) / name, lake / "results" / folder_name(label)
    try:
        with writing_to(lake):
            staged.mkdir(parents=True)
            yield staged
            for path in staged.rglob("*.parquet"):
                seal(path)
            for path in (*staged.rglob("*"), staged):
                sync(path)
            home.mkdir(exist_ok=True)
            staged.rename(home / name)
            sync(home)
            sync(home.parent)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def remove_parts(lake: Path, label: str, parts: Iterable[Part]) -> None:
    """Each goes by a rename, so that none is ever seen with some of its files."""
    with writing_to(lake):
        _scratch(lake, label).mkdir(parents=True, exist_ok=True)
        for part in parts:
            part.path.rename(_scratch(lake, label) / part.path.name)
    clear_scratch(lake, label)


def clear_scratch(lake: Path, label: str) -> None:
    shutil.rmtree(_scratch(lake, label), ignore_errors=True)


@contextmanager
def writing_to(lake: Path) -> Iterator[None]:
    """Explains a full disk or a read-only folder."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise FlexclearError(
            f"Could not write to {lake}: {cause}. Nothing that was stored is lost. "
            "Free some space or mend the permissions, and run the command again."
        ) from error


@contextmanager
def replacing(file: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Gives a path to write, in `scratch` or beside the file, and puts it in the file's place if all goes well."""
    staged = (scratch or file.parent) / f".{uuid4().hex}.tmp"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        yield staged
        if file.suffix == ".parquet":
            seal(staged)
        sync(staged)
        staged.replace(file)
        sync(file.parent)
    finally:
        staged.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Makes a file, or a folder's list of files, survive a power cut."""
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _scratch(lake: Path, label: str) -> Path:
    return lake / ".scratch" / folder_name(label)


def steady_listing(folder: Path) -> list[str]:
    """A listing made during a compaction could miss both the old parts and the new, so take two that agree."""
    previous = None
    while True:
        try:
            names = sorted(os.listdir(folder))
        except (FileNotFoundError, NotADirectoryError):
            return []
        if names == previous:
            return names
        previous = names
