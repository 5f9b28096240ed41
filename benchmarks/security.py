"""What AC physics and outages cost in time."""

import json
import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import flexclear
from benchmarks.instances import country, paper_sized, windows_of
from benchmarks.measure import Bench, Measurement, cold, command, process, require
from benchmarks.peer_case import peer_case
from benchmarks.processes import INTERVALS_A_DAY, backfill, checked_runs
from flexclear.data_lake.config.settings import load_settings
from flexclear.examples.study import START
from flexclear.models.clearing.clear import clear
from flexclear.models.market.window import Security

_REPEATS = 5
_PYPSAS_OPTIMUM = 96_078.28


def a_secure_day(bench: Bench) -> Iterator[Measurement]:
    seconds, solving = {}, {}
    for secure in (False, True):
        folder = paper_sized(bench.scratch / str(secure), INTERVALS_A_DAY, ac=secure, outages=secure)
        seconds[secure] = backfill(folder, INTERVALS_A_DAY).seconds
        runs = checked_runs(folder, INTERVALS_A_DAY)
        require(runs["secure"].all(), "an interval was not secure")
        solving[secure] = runs["seconds"].sum()
    require(len(flexclear.open(folder).query("from binding_limits where outage is not null")) > 0, "no outage binds")
    for name, taken in (("A day with AC and outages", seconds), ("The same, solving alone", solving)):
        ratio = f"{taken[True] / taken[False]:.2f}× the time"
        yield Measurement(name, f"{taken[True]:.1f} s", f"with neither {taken[False]:.1f} s", ratio)


def a_secure_country(bench: Bench) -> Iterator[Measurement]:
    for factor in (1.5, 1.0):
        folder = country(bench.scratch / str(factor), bench.data, feeders=10)
        keys = f'[transmission]\nphysics = "ac"\ncontingencies = "all"\npost_outage_rating = {factor}'
        (folder / "market.toml").write_text((folder / "market.toml").read_text().replace("[transmission]", keys))
        whole = command("run", folder, "--at", START.isoformat())
        seconds = checked_runs(folder, 1)["seconds"][0]
        deadline = load_settings(folder).deadline_seconds
        yield Measurement(
            f"1,354 buses and 10 feeders, AC and every outage at {factor}",
            f"{seconds:.0f} s; the whole command {whole.seconds:.0f} s and {whole.peak_mb:.0f} MB",
            f"the deadline {deadline:.0f} s",
            f"{seconds / deadline:.2f} of it",
        )


def outages_against_pypsa(bench: Bench) -> Iterator[Measurement]:
    """PyPSA has one rating for before and after an outage, so both are 1.5 times the file's."""
    folder = bench.scratch / "case118"
    folder.mkdir()
    (folder / "grid.m").write_bytes((bench.data / "grids" / "pglib_opf_case118_ieee.m").read_bytes())
    (folder / "market.toml").write_text('interval_minutes = 60\n[transmission]\ngrid = "grid.m"\n')
    (window,) = windows_of(folder)
    period = window.periods[0]
    rating = 1.5 * period.transmission.grid.rating_from_mva
    grid = replace(period.transmission.grid, rating_from_mva=rating, rating_to_mva=rating)
    period = replace(period, transmission=replace(period.transmission, grid=grid))
    window = replace(window, periods=(period,), security=Security(outages="all"))

    times, clearings = zip(*(cold(partial(clear, window)) for _ in range(_REPEATS)), strict=True)
    whole = [number for number, outage in enumerate(clearings[0].outages) if not outage.splits]
    case = bench.scratch / "case.json"
    case.write_text(json.dumps(peer_case([period], window, 1) | {"outages": whole, "repeats": _REPEATS}))
    output = process(bench.peers, Path(__file__).with_name("pypsa_outages.py"), case).output
    cost, peer_seconds = map(float, output.partition("cost and seconds:")[2].split()[:2])
    require(np.allclose([cost, clearings[0].objective], _PYPSAS_OPTIMUM, atol=0.01, rtol=0), "the costs differ")
    seconds = statistics.median(times)
    ratio = f"{peer_seconds / seconds:.0f}× faster"
    yield Measurement("177 outages on 118 buses", f"{seconds:.3f} s", f"PyPSA {peer_seconds:.2f} s", ratio)
