"""What the loss of one branch does to the flows on the others: line outage distribution factors."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flexclear.models import tolerances
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Contingencies, Grid, Ints


class Outages:
    """After the loss of branch `lost[k]`, branch l carries f(l) + factors[l, k]·f(lost[k])."""

    def __init__(self, grid: Grid, branches: Ints) -> None:
        moved = dc_flows_of(grid).transfers(branches)
        detour = 1 - moved[branches, np.arange(len(branches))]  # the share that takes other ways even now
        splits = abs(detour) < tolerances.NO_DETOUR
        splits[splits] = [_splits(grid, branch) for branch in branches[splits]]
        self.splitting, self.lost = branches[splits], branches[~splits]
        self.factors = moved[:, ~splits] / detour[~splits]
        self.factors[abs(self.factors) < tolerances.ZERO_FLOW_SHARE] = 0.0
        self.factors[self.lost, np.arange(len(self.lost))] = -1.0
        self.column = np.full(len(grid.from_node), -1)  # of each branch in `factors`
        self.column[self.lost] = np.arange(len(self.lost))


def _splits(grid: Grid, branch: int) -> bool:
    ends = np.delete(grid.from_node, branch), np.delete(grid.to_node, branch)
    joined = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(grid.size, grid.size))
    return bool(connected_components(joined, directed=False, return_labels=False) > 1)


@lru_cache(maxsize=4)
def outages_of(grid: Grid, contingencies: Contingencies) -> Outages:
    """A branch that is out already cannot be lost."""
    chosen = np.full(len(grid.from_node), contingencies == "all")
    for one, other, circuit in () if contingencies == "all" else contingencies:
        between = ((grid.from_bus == one) & (grid.to_bus == other)) | ((grid.from_bus == other) & (grid.to_bus == one))
        chosen |= between & (circuit is None or grid.circuit == circuit)
    return Outages(grid, np.flatnonzero(chosen))
