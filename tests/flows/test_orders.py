"""Refusals, as files in the providers' folders. `support.order_markets` has the market and its answers."""

from datetime import UTC, datetime, timedelta

import pytest
from support.cleared import clear, ingested, rewrite
from support.long_markets import column
from support.order_markets import SOON, order_file, order_rows, ordered, set_provider, with_providers
from support.times import QUARTER

import flexclear
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.orders import desk
from flexclear.tasks.run import interval_clearer

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(ingested_market):
    return with_providers(ingested_market("ramp"))


def send_in(folder, provider, name, text):
    (staged := folder / name).write_text(text)
    staged.rename(folder / "providers" / provider / "in" / name)


def refuse(folder, provider):
    order = order_rows(folder, provider)[0]
    send_in(folder, provider, "no.csv", f"order_id,bid_id,accepted\n{order['order_id']},{order['bid_id']},false\n")


def clock_at(monkeypatch, module, time):
    monkeypatch.setattr(module, "datetime", type("Clock", (datetime,), {"now": staticmethod(lambda _: time)}))


def test_each_refusal_clears_the_interval_again_and_only_changed_orders_go_out(folder):
    market = flexclear.open(folder)
    market.run(SOON)
    refuse(folder, "Bakery")
    assert market.run(SOON).tso_cost[0] == pytest.approx((100 * 10 + 4 * 20 + 1 * 30) / 4)
    assert ordered(folder) == {"m1": (1, 4), "b1": (2, 0)}
    refuse(folder, "Mill")
    market.run(SOON + QUARTER)  # whichever interval is asked for
    assert ordered(folder) == {"m1": (2, 0), "b1": (2, 0)}
    assert ordered(folder, SOON + QUARTER) == {"m1": (1, 4), "b1": (1, 1)}
    assert market.run(SOON).version[0] == 3
    assert all(market.replay(SOON, version=version).same for version in (1, 2, 3))


def test_an_activation_document_sent_back_as_unavailable_is_a_refusal(folder):
    set_provider(folder, "Mill", format="iec62325")
    market = flexclear.open(folder)
    market.run(SOON)
    file = order_file(folder, "Mill", ending="xml")
    send_in(folder, "Mill", "no.xml", file.read_text().replace(">A39<", ">A41<").replace("status>A10<", "status>A11<"))
    market.run(SOON)
    assert (ordered(folder), "status>A09<" in file.read_text()) == ({"b1": (2, 5)}, True)


def test_a_result_that_comes_after_the_start_replaces_no_order(folder, monkeypatch, caplog):
    market = flexclear.open(folder)
    market.run(SOON)
    refuse(folder, "Mill")
    clock_at(monkeypatch, interval_clearer, SOON + timedelta(seconds=1))
    assert market.run(SOON).version[0] == 1
    assert (ordered(folder), "its orders stand" in caplog.text) == ({"m1": (1, 4), "b1": (1, 1)}, True)


def test_force_replaces_no_result_whose_orders_cannot_be_changed(folder, monkeypatch, caplog):
    market = flexclear.open(folder)
    market.run(SOON)
    rewrite(folder / "bids.csv", ",3,90", ",3,1")
    assert market.backfill(SOON, SOON + QUARTER, label="live", force=True).version.tolist() == [1]
    clock_at(monkeypatch, interval_clearer, SOON + timedelta(seconds=1))
    assert market.run(SOON, force=True).version[0] == 1
    assert "whose orders have gone out" in caplog.text
    assert column(folder, "select distinct provider from activations order by 1") == ["Bakery", "Mill"]


def test_a_refusal_that_waited_for_days_is_recorded(folder, monkeypatch):
    orders = desk.OrderDesk(clear(folder, SOON), load_settings(folder), pytest.fail)
    orders.issue()
    refuse(folder, "Mill")
    ingested(folder)
    clock_at(monkeypatch, desk, datetime.now(UTC) + timedelta(days=5))
    for _ in range(2):
        orders.take_responses()
        (Lake(folder).path / ".bookmarks" / "responses-live.json").unlink()
    assert column(folder, "select bid_id from order_events where event = 'refused'") == ["m1"]
