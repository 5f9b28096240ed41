"""A block as one MILP: the DSO's optimality conditions (6) with normalised multipliers, so that no dual needs a big-M.

With c the DSO's prices and r its reduced costs,

    λ0 + Σ λj = 1,  λ ≥ 0,  ri = λ0·ci + Σj Gji·λj,  so |ri| ≤ 1

and binaries z (row j is tight), l (the DSO leaves bid i alone) and k (bid i is used up) hold complementarity.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_directions, add_shapes
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.follower_lp import CostPoint, PatternSearch, pattern_of_duals, solve_dso_lp_with_duals
from flexclear.models.dso.subproblem import Subproblem, SubproblemSolution
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import OutOfTime, Program, Solver

_MOST_BLOCKING_CUTS = 200


@dataclass(frozen=True, eq=False)
class BlockProgram:
    """Its cost is what the TSO pays for an hour. The columns after `bought` are over the DSO's useful bids."""

    program: Program
    bought: Ints  # u
    useful: Ints  # which bids those are
    by_dso: Ints  # y
    tight: Ints  # z, by row
    left_alone: Ints  # l
    used_up: Ints  # k

    def held(self, block: Block, values: Floats) -> Floats:
        """The floor and x."""
        held = values[self.bought]
        held[self.useful] -= values[self.by_dso]
        return np.clip(held, block.floor, block.ceiling)


def single_buyer_program(block: Block, free: Flags | None = None) -> tuple[Program, Ints]:
    """The block with one buyer of all above the floor; and the columns of u."""
    program = Program()
    bought = program.columns(len(block.bids), block.floor, block.ceiling, block.price, 3 + block.rank)
    program.constant = -float(block.price @ block.floor)
    program.constrain(block.G, bought, high=block.h)  # (1h) to (1j)
    add_directions(program, bought, block, free)  # (3k)
    add_shapes(program, bought, block)
    return program, bought


def block_program(block: Block) -> BlockProgram:
    program, bought = single_buyer_program(block, free=block.useful)
    useful = np.flatnonzero(block.useful)
    G, c, price = block.G[:, useful], block.dso_price[useful], block.price[useful]
    floor, span, u = block.floor[useful], (block.ceiling - block.floor)[useful], bought[useful]

    y = program.columns(len(useful), high=span, cost=-price)
    multipliers = program.columns(1 + len(block.h), high=1.0)
    tight, left_alone, used_up = (program.binaries(count) for count in (len(block.h), len(useful), len(useful)))
    program.each((u, 1.0), (y, -1.0), low=floor)  # x ≥ 0
    program.constrain(np.ones((1, len(multipliers))), multipliers, 1.0, 1.0)

    program.each((multipliers[1:], 1.0), (tight, -1.0), high=0.0)  # (6i) to (6r)
    most_slack = block.h + greatest(-block.G, block.floor, block.ceiling)
    program.put(program.constrain(block.G, bought, low=block.h - most_slack), tight, -most_slack)

    reduced = np.column_stack([c, G.T])
    program.put(program.constrain(reduced, multipliers, high=0.0), left_alone, -reduced.max(axis=1))  # (6g), (6h)
    program.each((y, 1.0), (left_alone, span), high=span)
    program.put(program.constrain(-reduced, multipliers, high=0.0), used_up, reduced.min(axis=1))  # (6s), (6t)
    program.each((u, 1.0), (used_up, -span), low=floor)

    # The rest only speeds the search: every true optimum has a form that meets it.
    paid = price >= 0
    program.each((u[paid], 1.0), (y[paid], -1.0), (left_alone[paid], -span[paid]), high=floor[paid])
    program.each((left_alone, 1.0), (used_up, 1.0), high=1.0)
    program.put(program.constrain((G < 0).T.astype(float), tight, low=1.0), left_alone, 1.0)
    better, worse = _merit_pairs(G / c)
    program.each((used_up[better], 1.0), (left_alone[worse], 1.0), low=1.0)
    return BlockProgram(program, bought, useful, y, tight, left_alone, used_up)


def _ahead(first: Floats, second: Floats) -> Flags:
    """Whether the first bid eases a row more for its price than the second, or neither eases it and it does no harm."""
    return (first < second - tolerances.MERIT_SHARE * abs(second)) | ((first == 0) & (second >= 0))


