"""The linear model, least shedding, deliverability and the AC loop."""

from dataclasses import replace

import numpy as np
import pytest
from support.random_markets import (
    TWO_BUSES,
    chain,
    make_bid,
    make_feeder,
    make_grid,
    make_network,
    make_unit,
    random_window,
)

from flexclear.examples.ieee import feeder33, loaded_feeder, rated
from flexclear.models.clearing import ac_loop
from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.deliverability import deliverable
from flexclear.models.physics.linearisation import limits_of, linearise
from flexclear.models.physics.operating_point import feeder_state, firm_demand, operating_point


def cleared(feeder, price=30, **options):
    units = [make_unit("G1", 1, 999, price, p_min_mw=-999)]
    return clear(chain([(make_network(TWO_BUSES, [0, 0]), units, [replace(feeder, pcc_node=1)])]), **options)


def left(clearing):
    return [(one.element, one.kind) for one in clearing.violations if one.stage == "after"]


@pytest.mark.parametrize("by_current", [False, True])
def test_the_linear_model_is_the_derivative_of_the_power_flow(by_current):
    feeder = loaded_feeder(rated(feeder33()))
    feeder = replace(feeder, grid=replace(feeder.grid, rated_by_current=feeder.grid.rated_by_current | by_current))
    point = operating_point(feeder, firm_demand(feeder))
    model, limits = linearise(point), limits_of(feeder.grid)
    step = 1e-3 * (np.random.default_rng(0).normal(size=(33, 2)) @ [1, 1j])
    moved = operating_point(feeder, point.demand + step)
    room, imported = model.at(moved.demand)
    # The rows are tangents, held where they were.
    flows = (limits.normals(point).conj() * moved.end_mva[limits.ends]).real
    real = np.append(limits.room(moved)[: len(limits.nodes)], moved.end_rating_mva[limits.ends] - flows)
    assert abs(real - limits.room(point)).max() > 1e-3
    assert room == pytest.approx(real, abs=2e-6)
    assert imported == pytest.approx(moved.imported.real, abs=2e-6)
    rows = np.arange(0, limits.count, 7)
    assert model.by_node(rows) == pytest.approx(model.effects(np.eye(33))[np.append(rows, -1)])


@pytest.mark.slow
@pytest.mark.parametrize("model", ["embedded", "exogenous", "sequential", "common"])
def test_what_was_bought_is_within_limits_by_ac_power_flow(model):
    relinearised = 0
    for seed in range(12):
        window = random_window(seed, 1, buses=7, bids=8, lossy=True)
        clearing = clear(window, model=model)
        relinearised += clearing.rounds[-1].ac_round > 1
        for feeder, exchange in zip(window.periods[0].feeders, clearing.exchanges, strict=True):
            extra = np.zeros(feeder.grid.size, dtype=complex)
            for one in clearing.binding.activations:
                extra[one.bid.node] += one.bid.sign * one.mw * (one.network == feeder.grid.name)
            for shed in clearing.binding.shedding:
                extra[shed.bus - 1] -= shed.mw * (1 + 0.3j) * (shed.network == feeder.grid.name)
            state, _ = feeder_state(feeder, extra)
            assert state.v_pu.min() >= feeder.grid.v_min_pu[1] - 0.001
            assert np.nanmax(state.loading, initial=0) <= 1.005
            assert state.p_mw[feeder.grid.from_node == 0].sum() == pytest.approx(exchange.p_mw, abs=1e-5)
            assert exchange.scheduled_mw == pytest.approx(exchange.p_mw, rel=0.005, abs=0.001)
    assert relinearised >= (0 if model == "exogenous" else 2)


def exporting_feeder(resistance=0.2):
    """The linear model, made at no export, misjudges the rating's Q and the losses of a large one."""
    grid = make_grid("town", 2, [(1, 2, resistance, 0.8, 25)], (0.8, 1.2))
    return make_feeder(grid, [0, 1], [make_bid("battery", 2, "turn_down", 40, 1)])


def test_limits_are_tightened_when_relinearising_does_not_settle(monkeypatch):
    settled = cleared(exporting_feeder())
    monkeypatch.setattr(ac_loop, "_RELINEARISATIONS", 1)
    tightened = cleared(exporting_feeder(resistance=0.02))
    for clearing in (settled, tightened):
        assert clearing.secure
        assert 0.98 < clearing.after[1].loading[0] <= 1.005


@pytest.mark.parametrize("model", ["embedded", "sequential", "common"])
def test_a_feeder_that_never_settles_is_held_to_its_dsos_needs(monkeypatch, model):
    monkeypatch.setattr(ac_loop, "_MOST_ATTEMPTS", 0)
    monkeypatch.setattr(ac_loop, "_relinearised_if_off", lambda job: None)
    clearing = cleared(exporting_feeder(resistance=0.02), model=model)
    assert clearing.secure
    assert not clearing.binding.activations
    assert "did not settle" in clearing.notes[0]


