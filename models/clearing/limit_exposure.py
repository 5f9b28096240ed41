"""Each network's limits in a cleared window: their room, and what past forecast errors would do to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.market.forecast_errors import PeriodErrors, Spread
from flexclear.models.market.window import Place
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of


@dataclass(frozen=True, eq=False)
class Exposed:
    """By limit, in the units of the model that holds it."""

    keys: tuple[Any, ...]  # as Network.margins takes them
    room: Floats
    tolerance: Floats  # by which it must be passed to count
    changes: Floats  # towards it, by past interval and limit


def series_reaching(checked: CheckedSolution, place: Place, errors: PeriodErrors) -> list[int]:
    """A feeder feels its own errors, and transmission everyone's."""
    reaching = (own for name, own in errors.spreads.items() if name == place.network or place not in checked.feeders)
    return [int(series) for own in reaching for series in own.series]


def feeder_exposure(checked: CheckedSolution, place: Place, errors: PeriodErrors) -> Exposed:
    limits, spread = limits_of(checked.feeders[place].feeder.grid), errors.spreads[place.network]
    changes = _measured(errors, spread) @ _effects(checked, place, spread)[:-1].T
    return Exposed(tuple(range(limits.count)), feeder_room(checked, place), limits.tolerance, changes)


def feeder_room(checked: CheckedSolution, place: Place) -> Floats:
    """To the real limits; by AC power flow in the binding interval."""
    linear, binding = checked.feeders[place], checked.solution.linear.window.feeder_places(0)
    if place.period == 0 and (point := checked.points[binding.index(place)]):
        return limits_of(point.grid).room(point)
    return linear.linearisation.at(linear.demand(checked.solution.bought_mw[place]))[0]


def injection_errors(checked: CheckedSolution, period: int, errors: PeriodErrors) -> Phasors:
    """By past interval and transmission node, with the change in each feeder's import at its coupling bus."""
    window = checked.solution.linear.window
    grid, units = window.periods[period].transmission.grid, window.periods[period].generators
    injected = np.zeros((len(errors.mw), grid.size), dtype=complex)
    for place in window.feeder_places(period):
        if spread := errors.spreads.get(place.network):
            imported = _effects(checked, place, spread)[-1] + 1j * spread.demand.sum(axis=0).imag
            injected[:, window.feeders[place].pcc_node] -= _measured(errors, spread) @ imported
    if spread := errors.spreads.get(grid.name):
        measured = _measured(errors, spread).T
        injected -= (spread.demand @ measured).T
        available = dict(zip(spread.units, spread.available @ measured, strict=True))
        for unit, mw in zip(units, checked.solution.dispatch.output_mw[period], strict=True):
            if unit.name in available:
                # More wind than was dispatched is spilled, unless the unit simply follows its forecast.
                most = np.maximum(unit.p_max_mw + available[unit.name], 0)
                follows = unit.p_min_mw == unit.p_max_mw > tolerances.NOISE_MW
                injected[:, unit.node] += (most if follows else np.minimum(most, mw)) - mw
    return injected


def _measured(errors: PeriodErrors, spread: Spread) -> Floats:
    return np.nan_to_num(errors.mw[:, spread.series])


def _effects(checked: CheckedSolution, place: Place, spread: Spread) -> Floats:
    """On each of a feeder's rows, and last on its import, of a MW of error in each series."""
    return checked.feeders[place].linearisation.effects(spread.demand.toarray())
