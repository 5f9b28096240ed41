"""Every offer in the published reserve-bid documents clears as offered, from the file to the activations."""

from datetime import datetime, timedelta

import pytest
from support import cleared
from support.scratch import FORECASTS, Bought, case

from flexclear.data_lake.readers.public import read_bids
from flexclear.models.clearing.clear import clear

DEAR = 500  # the price of the only other way to balance, in either direction


class Balancing:
    """A TSO that is short or long by some MW, with a document's bids in its feeder."""

    def __init__(self, market, path):
        self.market = market
        self.bids = read_bids(path)
        self.names = list(self.bids["bid_id"])
        units = [(1, 300, 300, 0), (1, 0, 300, DEAR), (1, -300, 0, -DEAR)]
        self.market.write("transmission.m", case({1: (0, 0), 2: (0, 0)}, units, [(1, 2, 0, 1)]))
        self.market.write("town.m", case({1: (0, 0), 2: (200, 0)}, [(1, -999, 999, 0)], [(1, 2, 900, 1)]))
        bids = f"bids = {{ path = '{path}', network = 'town', bus = 2, kind = 'other' }}"
        self.market.configure(f'{bids}\nforecasts = "forecasts.csv"')

    def bought(self, start, short_mw, history=None):
        """{the bid's number in the file: MW}"""
        start = datetime.fromisoformat(start)
        self.market.write("forecasts.csv", FORECASTS, f"{start:%FT%TZ},transmission,1,load,{100 + short_mw}")
        result = clear(self.market.source().window(start, 1, history).window)
        assert result.status == "optimal"
        self.cost = sum(one.mw * one.bid.price for one in result.binding.activations)
        return {self.names.index(one.bid.bid_id) + 1: round(one.mw, 4) for one in result.binding.activations}


@pytest.fixture
def balancing(market, shared_data):
    return lambda name: Balancing(market, shared_data / "bids" / name)


@pytest.mark.slow
def test_simple_bids(balancing):
    market = balancing("statnett_simple.xml")
    assert market.bought("2021-09-04T09:00Z", -100) == {1: 27}
    assert market.cost == pytest.approx(-27 * 5.39)  # the provider buys its energy back
    assert market.bought("2021-09-04T09:00Z", -10) == {}  # indivisible, and too large
    assert market.bought("2021-09-04T09:15Z", -20) == {2: 20}
    assert market.bought("2021-09-04T09:30Z", 100) == {3: 44}
    assert market.bought("2021-09-04T09:45Z", 100) == {4: 45}
    assert market.cost == pytest.approx(45 * 25.39)


def test_an_exclusive_group(balancing):
    market = balancing("statnett_exclusive.xml")
    assert market.bought("2022-01-05T09:00Z", 100) == {4: 45}
    assert market.bought("2022-01-05T09:00Z", -100) == {2: 43}


@pytest.mark.slow
def test_an_inclusive_group(balancing):
    market = balancing("statnett_inclusive_nbm.xml")
    assert market.bought("2022-04-02T09:00Z", 200) == {1: 27, 2: 43, 3: 44, 4: 45}
    assert market.bought("2022-04-02T09:00Z", 27) == {}


@pytest.mark.slow
def test_a_multipart_bid(balancing):
    market = balancing("svk_multipart.xml")
    assert market.bought("2022-01-05T09:00Z", -200) == {1: 27, 2: 43, 3: 44, 4: 45}
    assert market.bought("2022-01-05T09:00Z", -44) == {4: 44}  # not the 44 MW step, which comes second
    assert market.bought("2022-01-05T09:00Z", -109) == {4: 45, 3: 44, 2: 20}


@pytest.mark.slow
def test_conditional_bids(balancing):
    market = balancing("statnett_conditional.xml")
    starts = [start.to_pydatetime() for start in market.bids["start"]]
    mw = list(market.bids["quantity_mw"])
    need = [200 if direction == "turn_down" else -200 for direction in market.bids["direction"]]

    def after(*taken):
        return Bought({starts[n]: {(market.bids["provider"][n], market.names[n]): mw[n]} for n in taken})

    assert starts[2] - starts[0] == timedelta(minutes=30)
    for number, history, available in (
        (0, after(), True),
        (1, after(0), True),
        (1, after(), False),
        (2, after(0), True),
        (2, after(0, 1), False),
        (2, after(), False),
    ):
        expected = {number + 1: mw[number]} if available else {}
        assert market.bought(starts[number].isoformat(), need[number], history) == expected


@pytest.mark.slow
def test_a_newer_namespace(market, shared_data):
    published = shared_data / "bids" / "fingrid_style_7_4.xml"
    assert Balancing(market, published).bought("2026-03-21T10:00Z", 100) == {}  # it was made four days too late
    market.write("in_time.xml", published.read_text().replace("2026-03-25T", "2026-03-20T"))
    market = Balancing(market, market.folder / "in_time.xml")
    assert market.bought("2026-03-21T10:00Z", 100) == {1: 40}
    assert market.cost == pytest.approx(40 * 68.5)


@pytest.mark.slow
def test_a_maximum_duration_and_a_resting_time(market, shared_data):
    """Each bid may run for 15 minutes, and then needs 30 of rest."""
    market = Balancing(
        market, shared_data / "orders" / "SVK_Simple_MaxDurationAndRestingTime_ReserveBid_MarketDocument.xml"
    )
    starts = [start.to_pydatetime() for start in market.bids["start"]]
    market.market.write("forecasts.csv", FORECASTS, *(f"{one:%FT%TZ},transmission,1,load,200" for one in starts))
    cleared.clear(market.market.folder, starts[0], len(starts))
    bought = market.market.query("select distinct start, bid_id from activations order by 1")
    assert bought == [(starts[0], market.names[0]), (starts[0] + timedelta(minutes=45), market.names[3])]


def test_a_need_is_no_offer(market, shared_data):
    market.configure(
        f"bids = {{ path = '{shared_data}/bids/entsoe_need_7_6.xml', network = 'town', bus = 2, kind = 'dr' }}"
    )
    market.ingest()
    assert market.query("select count(*) from bids") == [(0,)]
    assert "need" in market.query("select reason from rejected_bids")[0][0]
