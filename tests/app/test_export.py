"""`market.model` and `flexclear export`: another solver reaches the optimum that was cleared."""

from itertools import product

import pyomo.environ as pyo
import pytest
from support.cleared import add_bids, clear, rewrite
from support.long_markets import column, set_keys
from support.solvers import by_highs, by_scip
from support.sweeps import sweep
from support.times import QUARTER, TEN

import flexclear
from flexclear.examples import write_example
from flexclear.models.clearing.designs import DESIGNS

AT = TEN.isoformat()


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "design"),
    sweep(
        [*product(["competition", "overload"], DESIGNS), *product(["congestion", "ramp"], ["embedded", "common"])],
        quick=[("competition", "embedded"), ("competition", "sequential"), ("ramp", "common")],
    ),
)
def test_solving_the_export_gives_the_stored_objective(ingested_market, cli, tmp_path, name, design):
    folder = clear(ingested_market(name), model=design)
    (stored,) = column(folder, "select objective from runs")
    for out, solver in ((tmp_path / "a.lp", by_highs), (tmp_path / "new" / "b.MPS", by_scip)):
        done = cli("export", folder, "--at", AT, "--model", design, "--out", out)
        assert done.status == 0
        assert "stored" not in done.err
        assert ('Bid "nowhere" was left out' in " ".join(done.err.split())) == (name == "overload")
        assert f"the {design} model. Its optimum is {stored:,.2f}." in " ".join(done.out.split())
        assert solver(out.rename(out.with_suffix(out.suffix.lower())))[0] == pytest.approx(stored, abs=0.01)


def test_the_model_of_a_market_solved_by_hand_and_nothing_is_written(hand_market):
    """Over the hour G2 climbs 5, 15, 25, 25 MW, and the quarters cost 275, 325, 437.50 and 437.50."""
    folder = hand_market("ramp")
    before = files_in(folder)
    model = flexclear.open(folder).model(AT)
    assert isinstance(model, pyo.ConcreteModel)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    assert pyo.value(model.operating_cost) == pytest.approx(1475, abs=0.01)
    assert [model.output_mw[period, "G2"].value for period in range(4)] == pytest.approx([5, 15, 25, 25], abs=1e-3)
    assert [model.offset[period] for period in range(4)] == [0, 1, 2, 3]
    assert files_in(folder) == before


def test_ramps_start_from_the_labels_last_dispatch(ingested_market, cli, tmp_path):
    folder, out = clear(ingested_market("ramp"), intervals=2), tmp_path / "window.lp"
    assert "stored" not in cli("export", folder, "--at", (TEN + QUARTER).isoformat(), "--out", out).err
    objective, values = by_highs(out)
    assert (objective, values["output_mw(0_G2)"]) == pytest.approx((1200, 15), abs=0.01)


def test_a_label_that_would_move_where_ramps_start_is_not_passed_over(ingested_market, cli, tmp_path):
    folder = clear(ingested_market("ramp"))
    export = ["export", folder, "--at", (TEN + QUARTER).isoformat(), "--out", tmp_path / "window.lp"]
    slip = cli(*export, "--label", "lvie")
    assert (slip.status, "one of: live" in slip.err) == (2, True)
    assert '"common-4" has no result for the interval before' in cli(*export, "--model", "common").err
    assert "interval before" not in cli(*export, "--model", "common", "--label", "live").err


def test_a_deadline_that_cuts_the_linearisation_short_is_warned_of(ingested_market, caplog):
    folder = ingested_market("competition")
    set_keys(folder, deadline_seconds=1e-6)
    flexclear.open(folder).model(AT)
    assert "Raise deadline_seconds" in caplog.text


def test_changed_files_are_warned_of_and_a_version_is_as_it_was_cleared(ingested_market, cli, tmp_path):
    folder, out = clear(ingested_market("congestion")), tmp_path / "window.lp"
    (stored,) = column(folder, "select objective from runs")
    lake = files_in(add_bids(folder, "free,Mill,2,turn_down,1,-100") / "lake")

    assert "give --version 1" in " ".join(cli("export", folder, "--at", AT, "--out", out).err.split())
    assert by_highs(out)[0] < stored - 1
    assert "stored" not in cli("export", folder, "--out", out, "--version", 1).err
    assert by_highs(out)[0] == pytest.approx(stored, abs=0.01)
    assert files_in(folder / "lake") == lake


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_any_name_stays_a_name_of_its_own(ingested_market, cli, tmp_path, suffix):
    names = ["a-b", "a_b", "a b", "e1 <= 2: end", "Mühle", "電池", "x" * 90 + "1", "x" * 90 + "2", "\\ st"]
    rows = [f"{name},Mill,2,turn_down,0.1,{price}" for price, name in enumerate(names)]
    folder, out = clear(add_bids(ingested_market("congestion"), *rows)), tmp_path / f"window{suffix}"
    assert cli("export", folder, "--at", AT, "--out", out).status == 0
    for solver in (by_highs, by_scip):
        objective, values = solver(out)
        assert [objective] == pytest.approx(column(folder, "select objective from runs"), abs=0.01)
        assert len([name for name in values if name.startswith("tso_mw(0_town_")]) == len(names) + 2
        assert "tso_mw(0_town_Mill_Muhle)" in values


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--at", AT, "--out", "window.txt"], "ends in .lp or .mps"),
        (["--at", AT, "--out", "ramp/lake/window.lp"], "in its lake"),
        (["--at", "2026-03-02T10:05Z", "--out", "window.lp"], "No interval starts at that time"),
        (["--at", "2026-03-09T10:00Z", "--out", "window.lp"], "forecast"),
        (["--at", AT, "--out", "window.lp", "--version", 1], "Nothing is cleared"),
        (["--at", AT, "--out", "window.lp", "--version", 1, "--model", "common"], "--label and --version alone"),
    ],
)
def test_what_cannot_be_exported_is_explained(ingested_market, cli, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    done = cli("export", ingested_market("ramp"), *words)
    assert done.status == 2
    assert message in " ".join(done.err.split())
    assert [path.name for path in tmp_path.iterdir()] == ["ramp"]


def test_a_faulty_file_is_named(ingested_market):
    folder = ingested_market("ramp")
    rewrite(folder / "forecasts.csv", "transmission", "nowhere")
    with pytest.raises(flexclear.InputError, match=r"forecasts\.csv, row 2"):
        flexclear.open(folder).model(AT)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_demo_at_full_size(cli, tmp_path, design):
    example, out = write_example("demo", tmp_path / "demo"), tmp_path / "window.mps"
    at = example.start + (example.end - example.start) / 2
    folder = clear(tmp_path / "demo", first=at, model=design)
    assert cli("export", folder, "--at", at.isoformat(), "--model", design, "--out", out).status == 0
    assert [by_highs(out)[0]] == pytest.approx(column(folder, "select objective from runs"), abs=0.01, rel=1e-6)
