"""Small seeded markets with batteries that can run out."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from support.random_markets import make_bid, random_window

from flexclear.models.market.window import Room


def battery(name, bus, mw, room, down_price, up_price=None, **shape):
    """Its bids in one interval. `room` is (turn_down MWh, turn_up MWh, [efficiency])."""
    own = {"kind": "battery", "resource": name, "room": Room("P", name, *room)} | shape
    prices = {"turn_down": down_price, "turn_up": up_price}
    return [make_bid(f"{name} {way}", bus, way, mw, price, **own) for way, price in prices.items() if price is not None]


def battery_window(seed, periods=3, feeders=1, batteries=1, scenarios=False, **more):
    """The load peaks at the end, and a battery often starts empty. With `scenarios` the later periods are siblings."""
    window = random_window(seed, periods, feeders, **{"buses": 4, "bids": 3} | more)
    rng = np.random.default_rng([seed, 1])
    stores = defaultdict(list)
    for name in (feeder.grid.name for feeder in window.periods[0].feeders):
        for number in range(batteries):
            mw = round(rng.uniform(1.5, 5), 2)
            room = *(rng.choice([0, 0.4, 1.2], 2, p=[0.3, 0.4, 0.3]) * mw * window.hours), rng.choice([0.8, 0.9, 1.0])
            stores[name].append((f"{name} cell {number}", int(rng.integers(2, 5)), mw, tuple(map(float, room))))
    steps = []
    for t, period in enumerate(window.periods):
        load = 0.85 + 0.2 * t / max(periods - 1, 1)
        own = []
        for feeder in period.feeders:
            offers = (battery(*store, *rng.uniform((3, 1), (40, 12)).round(2)) for store in stores[feeder.grid.name])
            bids = (*feeder.bids, *(bid for pair in offers for bid in pair))
            own.append(replace(feeder, bids=bids, load_mw=load * feeder.load_mw, load_mvar=load * feeder.load_mvar))
        branching = (
            {"offset": 1, "parent": 0, "scenario": str(t), "probability": 1 / (periods - 1)} if scenarios and t else {}
        )
        steps.append(replace(period, feeders=tuple(own), **branching))
    return replace(window, periods=tuple(steps))


def least_room_left(window, clearing, buyers=("tso", "dso")):
    """In MWh, of any resource at the end of any period, in either direction."""
    levels, least = [], np.inf
    for period, result in zip(window.periods, clearing.periods, strict=True):
        left = {} if period.parent is None else dict(levels[period.parent])
        for one in result.activations:
            if (room := one.bid.room) and one.buyer in buyers:
                mwh, (down, up) = one.mw * window.hours, left.get(room, (room.turn_down_mwh, room.turn_up_mwh))
                left[room] = (down - mwh, up + mwh) if one.bid.sign < 0 else (down + room.efficiency * mwh, up - mwh)
        levels.append(left)
        least = min([least, *(mwh for pair in left.values() for mwh in pair)])
    return least
