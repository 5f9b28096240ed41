"""Whole markets drawn from a seed, as the files that a user would write. Many are short of power, or flooded."""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
from support.times import TEN

STEP = timedelta(minutes=15)
INTERVALS = 3
FEEDERS = {"north": 2, "south": 3}  # and their coupling buses
RING = [(1, 2), (1, 3), (2, 3)]


def stamp(index):
    return f"{TEN + index * STEP:%Y-%m-%dT%H:%MZ}"


@dataclass
class Market:
    """Power is in MW, and `write` multiplies it by `scale`."""

    settings: dict
    branches: dict = field(default_factory=dict)  # by network: (from, to, r, x, rating)
    units: list = field(default_factory=list)  # (bus, least, most, price)
    forecasts: list = field(default_factory=list)  # (interval, network, bus, kind, MW)
    bids: list = field(default_factory=list)  # (id, interval, network, bus, kind, direction, MW, price)
    generators: list = field(default_factory=list)  # lines of the table: name, start, end, in_service, issued_at
    out_in_grid_file: tuple = ()  # units, from 0
    scale: float = 1.0
    transmission: dict = field(default_factory=dict)  # further keys of that section

    def write(self, folder):
        folder.mkdir()
        for network in self.branches:
            (folder / f"{network}.m").write_text(self._case(network))
        forecasts = [
            f"{stamp(t)},{stamp(t + 1)},{network},{bus},{kind},{mw * self.scale!r}"
            for t, network, bus, kind, mw in self.forecasts
        ]
        bids = [
            f"{name},{stamp(t)},{stamp(t + 1)},P{name},{network},{bus},{kind},{way},{mw * self.scale!r},{price}"
            for name, t, network, bus, kind, way, mw, price in self.bids
        ]
        tables = {
            "forecasts": ["start,end,network,bus,kind,p_mw", *forecasts],
            "bids": ["bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price", *bids],
            "generators": ["generator,start,end,in_service,issued_at", *self.generators] * bool(self.generators),
        }
        lines = [f"{key} = {value!r}" for key, value in self.settings.items()]
        lines += ["[transmission]", "grid = 'transmission.m'"]
        lines += [f"{key} = {value!r}" for key, value in self.transmission.items()]
        for name, bus in FEEDERS.items():
            lines += ["[[feeder]]", f"name = '{name}'", f"grid = '{name}.m'", f"pcc_bus = {bus}"]
        lines.append("[sources]")
        for name, rows in tables.items():
            if rows:
                (folder / f"{name}.csv").write_text("\n".join(rows) + "\n")
                lines.append(f"{name} = '{name}.csv'")
        (folder / "market.toml").write_text("\n".join(lines) + "\n")
        return folder

    def _case(self, network):
        scale, branches = self.scale, self.branches[network]
        units = self.units if network == "transmission" else [(1, -999, 999, 0)]
        size = max(bus for branch in branches for bus in branch[:2])
        on = [int(network != "transmission" or unit not in self.out_in_grid_file) for unit in range(len(units))]
        matrices = {
            "bus": [(bus, 3 if bus == 1 else 1, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95) for bus in range(1, size + 1)],
            "gen": [
                (bus, 0, 0, 999 * scale, -999 * scale, 1, 100, status, most * scale, least * scale)
                for (bus, least, most, _), status in zip(units, on, strict=True)
            ],
            "branch": [(a, b, r, x, 0, rating * scale, 0, 0, 0, 0, 1, -360, 360) for a, b, r, x, rating in branches],
            "gencost": [(2, 0, 0, 2, price, 0) for *_, price in units],
        }
        text = f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = {100 * scale!r};\n"
        for name, rows in matrices.items():
            text += f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
        return text


def random_market(seed):
    rng = np.random.default_rng(seed)

    def draw(low, high):
        return round(float(rng.uniform(low, high)), 3)

    weather = ("ordinary", "short", "flooded")[seed % 3]
    market = Market(
        {
            "model": ("embedded", "sequential", "common", "exogenous")[seed % 4],
            "look_ahead": 2,
            "pricing": ("pay_as_bid", "pay_as_clear")[seed // 4 % 2],
        }
    )
    weak = draw(4, 9) if weather != "ordinary" else draw(15, 30)
    market.branches["transmission"] = [(a, b, 0, 0.1, weak if b == 3 else 0) for a, b in RING]
    market.units = [
        (1, draw(0, 8), draw(40, 70), draw(10, 30)),
        (2, 0, draw(5, 15), draw(35, 60)),
        (1, 0, 60, draw(80, 150)),
    ]
    for network in FEEDERS:
        market.branches[network] = [
            (int(rng.integers(max(1, bus - 2), bus)), bus, draw(0.02, 0.08), draw(0.02, 0.08), draw(3, 8) * (bus > 3))
            for bus in range(2, 6)
        ]
    for t in range(INTERVALS + 1):
        market.forecasts += [(t, "transmission", bus, "load", draw(0, most)) for bus, most in ((1, 20), (2, 9), (3, 2))]
        market.forecasts.append((t, "transmission", 2, "wind", draw(0, 30 if weather == "flooded" else 3)))
        for network in FEEDERS:
            for bus in range(2, 6):
                load = draw(-2, 8)
                pv = draw(0, 18 if weather == "flooded" else 2)
                market.forecasts += [(t, network, bus, "load", load), (t, network, bus, "pv", pv)]
                kind, way, mw = [
                    ("dr", "turn_down", load * 0.6),
                    ("pv", "turn_up", pv * 0.4),
                    ("battery", "turn_down", draw(1, 3)),
                    ("battery", "turn_up", draw(1, 3)),
                ][rng.integers(4)]
                if mw > 0.1:
                    market.bids.append((f"{network}{bus}", t, network, bus, kind, way, mw, draw(-20, 120)))
    return market
