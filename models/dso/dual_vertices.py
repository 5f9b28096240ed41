"""Every pattern that a small block can have, and the search among them.

Whatever the TSO buys, the DSO has optimal duals μ ≥ 0 at which as many reduced costs r = c + μ·G are 0 as rows have
μ > 0. These vertices do not depend on the TSO, and each is one pattern. Releasing one of a vertex's bids and
following the line until some μ is 0 leads to a vertex with one row fewer, so all can be found level by level.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.follower_lp import Compensation, CostPoint, pattern_of
from flexclear.models.dso.subproblem import Subproblem, SubproblemSolution
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Program, Solver

_MOST_CELLS = 6_000_000  # in the tables of one level; past this a search among regions is quicker
_MOST_CELLS_WHEN_JOINED = 40_000_000  # a joined block has no other way to a good bound, so only memory sets this


@dataclass(frozen=True, eq=False)
class DualVertices:
    """One row a pattern."""

    side: np.ndarray  # the sign of each bid's reduced cost
    tight: Flags
    import_duals: Floats  # multipliers on the tight rows under which the DSO's marginal bids do not change w


@dataclass(frozen=True, eq=False)
class _Tableaux:
    """Vertices with equally many tight rows, each as a tableau with the columns [bids | rows | limit].

    Row j of `table` is the direction in which μj grows while the marginal bids stay marginal; once j is tight, it is
    its marginal bid in terms of the others. `goals` holds (r, μ) for three cost vectors: the DSO's prices nudged
    apart, so that no ties hide a vertex; the true ones; and a.
    """

    table: Floats
    goals: Floats
    marginal: Ints  # by row: its marginal bid, or -1 if it is not tight

    def __getitem__(self, chosen: Ints | Flags) -> "_Tableaux":
        return _Tableaux(self.table[chosen], self.goals[chosen], self.marginal[chosen])


def _next_level(
    vertices: _Tableaux, useful: Ints, bids: int, compatible: Flags, codes: Ints, most_cells: int
) -> _Tableaux | None:
    rows = vertices.marginal.shape[1]
    tight = vertices.marginal >= 0
    vertex, row = np.nonzero(~tight & ~(tight @ ~compatible))
    direction = vertices.table[vertex, row]
    slopes, falls = direction[:, useful], direction[:, bids:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = -vertices.goals[vertex, 0][:, useful] / slopes
        furthest = np.where(falls < -tolerances.VERTEX_SLOPE, -vertices.goals[vertex, 0, bids:-1] / falls, inf)
        furthest = furthest.min(axis=1, initial=inf)
    ray, column = np.nonzero((abs(slopes) > tolerances.VERTEX_PIVOT) & (steps > 0) & (steps < furthest[:, None]))
    vertex, row, bid = vertex[ray], row[ray], useful[column]

    names = (tight * (codes[:rows] + codes[rows + vertices.marginal])).sum(axis=1)
    # Of the many ways to one vertex, the one with the largest pivot loses least precision.
    order = np.argsort(-abs(slopes[ray, column]), kind="stable")
    first = order[np.unique((names[vertex] + codes[row] + codes[rows + bid])[order], return_index=True)[1]]
    if len(first) * rows * (bids + rows) > most_cells:
        return None
    grown, row, bid, each = vertices[vertex[first]], row[first], bid[first], np.arange(len(first))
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


def _possible(block: Block, vertices: _Tableaux) -> DualVertices:
    """The vertices' patterns, less those that interval arithmetic on the tableau shows to be empty."""
    bids = len(block.bids)
    reduced = vertices.goals[:, 1, :bids]
    side = np.where(block.useful, np.sign(reduced) * (abs(reduced) > tolerances.ZERO_DUAL), 1).astype(np.int8)
    low, high = _boxes(block, side)
    table, limit = vertices.table[:, :, :bids], vertices.table[:, :, -1]
    middle, reach = table @ ((low + high) / 2)[:, :, None], abs(table) @ ((high - low) / 2)[:, :, None]
    slack = tolerances.VERTEX_FEASIBLE * (1 + reach[:, :, 0])
    below, above = (middle - reach)[:, :, 0] <= limit + slack, (middle + reach)[:, :, 0] >= limit - slack
    kept = (below & (above | (vertices.marginal < 0))).all(axis=1) & (low <= high).all(axis=1)
    return DualVertices(
        side[kept], vertices.goals[kept, 1, bids:-1] > tolerances.ZERO_DUAL, vertices.goals[kept, 2, bids:-1]
    )


