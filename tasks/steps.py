"""The steps of clearing a window, as Prefect tasks. Each is thin: the work is in plain functions."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

from flexclear.data_lake.store.compaction import compact as compact_label
from flexclear.tasks.intake.ingest import IngestReport
from flexclear.tasks.intake.ingest import ingest as ingest_sources
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import RunOptions
from flexclear.tasks.run.solve_with_fallback import SolvedWindow, solve_window
from flexclear.tasks.window.assemble import AssembledWindow

T = TypeVar("T")


def call(step: Task[..., T], *arguments: Any) -> T:
    """Runs a task with its arguments quoted, or Prefect would search every array in them for futures."""
    return step(*map(quote, arguments))


def call_untracked(step: Task[..., T], *arguments: Any) -> T:
    """Does a task's work with no task run, which costs 4 ms: more than some steps of a small window do."""
    return step.fn(*arguments)


def _step(function: Callable[..., T]) -> Task[..., T]:
    return task(cache_policy=NO_CACHE, persist_result=False)(function)


@_step
def ingest(options: RunOptions, span: tuple[datetime, datetime], unattended: bool) -> IngestReport:
    """Reads the sources, validates what is new in them, and stores it."""
    return ingest_sources(options.folder, options.settings, span=span, unattended=unattended)


@_step
def assemble(clearer: IntervalClearer, start: datetime) -> AssembledWindow:
    """Builds a window from what was known at its gate closure."""
    return clearer.assemble(start)


@_step
def solve(
    clearer: IntervalClearer, start: datetime, assembled: AssembledWindow, mapper: Callable[..., list[Any]]
) -> SolvedWindow:
    """Clears a window. Its blocks are mapped over the task `cut`."""
    options = clearer.options
    return solve_window(
        assembled.window, start, options.settings, options.method, clearer.history, mapper, clearer.block_cache
    )


@_step
def settle(clearer: IntervalClearer, start: datetime, assembled: AssembledWindow, solved: SolvedWindow) -> None:
    """Works out the payments, and queues the window's results."""
    clearer.settle(start, assembled, solved)


@_step
def persist(clearer: IntervalClearer) -> None:
    """Publishes the queued windows."""
    clearer.history.commit()


@_step
def verify(clearer: IntervalClearer, first: datetime, last: datetime) -> list[str]:
    """Checks published intervals against the actuals that have come since."""
    return clearer.verify(first, last)


@_step
def compact(clearer: IntervalClearer, before: datetime) -> None:
    """Merges the files of finished days and months."""
    compact_label(clearer.history.lake, clearer.options.label, before)
