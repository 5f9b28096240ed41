"""The estimators by themselves, on data whose law is known."""

from itertools import combinations

import numpy as np
import pytest

from flexclear.models.forecasting.dso_shares import PRIOR_SHARE, PurchaseModel, Situation
from flexclear.models.forecasting.error_correction import correction
from flexclear.models.forecasting.scenarios import draw, reduce, similar_times


def past(rng, count=600):
    low, high = (5, 0, 3, 50, 0), (15, 0, 6, 90, 24)
    return rng.uniform(low, high, (count, 5))


def test_it_starts_from_the_prior_and_leaves_it_by_steps():
    now = Situation(10, 0, 4, 50, 12)
    seen = np.tile([10.0, 0, 4, 50, 12], (4, 1))
    shares = [PurchaseModel(seen[:count], np.full(count, 2.0)).share(now) for count in range(5)]
    assert shares == [PRIOR_SHARE, 0.125, 0.25, 0.375, 0.5]


@pytest.mark.parametrize(("net_load_mw", "share"), [(7, 0), (12, 0.4), (14, 0.8), (14.8, 0.96), (17, 1)])
def test_it_learns_what_passes_a_limit(net_load_mw, share):
    seen = past(np.random.default_rng(0))
    model = PurchaseModel(seen, (seen[:, 0] - 10).clip(0))
    assert model.share(Situation(net_load_mw, 0, 5, 70, 9)) == pytest.approx(share, abs=0.02)


def test_it_learns_a_habit_of_the_clock_across_midnight():
    seen = past(np.random.default_rng(1), 2000)
    seen[:, 0] = 10 + 0.01 * seen[:, 0]
    model = PurchaseModel(seen, 2.0 * ((seen[:, 4] > 19) | (seen[:, 4] < 5)))
    shares = [model.share(Situation(10.1, 0, 4, 70, hour)) for hour in (23.75, 0, 12)]
    assert shares == pytest.approx([0.5, 0.5, 0], abs=0.01)


def test_an_interval_with_nothing_on_offer_teaches_nothing():
    seen = np.array([[10.0, 0, 4, 50, 12]] * 4 + [[10.0, 0, 0, 0, 12]] * 20)
    model = PurchaseModel(seen, np.where(seen[:, 2] > 0, 2.0, 0.0))
    assert model.share(Situation(10, 0, 4, 50, 12)) == model.best_fixed_share == 0.5
    assert model.share(Situation(10, 0, 0, 0, 12)) == PRIOR_SHARE


def test_the_naive_share_is_the_best_fixed_one():
    seen = past(np.random.default_rng(2))
    bought = (seen[:, 0] / 4 - 1).clip(0, seen[:, 2])
    shares = np.linspace(0, 1, 10_001)
    best = shares[abs(shares[:, None] * seen[:, 2] - bought).sum(axis=1).argmin()]
    assert PurchaseModel(seen, bought).best_fixed_share == pytest.approx(best, abs=2e-4)


@pytest.mark.parametrize(("kept", "steps"), [(0.9, 2), (0.9, 5), (0.5, 2), (0.0, 2)])
def test_an_error_is_carried_as_far_as_errors_have_lasted(kept, steps):
    errors = np.random.default_rng(3).normal(size=(20_000, 1))
    for row in range(1, len(errors)):
        errors[row] += kept * errors[row - 1]
    errors[-1] = 2.0
    found = correction(errors, steps, 0.25)
    assert found.shift_mw[0] == pytest.approx(2 * kept**steps, abs=0.04)
    assert found.residuals_mw.var() == pytest.approx(errors.var() * (1 - kept ** (2 * steps)), rel=0.05)


def test_a_lone_error_fades_by_the_prior_and_an_old_one_is_not_used():
    errors = np.full((40, 4), np.nan)
    errors[-1, 0], errors[-5, 1], errors[-25, 2] = 8, 8, 8
    shift = correction(errors, 4, 0.25).shift_mw  # one hour and two hours on, at a half-life of two
    assert shift == pytest.approx([8 / 2**0.5, 4, np.nan, np.nan], abs=1e-3, nan_ok=True)


def test_a_draw_covers_both_tails_and_has_no_bias():
    severity = np.random.default_rng(4).exponential(size=23)
    draws = [draw(severity, 5, np.random.default_rng(seed)) for seed in range(2000)]
    for chosen, probability in draws:
        assert severity[chosen[0]] <= np.sort(severity)[4] < np.sort(severity)[-4] <= severity[chosen[-1]]
        assert probability.sum() == pytest.approx(1)
    assert np.mean([severity[chosen] @ weights for chosen, weights in draws]) == pytest.approx(severity.mean(), 0.01)
    assert sorted(draw(severity[:3], 5, np.random.default_rng(0))[0]) == [0, 1, 2]


def test_errors_are_drawn_from_the_same_time_of_day_if_there_are_enough():
    apart = np.array([0, 6, 1, 12, 6, 1.5, 3])
    assert similar_times(apart, 2).tolist() == [0, 2, 5]
    assert similar_times(apart, 5).tolist() == [0, 2, 4, 5, 6]


def test_reduction_keeps_a_rare_extreme():
    paths, probability = np.array([[0.0], [1], [2], [50], [52]]), np.array([0.2, 0.5, 0.2, 0.06, 0.04])
    kept, weights = reduce(paths, probability, 2)
    best = min(combinations(range(5), 2), key=lambda pair: probability @ abs(paths - paths[list(pair)].T).min(axis=1))
    assert tuple(kept) == best == (1, 3)
    assert weights == pytest.approx([0.9, 0.1])
    assert reduce(np.ones((4, 2)), np.full(4, 0.25), 2)[1].tolist() == [1.0]
