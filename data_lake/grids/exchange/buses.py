"""The buses of a pypowsybl network, and the bus at which each element stands, whether or not it is switched in."""

import hashlib
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import count
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexclear.data_lake.grids.size import refuse_oversize
from flexclear.data_lake.schemas.names import MADE_NUMBERS

# pypowsybl's tables of elements, each with what its columns end in for each terminal.
_TERMINALS = {
    **dict.fromkeys(("busbar_sections", "loads", "generators", "batteries", "shunt_compensators"), ("",)),
    **dict.fromkeys(("static_var_compensators", "boundary_lines"), ("",)),
    **dict.fromkeys(("lcc_converter_stations", "vsc_converter_stations"), ("",)),
    **dict.fromkeys(("lines", "2_windings_transformers"), ("1", "2")),
    "3_windings_transformers": ("1", "2", "3"),
}


class Terminal(NamedTuple):
    element: str
    side: str = ""


@dataclass(eq=False)
class Bus:
    """`keys` are the file's lasting identifiers for it, of which the first gives its number if it has none."""

    keys: list[str]
    kv: float
    v_pu: float = np.nan  # as it was solved
    angle_degree: float = np.nan
    v_min_pu: float = 0.0
    v_max_pu: float = inf
    number: int | None = None
    name: str | None = None
    aliases: list[str] = field(default_factory=list)
    level: str | None = None  # None for a star point or a boundary point
    terminals: list[Terminal] = field(default_factory=list)
    in_service: bool = True
    boundary: bool = False


