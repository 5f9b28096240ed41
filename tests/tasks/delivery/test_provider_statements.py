"""What each provider finds in out/statements/."""

import csv
from datetime import UTC, datetime, timedelta

import pytest
from support.cleared import clear, configured, ingested
from support.forecast_markets import rows, write
from support.metered_markets import BIDS, HOUR, METERS, metered, net, offer, read, reading, settled
from support.order_journals import record_order
from support.report_text import words
from support.times import TEN

import flexclear
from flexclear.accounts.explain import explain_bid
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.times import floor_time
from flexclear.published import Published
from flexclear.report import write_report
from flexclear.tasks.delivery.accounts import update_accounts
from flexclear.tasks.orders.book import OrderBook


@pytest.fixture
def market(ingested_market):
    def make(starts=(TEN,), **keys):
        folder = metered(ingested_market("competition"), starts, **keys)
        rival = [offer(start, 1, 33, "rival-bid", "Depot", "freezer") for start in starts]
        write(folder, "bids.csv", BIDS, [*map(offer, starts), *rival])
        with (folder / "market.toml").open("a") as file:
            file.writelines(f'[[provider]]\nname = "{name}"\nfolder = "{name}"\n' for name in ("Mill", "Depot", "Idle"))
        return folder

    return make


def file_of(folder, provider="Mill", day="2026-03-02"):
    return folder / provider / "out" / "statements" / f"{day}.csv"


def lines_of(file, *columns):
    return [tuple(line[name] for name in columns) for line in csv.DictReader(file.read_text().splitlines())]


@pytest.mark.slow
def test_a_statement_comes_when_the_local_day_ends_and_tells_of_nobody_else(market):
    folder = market(timezone="America/New_York")
    read(folder, "a", reading(TEN, 9, 10), reading(TEN, 4, 5, provider="Depot", resource="freezer"))
    midnight = datetime(2026, 3, 3, 5, tzinfo=UTC)
    settled(folder, [TEN], now=midnight - timedelta(seconds=1))
    assert not list(folder.glob("*/out/statements/*"))
    settled(folder, now=midnight)
    assert sorted(folder.glob("*/out/statements/*")) == [file_of(folder, name) for name in ("Depot", "Idle", "Mill")]
    assert lines_of(file_of(folder), "start", "item", "amount", "metered_mw") == [
        ("2026-03-02T05:00-05:00", "flexibility", "14.00", ""),
        ("2026-03-02T05:00-05:00", "penalty", "-11.00", "9.0"),
        ("2026-03-02T05:00-05:00", "undelivered", "-7.00", "9.0"),
    ]
    assert lines_of(file_of(folder, "Idle"), "item") == []
    for provider, secrets in (("Mill", ("Depot", "rival", "freezer")), ("Depot", ("Mill", "oven"))):
        assert not [word for word in secrets if word in file_of(folder, provider).read_text()]


@pytest.mark.slow
def test_a_late_reading_sends_a_corrected_statement_to_its_provider_alone(market):
    folder = settled(market(), [TEN])
    assert "no meter reading" in file_of(folder).read_text()
    for provider in ("Mill", "Depot"):  # as a gateway collects them
        file_of(folder, provider).unlink()
    read(folder, "a", reading(TEN, 10, 10))
    settled(ingested(folder))
    assert lines_of(file_of(folder), "amount", "entry") == [
        ("14.00", "original"),
        ("-22.00", "correction"),
        ("-14.00", "correction"),
    ]
    assert not file_of(folder, "Depot").exists()


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_harms_no_other_and_is_tried_again(market):
    folder = clear(market())
    (folder / "Mill" / "out").mkdir(parents=True, exist_ok=True)
    (folder / "Mill" / "out" / "statements").write_text("in the way")
    (warning,) = update_accounts(folder, load_settings(folder), "live")
    assert warning.startswith("Could not write Mill/out/statements/2026-03-02.csv")
    assert file_of(folder, "Depot").exists()
    (folder / "Mill" / "out" / "statements").unlink()
    assert file_of(settled(folder)).exists()


def test_a_study_sends_no_statement(market):
    folder = settled(market(), [TEN], label="study")
    assert not list(folder.glob("*/out/statements/*"))


@pytest.mark.parametrize(("minutes", "paid"), [(-1, 0), (1, -22)])
@pytest.mark.slow
def test_a_refused_bid_is_not_paid(market, minutes, paid):
    folder = market()
    read(folder, "a", reading(TEN, 10, 10))
    settled(folder, [TEN])
    refusal = {"provider": "Mill", "bid_id": "b", "start": TEN, "at": TEN + timedelta(minutes=minutes)}
    OrderBook(Lake(folder)).events.append([refusal | {"event": "refused"}])
    assert (net(settled(folder)), net(folder, "Depot")) == ([paid], [33])
    assert rows(folder, "SELECT refused_mw, basis FROM deliveries WHERE provider = 'Mill'") == [(2, "refused")]
    assert "refused" in lines_of(file_of(folder), "remarks")[0][0]


@pytest.mark.slow
def test_a_refusal_that_was_cleared_away_is_still_in_the_statement_and_the_report(market):
    folder = settled(market(), [TEN])
    record_order(Lake(folder), "Mill", TEN, 1, {"b": 2}, "written", ("refused", "b", None))
    record_order(Lake(folder), "Mill", TEN, 2, {"b": 0}, "written")
    settled(clear(folder, force=True))
    assert [(amount, "refused" in remarks) for amount, remarks in lines_of(file_of(folder), "amount", "remarks")] == [
        ("14.00", True),
        ("-14.00", True),
    ]
    assert "Mill 2.000 2.000 0.000" in words(write_report(folder))  # ordered, refused, and not metered


@pytest.mark.slow
def test_a_provisional_interval_is_marked_and_an_order_keeps_its_penalty(market, caplog):
    soon = floor_time(datetime.now(UTC), HOUR) + 2 * HOUR
    folder = settled(market([soon]), [soon])
    remarks = flexclear.open(folder).settle(soon, soon + HOUR, party="Mill")["remarks"]
    assert remarks.tolist() == ["provisional; no meter reading: paid as ordered"]
    assert "1 interval provisional" in caplog.text

    settled(configured(folder, gate_closure_minutes=180), [soon])
    read(folder, "a", reading(soon, 10, 10))
    lines = flexclear.open(configured(folder, shortfall_penalty=500)).settle(soon, soon + HOUR, party="Mill")
    assert (lines["amount"].sum(), lines["remarks"].isna().all()) == (-22, True)


@pytest.mark.slow
def test_a_provider_cannot_give_a_baseline_to_the_operators_reading(market):
    folder = market()
    read(folder, "a", reading(TEN - 72 * HOUR, 10), reading(TEN, 10))
    assert net(settled(folder, [TEN])) == [-22]
    write(folder, "Mill/in/own.csv", METERS, [reading(TEN, 10, 99)])
    assert net(settled(ingested(folder))) == [-22]
    assert rows(folder, "SELECT accepted FROM receipts") == [(True,)]

    said = explain_bid(Published(folder), "b", provider="Mill").latest[0].sentences
    assert [sentence.split(" EUR")[0] for sentence in said[-3:]] == [
        "Paid 14.00",
        "Pays back 14.00",
        "Pays a penalty of 22.00",
    ]
