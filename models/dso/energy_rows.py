"""The energy limits of one network's resources, as rows over its bids in all the periods of a window."""

from collections import Counter, defaultdict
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

WAYS: tuple[Direction, ...] = "turn_down", "turn_up"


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
    stretches: tuple[int, ...]  # by period, the first of those that lead to it with no branching of scenarios

    @cached_property
    def fingerprint(self) -> str:
        return digest(
            self.E.indptr, self.E.indices, self.E.data, self.e, self.starts, self.probabilities, self.stretches
        )

    def split(self, stacked: np.ndarray) -> list[np.ndarray]:
        return np.split(stacked, self.starts[1:-1])

    def kept_by(self, bought: Sequence[Floats]) -> bool:
        return bool((self.E @ np.concatenate(bought) <= self.e + tolerances.ROW_KEPT).all())

    def beside(self, expected: Sequence[Floats]) -> "EnergyRows":
        """For a buyer who expects another to buy this, and may not count on it."""
        return replace(self, e=np.clip(self.e - self.E @ np.concatenate(expected), 0.0, self.e))

    def after_binding(self, bids: Sequence[Bid], bought: Floats) -> "EnergyRows":
        """For the later periods, with the levels carried exactly."""
        later, first = np.flatnonzero([end.period for end in self.ends]), self.starts[1]
        ends, e = tuple(self.ends[row] for row in later), (self.e - self.E[:, :first] @ bought)[later]
        members = _by_room(bids, bought)
        for row, (room, direction, _) in enumerate(ends):
            if direction == "turn_up":  # the rows leave out what is lost
                given = sum(bought[at] for at in members[room] if bids[at].direction == "turn_down")
                e[row] += given * (1 / room.efficiency - 1)
        periods = self.starts[1:] - first, self.probabilities[1:], self.stretches[1:]
        return EnergyRows(self.E[later][:, first:], e.clip(0), ends, *periods)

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
    return EnergyRows(
        E, e, tuple(rows), starts, tuple(period.probability for period in window.periods), _stretches(window)
    )


def _stretches(window: Window) -> tuple[int, ...]:
    children, firsts = Counter(period.parent for period in window.periods), list[int]()
    for t, period in enumerate(window.periods):
        parent = period.parent
        goes_on = (
            parent is not None and children[parent] == 1 and window.periods[parent].probability == period.probability
        )
        firsts.append(firsts[parent or 0] if goes_on else t)
    return tuple(firsts)


def _by_room(bids: Sequence[Bid], bought: Floats) -> dict[Room, list[int]]:
    members = defaultdict(list)
    for at in np.flatnonzero(bought).tolist():
        if room := bids[at].room:
            members[room].append(at)
    return members


def _taken(bids: Sequence[Bid], members: list[int], bought: Floats, direction: Direction) -> float:
    return float(sum(drawn(bids[at], direction) * bought[at] for at in members))


def within_rooms(window: Window, network: str, wanted: Sequence[Floats]) -> list[Floats]:
    """Purchases in the first periods, each resource's cut in proportion wherever it would run out."""
    left: list[dict[tuple[Room, Direction], float]] = []
    fitted = [mw.copy() for mw in wanted]
    for period, mw in zip(window.periods, fitted, strict=False):
        bids, own = period.networks[network].bids, {} if period.parent is None else dict(left[period.parent])
        for room, members in _by_room(bids, mw).items():
            there = {way: max(own.get((room, way), room_mwh(room, way) / window.hours), 0.0) for way in WAYS}
            needed = {way: _taken(bids, members, mw, way) for way in WAYS}
            share = min([1.0, *(there[way] / needed[way] for way in WAYS if needed[way] > there[way])])
            mw[members] *= share
            own |= {(room, way): there[way] - share * needed[way] for way in WAYS}
        left.append(own)
    return fitted


def first_ends(window: Window, network: str, bought: Sequence[Floats]) -> dict[tuple[Room, Direction], int]:
    """For each room of the binding interval and direction, the first offset at whose end these leave none of it."""
    rooms = {bid.room for bid in window.periods[0].networks[network].bids if bid.room}
    left: list[dict[tuple[Room, Direction], float]] = []
    whole = {(room, way): room_mwh(room, way) / window.hours for room in rooms for way in WAYS}
    ends: dict[tuple[Room, Direction], int] = {}
    for period, mw in zip(window.periods, bought, strict=True):
        bids, before = period.networks[network].bids, whole if period.parent is None else left[period.parent]
        members = _by_room(bids, mw)
        left.append({(room, way): was - _taken(bids, members[room], mw, way) for (room, way), was in before.items()})
        for end in (end for end, now in left[-1].items() if now <= tolerances.EXPLAINED_MW):
            ends[end] = min(ends.get(end, period.offset), period.offset)
    return ends
