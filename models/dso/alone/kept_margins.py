"""How much of its margins for forecast error a feeder can keep."""

from collections.abc import Sequence

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_dso_choices, committed_to
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.linear_feeder import LinearFeeder, eliminate
from flexclear.models.dso.shedding import relief_by_shedding
from flexclear.models.market.window import Feeder
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.physics.operating_point import OperatingPoint
from flexclear.models.solver.program import Program, Solver


def wanted_margins(feeder: Feeder) -> Floats:
    """By row."""
    wanted = np.zeros(limits_of(feeder.grid).count)
    for row, amount in feeder.margins:
        wanted[row] = amount
    return wanted


def with_margins(
    plain: Sequence[LinearFeeder], held: Sequence[Floats], energy: EnergyRows | None = None
) -> list[LinearFeeder] | None:
    """One period, or all that energy limits join, with what the DSO's bids can give of each margin.

    It chooses its shaped bids anew, on top of what the TSO has `held`. None if it cannot keep even the plain limits.
    """
    program, weights = Program(), energy.probabilities if energy else (1.0,)
    blocks = [linear.block.uncommitted(mw) for linear, mw in zip(plain, held, strict=True)]
    columns = [_add_period(program, *period) for period in zip(plain, blocks, weights, strict=True)]
    if energy:
        energy.add_to(program, np.concatenate(columns))
    if (optimum := Solver(program).solve()) is None:
        return None
    found = []
    for linear, block, own in zip(plain, blocks, columns, strict=True):
        wanted, bought = wanted_margins(linear.feeder), optimum.values[own]
        left = linear.room - linear.per_bid.on_rows @ bought
        kept = np.where(left > wanted - tolerances.ROW_KEPT * linear.row_scale, wanted, left.clip(0))
        bids = committed_to(block, bought)
        found.append(eliminate(linear.feeder, linear.per_bid, linear.shedding, bids, linear.tightening, kept))
    return found


def with_spare_room_kept(linear: LinearFeeder, point: OperatingPoint, bought: Floats) -> LinearFeeder:
    """No more is bought, but the TSO may still not use up the room that there is."""
    room = np.minimum(limits_of(linear.feeder.grid).room(point), linear.room - linear.per_bid.on_rows @ bought)
    kept = room.clip(0, wanted_margins(linear.feeder))
    return eliminate(linear.feeder, linear.per_bid, linear.shedding, linear.block, linear.tightening, kept)


def _add_period(program: Program, linear: LinearFeeder, block: Block, weight: float) -> Ints:
    """In place of dearer bids the DSO may pretend to shed, at the value of lost load. Returns the columns of u.

    That counts towards the margins only, and is how far they give way. A price on each row would add up along a
    feeder, and make the DSO pay many times that.
    """
    feeder, on_rows, wanted = linear.feeder, linear.per_bid.on_rows, wanted_margins(linear.feeder)
    declined = np.isin(np.arange(len(block.bids)), list(block.declined))
    most = np.where(declined, block.floor, block.ceiling)
    columns = program.columns(len(block.bids), block.floor, most, weight * block.counted_price * ~declined)
    add_dso_choices(program, columns, block)
    rows = np.flatnonzero((linear.row_scale > 0) & (greatest(on_rows, block.floor, most) > linear.room - wanted))
    if len(rows):
        scale = linear.row_scale[rows]
        G, h = on_rows[rows] / scale[:, None], linear.room[rows] / scale
        relief = np.maximum(relief_by_shedding(feeder, linear.linearisation, rows), 0) / scale[:, None]
        pretended = np.hstack([relief, np.eye(len(rows))])  # where nothing could be shed, a MW of the strongest bid
        giving_way = program.columns(pretended.shape[1], cost=weight * feeder.value_of_lost_load)
        program.constrain(G, columns, high=h + block.margin)
        program.constrain(np.hstack([G, -pretended]), np.append(columns, giving_way), high=h - wanted[rows] / scale)
    return columns
