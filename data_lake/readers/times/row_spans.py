"""From when to when each row of a sheet holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import constant, with_columns
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import Faults, quoted
from flexclear.data_lake.microseconds import DAY_US, HOUR_US, MINUTE_US
from flexclear.data_lake.readers.cells.headers import TIMES
from flexclear.data_lake.readers.cells.layout import Layout
from flexclear.data_lake.readers.cells.sheet import Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import is_hour_alone
from flexclear.data_lake.readers.cells.time_columns import BARE_STAMP, CHOSEN, NAMED, Timing, clock_text
from flexclear.data_lake.readers.times.clocks import Clocks, Told
from flexclear.data_lake.readers.times.cross_check import CrossCheck, edge_by_periods
from flexclear.data_lake.readers.times.durations import parse_duration
from flexclear.data_lake.readers.times.numbered import numbered_spans
from flexclear.data_lake.readers.times.steps import fill_ends, mend_ends
from flexclear.data_lake.readers.times.to_utc import NO_TIME, Moments, on_the_clock, resolve_ends, shifted

_END_OF_DAY = re.compile(r"(?<![:\d])24:00")
# But "period ending 31 July" says what a report covers.
_TITLE_OF_ENDS = re.compile(
    r"\b(?:(?:hour|interval|period)[ -]ending|end of (?:the |each )?(?:hour|interval|period))\b(?!:? (?:\w+ )?\d)",
    re.IGNORECASE,
)

_Times = dict[str, np.ndarray]


@dataclass(frozen=True)
class RowFacts:
    """What the times of a table's rows depend on, beside their own columns."""

    keys: pd.DataFrame  # what tells one run of rows in time from another
    filled: np.ndarray  # the rows that have a value
    series: bool  # forecasts or actuals
    complete: Callable[[_Times], None]  # gives an end to each row that has only a start


@dataclass(frozen=True)
class Spans:
    times: _Times  # start, end and issued_at in microseconds of UTC
    columns: str = ""  # which were used, in words
    zone: str = ""


def read_times(sheet: Sheet, layout: Layout, spec: SourceSpec, timezone: str, rows: RowFacts, faults: Faults) -> Spans:
    return _SpanReader(Clocks(sheet, layout.times, spec, timezone, rows.keys), layout, rows, faults).read()


