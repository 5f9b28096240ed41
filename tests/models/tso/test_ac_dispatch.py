"""Transmission in AC: two buses by hand, and seeded meshes against their own Pyomo statement and their ledger."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from support.meshed_markets import meshed_window
from support.random_markets import chain, make_bid, make_feeder, make_grid, make_network, make_unit
from support.solvers import by_highs
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.clearing.formulate import formulate
from flexclear.models.market.window import Security
from flexclear.models.settlement.ledger import settle_interval
from flexclear.models.tso import ac_dispatch

AC = Security(ac=True)
R, X, TOP = 0.05, 0.1, 1.05


def far_end(mw, mvar=0.0, v=TOP):
    """The voltage at the end of one line, and its losses, from the quadratic in v²."""
    p, q = mw / 100, mvar / 100
    half = v**2 / 2 - p * R - q * X
    square = half + np.sqrt(half**2 - (R**2 + X**2) * (p**2 + q**2))
    return np.sqrt(square), 100 * R * (p**2 + q**2) / square


def line(mw, mvar=0.0, bids=(), rating=None, floor=0.8, feeders=(), units=(), **more):
    grid = make_grid("transmission", 2, [(1, 2, R, X, rating)], (floor, TOP))
    network = replace(make_network(grid, [0, mw], bids), load_mvar=np.array([0, mvar]))
    return chain([(network, units or [make_unit("G", 1, 500, 40)], feeders)], security=AC, **more)


def items(window, clearing):
    found = {}
    for one in settle_interval(window, clearing):
        found[one.item] = found.get(one.item, 0) + one.exact
    return found


def test_losses_are_dispatched_priced_and_paid_for():
    window = line(80, 20)
    clearing, (v_pu, loss_mw) = clear(window), far_end(80, 20)
    price = 40 * (1 + (far_end(80.001, 20)[1] - far_end(79.999, 20)[1]) / 0.002)
    assert clearing.binding.dispatch_mw["G"] == pytest.approx(80 + loss_mw)
    assert clearing.dispatch_mvar["G"] == pytest.approx(20 + loss_mw * X / R)
    assert clearing.after[0].v_pu == pytest.approx([TOP, v_pu])
    prices = clearing.binding.prices[0]
    assert (prices.price, prices.losses) == (pytest.approx([40, price]), pytest.approx([0, price - 40]))
    paid = 40 * (80 + loss_mw)
    expected = {"generation": paid, "load": 80 * price, "congestion_rent": 80 * price - paid, "rounding": 0}
    assert {"rounding": 0} | items(window, clearing) == pytest.approx(expected, abs=1e-3)
    assert (clearing.status, clearing.secure, clearing.physics) == ("optimal", True, "ac")


@pytest.mark.parametrize("by_current", [False, True])
def test_a_rating_bounds_mva_at_the_worse_end(by_current):
    window = line(80, 45, [make_bid("dr", 2, "turn_down", 30, 200)], rating=90)
    network = window.periods[0].transmission
    network = replace(network, grid=replace(network.grid, rated_by_current=np.array([by_current])))
    clearing = clear(replace(window, periods=(replace(window.periods[0], transmission=network),)))

    def sent_mva(mw):
        loss_mw = far_end(mw, 45)[1]
        return np.hypot(mw + loss_mw, 45 + loss_mw * X / R)

    most_mw = brentq(lambda mw: sent_mva(mw) - 90 * (TOP if by_current else 1), 0, 80)
    assert clearing.outcomes[0].tso_mw == pytest.approx(80 - most_mw, abs=1e-4)
    assert (clearing.binding.prices[0].price[1], clearing.secure) == (pytest.approx(200), True)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_bid_in_a_feeder_cures_a_transmission_voltage(design):
    town = make_grid("town", 2, [(1, 2, 0, 1e-6, None)])
    feeder = make_feeder(town, [0, 40], [make_bid("dr", 2, "turn_down", 30, 200)])
    clearing = clear(line(60, 30, floor=0.97, feeders=[feeder]), model=design)
    most_mw = brentq(lambda mw: far_end(mw, 30)[0] - 0.97, 0, 100)
    (outcome,) = clearing.outcomes
    assert outcome.tso_mw == pytest.approx(100 - most_mw, abs=1e-3)
    assert [(one.stage, one.element, one.kind) for one in clearing.violations] == [("before", "bus 2", "undervoltage")]
    if design != "exogenous":  # whose prices are those of the redispatch
        assert outcome.tso_relieves == "the lower voltage limit at bus 2"


def test_a_unit_at_its_reactive_limit_lets_another_run():
    units = [
        make_unit("G", 1, 500, 40, q_max_mvar=5.0),
        make_unit("local", 2, 500, 90, q_min_mvar=20.0, q_max_mvar=20.0),
    ]
    clearing = clear(line(80, 20, units=units))
    most_mw = brentq(lambda mw: far_end(mw)[1] * X / R - 5, 0, 100)
    assert clearing.binding.dispatch_mw["local"] == pytest.approx(80 - most_mw, abs=1e-4)
    assert (clearing.dispatch_mvar, clearing.secure) == (pytest.approx({"G": 5, "local": 20}, abs=1e-4), True)


def test_reactive_power_that_no_unit_has_is_reported():
    clearing = clear(line(80, 20, units=[make_unit("G", 1, 500, 40, q_min_mvar=0.0, q_max_mvar=10.0)]))
    (left,) = (one for one in clearing.violations if one.stage == "after")
    assert (left.element, left.kind, left.limit, clearing.shed_mw, clearing.secure) == (
        "bus 1",
        "reactive",
        10,
        0,
        False,
    )


def test_a_shortage_of_the_losses_alone_sheds_them():
    clearing = clear(line(80, 20, units=[make_unit("G", 1, 81, 40)]))
    served = brentq(lambda mw: mw + far_end(mw, mw / 4)[1] - 81, 0, 80)
    assert (clearing.shed_mw, clearing.status) == (pytest.approx(80 - served, abs=1e-4), "optimal")


def test_what_is_dearer_than_lost_load_does_not_supply_the_losses():
    units = [make_unit("G", 1, 81, 40), make_unit("absurd", 2, 50, 20_000, q_min_mvar=0.0, q_max_mvar=0.0)]
    clearing = clear(line(80, units=units, bids=[make_bid("absurd", 2, "turn_down", 9, 30_000)]))
    assert (clearing.binding.dispatch_mw["absurd"], clearing.binding.activations) == (pytest.approx(0), ())


def test_a_load_past_the_nose_of_the_curve_is_shed():
    clearing = clear(line(600, units=[make_unit("G", 1, 900, 40)]))
    assert 600 - clearing.shed_mw == pytest.approx(brentq(lambda mw: far_end(mw)[0] - 0.8, 0, 300), abs=0.01)
    assert [(one.stage, one.kind) for one in clearing.violations] == [("before", "collapse")]


def test_the_tso_chooses_no_voltage_that_makes_a_coupled_feeder_shed():
    """Losses are least with the voltage at its top, where the feeder's own upper limit could not be kept."""
    town = make_grid("town", 2, [(1, 2, 0.1, 0.1, None)], (0.9, 1.02))
    feeder = make_feeder(town, [0, 0], generation_mw=[0, 10], pcc_bus=1, coupled=True)
    clearing = clear(line(60, feeders=[feeder]))
    assert (clearing.secure, clearing.spilled_mw) == (True, 0)
    assert clearing.after[1].v_pu[0] == pytest.approx(clearing.after[0].v_pu[0], abs=3e-4)
    assert clearing.after[1].v_pu[1] == pytest.approx(1.02, abs=1e-3)


