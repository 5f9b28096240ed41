"""The method for a window in which no DSO reacts to the TSO: one MILP."""

from flexclear.models.dso.joined.programs import one_buyer_program
from flexclear.models.dso.kkt import single_buyer_program
from flexclear.models.solver.context import SolveContext
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.assembly import joined_pieces, piece_over
from flexclear.models.tso.linear_window import Purchases
from flexclear.models.tso.master import Master


def solve_directly(master: Master, context: SolveContext) -> Purchases:
    """One buyer of all that is above each block's floor."""
    linear = master.linear
    pieces = {place: piece_over(linear, place, *single_buyer_program(own)) for place, own in linear.separate.items()}
    for name, joined in linear.joined.items():
        pieces |= joined_pieces(linear, name, one_buyer_program(joined))
    dispatch = master.solve(pieces, gap=allowed_gap(0.0) / 2, deadline=context.deadline.at)
    context.log.record(dispatch.lower_bound, dispatch.objective)
    bought = {place: dispatch.values[place][: len(block.bids)] for place, block in linear.blocks.items()}
    tso_mw = {place: mw - linear.blocks[place].floor for place, mw in bought.items()}
    return Purchases(tso_mw, bought, dispatch.lower_bound, dispatch.finished)
