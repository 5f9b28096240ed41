"""Payment for delivery in a real market folder."""

import shutil
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from support.cleared import clear, configured, ingested
from support.forecast_markets import SERIES, add_source, rows, write
from support.metered_markets import BIDS, HOUR, METERS, metered, net, offer, read, reading, settled
from support.times import QUARTER, TEN

import flexclear
from flexclear.data_lake.config.settings import load_settings
from flexclear.tasks.delivery import settle
from flexclear.tasks.delivery.accounts import update_accounts

DAY = timedelta(days=1)
FIVE = [TEN + index * HOUR for index in range(5)]
BASELINES = "SELECT baseline_mw, baseline_source, basis FROM deliveries ORDER BY start"


@pytest.fixture
def market(ingested_market):
    return lambda starts=(TEN,), **keys: metered(ingested_market("competition"), starts, **keys)


def uftp(market):
    folder = market(FIVE)
    read(folder, "monday", *(reading(start, mw, 10) for start, mw in zip(FIVE, range(7, 12), strict=True)))
    return folder


@pytest.mark.slow
def test_a_backfill_settles_the_example_of_the_uftp_specification(market):
    folder = uftp(market)
    flexclear.open(folder).backfill(TEN, TEN + 5 * HOUR, label="history")
    assert net(folder) == [14, 14, -4, -22, -33]
    assert rows(folder, "SELECT provider, resource, ordered_mw, delivered_mw FROM deliveries ORDER BY start") == [
        ("Mill", "oven", 2, mw) for mw in (3, 2, 1, 0, -1)
    ]
    lines = flexclear.open(folder).settle("2026-03-02", "2026-03-02", label="history")
    assert (lines["amount"].sum(), set(lines["entry"])) == (0, {"original"})


@pytest.mark.slow
def test_compare_shows_what_was_delivered(market, cli):
    folder = uftp(market)
    found = flexclear.open(folder).compare(TEN, TEN + 5 * HOUR)
    columns = ["ordered_mwh", "undelivered_mwh", "unmetered_mwh", "undelivered", "penalty", "paid_to_providers"]
    whole = [10, 5, 0, 35, 66, -31]
    # The exogenous TSO leaves 40% of each 2 MW, so 0.2, 1.2 and 2.2 MW are short of an order of 1.2.
    assert found[columns].to_numpy().tolist() == [whole, pytest.approx([6, 2.6, 0, 18.2, 39.6, -15.8]), whole, whole]
    out = cli("compare", folder, "--from", "2026-03-02T10:00Z", "--to", "2026-03-02T15:00Z").out
    assert "embedded 1 10.000 5.000 0.000 35.00 66.00 -31.00" in [" ".join(line.split()) for line in out.splitlines()]


@pytest.mark.slow
def test_late_and_revised_readings_are_corrections(market, caplog):
    folder = settled(market(), [TEN])

    def statement():
        lines = flexclear.open(folder).settle("2026-03-02", "2026-03-02", party="Mill")
        return list(lines[["item", "amount", "entry"]].itertuples(index=False, name=None)), lines["remarks"][0]

    paid = [("flexibility", 14, "original")]
    assert statement() == (paid, "cleared too late to deliver; no meter reading: paid as ordered")
    assert "1 interval with flexibility that has no meter reading" in caplog.text

    read(folder, "b", reading(TEN, 9, 10))
    paid += [("penalty", -11, "correction"), ("undelivered", -7, "correction")]
    assert statement() == (paid, "cleared too late to deliver")

    read(folder, "a", reading(TEN, 8))  # the later file wins, and need not repeat the baseline
    paid += [("penalty", 11, "correction"), ("undelivered", 7, "correction")]
    assert statement()[0] == paid
    assert net(folder) == [14]

    shutil.rmtree(folder / "lake" / ".bookmarks")
    assert statement()[0] == paid


@pytest.mark.slow
def test_the_later_issue_wins_and_a_reading_outlives_its_file(market):
    folder = market()
    read(folder, "a", (*reading(TEN, 9, 10), TEN + 2 * DAY), header=f"{METERS},issued_at")
    assert net(settled(folder, [TEN])) == [-4]
    read(folder, "b", (*reading(TEN, 8, 10), TEN + DAY), header=f"{METERS},issued_at")
    assert net(settled(ingested(folder))) == [-4]
    for file in (folder / "meters").iterdir():
        file.unlink()
    assert net(settled(ingested(folder))) == [-4]


