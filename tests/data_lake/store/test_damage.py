"""Each kind of file in the lake, damaged in each way: it is named, no answer is given from it, and the way on works."""

import shlex
import shutil
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.cleared import clear
from support.times import QUARTER, TEN

import flexclear
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.schemas.journal_tables import RECEIPTS
from flexclear.data_lake.store.checks import write_checks
from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.damage.faults import DamageError
from flexclear.data_lake.store.damage.seals import seal, verify_seal
from flexclear.data_lake.store.damage.survey import find_damage
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import read_results

LATER = datetime(2030, 1, 1, tzinfo=UTC)
# A file of each kind, and a view that reads it.
FILES = {
    "results/live/*/settlement.parquet": "settlement",
    "results/live/*/runs.parquet": "runs",
    "results/live/*/superseded/prices.parquet": "prices_history",
    "results/embedded-1/*/bid_outcomes.parquet": "bids",
    "inputs/bids/[!_]*.parquet": "rejected_bids",
    "inputs/grid_buses/[!_]*.parquet": "grid_buses",
    "inputs/files.parquet": "forecasts",
    "checks/live/*.parquet": "actual_checks",
    "journals/receipts/2*.parquet": "receipts",
    "results/_empty/part/flows.parquet": None,
    "inputs/bids/_empty.parquet": None,
    "inputs/_spare/files.parquet": None,
    "views.sql": None,
}
HARMS = {
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-150]),
    "empty": lambda file: file.write_bytes(b""),
    "corrupt": lambda file: file.write_bytes((data := file.read_bytes())[:40] + bytes([data[40] ^ 0x80]) + data[41:]),
    "missing": lambda file: file.unlink(),
}


@pytest.fixture(scope="module")
def original(copy_market, tmp_path_factory):
    folder = copy_market("ramp", tmp_path_factory.mktemp("damage"))
    clear(clear(clear(folder, intervals=2), force=True), look_ahead=1)
    lake = Lake(folder)
    compact(lake, "live", LATER)
    write_checks(lake.path, "live", TEN, [{"label": "live", "start": TEN, "version": 2, "actual_checks": [{}]}])
    Journal(lake.path, RECEIPTS).append([{"received_at": TEN, "row": 1}])
    assert find_damage(lake.path) == []
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "my market")


def harmed(folder, pattern, harm):
    file = min((folder / "lake").glob(pattern))
    HARMS[harm](file)
    return file


def cases():
    """An empty file is one cut short altogether, so the files take those two harms in turn."""
    for row, pattern in enumerate(FILES):
        for harm in (("cut short", "empty")[row % 2], "corrupt", "missing"):
            if harm != "missing" or not pattern.startswith(("checks", "inputs/_spare")):  # these may be yet to come
                yield pattern, harm


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "harm"), list(cases()))
def test_damage_is_named_and_repair_ends_it(folder, cli, pattern, harm):
    file, view = harmed(folder, pattern, harm), FILES[pattern]
    shown = cli("status", folder)
    assert (shown.status, "Lake: 1 damaged file\n" in shown.out, str(file) in shown.out) == (1, True, True)
    if view:
        asked = cli("query", folder, f"select count(*) from {view}")
        assert (asked.status, asked.out) == (1, "")
        assert asked.err.removeprefix("Error: ") in shown.out

    assert cli(*shlex.split(shown.out.split("`")[1])[1:]).status == 0
    left = find_damage(folder / "lake")
    if pattern.startswith("inputs/") and view:  # which the next run takes in again
        clear(folder, TEN + 2 * QUARTER)
        left = find_damage(folder / "lake")
    assert left == []
    assert len(Lake(folder).query(f"select count(*) from {view or 'bids'}")) == 1


