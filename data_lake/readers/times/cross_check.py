"""The columns of times that are not used are checked against those that are, or named in a warning."""

from collections.abc import Callable, Iterator
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np

from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.microseconds import DAY_US, HOUR_US, MINUTE_US, instant
from flexclear.data_lake.readers.cells.stamps import zone_named
from flexclear.data_lake.readers.cells.time_columns import BARE_STAMP, CHOSEN, NAMED, OUR_NAME, Timing
from flexclear.data_lake.readers.times.clocks import Clocks, Told, has_seasons, standard_offset
from flexclear.data_lake.readers.times.numbered import first_number, named_length, numbers_in, periods_fit
from flexclear.data_lake.readers.times.to_utc import NO_TIME, on_the_clock, shifted, wall_time
from flexclear.data_lake.times import show_time

# One for each rule of the clocks that a column in an unnamed local time is likely to follow.
_SEASONAL = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/Halifax", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
_PERIODS_US = [minutes * MINUTE_US for minutes in (60, 30, 15, 5)]
_ROWS_TRIED_ELSEWHERE = 500
_UNREAD = "unread_times"

_Fits = Callable[[tzinfo, np.ndarray], np.ndarray]  # which of these rows agree, were the column in this zone


def _zones_elsewhere() -> Iterator[tzinfo]:
    yield from map(ZoneInfo, _SEASONAL)
    yield from (timezone(timedelta(hours=hours)) for hours in range(-12, 15))


