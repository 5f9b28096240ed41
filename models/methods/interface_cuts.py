"""What the master knows of one block's cost V(w), and how a block answers the master's proposal.

V is piecewise linear, not convex, and may jump. The master holds it as segments of w, each bounded below by cuts.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from operator import attrgetter

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.dso.dual_vertices import dual_vertices_of, search_dual_vertices
from flexclear.models.dso.follower_lp import CostPoint, PatternSearch
from flexclear.models.dso.milp_search import search_by_milp
from flexclear.models.dso.regions.region import Leaves
from flexclear.models.dso.regions.search import search_regions
from flexclear.models.dso.subproblem import Subproblem, SubproblemSolution
from flexclear.models.solver.program import OutOfTime, Program, Solver

_MOST_CHORDS = 20
_NEARNESS = 0.05  # of the price: what each MW is taken to cost by which an offer misses the proposal
_STEEPEST = 1e6  # a steeper cut would be lost in the solver's tolerances


@dataclass(frozen=True)
class Segment:
    """For w between low and high, cost + price·w ≥ bound for each (price, bound)."""

    low: float
    high: float
    cuts: tuple[tuple[float, float], ...]
    leaves: Leaves | None = field(default=None, compare=False)  # where the search for the last cut ended

    def holds(self, w: float) -> bool:
        return self.low - tolerances.SAME_IMPORT_MW <= w <= self.high + tolerances.SAME_IMPORT_MW

    def least_cost(self, w: float) -> float:
        return max(bound - price * w for price, bound in self.cuts)

    @cached_property
    def steps(self) -> list[tuple[float, float]]:
        """The bound on the cost from low to high, as the length and the slope of each cut that is the highest."""
        w, steps = self.low, []
        price, bound = max(self.cuts, key=lambda cut: (cut[1] - cut[0] * w, -cut[0]))
        while True:
            crossings = [((bound - b) / (price - p), p, b) for p, b in self.cuts if p < price]
            until, *cut = min(crossings, default=(inf, price, bound))
            until = min(max(until, w), self.high)
            steps.append((until - w, -price))
            if until == self.high:
                return steps
            w, (price, bound) = until, cut

    def least(self, price: float) -> float:
        """The bound that the cuts put on cost + price·w."""
        falls = sum(length * min(slope + price, 0.0) for length, slope in self.steps)
        return self.least_cost(self.low) + price * self.low + falls


@dataclass(frozen=True, eq=False)
class KnownCost:
    segments: tuple[Segment, ...]
    points: tuple[CostPoint, ...]

    def least(self, price: float) -> float:
        return min(segment.least(price) for segment in self.segments)

    def cheapest_at(self, w: float, most: float) -> CostPoint | None:
        return _cheapest_at(self.points, w, most)


def _cheapest_at(points: Iterable[CostPoint], w: float, most: float = inf) -> CostPoint | None:
    near = (point for point in points if abs(point.w - w) <= 2 * tolerances.SAME_IMPORT_MW and point.cost <= most)
    return min(near, key=attrgetter("cost"), default=None)


def first_segment(block: Block) -> Segment:
    """All that w can be, since the TSO could buy the whole of any feasible u; and the most that it could be paid."""
    program = Program()
    program.constrain(block.G, program.columns(len(block.bids), block.floor, block.ceiling), high=block.h)
    solver = Solver(program)
    ends = []
    for sign in (1, -1):
        solver.set_costs(sign * block.a)
        ends.append(sign * solver.must_solve("the range of a feeder's import").objective)
    return Segment(min(ends), max(ends), ((0.0, float(np.minimum(block.price, 0) @ block.left)),))


@dataclass(frozen=True, eq=False)
class Proposal:
    """The master's (w, η) for a block, and its price at the coupling bus."""

    block: Block
    known_cost: KnownCost
    w: float
    cost: float
    price: float
    reachable: bool  # (w, cost) is a true outcome, and only a better one at the price is sought
    solved: dict[Subproblem, SubproblemSolution] = field(default_factory=dict)  # before, for the same block
    deadline: float = inf
    cached_only: bool = False


