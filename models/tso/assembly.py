"""The TSO's problem, (3) or (4), written into a program, with each block as the piece that stands for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.joined.programs import JoinedProgram
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.physics.linear_transmission import LinearTransmission, Rows
from flexclear.models.physics.transmission_limits import Limit
from flexclear.models.solver.program import Program
from flexclear.models.tso.generators import Generation
from flexclear.models.tso.linear_window import LinearWindow

_LAST_CHOICE = 100.0  # the preference of a slack, among equally cheap solutions
_SAFETY = 10.0  # on the most that harm could save in precautions
_NEEDLESS_HARM = 100.0  # at a weak bus, a voltage can make the last MW dearer than lost load. It is still served


@dataclass(frozen=True, eq=False)
class Piece:
    """A block's part of the master. Its costs are for an hour, and columns·per_mw is its change in demand.

    The periods of a joined block share one program, which goes in with the binding interval.
    """

    program: Program
    columns: Ints
    per_mw: Floats
    nodes: Ints


def piece_over(linear: LinearWindow, place: Place, program: Program, bought: Ints) -> Piece:
    """The piece of a program whose columns `bought` are the block's u."""
    return Piece(program, bought, linear.blocks[place].a, linear.nodes(place))


def joined_pieces(linear: LinearWindow, network: str, both: JoinedProgram) -> dict[Place, Piece]:
    """Each has its period's u as columns, and then its y."""
    parts = zip(linear.places_of(network), linear.joined[network].each(both.bought, both.by_dso), strict=True)
    return {
        place: Piece(both.program, np.append(u, y), np.append(block.a, 0 * block.a), np.tile(linear.nodes(place), 2))
        for place, (block, u, y) in parts
    }


def joined_values(linear: LinearWindow, network: str, values: Mapping[Place, Floats]) -> tuple[Floats, Floats]:
    """u and y, from the values of those pieces."""
    bought, by_dso = np.hstack([values[place].reshape(2, -1) for place in linear.places_of(network)])
    return bought, by_dso


class Injection(NamedTuple):
    """Columns that put power into the grid: how many MW for each unit, and where."""

    columns: Ints
    per_mw: Floats
    nodes: Ints

    def by_node(self, values: Floats, size: int) -> Floats:
        return np.bincount(self.nodes, self.per_mw * values[self.columns], size).astype(float)


@dataclass(frozen=True, eq=False)
class Watched:
    """The limits of one period that the problem holds so far."""

    limits: list[Limit]
    rows: Rows
    low: Floats
    high: Floats
    cost: Floats  # of passing each, in the value of lost load
    firm: Flags
    pairs: Ints  # the rows of precautions that are the two ends of one branch
    # Two surcharges on harm beyond what is allowed, in the value of lost load. Each is more than the harm could save.
    for_precautions: float
    for_needless_harm: float

    @staticmethod
    def of(model: LinearTransmission, limits: list[Limit], earlier: "Watched | None" = None) -> "Watched":
        """`earlier` has the rows of the first of them."""
        rows = earlier.rows.followed_by(model.rows(limits[len(earlier.limits) :])) if earlier else model.rows(limits)
        firm = np.array([limit.firm for limit in limits], dtype=bool)
        cost = model.limits.costs(limits)
        precautions = 0.0 if firm.all() else 1 + _SAFETY * float((cost[~firm] @ abs(rows.per_mw[~firm])).max())
        needless = _NEEDLESS_HARM if model.anchor and model.anchor.harmless else 0.0
        return Watched(
            limits, rows, *model.limits.bounds(limits), cost, firm, model.limits.paired(limits), precautions, needless
        )

    @property
    def surcharge(self) -> float:
        return self.for_precautions + self.for_needless_harm


def _none() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass
class PeriodParts:
    """Where one period is in the program."""

    injection: Injection
    unserved: Ints = field(default_factory=_none)
    surplus: Ints = field(default_factory=_none)
    moves: Ints = field(default_factory=_none)  # of the chosen voltages: all down, and then all up
    moving: Ints = field(default_factory=_none)  # every column that pays for a move from the anchor
    stand_ins: Ints = field(default_factory=_none)
    balance: Ints = field(default_factory=_none)  # rows
    limits: Ints = field(default_factory=_none)
    anchors: Ints = field(default_factory=_none)
    anchored: Ints = field(default_factory=_none)  # the nodes of those rows
    harm: list[tuple[Ints, Floats]] = field(default_factory=list)  # columns, with their cost in the value of lost load


