"""The default method for the embedded model: logic-based Benders at the interface.

A feeder reaches the TSO through one number a period, the change w in its import. The master is the TSO's problem
with (w, η) for each block, η standing for what the TSO pays there; the blocks answer with cuts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from operator import attrgetter
from typing import Any

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import CostPoint, Pattern, pattern_at, solve_dso_lp
from flexclear.models.dso.joined.programs import one_buyer_program
from flexclear.models.dso.kkt import single_buyer_program
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Place
from flexclear.models.methods.interface_cuts import (
    BlockCuts,
    KnownCost,
    NotCached,
    Proposal,
    Segment,
    first_segment,
    make_cuts,
)
from flexclear.models.methods.joined_feeders import JoinedFeeders, Patterns, pattern_alone
from flexclear.models.network.grid import Floats
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.program import OutOfTime, Program
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.assembly import Piece, joined_pieces, piece_over
from flexclear.models.tso.linear_window import LinearWindow, Purchases
from flexclear.models.tso.master import Master, MasterSolution

_MOST_OPENING_ROUNDS = 3
_MOST_ROUNDS = 500


class InterfaceBenders:
    """Solves the linearisations of one window in turn, and starts each from what the last one taught."""

    def __init__(self) -> None:
        self._last: dict[Place, _LastPass] = {}
        self._last_joined: dict[str, Pattern] = {}  # by the fingerprint of the block

    def __call__(self, master: Master, context: SolveContext) -> Purchases:
        search = _Search(master, context, self._last, self._last_joined)
        search.open_at_prices()
        search.close_the_gap()
        purchases = search.purchases()
        for place, pattern in search.patterns.items():
            tso_mw = np.maximum(purchases.tso_mw[place], 0)
            self._last[place] = _LastPass(search.linear.blocks[place], search.known_cost[place], pattern, tso_mw)
        self._last_joined = {search.joined.blocks[name].fingerprint: held for name, held in search.held.items()}
        return purchases


def segment_piece(segments: tuple[Segment, ...], node: int) -> Piece:
    """The convex hull of a block's segments: each one's low end, and a step along each of its cuts.

    One segment needs no row, and most blocks have one. Several have a binary each.
    """
    program, several = Program(), len(segments) > 1
    low, costs = np.array([(segment.low, segment.least_cost(segment.low)) for segment in segments]).T
    chosen = program.columns(len(segments), float(not several), 1.0, costs, integer=several)
    owner, lengths, slopes = np.array([(at, *step) for at, one in enumerate(segments) for step in one.steps]).T
    steps = program.columns(len(lengths), high=lengths, cost=slopes)
    if several:
        program.constrain(np.ones((1, len(segments))), chosen, 1.0, 1.0)
        program.each((steps, 1.0), (chosen[owner.astype(int)], -lengths), high=0.0)
    return Piece(program, np.append(chosen, steps), np.append(low, np.ones(len(steps))), np.full(program.width, node))


@dataclass(frozen=True, eq=False)
class _LastPass:
    block: Block
    known_cost: KnownCost
    pattern: Pattern
    tso_mw: Floats


def _point_of(block: Block, tso_mw: Floats) -> CostPoint | None:
    """What comes of the TSO's purchases, if the DSO can cope with them and keeps each bus to one direction."""
    bought = solve_dso_lp(block, block.floor + tso_mw)
    if bought is None or (block.opposed(bought) & (bought > block.floor + tolerances.BOUGHT_MW)).any():
        return None
    pattern = pattern_at(block, tso_mw, bought)
    return CostPoint(float(block.a @ bought), pattern.cost(block, bought), pattern)


def _first_known_cost(block: Block) -> KnownCost:
    alone = _point_of(block, np.zeros(len(block.bids)))  # the TSO can always buy nothing
    if alone is None:
        raise SolverError("A DSO's problem has no solution.")
    return KnownCost((first_segment(block),), (alone,))


def _with_earlier(known: KnownCost, block: Block, before: _LastPass | None) -> KnownCost:
    """What the TSO bought on the last linearisation is likely to be nearly right on this one."""
    if before is None or block.shaped.any() or (before.tso_mw > block.left).any():
        return known
    point = _point_of(block, before.tso_mw)
    return replace(known, points=(*known.points, point)) if point else known


