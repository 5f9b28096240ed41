"""The flows that clear one window, and a span of them. Both can be deployed as they are."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from prefect import flow

from flexclear.data_lake.store.compaction import compact_days
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import label_lock
from flexclear.data_lake.times import parse_span, show_time
from flexclear.flows.hosting.artifacts import publish_interval
from flexclear.flows.hosting.observer import Observer, current_observer
from flexclear.flows.hosting.pipeline import Pipeline
from flexclear.flows.hosting.runtime import is_watched
from flexclear.flows.orders import Orders
from flexclear.tasks import steps
from flexclear.tasks.cut import block_mapper
from flexclear.tasks.delivery.accounts import NOT_SETTLED
from flexclear.tasks.forecasting.verify import VERIFY_REACH
from flexclear.tasks.intake.ingest import IngestReport, open_ingestion
from flexclear.tasks.intake.sources import InputSpan
from flexclear.tasks.run.finality import awaiting_delivery
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import LIVE, RunOptions, interval_at, intervals_between, run_options
from flexclear.tasks.run.worker import start_workers

NOT_COMPACTED = "The results are stored, but the lake could not be compacted"
_BOUND_BY_ORDERS = (
    "An interval whose orders have gone out, even to do nothing, is paid by them, and was not cleared again. Only "
    "`run --force` before it begins can change it. To see another result, clear it under another --label."
)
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
    start, pipeline, observer = interval_at(at, options.settings), Pipeline(), current_observer()
    read_at = datetime.now(UTC)
    if snapshot is None:
        snapshot = take_in(pipeline, options, options.input_span(start, start), observer).snapshot
    clearer, orders = IntervalClearer(options, snapshot, read_at=read_at), Orders(pipeline, options, observer)
    with (
        orders,
        label_lock(clearer.history.lake, options.label, observer.warn),
        block_mapper(workers, dask, observer.warn_once, thrifty=False) as mapper,
    ):
        observer.stage("Clearing")
        orders.take_responses()
        # Intervals whose orders are out may have to be cleared again too, whichever was asked for.
        amender = IntervalClearer(replace(options, force=False), snapshot, read_at=read_at)
        for each in sorted({start, *awaiting_delivery(amender.history, options.settings, read_at)}):
            if each == start:
                cleared = publish(pipeline, clearer, start, mapper, observer, orders)
                continue
            with observer.surviving(f"{show_time(each, options.settings.timezone)} could not be cleared again"):
                if publish(pipeline, amender, each, mapper, observer, orders):
                    observer.warn(f"{show_time(each, options.settings.timezone)} was not final, and was cleared again.")
        tidy_up(pipeline, clearer, start if cleared else None, (start - VERIFY_REACH, start), observer)
    if cleared and force and options.label == LIVE and options.settings.providers and start <= datetime.now(UTC):
        observer.warn("The interval has begun, so no order was sent or changed. It is settled by this new result.")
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
    compensate_dso: bool | None = None,
) -> Tally:
    """Clears every interval of a span, in order. A date as `end` is included, and a time is not."""
    options = run_options(
        folder, model=model, look_ahead=look_ahead, method=method, label=label, force=force, workers=workers, dask=dask
    ).compensating(compensate_dso)
    settings = options.settings
    first, last = intervals_between(*parse_span(start, end, settings.timezone), settings)
    total, cleared = (last - first) // settings.interval + 1, 0
    pipeline, observer = Pipeline(), current_observer()
    read_at = datetime.now(UTC)
    if snapshot is None:
        snapshot = take_in(pipeline, options, options.input_span(first, last), observer).snapshot
    clearer = IntervalClearer(options, snapshot, read_at=read_at, backfill=True)
    lake = clearer.history.lake
    clearer.history.forced_until = last + settings.interval if force else None
    with (
        label_lock(lake, options.label, observer.warn),
        block_mapper(workers, dask, observer.warn_once, thrifty=True) as mapper,
    ):
        Orders(pipeline, options, observer).take_responses()
        if not clearer.is_final(last):
            clearer.require_forecasts(last)  # a span that outruns them is refused now, and not hours from now
        observer.stage(f"Clearing {options.label}", total)
        committed = time.monotonic()
        try:
            for index in range(total):
                interval = first + index * settings.interval
                worked = clear_interval(pipeline, clearer, interval, mapper, observer, repeated=index > 0)
                cleared += worked
                following = interval + settings.interval
                day_ends = following.date() != interval.date()
                if clearer.history.pending and (day_ends or time.monotonic() - committed >= COMMIT_SECONDS):
                    pipeline.run(steps.persist, clearer)
                    committed = time.monotonic()
                if day_ends:
                    with observer.surviving(NOT_COMPACTED):
                        compact_days(lake, options.label, following)
                observer.advance(worked)
        finally:  # after Ctrl-C, or an interval that is refused, the work so far is kept
            clearer.history.commit()
        tidy_up(pipeline, clearer, last + settings.interval, (first, last), observer)
    if cleared and options.label == LIVE and settings.providers and last > read_at:
        observer.warn("A backfill sends no orders, even for an interval to come. `flexclear run --force` sends them.")
    return Tally(cleared, total - cleared)


def clear_interval(
    pipeline: Pipeline,
    clearer: IntervalClearer,
    start: datetime,
    mapper: Callable[..., list[Any]],
    observer: Observer,
    *,
    repeated: bool = False,
) -> bool:
    """Queues the interval's results, unless those that it has must stay.

    Where steps are `repeated`, only the solve is worth a task run, and only if someone can see it.
    """
    if clearer.is_final(start):
        if clearer.options.force:
            observer.warn_once(_BOUND_BY_ORDERS)
        return False
    assembled = pipeline.run(steps.assemble, clearer, start, tracked=not repeated)
    if clearer.is_unchanged(start, assembled):
        return False
    observer.problems(bid.problem for bid in assembled.rejected)
    observer.problems(bid.problem for bid in assembled.trimmed)
    solved = pipeline.run(steps.solve, clearer, start, assembled, mapper, tracked=not repeated or is_watched())
    if pipeline.run(steps.settle, clearer, start, assembled, solved, tracked=not repeated):
        return True
    when = show_time(start, clearer.options.settings.timezone)
    observer.warn(f"{when} began before it could be cleared again. Its result and its orders stand.")
    return False


def publish(
    pipeline: Pipeline,
    clearer: IntervalClearer,
    start: datetime,
    mapper: Callable[..., list[Any]],
    observer: Observer,
    orders: Orders,
) -> bool:
    """Clears one interval unless its result must stay, stores it and sends its orders."""
    clearer.history.forget()  # another clearer may have written since
    if cleared := clear_interval(pipeline, clearer, start, mapper, observer):
        pipeline.run(steps.persist, clearer)
        orders.send()
    return cleared


def tidy_up(
    pipeline: Pipeline,
    clearer: IntervalClearer,
    compact_before: datetime | None,
    checked: tuple[datetime, datetime],
    observer: Observer,
) -> None:
    """What follows publishing. The results are out by now, so what cannot be done is only warned of."""
    if compact_before:
        with observer.surviving(NOT_COMPACTED):
            pipeline.run(steps.compact, clearer, compact_before)
    settings = clearer.options.settings
    with observer.surviving(NOT_SETTLED):
        # With no meters it only carries fractions of a cent, which is too little to show as a task.
        for warning in pipeline.run(steps.account, clearer, tracked=settings.has_meters):
            observer.warn(warning)
    clearer.history.forget()
    with observer.surviving("The later energy levels could not be checked"):
        if stale := clearer.overdrawn_after(checked[1]):
            observer.warn(stale)
    if settings.sources.actuals:
        observer.stage("Checking against the actuals")
        with observer.surviving("The results could not be checked against the actuals"):
            for warning in pipeline.run(steps.verify, clearer, *checked):
                observer.warn(warning)


def take_in(
    pipeline: Pipeline, options: RunOptions, span: InputSpan, observer: Observer, *, unattended: bool = False
) -> IngestReport:
    """Brings the sources into the lake: all of what is new, or none."""
    Lake(options.folder).create()
    observer.stage("Reading the inputs")
    start_workers(options.workers)
    with open_ingestion(options.folder, options.settings, span, unattended=unattended) as ingestion:
        sources = pipeline.run(steps.ingest, ingestion)
        report = pipeline.run(steps.validate, ingestion, sources)
    observer.problems(report.problems)
    return report
