"""A window's tree of forecast values: corrected by the errors just seen, and split into scenarios."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from flexclear.data_lake.schemas.table import Row
from flexclear.models.forecasting.error_correction import FRESH_HOURS, correction
from flexclear.models.forecasting.scenarios import draw, similar_times
from flexclear.models.network.grid import Floats
from flexclear.tasks.forecasting.given_scenarios import ScenarioPath, given_scenarios
from flexclear.tasks.forecasting.measured_series import MW_DECIMALS
from flexclear.tasks.forecasting.past_errors import ERROR_DAYS, PastErrors
from flexclear.tasks.window.assemble import PeriodForecast, WindowSource
from flexclear.tasks.window.forecast_horizon import ForecastHorizon
from flexclear.tasks.window.series import SeriesValues

_HOUR_DECIMALS = 6  # so that equally near times of day tie


@dataclass
class ScenarioTree:
    steps: list[PeriodForecast] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    corrections: list[Row] = field(default_factory=list)  # of the binding interval


class TreeBuilder:
    def __init__(self, source: WindowSource) -> None:
        self._source, self._settings = source, source.settings

    @cached_property
    def past(self) -> PastErrors:
        return PastErrors(self._source)

    def tree(self, horizon: ForecastHorizon) -> ScenarioTree:
        """The binding interval once, and the later ones once for each scenario."""
        settings, start, leads = self._settings, horizon.starts[0], len(horizon.starts)
        paths, notes = given_scenarios(self._source.forecasts, settings, horizon)
        tree = ScenarioTree(notes=notes)
        to_draw = settings.scenarios > 1 and leads > 1 and not paths
        paths = paths or [ScenarioPath(None, 1.0, horizon.values[1:])]
        shifts = np.empty((1, leads, 0))  # by scenario, lead and measured series
        if settings.sources.actuals and (settings.correct_forecasts or to_draw):
            errors, gap = self.past.before(start)
            errors = errors[:, :leads]
            shifts = np.full((1, *errors.shape[1:]), np.nan)
            if settings.correct_forecasts:
                for lead in range(leads):
                    found = correction(errors[:, lead], gap + lead, settings.hours)
                    shifts[0, lead], errors[:, lead] = found.shift_mw, found.residuals_mw
                self._note_corrections(tree, horizon, shifts[0, 0])
            if to_draw and (drawn := self._draw(start, errors, gap)):
                drawn_mw, probability = drawn
                paths = [ScenarioPath(f"drawn-{n}", float(p), horizon.values[1:]) for n, p in enumerate(probability, 1)]
                shifts = np.where(np.isnan(drawn_mw), shifts, np.nan_to_num(shifts) + drawn_mw)
        if to_draw and paths[0].name is None:
            tree.notes.append(
                "There are no scenarios, so the window was cleared on one forecast. They need `scenario` rows in the "
                f"forecasts, or both forecasts and actuals from the last {ERROR_DAYS} days."
            )

        tree.steps.append(PeriodForecast(start, self._moved(horizon, 0, horizon.values[0], shifts[0, 0], tree.notes)))
        for path, shift in zip(paths, np.broadcast_to(shifts, (len(paths), *shifts.shape[1:])), strict=True):
            for lead, values in enumerate(path.values, start=1):
                parent = 0 if lead == 1 else len(tree.steps) - 1
                moved = self._moved(horizon, lead, values, shift[lead], [])
                tree.steps.append(PeriodForecast(horizon.starts[lead], moved, parent, path.name, path.probability))
        return tree

    def _moved(
        self, horizon: ForecastHorizon, lead: int, forecast: SeriesValues, shift_mw: Floats, notes: list[str]
    ) -> SeriesValues:
        if not np.nan_to_num(shift_mw).any():
            return forecast
        measured = self.past.measured_at(horizon.starts[lead], horizon.starts[0])
        power = measured.power(forecast, measured.shifted_mw(forecast, shift_mw))
        notes += [note for network in power.values() for note in network.notes]
        return measured.as_values(power)

    def _note_corrections(self, tree: ScenarioTree, horizon: ForecastHorizon, shift_mw: Floats) -> None:
        measured, forecast = self.past.measured_at(horizon.starts[0], horizon.starts[0]), horizon.values[0]
        before, after = measured.expected_mw(forecast), measured.shifted_mw(forecast, shift_mw)
        tree.corrections = [
            measured.series[at]._asdict() | {"forecast_mw": float(before[at]), "corrected_mw": float(after[at])}
            for at in np.flatnonzero(~np.isnan(after))
        ]
        if not tree.corrections:
            tree.notes.append(
                "The forecasts were not corrected: no interval of the "
                f"{FRESH_HOURS:g} hours before the gate closure has both a forecast and an actual."
            )

    def _draw(self, start: datetime, errors: Floats, gap: int) -> tuple[Floats, Floats] | None:
        """Errors by scenario, lead and measured series, and the scenarios' probabilities.

        Each scenario has all the errors of one past window, so it keeps their correlation in time and between series.
        The binding interval's are left out. `gap` is how many intervals `start` is after the last of the errors.
        """
        settings, (count, leads, _) = self._settings, errors.shape
        origins = np.arange(count - leads + 1)
        whole = np.logical_and.reduce([~np.isnan(errors[lead : len(origins) + lead, lead]) for lead in range(1, leads)])
        if not len(origins := origins[whole.any(axis=1)]):
            return None
        hours = (count - 1 - origins + gap) * settings.hours % 24  # in UTC, which the sun keeps to as well
        origins = origins[similar_times(np.minimum(hours, 24 - hours).round(_HOUR_DECIMALS), settings.scenarios)]
        errors_mw = errors[origins[:, None] + np.arange(leads), np.arange(leads)]
        errors_mw[:, 0] = np.nan
        demand = np.array([1.0 if series.kind == "load" else -1.0 for series in self.past.measured.series])
        severity = np.nansum(errors_mw * demand, axis=(1, 2)).round(MW_DECIMALS)
        rng = np.random.default_rng([settings.scenario_seed, int(start.timestamp())])
        chosen, probability = draw(severity, settings.scenarios, rng)
        return errors_mw[chosen], probability
