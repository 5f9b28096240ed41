"""Builds a market on the paper's test system: IEEE 118 with two 33-bus feeders and the resources of Table I."""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

import pandas as pd

from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.schemas.table import Row
from flexclear.examples.case_writer import matpower_case
from flexclear.examples.draft import Draft
from flexclear.examples.ieee import ieee118
from flexclear.examples.table_one import PCC_BUS, RESOURCES, FlexibleResource

START = datetime(2026, 3, 2, 10, tzinfo=UTC)
_RESERVE_BUS = 1
_FIRST_SCHEDULED_BUS = 80  # from here on, units are near enough to the feeders to relieve their lines
_EXPORTING_BUS = 111  # its unit runs at its maximum, so that DSO_B draws power through branch 109-110
_RAMP_PER_HOUR = 0.25  # of a unit's capacity


@dataclass(frozen=True)
class Profiles:
    """One value an interval. Load is a share of the grid files' loads, and the others of their size in Table I."""

    load: Sequence[float]
    pv: Sequence[float]
    wind: Sequence[float]
    turn_down_price: Sequence[float]
    turn_up_price: Sequence[float]
    battery: Sequence[float] = ()  # with none, batteries offer their full size

    def share(self, kind: str, interval: int) -> float:
        shares = {"dr": self.load, "pv": self.pv, "wind": self.wind, "battery": self.battery}[kind]
        return shares[interval] if shares else 1.0


@dataclass(frozen=True)
class Study:
    name: str
    summary: str
    currency: str
    interval_minutes: int
    intervals: int  # those to clear; the profiles go on for the look-ahead
    profiles: Profiles
    feeder: Callable[["Study", str], GridTables]  # gives the feeder of that name
    feeder_note: str  # how it differs from Baran and Wu's
    ratings_mva: Mapping[tuple[int, int], float | Sequence[float]]  # of transmission branches, or by interval
    covered_peak: float  # the share of the expected peak that the units can give without the reserve
    reserve: Mapping[str, float]  # columns of the generators table
    physics: Literal["linear", "ac"] = "linear"
    outage_settings: Sequence[str] = ()  # lines of market.toml, under [transmission]
    resources: Sequence[FlexibleResource] = RESOURCES
    # What the forward market did not expect: a factor on a feeder's whole load, or on the MW of some buses.
    load_change: Mapping[str, float | Mapping[int, float]] = field(default_factory=dict)
    wind_farms_mw: Mapping[int, float] = field(default_factory=dict)  # firm, at transmission buses
    price_factors: tuple[float, float] = (1.0, 1.0)  # each bid's price is multiplied by a draw from this range
    anticipated_share: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    energy: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # columns of that table, by provider
    compensate_dso: bool = False

    def start(self, interval: int) -> datetime:
        return START + interval * timedelta(minutes=self.interval_minutes)

    def stamps(self) -> list[tuple[int, str]]:
        return [(at, f"{self.start(at):%Y-%m-%dT%H:%M:%SZ}") for at in range(len(self.profiles.load))]

    def generation_mw(self, network: str, interval: int) -> list[tuple[FlexibleResource, float]]:
        plants = (unit for unit in self.resources if unit.network == network and unit.kind in ("pv", "wind"))
        return [(plant, plant.size_mw * self.profiles.share(plant.kind, interval)) for plant in plants]

    def changed(self, network: str, tables: GridTables) -> GridTables:
        """The feeder with the loads that the forward market did not expect."""
        change, loads = self.load_change.get(network, 1.0), tables.injections
        if isinstance(change, Mapping):
            loads = loads.assign(p_mw=loads["p_mw"] * [change.get(bus, 1.0) for bus in loads["bus"]])
        else:
            loads = loads.assign(p_mw=loads["p_mw"] * change, q_mvar=loads["q_mvar"] * change)
        return replace(tables, injections=loads)


