"""The TSO's problem with the true AC equations: an optimal power flow, with every choice held.

Its optimum is the point at which transmission is linearised next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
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
_FEW_MORE = 1.2
_CORRECTED_WITHIN = 0.5  # of the tolerance on a rating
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
class AcPeriod:
    """One period in AC. Arrays are by node."""

    limits: TransmissionLimits
    demand: Phasors  # MW + j Mvar, with the shunts' MW at 1 pu
    mvar_per_unserved_mw: Floats
    spare_mw: float  # planned for at the reference bus
    voltages: Phasors  # where the search starts, or has ended
    held: tuple[Limit, ...]  # the limits that the search has
    harmless: bool = False  # it has ended with nothing shed and no limit passed


@dataclass(frozen=True, eq=False)
class AcProblem:
    """`last` is a solution of `linear` with these pieces. Without `joint`, only the binding interval is solved."""

    linear: LinearWindow
    pieces: Mapping[Place, Piece]
    last: MasterSolution
    price: float  # a typical one
    move_cost: float
    joint: bool

    def solve(self, periods: Sequence[AcPeriod], deadline: float, rough: bool) -> list[AcPeriod] | None:
        """For the first periods in AC, and with `joint` the rest on their linear models. None if Ipopt fails.

        A `rough` solution is left once it has missed few limits, and comes with those.
        """
        periods, found = [self._with_likely_limits(t, one) for t, one in enumerate(periods)], None
        # With limits that cannot be passed the problem is far better scaled, so that is tried first.
        elastic = [mw > tolerances.BALANCE_MW for mw in self.last.harm_mw[: len(periods)]]
        # The last solution may have needed harm only for its linear model, so Ipopt's failure leads the other way too.
        other: list[bool] | None = [not all(elastic)] * len(periods)
        for solves in range(_MOST_SOLVES):
            better = self._attempt(periods, elastic, deadline)
            if better is None:
                if other is None or (found and all(elastic)):
                    break
                elastic, other = other, None
                continue
            found, binding = better, better[0]
            state = state_at(binding.limits, binding.voltages, -binding.demand.imag)
            tighter = corrected(
                binding.limits, state, binding.voltages, _CORRECTED_WITHIN, solves < _SOLVES_THAT_LOOSEN
            )
            periods = [_with_what_was_missed(one, tighter) for one in found]
            if rough and len(periods[0].held) < _FEW_MORE * len(binding.held):
                return periods
            if not tighter and all(now.held == before.held for now, before in zip(periods, found, strict=True)):
                break
        return found

    def _with_likely_limits(self, t: int, period: AcPeriod) -> AcPeriod:
        own, state = period.limits, self.last.state(self.linear, t)
        loaded = abs(own.values(own.of_branches, state)) > _LOADED * own.bounds(own.of_branches)[1]
        held = (
            *compress(own.of_branches, loaded),
            *own.of_outages(state, _LOADED_AFTER_OUTAGE, _WORST_OUTAGES),
            *filter(own.holds, self.last.watched[t].limits),
            *own.of_near_angles(state),
            *own.of_nodes,
            *period.held,
        )
        return replace(period, held=tuple(dict.fromkeys(held)))

    def _attempt(self, periods: Sequence[AcPeriod], elastic: list[bool], deadline: float) -> list[AcPeriod] | None:
        linear, last = self.linear, self.last
        window = linear.window if self.joint else replace(linear.window, periods=linear.window.periods[:1])
        assembly = Assembly(linear, generation_program(window), self.pieces)
        parts = [_AcPart(self, assembly, *own) for own in zip(periods, elastic, strict=True)]
        for t in range(len(parts), len(window.periods)):
            assembly.add_period(last.watched[t], t in last.shedding)

        start = np.zeros(assembly.program.width)
        if self.joint:
            start[: len(last.generation)] = last.generation
            low, high, _, _, integer = assembly.program.column_table()
            low[integer > 0] = high[integer > 0] = np.round(start[integer > 0])
        start[assembly.generation.output[0]] = last.output_mw[0]
        for place, first in assembly.first.items():
            start[first + self.pieces[place].columns] = last.values[place]
        for part in parts:
            start[part.angle], start[part.square] = np.angle(part.period.voltages), abs(part.period.voltages) ** 2
        scale = periods[0].limits.typical_mw, self.price * linear.weight(0)
        values = solve_curved(assembly.program, [part.curved for part in parts], start, *scale, any(elastic), deadline)
        if values is None or any(part.dearer_than_lost_load(values) for part in parts if not part.elastic):
            return None
        return [part.read(values) for part in parts]


def _with_what_was_missed(period: AcPeriod, tighter: TransmissionLimits | None) -> AcPeriod:
    """Later intervals on the same grid take the binding one's corrections of the outage factors."""
    own, known = period.limits, set(period.held)
    own = own.with_missed(tighter.missed) if tighter and tighter.grid == own.grid else own
    state = state_at(own, period.voltages, -period.demand.imag)
    if missed := [limit for limit in own.reached(state) if limit not in known]:
        missed += own.of_outages(state, _LOADED_AFTER_OUTAGE, _WORST_OUTAGES) + own.of_near_angles(state)
    return replace(period, limits=own, held=tuple(dict.fromkeys((*period.held, *missed))))


