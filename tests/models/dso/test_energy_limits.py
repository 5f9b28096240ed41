"""Energy limits and compensation: by hand, and against textbook KKT conditions solved by SCIP."""

from dataclasses import replace

import pytest
from support.agreement import seen_by, solved
from support.bilevel_reference import block_limits, least_bills, reference_objective, tree_limits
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
from support.solvers import by_highs
from support.stored_energy import battery, battery_window, least_room_left
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.clearing.formulate import formulate
from flexclear.models.dso.joined import period_patterns
from flexclear.models.market.results import MethodError
from flexclear.models.market.scaling import scaled
from flexclear.models.market.window import Security
from flexclear.models.methods import interface_cuts
from flexclear.models.solver.block_cache import BlockCache

TOWN = make_grid("town", 2, [(1, 2, 0, 1e-4, 10)])
MILL = make_bid("mill", 2, "turn_down", 2, 300)


def town(loads, bids, energy_prices=None, **more):
    """An hour for each load, behind 10 MVA."""
    hours = zip(loads, energy_prices or [10] * len(loads), strict=True)
    network = make_network(TWO_BUSES, [0, 0])
    return chain(
        [(network, [make_unit("G1", 1, 99, price)], [make_feeder(TOWN, [0, mw], bids)]) for mw, price in hours], **more
    )


def plan(clearing):
    periods = enumerate(clearing.periods)
    return {(t, one.bid.bid_id, one.buyer): round(one.mw, 3) for t, own in periods for one in own.activations}


