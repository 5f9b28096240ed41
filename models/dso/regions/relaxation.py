"""The LP that bounds a subproblem over a region of the DSO's duals.

The DSO is at its optimum where its bill equals the value of its dual problem. With x what the TSO buys of the Φ that
is left of a bid, y what the DSO buys at c, and h the room at the floor, that is

    c·y + μ·h + Σ q ≤ 0,    q = v·x + (v − c)⁺·(Φ − x)

Only q is not linear. Where v lies between l and m, with both taken as no more than c, it is at least l·x, which is
exact if the TSO buys nothing, and at least m·x + (v − m)·Φ, which is exact if either buyer takes all. So the DSO can
be made to pay for little more than it would, and the narrower the region, the less.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_bid_shapes
from flexclear.models.dso.regions.worth import Bounds, Worth
from flexclear.models.dso.subproblem import Subproblem
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.solver.program import Program, Solver

_MOST_WORTH = 1e5  # a bound beyond this, in scaled prices, would only trouble the solver


class Relaxed(NamedTuple):
    value: float
    bought: Floats  # u
    held: Floats  # the floor and x
    limit_prices: Floats  # μ
    choices: Floats


class Relaxation:
    def __init__(self, worth: Worth, never_bought: Flags, subproblem: Subproblem) -> None:
        """`never_bought` are the bids that the DSO leaves alone in every region."""
        self._worth, block, program = worth, worth.block, Program()
        count, shared = len(block.bids), np.flatnonzero(~never_bought)
        self._shared, pairs = shared, len(worth.relief) // 2
        bought = self._bought = program.columns(count, block.floor, block.ceiling, subproblem.price * block.a)
        held = self._held = bought.copy()
        held[shared] = program.columns(len(shared), block.floor[shared])
        program.column_table()[2, held] += subproblem.cost_weight * block.price
        program.constant = -subproblem.cost_weight * float(block.price @ block.floor)
        self._limits = program.constrain(block.G, bought, high=block.h)
        program.constrain(block.a[None], bought, subproblem.low, subproblem.high)
        self._by_dso = program.each((bought[shared], 1.0), (held[shared], -1.0), low=0.0)
        both = np.append(bought[shared], held[shared])
        if block.alone_bill < inf:
            bill = np.concatenate([block.price[shared], -block.price[shared], [-1.0]])
            columns = np.append(both, program.columns(1, cost=subproblem.cost_weight))
            program.constrain(bill[None], columns, high=block.alone_bill - block.price @ block.floor)
        self.choice_of = add_bid_shapes(program, bought, block)
        self._choices = np.flatnonzero(program.column_table()[4])
        program.column_table()[4] = 0

        self._prices, self._values = program.columns(len(block.h)), program.columns(pairs)
        program.put(program.constrain(worth.relief[:pairs], self._prices, 0.0, 0.0), self._values, -1.0)
        self._excess = program.columns(count)  # q − l·x
        self._taken_whole = program.each((self._excess, 1.0), (self._values[worth.pair], block.sign * block.left))
        self._dso_price = np.where(never_bought, 0.0, block.dso_price)
        weights = np.concatenate(
            [self._dso_price[shared], -self._dso_price[shared], block.h - block.G @ block.floor, np.ones(count)]
        )
        self._duality = int(program.constrain(weights[None], np.concatenate([both, self._prices, self._excess]))[0])
        self._least, self._width = np.zeros(count), np.zeros(count)  # l and m − l, as the rows now have them
        (self._low, self._high), (self._row_low, self._row_high) = program.column_table()[:2], program.row_table()
        self._solver = Solver(program, edited=True)

    def solve(self, bounds: Bounds) -> Relaxed | None:
        self._set_bounds(bounds)
        self._set_duality(bounds)
        self._solver.set_all(self._low, self._high, self._row_low, self._row_high)
        if (optimum := self._solver.solve()) is None:
            return None
        parts = self._bought, self._held, self._prices, self._choices
        return Relaxed(optimum.objective, *(optimum.values[columns] for columns in parts))

    def _set_bounds(self, bounds: Bounds) -> None:
        worth, block, region, low, high = self._worth, self._worth.block, bounds.region, self._low, self._high
        # What the DSO would buy anyway, the TSO buys only to be paid.
        left_to_dso = (bounds.least[worth.way] >= worth.price) & (block.price >= 0)
        high[self._held] = np.where(left_to_dso, block.floor, bounds.high)
        low[self._bought], high[self._bought] = bounds.low, bounds.high
        high[self._prices] = np.where(region.unpriced, 0.0, inf)
        high[self._values] = bounds.most[: len(self._values)]
        low[self._values] = np.minimum(bounds.least, bounds.most)[: len(self._values)]
        if len(self._choices):
            low[self._choices], high[self._choices] = 0.0, 1.0
            low[self._choices[self.choice_of[region.accepted]]] = 1.0
            high[self._choices[self.choice_of[region.refused]]] = 0.0
        self._row_high[self._by_dso] = np.where(region.left_alone[self._shared], 0.0, inf)
        self._row_low[self._limits] = np.where(region.tight, block.h, -inf)

    def _set_duality(self, bounds: Bounds) -> None:
        worth, block, solver = self._worth, self._worth.block, self._solver
        least, most = (np.minimum(bound[worth.way], worth.price) for bound in (bounds.least, bounds.most))
        has_least, has_most = abs(least) < _MOST_WORTH, abs(most) < _MOST_WORTH
        least = np.where(has_least, least, 0.0)
        width = np.where(has_most, most - least, 0.0)
        changed = np.flatnonzero(least != self._least)
        solver.set_row(self._duality, self._held[changed], (least - self._dso_price)[changed])
        changed = np.flatnonzero(width != self._width)
        solver.set_entries(self._taken_whole[changed], self._held[changed], -width[changed])
        self._least, self._width = least, width
        self._low[self._excess] = np.where(has_least, 0.0, -inf)
        self._row_low[self._taken_whole] = np.where(has_most, -least * block.left - width * block.ceiling, -inf)
        self._row_high[self._duality] = least @ block.floor + tolerances.DSO_INDIFFERENT
