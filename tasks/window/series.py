"""Forecasts or actuals by series: their values in one interval, as they were known at a given time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import first_rows, group_numbers
from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.config.url_template import is_url, names_span
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, MINUTE_US, instant, micros
from flexclear.data_lake.store.snapshot import Snapshot, records
from flexclear.models.network.grid import Floats, Ints

_CACHED_DAYS = 4
_KEY = ["network", "bus", "kind"]
_UNKNOWN = LONG_AGO - 1  # older than a row with no issue time


class Series(NamedTuple):
    """What is forecast or measured: load, PV or wind, at one bus or in a whole network."""

    network: str
    bus: int | None  # None: the network's total
    kind: str

    def __str__(self) -> str:
        where = f'of "{self.network}" in total' if self.bus is None else f'at bus {self.bus} of "{self.network}"'
        return f"{self.kind} {where}"


@dataclass(frozen=True, eq=False)
class SeriesValues:
    """One interval's values, one entry a series. NaN: no value; in `q_mvar`, none given."""

    series: tuple[Series, ...]
    p_mw: Floats
    q_mvar: Floats

    def filled_from(self, other: "SeriesValues") -> "SeriesValues":
        empty = np.isnan(self.p_mw)
        p_mw, q_mvar = np.where(empty, other.p_mw, self.p_mw), np.where(empty, other.q_mvar, self.q_mvar)
        return replace(self, p_mw=p_mw, q_mvar=q_mvar)


@dataclass(frozen=True)
class Scenario:
    """`values` has only the series that have rows for this scenario: fill it from the forecast."""

    name: str
    probabilities: tuple[float, ...]  # each that its rows state, which should be one
    values: SeriesValues
    beside_forecast: bool  # all of its series have a row with no scenario too


@dataclass(frozen=True)
class Coverage:
    """From a series' first start to its last end, among the rows known at some time."""

    start: datetime
    end: datetime
    only_in_replies: bool  # of URLs that name their span


@dataclass(frozen=True, eq=False)
class _SeriesOfDay:
    """One entry for each row and interval, in order of interval and then of issue."""

    bounds: Ints  # where each interval's entries begin
    series: Ints
    scenario: Ints  # 0: none; else 1 + its place in `names`
    issued: Ints
    ready: Ints  # when it could be known: an actual that spans several intervals, not before the last has ended
    numbers: Floats  # p_mw, q_mvar, probability
    names: list[str]
    disputed: Ints  # interval, series and issue time of the rows that contradict each other


