"""A feeder's power flow: by hand, against the bus admittance matrix, and against Newton's method up to collapse."""

from dataclasses import replace

import numpy as np
import pytest
from support.random_markets import make_grid

from flexclear.models.network import ac_power_flow
from flexclear.models.network.ac_power_flow import NoPowerFlow, solve_power_flow


def awkward_feeder(seed):
    """With loops, taps, a 150° shift at the head, shunts, a switch of next to no impedance, and generation."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 25))
    ends = [(1, 2)] + [(int(rng.integers(2, bus)), bus) for bus in range(3, size + 1)]
    ends += [tuple(2 + rng.choice(size - 1, 2, replace=False)) for _ in range(rng.integers(3))]
    grid, count = make_grid("f", size, [(*pair, *rng.uniform(0.01, 0.3, 2), None) for pair in ends]), len(ends)
    switch = np.where(np.arange(count) == 1, 10.0 ** -rng.integers(7), 1)
    charging = 1j * rng.uniform(0, 0.004, count)
    grid = replace(
        grid,
        r_pu=grid.r_pu * switch,
        x_pu=grid.x_pu * switch,
        tap=np.where((rng.random(count) < 0.2) & (switch == 1), rng.uniform(0.95, 1.05, count), 1),
        shift_rad=np.radians(150) * (np.arange(count) == 0),
        shunt_from_pu=charging,
        shunt_to_pu=charging,
        shunt_mw=rng.uniform(0, 0.2, size) * (seed % 2),
        shunt_mvar=rng.uniform(-1, 2, size) * (seed % 2),
    )
    return grid, (rng.normal(rng.choice([-1, 0, 1]), 1, size) + 1j * rng.normal(0, 0.5, size)) * 10 / size


def solved(grid, injection, start=None):
    try:
        return solve_power_flow(grid, injection.real, injection.imag, 1.02, start)
    except NoPowerFlow:
        return None


def by_newton(grid, injection, start=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ac_power_flow, "_by_currents", lambda *_: None)
        return solved(grid, injection, start)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.8, 0.9, 0.999, 1.001, 3])
def test_two_buses_follow_the_nose_curve(share):
    """Through a resistance r, v² − v₀·v + r·p = 0."""
    found = solved(make_grid("f", 2, [(1, 2, 0.5, 0, None)]), np.array([0, -share * 100 * 1.02**2 / 2], dtype=complex))
    assert found is None if share > 1 else found[1] == pytest.approx(0.51 * (1 + np.sqrt(1 - share)), abs=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_an_ordinary_flow_needs_no_jacobian_and_balances_every_bus(seed, monkeypatch):
    grid, injection = awkward_feeder(seed)
    monkeypatch.delattr(ac_power_flow.Admittances, "jacobian")
    voltages = solved(grid, injection)
    matrix = np.diag(grid.shunt_mw + 1j * grid.shunt_mvar) / 100
    for at, pair in enumerate(zip(grid.from_node, grid.to_node, strict=True)):
        y, t = 1 / complex(grid.r_pu[at], grid.x_pu[at]), grid.tap[at] * np.exp(1j * grid.shift_rad[at])
        own = y + grid.shunt_to_pu[at]
        matrix[np.ix_(pair, pair)] += [[own / abs(t) ** 2, -y / t.conjugate()], [-y / t, own]]
    assert voltages[0] == 1.02
    assert (100 * voltages * (matrix @ voltages).conj())[1:] == pytest.approx(injection[1:], abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_it_is_newtons_answer_all_the_way_to_collapse(seed):
    grid, injection = awkward_feeder(seed)
    carried = []
    for scale in 1.5 ** np.arange(18):
        found, expected = solved(grid, scale * injection), by_newton(grid, scale * injection)
        assert found is None if expected is None else found == pytest.approx(expected, abs=1e-9)
        carried.append(found is not None)
    assert carried[0]
    assert not carried[-1]


def test_a_flow_does_not_depend_on_those_before_it():
    grid, injection = awkward_feeder(1)
    ac_power_flow.admittances.cache_clear()
    first = solved(grid, injection)
    assert solved(grid, 1e4 * injection) is None
    assert np.array_equal(solved(grid, injection, start=solved(grid, 2 * injection)), first)
