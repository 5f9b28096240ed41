"""Columns of times, to UTC: the order of day and month, and the days on which the clocks change."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import constant, group_numbers
from flexclear.data_lake.decoding.messages import Faults, quoted, refusal
from flexclear.data_lake.microseconds import DAY_US, HOUR_US
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet
from flexclear.data_lake.readers.cells.stamps import Stamp, abbreviation_offset, is_hour_alone, parse_range, zone_named

NO_TIME = np.iinfo(np.int64).min  # what NaT is as a number
_WALL_EPOCH, _TICK = datetime(1970, 1, 1), timedelta(microseconds=1)
_LATEST = datetime(2200, 1, 1)
_RANGE_OR_OFFSET = re.compile(r"(.+ (\d\d?):(\d\d))-((\d\d?):(\d\d))")
_WESTERN_OFFSET = re.compile(r"(0[1-9]|10):[03]0")
_NOTHING = (NO_TIME, NO_TIME, NO_TIME, 0)

Ranges = list[tuple[Stamp | None, Stamp | None]]


@dataclass(frozen=True)
class Moments:
    """Times in microseconds, one a row. `early` is before `late` in the repeated hour, and after it in the skipped."""

    wall: np.ndarray  # as the clock reads
    early: np.ndarray
    late: np.ndarray
    marked: np.ndarray  # the cell gave its own offset


def parse_column(column: Cells) -> Ranges:
    """Each distinct cell's stamps. Whether 10:00-11:00 ends in an offset or an end is told from the whole column."""
    values = list(column.values)
    dashed = {i: m for i, v in enumerate(values) if isinstance(v, str) and (m := _RANGE_OR_OFFSET.fullmatch(v))}
    tails = {match[4] for match in dashed.values()}
    offsets = len(tails) <= 2 and all(_WESTERN_OFFSET.fullmatch(tail) for tail in tails)
    offsets = offsets and all(re.match(r"\d{4}-", match[1]) for match in dashed.values())
    ranges = all((int(m[5]) * 60 + int(m[6]) - int(m[2]) * 60 - int(m[3])) % 1440 <= 480 for m in dashed.values())
    for index, match in dashed.items():
        if ranges or not offsets:
            values[index] = None if offsets else f"{match[1]} - {match[4]}"
    if not all(is_hour_alone(value) for value in values if not is_blank(value)):  # one among others was cut short
        values = [None if is_hour_alone(value) else value for value in values]
    return [(None, None) if is_blank(value) else parse_range(value) for value in values]


def month_comes_first(sheet: Sheet, parsed: Sequence[tuple[Cells, Ranges]], setting: str | None) -> bool:
    """By the setting, else by a date that can be read only one way. Dates with points always have the day first."""
    if setting:
        return setting == "month_first"
    shown: dict[str, tuple[Cells, Cell]] = {}
    for column, ranges in parsed:
        for value, pair in zip(column.values, ranges, strict=True):
            for stamp in pair:
                if stamp and stamp.mark:
                    shown.setdefault(_evidence(stamp), (column, value))
    if "day" in shown and "month" in shown:
        column, value = shown["month"]
        doubt = f"{quoted(value)} has the month first, but {quoted(shown['day'][1])} the day"
    elif "short" in shown and "month" not in shown:
        column, value = shown["short"]
        doubt = f"the date {quoted(value)} is ambiguous: its day, month and year cannot be told apart"
    elif "either" in shown and not shown.keys() & {"day", "month"}:
        column, value = shown["either"]
        doubt = f"the date {quoted(value)} is ambiguous: its day and month cannot be told apart"
    else:
        _refuse_half_converted(sheet, parsed)
        return "month" in shown
    remedy = 'Set date_order = "day_first" or "month_first" in the source, or write dates as 2026-03-02.'
    raise refusal(f"{doubt}. {remedy}", sheet.name, sheet.first_row(column, value), "date_order")


def _evidence(stamp: Stamp) -> str:
    if min(stamp.day, stamp.month) > 12 or max(stamp.day, stamp.month) > 31 or 0 in (stamp.day, stamp.month):
        return "none"
    if stamp.month > 12:
        return "month"
    if stamp.mark == ".":
        return "day"
    if stamp.short_year:
        return "short"  # 26/03/02 may also begin with its year
    return "day" if stamp.day > 12 else "either" if stamp.day != stamp.month else "none"


