"""`flexclear compare` on the markets solved by hand."""

import io

import pandas as pd
import pytest

import flexclear
from flexclear.tasks.run import solve_with_fallback

MODELS = ["embedded", "exogenous", "sequential", "common"]
TEN = "2026-03-02T10:00Z"


def table(output):
    return pd.read_csv(io.StringIO(output)).set_index("label")


@pytest.mark.slow
def test_the_four_models_and_the_dsos_bill(ingested_market, cli):
    words = ("compare", ingested_market("competition"), "--from", TEN, "--to", "2026-03-02T11:00Z", "--look-ahead", 1)
    status, out, _ = cli(*words, "--csv")
    found = table(out)
    assert status == 0
    assert list(found.index) == [f"{model}-1" for model in MODELS]
    for column, expected in {
        "tso_cost": [4630, 4852, 4570, 4650],
        "dso_cost": [80, 8, 80, 0],
        "total_cost": [4710, 4860, 4650, 4650],
        "dso_alone_cost:town": [80, 80, 80, 80],
        "dso_bill_change:town": [0, -72, 0, -80],
        "dso_bill_change": [0, -72, 0, -80],
        "bill_lowered_intervals:town": [0, 1, 0, 1],
        "insecure_intervals": [0, 0, 0, 0],
    }.items():
        assert list(found[column]) == pytest.approx(expected, abs=0.01), column

    lines = [" ".join(line.split()) for line in cli(*words).out.splitlines()]
    assert "exogenous 1 4,852.00 8.00 0.00 4,860.00 210.00 0.000 0.000 0" in lines
    assert "town exogenous 1 80.00 8.00 -72.00 0 1" in lines


@pytest.mark.slow
def test_looking_ahead_saves_the_lost_load(ingested_market):
    """Look-ahead 1 sheds 10 MW for a quarter of an hour, at 10,000 a MWh."""
    found = flexclear.open(ingested_market("ramp")).compare(TEN, "2026-03-02T11:00Z").set_index("label")
    assert list(found.index) == [f"{model}-{length}" for model in MODELS for length in (1, 4)]
    columns = ["intervals", "tso_cost", "lost_load_cost", "total_cost", "shed_mwh", "insecure_intervals"]
    assert list(found.loc["embedded-1", columns]) == pytest.approx([4, 1725, 25_000, 26_725, 2.5, 1], abs=0.01)
    assert list(found.loc["embedded-4", columns]) == pytest.approx([4, 1475, 0, 1475, 0, 0], abs=0.01)
    assert not found["continued"].any()


@pytest.mark.slow
def test_rows_that_start_unlike_are_pointed_out_and_a_prefix_mends_it(ingested_market, cli):
    """From 0 MW G2 reaches 10 at 10:45 and 10 MW are shed. A label that had it at 10 already sheds nothing."""
    folder, last = ingested_market("ramp"), "2026-03-02T10:45Z"
    assert cli("run", folder, "--at", "2026-03-02T10:30Z", "--look-ahead", 1).status == 0
    words = ("compare", folder, "--from", last, "--to", "2026-03-02T11:00Z", "--look-ahead", 1, "--csv")
    _, out, err = cli(*words)
    assert "results of embedded-1 reach up to this span" in err
    assert list(table(out)["continued"]) == [True, False, False, False]
    assert list(table(out)["shed_mwh"][["embedded-1", "common-1"]]) == pytest.approx([0, 2.5])

    _, out, err = cli(*words, "--prefix", "=fresh")
    assert "start alike" not in err
    assert table(out)["shed_mwh"]["'=fresh-embedded-1"] == pytest.approx(2.5)


@pytest.mark.slow
def test_a_market_with_no_feeder_that_spills_and_a_model_that_fails(ingested_market, cli, monkeypatch):
    folder = ingested_market("ramp")
    settings = (folder / "market.toml").read_text()
    (folder / "market.toml").write_text(settings.split("[[feeder]]")[0] + '[sources]\ngenerators = "generators.csv"\n')
    (folder / "generators.csv").write_text("generator,p_min_mw,p_max_mw\nG1,500,500\n")
    clear = solve_with_fallback.clear
    monkeypatch.setattr(
        solve_with_fallback, "clear", lambda window, **k: 1 / 0 if k["model"] == "common" else clear(window, **k)
    )

    status, out, err = cli("compare", folder, "--from", TEN, "--to", "2026-03-02T10:15Z", "--look-ahead", 1, "--csv")
    found = table(out)
    assert status == 1
    assert "common-1: the model failed in 1 interval" in err
    assert list(found["failed_intervals"]) == [0, 0, 0, 1]
    assert (found["spilled_mwh"] > 0).all()
    assert list(found["total_cost"]) == pytest.approx(list(found["tso_cost"] + 10_000 * found["spilled_mwh"]))
    assert list(found["dso_bill_change"]) == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--from", TEN, "--to", "2026-03-02T09:00Z"), "09:00"),
        (("--from", TEN, "--to", "2026-03-02", "--look-ahead", 0), "look-ahead must be"),
        (("--from", TEN, "--to", "2026-03-02", "--prefix", " "), "cannot be a label"),
        (("--from", TEN, "--to", "2026-03-05"), "forecast"),
    ],
)
def test_bad_usage(ingested_market, cli, words, message):
    status, out, err = cli("compare", ingested_market("ramp"), *words)
    assert (status, out) == (2, "")
    assert message in err
