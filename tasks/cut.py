"""Solves blocks in Prefect mapped tasks: on a thread, in local processes, or on a Dask cluster."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import ceil
from statistics import fmean
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flexclear.data_lake.errors import InputError
from flexclear.models.solver.jobs import JobNames
from flexclear.models.solver.program import solves_end
from flexclear.tasks.run.packed_settings import PackedSettings
from flexclear.tasks.run.worker import Solved, local_pool, solve_batch, start_workers

Function = Callable[[Any], Any]
MOST_TASKS = 16  # on one thread, where they only show how the work goes
DASK_PATIENCE_SECONDS = 30.0
HARD_JOB_SECONDS = 2.0
FEEDERS_NAMED = 3


class Batch:
    """Jobs for one task. It is no dataclass, since Prefect would search one for futures."""

    def __init__(self, name: str, function: Function, jobs: Sequence[Any]) -> None:
        self.name, self.function, self.jobs = name, function, jobs
        self.ends_at = solves_end()
        self.pool: Executor | None = None

    def __dask_tokenize__(self) -> str:
        """Or Dask would pickle the jobs several times over, only to name the task. Its run's id keeps that unique."""
        return self.name

    def solve_here(self) -> Solved:
        return solve_batch(self.function, self.jobs, self.ends_at)


def batch_name(step: str, feeders: Sequence[str], round: str | None) -> str:
    """As Prefect's UI shows it: "cut north, south: round 2"."""
    distinct = list(dict.fromkeys(feeders))
    more = f" and {len(distinct) - FEEDERS_NAMED} more" if len(distinct) > FEEDERS_NAMED else ""
    return f"{step} {', '.join(distinct[:FEEDERS_NAMED])}{more}" + (f": {round}" if round else "")


def tapering(jobs: int, workers: int, least: int, most: int) -> list[int]:
    """Sizes of tasks, each turn of the workers taking half of what is left, within these bounds.

    Large tasks first keep them few, and small ones last let all end together.
    """
    sizes: list[int] = []
    while left := jobs - sum(sizes):
        turn = min(left, max(ceil(left / 2), least * workers), most * workers)
        sizes += [len(range(first, turn, workers)) for first in range(min(workers, turn))]
    return sizes


@task(name="cut", task_run_name="{batch.name}", cache_policy=NO_CACHE, persist_result=False)
def cut(batch: Batch) -> Solved:
    """Makes the cuts of some blocks; or, in a large window, their linearisations or prices."""
    if batch.pool is None:
        return batch.solve_here()
    return batch.pool.submit(solve_batch, batch.function, batch.jobs, batch.ends_at).result()


class BlockMapper:
    """The `mapper` of `models.clearing.clear.clear`. It sizes its tasks by the time that such jobs took before.

    A job's result does not depend on where it ran, so a batch that a worker loses is simply solved here.
    """

    _task_seconds = 0.2  # the work that makes a task worth its overhead, which is 7 ms

    def __init__(self, runner: TaskRunner[Any], workers: int, warn: Callable[[str], None], thrifty: bool) -> None:
        self._runner, self._workers, self._warn, self._thrifty = runner, workers, warn, thrifty
        self._job_seconds: dict[Function, float] = {}
        self._longest_seconds: dict[tuple[str, str], float] = {}  # of a feeder's jobs, when a step last had any

    def __call__(self, function: Function, jobs: Iterable[Any], names: JobNames) -> list[Any]:
        jobs = list(jobs)
        if not jobs:
            return []
        order = self._order(names)
        ends = accumulate(self._task_sizes(function, len(jobs)), initial=0)
        batches = [
            Batch(
                batch_name(names.step, [names.feeders[at] for at in order[start:end]], names.round),
                function,
                [jobs[at] for at in order[start:end]],
            )
            for start, end in pairwise(ends)
        ]
        solved = self._map(batches) if batches else [solve_batch(function, [jobs[at] for at in order], solves_end())]
        seconds = [taken for each in solved for taken in each.seconds]
        if not isinstance(function, partial):  # one of those is new each time, and holds a window's arrays
            self._job_seconds[function] = fmean(seconds)
        # In rising order, so that each feeder is left with its longest.
        for taken, at in sorted(zip(seconds, order, strict=True)):
            self._longest_seconds[names.step, names.feeders[at]] = taken
        results = dict(zip(order, (result for each in solved for result in each.results), strict=True))
        return [results[at] for at in range(len(jobs))]

    def _order(self, names: JobNames) -> list[int]:
        """A feeder's jobs stay together, so that its grid is sent once. Workers begin with those that were hard."""
        feeders = list(dict.fromkeys(names.feeders))
        if self._workers > 1:
            feeders.sort(key=lambda feeder: -self._longest_seconds.get((names.step, feeder), 0.0))
        rank = {feeder: place for place, feeder in enumerate(feeders)}
        return sorted(range(len(names.feeders)), key=lambda at: rank[names.feeders[at]])

    def _task_sizes(self, function: Function, jobs: int) -> list[int]:
        """The number of jobs in each task. There is none when the jobs are done sooner than handed over."""
        timed = function in self._job_seconds
        worth = self._job_seconds[function] * jobs / self._task_seconds if timed else jobs
        if self._thrifty and timed and worth < (1.0 if self._workers == 1 else 0.2):
            return []
        if self._workers > 1:
            least = ceil(jobs / max(worth, 1))
            return tapering(jobs, self._workers, least, most=2 * least if timed else jobs)
        # So many jobs are quick ones, and need few tasks.
        count = min(jobs, MOST_TASKS, ceil(worth) or 1) if timed or jobs < 2 * MOST_TASKS else 2
        return [len(range(first, jobs, count)) for first in range(count)]

    def _map(self, batches: list[Batch]) -> list[Solved]:
        futures = self._submit(batches)
        futures.wait()
        return [future.result() for future in futures]

    def _submit(self, batches: list[Batch]) -> Any:
        return self._runner.map(cut, {"batch": batches})  # type: ignore[arg-type]


