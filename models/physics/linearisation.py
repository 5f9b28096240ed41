"""A feeder's limits and import, linearised in (θ, v²) at an operating point: problem (1)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import Phasors, admittances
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

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self.jacobian)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_factors"}  # they do not pickle

    def effects(self, demand: Phasors | Floats) -> Floats:
        """The change in each row, and last in the import, for each column of changes in demand by node."""
        grid = self.point.grid
        network = admittances(grid)
        effects = np.zeros((self.gradient.shape[0], demand.shape[1]))
        if network.states and demand.shape[1]:
            away = demand[network.free]
            effects = self.gradient @ self._factors.solve(-np.concatenate([away.real, away.imag]) / grid.base_mva)
        effects[-1] += demand[grid.slack].real
        return effects

    def by_node(self, rows: Ints, demand: Phasors | float = 1.0) -> Floats:
        """The change in these rows, and last in the import, for this much more demand at each node in turn."""
        grid = self.point.grid
        network = admittances(grid)
        per_mva = np.zeros((len(rows) + 1, grid.size), dtype=complex)
        if network.states:
            adjoint = self._factors.solve(self.gradient[np.append(rows, -1)].toarray().T, trans="T")
            by_p, by_q = np.split(-adjoint.T / grid.base_mva, 2, axis=1)
            per_mva[:, network.free] = by_p - 1j * by_q
        per_mva[-1, grid.slack] = 1.0
        return (per_mva * demand).real.copy()

    def at(self, demand: Phasors) -> tuple[Floats, float]:
        """Each row's room, and the import in MW, that the linear model gives for a demand."""
        change = self.effects((demand - self.point.demand)[:, None])[:, 0]
        return limits_of(self.point.grid).room(self.point) - change[:-1], self.point.imported.real + change[-1]


def linearise(point: OperatingPoint) -> Linearisation:
    grid = point.grid
    network, limits = admittances(grid), limits_of(grid)
    by_state = network.end_gradient(point.voltages) * grid.base_mva

    ends = limits.ends
    flows = (limits.normals(point).conj() * by_state[:, ends]).real
    by_current = np.tile(grid.rated_by_current, 2)[ends]
    flows[2] -= by_current * point.end_rating_mva[ends] / (2 * abs(point.voltages[network.near[ends]]) ** 2)
    at_head = np.flatnonzero(network.near == grid.slack)

    voltage_rows = np.arange(len(limits.nodes))
    rows = np.concatenate(
        [voltage_rows, np.tile(len(voltage_rows) + np.arange(len(ends)), 4), np.full(4 * len(at_head), limits.count)]
    )
    columns = np.concatenate(
        [network.square[limits.nodes], network.end_states[:, ends].ravel(), network.end_states[:, at_head].ravel()]
    )
    values = np.concatenate([limits.node_sign, flows.ravel(), by_state[:, at_head].real.ravel()])
    inside = columns >= 0
    entries = (values[inside], (rows[inside], columns[inside]))
    gradient = sparse.csr_array(entries, shape=(limits.count + 1, network.states))
    return Linearisation(point, network.jacobian(point.voltages), gradient)
