"""Seeded markets in which limits bind and both operators buy."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.examples.case_writer import matpower_case
from flexclear.examples.demo import DEMO, MAIN_RATINGS_MVA, OUTAGE_SETTINGS
from flexclear.examples.ieee import loaded_feeder, with_ratings
from flexclear.examples.study import START, Profiles, study_market
from flexclear.models.market.window import Feeder, Window
from flexclear.models.network.grid import Floats
from flexclear.models.physics.operating_point import feeder_state
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.window.assemble import WindowSource

QUARTER_HOUR = timedelta(minutes=15)
LOOK_AHEAD = 4
FEEDER_MW = 20, 45


def write_files(folder: Path, files: dict[str, bytes]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


def paper_sized(
    folder: Path, windows: int, seed: int = 0, *, ac: bool = False, outages: bool = False, look_ahead: int = LOOK_AHEAD
) -> Path:
    """The demo's grids and Table I's bids, under a daily pattern with noise. No two intervals are alike."""
    rng, count = np.random.default_rng(seed), windows + look_ahead - 1
    hour = START.hour + np.arange(count) / 4 + (rng.uniform(0.5, 2.5) if windows == 1 else 0)

    def wave(peak_hour: float) -> np.ndarray:
        return np.cos((hour - peak_hour) * np.pi / 12)

    def noise(size: float) -> np.ndarray:
        return rng.normal(0, size, count)

    profiles = Profiles(
        load=list(0.86 + 0.13 * wave(12) + noise(0.004)),
        pv=list(np.clip(0.9 * wave(12) * (1 + noise(0.05)), 0, 1)),
        wind=list(np.clip(0.65 + 0.08 * wave(3) + noise(0.03), 0, 1)),
        turn_down_price=list(60 + 6 * wave(13) + noise(4)),
        turn_up_price=list(24 - 3 * wave(12) + noise(2)),
    )
    study = replace(
        DEMO,
        intervals=windows,
        profiles=profiles,
        # At the demo's rating, the bids could not cover the evenings.
        ratings_mva=MAIN_RATINGS_MVA | {(109, 110): 28 if windows > 1 else 25.5},
        physics="ac" if ac else "linear",
        outage_settings=OUTAGE_SETTINGS if outages else (),
        energy={},
        compensate_dso=False,
    )
    return write_files(folder, study_market(study).files)


def varied_feeder(
    case: GridTables, scale: float, each: Floats, floor_above_pu: float
) -> tuple[GridTables, Feeder, Floats, Floats]:
    """A published feeder at `scale` times its size, with each load varied and its floor above its lowest voltage.

    With it come its loads, its voltages, and its flows in MVA.
    """
    loads, branches, each = case.injections, case.branches, scale * each
    tables = replace(
        case,
        branches=branches.assign(r_pu=branches["r_pu"] / scale, x_pu=branches["x_pu"] / scale),
        generators=case.generators.assign(v_set_pu=1.03),
        costs=case.costs.iloc[:0],
        injections=loads.assign(**{column: loads[column] * each for column in ("p_mw", "q_mvar", "nominal_mw")}),
    )
    state, _ = feeder_state(feeder := loaded_feeder(tables))
    assert state is not None
    buses = tables.buses.assign(v_min_pu=round(state.v_pu.min() + floor_above_pu, 4), v_max_pu=1.05)
    return replace(tables, buses=buses), feeder, state.v_pu, np.hypot(state.p_mw, state.q_mvar)


def _stressed_feeder(case: GridTables, rng: np.random.Generator) -> tuple[GridTables, Feeder, Floats]:
    """Of 20 to 45 MW, and rated at 1.15 times its flows."""
    scale, each = rng.uniform(*FEEDER_MW) / case.injections["p_mw"].sum(), rng.uniform(0.7, 1.3, len(case.injections))
    tables, feeder, v_pu, flows = varied_feeder(case, scale, each, rng.uniform(0.001, 0.006))
    return with_ratings(tables, 1.15 * flows), feeder, v_pu


def _bids(name: str, feeder: Feeder, v_pu: Floats, count: int, rng: np.random.Generator) -> list[dict]:
    """Two in three turn down. Together they offer 40% of the load, whatever their number."""
    loaded = np.flatnonzero(feeder.load_mw > 0)
    nodes = rng.choice(loaded, count, p=feeder.load_mw[loaded] / feeder.load_mw.sum())
    nodes[0] = loaded[v_pu[loaded].argmin()]  # so that the floor can be met
    shares = rng.uniform(0.5, 1.5, count)
    sizes = 0.4 * feeder.load_mw.sum() * shares / shares.sum()
    rows = []
    for interval in range(LOOK_AHEAD):
        for number, (node, mw) in enumerate(zip(nodes, sizes, strict=True)):
            down = number % 3 < 2
            rows.append(
                {
                    "bid_id": f"{name}-{number}",
                    "start": START + interval * QUARTER_HOUR,
                    "provider": f"{name}-P{number % 5}",
                    "network": name,
                    "bus": feeder.grid.bus(node),
                    "kind": "battery",
                    "direction": "turn_down" if down else "turn_up",
                    "quantity_mw": round(mw * rng.uniform(0.8, 1.2), 3),
                    "price": round(rng.uniform(15, 70) if down else rng.uniform(5, 30), 2),
                }
            )
    return rows


def _hosts(loads: pd.DataFrame, feeders: int, seed: int) -> list[int]:
    """A bus for each feeder. Once each has one, they are shared, as far as the load that they had in the file."""
    larger = loads[loads["p_mw"].between(40, 200)]
    larger = larger.iloc[np.random.default_rng(seed).permutation(len(larger))]
    room = larger["p_mw"] // np.mean(FEEDER_MW)
    hosts = [bus for taken in range(int(room.max())) for bus in larger["bus"][room > taken]]
    if len(hosts) < feeders:
        raise ValueError(f"This grid has room for {len(hosts)} feeders, not {feeders}.")
    return hosts[:feeders]


def country(
    folder: Path, data: Path, feeders: int, bids: int = 12, grid: str = "case1354_pegase", seed: int = 0
) -> Path:
    """One window on a PGLib grid, with feeders of 33, 69 and 141 buses at its larger loads. No two are alike."""
    grids = data / "grids"
    files = {"transmission.m": (grids / f"pglib_opf_{grid}.m").read_bytes()}
    loads = read_grid(files["transmission.m"], "transmission.m").injections
    hosts = _hosts(loads, feeders, seed)
    cases = [read_grid((grids / f"{case}.m").read_bytes(), f"{case}.m") for case in ("case33bw", "case69", "case141")]
    settings = ['name = "country"', '[transmission]\ngrid = "transmission.m"']
    forecasts, offers = [], []

    def add_load(network: str, mw: float, shares: list[float]) -> None:
        for interval, share in enumerate(shares):
            row = {"start": START + interval * QUARTER_HOUR, "network": network, "kind": "load", "p_mw": mw * share}
            forecasts.append(row)

    add_load("transmission", loads["p_mw"][~loads["bus"].isin(hosts)].sum(), [0.97, 0.975, 0.98, 0.985])
    for number, bus in enumerate(hosts):
        rng, name = np.random.default_rng([seed, number]), f"f{number}"
        tables, feeder, v_pu = _stressed_feeder(cases[number % 3], rng)
        files[f"{name}.m"] = matpower_case(tables, name, "A benchmark's feeder.")
        settings.append(f'[[feeder]]\nname = "{name}"\ngrid = "{name}.m"\npcc_bus = {bus}')
        add_load(name, tables.injections["p_mw"].sum(), list(rng.uniform(0.97, 1.03, LOOK_AHEAD)))
        offers += _bids(name, feeder, v_pu, bids, rng)
    settings.append('[sources]\nforecasts = "forecasts.csv"\nbids = "bids.csv"\n')
    files["market.toml"] = "\n\n".join(settings).encode()
    for name, rows in (("forecasts", forecasts), ("bids", offers)):
        files[f"{name}.csv"] = pd.DataFrame(rows).to_csv(index=False).encode()
    return write_files(folder, files)


def windows_of(folder: Path, count: int = 1, start: datetime = START, look_ahead: int = LOOK_AHEAD) -> list[Window]:
    """As the market assembles them. Only the first has the generators' starting output."""
    settings = load_settings(folder)
    snapshot = ingest(folder, settings, span=(start, start + (count + look_ahead) * QUARTER_HOUR)).snapshot
    source = WindowSource(folder, settings, snapshot)
    return [source.window(start + index * QUARTER_HOUR, look_ahead).window for index in range(count)]
