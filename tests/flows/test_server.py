"""The database of the Prefect server that `serve` starts."""

import sqlite3
import time
from contextlib import closing
from datetime import timedelta

import pytest
from prefect import flow
from support.times import QUARTER, TEN

from flexclear.flows.hosting.runtime import Server, prefect_session
from flexclear.flows.live import clear_due

TIMES = {"flow_run": "end_time", "events": "occurred", "event_resources": "occurred"}  # by which Prefect tells age


def row_counts(database):
    with closing(sqlite3.connect(database, timeout=60)) as connection:
        tables = [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {name: connection.execute(f'SELECT count(*) FROM "{name}"').fetchone()[0] for name in tables}


def grown(database, before):
    return {name for name, rows in row_counts(database).items() if rows > before[name]}


def eventually(condition):
    for _ in range(600):
        if condition():
            return
        time.sleep(0.2)
    pytest.fail("it never happened")


@pytest.mark.slow
def test_nothing_of_a_run_is_kept_for_more_than_a_week(ingested_market, tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_SERVICES_DB_VACUUM_LOOP_SECONDS", "1")
    folder, database = ingested_market("competition"), tmp_path / "prefect.db"
    server = Server(database)
    try:
        with prefect_session(server=server):
            before = row_counts(database)
            flow(lambda: clear_due(folder, TEN - QUARTER, 1, None, timedelta()), name="fire")()
        eventually(lambda: grown(database, before) >= {*TIMES, "task_run", "task_run_state", "log", "artifact"})

        def a_week_later():
            with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
                for table, column in TIMES.items():
                    connection.execute(f"UPDATE {table} SET {column} = datetime('now', '-169 hours') || '.000000'")
            # These have a row for each name, and not for each run.
            return grown(database, before) <= {"flow", "artifact_collection", "configuration"}

        eventually(a_week_later)
    finally:
        server.stop()
