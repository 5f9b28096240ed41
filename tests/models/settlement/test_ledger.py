from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from support.cleared import clear, configured
from support.random_markets import chain, make_bid, make_feeder, make_grid, make_network, make_unit, random_window

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.store.lake import Lake
from flexclear.models.clearing.clear import clear as clear_window
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.market.window import CutOff
from flexclear.models.settlement.ledger import MARKET, settle_interval, to_cents
from flexclear.tasks.results.settlement_rows import settlement_notes

CENT = 0.0100001


def ledger(folder):
    rows = Lake(folder).arrow("SELECT * FROM settlement ORDER BY start").to_pylist()
    return [(row["payer"], row["payee"], row["item"], str(row["amount"])) for row in rows]


def by_item(lines):
    totals = defaultdict(Decimal)
    for line in lines:
        totals[line.item] += line.amount
    return dict(totals)


@pytest.mark.parametrize(("pricing", "mill"), [("pay_as_bid", "112.50"), ("pay_as_clear", "125.00")])
def test_congestion_pays_what_its_readme_says(ingested_market, pricing, mill):
    assert sorted(ledger(clear(configured(ingested_market("congestion"), pricing=pricing)))) == [
        ("dso:town", "market", "import", "250.00"),  # 20 MW at 50
        ("load:3", "market", "load", "1500.00"),
        ("market", "G1", "generation", "250.00"),
        ("market", "G2", "generation", "300.00"),
        ("market", "tso", "congestion_rent", "1200.00"),  # 80 MW at the branch's shadow price of 60
        ("tso", "Mill", "flexibility", mill),
    ]


def test_looking_ahead_makes_a_generator_whole(ingested_market):
    assert [
        line for line in ledger(clear(ingested_market("ramp"), intervals=4)) if line[2] in ("make_whole", "uplift")
    ] == [
        ("market", "G2", "make_whole", "25.00"),
        ("tso", "market", "uplift", "25.00"),
        ("market", "G2", "make_whole", "75.00"),
        ("tso", "market", "uplift", "75.00"),
    ]


def test_each_buyer_pays_its_own_marginal_value(ingested_market):
    folder = configured(ingested_market("competition"), pricing="pay_as_clear")
    with (folder / "bids.csv").open("a") as bids:
        bids.write("first,2026-03-02T10:00:00Z,Bakery,town,3,dr,turn_down,0.5,10\n")
        bids.write("second,2026-03-02T10:00:00Z,Dairy,town,2,dr,turn_down,1,45\n")
    assert sorted(line for line in ledger(clear(folder)) if line[2] == "flexibility") == [
        ("dso:town", "Bakery", "flexibility", "10.00"),
        ("dso:town", "Mill", "flexibility", "70.00"),
        ("tso", "Dairy", "flexibility", "50.00"),
        ("tso", "Depot", "flexibility", "100.00"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "mill"),
    [
        ({}, 120),
        ({"pricing": "pay_as_clear", "scarcity_price_cap": 200}, 300),
        ({"pricing": "pay_as_clear", "scarcity_price_cap": 50}, 120),  # the cap never undercuts the bid of 80
    ],
)
def test_the_cap_holds_where_a_feeder_sheds(ingested_market, keys, mill):
    lines = ledger(clear(configured(ingested_market("overload"), **keys)))
    assert {payee: float(amount) for _, payee, item, amount in lines if item == "flexibility"} == pytest.approx(
        {"Mill": mill, "Farm": 11.25}, abs=CENT
    )


def two_buses(loads, units, bids=(), generation=None, **changes):
    grid = replace(make_grid("transmission", 2, [(1, 2, 0, 0.1, None)]), **changes)
    return chain([(make_network(grid, load, bids, generation), units, []) for load in loads])


def test_shed_load_pays_nothing_and_the_cap_binds_with_or_without_it():
    bids, units = [make_bid("b", 2, "turn_down", 5, 70, kind="dr")], [make_unit("G1", 1, 100, 10)]
    window = two_buses([[0, 120]], units, bids)
    lines = settle_interval(window, clear_window(window), pay_as_clear=True, scarcity_price_cap=500)
    assert by_item(lines) == {"flexibility": 5 * 500, "generation": 100 * 10_000, "load": 100 * 10_000}

    window = two_buses([[0, 120]], [*units, make_unit("G2", 1, 100, 900)], bids)
    lines = settle_interval(window, clear_window(window), pay_as_clear=True, scarcity_price_cap=500)
    assert by_item(lines)["flexibility"] == 5 * 500
    assert {line.price for line in lines if line.item == "generation"} == {900}


