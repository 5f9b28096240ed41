"""Each bid shape against the enumeration of its yes-or-no choices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from support.bilevel_reference import reference_objective, tree_limits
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

SHAPES = {
    "indivisible": lambda bid: {"min_quantity_mw": bid.quantity_mw},
    "minimum": lambda bid: {"min_quantity_mw": 0.6 * bid.quantity_mw},
    "exclusive": lambda bid: {"exclusive_group": "g"},
    "inclusive": lambda bid: {"inclusive_group": "g", "min_quantity_mw": 0.5 * bid.quantity_mw},
    "multipart": lambda bid: {"multipart_group": "g", "min_quantity_mw": 0.3 * bid.quantity_mw},
}


def choices(bids):
    """The (least, most) of each bid, for every set of shaped bids that the rules allow."""
    shaped = [bid for bid in bids if bid.shaped]
    for flags in product([False, True], repeat=len(shaped)):
        taken = [bid for bid, flag in zip(shaped, flags, strict=True) if flag]
        steps = [bid for bid in taken if bid.multipart_group]
        in_full = [bid for bid in shaped if any(bid.price < step.price for step in steps)]
        together = [bid in taken for bid in shaped if bid.inclusive_group]
        if sum(bool(bid.exclusive_group) for bid in taken) > 1 or len(set(together)) > 1 or set(in_full) - set(taken):
            continue
        yield [
            (bid.quantity_mw if bid in in_full else bid.min_quantity_mw, bid.quantity_mw)
            if bid in taken or not bid.shaped
            else (0, 0)
            for bid in bids
        ]


def shaped_markets(shape):
    """Short of cheap generation by a few MW, and able to keep the feeder within its limits on divisible bids."""
    for seed in range(40):
        feeder = random_window(seed, 1, 1, buses=6, bids=7).periods[0].feeders[0]
        bids = [replace(bid, **SHAPES[shape](bid)) if index % 2 else bid for index, bid in enumerate(feeder.bids)]
        short_mw = np.random.default_rng(seed).uniform(2, 9)
        units = [make_unit("G1", 1, feeder.load_mw.sum() - short_mw, 10), make_unit("G2", 1, 99, 95)]

        def market(offers, units=units, feeder=feeder):
            return chain([(make_network(TWO_BUSES, [0, 0]), units, [replace(feeder, bids=tuple(offers), pcc_node=1)])])

        if clear(market([bid for bid in bids if not bid.shaped]), model="common").secure:
            yield market(bids), market(feeder.bids)


@pytest.mark.parametrize("shape", sweep(SHAPES, quick=["multipart"]))
def test_the_tso_gets_the_optimum_of_enumeration(shape):
    mattered = 0
    for window, unshaped in shaped_markets(shape):
        feeder = window.periods[0].feeders[0]
        limits = {(0, feeder.grid.name): tree_limits(feeder)}
        found = (
            reference_objective(window, limits, {(0, feeder.grid.name): allowed}) for allowed in choices(feeder.bids)
        )
        clearing = clear(window)
        assert clearing.status == "optimal"
        assert clearing.objective == pytest.approx(min(cost for cost in found if cost is not None), abs=0.01)
        assert all(one.buyer == "tso" for one in clearing.binding.activations if one.bid.shaped)
        mattered += abs(clearing.objective - clear(unshaped).objective) > 0.1
    assert mattered >= 2


@pytest.mark.parametrize("shape", sweep(SHAPES, quick=["exclusive", "inclusive"]))
def test_the_common_market_gets_the_optimum_of_enumeration(shape):
    for window, _ in shaped_markets(shape):
        period = window.periods[0]
        bids, limits = period.feeders[0].bids, tree_limits(period.feeders[0])
        costs = []
        for allowed, ways in product(choices(bids), product([1, -1], repeat=len(two_way := _two_way(bids)))):
            closed = set(zip(two_way, ways, strict=True))
            bounds = [
                (low, 0 if (bid.bus, bid.sign) in closed else high)
                for bid, (low, high) in zip(bids, allowed, strict=True)
            ]
            if all(low <= high for low, high in bounds):
                best = linprog(
                    [bid.price for bid in bids] + [10, 95],
                    np.pad(limits.G, ((0, 0), (0, 2))),
                    limits.h,
                    [[*-limits.a, 1, 1]],
                    [limits.base_mw],
                    bounds + [(0, unit.p_max_mw) for unit in period.generators],
                )
                costs += [best.fun] if best.success else []
        assert clear(window, model="common").objective == pytest.approx(min(costs), abs=0.01)


def _two_way(bids):
    return sorted({bid.bus for bid in bids if bid.sign > 0} & {bid.bus for bid in bids if bid.sign < 0})


def bought(clearing):
    return {(one.bid.bid_id, one.buyer): pytest.approx(one.mw, abs=1e-3) for one in clearing.binding.activations}


@pytest.mark.parametrize("model", ["embedded", "sequential", "exogenous"])
def test_before_anything_is_shed_the_cheapest_shaped_bids_are_bought_for_the_dso(model):
    town = make_grid("town", 2, [(1, 2, 0, 1e-4, 10)])
    bids = [
        make_bid("divisible", 2, "turn_down", 2, 30),
        make_bid("big", 2, "turn_down", 8, 50, min_quantity_mw=8),
        make_bid("small", 2, "turn_down", 4, 70, min_quantity_mw=4),
    ]
    window = chain(
        [(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 10)], [make_feeder(town, [0, 15], bids)])]
    )
    clearing = clear(window, model=model)
    assert bought(clearing) == {("small", "dso"): 4, ("divisible", "dso"): 1}  # 310, against 400 for "big"
    assert clearing.secure


def test_groups_in_transmission_span_buses():
    bids = [
        make_bid("a", 1, "turn_down", 5, 20, exclusive_group="g"),
        make_bid("b", 2, "turn_down", 8, 30, exclusive_group="g"),
        make_bid("other", 2, "turn_down", 1, 30, exclusive_group="g", provider="Q"),
    ]
    window = chain([(make_network(TWO_BUSES, [20, 20], bids), [make_unit("G1", 1, 99, 50)], [])])
    assert bought(clear(window)) == {("b", "tso"): 8, ("other", "tso"): 1}  # 8 × 20 saved, against 5 × 30


def test_an_inclusive_bid_with_no_minimum_is_not_left_behind():
    bids = [
        make_bid("cheap", 1, "turn_down", 4, 10, inclusive_group="g"),
        make_bid("dear", 2, "turn_down", 2, 60, inclusive_group="g"),
    ]
    window = chain([(make_network(TWO_BUSES, [20, 20], bids), [make_unit("G1", 1, 99, 50)], [])])
    assert bought(clear(window)) == {("cheap", "tso"): 4, ("dear", "tso"): 2}
