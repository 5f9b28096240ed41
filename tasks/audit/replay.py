"""Clears a past interval again from what was stored with it, and compares. It writes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf, isclose
from pathlib import Path

from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import show_time
from flexclear.models import tolerances
from flexclear.models.clearing.clear import clear
from flexclear.models.market.window import Window
from flexclear.tasks.audit.stored_interval import stored_interval
from flexclear.tasks.release import release_digest
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.solve_with_fallback import SolvedWindow, last_plan

COMPARED = (
    *("activations", "dispatch", "prices", "exchanges", "voltages", "flows", "violations", "shedding", "settlement"),
    *("activations_lookahead", "dispatch_lookahead", "prices_lookahead", "anticipation", "corrections"),
    "energy_levels",
)
FIGURES = ("secure", "tso_cost", "dso_cost", "shed_mw", "spilled_mw", "objective")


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
    stored = stored_interval(folder, label, start, version, timezone)
    run, clearer, assembled = stored.run, stored.clearer, stored.assembled
    start = start or run["start"]
    record = clearer.record(start, assembled, _solve_as_before(clearer, assembled.window, run))

    (again,) = record["runs"].to_pylist()
    differences = [f"runs: {n} was {run[n]}, and is now {again[n]}" for n in FIGURES if not _same(run[n], again[n])]
    rows = 1
    for name in COMPARED:
        before = stored.rows(name)
        differences += _compare(name, before, record[name].to_pylist() if name in record else [])
        rows += len(before)
    same_code = stored.provenance["fingerprint"].endswith(release_digest())
    if differences and not same_code:
        differences.insert(0, "It was cleared by the code of another release.")
    elif differences and clearer.fingerprint(assembled) != stored.provenance["fingerprint"]:
        differences.insert(0, "The window that the stored inputs give is not the one that was cleared.")
    release = stored.provenance["flexclear_version"]
    return Replay(label, start, run["version"], run["status"], release, rows, tuple(differences))


def _solve_as_before(clearer: IntervalClearer, window: Window, run: Row) -> SolvedWindow:
    """With no deadline, and by the fallback if the run used one."""
    if run["fallback"] is None:
        return SolvedWindow(clear(window, model=run["model"], method=run["method"]))
    if run["fallback"] == "sequential":
        return SolvedWindow(replace(clear(window, model="sequential"), status="failed", lower_bound=-inf))
    return last_plan(window, run["start"], clearer.options.settings, clearer.history)


def _compare(name: str, before: list[Row], after: list[Row]) -> Iterator[str]:
    columns = [column for column in RESULT_TABLES[name].columns if column.name not in ("label", "version")]
    # A release from before a column was added stored nothing in it.
    columns = [column for column in columns if not column.added or any(row[column.name] is not None for row in before)]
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
        return isclose(before, after, rel_tol=tolerances.REPLAY_SHARE, abs_tol=tolerances.REPLAY)
    return before == after
