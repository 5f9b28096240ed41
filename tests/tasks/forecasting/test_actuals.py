"""The check after the fact, against figures worked out by hand and against pandapower."""

import pytest
from support.forecast_markets import SERIES, add_source, clear, open_clearer, rows, write
from support.pglib import cleared_case, power_flow
from support.plain_duckdb import plain_duckdb
from support.times import at

import flexclear
from flexclear.data_lake.store.lake import Lake
from flexclear.examples import write_example

PASSED = 'select network, element, kind, round(value, 3), round("limit", 3) from actual_violations order by all'
CHECKS = "select network, measured, within_limits, round(imbalance_mw, 3) from actual_checks order by all"


def cleared(folder):
    clear(open_clearer(folder, "live"), [at(0)])
    add_source(folder, "actuals")
    return folder


def measure(folder, *actuals, header=SERIES):
    write(folder, "actuals.csv", header, [(at(0), *row) for row in actuals])
    return flexclear.open(folder).verify()


@pytest.mark.slow
def test_late_and_revised_actuals_change_the_check_and_no_result(ingested_market):
    """The DSO bought 4 MW at bus 3 to hold branch 2-3 at 10 MW."""
    folder = cleared(ingested_market("competition"))
    published = {file: file.read_bytes() for file in (folder / "lake" / "results").rglob("*.parquet")}
    write(folder, "actuals.csv", f"{SERIES},end", [(at(0), "town", 3, "load", 15.5, at(4))])
    assert flexclear.open(folder).verify()["within_limits"].tolist() == [False, True]
    assert rows(folder, PASSED) == [("town", "branch 2-3", "overload", 11.5, 10)]
    assert rows(folder, CHECKS) == [("town", 1, False, 1.5), ("transmission", 1, True, 1.5)]
    errors = "select bus, quantity, method, predicted_mw, actual_mw, error_mw from predictions"
    assert rows(folder, errors) == [(3, "load", "forecast", 14, 15.5, -1.5)]

    write(folder, "actuals.csv", f"{SERIES},end", [(at(0), "town", 3, "load", 14, at(4))])
    flexclear.open(folder).verify()
    assert rows(folder, PASSED) == []
    assert rows(folder, CHECKS) == [("town", 1, True, 0), ("transmission", 1, True, 0)]
    assert {file: file.read_bytes() for file in (folder / "lake" / "results").rglob("*.parquet")} == published

    with plain_duckdb(Lake(folder)) as plain:
        assert plain.sql(CHECKS).fetchall() == rows(folder, CHECKS)

    # The check was of a version that is no longer shown.
    clear(open_clearer(folder, "live", model="common"), [at(0)])
    assert rows(folder, CHECKS) == []


@pytest.mark.slow
def test_no_more_is_delivered_or_shed_than_there_was(ingested_market):
    """Cleared: 3 MW of 8 MW of PV curtailed at bus 3; 6 MW bought and 4 MW shed of 20 MW at bus 2. It imports 5 MW."""
    folder = cleared(ingested_market("overload"))
    measure(folder, ("town", 3, "pv", 1), ("town", 2, "load", 7))
    assert rows(folder, CHECKS)[0] == ("town", 2, True, -5)
    measure(folder, ("town", 3, "pv", 9), ("town", 2, "load", 20))
    assert rows(folder, PASSED) == [("town", "branch 1-3", "overload", 6, 5)]


@pytest.mark.slow
def test_generators_share_the_imbalance_and_a_late_outage_counts(ingested_market):
    """Branch 1-3 was full, with G1 at 100 MW and G2 at 40. They have room for 100 and 160 MW more, and it carries
    two thirds of G1's output and one third of G2's."""
    folder = cleared(ingested_market("congestion"))
    measure(folder, ("transmission", 3, "load", 133))
    assert rows(folder, PASSED) == [("transmission", "branch 1-3", "overload", 80 + (2 * 5 + 8) / 3, 80)]
    assert rows(folder, CHECKS) == [("town", 0, None, 0), ("transmission", 1, False, 13)]

    write(
        folder,
        "branches.csv",
        "start,network,from_bus,to_bus,in_service,issued_at",
        [(at(0), "transmission", 2, 3, False, at(1))],
    )
    add_source(folder, "branches")
    write(folder, "forecasts.csv", SERIES, [(at(9), "transmission", 3, "load", 1)])  # the old ones are gone
    measure(folder, ("transmission", 3, "load", 120))
    assert rows(folder, PASSED) == [("transmission", "branch 1-3", "overload", 140, 80)]
    assert rows(folder, "select predicted_mw from predictions") == [(120,)]


