"""Nothing is shed, and no limit widened, where a search by AC power flow finds that the bids could cure the feeder."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support.random_markets import TWO_BUSES, chain, make_bid, make_feeder, make_grid, make_network, make_unit
from support.sweeps import sweep

from flexclear.models.clearing.clear import clear
from flexclear.models.market.window import Network
from flexclear.models.settlement.ledger import settle_interval
from flexclear.tasks.grids.build import busless_grid
from flexclear.tasks.grids.in_force import SUPPLY

DRAWS = 1_500
MODELS = ("embedded", "sequential", "common", "exogenous")


def stressed_feeder(seed):
    """A weak tree with up to twice the wind, or the load, that it can carry, and most of that on offer."""
    rng = np.random.default_rng(seed)
    size, exports = int(rng.integers(2, 6)), rng.random() < 0.7
    r = rng.uniform(0.1, 0.4, size - 1) / np.sqrt(size - 1)
    x = r * rng.uniform(1, 6)
    ratings = np.where(rng.random(size - 1) < 0.3, rng.uniform(10, 40, size - 1), np.inf)
    parents = [int(rng.integers(max(1, bus - 2), bus)) for bus in range(2, size + 1)]
    grid = make_grid("town", size, list(zip(parents, range(2, size + 1), r, x, ratings, strict=True)), (0.95, 1.05))
    heavy = np.append(0, rng.dirichlet(np.ones(size - 1))) * rng.uniform(15, 70) / (1 if exports else 2)
    light = np.append(0, rng.uniform(0, 2, size - 1))
    kind, way, back = ("wind", "turn_up", "turn_down") if exports else ("dr", "turn_down", "turn_up")
    bids = [
        make_bid(f"{kind} {bus}", bus, way, heavy[bus - 1] * min(rng.uniform(0.5, 1.5), 1), rng.uniform(5, 90), kind)
        for bus in range(2, size + 1)
    ]
    if rng.random() < 0.5:
        bids.append(make_bid("battery", int(rng.integers(2, size + 1)), back, rng.uniform(1, 8), rng.uniform(5, 90)))
    load, wind = (light, heavy) if exports else (heavy, light)
    head = float(rng.uniform(1.0, 1.04))
    return make_feeder(grid, load, bids, generation_mw=wind, mvar_per_mw=rng.uniform(0, 0.4), head_voltage_pu=head)


def mixed_feeder(seed):
    """Heavy wind at some buses and heavy load at others, on lines of any X/R."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 9))
    r = rng.uniform(0.05, 0.45, size - 1) / np.sqrt(size - 1)
    x = r * rng.uniform(0.5, 8, size - 1)
    ratings = np.where(rng.random(size - 1) < 0.3, rng.uniform(8, 40, size - 1), np.inf)
    parents = [int(rng.integers(1, bus)) for bus in range(2, size + 1)]
    grid = make_grid("town", size, list(zip(parents, range(2, size + 1), r, x, ratings, strict=True)), (0.95, 1.05))
    windy, mw = rng.random(size) < 0.5, rng.uniform(0, 35, size) * (np.arange(size) > 0)
    wind, load = mw * windy * 1.3, mw * ~windy * 0.5 + rng.uniform(0, 1, size) * (mw > 0)
    bids = []
    for node in range(1, size):
        way, kind, there = ("turn_up", "wind", wind) if windy[node] else ("turn_down", "dr", load)
        offered = there[node] * min(1, rng.uniform(0.6, 1.8))
        bids.append(make_bid(f"b{node}", node + 1, way, offered, rng.uniform(5, 90), kind))
    mvar_per_mw, head = rng.uniform(0, 0.4), float(rng.uniform(1, 1.04))
    return make_feeder(grid, load, bids, generation_mw=wind, mvar_per_mw=mvar_per_mw, head_voltage_pu=head)


def passed_by(feeder, purchases):
    """For each row of purchases, the worst breach of a limit, in pu or a fifth of its share of a rating. By sweeps."""
    grid = feeder.grid
    power = np.tile(feeder.load_mw - feeder.generation_mw + 1j * feeder.load_mvar, (len(purchases), 1))
    for bid, mw in zip(feeder.bids, purchases.T, strict=True):
        power[:, bid.node] += bid.sign * mw
    beyond = np.eye(grid.size)
    for start, end in reversed(list(zip(grid.from_node, grid.to_node, strict=True))):
        beyond[start] += beyond[end]
    carried, v = beyond[grid.to_node], np.full(power.shape, feeder.head_voltage_pu + 0j)
    for _ in range(200):
        current = (power / grid.base_mva / v).conj() @ carried.T
        v, before = feeder.head_voltage_pu - current * (grid.r_pu + 1j * grid.x_pu) @ carried, v
    mva = np.maximum(abs(v[:, grid.from_node]), abs(v[:, grid.to_node])) * abs(current) * grid.base_mva
    volts = np.maximum(abs(v) - grid.v_max_pu, grid.v_min_pu - abs(v))[:, 1:]
    worst = np.maximum(volts.max(axis=1), (mva / grid.rating_from_mva - 1).max(axis=1) / 5)
    return np.where(abs(v - before).max(axis=1) < 1e-7, worst, np.inf)