class Layout:
    """Where a file has switchgear in detail, a bus is all that closed switches join."""

    def __init__(self, network: Any, name: str) -> None:
        self.network, self.name = network, name
        self.table = cache(self._table)
        self.at: dict[Terminal, Bus] = {}
        self.closed: dict[Terminal, bool] = {}
        self.by_id: dict[str, Bus] = {}  # those that the file lists as buses
        self.buses: list[Bus] = []
        self._levels = self.table("voltage_levels").to_dict("index")
        self._place_terminals()

    def _table(self, kind: str) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of columns that "all" takes in
            frame = getattr(self.network, f"get_{kind}")(all_attributes=True)
        if kind in _TERMINALS or kind == "buses":
            refuse_oversize(self.name, f"the table of {kind.replace('_', ' ')}", len(frame), buses=kind == "buses")
        return frame

    def _is_detailed(self, level: str) -> bool:
        return bool(self._levels[level]["topology_kind"] == "NODE_BREAKER")

    def add(self, bus: Bus) -> Bus:
        self.buses.append(bus)
        return bus

    def _bus(self, level: str, keys: list[str], v_kv: float = np.nan, angle_degree: float = np.nan) -> Bus:
        own = self._levels[level]
        kv, low, high = own["nominal_v"], own["low_voltage_limit"], own["high_voltage_limit"]
        limits = low / kv if low > 0 else 0.0, high / kv if high > 0 else inf
        return self.add(Bus(keys, kv, v_kv / kv if v_kv > 0 else np.nan, angle_degree, *limits, level=level))

    def _place_terminals(self) -> None:
        merged = {
            row.Index: self._bus(row.voltage_level_id, [], row.v_mag, row.v_angle)
            for row in self.table("buses").itertuples()
            if self._is_detailed(row.voltage_level_id)
        }
        for row in self.table("bus_breaker_view_buses").itertuples():
            if not self._is_detailed(row.voltage_level_id):
                self.by_id[row.Index] = self._bus(row.voltage_level_id, [row.Index], row.v_mag, row.v_angle)
                self.by_id[row.Index].name = row.name
        live: dict[str, dict[int, Bus]] = defaultdict(dict)
        parted: dict[str, list[tuple[Terminal, int]]] = defaultdict(list)
        for terminal, level, node, listed, joined, connected in self._terminals():
            self.closed[terminal] = bool(connected) and (joined in merged or not self._is_detailed(level))
            if not self._is_detailed(level):
                self.at[terminal] = self.by_id[listed]
            elif joined in merged:
                self.at[terminal] = live[level][node] = merged[joined]
            else:
                parted[level].append((terminal, node))
        for level, terminals in parted.items():
            self._place_parted(level, terminals, live[level])
        for terminal, bus in self.at.items():
            bus.terminals.append(terminal)
        for bus in merged.values():
            bars = self.busbars(bus)
            bus.keys = bars or sorted("/".join((str(bus.level), *terminal)) for terminal in bus.terminals)
        self.buses = [bus for bus in self.buses if bus.keys]

    def _terminals(self) -> Iterator[tuple[Any, ...]]:
        """Each with its voltage level, node, listed bus and merged bus, and whether it is connected."""
        for kind, sides in _TERMINALS.items():
            for side in sides:
                columns = [f"voltage_level{side}_id", f"node{side}", f"bus_breaker_bus{side}_id", f"bus{side}_id"]
                for element, *cells in self.table(kind)[[*columns, f"connected{side}"]].itertuples():
                    yield Terminal(element, side), *cells

    def _place_parted(self, level: str, terminals: Sequence[tuple[Terminal, int]], live: dict[int, Bus]) -> None:
        """Each goes to the bus that the fewest open switches part it from. Where there is none, its level is dead."""
        topology = self.network.get_node_breaker_topology(level)
        links: dict[int, list[tuple[int, bool]]] = defaultdict(list)
        wires = topology.internal_connections.assign(open=False)
        for frame in (topology.switches, wires):
            for one, other, opened in frame[["node1", "node2", "open"]].itertuples(index=False):
                links[one].append((other, opened))
                links[other].append((one, opened))
        dead = None
        for terminal, node in terminals:
            if (bus := _nearest(node, links, live)) is None:
                bus = dead = dead or self._bus(level, [level])
                bus.in_service = False
            self.at[terminal] = bus

    def busbars(self, bus: Bus) -> list[str]:
        """The ids of its busbar sections that are switched in."""
        return sorted(one.element for one in bus.terminals if one.element in self.busbar_names and self.closed[one])

    @cached_property
    def busbar_names(self) -> dict[str, str]:
        return dict(self.table("busbar_sections")["name"].items())

    def kv_of(self, merged_id: str) -> float:
        return float(self._levels[self.table("buses").at[merged_id, "voltage_level_id"]]["nominal_v"])

    def level_name(self, bus: Bus) -> str:
        return str(self._levels[bus.level]["name"])

    def counterparts(self, bus: Bus, other: "Layout") -> list[Bus]:
        """The buses at which another reading of the file has the elements that are switched in at this one."""
        found = (other.at.get(terminal) for terminal in bus.terminals if self.closed[terminal])
        return sorted(set(filter(None, found)), key=lambda one: one.keys)


def _nearest(start: int, links: dict[int, list[tuple[int, bool]]], live: dict[int, Bus]) -> Bus | None:
    seen, reached = {start}, [start]
    while reached:
        beyond = set()
        for node in reached:  # it grows, by what no open switch parts from it
            for other, opened in links[node]:
                if opened:
                    beyond.add(other)
                elif other not in seen:
                    seen.add(other)
                    reached.append(other)
        if found := sorted(node for node in reached if node in live):
            return live[found[0]]
        reached = sorted(beyond - seen)
        seen |= beyond
    return None


def number_buses(buses: Iterable[Bus]) -> None:
    """A number that is made from an identifier does not depend on the file's order, or on what else is in it.

    A bus also answers to the numbers of its other keys, which it may have had under other switching.
    """
    buses = sorted((bus for bus in buses if bus.number is None), key=lambda bus: (bus.level is None, bus.keys))
    taken: set[int] = set()
    for bus in buses:
        numbers = (_number(bus.keys[0], attempt) for attempt in count())
        bus.number = next(number for number in numbers if number not in taken)
        taken.add(bus.number)
    for bus in buses:
        bus.aliases += [str(number) for key in bus.keys[1:] if (number := _number(key, 0)) not in taken]


def _number(key: str, attempt: int) -> int:
    digest = hashlib.sha256(f"{key.strip()}{'#' * attempt}".encode()).digest()
    return MADE_NUMBERS[int.from_bytes(digest[:8]) % len(MADE_NUMBERS)]
