"""The part of `check` that goes interval by interval."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import chain, islice

import numpy as np
import pandas as pd

from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, MINUTE_US, instant, micros, slices
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.schemas.names import MarketNames
from flexclear.data_lake.store.input_store import GRIDS
from flexclear.data_lake.times import ceil_time, show_time
from flexclear.models.clearing.deliverability import deliverable
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Bid, Feeder
from flexclear.tasks.audit.limit_study import WITH_GRID_FILE, LimitStudy
from flexclear.tasks.audit.plausibility import feeder_warnings
from flexclear.tasks.window.assemble import AssembledWindow, MissingForecast, PeriodForecast, WindowSource

# Every row is validated. These bound the work that is done interval by interval.
MAX_INTERVALS = 3_000
MAX_DELIVERABILITY_STUDIES = 400
BID_COLUMNS = [
    *("start", "bid_id", "provider", "network", "bus", "direction", "price"),
    *("offered_mw", "quantity_mw", "deliverable_mw", "deliverable_limit", "bus_name"),
]

_TIMES = ["start", "end", "issued_at"]
_Deliverables = list[tuple[float, str | None]]  # for each bid of a feeder, the MW and the limit that stops it


class Survey:
    """Assembles intervals as a run would, each as the binding one of its window."""

    def __init__(self, source: WindowSource) -> None:
        self.source, self._settings = source, source.settings
        self.bids: list[tuple] = []
        self.notes: list[str] = []
        self.limits = LimitStudy(source.settings.timezone)
        self._deliverable: dict[str, _Deliverables] = {}
        self._unstudied: datetime | None = None
        self._steady: tuple[int, int, AssembledWindow] | None = None  # from when to when it holds

    def study(self, first: datetime | None, last: datetime | None, *, intervals: bool) -> Iterator[Problem]:
        settings = self._settings
        starts = self._starts(first, last) if intervals else []
        # The heaviest import and the heaviest export of each feeder.
        extremes: dict[tuple[str, int], tuple[float, Feeder, str]] = {}
        refused_until = None
        for start in starts:
            try:
                assembled = self._assembled(start)
            except MissingForecast as error:
                if refused_until != start:  # once for each stretch
                    yield from (replace(problem, severity="warning") for problem in error.problems)
                refused_until = start + settings.interval
                continue
            except InputError as error:
                yield from error.problems
                continue
            # A link depends on what is activated, which only a run can tell.
            yield from (bid.problem for bid in assembled.rejected if bid.code != "conditional_link")
            yield from (bid.problem for bid in assembled.trimmed)
            yield from (Problem(note, code="stand_in", severity="warning") for note in assembled.notes)
            feeders = assembled.window.periods[0].feeders
            deliverables = [self._deliverable_in(feeder, start) for feeder in feeders]
            self._list_bids(start, assembled, deliverables)
            self.limits.add(start, feeders, [[mw for mw, _ in bids] for bids in deliverables])
            for feeder in feeders:
                for sign in (1, -1):
                    stress = sign * float(feeder.load_mw.sum() - feeder.generation_mw.sum())
                    if stress > extremes.get((feeder.grid.name, sign), (-np.inf,))[0]:
                        extremes[feeder.grid.name, sign] = stress, feeder, f"at {self._shown(start)}"

        cases = [(feeder, when) for _, feeder, when in extremes.values()]
        if not cases:
            unforecast = self._as_in_grid_files()
            self.limits.add(None, unforecast, [[np.nan] * len(feeder.bids) for feeder in unforecast])
            cases = [(feeder, WITH_GRID_FILE) for feeder in unforecast]
        files = {entry.source: entry.file for entry in self.source.inputs.entries[GRIDS]}
        for feeder, when in cases:
            yield from feeder_warnings(feeder, files[feeder.grid.name], when)
        self.bids.sort(key=lambda bid: bid[0])
        remedy = "Choose a span with --from."
        if self._unstudied:
            self.notes.append(f"deliverable_mw was not worked out {self._from(self._unstudied, starts)}. {remedy}")
        if self.limits.unstudied:
            self.notes.append(
                f"The feeders' limits were not checked {self._from(self.limits.unstudied, starts)}. {remedy}"
            )

    def _assembled(self, start: datetime) -> AssembledWindow:
        """Far from any time at which a row begins, ends or is issued, each interval is as the one before it."""
        time, settings = micros(start), self._settings
        if self._steady and self._steady[0] <= time <= self._steady[1]:
            return self._steady[2]
        assembled = self.source.window(start, 1)
        if not (assembled.notes or assembled.rejected or assembled.levels):  # these may name the time
            step = settings.interval_minutes * MINUTE_US
            # A link looks back a day, and a row is seen from the gate closure after its issue.
            reach = DAY_US + settings.gate_closure_minutes * MINUTE_US + step
            at = self._changes.searchsorted(time, side="right")
            first, last = int(self._changes[at - 1]) + reach, int(self._changes[at]) - step
            if first <= time <= last:
                self._steady = first, last, assembled
        return assembled

    @cached_property
    def _changes(self) -> np.ndarray:
        inputs = self.source.inputs
        entries = (entry for table in INPUT_TABLES for entry in inputs.entries[table])
        frames = (frame for entry in entries for frame in inputs.batches(entry, _TIMES, valid=None))
        times = [pd.unique(frame.to_numpy().ravel()) for frame in frames]
        return np.unique(np.concatenate([[LONG_AGO, FOREVER], *times]))

    @cached_property
    def names(self) -> MarketNames:
        return MarketNames({name: self.source.inputs.grid(name).bus_names.of for name in self._settings.networks})

    def _starts(self, first: datetime | None, last: datetime | None) -> list[datetime]:
        """Those that were asked for, or that have bids or lie ahead. What matters most is studied first."""
        inputs, step = self.source.inputs, self._settings.interval_minutes * MINUTE_US
        bids = list(inputs.rows("bids")[["start", "end"]].drop_duplicates().itertuples(index=False, name=None))
        on_file = bids + [entry.span for entry in inputs.entries["forecasts"] if entry.rows]
        low, high = micros(first or datetime.now(UTC)) // step * step, micros(last) if last else FOREVER
        groups = [_ranges([(low, high)] if first and last else on_file, low, high, step)]
        if not first:
            past, history = (_ranges(spans, LONG_AGO, min(low, high), step) for spans in (bids, on_file))
            if not groups[0] and history and (not past or sum(map(len, history)) <= DAY_US // step):
                past = history  # a study with no bids, or a short one
            soon = _ranges(on_file, low, min(low + DAY_US, high), step)
            groups = [_ranges(bids, low, high, step), soon, [span[::-1] for span in reversed(past)], groups[0]]
        chosen: dict[int, None] = {}
        for group in groups:
            fresh = (start for start in chain(*group) if start not in chosen)
            chosen |= dict.fromkeys(sorted(islice(fresh, MAX_INTERVALS - len(chosen))))
            if (left := next(fresh, None)) is not None:
                which = "up to" if left < low else "from"
                note = f"Intervals {which} {self._shown(instant(left))}{' on' * (left >= low)} were not all studied."
                self.notes.append(f"{note} Choose them with --from.")
                break
        return list(map(instant, chosen))

    def _from(self, start: datetime, starts: list[datetime]) -> str:
        """In words, the intervals that were studied no sooner than this one."""
        rest = starts[starts.index(start) :]
        if starts == sorted(starts):
            return f"from {self._shown(start)} on"
        return f"for up to {len(rest):,} intervals between {self._shown(min(rest))} and {self._shown(max(rest))}"

    def _as_in_grid_files(self) -> tuple[Feeder, ...]:
        now = ceil_time(datetime.now(UTC), self._settings.interval)
        values = self.source.forecasts.values(now)
        period = self.source.assemble([PeriodForecast(now, replace(values, p_mw=values.p_mw * np.nan))]).window.periods[
            0
        ]
        return period.feeders

    def _list_bids(self, start: datetime, assembled: AssembledWindow, deliverables: list[_Deliverables]) -> None:
        period = assembled.window.periods[0]
        offered = {(bid.provider, bid.bid_id): bid.offered_mw for bid in assembled.trimmed}

        def add(network: str, bid: Bid, mw: float | None, limit: str | None) -> None:
            whole = offered.get((bid.provider, bid.bid_id), bid.quantity_mw)
            terms = bid.bid_id, bid.provider, network, bid.bus, bid.direction, bid.price
            limit = limit and self.names.named(network, limit)
            self.bids.append((start, *terms, whole, bid.quantity_mw, mw, limit, self.names.of(network).get(bid.bus)))

        for bid in period.transmission.bids:
            add(TRANSMISSION, bid, bid.quantity_mw, None)
        for feeder, found in zip(period.feeders, deliverables, strict=True):
            for bid, (mw, limit) in zip(feeder.bids, found, strict=True):
                add(feeder.grid.name, bid, mw, limit)
        for cut in assembled.trimmed:
            if cut.mw == 0:
                terms = cut.bid_id, cut.provider, cut.network, cut.bus, cut.direction, cut.price
                name = self.names.of(cut.network).get(cut.bus)
                self.bids.append((start, *terms, cut.offered_mw, 0.0, 0.0, "the forecast at its bus", name))

    def _deliverable_in(self, feeder: Feeder, start: datetime) -> _Deliverables:
        unknown: _Deliverables = [(np.nan, None)] * len(feeder.bids)
        if feeder.bids and feeder.fingerprint not in self._deliverable:
            if len(self._deliverable) >= MAX_DELIVERABILITY_STUDIES:
                self._unstudied = self._unstudied or start
                return unknown
            try:
                self._deliverable[feeder.fingerprint] = deliverable(feeder)
            except SolverError as error:
                self.notes.append(
                    f'deliverable_mw is unknown for "{feeder.grid.name}" at {self._shown(start)}: {error}'
                )
        return self._deliverable.get(feeder.fingerprint, unknown)

    def _shown(self, time: datetime) -> str:
        return show_time(time, self._settings.timezone)


def _ranges(spans: list[tuple[int, int]], low: int, high: int, step: int) -> list[range]:
    """The starts of the intervals that some span covers between two times, in order."""
    ranges = (range(-(-max(start, low) // step) * step, min(end, high), step) for start, end, _ in slices(spans))
    return list(filter(None, ranges))
