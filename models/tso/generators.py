"""The generators' part of every model, in Pyomo: cost (3e), output limits (2f) and ramps (3h), (3i)."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np
import pyomo.core as pyo

from flexclear.models.market.window import Generator, Window
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.physics.generator_limits import output_limits
from flexclear.models.solver.from_pyomo import compile_model
from flexclear.models.solver.program import Program


@dataclass(frozen=True)
class Ramp:
    """sign·(output − the output before) ≤ limit_mw, unless an output limit forces a larger step."""

    period: int
    parent: int
    unit: int
    sign: int
    limit_mw: float
    forced_mw: float = 0.0  # the most by which an output limit can overrule it
    near_mw: float = 0.0  # that output limit
    far_mw: float = 0.0  # and the other one


@dataclass(frozen=True)
class GeneratorLayout:
    """What a window's equations depend on. All its other data are bounds and costs."""

    periods: int
    units: tuple[str, ...]
    breaks: tuple[tuple[int, int, int, float], ...]  # (period, unit, step, MW) wherever a price steps up
    ramps: tuple[Ramp, ...]


@dataclass(frozen=True, eq=False)
class GeneratorData:
    """Bounds and costs by period and unit. Costs are weighted by each period's length and probability."""

    layout: GeneratorLayout
    low_mw: Floats
    high_mw: Floats
    first_price: Floats
    price_steps: Floats  # one for each break
    constant: float


def generator_data(window: Window) -> GeneratorData:
    low, high = output_limits(window)
    first_price = np.zeros(low.shape)
    breaks, steps, constant = [], [], 0.0
    for index, period in enumerate(window.periods):
        weight = window.hours * period.probability
        for number, unit in enumerate(period.generators):
            price, inside, no_load_cost = _cost_curve(unit)
            first_price[index, number] = weight * price
            constant += weight * no_load_cost
            for step, (mw, rise) in enumerate(inside, 1):
                breaks.append((index, number, step, float(mw)))
                steps.append(weight * rise)
    units = tuple(unit.name for unit in window.periods[0].generators)
    layout = GeneratorLayout(len(low), units, tuple(breaks), tuple(_ramps(window, low, high)))
    return GeneratorData(layout, low, high, first_price, np.array(steps), constant)


@lru_cache(maxsize=4096)
def _cost_curve(unit: Generator) -> tuple[float, list[tuple[float, float]], float]:
    """Between the unit's limits: its first price, each (MW, rise in price), and the cost an hour that is left over."""
    rises = [(mw, above - below) for mw, (below, above) in zip(unit.breaks_mw, pairwise(unit.prices), strict=True)]
    passed = [(mw, rise) for mw, rise in rises if mw <= unit.p_min_mw]
    constant = (
        unit.no_load_cost - sum(rise * max(-mw, 0.0) for mw, rise in rises) - sum(rise * mw for mw, rise in passed)
    )
    inside = [(mw, rise) for mw, rise in rises if unit.p_min_mw < mw < unit.p_max_mw]
    return unit.prices[len(passed)], inside, constant


def _ramps(window: Window, low: Floats, high: Floats) -> list[Ramp]:
    ramps = []
    for index, period in enumerate(window.periods):
        if (parent := period.parent) is None:
            continue
        for number, unit in enumerate(period.generators):
            least, most = float(low[index, number]), float(high[index, number])
            if least == most:
                continue
            for sign, per_hour, near, far, furthest_before in (
                (1, unit.ramp_up_mw_per_h, least, most, low[parent, number]),
                (-1, unit.ramp_down_mw_per_h, most, least, high[parent, number]),
            ):
                if per_hour < inf:
                    limit = per_hour * window.hours
                    forced = sign * (near - float(furthest_before)) - limit
                    ramps.append(Ramp(index, parent, number, sign, limit, *((forced, near, far) if forced > 0 else ())))
    return ramps


def generation_equations(layout: GeneratorLayout) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.output_mw = pyo.Var(range(layout.periods), layout.units)
    add_price_steps(model, layout)  # (3e)
    add_ramp_limits(model, layout)  # (3h), (3i)
    return model


