"""How much of the forecast error just seen is still there in a later interval."""

from dataclasses import dataclass

import numpy as np

from flexclear.models import tolerances
from flexclear.models.network.grid import Floats

FRESH_HOURS = 6.0  # a measurement that is this much older than the gate closure corrects nothing
_PRIOR_HALF_LIFE_HOURS = 2.0
_PRIOR_PAIRS = 4  # the prior counts as this many pairs of errors


@dataclass(frozen=True, eq=False)
class Correction:
    shift_mw: Floats  # for each series; NaN with no fresh measurement
    residuals_mw: Floats  # the past errors, had they been corrected in the same way


def correction(errors_mw: Floats, steps: int, hours: float) -> Correction:
    """For the interval that is `steps` after the last row of `errors_mw`, which is by interval and series.

    A series' newest error is carried forward times β: the least-squares slope, held between 0 and 1, of its past errors
    on those the same distance before them. NaN is a missing measurement.
    """
    shift, residuals = np.full(errors_mw.shape[1], np.nan), errors_mw.copy()
    fresh = ~np.isnan(errors_mw[::-1][: max(round(FRESH_HOURS / hours), 1)])
    ages = np.where(fresh.any(axis=0), fresh.argmax(axis=0), -1)
    for age in np.unique(ages[ages >= 0]):
        series, distance = np.flatnonzero(ages == age), steps + int(age)
        errors = errors_mw[:, series]
        earlier, later = errors[:-distance], errors[distance:]
        paired = ~np.isnan(earlier + later)
        x, y = np.where(paired, earlier, 0.0), np.where(paired, later, 0.0)
        prior = 0.5 ** (distance * hours / _PRIOR_HALF_LIFE_HOURS)
        weight = _PRIOR_PAIRS * np.nanmean(errors**2, axis=0) + tolerances.TINY_VARIANCE
        beta = (((x * y).sum(axis=0) + weight * prior) / ((x * x).sum(axis=0) + weight)).clip(0, 1).round(4)
        shift[series] = beta * errors[-1 - age]
        residuals[distance:, series] = later - beta * np.nan_to_num(earlier)
    return Correction(shift, residuals)
