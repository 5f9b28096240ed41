"""The margins that keep all of a network's limits at once, as often as is asked, given their past errors."""

from dataclasses import dataclass
from math import exp, floor, sqrt

import numpy as np

from flexclear.models import tolerances
from flexclear.models.network.grid import Flags, Floats, Ints

FEWEST_ERRORS = 20
_SIGNIFICANT = 3.0  # standard deviations of the correlation that independent errors would show by chance
_NEARLY_ALL = 0.9  # of the squared error
_REPLAYED = 288  # past intervals; the effect of an older miss has died away
_STEP = 0.5  # each miss beyond those allowed takes this off the logarithm of the odds of a miss
_MOST_CREDIT, _MOST_DEBT = 4, 10  # in misses: calm days must not earn the right to a long run of them
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class LimitErrors:
    """How far each past interval's forecast errors would move each limit's quantity towards it."""

    changes: Floats  # by successive past interval and limit
    known: Flags  # by past interval: it was measured
    alike: Flags  # and it stands for the one to come
    steps: int  # from the last past interval to the one to come
    lasting: bool  # whether one interval's error says anything of the next's


def errors_last(errors_mw: Floats) -> bool:
    """Whether errors, by interval and series, are more like the ones before them than chance would make them."""
    known = ~np.isnan(errors_mw)
    mean = np.nansum(errors_mw, axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, errors_mw - mean, 0.0)
    pairs = (known[1:] & known[:-1]).any(axis=1).sum()
    variance = (centred**2).sum() + tolerances.TINY_VARIANCE
    return bool((centred[1:] * centred[:-1]).sum() * sqrt(pairs) > _SIGNIFICANT * variance)


def usable_intervals(errors_mw: Floats, comparable: Flags) -> tuple[Flags, Flags]:
    """`known` and `alike`, from errors by interval and series. Each is chosen loosely if there would be too few."""
    if (known := _nearly_whole(errors_mw)).sum() < FEWEST_ERRORS:
        known = (~np.isnan(errors_mw)).sum(axis=1) > 0
    return known, known & comparable if (known & comparable).sum() >= FEWEST_ERRORS else known


def telling_intervals(errors_mw: Floats, comparable: Flags) -> Flags:
    """Those that really stand for the one to come, however few they are."""
    return _nearly_whole(errors_mw) & comparable


def _nearly_whole(errors_mw: Floats) -> Flags:
    """A missing error counts as none, so an interval is known only if the series that it lacks hardly matter."""
    measured = ~np.isnan(errors_mw)
    weight = np.nansum(errors_mw**2, axis=0) / np.maximum(measured.sum(axis=0), 1)
    return (measured.sum(axis=1) > 0) & (measured @ weight >= _NEARLY_ALL * weight.sum())


def errors_needed(confidence: float) -> int:
    """With fewer, even the worst of them is passed more often than the confidence allows."""
    return -floor(_ROUNDING - confidence / (1 - confidence))


def joint_margins(errors: LimitErrors, room: Floats, confidence: float, tolerance: Floats | None = None) -> Floats:
    """Each limit's own quantile, at the least common level that keeps all at once. None is negative.

    An error within a limit's `room` needs no margin, so far-off limits do not raise the level. Errors that last are
    taken from where the newest points. Their past is then no fair sample of what is to come, so with `tolerance`, by
    which a limit must be passed to count, the level is also steered by how often these margins would have failed.
    """
    room, times = np.maximum(room, 0), np.flatnonzero(errors.alike)
    distance = errors.steps + int(errors.known[::-1].argmax())
    expected, now = _expected(errors, distance)
    expected = expected[times]
    surprises = errors.changes[times] - expected
    ordered = np.sort(surprises, axis=0)
    near = np.flatnonzero(ordered[-1] + np.maximum(expected.max(axis=0), now) > room)
    ranks = _ranks(ordered[:, near], surprises[:, near])
    risk = 1 - confidence
    if errors.lasting and tolerance is not None and len(near):
        # The least rank at which each past interval passes each limit, and the least that would have kept it.
        passing = _ranks(ordered[:, near], np.nextafter(room[near] - expected[:, near], np.inf))
        needed = _ranks(ordered[:, near], surprises[:, near] - tolerance[near])
        passed = errors.changes[np.ix_(times, near)] > (room + tolerance)[near]
        risk = _steered(risk, ranks, passing, np.where(passed, needed, -1).max(axis=1), times, distance)
    worst = np.where(now[near] + surprises[:, near] > room[near], ranks, -1).max(axis=1, initial=-1)
    count, allowed = len(times), _allowed(risk, len(times))
    # A past interval at the level itself counts as a miss: it set that margin, which the next one will not have done.
    level = max(count - allowed, np.sort(worst)[max(count - allowed - 1, 0)] + 1)
    return np.maximum(now + ordered[min(level, count - 1)], 0.0)


def _expected(errors: LimitErrors, distance: int) -> tuple[Floats, Floats]:
    """Of each past interval and of the one to come, by least squares on the newest that was known before it."""
    changes, known = errors.changes, errors.known
    later = distance + np.flatnonzero(errors.alike[distance:] & known[: max(len(known) - distance, 0)])
    expected = np.zeros(changes.shape)
    if not errors.lasting or len(later) < FEWEST_ERRORS:
        return expected, expected[0]
    mean = changes[later - distance].mean(axis=0)
    before = changes[later - distance] - mean
    slope = ((before * changes[later]).sum(axis=0) / ((before**2).sum(axis=0) + tolerances.TINY_VARIANCE)).clip(0, 1)
    expected[later] = slope * before
    return expected, slope * (changes[np.flatnonzero(known)[-1]] - mean)


def _ranks(ordered: Floats, values: Floats) -> Ints:
    """How many in each sorted column are below each of that column's values."""
    ranks = np.empty(values.shape, dtype=np.int64)
    for limit in range(values.shape[1]):
        ranks[:, limit] = ordered[:, limit].searchsorted(values[:, limit])
    return ranks


def _allowed(risk: float, count: int) -> int:
    """The next error is as likely to take any of count + 1 places among the past ones."""
    return max(floor(risk * (count + 1) + _ROUNDING), 1)


def _steered(risk: float, ranks: Ints, passing: Ints, needed: Ints, times: Ints, distance: int) -> float:
    """The risk to aim for, after going through the last intervals again, each with only what was known before it.

    This is adaptive conformal inference (Gibbs and Candès, 2021), on the odds. Replaying it needs no stored state.
    """

    def with_odds_moved(shift: float) -> float:
        return 1 / (1 + (1 - risk) / risk * exp(-shift))

    seen = times.searchsorted(times - distance, side="right")
    shifts = np.zeros(len(times) + 1)  # once so many intervals are known
    for at in range(max(len(times) - _REPLAYED, int(seen.searchsorted(FEWEST_ERRORS))), len(times)):
        missed = False
        if needed[at] >= 0:
            as_bad = (ranks[: seen[at]] >= np.maximum(passing[at], needed[at])).any(axis=1).sum()
            missed = as_bad < _allowed(with_odds_moved(shifts[seen[at]]), seen[at])
        shifts[at + 1] = min(max(shifts[at] + _STEP * (risk - missed), -_STEP * _MOST_DEBT), _STEP * _MOST_CREDIT)
    return with_odds_moved(shifts[-1])
