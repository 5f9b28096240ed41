"""What one interval makes of valid bids: trimming to the forecast, and what follows for their groups."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flexclear.data_lake import tolerances
from flexclear.data_lake.schemas.bids import BidKey, Offer, StoredBid

ForecastMw = Callable[[str, int, str], float]  # by network, bus and kind (load, pv, wind)
_TRIMMED_MW_DECIMALS = 9


class Rejection(NamedTuple):
    """Why one interval cannot use a valid bid."""

    offer: Offer
    reason: str
    code: str


@dataclass(frozen=True)
class Admission:
    admitted: list[tuple[Offer, float]]  # with its MW after trimming, which may be 0
    rejected: list[Rejection]


def backing(offer: Offer) -> str | None:
    """The kind of firm power that a bid gives up, and so cannot exceed."""
    if offer.kind in ("pv", "wind"):
        return offer.kind
    return "load" if offer.kind == "dr" and offer.direction == "turn_down" else None


def trim_reason(offer: Offer, forecast_mw: ForecastMw) -> str:
    kind = str(backing(offer))
    mw = max(forecast_mw(offer.network, offer.bus, kind), 0.0)
    return f"bus {offer.bus} has {mw:g} MW of {kind} forecast, which goes to its cheapest bids first"


def admit(
    offers: Sequence[Offer], invalid: Sequence[StoredBid], ruled_out: Sequence[Rejection], forecast_mw: ForecastMw
) -> Admission:
    """The interval's `invalid` bids, and the offers that are `ruled_out` already, may take their groups with them."""
    rejected = [*ruled_out, *_misshapen_groups(_without(offers, ruled_out))]
    while True:
        remaining = _without(offers, rejected)
        # One cause at a time, since each rejection frees power for the dearer bids at its bus.
        fresh = list(_fall_with([*invalid, *(rejection.offer for rejection in rejected)], remaining))
        if not fresh:
            trimmed_mw, fresh = _trim(remaining, forecast_mw)
            if not fresh:
                return Admission(
                    [(offer, trimmed_mw.get(offer.key, offer.quantity_mw)) for offer in remaining], rejected
                )
        rejected += fresh


def _without(offers: Sequence[Offer], rejections: Sequence[Rejection]) -> Sequence[Offer]:
    keys = {rejection.offer.key for rejection in rejections}
    return [offer for offer in offers if offer.key not in keys] if keys else offers


def _misshapen_groups(offers: Sequence[Offer]) -> Iterable[Rejection]:
    groups = defaultdict(list)
    for offer in offers:
        if offer.exclusive_group:
            groups["exclusive", offer.provider, offer.exclusive_group].append(offer)
        if offer.inclusive_group:
            groups["inclusive", offer.provider, offer.inclusive_group].append(offer)
        if offer.multipart_group:
            groups["multipart", offer.provider, offer.multipart_group].append(offer)
    found: dict[BidKey, Rejection] = {}
    for (shape, _, name), members in groups.items():
        if len({offer.network for offer in members}) > 1:
            fault = "spans networks. A group must lie within one."
        elif shape == "multipart" and len({offer.direction for offer in members}) > 1:
            fault = "has steps in both directions. Give each its own group."
        else:
            continue
        reason = f'its {shape} group "{name}" {fault}'
        found |= {offer.key: Rejection(offer, reason, "broken_group") for offer in members}
    return found.values()


def _fall_with(gone: Sequence[StoredBid], remaining: Sequence[Offer]) -> Iterator[Rejection]:
    """An inclusive group falls whole, and a multipart group from the lost step up. An exclusive group goes on."""
    inclusive = {(bid.provider, bid.inclusive_group): bid for bid in reversed(gone) if bid.inclusive_group}
    steps = defaultdict(list)
    for bid in gone:
        if bid.multipart_group:
            steps[bid.provider, bid.multipart_group].append(bid)
    for offer in remaining if inclusive or steps else ():
        if offer.inclusive_group and (other := inclusive.get((offer.provider, offer.inclusive_group))):
            reason = f'its inclusive group "{offer.inclusive_group}" cannot be taken without bid "{other.bid_id}"'
            yield Rejection(offer, f"{reason}, which was left out.", "broken_group")
        elif offer.multipart_group:
            lost = steps.get((offer.provider, offer.multipart_group), ())
            if other := next((step for step in lost if step.price is None or step.price < offer.price), None):
                reason = f'its multipart group "{offer.multipart_group}" must first take step "{other.bid_id}" in full'
                yield Rejection(offer, f"{reason}, which was left out.", "broken_group")


def _trim(offers: Sequence[Offer], forecast_mw: ForecastMw) -> tuple[dict[BidKey, float], list[Rejection]]:
    """The MW of each bid that is trimmed, and the bids that cannot bear it."""
    pools = defaultdict(list)
    for offer in offers:
        if kind := backing(offer):
            pools[offer.network, offer.bus, kind].append(offer)
    trimmed_mw, rejected = {}, []
    for pool, members in pools.items():
        room_mw = max(forecast_mw(*pool), 0.0)
        # Only one bid of an exclusive group is taken, so they all have the same power to draw on.
        reserved_mw: dict[tuple[str, str], float] = defaultdict(float)
        for offer in sorted(members, key=lambda offer: offer.price):
            shared_mw = reserved_mw[offer.provider, offer.exclusive_group] if offer.exclusive_group else 0.0
            mw = offer.quantity_mw
            if mw > room_mw + shared_mw + tolerances.TRIM_MW:
                mw = trimmed_mw[offer.key] = round(room_mw + shared_mw, _TRIMMED_MW_DECIMALS)
                if fault := cannot_bear(offer, mw):
                    reason = f"it would be trimmed to {mw:g} MW, {fault}: {trim_reason(offer, forecast_mw)}."
                    rejected.append(Rejection(offer, reason, "below_minimum"))
                    if offer.inclusive_group or offer.multipart_group:
                        break
                    continue
            room_mw = max(room_mw - max(mw - shared_mw, 0.0), 0.0)
            if offer.exclusive_group:
                reserved_mw[offer.provider, offer.exclusive_group] = max(shared_mw, mw)
    return trimmed_mw, rejected


def cannot_bear(offer: Offer, mw: float) -> str | None:
    if mw < offer.min_quantity_mw:
        return f"below its minimum of {offer.min_quantity_mw:g} MW"
    if mw == 0 and (offer.inclusive_group or offer.multipart_group):
        return "so its group cannot count on it"
    return None
