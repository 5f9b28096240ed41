"""What is out of service counts for nothing, and need not be valid until a table brings it in."""

import numpy as np
import pandapower as pp
import pytest
from support.sample_grids import as_json, case, feeder_of
from support.scratch import TOWN, TRANSMISSION

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.expectations.grids import GridFile, check_grids
from flexclear.models.physics.operating_point import feeder_state
from flexclear.tasks.grids.build import build_grid, head_voltage_pu

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def town(slack="ext_grid"):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    net.bus.loc[3, "in_service"] = False
    pp.create_ext_grid(net, 3, vm_pu=1.06)
    pp.create_gen(net, 0, 0.5, vm_pu=1.01)
    pp.create_ext_grid(net, 0, vm_pu=1.01) if slack == "ext_grid" else pp.create_gen(net, 0, 7, 1.01, slack=True)
    pp.create_lines(net, [0, 1], [1, 2], 4, CABLE)
    pp.create_load(net, 2, 3, 1)
    return net


def assert_as_pandapower(net, solved):
    tables = read_grid(as_json(net), "net.json")
    feeder = feeder_of(tables)
    state, _ = feeder_state(feeder)
    pp.runpp(solved, numba=False)
    assert [state.v_pu[feeder.grid.nodes[bus]] for bus in range(3)] == pytest.approx(
        solved.res_bus["vm_pu"][:3], abs=1e-6
    )
    assert feeder.generation_mw.sum() == 0.5
    return tables


@pytest.mark.parametrize("slack", ["ext_grid", "gen"])
def test_the_head_is_the_slack_that_is_in_service(slack):
    net = town(slack)
    standby = pp.create_bus(net, 20)
    pp.create_ext_grid(net, standby, vm_pu=1.05)
    pp.create_switch(net, standby, 2, "b", closed=False)
    assert_as_pandapower(net, net)


def test_a_matpower_supply_whose_generator_is_out_is_no_head():
    tables = case("mpc.bus(4, 2) = 3; mpc.gen(1, 8) = 0; mpc.gen(2, 6) = 0.99;")
    grid = build_grid("f", tables, feeder=True)
    assert (grid.bus(grid.slack), grid.size, head_voltage_pu(tables)) == (45, 4, 0.99)


def spoiled():
    net = town()
    net.bus.loc[3, ["vn_kv", "min_vm_pu", "max_vm_pu"]] = np.nan, 1.1, 0.9
    pp.create_line(net, 0, 2, 0, CABLE, in_service=False)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 0, 0, 0.2, in_service=False)
    pp.create_line(net, 1, 2, 1, CABLE, in_service=False)
    net.line.loc[4, "to_bus"] = 77
    pp.create_transformer(net, 1, 2, "0.4 MVA 20/0.4 kV", in_service=False)
    net.trafo.loc[0, ["sn_mva", "vkr_percent"]] = 0, 99
    pp.create_load(net, 3, np.nan, const_z_p_percent=50)
    pp.create_xward(net, 3, 1, 1, 1, 1, 1, 1, 1.0)
    pp.create_gen(net, 1, 1, vm_pu=np.nan, min_p_mw=9, max_p_mw=2, in_service=False)
    pp.create_pwl_cost(net, 1, "gen", [[5, 1, 10]])
    return net


SPOILED = """
mpc.bus = [mpc.bus; 9 4 NaN 0 NaN 0 1 1 0 20 1 0.9 1.1];
mpc.branch = [mpc.branch; 2 3 0 0 0 -1 0 0 0 0 0 0 0; 1 77 NaN 1 0 0 0 0 0 0 0 0 0; 1 9 0 0 5 0 0 0 0 0 1 0 0];
mpc.gen = [mpc.gen; 3 0 0 -9 9 1 100 0 10 20; 9 0 0 9 -9 1 100 1 10 20; NaN 0 0 9 -9 1 100 0 NaN 0];
mpc.gencost = [mpc.gencost; 2 0 0 2 5 0; 7 0 0 2 5 0; 2 0 0 2 NaN 0];
"""


def test_what_is_out_of_service_need_not_be_valid():
    clean, matpower = (read_grid((TRANSMISSION + text).encode(), "case.m") for text in ("", SPOILED))
    assert build_grid("t", matpower, feeder=False) == build_grid("t", clean, feeder=False)
    grids = matpower, assert_as_pandapower(spoiled(), town())
    found = check_grids([GridFile(tables, "grid", feeder) for tables in grids for feeder in (True, False)])
    assert [problem for problems in found for problem in problems if problem.severity == "error"] == []


@pytest.mark.slow
def test_a_row_that_brings_an_invalid_element_into_service_is_an_error(market):
    market.write("transmission.m", TRANSMISSION + SPOILED)
    market.write("town.m", as_json(spoiled()).decode())
    branches = ["network,from_bus,to_bus,circuit,in_service", "town,0,2,,true", "transmission,2,3,2,true"]
    generators = ["generator,in_service,p_min_mw,bus", "G3,true,0,", "G4,true,0,1"]
    with pytest.raises(InputError) as error:
        market.tables(branches=branches, generators=generators).ingest()
    found = {}
    for problem in error.value.problems:
        found[problem.file, problem.row] = found.get((problem.file, problem.row), "") + problem.message
    assert "line 2 needs a number above 0 for length_km" in found["branches.csv", 2]
    assert "branch 2-3 has no impedance" in found["branches.csv", 3]
    assert "G3 has a minimum reactive output" in found["generators.csv", 2]
    assert "cost of generator G4 has model 7" in found["generators.csv", 3]


def test_a_feeder_unit_that_would_hold_a_voltage_is_warned_of():
    net = town()
    pp.create_gen(net, 2, 1, vm_pu=1.03)
    pp.create_gen(net, 3, 1, vm_pu=1.04)
    second = "mpc.gen = [mpc.gen; 1 1 0 9 -9 1.05 100 1 9 0]; mpc.gencost = [];"
    grids = read_grid(as_json(net), "net.json"), read_grid((TOWN + second).encode(), "case.m")
    found = check_grids([GridFile(tables, "grid", True) for tables in grids])
    assert [[problem.message.split(":")[0] for problem in problems] for problems in found] == [
        ["gen 1 does not hold its 1.03 pu"],
        ["generator G2 does not hold its 1.05 pu"],
    ]
