"""Which row of the energy table holds for a resource in an interval, of those that were known."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from typing import Any

import pandas as pd

from flexclear.data_lake.config.settings import FILE, Settings
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, MINUTE_US
from flexclear.data_lake.schemas.input_tables import ENERGY
from flexclear.data_lake.store.input_store import Entry
from flexclear.data_lake.store.snapshot import Snapshot, records
from flexclear.models.market.window import Room
from flexclear.tasks.window.energy_count import Count

Whose = tuple[str | None, str | None]  # a provider and a resource, of which a bad row may lack either


@dataclass(frozen=True)
class EnergyLimit:
    """A row of the energy table. Times are microseconds. A bad one has a `fault`, and no `count`."""

    start: int
    end: int
    issued_at: int
    place: str
    count: Count | None = None
    fault: str | None = None


class EnergyBook:
    """The energy limits of a snapshot. Times are microseconds."""

    def __init__(self, inputs: Snapshot, settings: Settings) -> None:
        self._inputs, self._step = inputs, settings.interval_minutes * MINUTE_US
        self._gate = settings.gate_closure_minutes * MINUTE_US
        self._expected = bool(settings.sources.energy)
        self._day = lru_cache(2)(self._limits_from)

    def holding(self, start: int, window_start: int) -> dict[Whose, list[EnergyLimit]]:
        """The rows that hold at some time in an interval, the latest last. Most resources have one."""
        found = {}
        for whose, rows in self._day(window_start // DAY_US).items():
            if own := _holding(rows, start, start + self._step, window_start - self._gate):
                found[whose] = own
        return found

    def _limits_from(self, day: int) -> dict[Whose, list[EnergyLimit]]:
        """Those that may hold in a window of one UTC day, in the order of their starts and then of their issues."""
        entries, limits = self._inputs.entries[ENERGY.name], defaultdict(list)
        if self._expected and all(entry.provider for entry in entries):
            limits[None, None].append(EnergyLimit(LONG_AGO, FOREVER, LONG_AGO, FILE, fault="no file was read."))
        begun, known = day * DAY_US, day * DAY_US - self._gate
        senders = defaultdict(list)
        for entry in _not_replaced(entries, begun, known):
            senders[entry.provider].append(entry)
        for sender, own in senders.items():
            rows = Snapshot(self._inputs.store, own).rows(ENERGY.name, valid=None)
            # A row in a provider's folder that names another can cost only its sender.
            for row in records(_from_last_restart(rows.assign(provider=sender) if sender else rows, begun, known)):
                limits[row.provider, row.resource].append(_limit(row))
        for (provider, resource), declared in limits.items():
            if provider and resource:  # a row with no provider may have been meant to replace this one's
                declared += limits.get((None, resource), ())
        return {whose: sorted(own, key=attrgetter("start", "issued_at", "place")) for whose, own in limits.items()}


def _not_replaced(entries: Sequence[Entry], begun: int, known: int) -> list[Entry]:
    """A provider may send its levels every interval, and each file stays. Those it has replaced are not opened."""
    latest: dict[tuple[str, str], int] = defaultdict(lambda: LONG_AGO)
    for one in entries:
        if one.provider and one.series and one.first_start <= begun and one.received_at <= known:
            latest[one.provider, one.series] = max(latest[one.provider, one.series], one.first_start)
    return [one for one in entries if one.first_start >= latest[one.provider, one.series]]


def _from_last_restart(rows: pd.DataFrame, begun: int, known: int) -> pd.DataFrame:
    starts = rows["start"].where((rows["start"] <= begun) & (rows["issued_at"] <= known), LONG_AGO)
    last = starts.groupby([rows["provider"], rows["resource"]], dropna=False).transform("max")
    return rows[(rows["start"] >= last) | (rows["start"] == LONG_AGO)]


def _limit(row: Any) -> EnergyLimit:
    place = f"{row.file}, row {row.row}" if row.row else row.file
    if row.reason:
        end = row.end if row.end > row.start else FOREVER
        return EnergyLimit(row.start, end, row.issued_at, place, fault=row.reason)
    room = Room(row.provider, row.resource, row.turn_down_mwh, row.turn_up_mwh, row.efficiency or 1.0)
    return EnergyLimit(row.start, row.end, row.issued_at, place, Count(row.start, room))


def _holding(rows: list[EnergyLimit], start: int, end: int, known_at: int) -> list[EnergyLimit]:
    found = []
    for limit in _latest_first(rows, end, known_at):
        if limit.end > start:
            found.append(limit)
        if limit.start <= start:
            break
    # A row whose start cannot be read may have meant any time, so only a later issue replaces it.
    for limit in rows[: bisect_right(rows, LONG_AGO, key=attrgetter("start"))]:
        if limit.issued_at <= known_at and start < limit.end:
            mended = any(row.count and limit.issued_at < row.issued_at <= known_at for row in rows)
            found += [] if mended else [limit]
    return found[::-1]


def _latest_first(rows: list[EnergyLimit], end: int, known_at: int) -> Iterator[EnergyLimit]:
    """For each start before `end`, what its newest rows say."""
    first, last = (bisect_right(rows, time, key=attrgetter("start")) for time in (LONG_AGO, end - 1))
    known = (rows[at] for at in reversed(range(first, last)) if rows[at].issued_at <= known_at)
    for _, versions in groupby(known, attrgetter("start")):
        newest, *others = next(groupby(versions, attrgetter("issued_at")))[1]
        if bad := next((row for row in (newest, *others) if row.fault), None):
            yield bad
        elif other := next((row for row in others if (row.count, row.end) != (newest.count, newest.end)), None):
            fault = (
                f"it conflicts with {other.place}, which has the same resource, start and issued_at but differs. "
                "Remove one, or give the newer a later issued_at."
            )
            yield replace(newest, end=max(newest.end, other.end), count=None, fault=fault)
        else:
            yield newest
