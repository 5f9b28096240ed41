"""What a feeder's bids do to its limits and its import, with v² and θ eliminated."""

from dataclasses import dataclass

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.physics.linearisation import Linearisation, limits_of


def at_nodes(nodes: Ints, values: Floats | Phasors, size: int) -> np.ndarray:
    """A column for each value, with it at its node."""
    columns = np.zeros((size, len(nodes)), dtype=values.dtype)
    columns[nodes, np.arange(len(nodes))] = values
    return columns


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """For one MW of each bid."""

    linearisation: Linearisation
    on_rows: Floats
    on_import: Floats
    ignored: Floats  # by row: the negligible effects of what was bought at the operating point

    def at(self, demand: Phasors) -> tuple[Floats, float]:
        """Each row's room and the import, with this demand and no bid bought. Rows stay exact at the point."""
        room, import_mw = self.linearisation.at(demand)
        return room - self.ignored, import_mw


def sensitivities_of(linearisation: Linearisation, bids: Block, bought_at_point: Floats) -> Sensitivities:
    grid = linearisation.point.grid
    effects = linearisation.effects(at_nodes(bids.nodes, bids.sign, grid.size))
    on_rows = effects[:-1]
    yardstick = abs(on_rows).max(axis=1, keepdims=True, initial=0)
    yardstick[len(limits_of(grid).nodes) :] = 1.0
    counted = np.where(abs(on_rows) < tolerances.NEGLIGIBLE_EFFECT * yardstick, 0.0, on_rows)
    return Sensitivities(linearisation, counted, effects[-1], (on_rows - counted) @ bought_at_point)
