"""Solves a block's subproblem as a MILP, and cuts off any purchases that the DSO would not really make."""

from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import CostPoint, PatternSearch, pattern_of_duals, solve_dso_lp_with_duals
from flexclear.models.dso.kkt import BlockProgram, ahead, block_program, merit_pairs
from flexclear.models.dso.subproblem import Subproblem, SubproblemSolution
from flexclear.models.network.grid import Floats
from flexclear.models.solver.program import OutOfTime, Solver

_MOST_BLOCKING_CUTS = 200


def search_by_milp(block: Block, subproblem: Subproblem, deadline: float = inf) -> SubproblemSolution:
    """λ0 = 0 can admit a y that is not the DSO's optimum, so each solution is checked against the DSO's own LP."""
    milp = block_program(block)
    program = milp.program
    program.constrain(block.a[None, :], milp.bought, subproblem.low, subproblem.high)
    costs = program.column_table()[2]
    costs *= subproblem.cost_weight
    costs[milp.bought] += subproblem.price * block.a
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
        held = milp.held(block, optimum.values)
        claimed = np.where(block.useful, np.clip(optimum.values[milp.bought], held, block.ceiling), held)
        dso = solve_dso_lp_with_duals(block, held, claimed)
        pattern = pattern_of_duals(block, dso, _one_way(block, dso.values, claimed))
        point = search.best(pattern, subproblem.cost_weight, subproblem.price, subproblem.low, subproblem.high)
        if point is not None:
            points.append(point)
            best = min(best, subproblem.value(point))
        if best <= bound + tolerance or not cut_off_saving(solver, milp, block, optimum.values, dso.values - claimed):
            break
        _hold_to_merit_order(solver, milp, block, optimum.values)
    return SubproblemSolution(min(bound, best), tuple(sorted(points, key=subproblem.value, reverse=True)))


def _hold_to_merit_order(solver: Solver, milp: BlockProgram, block: Block, values: Floats) -> None:
    """Add the merit order that holds while only these rows are tight. With many bids, one cut at a time is too slow."""
    per_price = (block.G / block.dso_price)[:, milp.useful]
    tight = values[milp.tight] > 0.5
    helping = np.flatnonzero((per_price[tight] < 0).any(axis=0))
    for better, worse in zip(*(helping[side] for side in merit_pairs(per_price[tight][:, helping])), strict=True):
        otherwise = milp.tight[~ahead(per_price[:, better], per_price[:, worse])]
        if len(otherwise):  # the rest are in the program already
            columns = np.append(otherwise, [milp.used_up[better], milp.left_alone[worse]])
            solver.add_row(columns, np.ones(len(columns)), 1.0, inf)


def _one_way(block: Block, dso: Floats, claimed: Floats) -> Floats:
    """The u whose directions a pattern keeps: the MILP's if it is as good for the DSO, since it respects (3k)."""
    return claimed if block.dso_price @ (claimed - dso) <= tolerances.DSO_INDIFFERENT else dso


def cut_off_saving(solver: Solver, milp: BlockProgram, block: Block, values: Floats, saving: Floats) -> bool:
    """Add the cut that something must stop the DSO from moving along `saving`. False if there is nothing to cut."""
    if -block.dso_price @ saving <= tolerances.NOISE_COST or abs(saving).max() <= tolerances.DSO_MOVES_MW:
        return False
    step = saving[milp.useful]
    blockers = np.concatenate(
        [
            milp.tight[block.G @ saving > tolerances.ROW_KEPT],
            milp.left_alone[step < -tolerances.NOISE_MW],
            milp.used_up[step > tolerances.NOISE_MW],
        ]
    )
    blockers = blockers[values[blockers] < 0.5]  # one that is 1 already can be here only through rounding
    solver.add_row(blockers, np.ones(len(blockers)), 1.0, inf)
    return True
