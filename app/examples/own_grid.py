"""A first market on a user's own grid file, with sample bids at its largest loads and plants."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.grids.formats import READ
from flexclear.data_lake.grids.separate_parts import supplied_parts
from flexclear.data_lake.grids.topology import head_units, reference_buses, running_units
from flexclear.data_lake.limits import check_file_size
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.schemas.names import MADE_NUMBERS
from flexclear.examples.draft import ALWAYS, Draft
from flexclear.expectations.grids import GridFile, check_grids
from flexclear.tasks.grids.build import bus_numbers, grid_injections
from flexclear.tasks.grids.by_name import as_network

ROLES = ("feeder", TRANSMISSION)
_SUFFIXES = (".m", ".mat", ".json", ".xlsx", ".raw", ".uct", ".ucte", ".zip")
_LONGEST_NAME = 40
# For each kind of firm power: the bids' kind and direction, their share of it, and a price for each bus.
_SAMPLES = {
    "load": ("dr", "turn_down", 0.3, (90, 110, 130, 150, 170)),
    "pv": ("pv", "turn_up", 0.5, (20, 30)),
    "wind": ("wind", "turn_up", 0.5, (15, 25)),
}
_LARGE_UNIT_MW, _TRANSMISSION_KV = 100, 100
_BATTERY_SHARE, _BATTERY_PRICES = 0.2, {"turn_down": 80, "turn_up": 40}

_SETTINGS = """\
# Paths are relative to this file.
#   flexclear check .    reads and validates everything
#   flexclear run .      clears the next interval
name = "{name}"
timezone = "UTC"             # of every time that is written without an offset
interval_minutes = 15
look_ahead = 4               # intervals in a window; only the first is binding
gate_closure_minutes = 15    # a window sees the rows issued at least this long before it
currency = "EUR"
value_of_lost_load = 10000   # per MWh
pricing = "pay_as_bid"       # or pay_as_clear
compensate_dso = true        # a TSO pays a DSO any rise in its bill that it causes

{networks}
[sources]                    # each a file, a glob or a URL, or a list of them
# The bids are samples. turn_down is less demand or more generation; turn_up is the opposite.
bids = "bids.csv"
# forecasts = "forecasts.csv"  # start, network, bus, kind, p_mw. With none, the grid file's loads hold
# branches = "branches.csv"    # ratings, outages and switching
# energy = "energy.csv"        # how much a battery can give and take, in MWh
"""
_NO_COSTS = """\
# The grid file has no costs: a unit stays at its output there until this table gives it a price.
# generators = "generators.csv"  # generator, price
"""
_ALONE = "# There is no [transmission], so each DSO buys alone. With one, give each feeder its pcc_bus.\n"


@dataclass(frozen=True)
class _Network:
    name: str
    file: str
    tables: GridTables
    head_bus: int | None = None


def own_grid(path: Path, role: str | None) -> Draft:
    """`role` is one of ROLES, or None to tell it from the grid. Raises InputError if it cannot be run so."""
    if role not in (None, *ROLES):
        raise InputError(f'A grid has no role "{role}". Give {" or ".join(ROLES)}.')
    data = _read(path)
    tables = read_grid(data, str(path))
    feeder = role == "feeder" or (role is None and not _is_transmission(tables))
    stem = re.sub(r"[^\w-]+", "_", path.stem).strip("_-")[:_LONGEST_NAME] or "grid"
    suffix = path.suffix.lower() if path.suffix.lower() in _SUFFIXES else ".grid"
    name = TRANSMISSION if not feeder else "feeder" if stem.casefold() == TRANSMISSION else stem
    networks = _networks(name, stem + suffix, tables, str(path))
    found = check_grids([GridFile(network.tables, str(path), feeder) for network in networks])
    if errors := [problem for problems in found for problem in problems if problem.severity == "error"]:
        raise InputError(dict.fromkeys(errors))

    tables_text = "\n".join(_settings_of(network) for network in networks)
    bids = ["bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price"]
    bids += [row for network in networks for row in _sample_bids(network)]
    settings = _SETTINGS.format(name=stem, networks=_ALONE * feeder + tables_text)
    files = {
        stem + suffix: data,
        "bids.csv": "".join(f"{row}\n" for row in bids).encode(),
        "market.toml": (settings + _NO_COSTS * (tables.has_held_units and not feeder)).encode(),
    }
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + timedelta(hours=1)
    return Draft(files, start, start + timedelta(hours=1))


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}. {READ}")
        check_file_size(path.stat().st_size, str(path))
        return path.read_bytes()
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}.", str(path))) from None


def _is_transmission(tables: GridTables) -> bool:
    """Whether it is meshed, and has generators that hold voltages away from its slack: with costs, or large ones.

    In the formats that TSOs exchange, it is enough that most of it is at their voltages.
    """
    units, branches = tables.generators, tables.branches
    if tables.has_held_units and (tables.buses["base_kv"] >= _TRANSMISSION_KV).mean() > 0.5:
        return True
    central = units["no_load_cost"].notna() | (units["p_mw"] >= _LARGE_UNIT_MW)
    dispatched = running_units(tables) & ~head_units(tables) & central & (units["v_set_pu"] > 0)
    closed = branches[branches["in_service"] & branches["from_closed"] & branches["to_closed"]]
    return bool(dispatched.any() and (closed["circuit"] == 1).sum() >= tables.buses["in_service"].sum())


def _networks(name: str, file: str, tables: GridTables, shown: str) -> list[_Network]:
    """Of a feeder's file with several substations, one for each separate part."""
    heads = list(supplied_parts(tables)) if name != TRANSMISSION else []
    if len(heads) < 2:
        return [_Network(name, file, as_network(tables, shown, name, None))]
    return [_Network(f"{name}_{head}", file, as_network(tables, shown, name, head), head) for head in heads]