@dataclass(frozen=True, eq=False)
class BlockCuts:
    known_cost: KnownCost
    offer: CostPoint | None  # the best true outcome at the proposal, or else a good one near it
    solved: dict[Subproblem, SubproblemSolution]


class NotCached(LookupError):
    """The cuts need a subproblem that has not been solved before."""


def solve_subproblem(
    block: Block, subproblem: Subproblem, deadline: float, leaves: Leaves | None, large: bool = False
) -> SubproblemSolution:
    """A block that is known to be `large` has too many vertices, which each worker need not find out for itself."""
    if time.time() >= deadline:
        raise OutOfTime("The deadline came before a feeder's problem was solved.")
    if not large and (vertices := dual_vertices_of(block)):
        return search_dual_vertices(block, vertices, subproblem)
    return search_regions(block, subproblem, deadline, leaves) or search_by_milp(block, subproblem, deadline)


def make_cuts(proposal: Proposal) -> BlockCuts:
    """One block's step of a round. It depends on nothing but the proposal, so it can run anywhere."""
    maker = _CutMaker(proposal)
    try:
        offer = maker.best_at_price() if proposal.reachable else maker.test_proposal()
    except OutOfTime:
        offer = None
    return BlockCuts(KnownCost(tuple(maker.segments), tuple(maker.points)), offer, maker.solved)


