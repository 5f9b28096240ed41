"""How often limits hold with `confidence`, on real forecast errors, and what that costs beside a flat margin.

    python -m benchmarks.margins DATA_FOLDER [--gate MINUTES] [--network town|transmission] [--correct]

DATA_FOLDER is that of benchmarks.uncertainty. The first day only gives past errors. The rest are cleared, each
interval with what was known at its gate closure, and then verified. PV is scored in daylight only.

Each series is put behind one branch that is always at its rating. The flat margin is a lower rating, chosen in
hindsight as the least that holds as often.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from uuid import uuid4

import numpy as np
import pandas as pd

import flexclear
from benchmarks.in_process import clear_span
from benchmarks.uncertainty import ALWAYS, SERIES, Published, read
from flexclear.examples.starter import starter
from flexclear.models.tolerances import RATING_SHARE

CONFIDENCES = (0.8, 0.9, 0.95, 0.99)
# The series' scale, and the branch with its rating. In the feeder the mean load is 10 MW, and PV peaks at 3 MW.
NETWORKS = {"town": (0.1, "2,3", 7.0), "transmission": (1.0, "1,3", 35.0)}
SETTINGS = """\
interval_minutes = {minutes}
look_ahead = 1
gate_closure_minutes = {gate}
[transmission]
grid = "transmission.m"
[[feeder]]
name = "town"
grid = "town.m"
pcc_bus = 2
voltage_limits_pu = [0.9, 1.1]
[sources]
forecasts = ["forecasts.csv", "steady.csv"]
actuals = "actuals.csv"
bids = "bids.csv"
branches = "branches.csv"
"""


def write_market(folder: Path, series: Published, mw: pd.DataFrame, network: str, gate: int) -> None:
    """Load draws through the branch. PV exports through it, beside steady wind that alone would fill it."""
    scale, _, rating = NETWORKS[network]
    for name, column in (("forecasts", "forecast"), ("actuals", "actual")):
        rows = {"start": mw.index, "network": network, "bus": 3, "kind": series.kind, "p_mw": mw[column] * scale}
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    steady = {("transmission", 2, "load"): 100.0, ("town", 3, "load"): 0.0}
    steady[network, 3, "wind"] = (rating if network == "town" else 3 * rating) * (series.kind == "pv")
    if series.kind == "pv":
        steady |= {("transmission", 1, "load"): 200.0, ("transmission", 2, "load"): 0.0}
    else:
        steady.pop((network, 3, "load"), None)
    direction = "turn_up" if series.kind == "pv" else "turn_down"
    texts = {
        "market.toml": SETTINGS.format(minutes=series.minutes, gate=gate),
        "steady.csv": "start,end,network,bus,kind,p_mw\n"
        + "".join(f"{ALWAYS},{name},{bus},{kind},{p_mw}\n" for (name, bus, kind), p_mw in steady.items()),
        "bids.csv": "bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price\n"
        f"store,{ALWAYS},Store,{network},3,battery,{direction},{150 * scale},120\n",
    }
    for file, text in texts.items():
        (folder / file).write_text(text)
    for file in ("transmission.m", "town.m"):
        (folder / file).write_bytes(starter().files[file])


def outcome(folder: Path, mw: pd.DataFrame, network: str, flat_mw: float = 0.0, **keys: object) -> pd.DataFrame:
    """For each interval that is scored: its cost, whether the limits held, and the branch's real loading."""
    _, ends, rating = NETWORKS[network]
    ratings = {("transmission", pair): 999.0 for pair in ("1,2", "1,3", "2,3")} | {(network, ends): rating - flat_mw}
    lines = "".join(f"{name},{pair},{mva}\n" for (name, pair), mva in ratings.items())
    (folder / "branches.csv").write_text("network,from_bus,to_bus,rating_mva\n" + lines)
    first, last, label = mw.index[0] + pd.Timedelta(days=1), mw.index[-1], uuid4().hex
    clearer = clear_span(folder, first.to_pydatetime(), (last + pd.Timedelta(minutes=1)).to_pydatetime(), label, **keys)
    clearer.verify(first.to_pydatetime(), last.to_pydatetime())
    rows = flexclear.open(folder).query(
        """SELECT start, tso_cost + dso_cost AS cost, margin_cost, secure AND status = 'optimal' AS sound,
            within_limits AS held, max_loading * ? AS loading
        FROM runs JOIN actual_checks USING (label, start) WHERE label = ? AND network = ? ORDER BY start""",
        [1 - flat_mw / rating, label, network],
    )
    if not rows["sound"].all():
        raise SystemExit("An interval was not secure and optimal, so its cost would mislead.")
    return rows[mw["forecast"][first:].to_numpy() > 0]


def scores(folder: Path, mw: pd.DataFrame, network: str, corrected: bool) -> Iterator[dict[str, object]]:
    plain, rating = outcome(folder, mw, network, correct_forecasts=corrected), NETWORKS[network][2]

    def row(confidence: float | None, rows: pd.DataFrame) -> dict[str, object]:
        shares = {"held": rows["held"].mean(), "with no tolerance": (rows["loading"] <= 1).mean()}
        return {"asked": confidence, "intervals": len(rows)} | {name: f"{one:.1%}" for name, one in shares.items()}

    yield row(None, plain)
    for confidence in CONFIDENCES:
        found = outcome(folder, mw, network, confidence=confidence, correct_forecasts=corrected)
        # The flat margin, in steps of the overloads that are left, since losses bend its effect a little.
        flat, flat_mw, held = plain, 0.0, int(found["held"].sum())
        while (over := np.sort(flat["loading"])[held - 1] - 1 - RATING_SHARE) > 0:
            flat_mw += (over + 1e-4) * rating
            flat = outcome(folder, mw, network, flat_mw, correct_forecasts=corrected)
        costs = {"cost": found["margin_cost"].sum(), "flat cost": flat["cost"].sum() - plain["cost"].sum()}
        yield (
            row(confidence, found)
            | {name: f"{one:,.0f}" for name, one in costs.items()}
            | {"flat MW": f"{flat_mw:.2f}"}
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--gate", type=int, default=15, help="gate_closure_minutes")
    parser.add_argument("--network", choices=NETWORKS, help="by default, both")
    parser.add_argument("--correct", action="store_true", help="with correct_forecasts")
    options = parser.parse_args()
    if missing := [series.file for series in SERIES.values() if not (options.data / series.file).is_file()]:
        parser.error(f"{options.data} has no {', '.join(missing)}")
    for network in [options.network] if options.network else NETWORKS:
        for name, series in SERIES.items():
            mw = read(options.data, series)
            with tempfile.TemporaryDirectory() as folder:
                write_market(Path(folder), series, mw, network, options.gate)
                table = pd.DataFrame(scores(Path(folder), mw, network, options.correct))
            print(f"{name}, in {network}\n{table.to_string(index=False, na_rep='')}\n", flush=True)


if __name__ == "__main__":
    main()
