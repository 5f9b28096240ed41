"""A lake that release 1 stored stays readable, provable and usable."""

import csv
import io
from decimal import Decimal

import duckdb
import pandas as pd
import pytest
from promises.reading import columns_of, recorded, rows_of

ANSWERS = recorded("answers.json.gz")
VIEWS = ANSWERS["views"]
RESULTS = [view for view in VIEWS if {"label", "version"} <= {name for name, _ in VIEWS[view]["columns"]}]
HISTORIES = [view for view in RESULTS if view.endswith("_history")]
DAY = "2026-03-02"  # in Berlin: every stored interval is in it


def assert_as_stored(query, views=VIEWS):
    for view, rows in rows_of(query, {view: VIEWS[view]["columns"] for view in views}).items():
        assert rows == VIEWS[view]["rows"], view


def plain_duckdb(market):
    lake, connection = market.folder / "lake", duckdb.connect()
    connection.execute("SET TimeZone = 'Europe/Berlin'")
    connection.execute("SET VARIABLE lake = ?", [str(lake)])
    connection.execute((lake / "views.sql").read_text())
    return lambda sql: connection.sql(sql).df()


def test_every_view_has_its_columns_and_rows(stored):
    columns = columns_of(stored.query)
    for view, was in VIEWS.items():
        assert was["rows"], f"{view} would prove nothing"
        assert columns[view][: len(was["columns"])] == was["columns"], view
    assert_as_stored(stored.query)


def test_plain_duckdb_has_the_same_views(stored):
    assert_as_stored(plain_duckdb(stored))


def test_any_parquet_reader_takes_the_files(stored):
    files = sorted((stored.folder / "lake").glob("results/[!_]*/*/activations.parquet"))
    bought = pd.concat(map(pd.read_parquet, files))
    assert len(bought) == len(VIEWS["activations"]["rows"])
    assert bought["mw"].sum() == pytest.approx(stored.query("select sum(mw) as mw from activations")["mw"][0])


@pytest.mark.parametrize(
    ("label", "at", "version"),
    [
        ("live", "2026-03-01T23:45Z", 1),  # superseded, and cleared from a file that has since been replaced
        ("live", "2026-03-02T00:00Z", None),  # a loose part, with scenarios and shedding
        ("exogenous-2", "2026-03-02T00:00Z", None),  # with learned shares
        ("Trial 1", "2026-03-01T23:45Z", None),  # with a conditional bid that fails
    ],
)
def test_an_interval_replays_the_same_without_its_sources(stored, label, at, version):
    for source in [*stored.folder.glob("*.m"), *stored.folder.rglob("*.csv")]:
        source.unlink()
    replay = stored.replay(at, label, version)
    assert (replay.same, list(replay.differences)) == (True, [])


def assert_kept_whole(query):
    for view, rows in rows_of(query, {view: VIEWS[view]["columns"] for view in HISTORIES}).items():
        assert [row for row in VIEWS[view]["rows"] if row not in rows] == [], view


@pytest.mark.slow
def test_a_backfill_clears_again_once_what_release_1_cleared(stored):
    def backfill():
        stored.backfill("2026-03-01T23:00Z", "2026-03-02T00:30Z", "exogenous")
        stored.backfill("2026-03-01T23:30Z", "2026-03-02T00:00Z")
        stored.backfill("2026-03-01T23:30Z", "2026-03-02T00:00Z", "common", 1, label="Trial 1")
        return stored.query("select label, start, version from runs_history where label <> 'live' order by all")

    def values(view):
        names = ", ".join(f'"{name}"' for name, _ in VIEWS[view]["columns"] if name != "version")
        as_cleared = (
            "where revision is null" if view == "settlement" else ""
        )  # release 1 carried no fractions of a cent
        return stored.query(f"select {names} from {view} {as_cleared} order by all")

    before = {view: values(view) for view in ("activations", "dispatch", "prices", "settlement")}
    versions = backfill()
    assert list(versions["version"]) == [1, 2] * 10
    for view, was in before.items():
        pd.testing.assert_frame_equal(values(view), was, atol=1e-6, obj=view)
    assert_kept_whole(stored.query)
    pd.testing.assert_frame_equal(backfill(), versions)


@pytest.mark.slow
def test_a_live_interval_of_release_1_stays_final(stored):
    stored.run("2026-03-02T00:15Z")
    stored.backfill("2026-03-01T23:00Z", "2026-03-02T00:30Z", label="live")
    assert_as_stored(stored.query, ["runs_history", "settlement_history"])


@pytest.mark.slow
def test_a_longer_backfill_goes_on_from_the_stored_intervals(stored):
    runs = stored.backfill("2026-03-01T23:00Z", "2026-03-02T01:00Z", "exogenous")
    assert list(runs["version"]) == [2] * 6 + [1] * 2
    assert list(runs["tso_cost"][6:]) == pytest.approx([546.5748, 463.3767], abs=1e-3)
    learned = stored.query("select share from anticipation where direction = 'turn_down' order by start")
    assert list(learned["share"][6:]) == pytest.approx([0.2485, 0.0232], abs=1e-4)

    # Old parts and new ones are read together, by flexclear and by the views.sql that it leaves.
    for query in (stored.query, plain_duckdb(stored)):
        assert len(query("select * from runs")) == len(VIEWS["runs"]["rows"]) + 2
        assert_kept_whole(query)


@pytest.mark.slow
def test_a_forced_run_adds_a_version_to_a_compacted_day(stored):
    (run,) = stored.run("2026-03-01T23:30Z", force=True).itertuples()
    assert run.version == 2
    lines = stored.settle("2026-03-01T23:30Z", "2026-03-01T23:45Z", party="Mill")
    assert list(lines["amount"]) == [Decimal("17.67"), Decimal("-17.67"), Decimal("15.71")]  # 90, and now 80, per MWh


def test_compaction_loses_nothing(stored):
    live = stored.folder / "lake/results/live"
    assert len(list(live.iterdir())) == 3
    stored.compact()
    assert len(list(live.iterdir())) == 1
    assert_as_stored(stored.query, RESULTS)


def test_checks_against_the_actuals_come_out_the_same_when_made_again(stored):
    sql = "select * from actual_checks where label = 'live' order by start, network"
    columns = [name for name, _ in VIEWS["actual_checks"]["columns"]]
    before = stored.query(sql)[columns]
    for day in (stored.folder / "lake/checks/live").iterdir():
        day.unlink()
    assert len(stored.verify()) == 12
    pd.testing.assert_frame_equal(stored.query(sql)[columns], before, atol=1e-6)


@pytest.mark.parametrize("label", ANSWERS["statements"])
def test_statements_are_those_of_release_1(stored, cli, label):
    done = cli("settle", stored.folder, "--from", DAY, "--to", DAY, "--label", label, "--csv")
    was, now = (list(csv.reader(io.StringIO(text))) for text in (ANSWERS["statements"][label], done.out))
    assert done.status == 0
    assert [line[: len(was[0])] for line in now] == was


@pytest.mark.parametrize("bid", ["mill", "short", "nowhere"])
def test_a_bid_keeps_its_verdicts(stored, bid):
    verdicts = [[str(row.start), row.provider, row.verdict] for row in stored.explain(bid).itertuples()]
    assert verdicts == ANSWERS["verdicts"][bid]
