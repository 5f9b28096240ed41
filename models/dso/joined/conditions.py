"""The conditions that make a DSO's purchases over a joined block its optimum, and how to find one that is missing.

Each constraint of its problem gives a condition: a row is tight, it leaves a bid alone, or a bid is used up. Purchases
are optimal if no change would save it money while keeping to the conditions that hold.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexclear.models import tolerances
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.joined.programs import pattern_holding, reaction
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Program, Solver

# By condition. One that is waived has a multiplier of 0: it may hold or not, and stops the DSO from nothing.
States = NDArray[np.int8]
HOLDS, OPEN, WAIVED = 1, 0, -1


class Kinds(NamedTuple):
    """Values by condition, in their order."""

    tight: np.ndarray  # by row
    left_alone: np.ndarray  # by bid
    used_up: np.ndarray


class Conditions:
    def __init__(self, joined: JoinedBlock) -> None:
        self.joined, bids = joined, len(joined.floor)
        self.count = len(joined.h) + 2 * bids
        self._eases = (joined.G < 0).T.astype(float)

        # A change that saves 1, and how far it goes against each condition.
        program, free = Program(), np.where(joined.useful, inf, 0.0)
        more, less = program.columns(bids, high=free), program.columns(bids, high=free)
        pressing = program.columns(len(joined.h))
        self._against = np.concatenate([pressing, less, more])
        rows = program.each((pressing, -1.0), high=0.0)
        program.put_matrix(rows, more, joined.G)
        program.put_matrix(rows, less, -joined.G)
        program.constrain(np.append(joined.dso_price, -joined.dso_price)[None], np.append(more, less), high=-1.0)
        self._most, self._solver = program.column_table()[1, self._against], Solver(program)

    def kinds(self, values: np.ndarray) -> Kinds:
        return Kinds(*np.split(values, [len(self.joined.h), len(self.joined.h) + len(self.joined.floor)]))

    def slack(self, bought: Floats, by_dso: Floats) -> Floats:
        return np.concatenate([self.joined.h - self.joined.G @ bought, by_dso, self.joined.ceiling - bought])

    def wanted(self, states: States) -> Flags:
        """The bids that the DSO may buy: those that ease a row which may have a price."""
        tight, left_alone, _ = self.kinds(states)
        return self.joined.useful & (self._eases @ (tight != WAIVED) > 0) & (left_alone != HOLDS)

    def blockers(self, states: States, slack: Floats) -> Ints | None:
        """Open conditions, none of which holds, and one of which must. None if the purchases are optimal as they are.

        They are chosen to be few and far from holding, so that each branch moves the bound.
        """
        firm = (states == HOLDS) | ((states == OPEN) & (slack < tolerances.CONDITION_HOLDS))
        costs = np.zeros(self.count)
        costs[self._against] = np.where(
            firm | (states == WAIVED), 0.0, 1 / np.maximum(slack, tolerances.CONDITION_HOLDS)
        )
        self._solver.set_bounds(self._against, 0.0, np.where(firm, 0.0, self._most))
        self._solver.set_costs(costs)
        if (saving := self._solver.solve()) is None:
            return None
        return np.flatnonzero((saving.values[self._against] > tolerances.CONDITION_MOVED) & (states == OPEN) & ~firm)

    def of_reaction(self, bought: Floats, by_dso: Floats) -> States:
        """Those that hold with a price where the DSO answers the TSO's part of these purchases. The rest are waived."""
        joined = self.joined
        duals = reaction(joined, bought - by_dso - joined.floor, bought).row_duals
        reduced = np.where(joined.useful, joined.dso_price - duals @ joined.G, 1.0)
        priced = np.concatenate([-duals, reduced, -reduced]) > tolerances.ZERO_DUAL
        return _settled(priced)

    @property
    def idle(self) -> States:
        """The TSO buys all that the feeder needs, which it always can."""
        bids = len(self.joined.floor)
        return _settled(np.repeat([False, True, False], [len(self.joined.h), bids, bids]))

    def of_pattern(self, pattern: Pattern) -> States:
        return _settled(np.concatenate([pattern.tight, pattern.by_tso, pattern.low == self.joined.ceiling]))

    def pattern(self, states: States, bought: Floats) -> Pattern:
        tight, _, used_up = self.kinds(states == HOLDS)
        return pattern_holding(self.joined, tight, ~self.wanted(states), used_up, bought)


def _settled(holding: Flags) -> States:
    return np.where(holding, HOLDS, WAIVED).astype(np.int8)


def pattern_of_purchases(joined: JoinedBlock, bought: Floats, by_dso: Floats) -> Pattern:
    """The pattern that holds a true solution."""
    conditions = Conditions(joined)
    return conditions.pattern(conditions.of_reaction(bought, by_dso), bought)