@pytest.mark.parametrize(
    ("direction", "asked", "marginal", "paid"),
    [("turn_up", -20, -900, 500), ("turn_up", -20, -300, 300), ("turn_down", 700, 900, 700), ("turn_up", -20, 5, -5)],
)
def test_the_cap_holds_in_either_direction_and_never_undercuts_a_bid(direction, asked, marginal, paid):
    window = two_buses([[0, 50]], [make_unit("G1", 1, 100, marginal)], [make_bid("b", 2, direction, 5, asked)])
    clearing = clear_window(window)
    for pay_as_clear, price in ((True, paid), (False, asked)):
        lines = settle_interval(window, clearing, pay_as_clear=pay_as_clear, scarcity_price_cap=500)
        assert by_item(lines)["flexibility"] == 5 * price


def test_the_cap_also_holds_where_ramps_bring_later_shedding_into_the_price():
    bids = [make_bid("b", 2, "turn_up", 2, 15)]
    window = two_buses([[0, 50], [0, 100]], [make_unit("G1", 1, 200, 10, ramp_up_mw_per_h=10)], bids)
    window = replace(window, initial_mw={"G1": 50})
    clearing = clear_window(window)
    assert clearing.shed_mw == 0
    assert clearing.outcomes[0].tso_value > 9000
    assert by_item(settle_interval(window, clearing, pay_as_clear=True, scarcity_price_cap=500))["flexibility"] == 1000


def test_a_value_beyond_that_of_lost_load_is_not_paid():
    window = two_buses([[0, 50]], [make_unit("G1", 1, 100, 40)], [make_bid("b", 2, "turn_down", 5, 30)])
    clearing = clear_window(window)
    jumped = replace(clearing, outcomes=(replace(clearing.outcomes[0], direct_value=2e6),))
    paid = [by_item(settle_interval(window, one, pay_as_clear=True))["flexibility"] for one in (clearing, jumped)]
    assert paid == [5 * 40, 5 * 30]


def test_curtailed_wind_shunts_and_spill_have_their_lines():
    bids = [make_bid("w", 2, "turn_up", 10, 3, kind="wind")]
    units = [make_unit("G1", 1, 100, 10, p_min_mw=20)]
    window = two_buses([[30, 0]], units, bids, generation=[0, 40], shunt_mw=np.array([2.0, 0.0]))
    lines = settle_interval(window, clear_window(window))
    assert {line.item: line.energy_mwh for line in lines if line.energy_mwh} == pytest.approx(
        {"flexibility": 10, "generation": 20, "infeed": 30, "load": 30, "shunt": 2, "spill": 18}
    )
    assert sum(line.amount for line in lines if line.payee.name == "G1") == 200
    assert not {"unreconciled", "rounding"} & by_item(lines).keys()


def test_infeed_that_is_spilled_is_not_billed():
    """50 MW lie behind 30 MVA."""
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, 30)])
    window = chain([(make_network(grid, [40, 0], (), [0, 50]), [make_unit("G1", 1, 100, 10)], [])])
    lines = settle_interval(window, clear_window(window))
    assert energies(lines) == {("generation", 1): 10, ("load", 1): 40, ("infeed", 2): 30}
    assert "unreconciled" not in by_item(lines)


def energies(lines):
    return {(line.item, line.bus): pytest.approx(line.energy_mwh) for line in lines if line.energy_mwh}


def test_a_battery_that_gives_more_than_its_bus_takes_is_infeed():
    window = two_buses([[50, 2]], [make_unit("G1", 1, 100, 40)], [make_bid("b", 2, "turn_down", 5, 30, kind="battery")])
    assert energies(settle_interval(window, clear_window(window))) == {
        ("flexibility", 2): 5,
        ("generation", 1): 47,
        ("load", 1): 50,
        ("infeed", 2): 3,
    }


def test_a_shunt_that_is_shed_is_not_paid_to_a_load():
    window = two_buses([[0, 1]], [make_unit("G1", 1, 2, 10)], shunt_mw=np.array([0.0, 5.0]))
    assert energies(settle_interval(window, clear_window(window))) == {("generation", 1): 2, ("shunt", 2): 2}


def test_load_that_an_outage_cut_off_is_neither_billed_nor_scarce():
    window = two_buses([[0, 50]], [make_unit("G1", 1, 100, 40)], [make_bid("b", 2, "turn_down", 5, 30)])
    (period,) = window.periods
    cut = replace(period, transmission=replace(period.transmission, cut_off=(CutOff(9, 7.0, 3.0),)))
    window = replace(window, periods=(cut,))
    clearing = clear_window(window)
    assert (clearing.shed_mw, clearing.spilled_mw) == (7, 3)
    jumped = replace(clearing, outcomes=(replace(clearing.outcomes[0], direct_value=2e6),))
    lines = settle_interval(window, jumped, pay_as_clear=True, scarcity_price_cap=500)
    assert by_item(lines) == {"flexibility": 5 * 30, "generation": 45 * 40, "load": 45 * 40}


