"""The default method against the same problem solved by another road."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support.agreement import seen_by, solved
from support.bilevel_reference import block_limits, counted_prices, least_dso_bill, reference_objective, tree_limits
from support.random_markets import (
    PRICES,
    chain,
    make_bid,
    make_feeder,
    make_grid,
    make_network,
    make_unit,
    random_bids,
    random_window,
)
from support.sweeps import sweep

from flexclear.examples.ieee import feeder33, loaded_feeder, rated
from flexclear.models.clearing.clear import clear
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.dual_vertices import dual_vertices_of, search_dual_vertices
from flexclear.models.dso.milp_search import search_by_milp
from flexclear.models.dso.subproblem import Subproblem
from flexclear.models.methods import interface_cuts
from flexclear.models.solver import branch_and_bound


def assert_the_dso_is_optimal(bids, limits, tso_mw, dso_mw):
    bought = limits.floor + tso_mw + dso_mw
    assert (limits.G @ bought <= limits.h + 1e-5).all()
    assert (bought <= limits.quantity + 1e-9).all()
    rounding = np.maximum(limits.G @ bought - limits.h, 0) + 1e-9
    prices = counted_prices(bids)
    assert prices @ dso_mw <= least_dso_bill(bids, limits, tso_mw, rounding) + 1e-4 * prices.max()
    ways = {(bid.bus, bid.direction) for bid, mw in zip(bids, bought, strict=True) if mw > 0}
    assert len(ways) == len({bus for bus, _ in ways})  # (3k)


def purchases(result, feeder):
    """x and y from a period's activations."""
    mw = {(one.bid, one.buyer): one.mw for one in result.activations if one.network == feeder.grid.name}
    return (np.array([mw.get((bid, buyer), 0.0) for bid in feeder.bids]) for buyer in ("tso", "dso"))


@pytest.mark.slow
@pytest.mark.parametrize("prices", PRICES)
def test_lossless_markets_match_a_model_that_shares_nothing_with_ours(prices):
    compared = both_bought = 0
    for seed in range(100, 125):
        window = random_window(seed, prices=prices)
        clearing = clear(window)
        if any(period.shedding for period in clearing.periods):
            continue  # the reference knows no shedding
        limits = {place: tree_limits(feeder) for place, feeder in window.feeders.items()}
        assert clearing.status == "optimal"
        assert clearing.objective == pytest.approx(reference_objective(window, limits), abs=0.01), seed
        assert clearing.objective - 0.01 <= clearing.lower_bound <= clearing.objective
        for place, own in limits.items():
            feeder = window.feeders[place]
            assert_the_dso_is_optimal(feeder.bids, own, *purchases(clearing.periods[place.period], feeder))
        compared += 1
        both_bought += len({one.buyer for period in clearing.periods for one in period.activations}) == 2
    assert compared >= 8
    assert both_bought >= 4


def assert_matches_the_reference(window):
    linear = seen_by("embedded", window)
    solution, _ = solved(linear, "embedded", "interface")
    limits = {place: block_limits(feeder) for place, feeder in linear.feeders.items()}
    assert solution.objective == pytest.approx(reference_objective(window, limits), abs=0.01)
    assert solution.lower_bound >= solution.objective - 0.01
    for place, own in limits.items():
        tso_mw = solution.tso_mw[place]
        assert_the_dso_is_optimal(
            linear.blocks[place].bids, own, tso_mw, solution.bought_mw[place] - own.floor - tso_mw
        )
    return linear


# Seeds 5, 7, 10, 12, 13 and 17 need spans to be split.
@pytest.mark.parametrize(
    ("seed", "prices", "lossy"),
    sweep(
        product([1, 5, 7, 10, 12, 13, 17], PRICES, [False, True]),
        quick=[*product([5], PRICES, [False, True]), (7, "ties", True), (13, "negative", True)],
    ),
)
def test_lossy_and_shedding_markets_match_the_reference(seed, prices, lossy):
    assert_matches_the_reference(random_window(seed, prices=prices, lossy=lossy))


