"""The three embedded methods reach one optimum, and the two exogenous methods another."""

from dataclasses import replace

import numpy as np
import pytest
from support.agreement import assert_reaches, seen_by, solved, with_pv
from support.random_markets import (
    PRICES,
    chain,
    make_bid,
    make_feeder,
    make_grid,
    make_network,
    make_unit,
    random_window,
)
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.physics.operating_point import feeder_state

PAPER_METHODS = [("embedded", "gdp"), ("embedded", "combinations"), ("exogenous", "benders")]


def assert_all_agree(window):
    for model in ("embedded", "exogenous"):
        linear, (default, *others) = seen_by(model, window), DESIGNS[model].methods
        optimum = solved(linear, model, default)[0].objective
        for method in others:
            assert_reaches(optimum, linear, model, method)


@pytest.mark.parametrize("seed", sweep(range(24), quick=[0, 5, 10, 15, 16, 21]))
def test_random_markets(seed):
    window = random_window(seed, prices=PRICES[seed % 4], lossy=bool(seed // 4 % 2), shapes=seed >= 16)
    assert_all_agree(with_pv(window, 2))


@pytest.mark.parametrize(("seed", "prices"), [(71, "wide"), (93, "ties"), (140, "plain")])
def test_shaped_bids_that_a_dso_already_holds(seed, prices):
    window = random_window(seed, prices=prices, lossy=True, shapes=True)
    assert any(block.committed for block in seen_by("embedded", window).blocks.values())
    assert_all_agree(window)


@pytest.mark.parametrize(
    ("seed", "prices", "lossy"), [(300, "plain", True), (348, "plain", True), (481, "ties", False)]
)
def test_markets_whose_optimum_scips_probing_cuts_off(seed, prices, lossy):
    assert_all_agree(random_window(seed, prices=prices, lossy=lossy))


def held_by_voltage(feeder):
    """With no ratings, and a voltage floor a tenth of the way up from its lowest voltage to its head's."""
    unrated, lowest = np.full(len(feeder.grid.r_pu), np.inf), feeder_state(feeder)[0].v_pu.min()
    floor = np.full(feeder.grid.size, lowest + 0.1 * (1 - lowest))
    return replace(feeder, grid=replace(feeder.grid, rating_from_mva=unrated, rating_to_mva=unrated, v_min_pu=floor))


@pytest.mark.parametrize("seed", sweep(range(100, 106), quick=[100, 101]))
def test_lossy_feeders_whose_voltage_limits_bind(seed):
    window = random_window(seed, prices=PRICES[seed % 4], lossy=True)
    periods = tuple(replace(period, feeders=tuple(map(held_by_voltage, period.feeders))) for period in window.periods)
    window = with_pv(replace(window, periods=periods), 2)
    linear = seen_by("embedded", window)
    solution, _ = solved(linear, "embedded", "interface")
    assert any(
        (block.h - block.G @ solution.bought_mw[place] < 1e-6).any()
        and (solution.bought_mw[place] - solution.tso_mw[place]).sum() > 0.01
        for place, block in linear.blocks.items()
    ), "no DSO buys for a voltage limit"
    assert_all_agree(window)


def test_a_scenario_tree():
    window = random_window(3, periods=3, feeders=1, lossy=True)
    first, low, high = window.periods
    branches = (replace(low, probability=0.3, scenario="low"), replace(high, parent=0, offset=1, probability=0.7))
    assert_all_agree(replace(window, periods=(first, *branches)))


def test_a_transmission_grid_with_everything_in_it():
    """A tap, a phase shifter that overloads a loop, a shunt, stepped costs, its own bids, and an outage mid-ramp."""
    grid = make_grid("transmission", 3, [(1, 2, 0, 0.1, 30), (1, 3, 0, 0.2, 45), (2, 3, 0, 0.1, 8)])
    grid = replace(grid, tap=np.array([1, 0.95, 1]), shift_rad=np.array([0, 0.03, 0]), shunt_mw=np.array([0, 0, 2.0]))
    bids = [make_bid("up", 2, "turn_up", 5, -20), make_bid("down", 2, "turn_down", 9, 10, min_quantity_mw=4)]
    stepped = replace(make_unit("G1", 1, 90, 0), prices=(10.0, 35.0), breaks_mw=(30.0,), no_load_cost=7.0)
    slow = make_unit("G2", 3, 40, 60, ramp_up_mw_per_h=10, ramp_down_mw_per_h=10)
    periods = [
        (make_network(grid, load, bids), (stepped, unit), ())
        for load, unit in (([0, 20, 50], slow), ([0, 60, 70], slow), ([0, 2, 30], replace(slow, p_max_mw=3.0)))
    ]
    window = chain(periods, hours=0.5, initial_mw={"G2": 15.0})
    assert any(period.shedding for period in clear(window).periods)
    assert_all_agree(window)


def test_a_phase_shifter_that_no_shedding_can_keep_within_its_rating():
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, 5), (1, 2, 0, 0.1, 5)])
    grid = replace(grid, shift_rad=np.array([0.1, 0.0]))
    assert_all_agree(chain([(make_network(grid, [0, 4]), [make_unit("G1", 1, 50, 10)], ())]))


def test_a_meshed_feeder_with_a_bid_at_its_head():
    grid = make_grid("town", 3, [(1, 2, 0.02, 0.05, 6), (2, 3, 0.03, 0.04, None), (1, 3, 0.05, 0.06, 9)])
    bids = [make_bid("head", 1, "turn_down", 2, 15), make_bid("a", 2, "turn_down", 4, 30)]
    bids += [make_bid("b", 3, "turn_down", 5, 20), make_bid("c", 3, "turn_up", 3, -5, kind="pv")]
    feeder = make_feeder(grid, [2, 8, 6], bids, mvar_per_mw=0.2)
    system = make_network(make_grid("transmission", 2, [(1, 2, 0, 0.1, None)]), [0, 10])
    assert_all_agree(chain([(system, [make_unit("G1", 1, 18, 10), make_unit("G2", 2, 50, 60)], [feeder])]))


@pytest.mark.parametrize(("model", "method"), PAPER_METHODS)
def test_through_the_ac_loop(model, method):
    window = with_pv(random_window(6, lossy=True), 2)
    default, found = clear(window, model=model), clear(window, model=model, method=method)
    assert (found.status, found.method) == ("optimal", method)
    figures = [(each.objective, each.binding.tso_cost, each.binding.dso_cost) for each in (found, default)]
    assert figures[0] == pytest.approx(figures[1], abs=0.01)
    assert found.rounds[-1].upper_bound == pytest.approx(found.objective, abs=0.01)


@pytest.mark.parametrize(("model", "method"), PAPER_METHODS)
def test_a_deadline_that_has_passed_still_gives_a_true_solution(model, method):
    window = with_pv(random_window(2, prices="negative"), 2)
    optimum = clear(window, model=model).objective
    late = clear(window, model=model, method=method, deadline_seconds=0)
    assert late.status == "time_limit"
    assert late.lower_bound <= optimum + 0.01
    assert late.objective >= optimum - 0.01
    assert late.rounds
