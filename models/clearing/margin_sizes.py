"""The margins that a window's limits need, seen from its plain clearing; and how much of them a clearing kept."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.clearing.limit_exposure import feeder_exposure, feeder_room, series_reaching
from flexclear.models.forecasting.error_quantiles import (
    FEWEST_ERRORS,
    LimitErrors,
    errors_needed,
    joint_margins,
    usable_intervals,
)
from flexclear.models.market.forecast_errors import ForecastErrors
from flexclear.models.market.results import Margin
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of


@dataclass(frozen=True, eq=False)
class NetworkMargins:
    """By limit, in the units of the model that holds it."""

    keys: tuple[Any, ...]
    wanted: Floats
    room: Floats  # in the plain clearing
    tolerance: Floats

    @property
    def already_kept(self) -> bool:
        return bool((self.wanted <= self.room.clip(0) + tolerances.OUT_OF_REACH * self.tolerance).all())

    def amounts(self, share: float) -> tuple[tuple[Any, float], ...]:
        """For Network.margins, with only this share of what they need beyond the room."""
        amounts = self.wanted - (1 - share) * np.maximum(self.wanted - self.room.clip(0), 0)
        return tuple((self.keys[at], float(amounts[at])) for at in np.flatnonzero(amounts))


Margins = dict[Place, NetworkMargins]


def size_margins(plain: CheckedSolution, errors: ForecastErrors) -> tuple[Margins, list[str]]:
    """For each place with enough past errors; and what to say of those in the binding interval without."""
    window, margins, counts = plain.solution.linear.window, Margins(), dict[str, int]()
    for t, past in enumerate(errors.periods):
        for place in window.places(t)[1:]:
            series = series_reaching(plain, place, past)
            known, alike = usable_intervals(past.mw[:, series], past.same_light[:, series].sum(axis=1) >= 0)
            if t == 0:
                counts[place.network] = int(alike.sum())
            if alike.sum() < FEWEST_ERRORS:
                continue
            exposed = feeder_exposure(plain, place, past)
            limit_errors = LimitErrors(exposed.changes, known, alike, past.steps, errors.lasting)
            # Only binding intervals are ever checked, so only their misses can steer.
            wanted = joint_margins(limit_errors, exposed.room, errors.confidence, None if t else exposed.tolerance)
            wanted[wanted < tolerances.OUT_OF_REACH * exposed.tolerance] = 0.0
            margins[place] = NetworkMargins(exposed.keys, wanted, exposed.room, exposed.tolerance)
    return margins, list(_too_few(counts, errors.confidence))


def _too_few(counts: dict[str, int], confidence: float) -> Iterator[str]:
    def listed(low: int, high: int) -> str:
        return ", ".join(f'"{name}" ({count:,})' for name, count in counts.items() if low <= count < high)

    if names := listed(0, FEWEST_ERRORS):
        yield (
            f"There is no margin for forecast error, for too few past errors, in {names}. It needs {FEWEST_ERRORS} "
            "intervals before the gate closure with both a forecast and an actual."
        )
    if names := listed(FEWEST_ERRORS, needed := errors_needed(confidence)):
        yield (
            f"A confidence of {confidence:g} needs {needed:,} past errors, and there are fewer in {names}. "
            "The margin covers the worst so far, and may hold less often."
        )


def kept_margins(margins: Margins, final: CheckedSolution) -> Iterator[Margin]:
    """Of the binding interval."""
    for place, own in margins.items():
        if place.period == 0:
            yield from _kept_in_feeder(place, own, final)


def _kept_in_feeder(place: Place, own: NetworkMargins, final: CheckedSolution) -> Iterator[Margin]:
    """A branch has four rows, of which the one nearest to its tightened limit is given."""
    linear, room = final.feeders[place], feeder_room(final, place)
    limits = limits_of(linear.feeder.grid)
    kept = np.maximum(linear.kept, room).clip(0, own.wanted)
    kept = np.where(kept > own.wanted - tolerances.SETTLED * own.tolerance, own.wanted, kept)
    nearest: dict[tuple[str, str], int] = {}
    for row in np.lexsort((-own.wanted, room - own.wanted)).tolist():
        nearest.setdefault((limits.element(row), limits.kind(row)), row)
    for name, row in sorted(nearest.items(), key=lambda item: item[1]):
        if own.wanted[row] > 0:
            yield Margin(place.network, *name, limits.shown(row, own.wanted[row]), limits.shown(row, kept[row]))
