"""A small market to write inputs into, and ways to see what a window makes of them."""

import os
import time

from support.times import at

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.window.assemble import WindowSource
from flexclear.tasks.window.label_history import NoHistory

BIDS = "bid_id,start,provider,network,bus,kind,direction,quantity_mw,price"
FORECASTS = "start,network,bus,kind,p_mw"


def stamp(quarter):
    return f"{at(quarter):%Y-%m-%dT%H:%M:%SZ}"


def case(loads, generators, branches):
    """MATPOWER text, from {bus: (MW, Mvar)}, (bus, min, max, price) and (from, to, MVA, status)."""
    buses = "".join(f"{bus} {3 if bus == 1 else 1} {p} {q} 0 0 1 1 0 20 1 1.1 0.9;\n" for bus, (p, q) in loads.items())
    units = "".join(f"{bus} 0 0 99 -99 1.01 100 1 {high} {low};\n" for bus, low, high, _ in generators)
    costs = "".join(f"2 0 0 2 {price} 0;\n" for *_, price in generators)
    lines = "".join(f"{a} {b} 0 0.001 0 {mva} 0 0 0 0 {on} -360 360;\n" for a, b, mva, on in branches)
    return (
        "function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        f"mpc.bus = [\n{buses}];\nmpc.gen = [\n{units}];\nmpc.branch = [\n{lines}];\nmpc.gencost = [\n{costs}];\n"
    )


TRANSMISSION = case(
    {1: (30, 6), 2: (40, 20), 3: (10, 0)}, [(1, 5, 200, 30), (3, 0, 50, 60)], [(1, 2, 0, 1), (2, 3, 0, 1), (1, 3, 0, 1)]
)
TOWN = case(
    {1: (0, 0), 2: (6, 3), 3: (2, 0), 4: (0, 0)},
    [(1, -99, 99, 0)],
    [(1, 2, 20, 1), (2, 3, 9, 1), (3, 4, 9, 1), (1, 4, 9, 0)],
)


class Scratch:
    """Feeder "town" hangs from transmission bus 2."""

    def __init__(self, folder):
        self.folder = folder
        self.write("transmission.m", TRANSMISSION)
        self.write("town.m", TOWN)
        self.configure()

    def configure(self, sources="", top="", feeder="", rest=""):
        self.write(
            "market.toml",
            f'{top}\n[transmission]\ngrid = "transmission.m"\n'
            f'[[feeder]]\nname = "town"\ngrid = "town.m"\npcc_bus = 2\n{feeder}\n[sources]\n{sources}\n{rest}',
        )

    def write(self, name, *lines):
        """As a file that was finished some time ago."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        os.utime(path, (time.time() - 600,) * 2)

    def tables(self, top="", **tables):
        for name, lines in tables.items():
            self.write(f"{name}.csv", *lines)
        self.configure("\n".join(f'{name} = "{name}.csv"' for name in tables), top)
        return self

    def ingest(self, first=0, last=4, unattended=False):
        return ingest(self.folder, load_settings(self.folder), span=(at(first), at(last)), unattended=unattended)

    def source(self, snapshot=None):
        return WindowSource(self.folder, load_settings(self.folder), snapshot or self.ingest().snapshot)

    def query(self, sql):
        return list(Lake(self.folder).query(sql).itertuples(index=False, name=None))


def bid(
    name, quarter=0, mw=1, price=10, *more, bus=2, kind="battery", direction="turn_down", network="town", by="Mill"
):
    return ",".join(map(str, (name, stamp(quarter), by, network, bus, kind, direction, mw, price, *more)))


def forecast(quarter, mw, *more, bus=2, kind="load", network="town"):
    return ",".join(map(str, (stamp(quarter), network, bus, kind, mw, *more)))


def offers(assembled, period=0):
    """{bid_id: (MW, price)} in the feeder."""
    return {bid.bid_id: (bid.quantity_mw, bid.price) for bid in assembled.window.periods[period].feeders[0].bids}


def by_bus(network, field="load_mw"):
    return {bus: float(getattr(network, field)[node]) for bus, node in network.grid.nodes.items()}


def town_loads(assembled, bus=2):
    return [by_bus(period.feeders[0])[bus] for period in assembled.window.periods]


class Bought(NoHistory):
    """A label's history, given by hand."""

    def __init__(self, activations=None, dispatch=None):
        self._activations, self._dispatch = activations or {}, dispatch or {}

    def activations(self, start):
        return self._activations.get(start)

    def dispatch(self, start):
        return self._dispatch.get(start, {})
