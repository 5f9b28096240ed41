"""Journals, and the views of orders, deliveries and later payments."""

import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.plain_duckdb import plain_duckdb
from support.times import QUARTER, TEN

from flexclear.data_lake.schemas.journal_tables import ASSESSMENTS, ORDER_EVENTS, ORDERS, RECEIPTS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.journal import Journal, files
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import commit

DAY, SECOND = timedelta(days=1), timedelta(seconds=1)


@pytest.fixture
def lake(tmp_path):
    lake = Lake(tmp_path / "it's m=1")
    lake.create()
    return lake


def assert_answers(lake, answers):
    plain = plain_duckdb(lake)
    for sql, expected in answers.items():
        assert [tuple(row.values()) for row in lake.arrow(sql).to_pylist()] == expected, sql
        assert plain.execute(sql).fetchall() == expected, sql


def test_rows_are_read_by_span_in_the_order_of_appending(lake, monkeypatch):
    monkeypatch.setattr(files, "FULL_ROWS", 2)
    journal = Journal(lake.path, RECEIPTS)
    for row, time in enumerate([TEN + DAY, TEN + SECOND, TEN, TEN, TEN - DAY]):
        journal.append([{"received_at": time, "row": row}])
    assert [file.stem for file in journal.files(TEN, TEN)] == ["20260302_000001", "20260302_000002"]
    assert journal.read()["row"].to_pylist() == [4, 1, 2, 3, 0]
    assert journal.read(TEN, TEN + SECOND)["row"].to_pylist() == [2, 3]
    assert journal.read(TEN + SECOND)["row"].to_pylist() == [1, 0]
    with pytest.raises(KeyError, match="no column rwo"):
        journal.append([{"received_at": TEN, "rwo": 1}])


def test_writers_that_decide_by_what_they_read_take_turns(lake):
    shared = Journal(lake.path, RECEIPTS)

    def count(number):
        journal = shared if number % 2 else Journal(lake.path, RECEIPTS)
        with journal.locked():
            journal.append([{"received_at": TEN, "row": len(journal.read())}])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(12)))
    assert shared.read()["row"].to_pylist() == list(range(12))


WRITER = """
import sys
from datetime import datetime
from itertools import count
from pathlib import Path
from flexclear.data_lake.schemas.journal_tables import RECEIPTS
from flexclear.data_lake.store.journal import Journal, files
files.FULL_ROWS = 30
for row in count():
    line = {"received_at": datetime.fromisoformat("2026-03-02T10:00Z"), "provider": sys.argv[2], "row": row}
    Journal(Path(sys.argv[1]), RECEIPTS).append([line] * 3)
    print(row, flush=True)
"""


@pytest.mark.slow
def test_killed_writers_lose_no_append_and_leave_no_half_one(lake):
    command = [sys.executable, "-c", WRITER, lake.path]
    writers = {name: subprocess.Popen([*command, name], stdout=subprocess.PIPE) for name in "abc"}
    done = {}
    for name, writer in writers.items():
        with writer:
            lines = [writer.stdout.readline() for _ in range(15)]
            assert set(lake.query("select count(*) as n from receipts group by provider, row").n) == {3}
            writer.send_signal(signal.SIGKILL)
            done[name] = len(lines + writer.stdout.readlines())
    for name, count in done.items():
        rows = list(lake.query("select row from receipts where provider = ? order by row", [name]).row)
        assert rows in (sorted([*range(count)] * 3), sorted([*range(count + 1)] * 3))


def test_the_columns_of_other_releases_are_kept(lake):
    journal, row = Journal(lake.path, ASSESSMENTS), {"start": TEN, "deliveries": [{"provider": "Mill"}]}
    journal.append([row])
    (file,) = journal.files()
    pq.write_table(pa.Table.from_pylist([row | {"later": 1, "deliveries": [{"provider": "Old", "later": 2}]}]), file)
    journal.append([row])
    assert [(row["later"], row["deliveries"][0]["later"]) for row in pq.read_table(file).to_pylist()] == [
        (1, 2),
        (None, None),
    ]
    assert [row["deliveries"][0]["provider"] for row in journal.read().to_pylist()] == ["Old", "Mill"]


