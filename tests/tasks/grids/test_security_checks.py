"""The settings for AC physics and outages, from market.toml to the window."""

from math import inf

import pytest
from support.scratch import TRANSMISSION, case
from support.times import at

from flexclear.data_lake.config.settings import TransmissionSettings, load_settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.models.market.window import Security
from flexclear.tasks.grids.build import build_grid
from flexclear.tasks.grids.security_checks import lacking_for_security


def with_keys(market, keys):
    market.configure()
    file = market.folder / "market.toml"
    file.write_text(file.read_text().replace("[transmission]\n", f"[transmission]\n{keys}\n"))
    return market


def test_branches_are_named_as_in_the_docs_or_as_in_results(market):
    with_keys(market, 'physics = "ac"\ncontingencies = ["2-1", "2 - 3/1", "branch 1-3 circuit 1"]')
    security = market.source().window(at(0), 1).window.security
    assert security == Security(True, ((2, 1, None), (2, 3, 1), (1, 3, 1)), 1.0)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('contingencies = "1-2"', 'give "all", or a list of branches'),
        ("contingencies = true", 'give "all", or a list of branches'),
        ("contingencies = [12]", "12 is not a branch"),
        ('contingencies = ["1-2/0"]', "'1-2/0' is not a branch"),
        ("post_outage_rating = 130", "less than or equal to 10"),
        ('physics = "dc"', "'linear' or 'ac'"),
    ],
)
def test_a_wrong_value_is_named(market, keys, said):
    with pytest.raises(InputError, match=rf"market.toml: transmission\.{keys.split()[0]}: .*{said}"):
        load_settings(with_keys(market, keys).folder)


def test_an_outage_of_no_branch_stops_a_run_and_degrades_a_service(market):
    with_keys(market, 'contingencies = ["1-9", "1-2/2", "2-3"]')
    with pytest.raises(InputError, match=r"(?s)1-9 is not in the grid file. Bus 1 is joined to .*1-2 has no circuit 2"):
        market.ingest()
    assert [text.endswith("It was not secured.") for text in market.ingest(unattended=True).degraded] == [True, True]


@pytest.mark.slow
def test_a_jumper_cannot_be_lost(market):
    market.write("transmission.m", TRANSMISSION.replace("2 3 0 0.001", "2 3 0 1e-10"))
    with pytest.raises(InputError, match="branch 2-3 is a switch, or a line of no impedance"):
        with_keys(market, 'contingencies = ["2-3"]').ingest()


@pytest.mark.slow
def test_a_grid_with_no_ratings_or_reactive_power_is_warned_of(market):
    grid = case({1: (0, 0), 2: (40, 20)}, [(1, 0, 200, 30)], [(1, 2, 0, 1)]).replace("99 -99", "0 0")
    market.write("transmission.m", grid)
    problems = with_keys(market, 'physics = "ac"\ncontingencies = "all"').ingest().problems
    assert {"no_ratings", "no_reactive_power"} <= {problem.code for problem in problems}


@pytest.mark.parametrize(
    ("version", "rest", "limits"),
    [
        ("mpc.version = '2';", "-20 30", [-20, 30]),
        ("mpc.version = '2';", "0 360 40 8 -39 -7", [0, inf]),
        ("", "-20 30", [-20, 30]),
        ("mpc.version = '2';", "0 0", None),
        ("mpc.version = '2';", "-360 360", None),
        ("mpc.version = '2';", "", None),
        ("mpc.version = '1';", "-40 8 39 -7", None),  # the flows of a solved case
    ],
)
def test_angle_limits_are_read_as_matpower_reads_them(version, rest, limits):
    tables = read_grid(one_line(version, f"0 1 {rest}").encode(), "grid.m")
    found = build_grid("transmission", tables, feeder=False).angle_limits_degree
    assert limits == (None if found is None else found.ravel().tolist())


@pytest.mark.parametrize(("shift", "warned"), [(150, True), (350, False)])
def test_angle_limits_that_leave_out_the_shift_are_warned_of(shift, warned):
    tables = read_grid(one_line("", f"{shift} 1 -30 30").encode(), "grid.m")
    problems = lacking_for_security(tables, TransmissionSettings(grid="grid.m", physics="ac"), rated_elsewhere=False)
    assert [(one.row, "angle limits of branch 1-2" in one.message) for one in problems] == [(5, True)] * warned


def one_line(version, from_the_shift_on):
    return f"""function mpc = grid
{version} mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 40 8 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 {from_the_shift_on}];
"""