def study_market(study: Study) -> Draft:
    transmission = _with_condensers(ieee118())
    feeders = {name: study.feeder(study, name) for name in PCC_BUS}
    origin = "From pandapower's copy, with buses numbered from 1."
    comment = f"The IEEE 118-bus system. {origin}\nIts synchronous condensers give no active power."
    files = {"transmission.m": matpower_case(transmission, "transmission", comment)}
    for name, tables in feeders.items():
        comment = f"Baran and Wu's 33-bus feeder. {origin}\n{study.feeder_note}"
        files[f"{name.lower()}.m"] = matpower_case(tables, name.lower(), comment)
    files |= {
        "forecasts.csv": _csv(list(_forecasts(study, transmission, feeders))),
        "bids.csv": _csv(list(bid_rows(study))),
        "generators.csv": _csv(list(_generators(study, transmission, feeders))),
        "branches.csv": _csv(list(_ratings(study))),
        "market.toml": _settings(study).encode(),
    }
    if study.energy:
        files["energy.csv"] = _csv(list(_energy(study)))
    return Draft(files, START, study.start(study.intervals))


def _csv(rows: list[Row]) -> bytes:
    table = pd.DataFrame(rows).dropna(axis=1, how="all").round(4)
    return table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()


def _with_condensers(tables: GridTables) -> GridTables:
    """MATPOWER lets the IEEE case's condensers generate. A maximum of 0 in generators.csv would switch them off."""
    units = tables.generators
    producing = (units["p_mw"] > 0) | units["bus"].isin(tables.buses["bus"][tables.buses["reference"]])
    return replace(tables, generators=units.assign(p_max_mw=units["p_max_mw"].where(producing, 0.0)))


def _ratings(study: Study) -> Iterator[Row]:
    for (from_bus, to_bus), mva in study.ratings_mva.items():
        branch: Row = {"network": "transmission", "from_bus": from_bus, "to_bus": to_bus}
        if isinstance(mva, Sequence):
            yield from (branch | {"rating_mva": mva[at], "start": start} for at, start in study.stamps())
        else:
            yield branch | {"rating_mva": mva}


def _own_load_mw(transmission: GridTables) -> float:
    loads = transmission.injections
    return float(loads["p_mw"][~loads["bus"].isin(PCC_BUS.values())].sum())


def _forecast(start: str, network: str, bus: int | None, kind: str, p_mw: float, q_mvar: float | None = None) -> Row:
    return {"start": start, "network": network, "bus": bus, "kind": kind, "p_mw": p_mw, "q_mvar": q_mvar}


def _forecasts(study: Study, transmission: GridTables, feeders: Mapping[str, GridTables]) -> Iterator[Row]:
    for at, start in study.stamps():
        load = study.profiles.load[at]
        yield _forecast(start, "transmission", None, "load", _own_load_mw(transmission) * load)
        for bus, mw in study.wind_farms_mw.items():
            yield _forecast(start, "transmission", bus, "wind", mw * study.profiles.wind[at])
        for name, tables in feeders.items():
            loads = study.changed(name, tables).injections
            if isinstance(study.load_change.get(name), Mapping):
                for bus, p_mw, q_mvar in loads[["bus", "p_mw", "q_mvar"]].itertuples(index=False):
                    yield _forecast(start, name, bus, "load", p_mw * load, q_mvar * load)
            else:
                yield _forecast(start, name, None, "load", loads["p_mw"].sum() * load)
            for plant, mw in study.generation_mw(name, at):
                yield _forecast(start, name, plant.bus, plant.kind, mw)


def bid_rows(study: Study) -> Iterator[Row]:
    """Each resource offers its size times its profile, in every interval."""
    draws = random.Random(0)  # unlike numpy's, this stream is the same in every version
    for at, start in study.stamps():
        for unit in study.resources:
            prices = study.profiles.turn_down_price if unit.direction == "turn_down" else study.profiles.turn_up_price
            yield {
                "bid_id": unit.bid_id,
                "start": start,
                "provider": unit.provider,
                "network": unit.network,
                "bus": unit.bus,
                "kind": unit.kind,
                "direction": unit.direction,
                "quantity_mw": unit.size_mw * study.profiles.share(unit.kind, at),
                "price": round(prices[at] * draws.uniform(*study.price_factors), 2),
                "resource": unit.name if unit.provider in study.energy else None,
            }


