"""Each example is cleared, to see that it shows what docs/getting-started/examples.md says that it shows."""

import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from support import cleared
from support.cleared import rewrite

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.store.lake import Lake
from flexclear.examples import write_example
from flexclear.examples.case_writer import matpower_case
from flexclear.examples.ieee import feeder33, ieee118, loaded_feeder, published_case, rated
from flexclear.examples.studies import STUDIES
from flexclear.models.clearing.clear import clear
from flexclear.models.physics.operating_point import feeder_state
from flexclear.models.solver.block_cache import BlockCache
from flexclear.tasks.grids.build import build_grid, grid_generators
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.window.assemble import WindowSource


class Cleared:
    def __init__(self, name, folder, switched_on=(), switched_off=()):
        self.example = write_example(name, folder)
        for key in switched_off:
            rewrite(folder / "market.toml", f"\n{key} =", f"\n# {key} =")
        for key in switched_on:
            rewrite(folder / "market.toml", f"# {key} =", f"{key} =")
        self.settings = load_settings(folder)
        report = ingest(folder, self.settings, span=(self.example.start, self.example.end))
        assert not report.problems
        self.source, self.cache = WindowSource(folder, self.settings, report.snapshot), BlockCache()

    def window(self, start, look_ahead=4, initial_mw=None):
        window = self.source.window(start, look_ahead).window
        assert len(window.periods) == look_ahead
        clearing = clear(replace(window, initial_mw=initial_mw or window.initial_mw), cache=self.cache)
        assert clearing.status == "optimal"
        return clearing

    def rolling(self, look_ahead, count):
        results = []
        for at in range(count):
            dispatch = results[-1].binding.dispatch_mw if results else None
            results.append(self.window(self.example.start + at * self.settings.interval, look_ahead, dispatch))
        return results


def bought(clearing, buyer, network=None):
    purchases = (a for a in clearing.binding.activations if a.buyer == buyer and network in (None, a.network))
    return {purchase.bid.direction for purchase in purchases if purchase.mw > 0.01}


def stressed(clearing, network):
    return {v.element for v in clearing.violations if (v.stage, v.network) == ("before", network)}


def test_the_starter_clears_at_any_time(tmp_path):
    market = Cleared("starter", tmp_path)
    for start in (market.example.start, datetime(2045, 7, 1, 3, 15, tzinfo=UTC)):
        clearing = market.window(start)
        assert clearing.secure and clearing.physics == "ac"
        assert {(a.buyer, a.bid.bid_id) for a in clearing.binding.activations} == {("tso", "depot"), ("dso", "mill")}


@pytest.mark.slow
def test_both_operators_buy_in_the_demo(tmp_path):
    market = Cleared("demo", tmp_path)
    for start in (market.example.start, market.example.end - market.settings.interval):
        clearing = market.window(start)
        assert clearing.secure and clearing.physics == "ac"
        assert "branch 109-110" in stressed(clearing, "transmission")
        assert bought(clearing, "tso", "DSO_B") == {"turn_down"}
        assert bought(clearing, "dso", "DSO_A") == {"turn_up"}


@pytest.mark.slow
def test_the_demo_can_be_secured_against_every_outage(tmp_path):
    # `rolling` carries no energy levels.
    market = Cleared("demo", tmp_path, ("contingencies", "post_outage_rating"), switched_off=["energy"])
    for clearing in market.rolling(look_ahead=4, count=12):
        assert clearing.secure
        binding = {(limit.element, limit.outage) for limit in clearing.binding_limits}
        assert binding >= {("branch 109-110", "branch 103-105"), ("branch 23-25", "branch 26-30")}


def test_the_starters_commented_settings_are_valid(tmp_path):
    write_example("starter", tmp_path)
    for key in ("contingencies", "post_outage_rating", "confidence", "actuals"):
        rewrite(tmp_path / "market.toml", f"# {key} =", f"{key} =")
    settings = load_settings(tmp_path)
    outages = settings.transmission.contingencies, settings.transmission.post_outage_rating
    assert (outages, settings.confidence) == (("all", 1.3), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "branch", "feeder", "tso", "dso", "myopia_sheds"),
    [
        ("paper-1", "branch 109-110", "DSO_B", "turn_down", {"turn_down"}, True),
        pytest.param("paper-2", "branch 92-102", "DSO_A", "turn_up", {"turn_up"}, False, marks=pytest.mark.slow),
        pytest.param(
            "paper-3", "branch 109-110", "DSO_B", "turn_down", {"turn_up", "turn_down"}, True, marks=pytest.mark.slow
        ),
    ],
)
def test_the_papers_situations(tmp_path, name, branch, feeder, tso, dso, myopia_sheds):
    market = Cleared(name, tmp_path)
    assert market.example.end - market.example.start == timedelta(hours=6)
    hours = market.rolling(look_ahead=4, count=3)  # up to the peak
    for hour in hours:
        assert hour.secure
        assert branch in stressed(hour, "transmission") and stressed(hour, feeder)
        assert bought(hour, "tso", feeder) == {tso}
        assert bought(hour, "dso", feeder) <= dso
    assert any(bought(hour, "dso", feeder) == dso for hour in hours)
    assert (market.rolling(look_ahead=1, count=3)[-1].shed_mw > 1) == myopia_sheds


@pytest.mark.slow
def test_case_ones_feeder_has_table_vis_problems_and_offers_table_ixs_purchases(tmp_path):
    hours = Cleared("paper-1", tmp_path).rolling(look_ahead=4, count=6)
    for hour, table_ix_mw in zip(hours, (11.4, 14.2, 16.7, 15.2, 12.8, 14.5), strict=True):
        offered = [outcome.bid.quantity_mw for outcome in hour.outcomes if outcome.bid.direction == "turn_down"]
        assert sum(offered) == pytest.approx(table_ix_mw, abs=0.05)
    assert stressed(hours[2], "DSO_B") >= {"branch 2-19", "branch 3-23", "branch 6-26", "bus 15", "bus 17"}
    peak = hours[2].binding
    assert peak.dispatch_mw["G1"] > 1  # the reserve, once all turn-down is used
    assert sum(purchase.mw for purchase in peak.activations) == pytest.approx(16.7, abs=0.05)


