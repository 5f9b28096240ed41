"""The optimum of a program that holds joined blocks, by branching on their DSOs' optimality conditions.

A node is an LP in which a DSO buys whatever suits the TSO, as far as each period's patterns allow. If the DSO could
save by a change, one of the conditions that would stop it must hold, and each is a branch. No dual needs a bound.
"""

import heapq
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.joined.branches import Branch, Part
from flexclear.models.dso.joined.conditions import States
from flexclear.models.dso.joined.hull import Hull
from flexclear.models.market.results import SolverError
from flexclear.models.network.grid import Floats
from flexclear.models.solver.program import Program, ProgramSolution, Solver

_MOST_NODES = 2**13
_FIRST_REVIEW = 50_000  # in nodes times bids, since a node takes longer with more
_STALLED = 0.9  # of the gap at half as many nodes
_SPARE_STEPS = 20  # of a dive, beyond one for each choice
_UNSETTLED = 0.5  # of what a node lacks to be cut off: its bound may stay this far below its LP


class Effort(NamedTuple):
    gap: float
    deadline: float
    prove: bool  # or only try a few likely solutions


@dataclass(frozen=True, eq=False)
class Searched:
    bound: float  # proven
    patterns: list[Pattern]  # of the best solution, by part
    closed: bool
    in_time: bool


@dataclass(frozen=True, eq=False)
class _Node:
    branches: tuple[Branch, ...]  # by part
    low: Floats  # of the program's integers
    high: Floats

    def each(self, part: int, branches: list[Branch]) -> list["_Node"]:
        return [replace(self, branches=(*self.branches[:part], own, *self.branches[part + 1 :])) for own in branches]

    def under(self, states: Sequence[States]) -> "_Node":
        pairs = zip(self.branches, states, strict=True)
        return replace(self, branches=tuple(branch._replace(states=own) for branch, own in pairs))


def search_joined(program: Program, parts: Sequence[Part], effort: Effort) -> Searched:
    """The program is spent afterwards."""
    solutions = _Solutions(program, parts)
    bound = solutions.first_guesses()
    if effort.prove and bound < solutions.objective - effort.gap:
        bound = _Tree(program, solutions, effort).search(bound)
    closed = bound >= solutions.objective - effort.gap
    return Searched(bound, solutions.patterns, closed, closed or time.time() < effort.deadline)


class _Solutions:
    """Finds true solutions, and keeps the best. Under conditions that are all settled, every DSO is optimal."""

    def __init__(self, program: Program, parts: Sequence[Part]) -> None:
        self.parts, self.objective, self.patterns = parts, inf, [part.start for part in parts]
        self._solver = solver = Solver(program)
        solver.relax_integers()
        self.root = _Node(tuple(part.root for part in parts), solver.low[solver.integers], solver.high[solver.integers])
        self._guessed: set[bytes] = set()

    def first_guesses(self) -> float:
        """Returns the bound with no condition."""
        if (relaxed := self._solve(self.root)) is None:
            raise SolverError("HiGHS found no solution to the TSO's problem.")
        self.guess([part.conditions.of_pattern(part.start) for part in self.parts])
        self.guess([part.conditions.idle for part in self.parts])
        self.guess([part.reaction(relaxed.values) for part in self.parts])
        return relaxed.objective

    def guess(self, states: Sequence[States]) -> None:
        if (key := b"".join(own.tobytes() for own in states)) not in self._guessed:
            self._guessed.add(key)
            self.dive(self.root.under(states))

    def dive(self, top: _Node) -> None:
        """Through the yes-or-no choices, to the first better solution."""
        stack = [top]
        for _ in range(_SPARE_STEPS + len(top.low) + sum(len(branch.closed) for branch in top.branches)):
            if not stack:
                return
            optimum = self._solve(node := stack.pop())
            if optimum and optimum.objective < self.objective - tolerances.NOISE_COST:
                if not (children := self.by_choices(node, optimum.values)):
                    return self._keep(node, optimum)
                stack += children

    def _keep(self, node: _Node, optimum: ProgramSolution) -> None:
        self.objective = optimum.objective
        self.patterns = [
            part.conditions.pattern(branch.states, optimum.values[part.at.bought])
            for part, branch in zip(self.parts, node.branches, strict=True)
        ]

    def _solve(self, node: _Node) -> ProgramSolution | None:
        self._solver.set_bounds(self._solver.integers, node.low, node.high)
        possible = all(part.restrict(self._solver, own) for part, own in zip(self.parts, node.branches, strict=True))
        return self._solver.solve() if possible else None

    def by_choices(self, node: _Node, values: Floats) -> list[_Node]:
        """The two ways of a site that is turned both, or of an integer that is not whole. The likelier is last."""
        for index, (part, branch) in enumerate(zip(self.parts, node.branches, strict=True)):
            if branches := part.by_direction(branch, values):
                return node.each(index, branches)
        chosen = values[self._solver.integers]
        if (distance := abs(chosen - np.round(chosen))).max(initial=0) <= tolerances.WHOLE_NUMBER:
            return []
        choice = np.arange(len(chosen)) == np.where(distance > tolerances.WHOLE_NUMBER, chosen, -1).argmax()
        return [replace(node, high=node.high * ~choice), replace(node, low=np.maximum(node.low, choice))]