def _refuse_half_converted(sheet: Sheet, parsed: Sequence[tuple[Cells, Ranges]]) -> None:
    """A spreadsheet in another locale swaps day and month where it can, and leaves the other dates as text."""
    for column, ranges in parsed:
        stamps = [(value, pair[0]) for value, pair in zip(column.values, ranges, strict=True) if pair[0]]
        texts = [stamp for _, stamp in stamps if stamp.mark]
        typed = [(value, stamp) for value, stamp in stamps if not stamp.mark]
        swapped = [value for value, stamp in typed if stamp.day != stamp.month and not stamp.zone]
        if texts and swapped and all(s.day <= 12 for _, s in typed) and all(max(s.day, s.month) > 12 for s in texts):
            message = (
                f"only the dates up to the 12th, such as {quoted(swapped[0])}, are real dates, and the rest are text. "
                "A spreadsheet may have swapped their day and month. Check them, then set date_order in the source."
            )
            raise refusal(message, sheet.name, sheet.first_row(column, swapped[0]), "date_order")


def to_moments(
    column: Cells, ranges: Ranges, header: str, zone: tzinfo, month_first: bool, faults: Faults
) -> tuple[Moments, Moments]:
    """The rows' times and, where a cell is a range, their ends."""
    starts, ends, reasons = [], [], []
    for value, (start, end) in zip(column.values, ranges, strict=True):
        first, last, reason = _NOTHING, _NOTHING, None
        try:
            if start:
                first = _locate(start, end, zone, month_first)
                last = _locate(end, start, zone, month_first) if end else _NOTHING
            elif isinstance(value, str) and _RANGE_OR_OFFSET.fullmatch(value):
                raise ValueError("could be a range or have an offset. Put spaces around a range's dash, or add seconds")
            elif not is_blank(value):
                raise ValueError("is not a date with a time. Write one such as 2026-03-02T10:00Z")
        except ValueError as error:
            first, reason = _NOTHING, f"{quoted(value)} under {quoted(header)} {error}."
        starts.append(first)
        ends.append(last)
        reasons.append(reason)
    faults.add_each(column.reasons(reasons))
    return _moments(starts, column), _moments(ends, column)


def _moments(located: Iterable[tuple[int, int, int, int]], column: Cells) -> Moments:
    """Those of the three times that are alike share their memory."""
    wall, early, late, marked = np.array(located, dtype=np.int64).reshape(-1, 4).T

    def spread(times: np.ndarray) -> np.ndarray:
        return constant(NO_TIME, len(column.codes), np.int64) if (times == NO_TIME).all() else times[column.codes]

    walls = spread(wall)
    earlies = walls if (early == wall).all() else spread(early)
    return Moments(
        walls, earlies, earlies if (late == early).all() else spread(late), marked.astype(bool)[column.codes]
    )


