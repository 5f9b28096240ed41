"""pandapower's AC power flow judges the stored results. Its networks are built here, straight from the input files."""

import re
import shutil
import xml.etree.ElementTree as ElementTree
from datetime import UTC, datetime

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from support.long_markets import BID_HEADER
from support.times import QUARTER

import flexclear

REAL_MARKET = """
name = "A real day"
timezone = "Europe/Amsterdam"

[transmission]
grid = "pglib_opf_case118_ieee.m"

[[feeder]]
name = "homes"
grid = "case33bw.m"
pcc_bus = 102
voltage_limits_pu = [0.935, 1.03]

[[feeder]]
name = "sunny"
grid = "case33bw.m"
pcc_bus = 109
voltage_limits_pu = [0.935, 1.03]

[sources]
bids = "bids.csv"
forecasts = [
    { path = "entsoe_load_nl_15min.xml", network = "transmission", scale = 0.3 },
    { path = "entsoe_load_nl_15min.xml", network = "homes", scale = 0.0003 },
    { path = "entsoe_load_nl_15min.xml", network = "sunny", scale = 0.00025 },
    { path = "entsoe_wind_solar_nl_15min_a03.xml", series = "B16", network = "sunny", bus = 18, scale = 0.0008 },
]
"""


def feeder_from(case_text):
    """A pandapower network whose bus indices are the case's numbers, with a load at each bus."""

    def matrix(name):
        body = re.search(rf"mpc\.{name} = \[(.*?)\];", case_text, re.DOTALL)[1]
        return np.array([row.split() for row in body.split(";") if row.strip()], dtype=float)

    base_mva, buses, branches = float(re.search(r"baseMVA = (\S+);", case_text)[1]), matrix("bus"), matrix("branch")
    net, branches = pp.create_empty_network(), branches[branches[:, 10] > 0]
    numbers, ohms = buses[:, 0].astype(int), buses[0, 9] ** 2 / base_mva
    pp.create_buses(net, len(buses), buses[:, 9], index=numbers, min_vm_pu=buses[:, 12], max_vm_pu=buses[:, 11])
    pp.create_ext_grid(net, 1, vm_pu=matrix("gen")[0, 5])
    pp.create_loads(net, numbers, buses[:, 2], buses[:, 3])
    ends = branches[:, :2].astype(int).T
    pp.create_lines_from_parameters(net, *ends, 1, branches[:, 2] * ohms, branches[:, 3] * ohms, 0, 1e3)
    net.line["rating_mva"] = np.where(branches[:, 5] > 0, branches[:, 5], np.inf)
    return net


def power_flow(net, load_mw, injections):
    """Spreads the load as the grid does, adds (bus, MW) injections, and gives the excess voltage and the loading."""
    net.load["scaling"] = load_mw / net.load.p_mw.sum()
    net.sgen = net.sgen.iloc[:0]
    if injections:
        pp.create_sgens(net, *map(list, zip(*injections, strict=True)))
    pp.runpp(net, numba=False)
    volts, lines = net.res_bus.vm_pu, net.res_line
    excess = np.maximum(net.bus.min_vm_pu - volts, volts - net.bus.max_vm_pu).drop(1).max()
    mva = np.maximum(np.hypot(lines.p_from_mw, lines.q_from_mvar), np.hypot(lines.p_to_mw, lines.q_to_mvar))
    return excess, (mva / net.line.rating_mva).max()


class Judge:
    def __init__(self, market):
        change = "case direction when 'turn_down' then mw else -mw end"
        self.bought = market.query(f"select start, network, bus, {change} as mw from activations")
        self.exchanges = market.query("from exchanges").set_index(["start", "feeder"])
        self.voltages = market.query("from voltages order by bus").groupby(["start", "network"]).v_pu

    def check(self, net, start, feeder, load_mw, generation):
        """Asserts that the feeder is within limits with what was bought, and says whether it was without."""
        bought = self.bought[(self.bought.start == start) & (self.bought.network == feeder)]
        excess, loading = power_flow(net, load_mw, [*generation, *zip(bought.bus, bought.mw, strict=True)])
        assert excess <= 0.001
        assert loading <= 1.005
        stored = self.exchanges.loc[start, feeder]
        assert [stored.p_mw, stored.q_mvar] == pytest.approx(list(net.res_ext_grid.iloc[0]), abs=1e-4)
        assert list(self.voltages.get_group((start, feeder))) == pytest.approx(list(net.res_bus.vm_pu), abs=1e-5)
        excess, loading = power_flow(net, load_mw, generation)
        return excess <= 0.001 and loading <= 1.005


