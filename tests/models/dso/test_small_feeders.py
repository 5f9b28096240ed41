"""A feeder of kilowatts under a grid of megawatts, which is too large for the market to be scaled."""

import pytest
from support.random_markets import TWO_BUSES, chain, make_bid, make_feeder, make_grid, make_network, make_unit

from flexclear.models.clearing.clear import clear
from flexclear.models.market.scaling import scaled


def cleared(scale):
    """The TSO buys all that the feeder offers, and so saves most of its losses."""
    grid = make_grid("town", 3, [(1, 2, 0.1, 0.1, None), (2, 3, 0.1, 0.1, None)])
    feeder = make_feeder(grid, [0, 5, 15], [make_bid("mill", 3, "turn_down", 12, 10)])
    feeder = scaled(feeder, scale)
    return clear(chain([(make_network(TWO_BUSES, [50, 0]), [make_unit("G1", 1, 999, 40)], [feeder])]))


def test_its_schedule_and_prices_are_as_exact_as_a_large_ones():
    large, small = cleared(1.0), cleared(1e-3)
    assert small.exchanges[0].scheduled_mw == pytest.approx(large.exchanges[0].p_mw * 1e-3, rel=0.005)
    assert small.binding.prices[1].price == pytest.approx(large.binding.prices[1].price, abs=0.01)
