"""A market on SimBench's mixed high-voltage grid and its 15 medium-voltage grids, with a year of quarter-hours."""

import io
import logging
import warnings
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.errors import InputError
from flexclear.examples.draft import Draft

_CODE = "1-HVMV-mixed-all-2-sw"  # SimBench's far-future scenario, which has the most PV, wind and storage
_ZONE = "Europe/Berlin"
_HIGH_VOLTAGE = 3  # SimBench's voltLvl
_HEAD_VOLTAGE_PU = 1.025  # the set point of its tap changers
_UPSTREAM = {"min_p_mw": -3000.0, "max_p_mw": 3000.0, "min_q_mvar": -1500.0, "max_q_mvar": 1500.0}
_UPSTREAM_PRICE = 40.0
_PV_BIDS_PER_FEEDER = 12
_LEAST_BID_MW = 0.1
_LEAST_STORAGE_MW = 1.0
_PRICES = {"wind": (55, 85), "pv": (90, 130), "battery_turn_up": (20, 50), "battery_turn_down": (70, 110)}
_DAY_INTERVALS, _WEEK_INTERVALS = 96, 7 * 96

_PandapowerNet = Any  # a pandapower network


def simbench_market() -> Draft:
    try:
        import pandapower
        import simbench
    except ImportError:
        raise InputError("this example needs SimBench's data. Install it: pip install simbench") from None
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas' notices to SimBench's authors
            net = simbench.get_simbench_net(_CODE)
            profiles = _prepare(net)
            networks, pcc_buses = _split(net)
            files = {f"grids/{name}.json": pandapower.to_json(grid).encode() for name, grid in networks.items()}
    finally:
        logger.setLevel(level)

    # SimBench's stamps are local and unmarked, but its steps are even, so they are counted from the first.
    first = pd.Timestamp(datetime.strptime(profiles["time"].iloc[0], "%d.%m.%Y %H:%M"), tz=_ZONE)
    starts = pd.date_range(first, periods=len(profiles), freq="15min")
    series = {key: mw for name, grid in networks.items() for key, mw in _series(name, grid, profiles)}
    files |= _forecast_files(series, starts)
    bids = pd.DataFrame([bid for name, grid in networks.items() for bid in _bids(name, grid)])
    draws = np.random.RandomState(0).random_sample(len(bids))  # this stream is the same in every version
    low, high = np.array([_PRICES[band] for band in bids.pop("band")]).T
    bids = bids.assign(price=(low + draws * (high - low)).round(2), start=first.isoformat())
    bids = bids.assign(end=(starts[-1] + timedelta(minutes=15)).isoformat())
    files["bids.csv"] = bids.to_csv(index=False, lineterminator="\n").encode()
    start = _most_stressed_week(series, starts)
    rooms = pd.DataFrame([room for name, grid in networks.items() for room in _rooms(name, grid)])
    files["energy.csv"] = rooms.assign(start=first.isoformat()).to_csv(index=False, lineterminator="\n").encode()
    end = start + pd.DateOffset(days=7)
    files["market.toml"] = _settings(pcc_buses, start, end).encode()
    return Draft(files, start.tz_convert("UTC").to_pydatetime(), end.tz_convert("UTC").to_pydatetime())


def _prepare(net: _PandapowerNet) -> pd.DataFrame:
    """Ready the network for a market, and take its profiles out."""
    profiles = net.profiles["load"].join(net.profiles["renewables"].drop(columns="time"))
    del net["profiles"]
    # The high-voltage grid also carries a stand-in for each medium-voltage grid, which would count it twice.
    for table in ("load", "sgen"):
        net[table] = net[table][~net[table]["subnet"].str.fullmatch(r"HV\d_MV\d_eq") & (net[table]["p_mw"] > 0)].copy()
    stand_in = (net.storage["voltLvl"] == _HIGH_VOLTAGE) & net.storage["profile"].str.startswith("mv_")
    net.storage = net.storage[~stand_in].assign(p_mw=0.0)
    profile = net.sgen["profile"]
    net.sgen["type"] = np.select(
        [profile.str.startswith("WP"), profile.str.startswith(("PV", "lv_"))], ["wind", "pv"], "other"
    )
    other = net.sgen["type"] == "other"
    net.sgen.loc[other, "scaling"] = profiles[profile[other]].mean().to_numpy()
    net.trafo["tap_pos"] = net.trafo["tap_neutral"]
    return profiles


def _split(net: _PandapowerNet) -> tuple[dict[str, _PandapowerNet], dict[str, int]]:
    """Each medium-voltage grid, with its transformers, as a feeder; and the rest as transmission."""
    import pandapower as pp
    from pandapower.toolbox import select_subnet

    high = net.bus["voltLvl"] <= _HIGH_VOLTAGE
    transmission = select_subnet(net, net.bus.index[high])
    # SimBench holds its three points of supply at one angle, which is what joining them does.
    supplies = transmission.ext_grid["bus"].tolist()
    transmission.ext_grid = transmission.ext_grid.iloc[:1].assign(**_UPSTREAM)
    for bus in supplies[1:]:
        pp.create_impedance(transmission, supplies[0], bus, 0.0, 1e-4, sn_mva=100.0, name="upstream grid")
    pp.create_poly_cost(transmission, transmission.ext_grid.index[0], "ext_grid", cp1_eur_per_mw=_UPSTREAM_PRICE)
    networks, pcc_buses = {"transmission": transmission}, {}
    for name, buses in net.bus[~high].groupby(net.bus["subnet"].str.split("_").str[0]):
        heads = net.trafo["hv_bus"][net.trafo["lv_bus"].isin(buses.index)].tolist()
        feeder = select_subnet(net, [*heads, *buses.index])
        for table in ("load", "sgen", "storage"):
            feeder[table] = feeder[table][~feeder[table]["bus"].isin(heads)]
        pp.create_ext_grid(feeder, heads[0], vm_pu=_HEAD_VOLTAGE_PU)
        networks[name], pcc_buses[name] = feeder, heads[0]
    return networks, pcc_buses


