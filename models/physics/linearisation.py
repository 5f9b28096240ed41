"""A feeder's limits and import, linearised in (θ, v²) at an operating point: problem (1)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import Layout, Phasors, admittances, factorised
from flexclear.models.network.grid import Floats, Grid, Ints
from flexclear.models.physics.operating_point import OperatingPoint

# Beyond this share of a rating taken by Q, √(S² − Q²) is too steep to follow.
_MOSTLY_REACTIVE = 0.95


class Limits:
    """A grid's limits as rows: voltage ceilings, voltage floors, then each rated branch end, forward and back."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        free = admittances(grid).free
        ceilings, floors = free[np.isfinite(grid.v_max_pu[free])], free[grid.v_min_pu[free] > 0]
        self.nodes = np.concatenate([ceilings, floors])
        self.node_sign = np.concatenate([np.ones(len(ceilings)), -np.ones(len(floors))])
        self.v_pu = np.concatenate([grid.v_max_pu[ceilings], grid.v_min_pu[floors]])
        ratings = np.concatenate([grid.rating_from_mva, grid.rating_to_mva])
        rated = np.flatnonzero(np.isfinite(ratings))
        self.ends = np.tile(rated, 2)
        self.end_sign = np.repeat([1.0, -1.0], len(rated))
        self.count = len(self.nodes) + len(self.ends)
        # In each row's own unit. A little inside the promised tolerances, since a row is a tangent.
        self.tolerance = 0.9 * np.concatenate(
            [2 * self.v_pu * tolerances.VOLTAGE_PU, ratings[self.ends] * tolerances.RATING_SHARE]
        )

    @cached_property
    def at_head(self) -> Ints:
        """The branch ends through which the feeder imports."""
        return np.flatnonzero(admittances(self.grid).near == self.grid.slack)

    @cached_property
    def gradient(self) -> Layout:
        """A column for each row, and one for the import. A voltage has one entry, and a branch end four."""
        network, voltages = admittances(self.grid), len(self.nodes)
        ends = np.concatenate([self.ends, self.at_head])
        rows = np.minimum(voltages + np.arange(len(ends)), self.count)
        states = np.concatenate([network.square[self.nodes], network.end_states[:, ends].ravel()])
        return Layout(states, np.concatenate([np.arange(voltages), np.tile(rows, 4)]), (network.states, self.count + 1))

    def element(self, row: int) -> str:
        if row < len(self.nodes):
            return self.grid.bus_name(int(self.nodes[row]))
        return self.grid.branch_name(self.ends[row - len(self.nodes)] % len(self.grid.from_node))

    def name(self, row: int) -> str:
        if row >= len(self.nodes):
            return f"the rating of {self.element(row)}"
        return f"the {'upper' if self.node_sign[row] > 0 else 'lower'} voltage limit at {self.element(row)}"

    def kind(self, row: int) -> str:
        """Of the violation that passing it is."""
        if row >= len(self.nodes):
            return "overload"
        return "overvoltage" if self.node_sign[row] > 0 else "undervoltage"

    def shown(self, row: int, room: float) -> float:
        """Some room inside a row, in pu or MVA."""
        if row >= len(self.nodes):
            return float(room)
        return float(abs(self.v_pu[row] - np.sqrt(max(self.v_pu[row] ** 2 - self.node_sign[row] * room, 0))))

    def label(self, row: int) -> str:
        """Unlike its name, this tells a branch's four rows apart."""
        if row < len(self.nodes):
            return f"{self.element(row)} {'v_max' if self.node_sign[row] > 0 else 'v_min'}"
        end = row - len(self.nodes)
        side = "from" if self.ends[end] < len(self.grid.from_node) else "to"
        return f"{self.element(row)} {side} end {'in' if self.end_sign[end] > 0 else 'out'}"

    def normals(self, point: OperatingPoint) -> Phasors:
        """Where each row touches its circle P² + Q² = S²: at P = ±√(S² − Q²), with the operating point's Q."""
        power, rating = point.end_mva[self.ends], point.end_rating_mva[self.ends]
        reactive = power.imag / np.where(
            abs(power.imag) < _MOSTLY_REACTIVE * rating, rating, np.fmax(abs(power), tolerances.TINY)
        )
        return self.end_sign * np.sqrt(np.maximum(1 - reactive**2, 0)) + 1j * reactive

    def room(self, point: OperatingPoint) -> Floats:
        """Each row's distance from its limit: (1h) in pu², and (1i) with (1j) in MVA."""
        voltage = self.node_sign * (self.v_pu**2 - abs(point.voltages[self.nodes]) ** 2)
        flow = point.end_rating_mva[self.ends] - (self.normals(point).conj() * point.end_mva[self.ends]).real
        return np.concatenate([voltage, flow])


