"""How far a window's forecasts reach, and what stands in for a value that is missing."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.times import show_time
from flexclear.tasks.window.series import Coverage, SeriesBook, SeriesValues

_SERIES_NAMED = 5  # in one message
_URL_SERIES_LAPSE = timedelta(days=1)
_FALLBACK_HOLD = timedelta(days=2)  # how far back a last value is sought, when falling back


class MissingForecast(InputError):
    """The forecasts leave a window without its binding interval."""


@dataclass(frozen=True)
class ForecastHorizon:
    """The forecast for each interval of a window, which may have been cut short."""

    starts: tuple[datetime, ...]
    values: tuple[SeriesValues, ...]
    notes: tuple[str, ...] = ()
    degraded: tuple[str, ...] = ()


def forecast_horizon(
    book: SeriesBook, settings: Settings, start: datetime, look_ahead: int, *, hold_forecasts: bool
) -> ForecastHorizon:
    """Raises MissingForecast unless `hold_forecasts`: then the binding interval alone is cleared on the last values."""
    known_at = start - settings.gate_closure
    starts = [start + offset * settings.interval for offset in range(look_ahead)]
    if not settings.sources.forecasts:
        return ForecastHorizon(tuple(starts), (book.values(start),) * look_ahead)

    found: list[SeriesValues] = []
    held: dict[int, datetime] = {}
    unstarted: dict[int, None] = {}
    notes = [
        f"Rows for the forecast of {series} contradict each other and were left out. `flexclear check` names them."
        for series in book.disputed(start, known_at)[:_SERIES_NAMED]
    ]
    for time in starts:
        values = own = book.values(time, known_at)
        if not len(own.series) or np.isnan(own.p_mw).any():
            ended = np.isnan(own.p_mw).all() and not book.continues_after(time, known_at)
            if ended and found:
                notes.append(
                    f"{_cut_short(found, look_ahead)}: the forecasts end at {show_time(time, settings.timezone)}."
                )
                break
            values = _held(book, settings, own, time, known_at, timedelta(minutes=settings.max_hold_minutes))
            missing = np.flatnonzero(np.isnan(values.p_mw)).tolist()
            coverage = dict(zip(missing, book.coverage(missing, known_at), strict=True))
            run_out = [
                at for at, span in coverage.items() if span and span.start <= time and not _has_lapsed(span, time)
            ]
            if run_out or ended or len(missing) == len(own.series):
                faults = _explain(book, settings, time, known_at, run_out if not ended else [])
                if found:
                    notes.append(f"{_cut_short(found, look_ahead)}: {faults[0]}")
                    break
                if not hold_forecasts:
                    raise MissingForecast(
                        Problem(fault[0].upper() + fault[1:], code="missing_forecast") for fault in faults
                    )
                reason = (
                    f"{faults[0][0].upper()}{faults[0][1:]} The last known values, or else the grid file's, were used."
                )
                return ForecastHorizon(
                    (start,), (_last_known(book, settings, values, time, known_at),), tuple(notes), (reason,)
                )
            for at in np.flatnonzero(np.isnan(own.p_mw) & ~np.isnan(values.p_mw)).tolist():
                held.setdefault(at, time)
            unstarted |= dict.fromkeys(missing)
        found.append(values)

    if held:
        first = show_time(min(held.values()), settings.timezone)
        notes.append(f"The last value was held for {_listed(book, list(held))}: there is no forecast for {first}.")
    if unstarted:
        notes.append(
            f"The grid file's value was used for {_listed(book, list(unstarted))}: "
            "its forecast begins later, was issued after the gate closure, or is no longer served."
        )
    return ForecastHorizon(tuple(starts[: len(found)]), tuple(found), tuple(notes))


def _cut_short(found: list[SeriesValues], look_ahead: int) -> str:
    return f"The window is cut short to {len(found)} of {look_ahead} intervals"


def _has_lapsed(span: Coverage, time: datetime) -> bool:
    """A URL's old replies cannot be deleted as files can, so a series that it no longer serves must lapse."""
    return span.only_in_replies and span.end + _URL_SERIES_LAPSE <= time


def _held(
    book: SeriesBook, settings: Settings, values: SeriesValues, time: datetime, known_at: datetime, hold: timedelta
) -> SeriesValues:
    for back in range(1, hold // settings.interval + 1):
        if not np.isnan(values.p_mw).any():
            break
        values = values.filled_from(book.values(time - back * settings.interval, known_at))
    return values


def _last_known(
    book: SeriesBook, settings: Settings, values: SeriesValues, time: datetime, known_at: datetime
) -> SeriesValues:
    values = _held(book, settings, values, time, known_at, _FALLBACK_HOLD)
    spans = book.coverage(np.flatnonzero(np.isnan(values.p_mw)).tolist(), known_at)
    for end in sorted({span.end for span in spans if span and span.end <= time}, reverse=True):
        values = values.filled_from(book.values(end - settings.interval, known_at))
    return values


def _listed(book: SeriesBook, positions: list[int]) -> str:
    more = f" and {len(positions) - _SERIES_NAMED:,} more series" if len(positions) > _SERIES_NAMED else ""
    return ", ".join(str(book.series[at]) for at in positions[:_SERIES_NAMED]) + more


def _explain(book: SeriesBook, settings: Settings, time: datetime, known_at: datetime, run_out: list[int]) -> list[str]:
    """A sentence for each series that has run out of its hold; with none, all have ended or not begun."""

    def shown(instant: datetime) -> str:
        return show_time(instant, settings.timezone)

    if not book.series:
        return [f"there is no forecast for {shown(time)}: the forecasts source has no rows."]
    positions = run_out or list(range(len(book.series)))
    named = positions[:_SERIES_NAMED]
    faults = []
    for at, known, whole in zip(named, book.coverage(named, known_at), book.coverage(named), strict=True):
        span = known or whole
        fault = f"there is no forecast of {book.series[at]} for {shown(time)}."
        if span:
            fault += f" The series covers {shown(span.start)} to {shown(span.end)}"
        if not np.isnan(book.values(time).p_mw[at]):
            fault += f", but its value was issued after the gate closure at {shown(known_at)}"
        elif book.series[at] in book.disputed(time, known_at):
            fault += ", but its rows for that time contradict each other (`flexclear check` names them)"
        elif run_out:
            fault += f", and its last value holds for only {settings.max_hold_minutes} minutes (max_hold_minutes)"
        faults.append(fault.removesuffix(".") + ".")
    if len(positions) > _SERIES_NAMED:
        faults.append(f"the same goes for {len(positions) - _SERIES_NAMED:,} more series.")
    return faults
