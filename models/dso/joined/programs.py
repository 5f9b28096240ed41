"""The linear programs of a joined block: what both operators may buy, its patterns, and what its energy is worth."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_bid_shapes, add_one_direction_per_bus, add_proportions, chosen_bounds
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.follower_lp import Pattern, solve_dso_lp_with_duals
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Program, ProgramSolution, Solver

_BINDING_FIRST = 1000.0  # how much rather a later interval's limits are widened than the binding one's


class JoinedProgram(NamedTuple):
    """Its cost is what the TSO pays, for an hour of each period."""

    program: Program
    bought: Ints  # u
    by_dso: Ints  # y
    limits: Ints  # the rows of G


def _both_buying(joined: JoinedBlock, low: Floats, high: Floats, open_to_dso: Flags) -> JoinedProgram:
    program, energy, floor = Program(), joined.energy, joined.floor
    program.constant = -float(joined.price @ floor)
    bought = program.columns(len(floor), low, high, joined.price, 3 + joined.rank)
    by_dso = program.columns(len(floor), high=joined.left * open_to_dso, cost=-joined.price, preference=-1.0)
    limits = program.constrain(joined.G, bought, high=joined.h)
    program.each((bought[open_to_dso], 1.0), (by_dso[open_to_dso], -1.0), low=floor[open_to_dso])
    if open_to_dso.any() or floor.any():  # the TSO may not count on energy that the DSO would have to put in
        program.put_matrix(program.constrain(energy.E, bought, high=energy.e + energy.E @ floor), by_dso, -energy.E)
    if joined.alone_bill < inf:
        columns, allowed = np.append(by_dso, program.columns(1, cost=1.0)), joined.alone_bill + program.constant
        program.constrain(np.append(joined.price, -1.0)[None], columns, high=allowed)
    return JoinedProgram(program, bought, by_dso, limits)


def one_buyer_program(joined: JoinedBlock) -> JoinedProgram:
    both = _both_buying(joined, joined.floor, joined.ceiling, np.zeros(len(joined.floor), dtype=bool))
    for block, bought in joined.each(both.bought):
        add_one_direction_per_bus(both.program, bought, block)
        add_bid_shapes(both.program, bought, block)
    return both


def relaxed_program(joined: JoinedBlock) -> JoinedProgram:
    """All the rules but (3k), and that the DSO buys at least cost. A search adds those."""
    both = _both_buying(joined, joined.floor, joined.ceiling, joined.useful)
    for block, bought in joined.each(both.bought):
        add_bid_shapes(both.program, bought, block)
    return both


def pattern_program(joined: JoinedBlock, pattern: Pattern) -> JoinedProgram:
    """The TSO may still buy a bid that the DSO wants, since only its own charging gives it energy to take."""
    both = _both_buying(joined, pattern.low, pattern.high, ~pattern.by_tso)
    both.program.row_table()[0, both.limits[pattern.tight]] = joined.h[pattern.tight]
    for block, bought in joined.each(both.bought):
        add_proportions(both.program, bought, block)
    return both


def _chosen_bounds(joined: JoinedBlock, bought: Floats, free: Flags) -> tuple[Floats, Floats]:
    low, high = zip(*(chosen_bounds(*period) for period in joined.each(bought, free)), strict=True)
    return np.concatenate(low), np.concatenate(high)


def single_buyer_pattern(joined: JoinedBlock, bought: Floats) -> Pattern:
    every = np.ones(len(bought), dtype=bool)
    return Pattern(*_chosen_bounds(joined, bought, ~every), np.zeros(len(joined.h), dtype=bool), every)


def pattern_holding(joined: JoinedBlock, tight: Flags, left_alone: Flags, used_up: Flags, bought: Floats) -> Pattern:
    """With the yes-or-no choices of `bought`. To keep a row tight, turning any site both ways could pay."""
    low, high = _chosen_bounds(joined, bought, np.ones(len(bought), dtype=bool))
    high = np.maximum(high, bought)  # what is too little to count as bought may still be needed for a tight row
    return Pattern(np.where(used_up, joined.ceiling, low), np.where(used_up, joined.ceiling, high), tight, left_alone)


def reaction(joined: JoinedBlock, tso_mw: Floats, bought: Floats) -> ProgramSolution:
    """The DSO's optimum on top of x, with its duals. `bought` is a u that keeps the rows but for rounding."""
    held = np.clip(joined.floor + tso_mw, joined.floor, joined.ceiling)
    return solve_dso_lp_with_duals(joined, held, np.where(joined.useful, np.clip(bought, held, joined.ceiling), held))


def energy_values(joined: JoinedBlock, costs: Floats, low: Floats, high: Floats, bought: Floats) -> Floats:
    """By bid, what a MWh of it costs in other periods, to a buyer with these costs and bounds.

    Every row is nudged looser, so that a room that is just enough has no price.
    """
    program, energy = Program(), joined.energy
    columns = program.columns(
        len(bought), np.minimum(low, bought), np.maximum(high, bought), joined.probability * costs
    )
    nudge = tolerances.FEEDER_NUDGE_SHARE * max(bought.max(), tolerances.SMALLEST_SCALE_MW)
    program.constrain(joined.G, columns, high=np.maximum(joined.h, joined.G @ bought) + nudge)
    duals = Solver(program).must_solve("the value of stored energy").row_duals[joined.first_energy_row :]
    return -(duals @ energy.E) / joined.probability


def with_room_for_energy(feeders: Sequence[LinearFeeder], energy: EnergyRows) -> list[LinearFeeder]:
    """Each period's limits widened by as much as the DSO lacks the energy to keep them.

    What is shed was settled on one linearisation, and on another it can be a little short.
    """
    joined = JoinedBlock(tuple(feeder.block for feeder in feeders), energy)
    if (joined.G @ joined.floor <= joined.h).all():
        return list(feeders)
    program, periods = Program(), np.arange(len(feeders))
    bought = program.columns(len(joined.floor), joined.floor, np.where(joined.useful, joined.ceiling, joined.floor))
    short = program.columns(len(feeders), cost=np.where(periods, 1.0, _BINDING_FIRST))
    spare = np.where(np.arange(len(joined.h)) < joined.first_energy_row, tolerances.FEW_BIDS_ROOM / 2, 0.0)
    rows = program.constrain(joined.G, bought, high=joined.h - spare)
    program.put(rows[spare > 0], np.repeat(short, [len(block.h) for block in joined.blocks]), -1.0)
    added = Solver(program).must_solve("a feeder's room for its energy limits").values[short]
    return [
        feeder.widened(mw + tolerances.FEW_BIDS_ROOM / 2) if mw > 0 else feeder
        for feeder, mw in zip(feeders, added, strict=True)
    ]
