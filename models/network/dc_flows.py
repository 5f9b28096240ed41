"""Active power in the transmission grid: the lossless P-θ model, (2b) and (2d)."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flexclear.models import tolerances
from flexclear.models.network.grid import Floats, Grid


class DcFlows:
    """Branch flows as a function of what the nodes inject, with θ eliminated."""

    def __init__(self, grid: Grid) -> None:
        count = len(grid.from_node)
        self.susceptance_mw = grid.base_mva / (grid.x_pu * grid.tap)
        self.rating_mw = np.minimum(grid.rating_from_mva, grid.rating_to_mva)
        ends = (np.tile(np.arange(count), 2), np.concatenate([grid.from_node, grid.to_node]))
        self.incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), ends), shape=(count, grid.size))
        self._free = np.delete(np.arange(grid.size), grid.slack)
        self._by_angle = (sparse.diags_array(self.susceptance_mw) @ self.incidence[:, self._free]).tocsr()
        self._factors = splu((self.incidence[:, self._free].T @ self._by_angle).tocsc()) if len(self._free) else None
        self._shifted_mw = -self.susceptance_mw * grid.shift_rad
        self._shift_injection_mw = self.incidence.T @ self._shifted_mw
        self._shares: dict[int, Floats] = {}

    def flows(self, injection_mw: Floats) -> Floats:
        """Any imbalance is taken at the reference bus."""
        if self._factors is None:
            return self._shifted_mw
        angles = self._factors.solve((injection_mw - self._shift_injection_mw)[self._free])
        return self._by_angle @ angles + self._shifted_mw

    def shares(self, branch: int) -> Floats:
        """The share of a MW injected at each node, and taken at the reference, that flows on a branch."""
        if branch not in self._shares:
            shares = np.zeros(self.incidence.shape[1])
            if self._factors is not None:
                shares[self._free] = self._factors.solve(self._by_angle[[branch]].toarray()[0])
            self._shares[branch] = np.where(abs(shares) < tolerances.ZERO_FLOW_SHARE, 0.0, shares)
        return self._shares[branch]


@lru_cache(maxsize=16)
def dc_flows_of(grid: Grid) -> DcFlows:
    return DcFlows(grid)
