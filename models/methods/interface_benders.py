"""The default method for the embedded model: logic-based Benders at the interface.

A feeder reaches the TSO through one number a period, the change w in its import. The master is the TSO's problem
with (w, η) for each block, η standing for what the TSO pays there; the blocks answer with cuts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from operator import attrgetter

import numpy as np

from flexclear.models.dso.block import SOME_MW, Block
from flexclear.models.dso.follower_lp import COST_TOLERANCE, Pattern, Point, pattern_at, react
from flexclear.models.dso.kkt import single_buyer_program
from flexclear.models.market.results import SolverError
from flexclear.models.methods.interface_cuts import Knowledge, NotRecalled, Proposal, Reply, Span, first_span, reply_to
from flexclear.models.network.grid import Floats
from flexclear.models.solver.program import OutOfTime, Program
from flexclear.models.tso.linear_window import Answer, Effort, LinearWindow, Place, allowed_gap
from flexclear.models.tso.master import Dispatch, Master, Piece, piece_over

_MOST_OPENING_ROUNDS = 3
_MOST_ROUNDS = 500


def solve_at_interface(master: Master, effort: Effort) -> Answer:
    search = _Search(master, effort)
    search.open_at_prices()
    search.close_the_gap()
    return search.answer()


def span_piece(spans: tuple[Span, ...], node: int) -> Piece:
    """The convex hull of a block's spans, with one binary a span if there are several."""
    program = Program()
    low, high = np.array([span.low for span in spans]), np.array([span.high for span in spans])
    chosen = program.columns(len(spans), float(len(spans) == 1), 1.0, integer=len(spans) > 1)
    w = program.columns(len(spans), np.minimum(low, 0), np.maximum(high, 0))
    cost = program.columns(len(spans), -inf, inf, cost=1.0)
    program.constrain(np.ones((1, len(spans))), chosen, 1.0, 1.0)
    program.each((w, 1.0), (chosen, -low), low=0.0)
    program.each((w, 1.0), (chosen, -high), high=0.0)
    owner = np.array([index for index, span in enumerate(spans) for _ in span.cuts])
    prices, bounds = np.array([cut for span in spans for cut in span.cuts]).T
    program.each((cost[owner], 1.0), (w[owner], prices), (chosen[owner], -bounds), low=0.0)
    return Piece(program, w, np.ones(len(spans)), np.full(len(spans), node))


@dataclass(frozen=True, eq=False)
class _Carried:
    block: Block
    knowledge: Knowledge
    pattern: Pattern
    tso_mw: Floats


def _outcome(block: Block, tso_mw: Floats) -> Point | None:
    """What comes of the TSO's purchases, if the DSO can cope with them and keeps each bus to one direction."""
    bought = react(block, block.floor + tso_mw)
    if bought is None or (block.opposed(bought) & (bought > block.floor + SOME_MW)).any():
        return None
    pattern = pattern_at(block, tso_mw, bought)
    return Point(float(block.a @ bought), pattern.cost(block, bought), pattern)


def _first_knowledge(block: Block) -> Knowledge:
    alone = _outcome(block, np.zeros(len(block.bids)))  # the TSO can always buy nothing
    if alone is None:
        raise SolverError("A DSO's problem has no solution.")
    return Knowledge((first_span(block),), (alone,))


def _with_earlier(known: Knowledge, block: Block, before: _Carried | None) -> Knowledge:
    """What the TSO bought on the last linearisation is likely to be nearly right on this one."""
    if before is None or block.shaped.any() or (before.tso_mw > block.ceiling - block.floor).any():
        return known
    point = _outcome(block, before.tso_mw)
    return replace(known, points=(*known.points, point)) if point else known


