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
from flexclear.tasks.run.interval_clearer import Desk
from flexclear.tasks.run.options import Request
from flexclear.tasks.run.solve_with_fallback import Solution, solve_window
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
def ingest(request: Request, span: tuple[datetime, datetime], tolerant: bool) -> IngestReport:
    """Reads the sources, validates what is new in them, and stores it."""
    return ingest_sources(request.folder, request.settings, span=span, tolerant=tolerant)


@_step
def assemble(desk: Desk, start: datetime) -> AssembledWindow:
    """Builds a window from what was known at its gate closure."""
    return desk.assemble(start)


@_step
def solve(desk: Desk, start: datetime, assembled: AssembledWindow, mapper: Callable[..., list[Any]]) -> Solution:
    """Clears a window. Its blocks are mapped over the task `cut`."""
    request = desk.request
    return solve_window(assembled.window, start, request.settings, request.method, desk.history, mapper, desk.memory)


@_step
def settle(desk: Desk, start: datetime, assembled: AssembledWindow, solution: Solution) -> None:
    """Works out the payments, and queues the window's results."""
    desk.settle(start, assembled, solution)


@_step
def persist(desk: Desk) -> None:
    """Publishes the queued windows."""
    desk.history.commit()


@_step
def verify(desk: Desk, first: datetime, last: datetime) -> list[str]:
    """Checks published intervals against the actuals that have come since."""
    return desk.verify(first, last)


@_step
def compact(desk: Desk, before: datetime) -> None:
    """Merges the files of finished days and months."""
    compact_label(desk.history.lake, desk.request.label, before)
