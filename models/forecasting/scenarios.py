"""Choosing a window's scenarios: drawn from past forecast errors, or cut down from those that were given."""

import numpy as np

from flexclear.models.network.grid import Floats, Ints

NEAR_HOURS = 1.5  # errors are drawn from this close to the time of day, since those of PV depend on it


def similar_times(hours_apart: Floats, count: int) -> Ints:
    """Which past windows to draw from, by how far their time of day is: the near ones, and at least `count`."""
    nearest = np.lexsort((-np.arange(len(hours_apart)), hours_apart))  # of equals, the latest
    return np.sort(nearest[: max(int((hours_apart <= NEAR_HOURS).sum()), count)])


def draw(severity: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Up to `count` of some equally likely paths, mildest first, and their probabilities.

    The paths are ranked by severity and cut into strata, and one is drawn from each. A plain sample of so few would
    often miss a whole tail.
    """
    strata = np.array_split(np.argsort(severity, kind="stable"), min(count, len(severity)))
    chosen = [stratum[int(rng.random() * len(stratum))] for stratum in strata]
    return np.array(chosen), np.array([len(stratum) for stratum in strata]) / len(severity)


def reduce(paths: Floats, probability: Floats, count: int) -> tuple[Ints, Floats]:
    """The `count` paths that best stand for all, by forward selection. Each takes the probability of those near it."""
    if len(paths) <= count:
        return np.arange(len(paths)), probability
    distance = np.array([np.linalg.norm(paths - path, axis=1) for path in paths]).round(9)
    kept: list[int] = []
    to_kept = np.full(len(paths), np.inf)
    while len(kept) < count and to_kept.any():
        loss = (probability @ np.minimum(distance, to_kept[:, None])).round(9)
        loss[to_kept == 0] = np.inf
        kept.append(int(loss.argmin()))
        to_kept = np.minimum(to_kept, distance[:, kept[-1]])
    kept.sort()
    return np.array(kept), np.bincount(distance[:, kept].argmin(axis=1), probability, len(kept)).astype(float)
