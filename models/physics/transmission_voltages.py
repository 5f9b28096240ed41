"""Voltages in the transmission grid: the Q-v² model, (2c), (2e), (2g), (2h) and (2j).

It does not depend on active power, so it is one small LP a period: the least violation first, and then voltages
nearest to their set points. Bids move only active power, so a violation is reported and not cured.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.results import Violation
from flexclear.models.market.window import Period
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.physics.operating_point import Stage, voltage_violations
from flexclear.models.solver.program import Program, Solver


@dataclass(frozen=True, eq=False)
class ReactiveState:
    v_pu: Floats
    q_mvar: Floats  # through each branch's series reactance, from its from end
    violations: list[Violation]


class ReactiveModel:
    """In per unit. A node's v² is its set point's, plus `above`, less `below`, plus what passes its limits."""

    def __init__(self, period: Period) -> None:
        grid = self.grid = period.transmission.grid
        size = grid.size
        self._q_limits = np.zeros((2, size))
        target, regulated = np.ones(size), np.zeros(size, dtype=bool)
        for unit in period.generators:
            self._q_limits[:, unit.node] += unit.q_min_mvar / grid.base_mva, unit.q_max_mvar / grid.base_mva
            if unit.v_set_pu is not None and not regulated[unit.node]:
                target[unit.node], regulated[unit.node] = unit.v_set_pu, True
        regulated[grid.slack] |= not regulated.any()
        self._held = np.flatnonzero(regulated)
        self._sources = np.flatnonzero(regulated | self._q_limits.any(axis=0))
        self._target = target[self._held] ** 2
        self._rated = np.flatnonzero(np.isfinite(dc_flows_of(grid).rating_mw))
        self._solver: Solver | None = None

    def _program(self, demand: Floats, elastic: bool) -> tuple[Program, Ints]:
        grid, program = self.grid, Program()
        floor, ceiling = grid.v_min_pu**2, grid.v_max_pu**2
        squares = program.columns(grid.size, *((0.0, inf) if elastic else (floor, ceiling)))
        supplied = program.columns(len(self._sources), *self._q_limits[:, self._sources])
        balance = program.rows(grid.size, demand, demand)  # (2e)
        program.put(balance[self._sources], supplied, 1.0)
        program.put(balance, squares, grid.shunt_mvar / grid.base_mva)
        near, far = squares[grid.from_node], squares[grid.to_node]
        by_near, by_far = 1 / (2 * grid.x_pu * grid.tap**2), -1 / (2 * grid.x_pu)  # (2c)
        program.put(balance[grid.from_node], near, grid.shunt_from_pu.imag / grid.tap**2 - by_near)
        program.put(balance[grid.from_node], far, -by_far)
        program.put(balance[grid.to_node], near, by_near)
        program.put(balance[grid.to_node], far, grid.shunt_to_pu.imag + by_far)
        rated, rating = self._rated, dc_flows_of(grid).rating_mw[self._rated] / grid.base_mva
        ratings = program.each((near[rated], by_near[rated]), (far[rated], by_far[rated]), low=-rating, high=rating)

        program.soften(program.each((squares[self._held], 1.0), low=self._target, high=self._target), not elastic, 1.0)
        if elastic:
            limits = program.each((squares, 1.0), low=floor, high=ceiling)  # (2h)
            program.soften(np.concatenate([limits, ratings, balance[self._sources]]), 1.0, 0.0)
        return program, balance

    def solve(self, demand_mvar: Floats, stage: Stage) -> ReactiveState:
        grid, demand = self.grid, demand_mvar / self.grid.base_mva
        if self._solver is None:
            self._solver = Solver(self._program(demand, elastic=False)[0])
        self._solver.set_limits(np.arange(grid.size), demand, demand)
        if optimum := self._solver.solve():
            values = optimum.values
        else:
            solver = Solver(self._program(demand, elastic=True)[0])
            values = solver.break_ties(solver.must_solve("the transmission voltages"))
        squares = np.maximum(values[: grid.size], 0)
        q_pu = (squares[grid.from_node] / grid.tap**2 - squares[grid.to_node]) / (2 * grid.x_pu)
        state = ReactiveState(np.sqrt(squares), q_pu * grid.base_mva, [])
        if optimum is None:
            state.violations.extend(self._violations(state, demand_mvar, stage))
        return state

    def _violations(self, state: ReactiveState, demand_mvar: Floats, stage: Stage) -> list[Violation]:
        grid, network = self.grid, dc_flows_of(self.grid)
        found = voltage_violations(grid, state.v_pu, stage, tolerances.TRANSMISSION_PU)
        tolerance = tolerances.TRANSMISSION_PU * grid.base_mva
        for branch in np.flatnonzero(abs(state.q_mvar) > network.rating_mw + tolerance):
            flow, rating = float(abs(state.q_mvar[branch])), float(network.rating_mw[branch])
            found.append(Violation(stage, grid.name, grid.branch_name(branch), "reactive", flow, rating))
        charging = np.bincount(grid.from_node, grid.shunt_from_pu.imag / grid.tap**2, grid.size) + np.bincount(
            grid.to_node, grid.shunt_to_pu.imag, grid.size
        )
        needed = demand_mvar + network.incidence.T @ state.q_mvar
        needed -= (grid.shunt_mvar + charging * grid.base_mva) * state.v_pu**2
        available = np.clip(needed, *self._q_limits * grid.base_mva)
        for node in np.flatnonzero(abs(needed - available) > tolerance):
            value, limit = float(needed[node]), float(available[node])
            found.append(Violation(stage, grid.name, grid.bus_name(int(node)), "reactive", value, limit))
        return found


def reactive_demand(period: Period, imports_mvar: list[float], unserved_mw: Floats | None = None) -> Floats:
    """At each transmission node, with each feeder's (3d), (4d). Load that goes unserved draws none."""
    network = period.transmission
    served = np.ones(network.grid.size)
    if unserved_mw is not None:
        served -= np.clip(np.divide(unserved_mw, network.load_mw, out=0 * served, where=network.load_mw > 0), 0, 1)
    demand = served * network.load_mvar - network.generation_mvar
    for feeder, mvar in zip(period.feeders, imports_mvar, strict=True):
        demand[feeder.pcc_node] += mvar
    return demand
