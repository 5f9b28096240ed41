"""Solves one linearised window by several methods, and checks each method's own bounds against a known optimum."""

from dataclasses import replace
from itertools import pairwise

import pytest

from flexclear.models.clearing.ac_loop import linearise_window
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.solve_linear import solve_linear
from flexclear.models.methods.registry import new_method
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.master import Master


def seen_by(model, window):
    return DESIGNS[model].tso_view(*linearise_window(window, JobRunner()), JobRunner())


def solved(linear, model, method, **more):
    """The solution, and the (lower, upper) bounds of each round."""
    context = SolveContext(JobRunner(**more))
    return solve_linear(Master(linear), DESIGNS[model], new_method(method), context), bounds_of(context)


def bounds_of(context):
    return [(one.lower_bound, one.upper_bound) for one in context.log.rounds]


def assert_reaches(optimum, linear, model, method):
    """The final LP could hide a method's wrong objective, so the bounds that it recorded are checked too."""
    solution, bounds = solved(linear, model, method)
    gap = allowed_gap(optimum)
    lower, upper = zip(*bounds, strict=True)
    assert solution.finished
    assert (solution.objective, lower[-1], upper[-1]) == pytest.approx((optimum,) * 3, abs=gap, rel=0)
    assert all(earlier <= later + 1e-6 for earlier, later in pairwise(lower))
    assert all(earlier >= later - 1e-6 for earlier, later in pairwise(upper))
    return solution


def with_pv(window, count):
    """The first feeder's first few turn-up bids in the binding interval become PV's, and so complicating."""
    binding, *rest = window.periods
    feeder, *others = binding.feeders
    chosen = [bid for bid in feeder.bids if bid.direction == "turn_up"][:count]
    bids = tuple(replace(bid, kind="pv") if bid in chosen else bid for bid in feeder.bids)
    return replace(window, periods=(replace(binding, feeders=(replace(feeder, bids=bids), *others)), *rest))
