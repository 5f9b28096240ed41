"""The margins that a window's limits need, seen from its plain clearing; and how much of them a clearing kept."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.clearing.margins.exposure import Exposed, exposed_at, feeder_room, series_reaching
from flexclear.models.forecasting.error_quantiles import (
    FEWEST_ERRORS,
    LimitErrors,
    errors_needed,
    joint_margins,
    telling_intervals,
    usable_intervals,
)
from flexclear.models.market.forecast_errors import ForecastErrors
from flexclear.models.market.results import Margin
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.tso.exposure import exposure

_NEAR = 2.0  # times its margin
_SHORT = 0.9  # of the tolerance: a little inside it, since sensitivities are tangents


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
    window, margins, counts, thin = plain.solution.linear.window, Margins(), dict[str, int](), dict[str, int]()
    for t, past in enumerate(errors.periods):
        for place in window.places(t) if window.periods[t].has_transmission else window.feeder_places(t):
            _, alike, telling = _intervals(plain, place, errors)
            if t == 0 and telling.sum() < FEWEST_ERRORS <= alike.sum():
                thin[place.network] = int(telling.sum())
            elif t == 0:
                counts[place.network] = int(alike.sum())
            if alike.sum() >= FEWEST_ERRORS:
                margins[place] = _sized(plain, place, errors, exposed_at(plain, place, past))
    return margins, list(_too_few(counts, thin, errors.confidence))


def _intervals(checked: CheckedSolution, place: Place, errors: ForecastErrors) -> tuple[Flags, Flags, Flags]:
    """Those that are known, alike, and telling."""
    past = errors.periods[place.period]
    series = series_reaching(checked, place, past)
    mw, comparable = past.mw[:, series], past.same_light[:, series].sum(axis=1) >= 0
    return *usable_intervals(mw, comparable), telling_intervals(mw, comparable)


def _sized(checked: CheckedSolution, place: Place, errors: ForecastErrors, exposed: Exposed) -> NetworkMargins:
    known, alike, telling = _intervals(checked, place, errors)
    past = LimitErrors(exposed.changes, known, alike, errors.periods[place.period].steps, errors.lasting)
    # Only binding intervals are ever checked, so only their misses can steer.
    wanted = joint_margins(past, exposed.room, errors.confidence, None if place.period else exposed.tolerance)
    if 0 < telling.sum() < FEWEST_ERRORS:  # the intervals that fill the count would drown these
        few = replace(past, alike=telling, lasting=False)
        wanted = np.maximum(wanted, joint_margins(few, exposed.room, errors.confidence))
    wanted[wanted < tolerances.OUT_OF_REACH * exposed.tolerance] = 0.0
    return NetworkMargins(exposed.keys, wanted, exposed.room, exposed.tolerance)


def resized(margins: Margins, final: CheckedSolution, errors: ForecastErrors) -> Margins:
    """Transmission's, where they are clearly short: a margin can use up the room of the units that take up errors."""
    larger = Margins()
    for place, own in margins.items():
        if place in final.feeders:
            continue
        exposed = exposed_at(final, place, errors.periods[place.period])
        # With the plain clearing's room, so that only the sensitivities differ.
        rooms, before = (dict(zip(own.keys, values, strict=True)) for values in (own.room, own.wanted))
        room = np.array([rooms.get(key, now) for key, now in zip(exposed.keys, exposed.room, strict=True)])
        again = _sized(final, place, errors, replace(exposed, room=room))
        wanted = np.array([before.get(key, 0.0) for key in again.keys])
        if (again.wanted > np.maximum(wanted, exposed.room) + _SHORT * again.tolerance).any():
            larger[place] = replace(again, wanted=np.maximum(again.wanted, wanted))
    return larger


def within_reach(margins: Margins, final: CheckedSolution) -> Margins:
    """Transmission's, where any gave way: cut to a hair less than was kept, so that its penalty sets no price."""
    cut = Margins()
    for place, own in margins.items():
        if place in final.feeders:
            continue
        room = _transmission_room(place, own, final).clip(0)
        if (short := room < own.wanted - tolerances.OUT_OF_REACH * own.tolerance).any():
            reachable = (room - tolerances.BINDING * own.tolerance).clip(0)
            cut[place] = replace(own, wanted=np.where(short, reachable, own.wanted))
    return cut


def _too_few(counts: dict[str, int], thin: dict[str, int], confidence: float) -> Iterator[str]:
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
    if names := ", ".join(f'"{name}" ({count:,})' for name, count in thin.items()):
        yield (
            f"Fewer than {FEWEST_ERRORS} past intervals have both this one's daylight or dark and every meter that "
            f"matters, in {names}. The margin for forecast error rests on those few, and may hold less often."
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


def _transmission_room(place: Place, own: NetworkMargins, final: CheckedSolution) -> Floats:
    linear = final.solution.linear
    no_errors = np.zeros((0, linear.window.network(place).grid.size), complex)
    found = exposure(linear, final.solution.dispatch, place.period, no_errors)
    by_key = dict(zip(found.keys, found.room, strict=True))
    return np.array([by_key.get(key, np.inf) for key in own.keys])


def _in_transmission(place: Place, own: NetworkMargins, final: CheckedSolution) -> Iterator[Margin]:
    linear, room = final.solution.linear, _transmission_room(place, own, final)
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