def test_an_order_shows_how_it_was_sent_and_answered(lake):
    def order(provider, version):
        return {"provider": provider, "order_id": "same", "version": version, "start": TEN}

    bids = [("Mill", 1, "a"), ("Mill", 1, "b"), ("Mill", 2, "a"), ("Dairy", 1, "a")]
    Journal(lake.path, ORDERS).append([order(*key) | {"bid_id": bid} for *key, bid in bids])
    events = [
        ("Mill", 1, "written", None, None),
        ("Mill", 1, "post_failed", None, "503"),
        ("Mill", 1, "posted", None, None),
        ("Mill", 1, "accepted", None, None),
        ("Mill", 1, "refused", "b", "broken"),
        ("Mill", 2, "written", None, None),
        ("Mill", 2, "post_failed", None, "503"),
        ("Mill", 2, "post_failed", None, "no answer"),
        ("Dairy", 1, "write_failed", None, "disk full"),
    ]
    Journal(lake.path, ORDER_EVENTS).append(
        [
            order(*key) | {"at": TEN + number * SECOND, "event": event, "bid_id": bid, "detail": detail}
            for number, (*key, event, bid, detail) in enumerate(events)
        ]
    )
    sql = """select provider, version, bid_id, current, second(sent_at), second(posted_at), error, response,
        response_reason from orders order by all"""
    expected = [
        ("Dairy", 1, "a", True, None, None, "disk full", None, None),
        ("Mill", 1, "a", False, 0, 2, None, "accepted", None),
        ("Mill", 1, "b", False, 0, 2, None, "refused", "broken"),
        ("Mill", 2, "a", True, 5, None, "no answer", None, None),
    ]
    assert_answers(lake, {sql: expected})


@pytest.mark.slow
def test_settlement_has_the_lines_of_the_newest_assessment_of_each_run(lake):
    def clear(start, version, cleared_at=TEN):
        run = {"label": "live", "start": start, "version": version, "cleared_at": cleared_at}
        rows = {"runs": run, "settlement": run | {"item": "flexibility", "amount": Decimal(100)}}
        record = {name: pa.Table.from_pylist([row], RESULT_TABLES[name].arrow_schema) for name, row in rows.items()}
        commit(lake, "live", [record])
        return run

    def assess(run, revision, delivered_mw, *amounts):
        lines = [{"item": "penalty", "amount": Decimal(amount)} for amount in amounts]
        found = {"deliveries": [{"delivered_mw": delivered_mw}], "settlement": lines}
        Journal(lake.path, ASSESSMENTS).append([run | found | {"revision": revision}])

    assess(clear(TEN, 1), 1, 0.5, 1)
    assess(again := clear(TEN, 2), 1, 1.0, 2)
    assess(again, 2, 1.5, 3, 4)
    assess(mended := clear(TEN + QUARTER, 1), 1, 0.0, 5)
    assess(mended, 2, 2.0)
    assert_answers(
        lake,
        {
            "select amount, revision from settlement order by all": [(3, 2), (4, 2), (100, None), (100, None)],
            "select amount from settlement_history where revision > 0 order by all": [(1,), (3,), (4,)],
            "select sum(amount) from adjustments_history": [(15,)],
            "select delivered_mw from deliveries order by start": [(1.5,), (2.0,)],
            "select count(*) from deliveries_history": [(5,)],
            "select count(*) from assessments_history": [(5,)],
        },
    )
    shutil.rmtree(lake.path / "results" / "live")
    clear(TEN, 1, cleared_at=TEN + DAY)
    assert_answers(lake, {"select amount from settlement": [(100,)], "from deliveries_history": []})
