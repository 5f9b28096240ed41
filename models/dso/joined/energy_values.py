"""What a search knows of the value to a DSO of each resource's room, and the branches that tell it more.

A room's value in a period is the sum of the duals of its later rows, so it falls only where a row is tight. It is
*high* if making more room pays at the bids' own prices, as charging a battery does before a peak. A DSO would then
make all the room that its limits allow, which is seldom what the TSO wants: such branches soon end.
"""

from collections.abc import Iterator
from math import ceil, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexclear.models import tolerances
from flexclear.models.dso.energy_rows import WAYS, drawn
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.joined.conditions import HOLDS, OPEN, WAIVED, States
from flexclear.models.network.grid import Flags, Floats, Ints

Levels = NDArray[np.int8]  # by direction and bid
HIGH, UNKNOWN, LOW = 1, 0, -1
_CLEARLY = 1.001


class Settled(NamedTuple):
    states: States
    levels: Levels


class EnergyValues:
    """Arrays are by direction and bid."""

    def __init__(self, joined: JoinedBlock) -> None:
        self.joined, energy = joined, joined.energy
        bids, rooms = [bid for block in joined.blocks for bid in block.bids], {end.room: 0 for end in energy.ends}
        number = {room: index for index, room in enumerate(rooms)}
        self.room = np.array([number.get(bid.room, -1) if bid.room else -1 for bid in bids])
        self.drawn = np.array([[drawn(bid, way) if bid.room in number else 0.0 for bid in bids] for way in WAYS])
        self.period = joined.by_bid(np.arange(len(joined.blocks)))
        self.stretch = joined.by_bid(energy.stretches)
        self._rows = joined.first_energy_row + np.arange(len(energy.e))
        self._row_way = np.array([WAYS.index(end.direction) for end in energy.ends])
        self._row_period = np.array([end.period for end in energy.ends])
        self._in_rows = abs(energy.E).tocsc()
        self.threshold = np.full(self.drawn.shape, inf)  # where nothing makes room, no value is high
        price = joined.counted_price / joined.probability
        for way, room in np.ndindex(len(WAYS), len(rooms)):
            if (making := (self.room == room) & (self.drawn[way] < 0) & joined.useful).any():
                self.threshold[way, self.room == room] = _CLEARLY * (price[making] / -self.drawn[way, making]).max()

    @property
    def unknown(self) -> Levels:
        return np.full(self.drawn.shape, UNKNOWN, dtype=np.int8)

    def rows_of(self, way: int, bid: int) -> Ints:
        """The rows whose duals make up this value."""
        rows = self._in_rows.indices[slice(*self._in_rows.indptr[bid : bid + 2])]
        return self._rows[np.sort(rows[self._row_way[rows] == way])]

    def may_have_value(self, states: States) -> Flags:
        priced = states[self._rows] != WAIVED
        return np.array([(priced & (self._row_way == way)) @ self._in_rows > 0 for way in range(len(WAYS))])

    def shifts(self, states: States, levels: Levels) -> tuple[Floats, Floats] | None:
        """By bid, the least and the most that its energy adds to its price. None if no values fit."""
        priced = self.may_have_value(states)
        if ((levels == HIGH) & ~priced).any():
            return None
        least = np.where(levels == HIGH, self.threshold, 0.0)
        most = np.where(priced, np.where(levels == LOW, self.threshold, inf), 0.0)
        takes = self.drawn > 0
        return (self.drawn * np.where(takes, least, most)).sum(axis=0), (self.drawn * np.where(takes, most, least)).sum(
            axis=0
        )

    def by_level(self, settled: Settled, way: int, bid: int) -> Iterator[Settled]:
        """Over the bid's stretch of periods the value is low; or it is high until one of its rows, or to the end."""
        states, own = settled.states, (self.room == self.room[bid]) & (self.stretch == self.stretch[bid])

        def high_until(period: float, states: States) -> Settled:
            levels = settled.levels.copy()
            levels[way, own] = np.where(self.period[own] <= period, HIGH, LOW)
            return Settled(states, levels)

        rows = self.rows_of(way, int(own.argmax()))
        periods = self._row_period[rows - self._rows[0]]
        within = np.array(self.joined.energy.stretches)[periods] == self.stretch[bid]
        for row, period in zip(rows[within], periods[within], strict=True):
            if states[row] != WAIVED:
                yield high_until(period, np.where(np.arange(len(states)) == row, np.int8(HOLDS), states))
        if not within.all():
            yield high_until(inf, states)
        yield high_until(-inf, states)

    def undecided_rows(self, states: States, way: int, bid: int) -> Ints:
        """Those that could give this value, the last first; or none, if one is tight already."""
        rows = self.rows_of(way, bid)
        return rows[(states[rows] == OPEN) & ~(states[rows] == HOLDS).any()][::-1]

    def room_made_for_a_reason(self) -> Iterator[tuple[Floats, Floats]]:
        """Rows (a, b) of a·(bought only to make room) ≤ b·(all that the DSO buys).

        It makes room only towards a tight row, and the TSO may not use that room, so the DSO uses it itself. With no
        scenarios more is known: it uses it for a limit, and not to make room the other way. Each time that the
        resource swings from one end to the other, that can be out by the DSO's losses so far.
        """
        firsts = np.unique(np.column_stack([self.room, self.stretch]), axis=0, return_index=True)[1]
        for way, bid in ((way, int(bid)) for way in range(len(WAYS)) for bid in firsts if self.room[bid] >= 0):
            own = (self.room == self.room[bid]) & (self.stretch == self.stretch[bid])
            related = abs(self.joined.G[self.rows_of(way, bid)]).sum(axis=0) > 0
            if related.any():
                made, used = np.maximum(-self.drawn[way], 0) * own, np.maximum(self.drawn[way], 0)
                yield made, used * related
                if not any(self.joined.energy.stretches):
                    yield made + used * own, used * own + self._losses_in_swings(bid)

    def _losses_in_swings(self, bid: int) -> Floats:
        """By bid of this one's room: what a MW of it loses, times how often the room could then swing one way."""
        own, joined = self.room == self.room[bid], self.joined
        lost = np.where(own & (self.drawn[0] < 0), 1 + self.drawn[0], 0.0)
        ends = [self.rows_of(way, bid) for way in range(len(WAYS))]
        if not all(map(len, ends)):
            return 0 * lost
        span = sum(joined.h[rows[0]] for rows in ends) - lost @ joined.ceiling - tolerances.ROW_REACHED
        fastest = max(np.bincount(self.period, joined.ceiling * own * (way > 0)).max() for way in self.drawn)
        periods = max(ceil(span / max(fastest, tolerances.TINY)), 1)
        return lost * ((len(joined.blocks) - 1 - self.period + periods) // (2 * periods))
