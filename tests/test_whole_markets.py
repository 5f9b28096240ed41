"""What must hold in any market, on seeded ones that go from files to the lake."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import pandas as pd
import pytest
from support.cleared import clear
from support.random_folders import FEEDERS, INTERVALS, STEP, random_market, stamp
from support.sweeps import sweep
from support.times import TEN

import flexclear

HOURS = 0.25
# Six seeds have each weather twice, each model and both pricings.
seeds = pytest.mark.parametrize("seed", sweep(range(6), quick=[1]))
# Each view's keys, its figures that are power or money, and those that do not depend on a market's size.
COMPARED = {
    "runs": ("", "tso_cost, dso_cost, shed_mw, spilled_mw", "secure::INT AS secure"),
    "activations": ("network, bid_id, buyer", "mw", "price"),
    "dispatch": ("generator", "mw", ""),
    "shedding": ("network, bus, kind", "mw", ""),
    "flows": ("network, from_bus, to_bus", "p_mw", "coalesce(loading, 0) AS loading"),
    "prices": ("network, bus", "", "price / 10 AS price"),
    "voltages": ("network, bus", "", "v_pu * 10 AS v_pu"),
}


@pytest.fixture(scope="module")
def cleared(tmp_path_factory):
    def run(market):
        opened = flexclear.open(clear(market.write(tmp_path_factory.mktemp("seeded") / "market"), TEN, INTERVALS))
        assert opened.query("SELECT status FROM runs")["status"].tolist() == ["optimal"] * INTERVALS
        return opened

    return run


@pytest.fixture(scope="module")
def original(cleared):
    return cache(lambda seed: cleared(random_market(seed)))


def assert_same(expected, found, scale=1.0, where="true"):
    """To 5 kW in a market of tens of MW, and to five cents of a price."""
    for view, (keys, sized, plain) in COMPARED.items():
        query = f"SELECT {', '.join(filter(None, ['start', keys, sized, plain]))} FROM {view} WHERE {where}"
        index = ["start", *filter(None, keys.split(", "))]
        one, other = (market.query(query).set_index(index).astype(float) for market in (expected, found))
        other[[name for name in sized.split(", ") if name]] /= scale
        one, other = (table.fillna(0).sort_index() for table in one.align(other))
        pd.testing.assert_frame_equal(other, one, atol=0.05 if view == "runs" else 0.005, rtol=0, obj=view)


@pytest.mark.slow
@seeds
def test_a_market_of_kilowatts_gives_the_same_result_scaled(original, cleared, seed):
    assert_same(original(seed), cleared(replace(random_market(seed), scale=1e-3)), scale=1e-3)


@pytest.mark.slow
@seeds
def test_an_absurd_bid_changes_nothing(original, cleared, seed):
    market = random_market(seed)
    for t in range(INTERVALS + 1):
        market.bids += [
            ("speck", t, "north", 2 + seed % 4, "battery", "turn_up", 0.001, 1e7),
            ("flood", t, "south", 5 - seed % 4, "battery", ("turn_down", "turn_up")[seed // 2 % 2], 1e5, 9e6),
            ("grid", t, "transmission", 3, "battery", "turn_down", 50.0, 5e6),
        ]
    assert_same(original(seed), cleared(market))


@pytest.mark.slow
@seeds
def test_a_unit_switched_off_and_on_is_as_it_was(original, cleared, seed):
    """G1's outage is called off, and G2, which the grid file has out, is brought back for all but one interval."""
    always = f"{stamp(-4)},{stamp(8)}"
    rows = [f"G1,{always},false,{stamp(-20)}", f"G1,{always},true,{stamp(-10)}", f"G2,{always},true,{stamp(-20)}"]
    rows.append(f"G2,{stamp(1)},{stamp(2)},false,{stamp(-10)}")
    switched = cleared(replace(random_market(seed), generators=rows, out_in_grid_file=(1,)))
    assert_same(original(seed), switched, where=f"start <> '{TEN + STEP}'")
    assert switched.query(f"FROM dispatch WHERE generator = 'G2' AND start = '{TEN + STEP}' AND mw <> 0").empty


def demand_by_bus(market, opened, t):
    """From the inputs, and what was bought and shed."""
    demand, at = defaultdict(float), f"WHERE start = '{TEN + t * STEP}'"
    for interval, network, bus, kind, mw in market.forecasts:
        demand[network, bus] += (interval == t) * (mw if kind == "load" else -mw)
    for row in opened.query(f"FROM activations {at}").itertuples():
        demand[row.network, row.bus] += row.mw if row.direction == "turn_up" else -row.mw
    for row in opened.query(f"FROM shedding {at}").itertuples():
        demand[row.network, row.bus] += -row.mw if row.kind == "load" else row.mw
    for row in opened.query(f"FROM dispatch {at}").itertuples():
        demand["transmission", market.units[int(row.generator[1:]) - 1][0]] -= row.mw
    for row in opened.query(f"FROM exchanges {at}").itertuples():
        demand["transmission", FEEDERS[row.feeder]] += row.scheduled_mw
        demand[row.feeder, 1] -= row.p_mw
    return demand


