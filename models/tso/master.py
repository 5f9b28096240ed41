"""The TSO's problem over a window: generators and grid, with whatever a method knows of each block."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.window import Place
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.solver.branch_and_bound import branch_and_bound
from flexclear.models.solver.program import Program, ProgramSolution, Solver
from flexclear.models.tso.generators import generation_program
from flexclear.models.tso.linear_window import LinearWindow

# Passing a rating is the last resort, for flows that no shedding removes (a phase shifter's).
OVERLOAD_PER_LOST_LOAD = 100.0
_NEW_LIMITS_AT_ONCE = 25
_LARGE_GRID_NODES = 100
_LAST_CHOICE = 100.0  # the preference of a slack, among equally cheap solutions


@dataclass(frozen=True, eq=False)
class Piece:
    """A block's part of the master. Its costs are for an hour, and columns·per_mw is its change in demand."""

    program: Program
    columns: Ints
    per_mw: Floats
    nodes: Ints


def piece_over(linear: LinearWindow, place: Place, program: Program, bought: Ints) -> Piece:
    """The piece of a program whose columns `bought` are the block's u."""
    return Piece(program, bought, linear.blocks[place].a, linear.nodes(place))


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """Arrays of nodes are by period."""

    objective: float
    lower_bound: float
    searched: bool  # it had binaries, and the prices are those with them fixed
    finished: bool
    values: Mapping[Place, Floats]  # of each piece's `columns`
    costs: Mapping[Place, float]  # of each piece, for an hour
    output_mw: Floats  # by period and unit
    unserved_mw: list[Floats]
    surplus_mw: list[Floats]
    flows_mw: list[Floats]
    prices: list[Floats]


class _Injection(NamedTuple):
    """Columns that put power into the grid: how many MW for each unit, and where."""

    columns: Ints
    per_mw: Floats
    nodes: Ints


@dataclass
class _Assembly:
    program: Program
    first: dict[Place, int] = field(default_factory=dict)
    # The lists are by period.
    injections: list[_Injection] = field(default_factory=list)
    balance: list[Ints] = field(default_factory=list)
    limits: list[Ints] = field(default_factory=list)
    unserved: list[Ints] = field(default_factory=list)
    surplus: list[Ints] = field(default_factory=list)
    stand_ins: list[Ints] = field(default_factory=list)


