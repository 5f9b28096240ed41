"""MATPOWER cases: the published figures, the MATLAB that published cases use, and what is refused."""

import io

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from support.sample_grids import CASE, case, feeder_of, one_hour, same_tables

from flexclear.data_lake import limits
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.grids.matlab import interpret
from flexclear.data_lake.schemas.grid_tables import GRID_TABLES, GridTables
from flexclear.models.physics.operating_point import feeder_state
from flexclear.tasks.grids.build import build_grid, grid_generators


@pytest.mark.parametrize(
    ("file", "load_mw", "import_mw", "import_mvar", "lowest_pu", "lowest_bus"),
    [
        ("case33bw.m", 3.715, 3.91768, 2.43514, 0.91309, 18),
        ("case69.m", 3.8021, 4.02709, 2.79686, 0.90919, 65),
        ("case141.m", 11.94462, 12.57732, 7.87026, 0.92786, 87),
    ],
)
def test_published_feeders(shared_data, file, load_mw, import_mw, import_mvar, lowest_pu, lowest_bus):
    feeder = feeder_of(read_grid((shared_data / "grids" / file).read_bytes(), file))
    state, _ = feeder_state(feeder)
    from_head = feeder.grid.from_node == feeder.grid.slack
    assert feeder.load_mw.sum() == pytest.approx(load_mw, abs=1e-5)
    assert state.p_mw[from_head].sum() == pytest.approx(import_mw, abs=1e-5)
    assert state.q_mvar[from_head].sum() == pytest.approx(import_mvar, abs=1e-5)
    assert state.v_pu.min() == pytest.approx(lowest_pu, abs=1e-5)
    assert feeder.grid.bus(int(state.v_pu.argmin())) == lowest_bus


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("14_ieee", 2_051.53),
        ("30_ieee", 7_504.44),
        ("118_ieee", 93_132.68),
        ("300_ieee", 517_585.53),
        ("1354_pegase", 1_218_096.86),
    ],
)
def test_pglib_costs(shared_data, name, cost):
    file = shared_data / "grids" / f"pglib_opf_case{name}.m"
    clearing = one_hour(read_grid(file.read_bytes(), file.name))
    assert clearing.binding.tso_cost == pytest.approx(cost, abs=0.01)
    assert clearing.secure


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [7 -50/3 12/sqrt(4) - 1, +2];", [[7, -50 / 3, 5, 2]]),
        ("x = [1 - 2 1-2 1 -2];", [[-1, -1, 1, -2]]),
        ("a = 2; x = [a (1) a(1) -a];", [[2, 1, 2, -2]]),
        ("x = -2^2 + 2^-1 + 2^3^2 + 1d1;", [[-4 + 0.5 + 64 + 10]]),
        ("x = [1 2 ... more\n 3 % it's a comment; 9\n 4, 5, 6,\n\n];", [[1, 2, 3], [4, 5, 6]]),
        ("x = 1;\n%{\nx = 2;\n %{\n%}\nx = 3;\n%}\n", [[1]]),
        ("x = [1 2; 3 4]; x(end+1, :) = [5 6]; x(1, :) = []; x = [x; 7 8]';", [[3, 5, 7], [4, 6, 8]]),
        ("x = [1 5; Inf 6]; k = find(isinf(x(:, 1)) & x(:, 2) > 0); x(k, 1) = x(k, 2);", [[1, 5], [6, 6]]),
        ("x = [1 2; 3 4]; x(x(:, 1) == 3, 1:2) = 0;", [[1, 2], [0, 0]]),
        ("x = 1; fixed = 0; if fixed\n x = nothing(2);\nelseif ~fixed, x = 3; else x = 4; end", [[3]]),
        ("x = 1; return; x = 2;", [[1]]),
        ("a.v = 1; b = a; b.v = 2; x = [a.v b.v];", [[1, 2]]),
        ("define_constants; x = [PD BR_STATUS ANGMIN PF PMIN PC1 MU_PMAX COST];", [[3, 11, 12, 14, 10, 11, 22, 5]]),
        ("names = {'a;b%]'; 'it''s'}; x = 1./[2 4] .* [1 2];", [[0.5, 0.5]]),
    ],
)
def test_matlab_means_what_it_does_in_matlab(source, expected):
    np.testing.assert_allclose(interpret(source)[1]["x"], expected)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("mpc = scale_load(2, mpc);", '"scale_load" is not set'),
        ("eval('mpc.baseMVA = 1');", '"eval" is not set'),
        ("!ls", "expected a number or a name"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", '"for" is not read'),
        ("mpc.bus(:, PD) = 0;", '"PD" is not set'),
        ("mpc.bus(:, 3) = [1 2];", "do not agree"),
        ("x = mpc.bus(9, 3);", "from 1 to 4"),
        ("x = [1.2.3];", "a space or a comma"),
        ("x = [1 2; 3 4; 5];", "this row has 1 numbers"),
        ("x = [1 2", "cut short"),
        ("x = zeros(1e6, 1e6);", "more than"),
        ("x = 1:1e12;", "more than"),
        ("x = (1:1e6)' + (1:1e6);", "more than"),
        ("x = " + "(" * 500 + "1" + ")" * 500, "nested"),
        ("mpc.dcline = [10 20.5 1 50 49];", "DC line 10-20.5"),
        ("mpc.storage = [10 0 0];", "mpc.storage"),
        ("mpc.gencost = [1 0 0 2 50 0 10 5; 2 0 0 1 0 0 0 0];", "rising output"),
        ("mpc.gencost = [2 0 0 3 1 1; 2 0 0 2 1 1];", "announces 3"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_line(statement, words):
    with pytest.raises(InputError) as refusal:
        case(statement)
    assert words in str(refusal.value)
    assert str(refusal.value).startswith(f"case.m, row {CASE.count(chr(10)) + 1}: ")


def test_a_command_in_a_case_is_not_run(tmp_path):
    with pytest.raises(InputError, match='"system"'):
        case(f"system('touch {tmp_path / 'ran'}');")
    assert not list(tmp_path.iterdir())


def test_an_idle_dc_line_is_only_a_warning():
    (warning,) = case("mpc.dcline = [10 20 1 0 0 0 0 1 1 -100 100 -Inf Inf];").warnings
    assert "DC line 10-20" in warning.message


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("10 30 1 50 49 -3 4", [(10, -50, -3), (30, 49, 4)]),
        ("10 30 1 50 0 0 0 1 1 0 99 0 0 0 0 1 0.02", [(10, -50, 0), (30, 48, 0)]),
        ("10 30 0 50 49", []),
    ],
)
def test_a_dc_line_is_a_fixed_injection_at_each_end(row, expected):
    firm = case(f"mpc.dcline = [{row}];").injections.query("kind == 'other'")
    assert list(firm[["bus", "p_mw", "q_mvar"]].itertuples(index=False, name=None)) == expected


