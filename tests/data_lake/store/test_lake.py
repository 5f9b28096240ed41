"""Commits, versions, compaction and queries, on made-up rows that say which run they belong to."""

import json
import shutil
import threading
from datetime import UTC, datetime, timedelta

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.long_markets import column
from support.plain_duckdb import plain_duckdb
from support.times import QUARTER, TEN

from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store import compaction, read_only, result_store
from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import commit, label_lock, read_results

LATER = datetime(2030, 1, 1, tzinfo=UTC)
CONTRACT = {
    "runs": "model method look_ahead status secure tso_cost dso_cost shed_mw objective lower_bound iterations seconds",
    "activations": "bid_id provider network bus direction buyer mw price",
    "dispatch": "generator bus mw",
    "prices": "network bus price",
    "activations_lookahead": "window_start bid_id provider network bus direction buyer mw price",
    "dispatch_lookahead": "window_start generator bus mw",
    "prices_lookahead": "window_start network bus price",
    "exchanges": "feeder p_mw q_mvar",
    "voltages": "network bus v_pu",
    "flows": "network from_bus to_bus circuit p_mw loading",
    "violations": "stage network element kind value limit",
    "shedding": "network bus kind mw",
    "settlement": "payer payee item energy_mwh price amount",
}


def record(start, version=1, bids=2, label="live"):
    """A run whose `iterations` is its number of activations, each of `version` MW."""
    key = {"label": label, "start": start, "version": version}
    rows = {
        "runs": [key | {"iterations": bids, "cleared_at": TEN + timedelta(days=version)}],
        "activations": [key | {"bid_id": str(bid), "mw": version} for bid in range(bids)],
        "prices_lookahead": [key | {"window_start": start, "start": start + QUARTER, "price": version}],
    }
    return {name: pa.Table.from_pylist(found, RESULT_TABLES[name].arrow_schema) for name, found in rows.items()}


@pytest.fixture
def lake(tmp_path):
    lake = Lake(tmp_path / "it's [a] m=1 *market")
    lake.create()
    return lake


@pytest.fixture
def rerun(lake):
    """Three intervals, of which the second was cleared again and now buys nothing."""
    commit(lake, "live", [record(TEN + index * QUARTER) for index in range(3)])
    commit(lake, "live", [record(TEN + QUARTER, version=2, bids=0)])
    return lake


def test_every_view_is_there_before_anything_is_written(tmp_path):
    lake = Lake(tmp_path)
    for view, names in CONTRACT.items():
        frame = lake.query(f"select * from {view}")
        assert frame.empty
        assert {"label", "start", *names.split()} <= set(frame.columns)
    assert {"forecasts", "bids", "rejected_bids"} <= set(lake.query("show tables").name)
    assert not lake.path.exists()


@pytest.mark.slow
@pytest.mark.parametrize("state", ["overlapping", "compacted", "killed while compacting"])
def test_a_new_version_hides_the_old_and_keeps_it(rerun, state, monkeypatch, tmp_path):
    if state == "killed while compacting":
        monkeypatch.setattr(compaction, "remove_parts", lambda *_: None)
    if state != "overlapping":
        compact(rerun, "live", TEN)
    moved = shutil.move(rerun.path.parent, tmp_path / "moved")
    answers = {
        "select version from runs order by start": [1, 2, 1],
        "select count(*) from activations": [4],
        "select price from prices_lookahead order by start": [1, 2, 1],
        "select version from runs_history order by start, version": [1, 1, 2, 1],
        "select count(*) from activations_history": [6],
    }
    plain = plain_duckdb(Lake(moved))
    for sql, expected in answers.items():
        assert column(moved, sql) == expected
        assert [value for (value,) in plain.execute(sql).fetchall()] == expected
    then = read_results(Lake(moved), "live", "activations", TEN, LATER, as_of=TEN + timedelta(days=2))
    assert (len(then), len(read_results(Lake(moved), "live", "activations", TEN, LATER))) == (6, 4)


@pytest.mark.slow
def test_plain_duckdb_has_every_view_with_the_same_columns(tmp_path):
    lake = Lake(tmp_path)
    lake.create()
    plain = plain_duckdb(lake)
    for view in lake.query("show tables").name:
        assert plain.sql(f"from {view}").columns == lake.arrow(f"from {view}").column_names


def test_pandas_can_read_the_files_as_they_are(rerun):
    compact(rerun, "live", TEN)
    frame = pd.concat(pq.read_table(file).to_pandas() for file in rerun.path.glob("results/*/*/activations.parquet"))
    assert list(frame.start) == [TEN, TEN, TEN + 2 * QUARTER, TEN + 2 * QUARTER]


@pytest.mark.slow
def test_days_and_months_are_merged_once_they_are_over(lake):
    starts = [datetime(2026, 2, 26, tzinfo=UTC) + index * timedelta(hours=12) for index in range(10)]
    for start in starts:
        commit(lake, "live", [record(start)])
    compact(lake, "live", starts[-1])
    spans = [(starts.index(part.first), starts.index(part.last)) for part in list_parts(lake.path, "live")]
    assert spans == [(0, 5), (6, 7), (8, 8), (9, 9)]
    assert column(lake.path.parent, "select start from runs") == starts


