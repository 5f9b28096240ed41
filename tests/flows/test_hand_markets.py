"""The markets that were solved by hand, from their files to the lake's views."""

import pytest
from support.long_markets import column
from support.times import TEN

import flexclear

AT, UNTIL = "2026-03-02T10:00Z", "2026-03-02T11:00Z"


def near(values):
    return pytest.approx(values, abs=0.01)


def bought(market, buyer):
    frame = market.query("select bid_id, mw from activations where buyer = ?", [buyer])
    return dict(zip(frame.bid_id, frame.mw, strict=True))


@pytest.mark.parametrize(
    ("look_ahead", "g2", "purchases", "shed", "cost"),
    [
        (4, [5, 15, 25, 25], [0, 0, 0, 0], [0, 0, 0, 0], [275, 325, 437.5, 437.5]),
        (1, [0, 0, 10, 20], [0, 0, 5, 5], [0, 0, 10, 0], [250, 250, 575, 650]),
    ],
)
def test_ramp(ingested_market, look_ahead, g2, purchases, shed, cost):
    folder = ingested_market("ramp")
    runs = flexclear.open(folder).backfill(AT, UNTIL, look_ahead=look_ahead)
    assert set(runs.label) == {f"embedded-{look_ahead}"}
    assert set(runs.status) == {"optimal"}
    assert list(runs.tso_cost) == near(cost)
    assert list(runs.shed_mw) == near(shed)
    assert list(runs.secure) == [not mw for mw in shed]
    assert column(folder, "select mw from dispatch where generator = 'G2' order by start") == near(g2)
    each = "select coalesce(sum(mw), 0) from runs left join activations using (start) group by start order by start"
    assert column(folder, each) == near(purchases)


@pytest.mark.slow
def test_ramp_live_carries_the_dispatch_and_keeps_the_plan(hand_market):
    folder = hand_market("ramp")
    market = flexclear.open(folder)
    first = market.run(at=AT)
    assert (first.label[0], first.start[0]) == ("live", TEN)
    assert [first.objective[0], first.lower_bound[0]] == near([1475, 1475])
    plan = "select price from prices_lookahead where network = 'transmission' and bus = 1 order by start"
    assert column(folder, plan) == near([10, 10, 70, 30])
    market.run(at="2026-03-02T10:15Z")
    assert column(folder, "select mw from dispatch where generator = 'G2' order by start") == near([5, 15])
    assert column(folder, "select amount::double from settlement where item = 'make_whole' order by start") == [25, 75]


@pytest.mark.parametrize(
    ("model", "tso", "dso", "g2", "costs"),
    [
        ("embedded", {"outer": 3}, {"inner": 4}, 0, [4630, 80]),
        ("exogenous", {"inner": 3.6}, {"inner": 0.4}, 3, [4852, 8]),
        ("sequential", {"inner": 2, "outer": 1}, {"inner": 4}, 0, [4570, 80]),
        ("common", {"inner": 6, "outer": 1}, {}, 0, [4650, 0]),
    ],
)
def test_competition(ingested_market, model, tso, dso, g2, costs):
    folder = ingested_market("competition")
    market = flexclear.open(folder)
    run = market.run(at=AT, model=model).iloc[0]
    assert (run.label, run.status, run.secure) == (f"{model}-{run.look_ahead}", "optimal", True)
    assert [run.tso_cost, run.dso_cost] == near(costs)
    assert bought(market, "tso") == near(tso)
    assert bought(market, "dso") == near(dso)
    assert column(folder, "select mw from dispatch where generator = 'G2'") == near([g2])


@pytest.mark.slow
def test_congestion(hand_market):
    folder = hand_market("congestion")
    market = flexclear.open(folder)
    assert market.run(at=AT).tso_cost[0] == near(662.5)
    assert bought(market, "tso") == near({"cheap": 10})
    assert column(folder, "select mw from dispatch order by generator") == near([100, 40])
    assert column(folder, "select price from prices where network = 'transmission' order by bus") == near([10, 30, 50])
    full = "select [p_mw, loading] from flows where (network, from_bus, to_bus) = ('transmission', 1, 3)"
    assert column(folder, full) == [near([80, 1])]
    assert column(folder, "select amount::double from settlement where payee = 'Mill'") == [112.5]


@pytest.mark.slow
def test_overload(hand_market, cli):
    folder = hand_market("overload")
    done = cli("run", folder, "--at", AT)
    assert done.status == 0
    assert "NOT secure" in done.out
    assert "4.000 MW of load is shed, for town: branch 1-2" in done.err
    assert "Flow run" not in done.out + done.err

    market = flexclear.open(folder)
    run = market.query("select * from runs").iloc[0]
    assert [run.tso_cost, run.dso_cost, run.shed_mw] == near([412.5, 131.25, 4])
    assert not run.secure
    assert bought(market, "dso") == near({"mill": 6, "solar": 3})
    assert column(folder, "select [bus, mw] from shedding") == [near([2, 4])]
    assert column(folder, "select p_mw from exchanges") == near([5])
    assert column(folder, "select [offered_mw, quantity_mw] from bid_outcomes where bid_id = 'solar'") == [[12, 8]]
    assert column(folder, "select deliverable_mw from bids where bid_id = 'mill'") == near([6])
    rejected = market.query("select * from rejected_bids")
    assert sorted(rejected.bid_id) == ["negative", "nowhere", "priceless", "sunrise"]
    assert rejected[["reason", "file", "row"]].notna().all(axis=None)
    assert all(name in done.err for name in rejected.bid_id)