def test_table_ones_demand_response_is_the_whole_load_at_its_bus():
    study = STUDIES["paper-2"]
    loads = study.feeder(study, "DSO_A").injections
    pd.testing.assert_frame_equal(loads, published_case("baran_wu33").injections)
    offered = {unit.bus: unit.size_mw for unit in study.resources if unit.kind == "dr"}
    assert offered == dict(loads.set_index("bus")["p_mw"][[7, 8, 30]])


def test_the_scaled_feeder_keeps_baran_and_wus_voltages():
    written = matpower_case(rated(feeder33(head_pu=1.0)), "feeder", "")
    feeder = loaded_feeder(read_grid(written, "feeder.m"))
    state, _ = feeder_state(feeder)
    assert feeder.load_mw.sum() == pytest.approx(37.15)
    assert state.v_pu[feeder.grid.nodes[18]] == pytest.approx(0.91309, abs=1e-5)
    assert state.loading == pytest.approx(1 / 1.15, rel=0.005)


def test_ieee_118_is_numbered_as_published(shared_data):
    ours = read_grid(matpower_case(ieee118(), "ours", ""), "ours.m")
    theirs = read_grid((shared_data / "grids" / "pglib_opf_case118_ieee.m").read_bytes(), "theirs.m")

    def reactances(tables):
        branches = tables.branches
        ends = np.sort(branches[["from_bus", "to_bus"]], axis=1).T
        return (branches["x_pu"] * branches["tap"]).groupby(list(ends)).sum()

    magnetised = [(65, 68), (68, 81), (68, 116), (86, 87)]  # lines that pandapower's copy has as transformers
    pd.testing.assert_series_equal(reactances(ours).drop(magnetised), reactances(theirs).drop(magnetised))
    for table, columns in (("generators", ["generator", "bus"]), ("injections", ["bus", "p_mw", "q_mvar"])):
        pd.testing.assert_frame_equal(getattr(ours, table)[columns], getattr(theirs, table)[columns])
    unit = grid_generators(ours, build_grid("transmission", ours, feeder=False))[0]
    assert unit.cost_per_hour(50) == pytest.approx(0.01 * 50**2 + 40 * 50)


def test_nothing_is_overwritten(tmp_path):
    write_example("starter", tmp_path)
    write_example("starter", tmp_path)
    (tmp_path / "town.m").unlink()
    (tmp_path / "bids.csv").write_text("mine")
    with pytest.raises(InputError, match=r"bids\.csv exists already"):
        write_example("starter", tmp_path)
    assert (tmp_path / "bids.csv").read_text() == "mine"
    assert not (tmp_path / "town.m").exists()
    with pytest.raises(InputError, match="in the way"):
        write_example("starter", tmp_path / "bids.csv")


def test_an_example_that_cannot_be_written_says_why(tmp_path, monkeypatch):
    with pytest.raises(InputError, match='Did you mean "paper-1"'):
        write_example("paper1", tmp_path)
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match="pip install simbench"):
        write_example("simbench", tmp_path)
    assert not list(tmp_path.iterdir())


def test_simbench(tmp_path):
    pytest.importorskip("simbench", reason="the simbench extra is not installed")
    example = write_example("simbench", tmp_path)
    assert example.end - example.start == timedelta(days=7)
    assert len(load_settings(tmp_path).feeders) == 15
    forecasts = pd.read_parquet(tmp_path / "forecasts")
    assert set(forecasts.groupby(["network", "bus", "kind"], dropna=False)["start"].nunique()) == {366 * 96}
    surplus = forecasts["p_mw"].where(forecasts["kind"] != "load", -forecasts["p_mw"]).groupby(forecasts["start"]).sum()
    weeks = surplus.resample("7D").sum()
    assert surplus[(surplus.index >= example.start) & (surplus.index < example.end)].sum() >= weeks.max()
    bids = pd.read_csv(tmp_path / "bids.csv").query("network == 'MV1.101' and kind == 'wind'")
    plants = read_grid((tmp_path / "grids" / "MV1.101.json").read_bytes(), "feeder").injections.query("kind == 'wind'")
    assert bids["quantity_mw"].sum() == pytest.approx(plants["p_mw"].sum())


@pytest.mark.slow
def test_simbenchs_storages_stay_in_range_and_no_dso_pays_more(tmp_path):
    pytest.importorskip("simbench", reason="the simbench extra is not installed")
    example = write_example("simbench", tmp_path)
    lake = Lake(cleared.clear(tmp_path, example.start, 4))
    held = lake.query(
        """SELECT turn_down_mwh + efficiency * turn_up_mwh AS size_mwh, turn_down_mwh + sum(sum(
            mw / 4 * if(direction = 'turn_up', efficiency, -1))) OVER (PARTITION BY resource ORDER BY a.start) AS mwh
        FROM activations a JOIN energy USING (resource)
        GROUP BY resource, a.start, turn_down_mwh, turn_up_mwh, efficiency"""
    )
    assert held["mwh"].min() > -1e-6
    assert (held["mwh"] - held["size_mwh"]).max() == pytest.approx(0, abs=1e-6)
    rises = lake.query("SELECT dso_cost - compensation - dso_alone_cost AS rise FROM exchanges")["rise"]
    assert len(rises) == 4 * 15 and rises.max() < 0.01
