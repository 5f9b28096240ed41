"""The limits of transmission that the paper does not have, each written out: in AC, after outages, and with margins."""

from math import inf
from typing import Any

import numpy as np
import pyomo.core as pyo

from flexclear.models.formulation.ac_transmission import tangents
from flexclear.models.formulation.names import branch_names, bus_names
from flexclear.models.market.results import MethodError
from flexclear.models.physics.linear_transmission import AcTransmission, LinearTransmission
from flexclear.models.physics.transmission_limits import INTACT, Kind, Limit
from flexclear.models.tso.linear_window import LinearWindow

MOST_LIMITS = 500_000


def _limits(grid: LinearTransmission) -> list[Limit]:
    own = grid.limits
    return [*(own.of_branches if own.ac else ()), *own.of_angles, *own.of_nodes, *own.every_outage(), *own.of_margins]


def _name(grid: LinearTransmission, limit: Limit) -> str:
    """Such as "4-5 to end after 2-3", or "bus 7 voltage margin"."""
    own, branches = grid.limits, branch_names(grid.limits.grid)
    if limit.kind == Kind.RATING:
        end, branch = divmod(limit.at, len(branches))
        name = branches[branch] + (" from end", " to end")[end] * own.ac
    elif limit.kind == Kind.ANGLE:
        name = f"{branches[limit.at]} angle"
    else:
        name = f"bus {bus_names(own.grid)[limit.at]} {Kind(limit.kind).name.lower()}"
        name += f" for feeders {limit.head + 1}" * (limit.head >= 0)
    return name + (f" after {branches[limit.outage]}" if limit.outage != INTACT else "") + " margin" * limit.margin


def _values(model: pyo.ConcreteModel, t: int, grid: LinearTransmission, limits: list[Limit]) -> list[Any]:
    own = grid.limits
    if isinstance(grid, AcTransmission):
        buses, values = bus_names(own.grid), tangents(model, t, grid, *grid.tangents(limits))
        return [
            model.supplied_mvar[t, buses[limit.at]] if limit.kind == Kind.REACTIVE else value
            for limit, value in zip(limits, values, strict=True)
        ]
    flows = [model.flow_mw[t, branch] for branch in branch_names(own.grid)]
    return [
        flows[at] + float(own.outages.factors[at, own.outages.column[lost]]) * flows[lost]
        if lost != INTACT
        else flows[at]
        for _, at, lost, *_ in limits
    ]


def add_further_limits(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """Each may be `passed`, at a cost. `harm` is that of the intact grid's limits, in MW of lost load."""
    count = sum(len(one.limits.of_branches) * len(one.limits.outages.lost) for one in linear.transmission)
    if count > MOST_LIMITS:
        raise MethodError(
            f"With every outage written out, this window would have {count:,} ratings, and the most is "
            f"{MOST_LIMITS:,}. List fewer branches in contingencies, or look ahead less far."
        )
    model.passed = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals)
    model.limit = pyo.Constraint(pyo.Any)
    model.harm, precautions = pyo.Expression(range(len(linear.transmission))), []
    for t, grid in enumerate(linear.transmission):
        limits, harm = _limits(grid), []
        figures = np.array([*grid.limits.bounds(limits), grid.limits.costs(limits)]).T.tolist()
        for limit, value, (low, high, cost) in zip(limits, _values(model, t, grid, limits), figures, strict=True):
            name, index = _name(grid, limit), (t, _name(grid, grid.limits.paid_as(limit)))
            cost *= index not in model.passed
            passed = model.passed[index]
            if high < inf:
                model.limit[t, name, "upper"] = value - passed <= high
            if low > -inf:
                model.limit[t, name, "lower"] = value + passed >= low
            if limit.firm:
                harm.append(cost * passed)
            else:
                precautions.append(cost * linear.window.value_of_lost_load * linear.weight(t) * passed)
        model.harm[t] = pyo.quicksum(harm)
    model.precaution_cost = pyo.Expression(expr=pyo.quicksum(precautions))


def add_no_further_harm(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """Nothing is shed, and no limit of the intact grid is passed, for an outage, a margin or a dear voltage."""
    model.no_further_harm = pyo.Constraint(pyo.Any)
    for t, grid in enumerate(linear.transmission):
        if grid.limits.security.outages or grid.limits.of_margins or (grid.anchor and grid.anchor.harmless):
            model.no_further_harm[t] = model.harm[t] <= linear.allowed_harm_mw(t)
