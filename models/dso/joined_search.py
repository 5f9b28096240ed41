"""The optimum of a program that holds joined blocks, by branching on their DSOs' optimality conditions.

A node is an LP in which a DSO buys whatever suits the TSO, but for the conditions that are settled so far. If the DSO
could save by a change, one of the conditions that would stop it must hold, and each is a branch. No dual needs a bound.
"""

import heapq
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from math import inf, log2
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.joined_block import JoinedBlock
from flexclear.models.dso.joined_conditions import HOLDS, OPEN, WAIVED, Conditions, States
from flexclear.models.dso.joined_lp import JoinedProgram
from flexclear.models.market.results import SolverError
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.solver.program import Program, ProgramSolution, Solver

_NODES_FOR_A_PERIOD, _MOST_SWEEPS = 60, 3
_NODES_BETWEEN_GUESSES = 10
_FIRST_REVIEW, _MOST_NODES = 1024, 2**16


class Part(NamedTuple):
    """A joined block, and where it is in the program."""

    joined: JoinedBlock
    at: JoinedProgram
    start: Pattern  # one that has a solution


class Effort(NamedTuple):
    gap: float
    deadline: float
    prove: bool  # or only look for a good solution


@dataclass(frozen=True, eq=False)
class Searched:
    bound: float  # proven
    patterns: list[Pattern]  # of the best solution, by part
    closed: bool
    in_time: bool


@dataclass(frozen=True, eq=False)
class _Node:
    states: tuple[States, ...]  # by part
    closed: tuple[Flags, ...]  # the bids that (3k) holds at their floor
    low: Floats  # of the program's integers
    high: Floats

    def with_states(self, part: int, states: States) -> "_Node":
        return replace(self, states=(*self.states[:part], states, *self.states[part + 1 :]))

    def closing(self, part: int, bids: Flags) -> "_Node":
        return replace(self, closed=(*self.closed[:part], self.closed[part] | bids, *self.closed[part + 1 :]))


def search_joined(program: Program, parts: Sequence[Part], effort: Effort) -> Searched:
    search = _Search(program, parts, effort)
    bound, patterns = search.run(), [part.start for part in parts]
    if search.best:
        patterns = [
            conditions.pattern(states, search.best.values[part.at.bought])
            for part, conditions, states in zip(parts, search.conditions, search.best_states, strict=True)
        ]
    closed = bound >= search.cutoff
    return Searched(bound, patterns, closed, closed or time.time() < effort.deadline)


