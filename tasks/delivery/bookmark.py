"""Remembers how far some work has got. A bookmark that is lost or damaged costs only the time to do it again."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from flexclear.data_lake.store.parts import folder_name, replacing, writing_to


class Bookmark:
    def __init__(self, lake: Path, work: str, label: str) -> None:
        name = f"{work}-{folder_name(label)}"
        self._lake, self._file, self._lock = lake, lake / ".bookmarks" / f"{name}.json", lake / ".locks" / f".{name}"

    def read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def write(self, state: dict[str, Any]) -> None:
        with writing_to(self._lake), replacing(self._file) as staged:
            staged.write_text(json.dumps(state), encoding="utf-8")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lets one thread or process at a time do the work."""
        lock = FileLock(self._lock)
        with writing_to(self._lake):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()