class _CutMaker:
    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self.segments = list(proposal.known_cost.segments)
        self.points = list(proposal.known_cost.points)
        self.solved: dict[Subproblem, SubproblemSolution] = {}
        self._tried: set[str] = set()  # patterns, at the proposal's w

    def best_at_price(self) -> CostPoint:
        price = self.proposal.price
        for segment in list(self.segments):
            self._cut(segment, price)
        return min(self.points, key=Subproblem(1.0, price).value)

    def test_proposal(self) -> CostPoint:
        """Reach the proposal; or else cut it off at the master's price; or else make the bound exact at its w."""
        w, most = self.proposal.w, self.proposal.cost + tolerances.SAME_COST
        segment = min(self.segments, key=lambda segment: (not segment.holds(w), segment.least_cost(w)))
        if not self._reached(most):
            cut = self._cut(segment, self.proposal.price)
            if cut and cut.least_cost(w) <= most and not self._reached(most):
                self._make_exact(cut)
        self._try_patterns()
        # The nearest outcome may be dear, and with many blocks one such would spoil every round's plan.
        price = self.proposal.price
        nearness = _NEARNESS * max(abs(price), 1.0)
        return _cheapest_at(self.points, w, most) or min(
            self.points, key=lambda point: point.cost + price * point.w + nearness * abs(point.w - w)
        )

    def _make_exact(self, segment: Segment) -> None:
        """If even the convex hull is below all that is known at w, split there: each half's hull ends on V."""
        w = self.proposal.w
        closed = self._follow_hull(segment)
        if closed and closed.low + tolerances.SAME_IMPORT_MW < w < closed.high - tolerances.SAME_IMPORT_MW:
            halves = replace(closed, high=w), replace(closed, low=w)
            self._put(closed, *halves)
            for half in halves:
                self._follow_hull(half)

    def _follow_hull(self, segment: Segment) -> Segment | None:
        """Raise the bound at w to the segment's convex hull. Returns it if a gap to the known points is left."""
        w, known = self.proposal.w, None
        for _ in range(_MOST_CHORDS):
            if self._reached(segment.least_cost(w) + tolerances.SAME_COST):
                return None
            hull = _lower_hull([point for point in self.points if segment.holds(point.w)])
            if hull == known:
                break
            known = hull
            if not hull or hull[0].w > w + tolerances.SAME_IMPORT_MW:
                left = self._find_end(segment, 1)
            elif hull[-1].w < w - tolerances.SAME_IMPORT_MW:
                left = self._find_end(segment, -1)
            else:
                left = self._cut(segment, _chord_price(hull, w))
            if left is None or not left.holds(w):
                return None
            segment = left
        return segment

    def _ask(self, subproblem: Subproblem, leaves: Leaves | None = None) -> SubproblemSolution:
        proposal = self.proposal
        found = self.solved.get(subproblem) or proposal.solved.get(subproblem)
        if found is None:
            if proposal.cached_only:
                raise NotCached
            large = any(segment.leaves for segment in self.segments)
            found = solve_subproblem(proposal.block, subproblem, proposal.deadline, leaves, large)
        if subproblem not in self.solved:
            self.solved[subproblem] = found
            self.points += found.points
        return found

    def _put(self, old: Segment, *new: Segment) -> None:
        place = self.segments.index(old)
        self.segments[place : place + 1] = new

    def _cut(self, segment: Segment, price: float) -> Segment | None:
        """Returns the segment with the cut at a price, or None if it turns out to be empty."""
        price = float(f"{price:.10g}")  # so that the next window poses the very same subproblem
        leaves = segment.leaves if segment.leaves and segment.leaves.suit(price) else None
        asked, before = (price, segment.low, segment.high), leaves.asked if leaves else ()
        if asked in before:
            return segment
        found = self._ask(Subproblem(1.0, *asked, after=before), leaves)
        if found.bound == inf:
            return self._drop(segment)
        cuts = dict(segment.cuts)
        cuts[price] = max(found.bound, cuts.get(price, -inf))
        cut = replace(segment, cuts=tuple(cuts.items()), leaves=found.leaves)
        self._put(segment, cut)
        return cut

    def _find_end(self, segment: Segment, side: int) -> Segment | None:
        """Move the segment's low end (side 1) or high end (side -1) in to the true one."""
        bound = self._ask(Subproblem(0.0, side, segment.low, segment.high)).bound
        if bound == inf:
            return self._drop(segment)
        end = min(max(side * bound, segment.low), segment.high)
        trimmed = replace(segment, low=end) if side > 0 else replace(segment, high=end)
        self._put(segment, trimmed)
        return trimmed

    def _drop(self, segment: Segment) -> Segment | None:
        # A segment with a true point in it can look empty only through rounding.
        if any(segment.low <= point.w <= segment.high for point in self.points) or len(self.segments) == 1:
            return segment
        self._put(segment)
        return None

    @cached_property
    def _search(self) -> PatternSearch:
        return PatternSearch(self.proposal.block)

    def _known_at_w(self) -> float:
        return point.cost if (point := _cheapest_at(self.points, self.proposal.w)) else inf

    def _try_patterns(self, enough: float = -inf) -> None:
        """Look for a cheaper way to w in each known pattern, the nearest first."""
        w = self.proposal.w
        for point in sorted(self.points, key=lambda point: abs(point.w - w)):
            if (known := self._known_at_w()) <= max(enough, self.proposal.cost + tolerances.SAME_COST):
                return
            if point.pattern.key not in self._tried:
                self._tried.add(point.pattern.key)
                found = self._search.best(point.pattern, 1.0, 0.0, w, w)
                if found and found.cost < known - tolerances.NOISE_COST:
                    self.points.append(found)

    def _reached(self, cost: float) -> bool:
        self._try_patterns(cost)
        return self._known_at_w() <= cost


def _lower_hull(points: list[CostPoint]) -> list[CostPoint]:
    """Points closer in w than the tolerance count as one, the cheaper."""
    hull: list[CostPoint] = []
    for point in sorted(points, key=lambda point: point.w):
        if hull and point.w - hull[-1].w <= tolerances.SAME_IMPORT_MW:
            if point.cost >= hull[-1].cost - tolerances.NOISE_COST:
                continue
            hull.pop()
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def _slope(left: CostPoint, right: CostPoint) -> float:
    return (right.cost - left.cost) / (right.w - left.w)


def _chord_price(hull: list[CostPoint], w: float) -> float:
    """The price whose cut lies along the hull where it passes w."""
    if len(hull) == 1:
        return 0.0
    right = next((index for index in range(1, len(hull)) if hull[index].w >= w), len(hull) - 1)
    return min(max(-_slope(hull[right - 1], hull[right]), -_STEEPEST), _STEEPEST)
