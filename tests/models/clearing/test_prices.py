"""A price is the change in cost from a little more load."""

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
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear

STEP_MW = 0.02


def with_more_load(window, feeder, node, mw):
    period = window.periods[0]
    network = period.transmission if feeder is None else period.feeders[feeder]
    network = replace(network, load_mw=network.load_mw + mw * (np.arange(network.grid.size) == node))
    if feeder is None:
        period = replace(period, transmission=network)
    else:
        period = replace(period, feeders=(*period.feeders[:feeder], network, *period.feeders[feeder + 1 :]))
    return replace(window, periods=(period, *window.periods[1:]))


def slopes(window, feeder, node, model, cost, clearing):
    below, above = (cost(clear(with_more_load(window, feeder, node, mw), model=model)) for mw in (-STEP_MW, STEP_MW))
    at = cost(clearing)
    return (at - below) / STEP_MW / window.hours, (above - at) / STEP_MW / window.hours


@pytest.mark.slow
@pytest.mark.parametrize("model", ["embedded", "common"])
def test_transmission_prices(model):
    unique = congested = 0
    for seed in range(8):
        window = random_window(seed, congested=seed % 2)
        clearing = clear(window, model=model)
        prices = clearing.binding.prices[0]
        for node in range(3):
            left, right = slopes(window, None, node, model, lambda cleared: cleared.objective, clearing)
            if left == pytest.approx(right, abs=0.01):
                assert prices.price[node] == pytest.approx(left, abs=0.01), (seed, node)
                unique += 1
        congested += abs(prices.congestion).max() > 1
        assert prices.congestion[0] == 0
    assert unique >= 18
    assert congested >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "lossy"), sweep([("embedded", False), ("embedded", True), ("common", False)], quick=[("embedded", True)])
)
def test_feeder_prices(model, lossy):
    """With the TSO's purchases held, in the embedded model; so here it has no wish to buy."""

    def both_costs(clearing):
        return clearing.objective + clearing.binding.dso_cost

    unique = limited = 0
    for seed in range(10):
        feeder = random_window(seed, 1, 1, bids=8, lossy=lossy).periods[0].feeders[0]
        feeder = replace(feeder, pcc_node=1, load_mw=feeder.load_mw * (1 if lossy else 1.25))
        price = 4 if model == "embedded" else 40
        window = chain([(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, price)], [feeder])])
        clearing = clear(window, model=model)
        if clearing.binding.shedding:
            continue
        prices = clearing.binding.prices[1]
        for node in (2, 4):
            left, right = slopes(window, 0, node, model, both_costs, clearing)
            if left == pytest.approx(right, rel=0.01):
                assert prices.price[node] == pytest.approx(left, rel=0.01), (seed, node)
                unique += 1
                limited += abs(prices.dso_price[node]) > 1
    assert unique >= 10
    assert limited >= 3


def test_a_limit_just_reached_is_not_priced_at_the_value_of_lost_load():
    assert clear(chain([(make_network(TWO_BUSES, [60, 40]), [make_unit("G1", 1, 100, 30)], [])])).binding.prices[
        0
    ].price == (pytest.approx([30, 30]))
    full = make_grid("transmission", 2, [(1, 2, 0, 0.1, 40)])
    assert clear(chain([(make_network(full, [10, 40]), [make_unit("G1", 1, 100, 30)], [])])).binding.prices[
        0
    ].price == (pytest.approx([30, 30]))


def test_units_all_at_their_minimum_do_not_price_a_surplus():
    window = chain([(make_network(TWO_BUSES, [30, 0]), [make_unit("G1", 1, 100, 30, p_min_mw=30)], [])])
    assert clear(window).binding.prices[0].price == pytest.approx([30, 30])


def test_where_load_is_shed_the_price_is_the_value_of_lost_load():
    town = make_grid("town", 3, [(1, 2, 0, 1e-4, 10), (1, 3, 0, 1e-4, None)])
    feeder = make_feeder(town, [0, 20, 5], [make_bid("mill", 2, "turn_down", 6, 80, kind="dr")])
    clearing = clear(chain([(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 30)], [feeder])]))
    assert clearing.binding.prices[1].price == pytest.approx([30, 10_000, 30], abs=0.01)
    assert [one.mw for one in clearing.binding.activations] == [6]
    assert clearing.shed_for == (("town", "branch 1-2"),)


def test_shedding_on_one_lateral_leaves_the_price_on_another_to_its_bids():
    town = make_grid("town", 4, [(1, 2, 0, 1e-4, 15), (2, 3, 0, 1e-4, 5), (2, 4, 0, 1e-4, None)])
    feeder = make_feeder(town, [0, 0, 8, 12], [make_bid("mill", 4, "turn_down", 6, 80)])
    clearing = clear(chain([(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 30)], [feeder])]))
    assert (clearing.shed_mw, clearing.binding.dso_cost) == pytest.approx((3, 160), abs=0.001)
    assert clearing.binding.prices[1].price == pytest.approx([30, 80, 10_000, 80], abs=0.01)


def test_a_bid_of_little_effect_prices_no_higher_than_shedding():
    """Bus 3 sends 0.2% of its load over branch 1-2, so its bid at 60 relieves that branch at 30,000."""
    town = make_grid("town", 3, [(1, 2, 0, 1e-4, 10.008), (2, 3, 0, 0.5, None), (1, 3, 0, 1e-3, None)])
    feeder = make_feeder(town, [0, 10, 10], [make_bid("weak", 3, "turn_down", 8, 60)])
    clearing = clear(chain([(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 30)], [feeder])]))
    assert (clearing.binding.activations, clearing.shed_mw) == ((), pytest.approx(0.01, abs=1e-4))
    assert clearing.binding.prices[1].price[1] == pytest.approx(10_000, abs=0.1)
