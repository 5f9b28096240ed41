import errno
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support.scratch import BIDS, FORECASTS, TOWN, bid, forecast, offers, stamp, town_loads
from support.times import at

from flexclear.data_lake import limits
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.sources import source_files
from flexclear.data_lake.store import input_store
from flexclear.tasks.intake import fetched
from flexclear.tasks.intake.ingest import open_ingestion
from flexclear.tasks.intake.preload import looks_new


@pytest.fixture
def dropped(market):
    """A market with a folder of bids, already taken in once."""
    market.configure('bids = "bids/*.csv"\nforecasts = "forecasts.csv"')
    market.write("bids/a.csv", BIDS, bid("a", price=10), bid("b"))
    market.write("forecasts.csv", FORECASTS, forecast(0, 3))
    assert market.ingest().snapshot == 2
    return market


def now_offered(market, report):
    return offers(market.source(report.snapshot).window(at(0), 1))


def test_a_file_saved_again_replaces_its_rows_and_the_old_snapshot_remains(dropped, tmp_path):
    first = dropped.source().window(at(0), 1)
    dropped.write("bids/a.csv", BIDS, bid("a", price=10), bid("b"))
    assert (dropped.ingest().snapshot, dropped.ingest().new_files) == (2, 0)

    dropped.write("bids/a.csv", BIDS, bid("a", price=20))
    dropped.write("town.m", TOWN.replace("3 1 2 0", "3 1 5 0"))
    second = dropped.source().window(at(0), 1)
    assert (offers(second), town_loads(second, 3)) == ({"a": (1, 20)}, [5])
    assert dropped.query("select bid_id, price from bids") == [("a", 20)]
    history = dropped.query(
        "select price, replaced_at is null from bids_history where bid_id = 'a' order by arrived_at"
    )
    assert history == [(10, False), (20, True)]
    assert dropped.query("select count(distinct arrived_at) from forecasts_history") == [(1,)]
    assert dropped.query("select p_mw from grid_injections where network = 'town' and bus = 3") == [(5,)]

    (dropped.folder / "bids/a.csv").unlink()
    report = dropped.ingest()
    assert now_offered(dropped, report) == {}
    assert "bids/a.csv: the file is gone" in "\n".join(map(str, report.problems))

    dropped.folder = dropped.folder.rename(tmp_path / "it's [moved]")
    assert dropped.ingest().snapshot == report.snapshot
    assert dropped.query("select p_mw from forecasts") == [(3,)]
    assert dropped.source(2).window(at(0), 1).fingerprint == first.fingerprint != second.fingerprint


def test_a_change_to_another_interval_leaves_the_fingerprint(dropped):
    before = dropped.source().window(at(0), 1).fingerprint
    dropped.write("bids/a.csv", BIDS, bid("later", 1), bid("b"), bid("a", price=10))
    assert dropped.source().window(at(0), 1).fingerprint == before


