"""How much of its margins for forecast error a feeder can keep."""

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import greatest
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.dso.shedding import relief_by_shedding
from flexclear.models.market.window import Feeder
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.solver.program import Program, Solver


def wanted_margins(feeder: Feeder) -> Floats:
    """By row."""
    wanted = np.zeros(limits_of(feeder.grid).count)
    for row, amount in feeder.margins:
        wanted[row] = amount
    return wanted


def affordable_margins(linear: LinearFeeder) -> Floats | None:
    """By row, what the DSO's bids can give of each margin. None if they cannot keep even the limits of `linear`.

    In place of dearer bids it may pretend to shed, at the value of lost load. That counts towards the margins only,
    and is how far they give way. A price on each row would add up along a feeder, and make the DSO pay many times that.
    """
    feeder, block, on_rows = linear.feeder, linear.block, linear.per_bid.on_rows
    wanted, most = wanted_margins(feeder), np.where(block.closed_to_dso, block.floor, block.ceiling)
    rows = np.flatnonzero((linear.row_scale > 0) & (greatest(on_rows, block.floor, most) > linear.room - wanted))
    bought = block.floor
    if len(rows):
        scale = linear.row_scale[rows]
        G, h = on_rows[rows] / scale[:, None], linear.room[rows] / scale
        relief = np.maximum(relief_by_shedding(feeder, linear.linearisation, rows), 0) / scale[:, None]
        pretended = np.hstack([relief, np.eye(len(rows))])  # where nothing could be shed, a MW of the strongest bid
        program, lost_load = Program(), feeder.value_of_lost_load
        price = np.where(block.closed_to_dso, 0.0, block.counted_price)
        columns = program.columns(len(block.bids), block.floor, most, price)
        giving_way = program.columns(pretended.shape[1], cost=lost_load)
        program.constrain(G, columns, high=h + block.margin)
        program.constrain(np.hstack([G, -pretended]), np.append(columns, giving_way), high=h - wanted[rows] / scale)
        if (optimum := Solver(program).solve()) is None:
            return None
        bought = optimum.values[columns]
    left = linear.room - on_rows @ bought
    return np.where(left > wanted - tolerances.ROW_KEPT * linear.row_scale, wanted, left.clip(0))
