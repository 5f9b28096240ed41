"""pandapower networks, against pandapower's own power flow."""

import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from support.sample_grids import as_excel, as_json, every_element, feeder_of, one_hour, same_tables
from support.sweeps import sweep

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.models.physics.operating_point import feeder_state
from flexclear.tasks.grids.build import BranchOverride, build_grid, grid_generators, grid_injections

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def original():
    return every_element()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def read(net):
    return read_grid(as_json(net), "net.json")


def assert_agrees(net, tables=None, overrides=()):
    feeder = feeder_of(tables or read(net), overrides)
    state, _ = feeder_state(feeder)
    grid = feeder.grid
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    expected = net.res_bus["vm_pu"].dropna()
    assert set(grid.nodes) - set(grid.outside) == set(expected.index)
    np.testing.assert_allclose(state.v_pu[[grid.nodes[bus] for bus in expected.index]], expected, rtol=0, atol=1e-6)
    loading = pd.Series(state.loading, [grid.from_bus, grid.to_bus]).groupby(level=[0, 1]).max()
    for table, ends in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"])):
        theirs = net[f"res_{table}"]["loading_percent"].groupby([net[table][end] for end in ends]).max().dropna() / 100
        np.testing.assert_allclose(loading.reindex(theirs.index).fillna(0), theirs, rtol=0, atol=1e-5)


def multivoltage():
    net = networks.example_multivoltage()
    net.xward["in_service"] = net.gen["in_service"] = False
    return net


def meshed_cigre():
    net = networks.create_cigre_network_mv("all")
    net.switch["closed"] = True
    return net


@pytest.mark.parametrize(
    "make",
    sweep(
        [
            networks.create_cigre_network_mv,
            meshed_cigre,
            networks.create_cigre_network_lv,
            networks.case33bw,
            networks.simple_mv_open_ring_net,
            networks.simple_four_bus_system,
            networks.panda_four_load_branch,
            networks.create_kerber_landnetz_kabel_1,
            networks.create_dickert_lv_network,
            networks.create_synthetic_voltage_control_lv_network,
            multivoltage,
        ],
        quick=[networks.create_cigre_network_mv, meshed_cigre, multivoltage],
    ),
    ids=lambda make: make.__name__,
)
def test_pandapowers_networks(make):
    assert_agrees(make())


@pytest.mark.slow
def test_both_halves_of_oberrhein():
    first, second = networks.mv_oberrhein("generation", separation_by_sub=True)
    assert_agrees(first)
    assert_agrees(second)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "changes"),
    [
        ("trafo", {}),
        ("trafo", {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.7, "i0_percent": 3.0}),
        ("trafo", {"tap_changer_type": None}),
        ("trafo3w", {"tap_side": "mv", "tap_at_star_point": True, "tap_step_degree": 0.0}),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": 0.0, "loss_side": "lv"}),
        ("trafo3w", {"tap_side": "lv", "shift_lv_degree": 150.0, "vk_mv_percent": 14.0}),
    ],
)
def test_every_element(net, table, changes):
    net[table] = net[table].assign(**changes)
    assert_agrees(net)


@pytest.mark.parametrize(
    "changes",
    [
        {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 1.0},
        {"tap_changer_type": "Ideal", "tap_side": "lv"},
        {"tap_step_degree": 60.0},
        {"tap_step_degree": 60.0, "tap_side": "lv"},
        {"tap_dependency_table": True, "id_characteristic_table": 4},
    ],
)
def test_phase_shifts_in_a_loop(net, changes):
    net.trafo3w["shift_mv_degree"] = 150.0
    net.switch["closed"] = True
    for column, value in changes.items():
        net.trafo.loc[0, column] = value
    steps = {"id_characteristic": 4, "step": [-2, 0], "voltage_ratio": [0.96, 1], "angle_deg": [1.5, 0]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | {"vk_percent": [11.0, 12], "vkr_percent": 0.3})
    assert_agrees(net)


def test_switching_through_the_branches_table(net):
    net.trafo3w["shift_mv_degree"] = 150.0
    tables = read(net)
    net.switch.loc[2, "closed"] = True
    net.switch.loc[0, "closed"] = False
    assert_agrees(net, tables, [BranchOverride(12, 9, in_service=True), BranchOverride(8, 9, in_service=False)])


def test_excel_gives_what_json_gives(net):
    tables = read_grid(as_excel(net), "net.xlsx")
    same_tables(tables, read(net), rows=False)
    assert tables.buses["row"].iloc[0] == 2


