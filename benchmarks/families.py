"""Hard markets: feeders with several limits to keep, behind lines so full that their bids set the price."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.instances import LOOK_AHEAD, QUARTER_HOUR, varied_feeder, write_files
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.examples.case_writer import matpower_case
from flexclear.examples.ieee import with_ratings
from flexclear.examples.study import START


@dataclass(frozen=True)
class Family:
    bids: int = 60  # in each feeder and interval. Together they offer 85% of its load, whatever their number
    look_ahead: int = LOOK_AHEAD
    feeders: int = 1
    feeders_a_line: int = 5
    shaped: float = 0.0  # the share of bids that have a minimum, or are indivisible, or exclude another
    batteries: int = 0  # bids in each feeder whose energy lasts half of the window


def _feeder(case: GridTables, rng: np.random.Generator) -> GridTables:
    """Rated at about 0.95 of each flow, and with its voltage floor above its lowest voltage."""
    each = rng.uniform(0.8, 1.2, len(case.injections))
    tables, _, _, flows = varied_feeder(case, 1.0, each, rng.uniform(0.002, 0.006))
    ratings = np.maximum(flows * rng.uniform(0.94, 0.97) * rng.uniform(0.99, 1.01, len(flows)), 0.065 * flows.max())
    return with_ratings(tables, ratings)


def _bids(name: str, tables: GridTables, family: Family, rng: np.random.Generator) -> pd.DataFrame:
    """Seven in ten turn down. The first stand at the ends of the laterals, so that the limits can be kept."""
    count, branches = family.bids, tables.branches[tables.branches["in_service"]]
    ends = np.setdiff1d(branches["to_bus"], branches["from_bus"])[::-1]
    buses = np.append(ends, rng.choice(branches["to_bus"], count))[:count]
    down = (np.arange(count) < len(ends)) | (rng.random(count) < 0.7)
    shares, draw = rng.uniform(0.5, 1.5, count), rng.random(count) / max(family.shaped, 1e-9)
    sizes = np.round(0.85 * tables.injections["p_mw"].sum() * shares / shares.sum(), 4)
    bids = pd.DataFrame(
        {
            "bid_id": [f"{name}-{number}" for number in range(count)],
            "provider": f"{name}-P",
            "network": name,
            "bus": buses,
            "kind": "battery",
            "direction": np.where(down, "turn_down", "turn_up"),
            "quantity_mw": sizes,
            "price": np.where(down, rng.uniform(45, 150, count), rng.uniform(10, 40, count)),
            "min_quantity_mw": np.round(sizes * np.select([draw < 0.5, draw < 0.8], [0.4, 1.0]), 4),
        }
    )
    if family.shaped:
        rivals = np.flatnonzero((draw >= 0.8) & (draw < 1) & down)
        bids["exclusive_group"] = pd.Series([f"{name}-x{at // 2}" for at in range(len(rivals))], index=rivals)
    intervals = (
        bids.assign(start=START + at * QUARTER_HOUR, price=np.round(bids["price"] * rng.uniform(0.9, 1.1, count), 2))
        for at in range(family.look_ahead)
    )
    return pd.concat(intervals)


def _transmission(ratings_mw: list[float]) -> bytes:
    """Power costs 40 at bus 1, and 300 at the far end of each line."""
    far = range(2, len(ratings_mw) + 2)
    matrices = {
        "bus": [f"{bus} {2 + (bus == 1)} {100 * (bus == 1)} 0 0 0 1 1 0 220 1 1.1 0.9" for bus in (1, *far)],
        "gen": [f"{bus} 0 0 99999 -99999 1 100 1 {50 if bus > 1 else 99999} 0" for bus in (1, *far)],
        "branch": [f"1 {bus} 0 0.1 0 {mw:.4f} 0 0 0 0 1 -360 360" for bus, mw in zip(far, ratings_mw, strict=True)],
        "gencost": [f"2 0 0 2 {300 if bus > 1 else 40} 0" for bus in (1, *far)],
    }
    written = "".join(f"mpc.{name} = [\n" + ";\n".join(rows) + ";\n];\n" for name, rows in matrices.items())
    return f"function mpc = lines\nmpc.version = '2';\nmpc.baseMVA = 100;\n{written}".encode()


def behind_full_lines(folder: Path, data: Path, family: Family, seed: int) -> Path:
    """Each line can carry 75 to 90% of its feeders' load. No two feeders or intervals are alike."""
    case = read_grid((data / "grids" / "case33bw.m").read_bytes(), "case33bw.m")
    settings = [f'name = "hard"\nlook_ahead = {family.look_ahead}', '[transmission]\ngrid = "transmission.m"']
    files, forecasts, offers, ratings_mw = {}, [], [], list[float]()
    starts = [START + at * QUARTER_HOUR for at in range(family.look_ahead)]
    for number in range(family.feeders):
        rng, name = np.random.default_rng([seed, number]), f"f{number}"
        tables = _feeder(case, rng)
        load_mw = tables.injections["p_mw"].sum()
        ratings_mw += [0.0] * (number % family.feeders_a_line == 0)
        ratings_mw[-1] += rng.uniform(0.75, 0.9) * load_mw
        files[f"{name}.m"] = matpower_case(tables, name, "A benchmark's feeder.")
        settings.append(f'[[feeder]]\nname = "{name}"\ngrid = "{name}.m"\npcc_bus = {len(ratings_mw) + 1}')
        offers.append(_bids(name, tables, family, rng))
        shares = rng.uniform(1.0, 1.06, len(starts))
        forecasts.append(pd.DataFrame({"start": starts, "network": name, "kind": "load", "p_mw": load_mw * shares}))
    inputs = {"forecasts": pd.concat(forecasts), "bids": pd.concat(offers)}
    if family.batteries:
        limited = pd.concat(bids.iloc[: family.batteries] for bids in offers)
        mwh = limited["quantity_mw"] * family.look_ahead / 8
        inputs["energy"] = limited[["provider", "start"]].assign(
            resource=limited["bid_id"], turn_down_mwh=mwh, turn_up_mwh=mwh, efficiency=0.88
        )
    settings.append("[sources]\n" + "".join(f'{name} = "{name}.csv"\n' for name in inputs))
    files |= {f"{name}.csv": table.to_csv(index=False).encode() for name, table in inputs.items()}
    files |= {"market.toml": "\n\n".join(settings).encode(), "transmission.m": _transmission(ratings_mw)}
    return write_files(folder, files)
