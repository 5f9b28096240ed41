"""From the bids that stand in an interval to the models' Bids, with an account of those rejected or trimmed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.schemas.bids import BidKey, Offer
from flexclear.expectations.offers import ForecastMw, Rejection, admit, cannot_bear, trim_reason
from flexclear.expectations.verdicts import left_out
from flexclear.models.market.window import Bid
from flexclear.models.network.grid import Grid
from flexclear.tasks.window.bid_book import StandingBids


class Cap(NamedTuple):
    """The most that an interval may take of a bid, whatever the forecast at its bus."""

    key: BidKey
    mw: float
    reason: str


@dataclass(frozen=True)
class _NotedBid:
    """The fields are columns of the result tables."""

    start: datetime
    bid_id: str
    provider: str
    network: str
    bus: int
    kind: str
    direction: str
    price: float
    file: str
    row: int | None
    reason: str

    @property
    def key(self) -> BidKey:
        return BidKey(self.provider, self.bid_id)


@dataclass(frozen=True)
class RejectedBid(_NotedBid):
    """A valid bid that one interval cannot use."""

    quantity_mw: float
    code: str

    @property
    def problem(self) -> Problem:
        return left_out(self.reason, self.bid_id, self.file, self.row, self.code)


@dataclass(frozen=True)
class TrimmedBid(_NotedBid):
    """A bid cut to the forecast at its bus, or to a Cap. At 0 MW it is not in the Period."""

    offered_mw: float
    mw: float

    @property
    def problem(self) -> Problem:
        message = f'bid "{self.bid_id}" was trimmed from {self.offered_mw:g} to {self.mw:g} MW: {self.reason}.'
        return Problem(message, self.file, self.row, "trimmed", "warning")


@dataclass(frozen=True)
class IntervalBids:
    by_network: Mapping[str, tuple[Bid, ...]]
    rejected: tuple[RejectedBid, ...]
    trimmed: tuple[TrimmedBid, ...]
    notes: tuple[str, ...]


def interval_bids(
    start: datetime,
    standing: StandingBids,
    ruled_out: Sequence[Rejection],
    grids: Mapping[str, Grid],
    forecast_mw: ForecastMw,
    caps: Sequence[Cap] = (),
) -> IntervalBids:
    first_reasons: dict[BidKey, Rejection] = {}
    capped = {cap.key: cap for cap in caps}
    as_offered = {offer.key: offer for offer in standing.offers if offer.key in capped}
    too_small = _below_minimum(as_offered, caps)
    for rejection in (*ruled_out, *_at_unknown_buses(standing.offers, grids), *too_small):
        first_reasons.setdefault(rejection.offer.key, rejection)
    offers = [replace(one, quantity_mw=capped[one.key].mw) if one.key in capped else one for one in standing.offers]
    admission = admit(offers, standing.invalid, list(first_reasons.values()), forecast_mw)

    bids: dict[str, list[Bid]] = {network: [] for network in grids}
    trimmed = []
    for offer, mw in admission.admitted:
        if mw < (offered_mw := as_offered.get(offer.key, offer).quantity_mw):
            reason = trim_reason(offer, forecast_mw) if mw < offer.quantity_mw else capped[offer.key].reason
            trimmed.append(TrimmedBid(start, *_described(offer), reason, offered_mw, mw))
        if mw > 0:
            bids[offer.network].append(_model_bid(offer, mw, grids[offer.network]))
    rejected = (
        RejectedBid(start, *_described(offer), reason, as_offered.get(offer.key, offer).quantity_mw, code)
        for offer, reason, code in admission.rejected
    )
    notes = (
        f'The newest version of bid "{offer.bid_id}" was rejected, so that of {offer.file}, row {offer.row} stands.'
        for offer in standing.stale
    )
    by_network = {network: tuple(own) for network, own in bids.items()}
    return IntervalBids(by_network, tuple(rejected), tuple(trimmed), tuple(notes))


def _below_minimum(offers: Mapping[BidKey, Offer], caps: Sequence[Cap]) -> Iterator[Rejection]:
    for cap in caps:
        if fault := cannot_bear(offers[cap.key], cap.mw):
            reason = f"it would be trimmed to {cap.mw:g} MW, {fault}: {cap.reason}."
            yield Rejection(offers[cap.key], reason, "below_minimum")


def _at_unknown_buses(offers: Sequence[Offer], grids: Mapping[str, Grid]) -> Iterator[Rejection]:
    """Last good data may have been validated against an older grid."""
    for offer in offers:
        if offer.network not in grids or offer.bus not in grids[offer.network].nodes:
            yield Rejection(offer, f'the market no longer has bus {offer.bus} of "{offer.network}".', "unknown_bus")


def _model_bid(offer: Offer, mw: float, grid: Grid) -> Bid:
    return Bid(
        offer.key.bid_id,
        offer.key.provider,
        offer.bus,
        grid.nodes[offer.bus],
        offer.kind,
        offer.direction,
        mw,
        offer.price + 0.0,  # -0.0 would change the fingerprint
        offer.min_quantity_mw,
        offer.exclusive_group,
        offer.inclusive_group,
        offer.multipart_group,
        offer.resource_name,
        offer.technical_link,
    )


def _described(bid: Offer) -> tuple[str, str, str, int, str, str, float, str, int | None]:
    """The fields of a _NotedBid between its start and its reason."""
    return bid.bid_id, bid.provider, bid.network, bid.bus, bid.kind, bid.direction, bid.price, bid.file, bid.row
