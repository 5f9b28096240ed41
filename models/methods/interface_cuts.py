"""What the master knows of one block's cost V(w), and how a block answers the master's proposal.

V is piecewise linear, not convex, and may jump. The master holds it as spans of w, each bounded below by cuts.
"""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from math import inf

import numpy as np

from flexclear.models.dso.block import Block
from flexclear.models.dso.dual_vertices import catalogue_of, search_catalogue
from flexclear.models.dso.follower_lp import COST_TOLERANCE, W_TOLERANCE, PatternSearch, Point
from flexclear.models.dso.kkt import search_by_milp
from flexclear.models.dso.subproblem import Finding, Question
from flexclear.models.solver.program import OutOfTime, Program, Solver

_MOST_CHORDS = 20
_STEEPEST = 1e6  # a steeper cut would be lost in the solver's tolerances


@dataclass(frozen=True)
class Span:
    """For w between low and high, cost + price·w ≥ bound for each (price, bound)."""

    low: float
    high: float
    cuts: tuple[tuple[float, float], ...]

    def holds(self, w: float) -> bool:
        return self.low - W_TOLERANCE <= w <= self.high + W_TOLERANCE

    def least_cost(self, w: float) -> float:
        return max(bound - price * w for price, bound in self.cuts)

    def least(self, price: float) -> float:
        """The bound that the cuts put on cost + price·w."""
        corners = ((b1 - b2) / (p1 - p2) for (p1, b1), (p2, b2) in combinations(self.cuts, 2) if p1 != p2)
        return min(
            self.least_cost(w) + price * w for w in (self.low, self.high, *corners) if self.low <= w <= self.high
        )


@dataclass(frozen=True, eq=False)
class Knowledge:
    spans: tuple[Span, ...]
    points: tuple[Point, ...]

    def least(self, price: float) -> float:
        return min(span.least(price) for span in self.spans)


def first_span(block: Block) -> Span:
    """All that w can be, since the TSO could buy the whole of any feasible u; and the most that it could be paid."""
    program = Program()
    program.constrain(block.G, program.columns(len(block.bids), block.floor, block.ceiling), high=block.h)
    solver = Solver(program)
    ends = []
    for sign in (1, -1):
        solver.set_costs(sign * block.a)
        ends.append(sign * solver.must_solve("the range of a feeder's import").objective)
    return Span(min(ends), max(ends), ((0.0, float(np.minimum(block.price, 0) @ (block.ceiling - block.floor))),))


@dataclass(frozen=True, eq=False)
class Proposal:
    """The master's (w, η) for a block, and its price at the coupling bus."""

    block: Block
    knowledge: Knowledge
    w: float
    cost: float
    price: float
    reachable: bool  # (w, cost) is a true outcome, and the question is only whether a better one exists at the price
    findings: dict[Question, Finding] = field(default_factory=dict)  # MILPs solved before
    deadline: float = inf
    recall_only: bool = False


@dataclass(frozen=True, eq=False)
class Reply:
    knowledge: Knowledge
    offer: Point | None  # the best true outcome at the proposal, or else the nearest
    findings: dict[Question, Finding]


class NotRecalled(LookupError):
    """The reply needs a MILP that has not been solved before."""


def answer_question(block: Block, question: Question, deadline: float) -> Finding:
    if time.time() >= deadline:
        raise OutOfTime("The deadline came before a feeder's problem was solved.")
    if catalogue := catalogue_of(block):
        return search_catalogue(block, catalogue, question)
    return search_by_milp(block, question, deadline)


def reply_to(proposal: Proposal) -> Reply:
    """One block's step of a round. It depends on nothing but the proposal, so it can run anywhere."""
    inquiry = _Inquiry(proposal)
    try:
        offer = inquiry.best_at_price() if proposal.reachable else inquiry.test_proposal()
    except OutOfTime:
        offer = None
    return Reply(Knowledge(tuple(inquiry.spans), tuple(inquiry.points)), offer, inquiry.findings)