class Assembly:
    """Harm is lost load, surplus, and whatever passes a limit of the intact grid, each at its cost.

    Unserved demand and surplus at every bus would be most of the columns. Without `shedding`, a slack on each row
    stands in for them, priced so low that it could mimic them for less: bounds stay proven.
    """

    def __init__(self, linear: LinearWindow, generation: Generation, pieces: Mapping[Place, Piece]) -> None:
        self.linear, self.generation, self.pieces = linear, generation, pieces
        self.program = Program()
        self.program.include(generation.program)  # (2f), (3e), (3h), (3i)
        self.first: dict[Place, int] = {}
        self.first_row: dict[Place, int] = {}
        self.periods: list[PeriodParts] = []

    def add_period(self, watched: Watched, shedding: bool) -> None:
        period = self.add_supply(shedding)  # (3a), (4a), (4c)
        self._add_moves(period)
        self._add_power_balance(period, watched, shedding)  # (3b), (4b)
        self._add_limits(period, watched, shedding)  # (2b), (2i)
        self.limit_harm(period, watched.surcharge)

    def add_supply(self, shedding: bool) -> int:
        """All that injects power in the next period. Returns its index."""
        period, injections = len(self.periods), []
        for place in self.linear.window.places(period):
            piece = self.pieces[place]
            if period and piece.program is self.pieces[binding := place._replace(period=0)].program:
                first = self.first[place] = self.first[binding]
            else:
                self.first_row[place] = self.program.height
                first = self.first[place] = self.program.include(piece.program, self.linear.weight(period))
            injections.append(Injection(piece.columns + first, -piece.per_mw, piece.nodes))
        output = self.generation.output[period]
        injections.append(Injection(output, np.ones(len(output)), self.linear.unit_nodes(period)))
        self.periods.append(parts := PeriodParts(injections[0]))
        if shedding:
            injections += self._add_lost_load(period)
        parts.injection = Injection(*(np.concatenate(part) for part in zip(*injections, strict=True)))
        return period

    def links(self) -> Ints:
        """The rows that join periods, or the pieces of one."""
        return np.concatenate([self.generation.ramps, *(np.append(one.balance, one.limits) for one in self.periods)])

    def lost_load_cost(self, period: int) -> float:
        return self.linear.window.value_of_lost_load * self.linear.weight(period)

    def _add_lost_load(self, period: int) -> list[Injection]:
        linear, parts, own = self.linear, self.periods[period], self.linear.window.periods[period]
        size, cost = own.transmission.grid.size, self.lost_load_cost(period)
        nodes = np.arange(size)
        # Ties: feeders are cut last, and surplus is put where something generates.
        has_feeder = np.isin(nodes, [feeder.pcc_node for feeder in own.feeders])
        idle = ~np.isin(nodes, linear.unit_nodes(period)) & (linear.demand_mw(period) >= 0)
        order = 10 + nodes / size + tolerances.UNEVEN_STEPS * (nodes / size) ** 2
        most = linear.unserved_limit_mw[period]
        parts.unserved = self.program.columns(size, high=most, cost=cost, preference=order + has_feeder)
        spillable = np.append(linear.spillable_mw[period], np.full(size, inf))
        preference = np.append(order + idle, 10 + order + idle)
        parts.surplus = self.program.columns(2 * size, high=spillable, cost=cost, preference=preference)
        parts.harm.append((np.append(parts.unserved, parts.surplus), np.ones(3 * size)))
        unserved = Injection(parts.unserved, np.ones(size), nodes)
        return [unserved, Injection(parts.surplus, -np.ones(2 * size), np.tile(nodes, 2))]

    def _add_moves(self, period: int) -> None:
        model, parts = self.linear.transmission[period], self.periods[period]
        if model.anchor is None:
            return
        cost = model.anchor.cost * self.linear.weight(period)
        parts.moves = self.program.columns(model.move_limits.size, high=model.move_limits.ravel(), cost=cost)
        columns, per_mw, nodes = parts.injection
        parts.anchored, row = np.unique(nodes, return_inverse=True)
        wanted = model.point_mw + self.linear.demand_mw(period)
        parts.anchors = self.program.rows(len(parts.anchored), wanted[parts.anchored], wanted[parts.anchored])
        self.program.put(parts.anchors[row], columns, per_mw)
        self.program.constant += cost * float(abs(np.delete(wanted, parts.anchored)).sum())
        parts.moving = np.append(parts.moves, self.program.soften(parts.anchors, cost, 0.0))

    def _constrain(self, period: int, rows: Rows, low: Floats, high: Floats) -> Ints:
        parts, model = self.periods[period], self.linear.transmission[period]
        columns, per_mw, nodes = parts.injection
        firm = rows.constant - rows.per_mw @ self.linear.demand_mw(period)
        added = self.program.constrain(rows.per_mw[:, nodes] * per_mw, columns, low - firm, high - firm)
        self.program.put_matrix(added, parts.moves, np.hstack([-rows.per_move, rows.per_move]))
        if len(parts.unserved):
            self.program.put_matrix(added, parts.unserved, rows.per_mvar * model.mvar_per_unserved_mw)
        return added

    def _reach(self, period: int, rows: Rows) -> Floats:
        """By row and node, the most that a MW of lost load or surplus moves it."""
        return abs(rows.per_mw) + abs(rows.per_mvar * self.linear.transmission[period].mvar_per_unserved_mw)

    def _harm_cost(self, period: int, watched: Watched) -> float:
        """Of its first MW, in the value of lost load."""
        return 1 + (0.0 if self.linear.allowed_harm_mw(period) else watched.surcharge)

    def _add_power_balance(self, period: int, watched: Watched, shedding: bool) -> None:
        parts, balance = self.periods[period], self.linear.transmission[period].balance
        parts.balance = self._constrain(period, balance, np.zeros(1), np.zeros(1))
        if not shedding:
            cost = self._harm_cost(period, watched) / 2 / max(self._reach(period, balance).max(), 1.0)
            parts.stand_ins = self.program.soften(parts.balance, cost * self.lost_load_cost(period), _LAST_CHOICE)

    def _add_limits(self, period: int, watched: Watched, shedding: bool) -> None:
        parts, firm = self.periods[period], watched.firm
        parts.limits = self._constrain(period, watched.rows, watched.low, watched.high)
        if shedding:
            self.soften(period, parts.limits, watched.cost, firm, watched.pairs)
            return
        # The balance has taken half of what harm costs. Precautions take their own, and the rest share what is left.
        harm_cost, reach = self._harm_cost(period, watched), self._reach(period, watched.rows)
        left = harm_cost / 2 - float(((watched.cost * ~firm) @ reach).max())
        sharing = firm if left > 0 else np.ones(len(firm), dtype=bool)
        most = (left if left > 0 else harm_cost / 2) / max((sharing @ reach).max(), 1.0)
        cost = np.where(sharing, np.minimum(watched.cost * np.where(firm, harm_cost, 1.0), most), watched.cost)
        slack = self._slack(period, parts.limits, cost, watched.pairs)
        parts.stand_ins = np.append(parts.stand_ins, slack[np.tile(firm | (cost < watched.cost), 2)])

    def _slack(self, period: int, rows: Ints, cost: Floats, pairs: Ints) -> Ints:
        """A branch that is overloaded at both ends pays once, for the worse."""
        cost, alone = cost * self.lost_load_cost(period), np.isin(np.arange(len(rows)), pairs, invert=True)
        slack = self.program.soften(rows, np.tile(cost * alone, 2), _LAST_CHOICE)
        worse = self.program.columns(len(pairs), cost=cost[pairs[:, 0]])
        for end in pairs.T if len(pairs) else ():
            self.program.each((worse, 1.0), (slack[end], -1.0), (slack[end + len(rows)], -1.0), low=0.0)
        return slack

    def soften(self, period: int, rows: Ints, cost: Floats, firm: Flags, pairs: Ints) -> None:
        """Let limits be passed, each at its cost in the value of lost load."""
        slack, firm = self._slack(period, rows, cost, pairs), np.tile(firm, 2)
        self.periods[period].harm.append((slack[firm], np.tile(cost, 2)[firm]))

    def limit_harm(self, period: int, surcharge: float) -> None:
        """Outages and margins cause no harm: there may be only as much as there would be without them."""
        if surcharge and (harm := self.periods[period].harm):
            columns, costs = (np.concatenate(part) for part in zip(*harm, strict=True))
            excess = self.program.columns(1, cost=surcharge * self.lost_load_cost(period), preference=_LAST_CHOICE)
            most = self.linear.allowed_harm_mw(period)
            self.program.constrain(np.append(costs, -1.0)[None], np.append(columns, excess), high=most)