@pytest.mark.parametrize("redispatch_only", [False, True])
@pytest.mark.parametrize(("p_max_mw", "top_up"), [(20, 0), (21, 20 * (60 - 10))])
def test_a_unit_on_a_fixed_schedule_is_not_made_whole(redispatch_only, p_max_mw, top_up):
    units = [make_unit("G1", 1, 100, 10), make_unit("G2", 1, p_max_mw, 60, p_min_mw=20, schedule_mw=20.0)]
    window = two_buses([[0, 50]], units)
    lines = settle_interval(window, clear_window(window), redispatch_only=redispatch_only)
    assert by_item(lines).get("uplift", 0) == (0 if redispatch_only else top_up)


def redispatched(window):
    lines = settle_interval(window, clear_window(window), redispatch_only=True)
    return [(line.payer.name, line.payee.name, line.item, line.amount) for line in lines]


def test_redispatch_pays_only_flexibility_and_departures():
    """The branch lets 30 MW through, so G1 buys back 20 MW at 10, and G2 sells what the bid leaves at 25."""
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, 30)])
    units = [make_unit("G1", 1, 99, 10, schedule_mw=50.0), make_unit("G2", 2, 99, 25, schedule_mw=0.0)]
    bid = make_bid("b", 2, "turn_down", 5, 20)
    assert redispatched(chain([(make_network(grid, [0, 50], [bid]), units, [])])) == [
        ("tso", bid.provider, "flexibility", 5 * 20),
        ("tso", "G1", "redispatch", -20 * 10),
        ("tso", "G2", "redispatch", 15 * 25),
    ]


def test_a_redispatched_unit_is_made_whole_but_not_for_its_own_derating():
    """At a price of 40, its ramp holds G2 10 MW above its position, and G3 can give only 10 of the 30 MW it sold."""
    units = [
        make_unit("G1", 1, 100, 40),
        make_unit("G2", 1, 100, 60, ramp_down_mw_per_h=10, schedule_mw=10.0),
        make_unit("G3", 1, 10, 5, schedule_mw=30.0),
    ]
    window = replace(two_buses([[0, 80]], units), initial_mw={"G2": 30})
    assert redispatched(window) == [
        ("tso", "G2", "redispatch", 10 * 40),
        ("market", "G2", "make_whole", 10 * (60 - 40)),
        ("tso", "G3", "redispatch", -20 * 40),
        ("tso", "market", "uplift", 200),
    ]
    settings = Settings(name="m", transmission={"grid": "t.m"}, energy_settlement="redispatch")
    (note,) = settlement_notes(window, [], settings)
    assert note.startswith("No redispatch is paid to G1, for want of a schedule_mw")


def test_a_unit_that_is_cut_off_buys_back_at_the_reference_bus_and_the_run_says_so():
    cut_off = replace(make_unit("G2", 1, 0, 5, schedule_mw=30.0), bus=7)
    window = two_buses([[0, 80]], [make_unit("G1", 1, 100, 40, schedule_mw=50.0), cut_off])
    assert redispatched(window) == [("tso", "G1", "redispatch", 30 * 40), ("tso", "G2", "redispatch", -30 * 40)]
    settings = Settings(name="m", transmission={"grid": "t.m"}, energy_settlement="redispatch")
    (note,) = settlement_notes(window, [], settings)
    assert note.startswith("The schedule of G2 is bought back at the reference bus's price")


@pytest.mark.slow
def test_the_fixed_schedules_of_paper_1_cost_no_uplift(cli, tmp_path):
    """Were they made whole, G51 would get 4,128.52 and G39 231.54, of an uplift of 4,956.57."""
    cli("init", tmp_path / "paper", "--example", "paper-1")
    lines = ledger(clear(tmp_path / "paper", intervals=6))
    assert {payee for _, payee, item, _ in lines if item == "make_whole"} == {"G1", "G14"}
    uplift = sum(float(amount) for *_, item, amount in lines if item == "uplift")
    assert uplift == pytest.approx(4_956.57 - 4_128.52 - 231.54, abs=0.5)


