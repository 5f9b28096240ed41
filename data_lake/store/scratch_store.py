"""A lake's inputs for a caller that must not change them."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from flexclear.data_lake.store.input_store import Entry, InputStore


class ScratchStore(InputStore):
    """Reads what the lake holds, and keeps what is new in memory. It is not to be committed."""

    def __init__(self, lake: Path) -> None:
        super().__init__(lake)
        self._new = InputStore(None)
        self._new_parts: set[tuple[str, str]] = set()

    def ever_stored(self) -> dict[str, Entry]:
        """A damaged part cannot be set aside, so it is passed over."""
        damaged = {file.stem for file in self.damaged()}
        return {part: entry for part, entry in super().ever_stored().items() if part not in damaged}

    def write_batches(self, table: str, part: str, batches: Iterable[pa.Table]) -> None:
        self._new.write_batches(table, part, batches)
        self._new_parts.add((table, part))

    def batches(self, table: str, part: str, columns: list[str]) -> Iterator[pa.Table]:
        batches = self._new.batches if (table, part) in self._new_parts else super().batches
        return batches(table, part, columns)

    def read(self, table: str, part: str, where: Any = None, columns: list[str] | None = None) -> pa.Table:
        read = self._new.read if (table, part) in self._new_parts else super().read
        return read(table, part, where, columns)
