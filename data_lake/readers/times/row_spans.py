"""From when to when each row of a sheet holds."""

import re
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import Faults, quoted, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import FOREVER, HOUR_US, MINUTE_US
from flexclear.data_lake.readers.cells.headers import TIMES
from flexclear.data_lake.readers.cells.layout import Layout
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import parse_range, parse_zone
from flexclear.data_lake.readers.times.durations import parse_duration
from flexclear.data_lake.readers.times.to_utc import (
    NO_TIME,
    Moments,
    Ranges,
    month_comes_first,
    parse_column,
    resolve_ends,
    resolve_starts,
    to_moments,
)

SERIES_KEYS = ["network", "bus", "kind", "scenario"]
_STEPS = np.array([1, 2, 3, 5, 10, 15, 20, 30, 60]) * MINUTE_US
_METER_STEPS = np.r_[np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30]) * MINUTE_US // 60, _STEPS]
_STEPS_OF_A_SERIES = 3
_SMARD = re.compile(r"(original|berechnete).?auflösungen|(original|calculated).?resolutions", re.IGNORECASE)
_TITLE_ZONE = re.compile(r"(?<!:\d\d )\b(?:(?:UTC|GMT)(?:[+-]\d\d?)?|[CEW]ET|MEZ|Europe/[A-Z][a-z]+)\b")
_ENTSOE = re.compile(r"MTU ?\(.*\)|Time ?\([CEW]ET/[CEW]EST\)", re.IGNORECASE)


def read_times(
    sheet: Sheet, layout: Layout, spec: SourceSpec, timezone: str, keys: pd.DataFrame, faults: Faults
) -> dict[str, np.ndarray]:
    """start, end and issued_at in microseconds of UTC, as far as the file gives them."""
    columns = {name: column for name in TIMES if (column := _time_column(sheet, layout, name))}
    parsed = {name: parse_column(column) for name, column in columns.items()}
    # ENTSO-E writes the day first, and SMARD German local time, though their files do not say so.
    entsoe = _ENTSOE.fullmatch(layout.headers["start"].text) if "start" in layout.headers else None
    order = spec.date_order or ("day_first" if entsoe and any(end for _, end in parsed["start"]) else None)
    month_first = month_comes_first(sheet, [(columns[name], parsed[name]) for name in columns], order)
    implied = "Europe/Berlin" if any(map(_SMARD.search, sheet.headers)) else timezone
    stated = next(
        filter(None, (layout.headers[name].zone for name in ("start", "end") if name in layout.headers)), None
    )
    zone = stated or _zone_column(sheet, layout) or ZoneInfo(spec.timezone or implied)

    if not (stated or spec.timezone or "timezone" in layout.places):
        _check_title(sheet, zone, parsed.get("start", []))

    moments: dict[str, Moments] = {}
    for name, column in columns.items():
        header = layout.headers[name]
        moments[name], ends = to_moments(column, parsed[name], header.text, header.zone or zone, month_first, faults)
        if name == "start" and "end" not in columns:
            moments["end"] = ends
    times = {name: np.full(len(sheet.rows), NO_TIME) for name in TIMES}
    for name in ("issued_at", "document_created_at"):
        if issued := moments.get(name):
            doubtful = issued.early != issued.late
            faults.add(doubtful, f"Its {name} is ambiguous: it falls in a clock change. Add its UTC offset.")
            times[name] = np.where(doubtful, NO_TIME, issued.early)
    if "start" in moments:
        bids = "bid_id" in keys
        series = keys[[name for name in keys if name != "bid_id"]]
        identity = keys[["bid_id"] if bids else []].assign(issued_at=times["issued_at"])
        times["start"] = resolve_starts(moments["start"], series, identity, faults)
    if ends := moments.get("end"):  # type: ignore[assignment]
        times["end"] = resolve_ends(ends, moments.get("start", ends), times["start"])
    if "resolution" in layout.places:
        column = sheet.columns[layout.places["resolution"]]
        lengths = column.spread((parse_duration(as_text(value)) or 0 for value in column.values), np.int64)
        unread = column.filled() & (lengths == 0) & (times["end"] == NO_TIME)
        heading = quoted(layout.headers["resolution"].text)
        faults.add(unread, f'Its {heading} is not a length of time. Write minutes, or one such as "PT15M" or "1 h".')
        fill_ends(times, lengths)
    if spec.resolution_minutes:
        fill_ends(times, spec.resolution_minutes * MINUTE_US)
    backwards = (times["end"] != NO_TIME) & (times["end"] <= times["start"])
    faults.add(backwards, "Its end is not after its start. Mend one of them.")
    times["end"][backwards] = NO_TIME
    return times


