"""Energy limits that come through a provider's folder."""

from datetime import timedelta

import pytest
from support.inboxes import HEADER, PAST, QUARTER, SOON, offer

from flexclear.data_lake.store.input_store import InputStore

ENERGY = "resource,start,turn_down_mwh,turn_up_mwh"


def limit(name, down, start=SOON):
    return f"{name},{start:%Y-%m-%dT%H:%MZ},{down},0"


def rooms(market, start=SOON):
    assembled = market.source(market.take_in(start).snapshot).window(start, 1)
    return {bid.bid_id: bid.room and bid.room.turn_down_mwh for bid in assembled.window.periods[0].feeders[0].bids}


@pytest.mark.slow
def test_each_row_is_answered_and_a_later_file_mends_a_bad_one(market):
    market.send("bids.csv", HEADER, *map(offer, "abcd"))
    market.send("dairy.csv", f"{ENERGY},provider", f"{limit('a', 0)},Mill", provider="dairy")
    market.send("e.csv", ENERGY, limit("a", 4), limit("b", -1), limit("c", 1), limit("c", 2), limit("d", 3, PAST))
    assert rooms(market) == {"a": 4, "d": 3}
    receipt = market.receipt("e.csv")
    assert [line["accepted"] for line in receipt] == ["true", "false", "false", "false", "true"]
    assert "bids are left out" in receipt[1]["reason"] and "counts against it" in receipt[4]["reason"]

    market.send("f.csv", ENERGY, limit("b", 1), limit("c", 2))
    assert rooms(market) == {"a": 4, "b": 1, "c": 2, "d": 3}
    assert market.query("select distinct input from receipts where file = 'f.csv'") == [("energy",)]


def test_levels_that_were_replaced_days_ago_are_not_read(market, unchecked, monkeypatch):
    later = SOON + timedelta(days=3)
    market.send("bids.csv", HEADER, offer("a", start=later), offer("b", start=later))
    market.send("both.csv", ENERGY, limit("a", 9), limit("b", 9))
    for number in range(1, 4):
        market.send(f"{number}.csv", ENERGY, limit("a", number, SOON + number * QUARTER))
    market.send("next.csv", ENERGY, limit("a", 7, later + timedelta(days=3)))
    market.take_in(later)
    opened, read = [], InputStore.read
    monkeypatch.setattr(InputStore, "read", lambda self, *a, **k: opened.append(a[0]) or read(self, *a, **k))
    assert rooms(market, later) == {"a": 3, "b": 9}
    assert opened.count("energy") == 3
