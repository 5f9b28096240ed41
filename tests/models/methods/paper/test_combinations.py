import pickle
from functools import partial
from itertools import product
from math import inf

import numpy as np
import pytest
from support.agreement import bounds_of, seen_by, solved
from support.random_markets import chain, make_bid, make_feeder, make_grid, make_network, make_unit

from flexclear.models.clearing.clear import clear
from flexclear.models.market.results import MethodError
from flexclear.models.methods.paper.algorithm_one import Cut, all_combinations, logic_based_benders
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.program import Program, Solver

Y1, Y2, Y3, Y4, X1, X2, X3, Z1, Z2 = range(9)
ONE_OF = ([Y1, Y2, Y3, Y4], [X1, X2, X3], [Z1, Z2])  # (15b)
# (15c) to (15e): all on one side are 0, or all on the other.
DISJUNCTIONS = [
    ([Y4], [X1, X2, X3, Z1]),
    ([Z2], [Y1, Y2, Y3]),
    ([Y1], [X2, X3]),
    ([Y2], [X1, X3]),
    ([Y3], [X1, X2]),
]


def appendix_subproblem(costs, y):
    """(17)."""
    program = Program()
    chosen = program.columns(9, high=1.0, cost=costs, integer=True)
    program.each((chosen[:4], 1.0), low=y, high=y)
    for group in ONE_OF:
        program.constrain(np.ones((1, len(group))), chosen[group], 1.0, 1.0)
    for first, second in DISJUNCTIONS:
        first_holds = program.binaries(1)
        program.each((chosen[first], 1.0), (first_holds.repeat(len(first)), 1.0), high=1.0)
        program.each((chosen[second], 1.0), (first_holds.repeat(len(second)), -1.0), high=0.0)
    optimum = Solver(program).solve()
    return Cut(inf) if optimum is None else Cut(optimum.bound, optimum.objective, optimum.values[chosen])


@pytest.mark.parametrize("seed", range(8))
def test_the_appendix_example_against_enumeration(seed):
    costs = np.random.default_rng(seed).uniform(-10, 10, 9)
    feasible = [
        point
        for point in map(np.array, product((0, 1), repeat=9))
        if all(point[group].sum() == 1 for group in ONE_OF)
        and all(not point[first].any() or not point[second].any() for first, second in DISJUNCTIONS)
    ]
    best = min(feasible, key=costs.__matmul__)

    context = SolveContext()
    search = logic_based_benders(4, partial(appendix_subproblem, costs), context, "town")
    assert search.best.values == pytest.approx(best)
    assert (search.lower_bound, *bounds_of(context)[-1]) == pytest.approx((costs @ best,) * 3)
    # As the paper prints (15), Y4 rules out every X, so three of its four cuts are finite.
    finite = {combination: cut.bound for combination, cut in search.cuts.items() if cut.bound < inf}
    assert finite == pytest.approx({tuple(point[:4] == 1): costs @ point for point in feasible})
    assert len(finite) == 3


def test_the_combinations_are_those_of_table_two():
    table_two = "0000 1000 0100 0010 0001 1100 1010 1001 0110 0101 0011 1110 1101 1011 0111 1111"
    assert ["".join(str(int(on)) for on in row) for row in all_combinations(4)] == table_two.split()


def sunny_market(*plants):
    """Each feeder's plants give 2 MW apiece behind a branch that carries 1 MW less than all. G1 cannot take any.

    Each asks 10 more than the last, from 10.
    """
    feeders = []
    for number, count in enumerate(plants):
        grid = make_grid(f"feeder{number}", 2, [(1, 2, 0, 1e-4, 2 * count - 1)])
        bids = [make_bid(f"pv{i}", 2, "turn_up", 2, 10 * (i + 1), kind="pv") for i in range(count)]
        feeders.append(make_feeder(grid, [0, 0], bids, generation_mw=[0, 2 * count]))
    network = make_network(make_grid("transmission", 2, [(1, 2, 0, 0.1, None)]), [0, 2 * sum(plants) - len(plants) - 2])
    return chain([(network, [make_unit("G1", 1, 10, 5)], feeders)])


def test_sixteen_mapped_tasks_each_with_its_own_cut():
    """The DSO needs 1 MW and the TSO 2 more. The DSO rides on whatever the TSO buys, so the TSO must buy all 3."""
    cuts = {}

    def mapper(function, jobs, names):
        cuts.update((job, pickle.loads(pickle.dumps(function))(job)) for job in jobs)
        return [cuts[job] for job in jobs]

    solution, bounds = solved(seen_by("embedded", sunny_market(4)), "embedded", "combinations", mapper=mapper)
    assert sorted(cuts) == sorted(product((False, True), repeat=4))
    for allowed, cut in cuts.items():
        prices = [10 * (index + 1) for index in np.flatnonzero(allowed)] + [10_000] * 2
        # With no bid allowed the DSO still buys its 1 MW, and 2 MW are surplus. With one, 1 MW is.
        assert cut.bound == pytest.approx(2 * prices[0] + prices[1] if any(allowed) else 20_000, abs=0.01)
    assert solution.objective == pytest.approx(40, abs=0.01)
    assert np.array(bounds) == pytest.approx(np.array([[-inf, 20_000], [40, 40]]), abs=0.01)


def test_the_feeder_with_the_fewest_plants_is_chosen():
    jobs = []
    clear(sunny_market(12, 2), method="combinations", mapper=lambda f, some, _: jobs.extend(some) or list(map(f, some)))
    assert len(jobs) == 4


def test_too_many_combinations_are_refused_before_any_is_solved():
    with pytest.raises(MethodError, match=r'"feeder0" has 20 PV and wind bids.*2\^20.*interface'):
        clear(sunny_market(20), method="combinations", mapper=lambda *_: pytest.fail("a combination was solved"))
