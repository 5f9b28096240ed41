"""The flow that a schedule fires at each gate closure. It publishes a dispatch whatever has failed."""

import json
import logging
import time
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.memory import explained, needing_memory, worth_a_traceback
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import label_lock
from flexclear.data_lake.times import ceil_time, floor_time, parse_time, show_time
from flexclear.flows.clearing import publish, take_in, tidy_up
from flexclear.flows.hosting.artifacts import publish_interval
from flexclear.flows.hosting.observer import Observer, current_observer
from flexclear.flows.hosting.pipeline import Pipeline
from flexclear.flows.orders import Orders
from flexclear.tasks.cut import BlockMapper, block_mapper
from flexclear.tasks.forecasting.verify import VERIFY_REACH
from flexclear.tasks.run.finality import awaiting_delivery, cause_to_clear_again
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import CATCH_UP_HOURS, LIVE, RunOptions, run_options
from flexclear.tasks.window.label_history import LabelHistory

EARLY_SECONDS = 60.0  # a run that is started up to this long before its time waits for it


@flow(name="flexclear-live", persist_result=False)
def clear_live(
    folder: str, workers: int = 1, dask: str | None = None, catch_up_hours: float = CATCH_UP_HOURS, posts: bool = True
) -> None:
    """Clears the interval whose gate closed at the run's scheduled time, and first any that were missed or must change.

    Without `posts`, orders are left for `serve` to post.
    """
    scheduled = parse_time(flow_run.scheduled_start_time, "UTC")
    try:
        with needing_memory():
            clear_due(Path(folder), scheduled, workers, dask, timedelta(hours=catch_up_hours), posts=posts)
    except Exception as error:  # the one line that `serve` shows; the traceback is in Prefect's UI
        cause = str(error) if isinstance(error, FlexclearError) else repr(error)
        get_run_logger().critical("The run of %s failed: %s", show_time(scheduled, "UTC"), cause)
        raise


def clear_due(
    folder: Path, scheduled: datetime, workers: int, dask: str | None, catch_up: timedelta, *, posts: bool = True
) -> None:
    while 0 < (early := (scheduled - datetime.now(UTC)).total_seconds()) <= EARLY_SECONDS:
        time.sleep(early)  # bids may still come, and the result would be provisional
    lake, pipeline, observer = Lake(folder), Pipeline(), current_observer()
    lake.create()
    options, faults = _options(lake, folder)
    options, settings = replace(options, workers=workers, dask=dask), options.settings
    with Orders(pipeline, options, observer, posts=posts) as orders, label_lock(lake, LIVE, observer.warn):
        if not (due := due_intervals(lake, settings, scheduled, catch_up)):
            return
        clearer = _clearer(pipeline, lake, options, due, faults, observer)
        orders.take_responses()
        with block_mapper(workers, dask, observer.warn_once, thrifty=False, insist=False) as mapper:
            began = time.monotonic()
            for start in sorted({*due, *awaiting_delivery(clearer.history, settings, clearer.read_at)}):
                # Catching up must not cost the coming interval its dispatch. The next run goes on with it.
                missed = start != due[-1] and start <= datetime.now(UTC)
                if missed and time.monotonic() - began > settings.deadline_seconds:
                    continue
                failed = f"{show_time(start, settings.timezone)} could not be {'caught up' if missed else 'cleared'}"
                with nullcontext() if start == due[-1] else observer.surviving(failed):
                    _publish(pipeline, clearer, start, mapper, observer, orders)
        tidy_up(pipeline, clearer, min(due[-1], scheduled), (due[-1] - VERIFY_REACH, due[-1]), observer)


def due_intervals(lake: Lake, settings: Settings, scheduled: datetime, catch_up: timedelta) -> list[datetime]:
    """The intervals whose gates had closed by `scheduled` and that have no final result, in order."""
    step, now = settings.interval, datetime.now(UTC)
    last = floor_time(scheduled + settings.gate_closure, step)
    first = min(last, floor_time(scheduled, step) + step)
    if parts := list_parts(lake.path, LIVE):  # nothing was missed before the market opened
        first = min(first, ceil_time(max(parts[0].first, scheduled - catch_up), step))
    history = LabelHistory(lake, LIVE)
    starts = (first + index * step for index in range((last - first) // step + 1))
    return [start for start in starts if history.run(start) is None or cause_to_clear_again(history, start, now)]


def _options(lake: Lake, folder: Path) -> tuple[RunOptions, list[str]]:
    try:
        return run_options(folder, live=True), []
    except FlexclearError as error:
        if (last := last_good(lake, folder)) is None:
            raise
        return last[0], [_logged(f"The settings of the last run were used, because: {error}")]


def _clearer(
    pipeline: Pipeline, lake: Lake, options: RunOptions, due: list[datetime], faults: list[str], observer: Observer
) -> IntervalClearer:
    read_at = datetime.now(UTC)
    try:
        report = take_in(pipeline, options, options.input_span(due[0], due[-1]), observer, unattended=True)
    except Exception as error:
        return _clearer_of_last_run(lake, options.folder, error, faults, read_at)
    degraded = [*faults, *report.degraded]
    return IntervalClearer(
        options, report.snapshot, degraded=degraded, hold_forecasts=True, unattended=True, read_at=read_at
    )


def _publish(
    pipeline: Pipeline,
    clearer: IntervalClearer,
    start: datetime,
    mapper: BlockMapper,
    observer: Observer,
    orders: Orders,
) -> None:
    try:
        cleared = publish(pipeline, clearer, start, mapper, observer, orders)
    except Exception as error:  # inputs that passed validation can still make no window
        lake, folder = clearer.history.lake, clearer.options.folder
        clearer = _clearer_of_last_run(lake, folder, error, list(clearer.degraded), clearer.read_at)
        cleared = publish(pipeline, clearer, start, mapper, observer, orders)
    if cleared:
        publish_interval(clearer, start)
        if (run := clearer.history.run(start)) and run["degraded"]:
            when = show_time(start, clearer.options.settings.timezone)
            observer.warn(f"{when} is degraded: {run['degraded_reason']}")


def _clearer_of_last_run(
    lake: Lake, folder: Path, error: Exception, faults: list[str], read_at: datetime
) -> IntervalClearer:
    if (last := last_good(lake, folder)) is None:
        raise error
    reason = _logged(f"The settings and inputs of the last run were used, because: {explained(error)}")
    return IntervalClearer(*last, degraded=[*faults, reason], hold_forecasts=True, unattended=True, read_at=read_at)


def _logged(reason: str) -> str:
    """With the traceback of the exception that is being handled."""
    logging.getLogger("flexclear").warning("%s", reason, exc_info=worth_a_traceback())
    return reason


def last_good(lake: Lake, folder: Path) -> tuple[RunOptions, int] | None:
    """The settings and the snapshot of the inputs of the latest live interval, a final one for choice."""
    if not (parts := list_parts(lake.path, LIVE)):
        return None
    history, latest = LabelHistory(lake, LIVE), max(part.last for part in parts)
    begun = [part.last for part in parts if part.last <= datetime.now(UTC)]
    runs = history.table("runs", max(begun, default=parts[0].first), latest + timedelta.resolution).to_pylist()
    run = max(runs, key=lambda run: (not run["provisional"], run["start"]))
    (made_from,) = history.rows("provenance", run["start"])
    settings = Settings.model_validate_json(made_from["settings"])
    return run_options(folder, settings=settings, live=True), json.loads(made_from["inputs"])
