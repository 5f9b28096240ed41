"""Compacting the inputs: every reader sees the same rows before, during and after."""

import shutil
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.plain_duckdb import plain_duckdb
from support.scratch import BIDS, FORECASTS, Scratch, bid, forecast, offers
from support.times import at

from flexclear.cli import execute
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.store import formats
from flexclear.data_lake.store import lake as lakes
from flexclear.data_lake.store.bundles import merge
from flexclear.data_lake.store.bundles.merge import compact_inputs
from flexclear.data_lake.store.damage import survey
from flexclear.data_lake.store.damage.faults import DamageError
from flexclear.data_lake.store.damage.repair import repair
from flexclear.data_lake.store.damage.survey import find_damage
from flexclear.data_lake.store.input_store import open_for_writing
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import Reach

QUARTERS = 0, 1, 96, 97, 192, 193  # two on each of 2, 3 and 4 March
SOURCES = 'bids = "bids/*.csv"\nforecasts = "forecasts/*.csv"'
APRIL = datetime(2026, 4, 1, tzinfo=UTC)
HISTORY = "select bid_id, price, file, row, reason, replaced_at is null from bids_history order by all"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def original(with_grids, tmp_path_factory):
    """A file of each table for each quarter. Snapshot 3 has a newer version of the first bids than snapshot 2."""
    market = Scratch(shutil.copytree(with_grids, tmp_path_factory.mktemp("small") / "market"))
    market.configure(SOURCES)
    for quarter in QUARTERS:
        market.write(f"bids/{quarter}.csv", BIDS, bid("a", quarter, price=quarter), bid("lost", quarter, bus=9))
        market.write(f"forecasts/{quarter}.csv", FORECASTS, forecast(quarter, 1 + quarter / 100))
    market.ingest()
    market.write("bids/0.csv", BIDS, bid("a", price=50))
    market.ingest()
    Lake(market.folder).create()
    return market.folder


@pytest.fixture
def small(original, tmp_path, monkeypatch):
    monkeypatch.setattr(merge, "MIN_FILES", 2)
    monkeypatch.setattr(merge, "ROW_GROUP_ROWS", 3)
    market = Scratch(shutil.copytree(original, tmp_path / "market"))
    market.configure(SOURCES)
    return market


def compact(market, before=APRIL):
    compact_inputs(Lake(market.folder), before, wait=False)


def files(market, table="bids"):
    return sorted((market.folder / "lake/inputs" / table).glob("[!_]*"))


def windows(*sources):
    return [source.window(at(quarter), 1).fingerprint for source in sources for quarter in (0, 97)]


def test_days_and_then_months_become_one_file_and_read_as_before(small):
    history, before, opened = small.query(HISTORY), windows(small.source(2), small.source(3)), small.source(2)
    assert len(history) == 13

    compact(small, at(192))
    assert [file.name[:10] for file in files(small) if "-" in file.name] == ["2026-03-02", "2026-03-03"]
    assert (len(files(small)), small.query(HISTORY)) == (4, history)
    opened.window(at(1), 1)

    compact(small)
    assert [file.name[:8] for table in ("bids", "forecasts") for file in files(small, table)] == ["2026-03_"] * 2
    assert small.query(HISTORY) == history
    assert windows(opened, small.source(3)) == before
    assert offers(opened.window(at(0), 1)) == {"a": (1, 0)}
    recent = Lake(small.folder, reach=Reach(since=at(192))).query("select price from bids order by 1")
    assert recent["price"].tolist()[-2:] == [192, 193]
    report = small.ingest()
    assert (report.snapshot, report.new_files, [one.code for one in report.problems]) == (3, 0, ["unknown_bus"])
    assert find_damage(small.folder / "lake") == []


def test_the_first_release_refuses_a_lake_from_its_first_bundle_on(small, monkeypatch):
    def open_as_release_1():
        with monkeypatch.context() as patched:
            patched.setattr(formats, "MIGRATIONS", [])
            Lake(small.folder)

    compact(small, at(0))
    open_as_release_1()
    monkeypatch.setattr(merge, "_remove", len)
    compact(small)
    with pytest.raises(InputError, match=r"has format 2.*Upgrade flexclear"):
        open_as_release_1()


