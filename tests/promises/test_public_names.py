"""A program written against release 1: its calls, commands and flows.

What needs a server or further processes (serve, workers, dask) is held by its recorded name alone.
"""

import io
import logging
import pkgutil
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from prefect.flows import load_flow_from_entrypoint
from promises.reading import flags_in, parameters_of, recorded
from pytest import approx

import flexclear

NAMES = recorded("names.json")
START, SECOND, THIRD, END = (f"2026-03-02T{time}Z" for time in ("10:00", "10:15", "10:30", "11:00"))
DAY = "2026-03-02"
COMPARED = [
    *("label", "model", "look_ahead", "intervals", "tso_cost", "dso_cost", "lost_load_cost", "total_cost", "shed_mwh"),
    *("spilled_mwh", "insecure_intervals", "time_limit_intervals", "failed_intervals", "continued", "dso_alone_cost"),
    *("dso_bill_change", "dso_alone_cost:town", "dso_cost:town", "dso_bill_change:town"),
    *("bill_raised_intervals:town", "bill_lowered_intervals:town"),
]


def rows(frame, *columns):
    return list(frame[list(columns)].itertuples(index=False, name=None))


def assert_takes(function, parameters):
    """Every call that fitted `parameters` still fits, and means the same."""
    now = parameters_of(function)
    in_order = [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(in_order)] == in_order
    defaults = {name: default for name, kind, default in now if not kind.startswith("VAR_")}
    for name, kind, default in parameters:
        if kind == "VAR_KEYWORD":
            assert now[-1][1] == kind
        else:
            assert defaults.pop(name) == default, name
    assert "required" not in defaults.values()


@pytest.mark.parametrize("name", NAMES["functions"])
def test_a_call_keeps_its_parameters(name):
    assert_takes(pkgutil.resolve_name(name), NAMES["functions"][name])


@pytest.mark.parametrize("entrypoint", NAMES["flows"])
def test_a_flow_keeps_its_entrypoint_and_parameters(entrypoint):
    assert_takes(load_flow_from_entrypoint(entrypoint).fn, NAMES["flows"][entrypoint])


@pytest.mark.parametrize("command", NAMES["commands"])
def test_a_command_keeps_its_flags(cli, command):
    done = cli(command, "--help")
    assert done.status == 0
    assert NAMES["commands"][command].items() <= flags_in(done.out).items()