_SeriesKey = tuple[str, int | None, str]  # network, bus (None for the total), kind


def _series(name: str, grid: _PandapowerNet, profiles: pd.DataFrame) -> Iterator[tuple[_SeriesKey, np.ndarray]]:
    """Complex power. Totals, but for each wind bus of a feeder, where one farm decides a voltage."""

    def total(elements: pd.DataFrame, column: str = "p_mw", suffix: str = "") -> np.ndarray:
        sizes = elements.groupby("profile")[column].sum()
        return profiles[sizes.index + suffix].to_numpy() @ sizes.to_numpy()

    yield (name, None, "load"), total(grid.load, "p_mw", "_pload") + 1j * total(grid.load, "q_mvar", "_qload")
    for kind, plants in grid.sgen[grid.sgen["type"] != "other"].groupby("type"):
        by_bus = kind == "wind" and name != "transmission"
        for bus, group in plants.groupby("bus") if by_bus else [(None, plants)]:
            yield (name, bus, kind), np.maximum(total(group), 0) + 0j


def _forecast_files(series: dict[_SeriesKey, np.ndarray], starts: pd.DatetimeIndex) -> dict[str, bytes]:
    keys = pd.DataFrame(list(series), columns=["network", "bus", "kind"]).astype({"bus": "Int64"})
    power, files = np.array(list(series.values())).T.round(3), {}
    for month in range(1, 13):
        steps = starts.month == month
        table = keys.iloc[np.tile(keys.index, steps.sum())].assign(
            start=starts[steps].tz_convert("UTC").repeat(len(keys)),
            p_mw=power[steps].real.ravel(),
            q_mvar=power[steps].imag.ravel(),
        )
        content = io.BytesIO()
        table.to_parquet(content, index=False, compression="zstd")
        files[f"forecasts/{starts[0].year}-{month:02}.parquet"] = content.getvalue()
    return files


def _bids(name: str, grid: _PandapowerNet) -> Iterator[dict[str, Any]]:
    """Standing bids at full size. The market trims those of PV and wind to the forecast at their bus."""
    sizes = grid.sgen.groupby(["type", "bus"])["p_mw"].sum()
    storage = _storages(grid)["sn_mva"].sum()
    none = pd.Series(dtype=float)
    for band, offers in {
        "wind": sizes.get("wind", none),
        "pv": sizes.get("pv", none).nlargest(_PV_BIDS_PER_FEEDER),
        "battery_turn_up": storage,
        "battery_turn_down": storage,
    }.items():
        kind, _, direction = band.partition("_")
        for bus, mw in offers[offers >= _LEAST_BID_MW].sort_index().items():
            yield {
                "bid_id": f"{band}-{bus}",
                "provider": f"{name} {kind}",
                "network": name,
                "bus": bus,
                "kind": kind,
                "direction": direction or "turn_up",
                "quantity_mw": round(mw, 3),
                "resource": f"{kind}-{bus}",
                "band": band,
            }


def _storages(grid: _PandapowerNet) -> Any:
    """Those that bid, grouped by bus."""
    return grid.storage[grid.storage["sn_mva"] >= _LEAST_STORAGE_MW].groupby("bus")


def _rooms(name: str, grid: _PandapowerNet) -> Iterator[dict[str, Any]]:
    """Each starts half full."""
    for bus, own in _storages(grid):
        half_mwh, efficiency = own["max_e_mwh"].sum() / 2, own["efficiency_percent"].min()
        yield {
            "provider": f"{name} battery",
            "resource": f"battery-{bus}",
            "turn_down_mwh": round(half_mwh, 3),
            "turn_up_mwh": round(half_mwh / efficiency, 3),
            "efficiency": efficiency,
        }


def _most_stressed_week(series: dict[_SeriesKey, np.ndarray], starts: pd.DatetimeIndex) -> pd.Timestamp:
    """The midnight that begins the seven days in which PV and wind exceed the load by the most energy."""
    surplus = sum(power.real * (-1 if kind == "load" else 1) for (_, _, kind), power in series.items())
    weekly = (
        pd.Series(surplus, starts)
        .rolling(_WEEK_INTERVALS)
        .sum()
        .shift(1 - _WEEK_INTERVALS)
        .iloc[: -_WEEK_INTERVALS - _DAY_INTERVALS]
    )
    return weekly[weekly.index == weekly.index.normalize()].idxmax()


def _settings(pcc_buses: dict[str, int], start: pd.Timestamp, end: pd.Timestamp) -> str:
    last_day = end - pd.DateOffset(days=1)
    feeders = "".join(
        f'[[feeder]]\nname = "{name}"\ngrid = "grids/{name}.json"\npcc_bus = {bus}\n\n'
        for name, bus in pcc_buses.items()
    )
    return (
        f"# Grids and profiles: SimBench {_CODE} (simbench.de), under the Open Database License.\n"
        f"# Its most stressed week: flexclear backfill . --from {start:%Y-%m-%d} --to {last_day:%Y-%m-%d}\n"
        f'name = "SimBench"\ntimezone = "{_ZONE}"\ncompensate_dso = true\n\n'
        f'[transmission]\ngrid = "grids/transmission.json"\n\n{feeders}'
        '[sources]\nforecasts = "forecasts/*.parquet"\nbids = "bids.csv"\nenergy = "energy.csv"\n'
    )
