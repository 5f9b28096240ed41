"""Bids that are available, or not, by what became of the provider's earlier bids."""

from collections.abc import Iterator
from dataclasses import dataclass

from flexclear.data_lake.microseconds import DAY_US, instant
from flexclear.data_lake.schemas.bids import BidKey, Offer
from flexclear.data_lake.schemas.input_tables import linked_bids
from flexclear.expectations.offers import Rejection
from flexclear.tasks.window.bid_book import BidBook
from flexclear.tasks.window.label_history import History

LINK_REACH_INTERVALS = 96  # how far a link may look back, within a day


@dataclass(frozen=True)
class ConditionalLinks:
    """As one window sees them. Times are microseconds."""

    book: BidBook
    history: History
    window_start: int
    known_at: int

    def unmet(self, start: int) -> Iterator[Rejection]:
        """The bids of an interval that their links rule out."""
        for offer in self.book.standing(start, self.known_at).linked:
            if reason := self._why_unavailable(offer, start):
                yield Rejection(offer, reason, "conditional_link")

    def _why_unavailable(self, offer: Offer, start: int) -> str | None:
        enabled_by: list[str] = []
        disabled_by: list[str] = []
        undecided = None
        for cell, if_activated, met in (
            (offer.available_if_activated, True, enabled_by),
            (offer.available_if_not_activated, False, enabled_by),
            (offer.unavailable_if_activated, True, disabled_by),
            (offer.unavailable_if_not_activated, False, disabled_by),
        ):
            for other in linked_bids(cell):
                activated = self._was_activated(BidKey(offer.provider, other), start)
                if activated is None and not (other == offer.bid_id and start == self.window_start):
                    undecided = other
                elif bool(activated) == if_activated:
                    met.append(f'"{other}" was {"" if activated else "not "}activated')
        if undecided is not None:
            return f'its conditional link is to bid "{undecided}", which is not in an earlier interval.'
        if disabled_by:
            return f"its conditional link makes it unavailable: bid {disabled_by[0]}."
        needs = [f'"{other}" to have been activated' for other in linked_bids(offer.available_if_activated)]
        needs += [f'"{other}" not to have been' for other in linked_bids(offer.available_if_not_activated)]
        if needs and not enabled_by:
            return f"its conditional link leaves it unavailable: it needs bid {', or '.join(needs)}."
        return None

    def _was_activated(self, key: BidKey, start: int) -> bool | None:
        """In the latest earlier interval that has the bid. None if that is not decided before this window."""
        interval_us = self.book.interval_us
        earliest = start - min(LINK_REACH_INTERVALS * interval_us, DAY_US)
        for time in range(start - interval_us, earliest - 1, -interval_us):
            bought_mw = (self.history.activations(instant(time)) or {}) if time < self.window_start else {}
            # The file that held a bid may be gone, but its activation is on record.
            if bought_mw.get(key, 0.0) > 0:
                return True
            if self.book.has(key, time, self.known_at):
                return None if time >= self.window_start else False
        return None if self.book.has(key, start, self.known_at) else False
