"""Bids that are available, or not, by what became of the provider's earlier bids."""

from collections.abc import Iterator

from flexclear.data_lake.microseconds import DAY_US
from flexclear.data_lake.schemas.bids import Offer
from flexclear.data_lake.schemas.input_tables import linked_bids
from flexclear.expectations.offers import Rejection
from flexclear.tasks.window.bid_book import StandingBids
from flexclear.tasks.window.past import Past

LINK_REACH_INTERVALS = 96  # how far a link may look back, within a day


def unmet_links(standing: StandingBids, past: Past, start: int) -> Iterator[Rejection]:
    """The bids of an interval that their links rule out. Times are microseconds."""
    for offer in standing.linked:
        if reason := _why_unavailable(offer, past, start):
            yield Rejection(offer, reason, "conditional_link")


def _why_unavailable(offer: Offer, past: Past, start: int) -> str | None:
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
            activated = _was_activated(offer.provider, other, past, start)
            if activated is None and not (other == offer.bid_id and start == past.window_start):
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


def _was_activated(provider: str, name: str, past: Past, start: int) -> bool | None:
    """In the latest earlier interval that has the bid, or group. None if that is not decided before this window."""
    interval_us = past.book.interval_us
    earliest = start - min(LINK_REACH_INTERVALS * interval_us, DAY_US)
    for time in range(start - interval_us, earliest - 1, -interval_us):
        named = past.book.named(provider, name, time, past.known_at)
        # The file that held a bid may be gone, but its activation is on record.
        if not past.activated(time).isdisjoint({(provider, name), *named}):
            return True
        if named:
            return None if time >= past.window_start else False
    return None if past.book.named(provider, name, start, past.known_at) else False