def _check_title(sheet: Sheet, zone: tzinfo, starts: Ranges) -> None:
    """A zone in the title may be that of the rows' times, unless it only follows a time in the title itself."""
    said = _TITLE_ZONE.search(sheet.title)
    named = parse_zone(said[0]) if said else None
    if said and named and any(start and not start.zone for start, _ in starts):
        seasons = (datetime(2025, 1, 1), datetime(2025, 7, 1))
        if any(named.utcoffset(day) != zone.utcoffset(day) for day in seasons):
            message = (
                f"the title speaks of {said[0]}, but the times would be read in {zone}. Set timezone in the source."
            )
            raise refusal(message, sheet.name, sheet.header_row, "timezone")


def fill_ends(times: dict[str, np.ndarray], length: np.ndarray | int) -> None:
    open_ended = (times["start"] != NO_TIME) & (times["end"] == NO_TIME) & (length > 0)
    times["end"] = np.where(open_ended, times["start"] + length, times["end"])


def _time_column(sheet: Sheet, layout: Layout, name: str) -> Cells | None:
    """A column of times. Where dates and times of day stand apart, they are joined."""
    if name not in layout.clocks:
        return sheet.columns[layout.places[name]] if name in layout.places else None
    if name not in layout.places and "start" not in layout.places:
        raise refusal(f"{quoted(layout.headers[name].text)} has times of day but no date.", sheet.name, code="columns")
    dates, clocks = sheet.columns[layout.places.get(name, layout.places.get("start", 0))], layout.clocks[name]
    days = dates.spread(map(_date_text, dates.values))
    hours = sheet.columns[clocks].spread(sheet.columns[clocks].values)
    if name not in layout.places:  # an end at 00:00 on its start's date is that day's midnight
        hours = np.where(np.isin(hours.astype(str), ("00:00", "0:00", "00:00:00")), "24:00", hours)
    if name == "end":
        return Cells.of(f"{day} {hour}" if hour else None for day, hour in zip(days, hours, strict=True))
    return Cells.of(
        f"{day} {hour or '(no time)'}" if day or hour else None for day, hour in zip(days, hours, strict=True)
    )


def _date_text(value: Cell) -> str:
    stamp = parse_range(value)[0] if value is not None else None
    if stamp and not stamp.mark:
        return f"{stamp.year:04}-{stamp.month:02}-{stamp.day:02}"
    return re.sub(r"[ T]\d\d?:\d\d.*", "", as_text(value) or "")


def _zone_column(sheet: Sheet, layout: Layout) -> tzinfo | None:
    if "timezone" not in layout.places:
        return None
    column = sheet.columns[layout.places["timezone"]]
    zones = {parse_zone(str(value)) for value in column.values if value is not None}
    if len(zones) > 1 or None in zones:
        message = "the time zone column must name one known zone, such as Europe/Berlin. Or put offsets in the times."
        raise refusal(message, sheet.name, sheet.header_row, "timezone")
    return zones.pop() if zones else None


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
    lengths = np.zeros(len(start), dtype=np.int64)
    rows = keys.assign(start=start)[start != NO_TIME]
    groups = rows.groupby(list(keys.columns), dropna=False, sort=False).indices
    for members in groups.values():
        starts = np.unique(rows["start"].to_numpy()[members])
        steps = np.diff(starts)
        if not len(steps):
            continue
        step = steps.min()
        longer = (steps[:-2] > step) & (steps[:-2] == steps[1:-1]) & (steps[:-2] == steps[2:])
        if energy and (step not in usual or (longer & np.isin(steps[:-2], usual)).any()):
            raise unclear_interval(sheet, rows.index[members[0]])
        # Rows at 10:15 and 11:15 are two lone rows, where those at 10:00 and 11:00 are an hourly series.
        if step in usual and (energy or not (starts % min(step, 30 * MINUTE_US)).any() or len(steps) > 2):
            lengths[rows.index[members]] = step
    if energy and lengths.any() and not lengths[rows.index].all():  # a lone row among longer series
        if len(set(lengths[lengths > 0])) > 1:
            raise unclear_interval(sheet, rows.index[np.argmin(lengths[rows.index])])
        lengths[:] = lengths.max()
    return lengths


def reading_lengths(sheet: Sheet, start: np.ndarray, keys: pd.DataFrame, interval: int, *, energy: bool) -> np.ndarray:
    """How long each meter reading holds. Two that lie far apart may have a gap between, which must not be filled."""
    gaps = np.diff(np.unique(start[start != NO_TIME]))
    by_seconds = 2 * (gaps < MINUTE_US).sum() > len(gaps)  # one stray reading makes no such series
    lengths = implied_lengths(sheet, start, keys, energy=energy, usual=_METER_STEPS if by_seconds else _STEPS)
    for members in keys.groupby(list(keys.columns), dropna=False, sort=False).indices.values():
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