@pytest.mark.slow
def test_a_lossy_feeder_agrees_with_pandapower(tmp_path):
    import pandapower as pp

    folder = cleared(write_example("starter", tmp_path).folder)
    checks = measure(folder, ("town", None, "load", 21, 6), ("town", 4, "wind", 0.5, None), header=f"{SERIES},q_mvar")
    p_mw = {2: 6 * 21 / 18, 3: 9 * 21 / 18, 4: 3 * 21 / 18 - 0.5}
    q_mvar = {
        bus: mvar * 21 / 18 + (6 - 4 * 21 / 18) * mw / 18 for bus, mw, mvar in ((2, 6, 1.5), (3, 9, 2), (4, 3, 0.5))
    }
    bought = rows(folder, "select bus, mw from activations where direction = 'turn_down'")
    assert bought
    for bus, mw in bought:
        p_mw[bus] -= mw

    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, vn_kv=20, index=[1, 2, 3, 4])
    pp.create_ext_grid(net, 1, vm_pu=1.02)
    pp.create_loads(net, list(p_mw), list(p_mw.values()), list(q_mvar.values()))
    for start, end, r_pu, x_pu in ((1, 2, 0.04, 0.08), (2, 3, 0.10, 0.12), (2, 4, 0.15, 0.15)):
        pp.create_impedance(net, start, end, r_pu, x_pu, 100)
    pp.runpp(net, numba=False)

    town = checks.set_index("network").loc["town"]
    ((cleared_mw,),) = rows(folder, "select p_mw from exchanges")
    assert town["min_v_pu"] == pytest.approx(net.res_bus["vm_pu"].min(), abs=1e-6)
    assert town["imbalance_mw"] + cleared_mw == pytest.approx(net.res_ext_grid["p_mw"][0], abs=1e-4)
    flow = net.res_impedance.loc[1]
    assert town["max_loading"] == pytest.approx(abs(complex(flow["p_from_mw"], flow["q_from_mvar"])) / 8, abs=1e-5)


@pytest.mark.slow
def test_the_commands_check_warn_and_report(ingested_market, cli):
    folder = ingested_market("overload")
    assert "Add actuals under [sources]" in cli("verify", folder).err
    add_source(folder, "actuals")
    write(folder, "forecasts.csv", SERIES, [(at(index), "town", 3, "pv", 8) for index in (0, 1)])
    write(folder, "actuals.csv", SERIES, [(at(-2), "town", 3, "pv", 8)])
    assert cli("run", folder, "--at", at(0).isoformat()).status == 0
    assert "0 intervals checked against actuals, 0 beyond a limit; 1 with no actuals" in cli("verify", folder).out

    write(
        folder,
        "actuals.csv",
        f"{SERIES},end",
        [(at(-2), "town", 3, "pv", 7, at(-1)), (at(0), "town", 3, "pv", 9, at(1))],
    )
    assert "a limit was passed at 2026-03-02T10:00Z" in cli("run", folder, "--at", at(1).isoformat()).err
    checked = cli("verify", folder)
    assert checked.status == 0
    assert "1 beyond a limit" in checked.out
    assert "branch 1-3" in checked.out
    assert rows(folder, "select error_mw, naive_error_mw from predictions") == [(-1, -2)]
    assert cli("verify", folder, "--from", "2026-03-03").status == 2
    assert cli("verify", folder, "--label", "other").status == 2

    assert cli("report", folder).status == 0
    page = (folder / "report.html").read_text("utf-8")
    assert "By the actuals, a limit was passed in 1 of 1 interval" in page
    assert "Last actual" in page


@pytest.mark.slow
def test_transmission_is_checked_in_ac_and_after_outages_as_it_was_cleared(shared_data, tmp_path):
    """PGLib's 14 buses take 259 MW. Only the unit at the reference bus is used, so it has all the room to fall."""
    file = shared_data / "grids" / "pglib_opf_case14_ieee.m"
    market = cleared_case(file, tmp_path, 'physics = "ac"', 'contingencies = ["1-2"]', "post_outage_rating = 2.7")
    output_mw = market.query("FROM dispatch ORDER BY generator")["mw"].to_numpy()
    v_pu = dict(market.query("SELECT bus, v_pu FROM voltages").itertuples(index=False))
    add_source(tmp_path, "actuals")

    (check,) = measure(tmp_path, ("transmission", 14, "load", 14.9)).itertuples()
    assert (check.within_limits, check.imbalance_mw) == (True, pytest.approx(0, abs=1e-4))

    (tmp_path / "less.m").write_text(file.read_text().replace("14.9\t 5.0", f"13.9\t {5 * 13.9 / 14.9}"))
    voltages, supplied, _ = power_flow(tmp_path / "less.m", output_mw, v_pu)
    (check,) = measure(tmp_path, ("transmission", 14, "load", 13.9)).itertuples()
    assert check.imbalance_mw == pytest.approx(supplied[0].real - output_mw[0], abs=2e-3)
    assert (check.imbalance_mw < -1.1, check.min_v_pu) == (True, pytest.approx(voltages.min(), abs=1e-4))

    measure(tmp_path, ("transmission", 4, "load", 110))
    overloads = "select element, outage from actual_violations where kind = 'overload'"
    assert rows(tmp_path, overloads) == [("branch 1-5", "branch 1-2")]