class _SpanReader:
    def __init__(self, clocks: Clocks, layout: Layout, rows: RowFacts, faults: Faults) -> None:
        self._clocks, self._layout, self._rows, self._faults = clocks, layout, rows, faults
        self._times = {name: constant(NO_TIME, len(clocks.sheet.rows), np.int64) for name in TIMES}
        self._others = list(layout.times.others)

    def read(self) -> Spans:
        clocks, layout, times = self._clocks, self._layout.times, self._times
        lead = clocks.read(layout.lead) if layout.lead else None
        issued = self._read_issue_times(lead)
        if not lead:
            if layout.end:
                times["end"] = clocks.read(layout.end, self._faults).moments.early
            return Spans(times)
        lead, end, edge = self._choose(lead, clocks.read(layout.end) if layout.end else None)
        for told in filter(None, (lead, end)):
            clocks.read(told.timing, self._faults, None if told.zoned else told.zone)
        clocks.check_zone(lead)
        if self._rows.series and lead.timing.clock:
            self._refuse_trading_days(lead, (_with_late_midnights(lead) if edge == "end" else lead.moments).wall)
        if lead.timing.periods:
            lengths = self._stated_lengths(np.ones(len(lead.known), bool))
            times["start"], times["end"] = numbered_spans(clocks, lead, lengths, self._rows.filled, self._faults)
        elif edge == "end":
            self._from_ends(lead)
        else:
            self._from_starts(lead, end)
        self._rows.complete(times)
        CrossCheck(clocks, lead, edge, times).run(self._others)

        used = {"periods" if lead.timing.periods else f"{edge}s": lead.timing, "issue times": issued}
        used |= {"ends": end.timing} if end else {}
        columns = ", ".join(f"{what} in {timing.label}" for what, timing in used.items() if timing)
        by_row = lead.moments.marked.any()
        zone = str(lead.zone)
        if by_row:
            zone = f"the offset in {lead.zone_from or 'each time, or else ' + zone}"
        origin = lead.zone_from or (clocks.home_from if lead.zone is clocks.home else "header")
        return Spans(times, columns, zone if by_row else f"{zone} ({origin})")

    def _read_issue_times(self, lead: Told | None) -> Timing | None:
        clocks, layout = self._clocks, self._layout.times
        issued = layout.issued or (self._stamp_of_issue(lead) if lead and self._rows.series else None)
        for name, timing in (("issued_at", issued), ("document_created_at", layout.created)):
            if timing:
                moments = clocks.read(timing, self._faults, self._zone_beside(timing, lead)).moments
                doubtful = moments.early != moments.late
                if timing.rank < NAMED or "issue" in timing.header.words:
                    reason = f"Its {name} is ambiguous: it falls in a clock change. Add its UTC offset."
                    self._faults.add(doubtful, reason)
                    self._times[name] = np.where(doubtful, NO_TIME, moments.early)
                else:  # by the later reading, no row is known too soon
                    self._times[name] = np.maximum(moments.early, moments.late)
        clocks.issued = self._times["issued_at"]
        return issued

    def _stamp_of_issue(self, lead: Told) -> Timing | None:
        """Beside a column that names the interval, a bare "timestamp" with other times says when the row was made."""
        timing = next((other for other in self._others if other.rank == BARE_STAMP), None)
        if not timing or lead.timing.role or lead.timing.periods:
            return None
        stamp = self._clocks.read(timing)
        lag = (stamp.moments.early - lead.moments.early)[stamp.known & lead.known]
        if stamp.zoned != lead.zoned or 2 * np.count_nonzero(lag) <= len(lag):
            return None
        if np.median(lag) >= HOUR_US or lag.min() == lag.max() > 0:
            return None
        self._others.remove(timing)
        return timing

    def _zone_beside(self, timing: Timing, other: Told | None) -> tzinfo | None:
        """A time that names no zone is in the one that the header beside it names."""
        return other.zone if other and other.zoned and "local" not in timing.header.words else None

    def _choose(self, lead: Told, end: Told | None) -> tuple[Told, Told | None, str]:
        """The times that place the rows, those that end them, and which end of its interval the first marks."""
        timing, stamps = lead.timing, self._clocks.spec.stamps
        if end and timing.periods and end.timing.rank > CHOSEN:
            self._others.append(end.timing)
            end = None
        if timing.periods or (lead.ends.wall != NO_TIME).any():
            return lead, end and self._in_step(lead, end)[1], "start"
        if not end or not end.known.any():
            return lead, None, stamps or self._edge(lead)
        both = lead.known & end.known
        same = (lead.moments.early == end.moments.early) | (lead.moments.late == end.moments.early)
        same |= (lead.zoned == end.zoned) & (lead.moments.wall == end.moments.wall) & (lead.zone == end.zone)
        if not timing.role and (stamps == "end" or (not stamps and 2 * same[both].sum() > both.sum())):
            return self._by_ends(lead, end)
        if end.timing.header.hour_ending and (lead.moments.wall[both] % HOUR_US).any():
            self._others.append(end.timing)  # of the hour that a shorter row lies in
            return lead, None, stamps or self._edge(lead)
        start, finish = self._in_step(lead, end)
        if self._rows.series and end.zoned and not lead.zoned and not timing.role and not stamps:
            step = _step(end)
            if step and _length(start, finish) != step:  # the times are on some other clock
                return self._by_ends(lead, end)
        return start, finish, "start"

    def _by_ends(self, lead: Told, end: Told) -> tuple[Told, None, str]:
        used, other = (lead, end) if lead.zoned and not end.zoned else (end, lead)
        self._others.append(other.timing)
        return used, None, "end"

    def _in_step(self, start: Told, end: Told) -> tuple[Told, Told]:
        """Where only one of the two names its zone the other shares it, unless the rows fit together without that."""
        if start.zoned == end.zoned or (self._rows.series and _length(start, end) == _step(start) != 0):
            return start, end
        bare, zoned = (end, start) if start.zoned else (start, end)
        shared = self._clocks.read(bare.timing, zone=self._zone_beside(bare.timing, zoned))
        return (start, shared) if start.zoned else (shared, end)

    def _edge(self, lead: Told) -> str:
        """Of a row's one time, when the source does not say."""
        clocks, timing = self._clocks, lead.timing
        if timing.role:
            if timing.role != (said := timing.header.role or timing.role) and timing.rank == CHOSEN:
                message = f"{timing.label} was read as the rows' {timing.role}s, against its header. "
                clocks.warn(f'{message}If they are their {said}s, set stamps = "{said}" in the source.', "stamps")
            return timing.role
        if not lead.known.any():
            return "start"
        wall = lead.moments.wall
        lengths = self._stated_lengths(np.zeros(len(wall), bool))
        if edge := edge_by_periods(clocks, lead, np.where(lengths > 0, lengths, _step(lead))):
            return edge
        remedy = 'set stamps = "end" or stamps = "start" in the source.'
        cells = clocks.sheet.columns[timing.columns[-1].place]
        if len(timing.columns) == 1 and any(map(is_hour_alone, cells.sample())):
            message = f"{timing.label} names hours, which may begin or end at the time that is written. To say which, "
            raise clocks.refusal(message + remedy, "stamps")
        if note := _TITLE_OF_ENDS.search(clocks.sheet.title):
            message = f"the title says {quoted(note[0])}, but {timing.label} would be read as starts. To say which, "
            raise clocks.refusal(message + remedy, "stamps")
        midnights = lead.known & (wall % DAY_US == 0)
        late = cells.spread((bool(_END_OF_DAY.search(clock_text(value) or "")) for value in cells.values), bool)
        closing = self._rows.series and _midnights_close_days(lead)
        if midnights.any() and (closing or late[midnights].all()):
            sign = "00:00 as the last time of a date" if closing else "24:00 and no 00:00"
            message = (
                f"{timing.label} has {sign}, so its times were read as the ends of intervals. "
                'Set stamps = "end" in the source, as a file that stops sooner would not show it.'
            )
            clocks.warn(message, "stamps")
            return "end"
        first, last, step = wall[lead.known].min(), wall[lead.known].max(), _step(lead)
        like_ends = 0 < step == first % DAY_US <= HOUR_US and (not last % DAY_US or "settlement" in timing.header.words)
        if like_ends and "bid_id" not in clocks.keys:
            message = (
                f"the times under {timing.label} were read as starts, but begin one step after midnight, as the ends "
                f"of intervals would. To say which they are, {remedy}"
            )
            clocks.warn(message, "stamps")
        return "start"

    def _refuse_trading_days(self, lead: Told, wall: np.ndarray) -> None:
        """A date that holds on past midnight, as a gas day's does, would put its last hours a day early."""
        keys = self._clocks.keys.assign(issued_at=self._clocks.issued)
        series = keys.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()
        once = lead.known & ~keys.assign(wall=wall).duplicated(keep=False).to_numpy()
        rows = np.flatnonzero(once)[np.argsort(series[once], kind="stable")]
        moves, step = np.where(np.diff(series[rows]) == 0, np.diff(wall[rows]), 0), _step(lead)
        if not 0 < step <= HOUR_US:
            return
        for way in (1, -1):
            back = (moves == way * (step - DAY_US)) & (np.diff(wall[rows] // DAY_US) == 0)
            if back.any() and 2 * (moves == way * step).sum() > len(moves):
                message = (
                    f"the times under {lead.timing.label} run past midnight while the date stays, as in a trading day. "
                    "Give each row its calendar date."
                )
                raise self._clocks.refusal(message, "stamps", int(rows[back.argmax() + (way > 0)]))

    def _stated_lengths(self, needed: np.ndarray) -> np.ndarray:
        """By a column or by the source, else 0. It is a fault if one that is `needed` cannot be read."""
        sheet, layout = self._clocks.sheet, self._layout
        lengths = np.zeros(len(sheet.rows), np.int64)
        if "resolution" in layout.places:
            column = sheet.columns[layout.places["resolution"]]
            lengths = column.spread((parse_duration(as_text(value)) or 0 for value in column.values), np.int64)
            heading = quoted(layout.headers["resolution"].text)
            reason = f'Its {heading} is not a length of time. Write minutes, or one such as "PT15M" or "1 h".'
            self._faults.add(needed & column.filled() & (lengths == 0), reason)
        return np.where(lengths > 0, lengths, (self._clocks.spec.resolution_minutes or 0) * MINUTE_US)

    def _from_starts(self, lead: Told, end: Told | None) -> None:
        clocks, times = self._clocks, self._times
        times["start"] = clocks.place(lead.moments, lead.zone, self._faults)
        times["end"] = resolve_ends(end.moments if end else lead.ends, lead.moments, times["start"])
        fill_ends(times, self._stated_lengths(times["end"] == NO_TIME))
        if self._rows.series:
            mend_ends(clocks.sheet, times, with_columns(clocks.keys, issued_at=times["issued_at"]))
        backwards = (times["end"] != NO_TIME) & (times["end"] <= times["start"])
        self._faults.add(backwards, "Its end is not after its start. Mend one of them.")
        times["end"][backwards] = NO_TIME

    def _from_ends(self, lead: Told) -> None:
        """An end is written by its own clock, or by that of its start. A day on which they change shows which."""
        clocks, moments = self._clocks, _with_late_midnights(lead)
        lengths = self._stated_lengths(lead.known)
        if lead.timing.header.hour_ending and not (moments.wall[lead.known] % HOUR_US).any():
            lengths = np.where(lengths > 0, lengths, HOUR_US)
        # With time running backwards, an end is a start.
        backwards = np.where(lead.known, -np.where(moments.marked, moments.early, moments.wall), NO_TIME)
        mirror = {"start": backwards, "end": np.where(lengths > 0, shifted(backwards, lengths), NO_TIME)}
        self._rows.complete(mirror)
        lengths = np.where(mirror["end"] != NO_TIME, mirror["end"] - backwards, 0)
        reason = "It has an end, but nothing says how long it lasts. Set resolution_minutes in the source."
        self._faults.add(lead.known & (lengths == 0), reason)

        by_own, by_start = clocks.no_faults(), clocks.no_faults()
        start, faults = shifted(clocks.place(moments, lead.zone, by_own), -lengths), by_own
        if not moments.marked.any():
            other = clocks.place(on_the_clock(shifted(moments.wall, -lengths), lead.zone), lead.zone, by_start)
            if by_start.texts.astype(bool).sum() <= by_own.texts.astype(bool).sum():
                start, faults = other, by_start
        self._faults.add_each(faults.texts)
        self._times["start"] = np.where(lengths > 0, start, NO_TIME)
        self._times["end"] = shifted(self._times["start"], lengths)


def _with_late_midnights(ends: Told) -> Moments:
    """A day's last end may be written as 00:00 under that day's date. The rows beside it show that."""
    wall = ends.moments.wall
    late, early = np.zeros(len(wall), bool), np.zeros(len(wall), bool)
    new = wall != np.r_[NO_TIME, wall[:-1]]  # several series may each have a row for one time
    times, at = np.r_[NO_TIME, NO_TIME, wall[new], NO_TIME], np.cumsum(new) + 1
    for beside in (times[at - 1], times[at + 1]):
        ahead = np.where(ends.known & (beside != NO_TIME), beside - wall, 0)
        late |= (ahead >= DAY_US - HOUR_US) & (ahead < DAY_US)
        early |= (ahead != 0) & (abs(ahead) <= HOUR_US)
    late &= ~early & (wall % DAY_US == 0) & ~ends.moments.marked
    if not late.any():
        return ends.moments
    return replace(on_the_clock(wall + late * DAY_US, ends.zone), marked=ends.moments.marked)


def _midnights_close_days(told: Told) -> bool:
    """Whether the rows run in steps of one length, once each 00:00 is taken for 24:00."""
    written, moved = told.moments.wall[told.known], _with_late_midnights(told).wall[told.known]
    midnights, steps = written % DAY_US == 0, np.diff(moved)
    steps = steps[steps != 0]
    if len(steps) < 2 or not midnights.any() or (moved == written)[midnights].any():
        return False
    return bool(2 * np.unique(steps, return_counts=True)[1].max() > len(steps))


def _step(told: Told) -> int:
    """The commonest one between the times, or 0."""
    steps, counts = np.unique(np.diff(np.sort(pd.unique(told.moments.early[told.known]))), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def _length(start: Told, end: Told) -> int:
    both = start.known & end.known
    return int(np.median((end.moments.early - start.moments.early)[both])) if both.any() else 0
