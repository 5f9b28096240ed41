"""How long a row with no end holds, by the steps between the rows of its series."""

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import group_rows
from flexclear.data_lake.decoding.messages import refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import DAY_US, FOREVER, HOUR_US, MINUTE_US
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.times.to_utc import NO_TIME

SERIES_KEYS = ["network", "bus", "kind", "scenario"]
_STEPS = np.array([1, 2, 3, 5, 10, 15, 20, 30, 60]) * MINUTE_US
_METER_STEPS = np.r_[np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30]) * MINUTE_US // 60, _STEPS]
_STEPS_OF_A_SERIES = 3
_BETWEEN_SLIPS_US = 28 * DAY_US  # an export of several years may have one at each change of the clocks


def fill_ends(times: dict[str, np.ndarray], length: np.ndarray | int) -> None:
    open_ended = (times["start"] != NO_TIME) & (times["end"] == NO_TIME) & (length > 0)
    times["end"] = np.where(open_ended, times["start"] + length, times["end"])


def unclear_interval(sheet: Sheet, index: int) -> InputError:
    message = (
        "the values are energy per interval, but the rows' steps leave it unclear how long an interval is. "
        "Add an end column, or set resolution_minutes in the source."
    )
    return refusal(message, sheet.name, sheet.rows[index], "resolution")


def check_bid_steps(sheet: Sheet, start: np.ndarray, interval_minutes: int, *, energy: bool) -> None:
    """A bid without an end holds for one interval, which may not be meant if the file's bids come once an hour."""
    starts = np.unique(start[start != NO_TIME])
    if interval_minutes < 60 and len(starts) > 1 and np.diff(starts).min() == HOUR_US:
        if energy:
            raise unclear_interval(sheet, 0)
        message = (
            f"the bids start an hour apart and have no end, so each holds for {interval_minutes} minutes only. "
            "If they are for whole hours, add an end column, or set resolution_minutes = 60 in the source."
        )
        sheet.warnings.append(Problem(message, sheet.name, int(sheet.rows[0]), "resolution", "warning"))


def implied_lengths(
    sheet: Sheet, start: np.ndarray, keys: pd.DataFrame, *, energy: bool, usual: np.ndarray = _STEPS
) -> np.ndarray:
    """How long each row of a series holds: the series' shortest step, if that is a usual one. Else 0."""
    return _implied_lengths(sheet, start, group_rows(keys), energy, usual)


def _implied_lengths(
    sheet: Sheet, start: np.ndarray, groups: list[np.ndarray], energy: bool, usual: np.ndarray = _STEPS
) -> np.ndarray:
    lengths, timed = np.zeros(len(start), dtype=np.int64), start != NO_TIME
    for members in (members[timed[members]] for members in groups):
        starts = _distinct(start[members])
        steps = np.diff(starts)
        if not len(steps):
            continue
        step = steps.min()
        longer = (steps[:-2] > step) & (steps[:-2] == steps[1:-1]) & (steps[:-2] == steps[2:])
        if energy and (step not in usual or (longer & np.isin(steps[:-2], usual)).any()):
            raise unclear_interval(sheet, members[0])
        # Rows at 10:15 and 11:15 are two lone rows, where those at 10:00 and 11:00 are an hourly series.
        if step in usual and (energy or not (starts % min(step, 30 * MINUTE_US)).any() or len(steps) > 2):
            lengths[members] = step
    if energy and lengths.any() and not lengths[timed].all():  # a lone row among longer series
        if len(set(lengths[lengths > 0])) > 1:
            raise unclear_interval(sheet, np.flatnonzero(timed)[np.argmin(lengths[timed])])
        lengths[:] = lengths.max()
    return lengths


