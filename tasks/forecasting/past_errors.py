"""The forecast errors that were known at a gate closure."""

from datetime import datetime
from functools import lru_cache

import numpy as np

from flexclear.data_lake.microseconds import DAY_US, LONG_AGO, MINUTE_US, instant, micros
from flexclear.models.network.grid import Floats
from flexclear.tasks.forecasting.measured_series import MW_DECIMALS, MeasuredSeries
from flexclear.tasks.window.assemble import MissingForecast, WindowSource

ERROR_DAYS = 14  # how far back errors are used


def _days(until: int) -> range:
    return range(until // DAY_US - ERROR_DAYS, until // DAY_US + 1)


class PastErrors:
    """A function of the stored inputs alone, so every label sees the same. Each day is worked out once."""

    def __init__(self, source: WindowSource) -> None:
        self._source, self._settings = source, source.settings
        self._interval_us = self._settings.interval_minutes * MINUTE_US
        self.measured = MeasuredSeries(source.actuals.series, source.periods.injections)
        self._issues = lru_cache(ERROR_DAYS + 2)(lambda day: source.actuals.issues(instant(day * DAY_US)))
        self._errors = lru_cache(2 * ERROR_DAYS + 4)(self._errors_of_day)
        self._forecasts = lru_cache(ERROR_DAYS + 2)(self._forecasts_of_day)

    def measured_at(self, start: datetime, window_start: datetime) -> MeasuredSeries:
        periods = self._source.periods
        return self.measured.under(periods.injections_under(periods.overrides(start, window_start)))

    def before(self, start: datetime) -> tuple[Floats, int]:
        """Measured less forecast, by interval, lead and series; and how many intervals `start` is after the last.

        The last is the latest to have ended by the gate closure. Lead h is the forecast that the window h intervals
        earlier had.
        """
        known_at, until = micros(start - self._settings.gate_closure), self._until(start)
        days = []
        for day in _days(until):
            issues = self._issues(day)
            known = issues.searchsorted(known_at, side="right")  # times between two issues share one answer
            days.append(self._errors(day, int(issues[known - 1]) if known else None))
        return self._joined(days, until), (micros(start) - until) // self._interval_us + 1

    def forecasts_before(self, start: datetime) -> Floats:
        """By the same intervals and series, the forecasts that were binding."""
        until = self._until(start)
        return self._joined([self._forecasts(day)[:, 0] for day in _days(until)], until)

    def _until(self, start: datetime) -> int:
        return micros(start - self._settings.gate_closure) // self._interval_us * self._interval_us

    def _joined(self, days: list[Floats], until: int) -> Floats:
        first = until % DAY_US // self._interval_us
        return np.concatenate([days[0][first:], *days[1:-1], days[-1][:first]])

    def _errors_of_day(self, day: int, issued: int | None) -> Floats:
        times = range(day * DAY_US, (day + 1) * DAY_US, self._interval_us)
        if issued is None:
            return np.broadcast_to(np.nan, (len(times), self._settings.look_ahead, len(self.measured.series)))
        known_at = instant(issued if issued > LONG_AGO else 0)
        actual_mw = np.array([self._source.actuals.values(instant(time), known_at).p_mw for time in times])
        return (actual_mw[:, None, :] - self._forecasts(day)).round(MW_DECIMALS)

    def _forecasts_of_day(self, day: int) -> Floats:
        settings, source, count = self._settings, self._source, DAY_US // self._interval_us
        found = np.full((count, settings.look_ahead, len(self.measured.series)), np.nan)
        for origin in range(1 - settings.look_ahead, count):
            start = instant(day * DAY_US + origin * self._interval_us)
            # Saying why a window has no forecast takes far longer than seeing that it has none.
            if settings.sources.forecasts:
                own = source.forecasts.values(start, start - settings.gate_closure)
                if np.isnan(own.p_mw).all():
                    continue
            try:
                horizon = source.horizon(start, min(settings.look_ahead, count - origin))
            except MissingForecast:
                continue
            for lead, values in enumerate(horizon.values):
                if origin + lead >= 0:
                    found[origin + lead, lead] = self.measured_at(horizon.starts[lead], start).expected_mw(values)
        for lead in range(1, settings.look_ahead):  # just after the forecasts begin, no earlier window had any
            found[:, lead] = np.where(np.isnan(found[:, lead]), found[:, lead - 1], found[:, lead])
        return found
