"""A feeder's linearised network, (1), with every angle and squared voltage kept, scaled for a solver."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.dso.block import greatest
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.network.ac_power_flow import admittances
from flexclear.models.network.grid import Flags, Floats


@dataclass(frozen=True, eq=False)
class FeederEquations:
    """With u what is bought of each bid, and s the change in (θ, v²) that follows:

        jacobian·s + demand·u = 0                 (1b) to (1e), (5b), in MW and Mvar
        limits·s − ignored·u ≤ room               (1h) to (1j)
        import = to_import·s + at_head·u + const  (4c)

    `ignored` holds the effects on a limit that every method counts as none, so that all solve the same problem.
    """

    jacobian: sparse.csr_array
    demand: sparse.csr_array
    limits: sparse.csr_array
    ignored: sparse.csr_array
    room: Floats
    most_room: Floats  # that any purchases can leave
    needed: Flags  # the limits that the others and the bids' quantities do not imply
    eases: Flags  # by limit and bid
    to_import: sparse.csr_array  # one row
    at_head: Floats


def feeder_equations(linear: LinearFeeder) -> FeederEquations:
    grid, block, model = linear.feeder.grid, linear.block, linear.linearisation
    free = admittances(grid).free
    by_node = np.zeros((grid.size, len(block.bids)))
    by_node[block.nodes, np.arange(len(block.bids))] = block.sign

    # A short cable moves θ by a millionth for each MW, which a solver would take for zero.
    jacobian = sparse.csr_array(model.jacobian * grid.base_mva)
    per_state = sparse.diags_array(1 / abs(jacobian).max(axis=0).toarray().ravel())
    rows = np.flatnonzero(linear.row_scale)  # bids cannot move the others
    scale = linear.row_scale[rows]
    effects = model.effects(by_node)[rows] / scale[:, None]
    ignored = effects - linear.per_bid.on_rows[rows] / scale[:, None]
    room, counted = linear.room[rows] / scale, effects - ignored
    return FeederEquations(
        jacobian=_cleaned(jacobian @ per_state),
        demand=_cleaned(np.vstack([by_node[free], np.zeros_like(by_node[free])])),
        limits=_cleaned(sparse.diags_array(1 / scale) @ model.gradient[rows] @ per_state),
        ignored=_cleaned(ignored),
        room=room,
        most_room=room + greatest(-counted, block.floor, block.ceiling),
        needed=np.isin(rows, linear.rows),
        eases=counted < 0,
        to_import=_cleaned(model.gradient[[-1]] @ per_state),
        at_head=by_node[grid.slack],
    )


def _cleaned(matrix: sparse.sparray | Floats) -> sparse.csr_array:
    cleaned = sparse.csr_array(matrix)
    cleaned.data[abs(cleaned.data) < tolerances.ZERO_COEFFICIENT] = 0.0
    cleaned.eliminate_zeros()
    return cleaned
