"""Whether the live market is being kept up, for people and for monitors."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.schemas.journal_tables import ORDERS
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.damage.faults import Damage, DamageError
from flexclear.data_lake.store.damage.survey import find_damage
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import Part, list_parts, overlap_groups
from flexclear.data_lake.times import ceil_time, floor_time
from flexclear.tasks.run.finality import is_provisional
from flexclear.tasks.run.options import LIVE
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.terminal.summary import why_insecure

GRACE = timedelta(minutes=1)  # for a run to start and to read its sources, or for an order to go out

# A refusal is shown even when a later version has replaced its order, as one does within seconds.
_REFUSED = """SELECT * FROM orders WHERE start >= $since AND response = 'refused' AND mw > 0
QUALIFY version = max(version) OVER (PARTITION BY start, provider, bid_id) ORDER BY start, provider, bid_id, buyer"""
_UNSENT = """
SELECT DISTINCT start, provider, order_id, version, sent_at, coalesce(error, 'it was never written') AS error
FROM orders WHERE start >= $since AND "current" AND (orders.error IS NOT NULL OR (sent_at IS NULL AND issued_at < $due))
ORDER BY start, provider"""


@dataclass(frozen=True)
class Status:
    """A provisional interval counts as not yet cleared."""

    next_gate: datetime
    next_interval: datetime
    last: Row | None = None  # the latest live interval's row of `runs`
    gaps: tuple[tuple[datetime, datetime], ...] = ()  # the first and last start of each run of overdue intervals
    degraded: tuple[Row, ...] = ()  # rows of `runs`
    insecure: int = 0
    late: int = 0
    provisional: tuple[datetime, ...] = ()
    refused: tuple[Row, ...] = ()  # rows of `orders`
    unsent: tuple[Row, ...] = ()  # each order that was not written or not posted, with its `error`
    damage: tuple[Damage, ...] = ()
    insecure_because: tuple[tuple[datetime, str], ...] = ()  # for each insecure interval

    @property
    def healthy(self) -> bool:
        """Nothing is overdue, unsent or damaged, and the latest interval was cleared as it should be."""
        return self.last is not None and not (self.last["degraded"] or self.gaps or self.unsent or self.damage)


def live_status(lake: Lake, settings: Settings, now: datetime, lookback: timedelta) -> Status:
    step, gate = settings.interval, settings.gate_closure
    next_interval = floor_time(now + gate, step) + step
    status = Status(next_interval - gate, next_interval, damage=tuple(find_damage(lake.path)))
    for complete in (_with_runs, _with_orders):
        try:
            status = complete(status, lake, settings, now, now - lookback)
        except DamageError as error:  # the rest is still worth showing
            status = replace(status, damage=status.damage or (error.damage,))
    return status


def _with_runs(status: Status, lake: Lake, settings: Settings, now: datetime, since: datetime) -> Status:
    if not (parts := list_parts(lake.path, LIVE)):
        return status
    history, step = LabelHistory(lake, LIVE), settings.interval
    due = floor_time(now + settings.gate_closure - timedelta(seconds=settings.deadline_seconds) - GRACE, step)
    first = max(ceil_time(parts[0].first, step), min(ceil_time(since, step), due))
    end = max(part.last for part in parts) + step
    stored = history.table("runs", min(first, status.next_interval), end).to_pylist()
    provisional = [run["start"] for run in stored if is_provisional(history, run)]
    runs = [run for run in stored if first <= run["start"] < status.next_interval and run["start"] not in provisional]
    last = _latest_final(history, parts, step)

    gaps, expected = [], first
    for start in [*(run["start"] for run in runs if run["start"] <= due), due + step]:
        if start - step >= expected:
            gaps.append((expected, start - step))
        expected = start + step
    if gaps and last and last["start"] < gaps[0][0]:  # it stopped before the hours that are looked at
        gaps[0] = (last["start"] + step, gaps[0][1])
    return replace(
        status,
        last=last,
        gaps=tuple(gaps),
        degraded=tuple(run for run in runs if run["degraded"]),
        insecure=sum(not run["secure"] for run in runs),
        insecure_because=tuple((run["start"], why_insecure(history, run)) for run in runs if not run["secure"]),
        late=sum(run["late"] for run in runs),
        provisional=tuple(provisional),
    )


def _latest_final(history: LabelHistory, parts: list[Part], step: timedelta) -> Row | None:
    for group in reversed(overlap_groups(parts)):
        runs = history.table("runs", group[0].first, max(part.last for part in group) + step)
        for run in reversed(runs.to_pylist()):
            if not is_provisional(history, run):
                return run
    return None


def _with_orders(status: Status, lake: Lake, settings: Settings, now: datetime, since: datetime) -> Status:
    since = floor_time(since, settings.interval)
    if not Journal(lake.path, ORDERS).files(since):
        return status
    return replace(
        status,
        refused=tuple(lake.arrow(_REFUSED, {"since": since}).to_pylist()),
        unsent=tuple(lake.arrow(_UNSENT, {"since": since, "due": now - GRACE}).to_pylist()),
    )
