"""Voltages in the transmission grid: the Q-v² model, (2c), (2e), (2g), (2h) and (2j).

It does not depend on active power, so it is one small LP a period: the least violation first, and then voltages
nearest to their set points. Bids move only active power, so a violation is reported and not cured.
A fallback cannot count on a solver, and takes the voltages from a linear power flow instead.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flexclear.models import tolerances
from flexclear.models.market.results import Violation
from flexclear.models.market.window import Period
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Floats
from flexclear.models.physics.operating_point import Stage, voltage_violations
from flexclear.models.solver.program import Program, Solver

_FURTHEST_SQUARE = 100.0  # from its set point: no v² that is a voltage at all is further


@dataclass(frozen=True, eq=False)
class ReactiveState:
    v_pu: Floats
    q_mvar: Floats  # through each branch's series reactance, from its from end
    violations: list[Violation]


class ReactiveModel:
    """In per unit. A node's v² is its set point's, plus `above`, less `below`, plus what passes its limits."""

    def __init__(self, period: Period, optimised: bool = True) -> None:
        self._optimised = optimised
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

    def _injections(self) -> sparse.csr_array:
        """What the branches and shunts give each node, as a matrix on v²: (2c)."""
        grid, nodes = self.grid, np.arange(self.grid.size)
        near, far, (by_near, by_far) = grid.from_node, grid.to_node, self._flow_per_square()
        entries = (
            (nodes, nodes, grid.shunt_mvar / grid.base_mva),
            (near, near, grid.shunt_from_pu.imag / grid.tap**2 - by_near),
            (near, far, -by_far),
            (far, near, by_near),
            (far, far, grid.shunt_to_pu.imag + by_far),
        )
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(grid.size, grid.size))

    def _flow_per_square(self) -> tuple[Floats, Floats]:
        """A branch's Q, for each unit of v² at its from end and at its to end."""
        return 1 / (2 * self.grid.x_pu * self.grid.tap**2), -1 / (2 * self.grid.x_pu)

    def _program(self, demand: Floats, elastic: bool) -> Program:
        grid, program = self.grid, Program()
        floor, ceiling = grid.v_min_pu**2, grid.v_max_pu**2
        squares = program.columns(grid.size, *((0.0, inf) if elastic else (floor, ceiling)))
        supplied = program.columns(len(self._sources), *self._q_limits[:, self._sources])
        balance = program.rows(grid.size, demand, demand)  # (2e)
        program.put(balance[self._sources], supplied, 1.0)
        given = self._injections().tocoo()
        program.put(balance[given.row], squares[given.col], given.data)
        near, far, (by_near, by_far) = squares[grid.from_node], squares[grid.to_node], self._flow_per_square()
        rated, rating = self._rated, dc_flows_of(grid).rating_mw[self._rated] / grid.base_mva
        ratings = program.each((near[rated], by_near[rated]), (far[rated], by_far[rated]), low=-rating, high=rating)

        program.soften(program.each((squares[self._held], 1.0), low=self._target, high=self._target), not elastic, 1.0)
        if elastic:
            limits = program.each((squares, 1.0), low=floor, high=ceiling)  # (2h)
            program.soften(np.concatenate([limits, ratings, balance[self._sources]]), 1.0, 0.0)
        return program

    def solve(self, demand_mvar: Floats, stage: Stage) -> ReactiveState:
        grid, demand = self.grid, demand_mvar / self.grid.base_mva
        within_limits = self._within_limits(demand) if self._optimised else None
        if within_limits is not None:
            squares = within_limits
        else:
            squares = self._least_violation(demand) if self._optimised else self._power_flow(demand)
        squares = np.maximum(squares, 0)
        by_near, by_far = self._flow_per_square()
        q_pu = by_near * squares[grid.from_node] + by_far * squares[grid.to_node]
        state = ReactiveState(np.sqrt(squares), q_pu * grid.base_mva, [])
        if within_limits is None:
            state.violations.extend(self._violations(state, demand_mvar, stage))
        return state

    def _within_limits(self, demand: Floats) -> Floats | None:
        if self._solver is None:
            self._solver = Solver(self._program(demand, elastic=False), dearest=_FURTHEST_SQUARE * len(self._held))
        self._solver.set_limits(np.arange(self.grid.size), demand, demand)
        optimum = self._solver.solve()
        return None if optimum is None else optimum.values[: self.grid.size]

    def _least_violation(self, demand: Floats) -> Floats:
        solver = Solver(self._program(demand, elastic=True))
        return solver.break_ties(solver.must_solve("the transmission voltages"))[: self.grid.size]

    def _power_flow(self, demand: Floats) -> Floats:
        """Each unit holds its set point until it reaches a reactive limit. The last ones hold it whatever it takes."""
        given, size = self._injections(), self.grid.size
        held, squares, supplied = np.isin(np.arange(size), self._held), np.ones(size), np.zeros(size)
        squares[self._held] = self._target
        while True:
            if len(free := np.flatnonzero(~held)):
                missing = (demand - supplied - given @ (squares * held))[free]
                squares[free] = splu(given[free][:, free].tocsc()).solve(missing)
            needed = demand - given @ squares
            available = np.clip(needed, *self._q_limits)
            spent = held & (abs(needed - available) > tolerances.TRANSMISSION_PU)
            if not spent.any() or (spent == held).all():
                return squares
            supplied[spent], held = available[spent], held & ~spent

    def _violations(self, state: ReactiveState, demand_mvar: Floats, stage: Stage) -> list[Violation]:
        grid, network = self.grid, dc_flows_of(self.grid)
        found = voltage_violations(grid, state.v_pu, stage, tolerances.TRANSMISSION_PU)
        tolerance = tolerances.TRANSMISSION_PU * grid.base_mva
        for branch in np.flatnonzero(abs(state.q_mvar) > network.rating_mw + tolerance):
            flow, rating = float(abs(state.q_mvar[branch])), float(network.rating_mw[branch])
            found.append(Violation(stage, grid.name, grid.branch_name(branch), "reactive", flow, rating))
        needed = demand_mvar - self._injections() @ state.v_pu**2 * grid.base_mva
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
