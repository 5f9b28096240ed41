from itertools import product
from math import inf

import numpy as np
import pytest
from scipy.optimize import linprog
from support.agreement import assert_reaches, bounds_of, seen_by
from support.random_markets import chain, make_bid, make_grid, make_network, make_unit

from flexclear.models.formulation.problems import single_level_problem
from flexclear.models.methods.paper.benders import standard_benders
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.from_pyomo import compile_model
from flexclear.models.solver.program import Program


def test_both_kinds_of_cut_in_a_market_solved_by_hand():
    """G1 cannot go below 14 MW, and the load is 10. Its surplus would cost 10,000 a MWh.

    `big` pays most, but its 30 MW are more than G1 has and the load could give up, so taking it has no solution.
    Of the others the TSO takes all 5 MW of `small` at −30, and runs G1 (10) at 15 MW: 150 − 150 = 0.
    """
    bids = [
        make_bid("big", 2, "turn_up", 30, -500, min_quantity_mw=30),
        make_bid("small", 2, "turn_up", 5, -30, min_quantity_mw=2),
        make_bid("back", 2, "turn_down", 3, 1, min_quantity_mw=1),
    ]
    network = make_network(make_grid("transmission", 2, [(1, 2, 0, 0.1, None)]), [0, 10], bids)
    linear = seen_by("exogenous", chain([(network, [make_unit("G1", 1, 16, 10, p_min_mw=14)], ())]))

    found = standard_benders(compile_model(single_level_problem(linear))[0], SolveContext())
    assert found.feasibility_cuts >= 1
    assert found.optimality_cuts >= 1
    solution = assert_reaches(0.0, linear, "exogenous", "benders")
    assert solution.tso_mw[0, "transmission"] == pytest.approx([0, 5, 0])


@pytest.mark.parametrize("seed", range(5))
def test_facility_location_against_enumeration(seed):
    """Five sites with fixed costs serve four customers, and too few open sites is infeasible."""
    rng = np.random.default_rng(seed)
    opening, capacity = rng.uniform(20, 60, 5), rng.uniform(8, 20, 5)
    carriage, demand = rng.uniform(1, 9, 20), rng.uniform(4, 10, 4)
    from_site, to_customer = np.kron(np.eye(5), np.ones(4)), np.kron(np.ones(5), np.eye(4))
    least = inf
    for sites in map(np.array, product((0, 1), repeat=5)):
        carried = linprog(carriage, from_site, capacity * sites, to_customer, demand)
        if carried.success and sites[0] + sites[1] <= 1:
            least = min(least, carried.fun + opening @ sites)

    program = Program()
    flows, is_open = program.columns(20, cost=carriage), program.columns(5, high=1, cost=opening, integer=True)
    program.put(program.constrain(from_site, flows, high=0.0), is_open, -capacity)
    program.constrain(to_customer, flows, demand, demand)
    program.constrain(np.ones((1, 2)), is_open[:2], high=1.0)
    context = SolveContext()
    found = standard_benders(program, context)
    assert (found.lower_bound, found.upper_bound) == pytest.approx((least, least), abs=0.01)
    assert found.feasibility_cuts
    assert all(lower <= least + 1e-6 and upper >= least - 1e-6 for lower, upper in bounds_of(context))