@pytest.mark.slow
def test_readings_of_other_lengths_are_averaged_and_a_gap_is_paid_as_ordered(market):
    folder = market(FIVE[:4])
    quarters = [reading(TEN + index * QUARTER, mw, 10, QUARTER) for index, mw in enumerate([6, 10, 10, 10, 10, 10])]
    read(folder, "a", *quarters, reading(FIVE[2], 9, 10, 2 * HOUR), reading(TEN, 0, 50, provider="Depot"))
    assert net(settled(clear(folder, TEN, 4))) == [-4, 7 - 11, -4, -4]
    assert [basis for *_, basis in rows(folder, BASELINES)] == ["metered", "metered in part", "metered", "metered"]


@pytest.mark.slow
def test_the_default_baseline_skips_weekends_gaps_and_days_with_an_order(market):
    """Monday 2 March. Wednesday had an order, in another hour, and Tuesday has no reading."""
    wednesday = TEN - 5 * DAY + 3 * HOUR
    folder = market([wednesday, TEN])
    demand = {1: 90, 2: 90, 3: 8, 4: 9, 5: 90, 7: 10, 8: 90, 10: 11, 11: 12, 12: 90}
    read(folder, "a", reading(TEN, 9), reading(wednesday, 5), *(reading(TEN - n * DAY, mw) for n, mw in demand.items()))
    assert net(settled(folder, [wednesday, TEN])) == [14, -4]
    assert rows(folder, BASELINES) == [(None, None, "no baseline"), (10, "5 like days", "metered")]

    read(folder, "b", reading(TEN - 6 * DAY, 17))  # Tuesday comes in, and takes the place of the oldest
    assert net(settled(ingested(folder))) == [14, 14]
    assert rows(folder, BASELINES)[1][0] == pytest.approx(11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zone", "start", "demand", "source"),
    [
        # 10:00 on the Monday after the clocks went forward
        ("Europe/Berlin", "03-30T08", {"03-27T09": 10, "03-27T08": 90}, "1 like day"),
        # 02:00 on a Saturday. The Sunday before had no such time
        ("Europe/Berlin", "04-04T00", {"03-29T00": 90, "03-29T01": 90, "03-28T01": 10}, "1 like day"),
        # 09:00 on a Monday, which is Sunday in UTC
        ("Pacific/Auckland", "03-01T20", {"02-27T20": 90, "02-26T20": 9, "02-25T20": 11}, "2 like days"),
    ],
)
def test_like_days_go_by_the_local_clock_and_calendar(market, zone, start, demand, source):
    def utc(text):
        return datetime.fromisoformat(f"2026-{text}:00").replace(tzinfo=UTC)

    folder = market([utc(start)], timezone=zone)
    read(folder, "a", reading(utc(start), 9), *(reading(utc(time), mw) for time, mw in demand.items()))
    assert rows(settled(folder, [utc(start)]), BASELINES) == [(10, source, "metered")]


def test_bids_of_one_resource_share_its_meter_and_a_bid_with_none_is_its_own(market):
    folder = market()
    write(folder, "bids.csv", BIDS, [offer(TEN, 1), offer(TEN, 1, 9, "c"), offer(TEN, 1, 5, "d", resource=None)])
    read(folder, "a", reading(TEN, 9, 10), reading(TEN, -1, 0, resource="d"))
    assert net(settled(folder, [TEN])) == [(7 + 9) / 2 - 11 + 5]


@pytest.mark.slow
def test_a_resource_is_metered_under_the_name_that_its_order_gives_it(market):
    """An order in CSV puts a quote before a name that a spreadsheet would run."""
    folder = market(FIVE[:2])
    write(folder, "bids.csv", BIDS, [offer(start, resource="+K1") for start in FIVE[:2]])
    read(folder, "a", reading(FIVE[0], 9, 10, resource="'+K1"), reading(FIVE[1], 10, 10, resource="+K1"))
    assert net(settled(folder, FIVE[:2])) == [-4, -22]


