"""The margins that a window's limits need, seen from its plain clearing; and how much of them a clearing kept."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.clearing.margins.exposure import exposed_at, feeder_room, series_reaching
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
from flexclear.models.tso.exposure import exposure

_NEAR = 2.0  # times its margin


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

    def kept(self, room: Floats) -> Floats:
        return np.where(room > self.wanted - tolerances.SETTLED * self.tolerance, self.wanted, room.clip(0))

    def amounts(self, share: float) -> tuple[tuple[Any, float], ...]:
        """For Network.margins, with only this share of what they need beyond the room."""
        amounts = self.wanted - (1 - share) * np.maximum(self.wanted - self.room.clip(0), 0)
        return tuple((self.keys[at], float(amounts[at])) for at in np.flatnonzero(amounts))


Margins = dict[Place, NetworkMargins]


def size_margins(plain: CheckedSolution, errors: ForecastErrors) -> tuple[Margins, list[str]]:
    """For each place with enough past errors; and what to say of those in the binding interval without."""
    window, margins, counts = plain.solution.linear.window, Margins(), dict[str, int]()
    for t, past in enumerate(errors.periods):
        for place in window.places(t) if window.periods[t].has_transmission else window.feeder_places(t):
            series = series_reaching(plain, place, past)
            known, alike = usable_intervals(past.mw[:, series], past.same_light[:, series].sum(axis=1) >= 0)
            if t == 0:
                counts[place.network] = int(alike.sum())
            if alike.sum() < FEWEST_ERRORS:
                continue
            exposed = exposed_at(plain, place, past)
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
            yield from (_in_feeder if place in final.feeders else _in_transmission)(place, own, final)


def _in_feeder(place: Place, own: NetworkMargins, final: CheckedSolution) -> Iterator[Margin]:
    linear = final.feeders[place]
    limits, room = limits_of(linear.feeder.grid), feeder_room(final, place)
    kept = own.kept(np.maximum(linear.kept, room))  # the AC check has accepted what the model keeps
    names = [(limits.element(row), limits.kind(row)) for row in own.keys]
    for row in _to_show(names, own.wanted, room):
        yield Margin(place.network, *names[row], limits.shown(row, own.wanted[row]), limits.shown(row, kept[row]))


def _in_transmission(place: Place, own: NetworkMargins, final: CheckedSolution) -> Iterator[Margin]:
    linear = final.solution.linear
    found = exposure(linear, final.solution.dispatch, 0, np.zeros((0, linear.window.network(place).grid.size), complex))
    by_key = dict(zip(found.keys, found.room, strict=True))
    room = np.array([by_key.get(key, np.inf) for key in own.keys])
    kept, names = own.kept(room), [linear.transmission[0].limits.name(limit, side > 0) for limit, side in own.keys]
    for at in _to_show(names, own.wanted, room):
        element, kind, outage = names[at]
        # Each branch has a margin after several outages, and most of those are of no interest.
        if outage is None or room[at] < _NEAR * own.wanted[at]:
            yield Margin(place.network, element, kind, float(own.wanted[at]), float(kept[at]), outage)


def _to_show(names: Sequence[Hashable], wanted: Floats, room: Floats) -> list[int]:
    """A rating holds both ways and at both ends. Of limits with one name, the nearest to its margin stands for all."""
    nearest: dict[Hashable, int] = {}
    for at in np.lexsort((-wanted, room - wanted)).tolist():
        nearest.setdefault(names[at], at)
    return sorted(at for at in nearest.values() if wanted[at] > 0)
