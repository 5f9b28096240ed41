"""Reading and validating, beside release 1: a long file of forecasts, and `check` on the starter."""

import shutil
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

import flexclear
from benchmarks.measure import Bench, Finished, Measurement, command, require
from benchmarks.release import release_1_command
from flexclear.examples.study import START

BUSES = 100
_SETTINGS = """name = "year"
[transmission]
grid = "transmission.m"
[[feeder]]
name = "town"
grid = "town.m"
pcc_bus = 2
[sources]
forecasts = "forecasts.csv"
bids = "bids.csv"
"""
_TRANSMISSION = """function mpc = transmission
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 20 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 100 -100 1 100 1 100 0];
mpc.branch = [1 2 0 0.01 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 40 0];
"""
_STORED = "select * exclude (arrived_at, bus_name) from forecasts"


def _star_feeder() -> str:
    """A cable from the head to a busbar, which feeds 100 loads. The cable is rated below their peak."""
    loads = range(3, BUSES + 3)
    buses = [f"{bus} {3 if bus == 1 else 1} {0.2 * (bus in loads)} 0 0 0 1 1 0 20 1 1.1 0.9;" for bus in (1, 2, *loads)]
    ends = [(1, 2, 20), *((2, bus, 1) for bus in loads)]
    branches = [f"{start} {end} 0.001 0.002 0 {mva} 0 0 0 0 1 -360 360;" for start, end, mva in ends]
    tables = {"bus": buses, "gen": ["1 0 0 100 -100 1 10 1 100 -100;"], "branch": branches}
    body = "".join(f"mpc.{name} = [\n" + "\n".join(rows) + "\n];\n" for name, rows in tables.items())
    return f"function mpc = town\nmpc.version = '2';\nmpc.baseMVA = 10;\n{body}"


def long_forecasts(folder: Path, days: int) -> float:
    """A market with a row for each bus and quarter-hour, bus by bus, and START in the middle. Gives their sum in MW."""
    starts = pd.date_range(START - timedelta(days // 2), periods=96 * days, freq="15min")
    shape = 0.19 + 0.03 * np.cos((starts - START) / timedelta(1) * 2 * np.pi).to_numpy()
    p_mw = (shape * np.random.default_rng(0).uniform(0.8, 1.2, (BUSES, len(starts)))).round(3).ravel()
    rows = {
        "start": pa.concat_arrays([pa.array(starts.strftime("%Y-%m-%dT%H:%MZ"))] * BUSES),
        "network": pa.repeat("town", len(p_mw)),
        "bus": np.arange(3, BUSES + 3).repeat(len(starts)),
        "kind": pa.repeat("load", len(p_mw)),
        "p_mw": p_mw,
    }
    folder.mkdir(parents=True)
    with (folder / "forecasts.csv").open("wb") as stream:
        stream.write(",".join(rows).encode() + b"\n")
        arrow_csv.write_csv(pa.table(rows), stream, arrow_csv.WriteOptions(include_header=False, quoting_style="none"))
    span = f"{START.isoformat()},{(START + timedelta(1)).isoformat()}"
    bids = "bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price\n"
    (folder / "bids.csv").write_text(f"{bids}store,{span},Depot,town,2,battery,turn_down,5,80\n")
    (folder / "transmission.m").write_text(_TRANSMISSION)
    (folder / "town.m").write_text(_star_feeder())
    (folder / "market.toml").write_text(_SETTINGS)
    return float(p_mw.sum())


def a_year_of_forecasts(bench: Bench) -> Iterator[Measurement]:
    ours, theirs, days = bench.scratch / "now", bench.scratch / "then", 365
    total_mw = long_forecasts(ours, days)
    shutil.copytree(ours, theirs)
    now = command("run", ours, "--at", START.isoformat())
    then = release_1_command(bench, "run", theirs, "--at", START.isoformat())

    markets = flexclear.open(ours), flexclear.open(theirs)
    stored = f"select count(*) as rows, sum(p_mw) as mw, bit_xor(hash(one)) as digest from ({_STORED}) one"
    found, expected = (market.query(stored).iloc[0:1].to_dict("records")[0] for market in markets)
    require(found["rows"] == BUSES * 96 * days and np.isclose(found["mw"], total_mw), "the file is not stored whole")
    require(found["digest"] == expected["digest"], "release 1 stores other rows")
    bought, before = (market.query("select sum(mw) as mw from activations")["mw"][0] for market in markets)
    require(bought > 0 and np.isclose(bought, before, rtol=1e-3), f"{bought} MW was bought, and {before} by release 1")

    name = f"`run` on a year of forecasts for {BUSES} buses, {(ours / 'forecasts.csv').stat().st_size / 1e6:.0f} MB"
    ratio = f"{now.seconds / then.seconds:.2f}× the time"
    yield Measurement(name, f"{now.seconds:.1f} s", f"release 1 {then.seconds:.1f} s", ratio)
    ratio = f"{now.peak_mb / then.peak_mb:.2f}×"
    yield Measurement("Its peak memory", f"{now.peak_mb:,.0f} MB", f"release 1 {then.peak_mb:,.0f} MB", ratio)


def _findings(check: Finished) -> list[str]:
    """What both releases print. This one has two more sections, and words one note differently."""
    kept = (part for part in check.output.split("\n\n") if not part.startswith(("How each file", "Feeder limits")))
    return sorted(line for part in kept for line in part.replace("not all studied", "not studied").splitlines())


def check_on_the_starter(bench: Bench) -> Iterator[Measurement]:
    """Release 1 writes the starter, since it does not know today's settings."""
    folder = bench.scratch / "starter"
    release_1_command(bench, "init", folder)
    words = "check", folder, "--from", START.isoformat()
    pairs = [(command(*words), release_1_command(bench, *words)) for _ in range(3)]
    for ours, theirs in pairs:
        require("in 3,000 of 3,000 intervals" in ours.output, "not every interval was studied")
        require(_findings(ours) == _findings(theirs), "release 1 reports otherwise")
    now, then = (median(one.seconds for one in side) for side in zip(*pairs, strict=True))
    ratio = f"{now / then:.2f}× the time"
    yield Measurement("`check` on the starter, median of 3", f"{now:.1f} s", f"release 1 {then:.1f} s", ratio)
