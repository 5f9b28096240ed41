"""Solves blocks in Prefect mapped tasks: on a thread, in local processes, or on a Dask cluster."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from math import ceil
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flexclear.data_lake.errors import InputError
from flexclear.models.solver.jobs import JobNames
from flexclear.models.solver.program import solves_end
from flexclear.tasks.run.worker import Solved, prepare, solve_batch

Function = Callable[[Any], Any]
TASK_SECONDS = 0.2  # the work that makes a task worth its overhead: 7 ms on a thread, and 100 ms on Dask
TASKS_PER_WORKER = 16
DASK_PATIENCE_SECONDS = 30.0
FEEDERS_NAMED = 3


class Batch:
    """Jobs for one task. It is no dataclass, since Prefect would search one for futures."""

    def __init__(self, name: str, function: Function, jobs: Sequence[Any]) -> None:
        self.name, self.function, self.jobs = name, function, jobs
        self.ends_at = solves_end()
        self.pool: Executor | None = None

    def solve_here(self) -> Solved:
        return solve_batch(self.function, self.jobs, self.ends_at)


def batch_name(step: str, feeders: Sequence[str], round: str | None) -> str:
    """As Prefect's UI shows it: "cut north, south: round 2"."""
    distinct = list(dict.fromkeys(feeders))
    more = f" and {len(distinct) - FEEDERS_NAMED} more" if len(distinct) > FEEDERS_NAMED else ""
    return f"{step} {', '.join(distinct[:FEEDERS_NAMED])}{more}" + (f": {round}" if round else "")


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

    def __init__(self, runner: TaskRunner[Any], workers: int, warn: Callable[[str], None], thrifty: bool) -> None:
        self._runner, self._workers, self._warn, self._thrifty = runner, workers, warn, thrifty
        self._job_seconds: dict[Function, float] = {}

    def __call__(self, function: Function, jobs: Iterable[Any], names: JobNames) -> list[Any]:
        jobs = list(jobs)
        if not jobs:
            return []
        count = self._task_count(function, len(jobs))
        # Dealt out like cards, since neighbours tend to be equally hard.
        hands = (slice(first, None, count) for first in range(count))
        batches = [
            Batch(batch_name(names.step, names.feeders[hand], names.round), function, jobs[hand]) for hand in hands
        ]
        solved = self._map(batches) if batches else [solve_batch(function, jobs, solves_end())]
        if not isinstance(function, partial):  # one of those is new each time, and holds a window's arrays
            self._job_seconds[function] = sum(each.seconds for each in solved) / len(jobs)
        results: list[Any] = [None] * len(jobs)
        for first, each in enumerate(solved):
            results[first :: len(solved)] = each.results
        return results

    def _task_count(self, function: Function, jobs: int) -> int:
        """0 when the jobs are done sooner than handed over."""
        most = min(jobs, TASKS_PER_WORKER * self._workers)
        if function not in self._job_seconds:
            # So many jobs are quick ones, and even out among few tasks.
            return most if jobs < 2 * TASKS_PER_WORKER * self._workers else 2 * self._workers
        worth = self._job_seconds[function] * jobs / TASK_SECONDS
        if self._thrifty and worth < (1.0 if self._workers == 1 else 0.2):
            return 0
        return min(most, self._workers * ceil(worth / self._workers)) or 1

    def _map(self, batches: list[Batch]) -> list[Solved]:
        futures = self._submit(batches)
        futures.wait()
        return [future.result() for future in futures]

    def _submit(self, batches: list[Batch]) -> Any:
        return self._runner.map(cut, {"batch": batches})  # type: ignore[arg-type]


class ProcessMapper(BlockMapper):
    """Each task hands its batch to a process that stays alive, with its imports, from window to window."""

    def _pool(self) -> Executor:
        from loky import get_reusable_executor  # replaces a pool that has lost a worker

        single = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return get_reusable_executor(self._workers, timeout=600, initializer=prepare, env=single)

    def warm_up(self) -> None:
        self._pool().submit(int)

    def _map(self, batches: list[Batch]) -> list[Solved]:
        pool = self._pool()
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

    def _submit(self, batches: list[Batch]) -> Any:
        # Prefect sends the calling task's arguments along with each task, and those hold locks and whole windows.
        caller = TaskRunContext.get()
        with caller.model_copy(update={"parameters": {}}) if caller else nullcontext():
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
        give_up = time.monotonic() + max(DASK_PATIENCE_SECONDS, 5 * self._expected_seconds(batches))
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

    def _expected_seconds(self, batches: list[Batch]) -> float:
        return sum(self._job_seconds.get(batch.function, 0.0) * len(batch.jobs) for batch in batches) / self._workers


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
            # Spare threads keep the next batch queued while Prefect records the last.
            mapper = ProcessMapper(stack.enter_context(ThreadPoolTaskRunner(2 * workers)), workers, warn, thrifty)
            mapper.warm_up()
            yield mapper


def _dask_runner(stack: ExitStack, address: str) -> TaskRunner[Any]:
    from prefect_dask import DaskTaskRunner

    try:
        runner = stack.enter_context(DaskTaskRunner(address=address, client_kwargs={"timeout": 10}))
        runner.client.nthreads()
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Start it, or leave out --dask.") from None
    return runner
