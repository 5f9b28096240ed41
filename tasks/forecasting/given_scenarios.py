"""The scenarios that the forecasts themselves hold, in their `scenario` and `probability` columns."""

from dataclasses import dataclass

import numpy as np

from flexclear.data_lake import tolerances
from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.times import show_time
from flexclear.models.forecasting.scenarios import reduce
from flexclear.tasks.window.forecast_horizon import ForecastHorizon
from flexclear.tasks.window.series import Scenario, SeriesBook, SeriesValues

_CENTRAL_SCENARIO = "central"  # the plain forecast, which takes what the scenarios' probabilities leave of 1


@dataclass(frozen=True)
class ScenarioPath:
    """One scenario of a window: the values of each interval after the binding one."""

    name: str | None
    probability: float
    values: tuple[SeriesValues, ...]


def given_scenarios(
    book: SeriesBook, settings: Settings, horizon: ForecastHorizon
) -> tuple[list[ScenarioPath], list[str]]:
    """At most as many as the market asks for, and what the operator should be told. None if there are none."""
    known_at = horizon.starts[0] - settings.gate_closure
    rows = [{one.name: one for one in book.scenarios(start, known_at)} for start in horizon.starts]
    stated = [(start, *_probabilities(own)) for start, own in zip(horizon.starts, rows, strict=True) if own]
    faults = {fault: start for start, _, fault in reversed(stated) if fault}
    notes = [f"The scenarios for {show_time(start, settings.timezone)} {fault}" for fault, start in faults.items()]
    if not (later := [(start, found) for start, found, _ in stated if start > horizon.starts[0]]):
        return [], notes
    first, probability = later[0]
    if settings.scenarios == 1:
        if "scenarios" not in settings.model_fields_set:
            notes.append(
                f"The forecasts hold {len(probability)} scenarios, and were cleared as one forecast. "
                f"To hedge, put scenarios = {len(probability)} in market.toml."
            )
        return [], notes
    if changed := next((start for start, found in later if found != probability), None):
        notes.append(
            f"The scenarios or their probabilities change at {show_time(changed, settings.timezone)}. "
            f"Those for {show_time(first, settings.timezone)} were used for the whole window."
        )

    names = [name for name in probability if probability[name] > 0]
    paths = [
        tuple(
            own[name].values.filled_from(values) if name in own else values
            for own, values in zip(rows[1:], horizon.values[1:], strict=True)
        )
        for name in names
    ]
    points = np.nan_to_num([np.concatenate([values.p_mw for values in path]) for path in paths])
    kept, weights = reduce(points, np.array([probability[name] for name in names]), settings.scenarios)
    return [ScenarioPath(names[at], float(weight), paths[at]) for at, weight in zip(kept, weights, strict=True)], notes


def _probabilities(scenarios: dict[str, Scenario]) -> tuple[dict[str, float], str | None]:
    """Adding up to 1, and what was wrong with them."""
    stated = {name: one.probabilities for name, one in scenarios.items()}
    equal = dict.fromkeys(stated, 1 / len(stated))
    if not any(stated.values()):
        return equal, None
    if unstated := [name for name, given in stated.items() if not given]:
        return equal, f'give no probability for "{unstated[0]}", so all were taken as equally likely. Give it one.'
    found = {name: sum(given) / len(given) for name, given in stated.items()}
    total, fault = sum(found.values()), None
    if mixed := [name for name, given in stated.items() if len(given) > 1]:
        fault = f'give "{mixed[0]}" several probabilities, and their mean was used. Give each scenario one.'
    if total < 1 - tolerances.PROBABILITY_SUM_NOTED and all(one.beside_forecast for one in scenarios.values()):
        rest = _CENTRAL_SCENARIO
        while rest in found:
            rest += "*"
        return found | {rest: 1 - total}, fault
    if total == 0:
        return equal, "all have probability 0, and were taken as equally likely. Make them add up to 1."
    if abs(total - 1) > tolerances.PROBABILITY_SUM_NOTED:
        fault = fault or f"have probabilities that add up to {total:g}, and were scaled. Make them add up to 1."
    return {name: value / total for name, value in found.items()}, fault