def _fits_elsewhere(fits: _Fits, rows: np.ndarray) -> bool:
    few = rows[:: 1 + len(rows) // _ROWS_TRIED_ELSEWHERE]
    return any(fits(zone, few).all() and fits(zone, rows).all() for zone in _zones_elsewhere())


class Numbering:
    """A column of numbered periods, beside columns that give the rows' times."""

    def __init__(self, clocks: Clocks, timing: Timing) -> None:
        self.timing, self._column = timing, timing.periods[0]
        self._numbers = [numbers_in(clocks, column) for column in timing.periods]
        self._days = clocks.readings(timing) if timing.day else []
        self.zone = self._days[0].zone if self._days else zone_named(timing.zone or "", clocks.home) or clocks.home
        self.known = (self._numbers[0] >= 0) & (self._days[0].known if self._days else True)
        words = self._column.header.words
        # Settlement periods count from 1 wherever they are in use.
        by_rule = 1 if words & {"settlement", "numbered"} else None
        first = first_number(clocks, self._column)
        self.first = by_rule if first is None else first
        self.hours = named_length(self._column) == HOUR_US

    def fits(self, start: np.ndarray, lengths: list[np.ndarray | int], first: int | None = None) -> _Fits:
        first = self.first if first is None else first
        named = named_length(self._column)

        def test(zone: tzinfo, rows: np.ndarray) -> np.ndarray:
            days = [told.moments.wall[rows] // DAY_US * DAY_US for told in self._days]
            tried = (
                periods_fit(self._numbers[0][rows] - one, day, start[rows], zone, _at(length, rows))
                for one in ((1, 0) if first is None else (first,))
                for length in ([named] if named else lengths)
                for day in days or [None]
            )
            best = np.zeros(len(rows), bool)
            for fits in tried:
                best = max(best, fits, key=np.sum)
                if best.all():
                    break
            if len(self._numbers) > 1:
                inner = (self._numbers[1][rows] - one for one in (1, 0))
                within = wall_time(start[rows], zone) % HOUR_US
                best = best & max((one == within // _at(lengths[0], rows) for one in inner), key=np.sum)
            return best

        return test


def _at(length: np.ndarray | int, rows: np.ndarray) -> np.ndarray | int:
    return length[rows] if isinstance(length, np.ndarray) else length


def edge_by_periods(clocks: Clocks, lead: Told, lengths: np.ndarray) -> str | None:
    """Whether the lead's times are starts or ends, if a numbered period beside them shows it."""
    time = lead.moments.early
    for timing in clocks.times.others:
        if not timing.periods:
            continue
        numbering = Numbering(clocks, timing)
        rows = np.flatnonzero(numbering.known & lead.known & (lengths > 0) & (time == lead.moments.late))
        if not len(rows):
            continue
        as_start = numbering.fits(time, [lengths])
        as_end = numbering.fits(shifted(time, -lengths), [lengths], 1 if numbering.first is None else None)
        starts, ends = (bool(fits(numbering.zone, rows).all()) for fits in (as_start, as_end))
        if lead.zoned and not starts and not ends:
            starts, ends = (_fits_elsewhere(fits, rows) for fits in (as_start, as_end))
        elif starts and ends and numbering.first is None and not numbering.hours:
            message = (
                f"by {timing.label}, the times under {lead.timing.label} are starts if periods count from 0, and ends "
                'if they count from 1. Set stamps = "start" or stamps = "end" in the source.'
            )
            raise clocks.refusal(message, "stamps")
        if starts != ends:
            return "start" if starts else "end"
    return None


class CrossCheck:
    """`edge` is the end of its interval that the lead's time marks."""

    def __init__(self, clocks: Clocks, lead: Told, edge: str, times: dict[str, np.ndarray]) -> None:
        self._clocks, self._lead, self._edge = clocks, lead, edge
        self._start, self._end, self._issued = times["start"], times["end"], times["issued_at"]
        self._timed = self._start != NO_TIME
        self._lengths = np.where(self._timed & (self._end != NO_TIME), self._end - self._start, HOUR_US)

    def run(self, others: list[Timing]) -> None:
        for timing in others:
            try:
                check = self._periods if timing.periods else self._dates if timing.date_alone else self._moments
                check(timing)
            except InputError as error:
                if error.problems[0].code != "timezone":
                    raise
                self._unread(timing)
        for column in self._clocks.times.stray:
            self._clocks.warn(
                f"{quoted(column.header.text)} may tell of times or their zone, but is not read.", _UNREAD
            )
        self._zone_column()
        self._flags()

    def _moments(self, timing: Timing) -> None:
        clocks, lead = self._clocks, self._lead
        readings = clocks.readings(timing)
        told = max(readings, key=lambda one: one.known.sum())
        rows = np.flatnonzero(told.known & self._timed)
        if not len(rows):
            return
        agrees = self._agreement(readings)
        zone = told.zone
        if any(agrees(one, rows).all() for one in ([zone] if told.zoned else [zone, lead.zone])):
            return
        if told.zoned and not has_seasons(zone) and zone is not UTC and not told.moments.marked.any():
            # Local time is often labelled by its winter's offset.
            local = (one for one in map(ZoneInfo, _SEASONAL) if standard_offset(one) == standard_offset(zone))
            if any(agrees(one, rows).all() for one in local):
                return clocks.warn(f"{timing.label} follows summer time, unlike its header. It is not read.", _UNREAD)
        if not timing.header.of_the_row or timing.role == "issued_at" or timing.rank == BARE_STAMP:
            return self._unread(timing)
        if lead.zoned and not told.zoned and _fits_elsewhere(agrees, rows):
            return self._in_another_zone(timing)
        used = clocks.times.end if timing.role == "end" and self._edge == "start" else lead.timing
        self._disagrees(timing, used or lead.timing, rows[np.argmin(agrees(zone, rows))], binding=timing.rank <= NAMED)

    def _agreement(self, readings: list[Told]) -> _Fits:
        timing, lead = readings[0].timing, self._lead.timing
        edges = [timing.role] if timing.role else ["start", "end"] if lead.role or lead.periods else [self._edge]
        if not timing.role and (timing.header.only_a_stamp or not timing.header.of_the_row):
            edges = ["start", "end", "issued_at"]

        def one_way(told: Told, edge: str, zone: tzinfo, rows: np.ndarray) -> np.ndarray:
            wall, start = told.moments.wall[rows], self._start[rows]
            target = {"start": start, "end": start + self._lengths[rows], "issued_at": self._issued[rows]}[edge]
            if edge == "end" and timing.header.hour_ending:
                target = target + -wall_time(target, zone) % HOUR_US
            if told.moments.marked[rows].all():
                return told.moments.early[rows] == target
            apart = [wall - wall_time(target, zone)]
            if edge == "end":  # an end may be written by the clock at its start
                apart.append(wall - wall_time(start, zone) - (target - start))
            loose = timing.borrows_day or (timing.clock and edge == "end")
            return np.logical_or.reduce([(gap % DAY_US if loose else gap) == 0 for gap in apart])

        return lambda zone, rows: max((one_way(one, e, zone, rows) for one in readings for e in edges), key=np.sum)

    def _dates(self, timing: Timing) -> None:
        moment = self._start + self._lengths * (timing.role == "end")
        for told in self._clocks.readings(timing) if timing.role != "issued_at" else ():
            rows = told.known & self._timed
            for zone, times in product((told.zone, self._lead.zone), (self._start, moment)):
                if (told.moments.wall[rows] // DAY_US == wall_time(times[rows], zone) // DAY_US).all():
                    return
        self._unread(timing)

    def _periods(self, timing: Timing) -> None:
        numbering = Numbering(self._clocks, timing)
        rows = np.flatnonzero(numbering.known & self._timed)
        agrees = numbering.fits(self._start, [self._lengths, *_PERIODS_US])
        if not len(rows) or any(agrees(zone, rows).all() for zone in (numbering.zone, self._lead.zone)):
            return
        if self._lead.zoned and _fits_elsewhere(agrees, rows):
            return self._in_another_zone(timing)
        # Without its date, or a rule for its first number, it may count something else.
        binding = bool(timing.day) and numbering.first is not None
        self._disagrees(timing, self._lead.timing, rows[np.argmin(agrees(numbering.zone, rows))], binding=binding)

    def _in_another_zone(self, timing: Timing) -> None:
        if str(self._clocks.home) != "UTC":  # which is nobody's local time
            message = (
                f"{timing.label} agrees with {self._lead.timing.label} only in another time zone than "
                f"{self._clocks.home}, and is not read. If the file is from another zone, set timezone in the source."
            )
            self._clocks.warn(message, _UNREAD)

    def _disagrees(self, timing: Timing, used: Timing, index: int, *, binding: bool) -> None:
        clocks = self._clocks
        start = show_time(instant(self._start[index]), str(clocks.home))
        fault = f"{timing.label} does not agree with {used.label}, by which this row starts at {start}."
        if not binding or used.rank == CHOSEN or (used.rank == OUR_NAME and timing.rank > OUR_NAME):
            return clocks.warn(f"{fault} It is not read.", "times_disagree", index)
        settings = (one.setting(one.role or "start") for one in (used, timing))
        message = f"{fault} Say in the source which is right: {' or '.join(settings)}."
        raise clocks.refusal(message, "times_disagree", index)

    def _unread(self, timing: Timing) -> None:
        message = f"{timing.label} holds other times than the rows' own, and is not read."
        if "bid_id" not in self._clocks.keys and not self._clocks.times.issued and timing.role in (None, "issued_at"):
            message += f" If they say when each row became known, set {timing.setting('issued_at')} in the source."
        self._clocks.warn(message, _UNREAD)

    def _zone_column(self) -> None:
        """Where the times have a zone of their own, a column of zones is for the others, or should say the same."""
        clocks, lead, column = self._clocks, self._lead, self._lead.timing.zones
        if not column or lead.zone_from == quoted(column.header.text):
            return
        if any(timing.zones and not timing.zone and timing.header.of_the_row for timing in clocks.times.others):
            return
        zones = clocks.zones_in(column)
        for code, text in enumerate(zones.values):
            rows = np.flatnonzero((zones.codes == code) & lead.known)
            zone = zone_named(str(text), clocks.home)
            there = on_the_clock(lead.moments.wall[rows], zone or lead.zone)
            same = (there.early == lead.moments.early[rows]) | (there.late == lead.moments.early[rows])
            if text and len(rows) and not (zone and same.all()):
                message = f"{quoted(column.header.text)} says {quoted(text)}, and is not read: the times under "
                return clocks.warn(f"{message}{lead.timing.label} name their own zone.", _UNREAD, rows[same.argmin()])

    def _flags(self) -> None:
        clocks, flag = self._clocks, self._clocks.times.flag
        if flag and not clocks.follows_flag(self._lead.moments, self._lead.zone):
            faults = clocks.no_faults()
            clocks.second_pass(on_the_clock(wall_time(self._start, clocks.home), clocks.home), clocks.home, faults)
            if faults.texts.astype(bool).any():
                message = f"{quoted(flag.header.text)} does not fit the clocks of {clocks.home}, and is not read."
                clocks.warn(message, _UNREAD)