def seeded(seed):
    more = {"feeders": 1 + (seed % 5 == 0), "batteries": 1 + (seed % 7 == 1), "scenarios": seed % 4 == 3}
    window = battery_window(seed, lossy=seed % 2, prices=PRICES[seed // 3 % 3], congested=seed % 3 == 0, **more)
    return replace(window, compensate_dso=seed % 6 >= 4)


def optimum_by_scip(linear, dso_buys=True):
    limits = {place: block_limits(feeder) for place, feeder in linear.feeders.items()}
    return reference_objective(linear.window, limits, dso_buys=dso_buys)


@pytest.mark.parametrize("first", sweep(range(0, 60, 6), quick=[6]))
def test_the_optimum_is_that_of_the_kkt_conditions(first):
    ran_out = 0
    for seed in range(first, first + 6):
        for model in ("embedded", "common"):
            linear = seen_by(model, seeded(seed))
            solution, _ = solved(linear, model, DESIGNS[model].methods[0])
            optimum = optimum_by_scip(linear, dso_buys=model == "embedded")
            assert (solution.objective, solution.lower_bound) == pytest.approx((optimum, optimum), abs=0.01), seed
        ran_out += any(
            min(rows.e - rows.E @ linear.stacked(name, solution.bought_mw)) < 1e-6
            for name, rows in linear.energy.items()
        )
    assert ran_out >= 3


@pytest.mark.slow
def test_lossless_markets_match_a_model_that_shares_nothing_with_ours():
    compared = charged_for_the_peak = 0
    for seed in range(100, 140):
        window = replace(battery_window(seed), compensate_dso=seed % 2)
        clearing = clear(window)
        if not any(period.shedding for period in clearing.periods):  # the reference knows no shedding
            limits = {place: tree_limits(feeder) for place, feeder in window.feeders.items()}
            assert clearing.objective == pytest.approx(reference_objective(window, limits), abs=0.01), seed
            compared += 1
            charged_for_the_peak += any("cell 0 turn_up" in bid and by == "dso" for _, bid, by in plan(clearing))
    assert compared >= 20
    assert charged_for_the_peak >= 2


def test_the_search_is_exact_where_the_patterns_are_too_many_to_list(monkeypatch):
    monkeypatch.setattr(period_patterns, "limit_price_vertices", lambda *_: None)
    for seed in (2, 3, 4):
        linear = seen_by("embedded", seeded(seed))
        solution, _ = solved(linear, "embedded", "interface")
        assert (solution.objective, solution.lower_bound) == pytest.approx([optimum_by_scip(linear)] * 2, abs=0.01)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("seed", sweep(range(10), quick=[4]))
def test_the_formulation_agrees_and_no_room_is_passed(design, seed, tmp_path):
    window = battery_window(seed, lossy=seed % 2, shapes=seed % 3 != 1, scenarios=seed % 4 == 3)
    window = replace(window, compensate_dso=seed % 4 < 2)
    clearing = clear(window, model=design)
    formulate(window, design).model.write(str(tmp_path / "window.lp"))
    assert by_highs(tmp_path / "window.lp")[0] == pytest.approx(clearing.objective, abs=0.01)
    assert least_room_left(window, clearing, ["tso"]) > -1e-6
    if design == "exogenous":  # its later intervals are only the TSO's guess
        window, clearing = (replace(whole, periods=whole.periods[:1]) for whole in (window, clearing))
    assert least_room_left(window, clearing) > -1e-6


@pytest.mark.parametrize("design", ["embedded", "sequential"])
def test_a_dso_charges_before_its_peak_and_that_is_in_its_price(design):
    clearing = clear(town([5, 12], [*battery("cell", 2, 5, (0, 10, 0.8), 20, 5), MILL]), model=design)
    assert plan(clearing) == {(0, "cell turn_up", "dso"): 2.5, (1, "cell turn_down", "dso"): 2}
    assert clearing.periods[1].prices[1].dso_price[1] == pytest.approx(20 + 5 / 0.8, abs=1e-3)
    charging = next(one for one in clearing.outcomes if one.bid.bid_id == "cell turn_up")
    assert (charging.room_ends, charging.makes_room_for) == (None, 1)


def test_a_dso_empties_a_full_battery_before_its_feeder_exports_too_much():
    bids = [*battery("cell", 2, 5, (8, 0), 20, 5), make_bid("pv", 2, "turn_up", 9, 90)]
    feeders = (make_feeder(TOWN, [0, 0], bids, generation_mw=[0, mw]) for mw in (0, 13))
    window = chain([(make_network(TWO_BUSES, [30, 0]), [make_unit("G1", 1, 99, 10)], [one]) for one in feeders])
    assert plan(clear(window)) == {(0, "cell turn_down", "dso"): 3, (1, "cell turn_up", "dso"): 3}


def test_the_tso_may_take_what_is_there_but_not_what_the_dso_would_put_in():
    """Energy is dear in the first two hours. The DSO needs 2 MWh in the last, and can charge them in the third."""
    loads, prices = [10, 10, 5, 12], [90, 100, 15, 15]
    assert plan(clear(town(loads, battery("cell", 2, 5, (2, 10), 20, 5), prices))) == {
        (1, "cell turn_down", "tso"): 2,
        (2, "cell turn_up", "dso"): 2,
        (3, "cell turn_down", "dso"): 2,
    }
    # Here the DSO can charge only in the first hour. It would charge more if the TSO took some in the second.
    found = plan(clear(town([5, 10, 12], battery("cell", 2, 5, (0, 10), 20, 50), [40, 100, 15])))
    assert found == {(0, "cell turn_up", "dso"): 2, (2, "cell turn_down", "dso"): 2}


def test_a_rise_in_later_bills_is_paid_once_when_the_energy_is_taken():
    """At 400 the TSO takes the 2 MWh that the DSO would have had at 20, and the mill asks 300."""
    window = town([5, 12], [*battery("cell", 2, 5, (2, 0), 20), MILL], [400, 10], compensate_dso=True)
    first = window.periods[0]
    window = replace(
        window,
        periods=(
            replace(first, feeders=(replace(first.feeders[0], bids=first.feeders[0].bids[:1]),)),
            window.periods[1],
        ),
    )
    clearing = clear(window)
    assert plan(clearing) == {(0, "cell turn_down", "tso"): 2, (1, "mill", "dso"): 2}
    assert clearing.objective == pytest.approx(3 * 400 + 2 * 20 + 10 * 10 + 560, abs=0.01)
    assert (clearing.exchanges[0].dso_cost, clearing.exchanges[0].compensation) == pytest.approx((0, 560), abs=0.01)
    later = clear(town([12], [*battery("cell", 2, 5, (0, 0), 20), MILL], compensate_dso=True))
    assert (later.exchanges[0].dso_cost, later.exchanges[0].compensation) == pytest.approx((600, 0), abs=0.01)


@pytest.mark.parametrize("design", DESIGNS)
def test_what_energy_cannot_cover_is_shed_as_late_as_it_can_be(design):
    clearing = clear(town([13, 13], battery("cell", 2, 5, (4, 0), 20)), model=design)
    assert [sum(one.mw for one in period.shedding) for period in clearing.periods] == pytest.approx([0, 2], abs=1e-3)
    assert sum(one.mw for one in clearing.binding.activations) == pytest.approx(3, abs=1e-3)


def test_a_dso_commits_to_a_shaped_bid_only_where_its_energy_lasts():
    bids = [*battery("cell", 2, 3, (4, 0), 20, min_quantity_mw=3), MILL]
    found = plan(clear(town([11, 12], bids)))
    assert found == {(0, "mill", "dso"): 1, (1, "cell turn_down", "dso"): 3}


@pytest.mark.parametrize("security", [Security(), Security(ac=True)])
def test_a_battery_in_transmission_is_kept_for_the_dearest_hour(security):
    bids = battery("cell", 2, 5, (6, 0), 20)
    hours = [(make_network(TWO_BUSES, [0, 20], bids), [make_unit("G1", 1, 99, price)], []) for price in (50, 90, 40)]
    assert plan(clear(chain(hours, security=security))) == {
        (0, "cell turn_down", "tso"): 1,
        (1, "cell turn_down", "tso"): 5,
    }


def test_a_later_declaration_starts_the_count_again():
    window = town([5, 5], [], [50, 90])
    days = [battery("cell", 2, 5, (2, 0, 1.0, since), 20) for since in (0, 1)]
    periods = (
        replace(p, feeders=(replace(p.feeders[0], bids=tuple(own)),))
        for p, own in zip(window.periods, days, strict=True)
    )
    assert plan(clear(replace(window, periods=tuple(periods)))) == {(t, "cell turn_down", "tso"): 2 for t in (0, 1)}


def test_a_margin_takes_only_the_energy_that_the_limits_leave():
    window = with_load_errors(town([11, 12], battery("cell", 2, 5, (3.5, 0), 20)), {("town", 2): evenly(1.0)}, 0.9)
    clearing = clear(window)
    by_hour = [sum(one.mw for one in period.activations) for period in clearing.periods]
    assert sum(by_hour) == pytest.approx(3.5, abs=1e-3)
    assert min(by_hour[0] - 1, by_hour[1] - 2) > -1e-3
    assert not any(period.shedding for period in clearing.periods)


def test_kilowatts_a_warm_cache_and_the_deadline():
    window, cache = seeded(2), BlockCache()
    clearing = clear(window)
    assert clear(scaled(window, 2**-10)).objective == pytest.approx(clearing.objective * 2**-10, rel=1e-5)
    clear(replace(window, periods=window.periods[:2]), cache=cache)
    assert plan(clear(window, cache=cache)) == plan(clearing)
    hurried = clear(window, deadline_seconds=1e-6)
    assert hurried.status == "time_limit"
    assert hurried.lower_bound <= clearing.objective <= hurried.objective + 0.01
    assert least_room_left(window, hurried) > -1e-6


def test_a_fallback_cuts_a_plan_to_the_room_that_is_left():
    window = town([14], [*battery("cell", 2, 5, (3, 0), 20), *battery("block", 2, 2, (1, 0), 20, min_quantity_mw=2)])
    purchases = {("town", "P", "cell turn_down", "dso"): 2, ("town", "P", "cell turn_down", "tso"): 3}
    found = follow_plan(window, purchases | {("town", "P", "block turn_down", "dso"): 2}, {}, {})
    assert plan(found) == {(0, "cell turn_down", "dso"): 2, (0, "cell turn_down", "tso"): 1}


@pytest.mark.parametrize("method", ["gdp", "combinations"])
def test_the_papers_methods_refuse_a_limit_that_could_be_reached(method):
    with pytest.raises(MethodError, match=f'"{method}" cannot hold energy limits.*"cell".*interface'):
        clear(town([5, 12], battery("cell", 2, 5, (6, 0), 20)), method=method)
    assert clear(town([5, 12], battery("cell", 2, 5, (10, 0), 20)), method=method).status == "optimal"


@pytest.mark.parametrize("by_regions", sweep([False, True], quick=[False]))
@pytest.mark.parametrize("seeds", sweep([range(16, 22), range(22, 50)], quick=[range(16, 22)]))
def test_compensation_on_lossy_feeders_is_that_of_the_kkt_conditions(seeds, by_regions, monkeypatch):
    if by_regions:
        monkeypatch.setattr(interface_cuts, "dual_vertices_of", lambda _: None)
    mattered = 0
    for seed in seeds:
        window = random_window(seed, periods=1, prices=PRICES[seed % 4], lossy=True, congested=True)
        linear = seen_by("embedded", replace(window, compensate_dso=True))
        solution, _ = solved(linear, "embedded", "interface")
        assert solution.objective == pytest.approx(optimum_by_scip(linear), abs=0.01), seed
        mattered += solution.objective > solved(seen_by("embedded", window), "embedded", "interface")[0].objective + 0.1
    assert mattered


@pytest.mark.parametrize("method", ["interface", "gdp", "combinations"])
def test_a_tso_that_gains_more_than_the_dso_loses_still_provokes_it_and_pays(method):
    """Turning up is worth 60 a MW to the TSO. Past 1 MW the line to bus 3 is full, and the DSO turns bus 4 down."""
    grid = make_grid("town", 4, [(1, 2, 0, 1e-4, None), (2, 3, 0, 1e-4, 10), (3, 4, 0, 1e-4, None)])
    bids = [make_bid("soak", 3, "turn_up", 3, -60), make_bid("mill", 4, "turn_down", 4, 30)]
    feeder = make_feeder(grid, [0, 0, 4, 5], bids)
    window = chain([(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 10)], [feeder])], compensate_dso=True)
    clearing = clear(window, method=method)
    (exchange,) = clearing.exchanges
    assert clearing.objective == pytest.approx(10 * 10 - 3 * 60 + 2 * 30, abs=0.01)
    assert clearing.binding.tso_cost + exchange.compensation == pytest.approx(clearing.objective, abs=0.01)
    assert exchange.dso_cost - exchange.compensation == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_dsos_bill_alone_is_its_optimum_over_the_window():
    compared = 0
    for seed in range(60):
        window = battery_window(seed, scenarios=seed % 2)
        limits = {place: tree_limits(feeder) for place, feeder in window.feeders.items()}
        if (bills := least_bills(window, "feeder0", limits)) is not None:
            clearing = clear(window, model="sequential")
            paid = sum(p.probability * own.dso_cost for p, own in zip(window.periods, clearing.periods, strict=True))
            assert paid == pytest.approx(bills.sum(), abs=0.01), seed
            compared += bills.sum() > 1
    assert compared >= 8


def test_the_bills_alone_add_up_under_a_common_buyer_too():
    """It takes the 2 MWh at once. Alone, the DSO would have paid 40 for them in the second hour."""
    first = clear(
        town([5, 12], [*battery("cell", 2, 5, (2, 0), 20), MILL], [400, 10], compensate_dso=True), model="common"
    )
    second = clear(town([12], [*battery("cell", 2, 5, (0, 0), 20), MILL], compensate_dso=True), model="common")
    exchanges = first.exchanges[0], second.exchanges[0]
    assert sum(one.dso_alone_cost for one in exchanges) == pytest.approx(40, abs=0.01)
    assert [(one.dso_cost, one.compensation) for one in exchanges] == [(0, 0)] * 2
