"""Transmission alone, from a PGLib file to the lake, against the published optima and pandapower's power flow."""

import numpy as np
import pytest
from support.pglib import cleared_case, matrices, power_flow
from support.sweeps import sweep

AC = 'physics = "ac"'
AC_OPTIMA = {"14_ieee": 2178.1, "30_ieee": 8208.5, "118_ieee": 97214, "300_ieee": 565220, "1354_pegase": 1258800}


@pytest.fixture
def case(shared_data):
    return lambda name: shared_data / "grids" / f"pglib_opf_case{name}.m"


def flow_of(file, market, without=None):
    dispatch = market.query("FROM dispatch ORDER BY generator[2:]::INT")
    v_pu = dict(market.query("SELECT bus, v_pu FROM voltages").itertuples(index=False))
    return dispatch, *power_flow(file, dispatch["mw"].to_numpy(), v_pu, without)


@pytest.mark.parametrize("name", sweep(AC_OPTIMA, quick=["14_ieee"]))
def test_the_ac_dispatch_is_the_published_optimum_and_within_every_limit(case, tmp_path, name):
    market = cleared_case(case(name), tmp_path, AC)
    (run,) = market.query("FROM runs").itertuples()
    assert (run.status, run.secure, run.physics, run.shed_mw) == ("optimal", True, "ac", 0)
    assert run.tso_cost == pytest.approx(AC_OPTIMA[name], rel=1e-4)

    _, bus, gen, branch = matrices(case(name))
    dispatch, v_pu, supplied, mva = flow_of(case(name), market)
    assert (v_pu > bus[:, 12] - 1e-5).all() and (v_pu < bus[:, 11] + 1e-5).all()
    assert (mva < branch[:, 5] * 1.0001).all()
    stored = dispatch.groupby("bus")[["mw", "mvar"]].sum().reindex(bus[:, 0], fill_value=0)
    assert supplied == pytest.approx((stored["mw"] + 1j * stored["mvar"]).to_numpy(), abs=0.01)
    assert dispatch["mvar"].between(gen[:, 4] - 0.01, gen[:, 3] + 0.01).all()
    assert market.query("FROM flows")["loading"].to_numpy() == pytest.approx(mva / branch[:, 5], abs=1e-5)
    assert "unreconciled" not in set(market.query("FROM settlement")["item"])


@pytest.mark.parametrize(
    ("name", "whole", "cost"),
    sweep([("30_ieee", 38, 7870.88), ("118_ieee", 177, 96160.53)], quick=[("30_ieee", 38, 7870.88)]),
)
def test_the_cost_of_securing_every_outage(case, tmp_path, name, whole, cost):
    market = cleared_case(case(name), tmp_path, 'contingencies = "all"', "post_outage_rating = 1.5")
    (run,) = market.query("FROM runs").itertuples()
    assert (run.tso_cost, run.secure, run.physics) == (pytest.approx(cost, abs=0.01), True, "linear")
    outages = market.query("FROM outages")
    assert ((~outages["splits"]).sum(), len(outages)) == (whole, len(matrices(case(name))[3]))
    assert outages["loading"].max() == pytest.approx(1.0)
    assert "would split the grid" in run.notes
    assert market.query("FROM binding_limits")["outage"].notna().any()


@pytest.mark.slow
def test_with_higher_intact_ratings_the_cost_is_pypsas(case, tmp_path):
    branch, rows, seen = matrices(case("118_ieee"))[3], ["network,from_bus,to_bus,circuit,rating_mva"], []
    for one, other, rating in branch[:, [0, 1, 5]]:
        seen.append({one, other})
        rows.append(f"transmission,{one:.0f},{other:.0f},{seen.count({one, other})},{1.5 * rating}")
    (tmp_path / "branches.csv").write_text("\n".join(rows) + "\n")
    market = cleared_case(case("118_ieee"), tmp_path, 'contingencies = "all"', sources='branches = "branches.csv"')
    assert market.query("FROM runs")["tso_cost"][0] == pytest.approx(96078.28, abs=0.01)


@pytest.mark.parametrize("physics", sweep(["linear", "ac"], quick=["linear"]))
def test_what_cannot_be_secured_is_named_and_sheds_nothing(case, tmp_path, physics):
    market = cleared_case(case("14_ieee"), tmp_path, 'contingencies = "all"', f'physics = "{physics}"')
    (run,) = market.query("FROM runs").itertuples()
    assert (run.status, run.secure, run.shed_mw, run.spilled_mw) == ("optimal", False, 0, 0)
    (left,) = market.query("FROM violations WHERE stage = 'after'").itertuples()
    assert (left.element, left.outage, left.limit) == ("branch 1-5", "branch 1-2", 128)
    # With branch 1-2 lost, 1-5 carries all that bus 1 gives: 259 MW of load and the losses, less bus 2's 59 MW.
    assert left.value == pytest.approx(200 if physics == "linear" else 205, rel=0.02 * (physics == "ac") + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["30_ieee", "118_ieee"])
def test_the_flows_after_outages_are_near_those_of_ac_power_flow(case, tmp_path, name):
    """The factors leave out how voltages and losses change. docs/how-it-works/transmission.md gives these figures."""
    market = cleared_case(case(name), tmp_path, AC, 'contingencies = "all"', "post_outage_rating = 1.5")
    rating, outages = 1.5 * matrices(case(name))[3][:, 5], market.query("FROM outages")
    errors = [
        (flow_of(case(name), market, without=lost)[-1] / rating).max() - outages["loading"][lost]
        for lost in np.flatnonzero(~outages["splits"])
    ]
    print(name, np.median(np.abs(errors)), max(errors), np.quantile(np.abs(errors), 0.95))
    assert np.median(np.abs(errors)) < 0.005 and max(errors) < 0.15