def test_excel_headers_may_be_retyped(net):
    expected = read(net)
    net.load = net.load.rename(columns={"in_service": "In Service", "scaling": "Scaling"})
    same_tables(read_grid(as_excel(net), "net.xlsx"), expected, rows=False)


def test_a_congested_transmission_grid_costs_what_pandapower_finds():
    net = networks.case5()
    clearing = one_hour(read(net))
    pp.rundcopp(net)
    assert clearing.binding.tso_cost == pytest.approx(net.res_cost, abs=0.01)
    assert clearing.binding.prices[0].price == pytest.approx(net.res_bus["lam_p"].to_numpy(), abs=0.001)


def test_files_of_pandapower_2(net):
    expected = read(net)
    for table in ("trafo", "trafo3w"):
        net[table] = net[table].drop(columns=["tap_changer_type", "tap_dependency_table"])
    net.trafo["tap_phase_shifter"] = False
    same_tables(read(net), expected)


def test_kinds_and_costs(net):
    tables = read(net)
    firm = grid_injections(tables, feeder=True).groupby("kind")["p_mw"].sum()
    assert firm.to_dict() == pytest.approx({"load": 19.2 * 0.8 + 0.7 / 0.9 + 0.3, "pv": 1.5, "wind": 2, "other": -0.7})
    supply, wind = grid_generators(tables, build_grid("transmission", tables, feeder=False))
    assert (supply.name, supply.p_min_mw, supply.p_max_mw, supply.cost_per_hour(2)) == ("G1", -np.inf, np.inf, 65)
    assert (wind.name, wind.bus, wind.p_max_mw, wind.cost_per_hour(2)) == ("G2", 9, 2, 35)
    assert grid_injections(tables, feeder=False).query("kind == 'wind'")["p_mw"].tolist() == [0]


def test_plants_scaled_to_nothing_can_still_take_a_total(net):
    net.sgen["scaling"] = 0.0
    pv = grid_injections(read(net), feeder=True).query("kind == 'pv'")
    assert (pv["p_mw"].tolist(), pv["weight"].tolist()) == ([0], [3])


def test_a_spare_bar_is_not_an_island(net):
    (warning,) = read(net).warnings
    assert "bus 17" in warning.message


@pytest.mark.parametrize("vm_pu", [0.98, 1.03])
def test_an_xward_holds_its_voltage_behind_its_impedance(net, vm_pu):
    pp.create_xward(net, 6, 0.4, 0.1, 0.2, 0.05, 1.0, 6.0, vm_pu)
    feeder = feeder_of(read(net))
    state, _ = feeder_state(feeder)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    expected = net.res_bus["vm_pu"].dropna()
    assert abs(net.res_xward["q_mvar"][0]) > 0.5
    np.testing.assert_allclose(state.v_pu[[feeder.grid.nodes[bus] for bus in expected.index]], expected, atol=2e-5)


@pytest.mark.parametrize("p_mw", [2.0, -2.0])
def test_a_dc_line_gives_what_it_does_in_pandapower(net, p_mw):
    pp.create_dcline(net, 6, 11, p_mw, 3, 0.1, 1, 1)
    firm = read(net).injections.query("element == 'dcline 0'")
    pp.rundcpp(net)
    assert firm["bus"].tolist() == [6, 11]
    np.testing.assert_allclose(firm["p_mw"], -net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].to_numpy(float))


def test_every_element_that_cannot_be_modelled_is_named(net):
    pp.create_xward(net, 6, 1, 1, 1, 1, 1, 0, 1.0, name="Neighbour")
    pp.create_asymmetric_load(net, 14, 0.01)
    pp.create_asymmetric_sgen(net, 14, 0.01, in_service=False)
    net.load.loc[1, "const_z_p_percent"] = 40
    net.impedance["rtf_pu"] = 0.5
    net.line.loc[2, "length_km"] = np.nan
    net.shunt["bus"] = 99
    with pytest.raises(InputError) as refusal:
        read(net)
    named = sorted(" ".join(problem.message.split()[:2]) for problem in refusal.value.problems)
    assert named == ["asymmetric_load 0", "impedance 0", "line 2", "load 1", "shunt 0", "xward 0"]
    assert '("Neighbour")' in str(refusal.value)


def test_objects_named_in_a_file_are_never_built(net, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    content = json.loads(as_json(net))
    table = {"columns": ["object", "in_service"], "index": [0], "data": [[thing, True]]}
    content["_object"]["controller"]["_object"] = json.dumps(table)
    content["_object"] |= {"name": thing, "extra": thing}
    tables = read_grid(json.dumps(content).encode(), "net.json")
    same_tables(tables, read(net))
    assert "planted" not in sys.modules
    assert any("controllers" in warning.message for warning in tables.warnings)
