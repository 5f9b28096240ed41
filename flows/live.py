"""The flow that a schedule fires at each gate closure. It publishes a dispatch whatever has failed."""

import json
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import label_lock
from flexclear.data_lake.times import ceil_time, floor_time, parse_time, show_time
from flexclear.flows.clearing import clear_interval, take_in, verify_published
from flexclear.flows.hosting.artifacts import publish_interval
from flexclear.flows.hosting.observer import Observer, current_observer
from flexclear.flows.hosting.pipeline import Pipeline
from flexclear.tasks import steps
from flexclear.tasks.cut import BlockMapper, block_mapper
from flexclear.tasks.forecasting.verify import VERIFY_REACH
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import CATCH_UP_HOURS, LIVE, RunOptions, run_options
from flexclear.tasks.window.label_history import LabelHistory


@flow(name="flexclear-live", persist_result=False)
def clear_live(folder: str, workers: int = 1, dask: str | None = None, catch_up_hours: float = CATCH_UP_HOURS) -> None:
    """Clears the interval whose gate closed at the run's scheduled time, and first any that were missed."""
    scheduled = parse_time(flow_run.scheduled_start_time, "UTC")
    try:
        clear_due(Path(folder), scheduled, workers, dask, timedelta(hours=catch_up_hours))
    except Exception as error:  # the one line that `serve` shows; the traceback is in Prefect's UI
        cause = str(error) if isinstance(error, FlexclearError) else repr(error)
        get_run_logger().critical("The run of %s failed: %s", show_time(scheduled, "UTC"), cause)
        raise


def clear_due(folder: Path, scheduled: datetime, workers: int, dask: str | None, catch_up: timedelta) -> None:
    lake, pipeline, observer = Lake(folder), Pipeline(), current_observer()
    lake.create()
    with label_lock(lake, LIVE, observer.warn):
        options, faults = _options(lake, folder)
        options, settings = replace(options, workers=workers, dask=dask), options.settings
        due = due_intervals(lake, settings, scheduled, catch_up)
        if not due:
            return
        clearer = _clearer(pipeline, lake, options, due, faults, observer)
        with block_mapper(workers, dask, observer.warn_once, thrifty=False, insist=False) as mapper:
            began = time.monotonic()
            for start in due:
                # Catching up must not cost the coming interval its dispatch. The next run goes on with it.
                missed = start != due[-1] and start <= datetime.now(UTC)
                if missed and time.monotonic() - began > settings.deadline_seconds:
                    continue
                try:
                    _publish(pipeline, clearer, start, mapper, observer)
                except FlexclearError as error:
                    if not missed:
                        raise
                    observer.warn(f"{show_time(start, settings.timezone)} could not be caught up: {error}")
        try:
            pipeline.run(steps.compact, clearer, min(due[-1], scheduled))
        except FlexclearError as error:
            observer.warn(f"The lake could not be compacted: {error}")
        clearer.history.forget()
        verify_published(pipeline, clearer, due[-1] - VERIFY_REACH, due[-1], observer)


def due_intervals(lake: Lake, settings: Settings, scheduled: datetime, catch_up: timedelta) -> list[datetime]:
    """The intervals whose gates had closed by `scheduled` and that have no live result, in order."""
    step = settings.interval
    last = floor_time(scheduled + settings.gate_closure, step)
    first = min(last, floor_time(scheduled, step) + step)
    if parts := list_parts(lake.path, LIVE):  # nothing was missed before the market opened
        first = min(first, ceil_time(max(parts[0].first, scheduled - catch_up), step))
    cleared = set(LabelHistory(lake, LIVE).table("runs", first, last + step)["start"].to_pylist())
    return [start for index in range((last - first) // step + 1) if (start := first + index * step) not in cleared]


def _options(lake: Lake, folder: Path) -> tuple[RunOptions, list[str]]:
    try:
        return run_options(folder, live=True), []
    except FlexclearError as error:
        if (last := _last_good(lake, folder)) is None:
            raise
        return last[0], [f"The settings of the last run were used, because: {error}"]


def _clearer(
    pipeline: Pipeline, lake: Lake, options: RunOptions, due: list[datetime], faults: list[str], observer: Observer
) -> IntervalClearer:
    try:
        report = take_in(pipeline, options, options.input_span(due[0], due[-1]), observer, unattended=True)
    except Exception as error:
        return _clearer_of_last_run(lake, options.folder, error, faults)
    return IntervalClearer(
        options, report.snapshot, degraded=[*faults, *report.degraded], hold_forecasts=True, unattended=True
    )


def _publish(
    pipeline: Pipeline, clearer: IntervalClearer, start: datetime, mapper: BlockMapper, observer: Observer
) -> None:
    clearer.history.forget()  # another clearer may have written since
    try:
        clear_interval(pipeline, clearer, start, mapper, observer)
    except Exception as error:  # inputs that passed validation can still make no window: an island, say
        clearer = _clearer_of_last_run(clearer.history.lake, clearer.options.folder, error, list(clearer.degraded))
        clear_interval(pipeline, clearer, start, mapper, observer)
    pipeline.run(steps.persist, clearer)
    publish_interval(clearer, start)
    if (run := clearer.history.run(start)) and run["degraded"]:
        observer.warn(f"{show_time(start, clearer.options.settings.timezone)} is degraded: {run['degraded_reason']}")


def _clearer_of_last_run(lake: Lake, folder: Path, error: Exception, faults: list[str]) -> IntervalClearer:
    if (last := _last_good(lake, folder)) is None:
        raise error
    reason = f"The settings and inputs of the last run were used, because: {error}"
    return IntervalClearer(*last, degraded=[*faults, reason], hold_forecasts=True, unattended=True)


def _last_good(lake: Lake, folder: Path) -> tuple[RunOptions, int] | None:
    """The settings and the snapshot of the inputs that the latest live interval was cleared from."""
    if not (parts := list_parts(lake.path, LIVE)):
        return None
    (made_from,) = LabelHistory(lake, LIVE).rows("provenance", max(part.last for part in parts))
    settings = Settings.model_validate_json(made_from["settings"])
    return run_options(folder, settings=settings, live=True), json.loads(made_from["inputs"])
