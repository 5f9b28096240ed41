"""The method for a window in which no DSO reacts to the TSO: one MILP."""

from flexclear.models.dso.kkt import single_buyer_program
from flexclear.models.solver.context import SolveContext
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.assembly import piece_over
from flexclear.models.tso.linear_window import Purchases
from flexclear.models.tso.master import Master


def solve_directly(master: Master, context: SolveContext) -> Purchases:
    """One buyer of all that is above each block's floor."""
    linear = master.linear
    pieces = {place: piece_over(linear, place, *single_buyer_program(block)) for place, block in linear.blocks.items()}
    dispatch = master.solve(pieces, gap=allowed_gap(0.0) / 2, deadline=context.deadline.at)
    context.log.record(dispatch.lower_bound, dispatch.objective)
    tso_mw = {place: bought - linear.blocks[place].floor for place, bought in dispatch.values.items()}
    return Purchases(tso_mw, dispatch.values, dispatch.lower_bound, dispatch.finished)
