"""The default method beside other ways to solve the same linearised window."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.instances import country, paper_sized, windows_of
from benchmarks.measure import Bench, Measurement, cold, require, require_optimal_and_contested
from flexclear.models.clearing.ac_loop import linearise_window
from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.solve_linear import WindowSolution, solve_linear
from flexclear.models.market.window import Feeder, Window
from flexclear.models.methods.paper import combinations, gdp
from flexclear.models.methods.registry import new_method
from flexclear.models.solver.context import Deadline, SolveContext
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.master import Master

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from support.random_markets import random_window

SCIP_SECONDS = 120
MILP_SECONDS = 20


def by_interface(window: Window) -> WindowSolution:
    context = SolveContext()
    solution = solve_linear(
        Master(linearise_window(window, context.jobs)[0]), DESIGNS["embedded"], new_method("interface"), context
    )
    require(solution.objective - solution.lower_bound <= allowed_gap(solution.objective), "the gap is not closed")
    return solution


def _both_buy(solution: WindowSolution) -> bool:
    by_tso, by_both = (sum(mw.sum() for mw in part.values()) for part in (solution.tso_mw, solution.bought_mw))
    return 0.01 < by_tso < by_both - 0.01


def _agrees(solution: WindowSolution, lower: float, upper: float) -> bool:
    """Our optimum must lie within a peer's bounds. Returns whether those had met."""
    gap = allowed_gap(solution.objective)
    require(lower - gap <= solution.objective <= upper + gap, f"{solution.objective} is not in [{lower}, {upper}]")
    return upper - lower <= gap


def _scip_bounds(window: Window) -> tuple[float, float]:
    context = SolveContext(deadline=Deadline(time.time() + SCIP_SECONDS))
    gdp.solve(linearise_window(window, context.jobs)[0], context)
    last = context.log.rounds[-1]
    return last.lower_bound, last.upper_bound


def against_scip(bench: Bench) -> Iterator[Measurement]:
    def paper_window(seed: int) -> Window:
        return windows_of(paper_sized(bench.scratch / str(seed), 1, seed))[0]

    ours, theirs, ended = [], [], 0
    for window, seconds, solution in _draws(paper_window, 10):
        scip_seconds, (lower, upper) = cold(partial(_scip_bounds, window))
        ended += _agrees(solution, lower, upper)
        ours.append(seconds)
        theirs.append(scip_seconds)
    ratio = median(scip / own for scip, own in zip(theirs, ours, strict=True))
    beside = f"SCIP {median(theirs):.1f} s; it ended on {ended} of 10"
    yield Measurement("A window of the paper's size", f"{median(ours):.2f} s", beside, f"{ratio:.0f}× faster")


def _one_milp(window: Window) -> combinations.Cut:
    linear, _ = linearise_window(window, JobRunner())
    problem = combinations.window_milp(linear, window.places(0)[0], [])
    return combinations.calculate_cut(problem, time.time() + MILP_SECONDS, ())


def _congested(seed: int) -> Window:
    """Ratings are 0.85 to 1.3 of the usual flow, so at 1.25 times the load most rated branches are overloaded."""
    window = random_window(seed, periods=8, feeders=2, buses=8, bids=10, lossy=True, congested=True)

    def loaded(feeder: Feeder) -> Feeder:
        return replace(feeder, load_mw=1.25 * feeder.load_mw, load_mvar=1.25 * feeder.load_mvar)

    periods = (replace(period, feeders=tuple(map(loaded, period.feeders))) for period in window.periods)
    return replace(window, periods=tuple(periods))


def _draws(window_of: Callable[[int], Window], count: int) -> Iterator[tuple[Window, float, WindowSolution]]:
    """The first draws in which both operators buy, each with the default method's time and answer."""
    for window in map(window_of, itertools.count()):
        seconds, solution = cold(partial(by_interface, window))
        if _both_buy(solution):
            yield window, seconds, solution
            if (count := count - 1) == 0:
                return


def against_one_milp(bench: Bench) -> Iterator[Measurement]:
    ours, theirs, ended = 0.0, 0.0, 0
    for window, seconds, solution in _draws(_congested, 10):
        milp_seconds, found = cold(partial(_one_milp, window))
        ended += _agrees(solution, found.bound, found.objective)
        ours, theirs = ours + seconds, theirs + milp_seconds
    name = "10 small congested markets, 8 intervals"
    yield Measurement(
        name, f"{ours:.1f} s", f"one MILP {theirs:.0f} s; it ended on {ended} of 10", f"{theirs / ours:.1f}× faster"
    )


def cost_of_the_parts(bench: Bench) -> Iterator[Measurement]:
    """How a large window's time divides between the mapped tasks and the rest."""
    for feeders in (10, 100):
        (window,) = windows_of(country(bench.scratch / str(feeders), bench.data, feeders))
        mapped: list[float] = []
        seconds, clearing = cold(partial(clear, window, mapper=partial(_timed_map, mapped)))
        require_optimal_and_contested([clearing])
        each = f"{1000 * sum(mapped) / (feeders * len(window.periods)):.0f} ms a block"
        rest = f"master and the rest {seconds - sum(mapped):.1f} s"
        yield Measurement(f"{feeders} feeders, in parts", f"blocks {sum(mapped):.1f} s", rest, each)


def _timed_map(seconds: list[float], function: Callable[[Any], Any], jobs: Sequence[Any], names: object) -> list[Any]:
    started = time.perf_counter()
    results = [function(job) for job in jobs]
    seconds.append(time.perf_counter() - started)
    return results
