"""Every pattern that a small block can have, and the search among them that replaces its MILP.

Whatever the TSO buys, the DSO has optimal duals μ ≥ 0 at which as many reduced costs r = c + μ·G are 0 as rows have
μ > 0. These corners do not depend on the TSO, and each is one pattern. Releasing one of a corner's bids and
following the line until some μ is 0 leads to a corner with one row fewer, so all can be found level by level.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from flexclear.models.dso.block import SOME_MW, Block, greatest
from flexclear.models.dso.follower_lp import ZERO_DUAL, Point, pattern_of
from flexclear.models.dso.subproblem import Finding, Question
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Program, Solver

_MOST_CELLS = 6_000_000  # in the tables of one level; past this the MILP is quicker
_LEAST_PIVOT = 1e-9
_FEASIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Catalogue:
    """One row a pattern."""

    side: np.ndarray  # the sign of each bid's reduced cost
    tight: Flags
    import_duals: Floats  # multipliers on the tight rows under which the DSO's marginal bids do not change w


@dataclass(frozen=True, eq=False)
class _Corners:
    """Corners with equally many tight rows, each as a tableau with the columns [bids | rows | limit].

    Row j of `table` is the direction in which μj grows while the marginal bids stay marginal; once j is tight, it is
    its marginal bid in terms of the others. `goals` holds (r, μ) for three cost vectors: the DSO's prices nudged
    apart, so that no ties hide a corner; the true ones; and a.
    """

    table: Floats
    goals: Floats
    marginal: Ints  # by row: its marginal bid, or -1 if it is not tight

    def __getitem__(self, chosen: Ints | Flags) -> "_Corners":
        return _Corners(self.table[chosen], self.goals[chosen], self.marginal[chosen])


def _next_level(corners: _Corners, useful: Ints, bids: int, compatible: Flags, codes: Ints) -> _Corners | None:
    rows = corners.marginal.shape[1]
    tight = corners.marginal >= 0
    corner, row = np.nonzero(~tight & ~(tight @ ~compatible))
    direction = corners.table[corner, row]
    slopes, falls = direction[:, useful], direction[:, bids:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = -corners.goals[corner, 0][:, useful] / slopes
        furthest = np.where(falls < -1e-13, -corners.goals[corner, 0, bids:-1] / falls, inf).min(axis=1)
    ray, column = np.nonzero((abs(slopes) > _LEAST_PIVOT) & (steps > 0) & (steps < furthest[:, None]))
    corner, row, bid = corner[ray], row[ray], useful[column]

    names = (tight * (codes[:rows] + codes[rows + corners.marginal])).sum(axis=1)
    # Of the many ways to one corner, the one with the largest pivot loses least precision.
    order = np.argsort(-abs(slopes[ray, column]), kind="stable")
    first = order[np.unique((names[corner] + codes[row] + codes[rows + bid])[order], return_index=True)[1]]
    if len(first) * rows * (bids + rows) > _MOST_CELLS:
        return None
    grown, row, bid, each = corners[corner[first]], row[first], bid[first], np.arange(len(first))
    pivot = grown.table[each, row] / grown.table[each, row, bid][:, None]
    for part in (grown.table, grown.goals):
        part -= part[each, :, bid][:, :, None] * pivot[:, None, :]
    grown.table[each, row], grown.marginal[each, row] = pivot, bid
    return grown


def _boxes(block: Block, side: np.ndarray) -> tuple[Floats, Floats]:
    """A bid of negative reduced cost is used up, which closes its bus the other way."""
    used_up = side < 0
    closed = used_up.astype(np.float32) @ block.rivals > 0
    return np.where(used_up, block.ceiling, block.floor), np.where(closed, block.floor, block.ceiling)


def _possible(block: Block, corners: _Corners) -> Catalogue:
    """The corners' patterns, less those that interval arithmetic on the tableau shows to be empty."""
    bids = len(block.bids)
    reduced = corners.goals[:, 1, :bids]
    side = np.where(block.useful, np.sign(reduced) * (abs(reduced) > ZERO_DUAL), 1).astype(np.int8)
    low, high = _boxes(block, side)
    table, limit = corners.table[:, :, :bids], corners.table[:, :, -1]
    middle, reach = table @ ((low + high) / 2)[:, :, None], abs(table) @ ((high - low) / 2)[:, :, None]
    slack = _FEASIBLE * (1 + reach[:, :, 0])
    below, above = (middle - reach)[:, :, 0] <= limit + slack, (middle + reach)[:, :, 0] >= limit - slack
    kept = (below & (above | (corners.marginal < 0))).all(axis=1) & (low <= high).all(axis=1)
    return Catalogue(side[kept], corners.goals[kept, 1, bids:-1] > ZERO_DUAL, corners.goals[kept, 2, bids:-1])


def _compatible(block: Block) -> Flags:
    """The pairs of rows that interval arithmetic lets be tight together, from their sums and differences."""
    G, h, low, high = block.G, block.h, block.floor, block.ceiling
    together = greatest(G[:, None] + G, low, high) >= h[:, None] + h - _FEASIBLE
    apart = greatest(G[:, None] - G, low, high) < h[:, None] - h - _FEASIBLE
    return together & ~apart & ~apart.T