@pytest.mark.slow
def test_the_demo(tmp_path, cli):
    done = cli("demo", tmp_path)
    assert done.status == 0
    assert str(tmp_path / "report.html") in done.out
    assert (tmp_path / "report.html").stat().st_size > 0
    market = flexclear.open(tmp_path)
    runs = market.query("from runs")
    assert set(runs.status) == {"optimal"}
    assert runs.secure.sum() >= 8
    assert set(market.query("from activations").buyer) == {"tso", "dso"}

    forecasts, judge, sound_without = pd.read_csv(tmp_path / "forecasts.csv", parse_dates=["start"]), Judge(market), []
    for feeder in ("DSO_A", "DSO_B"):
        net = feeder_from((tmp_path / f"{feeder.lower()}.m").read_text())
        for start in runs.start[runs.secure]:
            rows = forecasts[(forecasts.start == start) & (forecasts.network == feeder)]
            (load_mw,), plants = rows.p_mw[rows.kind == "load"], rows[rows.kind != "load"]
            generation = list(zip(plants.bus.astype(int), plants.p_mw, strict=True))
            sound_without.append(judge.check(net, start, feeder, load_mw, generation))
    assert sound_without.count(False) >= 8


def quarter_hours(file, psr_type=None):
    """An ENTSO-E series of one day. A point holds until the next that is written."""
    for series in ElementTree.parse(file).iterfind("{*}TimeSeries"):
        if series.findtext("{*}MktPSRType/{*}psrType") == psr_type:
            points = series.iterfind(".//{*}Point")
            written = {int(point.findtext("{*}position")): float(point.findtext("{*}quantity")) for point in points}
            return pd.Series(written).reindex(range(1, 97)).ffill().to_numpy()


@pytest.mark.slow
def test_a_day_of_real_grids_and_forecasts(shared_data, tmp_path):
    for name in ("pglib_opf_case118_ieee.m", "case33bw.m"):
        shutil.copy(shared_data / "grids" / name, tmp_path)
    load = quarter_hours(shutil.copy(shared_data / "forecasts" / "entsoe_load_nl_15min.xml", tmp_path))
    sun = quarter_hours(shutil.copy(shared_data / "forecasts" / "entsoe_wind_solar_nl_15min_a03.xml", tmp_path), "B16")
    (tmp_path / "market.toml").write_text(REAL_MARKET)
    day = "2024-09-01T22:00Z,2024-09-02T22:00Z"
    bids = [f"pv,{day},Solar park,sunny,18,pv,turn_up,4,35\n"] + [
        f"{feeder}-{bus},{day},Store {bus},{feeder},{bus},battery,turn_down,0.3,{price}\n"
        for feeder in ("homes", "sunny")
        for bus, price in ((10, 22), (14, 48), (17, 61), (25, 18), (30, 44), (32, 57))
    ]
    (tmp_path / "bids.csv").write_text(BID_HEADER + "".join(bids))

    market = flexclear.open(tmp_path)
    runs = market.backfill("2024-09-02", "2024-09-02")
    first = datetime(2024, 9, 1, 22, tzinfo=UTC)
    assert list(runs.start) == [first + index * QUARTER for index in range(96)]
    assert set(runs.status) == {"optimal"}
    assert runs.secure.all()
    assert set(market.query("from violations where stage = 'before'").kind) >= {"undervoltage", "overvoltage"}
    assert set(market.query("from activations").buyer) == {"tso", "dso"}

    net = pandapower.networks.case33bw()
    pp.toolbox.reindex_buses(net, {bus: bus + 1 for bus in net.bus.index})
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["rating_mva"] = 0.935, 1.03, np.inf
    judge, sound_without = Judge(market), []
    for index in range(0, 96, 6):
        start = runs.start[index]
        sound_without.append(judge.check(net, start, "homes", load[index] * 0.0003, []))
        sound_without.append(judge.check(net, start, "sunny", load[index] * 0.00025, [(18, sun[index] * 0.0008)]))
    assert sound_without.count(False) >= 8
