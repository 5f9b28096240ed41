"""The flows that clear one window, and a span of them. Both can be deployed as they are."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from prefect import flow

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.compaction import compact_days
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import label_lock
from flexclear.data_lake.times import parse_span
from flexclear.flows.hosting.artifacts import publish_interval
from flexclear.flows.hosting.observer import Observer, current_observer
from flexclear.tasks import steps
from flexclear.tasks.cut import block_mapper
from flexclear.tasks.forecasting.verify import VERIFY_REACH
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import RunOptions, interval_at, intervals_between, run_options
from flexclear.tasks.steps import call, call_untracked

COMMIT_SECONDS = 3.0  # a backfill publishes in batches, and so loses at most this much work if it is killed


@dataclass(frozen=True)
class Tally:
    cleared: int
    kept: int  # already cleared, and left as they were


@flow(name="flexclear-run", flow_run_name="{at}", persist_result=False)
def run(
    folder: str,
    at: str | None = None,
    model: str | None = None,
    look_ahead: int | None = None,
    method: str | None = None,
    label: str | None = None,
    force: bool = False,
    workers: int = 1,
    dask: str | None = None,
    snapshot: int | None = None,
) -> Tally:
    """Clears one window: by default the next. With `snapshot` it uses those stored inputs, and reads no source."""
    options = run_options(
        folder,
        live=True,
        model=model,
        look_ahead=look_ahead,
        method=method,
        label=label,
        force=force,
        workers=workers,
        dask=dask,
    )
    start, observer = interval_at(at, options.settings), current_observer()
    clearer = _open_clearer(options, start, start, snapshot, observer)
    with (
        label_lock(clearer.history.lake, options.label, observer.warn),
        block_mapper(workers, dask, observer.warn_once, thrifty=False) as mapper,
    ):
        observer.stage("Clearing")
        if cleared := clear_interval(clearer, start, mapper, observer):
            call(steps.persist, clearer)
            call(steps.compact, clearer, start)
        verify_published(clearer, start - VERIFY_REACH, start, observer)
    publish_interval(clearer, start)
    return Tally(int(cleared), int(not cleared))


@flow(name="flexclear-backfill", flow_run_name="{start} to {end}", persist_result=False)
def backfill(
    folder: str,
    start: str,
    end: str,
    model: str | None = None,
    look_ahead: int | None = None,
    method: str | None = None,
    label: str | None = None,
    force: bool = False,
    workers: int = 1,
    dask: str | None = None,
    snapshot: int | None = None,
) -> Tally:
    """Clears every interval of a span, in order. A date as `end` is included, and a time is not."""
    options = run_options(
        folder, model=model, look_ahead=look_ahead, method=method, label=label, force=force, workers=workers, dask=dask
    )
    settings = options.settings
    first, last = intervals_between(*parse_span(start, end, settings.timezone), settings)
    total, cleared, observer = (last - first) // settings.interval + 1, 0, current_observer()
    clearer = _open_clearer(options, first, last, snapshot, observer)
    lake = clearer.history.lake
    with (
        label_lock(lake, options.label, observer.warn),
        block_mapper(workers, dask, observer.warn_once, thrifty=True) as mapper,
    ):
        if not clearer.is_final(last):
            clearer.require_forecasts(last)  # a span that outruns them is refused now, and not hours from now
        observer.stage(f"Clearing {options.label}", total)
        committed = time.monotonic()
        try:
            for index in range(total):
                interval = first + index * settings.interval
                worked = clear_interval(clearer, interval, mapper, observer, call_untracked)
                cleared += worked
                following = interval + settings.interval
                day_ends = following.date() != interval.date()
                if clearer.history.pending and (day_ends or time.monotonic() - committed >= COMMIT_SECONDS):
                    call(steps.persist, clearer)
                    committed = time.monotonic()
                if day_ends:
                    compact_days(lake, options.label, following)
                observer.advance(worked)
        finally:  # after Ctrl-C, or an interval that is refused, the work so far is kept
            clearer.history.commit()
        call(steps.compact, clearer, last + settings.interval)
        verify_published(clearer, first, last, observer)
    return Tally(cleared, total - cleared)


def clear_interval(
    clearer: IntervalClearer,
    start: datetime,
    mapper: Callable[..., list[Any]],
    observer: Observer,
    light: Callable[..., Any] = call,
) -> bool:
    """Queues the interval's results, unless those that it has must stay. `light` runs the steps that are quick."""
    if clearer.is_final(start):
        return False
    assembled = light(steps.assemble, clearer, start)
    if clearer.is_unchanged(start, assembled):
        return False
    observer.problems(bid.problem for bid in (*assembled.rejected, *assembled.trimmed))
    solved = call(steps.solve, clearer, start, assembled, mapper)
    light(steps.settle, clearer, start, assembled, solved)
    return True


def verify_published(clearer: IntervalClearer, first: datetime, last: datetime, observer: Observer) -> None:
    """The results are out by now, so a check that cannot be made is only warned of."""
    if clearer.options.settings.sources.actuals:
        observer.stage("Checking against the actuals")
        try:
            warnings = call(steps.verify, clearer, first, last)
        except FlexclearError as error:
            warnings = [f"The results could not be checked against the actuals: {error}"]
        for warning in warnings:
            observer.warn(warning)


def _open_clearer(
    options: RunOptions, first: datetime, last: datetime, snapshot: int | None, observer: Observer
) -> IntervalClearer:
    Lake(options.folder).create()
    if snapshot is None:
        observer.stage("Reading the inputs")
        report = call(steps.ingest, options, options.input_span(first, last), False)
        observer.problems(report.problems)
        snapshot = report.snapshot
    return IntervalClearer(options, snapshot)
