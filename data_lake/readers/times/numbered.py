"""Hours and periods that are numbered through a day, which may have 23 hours or 25."""

from dataclasses import replace
from datetime import timezone, tzinfo

import numpy as np

from flexclear.data_lake.decoding.messages import Faults, quoted
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.microseconds import DAY_US, HOUR_US, MINUTE_US
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.time_columns import TimeColumn, period_number
from flexclear.data_lake.readers.times.clocks import Clocks, Told, standard_offset, zone_setting
from flexclear.data_lake.readers.times.to_utc import NO_TIME, Moments, on_the_clock, shifted, wall_time

_NONE = -1
_LIKELY_MINUTES = (60, 30, 15, 10, 5, 1)


def numbers_in(clocks: Clocks, column: TimeColumn) -> np.ndarray:
    """-1 for a cell that holds none."""
    cells = clocks.sheet.columns[column.place]
    return cells.spread(((period_number(value) or (_NONE,))[0] for value in cells.values), np.int64)


def named_length(column: TimeColumn) -> int | None:
    words = column.header.words
    if "quarter" in words:
        return 15 * MINUTE_US
    return None if "hour" not in words else 30 * MINUTE_US if "half" in words else HOUR_US


def first_number(clocks: Clocks, column: TimeColumn) -> int | None:
    """That of a day's first period, if the source, the header or the numbers leave no doubt."""
    if clocks.spec.first_period is not None:
        return clocks.spec.first_period
    if named_length(column) == HOUR_US and (edge := clocks.spec.stamps or column.role):
        return int(edge == "end")
    return 0 if (numbers_in(clocks, column) == 0).any() else None


