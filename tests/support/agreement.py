"""Solves one linearised window by several methods, and checks each method's own bounds against a known optimum."""

from dataclasses import replace
from itertools import pairwise

import pytest

from flexclear.models.clearing.ac_loop import linearise_window, with_unserved_limits
from flexclear.models.clearing.designs import as_seen_by, solve_linear
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.linear_window import Effort
from flexclear.models.tso.master import Master


def seen_by(model, window):
    effort = Effort()
    linear, alone = linearise_window(window, effort)
    seen = as_seen_by(model, linear, {place: response.bought for place, response in alone.items()}, effort)
    return with_unserved_limits(seen, {}) if model == "exogenous" else seen


def solved(linear, model, method, **more):
    effort = Effort(**more)
    return solve_linear(Master(linear), model, method, effort), effort


def assert_reaches(optimum, linear, model, method):
    """The final LP could hide a method's wrong objective, so the bounds that it recorded are checked too."""
    solution, effort = solved(linear, model, method)
    gap = allowed_gap(optimum)
    lower, upper, _ = zip(*effort.bounds, strict=True)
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
