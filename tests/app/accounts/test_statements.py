import csv
import io
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import openpyxl
import pytest
from support.cleared import add_bids, clear, configured, rewrite
from support.long_markets import stretch_ramp
from support.times import QUARTER, TEN

from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import label_lock

DAY = ("--from", "2026-03-02", "--to", "2026-03-02")


@pytest.fixture
def statement(cli):
    def lines(folder, *words):
        done = cli("settle", folder, *words, "--csv")
        assert done.status == 0, done.err
        return list(csv.DictReader(io.StringIO(done.out)))

    return lines


def test_a_statement_is_written_and_its_parties_sum_to_zero(ingested_market, cli):
    folder = clear(ingested_market("congestion"))
    done = cli("settle", folder, *DAY)
    assert done.status == 0
    assert "112.50" in done.out
    assert "95 intervals not cleared" in done.err
    with (folder / "statements" / "live_2026-03-02_2026-03-02.csv").open(encoding="utf-8-sig") as file:
        lines = list(csv.DictReader(file))
    assert sum(Decimal(line["amount"]) for line in lines) == 0
    assert {
        (line["party"], line["counterparty"], line["energy_mwh"], line["amount"]) for line in lines if line["bid_id"]
    } == {
        ("Mill", "tso", "2.5", "112.50"),
        ("tso", "Mill", "-2.5", "-112.50"),
    }


@pytest.mark.slow
def test_a_forced_run_is_a_correction_and_the_original_stands(ingested_market, statement):
    folder = clear(ingested_market("congestion"))
    before = statement(folder, *DAY)
    clear(folder, force=True)
    assert statement(folder, *DAY) == before  # nothing changed, so nothing is corrected

    rewrite(folder / "bids.csv", "10,45", "10,60")
    rewrite(folder / "bids.csv", "10,55", "10,48")
    clear(folder, force=True)
    rewrite(folder / "bids.csv", "10,48", "10,40")
    clear(folder, force=True)
    with label_lock(Lake(folder), "live"):
        compact(Lake(folder), "live", TEN + timedelta(days=40))
    after = statement(folder, *DAY)
    assert [line for line in after if line["entry"] == "original"] == before
    assert [(x["party"], x["version"], x["amount"]) for x in after if x["role"] == "provider"] == [
        ("Depot", "3", "120.00"),
        ("Depot", "4", "-120.00"),
        ("Depot", "4", "100.00"),
        ("Mill", "1", "112.50"),
        ("Mill", "3", "-112.50"),
    ]
    assert {line["item"] for line in after if line["entry"] == "correction"} == {"flexibility"}


@pytest.mark.slow
def test_days_are_local_when_the_clocks_go_back(ingested_market, cli, tmp_path):
    first = datetime(2026, 10, 24, 21, tzinfo=UTC)  # 23:00 in Berlin
    folder = configured(ingested_market("ramp"), timezone="Europe/Berlin", interval_minutes=60, look_ahead=1)
    clear(stretch_ramp(folder, first, 27, 4 * QUARTER, loads=[80] * 27), first, 27)
    book = tmp_path / "G1.xlsx"
    done = cli("settle", folder, "--from", "2026-10-25", "--to", "2026-10-25", "--party", "G1", "--out", book)
    assert (done.status, done.err) == (0, f"Wrote 25 lines to {book}\n")
    days, lines = (list(sheet.values)[1:] for sheet in openpyxl.load_workbook(book))
    assert days == [(datetime(2026, 10, 25), "G1", "generator", 25 * 900, 0, 25 * 900, "EUR")]
    assert [line[1] for line in lines[2:4]] == ["2026-10-25T02:00+02:00", "2026-10-25T02:00+01:00"]


@pytest.mark.slow
def test_a_provider_with_a_generators_name_gets_only_its_own_lines(ingested_market, cli, statement):
    folder = clear(add_bids(ingested_market("congestion"), "odd,G1,2,turn_down,1,8"))
    refused = cli("settle", folder, *DAY, "--party", "G1")
    assert (refused.status, "--role generator or --role provider" in refused.err) == (2, True)
    assert [line["amount"] for line in statement(folder, *DAY, "--party", "G1", "--role", "provider")] == ["2.00"]
    assert statement(folder, *DAY, "--party", "Depot") == []  # it bid, and sold nothing


@pytest.mark.slow
def test_mistakes_are_named_and_overwrite_nothing(ingested_market, cli):
    folder = ingested_market("congestion")
    assert "Nothing has been cleared" in cli("settle", folder, *DAY).err
    clear(folder, label="trial")
    bids, trial = (folder / "bids.csv").read_bytes(), (*DAY, "--label", "trial")
    for words, message in (
        (DAY, "Give --label with one of: trial"),
        ((*trial, "--party", "mil"), 'Did you mean "Mill"?'),
        ((*trial, "--role", "buyer"), "is not a role"),
        ((*trial, "--out", folder / "bids.csv"), "among the market's inputs"),
        ((*trial, "--out", folder / "lake" / "x.csv"), "in its lake"),
        ((*trial, "--out", folder / "x.pdf"), ".csv or .xlsx"),
        (("--from", "2026-03-03", "--to", "2026-03-04", "--label", "trial"), "results run from 2026-03-02T10:00Z"),
    ):
        done = cli("settle", folder, *words)
        assert (done.status, message in done.err) == (2, True), done.err
    assert (folder / "bids.csv").read_bytes() == bids
    blocked = cli("settle", folder, *trial, "--out", folder / "market.toml" / "x.csv")
    assert (blocked.status, "Could not write" in blocked.err) == (1, True)


@pytest.mark.slow
def test_intervals_of_two_lengths_that_overlap_are_warned_of(ingested_market, cli):
    folder = stretch_ramp(configured(ingested_market("ramp"), interval_minutes=60), TEN, 4, loads=[80] * 4)
    clear(folder)
    clear(configured(folder, interval_minutes=15), TEN + QUARTER)
    assert "settled twice. The first is 2026-03-02T10:15Z" in cli("settle", folder, *DAY).err
