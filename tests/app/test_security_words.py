"""What the terminal, `explain` and the report's text say of physics, outages and margins."""

import shutil
from datetime import timedelta
from math import inf
from pathlib import Path

import pytest
from support.cleared import add_bids, clear, rewrite
from support.forecast_markets import SERIES, add_source, write
from support.long_markets import column, stretch_ramp
from support.report_text import words
from support.secure_markets import (
    clear_changed,
    cleared_with_margins,
    printed,
    with_outage,
    with_transmission,
)
from support.times import QUARTER, TEN

import flexclear
from flexclear.comparison import print_comparison, tabulate
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.health import live_status
from flexclear.models.market.results import Violation
from flexclear.report import write_report
from flexclear.terminal.limit_words import percent

LINEAR = 'Transmission was checked only linearly. For AC, set physics = "ac" under [transmission].'
LOST = "branch 1-3 after the loss of branch 2-3"


def test_linear_physics_is_said_once_and_is_no_warning(ingested_market, capsys):
    folder = clear(ingested_market("ramp"), intervals=2)
    assert printed(folder, capsys)[-1] == LINEAR
    assert [line for line in printed(folder, capsys, 2) if "linearly" in line] == [LINEAR]


@pytest.mark.slow
def test_release_1_was_linear(tmp_path):
    stored = shutil.copytree(Path(__file__).parents[1] / "promises/release_1/market", tmp_path / "stored")
    text = words(write_report(stored, labels=["live"]))
    assert LINEAR in text
    assert "Margins for forecast error" not in text


@pytest.mark.slow
def test_with_no_transmission_nothing_is_said_of_it(ingested_market, capsys):
    folder = ingested_market("overload")
    rewrite(folder / "market.toml", '[transmission]\ngrid = "transmission.m"\n', "")
    clear(add_bids(folder, "ample,Depot,2,turn_down,9,100", "dear,Depot,2,turn_down,1,500"))
    (reason,) = flexclear.open(folder).explain("dear")["reason"]
    assert reason.endswith("it asks 500 per MWh, and turn_down there is worth 100 to the DSO.")
    said = " ".join([*printed(folder, capsys), *printed(folder, capsys, 1), words(write_report(folder))])
    assert "Transmission" not in said
    assert "branch 1-2" in said


@pytest.mark.slow
def test_ac_has_ratings_in_mva_and_losses(ingested_market, capsys):
    folder = ingested_market("congestion")
    rewrite(folder / "transmission.m", "\t0\t0.1\t", "\t0.01\t0.1\t")
    clear(with_transmission(folder, physics="ac"))
    [loss_mw] = column(folder, "SELECT sum(loss_mw) FROM flows WHERE network = 'transmission'")
    run, span, page = printed(folder, capsys), printed(folder, capsys, 1), words(write_report(folder))
    assert 0.8 < loss_mw < 1.3  # 0.01 pu, on about 0.8, 0.6 and 0.2 pu
    assert f"Losses in transmission: {loss_mw:.3f} MW." in run
    assert f"Losses in transmission: {loss_mw / 4:.3f} MWh." in span
    assert any(line.startswith("transmission branch 1-3 overload 80.00 MVA") for line in run)
    for said in ("80.00 MVA", f"Losses were {loss_mw / 4:.2f} MWh", "the surplus from pricing losses"):
        assert said in page
    assert "linearly" not in " ".join([*run, *span, page])


@pytest.mark.slow
def test_an_outage_that_cannot_be_secured_is_named_everywhere(ingested_market, capsys, cli):
    folder = clear(with_outage(ingested_market("congestion"), 1.5))
    run = printed(folder, capsys)
    assert f"transmission {LOST} overload 120.00 MW 150.00 MW 130.00 MW" in run
    assert "transmission branch 1-3 overload 80.00 MW 100.00 MW within" in run
    assert "Outages: 1 would overload a branch." in run
    assert f"Warning: The interval is not secure: still beyond limits: transmission: {LOST} (overload)." in run

    span = printed(folder, capsys, 1)
    assert f"transmission overload after an outage 1 {LOST} 1 1" in span
    assert "transmission overload 1 branch 1-3 1 0" in span

    settings = load_settings(folder)
    [(start, why)] = live_status(Lake(folder), settings, TEN + QUARTER, timedelta(hours=1)).insecure_because
    assert (start, LOST in why) == (TEN, True)
    print_comparison(tabulate(Lake(folder), settings, ["live"], TEN, TEN))
    assert LOST in capsys.readouterr().out

    page = words(write_report(folder))
    for said in (
        "overload at branch 1-3 of transmission after the loss of branch 2-3",
        f"{LOST} transmission · overload 1 0 1 120.00 MW 150.00 130.00",
        "branch 1-3 transmission · overload 1 1 0 80.00 MW 100.00",
        "1 of 1 outage would have overloaded a branch",
        "branch 1-3 108.3%",
    ):
        assert said in page

    write(folder, "actuals.csv", SERIES, [(TEN, "transmission", 3, "load", 140)])
    add_source(folder, "actuals")
    checked = [" ".join(line.split()) for line in cli("verify", folder).out.splitlines()]
    assert f"transmission {LOST} overload 1 150 120 2026-03-02T10:00Z" in checked
    assert any(line.startswith("transmission branch 1-3 overload 1 ") for line in checked)
    assert f"{LOST} transmission · overload 1 120.00 MW 150.00" in words(write_report(folder))