def _compatible(block: Block) -> Flags:
    """The pairs of rows that interval arithmetic lets be tight together, from their sums and differences."""
    G, h, low, high = block.G, block.h, block.floor, block.ceiling
    together = greatest(G[:, None] + G, low, high) >= h[:, None] + h - tolerances.VERTEX_FEASIBLE
    apart = greatest(G[:, None] - G, low, high) < h[:, None] - h - tolerances.VERTEX_FEASIBLE
    return together & ~apart & ~apart.T


def _origin(block: Block, G: Floats, prices: Floats, a: Floats) -> tuple[_Tableaux, Ints]:
    """The vertex at which no row has a price; and codes whose sums name sets of rows and bids."""
    (rows, bids), draws = G.shape, np.random.default_rng(0)
    codes = draws.integers(2**62, size=rows + bids)
    costs = np.stack([prices * (1 + tolerances.VERTEX_NUDGE * draws.random(bids)), prices, a])
    table, goals = np.column_stack([G, np.eye(rows), block.h]), np.column_stack([costs, np.zeros((3, rows + 1))])
    return _Tableaux(table[None], goals[None], np.full((1, rows), -1)), codes


def limit_price_vertices(block: Block, bids: Ints, prices: Floats) -> Floats | None:
    """The rows' prices at each vertex, where these bids cost this. A bid may come twice. None if they are too many."""
    G, unit = block.G[:, bids], block.price_unit
    vertices: _Tableaux | None
    vertices, codes = _origin(block, G, prices / unit, block.a[bids])
    crossing, compatible, levels = np.flatnonzero((G * prices < 0).any(axis=0)), _tight_together(block), []
    while vertices is not None and len(vertices.table):
        levels.append(unit * vertices.goals[:, 1, len(bids) : -1])
        vertices = _next_level(vertices, crossing, len(bids), compatible, codes, _MOST_CELLS_WHEN_JOINED)
    return None if vertices is None else np.concatenate(levels)


@lru_cache(maxsize=512)
def _tight_together(block: Block) -> Flags:
    """The pairs of rows that really can be."""
    compatible, program = _compatible(block), Program()
    rows = program.constrain(block.G, program.columns(len(block.bids), block.floor, block.ceiling), high=block.h)
    solver = Solver(program)
    for pair in zip(*np.nonzero(np.triu(compatible, 1)), strict=True):
        solver.set_limits(rows, np.where(np.isin(rows, pair), block.h - tolerances.VERTEX_FEASIBLE, -inf), block.h)
        compatible[pair] = compatible[pair[::-1]] = solver.solve() is not None
    return compatible


@lru_cache(maxsize=512)
def dual_vertices_of(block: Block) -> DualVertices | None:
    """None if the block has shaped bids, or too many patterns."""
    if (block.shaped & (block.ceiling > block.floor)).any():
        return None
    bids = len(block.bids)
    vertices: _Tableaux | None
    vertices, codes = _origin(block, block.G, block.dso_price, block.a)
    useful, compatible, levels = np.flatnonzero(block.useful), _compatible(block), []
    while vertices is not None and len(vertices.table):
        levels.append(_possible(block, vertices))
        vertices = _next_level(vertices, useful, bids, compatible, codes, _MOST_CELLS)
    if vertices is None:
        return None
    side, tight, duals = (np.concatenate([vars(level)[name] for level in levels]) for name in vars(levels[0]))
    distinct = np.sort(np.unique(np.column_stack([tight, side]) @ codes, return_index=True)[1])
    return DualVertices(side[distinct], tight[distinct], duals[distinct])


