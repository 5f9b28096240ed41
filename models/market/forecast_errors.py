"""The past forecast errors that a window's margins are made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flexclear.models.network.grid import Floats, Ints, digest


@dataclass(frozen=True, eq=False)
class Spread:
    """Where a MW of error in each of one network's measured series falls, in one period."""

    series: Ints  # columns of the errors
    demand: sparse.csr_array  # MW + j Mvar, by node and series
    units: tuple[str, ...]  # the PV and wind that transmission dispatches
    available: sparse.csr_array  # their most output, by unit and series

    @cached_property
    def fingerprint(self) -> str:
        matrices = (part for one in (self.demand, self.available) for part in (one.data, one.indices, one.indptr))
        return digest(self.series, self.units, *matrices)


@dataclass(frozen=True, eq=False)
class PeriodErrors:
    """Those of the forecasts that were made as far ahead as one period's."""

    mw: Floats  # measured less forecast, by successive past interval and series; NaN where either is missing
    same_light: NDArray[np.int8]  # likewise: 1 if PV was forecast both then and now, or neither; -1 if not; 0 if not PV
    steps: int  # from the last past interval to the period
    spreads: Mapping[str, Spread]  # by network


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    confidence: float
    periods: tuple[PeriodErrors, ...]  # as Window.periods
    lasting: bool = False  # whether an error of the forecasts as given says anything of the next

    @cached_property
    def fingerprint(self) -> str:
        parts = (
            digest(one.mw, one.same_light, one.steps, {name: own.fingerprint for name, own in one.spreads.items()})
            for one in self.periods
        )
        return digest(self.confidence, self.lasting, *parts)
