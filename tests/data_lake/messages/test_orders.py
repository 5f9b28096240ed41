"""The documents that carry an order."""

from dataclasses import replace

import pytest
from lxml import etree
from support.times import QUARTER, TEN

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.messages.orders import Order, OrderLine, answered, new_order_id, order_document, orders_of

LINE = OrderLine("a<&>", "tso", "pump", "turn_down", "town", 2, 1.5, 20.0)
LINES = (
    replace(LINE, bid_id="=1+1", direction="turn_up", mw=0.000002),
    replace(LINE, buyer="dso", mw=2.25),
    LINE,
    replace(LINE, bid_id="gone", mw=0.0),
)
ORDER = Order("Mill", new_order_id("market", "Mill", TEN), 2, TEN, TEN + QUARTER, 3, TEN - QUARTER, LINES)


def document(**provider):
    provider = {"name": "A provider with a long name", "folder": "mill"} | provider
    settings = Settings(name="A market with a long name", transmission={"grid": "a.m"}, provider=[provider])
    return order_document(ORDER, settings, settings.providers[0])


@pytest.mark.parametrize("eic", [None, "9999909919920"])
def test_the_activation_document_is_valid_and_has_one_series_for_each_bid(shared_data, eic):
    made = document(format="iec62325", eic=eic)
    root = etree.fromstring(made.data.replace(b"activationdocument:6:2", b"activationdocument:6:1"))
    etree.XMLSchema(file=shared_data / "orders/xsd/iec62325-451-7-activationdocument_v6_1.xsd").assertValid(root)
    head = [root.findtext(f"{{*}}{tag}") for tag in ("type", "order_MarketDocument.revisionNumber", "createdDateTime")]
    assert (made.name, head) == ("20260302T1000Z.xml", ["A39", "2", "2026-03-02T09:45:00Z"])
    tags = ("mRID", "flowDirection.direction", "marketObjectStatus.status", "quantity")
    assert [[series.findtext(f".//{{*}}{tag}") for tag in tags] for series in root.iter("{*}TimeSeries")] == [
        ["=1+1", "A02", "A10", "0.000002"],
        ["a<&>", "A01", "A10", "3.75"],
        ["gone", "A01", "A09", "0"],
    ]


def test_an_id_that_a_spreadsheet_would_run_is_quoted_and_known_when_it_comes_back():
    header, first, *_ = document().data.decode().splitlines()
    assert header == "order_id,version,start,end,bid_id,resource,direction,mw,price,buyer"
    assert answered([ORDER], "Mill", ORDER.order_id, None, first.split(",")[4], TEN) == (ORDER, ["=1+1"])
    assert ",'=1+1," in first


def test_the_journal_gives_back_the_order_whatever_the_order_of_its_rows():
    assert orders_of(reversed(ORDER.rows())) == [ORDER]
