"""AC power flow of a transmission grid: some nodes hold their voltage, and the reference node takes up the balance.

The state is θ and then v² at every node. Power is in MW and Mvar.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import NoPowerFlow, Phasors, admittances
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Flags, Floats, Grid, Ints

_MOST_STEPS = 20
_MOST_SWITCHES = 30
_SWITCHES_BACK = 10  # after this many rounds a unit stays at its limit, or two could take turns for ever


def _end_states(grid: Grid) -> Ints:
    network = admittances(grid)
    return np.concatenate([network.near, network.far, grid.size + network.near, grid.size + network.far])


def end_jacobian(grid: Grid, voltages: Phasors) -> sparse.csr_array:
    """Of the power into each branch end, by the state."""
    gradient = admittances(grid).end_gradient(voltages) * grid.base_mva
    count = gradient.shape[1]
    cells = np.tile(np.arange(count), 4), _end_states(grid)
    return sparse.csr_array((gradient.ravel(), cells), shape=(count, 2 * grid.size))


def _ends_of(grid: Grid, branch: int | None) -> list[int]:
    return [] if branch is None else [branch, branch + len(grid.from_node)]


def _node_entries(grid: Grid, voltages: Phasors, lost: int | None = None) -> tuple[Phasors, Ints, Ints]:
    network, nodes = admittances(grid), np.arange(grid.size)
    gradient = network.end_gradient(voltages)
    gradient[:, _ends_of(grid, lost)] = 0.0
    values = np.append(gradient, network.shunt.conj()).astype(complex) * grid.base_mva
    return values, np.append(np.tile(network.near, 4), nodes), np.append(_end_states(grid), grid.size + nodes)


def node_jacobian(grid: Grid, voltages: Phasors) -> sparse.csr_array:
    """Of the power injected at each node, by the state."""
    values, nodes, states = _node_entries(grid, voltages)
    return sparse.csr_array((values, (nodes, states)), shape=(grid.size, 2 * grid.size))


def given_states(grid: Grid, held: Flags) -> Flags:
    """The reference angle, and the voltages that are held. P and Q at the same places are then whatever it takes."""
    return np.append(np.arange(grid.size) == grid.slack, held)


def newton_matrix(grid: Grid, voltages: Phasors, held: Flags, lost: int | None = None) -> sparse.csc_array:
    """Of P and then Q at each node by the state; but where a state is given, of that state itself."""
    values, nodes, states = _node_entries(grid, voltages, lost)
    given, rows = given_states(grid, held), np.append(nodes, grid.size + nodes)
    kept, places = ~given[rows], np.flatnonzero(given)
    entries = np.append(np.append(values.real, values.imag)[kept], np.ones(len(places)))
    cells = np.append(rows[kept], places), np.append(np.tile(states, 2)[kept], places)
    return sparse.csc_array((entries, cells), shape=(2 * grid.size, 2 * grid.size))


def injected(grid: Grid, voltages: Phasors) -> Phasors:
    return admittances(grid).injection(voltages) * grid.base_mva


def first_guess(grid: Grid, injection_mw: Floats, v_pu: Floats) -> Phasors:
    """These voltages at the angles of the lossless model."""
    return v_pu * np.exp(1j * dc_flows_of(grid).angles(injection_mw))


def rough_loss_mw(grid: Grid, injection_mw: Floats) -> float:
    """That of the lossless model's flows, at 1 pu."""
    return float(grid.r_pu @ dc_flows_of(grid).flows(injection_mw) ** 2) / grid.base_mva


def solve_held(grid: Grid, injection: Phasors, held: Flags, start: Phasors, lost: int | None = None) -> Phasors:
    """The voltages without the branch `lost`. Those in `held` stay as in `start`, whatever reactive power it takes."""
    network, voltages, unknown, gone = admittances(grid), start, ~given_states(grid, held), _ends_of(grid, lost)
    for _ in range(_MOST_STEPS):
        mismatch = injection - injected(grid, voltages)
        if gone:
            np.add.at(mismatch, network.near[gone], network.end_power(voltages)[gone] * grid.base_mva)
        try:
            factors = splu(newton_matrix(grid, voltages, held, lost))
            step = factors.solve(np.append(mismatch.real, mismatch.imag) * unknown)
        except RuntimeError:  # singular: the nose of the curve
            break
        squares = abs(voltages) ** 2 + step[grid.size :]
        if not (squares > 0.01).all():
            break
        voltages = np.sqrt(squares) * np.exp(1j * (np.angle(voltages) + step[: grid.size]))
        if abs(step).max() < tolerances.NEWTON_LAST_STEP:
            return voltages
    raise NoPowerFlow(f'the AC power flow of "{grid.name}" has no solution')


def solve_regulated(
    grid: Grid, injection: Phasors, set_pu: Floats, mvar_limits: Floats, held: Flags, start: Phasors
) -> tuple[Phasors, Flags]:
    """As `solve_held`, but a node lets go of its set point at a reactive limit. The last ones hold it even so.

    `set_pu` is NaN where nothing regulates. The search starts with `held`, and also gives those that hold in the end.
    """
    regulating, (least, most) = ~np.isnan(set_pu), mvar_limits
    voltages, supplied = start, np.clip((injected(grid, start) - injection).imag, least, most)
    for switches in range(_MOST_SWITCHES):
        voltages = np.where(held, set_pu, abs(voltages)) * np.exp(1j * np.angle(voltages))
        voltages = solve_held(grid, injection + 1j * supplied, held, voltages)
        needed = (injected(grid, voltages) - injection).imag
        supplied = np.clip(needed, least, most)
        spent = held & (abs(needed - supplied) > tolerances.BALANCE_MW)
        way = np.where(needed - least > most - needed, 1, -1)
        recovered = regulating & ~held & (least < most) & (way * (abs(voltages) - set_pu) > tolerances.TRANSMISSION_PU)
        now = (held & ~spent) | (recovered & (switches < _SWITCHES_BACK))
        if not now.any() or (now == held).all():
            break
        held = now
    return voltages, held