def _locate(stamp: Stamp, other: Stamp | None, zone: tzinfo, month_first: bool) -> tuple[int, int, int, int]:
    """The wall time, and UTC by the offset before and after a clock change. A range's ends share their zone."""
    month, day = (stamp.day, stamp.month) if stamp.mark and month_first else (stamp.month, stamp.day)
    try:
        wall = min(datetime(stamp.year, month, day), _LATEST) + (stamp.clock or timedelta())
    except ValueError:
        raise ValueError("is a date that does not exist. Check its day and month") from None
    if wall.year < 1950:
        raise ValueError("is too long ago. Check its year")
    if named := stamp.zone or (other and other.zone):
        if (found := zone_named(named, zone)) is None:
            raise ValueError("has a time zone that is unknown or has several meanings. Write an offset such as +01:00")
        zone = found
    offsets = zone.utcoffset(wall), zone.utcoffset(wall.replace(fold=1))
    if (stated := abbreviation_offset(stamp.zone)) is not None:
        # The moment of a change may carry either name: 03:00 CEST is 02:00 CET.
        if stated not in (*offsets, zone.utcoffset(wall - timedelta(minutes=1))):
            raise ValueError(f"is in {stamp.zone}, which is not in force on that date. Write an offset such as +01:00")
        offsets = stated, stated
    ticks = (wall - _WALL_EPOCH) // _TICK
    early, late = (ticks - (offset or timedelta()) // _TICK for offset in offsets)
    return ticks, early, late, bool(stamp.zone)


def on_the_clock(wall: np.ndarray, zone: tzinfo) -> Moments:
    """Readings of a zone's clock."""
    distinct, places = np.unique(wall, return_inverse=True)
    known = distinct[distinct != NO_TIME]
    times = [_WALL_EPOCH + int(ticks) * _TICK for ticks in known]
    offsets = [[(zone.utcoffset(t.replace(fold=fold)) or timedelta()) // _TICK for t in times] for fold in (0, 1)]
    early, late = (np.r_[distinct[distinct == NO_TIME], known - np.array(one, np.int64)][places] for one in offsets)
    return Moments(wall, early, late, np.zeros(len(wall), bool))


def wall_time(utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    return pd.DatetimeIndex(utc.astype("datetime64[us]"), tz=UTC).tz_convert(zone).tz_localize(None).asi8


def shifted(times: np.ndarray, by: np.ndarray | int) -> np.ndarray:
    return np.where(times == NO_TIME, NO_TIME, times + by)


def resolve_starts(moments: Moments, series: pd.DataFrame, identity: pd.DataFrame, faults: Faults) -> np.ndarray:
    """UTC. In the repeated hour, the order of a series' rows tells summer time from winter time."""
    utc = moments.early.copy()
    skipped = moments.early > moments.late
    faults.add(skipped, "Its time does not exist: the clocks skip that hour. Check the source's timezone.")
    utc[skipped] = NO_TIME
    repeated = moments.early < moments.late
    if repeated.any():
        second = _second_pass(moments.wall, repeated, group_numbers(series), group_numbers(identity[repeated]))
        utc[second == 1] = moments.late[second == 1]
        unknown = repeated & (second < 0)
        faults.add(unknown, "Its time is ambiguous: the clocks go back and repeat that hour. Add its UTC offset.")
        utc[unknown] = NO_TIME
    return utc


def _second_pass(wall: np.ndarray, repeated: np.ndarray, series: np.ndarray, identity: np.ndarray) -> np.ndarray:
    """1 for a row in the hour's second pass, 0 for its first, and -1 where that cannot be told.

    `identity` is of the `repeated` rows alone.
    """
    second = np.full(len(wall), -1, np.int8)
    order = np.argsort(series, kind="stable")
    timed = order[(wall != NO_TIME)[order]]
    steps = np.diff(wall[timed])[np.diff(series[timed]) == 0]
    forward, backward = (steps > 0).sum(), (steps < 0).sum()
    if forward < 2 * backward and backward < 2 * forward:
        return second
    newest_first = bool(backward > forward)
    places = np.flatnonzero(repeated[order])
    rows = pd.DataFrame({"place": places}, order[places]).sort_index()
    rows = rows.assign(wall=wall[repeated], series=series[repeated], identity=identity, day=wall[repeated] // DAY_US)
    rows = rows.iloc[:: -1 if newest_first else 1]
    for _, day in rows.groupby(["series", "day"]):
        back = np.flatnonzero(np.diff(day["wall"]) < 0)
        # Two bids that each run through the hour once must not pass for one that runs through it twice.
        one_run = day["identity"].nunique() in (1, len(day)) and np.ptp(day["place"]) == len(day) - 1
        if len(back) == 1 and one_run:
            second[day.index] = np.arange(len(day)) > back[0]
    twins = rows.groupby(["series", "identity", "wall"])["wall"]
    pairs = twins.transform("size") == 2
    second[rows.index[pairs]] = twins.cumcount()[pairs]
    return second


def resolve_ends(ends: Moments, starts: Moments, start: np.ndarray) -> np.ndarray:
    """UTC. Exports label a short interval by the clock at its start, so 02:00 to 03:00 is one hour on any day."""
    utc = np.where(ends.early > start, ends.early, ends.late)
    known = (start != NO_TIME) & (ends.wall != NO_TIME)
    length = np.where(known, ends.wall - starts.wall, 0)
    # The two ends must be on one clock, give or take its change.
    short = known & ~ends.marked & (length > 0) & (length <= HOUR_US)
    at_change = (starts.early != starts.late) | (ends.early != ends.late)
    return np.where(short & at_change, start + length, utc)
