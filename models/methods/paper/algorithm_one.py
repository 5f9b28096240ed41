"""The paper's logic-based Benders decomposition, Algorithm 1, for any sub-problem in a few complicating binaries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from math import inf

import numpy as np

from flexclear.models.network.grid import Floats
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.jobs import JobNames
from flexclear.models.solver.program import Program, Solver
from flexclear.models.tolerances import allowed_gap

Combination = tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Cut:
    """The sub-problem (11) at one combination. By Theorem 1 its proven bound is the inference dual's Γ, (12)."""

    bound: float  # inf if the combination is infeasible, and -inf if the deadline came before any bound
    objective: float = inf  # of a true solution
    values: Floats | None = None
    finished: bool = True


@dataclass(frozen=True, eq=False)
class Search:
    cuts: Mapping[Combination, Cut]
    best: Cut
    lower_bound: float


def all_combinations(count: int) -> list[Combination]:
    """In the order of Table II: none, then each alone, each pair, and so on."""
    subsets = (subset for size in range(count + 1) for subset in combinations(range(count), size))
    return [tuple(index in subset for index in range(count)) for subset in subsets]


def logic_based_benders(
    count: int, subproblem: Callable[[Combination], Cut], context: SolveContext, feeder: str
) -> Search:
    """`subproblem` goes to the mapper, so it must pickle. The binaries belong to the bids of `feeder`.

    The paper calculates the cuts anew in each round, with variables fixed at the last answer, (14c) to (14k); those
    are not lower bounds. With nothing fixed but the combination, the cuts do not depend on the round, and the
    sub-problem of step 2 is one of them. So step 3 is made once, before the loop.
    """
    table = all_combinations(count)
    # Those with the most allowed go first, in case the deadline comes.
    names = JobNames("cut", [feeder] * len(table), context.log.current)
    cuts = dict(zip(table[::-1], context.jobs.mapper(subproblem, table[::-1], names), strict=True))  # step 3, (14)
    chosen, lower, best = table[0], -inf, Cut(-inf)
    visited = set()
    while chosen not in visited:
        visited.add(chosen)
        best = min(best, cuts[chosen], key=lambda cut: cut.objective)  # step 2, (11)
        context.log.record(min(lower, best.objective), best.objective)
        if best.objective < inf and best.objective - lower <= allowed_gap(best.objective):
            break
        proposed, lower = solve_master(cuts)  # step 1, (13)
        if proposed in visited or proposed is None:
            best = min(cuts.values(), key=lambda cut: cut.objective)  # a cut that the deadline left weak can hide one
            context.log.record(min(lower, best.objective), best.objective)
            break
        chosen = proposed
    return Search(cuts, best, min(lower, best.objective))


def solve_master(cuts: Mapping[Combination, Cut]) -> tuple[Combination | None, float]:
    """(13): the complicating binaries α of least Z, and that lower bound; no α if the cuts give none.

    One g is 1, that of the combination which α spells, (13c) to (13e). Then Z ≥ Σ Γ·g says what (13b) does, and
    holds for a negative Γ too.
    """
    feasible = [combination for combination, cut in cuts.items() if cut.bound < inf]
    gamma = np.array([cuts[combination].bound for combination in feasible])
    if not np.isfinite(gamma.min(initial=inf)):
        return None, float(gamma.min(initial=inf))
    count = len(feasible[0])
    master = Program()
    alpha, g, z = master.binaries(count), master.binaries(len(feasible)), master.columns(1, -inf, inf, cost=1.0)
    master.constrain(np.ones((1, len(g))), g, 1.0, 1.0)
    master.put(master.constrain(np.array(feasible, float).reshape(len(g), count).T, g, 0.0, 0.0), alpha, -1.0)
    master.put(master.constrain(-gamma[None], g, low=0.0), z, 1.0)
    optimum = Solver(master).must_solve("the master of Algorithm 1")
    return tuple(bool(value > 0.5) for value in optimum.values[alpha]), optimum.bound
