"""The AC power flow after the loss of each of many branches, from that of the intact grid."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import NoPowerFlow, Phasors, admittances
from flexclear.models.network.grid import Flags, Grid, Ints
from flexclear.models.network.regulated_flow import given_states, injected, newton_matrix, solve_held

_AT_ONCE = 256
_MOST_STEPS = 10
_LARGEST_STEP = 2.0


def voltages_after(grid: Grid, voltages: Phasors, held: Flags, lost: Ints) -> Iterator[tuple[slice, Phasors]]:
    """Some of the outages at a time, each as a column of voltages; NaN if it has no power flow.

    Injections and held voltages stay, and the reference node supplies the further losses.
    """
    search = _ChordSearch(grid, voltages, held)
    for first in range(0, len(lost), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        found, unsolved = search.solve(lost[some])
        for column in np.flatnonzero(unsolved):
            try:
                found[:, column] = solve_held(grid, search.injection, held, voltages, lost[some][column])
            except NoPowerFlow:
                found[:, column] = np.nan
        yield some, found


class _ChordSearch:
    """Newton's method with the intact grid's factors throughout, corrected for the lost branch (Woodbury)."""

    def __init__(self, grid: Grid, voltages: Phasors, held: Flags) -> None:
        self.grid, self.voltages, self.network = grid, voltages, admittances(grid)
        self.injection, self._unknown = injected(grid, voltages), ~given_states(grid, held)
        self._factors = splu(newton_matrix(grid, voltages, held))
        self._gradient = self.network.end_gradient(voltages) * grid.base_mva
        near, far, nodes = self.network.near, self.network.far, np.arange(grid.size)
        entries = np.concatenate([self.network.own, self.network.mutual, self.network.shunt]) * grid.base_mva
        cells = np.concatenate([near, near, nodes]), np.concatenate([near, far, nodes])
        self._admittance = sparse.csr_array((entries, cells), (grid.size, grid.size))

    def solve(self, lost: Ints) -> tuple[Phasors, Flags]:
        """The voltages, and the outages for which the search did not end."""
        size, count, network = self.grid.size, len(lost), self.network
        ends = np.stack([lost, lost + len(self.grid.from_node)], axis=1)
        near, far = network.near[ends], network.far[ends]
        places = np.hstack([near, size + near])  # of the branch's four equations, and of its four states
        used, column = np.unique(places, return_inverse=True)
        inverse = self._factors.solve(self._unit(used))
        reach = inverse.T[column.reshape(count, 4)]  # by outage, equation and state
        by_state = np.stack([self._gradient[:, ends[:, 0]].T, self._gradient[:, ends[:, 1]].T[:, [1, 0, 3, 2]]], axis=1)
        own = np.concatenate([by_state.real, by_state.imag], axis=1)
        local = np.take_along_axis(reach, places[:, None, :], axis=2).transpose(0, 2, 1)
        correction = np.linalg.pinv(np.eye(4) - own @ local) @ own

        angle, square = (np.tile(part[:, None], count) for part in (np.angle(self.voltages), abs(self.voltages) ** 2))
        found, unsolved, open_ = np.tile(self.voltages[:, None], count), np.ones(count, dtype=bool), np.arange(count)
        for _ in range(_MOST_STEPS):
            now, columns = found[:, open_], np.arange(len(open_))[:, None]
            mismatch = self.injection[:, None] - now * (self._admittance @ now).conj()
            here, there, at = now[near[open_], columns], now[far[open_], columns], ends[open_]
            gone = here * (network.own[at] * here + network.mutual[at] * there).conj() * self.grid.base_mva
            np.add.at(mismatch, (near[open_], columns), gone)
            step = self._factors.solve(np.vstack([mismatch.real, mismatch.imag]) * self._unknown[:, None])
            weights = np.einsum("kij,kj->ki", correction[open_], step[places[open_], columns])
            step += np.einsum("ki,kis->sk", weights, reach[open_])
            angle[:, open_] += step[:size]
            square[:, open_] += step[size:]
            found[:, open_] = np.sqrt(abs(square[:, open_])) * np.exp(1j * angle[:, open_])
            largest = abs(step).max(axis=0)
            unsolved[open_] = ~(largest < tolerances.CHORD_LAST_STEP)
            if not len(open_ := open_[unsolved[open_] & (largest < _LARGEST_STEP)]):
                break
        return found, unsolved

    def _unit(self, places: Ints) -> np.ndarray:
        """A mismatch of 1 at each of these equations, unless its state is given."""
        columns = np.zeros((len(self._unknown), len(places)))
        columns[places, np.arange(len(places))] = self._unknown[places]
        return columns
