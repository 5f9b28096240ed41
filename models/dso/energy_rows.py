"""The energy limits of one network's resources, as rows over its bids in all the periods of a window."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.market.window import Bid, Direction, Room, Window
from flexclear.models.network.grid import Floats, Ints, digest
from flexclear.models.solver.program import Program


class RoomEnd(NamedTuple):
    """A row: by the end of this period, the resource has not run out in this direction."""

    room: Room
    direction: Direction
    period: int


@dataclass(frozen=True, eq=False)
class EnergyRows:
    """E·u ≤ e, with the periods' bids side by side. Energy is in MW for one interval."""

    E: sparse.csr_array
    e: Floats
    ends: tuple[RoomEnd, ...]
    starts: Ints  # where each period's bids begin, and last their number
    probabilities: tuple[float, ...]

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.E.indptr, self.E.indices, self.E.data, self.e, self.starts, self.probabilities)

    def split(self, stacked: np.ndarray) -> list[np.ndarray]:
        return np.split(stacked, self.starts[1:-1])

    def kept_by(self, bought: Sequence[Floats]) -> bool:
        return bool((self.E @ np.concatenate(bought) <= self.e + tolerances.ROW_KEPT).all())

    def beside(self, expected: Sequence[Floats]) -> "EnergyRows":
        """For a buyer who expects another to buy this, and may not count on it."""
        return replace(self, e=np.clip(self.e - self.E @ np.concatenate(expected), 0.0, self.e))

    def add_to(self, program: Program, bought: Ints) -> Ints:
        return program.constrain(self.E, bought, high=self.e)


def drawn(bid: Bid, direction: Direction) -> float:
    """How much of its resource's room in a direction a MWh of the bid takes.

    Making room to turn up leaves out the losses, so that charging and discharging at once never pays.
    """
    assert bid.room
    if bid.direction == direction:
        return 1.0
    return -bid.room.efficiency if direction == "turn_down" else -1.0


def room_mwh(room: Room, direction: Direction) -> float:
    return room.turn_down_mwh if direction == "turn_down" else room.turn_up_mwh


def energy_rows(window: Window, network: str) -> EnergyRows | None:
    """Only the rows that could bind, and that no later one implies. None if there are none."""
    offers = [period.networks[network].bids for period in window.periods]
    if not any(bid.room for bids in offers for bid in bids):
        return None
    bids, starts = [bid for own in offers for bid in own], np.cumsum([0, *map(len, offers)])
    paths: list[dict[Room, list[int]]] = []  # by period, each room's bids from the binding interval up to it
    rows: dict[RoomEnd, list[int]] = {}
    for t, period in enumerate(window.periods):
        here = defaultdict(list)
        for at, bid in enumerate(offers[t], starts[t]):
            if bid.room:
                here[bid.room].append(at)
        before = {} if period.parent is None else paths[period.parent]
        paths.append(before | {room: before.get(room, []) + own for room, own in here.items()})
        for room, own in here.items():
            ways = {bids[at].direction for at in own}
            for direction in sorted(ways):
                path = paths[t][room]
                most = sum(bids[at].quantity_mw for at in path if bids[at].direction == direction)
                if most > room_mwh(room, direction) / window.hours + tolerances.ROW_KEPT:
                    rows[RoomEnd(room, direction, t)] = path
                    if len(ways) == 1 and period.parent is not None:
                        rows.pop(RoomEnd(room, direction, period.parent), None)
    if not rows:
        return None
    values = [drawn(bids[at], end.direction) for end, path in rows.items() for at in path]
    pointers = np.cumsum([0, *map(len, rows.values())])
    E = sparse.csr_array((values, np.concatenate(list(rows.values())), pointers), shape=(len(rows), len(bids)))
    e = np.array([room_mwh(end.room, end.direction) / window.hours for end in rows])
    return EnergyRows(E, e, tuple(rows), starts, tuple(period.probability for period in window.periods))


def within_rooms(window: Window, network: str, wanted: Sequence[Floats]) -> list[Floats]:
    """Purchases by period, each resource's cut in proportion wherever it would run out."""
    left: list[dict[tuple[Room, Direction], float]] = []
    fitted = []
    for period, mw in zip(window.periods, wanted, strict=False):
        bids, mw = period.networks[network].bids, mw.copy()
        own = {} if period.parent is None else dict(left[period.parent])
        by_room = defaultdict(list)
        for at, bid in enumerate(bids):
            if bid.room and mw[at]:
                by_room[bid.room].append(at)
        for room, members in by_room.items():
            ways: tuple[Direction, ...] = "turn_down", "turn_up"
            taken = [window.hours * sum(drawn(bids[at], way) * mw[at] for at in members) for way in ways]
            there = [max(own.get((room, way), room_mwh(room, way)), 0.0) for way in ways]
            share = min([1.0, *(mwh / needed for mwh, needed in zip(there, taken, strict=True) if needed > mwh)])
            mw[members] *= share
            own |= {(room, way): mwh - share * needed for way, mwh, needed in zip(ways, there, taken, strict=True)}
        left.append(own)
        fitted.append(mw)
    return fitted
