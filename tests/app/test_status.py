"""What `status` counts, on made-up runs and orders."""

import json
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
from support.order_journals import record_order
from support.times import QUARTER

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import commit
from flexclear.data_lake.times import floor_time
from flexclear.health import live_status

NOW = floor_time(datetime.now(UTC), QUARTER)


@pytest.fixture
def lake(hand_market):
    lake = Lake(hand_market("ramp"))
    lake.create()
    return lake


def store(lake, index, early=timedelta(), gate_closure_minutes=15, **columns):
    """The interval `index` quarters from now, cleared `early` before a gate that closes a quarter ahead of it."""
    start = NOW + index * QUARTER
    run = {"label": "live", "start": start, "version": 1, "cleared_at": start - QUARTER - early, "currency": "EUR"}
    run |= {"status": "optimal", "secure": True, "degraded": False, "late": False, "tso_cost": 0, "dso_cost": 0}
    rows = {
        "runs": run | columns,
        "provenance": run | {"settings": json.dumps({"gate_closure_minutes": gate_closure_minutes})},
    }
    commit(
        lake,
        "live",
        [{name: pa.Table.from_pylist([row], RESULT_TABLES[name].arrow_schema) for name, row in rows.items()}],
    )
    return start


def status_of(lake):
    return live_status(lake, load_settings(lake.path.parent), NOW + QUARTER / 2, timedelta(hours=1))


def test_a_provisional_interval_is_a_gap_once_it_is_due_and_never_the_last(lake):
    final, due, ahead = (
        store(lake, 0, provisional=False),
        store(lake, 1, provisional=True),
        store(lake, 9, provisional=True, secure=False),
    )
    status = status_of(lake)
    assert (status.last["start"], status.gaps, status.provisional) == (final, ((due, due),), (due, ahead))
    assert (status.healthy, status.insecure) == (False, 0)
    store(lake, 1, provisional=False, version=2)
    assert (status_of(lake).healthy, status_of(lake).last["start"]) == (True, due)


def test_a_run_of_release_1_is_judged_by_the_gate_closure_that_it_was_cleared_with(lake):
    store(lake, 0, early=QUARTER, gate_closure_minutes=30)
    early = store(lake, 1, early=timedelta(seconds=30))
    assert status_of(lake).provisional == (early,)


def test_a_market_with_only_provisional_intervals_is_not_running(lake, cli):
    store(lake, 9, provisional=True)
    done = cli("status", lake.path.parent)
    assert done.status == 1
    assert "No live interval has been cleared for good" in done.out
    assert "Not counted: 1 provisional interval" in done.out


def test_orders_that_were_refused_or_not_sent_are_shown(lake, cli):
    for index in range(4):
        store(lake, index, provisional=False)
    record_order(lake, "Mill", NOW, 1, {"a": 2, "b": 1}, "written", ("refused", "a", "broken\n\x1b[2J"))
    record_order(lake, "Mill", NOW, 2, {"a": 0, "b": 1}, "written")
    record_order(lake, "Depot", NOW, 1, {"c": 1}, ("write_failed", None, "disk full"))
    record_order(lake, "Depot", NOW, 2, {"c": 2}, "written", ("post_failed", None, "503"), "posted")
    record_order(lake, "Mill", NOW - timedelta(days=2), 1, {"old": 1}, ("refused", "old", None))
    done = cli("status", lake.path.parent)
    assert (done.status, "could not be sent" in done.out) == (0, False)
    assert "Orders refused: 1\n" in done.out
    assert 'Mill refused 2 MW of bid "a" in order for-Mill: broken \\x1b[2J\n' in done.out

    record_order(lake, "Dairy", NOW, 1, {"d": 1, "e": 1}, "written", ("post_failed", None, "status 503"))
    record_order(lake, "Farm", NOW, 1, {"f": 1})  # its writer was killed
    done = cli("status", lake.path.parent)
    assert (done.status, "Orders that could not be sent: 2\n" in done.out) == (1, True)
    assert "order for-Dairy to Dairy is in its folder, but was not posted: status 503\n" in done.out
    assert "order for-Farm to Farm: it was never written\n" in done.out