def test_any_changed_byte_is_noticed_and_other_readers_pass_over_the_seal(tmp_path):
    rows, file = pa.table({"mw": [1.5, 2.5]}), tmp_path / "file.parquet"
    pq.write_table(rows, file)
    seal(file)
    assert pq.read_table(file) == duckdb.sql(f"from '{file}'").to_arrow_table() == rows
    data = file.read_bytes()
    for at in range(len(data)):
        changed = pa.BufferReader(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        try:
            assert not verify_seal(changed)
        except ValueError:
            continue
        assert at in range(data.index(b"flexclear"), data.index(b"flexclear") + 16) or at >= len(data) - 8


@pytest.mark.slow
def test_every_reader_of_a_damaged_ledger_says_the_same(folder, cli):
    harmed(folder, "results/live/*/settlement.parquet", "corrupt")
    (damage,) = flexclear.open(folder).status().damage
    for words in (("settle", folder, "--from", "2026-03-02", "--to", "2026-03-02"), ("report", folder)):
        done = cli(*words)
        assert (done.status, done.err) == (1, f"Error: {damage}\n")
    clear(folder, TEN + 2 * QUARTER)
    with pytest.raises(DamageError) as raised:
        compact(Lake(folder), "live", LATER)
    assert raised.value.damage == damage


@pytest.mark.slow
@pytest.mark.usefixtures("prefect_server")
@pytest.mark.parametrize("pattern", ["results/live/*/prices.parquet", "results/embedded-1/*/runs.parquet"])
def test_results_that_were_set_aside_come_back_by_the_command_that_is_given(folder, cli, pattern):
    sql = "select label, start, look_ahead, round(tso_cost, 6) from runs order by all"
    before = Lake(folder).arrow(sql)
    file = harmed(folder, pattern, "cut short")
    said = cli("repair", folder).out
    assert (folder / "lake" / "damaged" / file.relative_to(folder / "lake")).exists()
    assert len(Lake(folder).arrow(sql)) < len(before)
    assert cli(*shlex.split(said.partition("To do so: flexclear ")[2])).status == 0
    assert Lake(folder).arrow(sql) == before


@pytest.mark.slow
def test_with_no_catalogue_and_no_spare_the_market_goes_on_and_old_snapshots_are_not_reused(folder, cli):
    for pattern in ("inputs/files.parquet", "inputs/_spare/files.parquet"):
        harmed(folder, pattern, "empty")
    assert cli("repair", folder).status == 0
    market = flexclear.open(clear(folder, TEN + 2 * QUARTER))
    assert (find_damage(folder / "lake"), market.replay().same) == ([], True)
    with pytest.raises(FlexclearError, match="no grid"):
        market.replay(TEN)


def test_a_file_restored_from_a_backup_is_read_again(folder, original):
    lake, file = Lake(folder), harmed(folder, "results/live/*/prices.parquet", "corrupt")
    with pytest.raises(DamageError):
        read_results(lake, "live", "prices", TEN, LATER)
    shutil.copy2(original / file.relative_to(folder), file)
    assert read_results(lake, "live", "prices", TEN, LATER) == read_results(
        Lake(original), "live", "prices", TEN, LATER
    )


def test_a_journal_goes_on_beside_a_damaged_file(folder):
    journal, file = Journal(folder / "lake", RECEIPTS), harmed(folder, "journals/receipts/2*.parquet", "empty")
    journal.append([{"received_at": TEN, "row": 2}])
    with pytest.raises(DamageError):
        journal.read()
    journal.give_up(file)
    journal.append([{"received_at": TEN, "row": 3}])
    assert journal.read()["row"].to_pylist() == [2, 3]


def test_a_file_of_release_1_has_no_seal_and_is_decoded_instead(old_market):
    file = min((old_market / "lake").glob("results/live/*/prices.parquet"))
    data = file.read_bytes()
    file.write_bytes(data[:4] + bytes(400) + data[404:])
    assert [damage.file for damage in find_damage(old_market / "lake")] == [file]
    with pytest.raises(DamageError, match=file.parent.name):
        Lake(old_market).query("from prices")


def test_the_loss_of_an_inputs_earlier_version_is_noticed_until_it_is_accepted(old_market, cli):
    lake = Lake(old_market)
    (part,) = lake.query("select part from input_files where input = 'bids' and retired is not null").part
    (lake.path / "inputs" / "bids" / f"{part}.parquet").unlink()
    assert len(lake.query("from bids"))
    with pytest.raises(FlexclearError, match=f"{part}.parquet is missing"):
        lake.query("from bids_history")
    assert cli("repair", old_market).status == 0
    assert (find_damage(lake.path), len(lake.query("from bids_history")) > 0) == ([], True)
