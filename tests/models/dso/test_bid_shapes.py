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
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.physics.linearisation import limits_of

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
    """Short of cheap generation by a few MW, and able to keep the feeder within its limits."""
    for seed in range(40):
        feeder = random_window(seed, 1, 1, buses=6, bids=7).periods[0].feeders[0]
        bids = [replace(bid, **SHAPES[shape](bid)) if index % 2 else bid for index, bid in enumerate(feeder.bids)]
        short_mw = np.random.default_rng(seed).uniform(2, 9)
        units = [make_unit("G1", 1, feeder.load_mw.sum() - short_mw, 10), make_unit("G2", 1, 99, 95)]

        def market(offers, units=units, feeder=feeder):
            return chain([(make_network(TWO_BUSES, [0, 0]), units, [replace(feeder, bids=tuple(offers), pcc_node=1)])])

        if dso_choice(market(bids).periods[0].feeders[0]):
            yield market(bids), market(feeder.bids)


def dso_choice(feeder):
    """By enumeration, the DSO's least bill, and the (least, most) of each bid in the choice that gives it."""
    limits, bids, found = tree_limits(feeder), feeder.bids, []
    for bounds in one_way_choices(bids):
        best = linprog([bid.price for bid in bids], limits.G, limits.h, bounds=bounds)
        found += [(round(best.fun, 6), sum(high > 0 for _, high in bounds), best.x)] if best.success else []
    return min(found, key=lambda one: one[:2], default=None)


def one_way_choices(bids):
    two_way = sorted({bid.bus for bid in bids if bid.sign > 0} & {bid.bus for bid in bids if bid.sign < 0})
    for allowed, ways in product(choices(bids), product([1, -1], repeat=len(two_way))):
        closed = set(zip(two_way, ways, strict=True))
        bounds = [
            (low, 0 if (bid.bus, bid.sign) in closed else high) for bid, (low, high) in zip(bids, allowed, strict=True)
        ]
        if all(low <= high for low, high in bounds):
            yield bounds


def committed_limits(feeder, alone_mw):
    """The feeder once its DSO has said yes to the shaped bids that it would buy alone."""
    bids = feeder.bids
    taken = [bid for bid, mw in zip(bids, alone_mw, strict=True) if bid.shaped and mw > 1e-7]
    steps = [bid for bid in taken if bid.multipart_group]
    floor = [
        (bid.quantity_mw if bid in steps and bid.price < max(one.price for one in steps) else bid.min_quantity_mw)
        * (bid in taken)
        for bid in bids
    ]
    against = {(bid.bus, -bid.sign) for bid, mw in zip(bids, floor, strict=True) if mw}
    quantity = np.array([0 if (bid.bus, bid.sign) in against else bid.quantity_mw for bid in bids])
    return replace(tree_limits(feeder), floor=np.array(floor), quantity=quantity, committed={*map(bids.index, taken)})


@pytest.mark.slow
@pytest.mark.parametrize("shape", sweep(SHAPES, quick=["multipart"]))
def test_both_operators_get_the_optimum_of_enumeration(shape):
    mattered = committed = 0
    for window, unshaped in shaped_markets(shape):
        feeder = window.periods[0].feeders[0]
        bill, _, alone_mw = dso_choice(feeder)
        own, place = committed_limits(feeder, alone_mw), (0, feeder.grid.name)
        still_open = (allowed for allowed in choices(feeder.bids) if all(allowed[at][1] for at in own.committed))
        found = (reference_objective(window, {place: own}, {place: allowed}) for allowed in still_open)
        clearing = clear(window)
        assert clearing.status == "optimal"
        assert clearing.objective == pytest.approx(min(cost for cost in found if cost is not None), abs=0.01)
        assert clearing.exchanges[0].dso_alone_cost == pytest.approx(bill, abs=0.01)
        assert clear(window, model="sequential").binding.dso_cost == pytest.approx(bill, abs=0.01)
        committed += bool(own.committed)
        mattered += abs(clearing.objective - clear(unshaped).objective) > 0.1
    assert mattered >= 2
    assert committed >= 2


@pytest.mark.slow
@pytest.mark.parametrize("shape", sweep(SHAPES, quick=["exclusive", "inclusive"]))
def test_the_common_market_gets_the_optimum_of_enumeration(shape):
    for window, _ in shaped_markets(shape):
        period = window.periods[0]
        bids, limits = period.feeders[0].bids, tree_limits(period.feeders[0])
        costs = []
        for bounds in one_way_choices(bids):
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


def bought(clearing):
    return {(one.bid.bid_id, one.buyer): pytest.approx(one.mw, abs=1e-3) for one in clearing.binding.activations}


@pytest.mark.parametrize("model", ["embedded", "sequential", "exogenous"])
def test_a_dso_commits_to_the_cheapest_shaped_bids(model):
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


def town_market(bids, load_mw=14, units=None, **more):
    """Behind 10 MVA."""
    town = make_feeder(make_grid("town", 2, [(1, 2, 0, 1e-4, 10)]), [0, load_mw], bids, **more)
    return chain([(make_network(TWO_BUSES, [0, 0]), units or [make_unit("G1", 1, 99, 10)], [town])])


def test_above_its_minimum_a_committed_bid_is_shared_with_the_tso():
    bids = [make_bid("dear", 2, "turn_down", 6, 900), make_bid("cheap", 2, "turn_down", 6, 50, min_quantity_mw=1)]
    assert bought(clear(town_market(bids))) == {("cheap", "dso"): 4}
    # Generation at 200 makes all 6 MW worth having: 5 × 50 for the TSO saves 2 × 200. The DSO still pays its minimum.
    wanted = clear(town_market(bids, units=[make_unit("G1", 1, 99, 200)]))
    assert bought(wanted) == {("cheap", "dso"): 1, ("cheap", "tso"): 5}


def test_a_commitment_closes_the_rest_of_an_exclusive_group_to_the_tso():
    bids = [
        make_bid("small", 2, "turn_down", 4, 20, exclusive_group="g"),
        make_bid("large", 2, "turn_down", 9, 30, exclusive_group="g"),
    ]
    window = town_market(bids, units=[make_unit("G1", 1, 99, 200)])
    assert bought(clear(window)) == {("small", "dso"): 4}
    assert bought(clear(window, model="common")) == {("large", "tso"): 9}


def test_a_dso_takes_an_inclusive_group_with_no_minimum_in_proportion():
    bids = [
        make_bid("cheap", 2, "turn_down", 6, 10, inclusive_group="g"),
        make_bid("dear", 2, "turn_down", 2, 60, inclusive_group="g"),
        make_bid("plain", 2, "turn_down", 9, 40),
    ]
    assert bought(clear(town_market(bids))) == {("cheap", "dso"): 3, ("dear", "dso"): 1}


def test_a_dso_chooses_its_shaped_bids_for_its_margin_too():
    bids = [
        make_bid("enough", 2, "turn_down", 4.2, 20, min_quantity_mw=4.2),
        make_bid("with_margin", 2, "turn_down", 5, 21, min_quantity_mw=5),
    ]
    window = town_market(bids)
    assert bought(clear(window)) == {("enough", "dso"): 4.2}
    feeder = window.periods[0].feeders[0]
    rows = range(len(limits_of(feeder.grid).nodes), limits_of(feeder.grid).count)
    alone = solve_dso_in_ac(replace(feeder, margins=tuple((row, 0.8) for row in rows)))
    assert alone.bought.tolist() == [0, 5]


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