def _merit_pairs(per_price: Floats) -> tuple[Ints, Ints]:
    """Pairs of bids of which the DSO uses up the first before it touches the second, whatever rows are tight."""
    ahead = np.asarray(_ahead(per_price[:, :, None], per_price[:, None, :]).all(axis=0))
    follows_anyway = (ahead.astype(np.float32) @ ahead.astype(np.float32)) > 0
    better, worse = np.nonzero(ahead & ~follows_anyway)
    return better, worse


def search_by_milp(block: Block, subproblem: Subproblem, deadline: float = inf) -> SubproblemSolution:
    """λ0 = 0 can admit a y that is not the DSO's optimum, so each answer is checked against the DSO's own LP."""
    layout = block_program(block)
    program = layout.program
    program.constrain(block.a[None, :], layout.bought, subproblem.low, subproblem.high)
    costs = program.column_table()[2]
    costs *= subproblem.cost_weight
    costs[layout.bought] += subproblem.price * block.a
    program.constant *= subproblem.cost_weight
    tolerance = subproblem.tolerance
    solver = Solver(program, presolve=True, gap=tolerance / 10)

    search = PatternSearch(block)
    points: list[CostPoint] = []
    best = bound = inf
    for _ in range(_MOST_BLOCKING_CUTS):
        optimum = solver.solve(deadline)
        if optimum is None:
            bound = inf
            break
        if not optimum.finished:
            raise OutOfTime("The deadline came while a feeder's problem was being solved.")
        bound = optimum.bound
        held = layout.held(block, optimum.values)
        claimed = np.where(block.useful, np.clip(optimum.values[layout.bought], held, block.ceiling), held)
        dso = solve_dso_lp_with_duals(block, held, claimed)
        pattern = pattern_of_duals(block, dso, _one_way(block, dso.values, claimed))
        point = search.best(pattern, subproblem.cost_weight, subproblem.price, subproblem.low, subproblem.high)
        if point is not None:
            points.append(point)
            best = min(best, subproblem.value(point))
        if best <= bound + tolerance or not cut_off_saving(solver, layout, block, optimum.values, dso.values - claimed):
            break
        _hold_to_merit_order(solver, layout, block, optimum.values)
    return SubproblemSolution(min(bound, best), tuple(sorted(points, key=subproblem.value, reverse=True)))


def _hold_to_merit_order(solver: Solver, layout: BlockProgram, block: Block, values: Floats) -> None:
    """Add the merit order that holds while only these rows are tight. With many bids, one cut at a time is too slow."""
    per_price = (block.G / block.dso_price)[:, layout.useful]
    tight = values[layout.tight] > 0.5
    helping = np.flatnonzero((per_price[tight] < 0).any(axis=0))
    for better, worse in zip(*(helping[side] for side in _merit_pairs(per_price[tight][:, helping])), strict=True):
        otherwise = layout.tight[~_ahead(per_price[:, better], per_price[:, worse])]
        if len(otherwise):  # the rest are in the program already
            columns = np.append(otherwise, [layout.used_up[better], layout.left_alone[worse]])
            solver.add_row(columns, np.ones(len(columns)), 1.0, inf)


def _one_way(block: Block, dso: Floats, claimed: Floats) -> Floats:
    """The u whose directions a pattern keeps: the MILP's if it is as good for the DSO, since it respects (3k)."""
    return claimed if block.dso_price @ (claimed - dso) <= tolerances.DSO_INDIFFERENT else dso


def cut_off_saving(solver: Solver, layout: BlockProgram, block: Block, values: Floats, saving: Floats) -> bool:
    """Add the cut that something must stop the DSO from moving along `saving`. False if there is nothing to cut."""
    if -block.dso_price @ saving <= tolerances.NOISE_COST or abs(saving).max() <= tolerances.DSO_MOVES_MW:
        return False
    step = saving[layout.useful]
    blockers = np.concatenate(
        [
            layout.tight[block.G @ saving > tolerances.ROW_KEPT],
            layout.left_alone[step < -tolerances.NOISE_MW],
            layout.used_up[step > tolerances.NOISE_MW],
        ]
    )
    blockers = blockers[values[blockers] < 0.5]  # one that is 1 already can be here only through rounding
    solver.add_row(blockers, np.ones(len(blockers)), 1.0, inf)
    return True
