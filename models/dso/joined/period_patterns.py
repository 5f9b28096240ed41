"""The patterns that one period of a joined block can have, and the cheapest outcome among them at given costs.

To the DSO a bid with an energy limit costs its price and a shift, the value of its energy. If the shift is known only
to lie in a range, the bid is used up where it pays at the top of that, and left alone where it does not at the bottom.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.dso.dual_vertices import limit_price_vertices
from flexclear.models.dso.joined.conditions import HOLDS, WAIVED, Kinds
from flexclear.models.network.grid import Flags, Floats, digest
from flexclear.models.solver.program import Program, Solver

_MOST_PATTERNS = 2000  # that are split further, or compared each with every other
_MUCH_MORE = 10.0  # times the saving that has been found


class Allowed(NamedTuple):
    """What a node of the search has settled about a period."""

    least_shift: Floats  # by bid
    most_shift: Floats
    low: Floats  # of u
    high: Floats
    states: Kinds


class Duals(NamedTuple):
    """The DSO's, one row for each pattern or outcome."""

    reduced: Floats  # by bid, with no shift. All nan where the patterns are too many to list, and anything is allowed
    priced: Flags  # by row

    def at(self, chosen: np.ndarray) -> "Duals":
        return Duals(self.reduced[chosen], self.priced[chosen])


class Outcome(NamedTuple):
    bought: Floats
    wanted: Flags  # the bids that the DSO would buy for the period's own limits
    duals: Duals


@dataclass
class Patterns:
    """One row for each. They keep the multipliers that last bounded them best."""

    duals: Duals
    low: Floats
    high: Floats
    tight: Flags
    wanted: Flags
    multipliers: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.multipliers = np.zeros(self.tight.shape)

    def keep(self, chosen: np.ndarray) -> None:
        self.duals = self.duals.at(chosen)
        for name in ("low", "high", "tight", "wanted", "multipliers"):
            setattr(self, name, getattr(self, name)[chosen])