@lru_cache(maxsize=2048)
def limits_of(grid: Grid) -> Limits:
    return Limits(grid)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """With s the change in the state, and ΔP, ΔQ the change in demand at each node but the head, in MW and Mvar:

        jacobian·s = −(ΔP, ΔQ) / base_mva        (1b) to (1e)
        gradient[:-1]·s ≤ the room at the point  (1h) to (1j)

    and the import changes by gradient[-1]·s, plus any ΔP at the head.
    """

    point: OperatingPoint
    jacobian: sparse.csc_array
    gradient: sparse.csr_array

    def effects(self, demand: Phasors | Floats) -> Floats:
        """The change in each row, and last in the import, for each column of changes in demand by node."""
        grid = self.point.grid
        network = admittances(grid)
        effects = np.zeros((self.gradient.shape[0], demand.shape[1]))
        if network.states and demand.any():
            away = demand[network.free]
            effects = self.gradient @ _factors(self).solve(-np.concatenate([away.real, away.imag]) / grid.base_mva)
        effects[-1] += demand[grid.slack].real
        return effects

    def by_node(self, rows: Ints) -> Floats:
        """The change in these rows, and last in the import, for one more MW of demand at each node in turn."""
        return self.per_mva(rows).real.copy()

    def per_mva(self, rows: Ints) -> Phasors:
        """The same for any change in demand, P + jQ: it is the real part of the product with this."""
        grid, gradient = self.point.grid, self.gradient
        network = admittances(grid)
        per_mva = np.zeros((len(rows) + 1, grid.size), dtype=complex)
        if network.states:
            wanted = np.zeros((len(rows) + 1, network.states))
            for dense, row in zip(wanted, [*rows, gradient.shape[0] - 1], strict=True):  # far quicker than scipy's
                own = slice(*gradient.indptr[row : row + 2])
                dense[gradient.indices[own]] = gradient.data[own]
            adjoint = _factors(self).solve(wanted.T, trans="T").T / -grid.base_mva
            per_mva[:, network.free] = adjoint[:, : len(network.free)] - 1j * adjoint[:, len(network.free) :]
        per_mva[-1, grid.slack] = 1.0
        return per_mva

    def at(self, demand: Phasors) -> tuple[Floats, float]:
        """Each row's room, and the import in MW, that the linear model gives for a demand."""
        change = self.effects((demand - self.point.demand)[:, None])[:, 0]
        return limits_of(self.point.grid).room(self.point) - change[:-1], self.point.imported.real + change[-1]


@lru_cache(maxsize=64)
def _factors(model: Linearisation) -> SuperLU:
    """Kept apart from the model, since they would double its memory, and are quickly made again."""
    return factorised(model.jacobian)


def linearise(point: OperatingPoint) -> Linearisation:
    grid = point.grid
    network, limits = admittances(grid), limits_of(grid)
    end_gradient = network.end_gradient(point.voltages)
    by_state, ends = end_gradient * grid.base_mva, limits.ends
    flows = (limits.normals(point).conj() * by_state[:, ends]).real
    by_current = grid.rated_by_current[ends % max(len(grid.from_node), 1)]
    flows[2] -= by_current * point.end_rating_mva[ends] / (2 * abs(point.voltages[network.near[ends]]) ** 2)
    entries = np.concatenate([limits.node_sign, np.hstack([flows, by_state[:, limits.at_head].real]).ravel()])
    return Linearisation(point, network.jacobian(end_gradient), limits.gradient.filled(entries).T)
