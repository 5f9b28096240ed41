"""The four models beside each other, and what every clearing promises."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support.agreement import solved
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

from flexclear.models.clearing.ac_loop import linearise_window
from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.clearing.solve_linear import redispatch
from flexclear.models.dso.follower_lp import solve_dso_lp
from flexclear.models.market.results import MethodError
from flexclear.models.solver.block_cache import BlockCache
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.tso.master import Master

TOWN = make_grid("town", 3, [(1, 2, 0, 1e-4, None), (2, 3, 0, 1e-4, 10)])


def window_cost(linear, alone, model):
    """Both operators' cost of what happens, on one linearisation. None if the TSO leaves a DSO no way out."""
    design = DESIGNS[model]
    solution, _ = solved(design.tso_view(linear, alone, JobRunner()), model, design.methods[0])
    bought = dict(solution.bought_mw)
    if model == "exogenous":
        bought |= {place: solve_dso_lp(linear.blocks[place], solution.tso_mw[place]) for place in linear.feeders}
        if any(mw is None for mw in bought.values()):
            return None
    return redispatch(Master(linear), bought).objective  # which pays for all that was bought


@pytest.mark.parametrize("lossy", sweep([False, True], quick=[False]))
def test_no_model_costs_less_than_the_common_market(lossy):
    dearer = 0
    for seed in range(12):
        linear, alone = linearise_window(
            random_window(seed, prices=["plain", "ties"][seed % 2], lossy=lossy), JobRunner()
        )
        least = window_cost(linear, alone, "common")
        for model in ("embedded", "exogenous", "sequential"):
            if (cost := window_cost(linear, alone, model)) is not None:
                assert cost >= least - 0.01, (seed, model)
                dearer += cost > least + 1
    assert dearer >= 10


def test_the_exogenous_tso_is_capped_by_what_is_deliverable():
    feeder = make_feeder(TOWN, [0, 0, 4], [make_bid("battery", 3, "turn_down", 30, 5)])
    window = chain([(make_network(TWO_BUSES, [50, 0]), [make_unit("G1", 1, 99, 40)], [feeder])])
    clearing = clear(window, model="exogenous")
    assert [(one.buyer, one.mw) for one in clearing.binding.activations] == [("tso", pytest.approx(14, abs=1e-3))]
    assert clearing.outcomes[0].deliverable_limit == "the rating of branch 2-3"


def summary(clearing):
    return (
        clearing.objective,
        [(period.activations, period.dispatch_mw, period.shedding) for period in clearing.periods],
        [prices.price.tolist() for period in clearing.periods for prices in period.prices],
        clearing.outcomes,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", sweep([4, 5], quick=[4]))
def test_neither_cache_nor_workers_change_a_bit(seed):
    def elsewhere(function, jobs, names):
        return [pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(job))))) for job in jobs[::-1]][::-1]

    long = random_window(seed, periods=5, feeders=4, prices="ties", lossy=True)
    steps = [(period.transmission, period.generators, period.feeders) for period in long.periods]
    earlier, window = (chain(steps[first : first + 4], long.hours, initial_mw=long.initial_mw) for first in (0, 1))
    cache = BlockCache()
    clear(earlier, cache=cache)
    assert summary(clear(window, cache=cache)) == summary(clear(window)) == summary(clear(window, mapper=elsewhere))


def test_cuts_are_named_by_feeder_and_by_the_round_that_is_stored():
    named = []

    def noting(function, jobs, names):
        named.append(names)
        assert [job.block.bids for job in jobs] == [bids[feeder] for feeder in names.feeders]
        return [function(job) for job in jobs]

    window = random_window(5, periods=1, feeders=3, lossy=True, congested=True)
    bids = {feeder.grid.name: feeder.bids for feeder in window.periods[0].feeders}
    rounds = clear(window, mapper=noting).rounds
    stored = [f"round {one.number}" + f" of AC round {one.ac_round}" * (one.ac_round > 1) for one in rounds]
    assert len(named) > 1
    assert [names.round for names in named] == [name for name in stored if name in {names.round for names in named}]


def test_a_window_seen_before_needs_no_task():
    window, cache, jobs = random_window(5), BlockCache(), []

    def counted(function, batch, names):
        jobs.extend(batch)
        return [function(job) for job in batch]

    clear(window, cache=cache, mapper=counted)
    first = len(jobs)
    clear(window, cache=cache, mapper=counted)
    assert len(jobs) == first > 0


def test_ties_go_to_generators_then_to_earlier_bids():
    bids = [make_bid(name, 2, "turn_down", 5, 30) for name in "ab"]
    units = [make_unit("G1", 1, 10, 30), make_unit("G2", 1, 10, 30)]

    def cleared(mw):
        clearing = clear(chain([(make_network(TWO_BUSES, [0, 0]), units, [make_feeder(TOWN, [0, mw, 0], bids)])]))
        return clearing.binding.dispatch_mw | {one.bid.bid_id: one.mw for one in clearing.binding.activations}

    assert cleared(12) == pytest.approx({"G1": 10, "G2": 2})
    assert cleared(27) == pytest.approx({"G1": 10, "G2": 10, "a": 5, "b": 2})


def test_at_the_deadline_the_best_true_solution_comes_with_its_gap():
    window = random_window(5)
    optimum, hurried = clear(window), clear(window, deadline_seconds=0)
    assert hurried.status == "time_limit"
    assert hurried.lower_bound < optimum.objective <= hurried.objective + 0.01
    assert "deadline" in hurried.notes[0]
    lower, upper = np.array([(one.lower_bound, one.upper_bound) for one in optimum.rounds]).T
    assert len(lower) > 2
    assert (np.diff(lower) >= 0).all()
    assert (np.diff(upper) <= 0).all()


def test_a_method_must_fit_its_model():
    with pytest.raises(MethodError, match="direct or benders"):
        clear(random_window(0), model="exogenous", method="gdp")


def test_an_earlier_plan_is_followed_as_far_as_it_still_can_be():
    bids = [make_bid("inner", 3, "turn_down", 3, 20), make_bid("block", 2, "turn_down", 5, 50, min_quantity_mw=5)]
    units = [make_unit("G1", 1, 100, 40), make_unit("G2", 1, 50, 100)]
    window = chain([(make_network(TWO_BUSES, [90, 0]), units, [make_feeder(TOWN, [0, 5, 14], bids)])])
    plan = {("town", "P", "inner", "dso"): 4, ("town", "P", "block", "tso"): 2, ("town", "P", "gone", "tso"): 1}
    clearing = follow_plan(window, plan, {"G1": 95, "G2": 5}, {})
    assert [(one.bid.bid_id, one.mw) for one in clearing.binding.activations] == [("inner", 3)]
    assert clearing.binding.dispatch_mw == pytest.approx({"G1": 100, "G2": 6})
    assert [one.element for one in clearing.violations if one.stage == "after"] == ["branch 2-3"]
    assert (clearing.status, clearing.secure) == ("failed", False)


def test_transmission_bids_are_the_tsos_alone():
    network = make_network(TWO_BUSES, [50, 0], [make_bid("big", 1, "turn_down", 5, 10)])
    window = chain([(network, [make_unit("G1", 1, 99, 40)], [])])
    assert linearise_window(window, JobRunner())[0].blocks[0, "transmission"].quantity == [5]
    for model in ("embedded", "exogenous", "sequential", "common"):
        clearing = clear(replace(window, hours=0.5), model=model)
        assert (clearing.binding.tso_cost, clearing.binding.dso_cost) == pytest.approx((925, 0))
