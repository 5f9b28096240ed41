"""A provider's folder. The provider can put anything in it at any moment, so no link below it is ever followed."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from flexclear.data_lake.config.settings import ProviderSettings
from flexclear.data_lake.errors import FlexclearError

# Where a folder cannot be held open, as on Windows, each step is looked at just before it is taken.
_BY_DESCRIPTOR = os.open in os.supports_dir_fd
_FLAGS = sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_NOCTTY", "O_BINARY"))


class NotDelivered(FlexclearError):
    """A file could not be put in a provider's out/. It is that provider's trouble alone."""


def is_link(status: os.stat_result) -> bool:
    """A symbolic link, or a junction of Windows."""
    return stat.S_ISLNK(status.st_mode) or bool(getattr(status, "st_reparse_tag", 0))


class OpenFolder:
    """A folder that is held open, so that it stays the same one whatever is renamed. Its methods raise OSError."""

    def __init__(self, path: Path, descriptor: int | None) -> None:
        self._path, self._descriptor = path, descriptor

    def _at(self, name: str) -> str:
        if name in ("", ".", "..") or os.path.basename(name) != name:
            raise OSError(errno.EINVAL, "that is not the name of a file")
        return name if _BY_DESCRIPTOR else str(self._path / name)

    def names(self) -> Iterator[str]:
        with os.scandir(self._path if self._descriptor is None else self._descriptor) as entries:
            yield from (entry.name for entry in entries)

    def inode(self) -> int:
        return os.stat(self._path if self._descriptor is None else self._descriptor).st_ino

    def status(self, name: str) -> os.stat_result:
        return os.stat(self._at(name), dir_fd=self._descriptor, follow_symlinks=False)

    @contextmanager
    def folder(self, name: str, *, create: bool) -> Iterator["OpenFolder"]:
        if create:
            with suppress(FileExistsError):
                os.mkdir(self._at(name), dir_fd=self._descriptor)
                self._sync()
        if is_link(status := self.status(name)) or not stat.S_ISDIR(status.st_mode):
            raise OSError(errno.ENOTDIR, f"{name}/ is a link or a file, where it must be a folder")
        with _held(self._path / name, self._at(name), _FLAGS, self._descriptor) as folder:
            yield folder

    @contextmanager
    def reading(self, name: str) -> Iterator[BinaryIO]:
        """Only of a plain file with no other name. A pipe would never end, and a hard link may be a rival's file."""
        if not is_link(self.status(name)):
            with open(name, "rb", opener=self._opener) as stream:
                status = os.fstat(stream.fileno())
                if stat.S_ISREG(status.st_mode) and status.st_nlink <= 1:
                    yield stream
                    return
        raise OSError(errno.EINVAL, "it is a link or a device, and not a plain file")

    def put(self, name: str, data: bytes) -> None:
        """All of it or nothing, in the place of any file or link of that name."""
        staged = f".{uuid4().hex}.tmp"
        try:
            with open(staged, "xb", opener=self._opener) as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(self._at(staged), self._at(name), src_dir_fd=self._descriptor, dst_dir_fd=self._descriptor)
            self._sync()
        finally:
            with suppress(OSError):
                os.unlink(self._at(staged), dir_fd=self._descriptor)

    def _opener(self, name: str, flags: int) -> int:
        return os.open(self._at(name), flags | _FLAGS, 0o666, dir_fd=self._descriptor)

    def _sync(self) -> None:
        if self._descriptor is not None:
            os.fsync(self._descriptor)


@contextmanager
def _held(path: Path, name: str, flags: int, parent: int | None) -> Iterator[OpenFolder]:
    if not _BY_DESCRIPTOR:
        yield OpenFolder(path, None)
        return
    descriptor = os.open(name, os.O_RDONLY | os.O_DIRECTORY | flags, dir_fd=parent)
    try:
        yield OpenFolder(path, descriptor)
    finally:
        os.close(descriptor)


class ProviderFolder:
    """The folder itself is the operator's to place, and may be a link or a mount."""

    def __init__(self, market: Path, provider: ProviderSettings) -> None:
        self._path, self._provider = Path(market) / provider.path, provider

    @contextmanager
    def _root(self, *, create: bool) -> Iterator[OpenFolder]:
        if create:
            self._path.mkdir(parents=True, exist_ok=True)
        with _held(self._path, str(self._path), 0, None) as root:
            yield root

    @contextmanager
    def incoming(self, *, create: bool = False) -> Iterator[OpenFolder]:
        """Its in/. Raises OSError."""
        with self._root(create=create) as root, root.folder("in", create=create) as folder:
            yield folder

    @contextmanager
    def _outgoing(self, kind: str, *, create: bool) -> Iterator[OpenFolder]:
        with (
            self._root(create=create) as root,
            root.folder("out", create=create) as out,
            out.folder(kind, create=create) as folder,
        ):
            yield folder

    def holds(self, kind: str, name: str, data: bytes) -> bool:
        """Whether out/`kind`/`name` has just these bytes."""
        with suppress(OSError), self._outgoing(kind, create=False) as folder, folder.reading(name) as stream:
            return stream.read(len(data) + 1) == data
        return False

    def write(self, kind: str, name: str, data: bytes) -> bool:
        """Puts out/`kind`/`name` in place, whole and durably. False if it was there already. Raises NotDelivered."""
        if self.holds(kind, name, data):
            return False
        try:
            with self._outgoing(kind, create=True) as folder:
                folder.put(name, data)
        except OSError as error:
            place = f"{self._provider.path}/out/{kind}/{name}"
            raise NotDelivered(f"Could not write {place}: {error.strerror or error}.") from error
        return True