def test_buses_have_their_names_unless_those_are_numbers():
    tables = case("mpc.bus_name = {'Mill   Lane '; '30'; 'Quay'; ''};")
    assert tables.bus_names.of == {10: "Mill Lane", 30: "Quay"}


def test_too_many_buses(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BUSES", 3)
    with pytest.raises(InputError, match="limit of 3 buses"):
        case()
    with pytest.raises(InputError, match="limit of a grid of 3 buses"):
        case("x = [" + "1;" * 16 + "never reached")


def first_generator(statement):
    tables = case(statement)
    return grid_generators(tables, build_grid("t", tables, feeder=False))[0]


def test_a_quadratic_cost_is_exact_at_its_limits_and_close_between():
    unit = first_generator("mpc.gen(1, 10) = 20; mpc.gencost(1, 4:7) = [3 0.1 10 500];")
    errors = [unit.cost_per_hour(mw) - (0.1 * mw**2 + 10 * mw + 500) for mw in np.linspace(20, 100, 81)]
    assert errors[0] == pytest.approx(0, abs=1e-9) and errors[-1] == pytest.approx(0, abs=1e-9)
    assert min(errors) > -1e-9 and max(errors) == pytest.approx(0.1 * 5**2)


def test_a_piecewise_cost_passes_through_its_points():
    unit = first_generator("mpc.gencost(1, 1:12) = [1 0 0 4 -20 -100 -10 -80 40 120 100 720];")
    assert [unit.cost_per_hour(mw) for mw in (-20, -10, 0, 40, 100)] == pytest.approx([-100, -80, -40, 120, 720])


def test_rounding_in_a_straight_cost_is_no_dent():
    unit = first_generator("mpc.gencost(1, 1:12) = [1 0 0 4 0 0 33.33333 1000 66.66667 2000 100 3000];")
    assert unit.prices == pytest.approx([30])


def test_a_cost_with_no_output_limits_is_finite():
    unit = first_generator("mpc.gen(1, 9:10) = [Inf -Inf]; mpc.gencost(1, 4:7) = [3 0.1 10 0];")
    assert np.isfinite(unit.prices).all() and unit.cost_per_hour(0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "data",
    [
        CASE.replace("\n", "\r\n").encode("utf-8-sig"),
        CASE.replace("\n", "\r").encode(),
        CASE.encode("utf-16"),
        CASE.replace("% buses", "% Knoten für Süd").encode("cp1252"),
        CASE.replace("function mpc = case4", "function grid = case4()").replace("mpc.", "grid.").encode() + b"end",
        CASE.replace("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = ").replace("mpc.", "").encode(),
    ],
)
def test_other_ways_of_saving_a_case(data):
    same_tables(read_grid(data, "case.m"), case())


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("wrapped", [False, True])
def test_mat_files(compressed, wrapped):
    fields = {key: np.asarray(value) for key, value in interpret(CASE)[1]["mpc"].items()}
    fields |= {"baseMVA": np.uint8(100), "genfuel": np.array([["ng"], ["wind"]], dtype=object)}
    fields |= {"Ybus": scipy.sparse.eye(4, format="csc") * 1j, "order": {"bus": {"e2i": [1, 2]}}}
    file = io.BytesIO()
    scipy.io.savemat(file, {"grid": fields} if wrapped else fields, do_compression=compressed)
    same_tables(read_grid(file.getvalue(), "case.mat"), case("mpc.genfuel = {'ng'; 'wind'};"), rows=False)


@pytest.mark.parametrize(
    ("data", "name", "words"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "case.mat", "-v7"),
        (b"\x80\x04\x95", "net.p", "pickle"),
        (b"", "case.m", "is empty"),
        (b"x = 1;", "case.m", "no table mpc.bus"),
        (b"[1, 2]", "net.json", "no pandapower bus table"),
    ],
)
def test_files_of_other_kinds(data, name, words):
    with pytest.raises(InputError, match=words):
        read_grid(data, name)


def test_tables_survive_parquet(tmp_path):
    tables, stored = case(), {}
    for name, table in tables.to_arrow().items():
        pq.write_table(table, tmp_path / name)
        stored[name] = pq.read_table(tmp_path / name)
    for field in GRID_TABLES:
        pd.testing.assert_frame_equal(getattr(GridTables.from_arrow(stored), field), getattr(tables, field))