class Master:
    """θ is eliminated, and a rating enters only once a solution has reached it.

    Unserved demand and surplus at every bus would be most of the columns. Until a solution needs them, a slack on
    each row stands in for them, priced so low that it could mimic them for less: bounds stay proven.
    """

    def __init__(self, linear: LinearWindow) -> None:
        self.linear = linear
        periods = linear.window.periods
        self._generation = generation_program(linear.window)
        self._networks = [dc_flows_of(period.transmission.grid) for period in periods]
        self._unit_nodes = [np.array([unit.node for unit in p.generators], dtype=np.int64) for p in periods]
        self._watched: list[list[int]] = [[] for _ in periods]
        self._shedding = False
        self.use(linear)

    def use(self, linear: LinearWindow) -> None:
        """Go on with another linearisation of the same window."""
        self.linear = linear
        self._demand = [linear.demand_mw(period) for period in range(len(self._networks))]
        self._firm_flows = [network.flows(-mw) for network, mw in zip(self._networks, self._demand, strict=True)]

    def solve(
        self,
        pieces: Mapping[Place, Piece],
        *,
        final: bool = False,
        gap: float = tolerances.MASTER_GAP,
        deadline: float = inf,
    ) -> MasterSolution:
        """With `final`, ties and prices that are not unique are settled by rule."""
        self._shedding = False
        while True:
            assembly = self._assemble(pieces)
            solver = Solver(assembly.program)
            solver.relax_integers()
            optimum = solver.must_solve("the TSO's problem")
            if self._widen(assembly, optimum.values):
                continue
            search = None
            if len(solver.integers):
                search = branch_and_bound(solver, optimum, gap, deadline) or Solver(
                    assembly.program, presolve=True, gap=gap
                ).must_solve("the TSO's problem", deadline)
                solver.fix_integers(search.values)
                optimum = solver.must_solve("the TSO's problem")
                if self._widen(assembly, optimum.values):
                    continue
            duals = optimum.row_duals
            if final:
                duals = self._duals_at_lower_demand(assembly, solver, optimum)
                optimum = replace(optimum, values=solver.break_ties(optimum))
                if self._widen(assembly, optimum.values):
                    continue
            return self._read(assembly, pieces, optimum, search, duals)

    def _assemble(self, pieces: Mapping[Place, Piece]) -> _Assembly:
        """The TSO's problem, (3) or (4), with each block as the piece that stands for it."""
        assembly = _Assembly(Program())
        assembly.program.include(self._generation.program)  # (2f), (3e), (3h), (3i)
        for period in range(len(self._networks)):
            injections = self._add_purchases(assembly, period, pieces)  # (3a), (4a), (4c)
            injections += self._add_lost_load(assembly, period)
            self._add_power_balance(assembly, period, injections)  # (3b), (4b)
            self._add_ratings(assembly, period)  # (2b), (2i)
        return assembly

    def _add_purchases(self, assembly: _Assembly, period: int, pieces: Mapping[Place, Piece]) -> list[_Injection]:
        injections = []
        for place in self.linear.window.places(period):
            piece = pieces[place]
            first = assembly.first[place] = assembly.program.include(piece.program, self.linear.weight(period))
            injections.append(_Injection(piece.columns + first, -piece.per_mw, piece.nodes))
        return injections

    def _lost_load_cost(self, period: int) -> float:
        return self.linear.window.value_of_lost_load * self.linear.weight(period)

    def _add_lost_load(self, assembly: _Assembly, period: int) -> list[_Injection]:
        if not self._shedding:
            return []
        network = self.linear.window.periods[period].transmission
        size, cost = network.grid.size, self._lost_load_cost(period)
        nodes = np.arange(size)
        # Ties: feeders are cut last, and surplus is put where something generates.
        has_feeder = np.isin(nodes, [feeder.pcc_node for feeder in self.linear.window.periods[period].feeders])
        idle = ~np.isin(nodes, self._unit_nodes[period]) & (self._demand[period] >= 0)
        order = 10 + nodes / size + tolerances.UNEVEN_STEPS * (nodes / size) ** 2
        most = self.linear.unserved_limit_mw[period]
        unserved = assembly.program.columns(size, high=most, cost=cost, preference=order + has_feeder)
        spillable = np.append(self.linear.spillable_mw[period], np.full(size, inf))
        preference = np.append(order + idle, 10 + order + idle)
        surplus = assembly.program.columns(2 * size, high=spillable, cost=cost, preference=preference)
        assembly.unserved.append(unserved)
        assembly.surplus.append(surplus)
        return [_Injection(unserved, np.ones(size), nodes), _Injection(surplus, -np.ones(2 * size), np.tile(nodes, 2))]

    def _add_power_balance(self, assembly: _Assembly, period: int, injections: list[_Injection]) -> None:
        program, total = assembly.program, self._demand[period].sum()
        columns, per_mw, nodes = (np.concatenate(part) for part in zip(*injections, strict=True))
        row = program.constrain(
            np.append(per_mw, 1.0)[None], np.append(columns, self._generation.supply[period]), total, total
        )
        assembly.balance.append(row)
        if not self._shedding:
            assembly.stand_ins.append(program.soften(row, self._lost_load_cost(period) / 2, _LAST_CHOICE))
        output = self._generation.output[period]
        assembly.injections.append(
            _Injection(
                np.append(columns, output),
                np.append(per_mw, np.ones(len(output))),
                np.append(nodes, self._unit_nodes[period]),
            )
        )

    def _shares(self, period: int) -> Floats:
        shares = [self._networks[period].shares(branch) for branch in self._watched[period]]
        return np.array(shares).reshape(len(shares), len(self._demand[period]))

    def _add_ratings(self, assembly: _Assembly, period: int) -> None:
        watched, shares = self._watched[period], self._shares(period)
        columns, per_mw, nodes = assembly.injections[period]
        rating, firm = self._networks[period].rating_mw[watched], self._firm_flows[period][watched]
        rows = assembly.program.constrain(shares[:, nodes] * per_mw, columns, -rating - firm, rating - firm)
        assembly.limits.append(rows)
        if self._shedding:
            assembly.program.soften(rows, OVERLOAD_PER_LOST_LOAD * self._lost_load_cost(period), _LAST_CHOICE)
        else:
            cost = self._lost_load_cost(period) / 2 / max(abs(shares).sum(axis=0).max(), 1.0)
            assembly.stand_ins.append(assembly.program.soften(rows, cost, _LAST_CHOICE))

    def _flows(self, assembly: _Assembly, period: int, values: Floats) -> Floats:
        columns, per_mw, nodes = assembly.injections[period]
        demand = self._demand[period]
        return self._networks[period].flows(np.bincount(nodes, per_mw * values[columns], len(demand)) - demand)

    def _widen(self, assembly: _Assembly, values: Floats) -> bool:
        """Take in what a solution shows to be missing, and say whether anything was."""
        if any(values[columns].max(initial=0) > tolerances.NOISE_MW for columns in assembly.stand_ins):
            self._shedding = True
            return True
        widened = False
        for period, network in enumerate(self._networks):
            beyond = abs(self._flows(assembly, period, values)) - network.rating_mw
            beyond[self._watched[period]] = -inf
            reached = np.flatnonzero(beyond > -tolerances.NEAR_RATING_MW)
            worst = reached[np.argsort(-beyond[reached] / network.rating_mw[reached], kind="stable")]
            self._watched[period] += worst[:_NEW_LIMITS_AT_ONCE].tolist()
            widened |= bool(len(reached))
        return widened

    def _duals_at_lower_demand(self, assembly: _Assembly, solver: Solver, optimum: ProgramSolution) -> Floats:
        """The duals with every demand nudged lower, so that a limit just reached is not priced.

        If that alone makes a surplus, as when every unit is at its minimum, those with demand nudged higher.
        """
        rows = np.concatenate(assembly.balance + assembly.limits)
        per_mw = np.concatenate(
            [[len(demand) for demand in self._demand], *(self._shares(t).sum(axis=1) for t in range(len(self._demand)))]
        )
        low, high = solver.row_low[rows], solver.row_high[rows]
        last_resorts = np.concatenate(assembly.stand_ins + assembly.surplus)
        in_surplus = optimum.values[last_resorts].sum() > tolerances.NOISE_MW
        nudge = (
            tolerances.DEMAND_NUDGE_MW
            if len(self._demand[0]) < _LARGE_GRID_NODES
            else tolerances.DEMAND_NUDGE_LARGE_GRID_MW
        )
        duals = optimum.row_duals
        for change in (-nudge, nudge):
            solver.set_limits(rows, low + change * per_mw, high + change * per_mw)
            nudged = solver.solve()
            if nudged and (in_surplus or nudged.values[last_resorts].sum() <= tolerances.NOISE_MW):
                duals = nudged.row_duals
                break
        solver.set_limits(rows, low, high)
        return duals

    def _read(
        self,
        assembly: _Assembly,
        pieces: Mapping[Place, Piece],
        optimum: ProgramSolution,
        search: ProgramSolution | None,
        duals: Floats,
    ) -> MasterSolution:
        values, periods = optimum.values, range(len(self._networks))
        own = {place: values[first : first + pieces[place].program.width] for place, first in assembly.first.items()}
        nothing = [np.zeros(len(demand)) for demand in self._demand]
        return MasterSolution(
            objective=float(optimum.objective),
            lower_bound=float(min((search or optimum).bound, optimum.objective)),
            searched=search is not None,
            finished=search is None or search.finished,
            values={place: own[place][piece.columns] for place, piece in pieces.items()},
            costs={
                place: float(piece.program.column_table()[2] @ own[place]) + piece.program.constant
                for place, piece in pieces.items()
            },
            output_mw=values[self._generation.output],
            unserved_mw=[values[columns] for columns in assembly.unserved] or nothing,
            surplus_mw=[values[columns].reshape(2, -1).sum(axis=0) for columns in assembly.surplus] or nothing,
            flows_mw=[self._flows(assembly, period, values) for period in periods],
            prices=[
                (duals[assembly.balance[t]] + duals[assembly.limits[t]] @ self._shares(t)) / self.linear.weight(t)
                for t in periods
            ],
        )
