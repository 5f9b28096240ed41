"""The four ways to coordinate, on one linearised window: who decides what, and in which order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.deliverability import deliverable_by_place
from flexclear.models.dso.bid_shapes import chosen_bounds
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import Pattern, pattern_at
from flexclear.models.dso.kkt import single_buyer_program
from flexclear.models.methods.interface_benders import solve_at_interface
from flexclear.models.network.grid import Floats
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.linear_window import TRANSMISSION, Effort, LinearWindow, Place, Purchases
from flexclear.models.tso.master import Master, MasterSolution, piece_over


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


def solve_directly(master: Master, effort: Effort) -> Purchases:
    """One buyer of all that is above each block's floor, in one MILP."""
    linear = master.linear
    pieces = {place: piece_over(linear, place, *single_buyer_program(block)) for place, block in linear.blocks.items()}
    dispatch = master.solve(pieces, gap=allowed_gap(0.0) / 2, deadline=effort.deadline)
    effort.record(dispatch.lower_bound, dispatch.objective)
    tso_mw = {place: bought - linear.blocks[place].floor for place, bought in dispatch.values.items()}
    return Purchases(tso_mw, dispatch.values, dispatch.lower_bound, dispatch.finished)


def _run(method: str, master: Master, effort: Effort) -> Purchases:
    if method == "interface":
        return solve_at_interface(master, effort)
    if method == "direct":
        return solve_directly(master, effort)
    # The paper's own methods are loaded only when asked for.
    return import_module(f"flexclear.models.methods.paper.{method}").solve(master.linear, effort)


def solve_linear(master: Master, model: str, method: str, effort: Effort) -> WindowSolution:
    """Solve by a method, then settle ties and prices in one final LP that keeps the method's yes-or-no choices."""
    linear = master.linear
    purchases = _run(method, master, effort)
    patterns = {}
    for place, block in linear.blocks.items():
        if place in purchases.patterns:
            patterns[place] = purchases.patterns[place]
        elif model == "embedded" and block.useful.any():
            patterns[place] = pattern_at(block, purchases.tso_mw[place], purchases.bought_mw[place])
        else:
            patterns[place] = _single_buyer_pattern(block, purchases.bought_mw[place])
    return finish(master, patterns, purchases.lower_bound, purchases.finished)


def _single_buyer_pattern(block: Block, bought: Floats) -> Pattern:
    return Pattern(*chosen_bounds(block, bought), np.zeros(len(block.h), dtype=bool), np.ones(len(bought), dtype=bool))


def finish(master: Master, patterns: Mapping[Place, Pattern], lower_bound: float, finished: bool) -> WindowSolution:
    linear = master.linear
    pieces = {place: piece_over(linear, place, *held.program(linear.blocks[place])) for place, held in patterns.items()}
    dispatch = master.solve(pieces, final=True)
    bought, tso_mw = {}, {}
    for place, block in linear.blocks.items():
        extra = np.clip(dispatch.values[place], block.floor, block.ceiling) - block.floor
        # Rounding must not show as a purchase, or as a bid not quite used up.
        whole = block.ceiling - block.floor
        extra = np.where(
            extra < tolerances.ROUNDING_MW, 0.0, np.where(extra > whole - tolerances.ROUNDING_MW, whole, extra)
        )
        bought[place], tso_mw[place] = block.floor + extra, extra * patterns[place].by_tso
    objective = dispatch.objective
    return WindowSolution(linear, dispatch, tso_mw, bought, objective, min(lower_bound, objective), finished)


def redispatch(master: Master, bought: Mapping[Place, Floats]) -> WindowSolution:
    """The generators' best, with all purchases given."""
    patterns = {
        place: replace(_single_buyer_pattern(block, bought[place]), low=bought[place], high=bought[place])
        for place, block in master.linear.blocks.items()
    }
    return finish(master, patterns, -np.inf, finished=True)


def as_seen_by(model: str, linear: LinearWindow, alone: Mapping[Place, Floats], effort: Effort) -> LinearWindow:
    """The window with each block as the TSO meets it. `alone` is what each DSO buys if the TSO buys nothing."""
    feeders = dict(linear.feeders)
    deliverable = deliverable_by_place(feeders, effort) if model == "exogenous" else {}
    for place, feeder in linear.feeders.items():
        block = feeder.block
        if model == "sequential":  # the DSO has bought, and is held to it
            feeders[place] = feeder.with_floor(alone[place])
        elif model == "common" and len(block.h):  # with no rows left, a floor is all that keeps the feeder safe
            feeders[place] = replace(feeder, block=replace(block, floor=np.zeros(len(block.bids))))
        elif model == "exogenous":  # (3c), (3f), (3g)
            expected = anticipated_mw(linear, place)
            rest = np.minimum(block.quantity - expected, [mw for mw, _ in deliverable[place]])
            seen = replace(block.without_limits(), quantity=rest, floor=np.zeros(len(rest)))
            feeders[place] = replace(feeder, block=seen, rows=feeder.rows[:0], import_mw=feeder.scheduled_mw(expected))
    return replace(linear, feeders=feeders)


def anticipated_mw(linear: LinearWindow, place: Place) -> Floats:
    """What the exogenous TSO expects the DSO to buy: a share of each bid that is open to it."""
    block = linear.blocks[place]
    if place[1] == TRANSMISSION:
        return np.zeros(len(block.bids))
    shares = linear.window.periods[place[0]].feeders[place[1]].anticipated_share
    return block.quantity * ~block.shaped * np.array([shares.get(bid.direction, 0.0) for bid in block.bids])
