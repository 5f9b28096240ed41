"""What energy limits add to the time of a window, and how near to the optimum a long one comes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import median

from benchmarks.instances import paper_sized, windows_of
from benchmarks.measure import Bench, Measurement, cold, require
from flexclear.models.clearing.clear import clear
from flexclear.models.market.results import Clearing
from flexclear.models.market.window import Bid, Room, Window

DEADLINE_SECONDS = 300
ROOM_SHARE, ROUND_TRIP = 0.8, 0.88


def _with_rooms(window: Window, unlimited: Clearing) -> Window:
    """Each battery has room, either way, for a share of what it gives with no limit; or for one interval at least."""
    given: dict[int, float] = defaultdict(float)
    for one in (one for period in unlimited.periods for one in period.activations if one.bid.kind == "battery"):
        given[one.bid.bus] -= ROOM_SHARE * window.hours * one.bid.sign * one.mw

    def limited(bid: Bid) -> Bid:
        mwh = max(given[bid.bus], window.hours * bid.quantity_mw)
        room = Room(bid.provider, f"battery {bid.bus}", mwh, mwh, ROUND_TRIP)
        return replace(bid, room=room) if bid.kind == "battery" else bid

    periods = (
        replace(period, feeders=tuple(replace(one, bids=tuple(map(limited, one.bids))) for one in period.feeders))
        for period in window.periods
    )
    return replace(window, periods=tuple(periods))


def _pairs(bench: Bench, look_ahead: int, compensate: bool, draws: int) -> Iterator[tuple[float, float, Clearing]]:
    """The seconds with no limit and with limits, and the clearing with them."""
    for seed in range(draws):
        folder = paper_sized(bench.scratch / f"{look_ahead}-{seed}", 2, seed, look_ahead=look_ahead)
        window = replace(windows_of(folder, look_ahead=look_ahead)[0], compensate_dso=compensate)
        plain_seconds, plain = cold(partial(clear, window))
        limited = _with_rooms(window, plain)
        require(len({bid.room for one in limited.feeders.values() for bid in one.bids} - {None}) == 3, "no 3 rooms")
        seconds, clearing = cold(partial(clear, limited, deadline_seconds=DEADLINE_SECONDS))
        require(any(one.room_ends is not None for one in clearing.outcomes), "no battery runs out")
        require(clearing.secure and seconds < DEADLINE_SECONDS, "the window is not secure, or is late")
        yield plain_seconds, seconds, clearing


def _gap_share(clearing: Clearing) -> float:
    """Of what the flexibility costs both operators."""
    paid = sum(one.mw * one.bid.price / 4 for period in clearing.periods for one in period.activations)
    return (clearing.objective - clearing.lower_bound) / paid


def three_batteries(bench: Bench, look_ahead: int, compensate: bool, draws: int) -> Iterator[Measurement]:
    plain, limited, clearings = zip(*_pairs(bench, look_ahead, compensate, draws), strict=True)
    ratios = [own / other for own, other in zip(limited, plain, strict=True)]
    proven = sum(clearing.status == "optimal" for clearing in clearings)
    yield Measurement(
        f"Three batteries, {look_ahead} intervals ahead, {'with' if compensate else 'no'} compensation",
        f"{median(limited):.1f} s, at most {max(limited):.0f} s; {proven} of {draws} optimal, "
        f"the largest gap {max(map(_gap_share, clearings)):.2%}",
        f"no energy limits: {median(plain):.1f} s",
        f"{median(ratios):.1f}× the time, at most {max(ratios):.1f}×",
    )
