"""Small markets built in memory: by hand, and seeded at random with limits that bind."""

from dataclasses import replace

import numpy as np

from flexclear.models.market.window import Bid, Feeder, Generator, Network, Period, Window
from flexclear.models.network.grid import Grid
from flexclear.models.physics.operating_point import feeder_state


def make_grid(name, size, branches, v_limits=(0.9, 1.1)):
    """Buses are 1 to `size`, and bus 1 is the head. A branch is (from, to, r, x, rating or None), on 100 MVA."""
    start, end, r, x, rating = (np.array(column, dtype=float) for column in zip(*branches, strict=True))
    start, end, rating = start.astype(np.int64), end.astype(np.int64), np.nan_to_num(rating, nan=np.inf, posinf=np.inf)
    count = len(branches)
    return Grid(
        name=name,
        base_mva=100.0,
        nodes={node + 1: node for node in range(size)},
        slack=0,
        v_min_pu=np.full(size, v_limits[0]),
        v_max_pu=np.full(size, v_limits[1]),
        shunt_mw=np.zeros(size),
        shunt_mvar=np.zeros(size),
        from_node=start - 1,
        to_node=end - 1,
        from_bus=start,
        to_bus=end,
        circuit=np.ones(count, dtype=np.int64),
        r_pu=r,
        x_pu=x,
        shunt_from_pu=np.zeros(count, dtype=complex),
        shunt_to_pu=np.zeros(count, dtype=complex),
        tap=np.ones(count),
        shift_rad=np.zeros(count),
        rating_from_mva=rating,
        rating_to_mva=rating,
        rated_by_current=np.zeros(count, dtype=bool),
    )


def make_bid(bid_id, bus, direction, quantity_mw, price, kind="other", provider="P", **shape):
    return Bid(bid_id, provider, bus, bus - 1, kind, direction, float(quantity_mw), float(price), **shape)


def make_unit(name, bus, p_max_mw, price, p_min_mw=0.0, **more):
    more = {"q_min_mvar": -999.0, "q_max_mvar": 999.0, "v_set_pu": 1.0} | more
    return Generator(name, bus, bus - 1, float(p_min_mw), float(p_max_mw), (float(price),), **more)


def _injections(grid, load_mw, generation_mw, mvar_per_mw):
    load = np.array(load_mw, dtype=float)
    generation = np.zeros(grid.size) if generation_mw is None else np.array(generation_mw, dtype=float)
    return grid, load, mvar_per_mw * load, generation, np.zeros(grid.size)


def make_network(grid, load_mw, bids=(), generation_mw=None):
    return Network(*_injections(grid, load_mw, generation_mw, 0.0), tuple(bids))


def make_feeder(grid, load_mw, bids=(), pcc_bus=2, generation_mw=None, mvar_per_mw=0.0, **more):
    return Feeder(*_injections(grid, load_mw, generation_mw, mvar_per_mw), tuple(bids), pcc_node=pcc_bus - 1, **more)


def chain(periods, hours=1.0, **more):
    """A window of (transmission, generators, feeders), one after the other."""
    linked = (
        Period(transmission, tuple(units), tuple(feeders), offset=index, parent=index - 1 if index else None)
        for index, (transmission, units, feeders) in enumerate(periods)
    )
    return Window(tuple(linked), hours, **more)


def random_bids(rng, size, count, prices, shapes=False):
    """`prices` is "plain", "ties" (few values, zero among them), "negative", or "wide" (0 beside 3,000)."""
    menu = {"ties": [0, 20, 20, 50], "negative": [-30, -10, 0, 15, 40, 70], "wide": [0, 0, 25, 3000]}.get(prices)
    bids = []
    while len(bids) < count:
        bus = int(rng.integers(2, size + 1))
        ways = [["turn_down"], ["turn_down"], ["turn_up"], ["turn_down", "turn_up"]][rng.integers(4)]
        for direction in ways[: count - len(bids)]:
            price = rng.choice(menu) if menu else round(rng.uniform(5, 90), 2)
            quantity, shape = round(rng.uniform(1, 6), 2), {}
            if shapes and rng.random() < 0.6:
                shape = [
                    {"min_quantity_mw": quantity},
                    {"min_quantity_mw": quantity / 2},
                    {"exclusive_group": "x"},
                    {"inclusive_group": "i", "min_quantity_mw": quantity / 2},
                    {"multipart_group": "m"},
                ][rng.integers(5)]
            bids.append(make_bid(f"b{len(bids)}", bus, direction, quantity, price, **shape))
    return bids


def random_feeder_grid(rng, name, size, lossy):
    """A tree rated near its flows, and if lossy with a voltage floor near its lowest voltage; and its load."""
    load = np.append(0, rng.uniform(2, 8, size - 1))
    branches = [
        (int(rng.integers(max(1, bus - 2), bus)), bus, *(rng.uniform(0.02, 0.07, 2) if lossy else (0, 1e-4)), None)
        for bus in range(2, size + 1)
    ]
    grid = make_grid(name, size, branches, (0.0, 1.1))
    state, _ = feeder_state(make_feeder(grid, load, mvar_per_mw=0.3 * lossy))
    rating = np.hypot(state.p_mw, state.q_mvar) * rng.uniform(0.85, 1.3, size - 1)
    rating[rng.random(size - 1) < 0.25] = np.inf
    floor = 1 - (1 - state.v_pu.min()) * rng.uniform(0.85, 1.05) if lossy else 0.9
    return replace(grid, rating_from_mva=rating, rating_to_mva=rating, v_min_pu=np.full(size, floor)), load


def random_window(
    seed, periods=2, feeders=2, buses=5, bids=5, prices="plain", lossy=False, shapes=False, congested=False
):
    """Three transmission buses with a rated branch, a ramping unit, and a steep rise in price near the demand."""
    rng = np.random.default_rng(seed)
    grids = [random_feeder_grid(rng, f"feeder{number}", buses, lossy) for number in range(feeders)]
    demand = 60 + sum(load.sum() for _, load in grids)
    rating = demand * rng.uniform(0.35, 0.6) * (0.6 if congested else 1)
    grid = make_grid("transmission", 3, [(1, 2, 0, 0.1, None), (1, 3, 0, 0.1, rating), (2, 3, 0, 0.1, None)])
    ramp = rng.uniform(3, 12)
    units = [
        make_unit("G1", 1, demand * rng.uniform(0.75, 0.95), round(rng.uniform(-20 * (prices == "negative"), 30))),
        make_unit("G2", 2, demand * 0.15, round(rng.uniform(35, 70)), ramp_up_mw_per_h=ramp, ramp_down_mw_per_h=ramp),
        make_unit("G3", 3, demand, round(rng.uniform(80, 200))),
    ]
    steps = []
    for _ in range(periods):
        step = [
            make_feeder(
                feeder_grid,
                load * rng.uniform(0.85, 1.05, buses),
                random_bids(rng, buses, bids, prices, shapes),
                pcc_bus=3 - number % 2,
                mvar_per_mw=0.3 * lossy,
                anticipated_share={"turn_up": 0.1, "turn_down": 0.3},
            )
            for number, (feeder_grid, load) in enumerate(grids)
        ]
        steps.append((make_network(grid, np.array([20, 10, 30]) * rng.uniform(0.85, 1.15, 3)), units, step))
    return chain(steps, hours=float(rng.choice([0.25, 1.0])), initial_mw={"G2": rng.uniform(0, 8)})


TWO_BUSES = make_grid("transmission", 2, [(1, 2, 0, 0.1, None)])
PRICES = ("plain", "ties", "negative", "wide")  # the kinds that random_bids draws
