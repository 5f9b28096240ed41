"""Solves one linearised window: a method finds the purchases, and one final LP settles ties and prices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.designs import Design
from flexclear.models.dso.bid_shapes import chosen_bounds
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import Pattern, pattern_at
from flexclear.models.dso.joined.programs import pattern_program, single_buyer_pattern
from flexclear.models.market.window import Place
from flexclear.models.methods.registry import Method
from flexclear.models.network.grid import Floats
from flexclear.models.solver.context import SolveContext
from flexclear.models.tso.assembly import Piece, joined_pieces, piece_over
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import Master, MasterSolution


@dataclass(frozen=True, eq=False)
class WindowSolution:
    """A linearised window, decided."""

    linear: LinearWindow
    dispatch: MasterSolution
    tso_mw: Mapping[Place, Floats]
    bought_mw: Mapping[Place, Floats]
    objective: float
    lower_bound: float
    finished: bool
    pieces: Mapping[Place, Piece]  # each block, held to its pattern


def solve_linear(master: Master, design: Design, method: Method, context: SolveContext) -> WindowSolution:
    """The final LP keeps the method's yes-or-no choices."""
    linear = master.linear
    purchases = method(master, context)
    patterns = {}
    for place, block in linear.separate.items():
        if place in purchases.patterns:
            patterns[place] = purchases.patterns[place]
        elif design.foresees_dso and block.useful.any():
            patterns[place] = pattern_at(block, purchases.tso_mw[place], purchases.bought_mw[place])
        else:
            patterns[place] = _single_buyer_pattern(block, purchases.bought_mw[place])
    joined = {
        name: purchases.joined_patterns.get(name)
        or single_buyer_pattern(block, linear.stacked(name, purchases.bought_mw))
        for name, block in linear.joined.items()
    }
    return finish(master, patterns, joined, purchases.lower_bound, purchases.finished)


def harming_no_more(master: Master, linear: LinearWindow, solve: Callable[[Master], WindowSolution]) -> WindowSolution:
    """Outages and margins may add no harm. It is first taken that there is none without them either."""
    master.use(linear)
    solution = solve(master)
    dispatch = solution.dispatch
    dearest = max(abs(prices).max() for prices in dispatch.prices)
    harmless = dearest < linear.window.value_of_lost_load and max(dispatch.harm_mw) <= tolerances.NOISE_MW
    if harmless or not any(watched.surcharge for watched in dispatch.watched):
        return solution
    plain = Master(linear, precautions=False)
    plain.use(linear)
    harm_mw = solve(plain).dispatch.harm_mw
    allowed = tuple(mw + tolerances.BALANCE_MW if mw > tolerances.NOISE_MW else 0.0 for mw in harm_mw)
    if not any(allowed):
        return solution
    master.use(replace(linear, unavoidable_harm_mw=allowed))
    return solve(master)


def _single_buyer_pattern(block: Block, bought: Floats) -> Pattern:
    return Pattern(*chosen_bounds(block, bought), np.zeros(len(block.h), dtype=bool), np.ones(len(bought), dtype=bool))


def finish(
    master: Master, patterns: Mapping[Place, Pattern], joined: Mapping[str, Pattern], lower_bound: float, finished: bool
) -> WindowSolution:
    linear = master.linear
    pieces = {place: piece_over(linear, place, *held.program(linear.blocks[place])) for place, held in patterns.items()}
    for name, held in joined.items():
        pieces |= joined_pieces(linear, name, pattern_program(linear.joined[name], held))
    dispatch = master.solve(pieces, final=True)
    bought, tso_mw = {}, {}
    for place, block in linear.blocks.items():
        values, by_dso = np.split(dispatch.values[place], [len(block.bids)])
        extra = np.clip(values, block.floor, block.ceiling) - block.floor
        # Rounding must not show as a purchase, or as a bid not quite used up.
        whole = block.left
        extra = np.where(
            extra < tolerances.ROUNDING_MW, 0.0, np.where(extra > whole - tolerances.ROUNDING_MW, whole, extra)
        )
        bought[place] = block.floor + extra
        if place in patterns:
            tso_mw[place] = extra * patterns[place].by_tso
        else:
            own = values - block.floor - by_dso
            tso_mw[place] = np.where(by_dso < tolerances.ROUNDING_MW, extra, own * (own >= tolerances.ROUNDING_MW))
    objective = dispatch.objective
    return WindowSolution(linear, dispatch, tso_mw, bought, objective, min(lower_bound, objective), finished, pieces)


def redispatch(master: Master, bought: Mapping[Place, Floats]) -> WindowSolution:
    """The generators' best, with all purchases given. The window must have no energy rows left."""
    patterns = {
        place: replace(_single_buyer_pattern(block, bought[place]), low=bought[place], high=bought[place])
        for place, block in master.linear.blocks.items()
    }
    return finish(master, patterns, {}, -np.inf, finished=True)
