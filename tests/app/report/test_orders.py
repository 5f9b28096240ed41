"""Orders, delivery, provisional intervals, and the page that `serve` keeps."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from support.browser import choose, opened
from support.cleared import clear
from support.long_markets import stretch_ramp
from support.metered_markets import metered
from support.order_journals import record_order
from support.report_text import data, words
from support.times import QUARTER, TEN

from flexclear.data_lake.schemas.journal_tables import ASSESSMENTS
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.times import floor_time
from flexclear.report import ReportKeeper, keeper, write_report
from flexclear.report import page as report_page

HOSTILE = "<img src=x onerror=alert(1)></script>"


def listed(page):
    return [row.split("\t") for row in page.locator(".orders:visible tbody tr").all_inner_texts()]


@pytest.mark.slow
def test_an_interval_lists_its_orders_as_they_stand(ingested_market):
    lake = Lake(folder := clear(clear(ingested_market("overload")), label="trial"))
    record_order(lake, "Mill", TEN, 1, {"mill": 5, "spare": 1}, "written")
    record_order(lake, "Mill", TEN, 2, {"mill": 6, "spare": 0}, "written", ("accepted", "mill", None))
    record_order(lake, HOSTILE, TEN, 1, {"x": 2}, "written", ("refused", "x", HOSTILE), resource="pump")
    record_order(lake, HOSTILE, TEN, 2, {"x": 0}, "written", ("post_failed", None, "status 503"))
    with opened(write_report(folder)) as page:
        assert [(row[0], row[1], row[5], row[7], row[8]) for row in listed(page)] == [
            (HOSTILE, "x (pump)", "2.000", f"Refused: {HOSTILE}", f"for-{HOSTILE}, version 1"),
            ("Farm", "solar", "3.000", "Not sent", "–"),
            ("Mill", "mill", "6.000", "Accepted", "for-Mill, version 2"),
            ("Mill", "spare", "1.000", "Taken back", "for-Mill, version 1"),
        ]
        for said in ("1 order could not be sent", "1 order refused"):
            assert said in page.inner_text(".attention:visible")
        choose(page, "#label", label="trial")
        assert [row[7] for row in listed(page)] == ["Not sent"] * 2
        assert "Only live results send orders" in page.inner_text(".orders-hint:visible")


@pytest.mark.slow
def test_a_purchase_with_no_order_is_listed_at_the_price_that_is_paid(ingested_market):
    """The oven asks 7, and saves the TSO a unit at 100."""
    folder = clear(metered(ingested_market("competition"), [TEN], pricing="pay_as_clear"))
    with opened(write_report(folder)) as page:
        assert [(row[1], row[6]) for row in listed(page)] == [("b (oven)", "100.00")]


@pytest.mark.slow
def test_a_large_report_lists_the_troubled_intervals_and_the_latest(ingested_market, monkeypatch):
    monkeypatch.setattr(report_page, "ORDER_LINES", 1)
    folder = clear(ingested_market("ramp"), intervals=4)
    for index, event in enumerate(["written", ("refused", "x", None), "written"]):
        record_order(Lake(folder), "Mill", TEN + index * QUARTER, 1, {"x": 1}, "written", event)
    orders = data(write_report(folder))[0]["orders"]
    assert orders["left_out"] == [0, 2]  # nothing was bought or ordered in the last
    assert orders["first_line"][1] == 0 < orders["first_line"][2] == orders["first_line"][4]


@pytest.mark.slow
def test_delivery_and_payments_are_shown_for_each_provider(ingested_market):
    lake = Lake(folder := clear(ingested_market("overload")))
    (run,) = lake.arrow("select label, start, version, cleared_at from runs").to_pylist()
    resources = [(2, 0, 3, 0, 0), (2, 0, -1, 3, 2), (1, 0, None, 0, 0), (1, 1, None, 0, 1)]
    names = ("ordered_mw", "refused_mw", "delivered_mw", "short_mw", "unpaid_mw")
    line = {"payer": "Mill", "payer_role": "provider", "payee": "town", "payee_role": "dso"}
    found = {
        "deliveries": [dict(zip(names, row, strict=True)) | {"provider": "Mill"} for row in resources],
        "settlement": [
            line | {"item": "undelivered", "amount": Decimal(60)},
            line | {"item": "penalty", "amount": Decimal(9)},
        ],
    }
    Journal(lake.path, ASSESSMENTS).append([run | found | {"revision": 1}])
    text = words(write_report(folder))
    assert "Mill 1.500 0.250 0.250 0.500 50% 0.750 60.00 9.00" in text
    assert "Mill 51.00 0.00 51.00 1.500 34.00" in text  # of the 120.00 that were ordered
    assert "1 provider delivered 0.75 MWh too little" in text


@pytest.mark.slow
def test_a_provisional_interval_is_marked(ingested_market):
    ahead = floor_time(datetime.now(UTC), QUARTER) + 8 * QUARTER
    report = write_report(clear(stretch_ramp(ingested_market("ramp"), ahead, 4), ahead))
    assert "1 interval provisional: cleared before the gate closure" in words(report)
    assert data(report)[0]["orders"]["unsent_because"] == ["provisional"]


@pytest.mark.slow
def test_the_kept_page_follows_the_lake_and_opens_only_its_last_days(ingested_market, monkeypatch):
    monkeypatch.setattr(keeper, "REST", 0)
    week = TEN + timedelta(days=8)
    folder = stretch_ramp(ingested_market("ramp"), TEN, 8 * 96 + 8)
    kept, report, lake = ReportKeeper(folder), folder / "report.html", Lake(folder)
    assert (kept.refresh(), report.exists()) == (False, False)
    clear(clear(clear(folder), week), label="other")
    record_order(lake, "Mill", TEN, 1, {"x": 1})
    unread = [*list_parts(lake.path, "live")[0].path.iterdir(), *lake.path.glob("results/other/*/*")]
    for file in (*unread, *lake.path.glob("journals/orders/2*")):
        file.write_bytes(b"")
    assert [kept.refresh(), kept.refresh()] == [True, False]
    assert data(report)[0]["local"] == [f"{week:%Y-%m-%dT%H:%M}"]

    record_order(lake, "Mill", week, 1, {"x": 1}, "written", ("refused", "x", None))
    assert (kept.refresh(), "1 order refused" in words(report)) == (True, True)
    clear(folder, week + QUARTER)
    assert (kept.refresh(), len(data(report)[0]["when"])) == (True, 2)
    report.unlink()
    assert (kept.refresh(), report.exists()) == (True, True)


def test_the_report_is_not_written_where_a_provider_would_see_it(hand_market, cli):
    folder = hand_market("ramp")
    with (folder / "market.toml").open("a") as settings:
        settings.write('\n[[provider]]\nname = "Mill"\nfolder = "mill"\n')
    done = cli("report", folder, "--out", folder / "mill" / "out" / "report.html")
    assert (done.status, "provider's folder" in done.err) == (2, True)
