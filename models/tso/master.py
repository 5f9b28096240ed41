"""The TSO's problem over a window: generators and grid, with whatever a method knows of each block."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linear_transmission import AcTransmission
from flexclear.models.physics.transmission_limits import INTACT, Limit, TransmissionState, as_arrays, rank_among_equals
from flexclear.models.solver.program import ProgramSolution, Solver
from flexclear.models.solver.separate_parts import SeparateParts
from flexclear.models.tso.assembly import Assembly, PeriodParts, Piece, Watched
from flexclear.models.tso.generators import generation_program
from flexclear.models.tso.linear_window import LinearWindow

_NEW_LIMITS_AT_ONCE = 25  # or as many as are watched already
_LARGE_GRID_NODES = 100


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """Arrays of nodes are by period."""

    objective: float
    lower_bound: float
    searched: bool  # it had binaries, and the prices are those with them fixed
    finished: bool
    values: Mapping[Place, Floats]  # of each piece's `columns`
    costs: Mapping[Place, float]  # of each piece, for an hour
    generation: Floats  # the values of all the generators' columns
    output_mw: Floats  # by period and unit
    unserved_mw: list[Floats]
    surplus_mw: list[Floats]
    injection_mw: list[Floats]  # net of all demand
    moves: list[Floats]  # of the chosen voltages
    harm_mw: list[float]
    shedding: frozenset[int]  # the periods that needed their lost load written out
    prices: list[Floats]
    watched: list[Watched]
    limit_prices: list[Floats]  # of those, for an hour: negative at an upper bound

    def state(self, linear: LinearWindow, period: int) -> TransmissionState:
        return linear.transmission[period].state(
            self.injection_mw[period], self.unserved_mw[period], self.moves[period]
        )


class Master:
    """θ is eliminated, and a limit enters only once a solution has reached it.

    Without `precautions` it leaves out the outages and the margins.
    """

    def __init__(self, linear: LinearWindow, *, precautions: bool = True) -> None:
        self.linear, self._precautions = linear, precautions
        self.generation = generation_program(linear.window)
        self._watched = [Watched.of(model, []) for model in linear.transmission]
        self._shedding: set[int] = set()  # the periods whose stand-ins would not do
        self._parts = SeparateParts()

    def use(self, linear: LinearWindow) -> None:
        """Go on with another linearisation of the same window."""
        for period, (model, before) in enumerate(zip(linear.transmission, self.linear.transmission, strict=True)):
            if model is not before:
                self._watched[period] = Watched.of(
                    model, list(filter(model.limits.holds, self._watched[period].limits))
                )
        self.linear = linear
        # An LP that lacked the limits that are reached at an AC optimum would first run far from it.
        for period, model in enumerate(linear.transmission):
            if isinstance(model, AcTransmission) and model.anchor:
                self._watch(period, model.limits.reached(model.point, precautions=self._precautions))

    def _watch(self, period: int, limits: Iterable[Limit]) -> None:
        watched = self._watched[period]
        if len(every := list(dict.fromkeys([*watched.limits, *limits]))) > len(watched.limits):
            self._watched[period] = Watched.of(self.linear.transmission[period], every, watched)

    def assembled(self, pieces: Mapping[Place, Piece], shedding: Set[int]) -> Assembly:
        """With the limits that are watched so far, and the lost load of these periods: a relaxation."""
        assembly = Assembly(self.linear, self.generation, pieces)
        for period, watched in enumerate(self._watched):
            assembly.add_period(watched, period in shedding)
        return assembly

    def solve(
        self,
        pieces: Mapping[Place, Piece],
        *,
        final: bool = False,
        gap: float = tolerances.MASTER_GAP,
        deadline: float = inf,
    ) -> MasterSolution:
        """With `final`, ties and prices that are not unique are settled by rule."""
        self._shedding = set()
        while True:
            assembly = self.assembled(pieces, self._shedding)
            solver = Solver(assembly.program)
            solver.relax_integers()
            optimum = solver.must_solve("the TSO's problem")
            if self._widen(assembly, optimum.values):
                continue
            search = None
            if len(solver.integers):
                search = self._parts.search(assembly.program, solver, optimum, assembly.links(), gap, deadline)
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
            return self._read(assembly, optimum, search, duals)

    def _injections(self, period: int, parts: PeriodParts, values: Floats) -> tuple[Floats, Floats, Floats]:
        """What a linear model takes: the net injection, the unserved demand, and the moves of voltages."""
        demand = self.linear.demand_mw(period)
        unserved = values[parts.unserved] if len(parts.unserved) else np.zeros(len(demand))
        down, up = np.split(values[parts.moves], 2)
        return parts.injection.by_node(values, len(demand)) - demand, unserved, up - down

    def _widen(self, assembly: Assembly, values: Floats) -> bool:
        """Take in what a solution shows to be missing, and say whether anything was."""
        used = (values[parts.stand_ins].max(initial=0) > tolerances.NOISE_MW for parts in assembly.periods)
        if short := set(np.flatnonzero(list(used)).tolist()):
            self._shedding |= short
            return True
        widened = False
        for period, (model, parts) in enumerate(zip(self.linear.transmission, assembly.periods, strict=True)):
            state, known = model.state(*self._injections(period, parts, values)), set(self._watched[period].limits)
            new = [one for one in model.limits.reached(state, precautions=self._precautions) if one not in known]
            if new:
                self._watch(period, _in_turns(new)[: max(_NEW_LIMITS_AT_ONCE, len(known))])
                widened = True
        return widened

    def _duals_at_lower_demand(self, assembly: Assembly, solver: Solver, optimum: ProgramSolution) -> Floats:
        """The duals with every demand nudged lower, so that a limit just reached is not priced.

        If that alone makes a surplus, as when every unit is at its minimum, those with demand nudged higher.
        """
        periods, models = assembly.periods, self.linear.transmission
        rows = np.concatenate([parts.balance for parts in periods] + [parts.limits for parts in periods])
        shares = [model.balance.per_mw for model in models] + [watched.rows.per_mw for watched in self._watched]
        per_mw = np.concatenate([by_node.sum(axis=1) for by_node in shares])
        low, high = solver.row_low[rows], solver.row_high[rows]
        last_resorts = np.concatenate([np.append(parts.stand_ins, parts.surplus) for parts in periods])
        in_surplus = optimum.values[last_resorts].sum() > tolerances.NOISE_MW
        small = models[0].limits.grid.size < _LARGE_GRID_NODES
        nudge = tolerances.DEMAND_NUDGE_MW if small else tolerances.DEMAND_NUDGE_LARGE_GRID_MW
        if len(moving := np.concatenate([parts.moving for parts in periods])):  # the cost of moving is in no price
            costs = assembly.program.column_table()[2].copy()
            costs[moving] = 0.0
            solver.set_costs(costs)
        duals = optimum.row_duals
        for change in (-nudge, nudge):
            solver.set_limits(rows, low + change * per_mw, high + change * per_mw)
            nudged = solver.solve()
            if nudged and (in_surplus or nudged.values[last_resorts].sum() <= tolerances.NOISE_MW):
                duals = nudged.row_duals
                break
        solver.set_limits(rows, low, high)
        return duals

    def _prices(self, period: int, parts: PeriodParts, duals: Floats) -> Floats:
        balance, limits = self.linear.transmission[period].balance, self._watched[period].rows
        prices = duals[parts.balance] @ balance.per_mw + duals[parts.limits] @ limits.per_mw
        prices[parts.anchored] += duals[parts.anchors]
        return prices / self.linear.weight(period)

    def _read(
        self, assembly: Assembly, optimum: ProgramSolution, search: ProgramSolution | None, duals: Floats
    ) -> MasterSolution:
        values, pieces, linear, periods = optimum.values, assembly.pieces, self.linear, assembly.periods
        own = {place: values[first : first + pieces[place].program.width] for place, first in assembly.first.items()}
        read = (self._injections(t, parts, values) for t, parts in enumerate(periods))
        injection, unserved, moves = map(list, zip(*read, strict=True))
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
            generation=values[: self.generation.program.width],
            output_mw=values[self.generation.output],
            unserved_mw=unserved,
            surplus_mw=[
                values[parts.surplus].reshape(-1, len(mw)).sum(0) for parts, mw in zip(periods, unserved, strict=True)
            ],
            injection_mw=injection,
            moves=moves,
            harm_mw=[sum(float(values[columns] @ costs) for columns, costs in parts.harm) for parts in periods],
            shedding=frozenset(self._shedding),
            prices=[self._prices(t, parts, duals) for t, parts in enumerate(periods)],
            watched=list(self._watched),
            limit_prices=[duals[parts.limits] / linear.weight(t) for t, parts in enumerate(periods)],
        )


def _in_turns(limits: list[Limit]) -> list[Limit]:
    """Each branch's worst outage before any branch's second, since most are secured along with the worst."""
    _, at, outage = as_arrays(limits)
    after = outage != INTACT
    return [limits[index] for index in np.argsort(rank_among_equals(np.where(after, at, -1)) * after, kind="stable")]