def test_a_compaction_that_is_stopped_shows_no_row_twice_and_is_finished_later(small, monkeypatch):
    history, unlink = small.query(HISTORY), Path.unlink

    def stopping(file, **how):
        if file.suffix == ".parquet" and len(files(small)) < 7:
            raise KeyboardInterrupt
        unlink(file, **how)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Path, "unlink", stopping)
        compact(small)
    assert len(files(small)) == 6
    assert small.query(HISTORY) == plain_duckdb(Lake(small.folder)).sql(HISTORY).fetchall() == history
    assert small.ingest().new_files == 0 and len(files(small)) == 1


@pytest.mark.parametrize("removes", [True, False])
@pytest.mark.parametrize(("module", "step"), [(lakes, "run_read_only"), pytest.param(survey, "reading", marks=slow)])
def test_a_query_that_a_compaction_overtakes_is_still_right(small, monkeypatch, module, step, removes):
    history, real, calls = small.query(HISTORY), getattr(module, step), []

    def overtaken(first, *rest, **how):
        if not calls and (callable(first) or first.parent.name == "bids"):
            calls.append(first)
            compact(small)
        return real(first, *rest, **how)

    monkeypatch.setattr(module, step, overtaken)
    if not removes:
        monkeypatch.setattr(merge, "_remove", len)
    assert small.query(HISTORY) == history and calls


@slow
@pytest.mark.parametrize("repaired", [False, True])
def test_a_damaged_bundle_is_named_and_its_files_are_taken_in_again(small, repaired):
    before = windows(small.source(3))
    compact(small)
    (bundle,) = files(small)
    bundle.write_bytes(bundle.read_bytes()[:40] + b"?" + bundle.read_bytes()[41:])
    for read in (lambda: small.query(HISTORY), lambda: windows(small.source(3))):
        with pytest.raises(DamageError, match=f"{bundle.name} cannot be read: its checksum"):
            read()
    assert [damage.file for damage in find_damage(small.folder / "lake")] == [bundle]
    if repaired:
        assert [damage.file for damage, _ in repair(Lake(small.folder))] == [bundle]
    report = small.ingest()
    assert report.snapshot == 3
    if not repaired:  # only the first version of one file is beyond recall
        told = [(one.file, "rows are lost" in one.message) for one in report.problems if one.code == "damaged_input"]
        assert told == [(f"lake/inputs/bids/{bundle.name}", False), ("bids/0.csv", True)]
    assert windows(small.source(3)) == before
    assert len(small.query(HISTORY)) == 11 and find_damage(small.folder / "lake") == []
    assert (small.folder / "lake/damaged/inputs/bids" / bundle.name).exists()


@slow
def test_what_went_for_good_with_a_lost_bundle_is_told_first(small):
    compact(small)
    files(small)[0].unlink()
    (small.folder / "bids/97.csv").unlink()
    told = [one for one in small.ingest().problems if one.code == "damaged_input"]
    assert (len(told), told[0].file, "rows are lost" in told[0].message) == (6, "bids/97.csv", True)


@slow
def test_the_columns_of_other_releases_survive_and_another_writer_is_not_waited_for(small, capsys):
    earlier, later = files(small)[:2]
    pq.write_table(pq.read_table(earlier).drop_columns("bus_name"), earlier)
    rows = pq.read_table(later)
    pq.write_table(rows.append_column("colour", pa.repeat("red", len(rows))), later)
    history = small.query(HISTORY)
    with open_for_writing(small.folder / "lake"):
        compact(small)
    assert execute(["compact", str(small.folder)]) == 0
    assert "The inputs were in 13 files, and are now in 2." in capsys.readouterr().out
    assert small.query(HISTORY) == history
    assert pq.read_table(*files(small))["colour"].drop_null().to_pylist() == ["red"] * len(rows)


@slow
def test_the_first_releases_inputs_read_the_same_once_compacted(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[2] / "promises/release_1/market", tmp_path / "market")
    queries = [f"select * from {view} order by all" for view in ("bids_history", "forecasts_history", "rejected_bids")]
    before = [Lake(folder).arrow(sql) for sql in queries]
    monkeypatch.setattr(merge, "MIN_FILES", 1)
    compact_inputs(Lake(folder), datetime(2100, 1, 1, tzinfo=UTC), wait=True)
    assert all("-" in file.name for file in (folder / "lake/inputs/bids").glob("[!_]*"))
    assert len(before[0]) and [Lake(folder).arrow(sql) for sql in queries] == before
    assert find_damage(folder / "lake") == []
