"""What a label has already cleared, as later windows need it."""

import json
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, Protocol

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
END_OF_TIME = datetime(9000, 1, 1, tzinfo=UTC)
_RECORDED_WITHIN = timedelta(hours=1)  # of a refusal's arrival
_CACHED_DAYS = 8  # of one table each


class History(Protocol):
    @property
    def carried(self) -> dict[Hashable, tuple[datetime, Any]]:
        """What a reader has worked out from all that went before some time. It is dropped if any of that changes."""

    def dispatch(self, start: datetime) -> dict[str, float]:
        """Each generator's output in the interval that begins at `start`; nothing if it was not cleared."""

    def activations(self, start: datetime) -> dict[BidKey, float] | None:
        """The MW bought of each bid in that interval; None if it was not cleared."""

    def refused(self, start: datetime) -> frozenset[BidKey]:
        """The bids whose orders for that interval were refused before it began."""

    def ever_refused(self, start: datetime) -> frozenset[BidKey]:
        """Those too that were refused later."""

    def delivered(self, resources: Collection[str], since: datetime, until: datetime) -> list[Row]:
        """The activations of resources with these names in a span, but for those whose orders were refused."""

    def lengths(self, since: datetime, until: datetime) -> list[tuple[datetime, int]]:
        """The start of each interval that was cleared in a span, in order, and its minutes."""

    def last_current(self, since: datetime, until: datetime) -> Row | None:
        """The latest run of a span that knew all that is now known of the span, up to its own end."""

    def standing(self, since: datetime) -> list[datetime]:
        """The starts of the intervals from some time on whose results will stay, whatever is cleared before them."""

    def table(self, name: str, since: datetime, until: datetime) -> pa.Table:
        """A result table's rows for the windows that start in a span, `until` excluded, in order of time."""

    def rows(self, name: str, start: datetime) -> list[Row]:
        """A result table's rows for one window."""


class NoHistory:
    """A label that has cleared nothing."""

    @property
    def carried(self) -> dict[Hashable, tuple[datetime, Any]]:
        return {}

    def dispatch(self, start: datetime) -> dict[str, float]:
        return {}

    def activations(self, start: datetime) -> dict[BidKey, float] | None:
        return None

    def refused(self, start: datetime) -> frozenset[BidKey]:
        return frozenset()

    def ever_refused(self, start: datetime) -> frozenset[BidKey]:
        return frozenset()

    def delivered(self, resources: Collection[str], since: datetime, until: datetime) -> list[Row]:
        return []

    def lengths(self, since: datetime, until: datetime) -> list[tuple[datetime, int]]:
        return []

    def last_current(self, since: datetime, until: datetime) -> Row | None:
        return None

    def standing(self, since: datetime) -> list[datetime]:
        return []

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
        self.carried: dict[Hashable, tuple[datetime, Any]] = {}
        self.forced_until: datetime | None = None  # the end of a backfill that clears final intervals again

    def add(self, start: datetime, record: Record) -> None:
        self.pending[start] = record
        self.carried = {key: known for key, known in self.carried.items() if known[0] <= start}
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
        self.carried.clear()

    def rows(self, name: str, start: datetime) -> list[Row]:
        """A result table's rows for one window."""
        return self._day(name, floor_time(start, DAY)).get(start, [])

    def _day(self, name: str, day: datetime) -> dict[datetime, list[Row]]:
        if (name, day) not in self._days:
            key, by_start = run_column(RESULT_TABLES[name]), defaultdict(list)
            for row in self.table(name, day, day + DAY).to_pylist():
                by_start[row[key]].append(row)
            self._days[name, day] = by_start
            if len(self._days) > _CACHED_DAYS:
                self._days.popitem(last=False)
        self._days.move_to_end((name, day))
        return self._days[name, day]

    def _recent(self, name: str, since: datetime, until: datetime) -> Iterator[Row]:
        """The rows of a span of at most a day, which those of the window before will have brought into memory."""
        for day in sorted({floor_time(since, DAY), floor_time(until - timedelta.resolution, DAY)}):
            by_start = self._day(name, day)
            for start in sorted(start for start in by_start if since <= start < until):
                yield from by_start[start]

    def delivered(self, resources: Collection[str], since: datetime, until: datetime) -> list[Row]:
        if until - since <= DAY:
            recent = self._recent("activations", since, until)
            rows = [row for row in recent if (row["resource"] or row["bid_id"]) in resources]
        else:
            table = self.table("activations", since, until)
            names = pc.coalesce(table["resource"], table["bid_id"])
            rows = table.filter(pc.is_in(names, pa.array(list(resources), names.type))).to_pylist()
        events = self._refusals_between(since, until) if rows else ()
        refused = {(event["start"], event["provider"], event["bid_id"]) for event in events}
        return [row for row in rows if (row["start"], row["provider"], row["bid_id"]) not in refused]

    def lengths(self, since: datetime, until: datetime) -> list[tuple[datetime, int]]:
        if until - since <= DAY:
            runs = list(self._recent("runs", since, until))
        else:
            runs = self.table("runs", since, until).select(["start", "interval_minutes"]).to_pylist()
        return [(run["start"], run["interval_minutes"]) for run in runs]

    def last_current(self, since: datetime, until: datetime) -> Row | None:
        runs = self.table("runs", since, until).select(["start", "interval_minutes", "cleared_at"]).to_pylist()
        refusals = sorted((one["start"], one["at"] + _RECORDED_WITHIN) for one in self._refusals_between(since, until))
        found, changed_at = None, datetime.min.replace(tzinfo=UTC)
        for run in runs:
            while refusals and refusals[0][0] <= run["start"]:
                changed_at = max(changed_at, refusals.pop(0)[1])
            if run["cleared_at"] >= changed_at:
                found, changed_at = run, run["cleared_at"]
        return found

    def standing(self, since: datetime) -> list[datetime]:
        """Under another label than `live`, a backfill clears again whatever starts from a changed past."""
        if self.label != LIVE:
            return []
        final = [run["start"] for run in self.table("runs", since, END_OF_TIME).to_pylist() if not run["provisional"]]
        forced = self.forced_until or since
        return [start for start in final if start >= forced or self.rows("provenance", start)[0]["sends_orders"]]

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
        if start not in self._events:
            self._events[start] = self._refusals_between(start, start + timedelta.resolution)
        return self._events[start]

    def _refusals_between(self, since: datetime, until: datetime) -> list[Row]:
        if self.label != LIVE:
            return []
        events = Journal(self.lake.path, ORDER_EVENTS).read(since, until)
        refusals = events.filter(pc.equal(events["event"], "refused")).to_pylist()
        return [event for event in refusals if not self._as_of or event["at"] < self._as_of]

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
