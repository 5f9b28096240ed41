"""The Pyomo formulation and the arrays state one model, so they have one optimum."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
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
from support.solvers import by_highs, by_scip
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.formulate import formulate
from flexclear.models.dso.follower_lp import limit_prices
from flexclear.models.formulation.dso_optimality import Duals
from flexclear.models.formulation.problems import embedded_problem


@pytest.fixture
def optimum_of(tmp_path):
    def solve(model, solver=by_highs):
        model.write(str(tmp_path / "window.lp"))
        return solver(tmp_path / "window.lp")[0]

    return solve


def seeded(seed):
    return random_window(seed, prices=PRICES[seed % 4], lossy=seed % 3 > 0, shapes=seed % 5 < 2, congested=seed % 2)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("seed", sweep(range(6), quick=[0, 1, 2]))
def test_the_optimum_is_the_one_that_is_cleared(optimum_of, design, seed):
    window = seeded(seed)
    model = formulate(window, design).model
    assert optimum_of(model) == pytest.approx(clear(window, model=design).objective, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 66))
def test_two_solvers_agree_on_more_markets(optimum_of, seed):
    found = formulate(seeded(seed), "embedded")
    model, solution = found.model, found.solution
    assert [optimum_of(model), optimum_of(model, by_scip)] == pytest.approx([solution.objective] * 2, abs=0.01)


def test_price_steps_and_a_ramp_that_gives_way(optimum_of):
    """G1 asks 10 up to 20 MW, then 30. It may fall 5 MW an hour, but is derated to 8. G2 asks 50.

    The first hour costs 20·10 + 20·30 = 800, and the second 8·10 + 32·50 = 1,680.
    """
    unit = replace(make_unit("G1", 1, 60, 0, ramp_down_mw_per_h=5), prices=(10.0, 30.0), breaks_mw=(20.0,))
    network, spare = make_network(TWO_BUSES, [0, 40]), make_unit("G2", 1, 99, 50)
    window = chain([(network, [unit, spare], []), (network, [replace(unit, p_max_mw=8.0), spare], [])])
    assert optimum_of(formulate(window, "embedded").model) == pytest.approx(2480)


def test_the_bound_on_multipliers_admits_limits_that_oppose_each_other(optimum_of):
    """A MW of "down" eases one limit by 1 and presses on the other by 0.9, and "up" the reverse.

    Both limits are 0.1 short, so the DSO buys 1 MW of each, and each limit is worth ten times a bid's price: more than
    any limit can be worth alone. The TSO buys nothing, and pays for 10 MW at 5.
    """
    town = make_grid("town", 3, [(1, 2, 0, 1e-4, 9.9), (2, 3, 0, 1e-4, 99)])
    bids = [make_bid("down", 2, "turn_down", 3, 20), make_bid("up", 3, "turn_up", 3, 20)]
    window = chain(
        [(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 5)], [make_feeder(town, [0, 10, 0], bids)])]
    )
    linear = formulate(window, "embedded").solution.linear
    ((place, feeder),) = linear.feeders.items()
    block = replace(feeder.block, G=np.array([[-1, 0.9], [0.9, -1]]), h=np.array([-0.1, -0.1]))
    linear = replace(linear, feeders={place: replace(feeder, block=block, rows=np.arange(2))})

    duals = limit_prices(block, np.zeros(2), np.ones(2))
    assert duals == pytest.approx([200, 200])
    assert optimum_of(embedded_problem(linear, Duals({place: duals}))) == pytest.approx(50, abs=0.01)
    assert optimum_of(embedded_problem(linear, Duals())) > 51  # a lower bound loses solutions, and invents none


def test_variables_carry_the_users_names():
    """The line carries 10 of the 14 MW at bus 3, so the DSO turns 4 MW down. At 5 the TSO wants none."""
    town = make_grid("town", 3, [(1, 2, 0, 1e-4, None), (2, 3, 0, 1e-4, 10)])
    feeder = make_feeder(town, [0, 0, 14], [make_bid("oven", 3, "turn_down", 6, 20, provider="Mill")])
    window = chain([(make_network(TWO_BUSES, [0, 0]), [make_unit("G1", 1, 99, 5)], [feeder])])
    model = formulate(window, "embedded").model
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    market = model.market[0, "town"]
    found = [model.output_mw[0, "G1"], model.flow_mw[0, "1-2"], market.dso_mw["Mill", "oven"], model.operating_cost]
    assert [pyo.value(each) for each in found] == pytest.approx([10, 10, 4, 50], abs=1e-3)
    (limit,) = market.limits
    assert limit.startswith("branch 2-3")
    assert market.limit_price[limit].value == pytest.approx(20, abs=1e-3)
