"""Which bids a DSO takes, and when it sheds instead."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from support.random_markets import TWO_BUSES, chain, make_bid, make_feeder, make_grid, make_network, make_unit

from flexclear.models.clearing.clear import clear

DESIGNS = ["embedded", "exogenous", "sequential", "common"]
LINE = make_grid("town", 2, [(1, 2, 0, 1e-4, 8)])
# Bus 3 sends 0.2% of its load over the rated branch.
LOOP = make_grid("town", 3, [(1, 2, 0, 1e-4, 10.008), (2, 3, 0, 0.5, None), (1, 3, 0, 1e-3, None)])


def cleared(feeder, model="sequential", price=40, **more):
    units = [make_unit("G1", 1, 999, price, p_min_mw=-999)]
    return clear(chain([(make_network(TWO_BUSES, [0, 0]), units, [feeder])], **more), model=model)


def bought(clearing, buyer=None):
    return {one.bid.bid_id: one.mw for one in clearing.binding.activations if buyer in (one.buyer, None)}


@pytest.mark.parametrize("prices", [(-30, -5, 0), (-30.01, -30, -29.99), (-1e7, -0.01, 0.01), (0, 0.001, 0.002)])
@pytest.mark.parametrize("dearest", [9_999, 1e7])
def test_the_cheapest_come_first_whatever_else_is_offered(prices, dearest):
    for order in permutations(range(3)):
        bids = [make_bid(f"rank {rank}", 2, "turn_up", 3, prices[rank]) for rank in order]
        feeder = make_feeder(LINE, [0, 0], [make_bid("dear", 2, "turn_up", 9, dearest), *bids], generation_mw=[0, 12])
        assert bought(cleared(feeder), "dso") == pytest.approx({"rank 0": 3, "rank 1": 1}, abs=1e-5)


def test_so_they_do_among_many_negative_prices():
    bids = [make_bid(str(rank), 2, "turn_up", 0.125, -0.01 * rank) for rank in range(200)]
    feeder = make_feeder(LINE, [0, 0], [*bids, make_bid("dear", 2, "turn_up", 1, 9_000)], generation_mw=[0, 12])
    taken = bought(cleared(feeder), "dso")
    assert {name for name, mw in taken.items() if mw > 0.01} == {str(rank) for rank in range(168, 200)}


def test_idle_negative_bids_do_not_blur_prices_that_lie_far_apart():
    """For its losses, a MW at bus 3 does 8% less for the rated branch than one at bus 2."""
    grid = make_grid("town", 4, [(1, 2, 0.01, 0.01, 20), (2, 3, 0.2, 0.01, None), (1, 4, 0.01, 0.01, None)], (0.9, 1.1))
    bids = [make_bid("near", 2, "turn_up", 9, -5), make_bid("far", 3, "turn_up", 9, -300)]
    bids += [make_bid(f"idle {n}", 4, "turn_up", 0.001, -400 - n) for n in range(80)]
    assert bought(cleared(make_feeder(grid, [0] * 4, bids, generation_mw=[0, 0, 26, 0])), "dso").keys() == {"far"}


def test_a_negative_price_is_no_reason_to_buy_more_than_is_needed():
    feeder = make_feeder(LINE, [0, 0], [make_bid("paid", 2, "turn_up", 9, -30)], generation_mw=[0, 12])
    assert bought(cleared(feeder), "dso") == pytest.approx({"paid": 4}, abs=1e-5)


@pytest.mark.parametrize("model", DESIGNS)
@pytest.mark.parametrize("shape", [{}, {"min_quantity_mw": 1.0}])
@pytest.mark.parametrize(("price", "shed_mw"), [(2_900, 0), (3_100, 4), (1e9, 4)])
def test_a_bid_is_bought_up_to_the_value_of_lost_load(model, shape, price, shed_mw):
    feeder = make_feeder(LINE, [0, 12], [make_bid("bid", 2, "turn_down", 6, price, **shape)])
    clearing = cleared(feeder, model, value_of_lost_load=3_000)
    assert (clearing.shed_mw, sum(bought(clearing).values())) == pytest.approx((shed_mw, 4 - shed_mw), abs=1e-3)


def test_an_indivisible_bid_is_weighed_whole():
    """It costs 6,000 an hour, and the 0.5 MW that it would save is worth 5,000."""
    bid = make_bid("block", 2, "turn_down", 6, 1_000, min_quantity_mw=6.0)
    assert cleared(make_feeder(LINE, [0, 8.5], [bid])).shed_mw == pytest.approx(0.5, abs=1e-3)
    assert bought(cleared(make_feeder(LINE, [0, 8.7], [bid]))) == {"block": 6}


@pytest.mark.parametrize(("price", "mw"), [(19, 5), (21, 0)])
def test_a_weak_bid_is_worth_the_load_that_it_saves(price, mw):
    clearing = cleared(make_feeder(LOOP, [0, 10, 10], [make_bid("weak", 3, "turn_down", 8, price)]), price=10)
    assert bought(clearing).get("weak", 0) == pytest.approx(mw, abs=0.05)
    assert clearing.shed_mw == pytest.approx(0.002 * (5 - mw), abs=1e-4)


def test_a_bid_above_the_value_of_lost_load_is_bought_where_it_saves_more():
    """The only load is halfway along, so a MW at the end does for the voltage there what two MW shed would."""
    grid = make_grid("town", 3, [(1, 2, 0.1, 0, None), (2, 3, 0.1, 0, None)], (0.99, 1.1))
    grid = replace(grid, v_min_pu=grid.v_min_pu * [0, 0, 1])
    clearing = cleared(make_feeder(grid, [0, 14, 0], [make_bid("end", 3, "turn_down", 5, 15_000)]))
    assert (clearing.shed_mw, bought(clearing)["end"]) == (0, pytest.approx(2.05, abs=0.02))


def test_the_tso_cannot_make_a_dso_buy_what_is_dearer_than_shedding():
    """For 0.016 MW more at bus 2, it could have the DSO turn bus 3 down by 8 MW, at 30,000 for each MW of relief."""
    bids = [make_bid("lever", 2, "turn_up", 1, 1), make_bid("weak", 3, "turn_down", 8, 60)]
    feeder = make_feeder(LOOP, [0, 9.9, 10], bids)
    assert bought(cleared(feeder, "embedded")) == {}
    assert bought(cleared(feeder, "embedded", value_of_lost_load=50_000), "dso") == pytest.approx({"weak": 8})


def test_a_limit_is_cured_in_a_feeder_with_nothing_to_shed():
    grid = make_grid("town", 2, [(1, 2, 0.1, 0.1, None)], (0.9, 1.01))
    grid = replace(grid, shunt_mvar=np.array([0.0, 20]))
    bid = make_bid("battery", 2, "turn_up", 20, 500, min_quantity_mw=1.0)
    assert cleared(make_feeder(grid, [0, 0], [bid])).secure


def held_too_high(*bids):
    """The head keeps bus 2 above its limit. To spill all the PV would take a third of the AC tolerance off that."""
    grid = make_grid("town", 3, [(1, 2, 0.006, 0.006, None), (2, 3, 0.01, 0.01, None)], (0.9, 1.05))
    grid = replace(grid, v_max_pu=np.array([1.1, 1.05, 1.1]))
    return make_feeder(grid, [0, 0, 0], bids, generation_mw=[0, 0, 5], head_voltage_pu=1.06)


@pytest.mark.parametrize("model", DESIGNS)
def test_a_limit_that_shedding_cannot_cure_is_no_reason_to_buy_an_absurd_bid(model):
    feeder = replace(held_too_high(make_bid("junk", 3, "turn_up", 5, 1e5)), load_mw=np.array([300.0, 0, 0]))
    clearing = cleared(feeder, model)
    assert bought(clearing) == {}
    assert [one.element for one in clearing.violations if one.stage == "after"] == ["bus 2"]


def test_a_huge_offer_is_no_reason_to_shed():
    clearing = cleared(held_too_high(make_bid("in kW", 3, "turn_down", 5_000, 500)))
    assert clearing.binding.shedding == cleared(held_too_high()).binding.shedding == ()


@pytest.mark.parametrize("direction", ["turn_down", "turn_up"])
def test_an_exogenous_tso_does_not_count_on_an_absurd_bid(direction):
    """Neither that the DSO will take a share of it, nor that it will make room for another bid."""
    grid = make_grid("town", 3, [(1, 2, 0, 1e-4, 8), (2, 3, 0, 1e-4, None)])
    bids, shares = [make_bid("mill", 3, "turn_down", 20, 10)], {"turn_down": 0.3, "turn_up": 0.3}
    plain, beside = (
        cleared(make_feeder(grid, [0, 2, 2], offered, anticipated_share=shares), "exogenous")
        for offered in (bids, [*bids, make_bid("junk", 2, direction, 50, 1e6)])
    )
    assert (beside.objective, beside.binding.tso_cost) == pytest.approx((plain.objective, plain.binding.tso_cost))
    assert bought(beside) == pytest.approx(bought(plain))