@lru_cache(maxsize=512)
def catalogue_of(block: Block) -> Catalogue | None:
    """None if the block has shaped bids, or too many patterns."""
    if (block.shaped & (block.ceiling > block.floor)).any():
        return None
    rows, bids = block.G.shape
    draws = np.random.default_rng(0)
    codes = draws.integers(2**62, size=rows + bids)  # their sums name sets of rows and bids
    costs = np.stack([block.dso_price * (1 + 1e-7 * draws.random(bids)), block.dso_price, block.a])
    corners: _Corners | None = _Corners(
        np.column_stack([block.G, np.eye(rows), block.h])[None],
        np.column_stack([costs, np.zeros((3, rows + 1))])[None],
        np.full((1, rows), -1),
    )
    useful, compatible, levels = np.flatnonzero(block.useful), _compatible(block), []
    while corners is not None and len(corners.table):
        levels.append(_possible(block, corners))
        corners = _next_level(corners, useful, bids, compatible, codes)
    if corners is None:
        return None
    side, tight, duals = (np.concatenate([vars(level)[name] for level in levels]) for name in vars(levels[0]))
    distinct = np.sort(np.unique(np.column_stack([tight, side]) @ codes, return_index=True)[1])
    return Catalogue(side[distinct], tight[distinct], duals[distinct])


class _Candidates:
    """The patterns that may still hold the answer, each with a proven bound. One LP's duals bound them all."""

    def __init__(self, block: Block, catalogue: Catalogue, question: Question) -> None:
        self.side = catalogue.side
        self.low, self.high = _boxes(block, self.side)
        paid = question.cost_weight * block.price * ((self.side > 0) | (block.price < 0))
        self.costs, self.constant = paid + question.price * block.a, -paid @ block.floor
        # The range of w is two more rows.
        reach = float(abs(block.a) @ block.ceiling) + 1
        self.G = np.vstack([block.G, block.a, -block.a])
        self.h = np.append(block.h, [min(question.high, reach), min(-question.low, reach)])
        self.tight = np.pad(catalogue.tight, ((0, 0), (0, 2)))
        self.bounds = self.bound_by(np.zeros(len(self.h)))
        self.raise_bounds(question.price * np.pad(catalogue.import_duals, ((0, 0), (0, 2))))

    def bound_by(self, duals: Floats, with_costs: bool = True) -> Floats:
        duals = np.where(self.tight, duals, np.maximum(duals, 0))
        reduced = duals @ self.G + with_costs * self.costs
        least = (reduced * np.where(reduced > 0, self.low, self.high)).sum(axis=1)
        return least - duals @ self.h + with_costs * self.constant

    def raise_bounds(self, duals: Floats) -> None:
        self.bounds = np.maximum(self.bounds, self.bound_by(duals))

    def keep(self, chosen: Ints | Flags) -> None:
        for name in ("side", "low", "high", "costs", "constant", "tight", "bounds"):
            setattr(self, name, getattr(self, name)[chosen])

    def split(self, index: int, one_way: Flags, other_way: Flags) -> None:
        """Replace a pattern by two, each with one of a bus's directions closed."""
        self.keep(np.append(np.arange(len(self.bounds)), index))
        for place, closed in ((index, one_way), (-1, other_way)):
            self.high[place, closed] = self.low[place, closed]


def search_catalogue(block: Block, catalogue: Catalogue, question: Question) -> Finding:
    """Solve the LP of the pattern with the lowest bound, until no bound is below the best."""
    candidates = _Candidates(block, catalogue, question)
    program = Program()
    columns = program.columns(len(block.bids))
    rows = program.constrain(candidates.G, columns, high=candidates.h)
    solver = Solver(program)
    best, found, margin = inf, None, question.tolerance / 10
    while len(candidates.bounds):
        index = int(candidates.bounds.argmin())
        solver.set_bounds(columns, candidates.low[index], candidates.high[index])
        solver.set_limits(rows, np.where(candidates.tight[index], candidates.h, -inf), candidates.h)
        solver.set_costs(candidates.costs[index])
        optimum = solver.solve()
        if optimum is None:
            if (ray := solver.dual_ray()) is not None:
                candidates.bounds[candidates.bound_by(-ray / abs(ray).max(), with_costs=False) > _FEASIBLE] = inf
            candidates.bounds[index] = inf
        else:
            candidates.raise_bounds(-optimum.row_duals)
            value = optimum.objective + float(candidates.constant[index])
            taken = optimum.values > block.floor + SOME_MW
            both_ways = np.flatnonzero(taken & (taken @ block.rivals > 0))
            if len(both_ways) and value < best - margin:
                other_way = block.rivals[both_ways[0]] > 0
                candidates.split(index, block.rivals[other_way.argmax()] > 0, other_way)
                continue
            candidates.bounds[index] = inf
            if value < best - margin:
                best, found = value, (candidates.side[index], candidates.tight[index, :-2], optimum.values)
        candidates.keep(candidates.bounds < best - margin)
    if found is None:
        return Finding(inf, ())
    pattern = pattern_of(block, *found)
    return Finding(best - margin, (Point(float(block.a @ found[2]), pattern.cost(block, found[2]), pattern),))