def add_price_steps(model: pyo.ConcreteModel, layout: GeneratorLayout) -> None:
    """The output above each break, which pays the rise in price there."""
    steps = {(period, layout.units[unit], step): mw for period, unit, step, mw in layout.breaks}
    model.above_mw = pyo.Var(list(steps), domain=pyo.NonNegativeReals)
    model.price_step = pyo.Constraint(list(steps))
    for (period, unit, step), mw in steps.items():
        model.price_step[period, unit, step] = model.above_mw[period, unit, step] >= model.output_mw[period, unit] - mw


def add_ramp_limits(model: pyo.ConcreteModel, layout: GeneratorLayout) -> None:
    """A ramp gives way to the output limits, and then the unit sits at the limit that it gave way to."""
    ramps = {(one.period, layout.units[one.unit], "up" if one.sign > 0 else "down"): one for one in layout.ramps}
    model.gives_way = pyo.Var([name for name, ramp in ramps.items() if ramp.forced_mw], domain=pyo.Binary)
    model.ramp_limit = pyo.Constraint(pyo.Any)
    for (period, unit, way), ramp in ramps.items():
        output = model.output_mw[period, unit]
        step = ramp.sign * (output - model.output_mw[ramp.parent, unit])
        if ramp.forced_mw:
            gives_way = model.gives_way[period, unit, way]
            at_limit = ramp.sign * (output - ramp.far_mw - (ramp.near_mw - ramp.far_mw) * gives_way) <= 0
            model.ramp_limit[period, unit, f"{way} given way"] = at_limit
            step -= ramp.forced_mw * gives_way
        model.ramp_limit[period, unit, way] = step <= ramp.limit_mw


def generation_model(window: Window) -> pyo.ConcreteModel:
    """The generators with the window's own data, and their cost as `generation_cost`."""
    data = generator_data(window)
    model = generation_equations(data.layout)
    outputs = list(model.output_mw.values())
    for output, low, high in zip(outputs, data.low_mw.ravel().tolist(), data.high_mw.ravel().tolist(), strict=True):
        output.bounds = (low, high)
    prices = [*data.first_price.ravel().tolist(), *data.price_steps.tolist()]
    paid = zip(prices, [*outputs, *model.above_mw.values()], strict=True)
    model.generation_cost = pyo.Expression(expr=data.constant + pyo.quicksum(price * mw for price, mw in paid))
    return model


@dataclass(frozen=True, eq=False)
class Generation:
    program: Program
    output: Ints  # columns, by period and unit
    above: Ints
    ramps: Ints  # rows


@lru_cache(maxsize=8)
def _compiled(layout: GeneratorLayout) -> Generation:
    model = generation_equations(layout)
    # The compiler leaves out a variable that nothing uses.
    model.placeholder = pyo.Objective(expr=pyo.quicksum(model.output_mw.values()))
    program, column_of = compile_model(model)

    def columns(variables: Any) -> Ints:
        return np.array([column_of[id(variable)] for variable in variables.values()], dtype=np.int64)

    output = columns(model.output_mw).reshape(layout.periods, len(layout.units))
    rows, entered, _ = program.entries()
    outputs = np.bincount(rows[np.isin(entered, output)], minlength=program.height)
    return Generation(program, output, columns(model.above_mw), np.flatnonzero(outputs > 1))


def generation_program(window: Window) -> Generation:
    """The master's generators. Pyomo builds the equations once for a layout, and each window fills in its data."""
    data = generator_data(window)
    compiled = _compiled(data.layout)
    program = Program()
    program.include(compiled.program)
    low, high, cost, preference, _ = program.column_table()
    output = compiled.output
    low[output], high[output], cost[output] = data.low_mw, data.high_mw, data.first_price
    cost[compiled.above] = data.price_steps
    order = np.arange(1, output.shape[1] + 1) / (output.shape[1] + 1)
    preference[output] = order / np.sqrt(np.arange(1, len(output) + 1))[:, None]
    program.constant = data.constant
    return Generation(program, output, compiled.above, compiled.ramps)
