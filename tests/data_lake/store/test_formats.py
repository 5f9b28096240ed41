"""Migrations, on the lake of release 1 and two made-up later formats."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from filelock import FileLock

from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.store import formats
from flexclear.data_lake.store.input_store import open_for_writing
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import label_lock

RELEASED = list(formats.MIGRATIONS)
OUTPUT = "select mw from dispatch_history where label = 'live' order by start, version, generator"


def to_kilowatts(lake, aside):
    """Rewrites parts, in a way that would show if it were done twice."""
    for file in sorted(lake.glob("results/live/**/dispatch.parquet")):
        rows, target = pq.ParquetFile(file).read(use_threads=False), aside / file.relative_to(lake)
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as stream:
            pq.write_table(rows.set_column(rows.column_names.index("mw"), "mw", pc.multiply(rows["mw"], 1000)), stream)
    return []


def to_other_checks(lake, aside):
    """Replaces a folder by one of the same name, and moves a file."""
    for old, new in (
        ("live/20260301", "live/first"),
        ("live/20260302", "live/20260301"),
        ("embedded-2/20260301", "e/e"),
    ):
        target = aside / "checks" / f"{new}.parquet"
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes((lake / "checks" / f"{old}.parquet").read_bytes())
    return [lake / "checks" / "live", lake / "checks" / "embedded-2" / "20260301.parquet"]


@pytest.fixture
def upgrade(monkeypatch):
    return lambda *migrations: monkeypatch.setattr(formats, "MIGRATIONS", [*RELEASED, *migrations])


def contents(market):
    """Every file and folder of a lake but its locks, and the scraps of a killed writer, which nothing reads."""
    paths = (path.relative_to(market) for path in market.glob("lake/**/*"))
    kept = (path for path in paths if not any(name.startswith(".") for name in path.parts))
    return {path: (market / path).is_file() and (market / path).read_bytes() for path in kept}


def test_an_older_lake_is_migrated_once_when_it_is_opened(old_market, upgrade):
    before = Lake(old_market).query(OUTPUT)["mw"]
    checks = Lake(old_market).arrow("from actual_checks order by all")
    (old_market / "lake" / "views.sql").write_text("-- of the old format")
    upgrade(to_kilowatts, to_other_checks)
    for _ in range(2):
        lake = Lake(old_market)
        assert list(lake.query(OUTPUT)["mw"]) == list(before * 1000) != list(before)
        assert lake.arrow("from actual_checks order by all") == checks
    assert json.loads((lake.path / "lake.json").read_text()) == {"format": len(RELEASED) + 3}
    assert sorted(file.stem for file in lake.path.glob("checks/[el]*/*")) == ["20260301"] * 2 + [
        "20260302",
        "e",
        "first",
    ]
    assert "CREATE" in (lake.path / "views.sql").read_text()
    assert not list(lake.path.glob("migration*"))


def test_a_new_lake_is_not_migrated(tmp_path, upgrade):
    upgrade(to_other_checks)
    with open_for_writing(tmp_path / "lake"):
        pass
    assert Lake(tmp_path).query("from bids").empty
    assert json.loads((tmp_path / "lake" / "lake.json").read_text()) == {"format": len(RELEASED) + 2}


def test_a_lost_marker_is_not_guessed(old_market, upgrade):
    upgrade(to_kilowatts)
    (old_market / "lake" / "lake.json").unlink()
    with pytest.raises(InputError, match=r"lake\.json cannot be read.*Restore it"):
        Lake(old_market)


def test_those_who_open_it_at_once_migrate_it_once(old_market, upgrade):
    before = Lake(old_market).query(OUTPUT)["mw"]
    upgrade(to_kilowatts)
    with ThreadPoolExecutor(4) as pool:
        for after in pool.map(lambda _: Lake(old_market).query(OUTPUT)["mw"], range(4)):
            assert list(after) == list(before * 1000)


@pytest.mark.parametrize(
    "writer",
    [
        lambda lake: label_lock(lake, "live"),
        lambda lake: label_lock(lake, "not stored yet"),
        lambda lake: open_for_writing(lake.path),
        lambda lake: FileLock(lake.path / ".locks" / "_serve"),
    ],
)
def test_a_migration_does_not_start_beside_a_writer(old_market, upgrade, monkeypatch, writer):
    monkeypatch.setattr(formats, "WRITERS_WAIT_SECONDS", 0.1)
    with writer(Lake(old_market)):
        before = contents(old_market)
        upgrade(to_kilowatts)
        with pytest.raises(FlexclearError, match="another process is still writing"):
            Lake(old_market)
        assert contents(old_market) == before


def test_a_writer_does_not_start_beside_a_migration(old_market, upgrade):
    lake, entered = Lake(old_market), threading.Event()

    def write():
        with label_lock(lake, "not stored yet"):
            entered.set()

    def migration(*_):
        writer.start()
        assert not entered.wait(0.3)
        return []

    writer = threading.Thread(target=write)
    upgrade(migration)
    Lake(old_market)
    writer.join()
    assert entered.is_set()


def test_the_earlier_release_stops_once_the_lake_is_migrated(old_market, upgrade):
    opened_before = Lake(old_market)
    upgrade(to_kilowatts)
    Lake(old_market)
    upgrade()
    migrated = contents(old_market)
    for use in (
        opened_before.create,
        lambda: opened_before.query(OUTPUT),
        lambda: label_lock(opened_before, "live").__enter__(),
        lambda: open_for_writing(opened_before.path).__enter__(),
    ):
        with pytest.raises(InputError, match="Upgrade flexclear"):
            use()
    assert contents(old_market) == migrated


def test_a_migration_that_fails_changes_nothing(old_market, upgrade):
    Lake(old_market)
    sorted(old_market.glob("lake/results/live/*/dispatch.parquet"))[-1].write_bytes(b"cut")
    before = contents(old_market)
    upgrade(to_kilowatts)
    with pytest.raises(FlexclearError, match="Nothing that was stored is lost"):
        Lake(old_market)
    assert contents(old_market) == before


def test_a_read_only_lake_is_read_if_current_and_else_explained(old_market, upgrade, monkeypatch):
    def refuse(path, *_, **__):  # permissions do not stop root
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))

    Lake(old_market)
    monkeypatch.setattr(os, "mkdir", refuse)
    assert len(Lake(old_market).query("from runs")) == 16
    upgrade(to_kilowatts)
    with pytest.raises(FlexclearError, match=r"must be migrated.*Read-only file system.*open a copy"):
        Lake(old_market)


@pytest.mark.slow
def test_a_migration_killed_at_any_file_operation_is_resumed(old_market):
    done = subprocess.run([sys.executable, __file__, old_market], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    killed_in_format = json.loads(done.stdout)
    assert len(killed_in_format) > 50
    assert killed_in_format == sorted(killed_in_format)
    assert set(killed_in_format) == {1, len(RELEASED) + 2, len(RELEASED) + 3}


def open_and_die(market, at):
    """Opens a lake in a child, which is killed at its file operation number `at`. Returns whether it was."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    count = itertools.count()

    def step():
        if next(count) == at:
            os.kill(os.getpid(), signal.SIGKILL)

    def audit(event, arguments):
        opens_to_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if opens_to_write or event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir"):
            step()

    os.fsync = lambda _: step()  # a kill loses nothing that was not flushed
    sys.addaudithook(audit)
    try:
        Lake(market)
    finally:
        os._exit(sys.exc_info()[0] is not None)


