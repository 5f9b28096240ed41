"""When a live interval is final, and why one is cleared again without being asked."""

import json
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Literal

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.damage.faults import DamageError
from flexclear.data_lake.times import floor_time
from flexclear.tasks.window.energy_count import overdrawn
from flexclear.tasks.window.label_history import LIVE, LabelHistory, refused_in

Cause = Literal["provisional", "refusal", "earlier_interval", "energy"]


def is_provisional(history: LabelHistory, run: Row) -> bool:
    """Release 1 did not store it. It follows from the gate closure that such a run was cleared with."""
    if run["provisional"] is not None or run["label"] != LIVE:
        return bool(run["provisional"])
    (made_from,) = history.rows("provenance", run["start"])
    gate_closure = timedelta(minutes=json.loads(made_from["settings"])["gate_closure_minutes"])
    return run["cleared_at"] < run["start"] - gate_closure


def cause_to_clear_again(history: LabelHistory, start: datetime, now: datetime) -> Cause | None:
    """None if the interval is final, or has no result. Once it has begun, only a provisional one is not final."""
    if history.label != LIVE or (run := history.run(start)) is None:
        return None
    if is_provisional(history, run):
        return "provisional"
    if start <= now:
        return None
    if history.refused(start) - refused_in(*history.rows("provenance", start)):
        return "refusal"
    # It started from that interval's dispatch and activations.
    earlier = history.run(start - timedelta(minutes=run["interval_minutes"]))
    changed = earlier and earlier["cleared_at"] > run["cleared_at"]
    if earlier and changed and history.rows("provenance", earlier["start"])[0]["again_because"]:
        return "earlier_interval"
    with suppress(DamageError):  # the next window says so
        if overdrawn(history, run):
            return "energy"
    return None


def awaiting_delivery(history: LabelHistory, settings: Settings, now: datetime) -> list[datetime]:
    """The live intervals with a result whose gates have closed, and that have not begun."""
    if history.label != LIVE:
        return []
    since, until = (floor_time(at, settings.interval) + settings.interval for at in (now, now + settings.gate_closure))
    return history.table("runs", since, until)["start"].to_pylist()
