"""The default method on markets whose feeders have several binding limits, and set the price behind full lines."""

import json
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.families import Family, behind_full_lines
from benchmarks.instances import windows_of
from benchmarks.measure import Bench, Finished, Measurement, cold, compile_source, process, require
from benchmarks.release import release_1_python
from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import linearise_window
from flexclear.models.clearing.clear import clear
from flexclear.models.dso.milp_search import search_by_milp
from flexclear.models.dso.regions.search import search_regions
from flexclear.models.dso.subproblem import Subproblem
from flexclear.models.market.results import Clearing
from flexclear.models.market.window import Window
from flexclear.models.solver import separate_parts
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.solver.program import Solver
from flexclear.models.tolerances import allowed_gap

DEADLINE_SECONDS = 300
RELEASE_1_SECONDS = 75
_LEAST_BINDING = 3
_A_PRICE = 120.0  # among the bids'


def _folders(bench: Bench, family: Family, draws: int) -> list[Path]:
    name = "-".join(map(str, vars(family).values()))
    return [behind_full_lines(bench.scratch / f"{name}-{seed}", bench.data, family, seed) for seed in range(draws)]


def _windows(bench: Bench, family: Family, draws: int = 1) -> list[Window]:
    windows = [windows_of(folder, look_ahead=family.look_ahead)[0] for folder in _folders(bench, family, draws)]
    clear(_of_periods(windows[0], 0, 1), model="common")  # loads what is loaded on first use
    return windows


def _cleared(window: Window) -> tuple[float, Clearing]:
    seconds, clearing = cold(partial(clear, window, deadline_seconds=DEADLINE_SECONDS))
    require(clearing.status == "optimal" and seconds < DEADLINE_SECONDS, "a window did not end optimal in time")
    return seconds, clearing


def _spread(seconds: Sequence[float]) -> str:
    return f"{sum(seconds):.1f} s; median {median(seconds):.1f}, worst {max(seconds):.1f}"


class _Run(NamedTuple):
    seconds: float
    status: str
    objective: float
    lower_bound: float  # these two are of the first linearisation
    upper_bound: float


def _runs(finished: Finished) -> list[_Run]:
    lines = (line.partition(" ") for line in finished.output.splitlines())
    return [_Run(*json.loads(figures)) for word, _, figures in lines if word == "cleared"]


def sixty_bids(bench: Bench) -> Iterator[Measurement]:
    folders, script = _folders(bench, Family(60), 10), Path(__file__).with_name("clear_folders.py")
    copies = [shutil.copytree(folder, bench.scratch / "copies" / folder.name) for folder in folders]
    compile_source()
    ours = _runs(process(sys.executable, "-P", script, DEADLINE_SECONDS, *folders))
    theirs = _runs(release_1_python(bench, "-P", script, RELEASE_1_SECONDS, *copies))
    for own, other in zip(ours, theirs, strict=True):
        gap = allowed_gap(own.objective)
        require(own.status == "optimal", "a window did not end optimal")
        require(other.lower_bound - gap <= own.upper_bound <= other.upper_bound + gap, f"{own} is not within {other}")
        require(other.status != "optimal" or abs(own.objective - other.objective) <= gap, f"{own} is not {other}")
    now, then = ([run.seconds for run in runs] for runs in (ours, theirs))
    stopped = sum(run.status != "optimal" for run in theirs)
    beside = f"release 1: {_spread(then)}; {stopped} stopped at {RELEASE_1_SECONDS} s"
    yield Measurement(
        "60 bids behind a full line, 10 draws", _spread(now), beside, f"{sum(then) / sum(now):.1f}× faster"
    )


def _drawn(bench: Bench, family: Family, draws: int) -> tuple[list[Window], str]:
    """The windows, and how many limits bind. The first's first block must have the optimum of its MILP."""
    windows, binding = _windows(bench, family, draws), []
    for window in windows:
        _, alone = linearise_window(window, JobRunner())
        room = (dso.linear.block.h - dso.linear.block.G @ dso.bought for dso in alone.values())
        binding.append(max(int((own <= 2 * tolerances.MILP_ROOM).sum()) for own in room))
        if window is windows[0]:
            block, asked = next(iter(alone.values())).linear.block, Subproblem(1.0, _A_PRICE)
            found = search_regions(block, asked)
            agreed = found is not None and abs(found.bound - search_by_milp(block, asked).bound) <= tolerances.SAME_COST
            require(agreed, "a block's MILP answers otherwise")
    require(min(binding) >= _LEAST_BINDING, "too few limits bind")
    return windows, f"{min(binding)} to {max(binding)} limits bind"