def kill_everywhere(original):
    """Runs in a process of its own, which has no threads to make forking unsafe."""

    def copy():
        shutil.rmtree(market, ignore_errors=True)
        shutil.copytree(original / "lake", market / "lake")

    market, killed_in_format = original.with_name("copy"), []
    for label in ("%54rial%201", "embedded-2", "exogenous-2"):  # they would only take time
        shutil.rmtree(original / "lake" / "results" / label)
    to_kilowatts(original / "lake", market)  # imports what each child needs
    formats.MIGRATIONS += [to_kilowatts, to_other_checks]
    copy()
    assert not open_and_die(market, None)
    undisturbed = contents(market)
    assert undisturbed != contents(original)
    for at in itertools.count():
        copy()
        if not open_and_die(market, at):
            return killed_in_format
        killed_in_format.append(json.loads((market / "lake" / "lake.json").read_text())["format"])
        if killed_in_format[-1] == 1:  # the earlier release still finds its lake untouched
            assert contents(original).items() <= contents(market).items(), at
        open_and_die(market, at // 2)  # the attempt to resume may be killed too
        assert not open_and_die(market, None)
        assert contents(market) == undisturbed, at


if __name__ == "__main__":
    print(json.dumps(kill_everywhere(Path(sys.argv[1]))))
