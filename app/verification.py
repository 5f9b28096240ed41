"""Checking a label's results against the actuals, on request. It needs no Prefect server."""

import os
from dataclasses import dataclass
from datetime import datetime, timedelta

import pandas as pd

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.schemas.names import MarketNames
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import label_lock
from flexclear.data_lake.times import DAY, Time, floor_time, parse_end, parse_span, parse_time, show_time
from flexclear.flows.hosting.observer import Observer, observed_by
from flexclear.published import Published
from flexclear.tasks.delivery.accounts import update_accounts
from flexclear.tasks.delivery.readings import METERS
from flexclear.tasks.forecasting.verify import Verifier
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.orders.desk import OrderDesk
from flexclear.tasks.window.assemble import WindowSource
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.terminal.limit_words import limit_name

_SPAN = "label = $label AND start BETWEEN $first AND $last"
_HELD = f"""
SELECT network, confidence, count(*) AS intervals, count(*) FILTER (within_limits) AS held
FROM actual_checks JOIN (SELECT label, start, confidence FROM runs) USING (label, start)
WHERE {_SPAN} AND measured > 0 AND confidence IS NOT NULL GROUP BY network, confidence
ORDER BY network <> 'transmission', network, confidence
"""
_INSTANT = timedelta(microseconds=1)


@dataclass(frozen=True, eq=False)
class Verification:
    checks: pd.DataFrame  # the span's rows of actual_checks
    violations: pd.DataFrame  # and of actual_violations
    unmeasured: int
    faults: int
    timezone: str
    held: list[Row]  # for each network and confidence asked for, the `intervals` measured and those that `held`


def verify_market(
    folder: str | os.PathLike[str], start: Time | None, end: Time | None, label: str, observer: Observer
) -> Verification:
    market = Published(folder)
    settings, lake = market.settings, market.lake
    if not settings.sources.actuals:
        raise InputError("There are no measurements to check against. Add actuals under [sources] in market.toml.")
    market.require(label)
    first, last = _span(lake, label, start, end, settings.timezone)
    unmeasured = faults = 0
    with observed_by(observer):
        observer.stage("Reading the inputs")
        lake.create()
        report = ingest(market.folder, settings, span=(first, floor_time(last, settings.interval) + settings.interval))
        actuals = WindowSource(market.folder, settings, report.snapshot)
        files = {entry.file for table in ("actuals", METERS) for entry in actuals.inputs.entries[table]}
        observer.problems(problem for problem in report.problems if problem.file in files)
        observer.stage(f"Checking {label}")
        OrderDesk(market.folder, settings, observer.warn).take_responses()
        for warning in update_accounts(market.folder, settings, label):
            observer.warn(warning)
        history = LabelHistory(lake, label)
        verifier, day = Verifier(actuals, history), floor_time(first, DAY)
        while day <= last:
            with label_lock(lake, label, observer.warn):  # a day at a time, so that a live market can go on
                history.forget()
                outcome = verifier.verify(max(day, first), min(day + DAY - _INSTANT, last))
            unmeasured, faults, day = unmeasured + outcome.unmeasured, faults + len(outcome.faults), day + DAY
            for fault in outcome.faults:
                observer.warn(fault)
    span = {"label": label, "first": first, "last": last}
    checks, violations = (
        lake.query(f"SELECT * FROM {view} WHERE {_SPAN} ORDER BY ALL", span)
        for view in ("actual_checks", "actual_violations")
    )
    return Verification(checks, violations, unmeasured, faults, settings.timezone, market.rows(_HELD, **span))


def passed_limits(found: Verification, names: MarketNames) -> pd.DataFrame:
    """Each limit that was passed, with how often and its worst interval; the most frequent first."""
    rows = found.violations.assign(beyond=(found.violations["value"] - found.violations["limit"]).abs())
    rows["element"] = [limit_name(row, names) for row in rows.fillna({"outage": ""}).to_dict("records")]
    by_limit = rows.sort_values("beyond", ascending=False, kind="stable").groupby(["network", "element", "kind"])
    worst = by_limit.agg(
        intervals=("start", "size"), worst=("value", "first"), limit=("limit", "first"), at=("start", "first")
    )
    return worst.sort_values("intervals", ascending=False, kind="stable").round(4).reset_index()


def _span(lake: Lake, label: str, start: Time | None, end: Time | None, timezone: str) -> tuple[datetime, datetime]:
    """What was asked for, as far as the label has results. Both ends are included."""
    if start is not None and end is not None:
        parse_span(start, end, timezone)
    parts = list_parts(lake.path, label)
    held = min(part.first for part in parts), max(part.last for part in parts)
    first = held[0] if start is None else max(parse_time(start, timezone), held[0])
    last = held[1] if end is None else min(parse_end(end, timezone) - _INSTANT, held[1])
    if last < first:
        raise InputError(
            f'No interval labelled "{label}" begins in that span. '
            f"Its results run from {show_time(held[0], timezone)} to {show_time(held[1], timezone)}."
        )
    return first, last
