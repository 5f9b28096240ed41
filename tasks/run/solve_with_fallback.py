"""Clears a window by its deadline, and falls back if that fails."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf
from time import perf_counter, time
from typing import Any

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.memory import explained, worth_a_traceback
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import show_time
from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.market.results import Clearing, MethodError, SolverError
from flexclear.models.market.window import Window
from flexclear.models.solver.block_cache import BlockCache
from flexclear.models.solver.program import solves_end_by
from flexclear.tasks.run.options import LIVE
from flexclear.tasks.window.label_history import LabelHistory

GRACE_SECONDS = 15.0
_LONGEST_TIMER_SECONDS = 1e8


@dataclass(frozen=True)
class SolvedWindow:
    """A window's clearing, and the fallback that gave it if the model failed."""

    clearing: Clearing
    fallback: str | None = None  # sequential, plan or merit_order
    reason: str | None = None


def solve_window(
    window: Window,
    start: datetime,
    settings: Settings,
    method: str,
    history: LabelHistory,
    mapper: Callable[..., list[Any]] | None = None,
    block_cache: BlockCache | None = None,
) -> SolvedWindow:
    """The model's solution; else the sequential model's; else the last plan for this interval."""
    began = perf_counter()
    # A method needs time past its deadline, to finish its best solution.
    allowed = min(1.25 * settings.deadline_seconds + GRACE_SECONDS, _LONGEST_TIMER_SECONDS)
    failures: list[str] = []
    for model in dict.fromkeys((settings.model, "sequential")):
        try:
            with solves_end_by(time() + allowed), _watchdog(allowed) if history.label == LIVE else nullcontext():
                clearing = clear(
                    window,
                    model=model,
                    method=None if failures else method,
                    deadline_seconds=settings.deadline_seconds,
                    mapper=None if failures else mapper,  # the workers may be what failed
                    cache=None if failures else block_cache,
                )
        except MethodError as error:  # the user asked for what cannot be done, and no fallback should hide that
            raise InputError(str(error)) from None
        except Exception as caught:  # the interval needs a dispatch even if the fault is ours
            fault = explained(caught)
            cause = str(fault) if isinstance(fault, SolverError | MemoryError) else f"{type(fault).__name__}: {fault}"
            failures.append(f"The {model} model failed: {cause.rstrip('.')}.")
            logging.getLogger("flexclear").warning("%s", failures[-1], exc_info=worth_a_traceback())
            continue
        if not failures:
            return SolvedWindow(clearing)
        solved = SolvedWindow(clearing, "sequential", "The sequential model was used instead.")
        break
    else:
        solved = last_plan(window, start, settings, history)
    # The stand-in's bound says nothing of the model that was asked for.
    clearing = replace(solved.clearing, status="failed", lower_bound=-inf, seconds=perf_counter() - began)
    return SolvedWindow(clearing, solved.fallback, " ".join([*failures, str(solved.reason)]))


@contextmanager
def _watchdog(allowed: float) -> Iterator[None]:
    """Interrupts a method that overruns outside its solves."""
    from prefect.utilities.timeout import timeout

    try:
        with timeout(allowed):
            yield
    except TimeoutError:
        raise SolverError(f"it was still running after {allowed:,.0f} s") from None


def last_plan(window: Window, start: datetime, settings: Settings, history: LabelHistory) -> SolvedWindow:
    """What the latest solved window meant to do in this interval; with none, generators in merit order."""
    for back in range(1, settings.look_ahead):
        earlier = start - back * settings.interval
        run = history.run(earlier)
        if run is None or run["fallback"] in ("plan", "merit_order"):
            continue
        bought, dispatch, prices = (
            [
                row
                for row in history.table(name, earlier, earlier + settings.interval).to_pylist()
                if row["start"] == start
            ]
            for name in ("activations_lookahead", "dispatch_lookahead", "prices_lookahead")
        )
        if prices:
            likeliest = max(prices, key=lambda row: row["probability"])["scenario"]
            clearing = follow_plan(
                window,
                {(r["network"], r["provider"], r["bid_id"], r["buyer"]): r["mw"] for r in _of(bought, likeliest)},
                {row["generator"]: row["mw"] for row in _of(dispatch, likeliest)},
                {(row["network"], row["bus"]): row["price"] for row in _of(prices, likeliest)},
            )
            made = show_time(earlier, settings.timezone)
            return SolvedWindow(clearing, "plan", f"The indicative plan of the window at {made} was followed instead.")
    reason = "No earlier window has a plan for this interval, so generators run in merit order."
    return SolvedWindow(follow_plan(window, {}, {}, {}), "merit_order", reason)


def _of(rows: list[Row], scenario: str | None) -> list[Row]:
    return [row for row in rows if row["scenario"] == scenario]