def numbered_spans(
    clocks: Clocks, days: Told, lengths: np.ndarray, filled: np.ndarray, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's start and end. `lengths` are those that the file or its source states, or 0."""
    outer, inner = days.timing.periods[0], days.timing.periods[-1]
    numbers = [_checked(clocks, column, days.known, faults) for column in days.timing.periods]
    known = days.known & (numbers[0] != _NONE) & (numbers[-1] != _NONE)
    if not known.any():
        return np.full(len(known), NO_TIME), np.full(len(known), NO_TIME)
    first, named = first_number(clocks, outer), named_length(inner)
    length = named or lengths
    if named and lengths.all() and (lengths != named).any():
        if numbers[-1].max() * named > DAY_US + HOUR_US:
            length = lengths
        else:
            message = f"each {quoted(inner.header.text)} was taken to last {named // MINUTE_US} minutes, as it says."
            clocks.warn(f"{message} If it numbers other periods, give it another header.", "periods")
    if outer is not inner and (numbers[0] == 0).any():
        first = 0
    if first is None or not np.broadcast_to(length, len(known))[known].all():
        raise _unsaid(clocks, days, int(numbers[-1].max()), first, bool(np.all(length)))
    if outer is inner:
        offset = (numbers[0] - first) * length
    else:
        whole = (numbers[1] * length).max() == HOUR_US or clocks.spec.first_period != 0
        within = (numbers[1] - (whole and not (numbers[1] == 0).any())) * length
        reason = f"Its {quoted(inner.header.text)} lies beyond the hour. Check resolution_minutes in the source."
        faults.add(known & (within >= HOUR_US), reason)
        offset, known = (numbers[0] - first) * HOUR_US + within, known & (within < HOUR_US)
    reason = f"Its {quoted(outer.header.text)} is 0, and the first is 1. Set first_period = 0 in the source."
    faults.add(known & (offset < 0), reason)
    known &= offset >= 0
    day = np.where(known, days.moments.wall // DAY_US * DAY_US, NO_TIME)
    start = clocks.place(_moments(clocks, days, day, offset, filled, faults), days.zone, faults)
    return start, shifted(start, length)


def _checked(clocks: Clocks, column: TimeColumn, dated: np.ndarray, faults: Faults) -> np.ndarray:
    cells, numbers = clocks.sheet.columns[column.place], numbers_in(clocks, column)
    header = quoted(column.header.text)
    reasons = (
        f"It has no {header}." if is_blank(value) else f"{quoted(value)} under {header} is not a period's number."
        for value in cells.values
    )
    faults.add(dated & (numbers == _NONE), cells.spread(f"{reason} Write one such as 12." for reason in reasons))
    return numbers


def _unsaid(clocks: Clocks, days: Told, highest: int, first: int | None, has_length: bool) -> InputError:
    periods = days.timing.periods
    span = 60 if len(periods) > 1 else 25 * 60
    minutes = next((minutes for minutes in _LIKELY_MINUTES if highest * minutes <= span), 1)
    if "settlement" in periods[0].header.words:
        minutes = min(minutes, 30)
    doubts, settings = [], []
    if first is None:
        doubts.append("numbers may count from 0 or from 1")
        settings.append("first_period = 1")
    if not has_length:
        doubts.append("the file does not say how long one is")
        settings.append(f"resolution_minutes = {minutes}")
    message = f"{quoted(periods[-1].header.text)} numbers the periods of a day, but {', and '.join(doubts)}. "
    return clocks.refusal(f"{message}Say so in the source, as in {', '.join(settings)}.", "periods")


def _moments(
    clocks: Clocks, days: Told, day: np.ndarray, offset: np.ndarray, filled: np.ndarray, faults: Faults
) -> Moments:
    """Periods count the time since midnight, unless those of a day on which the clocks change follow the clock."""
    zone, column = days.zone, days.timing.periods[0]
    midnight = on_the_clock(day, zone).early
    day_length = np.where(day == NO_TIME, DAY_US, on_the_clock(shifted(day, DAY_US), zone).early - midnight)
    wall, by_clock = shifted(day, offset), np.zeros(len(day), bool)
    cells = clocks.sheet.columns[column.place]
    marked = cells.spread(((period_number(value) or (0, False))[1] for value in cells.values), bool) | clocks.flagged()
    hours, ending = named_length(column) == HOUR_US, column.role is not None
    for date in np.unique(day[day_length != DAY_US]):
        rows = np.flatnonzero(day == date)
        own, length = on_the_clock(wall[rows], zone), day_length[rows[0]]
        if length < DAY_US:
            skipped = (own.early > own.late) & filled[rows]
            beyond = (offset[rows] >= length).any()
            if not skipped.any():
                left_out = np.ptp(own.wall - own.early) > 0  # there are rows on both sides of it
                by_clock[rows] = ending or (left_out and (hours or beyond))
            elif (beyond or ending) and _begins_after_a_gap(wall[rows], skipped):  # 1, 3, 4: ends by the new clock
                wall[rows[skipped]] -= HOUR_US
                by_clock[rows] = True
            continue
        repeated, late = own.early < own.late, np.flatnonzero(offset[rows] >= DAY_US)
        if len(late):
            beside = np.clip((late[0] - 1, late[-1] + 1), 0, len(rows) - 1)
            if hours and repeated[beside].any():  # 1, 2, 25, 3
                wall[rows[late]] += wall[rows[repeated]].min() - date - DAY_US
                by_clock[rows] = True
            continue
        counts = [np.unique(wall[rows[part]], return_counts=True)[1].max(initial=1) for part in (repeated, ~repeated)]
        by_clock[rows] = ending or counts[0] > counts[1] or marked[rows].any()
        if not by_clock[rows[0]] and (day > date).any() and offset[rows].max() >= DAY_US - HOUR_US:
            message = f"this day has 25 hours in {zone}, but the file numbers only 24. {_standard_time(zone)}"
            raise clocks.refusal(message, "periods", rows[0])

    beyond = (day != NO_TIME) & (offset >= np.where(by_clock, DAY_US + HOUR_US * (wall - day < DAY_US), day_length))
    reason = f"Its {quoted(column.header.text)} lies beyond the end of its day in {zone}."
    faults.add(beyond & (day_length < DAY_US), f"{reason} {_standard_time(zone)}")
    remedy = "Check first_period, resolution_minutes and timezone in the source."
    faults.add(beyond & (day_length >= DAY_US), f"{reason} {remedy}")
    moments = on_the_clock(np.where(beyond, NO_TIME, wall), zone)
    counted = np.where(beyond, NO_TIME, shifted(midnight, offset))
    return replace(
        moments, early=np.where(by_clock, moments.early, counted), late=np.where(by_clock, moments.late, counted)
    )


def _begins_after_a_gap(wall: np.ndarray, skipped: np.ndarray) -> bool:
    return not np.isin(wall[skipped] - HOUR_US, wall).any()


def _standard_time(zone: tzinfo) -> str:
    standard = timezone(standard_offset(zone))
    return f'If it keeps standard time all year, set timezone = "{zone_setting(standard)}" in the source.'


def periods_fit(
    numbers: np.ndarray, day: np.ndarray | None, start: np.ndarray, zone: tzinfo, length: np.ndarray | int
) -> np.ndarray:
    """Which rows start in the period that they name, counted from 0 in any of the ways that are read."""
    wall = wall_time(start, zone)
    date = wall // DAY_US * DAY_US
    midnight = on_the_clock(date, zone).early
    fits = (numbers == (start - midnight) // length) | (numbers == (wall - date) // length)
    if np.all(length == HOUR_US):  # the hours around a change of the clocks are numbered in still other ways
        before, after = (wall_time(start + shift, zone) - start - shift for shift in (-HOUR_US, HOUR_US))
        fits |= before != after
    return fits if day is None else fits & (day == date)
