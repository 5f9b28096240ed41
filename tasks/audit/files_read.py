"""How each input file was understood, for its owner to hold against what it should say."""

import json
from datetime import datetime

import numpy as np
import pandas as pd

from flexclear.data_lake.microseconds import FOREVER, HOUR_US, instant
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.store.input_store import GRIDS, Entry
from flexclear.data_lake.store.snapshot import Snapshot

FILE_COLUMNS = ["input", "file", "rows", "rejected", "first_start", "last_end"]
UNDERSTANDING_COLUMNS = ["times", "zone", "unit", "first_end", "last_start", "total_mwh"]
_SERIES = ("p_mw", ["network", "bus", "kind"])
# A table's power, and what tells its rows of one interval apart.
_POWERS = {
    "forecasts": _SERIES,
    "actuals": _SERIES,
    "bids": ("quantity_mw", ["provider", "bid_id"]),
    "meters": ("metered_mw", ["provider", "resource"]),
}


def files_read(inputs: Snapshot) -> pd.DataFrame:
    entries = [entry for table in (GRIDS, *INPUT_TABLES) for entry in inputs.entries[table]]
    rows = [
        {"input": entry.input, "file": entry.file, "rows": entry.rows, "rejected": entry.rejected}
        | {"first_start": _time(entry.first_start), "last_end": _time(entry.last_end)}
        | json.loads(entry.understood)
        | _figures(inputs, entry)
        for entry in entries
    ]
    return pd.DataFrame(rows, columns=[*FILE_COLUMNS, *UNDERSTANDING_COLUMNS])


def _time(microseconds: int) -> datetime | None:
    return instant(microseconds) if 0 < microseconds < FOREVER else None


def _figures(inputs: Snapshot, entry: Entry) -> dict[str, object]:
    """The total counts each interval once: by its newest version, and by the mean of its scenarios."""
    if entry.input not in _POWERS or not entry.rows:
        return {}
    power, keys = _POWERS[entry.input]
    (rows,) = inputs.scan([entry], [*keys, "start", "end", "issued_at", power])
    if rows.empty:
        return {}
    slot = [*keys, "start", "end"]
    newest = rows[rows["issued_at"] == rows.groupby(slot, dropna=False)["issued_at"].transform("max")]
    means = newest.groupby(slot, dropna=False, as_index=False)[power].mean()
    return {
        "first_end": _time(rows["end"].iloc[rows["start"].argmin()]),
        "last_start": _time(rows["start"].iloc[rows["end"].argmax()]),
        "total_mwh": float(np.nansum(means[power] * ((means["end"] - means["start"]) / HOUR_US))),
    }
