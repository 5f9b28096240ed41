"""The transmission grid as the paper writes it, (2), with an angle at every bus and every rating from the start."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo

from flexclear.models.tso.generators import generation_model
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import OVERLOAD_PER_LOST_LOAD

# A change in demand: (period, transmission node, an expression in MW).
Change = tuple[int, int, Any]


def transmission_model(linear: LinearWindow) -> pyo.ConcreteModel:
    """Generators and branches. It lacks only the power balance and an objective."""
    model = generation_model(linear.window)  # (2f), (3e), (3h), (3i)
    add_branch_flows(model, linear)  # (2b)
    add_ratings(model, linear)  # (2i)
    add_lost_load(model, linear)
    return model


def _nodes(linear: LinearWindow) -> list[tuple[int, int]]:
    return [
        (t, node) for t, period in enumerate(linear.window.periods) for node in range(period.transmission.grid.size)
    ]


def add_branch_flows(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """`angle` is θ times the MVA base, so that the flows are in MW."""
    model.angle = pyo.Var(_nodes(linear))
    flows = {}
    for t, period in enumerate(linear.window.periods):
        grid = period.transmission.grid
        model.angle[t, grid.slack].fix(0.0)
        for branch, (start, end) in enumerate(zip(grid.from_node.tolist(), grid.to_node.tolist(), strict=True)):
            across = model.angle[t, start] - model.angle[t, end] - float(grid.shift_rad[branch] * grid.base_mva)
            flows[t, branch] = across / float(grid.x_pu[branch] * grid.tap[branch])
    model.flow = pyo.Expression(list(flows), initialize=flows)


def add_ratings(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    ratings: dict[tuple[int, int], float] = {}
    for t, period in enumerate(linear.window.periods):
        rating = np.minimum(period.transmission.grid.rating_from_mva, period.transmission.grid.rating_to_mva)
        ratings |= {(t, int(branch)): float(rating[branch]) for branch in np.flatnonzero(np.isfinite(rating))}
    model.overload = pyo.Var(list(ratings), domain=pyo.NonNegativeReals)
    model.ratings = pyo.ConstraintList()
    for rated, mw in ratings.items():
        model.ratings.add(model.flow[rated] - model.overload[rated] <= mw)
        model.ratings.add(model.flow[rated] + model.overload[rated] >= -mw)


def add_lost_load(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """What the paper calls infeasible has a price here, so that every window has an answer."""
    nodes = _nodes(linear)
    model.unserved = pyo.Var(nodes, bounds=lambda _, t, node: (0.0, float(linear.unserved_limit_mw[t][node])))
    model.surplus = pyo.Var(nodes, domain=pyo.NonNegativeReals)
    lost = [(t, model.unserved[t, node] + model.surplus[t, node]) for t, node in nodes]
    lost += [(t, OVERLOAD_PER_LOST_LOAD * mw) for (t, _), mw in model.overload.items()]
    value = linear.window.value_of_lost_load
    model.lost_load_cost = pyo.Expression(expr=pyo.quicksum(value * linear.weight(t) * mw for t, mw in lost))


def add_power_balance(model: pyo.ConcreteModel, linear: LinearWindow, changes: Iterable[Change]) -> None:
    """(2d), with the changes in demand that make it (3b) or (4b). The feeders' firm imports are in the demand."""
    supply: dict[tuple[int, int], list[Any]] = defaultdict(list)
    for t, node, mw in changes:
        supply[t, node].append(-mw)
    model.power_balance = pyo.ConstraintList()
    for t, period in enumerate(linear.window.periods):
        grid = period.transmission.grid
        for number, unit in enumerate(period.generators):
            supply[t, unit.node].append(model.output[t, number])
        for branch, (start, end) in enumerate(zip(grid.from_node.tolist(), grid.to_node.tolist(), strict=True)):
            supply[t, start].append(-model.flow[t, branch])
            supply[t, end].append(model.flow[t, branch])
        for node, demand_mw in enumerate(linear.demand_mw(t).tolist()):
            served = pyo.quicksum(supply[t, node]) + model.unserved[t, node] - model.surplus[t, node]
            model.power_balance.add(served == demand_mw)


def minimise_operating_cost(model: pyo.ConcreteModel, flexibility_cost: Any = 0.0) -> None:
    """(3a), (4a) and (10a), which are one and the same."""
    model.operating_cost = pyo.Objective(expr=model.generation_cost + model.lost_load_cost + flexibility_cost)
