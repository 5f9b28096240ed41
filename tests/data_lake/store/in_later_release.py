"""Tests that test_additions.py runs in a copy of flexclear that has its ADDITIONS declared."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import duckdb
import pyarrow as pa
import pytest
from promises.reading import columns_of, recorded, rows_of
from support.plain_duckdb import plain_duckdb

import flexclear
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.readers.any_format import read_table
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, run_column
from flexclear.data_lake.store.checks import read_checks, write_checks
from flexclear.data_lake.store.compaction import compact, compact_days
from flexclear.data_lake.store.input_store import GRIDS, InputStore, open_for_writing
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import commit, read_results
from flexclear.data_lake.store.snapshot import Snapshot, as_part

VIEWS = recorded("answers.json.gz")["views"]
MIDNIGHT, QUARTER = datetime(2026, 3, 2, tzinfo=UTC), timedelta(minutes=15)
EVER = datetime(2026, 1, 1, tzinfo=UTC), datetime(2027, 1, 1, tzinfo=UTC)
TWICE = {"runs": "VARCHAR", "dispatch": "DOUBLE", "dispatch_lookahead": "DOUBLE", "violations": "BOOLEAN"}
TWICE |= {"bids": "BIGINT", "generators": "DOUBLE"}
GAINED = TWICE | {f"{view}_history": kind for view, kind in TWICE.items()}
GAINED |= {"rejected_bids": "BIGINT", "grid_buses": "BIGINT", "input_files": "VARCHAR"}
GAINED |= {"actual_violations": "BOOLEAN", "predictions": "DECIMAL(18,2)"}
NEW_VIEWS = ("trial_results", "trial_results_history", "trial_inputs", "trial_inputs_history", "trial_checks")


@pytest.fixture
def lake(old_market):
    return Lake(old_market, "Europe/Berlin")


def plain_query(lake):
    lake.create()
    connection = plain_duckdb(lake)
    return lambda sql: connection.sql(sql).df()


def assert_old_rows_kept(query, *views):
    for view, rows in rows_of(query, {view: VIEWS[view]["columns"] for view in views}).items():
        assert [row for row in VIEWS[view]["rows"] if row not in rows] == [], view


def clear_again(lake, start, to):
    """Stores the live run of `start` as version 7 of `to`, with the additions filled."""
    row = {"label": "live", "start": to, "version": 7, "mw": 2.5}
    record = {"trial_results": pa.Table.from_pylist([row], RESULT_TABLES["trial_results"].arrow_schema)}
    for name in ("runs", "dispatch"):
        table = RESULT_TABLES[name]
        changed = {run_column(table): to, "version": 7, "trial": "ac" if name == "runs" else 1.5}
        rows = read_results(lake, "live", name, start, start + QUARTER).to_pylist()
        record[name] = pa.Table.from_pylist([row | changed for row in rows], table.arrow_schema)
    commit(lake, "live", [record])


def test_an_old_lake_reads_whole_with_the_additions_last_and_empty(lake):
    for query in (lake.query, plain_query(Lake(shutil.copytree(lake.path.parent, lake.path.parents[1] / "copy")))):
        columns, was = columns_of(query), {view: VIEWS[view]["columns"] for view in GAINED}
        rows = rows_of(query, {view: [*was[view], ["trial", kind]] for view, kind in GAINED.items()})
        for view, kind in GAINED.items():
            assert (columns[view][: len(was[view])], columns[view][-1]) == (was[view], ["trial", kind]), view
            assert rows[view] == [[*row, None] for row in VIEWS[view]["rows"]], view
        for view in NEW_VIEWS:
            assert ["mw", "DOUBLE"] in columns[view]
            assert query(f"from {view}").empty
        assert query("from trial_grid").empty
    runs = read_results(lake, "live", "runs", *EVER)
    assert (runs["trial"].type, runs["trial"].null_count, len(runs)) == (pa.string(), 6, 6)
    assert (
        read_results(lake, "live", "trial_results", *EVER) == RESULT_TABLES["trial_results"].arrow_schema.empty_table()
    )


def test_old_and_new_parts_read_together_and_are_compacted(lake):
    clear_again(lake, MIDNIGHT, MIDNIGHT + 2 * QUARTER)  # apart from the old parts
    clear_again(lake, MIDNIGHT, MIDNIGHT - 2 * QUARTER)  # inside an old one, which has superseded versions
    filled = [None, None, "ac", None, None, None, "ac"]

    def check(parts):
        assert len(list_parts(lake.path, "live")) == parts
        for query in (lake.query, plain_query(lake)):
            assert list(query("select trial from runs where label = 'live' order by start")["trial"]) == filled
            assert set(query("select version from dispatch where trial = 1.5")["version"]) == {7}
            for view in ("trial_results", "trial_results_history"):
                assert list(query(f"from {view}")["mw"]) == [2.5] * 2
            assert_old_rows_kept(query, "runs_history", "dispatch_history")
        assert read_results(lake, "live", "runs", *EVER)["trial"].to_pylist() == filled
        assert read_results(lake, "live", "trial_results", *EVER)["mw"].to_pylist() == [2.5] * 2

    check(parts=5)
    compact_days(lake, "live", EVER[1])
    check(parts=2)
    compact(lake, "live", EVER[1])
    check(parts=1)


def test_a_lost_file_of_an_added_table_is_an_error(lake):
    clear_again(lake, MIDNIGHT, MIDNIGHT + 2 * QUARTER)
    (list_parts(lake.path, "live")[-1].path / "trial_results.parquet").unlink()
    for read in (
        lambda: lake.query("from trial_results"),
        lambda: read_results(lake, "live", "trial_results", *EVER),
        lambda: compact(lake, "live", EVER[1]),
    ):
        with pytest.raises(FlexclearError, match=r"(?s)restore it.*trial_results\.parquet"):
            read()
    with pytest.raises(duckdb.IOException, match=r"trial_results\.parquet"):
        plain_query(lake)("from trial_results")


def test_a_cut_file_of_a_table_that_gained_a_column_is_an_error(lake):
    for file in (list_parts(lake.path, "live")[-1].path / "dispatch.parquet", *lake.path.glob("checks/live/*")):
        file.write_bytes(file.read_bytes()[:100])
    for view in ("dispatch", "actual_violations"):
        with pytest.raises(FlexclearError, match="restore it"):
            lake.query(f"from {view}")


def test_old_snapshots_read_beside_new_files(lake):
    with open_for_writing(lake.path) as store:
        before, entries = store.snapshot, store.entries()
        old = next(entry for entry in entries if entry.input == "bids")
        rows = Snapshot(store, [old]).rows("bids").assign(trial=3, bid_id="new")
        store.write("bids", "new", as_part(rows, "bids"))
        store.commit([*entries, replace(old, part="new", file="new.csv", trial="yes")])
    store = InputStore(lake.path)
    assert store.entries(before) == entries
    assert sorted(entry.trial for entry in store.entries()) == [""] * len(entries) + ["yes"]
    assert list(lake.query("select trial from input_files where trial is not null")["trial"]) == ["yes"]
    first = Snapshot(store, store.entries(1))
    for frame, kind in ((first.rows("bids"), "Int64"), (first.grid("town").buses, "Int64")):
        assert (len(frame) > 0, frame["trial"].isna().all(), frame["trial"].dtype) == (True, True, kind)
    assert first.grid("town").trials.empty
    assert first.rows("trial_inputs").empty
    assert Snapshot(store, store.entries()).rows("bids")["trial"].sum() == 3 * len(rows)
    assert set(lake.query("select bid_id from bids where trial = 3")["bid_id"]) == {"new"}


def test_old_checks_read_beside_new_ones(lake):
    day = MIDNIGHT - timedelta(days=1)
    checks = read_checks(lake.path, "live", day)
    checks[0]["trial_checks"], checks[0]["predictions"][0]["trial"] = [{"mw": 2.5}], 4
    write_checks(lake.path, "live", day, checks)
    for query in (lake.query, plain_query(lake)):
        assert list(query("from trial_checks")["mw"]) == [2.5]
        assert list(query("from predictions where trial is not null")["trial"]) == [4]
        assert_old_rows_kept(query, "predictions")


def test_the_market_is_run_replayed_and_compacted(old_market):
    (old_market / "bids" / "more.csv").write_text(
        "bid_id,start,provider,network,bus,kind,direction,quantity_mw,price,trial\n"
        "more,2026-03-02T00:30Z,Dairy,town,2,dr,turn_down,0.1,400,12\n"
    )
    with (old_market / "town.m").open("a") as grid:
        grid.write("% saved again\n")
    market = flexclear.open(old_market)
    market.run("2026-03-02T00:30Z")
    market.compact()
    assert list(market.query("select trial from bids where trial is not null")["trial"]) == [12]
    runs = market.query("select start, version from runs_history where label = 'live'")
    assert len(runs) == 8
    for start, version in runs.itertuples(index=False):
        assert market.replay(start.to_pydatetime(), "live", version).differences == ()

    lake = Lake(old_market)
    town = next(entry for entry in InputStore(lake.path).entries() if (entry.input, entry.source) == (GRIDS, "town"))
    (lake.path / "inputs" / "trial_grid" / f"{town.part}.parquet").unlink()
    with pytest.raises(FlexclearError, match="missing or damaged"):
        lake.query("from trial_grid")


def test_a_file_of_an_added_input_table_is_read():
    data = b"start,provider,mw\n2026-03-02T00:00Z,Mill,2.5\n"
    frame = read_table(
        data, "a.csv", "trial_inputs", SourceSpec(path="a.csv"), timezone="UTC", interval_minutes=15
    ).frame
    assert frame[["provider", "mw", "end", "fault"]].values.tolist() == [["Mill", 2.5, MIDNIGHT + QUARTER, None]]