@pytest.mark.slow
def test_an_interval_that_is_cleared_again_is_assessed_again(market):
    folder = market()
    read(folder, "a", reading(TEN, 9, 10))
    settled(folder, [TEN])
    write(folder, "bids.csv", BIDS, [offer(TEN, 1)])
    assert net(settled(clear(folder, force=True))) == [7]
    assert flexclear.open(folder).settle(TEN, TEN + HOUR, party="Mill")["amount"].sum() == 7


@pytest.mark.slow
def test_fractions_of_a_cent_are_carried_over_midnight_in_whatever_order_it_was_cleared(market):
    """Each hour is worth 0.4 of a cent."""
    starts = [TEN + index * HOUR for index in range(11, 17)]
    folder = market(starts, mw=0.001, price=4)
    settled(clear(folder, starts[3], 3))
    assert net(settled(clear(folder, starts[0], 3))) == [Decimal(cents) / 100 for cents in (0, 1, 0, 1, 0, 0)]


@pytest.mark.slow
def test_only_what_changed_is_worked_out_again(market, monkeypatch):
    starts = [TEN, TEN + 2 * DAY]  # a local day reaches into its neighbours
    folder, days = settled(settled(market(starts), starts)), []
    of_day = settle.Purchases.of_day
    monkeypatch.setattr(
        settle.Purchases, "of_day", lambda self, day, **k: days.append(day.day) or of_day(self, day, **k)
    )
    settled(folder)
    read(folder, "a", reading(starts[1], 9, 10))
    assert (net(settled(ingested(folder))), days) == ([14, -4], [4])
    assert net(settled(configured(folder, shortfall_penalty=1))) == [14, 6]


@pytest.mark.slow
def test_a_damaged_day_is_named_and_holds_up_no_other(market, cli):
    starts = [TEN, TEN + DAY]
    folder = settled(market(starts), starts)
    next((folder / "lake" / "journals" / "assessments").glob("20260302*")).write_bytes(b"junk")
    read(folder, "a", *(reading(start, 9, 10) for start in starts))
    (warning,) = update_accounts(ingested(folder), load_settings(folder), "live")
    assert warning.startswith("Delivery on 2026-03-02 (UTC) is not settled.")
    assert cli("repair", folder).status == 0
    assert net(settled(folder)) == [-4, -4]


@pytest.mark.slow
def test_the_check_against_actuals_uses_what_was_delivered(ingested_market):
    """The DSO bought 4 MW at bus 3, of a load of 14, to hold branch 2-3 at 10 MW."""
    folder = clear(ingested_market("competition"))
    add_source(folder, "actuals")
    add_source(folder, "meters")
    write(folder, "actuals.csv", f"{SERIES},end", [(TEN, "town", 3, "load", 14, TEN + HOUR)])
    for metered_mw, overloads, imbalance_mw in ((2, [], 0), (5, [(13,)], 3), (7, [(15,)], 5), (1, [], -1)):
        write(folder, "meters.csv", METERS, [reading(TEN, metered_mw, 6, resource="inner")])
        checks = flexclear.open(folder).verify()
        assert rows(folder, "SELECT round(value, 3) FROM actual_violations") == overloads
        assert checks["imbalance_mw"].tolist() == pytest.approx([imbalance_mw] * 2, abs=1e-3)


@pytest.mark.slow
def test_a_revision_holds_after_its_file_is_used_for_another_day(market):
    folder = market()
    read(folder, "day", reading(TEN, 10, 10))
    ingested(folder)
    read(folder, "revised", reading(TEN, 8, 10))
    assert net(settled(folder, [TEN])) == [14]
    read(folder, "revised", reading(TEN + 24 * HOUR, 8, 10))
    assert net(settled(ingested(folder))) == [14]
    (folder / "meters" / "revised.csv").unlink()
    assert net(settled(ingested(folder))) == [-22]


@pytest.mark.slow
def test_an_upgrade_keeps_the_order_in_which_readings_came(market, monkeypatch):
    folder = market()
    read(folder, "b", reading(TEN, 10, 10))
    ingested(folder)
    read(folder, "a", reading(TEN, 8, 10))
    assert net(settled(folder, [TEN])) == [14]
    monkeypatch.setattr("flexclear.tasks.intake.ingest.release_digest", lambda: "other")
    assert net(settled(ingested(folder))) == [14]
