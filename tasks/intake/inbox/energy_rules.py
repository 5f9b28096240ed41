"""What a provider is told of its energy limits, beyond their suite. Frames are as in `market_rules`."""

from dataclasses import replace

import pandas as pd

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.microseconds import MINUTE_US, instant
from flexclear.data_lake.store.input_store import Entry
from flexclear.data_lake.times import show_time
from flexclear.tasks.intake.validate import fingerprint

_TERMS = ["turn_down_mwh", "turn_up_mwh", "efficiency", "end"]


def judge_limits(limits: pd.DataFrame, arrived: int, settings: Settings) -> None:
    """A limit is never too late: to keep to an older one instead would be worse."""
    valid = limits[limits["reason"].isna()].fillna({"efficiency": 1.0})
    differing = valid.groupby(["resource", "start"])[_TERMS].transform("nunique").gt(1).any(axis=1)
    reason = "another row of the file has the same resource and start, but differs. Send one of them."
    limits.loc[differing.index[differing], ["reason", "code"]] = reason, "conflict"

    step = settings.interval_minutes * MINUTE_US
    first_open = -(-(arrived + settings.gate_closure_minutes * MINUTE_US) // step) * step
    note = (
        f"it limits the intervals from {show_time(instant(first_open), settings.timezone)}, since the earlier gates "
        "had closed. What was bought since its start counts against it."
    )
    limits.loc[limits["reason"].isna() & (limits["start"] < first_open), ["note", "code"]] = note, "after_gate"
    bad = limits["reason"].notna()
    limits.loc[bad, "reason"] += " The resource's bids are left out until you send its limit again."


def described(entry: Entry, limits: pd.DataFrame) -> Entry:
    """A file whose rows are all valid and start together gets a `series`, by which a later one can replace it."""
    if limits["reason"].notna().any() or limits["start"].nunique() > 1:
        return entry
    start, series = int(limits["start"].iloc[0]), fingerprint(sorted(set(limits["resource"])))
    return replace(entry, series=series, first_start=start, last_end=max(entry.last_end, start + 1))