class _Tree:
    def __init__(self, program: Program, solutions: _Solutions, effort: Effort) -> None:
        self.solutions, self.parts, self.effort = solutions, solutions.parts, effort
        self._hulls = [Hull(part.values, part.at) for part in self.parts]
        self._solver = Solver(program)
        self._solver.relax_integers()

    @property
    def cutoff(self) -> float:
        return self.solutions.objective - self.effort.gap

    def search(self, bound: float) -> float:
        """Lowest bound first, from one that is known. Returns the bound that is reached."""
        queue, order, leaves = [(bound, 0, self.solutions.root)], count(), inf
        review, gap_before = max(_FIRST_REVIEW // sum(len(part.joined.floor) for part in self.parts), 64), inf
        for done in range(_MOST_NODES):
            if not queue or queue[0][0] >= self.cutoff or time.time() >= self.effort.deadline:
                break
            if done == review:
                if (gap := self.cutoff - queue[0][0]) > _STALLED * gap_before:
                    break
                review, gap_before = 2 * review, gap
            bound, _, node = heapq.heappop(queue)
            bound, values = self._relax(node, bound)
            if values is None:
                continue
            before, reactions = self.cutoff, [part.reaction(values) for part in self.parts]
            self.solutions.guess(reactions)
            if (children := self._children(node, values)) is None:
                self.solutions.dive(node.under(reactions))
                children = [node] if self.cutoff < before else []  # its bound may still have to be raised
                leaves = leaves if children else min(leaves, bound)
            for child in children:
                heapq.heappush(queue, (bound, -next(order), child))
        return min(queue[0][0] if queue else inf, leaves, self.cutoff)

    def _each(self, node: _Node) -> Iterator[tuple[Part, Branch, Hull]]:
        return zip(self.parts, node.branches, self._hulls, strict=True)

    def _relax(self, node: _Node, bound: float) -> tuple[float, Floats | None]:
        """The node's bound, and its LP's solution unless the node is cut off."""
        solver = self._solver
        solver.set_bounds(solver.integers, node.low, node.high)
        if not all(part.restrict(solver, branch, hull) for part, branch, hull in self._each(node)):
            return inf, None
        while optimum := solver.solve():
            could_save = sum(hull.generate(solver, optimum.row_duals) for hull in self._hulls)
            bound = max(bound, optimum.objective - could_save)
            if bound >= self.cutoff:
                break
            settled = optimum.objective - bound <= _UNSETTLED * (self.cutoff - optimum.objective)
            if settled or len(solver.low) == len(optimum.values) or time.time() >= self.effort.deadline:
                return bound, optimum.values
        return inf, None

    def _children(self, node: _Node, values: Floats) -> list[_Node] | None:
        """None if the solution is a true one. What moves the bound most is tried first."""
        mixed = [(part, branch, hull.mixture(values)) for part, branch, hull in self._each(node)]
        for index, (part, branch, mixture) in enumerate(mixed):
            if branches := part.by_energy(branch, mixture):
                return node.each(index, branches)
        for index, (part, branch, mixture) in enumerate(mixed):
            if branches := part.by_limit(branch, mixture, values) or part.by_room_made(branch, mixture):
                return node.each(index, branches)
        for index, (part, branch, _) in enumerate(mixed):
            if (blocked := part.by_saving(branch, values)) is not None:
                return node.each(index, blocked)
        return self.solutions.by_choices(node, values) or None