class PeriodPatterns:
    def __init__(self, block: Block) -> None:
        self.block, self.open = block, ~block.closed_to_dso & (block.left > 0)
        self.zero = tolerances.ZERO_DUAL * block.price_unit
        program = Program()
        self._bought = program.columns(len(block.bids))
        self._rows = program.constrain(block.G, self._bought, high=block.h)
        self._solver = Solver(program)
        up, down = block.sign > 0, block.sign < 0
        sites = np.intersect1d(block.sites[up], block.sites[down])
        self._two_way = [(up & (block.sites == site), down & (block.sites == site)) for site in sites]
        self._codes = np.random.default_rng(0).integers(
            2**62, size=3 * len(up) + len(block.h)
        )  # their sums name patterns
        self._vertices: dict[str, Duals] = {}
        self._patterns: dict[str, Patterns] = {}
        self._too_many = inf  # prices, for their vertices to be listed. Finding that out is slow

    def bounds(self, duals: Duals, allowed: Allowed) -> tuple[Floats, Floats, Flags]:
        """For each of some duals: the least and the most that is bought, and whether the node allows them at all."""
        block, states = self.block, allowed.states
        used_up = self.open & (duals.reduced + allowed.most_shift < -self.zero)
        left_alone = self.open & (duals.reduced + allowed.least_shift > self.zero)
        low = np.where(used_up, block.ceiling, allowed.low)
        high = np.where((low > block.floor) @ block.rivals > 0, block.floor, allowed.high)
        wrong = (low > high) | (used_up & (states.used_up == WAIVED)) | (left_alone & (states.left_alone == WAIVED))
        return low, high, ~wrong.any(axis=1) & ~(duals.priced & (states.tight == WAIVED)).any(axis=1)

    def allowed(self, allowed: Allowed) -> Patterns:
        if (key := digest(*allowed[:-1], *allowed.states)) not in self._patterns:
            self._patterns[key] = self._listed(allowed)
        return self._patterns[key]

    def _duals(self, allowed: Allowed) -> Duals:
        """At every vertex of the regions in which no bid's reduced cost changes sign, unshifted or at either end."""
        block, ends = self.block, np.stack([allowed.least_shift, allowed.most_shift])
        shifts = np.vstack([np.zeros(len(block.bids)), np.where(np.isfinite(ends) & (ends != 0), ends, np.nan)])
        if (key := digest(shifts)) not in self._vertices:
            which, bids = np.nonzero(~np.isnan(shifts) & self.open)
            shifted = block.counted_price[bids] + shifts[which, bids]
            prices = limit_price_vertices(block, bids, shifted) if len(bids) < self._too_many else None
            if prices is None:
                prices, self._too_many = np.full((1, len(block.h)), np.nan), min(len(bids), self._too_many)
            self._vertices[key] = Duals(block.counted_price + prices @ block.G, prices > self.zero)
        return self._vertices[key]

    def _listed(self, allowed: Allowed) -> Patterns:
        block, duals = self.block, self._duals(allowed)
        low, high, possible = self.bounds(duals, allowed)
        tight = duals.priced | (allowed.states.tight == HOLDS)
        found = Patterns(duals, low, high, tight, self.open & ~(duals.reduced > self.zero))
        found.keep(possible)
        self._drop_needless(found, allowed)
        for up, down in self._two_way:  # (3k), where the DSO wants one way and the TSO could undo it for less
            room = found.high > block.floor
            both = np.flatnonzero(
                room[:, up].any(axis=1) & room[:, down].any(axis=1) & found.wanted[:, up | down].any(axis=1)
            )
            if (count := len(room)) + len(both) <= _MOST_PATTERNS:
                found.keep(np.append(np.arange(count), both))
                found.high[np.ix_(both, up)], found.high[count:, down] = block.floor[up], block.floor[down]
        self._drop_needless(found, allowed)
        return found

    def _drop_needless(self, found: Patterns, allowed: Allowed) -> None:
        """Those that interval arithmetic shows to be empty, and those that demand all that another does."""
        block, low, high = self.block, found.low, found.high
        middle, reach = (low + high) / 2 @ block.G.T, (high - low) / 2 @ abs(block.G).T + tolerances.VERTEX_FEASIBLE
        kept = np.flatnonzero(((middle - reach <= block.h) & ((middle + reach >= block.h) | ~found.tight)).all(axis=1))
        may_buy = found.wanted & (allowed.states.left_alone != HOLDS) & (high > block.floor)
        demands = np.column_stack([low > block.floor, high <= block.floor, found.tight, ~may_buy])
        kept = kept[np.unique(demands[kept] @ self._codes, return_index=True)[1]]
        if len(kept) <= _MOST_PATTERNS:
            own = demands[kept].astype(np.float32)
            kept = kept[((1 - own) @ own.T == 0).sum(axis=1) == 1]
        found.keep(kept)

    def cheapest(
        self, patterns: Patterns, on_bought: Floats, on_wanted: Floats, below: float
    ) -> tuple[float, list[Outcome]]:
        """A bound on the least of on_bought·u + on_wanted·(what the DSO may buy of it); and outcomes under `below`.

        If there is none the bound is `below`. Once there is one, the search goes on only while much more is in sight.
        """
        block, solver = self.block, self._solver
        costs, constant = on_bought + patterns.wanted * on_wanted, -(patterns.wanted * on_wanted) @ block.floor
        bounds = constant + np.maximum(
            *(self._bound(patterns, costs, share * patterns.multipliers) for share in (0, 1))
        )
        best, found, empty = below, list[Outcome](), np.zeros(len(bounds), dtype=bool)
        while bounds.min(initial=inf) < best - max(_MUCH_MORE * (below - best), tolerances.HULL_GAIN):
            index = int(bounds.argmin())
            solver.set_bounds(self._bought, patterns.low[index], patterns.high[index])
            solver.set_limits(self._rows, np.where(patterns.tight[index], block.h, -inf), block.h)
            solver.set_costs(costs[index])
            if optimum := solver.solve():
                raised = constant + self._bound(patterns, costs, -optimum.row_duals)
                patterns.multipliers[raised > bounds], bounds = -optimum.row_duals, np.maximum(bounds, raised)
                best, bounds[index] = min(best, value := optimum.objective + constant[index]), inf
                if value < below - tolerances.HULL_GAIN:
                    found.append(Outcome(optimum.values, patterns.wanted[index], patterns.duals.at(np.array([index]))))
            else:
                empty[index] = True
                if (ray := solver.dual_ray()) is not None:
                    empty |= self._bound(patterns, 0.0, -ray / abs(ray).max()) > tolerances.VERTEX_FEASIBLE
                bounds[empty] = inf
        if empty.any():
            patterns.keep(~empty)
        return min(best, float(bounds.min(initial=inf))), found

    def _bound(self, patterns: Patterns, costs: Floats | float, multipliers: Floats) -> Floats:
        """On each pattern's LP, by weak duality."""
        multipliers = np.where(patterns.tight, multipliers, np.maximum(multipliers, 0))
        reduced = costs + multipliers @ self.block.G
        return (reduced * np.where(reduced > 0, patterns.low, patterns.high)).sum(axis=1) - multipliers @ self.block.h
