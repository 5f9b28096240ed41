"""Which bids stand in an interval: the newest valid version of each that was known."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import attrgetter

import numpy as np

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, MINUTE_US
from flexclear.data_lake.schemas.bids import BidKey, Offer, StoredBid, stored_bids
from flexclear.data_lake.schemas.input_tables import LINK_COLUMNS
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.conflicts import BID_TERMS
from flexclear.models.network.grid import Flags, Ints
from flexclear.tasks.intake.validate import check_bid_count

_ROWS_AT_HAND = 30_000
_terms, _links = attrgetter(*BID_TERMS), attrgetter(*LINK_COLUMNS)


@dataclass(frozen=True, eq=False)
class StandingBids:
    """One interval's bids as known at some time, in a fixed order."""

    offers: tuple[Offer, ...] = ()
    invalid: tuple[StoredBid, ...] = ()  # rejected as they were taken in, with no valid version in their place
    stale: tuple[Offer, ...] = ()  # offers whose newer version was rejected

    @cached_property
    def linked(self) -> tuple[Offer, ...]:
        """The offers with a conditional link."""
        return tuple(offer for offer in self.offers if any(_links(offer)))


class _BidsOfDay:
    """Every version of the bids for one UTC day."""

    def __init__(self, inputs: Snapshot, day: int) -> None:
        frame = inputs.rows("bids", day * DAY_US, (day + 1) * DAY_US, valid=None)
        frame = frame[(frame["start"] > LONG_AGO) & frame["provider"].notna() & frame["bid_id"].notna()]
        self._frame = frame.sort_values(["provider", "bid_id", "issued_at", "file", "row"])
        self.start, self.end, self.issued = self._frame[["start", "end", "issued_at"]].to_numpy().T
        self.issues = np.unique(self.issued)
        # Bids as objects are quick to use and large to keep.
        self._bids = stored_bids(self._frame) if len(frame) <= _ROWS_AT_HAND else None

    def bids(self, chosen: Flags) -> list[StoredBid]:
        if self._bids is None:
            return stored_bids(self._frame[chosen])
        return [self._bids[at] for at in np.flatnonzero(chosen)]

    @cached_property
    def positions(self) -> dict[BidKey, Ints]:
        """The rows of each bid."""
        return {BidKey(*key): rows for key, rows in self._frame.groupby(["provider", "bid_id"]).indices.items()}


class BidBook:
    """The bids of a snapshot. It keeps a few days in memory. Times are microseconds."""

    def __init__(self, inputs: Snapshot, settings: Settings) -> None:
        self.interval_us = settings.interval_minutes * MINUTE_US
        self._day = lru_cache(3)(lambda day: _BidsOfDay(inputs, day))
        self._standing = lru_cache(2 * settings.look_ahead + 8)(self._resolve_versions)

    def standing(self, start: int, known_at: int) -> StandingBids:
        # Times between two issues know the same, and share one answer.
        issues = self._day(start // DAY_US).issues
        known = issues.searchsorted(known_at, side="right")
        return self._standing(start, int(issues[known - 1]) if known else -FOREVER - 1)

    def has(self, key: BidKey, start: int, known_at: int) -> bool:
        """Whether any version of a bid, valid or not, was known for an interval."""
        day = self._day(start // DAY_US)
        own = day.positions.get(key, np.empty(0, np.int64))
        return bool(((day.start[own] <= start) & (start < day.end[own]) & (day.issued[own] <= known_at)).any())

    def _resolve_versions(self, start: int, known_at: int) -> StandingBids:
        day = self._day(start // DAY_US)
        versions: dict[BidKey, dict[int, list[StoredBid]]] = defaultdict(dict)
        for bid in day.bids((day.start < start + self.interval_us) & (start < day.end) & (day.issued <= known_at)):
            versions[bid.key].setdefault(bid.issued_at, []).append(bid)
        check_bid_count(len(versions), None)
        offers, invalid, stale = [], [], []
        for issues in versions.values():
            newest_first = list(reversed(issues.values()))
            sound = next(filter(_is_sound, newest_first), None)
            if sound is None:
                invalid += newest_first[0]
            elif isinstance(offer := sound[0], Offer):  # otherwise it withdraws the bid
                offers.append(offer)
                if sound is not newest_first[0]:
                    stale.append(offer)
        return StandingBids(tuple(offers), tuple(invalid), tuple(stale))


def _is_sound(version: list[StoredBid]) -> bool:
    """Whether the rows of one version are valid, and agree."""
    first = version[0]
    return first.reason is None and (len(version) == 1 or all(_terms(bid) == _terms(first) for bid in version))
