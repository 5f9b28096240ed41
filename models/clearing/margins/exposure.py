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
from flexclear.models.tso.exposure import exposure

_MOST_ROOM_MW = 1e9  # a unit may have no limit
_MOST_LIMITS = 2000  # of transmission; a large grid with outages has tens of thousands, nearly all far off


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


def exposed_at(checked: CheckedSolution, place: Place, errors: PeriodErrors) -> Exposed:
    if place not in checked.feeders:
        return _in_transmission(checked, place.period, errors)
    limits, spread = limits_of(checked.feeders[place].feeder.grid), errors.spreads[place.network]
    changes = _measured(errors, spread) @ _effects(checked, place, spread)[:-1].T
    return Exposed(tuple(range(limits.count)), feeder_room(checked, place), limits.tolerance, changes)


def feeder_room(checked: CheckedSolution, place: Place) -> Floats:
    """To the real limits; by AC power flow in the binding interval."""
    linear, binding = checked.feeders[place], checked.solution.linear.window.feeder_places(0)
    if place.period == 0 and (point := checked.points[binding.index(place)]):
        return limits_of(point.grid).room(point)
    return linear.linearisation.at(linear.demand(checked.solution.bought_mw[place]))[0]


def _in_transmission(checked: CheckedSolution, period: int, errors: PeriodErrors) -> Exposed:
    linear = checked.solution.linear
    amounts, injected = _balanced(checked, period, *_injections(checked, period, errors))
    found = exposure(linear, checked.solution.dispatch, period, injected)
    squares = ((amounts.T @ amounts @ found.changes) * found.changes).sum(axis=0)
    remoteness = found.room.clip(0) ** 2 / np.maximum(squares, tolerances.TINY_VARIANCE)
    nearest = np.sort(np.argsort(remoteness, kind="stable")[:_MOST_LIMITS])
    keys = tuple(found.keys[at] for at in nearest)
    return Exposed(keys, found.room[nearest], found.tolerance[nearest], amounts @ found.changes[:, nearest])


def _injections(checked: CheckedSolution, period: int, errors: PeriodErrors) -> tuple[Floats, Phasors]:
    """As a product, which is small for few series: MW by past interval and cause, and what each injects by node."""
    window = checked.solution.linear.window
    grid, units = window.periods[period].transmission.grid, window.periods[period].generators
    amounts, injected = [], []

    def add(mw: Floats, node: int, per_mw: complex) -> None:
        amounts.append(mw[:, None])
        injected.append(np.where(np.arange(grid.size) == node, per_mw, 0j)[None])

    for place in window.feeder_places(period):
        if spread := errors.spreads.get(place.network):
            measured, node = _measured(errors, spread), window.feeders[place].pcc_node
            add(measured @ _effects(checked, place, spread)[-1], node, -1)
            add(measured @ spread.demand.sum(axis=0).imag, node, -1j)
    if spread := errors.spreads.get(grid.name):
        amounts.append(measured := _measured(errors, spread))
        injected.append(-spread.demand.toarray().T)
        available = dict(zip(spread.units, spread.available @ measured.T, strict=True))
        for unit, mw in zip(units, checked.solution.dispatch.output_mw[period], strict=True):
            if unit.name in available:
                # More wind than was dispatched is spilled, unless the unit simply follows its forecast.
                most = np.maximum(unit.p_max_mw + available[unit.name], 0)
                follows = unit.p_min_mw == unit.p_max_mw > tolerances.NOISE_MW
                add((most if follows else np.minimum(most, mw)) - mw, unit.node, 1)
    return np.hstack(amounts), np.vstack(injected)


def _balanced(checked: CheckedSolution, period: int, amounts: Floats, injected: Phasors) -> tuple[Floats, Phasors]:
    """With two more causes: the units rising, and falling, in proportion to their room, as in the ex-post check."""
    linear, output = checked.solution.linear, checked.solution.dispatch.output_mw[period]
    balance, units = linear.transmission[period].balance, linear.window.periods[period].generators
    missing = -amounts @ (injected.real @ balance.per_mw[0] + injected.imag @ balance.per_mvar[0])
    low, high = np.array([(unit.p_min_mw, unit.p_max_mw) for unit in units]).reshape(-1, 2).T
    for way, room in ((1, high - output), (-1, output - low)):
        by_node = np.bincount(linear.unit_nodes(period), room.clip(0, _MOST_ROOM_MW), injected.shape[1])
        all_mw = max(float(by_node @ balance.per_mw[0]), tolerances.TINY)
        amounts = np.column_stack([amounts, (way * missing).clip(0, all_mw)])
        injected = np.vstack([injected, way * by_node / all_mw])
    return amounts, injected


def _measured(errors: PeriodErrors, spread: Spread) -> Floats:
    return np.nan_to_num(errors.mw[:, spread.series])


def _effects(checked: CheckedSolution, place: Place, spread: Spread) -> Floats:
    """On each of a feeder's rows, and last on its import, of a MW of error in each series."""
    return checked.feeders[place].linearisation.effects(spread.demand.toarray())
