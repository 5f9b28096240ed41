"""Whether the live market is being kept up, for people and for monitors."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import read_results
from flexclear.data_lake.times import ceil_time, floor_time
from flexclear.tasks.run.options import LIVE

GRACE = timedelta(minutes=1)  # for a run to start and to read its sources


@dataclass(frozen=True)
class Status:
    last: dict[str, Any] | None  # the latest live interval's row of `runs`
    gaps: tuple[tuple[datetime, datetime], ...]  # the first and last start of each run of overdue intervals
    degraded: tuple[dict[str, Any], ...]  # rows of `runs`
    insecure: int
    late: int
    next_gate: datetime
    next_interval: datetime

    @property
    def healthy(self) -> bool:
        """Nothing is overdue, and the latest interval was cleared as it should be."""
        return self.last is not None and not self.gaps and not self.last["degraded"]


def live_status(lake: Lake, settings: Settings, now: datetime, lookback: timedelta) -> Status:
    step, gate = settings.interval, settings.gate_closure
    next_interval = floor_time(now + gate, step) + step
    if not (parts := list_parts(lake.path, LIVE)):
        return Status(None, (), (), 0, 0, next_interval - gate, next_interval)
    latest = max(part.last for part in parts)
    (last,) = read_results(lake, LIVE, "runs", latest, latest + step).to_pylist()
    due = floor_time(now + gate - timedelta(seconds=settings.deadline_seconds) - GRACE, step)
    first = max(ceil_time(parts[0].first, step), min(ceil_time(now - lookback, step), due))
    runs = read_results(lake, LIVE, "runs", first, next_interval).to_pylist()

    gaps, expected = [], first
    for start in [*(run["start"] for run in runs if run["start"] <= due), due + step]:
        if start - step >= expected:
            gaps.append((expected, start - step))
        expected = start + step
    if gaps and latest < gaps[0][0]:  # it stopped before the hours that are looked at
        gaps[0] = (latest + step, gaps[0][1])
    return Status(
        last=last,
        gaps=tuple(gaps),
        degraded=tuple(run for run in runs if run["degraded"]),
        insecure=sum(not run["secure"] for run in runs),
        late=sum(run["late"] for run in runs),
        next_gate=next_interval - gate,
        next_interval=next_interval,
    )
