"""Which bids stand in an interval: the newest valid version of each that was known."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from operator import attrgetter

import numpy as np

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, MINUTE_US
from flexclear.data_lake.schemas.bids import BidKey, Offer, StoredBid, stored_bids
from flexclear.data_lake.schemas.input_tables import GROUP_COLUMNS, LINK_COLUMNS, OUTSIDE_VALIDITY, UNAVAILABLE
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.conflicts import BID_TERMS
from flexclear.expectations.versions import versions
from flexclear.models.network.grid import Flags, Ints
from flexclear.tasks.intake.validate import check_bid_count

_ROWS_AT_HAND = 30_000
_terms, _links = attrgetter(*BID_TERMS), attrgetter(*LINK_COLUMNS)


@dataclass(frozen=True, eq=False)
class StandingBids:
    """One interval's bids as known at some time, in a fixed order."""

    offers: tuple[Offer, ...] = ()
    invalid: tuple[StoredBid, ...] = ()  # unavailable, or rejected as they were taken in with no valid version left
    stale: tuple[Offer, ...] = ()  # offers whose newer version was rejected

    @cached_property
    def linked(self) -> tuple[Offer, ...]:
        """The offers with a conditional link."""
        return tuple(offer for offer in self.offers if any(_links(offer)))

    @cached_property
    def timed(self) -> tuple[Offer, ...]:
        """The offers with a maximum duration or a resting time."""
        return tuple(offer for offer in self.offers if offer.max_duration_minutes or offer.resting_minutes)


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
    def _positions(self) -> list[dict[tuple[str, str], Ints]]:
        """The rows of each bid, and then of each group of each kind."""
        return [self._frame.groupby(["provider", column]).indices for column in ("bid_id", *GROUP_COLUMNS)]

    def named(self, provider: str, name: str, start: int, known_at: int) -> set[BidKey]:
        for positions in self._positions:
            if (own := positions.get((provider, name))) is not None:
                own = own[(self.start[own] <= start) & (start < self.end[own]) & (self.issued[own] <= known_at)]
                if len(own):
                    return {BidKey(provider, bid_id) for bid_id in self._frame["bid_id"].to_numpy()[own]}
        return set()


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

    def named(self, provider: str, name: str, start: int, known_at: int) -> set[BidKey]:
        """The bid with an id, or else those of a group so named, if any version was known for an interval."""
        return self._day(start // DAY_US).named(provider, name, start, known_at)

    def _resolve_versions(self, start: int, known_at: int) -> StandingBids:
        day = self._day(start // DAY_US)
        rows: dict[BidKey, list[StoredBid]] = defaultdict(list)
        for bid in day.bids((day.start < start + self.interval_us) & (start < day.end) & (day.issued <= known_at)):
            rows[bid.key].append(bid)
        check_bid_count(len(rows), None)
        offers, invalid, stale = [], [], []
        for newest_first in map(versions, rows.values()):
            meant = list(map(_meant, newest_first))
            valid = next(filter(None, meant), None)
            if valid is None:
                invalid += newest_first[0]
            elif isinstance(valid, Offer):
                offers.append(valid)
                if meant[0] is None:
                    stale.append(valid)
            elif valid.withdrawn_as in (UNAVAILABLE, OUTSIDE_VALIDITY):  # the row may not repeat its groups
                invalid.append(next((row for row in chain(*newest_first) if isinstance(row, Offer)), valid))
        return StandingBids(tuple(offers), tuple(invalid), tuple(stale))


def _meant(version: list[StoredBid]) -> StoredBid | None:
    """What the rows of one version say, if they are valid and agree. A withdrawal holds even if they do not."""
    first = version[0]
    if len(version) > 1 and any(_terms(bid) != _terms(first) for bid in version):
        return next((bid for bid in version if bid.reason is None and not isinstance(bid, Offer)), None)
    return first if first.reason is None else None