@pytest.mark.parametrize(
    "program", [[Path(sys.executable).with_name("flexclear")], [sys.executable, "-m", "flexclear"]]
)
def test_the_program_starts(program):
    done = subprocess.run([*program, "--version"], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["flexclear", flexclear.__version__] == ["flexclear", version("flexclear")]


def test_the_package(ramp):
    assert {"FlexclearError", "InputError", "Market", "open", "read_bids", "read_forecasts"} <= set(flexclear.__all__)
    assert isinstance(ramp, flexclear.Market)
    assert flexclear.Market(folder=str(ramp.folder)).folder == ramp.folder


def test_errors(ramp, cli):
    settings = ramp.folder / "market.toml"
    settings.write_text("look_ahed = 2\ninterval_minutes = 7\n" + settings.read_text())
    with pytest.raises(flexclear.FlexclearError) as caught:
        flexclear.open(ramp.folder)
    assert isinstance(caught.value, flexclear.InputError)
    problems = caught.value.problems
    assert [(each.severity, each.code, each.file, each.row) for each in problems] == [
        ("error", "settings", "market.toml", None)
    ] * 2
    assert any("look_ahead" in each.message for each in problems)
    assert cli("check", ramp.folder).status == cli("no-such-command").status == 2


@pytest.mark.slow
def test_run_and_backfill(ramp, caplog):
    ran = ramp.run(at=START)
    assert rows(ran, "label", "model", "method", "look_ahead", "status", "version") == [
        ("live", "embedded", "interface", 4, "optimal", 1)
    ]
    assert ran["tso_cost"][0] == approx(275)  # G2 climbs to 5 MW, for the peak
    assert rows(ramp.run(START, force=True, workers=1, dask=None), "label", "version") == [("live", 2)]

    ran = ramp.run(datetime(2026, 3, 2, 10, tzinfo=UTC), "exogenous", 1, "benders", "mine")
    assert rows(ran, "label", "model", "method", "tso_cost") == [("mine", "exogenous", "benders", approx(250))]

    with (ramp.folder / "bids.csv").open("a") as bids:
        bids.write(f"lost,{START},Mill,town,9,dr,turn_down,5,200\n")
    with caplog.at_level(logging.WARNING, "flexclear"):
        span = ramp.backfill(START, END, "sequential", 1, force=False, workers=1, dask=None)
    assert set(span["label"]) == {"sequential-1"}
    assert list(span["tso_cost"]) == approx([250, 250, 575, 650])
    assert list(span["shed_mw"]) == approx([0, 0, 10, 0], abs=1e-6)
    assert any(record.name.startswith("flexclear") and '"lost"' in record.getMessage() for record in caplog.records)


@pytest.mark.slow
def test_the_commands_that_clear(ramp, cli):
    options = ("--model", "embedded", "--look-ahead", 1, "--workers", 1, "--label", "mine")
    assert cli("run", ramp.folder, "--at", START, *options, "--method", "gdp").status == 0
    span = ("--from", START, "--to", THIRD)
    assert cli("backfill", ramp.folder, *span, *options, "--method", "combinations", "--force").status == 0
    runs = ramp.query("select * from runs_history where label = 'mine' order by start, version")
    assert rows(runs, "method", "version") == [("gdp", 1), ("combinations", 2), ("combinations", 1)]
    assert list(runs["tso_cost"]) == approx([250] * 3)


@pytest.mark.slow
def test_compare(ramp, cli):
    totals = ramp.compare(THIRD, "2026-03-02T10:45Z", 1, prefix="p", force=False, workers=1, dask=None)
    assert set(COMPARED) <= set(totals)
    assert sorted(totals["label"]) == ["p-common-1", "p-embedded-1", "p-exogenous-1", "p-sequential-1"]
    assert rows(totals, "tso_cost", "shed_mwh", "total_cost") == [approx((575, 2.5, 25_575))] * 4

    span = ("--from", THIRD, "--to", "2026-03-02T10:45Z")
    done = cli("compare", ramp.folder, *span, "--look-ahead", 1, "--prefix", "p", "--csv")
    table = pd.read_csv(io.StringIO(done.out))
    assert (done.status, list(table)) == (0, list(totals))
    assert list(table["total_cost"]) == approx([25_575] * 4)


@pytest.mark.usefixtures("prefect_server")
@pytest.mark.slow
def test_the_flows(ramp):
    folder = str(ramp.folder)
    load_flow_from_entrypoint("flexclear.flows.clearing.run")(folder=folder, at=START, model="common", label="one")
    load_flow_from_entrypoint("flexclear.flows.clearing.backfill")(folder=folder, start=START, end=THIRD, look_ahead=4)
    runs = ramp.query("select * from runs order by label, start")
    assert list(runs["label"]) == ["embedded-4", "embedded-4", "one"]
    assert list(runs["tso_cost"]) == approx([275, 325, 275])

    # With no forecasts the grid files' loads hold, whenever this runs.
    settings = ramp.folder / "market.toml"
    settings.write_text(settings.read_text().partition("[sources]")[0])
    load_flow_from_entrypoint("flexclear.flows.live.clear_live")(folder=folder, catch_up_hours=0)
    assert list(ramp.query("select tso_cost from runs where label = 'live'")["tso_cost"]) == approx([250])
    assert ramp.status().healthy
    assert list(ramp.run(label="next")["tso_cost"]) == approx([250])


def test_query(stored, cli):
    sql = "select start, shed_mw from runs where label = {} and not secure"
    shed = [(datetime(2026, 3, 2, tzinfo=UTC), approx(3.9252, abs=1e-4))]
    assert rows(stored.query(sql.format("?"), ["live"]), "start", "shed_mw") == shed
    assert rows(stored.query(sql=sql.format("$name"), parameters={"name": "live"}), "start", "shed_mw") == shed
    with pytest.raises(flexclear.InputError):
        stored.query("create table mine as select 1")

    sql = "select start, bid_id from activations where label = 'live' and start = '2026-03-02 00:00'"
    assert cli("query", stored.folder, sql, "--csv").out.splitlines() == [
        "start,bid_id",
        "2026-03-01T23:00:00Z,turbine",
    ]
    assert "2026-03-02T00:00+01:00" in cli("query", stored.folder, sql).out


def test_check(stored, cli, tmp_path):
    report = stored.check("2026-03-02T00:00", "2026-03-02T00:15", html=tmp_path / "checks.html")
    assert report.ok
    problems = report.to_frame()
    assert list(problems)[:5] == ["severity", "code", "file", "row", "message"]
    assert rows(problems[problems["severity"] == "rejected"], "file", "row") == [
        ("bids/single.csv", 6),
        ("bids/single.csv", 7),
    ]
    assert sorted(rows(report.bids, "bid_id", "offered_mw", "quantity_mw", "deliverable_mw")) == [
        ("cold-store", 1.5, 1.5, approx(1.5)),
        ("mill", 3, 3, approx(3)),
        ("turbine", 6, 6, approx(6)),
    ]
    assert {"start", "provider", "network", "bus", "direction", "price", "deliverable_limit"} <= set(report.bids)
    assert "<html" in (tmp_path / "checks.html").read_text(encoding="utf-8")

    done = cli("check", stored.folder, "--from", "2026-03-02T00:00", "--to", "2026-03-02T00:15", "--all")
    assert done.status == 0
    assert "bids/single.csv, row 7" in done.out + done.err


def test_settle(stored, cli, tmp_path):
    lines = stored.settle(date(2026, 3, 2), date(2026, 3, 2), party="Mill", role="provider", label="live")
    assert sum(lines["amount"]) == Decimal("118.90")
    assert list(lines["entry"]) == ["original", "original", "correction", "correction", "original", "original"]
    assert sum(stored.settle(DAY, DAY)["amount"]) == 0

    words = ("settle", stored.folder, "--from", DAY, "--to", DAY, "--party", "Mill", "--role", "provider")
    assert cli(*words).status == cli(*words, "--out", tmp_path / "mill.xlsx").status == 0
    (written,) = (stored.folder / "statements").glob("*.csv")
    assert pd.read_csv(written)["amount"].sum() == approx(118.90)
    assert pd.read_excel(tmp_path / "mill.xlsx", sheet_name="Lines")["amount"].sum() == approx(118.90)


def test_explain(stored, cli):
    why = stored.explain("furnace", "2026-03-01T23:30Z", provider="Smelter", label="Trial 1")
    assert list(why)[:5] == ["start", "provider", "offer", "verdict", "reason"]
    assert rows(why, "provider", "verdict") == [("Smelter", "taken in full")]
    assert "4 MW" in why["offer"][0]
    assert "The price cap is 500." in stored.explain("greedy")["reason"][0]

    words = ("--bid", "furnace", "--at", "2026-03-01T23:30Z", "--provider", "Smelter", "--label", "live")
    done = cli("explain", stored.folder, *words)
    assert (done.status, "not taken" in done.out) == (0, True)


@pytest.mark.slow
def test_report(stored, cli, tmp_path):
    page = stored.report(start=DAY, end=DAY, labels=None)
    assert page == stored.folder / "report.html"
    text = page.read_text(encoding="utf-8")
    assert [word for word in ("Riverside", "Smelter", "greedy", "exogenous-2", "Trial 1") if word not in text] == []

    words = ("--from", DAY, "--to", DAY, "--label", "embedded-2", "--out", tmp_path / "one.html")
    assert cli("report", stored.folder, *words).status == 0
    text = (tmp_path / "one.html").read_text(encoding="utf-8")
    assert ("embedded-2" in text, "Trial 1" in text) == (True, False)


def test_status(stored, cli):
    status = stored.status(hours=1)
    assert not status.healthy  # nothing has been cleared since
    assert (status.last["start"], status.last["tso_cost"]) == (
        datetime(2026, 3, 2, 0, 15, tzinfo=UTC),
        approx(678.3508, abs=1e-4),
    )
    assert [first for first, _ in status.gaps] == [datetime(2026, 3, 2, 0, 30, tzinfo=UTC)]
    assert list(status.degraded) == []
    assert status.next_interval - status.next_gate == timedelta(minutes=15)

    done = cli("status", stored.folder, "--hours", 1)
    assert (done.status, "2026-03-02T01:15+01:00" in done.out) == (1, True)


def test_verify(stored, cli):
    checks = stored.verify("2026-03-01T23:15Z", "2026-03-01T23:30Z", "exogenous-2").sort_values("network")
    assert rows(checks, "label", "network", "within_limits") == [
        ("exogenous-2", "town", False),
        ("exogenous-2", "transmission", True),
    ]
    done = cli("verify", stored.folder, "--from", DAY, "--to", DAY, "--label", "Trial 1")
    assert (done.status, "branch 1-2" in done.out) == (0, True)


def test_replay_and_compact(stored, cli):
    words = ("--at", "2026-03-01T23:45Z", "--label", "live", "--version")
    assert cli("replay", stored.folder, *words, 2).status == 0
    assert cli("replay", stored.folder, *words, 3).status == 2
    assert cli("compact", stored.folder).status == 0
    assert len(list((stored.folder / "lake/results/live").iterdir())) == 1
    assert stored.compact() is None


def test_init(cli, tmp_path):
    assert cli("init", tmp_path / "new", "--example", "starter").status == 0
    assert flexclear.open(tmp_path / "new").query("select * from runs").empty
    offered = "".join(cli("init", "--help").out.split())
    examples = ("starter", "demo", "paper-1", "paper-2", "paper-3", "weather", "simbench")
    assert [name for name in examples if name not in offered] == []
