"""A bid's later versions, from the files to the window."""

import json

import pytest
from support.cleared import clear
from support.scratch import BIDS, FORECASTS, bid, forecast, offers, stamp
from support.times import at
from support.xml_documents import bid as xml_bid
from support.xml_documents import bid_document, element, link

import flexclear

DATED = BIDS + ",issued_at"
WITHDRAWALS = "bid_id,provider,start,status,issued_at"


@pytest.fixture
def folder(market):
    market.configure("bids = { path = 'bids/*', network = 'town', bus = 2 }\nforecasts = 'forecasts.csv'")
    market.write("forecasts.csv", FORECASTS + ",end", forecast(0, 6, stamp(8)))
    return market


def warned(report):
    return {(one.file, one.row) for one in report.problems if one.code == "unmatched_withdrawal"}


@pytest.mark.slow
def test_a_withdrawal_holds_for_its_own_provider_if_it_is_newer_and_in_time(folder):
    names = ("cancelled", "undated", "late", "older", "revived", "flag", "junk")
    rows = [bid(name, 0, 1, 10, "" if name == "undated" else stamp(-9)) for name in names]
    folder.write(
        "bids/a.csv", DATED, *rows, bid("revived", 0, 2, 10, stamp(-7)), bid("rival", 0, 1, 10, "", by="Depot")
    )
    folder.write(
        "bids/b.csv",
        WITHDRAWALS,
        f"cancelled,Mill,{stamp(0)},Canceled,{stamp(-8)}",
        f"undated,Mill,{stamp(0)},withdrawn,",
        f"late,Mill,{stamp(0)},cancelled,{stamp(1)}",
        f"revived,Mill,{stamp(0)},unavailable,{stamp(-8)}",
        f"older,Mill,{stamp(0)},cancelled,{stamp(-10)}",
        f"rival,Mill,{stamp(0)},cancelled,{stamp(-8)}",
        f"older,Mill,{stamp(1)},cancelled,{stamp(-8)}",
    )
    record = {"bid_id": "flag", "provider": "Mill", "start": stamp(0), "available": False, "issued_at": stamp(-8)}
    folder.write("bids/c.json", json.dumps([record]))
    folder.write("bids/d.csv", DATED + ",status", bid("junk", 0, "n/a", "free", stamp(-8), "cancelled", bus=99))
    report = folder.ingest()
    assert warned(report) == {("bids/b.csv", row) for row in (6, 7, 8)}
    (tied,) = (one.message for one in report.problems if one.severity != "warning")
    assert tied.startswith("bids/b.csv, row 3 withdraws it")
    assert set(offers(folder.source().window(at(0), 1))) == {"late", "older", "revived", "rival"}

    clear(folder.folder)
    explained = [flexclear.open(folder.folder).explain(name).iloc[0] for name in ("cancelled", "undated")]
    assert [(one["verdict"], one["reason"]) for one in explained] == [
        ("withdrawn", "bids/b.csv, row 2, says that it is cancelled."),
        ("withdrawn", "bids/b.csv, row 3, says that it is withdrawn."),
    ]


@pytest.mark.slow
def test_a_warning_comes_and_goes_with_the_offer_wherever_in_the_span_that_is(folder):
    folder.write("bids/off.csv", "bid_id,provider,start,end,quantity_mw", f"b,Mill,{stamp(0)},{stamp(4)},0")
    assert warned(folder.ingest()) == {("bids/off.csv", 2)}
    folder.write("bids/on.csv", BIDS, bid("b", 3))
    assert not warned(folder.ingest())
    folder.write("bids/other.csv", BIDS, bid("other", 0))
    assert not warned(folder.ingest())


def test_an_unavailable_bid_takes_its_group_along_and_a_cancelled_one_leaves_it(folder):
    rows = [bid(f"{group}{n}", 0, 1, 10, stamp(-9), group) for group in "uc" for n in (1, 2)]
    folder.write("bids/a.csv", DATED + ",inclusive_group", *rows)
    folder.write(
        "bids/b.csv", WITHDRAWALS, f"u1,Mill,{stamp(0)},unavailable,{stamp(-8)}", f"c1,Mill,{stamp(0)},A09,{stamp(-8)}"
    )
    assert set(offers(folder.source().window(at(0), 1))) == {"c2"}


def priced(price, **more):
    return xml_bid(**more).replace("1.234", str(price))


@pytest.mark.slow
@pytest.mark.parametrize(("role", "price"), [("A46", -2), ("A27", -2), ("A04", -3), (None, -3)])
def test_the_later_document_wins_and_a_providers_must_be_in_time(folder, role, price):
    """The files' names are in the opposite order to their dates, and the last is dated after the gate."""
    gone = [xml_bid(bid_id=code, status=code) for code in ("A09", "A11", "A13")]
    folder.write("bids/a.xml", bid_document(priced(3), created=stamp(1), role=role))
    folder.write("bids/b.xml", bid_document(priced(2), *gone, created=stamp(-8), role=role))
    first = [priced(1, bid_id=name) for name in ("b", "A09", "A11", "A13", "kept")]
    folder.write("bids/c.xml", bid_document(*first, created=stamp(-9), role=role))
    assert not folder.ingest().problems
    assert offers(folder.source().window(at(0), 1)) == {"b": (10, price), "kept": (10, -1)}


def test_a_link_finds_a_group_in_another_file(folder):
    group = element("inclusiveBidsIdentification", "group")
    folder.write("bids/a.xml", bid_document(*(priced(99, extra=group, bid_id=name) for name in "ab")))
    when = {"start": stamp(1), "end": stamp(2)}
    later = xml_bid(link("group", "A67"), "after", "A66", **when), xml_bid(link("group", "A55"), "not", "A65", **when)
    folder.write("bids/b.xml", bid_document(*later).replace("1.234", "99"))
    clear(folder.folder, intervals=2)
    assert folder.query("select distinct bid_id from activations order by 1") == [("a",), ("after",), ("b",)]