class _Search:
    def __init__(self, program: Program, parts: Sequence[Part], effort: Effort) -> None:
        self.parts, self.effort = parts, effort
        self.conditions = [Conditions(part.joined) for part in parts]
        self.solver = solver = Solver(program)
        solver.relax_integers()
        self.root = _Node(
            tuple(np.full(one.count, OPEN, dtype=np.int8) for one in self.conditions),
            tuple(np.zeros(len(part.joined.floor), dtype=bool) for part in parts),
            solver.low[solver.integers],
            solver.high[solver.integers],
        )
        self.best: ProgramSolution | None = None
        self.best_states: tuple[States, ...] = ()
        self.objective, self.nodes = inf, 0
        # The bound with one condition alone made to hold, once that has been asked.
        self._with_only = [np.full(one.count, -inf) for one in self.conditions]
        self._guessed: set[bytes] = set()

    @property
    def cutoff(self) -> float:
        return self.objective - self.effort.gap

    def run(self) -> float:
        """Returns the bound."""
        if (relaxed := self._solve(self.root)) is None:
            raise SolverError("HiGHS found no solution to the TSO's problem.")
        self._guess(tuple(one.of_pattern(part.start) for one, part in zip(self.conditions, self.parts, strict=True)))
        self._guess(tuple(one.idle for one in self.conditions))
        self._guess(self._reactions(relaxed.values))
        for _ in range(_MOST_SWEEPS):
            before = self.objective
            for node in self._one_period_open():
                self._branch(node, relaxed.objective, _NODES_FOR_A_PERIOD)
            if self.objective > before - self.effort.gap:
                break
        return self._branch(self.root, relaxed.objective, _MOST_NODES * self.effort.prove)

    def _one_period_open(self) -> Iterator[_Node]:
        """The best solution so far, with one period's conditions and those of energy to be settled anew."""
        for index, conditions in enumerate(self.conditions):
            for period in range(len(conditions.joined.blocks) if self.best else 0):
                opened = np.where(np.isin(conditions.period, (period, -1)), OPEN, self.best_states[index])
                yield replace(self.root, states=self.best_states).with_states(index, opened.astype(np.int8))

    def _branch(self, top: _Node, bound: float, most_nodes: int) -> float:
        """Best first. Returns the bound under `top`, of which one is known already."""
        order, first = count(), self.nodes
        queue, leaves = [(bound, 0, top)], inf
        review, gap_before = _FIRST_REVIEW, inf
        while queue and queue[0][0] < self.cutoff and time.time() < self.effort.deadline:
            if (done := self.nodes - first) >= min(review, most_nodes):
                # The gap falls by about as much each time that the nodes double. Stop if that will not close it.
                gap = self.cutoff - queue[0][0]
                if done >= most_nodes or gap > (gap_before - gap) * log2(most_nodes / done):
                    break
                review, gap_before = 2 * review, gap
            if (optimum := self._solve(node := self._waiving_the_dear(heapq.heappop(queue)[2]))) is None:
                continue
            children = self._children(node, optimum.values) if optimum.objective < self.cutoff else []
            if children is None:
                self._dive(replace(node, states=self._reactions(optimum.values)))
                leaves = min(leaves, optimum.objective)
            elif children and not self.nodes % _NODES_BETWEEN_GUESSES:
                self._guess(self._reactions(optimum.values))
            for child in children or ():
                heapq.heappush(queue, (optimum.objective, -next(order), child))
        return max(bound, min(queue[0][0] if queue else inf, leaves, self.cutoff))

    def _solve(self, node: _Node) -> ProgramSolution | None:
        solver, self.nodes = self.solver, self.nodes + 1
        for (joined, at, _), conditions, states, closed in zip(
            self.parts, self.conditions, node.states, node.closed, strict=True
        ):
            tight, _, used_up = conditions.kinds(states == HOLDS)
            low, high = np.where(used_up, joined.ceiling, joined.floor), np.where(closed, joined.floor, joined.ceiling)
            if (low > high).any():
                return None
            solver.set_bounds(at.bought, low, high)
            solver.set_bounds(at.by_dso, 0.0, joined.left * conditions.wanted(states))
            solver.set_limits(at.limits, np.where(tight, joined.h, -inf), joined.h)
        solver.set_bounds(solver.integers, node.low, node.high)
        return solver.solve()

    def _waiving_the_dear(self, node: _Node) -> _Node:
        """A condition that costs too much by itself holds in no better solution."""
        pairs = zip(node.states, self._with_only, strict=True)
        states = (np.where((own == OPEN) & (bound >= self.cutoff), np.int8(WAIVED), own) for own, bound in pairs)
        return replace(node, states=tuple(states))

    def _children(self, node: _Node, values: Floats) -> list[_Node] | None:
        """None if the node's solution is a true one."""
        for index in range(len(self.parts)):
            if (children := self._by_conditions(node, index, values)) is not None:
                return children
        return self._by_choices(node, values) or None

    def _by_conditions(self, node: _Node, index: int, values: Floats) -> list[_Node] | None:
        at, conditions, with_only = self.parts[index].at, self.conditions[index], self._with_only[index]
        slack = conditions.slack(values[at.bought], values[at.by_dso])
        while True:
            states = node.states[index].copy()
            if (blockers := conditions.blockers(states, slack)) is None:
                return None
            for blocker in blockers[with_only[blockers] == -inf]:
                alone = np.where(np.arange(len(states)) == blocker, np.int8(HOLDS), self.root.states[index])
                probed = self._solve(self.root.with_states(index, alone))
                with_only[blocker] = probed.objective if probed else inf
            if (with_only[blockers] < self.cutoff).all():
                break
            node = self._waiving_the_dear(node)
        children = []
        for blocker in blockers[np.argsort(-with_only[blockers], kind="stable")]:  # later children waive it
            states[blocker] = HOLDS
            children.append(node.with_states(index, states.copy()))
            states[blocker] = WAIVED
        return children

    def _by_choices(self, node: _Node, values: Floats) -> list[_Node]:
        """The two ways of a site that is turned both, or of an integer that is not whole. The likelier is last."""
        for index, (joined, at, _) in enumerate(self.parts):
            if ways := joined.both_ways(values[at.bought]):
                return [node.closing(index, bids) for bids in ways]
        chosen = values[self.solver.integers]
        if (distance := abs(chosen - np.round(chosen))).max(initial=0) <= tolerances.WHOLE_NUMBER:
            return []
        choice = np.arange(len(chosen)) == np.where(distance > tolerances.WHOLE_NUMBER, chosen, -1).argmax()
        return [replace(node, high=node.high * ~choice), replace(node, low=np.maximum(node.low, choice))]

    def _reactions(self, values: Floats) -> tuple[States, ...]:
        parts = zip(self.parts, self.conditions, strict=True)
        return tuple(conditions.of_reaction(values[at.bought], values[at.by_dso]) for (_, at, _), conditions in parts)

    def _guess(self, states: tuple[States, ...]) -> None:
        if (key := b"".join(own.tobytes() for own in states)) not in self._guessed:
            self._guessed.add(key)
            self._dive(replace(self.root, states=states))

    def _dive(self, top: _Node) -> None:
        """For a better solution, under conditions that make every DSO optimal: only yes-or-no choices are left."""
        stack, last = [top], self.nodes + _NODES_FOR_A_PERIOD + 2 * len(top.low) + sum(map(len, top.closed))
        while stack and self.nodes < last:
            optimum = self._solve(node := stack.pop())
            if optimum and optimum.objective < self.objective - tolerances.NOISE_COST:
                if not (children := self._by_choices(node, optimum.values)):
                    self.best, self.best_states, self.objective = optimum, top.states, optimum.objective
                    return
                stack += children