class _Candidates:
    """The patterns that may still hold the solution, each with a proven bound. One LP's duals bound them all."""

    def __init__(self, block: Block, vertices: DualVertices, subproblem: Subproblem) -> None:
        self.side = vertices.side
        self.low, self.high = _boxes(block, self.side)
        self.by_tso = (self.side > 0) | (block.price < 0)
        paid = subproblem.cost_weight * block.price * self.by_tso
        self.costs, self.constant = paid + subproblem.price * block.a, -paid @ block.floor
        self.billed, self.allowed = block.billed(self.by_tso)
        # The range of w is two more rows.
        reach = float(abs(block.a) @ block.ceiling) + 1
        self.G = np.vstack([block.G, block.a, -block.a])
        self.h = np.append(block.h, [min(subproblem.high, reach), min(-subproblem.low, reach)])
        self.tight = np.pad(vertices.tight, ((0, 0), (0, 2)))
        self.bounds = self.bound_by(np.zeros(len(self.h)))
        self.raise_bounds(subproblem.price * np.pad(vertices.import_duals, ((0, 0), (0, 2))))

    def bound_by(self, duals: Floats, with_costs: bool = True, compensated: float = 0.0) -> Floats:
        """`compensated` is the dual of the row that holds the compensation to the rise in the DSO's bill."""
        duals = np.where(self.tight, duals, np.maximum(duals, 0))
        reduced, constant = duals @ self.G + with_costs * self.costs, with_costs * self.constant
        if compensated:
            reduced, constant = reduced + compensated * self.billed, constant - compensated * self.allowed
        least = (reduced * np.where(reduced > 0, self.low, self.high)).sum(axis=1)
        return least - duals @ self.h + constant

    def raise_bounds(self, duals: Floats) -> None:
        """After the duals of G's rows may come the compensation's."""
        on_rows, compensated = duals[..., : len(self.h)], float(duals[..., len(self.h) :].sum())
        self.bounds = np.maximum(self.bounds, self.bound_by(on_rows, compensated=compensated))

    def keep(self, chosen: Ints | Flags) -> None:
        for name in ("side", "by_tso", "low", "high", "costs", "constant", "billed", "allowed", "tight", "bounds"):
            setattr(self, name, getattr(self, name)[chosen])

    def split(self, index: int, one_way: Flags, other_way: Flags) -> None:
        """Replace a pattern by two, each with one of a bus's directions closed."""
        self.keep(np.append(np.arange(len(self.bounds)), index))
        for place, closed in ((index, one_way), (-1, other_way)):
            self.high[place, closed] = self.low[place, closed]


def search_dual_vertices(block: Block, vertices: DualVertices, subproblem: Subproblem) -> SubproblemSolution:
    """Solve the LP of the pattern with the lowest bound, until no bound is below the best."""
    candidates = _Candidates(block, vertices, subproblem)
    program = Program()
    columns = program.columns(len(block.bids))
    rows = program.constrain(candidates.G, columns, high=candidates.h)
    compensation = Compensation(program, columns, block)
    solver = Solver(program)
    best, found, margin = inf, None, subproblem.tolerance / 10
    while len(candidates.bounds):
        index = int(candidates.bounds.argmin())
        solver.set_bounds(columns, candidates.low[index], candidates.high[index])
        solver.set_limits(rows, np.where(candidates.tight[index], candidates.h, -inf), candidates.h)
        compensation.set_costs(solver, candidates.costs[index], subproblem.cost_weight, candidates.by_tso[index])
        optimum = solver.solve()
        if optimum is None:
            if (ray := solver.dual_ray()) is not None:
                candidates.bounds[
                    candidates.bound_by(-ray[rows] / abs(ray).max(), with_costs=False) > tolerances.VERTEX_FEASIBLE
                ] = inf
            candidates.bounds[index] = inf
        else:
            candidates.raise_bounds(-optimum.row_duals)
            value = optimum.objective + float(candidates.constant[index])
            bought = optimum.values[columns]
            taken = bought > block.floor + tolerances.BOUGHT_MW
            both_ways = np.flatnonzero(taken & (taken @ block.rivals > 0))
            if len(both_ways) and value < best - margin:
                other_way = block.rivals[both_ways[0]] > 0
                candidates.split(index, block.rivals[other_way.argmax()] > 0, other_way)
                continue
            candidates.bounds[index] = inf
            if value < best - margin:
                best, found = value, (candidates.side[index], candidates.tight[index, :-2], bought)
        candidates.keep(candidates.bounds < best - margin)
    if found is None:
        return SubproblemSolution(inf, ())
    pattern = pattern_of(block, *found)
    return SubproblemSolution(
        best - margin, (CostPoint(float(block.a @ found[2]), pattern.cost(block, found[2]), pattern),)
    )
