"""A window's tree of forecast values: corrected by the errors just seen, and branching into scenarios."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from flexclear.data_lake.schemas.table import Row
from flexclear.models.forecasting.error_correction import FRESH_HOURS, correction
from flexclear.models.forecasting.scenarios import draw, similar_times
from flexclear.models.network.grid import Floats
from flexclear.tasks.forecasting.given_scenarios import Branch, given_scenarios
from flexclear.tasks.forecasting.past_errors import DAYS, PastErrors
from flexclear.tasks.window.assemble import Step, WindowSource
from flexclear.tasks.window.forecast_horizon import Outlook
from flexclear.tasks.window.series import Values


@dataclass
class Tree:
    steps: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    corrections: list[Row] = field(default_factory=list)  # of the binding interval


class Weather:
    def __init__(self, source: WindowSource) -> None:
        self._source, self._settings = source, source.settings

    @cached_property
    def _past(self) -> PastErrors:
        return PastErrors(self._source)

    def tree(self, ahead: Outlook) -> Tree:
        """The binding interval once, and the later ones once for each scenario."""
        settings, start, leads = self._settings, ahead.starts[0], len(ahead.starts)
        branches, notes = given_scenarios(self._source.forecasts, settings, ahead)
        tree = Tree(notes=notes)
        to_draw = settings.scenarios > 1 and leads > 1 and not branches
        branches = branches or [Branch(None, 1.0, ahead.values[1:])]
        shifts = np.empty((1, leads, 0))  # by branch, lead and gauge
        if settings.sources.actuals and (settings.correct_forecasts or to_draw):
            errors, steps = self._past.before(start)
            errors = errors[:, :leads]
            shifts = np.full((1, *errors.shape[1:]), np.nan)
            if settings.correct_forecasts:
                for lead in range(leads):
                    found = correction(errors[:, lead], steps + lead, settings.hours)
                    shifts[0, lead], errors[:, lead] = found.shift_mw, found.residuals_mw
                self._describe(tree, ahead.values[0], shifts[0, 0])
            if to_draw and (drawn := self._draw(start, errors, steps)):
                paths, probability = drawn
                branches = [Branch(f"drawn-{n}", float(p), ahead.values[1:]) for n, p in enumerate(probability, 1)]
                shifts = np.where(np.isnan(paths), shifts, np.nan_to_num(shifts) + paths)
        if to_draw and branches[0].name is None:
            tree.notes.append(
                "There are no scenarios, so the window was cleared on one forecast. They need `scenario` rows in the "
                f"forecasts, or both forecasts and actuals from the last {DAYS} days."
            )

        tree.steps.append(Step(start, self._moved(ahead.values[0], shifts[0, 0], tree.notes)))
        for branch, shift in zip(branches, np.broadcast_to(shifts, (len(branches), *shifts.shape[1:])), strict=True):
            for lead, values in enumerate(branch.values, start=1):
                parent = 0 if lead == 1 else len(tree.steps) - 1
                moved = self._moved(values, shift[lead], [])
                tree.steps.append(Step(ahead.starts[lead], moved, parent, branch.name, branch.probability))
        return tree

    def _moved(self, forecast: Values, shift_mw: Floats, notes: list[str]) -> Values:
        if not np.nan_to_num(shift_mw).any():
            return forecast
        gauges = self._past.gauges
        power = gauges.power(forecast, gauges.shifted(forecast, shift_mw))
        notes += [note for network in power.values() for note in network.notes]
        return gauges.as_values(power)

    def _describe(self, tree: Tree, forecast: Values, shift_mw: Floats) -> None:
        gauges = self._past.gauges
        before, after = gauges.read(forecast), gauges.shifted(forecast, shift_mw)
        tree.corrections = [
            gauges.series[at]._asdict() | {"forecast_mw": float(before[at]), "corrected_mw": float(after[at])}
            for at in np.flatnonzero(~np.isnan(after))
        ]
        if not tree.corrections:
            tree.notes.append(
                "The forecasts were not corrected: no interval of the "
                f"{FRESH_HOURS:g} hours before the gate closure has both a forecast and an actual."
            )

    def _draw(self, start: datetime, errors: Floats, steps: int) -> tuple[Floats, Floats] | None:
        """Paths by lead and gauge, and their probabilities. Each is all the errors of one past window, so it keeps
        their correlation in time and between series. The binding interval's are left out."""
        settings, (count, leads, _) = self._settings, errors.shape
        origins = np.arange(count - leads + 1)
        whole = np.logical_and.reduce([~np.isnan(errors[lead : len(origins) + lead, lead]) for lead in range(1, leads)])
        if not len(origins := origins[whole.any(axis=1)]):
            return None
        hours = (count - 1 - origins + steps) * settings.hours % 24  # in UTC, which the sun keeps to as well
        origins = origins[similar_times(np.minimum(hours, 24 - hours).round(6), settings.scenarios)]
        paths = errors[origins[:, None] + np.arange(leads), np.arange(leads)]
        paths[:, 0] = np.nan
        demand = np.array([1.0 if series.kind == "load" else -1.0 for series in self._past.gauges.series])
        severity = np.nansum(paths * demand, axis=(1, 2)).round(6)
        rng = np.random.default_rng([settings.scenario_seed, int(start.timestamp())])
        chosen, probability = draw(severity, settings.scenarios, rng)
        return paths[chosen], probability
