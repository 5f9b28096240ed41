"""Small grids for the tests."""

import io

import numpy as np
import pandas as pd

from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.schemas.grid_tables import GRID_TABLES
from flexclear.models.clearing.clear import clear
from flexclear.models.market.window import Feeder, Network, Period, Window
from flexclear.tasks.grids.build import build_grid, grid_generators, grid_injections, head_voltage_pu

CASE = """\
function mpc = case4
mpc.version = '2';
mpc.baseMVA = 100;
% buses
mpc.bus = [
    10 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
    20 1 5 1 0 0 1 1 0 20 1 1.1 0.9;
    30 1 8 2 0 0 1 1 0 20 1 1.1 0.9;
    45 1 2 0 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [
    10 0 0 99 -99 1.02 100 1 100 0;
    45 3 1 99 -99 1    100 1 4   0;
];
mpc.branch = [
    10 20 0.01 0.02 0 30 0 0 0 0 1 -360 360;
    20 30 0.01 0.02 0 0  0 0 0 0 1 -360 360;
    20 45 0.01 0.02 0 0  0 0 0 0 1 -360 360;
    30 45 0.01 0.02 0 0  0 0 0 0 0 -360 360;
    20 10 0.01 0.02 0 30 0 0 0 0 1 -360 360;
];
mpc.gencost = [
    2 0 0 2 40 0 0;
    2 0 0 2 10 7 0;
];
"""


def case(statements=""):
    return read_grid((CASE + statements).encode(), "case.m")


def feeder_of(tables, overrides=()):
    grid = build_grid("feeder", tables, feeder=True, overrides=overrides)
    firm = grid_injections(tables, feeder=True)
    nodes, load = [grid.nodes[bus] for bus in firm["bus"]], firm["kind"] == "load"
    power = [np.bincount(nodes, firm[key] * part, grid.size) for part in (load, ~load) for key in ("p_mw", "q_mvar")]
    return Feeder(grid, *power, head_voltage_pu=head_voltage_pu(tables))


def one_hour(tables):
    grid, loads = build_grid("transmission", tables, feeder=False), grid_injections(tables, feeder=False)
    nodes = [grid.nodes[bus] for bus in loads["bus"]]
    p_mw, q_mvar = (np.bincount(nodes, loads[key], grid.size) for key in ("p_mw", "q_mvar"))
    network = Network(grid, p_mw, q_mvar, np.zeros(grid.size), np.zeros(grid.size))
    return clear(Window((Period(network, grid_generators(tables, grid)),), hours=1.0))


def same_tables(first, second, rows=True):
    for field in GRID_TABLES:
        frames = [getattr(tables, field).drop(columns=[] if rows else ["row"]) for tables in (first, second)]
        pd.testing.assert_frame_equal(*frames, rtol=1e-6)


def as_json(net):
    import pandapower

    return pandapower.to_json(net).encode()


def as_excel(net):
    """What pandapower.to_excel does, with the Excel writer that is installed."""
    from pandapower.io_utils import to_dict_of_dfs

    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False, include_std_types=False).items():
            table.to_excel(writer, sheet_name=name)
    return file.getvalue()


def every_element():
    """A meshed feeder over three voltage levels, with one of each element that is read."""
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for index, kv in {3: 110, 5: 20, 6: 20, 8: 20, 9: 20, 11: 10, 12: 20, 14: 0.4, 15: 20, 16: 20, 17: 20}.items():
        pp.create_bus(net, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1, in_service=index != 16)
    pp.create_ext_grid(net, 3, vm_pu=1.02)
    pp.create_transformer(net, 3, 5, "25 MVA 110/20 kV", tap_pos=-2, parallel=2, df=0.9)
    pp.create_transformer(net, 9, 14, "0.4 MVA 20/0.4 kV", tap_pos=1)
    net.trafo.loc[1, ["tap_side", "vn_lv_kv"]] = "lv", 0.41
    pp.create_transformer3w(net, 3, 12, 11, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    for ends in ((5, 6), (6, 8), (5, 8), (9, 12), (6, 16)):
        pp.create_line(net, *ends, 3.0, cable, parallel=1 + (ends == (5, 6)), df=0.8)
    net.line["g_us_per_km"] = 2.0
    pp.create_switch(net, 8, 9, "b")
    pp.create_switch(net, 6, 12, "b", closed=False)
    pp.create_switch(net, 12, 3, "l", closed=False)
    pp.create_switch(net, 6, 15, "b", z_ohm=0.5)
    pp.create_impedance(net, 15, 8, 0.01, 0.03, sn_mva=10, bf_pu=0.002, bt_pu=0.004)
    for bus, mw in ((6, 4), (11, 9), (12, 5), (14, 0.2), (15, 1)):
        pp.create_load(net, bus, mw, mw / 4, scaling=0.8)
    pp.create_load(net, 6, 50, in_service=False)
    pp.create_sgen(net, 8, 3, -0.5, type="PV", scaling=0.5)
    pp.create_sgen(net, 9, 2, type="WP", controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_storage(net, 8, 0.7, 2, q_mvar=0.1)
    pp.create_motor(net, 11, 1.0, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_shunt(net, 6, q_mvar=-0.4, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 12, 0.3, 0.1, 0.2, 0.05)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=30, cp0_eur=5)
    pp.create_pwl_cost(net, 1, "sgen", [[0, 1, 10], [1, 2, 25]])
    return net