def test_a_ramp_planned_ahead_is_enough_when_its_interval_comes():
    feeder = replace(exporting_feeder(), bids=(make_bid("battery", 2, "turn_down", 20, 45),))
    units = [make_unit("G1", 1, 100, 10), make_unit("G2", 1, 99, 50, ramp_up_mw_per_h=10.0)]
    steps = [(make_network(TWO_BUSES, [mw, 0]), units, [feeder]) for mw in (90, 135)]
    first = clear(chain(steps, initial_mw={"G2": 0}))
    assert first.binding.dispatch_mw["G2"] > 5
    assert clear(chain(steps[1:], initial_mw=first.binding.dispatch_mw)).secure


def test_a_coupled_head_follows_the_transmission_bus():
    grid = make_grid("town", 2, [(1, 2, 0.05, 0.05, None)])
    feeder = make_feeder(grid, [0, 40], [make_bid("dr", 2, "turn_down", 20, 5)], mvar_per_mw=0.8, coupled=True)
    for model in ("embedded", "exogenous"):
        clearing = cleared(feeder, model=model)
        transmission, town = clearing.after
        assert transmission.v_pu[1] == pytest.approx((1 - 0.2 * clearing.exchanges[0].q_mvar / 100) ** 0.5)
        assert town.v_pu[0] == pytest.approx(transmission.v_pu[1], abs=3e-4)
        assert town.v_pu[0] < 0.97


def test_a_feeder_beyond_collapse_is_shed_back_to_its_limits():
    clearing = cleared(make_feeder(make_grid("town", 2, [(1, 2, 0.5, 0.5, None)]), [0, 90]))
    assert [one.kind for one in clearing.violations] == ["collapse"]
    assert clearing.after[1].v_pu[1] == pytest.approx(0.9, abs=0.001)
    # With v = 0.9 and r = x = 0.5: 1 = (0.9 + 0.5·P/0.9)² + (0.5·P/0.9)²
    carried = max(np.roots([2 * (0.5 / 0.9) ** 2, 1, 0.81 - 1])) * 100
    assert clearing.shed_mw == pytest.approx(90 - carried, abs=0.02)


def test_generation_is_spilled_and_is_not_also_sold():
    grid = make_grid("town", 2, [(1, 2, 0, 1e-4, 5)])
    feeder = make_feeder(grid, [0, 0], [make_bid("pv", 2, "turn_up", 4, 10, kind="pv")], generation_mw=[0, 12])
    clearing = cleared(feeder)
    assert (clearing.spilled_mw, clearing.shed_mw, clearing.binding.dso_cost) == pytest.approx((3, 0, 40), abs=1e-3)


def test_a_limit_that_no_shedding_helps_is_reported_and_nothing_is_shed():
    grid = make_grid("town", 3, [(1, 2, 0, 0.1, None), (1, 3, 0, 1e-4, 10)], (0.9, 1.01))
    grid = replace(grid, shunt_mvar=np.array([0.0, 30, 0]))
    clearing = cleared(make_feeder(grid, [0, 0, 12], [make_bid("dr", 3, "turn_down", 5, 60)]))
    assert left(clearing) == [("bus 2", "overvoltage")]
    assert (clearing.shed_mw, clearing.binding.dso_cost, clearing.secure) == (0, pytest.approx(120, abs=0.01), False)


def test_a_feeder_of_one_bus():
    grid = make_grid("town", 2, [(1, 2, 0, 0.1, None)])
    empty = {name: value[:0] for name, value in vars(grid).items() if isinstance(value, np.ndarray) and len(value) == 1}
    nodes = {name: value[:1] for name, value in vars(grid).items() if isinstance(value, np.ndarray) and len(value) == 2}
    feeder = make_feeder(replace(grid, nodes={1: 0}, **empty, **nodes), [7], [make_bid("dr", 1, "turn_down", 2, 5)])
    assert cleared(feeder).exchanges[0].p_mw == pytest.approx(5)


def test_deliverability_lets_other_buses_help():
    grid = make_grid("town", 3, [(1, 2, 0, 1e-4, 10), (2, 3, 0, 1e-4, 20)])
    bids = [
        make_bid("up", 3, "turn_up", 9, 5),
        make_bid("help", 2, "turn_down", 3, 5),
        make_bid("own bus", 3, "turn_down", 30, 5),
    ]
    assert deliverable(make_feeder(grid, [0, 4, 4], bids)) == [
        (pytest.approx(5, abs=1e-3), "the rating of branch 1-2"),  # 2 MW of room, and 3 from "help"
        (3, None),
        (pytest.approx(18, abs=1e-3), "the rating of branch 1-2"),
    ]