class ProcessMapper(BlockMapper):
    """Each task hands its batch to a process that stays alive, with its imports, from window to window."""

    def _map(self, batches: list[Batch]) -> list[Solved]:
        pool = local_pool(self._workers)
        for batch in batches:
            batch.pool = pool
        futures = self._submit(batches)
        futures.wait()
        solved = []
        for batch, future in zip(batches, futures, strict=True):
            try:
                solved.append(future.result())
            except BrokenExecutor:
                self._warn("A worker process was lost. Its blocks were solved here instead.")
                solved.append(batch.solve_here())
        return solved


class DaskMapper(BlockMapper):
    """Dask itself moves a lost worker's tasks to another. This takes over when there is no other."""

    _task_seconds = 0.3  # the overhead is 50 ms here

    @cached_property
    def _settings(self) -> PackedSettings:
        return PackedSettings.current()

    def _submit(self, batches: list[Batch]) -> Any:
        # Prefect sends the calling task's arguments along with each task, and those hold locks and whole windows.
        caller = TaskRunContext.get()
        with self._settings, caller.model_copy(update={"parameters": {}}) if caller else nullcontext():
            return super()._submit(batches)

    def _live_workers(self) -> int:
        client = self._runner.client  # type: ignore[attr-defined]
        try:
            return len(client.nthreads()) if client.status == "running" else 0
        except OSError:
            return 0

    def _map(self, batches: list[Batch]) -> list[Solved]:
        if not (workers := self._live_workers()):
            self._warn("The Dask cluster has no workers. The blocks were solved here instead.")
            return [batch.solve_here() for batch in batches]
        self._workers = workers
        futures = self._submit(batches)
        give_up = time.monotonic() + max(DASK_PATIENCE_SECONDS, self._ample_seconds(batches))
        solved = []
        for batch, future in zip(batches, futures, strict=True):
            remote = future.wrapped_future
            while not remote.done() and time.monotonic() < give_up and self._live_workers():
                future.wait(timeout=1)
            try:
                solved.append(future.result(timeout=None if remote.done() else 0.01))
            except Exception as error:  # a fault of the job's own comes up again below
                remote.cancel()
                self._warn(f"The Dask cluster lost a task ({type(error).__name__}). It was solved here instead.")
                solved.append(batch.solve_here())
        return solved

    def _ample_seconds(self, batches: list[Batch]) -> float:
        """Jobs that have not been timed may be hard ones, but must leave time to be solved here."""
        jobs_each = sum(len(batch.jobs) for batch in batches) / self._workers
        if (seconds := self._job_seconds.get(batches[0].function)) is not None:
            return 5 * seconds * jobs_each
        return min(HARD_JOB_SECONDS * jobs_each, (solves_end() - time.time()) / 3)


@contextmanager
def block_mapper(
    workers: int, dask: str | None, warn: Callable[[str], None], *, thrifty: bool, insist: bool = True
) -> Iterator[BlockMapper]:
    """With `thrifty`, jobs too quick to be worth a task are done in the caller's.

    A Dask cluster that does not answer is an error if we `insist` on it, and else a warning.
    """
    with ExitStack() as stack:
        try:
            cluster = _dask_runner(stack, dask) if dask else None
        except InputError:
            if insist:
                raise
            warn(f"No Dask scheduler answers at {dask}. The blocks were solved here instead.")
            cluster = None
        if cluster:
            yield DaskMapper(cluster, 2, warn, thrifty)
        elif workers == 1:  # one thread: Pyomo cannot solve on two at once
            yield BlockMapper(stack.enter_context(ThreadPoolTaskRunner(max_workers=1)), 1, warn, thrifty)
        else:
            start_workers(workers)
            # Spare threads keep the next batch queued while Prefect records the last.
            yield ProcessMapper(stack.enter_context(ThreadPoolTaskRunner(2 * workers)), workers, warn, thrifty)


def _dask_runner(stack: ExitStack, address: str) -> TaskRunner[Any]:
    from prefect_dask import DaskTaskRunner

    try:
        runner = stack.enter_context(DaskTaskRunner(address=address, client_kwargs={"timeout": 10}))
        runner.client.nthreads()
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Start it, or leave out --dask.") from None
    return runner
