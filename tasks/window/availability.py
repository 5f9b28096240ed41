"""Bids that an interval cannot use because of what went before: a refusal, a duration, or a link."""

from collections.abc import Iterator

from flexclear.data_lake.microseconds import MINUTE_US, instant
from flexclear.data_lake.schemas.bids import Offer
from flexclear.expectations.offers import Rejection
from flexclear.tasks.window.bid_book import BidBook, StandingBids
from flexclear.tasks.window.conditional_links import unmet_links
from flexclear.tasks.window.label_history import History
from flexclear.tasks.window.past import Past


def unavailable(book: BidBook, history: History, start: int, window_start: int, known_at: int) -> tuple[Rejection, ...]:
    """Times are microseconds. In a window's later intervals, a bid that may yet be ruled out is not counted on."""
    standing, past = book.standing(start, known_at), Past(book, history, window_start, known_at)
    refused = _refused(standing, history, start) if start == window_start else ()
    return (*refused, *unmet_links(standing, past, start), *_unmet_durations(standing, past, start))


def _refused(standing: StandingBids, history: History, start: int) -> list[Rejection]:
    keys, reason = history.refused(instant(start)), "its provider refused the order."
    return [Rejection(offer, reason, "refused") for offer in standing.offers if offer.key in keys] if keys else []


def _unmet_durations(standing: StandingBids, past: Past, start: int) -> Iterator[Rejection]:
    for offer in standing.timed:
        if reason := _why_too_long(offer, past, start):
            yield Rejection(offer, reason, "max_duration")
        elif reason := _why_resting(offer, past, start):
            yield Rejection(offer, reason, "resting")


def _why_too_long(offer: Offer, past: Past, start: int) -> str | None:
    if not offer.max_duration_minutes:
        return None
    step = past.book.interval_us
    allowed = round(offer.max_duration_minutes * MINUTE_US) // step
    limit = f"its maximum duration is {offer.max_duration_minutes:g} minutes"
    if not allowed:
        return f"{limit}, which is less than the market's interval of {step // MINUTE_US}."
    if not all(past.directions(offer, start - back * step) for back in range(1, allowed + 1)):
        return None
    return f"{limit}, and {_plant(offer)} was activated throughout the {allowed * step // MINUTE_US} minutes before."


def _why_resting(offer: Offer, past: Past, start: int) -> str | None:
    """An activation may go on in its direction, without a break. Once it has ended, the rest begins."""
    if not offer.resting_minutes:
        return None
    step = past.book.interval_us
    before = past.directions(offer, start - step)
    if start == past.window_start and offer.direction in before:
        return None
    limit = f"its resting time is {offer.resting_minutes:g} minutes"
    if before - {offer.direction}:
        return f"{limit}, and {_plant(offer)} was activated in the other direction until this interval."
    for rested in range(step, round(offer.resting_minutes * MINUTE_US), step):
        if past.directions(offer, start - rested - step):
            return f"{limit}, and an activation of {_plant(offer)} ended only {rested // MINUTE_US} minutes before."
    return None


def _plant(offer: Offer) -> str:
    if offer.technical_link and not offer.resource:
        return f'technical link "{offer.technical_link}"'
    return f'resource "{offer.resource_name}"'
