"""The transmission grid as the paper writes it, (2), with an angle at every bus and every rating from the start."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from flexclear.models.formulation.names import branch_names, bus_names
from flexclear.models.network.grid import Grid
from flexclear.models.tso.generators import generation_model
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import OVERLOAD_PER_LOST_LOAD


class Change(NamedTuple):
    """A change in demand at a transmission node."""

    period: int
    node: int
    mw: Any  # an expression


def transmission_model(linear: LinearWindow) -> pyo.ConcreteModel:
    """Generators and branches. It lacks only the power balance and an objective."""
    model = generation_model(linear.window)  # (2f), (3e), (3h), (3i)
    describe_periods(model, linear)
    add_branch_flows(model, linear)  # (2b)
    add_ratings(model, linear)  # (2i)
    add_lost_load(model, linear)
    return model


def describe_periods(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """For whoever reads the model: no equation uses these."""
    periods = dict(enumerate(linear.window.periods))
    for name in ("offset", "scenario", "probability"):
        values = {t: getattr(period, name) for t, period in periods.items()}
        model.add_component(name, pyo.Param(list(periods), initialize=values, within=pyo.Any))


def _grids(linear: LinearWindow) -> list[Grid]:
    return [period.transmission.grid for period in linear.window.periods]


def _buses(linear: LinearWindow) -> list[tuple[int, int | str]]:
    return [(t, bus) for t, grid in enumerate(_grids(linear)) for bus in bus_names(grid)]


def _branches(grid: Grid) -> Iterator[tuple[str, int, int]]:
    return zip(branch_names(grid), grid.from_node.tolist(), grid.to_node.tolist(), strict=True)


def add_branch_flows(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """`angle` is θ times the MVA base, so that the flows are in MW."""
    model.angle = pyo.Var(_buses(linear))
    flows = {}
    for t, grid in enumerate(_grids(linear)):
        angles = [model.angle[t, bus] for bus in bus_names(grid)]
        angles[grid.slack].fix(0.0)
        for k, (branch, start, end) in enumerate(_branches(grid)):
            across = angles[start] - angles[end] - float(grid.shift_rad[k] * grid.base_mva)
            flows[t, branch] = across / float(grid.x_pu[k] * grid.tap[k])
    model.flow_mw = pyo.Expression(list(flows), initialize=flows)


def add_ratings(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    ratings: dict[tuple[int, str], float] = {}
    for t, grid in enumerate(_grids(linear)):
        both_ends = np.minimum(grid.rating_from_mva, grid.rating_to_mva).tolist()
        ratings |= {(t, branch): mw for branch, mw in zip(branch_names(grid), both_ends, strict=True) if mw < inf}
    model.overload_mw = pyo.Var(list(ratings), domain=pyo.NonNegativeReals)
    model.rating = pyo.Constraint(list(ratings), ("forward", "back"))
    for branch, mw in ratings.items():
        model.rating[*branch, "forward"] = model.flow_mw[branch] - model.overload_mw[branch] <= mw
        model.rating[*branch, "back"] = model.flow_mw[branch] + model.overload_mw[branch] >= -mw


def add_lost_load(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """What the paper calls infeasible has a price here, so that every window has a solution."""
    buses, most = _buses(linear), np.concatenate(linear.unserved_limit_mw).tolist()
    model.unserved_mw = pyo.Var(buses, bounds={bus: (0.0, mw) for bus, mw in zip(buses, most, strict=True)})
    model.surplus_mw = pyo.Var(buses, domain=pyo.NonNegativeReals)
    lost = [(t, model.unserved_mw[t, bus] + model.surplus_mw[t, bus]) for t, bus in buses]
    lost += [(t, OVERLOAD_PER_LOST_LOAD * mw) for (t, _), mw in model.overload_mw.items()]
    value = linear.window.value_of_lost_load
    model.lost_load_cost = pyo.Expression(expr=pyo.quicksum(value * linear.weight(t) * mw for t, mw in lost))


def add_power_balance(model: pyo.ConcreteModel, linear: LinearWindow, changes: Iterable[Change]) -> None:
    """(2d), with the changes in demand that make it (3b) or (4b). The feeders' firm imports are in the demand."""
    supply: dict[tuple[int, int], list[Any]] = defaultdict(list)
    for change in changes:
        supply[change.period, change.node].append(-change.mw)
    model.power_balance = pyo.Constraint(_buses(linear))
    for t, period in enumerate(linear.window.periods):
        grid = period.transmission.grid
        for unit in period.generators:
            supply[t, unit.node].append(model.output_mw[t, unit.name])
        for branch, start, end in _branches(grid):
            supply[t, start].append(-model.flow_mw[t, branch])
            supply[t, end].append(model.flow_mw[t, branch])
        for node, (bus, demand_mw) in enumerate(zip(bus_names(grid), linear.demand_mw(t).tolist(), strict=True)):
            served = pyo.quicksum(supply[t, node]) + model.unserved_mw[t, bus] - model.surplus_mw[t, bus]
            model.power_balance[t, bus] = served == demand_mw


def minimise_operating_cost(model: pyo.ConcreteModel, flexibility_cost: Any = 0.0) -> None:
    """(3a), (4a) and (10a), which are one and the same."""
    model.flexibility_cost = pyo.Expression(expr=flexibility_cost)
    model.operating_cost = pyo.Objective(expr=model.generation_cost + model.lost_load_cost + model.flexibility_cost)