@pytest.mark.parametrize(("seed", "prices"), [(5, "plain"), (7, "ties"), (13, "negative"), (12, "wide"), (17, "plain")])
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("by_milp", [False, True])
def test_the_searches_of_large_problems_match_too(monkeypatch, seed, prices, lossy, by_milp):
    monkeypatch.setattr(interface_cuts, "dual_vertices_of", lambda block: None)
    if by_milp:
        monkeypatch.setattr(interface_cuts, "search_regions", lambda *_: None)
        monkeypatch.setattr(branch_and_bound, "_MOST_NODES", 0)
    assert_matches_the_reference(random_window(seed, prices=prices, lossy=lossy))


@pytest.mark.parametrize("prices", PRICES)
def test_the_catalogue_and_the_milp_answer_alike(prices):
    rng, asked = np.random.default_rng(3), 0
    for seed in range(10):
        feeder = random_window(seed, 1, 1, buses=8, bids=10, prices=prices, lossy=seed % 2).periods[0].feeders[0]
        block = solve_dso_in_ac(feeder).linear.block
        span = interface_cuts.first_segment(block)
        low, high = sorted(rng.uniform(span.low, span.high, 2))
        for subproblem in (Subproblem(1, rng.uniform(-40, 150)), Subproblem(1, rng.uniform(0, 90), low, high)):
            found = search_dual_vertices(block, dual_vertices_of(block), subproblem)
            assert found.bound == pytest.approx(search_by_milp(block, subproblem).bound, abs=2e-3)
            asked += block.useful.any()
    assert asked >= 15


def test_a_33_bus_feeder_with_two_dozen_bids_that_must_shed():
    bids = [
        replace(bid, quantity_mw=bid.quantity_mw / 12) for bid in random_bids(np.random.default_rng(4), 33, 24, "plain")
    ]
    feeder = replace(loaded_feeder(rated(feeder33()), load_factor=1.35), bids=tuple(bids), pcc_node=1)
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, None)])
    window = chain([(make_network(grid, [50, 0]), [make_unit("G1", 1, 200, 60)], [feeder])])
    assert assert_matches_the_reference(window).feeders[0, feeder.grid.name].shedding.load_mw.sum() > 1
    clearing = clear(window)
    assert clearing.status == "optimal"
    assert not [violation for violation in clearing.violations if violation.stage == "after"]
    assert not clearing.secure


def test_the_tso_makes_the_dso_pay_where_that_is_cheaper():
    """Turning up 2 MW at 5 overloads the branch, so the DSO must turn down 2 MW: no gain in import, and none sought."""
    town = make_grid("town", 3, [(1, 2, 0, 1e-4, 10), (2, 3, 0, 1e-4, None)])
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, None)])

    def cleared(up_price):
        bids = [make_bid("down", 2, "turn_down", 5, 60), make_bid("up", 3, "turn_up", 2, up_price)]
        return clear(
            chain([(make_network(grid, [0, 0]), [make_unit("G1", 1, 99, 40)], [make_feeder(town, [0, 10, 0], bids)])])
        )

    assert not cleared(5).binding.activations
    paid_to_turn_up = cleared(-5)
    assert paid_to_turn_up.objective == pytest.approx(400 - 10, abs=0.01)
    (exchange,) = paid_to_turn_up.exchanges
    assert (exchange.dso_alone_cost, exchange.dso_cost) == pytest.approx((0, 120), abs=0.01)


def test_a_segments_steps_follow_the_highest_of_its_cuts():
    rng = np.random.default_rng(0)
    for _ in range(200):  # whole numbers, so that cuts often meet in one point, or at an end
        prices = rng.choice(np.arange(-5.0, 6.0), rng.integers(1, 7), replace=False)
        cuts = tuple(zip(prices, rng.integers(-4, 5, len(prices)).astype(float), strict=True))
        segment = interface_cuts.Segment(*sorted(rng.integers(-3, 4, 2).astype(float)), cuts)
        lengths, slopes = np.array([(0.0, 0.0), *segment.steps]).T
        corners, costs = segment.low + lengths.cumsum(), segment.least_cost(segment.low) + (lengths * slopes).cumsum()
        assert corners[-1] == pytest.approx(segment.high)
        for w in np.linspace(segment.low, segment.high, 13):
            assert np.interp(w, corners, costs) == pytest.approx(max(bound - price * w for price, bound in cuts))
        assert segment.least(1.5) == pytest.approx((costs + 1.5 * corners).min())