class _Search:
    def __init__(
        self, master: Master, context: SolveContext, last: Mapping[Place, _LastPass], last_joined: Patterns
    ) -> None:
        self.master, self.context = master, context
        self.linear: LinearWindow = master.linear
        self.known_cost: dict[Place, KnownCost] = {}
        self.plain: dict[Place, Piece] = {}  # blocks in which the DSO never buys need no cuts
        self.patterns: dict[Place, Pattern] = {}
        contested = {place: block for place, block in self.linear.separate.items() if block.useful.any()}
        first = context.jobs.run_cached("study", _first_known_cost, contested, attrgetter("fingerprint"))
        for place, block in self.linear.separate.items():
            if place not in contested:
                self.plain[place] = piece_over(self.linear, place, *single_buyer_program(block))
            elif (before := last.get(place)) and before.block == block:
                self.known_cost[place], self.patterns[place] = before.known_cost, before.pattern
            else:
                self.known_cost[place] = _with_earlier(first[place], block, before)
                self.patterns[place] = self.known_cost[place].points[-1].pattern
        self.joined = JoinedFeeders(master, context)
        self.held: Patterns = {
            name: last_joined.get(joined.fingerprint) or pattern_alone(joined)
            for name, joined in self.joined.blocks.items()
        }
        for name, joined in self.linear.joined.items():
            if name not in self.held:
                self.plain |= joined_pieces(self.linear, name, one_buyer_program(joined))
        self.lower = -inf
        self._pieces: dict[tuple[Place, object], Piece] = {}
        self.best = self._hold_to(self.patterns, self.held)

    def _hold_to(self, patterns: Mapping[Place, Pattern], held: Patterns) -> MasterSolution:
        """The TSO's problem with each block held to a pattern: a true solution."""
        pieces = self.plain | self.joined.held_to(held)
        for place, pattern in patterns.items():
            if (place, pattern.key) not in self._pieces:
                program = pattern.program(self.linear.blocks[place])
                self._pieces[place, pattern.key] = piece_over(self.linear, place, *program)
            pieces[place] = self._pieces[place, pattern.key]
        return self.master.solve(pieces)

    def _try(self, offers: Mapping[Place, CostPoint | None], held: Patterns) -> bool:
        """Whether the offered patterns gave a better solution."""
        patterns = self.patterns | {place: offer.pattern for place, offer in offers.items() if offer}
        if (_keys(patterns), _keys(held)) == (_keys(self.patterns), _keys(self.held)):
            return False
        dispatch = self._hold_to(patterns, held)
        better = dispatch.objective < self.best.objective - tolerances.NOISE_COST
        if better:
            self.best, self.patterns, self.held = dispatch, patterns, held
        return better

    @property
    def closed(self) -> bool:
        return self.best.objective - self.lower <= allowed_gap(self.best.objective)

    def _price(self, dispatch: MasterSolution, place: Place) -> float:
        return float(dispatch.prices[place.period][self.linear.pcc_node(place)])

    def _possible_savings(self) -> dict[Place, tuple[float, float]]:
        """For each block, its w in the best solution, and the most by which it could do better at that price."""
        savings = {}
        for place, known in self.known_cost.items():
            w, price = float(self.linear.blocks[place].a @ self.best.values[place]), self._price(self.best, place)
            savings[place] = (w, max(self.best.costs[place] + price * w - known.least(price), 0.0))
        return savings

    def _bound_by_prices(self) -> None:
        """By LP duality, no solution beats the best by more than the blocks could save at its prices."""
        if not self.known_cost and not self.held:
            self.lower = self.best.lower_bound
        elif not self.best.searched:
            saving = sum(
                self.linear.weight(place.period) * most for place, (_, most) in self._possible_savings().items()
            )
            saving += self.linear.weight(0) * sum(self.joined.possible_saving(name, self.best) for name in self.held)
            self.lower = max(self.lower, self.best.objective - saving)

    def open_at_prices(self) -> None:
        """Ask each block for its best at the prices of the best solution. Most windows end here."""
        self._bound_by_prices()
        for _ in range(_MOST_OPENING_ROUNDS):
            if self.closed or self.context.deadline.passed:
                break
            savings = self._possible_savings()
            negligible = max(
                allowed_gap(self.best.objective) / 2 / (len(savings) + len(self.held)) / self.linear.window.hours,
                tolerances.SAME_COST,
            )
            proposals = {
                place: self._proposal(place, w, self.best, reachable=True)
                for place, (w, most) in savings.items()
                if most > negligible
            }
            made, held = self._ask(proposals), self.joined.ask_at_prices(self.held, self.best, negligible)
            self._bound_by_prices()
            improved = not self.closed and self._try(
                {place: cuts.offer for place, cuts in made.items() if _gains(proposals[place], cuts.offer)}, held
            )
            self._bound_by_prices()
            self._record()
            if not improved:
                break

    def close_the_gap(self) -> None:
        """Joined feeders are held to a pattern while cuts can be made beside it, and only then searched."""
        held, tried, shedding = self.held, {_keys(self.held)}, set(self.best.shedding)
        for _ in range(_MOST_ROUNDS):
            if self.closed or self.context.deadline.passed:
                break
            gap = allowed_gap(self.best.objective)
            try:
                pieces = self._with_segments() | self.joined.held_to(held)
                relaxed = self.master.solve(pieces, gap=gap / 4, deadline=self.context.deadline.at)
            except OutOfTime:
                break
            shedding |= relaxed.shedding
            if not held:
                self.lower = max(self.lower, relaxed.lower_bound)
            changed = relaxed.lower_bound < self.best.objective - gap / (4 if held else 1) and self._cut(relaxed, held)
            if held and not changed and not self.closed:
                bound, held = self.joined.search_whole(self._with_segments(), shedding, self.held, gap / 2)
                self.lower, changed = max(self.lower, bound), _keys(held) not in tried
                tried.add(_keys(held))
            self._record()
            if not changed:
                break

    def _with_segments(self) -> dict[Place, Piece]:
        pieces = dict(self.plain)
        for place, known in self.known_cost.items():
            if (place, known.segments) not in self._pieces:
                self._pieces[place, known.segments] = segment_piece(known.segments, self.linear.pcc_node(place))
            pieces[place] = self._pieces[place, known.segments]
        return pieces

    def _cut(self, relaxed: MasterSolution, held: Patterns) -> bool:
        """Put the master's proposal to each block. Whether any has cut it off."""
        offers, proposals = dict[Place, CostPoint | None](), {}
        for place, known in self.known_cost.items():
            w = float(self._pieces[place, known.segments].per_mw @ relaxed.values[place])
            offers[place] = known.cheapest_at(w, relaxed.costs[place] + tolerances.SAME_COST)
            if offers[place] is None:
                proposals[place] = self._proposal(place, w, relaxed)
        made = self._ask(proposals)
        self._try(offers | {place: cuts.offer for place, cuts in made.items()}, held)
        return any(self.known_cost[at].segments != asked.known_cost.segments for at, asked in proposals.items())

    def _proposal(self, place: Place, w: float, dispatch: MasterSolution, reachable: bool = False) -> Proposal:
        block = self.linear.blocks[place]
        solved: dict = self.context.jobs.cache.recall(("subproblems", block.fingerprint), dict)
        cost, price = dispatch.costs[place], self._price(dispatch, place)
        return Proposal(block, self.known_cost[place], w, cost, price, reachable, solved, self.context.deadline.at)

    def _ask(self, proposals: Mapping[Place, Proposal]) -> dict[Place, BlockCuts]:
        """Only the blocks that need a new subproblem go to the mapper."""
        made = {}
        for place, proposal in proposals.items():
            try:
                made[place] = make_cuts(replace(proposal, cached_only=True))
            except NotCached:
                continue
        if hard := {place: proposal for place, proposal in proposals.items() if place not in made}:
            made |= self.context.jobs.map("cut", make_cuts, hard, self.context.log.current)
        for place, cuts in made.items():
            self.known_cost[place] = cuts.known_cost
            proposals[place].solved.update(cuts.solved)
        return made

    def _record(self) -> None:
        self.context.log.record(min(self.lower, self.best.objective), self.best.objective)

    def purchases(self) -> Purchases:
        rounds = self.context.log.rounds
        if not rounds or rounds[-1].upper_bound != self.best.objective:
            self._record()
        bought = {place: self.best.values[place][: len(block.bids)] for place, block in self.linear.blocks.items()}
        tso_mw = {place: mw - self.linear.blocks[place].floor for place, mw in bought.items()}
        for place, pattern in self.patterns.items():
            tso_mw[place] = tso_mw[place] * pattern.by_tso
        for place in (place for name in self.held for place in self.linear.places_of(name)):
            tso_mw[place] = tso_mw[place] - self.best.values[place][len(bought[place]) :]
        return Purchases(
            tso_mw,
            bought,
            min(self.lower, self.best.objective),
            self.closed or (self.joined.in_time and not self.context.deadline.passed),
            self.patterns,
            self.held,
        )


def _keys(patterns: Mapping[Any, Pattern]) -> tuple[str, ...]:
    return tuple(pattern.key for pattern in patterns.values())


def _gains(proposal: Proposal, offer: CostPoint | None) -> bool:
    current = proposal.cost + proposal.price * proposal.w
    return offer is not None and offer.cost + proposal.price * offer.w < current - tolerances.SAME_COST
