"""A cleared interval's window, assembled again from the settings and inputs that were stored with it."""

import json
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.times import show_time
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import run_options
from flexclear.tasks.window.assemble import AssembledWindow
from flexclear.tasks.window.label_history import refused_in


@dataclass(frozen=True, eq=False)
class StoredInterval:
    run: Row  # its row of `runs`
    provenance: Row
    clearer: IntervalClearer  # which sees the label's history as it was then
    assembled: AssembledWindow

    def rows(self, table: str) -> list[Row]:
        """What this version holds in a result table."""
        run = self.run
        return _rows(self.clearer.history.lake, table, run["label"], run["start"], run["version"])


def stored_interval(
    folder: Path, label: str, start: datetime | None, version: int | None, timezone: str
) -> StoredInterval:
    """By default the label's latest interval, in its current version. Raises InputError if there is none such."""
    lake = Lake(folder)
    if not (parts := list_parts(lake.path, label)):
        others = f" There are results under {', '.join(lake.labels())}: give --label." if lake.labels() else ""
        raise InputError(f'Nothing is cleared under the label "{label}".{others}')
    start = start or max(part.last for part in parts)
    if not (runs := _rows(lake, "runs", label, start, version)):
        which = "no result" if version is None else f"no version {version}"
        raise InputError(f'The label "{label}" has {which} at {show_time(start, timezone)}.')
    run = max(runs, key=lambda row: row["version"])
    (provenance,) = _rows(lake, "provenance", label, start, run["version"])

    settings = Settings.model_validate_json(provenance["settings"])
    clearer = IntervalClearer(
        run_options(folder, settings=settings, method=run["method"], label=label),
        json.loads(provenance["inputs"]),
        hold_forecasts=provenance["hold_forecasts"],
        unattended=provenance["hold_forecasts"],  # it is not stored, but only unattended runs hold forecasts
        as_of=run["cleared_at"],
    )
    clearer.history.refusals[start] = refused_in(provenance)
    clearer.history.forced_until = provenance["forced_until"]
    return StoredInterval(run, provenance, clearer, clearer.assemble(start))


def _rows(lake: Lake, table: str, label: str, start: datetime, version: int | None) -> list[Row]:
    key = "window_start" if table.endswith("_lookahead") else "start"
    sql = f"SELECT * FROM {table}_history WHERE label = ? AND {key} = ?"
    if table == "settlement":  # not the lines that were added once the delivery was known
        sql += " AND revision IS NULL"
    return [row for row in lake.arrow(sql, [label, start]).to_pylist() if version in (None, row["version"])]
