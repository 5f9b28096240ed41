"""Assembles a label's windows, with whatever its market asks to have predicted."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import cached_property

from flexclear.data_lake.schemas.table import Row
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.market.results import Clearing
from flexclear.models.network.grid import digest
from flexclear.tasks.forecasting.scenario_tree import TreeBuilder
from flexclear.tasks.forecasting.shares import ShareLearner, with_purchases
from flexclear.tasks.forecasting.window_errors import with_errors
from flexclear.tasks.window.assemble import AssembledWindow, WindowSource
from flexclear.tasks.window.forecast_horizon import ForecastHorizon
from flexclear.tasks.window.label_history import History


@dataclass(frozen=True, eq=False)
class PredictedWindow(AssembledWindow):
    """With the predictions for its binding interval, which are stored beside its results."""

    expected: Sequence[Row] = ()
    corrections: Sequence[Row] = ()

    @cached_property
    def fingerprint(self) -> str:
        return digest(super().fingerprint, self.expected, self.corrections)


class WindowPredictor:
    """Assembles windows with corrected forecasts, scenarios, past errors and the DSOs' learned shares."""

    def __init__(self, source: WindowSource, history: History) -> None:
        self._source, self._history = source, history
        self._trees = TreeBuilder(source)
        self._learner = ShareLearner(source.settings, history)

    def window(self, start: datetime, *, hold_forecasts: bool = False, unattended: bool = False) -> AssembledWindow:
        """As WindowSource.window. It uses nothing from after the gate closure."""
        source, look_ahead = self._source, self._source.settings.look_ahead
        horizon = source.horizon(start, look_ahead, hold_forecasts=hold_forecasts)
        try:
            return self._predicted(horizon)
        except Exception as error:  # a damaged file of last week must not cost a live interval its dispatch
            if not unattended:
                raise
            plain = source.window(start, look_ahead, self._history, hold_forecasts=hold_forecasts)
            return replace(plain, degraded=(*plain.degraded, f"Nothing was learned or corrected, because: {error}"))

    def _predicted(self, horizon: ForecastHorizon) -> AssembledWindow:
        source, settings = self._source, self._source.settings
        tree = self._trees.tree(horizon)
        notes = (*horizon.notes, *tree.notes)
        assembled = source.assemble(tree.steps, self._history, notes=notes, degraded=horizon.degraded)
        if settings.confidence:
            assembled = replace(assembled, window=with_errors(assembled.window, tree.steps, source, self._trees.past))
        window, expected = assembled.window, list[Row]()
        if DESIGNS[settings.model].guesses_dso and settings.feeders:
            window, expected = self._learner.anticipate(window, assembled.starts)
        if not expected and not tree.corrections:
            return assembled
        parts = {field.name: getattr(assembled, field.name) for field in fields(assembled)}
        parts["window"] = window
        return PredictedWindow(**parts, expected=expected, corrections=tree.corrections)


def prediction_rows(assembled: AssembledWindow, clearing: Clearing) -> dict[str, Sequence[Row]]:
    """By result table."""
    if not isinstance(assembled, PredictedWindow):
        return {}
    return {"anticipation": with_purchases(assembled.expected, clearing), "corrections": assembled.corrections}