@pytest.mark.slow
def test_with_nothing_new_no_heavy_library_is_loaded(dropped):
    script = (
        "import sys; from flexclear.data_lake.config.settings import load_settings;"
        "from flexclear.tasks.intake.ingest import ingest;"
        "from flexclear.tasks.intake.preload import preload_validation;"
        "from datetime import datetime; from pathlib import Path;"
        "preload_validation(Path(sys.argv[1]), load_settings(sys.argv[1]), [datetime.fromisoformat(sys.argv[2])] * 2);"
        "ingest(sys.argv[1], load_settings(sys.argv[1]), span=None);"
        "print({'great_expectations', 'prefect', 'pandapower'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, dropped.folder, stamp(0)], text=True) == "set()\n"


def test_the_libraries_are_loaded_ahead_only_for_what_has_changed(dropped):
    def guess():
        return looks_new(dropped.folder, load_settings(dropped.folder), (at(0), at(4)))

    dropped.write("forecasts.csv", FORECASTS, forecast(0, 3))  # saved again, as it was
    assert not guess()
    dropped.write("bids/c.csv", BIDS, bid("c"))
    assert guess()
    dropped.ingest()
    assert not guess()
    dropped.configure('forecasts = "http://127.0.0.1:1/{start}"')
    assert guess()


def opened(market):
    return open_ingestion(market.folder, load_settings(market.folder), (at(0), at(4)), unattended=False)


def test_what_was_fetched_is_validated_whatever_becomes_of_the_file(dropped, monkeypatch):
    monkeypatch.setattr(fetched, "SPOOL_MEMORY_BYTES", 1)
    dropped.write("bids/a.csv", BIDS, bid("a", price=20))
    dropped.write("bids/c.csv", BIDS, bid("c", price=30))
    stored = set((dropped.folder / "lake").rglob("*.parquet"))
    with opened(dropped) as ingestion:
        waiting = ingestion.fetch()
        assert {path for path in (dropped.folder / "lake").rglob("[!.]*") if path.is_file()} == stored
        dropped.write("bids/a.csv", BIDS, bid("a", price=99))
        (dropped.folder / "bids/c.csv").unlink()
        report = ingestion.commit(ingestion.validate(waiting))
    assert now_offered(dropped, report) == {"a": (1, 20), "c": (1, 30)}


def test_the_files_that_wait_for_validation_are_not_held_in_memory(dropped):
    megabyte, count = 2**20, 48
    for number in range(count):
        dropped.write(f"bids/{number}.csv", f"{number:08}" * (megabyte // 8))
    with opened(dropped) as ingestion:
        tracemalloc.start()
        try:
            fetched = ingestion.fetch()
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert sum(not file.faults for _, file in fetched.tables["bids"]) == count + 1
    assert peak < count * megabyte / 2


@pytest.mark.slow
def test_unattended_a_broken_or_missing_source_keeps_its_last_good_data(dropped):
    dropped.write("bids/a.csv", "not,a", "table,of bids")
    dropped.write("bids/new.csv", BIDS, bid("new"))
    dropped.write("town.m", TOWN[:150])
    (dropped.folder / "forecasts.csv").unlink()
    with pytest.raises(InputError) as error:
        dropped.ingest()
    assert {problem.file for problem in error.value.problems} == {"bids/a.csv", "town.m", "forecasts.csv"}

    report = dropped.ingest(unattended=True)
    assert len(report.degraded) == 3
    assert all("The last good data was used" in reason for reason in report.degraded)
    assembled = dropped.source(report.snapshot).window(at(0), 1)
    assert (set(offers(assembled)), town_loads(assembled)) == ({"a", "b", "new"}, [3])

    (dropped.folder / "bids").rename(dropped.folder / "unmounted")
    assert set(now_offered(dropped, dropped.ingest(unattended=True))) == {"a", "b", "new"}


def test_a_half_written_file_is_not_taken_in(dropped, monkeypatch):
    monkeypatch.setattr(source_files, "UNATTENDED_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(source_files, "PATIENCE_SECONDS", 0.05)
    dropped.write("bids/~$a.csv", "a spreadsheet's lock")
    whole = f"{BIDS}\n{bid('c', price=200)}\n"
    (dropped.folder / "bids/c.CSV").write_text(whole[:-2])
    report = dropped.ingest(unattended=True)
    assert "half written" in report.degraded[0]
    assert set(now_offered(dropped, report)) == {"a", "b"}

    (dropped.folder / "bids/c.CSV").write_text(whole)
    report = dropped.ingest(unattended=True)
    assert (report.degraded, now_offered(dropped, report)["c"]) == ((), (1, 200))


def test_a_file_that_keeps_growing_is_refused(dropped, monkeypatch):
    def read_as_it_grows(path, name):
        data = limits.read_limited(path, name)
        if name == "bids/a.csv":
            path.write_bytes(data + b"\n")
        return data

    monkeypatch.setattr(source_files, "read_limited", read_as_it_grows)
    monkeypatch.setattr(source_files, "PATIENCE_SECONDS", 0.05)
    with pytest.raises(InputError, match="still being written"):
        dropped.ingest()


def test_a_file_that_is_open_for_writing_is_refused(dropped, monkeypatch):
    monkeypatch.setattr(source_files, "PATIENCE_SECONDS", 0.05)
    path = dropped.folder / "bids/open.csv"
    with path.open("w") as writer:
        print(BIDS, bid("c"), sep="\n", file=writer, flush=True)
        if not source_files._open_for_writing(path):
            pytest.skip("this system has no file leases")
        with pytest.raises(InputError, match="still being written"):
            dropped.ingest()
    assert "c" in now_offered(dropped, dropped.ingest())


@pytest.mark.slow
@pytest.mark.parametrize("room_for", [0, 1])
def test_a_full_disk_is_a_clear_error_and_loses_nothing(dropped, monkeypatch, room_for):
    write_table, written = input_store.pq.ParquetWriter.write_table, []

    def filling(writer, rows, **options):
        written.append(writer)
        if len(written) > room_for:
            writer.where.write(b"PAR1")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_table(writer, rows, **options)

    dropped.write("bids/a.csv", BIDS, bid("a", price=20))
    with monkeypatch.context() as patch:
        patch.setattr(input_store.pq.ParquetWriter, "write_table", filling)
        with pytest.raises(FlexclearError, match="No space left on device"):
            dropped.ingest(unattended=True)
    assert dropped.query("select price from bids where bid_id = 'a'") == [(10,)]
    assert now_offered(dropped, dropped.ingest()) == {"a": (1, 20)}


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_at_any_step_leaves_all_of_the_old_or_all_of_the_new(dropped, tmp_path):
    dropped.write("bids/a.csv", BIDS, bid("a", price=20))
    dropped.write("forecasts.csv", FORECASTS, forecast(0, 4))
    script = Path(__file__).parents[2] / "support" / "killed_ingest.py"
    subprocess.run([sys.executable, script, dropped.folder, tmp_path / "killed"], check=True)
    undisturbed = dropped.source().window(at(0), 1).fingerprint
    seen = []
    for dropped.folder in sorted((tmp_path / "killed").iterdir()):
        seen += dropped.query("select price, p_mw from bids, forecasts where bid_id = 'a'")
        assert dropped.source().window(at(0), 1).fingerprint == undisturbed
        assert not list(dropped.folder.rglob("*.tmp"))
    assert seen == [(10, 3)] * 7 + [(20, 4)] * 2


def test_two_ingestions_at_once_take_a_file_in_once(dropped):
    dropped.write("bids/c.csv", BIDS, bid("c"))
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(lambda _: dropped.ingest(), range(2)))
    assert sorted((report.snapshot, report.new_files) for report in reports) == [(3, 0), (3, 1)]


def test_a_stored_part_that_was_deleted_is_made_again(dropped):
    (part,) = [path for path in (dropped.folder / "lake/inputs/bids").iterdir() if not path.name.startswith("_")]
    part.unlink()
    with pytest.raises(FlexclearError, match="missing or damaged"):
        dropped.source(2).window(at(0), 1)
    assert set(offers(dropped.source().window(at(0), 1))) == {"a", "b"}


def test_a_grid_that_lost_one_of_its_stored_tables_is_read_again(market):
    lost = next((market.folder / "lake" / "inputs" / "grid_branches").glob("[!_]*"))
    lost.unlink()
    market.ingest()
    assert lost.exists()
