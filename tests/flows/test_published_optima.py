"""Transmission alone, from a PGLib file to the lake, against the published optima and pandapower's power flow."""

import numpy as np
import pytest
from support.pglib import cleared_case, matrices, power_flow

pytestmark = pytest.mark.slow
AC = 'physics = "ac"'
AC_OPTIMA = {"14_ieee": 2178.1, "30_ieee": 8208.5, "118_ieee": 97214, "300_ieee": 565220, "1354_pegase": 1258800}


@pytest.fixture
def case(shared_data):
    return lambda name: shared_data / "grids" / f"pglib_opf_case{name}.m"


def stored_state(market):
    output_mw = market.query("FROM dispatch ORDER BY generator[2:]::INT")["mw"].to_numpy()
    return output_mw, dict(market.query("SELECT bus, v_pu FROM voltages").itertuples(index=False))


@pytest.mark.parametrize("name", AC_OPTIMA)
def test_the_ac_dispatch_is_the_published_optimum_and_within_every_limit(case, tmp_path, name):
    market = cleared_case(case(name), tmp_path, AC)
    (run,) = market.query("FROM runs").itertuples()
    assert (run.status, run.secure, run.physics, run.shed_mw) == ("optimal", True, "ac", 0)
    assert run.tso_cost == pytest.approx(AC_OPTIMA[name], rel=1e-4)

    _, bus, gen, branch = matrices(case(name))
    v_pu, supplied, mva = power_flow(case(name), *stored_state(market))
    dispatch = market.query("FROM dispatch ORDER BY generator[2:]::INT")
    assert (v_pu > bus[:, 12] - 1e-5).all() and (v_pu < bus[:, 11] + 1e-5).all()
    assert (mva < branch[:, 5] * 1.0001).all()
    stored = dispatch.groupby("bus")[["mw", "mvar"]].sum().reindex(bus[:, 0], fill_value=0)
    assert supplied == pytest.approx((stored["mw"] + 1j * stored["mvar"]).to_numpy(), abs=0.01)
    assert dispatch["mvar"].between(gen[:, 4] - 0.01, gen[:, 3] + 0.01).all()
    assert market.query("FROM flows")["loading"].to_numpy() == pytest.approx(mva / branch[:, 5], abs=1e-5)
    assert "unreconciled" not in set(market.query("FROM settlement")["item"])


def test_small_angle_limits_give_their_published_optimum(case, tmp_path):
    """PGLib's case14_ieee__sad differs from the typical case in these limits alone."""
    text = case("14_ieee").read_text().replace("-30.0\t 30.0", "-8.60976428157\t 8.60976428157")
    (tmp_path / "sad.m").write_text(text)
    market = cleared_case(tmp_path / "sad.m", tmp_path / "market", AC)
    (run,) = market.query("FROM runs").itertuples()
    assert (run.tso_cost, run.secure) == (pytest.approx(2776.8, rel=1e-4), True)
    assert market.query("SELECT element FROM binding_limits WHERE kind = 'angle'")["element"].tolist() == ["branch 1-5"]
    assert "1 degree" in market.report().read_text()


@pytest.mark.parametrize(("name", "whole", "cost"), [("30_ieee", 38, 7870.88), ("118_ieee", 177, 96160.53)])
def test_the_cost_of_securing_every_outage(case, tmp_path, name, whole, cost):
    market = cleared_case(case(name), tmp_path, 'contingencies = "all"', "post_outage_rating = 1.5")
    (run,) = market.query("FROM runs").itertuples()
    assert (run.tso_cost, run.secure, run.physics) == (pytest.approx(cost, abs=0.01), True, "linear")
    outages = market.query("FROM outages")
    assert ((~outages["splits"]).sum(), len(outages)) == (whole, len(matrices(case(name))[3]))
    assert outages["loading"].max() == pytest.approx(1.0)
    assert "would split the grid" in run.notes
    assert market.query("FROM binding_limits")["outage"].notna().any()


def test_with_higher_intact_ratings_the_cost_is_pypsas(case, tmp_path):
    branch, rows, seen = matrices(case("118_ieee"))[3], ["network,from_bus,to_bus,circuit,rating_mva"], []
    for one, other, rating in branch[:, [0, 1, 5]]:
        seen.append({one, other})
        rows.append(f"transmission,{one:.0f},{other:.0f},{seen.count({one, other})},{1.5 * rating}")
    (tmp_path / "branches.csv").write_text("\n".join(rows) + "\n")
    market = cleared_case(case("118_ieee"), tmp_path, 'contingencies = "all"', sources='branches = "branches.csv"')
    assert market.query("FROM runs")["tso_cost"][0] == pytest.approx(96078.28, abs=0.01)


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_what_cannot_be_secured_is_named_and_sheds_nothing(case, tmp_path, physics):
    market = cleared_case(case("14_ieee"), tmp_path, 'contingencies = "all"', f'physics = "{physics}"')
    (run,) = market.query("FROM runs").itertuples()
    assert (run.status, run.secure, run.shed_mw, run.spilled_mw) == ("optimal", False, 0, 0)
    (left,) = market.query("FROM violations WHERE stage = 'after'").itertuples()
    assert (left.element, left.outage, left.limit) == ("branch 1-5", "branch 1-2", 128)
    # With branch 1-2 lost, 1-5 carries all that bus 1 gives: without losses, 259 MW of load less bus 2's 59 MW.
    in_ac = power_flow(case("14_ieee"), *stored_state(market), without=0)[-1][1]
    assert left.value == pytest.approx(200 if physics == "linear" else in_ac, rel=1e-4)


def test_in_ac_no_outage_overloads_a_branch_by_pandapowers_power_flow(case, tmp_path):
    """By the outage factors alone, three would: by 6 to 10%."""
    market = cleared_case(case("118_ieee"), tmp_path, AC, 'contingencies = "all"', "post_outage_rating = 1.5")
    rating, outages = 1.5 * matrices(case("118_ieee"))[3][:, 5], market.query("FROM outages WHERE NOT splits")
    whole = np.flatnonzero(~market.query("FROM outages")["splits"])
    stored = stored_state(market)
    loading = [(power_flow(case("118_ieee"), *stored, lost)[-1] / rating).max() for lost in whole]
    assert outages["loading"].to_numpy() == pytest.approx(loading, abs=2e-4)
    assert (max(loading), market.query("FROM runs")["secure"][0]) == (pytest.approx(1, abs=0.005), True)