def test_a_fallback_that_falls_short_has_an_imbalance_line():
    window = two_buses([[0, 50]], [make_unit("G1", 1, 100, 10)])
    clearing = follow_plan(window, {}, {}, {})
    clearing = replace(clearing, periods=(replace(clearing.binding, dispatch_mw={"G1": 45.0}),))
    assert by_item(settle_interval(window, clearing)) == {"generation": 450, "load": 500, "imbalance": 50}


@pytest.mark.parametrize("fault", ["dispatch", "flow", "import"])
def test_results_that_disagree_do_not_balance(fault):
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, 30)])
    feeder = make_feeder(make_grid("town", 2, [(1, 2, 0, 1e-4, None)]), [0, 10])
    window = chain([(make_network(grid, [0, 40]), [make_unit("G1", 1, 99, 10), make_unit("G2", 2, 99, 25)], [feeder])])
    clearing = clear_window(window)
    assert by_item(settle_interval(window, clearing)) == {
        "generation": 30 * 10 + 20 * 25,
        "load": 1000,
        "import": 250,
        "congestion_rent": 30 * 15,
    }
    changes, missing = {
        "dispatch": ({"periods": (replace(clearing.binding, dispatch_mw={"G1": 30.1, "G2": 20.0}),)}, "-1.00"),
        "flow": ({"after": (replace(clearing.after[0], p_mw=np.array([29.9])),)}, "1.50"),
        "import": ({"exchanges": (replace(clearing.exchanges[0], scheduled_mw=10.1),)}, "2.50"),
    }[fault]
    assert by_item(settle_interval(window, replace(clearing, **changes)))["unreconciled"] == Decimal(missing)


@pytest.mark.parametrize(
    ("value", "cents"), [(1.005, "1.01"), (-1.005, "-1.01"), (2.675, "2.68"), (0.0049, "0.00"), (-0.001, "0.00")]
)
def test_halves_round_away_from_zero(value, cents):
    assert str(to_cents(value)) == cents


def congested(window, seed):
    """The same market with a branch that binds, and on odd seeds a phase shifter."""
    grid = window.periods[0].transmission.grid
    rating = grid.rating_from_mva * 0.65
    grid = replace(grid, rating_from_mva=rating, rating_to_mva=rating, shift_rad=np.array([0.01 * (seed % 2), 0, 0]))
    periods = (replace(one, transmission=replace(one.transmission, grid=grid)) for one in window.periods)
    return replace(window, periods=tuple(periods))


@pytest.mark.slow
def test_random_markets_balance_and_pay_every_offer():
    seen = set()
    for seed in range(40):
        prices = ("plain", "ties", "negative", "wide", "negative")[seed % 5]
        window = random_window(seed, prices=prices, lossy=seed % 3 == 0, shapes=seed % 7 == 0)
        window = congested(window, seed) if seed % 8 < 5 else window
        clearing = clear_window(window, model=list(DESIGNS)[seed % 4]) if seed < 38 else follow_plan(window, {}, {}, {})
        for pay_as_clear in (False, True):
            lines = settle_interval(window, clearing, pay_as_clear=pay_as_clear, scarcity_price_cap=1000)
            check_ledger(window, clearing, lines, pay_as_clear)
            seen |= by_item(lines).keys()
    assert seen >= {"flexibility", "make_whole", "uplift", "congestion_rent", "losses", "rounding"}


def check_ledger(window, clearing, lines, pay_as_clear):
    totals, hours = by_item(lines), window.hours
    assert "unreconciled" not in totals
    assert sum(x.amount for x in lines if x.payee == MARKET) == sum(x.amount for x in lines if x.payer == MARKET)
    assert abs(totals.get("rounding", 0)) <= 0.005 * len(lines)
    assert totals.get("uplift") == totals.get("make_whole")
    for line in lines:
        assert line.amount.as_tuple().exponent == -2
        if line.price is not None:
            assert float(line.amount) == pytest.approx(line.energy_mwh * line.price, abs=CENT / 2)

    paid = {(x.network, x.bid_id, x.payer.role): x for x in lines if x.item == "flexibility"}
    assert len(paid) == len(clearing.binding.activations)
    for bought in clearing.binding.activations:
        line, offer = paid[bought.network, bought.bid.bid_id, bought.buyer], bought.mw * hours * bought.bid.price
        assert line.amount >= to_cents(offer) if pay_as_clear else line.amount == to_cents(offer)
        assert line.price <= max(1000, bought.bid.price)
    assert all(line.energy_mwh > 0 for line in lines if line.item in ("load", "infeed"))
    for unit in window.periods[0].generators:
        offer = clearing.binding.dispatch_mw[unit.name] * hours * unit.prices[0]
        assert float(sum(x.amount for x in lines if x.payee.name == unit.name)) >= offer - CENT / 2
