"""One joined block in a search: what a node settles about it, and how to split a node whose solution is false."""

from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.joined.conditions import HOLDS, OPEN, WAIVED, Conditions, States
from flexclear.models.dso.joined.energy_values import HIGH, UNKNOWN, EnergyValues, Levels, Settled
from flexclear.models.dso.joined.hull import Hull, Mixture
from flexclear.models.dso.joined.programs import JoinedProgram
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Solver

_COUNTED_ON, _MIXED = 1e-3, 0.05  # shares of a solution


class Branch(NamedTuple):
    states: States
    levels: Levels
    closed: Flags  # the bids that (3k) holds at their floor


class Part:
    """A joined block, where it is in a program, and a pattern of it that has a solution."""

    def __init__(self, joined: JoinedBlock, at: JoinedProgram, start: Pattern) -> None:
        self.joined, self.at, self.start = joined, at, start
        self.conditions, self.values = Conditions(joined), EnergyValues(joined)
        nothing_closed = np.zeros(len(joined.floor), dtype=bool)
        self.root = Branch(np.full(self.conditions.count, OPEN, dtype=np.int8), self.values.unknown, nothing_closed)

    def restrict(self, solver: Solver, branch: Branch, hull: Hull | None = None) -> bool:
        """False if the branch is seen to be empty."""
        joined, at, states = self.joined, self.at, self.conditions.kinds(branch.states)
        low = np.where(states.used_up == HOLDS, joined.ceiling, joined.floor)
        high = np.where(branch.closed, joined.floor, joined.ceiling)
        if (low > high).any():
            return False
        solver.set_bounds(at.bought, low, high)
        solver.set_bounds(at.by_dso, 0.0, joined.left * self.conditions.wanted(branch.states))
        solver.set_limits(at.limits, np.where(states.tight == HOLDS, joined.h, -np.inf), joined.h)
        if hull is None:
            return True
        shifts = self.values.shifts(branch.states, branch.levels)
        return shifts is not None and hull.restrict(solver, states, shifts, low, high)

    def reaction(self, values: Floats) -> States:
        return self.conditions.of_reaction(values[self.at.bought], values[self.at.by_dso])

    def by_energy(self, branch: Branch, mixture: Mixture) -> list[Branch]:
        """Where the solution counts on a value of energy that nothing bears out. The likeliest branch is last."""
        values, (states, levels, _) = self.values, branch
        takes, priced = values.drawn > 0, values.may_have_value(states)
        # A high value, or room that is made, needs a tight row; and room is made in full unless the other way ends too.
        idle = (mixture.short * (~takes & (levels == HIGH)))[::-1] * priced
        for reliance in (1.0 * (levels == HIGH), idle):
            if branches := self._by_rows(branch, reliance):
                return branches
        if (high := mixture.short * (takes & priced & (levels == UNKNOWN))).max() > _COUNTED_ON:
            way, bid = map(int, np.unravel_index(high.argmax(), high.shape))
            return [Branch(*settled, branch.closed) for settled in values.by_level(Settled(states, levels), way, bid)]
        return []

    def by_room_made(self, branch: Branch, mixture: Mixture) -> list[Branch]:
        priced = self.values.may_have_value(branch.states)
        return self._by_rows(branch, mixture.making_room * ((self.values.drawn < 0) & priced))

    def _by_rows(self, branch: Branch, reliance: Floats) -> list[Branch]:
        """One of the rows behind a value is tight, or none has a price."""
        ways, bids = np.nonzero(reliance > _COUNTED_ON)
        for at in np.argsort(-reliance[ways, bids], kind="stable"):
            if len(rows := self.values.undecided_rows(branch.states, ways[at], bids[at])):
                return _one_holds(branch, rows, or_none=True)
        return []

    def by_limit(self, branch: Branch, mixture: Mixture, values: Floats) -> list[Branch]:
        """Where a period is a mixture of outcomes in which a limit has a price, and in which it has room."""
        count = len(mixture.priced)
        room = (self.joined.h - self.joined.G @ values[self.at.bought])[:count] > tolerances.CONDITION_HOLDS
        mixed = np.minimum(mixture.priced, 1 - mixture.priced) * room * (branch.states[:count] == OPEN)
        return _one_holds(branch, mixed.argmax(keepdims=True), or_none=True) if mixed.max(initial=0) > _MIXED else []

    def by_saving(self, branch: Branch, values: Floats) -> list[Branch] | None:
        """None if the DSO could save nothing."""
        slack = self.conditions.slack(values[self.at.bought], values[self.at.by_dso])
        blockers = self.conditions.blockers(branch.states, slack)
        return None if blockers is None else _one_holds(branch, blockers, or_none=False)

    def by_direction(self, branch: Branch, values: Floats) -> list[Branch]:
        ways = self.joined.both_ways(values[self.at.bought])
        return [branch._replace(closed=branch.closed | bids) for bids in ways or ()]


def _one_holds(branch: Branch, conditions: Ints, *, or_none: bool) -> list[Branch]:
    """Each branch waives the conditions of those before it."""
    branches, states = [], branch.states.copy()
    for condition in conditions:
        states[condition] = HOLDS
        branches.append(branch._replace(states=states.copy()))
        states[condition] = WAIVED
    return [*branches, branch._replace(states=states)] if or_none else branches