def many_bids(bench: Bench) -> Iterator[Measurement]:
    (small, _), (large, limits) = (_drawn(bench, Family(bids), 10) for bids in (60, 200))
    few, many = ([_cleared(window)[0] for window in windows] for windows in (small, large))
    ratio = f"{sum(many) / sum(few):.1f}× the time"
    yield Measurement(f"200 bids, 10 draws; {limits}", _spread(many), f"60 bids: {_spread(few)}", ratio)


def other_families(bench: Bench) -> Iterator[Measurement]:
    for name, family, draws in (
        ("20 bids", Family(20), 5),
        ("60 bids, 30% of them shaped", Family(60, shaped=0.3), 5),
        ("60 bids, all shaped", Family(60, shaped=1.0), 5),
        ("20 bids, 3 of them limited batteries", Family(20, batteries=3), 5),
        ("60 bids, 3 of them limited batteries", Family(60, batteries=3), 2),
    ):
        windows, limits = _drawn(bench, family, draws)
        runs = (cold(partial(clear, window, deadline_seconds=DEADLINE_SECONDS)) for window in windows)
        seconds, cleared = zip(*runs, strict=True)
        proven = sum(one.status == "optimal" for one in cleared)
        require(proven == draws or family.batteries > 0, "a window did not end optimal")
        ended = f"{proven} optimal, the largest gap {max(one.objective - one.lower_bound for one in cleared):.2f}"
        yield Measurement(f"{name}, {draws} draws; {limits}", f"{_spread(seconds)}; {ended}", "", "")


def _of_periods(window: Window, first: int, count: int) -> Window:
    periods = enumerate(window.periods[first : first + count])
    return replace(window, periods=tuple(replace(one, offset=at, parent=at - 1 if at else None) for at, one in periods))


def _of_feeders(window: Window, first: int, count: int) -> Window:
    periods = (replace(one, feeders=one.feeders[first : first + count]) for one in window.periods)
    return replace(window, periods=tuple(periods))


def _first_optimum(clearing: Clearing) -> float:
    """On the first linearisation, which a window shares with its parts."""
    return [one.upper_bound for one in clearing.rounds if one.ac_round == 1][-1]


def _beside_its_parts(name: str, whole: Window, parts: list[Window], part: str, shared: float = 0.0) -> Measurement:
    """Nothing joins the parts, so their optima must add up to the whole's. Each has the `shared` cost in it."""
    (seconds, clearing), (each, cleared) = _cleared(whole), zip(*map(_cleared, parts), strict=True)
    total = sum(map(_first_optimum, cleared)) - (len(parts) - 1) * shared
    gaps = sum(allowed_gap(one.objective) for one in (clearing, *cleared))
    require(abs(_first_optimum(clearing) - total) <= gaps, f"{_first_optimum(clearing)} is not the parts' {total}")
    beside = f"{part}: mean {mean(each):.2f} s, median {median(each):.2f}, worst {max(each):.2f}"
    return Measurement(name, f"{seconds:.1f} s", beside, f"{seconds / mean(each):.1f}× the time")


def a_day_ahead(bench: Bench) -> Iterator[Measurement]:
    (window,) = _windows(bench, Family(20, look_ahead=96))
    parts = [_of_periods(window, first, 4) for first in range(0, 96, 4)]
    yield _beside_its_parts("A look-ahead of 96, with 20 bids", window, parts, "its 24 windows of 4")


def many_price_setters(bench: Bench) -> Iterator[Measurement]:
    (window,) = _windows(bench, Family(20, feeders=100))
    parts = [_of_feeders(window, first, 10) for first in range(0, 100, 10)]
    shared = clear(_of_feeders(window, 0, 0)).objective
    yield _beside_its_parts("100 feeders behind 20 full lines", window, parts, "its 10 sets of 10", shared)


def own_branch_and_bound(bench: Bench) -> Iterator[Measurement]:
    """On every program that the master has it search."""
    windows = _windows(bench, Family(20, feeders=10)) + _windows(bench, Family(20, look_ahead=16))
    with patch.object(separate_parts, "search_whole", wraps=separate_parts.search_whole) as searched:
        for window in windows:
            _cleared(window)
    asked = [call.args[:2] for call in searched.call_args_list]
    ours, found = cold(lambda: [separate_parts.search_whole(program, gap, inf) for program, gap in asked])
    theirs, by_highs = cold(lambda: [Solver(program, presolve=True, gap=gap).solve() for program, gap in asked])
    for (_, gap), own, other in zip(asked, found, by_highs, strict=True):
        require(other is not None and abs(own.objective - other.objective) <= 2 * gap, "HiGHS answers otherwise")
    name = f"The master's own branch and bound, {len(asked)} programs"
    yield Measurement(name, f"{ours:.2f} s", f"HiGHS's: {theirs:.2f} s", f"{theirs / ours:.1f}× faster")
