"""Meter readings: which one holds at each moment, and a resource's mean over a span. Times are microseconds."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexclear.data_lake.messages.csv_text import csv_cell
from flexclear.data_lake.microseconds import DAY_US, slices
from flexclear.data_lake.store.input_store import Entry, InputStore
from flexclear.data_lake.store.snapshot import Snapshot

METERS = "meters"
_DAYS_AT_HAND = 64


class Resource(NamedTuple):
    provider: str
    name: str


class Step(NamedTuple):
    """A stretch of time with one reading."""

    start: int
    end: int
    metered_mw: float
    baseline_mw: float | None
    disputed: bool  # another reading differs, and nothing tells which is the newer


class Readings:
    """Of two readings, the operator's wins over a provider's own; then the later issued; then the later to arrive.

    A reading outlives its file, or tidying a folder would undo what was settled. It then yields to any that has one.
    """

    def __init__(self, store: InputStore) -> None:
        self._store, versions = store, store.versions(METERS)
        self._entries = list(_still_speaking(versions))
        there = {entry.file for entry, _, in_force in versions if in_force}
        self._standing = {entry.part: (not entry.provider, entry.file in there, at) for entry, at, _ in versions}
        self._day = lru_cache(_DAYS_AT_HAND)(self._read_day)
        self._steps = lru_cache(None)(self._resolve)

    def files_by_day(self, first: int, last: int) -> dict[int, list[object]]:
        """All that the readings of some UTC days depend on, by the day's number."""
        days = defaultdict[int, list[object]](list)
        for entry in self._entries:
            start, end = entry.span
            for day in range(max(start // DAY_US, first), min((end - 1) // DAY_US, last) + 1):
                held = max(start, day * DAY_US), min(end, (day + 1) * DAY_US)
                days[day].append((entry.part, held, self._standing[entry.part]))
        return days

    def steps(self, resource: Resource, start: int, end: int) -> list[Step]:
        """Those in a span, cut to it. There may be gaps between them."""
        found = []
        for day in range(start // DAY_US, (end - 1) // DAY_US + 1):
            steps = self._steps(resource, day)
            for step in steps[bisect_right(steps, start, key=lambda step: step.end) :]:
                if step.start >= end:
                    break
                found.append(step._replace(start=max(step.start, start), end=min(step.end, end)))
        return found

    def forget(self) -> None:
        self._steps.cache_clear()

    def _read_day(self, day: int) -> tuple[pd.DataFrame, dict[Resource, np.ndarray]]:
        span = day * DAY_US, (day + 1) * DAY_US
        inputs = Snapshot(self._store, (entry for entry in self._entries if entry.overlaps(*span)))
        rows = inputs.rows(METERS, *span).sort_values(["file", "row"])
        rows = rows.assign(start=rows["start"].clip(lower=span[0]), end=rows["end"].clip(upper=span[1]))
        names = rows["resource"].map({name: _as_ordered(name) for name in rows["resource"].unique()})
        return rows, {Resource(*key): at for key, at in rows.groupby([rows["provider"], names]).indices.items()}

    def _resolve(self, resource: Resource, day: int) -> list[Step]:
        frame, positions = self._day(day)
        if (resource := resource._replace(name=_as_ordered(resource.name))) not in positions:
            return []
        columns = ("start", "end", "metered_mw", "baseline_mw", "issued_at", "part")
        starts, ends, metered, baselines, issued, parts = (
            frame[name].to_numpy()[positions[resource]].tolist() for name in columns
        )
        ranks = [
            (*self._standing[part][:2], at, self._standing[part][2]) for at, part in zip(issued, parts, strict=True)
        ]
        steps = []
        for start, end, covering in slices(zip(starts, ends, strict=True)):
            best, *others = reversed(sorted(covering, key=ranks.__getitem__))
            # A revised reading need not repeat its baseline. But a provider cannot lend one to the operator's.
            given = (baselines[at] for at in (best, *others) if ranks[at][0] == ranks[best][0])
            baseline = next((mw for mw in given if not np.isnan(mw)), None)
            rivals = [at for at in others if ranks[at] == ranks[best]]
            disputed = any(metered[at] != metered[best] or abs(baselines[at] - baselines[best]) > 0 for at in rivals)
            steps.append(Step(start, end, metered[best], baseline, disputed))
        return steps


def _as_ordered(name: str) -> str:
    """A name may come back from an order with the quote that kept a spreadsheet from running it."""
    return str(csv_cell(name))


def _still_speaking(versions: list[tuple[Entry, int, bool]]) -> Iterator[Entry]:
    """The files in force, and of the others the times that no later version of the same file has covered."""
    covered: dict[str, list[tuple[int, int]]] = defaultdict(list)
    seen = set()
    for entry, _, in_force in sorted(reversed(versions), key=lambda version: not version[2]):
        pieces = [entry] if entry.rows and (in_force or (entry.file, entry.sha256) not in seen) else []
        for span in () if in_force else covered[entry.file]:
            pieces = [piece for whole in pieces for piece in whole.outside(*span)]
        seen.add((entry.file, entry.sha256))
        if pieces:
            covered[entry.file] = _merged([*covered[entry.file], entry.span])
        yield from pieces


def _merged(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        else:
            merged.append((start, end))
    return merged
