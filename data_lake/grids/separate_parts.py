"""A grid file whose buses are not all joined: which of its parts a network is."""

from dataclasses import replace

import numpy as np

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.grids.topology import name_buses, parts, reference_buses, running_units
from flexclear.data_lake.schemas.grid_tables import GridTables


def supplied_parts(tables: GridTables) -> dict[int, np.ndarray]:
    """The buses of each part that has a supply of its own, by the lowest of its heads."""
    buses, part = parts(tables, tables.branches)
    heads = {int(part[buses == head][0]): head for head in sorted(reference_buses(tables).tolist(), reverse=True)}
    return {head: buses[part == number] for number, head in sorted(heads.items(), key=lambda item: item[1])}


def part_fed_from(tables: GridTables, head: int) -> GridTables:
    """Without the other supplied parts. A bus of theirs stays, out of service, where an open branch leads to it.

    A `head` that the file does not mark takes the place of its part's.
    """
    others = [bus for buses in supplied_parts(tables).values() if head not in buses for bus in buses.tolist()]
    buses, branches, units = tables.buses, tables.branches, tables.generators
    branches = branches[~(branches["from_bus"].isin(others) & branches["to_bus"].isin(others))]
    foreign = buses["bus"].isin(others)
    reference = buses["reference"] & ~foreign if head in reference_buses(tables) else buses["bus"] == head
    buses = buses.assign(in_service=buses["in_service"] & ~foreign, reference=reference)
    units = units[~units["bus"].isin(others)]
    kept = {
        "buses": buses[~foreign | buses["bus"].isin(np.r_[branches["from_bus"], branches["to_bus"]])],
        "branches": branches,
        "generators": units,
        "costs": tables.costs[tables.costs["generator"].isin(units["generator"])],
        "injections": tables.injections[~tables.injections["bus"].isin(others)],
    }
    return replace(tables, **{field: frame.reset_index(drop=True) for field, frame in kept.items()})


def main_part(tables: GridTables, name: str) -> GridTables:
    """A market balances one synchronous grid. A TSO's file may hold others, behind DC lines or open switches."""
    apart = sorted(supplied_parts(tables).values(), key=len, reverse=True)[1:]
    return without_parts(tables, np.concatenate(apart), name) if apart else tables


def without_parts(tables: GridTables, apart: np.ndarray, name: str) -> GridTables:
    """With these buses out of service, and a warning if any power goes with them."""
    buses, firm, units = tables.buses, tables.injections, tables.generators
    out, lost = buses["bus"].isin(apart), firm["bus"].isin(apart)
    load_mw = firm["p_mw"][lost & (firm["kind"] == "load")].sum()
    other_mw = (
        firm["p_mw"][lost].sum() - load_mw + units["p_mw"][running_units(tables) & units["bus"].isin(apart)].sum()
    )
    warnings = tables.warnings
    if (load_mw or other_mw) and (named := buses["bus"][out & ~buses["star_point"]].tolist()):
        message = (
            f"nothing in service joins {name_buses(named)} to the main grid, so {load_mw:g} MW of load and "
            f"{other_mw:g} MW of generation are left out. If that is wrong, export the grid with them switched in."
        )
        warnings += (Problem(message, name, code="island", severity="warning"),)
    buses = buses.assign(in_service=buses["in_service"] & ~out, reference=buses["reference"] & ~out)
    return replace(tables, buses=buses, injections=firm[~lost].reset_index(drop=True), warnings=warnings)