def cheapest_cure(feeder):
    corners = np.array(list(product((0.0, 1.0), repeat=len(feeder.bids))))
    shares = np.vstack([corners, np.random.default_rng(0).uniform(-0.3, 1.3, (DRAWS, len(feeder.bids))).clip(0, 1)])
    purchases = shares * [bid.quantity_mw for bid in feeder.bids]
    costs = purchases @ [bid.price for bid in feeder.bids]
    return costs[passed_by(feeder, purchases) <= 0].min(initial=np.inf)


def cleared(feeder, model):
    units = [make_unit("G1", 1, 999, 40, p_min_mw=-999)]
    return clear(chain([(make_network(TWO_BUSES, [0, 0]), units, [feeder])]), model=model)


def assert_cured(feeder, model):
    clearing = cleared(feeder, model)
    assert (clearing.binding.shedding, clearing.secure) == ((), True)
    bought = [sum(one.mw for one in clearing.binding.activations if one.bid == bid) for bid in feeder.bids]
    assert passed_by(feeder, np.array([bought])) <= 0.001


@pytest.mark.parametrize("make", [stressed_feeder, mixed_feeder])
@pytest.mark.parametrize("first", sweep(range(0, 240, 10), quick=[20]))
def test_what_the_bids_can_cure_is_cured(first, make):
    curable = [feeder for seed in range(first, first + 10) if cheapest_cure(feeder := make(seed)) < np.inf]
    assert len(curable) >= 3
    for feeder in curable:
        assert_cured(feeder, MODELS[first // 10 % 4])


@pytest.mark.slow
@pytest.mark.parametrize("model", sweep(MODELS, quick=["embedded"]))
@pytest.mark.parametrize("seed", [179, 367, 728])
def test_so_it_is_where_the_linear_solutions_never_settle(seed, model):
    feeder = mixed_feeder(seed)
    assert cheapest_cure(feeder) < np.inf
    assert_cured(feeder, model)


def with_cheap_part(feeder, at):
    """10 MW of one bid ask only 2."""
    bids = list(feeder.bids)
    whole, bids[at] = bids[at], replace(bids[at], quantity_mw=bids[at].quantity_mw - 10)
    return replace(feeder, bids=(*bids, replace(whole, bid_id="cheap", quantity_mw=10.0, price=2.0)))


def alone(feeder):
    """A window with no transmission."""
    return chain([(Network(busless_grid("transmission"), *np.zeros((4, 1))), [SUPPLY], [replace(feeder, pcc_node=0)])])


def test_a_searched_cure_is_cheap_orders_nothing_idle_and_is_priced_at_its_margin():
    feeder = with_cheap_part(mixed_feeder(367), 5)
    window = alone(replace(feeder, bids=(*feeder.bids, make_bid("at the head", 1, "turn_up", 5, 0))))
    clearing = clear(window)
    assert clearing.secure and clearing.exchanges[0].dso_cost <= cheapest_cure(feeder) * window.hours
    paid = {line.bid_id: line.price for line in settle_interval(window, clearing, pay_as_clear=True)}
    assert "at the head" not in paid and paid["cheap"] == pytest.approx(feeder.bids[5].price, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 9])
def test_a_dso_alone_clears_although_its_model_needs_correcting(seed):
    feeder = mixed_feeder(seed)
    clearing = clear(alone(feeder))
    assert (clearing.status, clearing.secure) == ("optimal", cleared(feeder, "sequential").secure)


def test_wind_past_the_peak_of_its_voltage_is_spilled_and_no_load_is_shed():
    """The known answer wind_overvoltage, with no bid: 19.83 MW less brings the bus to 1.05 pu."""
    grid = make_grid("town", 2, [(1, 2, 0.275482, 1.046832, 36)], (0.95, 1.05))
    clearing = cleared(make_feeder(grid, [0, 1], generation_mw=[0, 30], head_voltage_pu=1.03), "embedded")
    assert (clearing.spilled_mw, clearing.shed_mw) == (pytest.approx(19.83, abs=0.05), 0)
    assert not [one for one in clearing.violations if one.stage == "after"]


def test_a_cure_on_the_far_side_of_the_peak_is_found():
    """At 18 MW more export raises the voltage, and nothing can be curtailed. Past 40 MW it is within limits again."""
    grid = make_grid("town", 2, [(1, 2, 0.275482, 1.046832, None)], (0.95, 1.05))
    bids = [make_bid("battery", 2, "turn_down", 26, 50)]
    feeder = make_feeder(grid, [0, 0], bids, generation_mw=[0, 18], head_voltage_pu=1.03)
    assert cheapest_cure(feeder) < np.inf
    clearing = cleared(feeder, "sequential")
    assert (clearing.secure, clearing.exchanges[0].dso_cost) == (True, pytest.approx(cheapest_cure(feeder), rel=0.01))
