"""Clears a past interval again from what was stored with it, and compares. It writes nothing."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf, isclose
from pathlib import Path

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.times import show_time
from flexclear.models.clearing.clear import clear
from flexclear.models.market.window import Window
from flexclear.tasks.run.interval_clearer import Desk
from flexclear.tasks.run.options import make_request
from flexclear.tasks.run.solve_with_fallback import Solution, last_plan

COMPARED = (
    *("activations", "dispatch", "prices", "exchanges", "voltages", "flows", "violations", "shedding", "settlement"),
    *("activations_lookahead", "dispatch_lookahead", "prices_lookahead", "anticipation", "corrections"),
)
FIGURES = ("secure", "tso_cost", "dso_cost", "shed_mw", "spilled_mw", "objective")
TOLERANCE = 1e-6  # another machine's arithmetic may differ in the last digits


@dataclass(frozen=True)
class Replay:
    label: str
    start: datetime
    version: int
    status: str  # of the stored run
    flexclear_version: str  # the release that made it
    rows: int  # how many were compared
    differences: tuple[str, ...]

    @property
    def same(self) -> bool:
        return not self.differences


def replay(folder: Path, label: str, start: datetime | None, version: int | None, timezone: str) -> Replay:
    """By default the label's latest interval, in its current version."""
    lake = Lake(folder)
    if not (parts := list_parts(lake.path, label)):
        others = f" There are results under {', '.join(lake.labels())}: give --label." if lake.labels() else ""
        raise InputError(f'Nothing is cleared under the label "{label}".{others}')
    start = start or max(part.last for part in parts)

    def stored(view: str, key: str = "start") -> list[Row]:
        sql = f"SELECT * FROM {view}_history WHERE label = ? AND {key} = ?"
        return [row for row in lake.arrow(sql, [label, start]).to_pylist() if version in (None, row["version"])]

    if not (runs := stored("runs")):
        which = "no result" if version is None else f"no version {version}"
        raise InputError(f'The label "{label}" has {which} at {show_time(start, timezone)}.')
    run = max(runs, key=lambda row: row["version"])
    version = run["version"]
    (made_from,) = stored("provenance")

    settings = Settings.model_validate_json(made_from["settings"])
    request = make_request(folder, settings, live=False, method=run["method"], label=label)
    snapshot = json.loads(made_from["inputs"])
    desk = Desk(request, snapshot, hold_forecasts=made_from["hold_forecasts"], as_of=run["cleared_at"])
    assembled = desk.assemble(start)
    record = desk.record(start, assembled, _solve_as_before(desk, assembled.window, run))

    (again,) = record["runs"].to_pylist()
    differences = [f"runs: {n} was {run[n]}, and is now {again[n]}" for n in FIGURES if not _same(run[n], again[n])]
    rows = 1
    for name in COMPARED:
        before = stored(name, "window_start" if name.endswith("_lookahead") else "start")
        differences += _compare(name, before, record[name].to_pylist() if name in record else [])
        rows += len(before)
    if differences and desk.fingerprint(assembled) != made_from["fingerprint"]:
        differences.insert(0, "The window that the stored inputs give is not the one that was cleared.")
    return Replay(label, start, version, run["status"], made_from["flexclear_version"], rows, tuple(differences))


def _solve_as_before(desk: Desk, window: Window, run: Row) -> Solution:
    """With no deadline, and by the fallback if the run used one."""
    if run["fallback"] is None:
        return Solution(clear(window, model=run["model"], method=run["method"]))
    if run["fallback"] == "sequential":
        return Solution(replace(clear(window, model="sequential"), status="failed", lower_bound=-inf))
    return last_plan(window, run["start"], desk.request.settings, desk.history)


def _compare(name: str, before: list[Row], after: list[Row]) -> Iterator[str]:
    columns = [column for column in RESULT_TABLES[name].columns if column.name not in ("label", "version")]
    keys = [column.name for column in columns if column.type in ("text", "integer", "time")]
    values = [column.name for column in columns if column.name not in keys]

    def by_key(rows: list[Row]) -> dict[tuple[str, int], Row]:
        keyed: dict[tuple[str, int], Row] = {}
        for row in rows:
            shown = (show_time(row[key], "UTC") if isinstance(row[key], datetime) else row[key] for key in keys)
            words, repeat = ", ".join(f"{k} {v}" for k, v in zip(keys, shown, strict=True) if v is not None), 0
            while (words, repeat) in keyed:
                repeat += 1
            keyed[words, repeat] = row
        return keyed

    old, new = by_key(before), by_key(after)
    for key in old | new:
        if key not in old or key not in new:
            yield f"{name} ({key[0]}): {'is new' if key in new else 'is gone'}"
            continue
        for value in values:
            if not _same(old[key][value], new[key][value]):
                yield f"{name} ({key[0]}): {value} was {old[key][value]}, and is now {new[key][value]}"


def _same(before: object, after: object) -> bool:
    if isinstance(before, float) and isinstance(after, float):
        return isclose(before, after, rel_tol=TOLERANCE / 1000, abs_tol=TOLERANCE)
    return before == after
