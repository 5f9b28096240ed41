"""Whole commands, each in a process of its own on an empty lake."""

import json
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import flexclear
from benchmarks.instances import LOOK_AHEAD, QUARTER_HOUR, country, paper_sized, windows_of
from benchmarks.measure import (
    Bench,
    Finished,
    Measurement,
    cold,
    command,
    process,
    require,
    require_optimal_and_contested,
)
from benchmarks.peer_case import peer_case
from flexclear.data_lake.config.settings import load_settings
from flexclear.examples.study import START
from flexclear.models.clearing.clear import clear
from flexclear.models.market.results import Clearing
from flexclear.models.market.window import Window
from flexclear.models.solver.block_cache import BlockCache

INTERVALS_A_DAY = 96


def checked_runs(folder: Path, count: int) -> pd.DataFrame:
    market = flexclear.open(folder)
    runs = market.query("select * from runs order by start")
    require(len(runs) == count and (runs["status"] == "optimal").all(), "a window did not end optimal")
    require(len(market.query("select distinct buyer from activations")) == 2, "both operators must buy")
    return runs


def backfill(folder: Path, windows: int) -> Finished:
    return command(
        "backfill", folder, "--from", START.isoformat(), "--to", (START + windows * QUARTER_HOUR).isoformat()
    )


def _models_alone(windows: list[Window]) -> list[Clearing]:
    cache, cleared = BlockCache(), []
    for window in windows:
        started = replace(window, initial_mw=cleared[-1].binding.dispatch_mw) if cleared else window
        cleared.append(clear(started, cache=cache))
    return cleared


def a_day(bench: Bench) -> Iterator[Measurement]:
    folder = paper_sized(bench.scratch / "day", INTERVALS_A_DAY)
    whole = backfill(folder, INTERVALS_A_DAY)
    runs = checked_runs(folder, INTERVALS_A_DAY)

    windows = windows_of(folder, INTERVALS_A_DAY)
    seconds, cleared = cold(partial(_models_alone, windows))
    require_optimal_and_contested(cleared)
    require(np.array_equal(runs["objective"], [one.objective for one in cleared]), "the models alone answer otherwise")

    case = bench.scratch / "case.json"
    case.write_text(json.dumps(peer_case([window.periods[0] for window in windows], windows[0], LOOK_AHEAD)))
    peer = process(bench.peers, Path(__file__).with_name("pypsa_day.py"), case)
    cost = float((runs["tso_cost"] + runs["dso_cost"]).sum())
    # PyPSA's problem has no losses and no voltages, so it costs a little less.
    require(
        0.99 * cost < float(peer.output.partition("cost:")[2].split()[0]) <= cost,
        f"PyPSA's {peer.output[-300:]} is not near {cost}",
    )

    took = f"{whole.seconds:.1f} s"
    yield Measurement(
        "A day's backfill", took, f"PyPSA {peer.seconds:.0f} s", f"{peer.seconds / whole.seconds:.1f}× faster"
    )
    yield Measurement("The same day", took, f"models alone {seconds:.1f} s", f"{whole.seconds / seconds:.2f}× the time")
    rest = whole.seconds - runs["seconds"].sum()
    share = f"{rest / whole.seconds:.0%} of it"
    yield Measurement("The same day, all but solving", f"{rest:.1f} s", f"the whole command {took}", share)


def a_country(bench: Bench) -> Iterator[Measurement]:
    def run(feeders: int) -> tuple[pd.Series, Finished]:
        folder = country(bench.scratch / str(feeders), bench.data, feeders)
        finished = command("run", folder, "--at", START.isoformat())
        stored = checked_runs(folder, 1).iloc[0]
        require(stored["seconds"] < load_settings(folder).deadline_seconds, "the deadline had passed")
        return stored, finished

    (few, small), (many, large) = run(100), run(1000)
    for name, unit, measured, beside in (
        ("1,354 buses and 1,000 feeders, from files to the lake", "s", large.seconds, small.seconds),
        ("The same, solving alone", "s", many["seconds"], few["seconds"]),
        ("The same, rounds", "rounds", many["iterations"], few["iterations"]),
        ("The same, peak memory", "MB", large.peak_mb, small.peak_mb),
    ):
        yield Measurement(
            name, f"{measured:,.0f} {unit}", f"100 feeders {beside:,.0f} {unit}", f"{measured / beside:.1f}×"
        )


def a_month(bench: Bench) -> Iterator[Measurement]:
    finished = {}
    for days in (3, 30):
        folder = paper_sized(bench.scratch / str(days), days * INTERVALS_A_DAY)
        finished[days] = backfill(folder, days * INTERVALS_A_DAY)
        checked_runs(folder, days * INTERVALS_A_DAY)
        shutil.rmtree(folder)
    short, long = (finished[days].seconds / days / INTERVALS_A_DAY for days in (3, 30))
    small, large = (finished[days].peak_mb for days in (3, 30))
    yield Measurement("30 days, a window", f"{long:.3f} s", f"3 days {short:.3f} s", f"{long / short:.2f}× the time")
    yield Measurement("30 days, peak memory", f"{large:.0f} MB", f"3 days {small:.0f} MB", f"{large / small:.2f}×")
