"""The transmission grid of one period as linear functions of what its nodes inject, with θ and v² eliminated.

An injection is in MW, net of the shunts' demand at 1 pu.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import Phasors, admittances
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Floats
from flexclear.models.network.regulated_flow import end_jacobian, given_states, injected, newton_matrix, node_jacobian
from flexclear.models.physics.transmission_limits import Kind, Limit, TransmissionLimits, TransmissionState, as_arrays

_LIGHT_LOADING = 0.5  # below this, a flow's direction says little of where it would reach its rating


@dataclass(frozen=True, eq=False)
class Rows:
    """Quantities as constant + per_mw·injection + per_mvar·(more reactive injection) + per_move·moves."""

    constant: Floats
    per_mw: Floats  # by row and node
    per_mvar: Floats
    per_move: Floats  # by row and voltage that may be moved

    def followed_by(self, other: "Rows") -> "Rows":
        return Rows(*(np.concatenate([getattr(self, one.name), getattr(other, one.name)]) for one in fields(Rows)))

    def at(self, injection_mw: Floats, more_mvar: Floats, moves: Floats) -> Floats:
        return self.constant + self.per_mw @ injection_mw + self.per_mvar @ more_mvar + self.per_move @ moves


@dataclass(frozen=True, eq=False)
class Anchor:
    """At an AC optimum an LP has many optima. A small cost of moving from the point picks the point itself."""

    cost: float  # per MWh that a node injects more or less, and for a like move of a voltage
    harmless: bool  # it sheds nothing and passes no limit, so no solution near it need do so


class LinearTransmission(ABC):
    limits: TransmissionLimits
    balance: Rows  # one row, which must come to 0
    spare_mw: float  # more that is planned for at the reference bus, for losses that the model misses
    mvar_per_unserved_mw: Floats  # by node
    move_limits: Floats = np.empty((2, 0))  # how far down and up each chosen voltage can go, in the limits' unit
    anchor: Anchor | None = None
    point_mw: Floats  # the injection at which it is exact, if it has an anchor

    @abstractmethod
    def rows(self, limits: Sequence[Limit]) -> Rows: ...

    @abstractmethod
    def state(self, injection_mw: Floats, unserved_mw: Floats, moves: Floats) -> TransmissionState: ...


def _without_noise(shares: Floats) -> Floats:
    return np.where(abs(shares) < tolerances.ZERO_FLOW_SHARE, 0.0, shares)


class DcTransmission(LinearTransmission):
    """(2b) and (2d)."""

    def __init__(self, limits: TransmissionLimits, spare_mw: float = 0.0) -> None:
        self.limits, self.spare_mw, self._flows = limits, spare_mw, dc_flows_of(limits.grid)
        size = limits.grid.size
        self.balance = Rows(np.array([-spare_mw]), np.ones((1, size)), np.zeros((1, size)), np.empty((1, 0)))
        self.mvar_per_unserved_mw = np.zeros(size)

    def rows(self, limits: Sequence[Limit]) -> Rows:
        size, count = self.limits.grid.size, len(self.limits.grid.from_node)
        if not limits:  # as each period starts
            return Rows(np.empty(0), np.empty((0, size)), np.empty((0, size)), np.empty((0, 0)))
        ends = self.limits.end_weights(limits)
        weights = ends[:, :count] - ends[:, count:]
        per_mw = _without_noise(self._flows.shares(weights))
        shifted = weights @ self._flows.flows(np.zeros(size))
        return Rows(shifted, per_mw, np.zeros(per_mw.shape), np.empty((len(limits), 0)))

    def state(self, injection_mw: Floats, unserved_mw: Floats, moves: Floats) -> TransmissionState:
        return lossless_state(self.limits, self._flows.flows(injection_mw))


def lossless_state(limits: TransmissionLimits, flows_mw: Floats) -> TransmissionState:
    end_mva, size = np.append(flows_mw, -flows_mw).astype(complex), limits.grid.size
    return TransmissionState(end_mva, np.ones(size), np.zeros(size), limits.angles.across_lossless(flows_mw))


def state_at(limits: TransmissionLimits, voltages: Phasors, firm_mvar: Floats) -> TransmissionState:
    """In AC, where the nodes inject `firm_mvar` beside what their units give."""
    grid = limits.grid
    end_mva = admittances(grid).end_power(voltages) * grid.base_mva
    supplied_mvar = injected(grid, voltages).imag - firm_mvar
    return TransmissionState(end_mva, np.abs(voltages) ** 2, supplied_mvar, limits.angles.across(voltages))


class AcTransmission(LinearTransmission):
    """AC power flow, linearised in θ and v² at `voltages`. They need not solve it.

    The regulated nodes hold their voltages. With an anchor those are chosen too, as moves from the point.
    """

    def __init__(
        self,
        limits: TransmissionLimits,
        voltages: Phasors,
        firm_mvar: Floats,
        mvar_per_unserved_mw: Floats,
        *,
        anchor: Anchor | None = None,
        spare_mw: float = 0.0,
    ) -> None:
        self.limits, self.voltages, self.anchor, self.spare_mw = limits, voltages, anchor, spare_mw
        self.firm_mvar, self.mvar_per_unserved_mw = firm_mvar, mvar_per_unserved_mw
        grid = limits.grid
        self.point = state_at(limits, voltages, firm_mvar)
        self.by_end, self.by_node = end_jacobian(grid, voltages), node_jacobian(grid, voltages)
        self.point_mw = injected(grid, voltages).real - grid.shunt_mw
        self.point_mw[grid.slack] += spare_mw
        self._unknown = ~given_states(grid, limits.regulated)
        # A unit with no reactive range gives what its limits say.
        self.fixed_mvar = np.where(limits.regulated, 0.0, limits.mvar_limits[0])
        self.moved = np.flatnonzero(limits.regulated & (anchor is not None))
        if anchor:
            room = limits.chosen_squares - self.point.squares[self.moved]
            self.move_limits = np.maximum(room * [[-1], [1]], 0) * limits.typical_mw

        reference = np.arange(grid.size) == grid.slack
        taken = self._rows(-self.by_node[[grid.slack]].real, np.array([-self.point_mw[grid.slack]]))
        self.balance = Rows(taken.constant, taken.per_mw + reference, taken.per_mvar, taken.per_move)

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(newton_matrix(self.limits.grid, self.voltages, self.limits.regulated))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_factors"}  # they do not pickle

    def tangents(self, limits: Sequence[Limit]) -> tuple[sparse.csr_array, Floats]:
        """Each limit's gradient by the state, and its value at the point. A rating's is a tangent to its circle."""
        own, size = self.limits, self.limits.grid.size
        kind, at, _ = as_arrays(limits)
        rated, voltage, reactive, angle = (np.flatnonzero(kind == one) for one in Kind)
        weights, scale = own.end_weights(limits), np.ones(len(at))
        scale[rated] = own.end_scale(self.point.squares)[at[rated]]
        flow = weights @ self.point.end_mva / scale
        rating = np.ones(len(at))
        rating[rated] = own.bounds([limits[index]._replace(margin=False) for index in rated.tolist()])[1]
        across = flow.imag / np.maximum(abs(flow), _LIGHT_LOADING * rating) * np.where(flow.real < 0, -1, 1)
        normal = np.sqrt(np.maximum(1 - across**2, 0)) - 1j * across
        values = (normal * flow).real
        gradient = (sparse.diags_array(normal / scale) @ weights @ self.by_end).real

        by_current = rated[own.by_current[at[rated]]]
        near = own.end_node[at[by_current]]
        per_rad = np.degrees(own.angles.mw_per_degree[at[angle]])
        entries, rows, states = map(
            np.concatenate,
            zip(
                (-values[by_current] / (2 * self.point.squares[near]), by_current, size + near),
                (np.full(len(voltage), own.typical_mw), voltage, size + at[voltage]),
                (per_rad, angle, own.grid.from_node[at[angle]]),
                (-per_rad, angle, own.grid.to_node[at[angle]]),
                strict=True,
            ),
        )
        gradient += sparse.csr_array((entries, (rows, states)), gradient.shape)
        gradient += sparse.csr_array((np.ones(len(reactive)), (reactive, at[reactive])), (len(at), size)) @ (
            self.by_node.imag
        )
        values[voltage] = self.point.squares[at[voltage]] * own.typical_mw
        values[reactive] = self.point.supplied_mvar[at[reactive]]
        values[angle] = self.point.across_degree[at[angle]] * np.radians(per_rad)
        return gradient, values

    def rows(self, limits: Sequence[Limit]) -> Rows:
        rows, (kind, at, _) = self._rows(*self.tangents(limits)), as_arrays(limits)
        rows.per_mvar[kind == Kind.REACTIVE, at[kind == Kind.REACTIVE]] = -1.0
        return rows

    def _rows(self, gradient: sparse.csr_array, values: Floats) -> Rows:
        size = self.limits.grid.size
        adjoint = self._factors.solve(gradient.toarray().T, trans="T").T if len(values) else np.empty((0, 2 * size))
        per_mw, per_mvar = np.split(_without_noise(adjoint * self._unknown), 2, axis=1)
        per_move = _without_noise(adjoint[:, size + self.moved] / self.limits.typical_mw)
        constant = values - per_mw @ self.point_mw + per_mvar @ (self.fixed_mvar - self.point.supplied_mvar)
        return Rows(constant, per_mw, per_mvar, per_move)

    def _step(self, injection_mw: Floats, more_mvar: Floats, moves: Floats) -> Floats:
        change = np.append(injection_mw - self.point_mw, more_mvar + self.fixed_mvar - self.point.supplied_mvar)
        change *= self._unknown
        change[self.limits.grid.size + self.moved] = moves / self.limits.typical_mw
        return self._factors.solve(change)

    def state(self, injection_mw: Floats, unserved_mw: Floats, moves: Floats) -> TransmissionState:
        more_mvar = self.mvar_per_unserved_mw * unserved_mw
        step, point = self._step(injection_mw, more_mvar, moves), self.point
        supplied = point.supplied_mvar + self.by_node.imag @ step - more_mvar
        angles, squares = np.split(step, 2)
        across = point.across_degree + self.limits.angles.change(angles)
        return TransmissionState(point.end_mva + self.by_end @ step, point.squares + squares, supplied, across)

    def moved_voltages(self, moves: Floats) -> Phasors:
        """Those of the point, with the chosen ones where these moves put them."""
        squares = self.point.squares.copy()
        squares[self.moved] += moves / self.limits.typical_mw
        return np.sqrt(squares) * np.exp(1j * np.angle(self.voltages))
