"""Transmission with AC physics: (2b) to (2e) and (2g), linearised at the point that the clearing settled on."""

from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from flexclear.models.formulation.names import bus_names
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linear_transmission import AcTransmission
from flexclear.models.tso.linear_window import LinearWindow


def ac_periods(linear: LinearWindow) -> dict[int, AcTransmission]:
    return {t: model for t, model in enumerate(linear.transmission) if isinstance(model, AcTransmission)}


def add_voltages(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """`square` is v² times the MVA base. The units hold theirs, which is chosen wherever voltages are limited."""
    periods = ac_periods(linear)
    model.square = pyo.Var([(t, bus) for t, ac in periods.items() for bus in bus_names(ac.limits.grid)])
    for t, ac in periods.items():
        own, base = ac.limits, ac.limits.grid.base_mva
        buses = bus_names(own.grid)
        for node, low, high in zip(np.flatnonzero(own.regulated), *(own.chosen_squares * base).tolist(), strict=True):
            at_point = float(ac.point.squares[node] * base)
            if ac.anchor:
                model.square[t, buses[node]].bounds = min(low, at_point), max(high, at_point)
            else:
                model.square[t, buses[node]].fix(at_point)


def tangents(model: pyo.ConcreteModel, t: int, ac: AcTransmission, by_state: sparse.csr_array, at: Floats) -> list[Any]:
    """Each row's value `at` the point, plus its gradient times the change in the state."""
    grid = ac.limits.grid
    state = [variable[t, bus] for variable in (model.angle, model.square) for bus in bus_names(grid)]
    angles = np.angle(ac.voltages / ac.voltages[grid.slack])
    constants = (at - by_state @ np.append(angles, ac.point.squares)).tolist()
    slopes, columns = (by_state.data / grid.base_mva).tolist(), by_state.indices.tolist()
    spans = zip(by_state.indptr.tolist(), by_state.indptr[1:].tolist(), strict=False)
    return [
        constant + pyo.quicksum(slopes[cell] * state[columns[cell]] for cell in range(*span) if slopes[cell])
        for constant, span in zip(constants, spans, strict=True)
    ]


def add_reactive_balance(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """(2e). `supplied_mvar` is what the units at a bus give. Load that goes unserved draws none."""
    model.supplied_mvar = pyo.Var(list(model.square))
    model.reactive_balance = pyo.Constraint(list(model.square))
    for t, ac in ac_periods(linear).items():
        needed = tangents(model, t, ac, ac.by_node.imag, ac.point.supplied_mvar)
        for node, bus in enumerate(bus_names(ac.limits.grid)):
            if not ac.limits.regulated[node]:
                model.supplied_mvar[t, bus].fix(float(ac.fixed_mvar[node]))
            relief = float(ac.mvar_per_unserved_mw[node]) * model.unserved_mw[t, bus]
            model.reactive_balance[t, bus] = model.supplied_mvar[t, bus] + relief == needed[node]


def add_cost_of_moving(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """A tangent holds only nearby. This small cost picks the point itself from among the linear model's optima."""
    distances, costs = dict[tuple[int, int | str, str], Any](), {}
    for t, ac in ac_periods(linear).items():
        if not ac.anchor:
            continue
        own, buses, costs[t] = ac.limits, bus_names(ac.limits.grid), ac.anchor.cost * linear.weight(t)
        changes = tangents(model, t, ac, ac.by_node.real, np.zeros(len(buses)))
        distances |= {(t, bus, "injection"): change for bus, change in zip(buses, changes, strict=True)}
        for node in ac.moved.tolist():
            change = model.square[t, buses[node]] / own.grid.base_mva - float(ac.point.squares[node])
            distances[t, buses[node], "voltage"] = own.typical_mw * change
    model.moved = pyo.Var(list(distances), domain=pyo.NonNegativeReals)
    model.move = pyo.Constraint(pyo.Any)
    for name, distance in distances.items():
        model.move[*name, "up"], model.move[*name, "down"] = (way * distance <= model.moved[name] for way in (1, -1))
    model.moving_cost = pyo.Expression(expr=pyo.quicksum(costs[name[0]] * mw for name, mw in model.moved.items()))
