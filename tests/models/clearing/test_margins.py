"""Margins for forecast error, against results by hand and against AC power flow under the errors."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support.error_markets import evenly, with_load_errors
from support.random_markets import (
    PRICES,
    TWO_BUSES,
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
from flexclear.models.clearing.formulate import formulate
from flexclear.models.market.scaling import scaled
from flexclear.models.market.window import Security
from flexclear.models.physics.operating_point import feeder_state
from flexclear.models.settlement.ex_post_state import Decisions, actual_state

LINE = make_grid("town", 3, [(1, 2, 0, 1e-4, None), (2, 3, 0, 1e-4, 10)])
MILL = make_bid("mill", 3, "turn_down", 6, 80)


def market(load_mw, bids, errors_mw=None, grid=LINE, supply_mw=200, confidence=0.9, **more):
    """A feeder with its load at the far end. The margin on its 10 MVA branch is 1.8."""
    feeder = make_feeder(grid, [0] * (grid.size - 1) + [load_mw], bids, **more)
    window = chain([(make_network(TWO_BUSES, [0, 50]), [make_unit("G", 1, supply_mw, 40)], [feeder])])
    errors = {("town", grid.size): evenly(2) if errors_mw is None else errors_mw}
    return with_load_errors(window, errors, confidence, more.get("mvar_per_mw", 0.0))


def bought(clearing):
    return sum(one.mw for one in clearing.binding.activations)


def on_the_branch(clearing):
    (found,) = (one for one in clearing.margins if (one.network, one.element) == ("town", "branch 2-3"))
    return found.margin, found.kept


@pytest.mark.parametrize("model", DESIGNS)
def test_the_margin_is_bought_and_costs_the_bid_less_the_generation_saved(model):
    clearing = clear(market(12, [MILL]), model=model)
    assert bought(clearing) == pytest.approx(3.8, abs=1e-4)
    assert on_the_branch(clearing) == pytest.approx((1.8, 1.8), abs=1e-4)
    assert clearing.margin_cost == pytest.approx(1.8 * (80 - 40), abs=0.01)
    assert clearing.secure
    assert not any("gave way" in note for note in clearing.notes)


def test_a_limit_with_room_costs_nothing():
    clearing = clear(market(8, [MILL]))
    assert (bought(clearing), clearing.margin_cost) == (0, 0)
    assert on_the_branch(clearing) == pytest.approx((1.8, 1.8), abs=1e-4)


@pytest.mark.parametrize(
    ("load_mw", "bids", "bought_mw", "kept_mw", "shed_mw"),
    [
        (9.5, [], 0, 0.5, 0),
        (15.5, [MILL], 6, 0.5, 0),
        (17, [MILL], 6, 0, 1),
        (9.5, [replace(MILL, price=10_001)], 0, 0.5, 0),
    ],
)
def test_a_margin_gives_way_before_anything_is_shed(load_mw, bids, bought_mw, kept_mw, shed_mw):
    clearing = clear(market(load_mw, bids))
    assert (bought(clearing), clearing.shed_mw) == pytest.approx((bought_mw, shed_mw), abs=1e-4)
    assert on_the_branch(clearing) == pytest.approx((1.8, kept_mw), abs=1e-4)
    assert clearing.secure == (not shed_mw)
    assert any('gave way at branch 2-3 of "town"' in note for note in clearing.notes)


@pytest.mark.parametrize(("price", "is_bought"), [(800, True), (1200, False)])
def test_no_relief_dearer_than_lost_load_is_bought_however_many_limits_it_eases(price, is_bought):
    """Bus 2 is a tenth of the way to the load, and the buses before the load are at nearly its voltage."""
    branches = [(1, 2, 0.01, 0, None), (2, 3, 0.09, 0, None), *((n, n + 1, 1e-5, 0, None) for n in (3, 4, 5))]
    grid = make_grid("town", 6, branches, (0.99, 1.1))
    clearing = clear(market(9, [make_bid("near", 2, "turn_down", 20, price)], grid=grid))
    assert (bought(clearing) > 1) == is_bought
    assert clearing.secure


def test_the_tso_may_not_buy_into_a_margin():
    sink = make_bid("sink", 3, "turn_up", 6, -100)
    for model in DESIGNS:
        assert bought(clear(market(5, [sink]), model=model)) == pytest.approx(3.2, abs=1e-3)


def test_a_feeders_margin_does_not_leave_transmission_short():
    """Curtailing 1.8 MW for the margin would need 41.8 MW of a unit that has 41."""
    curtail = make_bid("pv", 3, "turn_up", 5, 5, kind="pv")
    clearing = clear(market(0, [curtail], -evenly(2), supply_mw=41, generation_mw=[0, 0, 10]))
    assert clearing.secure
    assert 0 < on_the_branch(clearing)[1] == pytest.approx(bought(clearing), abs=1e-4)
    assert bought(clearing) <= 1


def test_voltages_hold_by_ac_power_flow_in_the_share_of_past_intervals_that_was_asked():
    grid = make_grid("town", 3, [(1, 2, 0.2, 0.2, None), (2, 3, 0.2, 0.2, None)], (0.95, 1.05))
    window = market(10, [MILL], grid=grid, confidence=0.8, mvar_per_mw=0.3)
    clearing, feeder = clear(window), window.periods[0].feeders[0]
    extra = [np.array([0, 0, mw * (1 + 0.3j) - bought(clearing)]) for mw in evenly(2)]
    lowest = np.array([feeder_state(feeder, mw)[0].v_pu.min() for mw in extra])
    assert (lowest >= 0.95).mean() == pytest.approx(0.8, abs=0.02)
    (far,) = (one for one in clearing.margins if (one.element, one.kind) == ("bus 3", "undervoltage"))
    assert clearing.after[1].v_pu[2] == pytest.approx(0.95 + far.margin, abs=1e-4)


def test_with_too_few_errors_there_is_no_margin_and_the_run_says_so():
    clearing = clear(market(12, [MILL], np.ones(19)))
    assert (bought(clearing), clearing.margins, clearing.margin_cost) == (pytest.approx(2, abs=1e-4), (), None)
    assert any("too few past errors" in note and '"town" (19)' in note for note in clearing.notes)
    clearing = clear(market(12, [MILL], evenly(2)[:30], confidence=0.99))
    assert on_the_branch(clearing)[0] == pytest.approx(evenly(2)[:30].max(), abs=1e-4)
    assert any("needs 99 past errors" in note for note in clearing.notes)


def test_a_market_of_kilowatts_has_the_same_margins_in_proportion():
    clearing = clear(scaled(market(12, [MILL]), 1e-4))
    assert (bought(clearing), *on_the_branch(clearing)) == pytest.approx((3.8e-4, 1.8e-4, 1.8e-4), rel=1e-4)
    assert clearing.margin_cost == pytest.approx(72e-4, rel=1e-3)


def test_at_the_deadline_the_plain_clearing_stands_and_is_not_called_optimal():
    clearing = clear(market(12, [MILL]), deadline_seconds=0)
    assert (clearing.status, clearing.secure, clearing.margin_cost) == ("time_limit", True, 0)
    assert on_the_branch(clearing) == pytest.approx((1.8, 0), abs=1e-4)


def test_the_exported_model_holds_the_margins():
    model = formulate(market(12, [MILL]), "common").model
    pyo.SolverFactory("highs").solve(model)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    assert pyo.value(objective) == pytest.approx(40 * 58.2 + 80 * 3.8, abs=0.01)


def triangle(security=None, g2_mw=100):
    """Branch 1-3 takes 2/3 of G1's power to the load at bus 3, and 1/3 of G2's. Both have room for 100 MW more."""
    grid = make_grid("transmission", 3, [(1, 2, 0, 0.1, None), (1, 3, 0, 0.1, 50), (2, 3, 0, 0.1, None)])
    units = [make_unit("G1", 1, 160, 40), make_unit("G2", 2, 30 + g2_mw, 70)]
    town = make_feeder(LINE, [0, 30, 0], pcc_bus=3)
    return chain([(make_network(grid, [0, 0, 60]), units, [town])], security=security or Security())


@pytest.mark.parametrize("model", DESIGNS)
@pytest.mark.parametrize("place", [("transmission", 3), ("town", 2)])
def test_transmission_feels_its_own_errors_and_the_feeders_as_the_units_take_them_up(model, place):
    """Half of an error of 9 MW crosses the branch. To take 4.5 MW off it, G2 gives 13.5 MW in place of G1."""
    clearing = clear(with_load_errors(triangle(), {place: evenly(10)}, 0.9), model=model)
    (found,) = (one for one in clearing.margins if one.network == "transmission")
    assert (found.element, found.margin, found.kept) == ("branch 1-3", pytest.approx(4.5), pytest.approx(4.5))
    assert clearing.binding.dispatch_mw["G2"] == pytest.approx(43.5)
    assert clearing.margin_cost == pytest.approx(13.5 * 30)


def test_a_margin_in_transmission_gives_way_before_anything_is_shed():
    clearing = clear(with_load_errors(triangle(g2_mw=3), {("transmission", 3): evenly(10)}, 0.9))
    (found,) = (one for one in clearing.margins if one.network == "transmission")
    assert (clearing.secure, found.kept) == (True, pytest.approx(1 - 0.0025))  # less the hair that it is cut by
    assert found.margin > 5


@pytest.mark.parametrize("security", [Security(), pytest.param(Security(ac=True), marks=pytest.mark.slow)])
def test_offers_set_the_prices_when_a_margin_in_transmission_gives_way(security):
    """A MW more at bus 3 takes 2 MW more of G2, at 70, and 1 MW less of G1, at 40."""
    clearing = clear(with_load_errors(triangle(security, g2_mw=3), {("transmission", 3): evenly(10)}, 0.9))
    assert any("gave way" in note for note in clearing.notes)
    assert clearing.objective == pytest.approx(clearing.binding.tso_cost, abs=0.01)
    assert clearing.binding_limits[0].price == pytest.approx(90, rel=0.02)


def test_a_margin_that_uses_up_a_units_room_is_sized_again():
    """G2 has room for 16 MW. Once the margin has taken that, G1 makes up all of 9 MW, and 2/3 of it crosses."""
    window = triangle(g2_mw=16)
    units = (make_unit("G1", 1, 70, 40), window.periods[0].generators[1])
    window = replace(window, periods=(replace(window.periods[0], generators=units),))
    clearing = clear(with_load_errors(window, {("transmission", 3): evenly(10)}, 0.9))
    (found,) = (one for one in clearing.margins if one.network == "transmission")
    first = 9 * (2 * 10 + 16) / 3 / 26
    assert found.margin == pytest.approx(9 * (2 * (10 + 3 * first) + 16 - 3 * first) / 3 / 26)
    assert found.kept == pytest.approx(16 / 3 - 0.0025)


@pytest.mark.slow
@pytest.mark.parametrize("security", [Security(ac=True), Security(False, "all"), Security(True, "all")])
def test_transmission_holds_under_the_past_errors_as_often_as_was_asked(security):
    window, errors = triangle(security), evenly(10)
    period = window.periods[0]
    if security.outages:  # a second circuit, so that the dispatch matters after an outage
        branches = [(1, 2, 0, 0.1, None), (1, 3, 0, 0.1, 30), (2, 3, 0, 0.1, None), (2, 3, 0, 0.1, None)]
        period = replace(period, transmission=make_network(make_grid("transmission", 3, branches), [0, 0, 40]))
        window = replace(window, periods=(period,), security=replace(security, post_outage_rating=1.1))
    clearing = clear(with_load_errors(window, {("transmission", 3): errors}, 0.8))
    assert clearing.secure
    assert any(one.outage for one in clearing.margins) == bool(security.outages)
    v_pu = dict(enumerate(clearing.after[0].v_pu, 1))
    decided, held = Decisions([], [], clearing.binding.dispatch_mw, {}, v_pu), []
    for mw in errors:
        network = replace(period.transmission, load_mw=period.transmission.load_mw + np.array([0, 0, mw]))
        held.append(not actual_state(replace(period, transmission=network), window.security, decided).violations)
    assert 0.8 <= np.mean(held) <= 0.87  # the check's tolerance is worth up to 0.5 MW of error


@pytest.mark.parametrize("seed", sweep(range(16), quick=[1]))
def test_in_seeded_markets_margins_are_real_and_do_no_harm(seed):
    model, rng = list(DESIGNS)[seed % 4], np.random.default_rng(seed)
    window = random_window(seed, prices=PRICES[seed // 4 % 4], lossy=seed % 3 > 0, shapes=seed % 5 == 0)
    places = [(name, bus) for name in window.periods[0].networks for bus in (2, 3)]
    errors = {place: rng.normal(0, 0.6, 60) for place in places}
    plain, clearing = clear(window, model=model), clear(with_load_errors(window, errors, 0.9), model=model)
    assert clearing.secure >= plain.secure
    assert clearing.shed_mw <= plain.shed_mw * 1.001 + 1e-5
    assert not any("without its margins" in note for note in clearing.notes)
    states = {state.grid.name: state for state in clearing.after}
    assert clearing.margins
    for one in (one for one in clearing.margins if one.kept > 0 and one.network != "transmission"):
        state, grid = states[one.network], states[one.network].grid
        if one.kind == "undervoltage":
            node = grid.nodes[int(one.element.split()[1])]
            assert state.v_pu[node] >= grid.v_min_pu[node] + one.kept - 0.001
        elif one.kind == "overload":
            branch = [grid.branch_name(k) for k in range(len(grid.from_node))].index(one.element)
            room_mw = np.sqrt((1.005 * grid.rating_from_mva[branch]) ** 2 - state.q_mvar[branch] ** 2)
            assert abs(state.p_mw[branch]) + one.kept <= room_mw