def _settings_of(network: _Network) -> str:
    lines = ["[transmission]"] if network.name == TRANSMISSION else ["[[feeder]]", f'name = "{network.name}"']
    lines.append(f'grid = "{network.file}"')
    if network.head_bus is not None:
        lines.append(f"head_bus = {network.head_bus}  # this feeder is the part of the file that is supplied there")
    if network.name == TRANSMISSION:
        lines.append('physics = "ac"  # or linear: no losses, and voltages are only estimated')
    buses = network.tables.buses
    if network.name == TRANSMISSION or (buses["v_min_pu"] > 0).any() or np.isfinite(buses["v_max_pu"]).any():
        lines.append("# voltage_limits_pu = [0.95, 1.05]  # default: the grid file's")
    else:
        lines.append("voltage_limits_pu = [0.9, 1.1]  # the grid file has none: put your own here")
    return "".join(f"{line}\n" for line in lines)


def _sample_bids(network: _Network) -> list[str]:
    """Shares of what the file has at each bus, so that none is trimmed; and a battery beside the largest load."""
    tables, rows = network.tables, []
    firm = grid_injections(tables, feeder=network.name != TRANSMISSION)
    # Nothing that happens at a feeder's head can help the feeder.
    heads = reference_buses(tables).tolist() if network.name != TRANSMISSION else []
    firm = firm[(firm["p_mw"] > 0) & firm["bus"].isin(set(bus_numbers(tables)) - set(heads))].sort_values(
        "p_mw", ascending=False, kind="stable"
    )

    def add(provider: str, bus: int, kind: str, direction: str, mw: float, price: float) -> None:
        bid_id = f"{network.name}-{bus}-{kind}-{direction.removeprefix('turn_')}"
        quantity = np.format_float_positional(mw, precision=2, fractional=False, trim="-")
        name = tables.bus_names.of.get(bus, "")
        # Where numbers are made from identifiers, a name says more.
        plain = bus >= MADE_NUMBERS.start and re.fullmatch(r"[^\W\d][\w .-]+", name)
        place = name if plain and tables.bus_names.find(name) == [bus] else bus
        rows.append(f"{bid_id},{ALWAYS},{provider},{network.name},{place},{kind},{direction},{quantity},{price}")

    for power, (kind, direction, share, prices) in _SAMPLES.items():
        for row, price in zip(firm[firm["kind"] == power].itertuples(), prices, strict=False):
            add(f"Sample {kind}", row.bus, kind, direction, share * row.p_mw, price)
    bus, mw = (firm["bus"].iloc[0], firm["p_mw"].iloc[0]) if len(firm) else (bus_numbers(tables)[-1], 1.0)
    for direction, price in _BATTERY_PRICES.items():
        add("Sample battery", bus, "battery", direction, _BATTERY_SHARE * mw, price)
    return rows