def _energy(study: Study) -> Iterator[Row]:
    names, (_, start) = {unit.provider: unit.name for unit in study.resources}, study.stamps()[0]
    for provider, room in study.energy.items():
        yield {"provider": provider, "resource": names[provider], "start": start, **room}


def _generators(study: Study, transmission: GridTables, feeders: Mapping[str, GridTables]) -> Iterator[Row]:
    """What the forward market left to real time: the reserve, the distant units, and none of the near ones."""
    units = transmission.generators.set_index("generator")
    balancing = units["bus"].isin(transmission.buses["bus"][transmission.buses["reference"]])
    producing, reserve = units["p_max_mw"] > 0, units["bus"] == _RESERVE_BUS
    load_mw = _own_load_mw(transmission) + sum(tables.injections["p_mw"].sum() for tables in feeders.values())
    expected_mw = [
        load_mw * study.profiles.load[at] - sum(mw for name in feeders for _, mw in study.generation_mw(name, at))
        for at, _ in study.stamps()
    ]
    size = units["p_mw"].mask(balancing, units["p_mw"].max())
    size = size.mask(units["bus"] == _EXPORTING_BUS, units["p_max_mw"])
    share = size / size.sum()
    capacity_mw = (share * max(expected_mw) * study.covered_peak).round(1)
    scheduled = producing & (units["bus"] >= _FIRST_SCHEDULED_BUS)
    columns = ("generator", "start", "p_min_mw", "p_max_mw", "price", "ramp_up_mw_per_h", "ramp_down_mw_per_h")
    for name in units.index[(producing | reserve) & ~scheduled]:
        row: Row = dict.fromkeys(columns) | {"generator": name, "p_max_mw": capacity_mw[name]}
        if reserve[name]:
            row |= study.reserve
        else:
            row |= dict.fromkeys(columns[-2:], round(_RAMP_PER_HOUR * capacity_mw[name], 1))
        yield row
    for at, start in study.stamps():
        for name in units.index[scheduled]:
            mw = round(capacity_mw[name] * expected_mw[at] / max(expected_mw), 1)
            yield {"generator": name, "start": start, "p_min_mw": mw, "p_max_mw": mw}


def _settings(study: Study) -> str:
    span = f"--from {START:%Y-%m-%dT%H:%MZ} --to {study.start(study.intervals):%Y-%m-%dT%H:%MZ}"
    lines = [
        *(f"# {line}" for line in study.summary.splitlines()),
        f"# To clear it: flexclear backfill . {span}",
        f'name = "{study.name}"',
        f"interval_minutes = {study.interval_minutes}",
        f"look_ahead = {len(study.profiles.load) - study.intervals + 1}",
        f'currency = "{study.currency}"',
        *["compensate_dso = true"] * study.compensate_dso,
        '\n[transmission]\ngrid = "transmission.m"',
        f'physics = "{study.physics}"',
        *study.outage_settings,
    ]
    for name, bus in PCC_BUS.items():
        lines.append(f'\n[[feeder]]\nname = "{name}"\ngrid = "{name.lower()}.m"\npcc_bus = {bus}')
        if shares := study.anticipated_share.get(name):
            lines.append(f"anticipated_share = {{ {', '.join(f'{way} = {share}' for way, share in shares.items())} }}")
    tables = ("forecasts", "bids", "generators", "branches", *["energy"] * bool(study.energy))
    lines += ["\n[sources]", *(f'{table} = "{table}.csv"' for table in tables)]
    return "\n".join(lines) + "\n"
