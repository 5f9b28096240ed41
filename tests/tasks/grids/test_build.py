"""Validating grids, and building them under the branches table."""

import numpy as np
import pytest
from support.sample_grids import as_json, case, every_element, feeder_of

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.expectations.grids import GridFile, check_grids
from flexclear.models.physics.operating_point import feeder_state
from flexclear.tasks.grids.build import (
    BranchOverride,
    build_grid,
    grid_generators,
    grid_injections,
    head_voltage_pu,
    unpriced_generators,
)


def test_every_error_comes_at_once_with_its_line():
    faulty = case("""
        mpc.bus(2, 13) = 1.2;
        mpc.bus(3, 3) = NaN;
        mpc.bus = [mpc.bus; 50 1 1 0 0 0 1 1 0 20 1 1.1 0.9
                            45 1 0 0 0 0 1 1 0 20 1 1.1 0.9];
        mpc.gen(1, 10) = 200;
        mpc.gen(2, 1) = 99;
        mpc.branch(1, 6) = -5;
        mpc.branch(2, 3:4) = 0;
        mpc.gencost(2, 1:10) = [1 0 0 3 0 0 2 100 4 120];
    """)
    (problems,) = check_grids([GridFile(faulty, "case.m", False)])
    assert [(problem.row, problem.code) for problem in problems] == [
        (7, "min_above_max"),
        (8, "grid_value"),
        (9, "duplicate_bus"),
        (12, "min_above_max"),
        (13, "unknown_bus"),
        (16, "grid_value"),
        (17, "grid_value"),
        (24, "grid_cost"),
        (30, "duplicate_bus"),
        (29, "island"),
    ]
    assert {problem.severity for problem in problems} == {"error"}
    assert str(problems[4]) == "case.m, row 13: generator G2 is at bus 99, which is not in the bus table."


SECOND_HEAD = "mpc.bus(4, 2) = 3; mpc.branch(3, 11) = 0;"


@pytest.mark.slow
def test_each_grid_is_judged_in_its_own_role():
    two_supplies = every_element()
    two_supplies.ext_grid.loc[1] = two_supplies.ext_grid.loc[0]
    two_supplies.ext_grid.loc[1, "bus"] = 11
    expected = [
        (case(), True, []),
        (case(), False, []),
        (case("mpc.gen(1, 10) = 200;"), True, []),
        (case("mpc.bus(1, 2) = 1;"), True, [("no_reference", "error")]),
        (case("mpc.gen(1, 6) = 20;"), True, [("grid_value", "error")]),
        (case("mpc.bus(4, 2) = 2;"), True, [("grid_ignored", "warning")]),
        (case("mpc.branch(2, 4) = 0;"), False, [("grid_reactance", "warning")]),
        (case(SECOND_HEAD + "mpc.gen(2, 6) = 1.02;"), True, [("several_heads", "warning")]),
        (case(SECOND_HEAD), True, [("several_heads", "error")]),
        (case(SECOND_HEAD), False, [("island", "error")]),
        (read_grid(as_json(two_supplies), "net.json"), True, [("several_heads", "error"), ("grid_ignored", "warning")]),
    ]
    found = check_grids([GridFile(tables, "grid", feeder) for tables, feeder, _ in expected])
    assert [[(p.code, p.severity) for p in problems] for problems in found] == [codes for _, _, codes in expected]


def test_generators_are_dispatched_in_transmission_and_fixed_in_a_feeder():
    tables = case("mpc.genfuel = {'coal'; 'solar'};")
    units = grid_generators(tables, build_grid("t", tables, feeder=False))
    assert [(unit.name, unit.bus, unit.cost_per_hour(2)) for unit in units] == [("G1", 10, 80), ("G2", 45, 27)]
    assert set(grid_injections(tables, feeder=False).query("p_mw != 0")["kind"]) == {"load"}
    fixed = grid_injections(tables, feeder=True).query("kind != 'load'")
    assert fixed[["bus", "kind", "p_mw", "q_mvar"]].values.tolist() == [[45, "pv", 3, 1]]
    assert head_voltage_pu(tables) == 1.02


def test_what_is_out_of_service():
    tables = case("mpc.gen(2, 8) = 0; mpc.bus(3, 2) = 4;")
    grid = build_grid("t", tables, feeder=False)
    assert list(grid.nodes) == [10, 20, 45]
    assert [grid.branch_name(at) for at in range(3)] == ["branch 10-20", "branch 20-45", "branch 20-10 circuit 2"]
    out = grid_generators(tables, grid)[1]
    assert (out.name, out.p_max_mw, out.q_max_mvar, out.cost_per_hour(0)) == ("G2", 0, 0, 0)
    assert grid_injections(tables, feeder=True)["p_mw"].tolist() == [5, 2]


def test_a_case_with_no_costs_says_so():
    assert unpriced_generators(case("mpc.gencost = [];")) == ["G1", "G2"]
    assert unpriced_generators(case()) == []


def test_overrides_add_up_and_leave_the_tables_alone():
    tables = case()
    before = build_grid("f", tables, feeder=True).fingerprint
    overrides = [
        BranchOverride(45, 30, rating_mva=4),
        BranchOverride(30, 45, in_service=True),
        BranchOverride(20, 45, in_service=False),
        BranchOverride(10, 20, circuit=2, rating_mva=0),
    ]
    grid = build_grid("f", tables, feeder=True, overrides=overrides, voltage_limits_pu=(0.95, 1.05))
    assert list(zip(grid.to_bus, grid.rating_to_mva, strict=True)) == [(20, 30), (30, np.inf), (45, 4), (10, np.inf)]
    assert grid.v_min_pu.tolist() == [0, 0.95, 0.95, 0.95]
    assert build_grid("f", tables, feeder=True).fingerprint == before


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ({"from_bus": 10, "to_bus": 30}, "Bus 10 is joined to bus 20"),
        ({"from_bus": 10, "to_bus": 20}, "has 2 circuits"),
        ({"from_bus": 10, "to_bus": 20, "circuit": 3}, "no circuit 3"),
    ],
)
def test_an_override_that_cannot_hold(override, words):
    with pytest.raises(InputError, match=f"branches.csv, row 4: .*{words}"):
        build_grid("f", case(), feeder=True, overrides=[BranchOverride(**override, file="branches.csv", row=4)])


def test_several_heads_are_one_node():
    grid = build_grid("f", case(SECOND_HEAD), feeder=True)
    assert grid.nodes[10] == grid.nodes[45] == grid.slack


def test_a_jumper_does_not_upset_the_power_flow():
    exact, _ = feeder_state(feeder_of(case("mpc.branch(2, 3:4) = 1e-12;")))
    near, _ = feeder_state(feeder_of(case("mpc.branch(2, 3:4) = 1e-6;")))
    assert exact.v_pu.min() == pytest.approx(near.v_pu.min(), abs=1e-6)
