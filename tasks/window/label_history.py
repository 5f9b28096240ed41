"""What a label has already cleared, as later windows need it."""

import json
from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Protocol

import pyarrow as pa
import pyarrow.compute as pc

from flexclear.data_lake.schemas.bids import BidKey
from flexclear.data_lake.schemas.journal_tables import ORDER_EVENTS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, run_column
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import Record, commit, read_results
from flexclear.data_lake.times import DAY, floor_time

LIVE = "live"
_CACHED_DAYS = 8  # of one table each


class History(Protocol):
    def dispatch(self, start: datetime) -> dict[str, float]:
        """Each generator's output in the interval that begins at `start`; nothing if it was not cleared."""

    def activations(self, start: datetime) -> dict[BidKey, float] | None:
        """The MW bought of each bid in that interval; None if it was not cleared."""

    def refused(self, start: datetime) -> frozenset[BidKey]:
        """The bids whose orders for that interval were refused before it began."""

    def ever_refused(self, start: datetime) -> frozenset[BidKey]:
        """Those too that were refused later."""

    def table(self, name: str, since: datetime, until: datetime) -> pa.Table:
        """A result table's rows for the windows that start in a span, `until` excluded, in order of time."""

    def rows(self, name: str, start: datetime) -> list[Row]:
        """A result table's rows for one window."""


class NoHistory:
    """A label that has cleared nothing."""

    def dispatch(self, start: datetime) -> dict[str, float]:
        return {}

    def activations(self, start: datetime) -> dict[BidKey, float] | None:
        return None

    def refused(self, start: datetime) -> frozenset[BidKey]:
        return frozenset()

    def ever_refused(self, start: datetime) -> frozenset[BidKey]:
        return frozenset()

    def table(self, name: str, since: datetime, until: datetime) -> pa.Table:
        return RESULT_TABLES[name].arrow_schema.empty_table()

    def rows(self, name: str, start: datetime) -> list[Row]:
        return []


class LabelHistory:
    """A label's stored results, with the windows that wait to be committed. With `as_of`, as they stood then."""

    def __init__(self, lake: Lake, label: str, as_of: datetime | None = None) -> None:
        self.lake, self.label, self._as_of = lake, label, as_of
        self.pending: dict[datetime, Record] = {}
        self._days: OrderedDict[tuple[str, datetime], dict[datetime, list[Row]]] = OrderedDict()
        self.refusals: dict[datetime, frozenset[BidKey]] = {}  # as each was first read, or as a replay gives them
        self._events: dict[datetime, list[Row]] = {}

    def add(self, start: datetime, record: Record) -> None:
        self.pending[start] = record
        for (name, day), rows in self._days.items():
            if day == floor_time(start, DAY):
                rows[start] = record[name].to_pylist() if name in record else []

    def commit(self) -> None:
        # Taken first: were the commit interrupted, trying again could publish the same version twice.
        records, self.pending = list(self.pending.values()), {}
        if records:
            commit(self.lake, self.label, records)

    def forget(self) -> None:
        """Drops what was read, so that what another writer has stored since is seen."""
        self._days.clear()
        self.refusals.clear()
        self._events.clear()

    def rows(self, name: str, start: datetime) -> list[Row]:
        """A result table's rows for one window."""
        day = floor_time(start, DAY)
        if (name, day) not in self._days:
            key, by_start = run_column(RESULT_TABLES[name]), defaultdict(list)
            for row in self.table(name, day, day + DAY).to_pylist():
                by_start[row[key]].append(row)
            self._days[name, day] = by_start
            if len(self._days) > _CACHED_DAYS:
                self._days.popitem(last=False)
        self._days.move_to_end((name, day))
        return self._days[name, day].get(start, [])

    def run(self, start: datetime) -> Row | None:
        return next(iter(self.rows("runs", start)), None)

    def dispatch(self, start: datetime) -> dict[str, float]:
        return {row["generator"]: row["mw"] for row in self.rows("dispatch", start)}

    def activations(self, start: datetime) -> dict[BidKey, float] | None:
        if self.run(start) is None:
            return None
        bought: dict[BidKey, float] = defaultdict(float)
        for row in self.rows("activations", start):
            bought[BidKey(row["provider"], row["bid_id"])] += row["mw"]
        return dict(bought)

    def refused(self, start: datetime) -> frozenset[BidKey]:
        if start not in self.refusals:
            self.refusals[start] = _bids_of(event for event in self._refusals(start) if event["at"] < start)
        return self.refusals[start]

    def ever_refused(self, start: datetime) -> frozenset[BidKey]:
        return _bids_of(self._refusals(start))

    def _refusals(self, start: datetime) -> list[Row]:
        if self.label != LIVE:
            return []
        if start not in self._events:
            events = Journal(self.lake.path, ORDER_EVENTS).read(start, start + timedelta.resolution).to_pylist()
            known = (event for event in events if not self._as_of or event["at"] < self._as_of)
            self._events[start] = [event for event in known if event["event"] == "refused"]
        return self._events[start]

    def table(self, name: str, since: datetime, until: datetime) -> pa.Table:
        stored = read_results(self.lake, self.label, name, since, until, self._as_of)
        waiting = {start: record for start, record in self.pending.items() if since <= start < until}
        if not waiting:
            return stored
        key = run_column(RESULT_TABLES[name])
        kept = stored.filter(pc.invert(pc.is_in(stored[key], pa.array(list(waiting), stored[key].type))))
        return pa.concat_tables([kept, *(record[name] for record in waiting.values() if name in record)]).sort_by(key)


def _bids_of(events: Iterable[Row]) -> frozenset[BidKey]:
    return frozenset(BidKey(event["provider"], event["bid_id"]) for event in events)


def refused_in(provenance: Row) -> frozenset[BidKey]:
    """The refusals that a run knew of."""
    return frozenset(BidKey(*key) for key in json.loads(provenance["refused"] or "[]"))