class _Inquiry:
    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self.spans = list(proposal.knowledge.spans)
        self.points = list(proposal.knowledge.points)
        self.findings: dict[Question, Finding] = {}
        self._tried: set[str] = set()  # patterns, at the proposal's w

    def best_at_price(self) -> Point:
        price = self.proposal.price
        for span in list(self.spans):
            self._cut(span, price)
        return min(self.points, key=Question(1.0, price).value)

    def test_proposal(self) -> Point:
        """Reach the proposal; or else cut it off at the master's price; or else make the bound exact at its w."""
        w, most = self.proposal.w, self.proposal.cost + COST_TOLERANCE
        span = min(self.spans, key=lambda span: (not span.holds(w), span.least_cost(w)))
        if not self._reached(most):
            cut = self._cut(span, self.proposal.price)
            if cut and cut.least_cost(w) <= most and not self._reached(most):
                self._make_exact(cut)
        self._try_patterns()
        return min(self.points, key=lambda point: (max(abs(point.w - w), 2 * W_TOLERANCE), point.cost))

    def _make_exact(self, span: Span) -> None:
        """If even the convex hull is below all that is known at w, split there: each half's hull ends on V."""
        w = self.proposal.w
        closed = self._follow_hull(span)
        if closed and closed.low + W_TOLERANCE < w < closed.high - W_TOLERANCE:
            halves = replace(closed, high=w), replace(closed, low=w)
            self._put(closed, *halves)
            for half in halves:
                self._follow_hull(half)

    def _follow_hull(self, span: Span) -> Span | None:
        """Raise the bound at w to the span's convex hull. Returns the span if a gap to the known outcomes is left."""
        w, known = self.proposal.w, None
        for _ in range(_MOST_CHORDS):
            if self._reached(span.least_cost(w) + COST_TOLERANCE):
                return None
            hull = _lower_hull([point for point in self.points if span.holds(point.w)])
            if hull == known:
                break
            known = hull
            if not hull or hull[0].w > w + W_TOLERANCE:
                left = self._find_end(span, 1)
            elif hull[-1].w < w - W_TOLERANCE:
                left = self._find_end(span, -1)
            else:
                left = self._cut(span, _chord_price(hull, w))
            if left is None or not left.holds(w):
                return None
            span = left
        return span

    def _ask(self, question: Question) -> Finding:
        proposal = self.proposal
        finding = self.findings.get(question) or proposal.findings.get(question)
        if finding is None:
            if proposal.recall_only:
                raise NotRecalled
            finding = answer_question(proposal.block, question, proposal.deadline)
        if question not in self.findings:
            self.findings[question] = finding
            self.points += finding.points
        return finding

    def _put(self, old: Span, *new: Span) -> None:
        place = self.spans.index(old)
        self.spans[place : place + 1] = new

    def _cut(self, span: Span, price: float) -> Span | None:
        """Returns the span with the cut at a price, or None if it turns out to be empty."""
        price = float(f"{price:.10g}")  # so that the next window asks the very same question
        bound = self._ask(Question(1.0, price, span.low, span.high)).bound
        if bound == inf:
            return self._drop(span)
        cuts = dict(span.cuts)
        cuts[price] = max(bound, cuts.get(price, -inf))
        cut = replace(span, cuts=tuple(cuts.items()))
        self._put(span, cut)
        return cut

    def _find_end(self, span: Span, side: int) -> Span | None:
        """Move the span's low end (side 1) or high end (side -1) in to the true one."""
        bound = self._ask(Question(0.0, side, span.low, span.high)).bound
        if bound == inf:
            return self._drop(span)
        end = min(max(side * bound, span.low), span.high)
        trimmed = replace(span, low=end) if side > 0 else replace(span, high=end)
        self._put(span, trimmed)
        return trimmed

    def _drop(self, span: Span) -> Span | None:
        # A span with a true point in it can look empty only through rounding.
        if any(span.low <= point.w <= span.high for point in self.points) or len(self.spans) == 1:
            return span
        self._put(span)
        return None

    @cached_property
    def _search(self) -> PatternSearch:
        return PatternSearch(self.proposal.block)

    def _known_at_w(self) -> float:
        w = self.proposal.w
        return min((point.cost for point in self.points if abs(point.w - w) <= 2 * W_TOLERANCE), default=inf)

    def _try_patterns(self, enough: float = -inf) -> None:
        """Look for a cheaper way to w in each known pattern, the nearest first."""
        w = self.proposal.w
        for point in sorted(self.points, key=lambda point: abs(point.w - w)):
            if (known := self._known_at_w()) <= max(enough, self.proposal.cost + COST_TOLERANCE):
                return
            if point.pattern.key not in self._tried:
                self._tried.add(point.pattern.key)
                found = self._search.best(point.pattern, 1.0, 0.0, w, w)
                if found and found.cost < known - 1e-9:
                    self.points.append(found)

    def _reached(self, cost: float) -> bool:
        self._try_patterns(cost)
        return self._known_at_w() <= cost


def _lower_hull(points: list[Point]) -> list[Point]:
    """Points closer in w than the tolerance count as one, the cheaper."""
    hull: list[Point] = []
    for point in sorted(points, key=lambda point: point.w):
        if hull and point.w - hull[-1].w <= W_TOLERANCE:
            if point.cost >= hull[-1].cost - 1e-9:
                continue
            hull.pop()
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def _slope(left: Point, right: Point) -> float:
    return (right.cost - left.cost) / (right.w - left.w)


def _chord_price(hull: list[Point], w: float) -> float:
    """The price whose cut lies along the hull where it passes w."""
    if len(hull) == 1:
        return 0.0
    right = next((index for index in range(1, len(hull)) if hull[index].w >= w), len(hull) - 1)
    return min(max(-_slope(hull[right - 1], hull[right]), -_STEEPEST), _STEEPEST)
