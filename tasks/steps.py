"""The steps of clearing a window, as Prefect tasks. Each is thin: the work is in plain functions."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

from flexclear.data_lake.store.bundles.merge import compact_inputs
from flexclear.data_lake.store.compaction import compact as compact_label
from flexclear.data_lake.times import show_time
from flexclear.tasks.delivery.accounts import update_accounts
from flexclear.tasks.intake.fetched import FetchedSources
from flexclear.tasks.intake.ingest import Ingestion, IngestReport
from flexclear.tasks.orders.desk import OrderDesk
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.solve_with_fallback import SolvedWindow
from flexclear.tasks.window.assemble import AssembledWindow

T = TypeVar("T")


def _step(function: Callable[..., T]) -> Task[..., T]:
    """Its runs are named after it, and after their interval if they have one."""

    def run_name(parameters: dict[str, Any]) -> str:
        if "start" not in parameters:
            return function.__name__
        return f"{function.__name__} {show_time(parameters['start'], parameters['clearer'].options.settings.timezone)}"

    return task(task_run_name=run_name, cache_policy=NO_CACHE, persist_result=False)(function)  # type: ignore[arg-type]


@_step
def ingest(ingestion: Ingestion) -> FetchedSources:
    """Gets the bytes of the sources, and finds which files are new."""
    return ingestion.fetch()


@_step
def validate(ingestion: Ingestion, sources: FetchedSources) -> IngestReport:
    """Reads the new files, checks them with Great Expectations, and stores a snapshot of the inputs."""
    return ingestion.commit(ingestion.validate(sources))


@_step
def assemble(clearer: IntervalClearer, start: datetime) -> AssembledWindow:
    """Builds a window from what was known at its gate closure."""
    return clearer.assemble(start)


@_step
def solve(
    clearer: IntervalClearer, start: datetime, assembled: AssembledWindow, mapper: Callable[..., list[Any]]
) -> SolvedWindow:
    """Clears a window. Its blocks are mapped over the task `cut`."""
    return clearer.solve(start, assembled, mapper)


@_step
def settle(clearer: IntervalClearer, start: datetime, assembled: AssembledWindow, solved: SolvedWindow) -> bool:
    """Works out the payments, and queues the window's results if they are still wanted."""
    return clearer.settle(start, assembled, solved)


@_step
def persist(clearer: IntervalClearer) -> None:
    """Publishes the queued windows."""
    clearer.history.commit()


@_step
def order(desk: OrderDesk) -> None:
    """Journals each provider's order, and puts it in its folder."""
    desk.issue()


@_step
def account(clearer: IntervalClearer) -> list[str]:
    """Settles delivery by the meters and the refusals, and writes the providers' statements."""
    return update_accounts(clearer.options.folder, clearer.options.settings, clearer.options.label)


@_step
def verify(clearer: IntervalClearer, first: datetime, last: datetime) -> list[str]:
    """Checks published intervals against the actuals that have come since."""
    return clearer.verify(first, last)


@_step
def compact(clearer: IntervalClearer, before: datetime) -> None:
    """Merges the files of finished days and months."""
    compact_label(clearer.history.lake, clearer.options.label, before)
    compact_inputs(clearer.history.lake, before, wait=False)