class _AcPart:
    """Writes the next period into the program. Its limits may be passed, and its load shed, if it is `elastic`."""

    def __init__(self, problem: AcProblem, assembly: Assembly, period: AcPeriod, elastic: bool) -> None:
        self.problem, self.assembly, self.period, self.elastic = problem, assembly, period, elastic
        self.own, self.grid, self.program = period.limits, period.limits.grid, assembly.program
        self.t = assembly.add_supply(elastic)
        self.parts = assembly.periods[self.t]
        self._add_state()
        self._add_balances()
        self.curved = self._add_limits()
        assembly.limit_harm(self.t, problem.last.watched[self.t].for_precautions)
        self._add_pull()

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
        program, grid, demand = self.program, self.grid, self.period.demand
        mw = demand.real - grid.shunt_mw + self.period.spare_mw * (np.arange(grid.size) == grid.slack)
        active = program.each((self.square, -grid.shunt_mw), low=mw, high=mw)
        columns, per_mw, nodes = self.parts.injection
        program.put(active[nodes], columns, per_mw)
        program.put(active[self.own.end_node], self.p, -1.0)
        reactive = program.each((self.square, grid.shunt_mvar), (self.supplied, 1.0), low=demand.imag, high=demand.imag)
        program.put(reactive[self.own.end_node], self.q, -1.0)
        if self.elastic:
            program.put(reactive, self.parts.unserved, self.period.mvar_per_unserved_mw)

    def _add_limits(self) -> Curved:
        own, program, held = self.own, self.program, self.period.held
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
        angle = kind == Kind.ANGLE
        rows[angle] = self._add_angles(at[angle], low[angle], high[angle])

        forward = own.values(held, self.problem.last.state(self.problem.linear, self.t)) >= 0
        rating = np.maximum(np.where(forward, high, -low)[rated], 0)  # margins can make the two ways differ
        rounding = _ROUNDING * (np.maximum(high, -low)[rated] + own.typical_mw * _ROUNDING)
        radius, by_current = np.hypot(rating, rounding), own.by_current[at[rated]]
        rows[rated] = program.each((self.v[own.end_node[at[rated]]], -radius * by_current), high=radius * ~by_current)
        pairs = own.paired(list(compress(held, soft)))
        self.assembly.soften(self.t, rows[soft], own.costs(held)[soft], firm[soft], pairs)

        weights = own.end_weights(held)[rated]
        none, no_v = sparse.csr_array(weights.shape), sparse.csr_array((weights.shape[0], self.grid.size))
        a, b = sparse.hstack([weights, none, no_v]), sparse.hstack([none, weights, no_v])
        inputs, outputs = np.append(self.angle, self.square), np.concatenate([self.p, self.q, self.v])
        return Curved(_physics(self.grid), inputs, outputs, rows[rated], a, b, rounding)

    def _add_angles(self, branches: Ints, low: Floats, high: Floats) -> Ints:
        angles, start = self.own.angles, self.period.voltages
        per_degree = angles.mw_per_degree[branches]
        # The search starts from angles that are each within half a turn, so a difference can be whole turns out.
        turns = (angles.across(start) - angles.change(np.angle(start)))[branches] * per_degree
        start_end, far_end = (self.angle[nodes[branches]] for nodes in (self.grid.from_node, self.grid.to_node))
        per_rad = np.degrees(per_degree)
        return self.program.each((start_end, per_rad), (far_end, -per_rad), low=low - turns, high=high - turns)

    def _add_pull(self) -> None:
        own, problem = self.own, self.problem
        target = own.set_pu[own.regulated] ** 2 * own.typical_mw
        rows = self.program.each((self.square[own.regulated], own.typical_mw), low=target, high=target)
        self.program.soften(rows, _PULL * problem.move_cost * problem.linear.weight(self.t), 0.0)

    def dearer_than_lost_load(self, values: Floats) -> bool:
        """Whether a unit or a bid is used whose own price is above the value of lost load."""
        linear, columns = self.problem.linear, self.parts.injection.columns
        low, _, cost, _, _ = self.program.column_table()
        used = values[columns] > low[columns] + tolerances.MOVED_MW
        units = zip(self.own.period.generators, values[self.assembly.generation.output[self.t]], strict=True)
        steps = (
            price
            for unit, mw in units
            for start, _, price in unit.steps()
            if mw > max(start, unit.p_min_mw) + tolerances.MOVED_MW
        )
        return (
            max([*steps, *(cost[columns][used] / linear.weight(self.t))], default=0.0)
            > linear.window.value_of_lost_load
        )

    def read(self, values: Floats) -> AcPeriod:
        voltages = np.sqrt(values[self.square]) * np.exp(1j * values[self.angle])
        return replace(self.period, voltages=voltages, harmless=not self.elastic)
