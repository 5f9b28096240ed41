"""The transmission grid as the paper writes it, (2), with an angle at every bus and every rating from the start."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from flexclear.models.formulation.ac_transmission import (
    ac_periods,
    add_cost_of_moving,
    add_reactive_balance,
    add_voltages,
    tangents,
)
from flexclear.models.formulation.names import branch_names, bus_names
from flexclear.models.formulation.security import add_further_limits, add_no_further_harm
from flexclear.models.network.grid import Grid
from flexclear.models.physics.transmission_limits import OVERLOAD_COST
from flexclear.models.tso.generators import generation_model
from flexclear.models.tso.linear_window import LinearWindow


class Change(NamedTuple):
    """A change in demand at a transmission node."""

    period: int
    node: int
    mw: Any  # an expression


def transmission_model(linear: LinearWindow) -> pyo.ConcreteModel:
    """Generators and branches. It lacks only the power balance and an objective."""
    model = generation_model(linear.window)  # (2f), (3e), (3h), (3i)
    describe_periods(model, linear)
    add_voltages(model, linear)  # (2h)
    add_branch_flows(model, linear)  # (2b)
    add_ratings(model, linear)  # (2i)
    add_lost_load(model, linear)
    add_reactive_balance(model, linear)  # (2c), (2e)
    add_further_limits(model, linear)  # (2g), (2h), (2j)
    add_cost_of_harm(model, linear)
    add_no_further_harm(model, linear)
    add_cost_of_moving(model, linear)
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
    flows, losses, in_ac = dict[tuple[int, str], Any](), dict[tuple[int, str], Any](), ac_periods(linear)
    for t, grid in enumerate(_grids(linear)):
        angles, names = [model.angle[t, bus] for bus in bus_names(grid)], branch_names(grid)
        angles[grid.slack].fix(0.0)
        if ac := in_ac.get(t):
            ends = tangents(model, t, ac, ac.by_end.real, ac.point.end_mva.real)
            flows |= {(t, branch): ends[k] for k, branch in enumerate(names)}
            losses |= {(t, branch): ends[k] + ends[len(names) + k] for k, branch in enumerate(names)}
            continue
        for k, (branch, start, end) in enumerate(_branches(grid)):
            across = angles[start] - angles[end] - float(grid.shift_rad[k] * grid.base_mva)
            flows[t, branch] = across / float(grid.x_pu[k] * grid.tap[k])
    model.flow_mw = pyo.Expression(list(flows), initialize=flows)
    model.loss_mw = pyo.Expression(list(losses), initialize=losses)


def add_ratings(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """On MW. In AC they are on MVA, and among the further limits."""
    ratings: dict[tuple[int, str], float] = {}
    for t, grid in enumerate(_grids(linear)):
        if linear.transmission[t].limits.ac:
            continue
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


def add_cost_of_harm(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    lost: dict[int, list[Any]] = defaultdict(list)
    for t, bus in _buses(linear):
        lost[t].append(model.unserved_mw[t, bus] + model.surplus_mw[t, bus])
    for (t, _), mw in model.overload_mw.items():
        lost[t].append(OVERLOAD_COST * mw)
    for t, terms in lost.items():
        model.harm[t] = model.harm[t].expr + pyo.quicksum(terms)
    value = linear.window.value_of_lost_load
    model.lost_load_cost = pyo.Expression(expr=pyo.quicksum(value * linear.weight(t) * model.harm[t] for t in lost))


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
            if (t, branch) in model.loss_mw:
                supply[t, end].append(-model.loss_mw[t, branch])
        supply[t, grid.slack].append(-linear.transmission[t].spare_mw)
        for node in np.flatnonzero(grid.shunt_mw * linear.transmission[t].limits.ac).tolist():
            square = model.square[t, bus_names(grid)[node]] / grid.base_mva
            supply[t, node].append(float(grid.shunt_mw[node]) * (1 - square))
        for node, (bus, demand_mw) in enumerate(zip(bus_names(grid), linear.demand_mw(t).tolist(), strict=True)):
            served = pyo.quicksum(supply[t, node]) + model.unserved_mw[t, bus] - model.surplus_mw[t, bus]
            model.power_balance[t, bus] = served == demand_mw


def minimise_operating_cost(model: pyo.ConcreteModel, flexibility_cost: Any = 0.0) -> None:
    """(3a), (4a) and (10a), which are one and the same."""
    model.flexibility_cost = pyo.Expression(expr=flexibility_cost)
    further = model.precaution_cost + model.moving_cost
    model.operating_cost = pyo.Objective(
        expr=model.generation_cost + model.lost_load_cost + model.flexibility_cost + further
    )