@pytest.mark.slow
def test_explain_names_the_transmission_limit(ingested_market, cli):
    folder = ingested_market("congestion")
    with (folder / "bids.csv").open("a") as file:
        file.write("soak,2026-03-02T10:00:00Z,Kiln,transmission,3,other,turn_up,1,1\n")
    clear(with_outage(folder, 1.5))
    eases = f"worth more to the TSO because it eases a transmission limit: the rating of {LOST}."
    assert eases in cli("explain", folder, "--bid", "cheap").out
    assert f"presses on a transmission limit: the rating of {LOST}." in cli("explain", folder, "--bid", "soak").out


@pytest.mark.slow
def test_outages_that_split_the_grid_are_listed_and_said_once(ingested_market, capsys):
    folder = ingested_market("congestion")
    rewrite(folder / "transmission.m", "\t1\t2\t0\t0.1\t0\t0\t0\t0\t0\t0\t1", "\t1\t2\t0\t0.1\t0\t0\t0\t0\t0\t0\t0")
    clear(with_transmission(stretch_ramp(folder, TEN, 6), contingencies="all"), intervals=3)
    span = printed(folder, capsys, 3)
    assert "Outages: 2 would split the grid." in span
    assert len([line for line in span if line.startswith("Warning")]) <= 1
    page = words(write_report(folder))
    assert "2 outages would split the grid, and are not secured The loss of branch 1-3, branch 2-3." in page


@pytest.mark.slow
def test_a_branch_is_not_cured_when_another_outage_becomes_its_worst(ingested_market, capsys):
    violations = (
        Violation("before", "transmission", "branch 1-3", "overload", 150, 120, "branch 2-3"),
        Violation("after", "transmission", "branch 1-3", "overload", 125, 120, "branch 1-2"),
    )
    folder = clear_changed(ingested_market("congestion"), lambda _: {"violations": violations, "secure": False})
    assert f"transmission {LOST} overload 120.00 MW 150.00 MW another is worse" in printed(folder, capsys)
    assert "Violations cured 0 of 1" in words(write_report(folder))


@pytest.mark.slow
def test_an_ac_loop_that_did_not_settle_blames_no_deadline(ingested_market, capsys, cli):
    unsettled = {"status": "time_limit", "secure": False, "lower_bound": -inf, "violations": (), "physics": "ac"}
    folder = clear_changed(ingested_market("congestion"), lambda _: unsettled | {"notes": ("It did not settle.",)})
    run, page = " ".join(printed(folder, capsys)), words(write_report(folder))
    assert "not secure: the AC power flow did not confirm the dispatch. Warning: No optimum was proven." in run
    assert "1 interval not secure: the AC power flow did not confirm the dispatch." in page
    compared = tabulate(Lake(folder), load_settings(folder), ["live"], TEN, TEN).warnings
    assert "deadline" not in " ".join([run, page, cli("explain", folder, "--bid", "cheap").out, *compared])


@pytest.mark.slow
def test_margins_are_shown_with_their_cost_and_how_often_the_limits_held(ingested_market, capsys, cli):
    folder = cleared_with_margins(ingested_market("overload"))
    assert "Of that, the margins for 90% confidence cost 36.00 EUR." in printed(folder, capsys)
    assert "Of that, the margins for 90% confidence cost 144.00 EUR." in printed(folder, capsys, 4)
    assert "The limits of town held in 75% of 4 intervals, where 90% was asked for." in cli("verify", folder).out
    page = words(write_report(folder))
    for said in (
        "The limits of town held in 75% of 4 measured intervals, where 90% was asked for.",
        "The margins cost 144.00 EUR",
        "town 90% 75% 3 of 4 75% 3 of 4",
        "None had to give way.",
        "branch 1-2 town · overload 4 1.800 1.800 MVA 0 100%",
    ):
        assert said in page


@pytest.mark.slow
def test_a_margin_that_gave_way_with_nothing_measured(ingested_market):
    page = words(write_report(cleared_with_margins(ingested_market("overload"), measured=(), kept=0.9)))
    for said in ("gave way at 1 limit", "Nothing has been measured", "Margins that gave way", "1.800 MVA 4 50%"):
        assert said in page


def test_a_share_is_never_rounded_up_to_all():
    assert [percent(share) for share in (0.95, 0.9999, 1, 2 / 3)] == ["95%", "99.9%", "100%", "66.7%"]


@pytest.mark.slow
def test_an_outage_with_no_power_flow_after_it_is_not_secured(ingested_market, capsys):
    """Without branch 1-3, the load hangs on a weak line."""
    folder = ingested_market("congestion")
    rewrite(folder / "transmission.m", "2\t3\t0\t0.1\t0\t0", "2\t3\t0\t0.9\t0\t300")
    rewrite(folder / "transmission.m", "0.1\t0\t80", "0.1\t0\t300")
    clear(with_transmission(folder, physics="ac", contingencies="all"))
    for intervals in (None, 1):
        assert "Outages: 2 secured; 1 would leave no AC power flow." in printed(folder, capsys, intervals)
    page = words(write_report(folder))
    for said in ("1 of 3 outages would have left no AC power flow", "Losses were 0 MWh, and at most 0 MW."):
        assert said in page


@pytest.mark.slow
def test_explain_names_the_margin(ingested_market, cli):
    said = cli("explain", cleared_with_margins(ingested_market("overload")), "--bid", "mill").out
    assert "the rating of branch 1-2 (less a margin of 1.8 MVA for forecast error)." in " ".join(said.split())
