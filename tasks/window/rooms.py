"""The rooms of one window's resources, and the bids that are left out or trimmed for them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from math import inf
from typing import TypeVar

from flexclear.data_lake import tolerances
from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.microseconds import MINUTE_US, micros
from flexclear.data_lake.schemas.bids import Offer
from flexclear.data_lake.store.damage.faults import DamageError
from flexclear.expectations.offers import Rejection
from flexclear.models.market.window import Network, Period, Room
from flexclear.tasks.window.admission import Cap
from flexclear.tasks.window.energy_book import EnergyBook, EnergyLimit, Whose
from flexclear.tasks.window.energy_count import Count, Resource, Use, later_uses, rooms_left, spare_mwh
from flexclear.tasks.window.label_history import History

AnyNetwork = TypeVar("AnyNetwork", bound=Network)
_KEPT_FOR_LATER = "later intervals, which are final, take the rest of its resource's room"
_CAP_MW_DECIMALS = 9


@dataclass
class IntervalRooms:
    rooms: dict[Resource, Room] = field(default_factory=dict)
    ruled_out: tuple[Rejection, ...] = ()
    caps: tuple[Cap, ...] = ()

    def given_to(self, period: Period) -> Period:
        if not self.rooms:
            return period
        feeders = tuple(map(self._given_to, period.feeders))
        return replace(period, transmission=self._given_to(period.transmission), feeders=feeders)

    def _given_to(self, network: AnyNetwork) -> AnyNetwork:
        rooms = [self.rooms.get((bid.provider, bid.resource or bid.bid_id)) for bid in network.bids]
        if not any(rooms):
            return network
        bids = (replace(bid, room=room) if room else bid for bid, room in zip(network.bids, rooms, strict=True))
        return replace(network, bids=tuple(bids))


class WindowRooms:
    """`offers` are those that stand in each of the window's intervals, in order of time."""

    def __init__(
        self, book: EnergyBook, settings: Settings, history: History, offers: Mapping[datetime, Sequence[Offer]]
    ) -> None:
        start = min(offers)
        self._hours, step = settings.hours, settings.interval_minutes * MINUTE_US
        holding = {at: book.holding(micros(at), micros(start)) for at in offers}
        ends = {one.count: one.end for own in holding[start].values() for one in own if one.count}
        self.degraded: list[str] = []
        try:
            self._left = rooms_left(history, ends, micros(start), step)
            later = later_uses(history, ends, micros(start) + step)
        except DamageError as error:  # a damaged file of last month must not cost the interval its dispatch
            self.degraded.append(f"The bids with an energy limit were left out, because: {error}")
            self._left, later = {}, {}
        self._uncounted = ends.keys() - self._left.keys()
        self._rooms: dict[Count, Room] = {}
        self._homes: dict[Resource, str] = {}
        self.intervals = {
            at: self._interval(holding[at], offers[at], (at - start) // settings.interval) for at in offers
        }
        self.intervals[start].caps = tuple(self._caps(offers[start], later))
        counts = (_count_of(own) for own in holding[start].values())
        # What each resource has as the binding interval begins.
        self.levels = tuple(sorted(((one, self._left[one]) for one in counts if one in self._left), key=_by_name))
        self.notes = tuple(_unmatched(holding[start], offers))

    def _interval(
        self, holding: Mapping[Whose, list[EnergyLimit]], offers: Sequence[Offer], offset: int
    ) -> IntervalRooms:
        found, ruled_out = IntervalRooms(), []
        for resource, own in _by_resource(offers if holding else ()).items():
            limits = holding.get(resource) or _nameless(holding, own)
            if not limits:
                continue
            if reason := self._why_not(resource, limits, own):
                ruled_out += [Rejection(offer, reason, "energy_limit") for offer in own]
            else:
                found.rooms[resource] = self._room([one.count for one in limits if one.count], offset)
        return replace(found, ruled_out=tuple(ruled_out))

    def _why_not(self, resource: Resource, limits: Sequence[EnergyLimit], offers: Sequence[Offer]) -> str | None:
        name = f'resource "{resource[1]}"'
        if bad := next((one for one in limits if one.fault), None):
            return f"the energy limit of {name} is not known. {bad.place}: {bad.fault}"
        if any(one.count in self._uncounted for one in limits):
            return f"what is left of the energy of {name} is not known, because the lake is damaged."
        networks = {self._homes.setdefault(resource, offers[0].network), *(offer.network for offer in offers)}
        if len(networks) > 1:
            return f"{name} has an energy limit, and bids in more than one network. Give each its own resource."
        return None

    def _room(self, counts: Sequence[Count], offset: int) -> Room:
        """An interval inside which the count starts again keeps within the old room and the new."""
        if (last := counts[-1]) not in self._rooms:
            rooms = [self._left.get(count, count.declared) for count in counts]
            down, up = min(room.turn_down_mwh for room in rooms), min(room.turn_up_mwh for room in rooms)
            since = 0 if last in self._left else offset
            self._rooms[last] = replace(rooms[-1], turn_down_mwh=down, turn_up_mwh=up, since=since)
        return self._rooms[last]

    def _caps(self, offers: Sequence[Offer], later: Mapping[Count, list[Use]]) -> Iterator[Cap]:
        """An interval that is cleared out of turn leaves what later ones have been promised. The cheapest go first."""
        by_resource = _by_resource(offers) if later else {}
        for count, uses in later.items():
            room = self._left[count]
            spare = spare_mwh(count, room, uses)
            whole = room.turn_down_mwh, room.turn_up_mwh
            for direction, mwh, whole_mwh in zip(("turn_down", "turn_up"), spare, whole, strict=True):
                left_mw = max(mwh, 0.0) / self._hours if mwh < whole_mwh else inf
                for offer in sorted(by_resource.get(count.resource, ()), key=lambda offer: offer.price):
                    if offer.direction == direction:
                        if offer.quantity_mw > left_mw + tolerances.TRIM_MW:
                            yield Cap(offer.key, round(left_mw, _CAP_MW_DECIMALS), _KEPT_FOR_LATER)
                        left_mw = max(left_mw - offer.quantity_mw, 0.0)


def _count_of(limits: Sequence[EnergyLimit]) -> Count | None:
    return limits[-1].count if all(one.count for one in limits) else None


def _by_name(level: tuple[Count, Room]) -> Resource:
    return level[0].resource


def _by_resource(offers: Sequence[Offer]) -> dict[Resource, list[Offer]]:
    found = defaultdict(list)
    for offer in offers:
        found[offer.provider, offer.resource_name].append(offer)
    return found


def _nameless(holding: Mapping[Whose, list[EnergyLimit]], offers: Sequence[Offer]) -> list[EnergyLimit]:
    """The bad rows that may be meant for a resource with none. One that names no resource may be for any battery."""
    first = offers[0]
    batteries = [(first.provider, None), (None, None)] if any(one.kind == "battery" for one in offers) else []
    return [limit for whose in ((None, first.resource_name), *batteries) for limit in holding.get(whose, ())]


def _unmatched(holding: Mapping[Whose, list[EnergyLimit]], offers: Mapping[datetime, Sequence[Offer]]) -> Iterator[str]:
    """A note for each limit that has no bids, beside bids that it seems to be meant for."""
    bidding = {(one.provider, one.resource_name) for own in offers.values() for one in own} if holding else set()
    for (provider, name), limits in holding.items():
        if not (provider and name) or (provider, name) in bidding:
            continue
        for offer in offers[min(offers)]:
            alike = name.casefold() in (offer.resource_name.casefold(), offer.bid_id.casefold())
            same_provider = offer.provider.casefold() == provider.casefold()
            battery = offer.kind == "battery"
            if alike + same_provider + battery > 1 and (offer.provider, offer.resource_name) not in holding:
                yield (
                    f'{limits[-1].place}: the energy limit is for resource "{name}" of "{provider}", which has no '
                    f'bid. Resource "{offer.resource_name}" of "{offer.provider}" has bids, and no limit. If they are '
                    "one, spell both alike."
                )
                break
