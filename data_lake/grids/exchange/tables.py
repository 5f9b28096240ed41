"""A pypowsybl network as grid tables, with a reference unit for each part that has a supply of its own."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite, isnan
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.decoding.messages import refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.grids.exchange import plant
from flexclear.data_lake.grids.exchange.branches import BASE_MVA, Branches, Section
from flexclear.data_lake.grids.exchange.buses import Bus, Layout, Terminal, number_buses
from flexclear.data_lake.grids.separate_parts import without_parts
from flexclear.data_lake.grids.topology import groups, number_circuits
from flexclear.data_lake.schemas import grid_tables
from flexclear.data_lake.schemas.grid_tables import GridTables, typed_frame
from flexclear.data_lake.schemas.names import alias_text, tidy_name
from flexclear.data_lake.schemas.table import Table

_UNITS_NAMED = 5
_ID_CHARACTERS = 8  # that tell two units of one name apart


@dataclass(frozen=True)
class Conventions:
    """What differs between the formats, beyond the names and numbers of the buses."""

    unit_name: Callable[[str, str], str]  # from its id and pypowsybl's name for it
    circuit_order: Callable[[str], str]  # from a branch's id
    ordered: bool = True  # whether its units stand in an order, so that G1, G2, … mean something
    numbered_units: bool = False  # whether results call them so
    in_per_unit: bool = False
    split_magnetising: bool = False
    marks_slack: bool = False  # whether a slack that pypowsybl gives is the file's own


def network_tables(
    layout: Layout, conventions: Conventions, warnings: Iterable[Problem] = (), idle: Collection[str] = ()
) -> GridTables:
    """`idle` are the ids of elements that are out of service, though pypowsybl has them connected."""
    try:
        return _tables(layout, conventions, warnings, idle)
    except ArithmeticError:
        message = "it holds a voltage or a ratio that is 0, or absurdly large. Correct it, or export the grid again."
        raise refusal(message, layout.name, code="grid_value") from None


def _tables(layout: Layout, conventions: Conventions, warnings: Iterable[Problem], idle: Collection[str]) -> GridTables:
    if not layout.buses:
        raise refusal("the file holds no buses. Export the grid again.", layout.name, code="grid_format")
    if len(layout.table("voltage_source_converters")) or len(layout.table("dc_lines")):
        message = "it holds a DC grid, which cannot be modelled. Put an injection in the place of each converter."
        raise refusal(message, layout.name, code="grid_unsupported")
    builder = Branches(layout, in_per_unit=conventions.in_per_unit, split_magnetising=conventions.split_magnetising)
    sections = sorted(builder.sections(), key=lambda one: (conventions.circuit_order(one["id"]), one["id"]))
    number_buses(layout.buses)
    layout.closed |= {terminal: False for terminal in layout.closed if terminal.element in idle}
    units = _named(list(plant.units(layout)), conventions)
    warnings = (*warnings, *_take_out(layout, sections, units, idle), *_remote_control(units, layout.name))
    warnings += tuple(Problem(text, layout.name, None, "grid_ignored", "warning") for text in builder.overloaded)
    _agree_on_voltages(units)
    part = _parts(layout.buses, sections)
    references = _references(layout, units, part, conventions)
    tables = GridTables(
        buses=_buses(layout, sections, references),
        branches=_branches(sections),
        generators=_frame(grid_tables.GRID_GENERATORS, units, no_load_cost=np.nan, held=True),
        costs=typed_frame(grid_tables.GRID_COSTS, {}),
        injections=_frame(grid_tables.GRID_INJECTIONS, list(plant.injections(layout, builder.boundary_points))),
        warnings=warnings,
    )
    supplied = {part[bus] for bus in references}
    apart = [bus.number for bus in part if part[bus] not in supplied] if supplied else []
    tables = without_parts(tables, np.array(apart, np.int64), layout.name)
    return replace(tables, injections=tables.injections.sort_values(["bus", "element"], ignore_index=True))


def _frame(table: Table, rows: Sequence[dict[str, Any]], **constants: Any) -> pd.DataFrame:
    numbered = [{key: cell.number if isinstance(cell, Bus) else cell for key, cell in row.items()} for row in rows]
    return typed_frame(table, pd.DataFrame(numbered).assign(row=None, **constants))


def _branches(sections: Sequence[Section]) -> pd.DataFrame:
    ends = np.array([(one["from_bus"].number, one["to_bus"].number) for one in sections], np.int64).reshape(-1, 2).T
    frame = _frame(grid_tables.GRID_BRANCHES, sections, circuit=number_circuits(*ends))
    return frame.assign(in_service=frame["in_service"] & (frame["from_bus"] != frame["to_bus"]))


def _buses(layout: Layout, sections: Sequence[Section], references: Sequence[Bus]) -> pd.DataFrame:
    drawn: dict[Bus, complex] = defaultdict(complex)
    for row in layout.table("shunt_compensators").itertuples():
        if layout.closed[terminal := Terminal(row.Index)]:
            drawn[layout.at[terminal]] += complex(row.g, row.b) * layout.at[terminal].kv ** 2
    for one in sections:  # of a line whose ends closed switches join, only the charging is left
        if one["from_bus"] is one["to_bus"] and one["in_service"]:
            charging = complex(one["g_from_pu"] + one["g_to_pu"], one["b_from_pu"] + one["b_to_pu"])
            drawn[one["from_bus"]] += charging * BASE_MVA
    rows = [
        {
            "bus": bus,
            "in_service": bus.in_service,
            "reference": bus in references,
            "star_point": bus.level is None,
            "base_kv": bus.kv,
            "v_pu": bus.v_pu if isfinite(bus.v_pu) else 1.0,
            "v_min_pu": bus.v_min_pu,
            "v_max_pu": bus.v_max_pu,
            "shunt_mw": drawn[bus].real,
            "shunt_mvar": drawn[bus].imag,
            "element": f"bus {bus.number}",
            "outside": bus.boundary,
            "aliases": alias_text(set(map(tidy_name, bus.aliases)) - {tidy_name(bus.name)}),
            "bus_name": tidy_name(bus.name),
        }
        for bus in sorted(layout.buses, key=lambda bus: bus.number or 0)
    ]
    return _frame(grid_tables.GRID_BUSES, rows, base_mva=BASE_MVA)


def _named(units: list[plant.Row], conventions: Conventions) -> list[plant.Row]:
    """Results call a unit by its name, with some of its id if another has that name too."""
    units = units if conventions.ordered else sorted(units, key=lambda unit: (unit["name"], unit["id"]))
    names = [tidy_name(conventions.unit_name(unit["id"], unit["name"])) or unit["id"] for unit in units]
    ids = [tidy_name(unit["id"]) or "" for unit in units]
    uses, short = Counter(names), Counter(zip(names, (one[:_ID_CHARACTERS] for one in ids), strict=True))
    for number, (unit, name, own_id) in enumerate(zip(units, names, ids, strict=True), 1):
        tag = own_id[:_ID_CHARACTERS] if short[name, own_id[:_ID_CHARACTERS]] == 1 else own_id
        own_name = name if uses[name] == 1 else f"{name} ({tag})"
        unit["generator"] = f"G{number}" if conventions.numbered_units else own_name
        unit["generator_name"], unit["slack"] = name, False
        unit["aliases"] = alias_text({own_id, own_name, f"G{number}" if conventions.ordered else name} - {name})
    return units


def _parts(buses: Sequence[Bus], sections: Sequence[Section]) -> dict[Bus, int]:
    live = [bus for bus in buses if bus.in_service]
    closed = [one for one in sections if one["in_service"] and one["from_closed"] and one["to_closed"]]
    ends = np.array([(one["from_bus"].number, one["to_bus"].number) for one in closed], np.int64).reshape(-1, 2).T
    return dict(zip(live, groups(np.array([bus.number for bus in live]), *ends).tolist(), strict=True))


def _take_out(
    layout: Layout, sections: Sequence[Section], units: Sequence[plant.Row], idle: Collection[str]
) -> Iterator[Problem]:
    """Takes the idle branches out, but for one that alone joins two running grids: a market has one grid."""
    wired = [one for one in sections if one["id"] in idle and one["in_service"]]
    for one in wired:
        one["in_service"] = False
    part = _parts(layout.buses, sections)
    plants = {unit["bus"] for unit in units if unit["in_service"] and unit["p_mw"] > 0} & part.keys()
    for one in wired:
        ends = part.get(one["from_bus"]), part.get(one["to_bus"])
        if one["from_closed"] and one["to_closed"] and ends[0] != ends[1] and {part[bus] for bus in plants} >= {*ends}:
            one["in_service"] = True
            part = _parts(layout.buses, sections)
            message = (
                f"branch {one['from_bus'].number}-{one['to_bus'].number}, {one['element']}, is marked out of service "
                "with its switches closed. It is kept in, since it alone joins two parts that each have units running. "
                "Flows may then differ from the file's, and the market may trade across it. "
                "To clear the larger part alone, take it out in the branches table: the other then counts as cut off."
            )
            yield Problem(message, layout.name, code="island", severity="warning")


def _agree_on_voltages(units: Sequence[plant.Row]) -> None:
    """Of several set points at one bus, that holds which is nearest to the voltage that the file records."""
    at_bus = defaultdict(list)
    for unit in units:
        if unit["in_service"] and unit["v_set_pu"] > 0 and isfinite(unit["bus"].v_pu):
            at_bus[unit["bus"]].append(unit)
    for bus, own in at_bus.items():
        _, nearest = min((abs(unit["v_set_pu"] - bus.v_pu), unit["v_set_pu"]) for unit in own)
        for unit in own:
            unit["v_set_pu"] = nearest


def _references(
    layout: Layout, units: Sequence[plant.Row], part: dict[Bus, int], conventions: Conventions
) -> list[Bus]:
    """In each part that has a generator, marks the one that balances it. pypowsybl may put a slack where none is."""
    slacks = layout.network.get_extensions("slackTerminal")
    merged = layout.table("bus_breaker_view_buses")["bus_id"]
    slack_ids = set(slacks["bus_id"]) - {""}
    declared = {layout.by_id[one] for one in merged.index[merged.isin(slack_ids)] if one in layout.by_id}
    at_slack = set(layout.table("generators").query("bus_id in @slack_ids").index)
    priorities = layout.network.get_extensions("referencePriorities")["priority"]
    priority = priorities[priorities > 0].to_dict()
    solved = any(bus.angle_degree != 0 and not isnan(bus.angle_degree) for bus in part)

    def rank(unit: plant.Row) -> tuple:
        by_the_file = priority.get(unit["id"], inf), unit["id"] not in at_slack
        by_its_state = not (solved and unit["bus"].angle_degree == 0), isnan(unit["v_set_pu"]), not unit["is_a_grid"]
        return *by_the_file, *by_its_state, -unit["p_max_mw"], -unit["p_mw"], unit["id"]

    chosen: dict[int, Bus] = {}
    for unit in sorted(
        (one for one in units if one["balances"] and one["in_service"] and one["bus"] in part), key=rank
    ):
        if part[unit["bus"]] not in chosen:
            chosen[part[unit["bus"]]], unit["slack"] = unit["bus"], True
            unit["kind"] = "external" if unit["is_a_grid"] else "other"
            if isnan(unit["v_set_pu"]):  # a slack holds its voltage, whatever reactive power that takes
                voltages = unit["v_wanted_pu"], unit["bus"].v_pu, 1.0
                unit |= {"v_set_pu": next(v for v in voltages if v > 0), "q_min_mvar": -inf, "q_max_mvar": inf}
    for bus in sorted(declared & part.keys(), key=lambda bus: bus.keys):  # a feeder's head needs no unit
        if part[bus] not in chosen or (conventions.marks_slack and chosen[part[bus]] not in declared):
            chosen[part[bus]] = bus
    return list(chosen.values())


def _remote_control(units: Sequence[plant.Row], name: str) -> list[Problem]:
    if not (remote := [unit["generator"] for unit in units if unit.get("remote") and unit["in_service"]]):
        return []
    named = ", ".join(f'"{one}"' for one in remote[:_UNITS_NAMED]) + (", …" if len(remote) > _UNITS_NAMED else "")
    message = f"units that hold the voltage of another bus hold that of their own instead: {named}."
    return [Problem(message, name, code="grid_ignored", severity="warning")]
