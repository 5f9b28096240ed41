"""Which bids stand in an interval: the newest version known of each, and the conditions that they carry."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, MINUTE_US, instant
from flexclear.data_lake.schemas.input_tables import LINK_COLUMNS, linked_bids
from flexclear.data_lake.store.snapshot import Snapshot, records
from flexclear.expectations.conflicts import BID_TERMS
from flexclear.models.network.grid import Flags, Ints
from flexclear.tasks.intake.validate import check_bid_count
from flexclear.tasks.window.label_history import History

Row = Any  # a named tuple of the bids table's columns, with file, row and reason
_ROWS_AT_HAND = 30_000
LINK_REACH = 96  # intervals that a conditional link may look back, within a day


@dataclass(frozen=True, eq=False)
class Standing:
    """One interval's bids as known at some time, in a fixed order."""

    offers: tuple[Row, ...]
    invalid: tuple[Row, ...]  # rejected as they were taken in, with no valid version in their place
    stale: tuple[Row, ...]  # offers whose newer version was rejected
    linked: tuple[Row, ...]  # offers with a condition


class _Day:
    def __init__(self, inputs: Snapshot, day: int) -> None:
        frame = inputs.rows("bids", day * DAY_US, (day + 1) * DAY_US, valid=None)
        frame = frame[(frame["start"] > LONG_AGO) & frame["provider"].notna() & frame["bid_id"].notna()]
        frame = frame.assign(min_quantity_mw=frame["min_quantity_mw"].fillna(0.0))
        self.frame = frame.sort_values(["provider", "bid_id", "issued_at", "file", "row"])
        self.start, self.end, self.issued = self.frame[["start", "end", "issued_at"]].to_numpy().T
        self.issues = np.unique(self.issued)
        # Rows as objects are quick to use and large to keep.
        self._rows = records(self.frame) if len(frame) <= _ROWS_AT_HAND else None

    def rows(self, chosen: Flags) -> list[Row]:
        if self._rows is None:
            return records(self.frame[chosen])
        return [self._rows[at] for at in np.flatnonzero(chosen)]

    @cached_property
    def positions(self) -> dict[tuple[str, str], Ints]:
        """The rows of each (provider, bid_id)."""
        return dict(self.frame.groupby(["provider", "bid_id"]).indices)


class BidBook:
    """The bids of a snapshot. It keeps a few days in memory."""

    def __init__(self, inputs: Snapshot, settings: Settings) -> None:
        self._step = settings.interval_minutes * MINUTE_US
        self._day = lru_cache(3)(lambda day: _Day(inputs, day))
        self._standing = lru_cache(2 * settings.look_ahead + 8)(self._resolve)

    def standing(self, start: int, known_at: int) -> Standing:
        # Times between two issues know the same, and share one answer.
        issues = self._day(start // DAY_US).issues
        known = issues.searchsorted(known_at, side="right")
        return self._standing(start, int(issues[known - 1]) if known else -FOREVER - 1)

    def _resolve(self, start: int, known_at: int) -> Standing:
        day = self._day(start // DAY_US)
        versions: dict[tuple[str, str], dict[int, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in day.rows((day.start < start + self._step) & (start < day.end) & (day.issued <= known_at)):
            versions[row.provider, row.bid_id][row.issued_at].append(row)
        check_bid_count(len(versions), None)
        offers, invalid, stale = [], [], []
        for issues in versions.values():
            newest_first = list(reversed(issues.values()))
            sound = next((rows for rows in newest_first if _sound(rows)), None)
            if sound is None:
                invalid += newest_first[0]
            elif sound[0].quantity_mw > 0:
                offers.append(sound[0])
                stale += sound[:1] if sound is not newest_first[0] else []
        linked = [row for row in offers if any(getattr(row, column) for column in LINK_COLUMNS)]
        return Standing(tuple(offers), tuple(invalid), tuple(stale), tuple(linked))

    def unmet_links(self, start: int, binding: int, known_at: int, history: History) -> Iterator[tuple[Row, str]]:
        """The bids of an interval that their conditions rule out, with the reason. `binding` starts the window."""
        for row in self.standing(start, known_at).linked:
            met: dict[str, list[str]] = defaultdict(list)
            undecided = None
            for column in LINK_COLUMNS:
                for other in linked_bids(getattr(row, column)):
                    activated = self._activated((row.provider, other), start, binding, known_at, history)
                    if activated is None and not (other == row.bid_id and start == binding):
                        undecided = other
                    elif bool(activated) != column.endswith("not_activated"):
                        met[column.partition("_")[0]].append(f'"{other}" was {"" if activated else "not "}activated')
            needs = [f'"{other}" to have been activated' for other in linked_bids(row.available_if_activated)]
            needs += [f'"{other}" not to have been' for other in linked_bids(row.available_if_not_activated)]
            if undecided is not None:
                yield row, f'its conditional link is to bid "{undecided}", which is not in an earlier interval.'
            elif met["unavailable"]:
                yield row, f"its conditional link makes it unavailable: bid {met['unavailable'][0]}."
            elif needs and not met["available"]:
                yield row, f"its conditional link leaves it unavailable: it needs bid {', or '.join(needs)}."

    def _activated(
        self, bid: tuple[str, str], start: int, binding: int, known_at: int, history: History
    ) -> bool | None:
        """In the latest earlier interval that has the bid. None if that is not decided before this window."""
        for time in range(start - self._step, start - min(LINK_REACH * self._step, DAY_US) - 1, -self._step):
            bought = (history.activations(instant(time)) or {}) if time < binding else {}
            # The file that held a bid may be gone, but its activation is on record.
            if bought.get(bid, 0.0) > 0:
                return True
            if self._has(bid, time, known_at):
                return None if time >= binding else False
        return None if self._has(bid, start, known_at) else False

    def _has(self, bid: tuple[str, str], start: int, known_at: int) -> bool:
        day = self._day(start // DAY_US)
        own = day.positions.get(bid, np.empty(0, np.int64))
        return bool(((day.start[own] <= start) & (start < day.end[own]) & (day.issued[own] <= known_at)).any())


def _sound(rows: list[Row]) -> bool:
    """Whether the rows of one version are valid, and agree."""
    first = rows[0]
    return first.reason is None and all(
        getattr(row, name) == getattr(first, name) for row in rows[1:] for name in BID_TERMS
    )
