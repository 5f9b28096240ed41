"""The faults of market.toml that no single key shows."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatch
from itertools import combinations
from pathlib import Path
from typing import Any

# With the marks that break a line, or turn the direction of the text around.
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NOT_NAMES = {"expectation", "columns", "where", "series"}  # these quote users' files, whose headers may hold a break


def listed_tables(document: Mapping[str, Any], key: str) -> list[dict[str, Any]]:
    """Those under [[key]], before anything is known to be of the right type."""
    value = document.get(key)
    return [table for table in (value if isinstance(value, list) else [value]) if isinstance(table, dict)]


def control_characters(value: object, place: str = "") -> Iterator[str]:
    if isinstance(value, str) and (found := CONTROL.search(value)):
        yield f"{place} holds the control character U+{ord(found[0]):04X}. Take it out"
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from control_characters(item, f"{place}[{number}]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from control_characters(key, f"a key of {place or 'the file'}")
            if key not in _NOT_NAMES:
                yield from control_characters(item, f"{place}.{CONTROL.sub('?', key)}".lstrip("."))


def repeated_names(document: Mapping[str, Any]) -> Iterator[str]:
    """A row may name a provider by its code, so codes and names must differ among them all."""
    for kind in ("feeder", "provider"):
        seen: set[str] = set()
        for table in listed_tables(document, kind):
            written = (table.get("name"), table.get("eic"))
            names = {name.strip().casefold(): name for name in written if isinstance(name, str)}
            for repeated in sorted(names.keys() & seen):
                yield f'two {kind}s are named "{names[repeated]}". Give each its own name'
            seen |= names.keys()


def misplaced_folders(market: Path, folders: Mapping[str, str], own_paths: Sequence[str]) -> Iterator[str]:
    """A provider can read and write all of its folder. `own_paths` are the operator's grids, files and patterns."""

    def place(path: str) -> Path:
        return Path(os.path.normcase(os.path.realpath(market / path.replace("\\", "/"))))

    places = {name: place(folder) for name, folder in folders.items()}
    for (name, one), (other_name, other) in combinations(places.items(), 2):
        if one.is_relative_to(other) or other.is_relative_to(one):
            yield f'the folders of providers "{name}" and "{other_name}" overlap. Give each its own, side by side'
    for name, folder in places.items():
        subject, remedy = f'the folder of provider "{name}"', 'Give it one of its own, such as "providers/mill"'
        if place("market.toml").is_relative_to(folder) or place(".").is_relative_to(folder):
            yield f"{subject} holds the market's own files. {remedy}"
        elif place("lake").is_relative_to(folder) or folder.is_relative_to(place("lake")):
            yield f"{subject} overlaps the lake. {remedy}"
        else:
            for path in own_paths:
                if place(path).is_relative_to(folder) or _reaches(place(".").parts, place(path).parts, folder.parts):
                    yield f'"{path}" reaches into {subject}, whose in/ is read without it. Move it, or narrow it'


def _reaches(market: Sequence[str], pattern: Sequence[str], folder: Sequence[str]) -> bool:
    """Whether a pattern can match a file in a folder. What it shares with the market's own path is no pattern."""
    for depth, (wanted, name) in enumerate(zip(pattern, folder, strict=False)):
        if wanted == "**":
            return True
        literal = pattern[: depth + 1] == market[: depth + 1]
        if wanted != name and (literal or not fnmatch(name, wanted)):
            return False
    return len(pattern) > len(folder)