@seeds
def test_each_buss_power_and_money_agree(original, seed):
    market, opened = random_market(seed), original(seed)
    resistance = {(name, a, b): r for name, branches in market.branches.items() for a, b, r, *_ in branches}
    for t in range(INTERVALS):
        at, arriving = f"WHERE start = '{TEN + t * STEP}'", defaultdict(float)
        buses = opened.query(f"FROM (FROM voltages {at}) JOIN (FROM prices {at}) USING (network, bus)")
        buses = buses.set_index(["network", "bus"])
        for row in opened.query(f"FROM flows {at}").itertuples():
            squared_current = (row.p_mw**2 + row.q_mvar**2) / buses["v_pu"][row.network, row.from_bus] ** 2
            arriving[row.network, row.from_bus] -= row.p_mw
            lost = resistance[row.network, row.from_bus, row.to_bus] * squared_current / 100
            arriving[row.network, row.to_bus] += row.p_mw - lost
        assert arriving == pytest.approx(demand_by_bus(market, opened, t), abs=1e-4)

        ledger = opened.query(f"FROM settlement {at} AND 'market' IN (payer, payee)")
        ledger["way"] = (ledger["payee"] == "market") * 2 - 1
        assert (ledger["way"] * ledger["amount"].astype(float)).sum() == pytest.approx(0, abs=1e-6)
        assert "unreconciled" not in set(ledger["item"])
        for bus in (1, 2, 3):
            lines = ledger[(ledger["bus"] == bus) & ledger["energy_mwh"].notna()]
            mwh, price = HOURS * arriving["transmission", bus], buses["price"]["transmission", bus]
            unwritten = 0.005 / abs(price)  # a line worth under half a cent is left out
            assert (lines["way"] * lines["energy_mwh"]).sum() == pytest.approx(mwh, abs=1e-6 + unwritten)
            paid = (lines["way"] * lines["amount"].astype(float)).sum()
            assert paid == pytest.approx(mwh * price, abs=0.01 * (1 + len(lines)))


@seeds
def test_nobody_is_paid_for_energy_that_it_cannot_have(original, seed):
    market, opened = random_market(seed), original(seed)
    either_way = "('import', 'losses')"
    assert opened.query(f"FROM settlement WHERE energy_mwh < -1e-9 AND item NOT IN {either_way}").empty
    # No bus sheds more than its load, or spills more than is generated there, counting what it has sold.
    has = defaultdict(float)
    for t, network, bus, kind, mw in market.forecasts:
        has[TEN + t * STEP, network, bus, "load" if kind == "load" and mw > 0 else "generation"] += abs(mw)
    for row in opened.query("FROM dispatch").itertuples():
        has[row.start, "transmission", market.units[int(row.generator[1:]) - 1][0], "generation"] += row.mw
    given_up = """SELECT start, network, bus, kind, mw FROM shedding UNION ALL
        SELECT start, network, bus, if(kind = 'dr', 'load', 'generation'), tso_mw + dso_mw
        FROM bid_outcomes WHERE kind <> 'battery'"""
    for row in opened.query(given_up).itertuples():
        has[row.start, row.network, row.bus, row.kind] -= row.mw
    assert {place: mw for place, mw in has.items() if mw < -1e-6} == {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_in_ac_with_outages_a_market_of_kilowatts_is_the_same_and_its_ledger_balances(cleared, seed):
    market = replace(random_market(seed), transmission={"physics": "ac", "contingencies": "all"})
    market.branches["transmission"] = [(a, b, 0.02, x, mva) for a, b, _, x, mva in market.branches["transmission"]]
    large, small = cleared(market), cleared(replace(market, scale=1e-3))
    query = "SELECT tso_cost, shed_mw, spilled_mw FROM runs ORDER BY start"
    pd.testing.assert_frame_equal(small.query(query) * 1e3, large.query(query), atol=0.05, rtol=1e-3)
    assert large.query("FROM settlement WHERE item = 'unreconciled'").empty


@pytest.mark.slow
def test_the_seeds_reach_each_last_resort(original):
    runs = pd.concat(original(seed).query("SELECT * FROM runs") for seed in range(6))
    assert runs["shed_mw"].max() > 1 and runs["spilled_mw"].max() > 1 and runs["dso_cost"].max() > 0
    assert runs["shed_for"].str.contains("transmission").any()