class SeriesBook:
    """One table of a snapshot, `forecasts` or `actuals`. It keeps a few days in memory."""

    def __init__(self, inputs: Snapshot, table: str, settings: Settings) -> None:
        self._inputs, self._table, self._interval_us = inputs, table, settings.interval_minutes * MINUTE_US
        self._day = lru_cache(_CACHED_DAYS)(self._load)
        self._issues: dict[int, Ints] = {}

    @cached_property
    def series(self) -> tuple[Series, ...]:
        """All that the table has at any time, in a fixed order."""
        unlike = {entry.series: entry for entry in self._inputs.entries[self._table]}.values()
        whole = [replace(entry, holds_from=LONG_AGO, holds_to=FOREVER) for entry in unlike]
        frames = (frame for entry in whole for frame in self._inputs.batches(entry, [*_KEY, "start", "end"]))
        firsts = (frame[_KEY].iloc[first_rows(group_numbers(frame[_KEY]))] for frame in frames)
        found = {Series(*row) for rows in firsts for row in records(rows)}
        return tuple(sorted(found, key=lambda one: (one.network, one.kind, one.bus is not None, one.bus)))

    def values(self, start: datetime, known_at: datetime | None = None) -> SeriesValues:
        """Each series' newest value issued by `known_at`, or ever. Of a set of scenarios it is their mean."""
        day, at = self._known(start, known_at)
        plain = at[day.scenario[at] == 0] if day.names else at
        numbers = np.full((len(self.series), 3), np.nan)
        numbers[day.series[plain]] = day.numbers[plain]  # the last, which is the newest, stays
        if len(plain) < len(at):
            issued = np.full(len(self.series), _UNKNOWN)
            issued[day.series[plain]] = day.issued[plain]
            at, weight = self._scenario_rows(day, at)
            newer = day.issued[at] > issued[day.series[at]]
            at, weight = at[newer], weight[newer]
            numbers[day.series[at]] = 0.0
            np.add.at(numbers, day.series[at], day.numbers[at] * weight[:, None])
        return SeriesValues(self.series, numbers[:, 0].copy(), numbers[:, 1].copy())

    def scenarios(self, start: datetime, known_at: datetime | None = None) -> tuple[Scenario, ...]:
        """The scenarios of each series' newest issue, by name."""
        if not self._day(micros(start) // DAY_US).names:
            return ()
        day, at = self._known(start, known_at)
        plain = day.series[at[day.scenario[at] == 0]]
        at, _ = self._scenario_rows(day, at)
        found = []
        for number in np.unique(day.scenario[at]):
            own = day.scenario[at] == number
            numbers = np.full((len(self.series), 3), np.nan)
            numbers[day.series[at[own]]] = day.numbers[at[own]]
            values = SeriesValues(self.series, numbers[:, 0].copy(), numbers[:, 1].copy())
            stated = np.unique(numbers[~np.isnan(numbers[:, 2]), 2]).tolist()
            beside = bool(np.isin(day.series[at[own]], plain).all())
            found.append(Scenario(day.names[number - 1], tuple(stated), values, beside))
        return tuple(found)

    def issues(self, time: datetime) -> Ints:
        """The times at which rows for the UTC day that holds `time` became known, in order; LONG_AGO for always."""
        return np.unique(self._day(micros(time) // DAY_US).ready)

    def disputed(self, start: datetime, known_at: datetime) -> list[Series]:
        """The series with rows for this interval that were rejected for contradicting each other."""
        time = micros(start)
        interval, series, issued = self._day(time // DAY_US).disputed
        found = series[(interval == time % DAY_US // self._interval_us) & (issued <= micros(known_at))]
        return [self.series[at] for at in dict.fromkeys(found.tolist())]

    def coverage(self, positions: list[int], known_at: datetime | None = None) -> list[Coverage | None]:
        """For each of these series, or None if none of its rows was known."""
        if unread := [at for at in positions if at not in self._issues]:
            self._read_issues(unread)
        found: list[Coverage | None] = []
        for at in positions:
            issued, first, last, reply = self._issues[at]
            known = issued <= (micros(known_at) if known_at else FOREVER)
            if known.any():
                found.append(Coverage(instant(first[known].min()), instant(last[known].max()), bool(reply.all())))
            else:
                found.append(None)
        return found

    def continues_after(self, start: datetime, known_at: datetime) -> bool:
        """Whether any row known by then is for this interval or a later one."""
        time, known = micros(start), micros(known_at)
        day = self._day(time // DAY_US)
        if (day.issued[day.bounds[time % DAY_US // self._interval_us] :] <= known).any():
            return True
        later = [entry for entry in self._inputs.entries[self._table] if entry.overlaps(time, FOREVER)]
        frames = (frame for entry in later for frame in self._inputs.batches(entry, ["start", "end", "issued_at"]))
        return any(((frame["end"] > time) & (frame["issued_at"] <= known)).any() for frame in frames)

    def _known(self, start: datetime, known_at: datetime | None) -> tuple[_SeriesOfDay, Ints]:
        time = micros(start)
        day, interval = self._day(time // DAY_US), time % DAY_US // self._interval_us
        low, high = day.bounds[interval : interval + 2]
        if known_at is None:
            return day, np.arange(low, high)
        return day, low + np.flatnonzero(day.ready[low:high] <= micros(known_at))

    def _scenario_rows(self, day: _SeriesOfDay, at: Ints) -> tuple[Ints, Floats]:
        """Those of each series' newest issue, with weights that add up to 1 for each series."""
        newest = np.full(len(self.series), _UNKNOWN)
        np.maximum.at(newest, day.series[at], day.issued[at])
        at = at[(day.scenario[at] > 0) & (day.issued[at] == newest[day.series[at]])]
        series, weight = day.series[at], day.numbers[at, 2]
        stated = np.bincount(series, weight)[series] > 0  # false too where one is empty: then all are equally likely
        weight = np.where(stated, weight, 1.0)
        return at, weight / np.bincount(series, weight)[series]

    def _positions(self, frame: pd.DataFrame) -> Ints:
        group = frame.groupby(_KEY, dropna=False, sort=False).ngroup().to_numpy()
        numbers, first = np.unique(group, return_index=True)
        positions = np.zeros(len(numbers), np.int64)
        positions[numbers] = [self._position[Series(*row)] for row in records(frame[_KEY].iloc[first])]
        return positions[group]

    @cached_property
    def _position(self) -> dict[Series, int]:
        return {series: at for at, series in enumerate(self.series)}

    def _load(self, day: int) -> _SeriesOfDay:
        frame = self._inputs.rows(self._table, day * DAY_US, (day + 1) * DAY_US)
        count = DAY_US // self._interval_us
        first = np.clip((frame["start"].to_numpy() - day * DAY_US) // self._interval_us, 0, count)
        length = np.clip(-((day * DAY_US - frame["end"].to_numpy()) // self._interval_us), 0, count) - first
        row = np.repeat(np.arange(len(frame)), length)
        interval = first[row] + np.arange(len(row)) - np.repeat(length.cumsum() - length, length)
        scenario, names = pd.factorize(frame["scenario"], sort=True)
        keys = np.stack([scenario[row] + 1, self._positions(frame)[row], frame["issued_at"].to_numpy()[row], interval])
        order = np.lexsort(keys)
        keys, numbers = keys[:, order], frame[["p_mw", "q_mvar", "probability"]].to_numpy(float)[row[order]]

        # Of rows under one key, keep one if they agree and none if they differ.
        fresh = np.r_[True, (np.diff(keys) != 0).any(axis=0)][: len(order)]
        group = fresh.cumsum() - 1
        leader = numbers[fresh][group]
        differs = ((numbers != leader) & ~(np.isnan(numbers) & np.isnan(leader))).any(axis=1)
        disputed = np.isin(group, group[differs])
        kept = fresh & ~disputed
        scenario, series, issued, interval = keys[:, kept]
        bounds = interval.searchsorted(np.arange(count + 1))
        ready = issued
        if self._table == "actuals":
            ends = frame["end"].to_numpy()[row[order]][kept]
            longer = ends > day * DAY_US + (interval + 1) * self._interval_us
            ready = np.maximum(issued, np.where(longer, ends, LONG_AGO))
        contradictions = keys[:, fresh & disputed][[3, 1, 2]]
        return _SeriesOfDay(bounds, series, scenario, issued, ready, numbers[kept], list(names), contradictions)

    def _read_issues(self, positions: list[int]) -> None:
        """For each series and issue time, the first start and the last end."""
        for at in positions:
            self._issues[at] = np.empty((4, 0), np.int64)
        if not (found := list(self._spans(positions))):
            return
        spans = pd.concat(found)
        for at, own in spans.groupby("at"):
            self._issues[at] = own[["issued_at", "start", "end", "reply"]].to_numpy().T

    def _spans(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        for entry in self._inputs.entries[self._table]:
            for frame in self._inputs.batches(entry, [*_KEY, "start", "end", "issued_at"]):
                frame = frame.assign(at=self._positions(frame))
                wanted = frame[frame["at"].isin(positions)]
                spans = wanted.groupby(["at", "issued_at"], as_index=False).agg({"start": "min", "end": "max"})
                yield spans.assign(reply=int(is_url(entry.source) and names_span(entry.source)))
