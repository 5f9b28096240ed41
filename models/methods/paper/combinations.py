"""The embedded model by Algorithm 1. The master picks which of a few bids the TSO may turn up.

The sub-problem is the whole window as one MILP: the paper's transmission equations, and each block's optimality
conditions with normalised multipliers. It is solved from arrays, because Pyomo cannot solve in two threads at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np
import pyomo.core as pyo

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import solve_dso_lp_with_duals
from flexclear.models.dso.kkt import BlockProgram, block_program, single_buyer_program
from flexclear.models.dso.milp_search import cut_off_saving
from flexclear.models.formulation.transmission import (
    Change,
    add_power_balance,
    minimise_operating_cost,
    transmission_model,
)
from flexclear.models.market.results import MethodError, SolverError
from flexclear.models.market.window import Place
from flexclear.models.methods.paper.algorithm_one import Combination, Cut, logic_based_benders
from flexclear.models.methods.paper.reading import buying_nothing, refuse_energy_limits
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.from_pyomo import compile_model
from flexclear.models.solver.program import OutOfTime, Program, Solver
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.linear_window import LinearWindow, Purchases

# Each one more doubles the work, and a sub-problem of the paper's size takes seconds, in each round of the AC check.
MOST_COMPLICATING_BIDS = 8
_MOST_SOLVES = 500


@dataclass(frozen=True, eq=False)
class WindowMilp:
    """(11). Closing one of the rows `switches` holds the TSO's purchase of a complicating bid at 0."""

    program: Program
    blocks: Mapping[Place, Block]
    milps: Mapping[Place, BlockProgram]  # with the columns that they have in `program`
    switches: Ints
    closed_at: Floats


def solve(linear: LinearWindow, context: SolveContext) -> Purchases:
    refuse_energy_limits(linear, "combinations")
    place, bids = complicating_bids(linear)
    problem = window_milp(linear, place, bids)
    search = logic_based_benders(
        len(bids), partial(calculate_cut, problem, context.deadline.at), context, place.network
    )
    finished = all(cut.finished for cut in search.cuts.values())
    # Every combination is a restriction of the one that allows all, which matters if the deadline left some unsolved.
    lower = search.lower_bound if finished else max(search.lower_bound, search.cuts[(True,) * len(bids)].bound)
    if (values := search.best.values) is None:
        if finished:
            raise SolverError("HiGHS found no solution for any combination.")
        return buying_nothing(linear, lower)
    tso_mw, bought_mw = {}, {}
    for place, block in linear.blocks.items():
        held, bought_mw[place] = _purchases(block, problem.milps[place], values)
        tso_mw[place] = held - block.floor
    upper = search.best.objective
    return Purchases(tso_mw, bought_mw, min(lower, upper), finished or upper - lower <= allowed_gap(upper))


def complicating_bids(linear: LinearWindow) -> tuple[Place, list[int]]:
    """The binding interval's PV and wind bids in one feeder, as in Table II: the feeder with the fewest, of any."""
    candidates = {
        place: [index for index, bid in enumerate(block.bids) if bid.kind in ("pv", "wind") and bid.sign > 0]
        for place, block in linear.blocks.items()
        if place.period == 0 and place in linear.feeders
    }
    place = min((place for place in candidates if candidates[place]), key=lambda p: len(candidates[p]), default=None)
    if place is None:
        return linear.window.places(0)[0], []
    if (count := len(candidates[place])) > MOST_COMPLICATING_BIDS:
        raise MethodError(
            f'Feeder "{place.network}" has {count} PV and wind bids in the interval, so the '
            f"combinations method would solve 2^{count} problems, which could take hours. It takes up to "
            f"{MOST_COMPLICATING_BIDS} such bids. Use the method interface, which reaches the same optimum."
        )
    return place, candidates[place]


def window_milp(linear: LinearWindow, chosen: Place, bids: list[int]) -> WindowMilp:
    model = transmission_model(linear)  # (2), (3e), (3h), (3i)
    model.change = pyo.Var(sorted({(p.period, node) for p in linear.blocks for node in linear.nodes(p).tolist()}))
    add_power_balance(model, linear, [Change(t, node, mw) for (t, node), mw in model.change.items()])  # (4b)
    minimise_operating_cost(model)  # (10a), to which each block adds what the TSO pays there
    program, column_of = compile_model(model)

    link = dict(zip(model.change, program.rows(len(model.change), 0.0, 0.0).tolist(), strict=True))
    changes = np.array([column_of[id(mw)] for mw in model.change.values()], dtype=np.int64)
    program.put(np.array(list(link.values()), dtype=np.int64), changes, -1.0)
    milps = {}
    for place, block in linear.blocks.items():
        milps[place] = _include(program, block, linear.weight(place.period))  # (5), (6), (10c)
        rows = np.array([link[place.period, node] for node in linear.nodes(place).tolist()], dtype=np.int64)
        program.put(rows, milps[place].bought, block.a)  # (4c)

    milp = milps[chosen]
    switches = program.each((milp.bought[bids], 1.0))  # (11b), on u − y: the DSO may still buy the bid
    shared = np.isin(bids, milp.useful)
    program.put(switches[shared], milp.by_dso[np.searchsorted(milp.useful, np.array(bids)[shared])], -1.0)
    program.column_table(), program.row_table(), program.entries()  # joined now, so that threads only read them
    return WindowMilp(program, linear.blocks, milps, switches, linear.blocks[chosen].floor[bids])


def _include(program: Program, block: Block, weight: float) -> BlockProgram:
    if block.useful.any():
        own = block_program(block)
    else:
        none = np.empty(0, dtype=np.int64)
        own = BlockProgram(*single_buyer_program(block), *[none] * 6)
    first = program.include(own.program, weight)
    columns = ("bought", "by_dso", "multipliers", "tight", "left_alone", "used_up")
    moved = {name: getattr(own, name) + first for name in columns}
    return replace(own, program=program, **moved)


def _purchases(block: Block, milp: BlockProgram, values: Floats) -> tuple[Floats, Floats]:
    """What is bought before the DSO reacts, and after."""
    held = milp.held(block, values)
    return held, np.where(block.useful, np.clip(values[milp.bought], held, block.ceiling), held)


def calculate_cut(problem: WindowMilp, deadline: float, allowed: Combination) -> Cut:
    """(14) for one combination. An answer counts only once every DSO's own LP agrees with it."""
    solver = Solver(problem.program, presolve=True, gap=allowed_gap(0.0) / 2)
    solver.set_limits(problem.switches, -inf, np.where(allowed, inf, problem.closed_at))
    bound = -inf
    for _ in range(_MOST_SOLVES):
        try:
            optimum = solver.solve(deadline)
        except OutOfTime:
            return Cut(bound, finished=False)
        if optimum is None:
            return Cut(inf)
        bound = max(bound, optimum.bound)
        if not _cut_off_false_reactions(solver, problem, optimum.values):
            return Cut(min(bound, optimum.objective), optimum.objective, optimum.values, optimum.finished)
    raise SolverError("The combinations method found no answer that the DSOs would follow. Use the method interface.")


def _cut_off_false_reactions(solver: Solver, problem: WindowMilp, values: Floats) -> bool:
    added = False
    for place, block in problem.blocks.items():
        if block.useful.any():
            held, claimed = _purchases(block, problem.milps[place], values)
            saving = solve_dso_lp_with_duals(block, held, claimed).values - claimed
            if -block.dso_price @ saving > tolerances.DSO_INDIFFERENT:
                added |= cut_off_saving(solver, problem.milps[place], block, values, saving)
    return added