def test_a_ramp_starts_in_time_for_the_losses_too():
    units = [make_unit("G", 1, 85, 40), make_unit("slow", 1, 99, 90, ramp_up_mw_per_h=10.0)]
    window = chain([(line(mw).periods[0].transmission, units, []) for mw in (80, 100)], security=AC)
    ahead = clear(window).binding.dispatch_mw["slow"]
    assert ahead == pytest.approx(100 + far_end(100)[1] - 85 - 10, abs=0.1)
    assert clear(replace(line(100, units=units), initial_mw={"slow": ahead})).secure


@pytest.mark.parametrize("feeders", [0, 1])
def test_later_intervals_keep_their_voltages_too(feeders):
    """At a steady load the local unit must go on holding the voltage up, so its ramp never binds."""
    ramps = {"ramp_up_mw_per_h": 2.0, "ramp_down_mw_per_h": 2.0}
    units = [make_unit("G", 1, 300, 10), make_unit("local", 2, 100, 50, q_min_mvar=0.0, q_max_mvar=0.0, **ramps)]
    idle = [make_feeder(make_grid("town", 2, [(1, 2, 0, 1e-6, None)]), [0, 0])] * feeders
    local_mw = 120 - brentq(lambda mw: far_end(mw, 40)[0] - 0.97, 0, 120)
    steps = [(line(120, 40, floor=0.97).periods[0].transmission, units, idle)] * 4
    clearing = clear(chain(steps, security=AC, initial_mw={"local": local_mw}))
    assert [period.dispatch_mw["local"] for period in clearing.periods] == pytest.approx([local_mw] * 4, abs=1e-3)
    assert clearing.binding.prices[0].price == pytest.approx([10, 50])


def test_a_minimum_that_only_the_losses_reach_changes_nothing():
    free, bound = (clear(line(80, 20, units=[make_unit("G", 1, 500, 40, least)])) for least in (0, 81))
    assert bound.objective == pytest.approx(free.objective)


def test_pandapowers_filler_limits_are_no_limits():
    window = line(80, 20, floor=0.0)
    network = window.periods[0].transmission
    network = replace(network, grid=replace(network.grid, v_max_pu=np.full(2, 2.0)))
    clearing = clear(replace(window, periods=(replace(window.periods[0], transmission=network),)))
    assert clearing.after[0].v_pu[0] == pytest.approx(1.05)  # the top of the band around its set point


