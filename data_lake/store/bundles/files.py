"""Which file of an input table's folder holds each part, and reading a part out of a bundle.

A bundle, `<table>/<day or month>_<id>.parquet`, has the rows of its parts one after another, and its footer counts
them. It is never changed. It is put in place before the files that it replaces go, so for a moment a part is in two.
"""

import json
import re
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.store.damage.faults import MISSING, Damage, DamageError, reading
from flexclear.data_lake.store.parts import steady_listing

PARTS_KEY = "flexclear.parts"
_NAME = re.compile(r"(\d{4}-\d\d(?:-\d\d)?)_[0-9a-f]+\.parquet")


class Place(NamedTuple):
    """Of a part's rows in a bundle."""

    file: Path
    first: int
    rows: int


@dataclass
class Holdings:
    """What a folder held at one moment."""

    loose: dict[str, Path] = field(default_factory=dict)  # the parts that have a file to themselves
    bundled: dict[str, Place] = field(default_factory=dict)
    bundles: list[Path] = field(default_factory=list)
    damaged: list[Damage] = field(default_factory=list)  # bundles, of which the parts are then not known
    spare: list[Path] = field(default_factory=list)  # the files whose every part a bundle holds too
    overlaps: bool = False  # some part is in two files

    @property
    def parts(self) -> set[str]:
        return self.loose.keys() | self.bundled.keys()

    @property
    def state(self) -> object:
        """It changes with each step of a compaction."""
        return self.bundles, self.spare


def period_of(file: Path) -> str | None:
    """A bundle's UTC day or month, as in 2026-03-02 or 2026-03. None for any other file."""
    return found[1] if (found := _NAME.fullmatch(file.name)) else None


def holdings(folder: Path) -> Holdings:
    names = steady_listing(folder)
    held, contents = Holdings(), {}
    for name in names:
        if _NAME.fullmatch(name):
            try:
                with reading(file := folder / name):
                    contents[file] = _contents(file)
            except DamageError as error:
                if error.damage.cause == MISSING and steady_listing(folder) != names:  # a compaction took it
                    return holdings(folder)
                held.damaged.append(error.damage)
        elif name.endswith(".parquet"):
            held.loose[name.removesuffix(".parquet")] = folder / name
    for file in sorted(contents, key=lambda file: -len(contents[file])):
        new = {part: place for part, place in contents[file].items() if part not in held.bundled}
        held.overlaps |= len(new) < len(contents[file])
        (held.bundles if new else held.spare).append(file)
        held.bundled |= new
    held.spare += [held.loose.pop(part) for part in sorted(held.loose.keys() & held.bundled.keys())]
    held.overlaps |= bool(held.spare)
    return held


def read_bundled(place: Place) -> pa.Table:
    """With the columns that the bundle has."""
    with reading(place.file):
        bounds = _group_bounds(place.file)
        groups = [at for at in range(len(bounds) - 1) if bounds[at] < place.first + place.rows]
        groups = [at for at in groups if bounds[at + 1] > place.first]
        if not groups:
            return pq.read_schema(place.file).empty_table()
        rows = pa.concat_tables([_row_group(place.file, at) for at in groups])
        return rows.slice(place.first - bounds[groups[0]], place.rows)


@lru_cache(maxsize=1024)
def _contents(file: Path) -> dict[str, Place]:
    with file.open("rb") as stream:
        metadata = pq.read_metadata(stream)
    counts = json.loads((metadata.metadata or {}).get(PARTS_KEY.encode(), b"{}"))
    if not counts or sum(counts.values()) != metadata.num_rows:
        raise ValueError("its footer does not list its rows")
    firsts = accumulate(counts.values(), initial=0)
    return {part: Place(file, first, rows) for (part, rows), first in zip(counts.items(), firsts, strict=False)}


@lru_cache(maxsize=64)
def _group_bounds(file: Path) -> list[int]:
    with file.open("rb") as stream:
        metadata = pq.read_metadata(stream)
    return list(accumulate((metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)), initial=0))


@lru_cache(maxsize=8)
def _row_group(file: Path, number: int) -> pa.Table:
    """Parts are in order of time, so those that are read together share a few of these."""
    with file.open("rb") as stream:
        return pq.ParquetFile(stream).read_row_group(number, use_threads=False)
