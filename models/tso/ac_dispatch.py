"""The TSO's problem with the binding interval's true AC equations: an optimal power flow, with every choice held.

Its optimum is the point at which transmission is linearised next.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf

import casadi
import numpy as np
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.market.window import Place
from flexclear.models.network.ac_power_flow import Phasors, admittances
from flexclear.models.network.grid import Floats, Grid, Ints
from flexclear.models.physics.linear_transmission import state_at
from flexclear.models.physics.post_outage import corrected
from flexclear.models.physics.transmission_limits import Kind, Limit, TransmissionLimits, as_arrays
from flexclear.models.solver.curved import Curve, Curved, solve_curved
from flexclear.models.tso.assembly import Assembly, Piece
from flexclear.models.tso.generators import generation_program
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import MasterSolution

_LOADED = 0.5  # a rating is held from the start if its flow was beyond this share of it
_LOADED_AFTER_OUTAGE, _WORST_OUTAGES = 0.9, 2
_MOST_SOLVES, _SOLVES_THAT_LOOSEN = 12, 4
_CORRECTED_WITHIN = 0.5  # of the tolerance on a rating
_MOST_STEPS = {False: 200, True: 600}  # of Ipopt, by whether limits may be passed
_ROUNDING = 1e-3  # of a rating
_VOLTAGES_PU = 0.3, 2.0  # no power flow outside them is wanted
_PULL = 0.1  # towards the set points, as a share of the cost of moving: it decides only where nothing else does


@lru_cache(maxsize=4)
def _physics(grid: Grid) -> Curve:
    """From θ and v² at each node to P at each branch end, Q at each, and v at each node."""
    network, state = admittances(grid), casadi.SX.sym("state", 2 * grid.size)
    angle, square = state[: grid.size], state[grid.size :]
    near, far, v = network.near.tolist(), network.far.tolist(), casadi.sqrt(square)
    across, both = angle[near, 0] - angle[far, 0], v[near, 0] * v[far, 0]
    cos, sin = both * casadi.cos(across), both * casadi.sin(across)
    own, mutual = network.own * grid.base_mva, network.mutual * grid.base_mva
    g, b = casadi.DM(mutual.real), casadi.DM(mutual.imag)
    p = casadi.DM(own.real) * square[near, 0] + g * cos + b * sin
    q = -casadi.DM(own.imag) * square[near, 0] + g * sin - b * cos
    return Curve(state, casadi.vertcat(p, q, v))


@dataclass(frozen=True, eq=False)
class AcDispatch:
    voltages: Phasors
    injection_mw: Floats
    held: list[Limit]
    harmless: bool
    limits: TransmissionLimits  # that it keeps


@dataclass(frozen=True, eq=False)
class AcProblem:
    """`last` is a solution of `linear` with these pieces. The rest is of the binding interval, and by node."""

    linear: LinearWindow
    pieces: Mapping[Place, Piece]
    last: MasterSolution
    limits: TransmissionLimits
    demand: Phasors  # MW + j Mvar, with the shunts' MW at 1 pu
    mvar_per_unserved_mw: Floats
    price: float  # a typical one
    move_cost: float

    def solve(self, start: Phasors, earlier: list[Limit], joint: bool, deadline: float) -> AcDispatch | None:
        """With `joint`, the later intervals are solved along, on their linear models. None if Ipopt fails."""
        own, state = self.limits, self.last.state(self.linear, 0)
        loaded = abs(own.values(own.of_branches, state)) > _LOADED * own.bounds(own.of_branches)[1]
        held = [
            *(limit for limit, near in zip(own.of_branches, loaded, strict=True) if near),
            *own.of_outages(state, _LOADED_AFTER_OUTAGE, _WORST_OUTAGES),
            *filter(own.holds, self.last.watched[0].limits),
            *own.of_nodes,
            *earlier,
        ]
        # With limits that cannot be passed the problem is far better scaled, so that is tried first.
        elastic, found = self.last.harm_mw[0] > tolerances.BALANCE_MW, None
        for solves in range(_MOST_SOLVES):
            held = list(dict.fromkeys(held))
            better = _Attempt(self, own, held, elastic, joint).solve(start, deadline)
            if better is None and elastic:
                break
            if better is None:
                elastic = True
                continue
            found, start, known = better, better.voltages, set(held)
            state = state_at(own, start, -self.demand.imag)
            tighter = corrected(own, state, start, _CORRECTED_WITHIN, loosen=solves < _SOLVES_THAT_LOOSEN)
            own = tighter or own
            if not (missed := [limit for limit in own.reached(state) if limit not in known]) and not tighter:
                break
            held += [*missed, *own.of_outages(state, _LOADED_AFTER_OUTAGE, _WORST_OUTAGES)]
        return found


class _Attempt:
    def __init__(
        self, problem: AcProblem, own: TransmissionLimits, held: list[Limit], elastic: bool, joint: bool
    ) -> None:
        self.problem, self.held, self.elastic, self.joint = problem, held, elastic, joint
        self.own, self.grid, linear = own, own.grid, problem.linear
        window = linear.window if joint else replace(linear.window, periods=linear.window.periods[:1])
        self.assembly = Assembly(linear, generation_program(window), problem.pieces)
        self.program = self.assembly.program
        self.parts = self.assembly.periods[self.assembly.add_supply(elastic)]
        self._add_state()
        self._add_balances()
        self.curved = self._add_limits()
        self.assembly.limit_harm(0, problem.last.watched[0].for_precautions)
        self._add_pull()
        for period in range(1, len(window.periods)):
            self.assembly.add_period(problem.last.watched[period], problem.last.harm_mw[period] > 0)

    def _add_state(self) -> None:
        own, size, ends = self.own, self.grid.size, len(self.own.end_node)
        furthest = np.where(np.arange(size) == self.grid.slack, 0.0, inf)
        squares = np.square(_VOLTAGES_PU)[:, None] * np.ones(size)
        squares[:, own.regulated] = own.chosen_squares
        self.angle, self.square = self.program.columns(size, -furthest, furthest), self.program.columns(size, *squares)
        self.p, self.q, self.v = (self.program.columns(count, -inf) for count in (ends, ends, size))
        self.supplied = self.program.columns(size, *np.where(own.regulated, [[-inf], [inf]], own.mvar_limits))

    def _add_balances(self) -> None:
        """(2d) and (2e), as they are before the paper linearises them."""
        program, grid, demand = self.program, self.grid, self.problem.demand
        active = program.each((self.square, -grid.shunt_mw), low=(mw := demand.real - grid.shunt_mw), high=mw)
        columns, per_mw, nodes = self.parts.injection
        program.put(active[nodes], columns, per_mw)
        program.put(active[self.own.end_node], self.p, -1.0)
        reactive = program.each((self.square, grid.shunt_mvar), (self.supplied, 1.0), low=demand.imag, high=demand.imag)
        program.put(reactive[self.own.end_node], self.q, -1.0)
        if self.elastic:
            program.put(reactive, self.parts.unserved, self.problem.mvar_per_unserved_mw)

    def _add_limits(self) -> Curved:
        own, program, held = self.own, self.program, self.held
        (kind, at, _), (low, high) = as_arrays(held), own.bounds(held)
        firm = np.array([limit.firm for limit in held], dtype=bool)
        soft, rated = ~firm | self.elastic, kind == Kind.RATING
        rows = np.zeros(len(held), dtype=np.int64)
        for of_kind, columns, per_unit in (
            (Kind.VOLTAGE, self.square, own.typical_mw),
            (Kind.REACTIVE, self.supplied, 1),
        ):
            bounded, passable = (kind == of_kind) & ~soft, (kind == of_kind) & soft
            table, places = program.column_table(), columns[at[bounded]]
            np.maximum.at(table[0], places, low[bounded] / per_unit)
            np.minimum.at(table[1], places, high[bounded] / per_unit)
            rows[passable] = program.each((columns[at[passable]], per_unit), low=low[passable], high=high[passable])

        forward = own.values(held, self.problem.last.state(self.problem.linear, 0)) >= 0
        rating = np.maximum(np.where(forward, high, -low)[rated], 0)  # margins can make the two ways differ
        rounding = _ROUNDING * (np.maximum(high, -low)[rated] + own.typical_mw * _ROUNDING)
        radius, by_current = np.hypot(rating, rounding), own.by_current[at[rated]]
        rows[rated] = program.each((self.v[own.end_node[at[rated]]], -radius * by_current), high=radius * ~by_current)
        self.assembly.soften(0, rows[soft], own.costs(held)[soft], firm[soft])

        weights = own.end_weights(held)[rated]
        none, no_v = sparse.csr_array(weights.shape), sparse.csr_array((weights.shape[0], self.grid.size))
        a, b = sparse.hstack([weights, none, no_v]), sparse.hstack([none, weights, no_v])
        inputs, outputs = np.append(self.angle, self.square), np.concatenate([self.p, self.q, self.v])
        return Curved(_physics(self.grid), inputs, outputs, rows[rated], a, b, rounding)

    def _add_pull(self) -> None:
        own, problem = self.own, self.problem
        target = own.set_pu[own.regulated] ** 2 * own.typical_mw
        rows = self.program.each((self.square[own.regulated], own.typical_mw), low=target, high=target)
        self.program.soften(rows, _PULL * problem.move_cost * problem.linear.weight(0), 0.0)

    def _start(self, voltages: Phasors) -> Floats:
        last, assembly, start = self.problem.last, self.assembly, np.zeros(self.program.width)
        if self.joint:
            start[: len(last.generation)] = last.generation
            low, high, _, _, integer = self.program.column_table()
            chosen: Ints = np.flatnonzero(integer)
            low[chosen] = high[chosen] = np.round(start[chosen])
        start[assembly.generation.output[0]] = last.output_mw[0]
        for place, first in assembly.first.items():
            start[first + assembly.pieces[place].columns] = last.values[place]
        start[self.angle], start[self.square] = np.angle(voltages), abs(voltages) ** 2
        return start

    def _dearer_than_lost_load(self, values: Floats) -> bool:
        """Whether a unit or a bid is used whose own price is above the value of lost load."""
        linear, columns = self.problem.linear, self.parts.injection.columns
        low, _, cost, _, _ = self.program.column_table()
        used = values[columns] > low[columns] + tolerances.MOVED_MW
        units = zip(linear.window.periods[0].generators, values[self.assembly.generation.output[0]], strict=True)
        steps = (
            price
            for unit, mw in units
            for start, _, price in unit.steps()
            if mw > max(start, unit.p_min_mw) + tolerances.MOVED_MW
        )
        return max([*steps, *(cost[columns][used] / linear.weight(0))], default=0.0) > linear.window.value_of_lost_load

    def solve(self, start: Phasors, deadline: float) -> AcDispatch | None:
        problem, size = self.problem, self.grid.size
        scale = self.own.typical_mw, problem.price * problem.linear.weight(0)
        values = solve_curved(
            self.program, self.curved, self._start(start), *scale, _MOST_STEPS[self.elastic], deadline
        )
        if values is None or (not self.elastic and self._dearer_than_lost_load(values)):
            return None
        voltages = np.sqrt(values[self.square]) * np.exp(1j * values[self.angle])
        injection_mw = self.parts.injection.by_node(values, size) - problem.demand.real
        return AcDispatch(voltages, injection_mw, self.held, not self.elastic, self.own)
