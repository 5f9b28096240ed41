"""Securing outages: by hand, and against a model that has the grid written out once for each."""

from dataclasses import replace

import numpy as np
import pytest
from support.bilevel_reference import reference_objective, tree_limits
from support.meshed_markets import meshed_window
from support.random_markets import chain, make_bid, make_grid, make_network, make_unit
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.market.window import Security

TWINS = replace(make_grid("transmission", 2, [(1, 2, 0, 0.1, 60)] * 2), circuit=np.array([1, 2]))


def twins(load_mw, local_mw=0, bids=(), outages="all", factor=1.0, grid=TWINS, ac=False):
    """Two lines of 60 MW bring power at 10 to a bus whose own unit asks 50."""
    units = [make_unit("far", 1, 500, 10), make_unit("near", 2, local_mw, 50)]
    network = make_network(grid, [0] * (grid.size - 1) + [load_mw], bids)
    return chain([(network, units, [])], security=Security(ac, outages, factor))


def after(clearing):
    return [
        (one.element, one.outage, round(one.value, 6), one.limit) for one in clearing.violations if one.stage == "after"
    ]


@pytest.mark.parametrize(("factor", "near_mw"), [(1.0, 40), (1.5, 10), (0.5, 70)])
def test_one_line_must_carry_what_two_did(factor, near_mw):
    clearing = clear(twins(100, 100, factor=factor))
    assert clearing.binding.dispatch_mw == pytest.approx({"far": 100 - near_mw, "near": near_mw})
    assert clearing.binding.prices[0].price == pytest.approx([10, 50])
    assert clearing.secure
    assert sum(one.price for one in clearing.binding_limits) == pytest.approx(40)
    assert {one.outage for one in clearing.violations} == {"branch 1-2", "branch 1-2 circuit 2"}  # before the market


def test_a_bid_is_bought_against_an_outage_and_names_it():
    clearing = clear(twins(70, bids=[make_bid("dr", 2, "turn_down", 15, 300)], outages=((2, 1, 2),)))
    (outcome,) = clearing.outcomes
    assert (outcome.tso_mw, outcome.direct_value) == pytest.approx((10, 300))
    assert outcome.tso_relieves == "the rating of branch 1-2 after the loss of branch 1-2 circuit 2"
    assert [one.outage for one in clearing.outages] == ["branch 1-2 circuit 2"]


def test_an_overload_after_an_outage_costs_a_tenth_of_lost_load():
    bids = [make_bid("cheap", 2, "turn_down", 4, 990), make_bid("dear", 2, "turn_down", 50, 1020)]
    clearing = clear(twins(70, bids=bids, outages=((1, 2, 1),)))
    assert [(one.bid.bid_id, one.mw) for one in clearing.binding.activations] == [("cheap", pytest.approx(4))]
    assert after(clearing) == [("branch 1-2 circuit 2", "branch 1-2", 66, 60)]
    assert (clearing.objective, clearing.secure) == (pytest.approx(660 + 4 * 990 + 6 * 1000), False)


@pytest.mark.parametrize("ac", [False, True])
@pytest.mark.parametrize(("load_mw", "shed_mw"), [(100, 0), (130, 10)])
def test_many_outages_together_still_shed_nothing(load_mw, shed_mw, ac):
    """Along six pairs of lines a MW shed would spare twelve overloads, which cost more than it does."""
    chained = make_grid("transmission", 7, [(bus, bus + 1, 0, 1e-3, 60) for bus in range(1, 7) for _ in range(2)])
    clearing = clear(twins(load_mw, grid=replace(chained, circuit=np.tile([1, 2], 6)), ac=ac))
    assert clearing.shed_mw == pytest.approx(shed_mw, abs=1e-3)
    assert (len(after(clearing)), clearing.status) == (12, "optimal")
    assert clearing.binding.prices[0].price.max() == 10_000


def test_in_ac_an_overload_is_paid_for_once_and_not_at_each_end():
    clearing = clear(twins(100, outages=((1, 2, 1),), ac=True))
    assert clearing.binding.prices[0].price == pytest.approx([10, 1010], rel=0.01)


def test_an_outage_that_splits_the_grid_is_listed_and_costs_nothing():
    clearing = clear(twins(50, 100, grid=make_grid("transmission", 2, [(1, 2, 0, 0.1, 60)])))
    assert (clearing.objective, clearing.secure) == (pytest.approx(500), True)
    assert [(one.outage, one.splits) for one in clearing.outages] == [("branch 1-2", True)]
    assert "The loss of branch 1-2 would split the grid" in clearing.notes[0]


def test_a_fallback_is_judged_by_the_outages_too():
    clearing = follow_plan(twins(100, 100), {}, {}, {})
    assert (clearing.secure, [row[2] for row in after(clearing)]) == (False, [100, 100])


@pytest.mark.parametrize(("seeds", "least"), sweep([(range(6), 1), (range(6, 120), 12)], quick=[(range(6), 1)]))
def test_the_optimum_is_that_of_every_outage_written_out(seeds, least):
    dearer = 0
    for seed in seeds:
        window = meshed_window(seed, outages="all", post_outage_rating=0.8 + 0.1 * (seed % 3), tight=1.3, bids=4)
        window = replace(window, periods=tuple(map(with_one_way_a_bus, window.periods)))
        clearing = clear(window)
        if any(period.shedding for period in clearing.periods):
            continue  # the reference knows no shedding
        limits = {place: tree_limits(feeder) for place, feeder in window.feeders.items()}
        optimum = reference_objective(window, limits, outages=range(7))
        assert (clearing.status, clearing.objective) == ("optimal", pytest.approx(optimum, abs=0.01)), seed
        dearer += any(one.outage for one in clearing.binding_limits)
    assert dearer >= least


def test_an_outage_after_which_there_is_no_power_flow_is_not_secure():
    """One line of 0.5 pu carries at most 121 MW at 1.1 pu, whatever its rating."""
    weak = replace(make_grid("transmission", 2, [(1, 2, 0, 0.5, 999)] * 2), circuit=np.array([1, 2]))
    window = twins(130, grid=weak, ac=True, outages=((1, 2, 1),))
    period = replace(window.periods[0], generators=window.periods[0].generators[:1])
    clearing = clear(replace(window, periods=(period,)))
    found = [(one.kind, one.outage) for one in clearing.violations if one.stage == "after"]
    assert np.isnan(clearing.outages[0].loading)
    assert (found, clearing.secure, clearing.shed_mw) == ([("collapse", "branch 1-2")], False, 0)


def with_one_way_a_bus(period):
    bids = {bid.bus: bid for bid in period.transmission.bids}
    return replace(period, transmission=replace(period.transmission, bids=tuple(bids.values())))
