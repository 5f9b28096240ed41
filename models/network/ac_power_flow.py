"""AC power flow of a feeder: the head holds its voltage, and every other node its injection.

A feeder that is far from collapse is solved by iterating on its currents, with one factorisation for all its flows.
Any other is left to Newton's method, which alone may say that there is no solution.
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from flexclear.models import tolerances
from flexclear.models.network.grid import Floats, Grid, Ints

Phasors = NDArray[np.complex128]

_MOST_STEPS = 25
_SLOWEST_SHRINKING = 0.4  # of one step on the currents, beside the last. It nears 1 at collapse
_LEAST_SQUARE = 0.01  # of a voltage


class NoPowerFlow(ArithmeticError):
    """The injections are beyond what the grid can carry at any voltage."""


class Layout:
    """Where the entries of a sparse matrix go, worked out once for all its values.

    Entries in one cell add up, and those in a row or column of -1 are left out.
    """

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        self._shape, self._inside, height = shape, (rows >= 0) & (columns >= 0), max(shape[0], 1)
        cells, self._cell = np.unique((columns * height + rows)[self._inside], return_inverse=True)
        self._rows = (cells % height).astype(np.int32)
        self._starts = np.searchsorted(cells, np.arange(shape[1] + 1) * height).astype(np.int32)

    def filled(self, entries: Floats) -> sparse.csc_array:
        values = _sum_at(self._cell, entries[self._inside], len(self._rows))
        return sparse.csc_array((values, self._rows, self._starts), shape=self._shape)


class Admittances:
    """A grid as its branch ends: all from ends, then all to ends.

    The power into an end is S = conj(own)·v² + V·conj(mutual·V'), where V' is the voltage at the other end.
    The state is θ and then v² at each node but the head, as in (1b) and (1c).
    """

    def __init__(self, grid: Grid) -> None:
        series = 1 / (grid.r_pu + 1j * grid.x_pu)
        ratio = grid.tap * np.exp(1j * grid.shift_rad)
        self.near = np.concatenate([grid.from_node, grid.to_node])
        self.far = np.concatenate([grid.to_node, grid.from_node])
        self.own = np.concatenate([(series + grid.shunt_from_pu) / grid.tap**2, series + grid.shunt_to_pu])
        self.mutual = np.concatenate([-series / ratio.conj(), -series / ratio])
        self.shunt = (grid.shunt_mw + 1j * grid.shunt_mvar) / grid.base_mva
        self.size = grid.size
        self.free = np.delete(np.arange(grid.size), grid.slack)
        self.states = 2 * len(self.free)

        self.angle = np.full(grid.size, -1)  # each node's place in the state; -1 at the head
        self.angle[self.free] = np.arange(len(self.free))
        self.square = np.where(self.angle < 0, -1, self.angle + len(self.free))
        self.end_states = np.stack(
            [self.angle[self.near], self.angle[self.far], self.square[self.near], self.square[self.far]]
        )
        self._head = grid.slack

    @cached_property
    def _jacobian(self) -> Layout:
        nodes = np.concatenate([np.tile(self.near, 4), np.arange(self.size)])
        rows = np.concatenate([self.angle[nodes], self.square[nodes]])
        columns = np.tile(np.concatenate([self.end_states.ravel(), self.square]), 2)
        return Layout(rows, columns, (self.states, self.states))

    @cached_property
    def branch_factors(self) -> SuperLU:
        """Of the branches' admittance matrix without the head. They turn currents into changes of voltage."""
        rows, columns = self.angle[np.tile(self.near, 2)], self.angle[np.concatenate([self.near, self.far])]
        inside = (rows >= 0) & (columns >= 0)
        entries = np.concatenate([self.own, self.mutual])[inside], (rows[inside], columns[inside])
        return factorised(sparse.csc_array(entries, shape=(len(self.free), len(self.free))))

    @cached_property
    def unloaded(self) -> Phasors:
        """The start. Unlike a flat one, it carries the taps and the 150° shifts."""
        voltages, from_head = np.ones(self.size, dtype=complex), np.zeros(self.size, dtype=complex)
        if self.states:
            np.add.at(from_head, self.near, -self.mutual * (self.far == self._head))
            voltages[self.free] = self.branch_factors.solve(from_head[self.free])
        return voltages

    def end_power(self, voltages: Phasors) -> Phasors:
        near = voltages[self.near]
        return near * (self.own * near + self.mutual * voltages[self.far]).conj()

    def end_gradient(self, voltages: Phasors) -> Phasors:
        """The derivatives of `end_power` by the four `end_states`: ∇P + j∇Q of (1b) and (1c)."""
        near, far = voltages[self.near], voltages[self.far]
        across = near * (self.mutual * far).conj()
        by_near = self.own.conj() + across / (2 * abs(near) ** 2)
        return np.stack([1j * across, -1j * across, by_near, across / (2 * abs(far) ** 2)])

    def injection(self, voltages: Phasors) -> Phasors:
        """(1d) and (1e)."""
        power = self.end_power(voltages)
        into_ends = _sum_at(self.near, power.real, self.size) + 1j * _sum_at(self.near, power.imag, self.size)
        return np.asarray(into_ends + self.shunt.conj() * abs(voltages) ** 2, dtype=complex)

    def jacobian(self, end_gradient: Phasors) -> sparse.csc_array:
        """Of P and then Q injected at each node but the head, by the state."""
        entries = np.concatenate([end_gradient.ravel(), self.shunt.conj()])
        return self._jacobian.filled(np.concatenate([entries.real, entries.imag]))


def factorised(matrix: sparse.csc_array) -> SuperLU:
    """A feeder's factors have next to no fill, so SuperLU's dense panels would only cost time."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)


def _sum_at(places: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(places, values, size).astype(float, copy=False)


@lru_cache(maxsize=2048)
def admittances(grid: Grid) -> Admittances:
    return Admittances(grid)


def solve_power_flow(
    grid: Grid, p_mw: Floats, q_mvar: Floats, head_voltage_pu: float, start: Phasors | None = None
) -> Phasors:
    """The voltage at each node, given the net injections. `start` is for Newton's method."""
    network = admittances(grid)
    target = np.asarray(p_mw + 1j * q_mvar, dtype=complex) / grid.base_mva
    voltages = network.unloaded * head_voltage_pu
    if not network.states:
        return voltages
    if (found := _by_currents(network, target, voltages)) is not None:
        return found
    if start is not None:
        voltages[network.free] = start[network.free]
    if (found := _by_newton(network, target, voltages)) is not None:
        return found
    raise NoPowerFlow(f'the AC power flow of "{grid.name}" has no solution')


def _by_currents(network: Admittances, target: Phasors, unloaded: Phasors) -> Phasors | None:
    """V ← V₀ + Y⁻¹·I(V), where I is what the nodes inject at V. None unless that settles quickly."""
    free, solve = network.free, network.branch_factors.solve
    power, shunt, base = target[free], network.shunt[free], unloaded[free]
    now, longest, shunted = base, np.inf, shunt.any()
    if not abs(base).min() ** 2 > _LEAST_SQUARE:
        return None
    while True:
        currents = (power / now).conj()
        last, now = now, base + solve(currents - shunt * now if shunted else currents)
        step = now - last
        squared = np.vdot(step, step).real
        if squared < tolerances.CURRENTS_LAST_STEP**2:
            break
        if not squared < longest:
            return None
        longest = _SLOWEST_SHRINKING**2 * squared
    # The last step is on the mismatch that Newton's method would see. It checks the answer, and mends Y's rounding.
    voltages = unloaded.copy()
    voltages[free] = now
    step = solve(((power - network.injection(voltages)[free]) / now).conj())
    voltages[free] = now = now + step
    return voltages if abs(step).max() < tolerances.CURRENTS_CHECK and abs(now).min() ** 2 > _LEAST_SQUARE else None


def _by_newton(network: Admittances, target: Phasors, start: Phasors) -> Phasors | None:
    free, voltages = network.free, start.copy()
    for _ in range(_MOST_STEPS):
        mismatch = (target - network.injection(voltages))[free]
        jacobian = network.jacobian(network.end_gradient(voltages))
        try:
            step = factorised(jacobian).solve(np.concatenate([mismatch.real, mismatch.imag]))
        except RuntimeError:  # singular: the nose of the curve
            break
        squares = abs(voltages[free]) ** 2 + step[len(free) :]
        if not (squares > _LEAST_SQUARE).all():
            break
        voltages[free] = np.sqrt(squares) * np.exp(1j * (np.angle(voltages[free]) + step[: len(free)]))
        if abs(step).max() < tolerances.NEWTON_LAST_STEP:
            return voltages
    return None
