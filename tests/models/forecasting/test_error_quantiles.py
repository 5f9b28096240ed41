"""Margins from the past errors of limits, against counting and against errors of known law."""

import numpy as np
import pytest
from scipy.signal import lfilter

from flexclear.models.forecasting.error_quantiles import (
    LimitErrors,
    errors_last,
    errors_needed,
    joint_margins,
    usable_intervals,
)


def margins(changes, confidence, room=0.0, steps=1):
    changes = np.reshape(changes, (len(changes), -1))
    every, none = np.ones(len(changes), bool), np.zeros(changes.shape[1])
    return joint_margins(LimitErrors(changes, every, every, steps, errors_last(changes)), none + room, confidence, none)


@pytest.mark.parametrize("confidence", [0.5, 0.8, 0.95, 0.99])
def test_independent_errors_give_the_plain_quantile(confidence):
    errors = np.random.default_rng(1).normal(1, 1, 499)
    assert margins(errors, confidence) == pytest.approx([np.quantile(errors, confidence, method="weibull")])


def test_a_margin_is_never_negative_and_covers_a_steady_bias():
    assert margins(np.full((30, 2), [-2.0, 2.0]), 0.9).tolist() == [0, 2]


def test_all_limits_hold_at_once_and_far_ones_cost_nothing():
    past, future = np.split(np.random.default_rng(2).normal(size=(41_000, 4)) * [1, 2, 3, 4], [1000])
    assert (future <= margins(past, 0.9)).all(axis=1).mean() == pytest.approx(0.9, abs=0.02)
    alone = margins(past[:, 0], 0.9)[0]
    assert margins(past, 0.9, room=np.array([0, 99, 99, 99]))[0] == alone
    assert margins(past[:, [0, 0, 0]] * [1, 2, 3], 0.9) == pytest.approx([alone, 2 * alone, 3 * alone])


def test_errors_that_last_are_taken_from_the_newest():
    """With e' = 0.9·e + N(0, 1), the median two steps after 5 is 4.05."""
    errors = lfilter([1], [1, -0.9], np.random.default_rng(3).normal(size=1300))
    errors, every = np.append(errors, 5)[:, None], np.ones(1301, bool)
    assert joint_margins(LimitErrors(errors, every, every, 2, True), np.zeros(1), 0.5) == pytest.approx(4.05, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("confidence", "limits"), [(0.8, 1), (0.95, 1), (0.9, 3)])
def test_the_confidence_holds_on_unseen_errors_that_last_and_grow(confidence, limits):
    noise = np.random.default_rng(4).standard_t(4, (700, limits)) * np.linspace(1, 4, 700)[:, None]
    errors = 30 + lfilter([1], [1, -0.9], noise, axis=0)
    held = [(errors[t] <= margins(errors[: t - 1], confidence, steps=2)).all() for t in range(200, 700)]
    assert np.mean(held) == pytest.approx(confidence, abs=0.02)
    assert np.mean([(errors[t] <= np.quantile(errors[: t - 1], confidence, 0)).all() for t in range(200, 700)]) < (
        confidence - 0.05
    )


def test_an_interval_counts_unless_it_lacks_a_series_that_matters():
    errors = np.full((30, 2), [5.0, 0.1])
    errors[0, 0] = errors[1, 1] = np.nan
    known, alike = usable_intervals(errors, np.arange(30) < 25)
    assert np.flatnonzero(~known).tolist() == [0]
    assert np.flatnonzero(alike).tolist() == list(range(1, 25))
    assert usable_intervals(errors, np.arange(30) < 5)[1].sum() == 29  # too few are comparable to go by


def test_the_errors_that_a_confidence_needs():
    assert [errors_needed(confidence) for confidence in (0.8, 0.95, 0.97, 0.99)] == [4, 19, 33, 99]
