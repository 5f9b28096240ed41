"""A live interval that is cleared before its gate closure. Shifting the gate stands in for the passing of time."""

import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from prefect import flow
from support.cleared import clear, configured, rewrite
from support.long_markets import column
from support.order_markets import SOON, ordered, with_providers
from support.times import QUARTER

import flexclear
from flexclear.data_lake.sources import source_files
from flexclear.flows import live
from flexclear.tasks.run.finality import is_provisional

VERSIONS = "select [version, provisional::int] from runs_history where start = '{}' order by version"


@pytest.fixture
def folder(ingested_market, monkeypatch):
    monkeypatch.setattr(source_files, "UNATTENDED_QUIET_SECONDS", 0)
    return with_providers(ingested_market("ramp"), gate_closure_minutes=15)


def fire(folder, scheduled):
    flow(lambda: live.clear_due(folder, scheduled, 1, None, timedelta(hours=1)), name="fire")()


@pytest.mark.slow
def test_the_run_says_so_and_one_after_the_gate_makes_it_final(folder, cli):
    for _ in range(2):
        done = cli("run", folder, "--at", SOON.isoformat())
        assert (done.status, "provisional" in done.out) == (0, True)
    assert (column(folder, VERSIONS.format(SOON)), ordered(folder)) == ([[1, 1]], {})
    done = cli("run", configured(folder, gate_closure_minutes=180), "--at", SOON.isoformat())
    assert ("provisional" in done.out, "Orders" in done.out) == (False, True)
    rewrite(folder / "forecasts.csv", ",95\n", ",93\n")
    assert "is final" in cli("run", folder, "--at", SOON.isoformat()).err
    assert column(folder, VERSIONS.format(SOON)) == [[1, 1], [2, 0]]
    assert ordered(folder) == {"m1": (1, 4), "b1": (1, 1)}


@pytest.mark.slow
def test_the_schedule_clears_it_again_with_the_bids_that_came_since(folder, prefect_server):
    clear(folder, SOON)
    rewrite(folder / "bids.csv", ",3,90\n", ",3,15\n")
    fire(configured(folder, gate_closure_minutes=120), SOON - 8 * QUARTER)
    assert column(folder, VERSIONS.format(SOON)) == [[1, 1], [2, 0]]
    assert ordered(folder) == {"d1": (1, 3), "m1": (1, 2)}


@pytest.mark.slow
def test_a_backfill_clears_it_again_and_sends_no_orders(folder, caplog):
    market = flexclear.open(folder)
    assert list(market.backfill(SOON, SOON + QUARTER, label="live").provisional) == [True]
    assert list(market.backfill(SOON, SOON + QUARTER).provisional) == [False]
    configured(folder, gate_closure_minutes=180)
    assert list(market.backfill(SOON, SOON + QUARTER, label="live").provisional) == [False]
    market.run(SOON)
    assert (ordered(folder), "A backfill sends no orders" in caplog.text) == ({}, True)


@pytest.mark.slow
def test_an_interval_that_was_built_on_it_follows(folder):
    clear(folder, SOON)
    clear(configured(folder, gate_closure_minutes=180), SOON + QUARTER)
    flexclear.open(folder).run(SOON)
    assert column(folder, "select again_because from provenance order by start") == ["provisional", "earlier_interval"]
    flexclear.open(folder).run(SOON)
    assert column(folder, "select version from runs") == [2, 2]


def test_a_schedule_that_fires_early_waits_for_the_gate(tmp_path, monkeypatch):
    gate = datetime.now(UTC) + timedelta(seconds=0.05)
    monkeypatch.setattr(live, "Lake", lambda _: pytest.fail("too early") if datetime.now(UTC) < gate else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        live.clear_due(tmp_path, gate, 1, None, timedelta())


@pytest.mark.parametrize(("minutes_before", "expected"), [(31, True), (29, False)])
def test_a_run_of_release_1_is_judged_by_the_gate_that_it_had(minutes_before, expected):
    history = SimpleNamespace(rows=lambda *_: [{"settings": json.dumps({"gate_closure_minutes": 30})}])
    run = {"label": "live", "start": SOON, "provisional": None, "cleared_at": SOON - timedelta(minutes=minutes_before)}
    assert is_provisional(history, run) is expected
