"""Active power in the transmission grid: the lossless P-θ model, (2b) and (2d)."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flexclear.models.network.grid import Floats, Grid, Ints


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

    def _solve(self, injection_mw: Floats) -> Floats:
        away = injection_mw[self._free]
        return self._factors.solve(away) if self._factors and away.size else away

    def angles(self, injection_mw: Floats) -> Floats:
        angles = np.zeros(len(injection_mw))
        angles[self._free] = self._solve(injection_mw - self._shift_injection_mw)
        return angles

    def flows(self, injection_mw: Floats) -> Floats:
        """Any imbalance is taken at the reference bus."""
        return self._by_angle @ self._solve(injection_mw - self._shift_injection_mw) + self._shifted_mw

    def shares(self, weights: sparse.csr_array) -> Floats:
        """For sums of branch flows, the share of a MW injected at each node, and taken at the reference."""
        by_node = np.zeros((self.incidence.shape[1], weights.shape[0]))
        by_node[self._free] = (weights @ self._by_angle).toarray().T
        by_node[self._free] = self._solve(by_node)
        return by_node.T

    def transfers(self, branches: Ints) -> Floats:
        """The flow on every branch for a MW sent from one end of each of these to its other."""
        return self._by_angle @ self._solve(self.incidence[branches].toarray().T)


@lru_cache(maxsize=16)
def dc_flows_of(grid: Grid) -> DcFlows:
    return DcFlows(grid)