@pytest.mark.slow
def test_readers_see_whole_windows_beside_commits_and_compaction(lake):
    def write():
        for index in range(30):
            commit(lake, "live", [record(TEN + index % 7 * QUARTER, version=1 + index // 7, bids=1 + index % 3)])
            if index % 3 == 2:
                compact(lake, "live", LATER)

    writer, seen = threading.Thread(target=write), []
    writer.start()
    while writer.is_alive():
        frame = lake.query(
            """select start, any_value(iterations * runs.version) as promised, sum(mw) as found
            from runs full join activations using (start) group by start"""
        )
        assert list(frame.promised) == list(frame.found)
        seen.append(len(frame))
    assert seen == sorted(seen)
    assert len(lake.query("from runs_history")) == 30


@pytest.mark.parametrize(
    "action", [lambda lake: commit(lake, "live", [record(LATER)]), lambda lake: compact(lake, "live", LATER)]
)
def test_a_full_disk_is_explained_and_loses_nothing(rerun, monkeypatch, action):
    real = pq.ParquetWriter
    monkeypatch.setattr(
        pq, "ParquetWriter", lambda path, *a, **k: real("/dev/full" if "flows" in path.name else path, *a, **k)
    )
    before = sorted(rerun.path.rglob("*.parquet"))
    with pytest.raises(FlexclearError, match="No space left on device"):
        action(rerun)
    assert sorted(rerun.path.rglob("*.parquet")) == before
    assert len(rerun.query("from runs_history")) == 4


def test_a_label_has_one_writer(lake, monkeypatch):
    monkeypatch.setattr(result_store, "LOCK_WAIT_SECONDS", 0.05)
    with label_lock(lake, "live"), label_lock(lake, "other"):
        with pytest.raises(FlexclearError, match="Another process"), label_lock(lake, "live"):
            pass
        assert lake.query("from runs").empty


def test_labels_stay_text_and_inside_the_lake(lake):
    labels = ["../../up", "Live", "live", "_empty", "a'; drop", "x=1", "*", "%4C", "größe"]
    for label in labels:
        commit(lake, label, [record(TEN, label=label)])
    assert sorted(lake.labels()) == sorted(lake.query("from runs").label) == sorted(labels)
    assert len({folder.name.lower() for folder in (lake.path / "results").iterdir()}) == len(labels) + 1


@pytest.mark.parametrize(
    "sql",
    [
        "copy (select 1) to '{}'",
        "select 1; copy (select 1) to '{}'",
        "explain analyze copy (select 1) to '{}'",
        "/* explain select 1 -- */ explain (analyze) copy (select 1) to '{}'",
        "prepare p as copy (select 1) to '{}'; execute p",
        "export database '{}'",
        "attach '{}'",
        "from enable_logging(storage = 'file', storage_path = '{}')",
        "copy (pivot runs on label) to '{}'",
        "delete from runs",
        "with t as (copy (select 1) to '{}') select 1",
        "(with t as materialized /* x */ (COPY (select 1) to '{}') from runs)",
        "explain analyze with t as (copy (select 1) to '{}') select 1",
        "with t as (copy (select 1 a) to '{}') pivot (select 1 a) on a",
        "from json_execute_serialized_sql(json_serialize_sql('with t as (copy (select 1) to ''{}'') select 1'))",
        "from query('from enable_' || 'profiling(format = ''json'', save_location = ''{}'')')",
    ],
)
@pytest.mark.parametrize("landlock", [True, False])
def test_a_query_cannot_write(tmp_path, monkeypatch, sql, landlock):
    if not landlock:
        monkeypatch.setattr(read_only, "_give_up_writing", lambda _: False)
    with pytest.raises(InputError):
        Lake(tmp_path).query(sql.format(tmp_path / "written"))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("options", ["", "(use_tmp_file false)", "(partition_by a, overwrite)"])
def test_the_engine_cannot_write_even_if_a_statement_gets_past(tmp_path, monkeypatch, options):
    if not read_only.run_read_only(lambda database: database.confined, "UTC"):
        pytest.skip("this system has no Landlock")
    monkeypatch.setattr(read_only, "_refuse_writing", lambda *_: None)
    (kept := tmp_path / "kept.csv").write_text("kept")
    with pytest.raises(InputError, match="Permission denied"):
        Lake(tmp_path).query(f"copy (select 1 a, 2 b) to '{tmp_path if 'partition' in options else kept}' {options}")
    assert (list(tmp_path.iterdir()), kept.read_text()) == ([kept], "kept")


def test_a_query_reads_the_users_own_files_and_leaves_the_program_free_to_write(rerun, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert rerun.query("from runs").shape[0] == 3
    (tmp_path / "mine.csv").write_text("copy\n2\n")
    assert list(rerun.query("select (copy) * count(*) as n from 'mine.csv', runs group by copy").n) == [6]
    pq.write_to_dataset(rerun.arrow("from runs"), "out", partition_cols=["version"])  # in Arrow's own threads
    assert len(rerun.query("from 'out/*/*.parquet'")) == 3


@pytest.mark.parametrize(
    "sql", ["describe runs", "summarize activations", "pivot activations on bid_id", "explain from RUNS"]
)
def test_queries_that_only_read_work(rerun, sql):
    assert not rerun.query(sql).empty


def test_a_time_in_a_query_is_local_and_comes_back_in_utc(rerun):
    frame = Lake(rerun.path.parent, "Europe/Berlin").query("select start from runs where start = '2026-03-02 11:00'")
    assert (list(frame.start), str(frame.start.dt.tz)) == ([TEN], "UTC")


def test_a_newer_format_is_refused(lake):
    (lake.path / "lake.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        Lake(lake.path.parent)


def test_a_damaged_file_is_named(rerun):
    file = list_parts(rerun.path, "live")[0].path / "runs.parquet"
    file.write_bytes(file.read_bytes()[:100])
    for read in (lambda: rerun.query("from runs"), lambda: read_results(rerun, "live", "runs", TEN, LATER)):
        with pytest.raises(FlexclearError, match=r"runs\.parquet") as raised:
            read()
        assert not isinstance(raised.value, InputError)