class _Search:
    def __init__(self, master: Master, effort: Effort) -> None:
        self.master, self.effort = master, effort
        self.linear: LinearWindow = master.linear
        self.knowledge: dict[Place, Knowledge] = {}
        self.plain: dict[Place, Piece] = {}  # blocks in which the DSO never buys need no cuts
        self.patterns: dict[Place, Pattern] = {}
        contested = {place: block for place, block in self.linear.blocks.items() if block.useful.any()}
        first = effort.recall_all(_first_knowledge, contested, attrgetter("fingerprint"))
        for place, block in self.linear.blocks.items():
            if place not in contested:
                self.plain[place] = piece_over(self.linear, place, *single_buyer_program(block))
            elif (before := effort.carried.get(place)) and before.block == block:
                self.knowledge[place], self.patterns[place] = before.knowledge, before.pattern
            else:
                self.knowledge[place] = _with_earlier(first[place], block, before)
                self.patterns[place] = self.knowledge[place].points[-1].pattern
        self.lower = -inf
        self._pieces: dict[tuple[Place, object], Piece] = {}
        self.best = self._hold_to(self.patterns)

    def _hold_to(self, patterns: Mapping[Place, Pattern]) -> Dispatch:
        """The TSO's problem with each block held to a pattern: a true solution."""
        pieces = dict(self.plain)
        for place, pattern in patterns.items():
            if (place, pattern.key) not in self._pieces:
                program = pattern.program(self.linear.blocks[place])
                self._pieces[place, pattern.key] = piece_over(self.linear, place, *program)
            pieces[place] = self._pieces[place, pattern.key]
        return self.master.solve(pieces)

    def _try(self, offers: Mapping[Place, Point | None]) -> bool:
        """Whether the offered patterns gave a better solution."""
        patterns = self.patterns | {place: offer.pattern for place, offer in offers.items() if offer}
        if all(pattern.key == self.patterns[place].key for place, pattern in patterns.items()):
            return False
        dispatch = self._hold_to(patterns)
        better = dispatch.objective < self.best.objective - 1e-9
        if better:
            self.best, self.patterns = dispatch, patterns
        return better

    @property
    def closed(self) -> bool:
        return self.best.objective - self.lower <= allowed_gap(self.best.objective)

    def _price(self, dispatch: Dispatch, place: Place) -> float:
        return float(dispatch.prices[place[0]][self.linear.pcc_node(place)])

    def _regrets(self) -> dict[Place, tuple[float, float]]:
        """For each block, its w in the best solution, and the most by which it could do better at that price."""
        regrets = {}
        for place, known in self.knowledge.items():
            w, price = float(self.linear.blocks[place].a @ self.best.values[place]), self._price(self.best, place)
            regrets[place] = (w, max(self.best.costs[place] + price * w - known.least(price), 0.0))
        return regrets

    def _bound_by_prices(self) -> None:
        """By LP duality, no solution beats the best by more than the blocks' regrets together."""
        if not self.knowledge:
            self.lower = self.best.lower_bound
        elif not self.best.searched:
            regret = sum(self.linear.weight(place[0]) * most for place, (_, most) in self._regrets().items())
            self.lower = max(self.lower, self.best.objective - regret)

    def open_at_prices(self) -> None:
        """Ask each block for its best at the prices of the best solution. Most windows end here."""
        self._bound_by_prices()
        for _ in range(_MOST_OPENING_ROUNDS):
            if self.closed or self.effort.late:
                break
            regrets = self._regrets()
            negligible = max(
                allowed_gap(self.best.objective) / 2 / len(regrets) / self.linear.window.hours, COST_TOLERANCE
            )
            proposals = {
                place: self._proposal(place, w, self.best, reachable=True)
                for place, (w, most) in regrets.items()
                if most > negligible
            }
            replies = self._ask(proposals)
            self._bound_by_prices()
            improved = not self.closed and self._try(
                {place: reply.offer for place, reply in replies.items() if _gains(proposals[place], reply.offer)}
            )
            self._bound_by_prices()
            self._record()
            if not improved:
                break

    def close_the_gap(self) -> None:
        for _ in range(_MOST_ROUNDS):
            if self.closed or self.effort.late:
                break
            pieces = dict(self.plain)
            for place, known in self.knowledge.items():
                if (place, known.spans) not in self._pieces:
                    self._pieces[place, known.spans] = span_piece(known.spans, self.linear.pcc_node(place))
                pieces[place] = self._pieces[place, known.spans]
            try:
                relaxed = self.master.solve(
                    pieces, gap=allowed_gap(self.best.objective) / 4, deadline=self.effort.deadline
                )
            except OutOfTime:
                break
            self.lower = max(self.lower, relaxed.lower_bound)
            changed = False
            if not self.closed:
                before = {place: known.spans for place, known in self.knowledge.items()}
                replies = self._ask(
                    {place: self._proposal(place, float(relaxed.values[place].sum()), relaxed) for place in before}
                )
                self._try({place: reply.offer for place, reply in replies.items()})
                changed = any(self.knowledge[place].spans != spans for place, spans in before.items())
            self._record()
            if not changed:
                break

    def _proposal(self, place: Place, w: float, dispatch: Dispatch, reachable: bool = False) -> Proposal:
        block = self.linear.blocks[place]
        findings: dict = self.effort.memory.recall(("findings", block.fingerprint), dict)
        cost, price = dispatch.costs[place], self._price(dispatch, place)
        return Proposal(block, self.knowledge[place], w, cost, price, reachable, findings, self.effort.deadline)

    def _ask(self, proposals: Mapping[Place, Proposal]) -> dict[Place, Reply]:
        """Only the blocks that need a new MILP go to the mapper."""
        replies = {}
        for place, proposal in proposals.items():
            try:
                replies[place] = reply_to(replace(proposal, recall_only=True))
            except NotRecalled:
                continue
        if hard := [place for place in proposals if place not in replies]:
            replies |= dict(zip(hard, self.effort.mapper(reply_to, [proposals[place] for place in hard]), strict=True))
        for place, reply in replies.items():
            self.knowledge[place] = reply.knowledge
            proposals[place].findings.update(reply.findings)
        return replies

    def _record(self) -> None:
        self.effort.record(min(self.lower, self.best.objective), self.best.objective)

    def answer(self) -> Answer:
        if not self.effort.bounds or self.effort.bounds[-1][1] != self.best.objective:
            self._record()
        bought = self.best.values
        tso_mw = {place: mw - self.linear.blocks[place].floor for place, mw in bought.items()}
        for place, pattern in self.patterns.items():
            tso_mw[place] = tso_mw[place] * pattern.by_tso
            carried = _Carried(self.linear.blocks[place], self.knowledge[place], pattern, np.maximum(tso_mw[place], 0))
            self.effort.carried[place] = carried
        return Answer(
            tso_mw, bought, min(self.lower, self.best.objective), self.closed or not self.effort.late, self.patterns
        )


def _gains(proposal: Proposal, offer: Point | None) -> bool:
    current = proposal.cost + proposal.price * proposal.w
    return offer is not None and offer.cost + proposal.price * offer.w < current - COST_TOLERANCE