def reading_lengths(sheet: Sheet, start: np.ndarray, keys: pd.DataFrame, interval: int, *, energy: bool) -> np.ndarray:
    """How long each meter reading holds. Two that lie far apart may have a gap between, which must not be filled."""
    gaps = np.diff(np.unique(start[start != NO_TIME]))
    by_seconds = 2 * (gaps < MINUTE_US).sum() > len(gaps)  # one stray reading makes no such series
    lengths = implied_lengths(sheet, start, keys, energy=energy, usual=_METER_STEPS if by_seconds else _STEPS)
    for members in group_rows(keys):
        step, steps = lengths[members].max(), np.diff(np.unique(start[members]))
        timed = members[start[members] != NO_TIME]
        if interval and not step and (start[timed] % interval).any():  # they cannot be a whole interval each
            if energy:
                raise unclear_interval(sheet, timed[0])
            starts = np.r_[np.unique(start[timed]), FOREVER]
            following = starts[starts.searchsorted(start[timed], side="right")]
            lengths[timed] = np.minimum(following, (start[timed] // interval + 1) * interval) - start[timed]
        if step <= interval:
            continue
        if (steps == step).sum() >= _STEPS_OF_A_SERIES:
            message = f"readings with no end were taken to hold for their step of {step // MINUTE_US} minutes. "
        elif energy:
            raise unclear_interval(sheet, members[0])
        else:
            lengths[members] = 0
            message = f"readings with no end were taken to hold for {interval // MINUTE_US} minutes only. "
        if not any(warning.message.startswith(message) for warning in sheet.warnings):
            message += "If they do not, add an end column."
            sheet.warnings.append(Problem(message, sheet.name, int(sheet.rows[members[0]]), "resolution", "warning"))
    return lengths


def series_lengths(
    sheet: Sheet, start: np.ndarray, keys: pd.DataFrame, filled: np.ndarray, *, energy: bool
) -> np.ndarray:
    """As `implied_lengths`, but a step may change: a run of equal steps among the `filled` rows has its own."""
    lengths = np.zeros(len(start), dtype=np.int64)
    changing = np.zeros(len(start), dtype=bool)
    groups = group_rows(keys)
    for members in (members[start[members] != NO_TIME] for members in groups):
        starts = _distinct(start[members[filled[members]]])
        runs = _runs(starts)
        if not runs.any() or (runs[runs > 0] == (shortest := np.diff(_distinct(start[members])).min())).all():
            continue
        if energy and shortest not in runs:
            raise unclear_interval(sheet, members[0])
        # A row outside the runs holds for the shortest step. Stray times leave none: it then holds until the next.
        gaps = np.diff(starts, append=FOREVER)
        rest = shortest if shortest in _STEPS else np.minimum(gaps, runs[runs > 0].min())
        last = np.r_[0, runs[:-1]]
        own = np.where(runs > 0, runs, np.where((last > 0) & (last <= gaps), last, rest))
        at = np.minimum(starts.searchsorted(start[members]), len(starts) - 1)
        lengths[members] = np.where(starts[at] == start[members], own[at], shortest)
        changing[members] = True
        if energy:
            message = "the step between the rows changes, so each row's energy was spread over its own step. If rows "
            message += "are missing instead, set resolution_minutes in the source."
            row = sheet.rows[members[np.argmax(lengths[members] != lengths[members[0]])]]
            sheet.warnings.append(Problem(message, sheet.name, int(row), "resolution", "warning"))
    plain = _implied_lengths(sheet, np.where(changing, NO_TIME, start), groups, energy)
    return np.where(changing, lengths, plain)


def _distinct(times: np.ndarray) -> np.ndarray:
    """As np.unique, which is many times slower on times that are in order already."""
    ordered = np.sort(times, kind="stable")
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]][: len(ordered)]]


def _runs(starts: np.ndarray) -> np.ndarray:
    """For each time its step to the next, if that is a usual one and lies in a run of its like. Else 0."""
    steps = np.diff(starts)
    if not len(steps):
        return np.zeros(len(starts), dtype=np.int64)
    run = np.r_[0, np.cumsum(steps[1:] != steps[:-1])]
    # At either end of a file, two steps will do if they are too long to be a row that is missing here and there.
    cut_off = np.isin(run, (0, run[-1])) & (steps > 2 * steps.min())
    regular = (np.bincount(run)[run] + cut_off >= _STEPS_OF_A_SERIES) & np.isin(steps, _STEPS)
    regular &= starts[:-1] % np.minimum(steps, 30 * MINUTE_US) == 0
    return np.r_[np.where(regular, steps, 0), 0]


def mend_ends(sheet: Sheet, times: dict[str, np.ndarray], keys: pd.DataFrame) -> None:
    """An end that is not after its start is a slip, if it is the only one and the rows around it leave no doubt."""
    start, end = times["start"], times["end"]
    timed = (start != NO_TIME) & (end != NO_TIME)
    if not (timed & (end <= start)).any():
        return
    for members in group_rows(keys):
        rows = members[timed[members]]
        rows = rows[np.argsort(start[rows], kind="stable")]
        slips = np.flatnonzero(end[rows] <= start[rows])
        if (np.diff(start[rows[slips]]) < _BETWEEN_SLIPS_US).any():
            continue
        for at in slips:
            around = rows[max(at - 2, 0) : at + 3]
            sound = around[around != rows[at]]
            lengths = {*(end[sound] - start[sound]), *np.diff(start[around])}
            if len(sound) > 1 and len(lengths) == 1:
                end[rows[at]] = start[rows[at]] + (length := lengths.pop())
                message = (
                    f"the row's end is not after its start. It was taken to last {length / MINUTE_US:g} minutes, "
                    "as the rows around it do."
                )
                sheet.warnings.append(Problem(message, sheet.name, int(sheet.rows[rows[at]]), "mended_end", "warning"))