def test_a_fallback_supplies_the_losses():
    window = line(80, 20)
    clearing = follow_plan(window, {}, {}, {})
    assert clearing.binding.dispatch_mw["G"] == pytest.approx(80 + far_end(80, 20, v=1.0)[1])
    assert (clearing.secure, clearing.physics, "unreconciled" in items(window, clearing)) == (True, "ac", False)


@pytest.mark.parametrize("cause", ["deadline", "solver"])
def test_what_has_not_settled_is_never_secure(cause, monkeypatch):
    if cause == "solver":
        monkeypatch.setattr(ac_dispatch, "solve_curved", lambda *_: None)
        monkeypatch.setattr("flexclear.models.clearing.transmission_loop._MOST_ROUNDS", 1)
    window = line(80, 20)
    clearing = clear(window, deadline_seconds=1e-9 if cause == "deadline" else None)
    assert (clearing.status, clearing.secure, clearing.lower_bound) == ("time_limit", False, -np.inf)
    assert any("did not settle" in note for note in clearing.notes)
    assert not any("inf" in note.split() for note in clearing.notes)
    v_pu, loss_mw = far_end(80, 20, clearing.after[0].v_pu[0])
    assert clearing.after[0].v_pu[1] == pytest.approx(v_pu)
    assert clearing.binding.dispatch_mw["G"] + clearing.imbalance_mw == pytest.approx(80 + loss_mw)
    assert "unreconciled" not in items(window, clearing)


def test_what_only_the_linear_model_must_shed_is_solved_without_penalties_too(monkeypatch):
    """A current rating of 90 MVA at 1 pu carries 92 MW at 1.05 pu."""
    solve = ac_dispatch.solve_curved
    monkeypatch.setattr(ac_dispatch, "solve_curved", lambda *given: None if given[-2] else solve(*given))
    window = line(92, rating=90)
    network = window.periods[0].transmission
    network = replace(network, grid=replace(network.grid, rated_by_current=np.array([True]), r_pu=np.zeros(1)))
    clearing = clear(replace(window, periods=(replace(window.periods[0], transmission=network),)))
    assert (clearing.status, clearing.secure, clearing.binding.dispatch_mw["G"]) == ("optimal", True, pytest.approx(92))


def seeded(seed):
    tight, outages = (1.0, 0.75, 1.3, 0.5)[seed % 4], "all" if seed % 3 else ()
    window = meshed_window(seed, ac=seed % 7 < 6, outages=outages, tight=tight, lossy=seed % 2, shapes=seed % 5 == 0)
    binding, later = window.periods
    other = replace(later, transmission=replace(later.transmission, load_mw=later.transmission.load_mw * 1.1))
    paths = (replace(one, scenario=name, probability=0.5) for name, one in (("a", later), ("b", other)))
    return replace(window, periods=(binding, *paths)) if seed % 5 == 1 else window


@pytest.mark.parametrize(
    ("seed", "design"), sweep([(seed, list(DESIGNS)[seed // 2 % 4]) for seed in range(16)], quick=[(1, "embedded")])
)
def test_the_formulation_has_the_same_optimum_and_the_ledger_balances(seed, design, tmp_path):
    window = seeded(seed)
    clearing = clear(window, model=design)
    formulate(window, design).model.write(str(tmp_path / "window.lp"))
    assert clearing.status == "optimal"
    assert by_highs(tmp_path / "window.lp")[0] == pytest.approx(clearing.objective, abs=0.01, rel=1e-6)
    assert "unreconciled" not in items(window, clearing)
    assert abs(clearing.imbalance_mw) < 0.005 * sum(abs(one.p_mw) for one in clearing.exchanges) + 0.003


@pytest.mark.parametrize("seed", sweep(range(8), quick=[0]))
def test_a_price_is_what_one_more_mw_costs(seed):
    window = meshed_window(
        seed, ac=True, outages="all" if seed % 2 else (), post_outage_rating=1.4, periods=1, feeders=0
    )
    (period,), prices = window.periods, clear(window).binding.prices[0].price
    for node in (1, 3, 4):
        costs = []
        for change in (-0.01, 0.01):
            load_mw = period.transmission.load_mw + change * (np.arange(5) == node)
            changed = replace(period, transmission=replace(period.transmission, load_mw=load_mw))
            costs.append(clear(replace(window, periods=(changed,))).objective)
        assert prices[node] == pytest.approx((costs[1] - costs[0]) / 0.02 / window.hours, rel=1e-3, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "method"), [("embedded", "gdp"), ("embedded", "combinations"), ("exogenous", "benders")]
)
@pytest.mark.parametrize("seed", [2, 4])
def test_the_papers_methods_agree(design, method, seed):
    window = meshed_window(seed, ac=True, outages="all", post_outage_rating=1.3, bids=3)
    expected = clear(window, model=design).objective
    assert clear(window, model=design, method=method).objective == pytest.approx(expected, abs=0.05)
