"""Checks of the generators and branches tables for what no single row shows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import inf

from flexclear.data_lake.config.settings import TRANSMISSION, Settings, nearest
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.topology import name_buses, running_units
from flexclear.data_lake.microseconds import LONG_AGO, MINUTE_US, instant
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.store.input_store import GRIDS
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import show_time
from flexclear.tasks.grids.build import build_grid, bus_numbers, find_branch, switched, unpriced_generators
from flexclear.tasks.grids.in_force import placed
from flexclear.tasks.grids.override_book import (
    BranchOverride,
    GeneratorOverride,
    OverrideBook,
    in_force_together,
)
from flexclear.tasks.grids.units import Unit, file_units

_UNITS_NAMED = 8  # in one message

_Row = GeneratorOverride | BranchOverride


def check_generators(inputs: Snapshot, settings: Settings) -> list[Problem]:
    """Every unit must make sense at every time."""
    if not settings.transmission:
        return []
    tables = inputs.grid(TRANSMISSION)
    book = OverrideBook(inputs, GeneratorOverride, settings.interval_minutes * MINUTE_US)
    problems: list[Problem] = []
    units, buses = file_units(tables), frozenset(bus_numbers(tables))
    grid = build_grid(TRANSMISSION, tables, feeder=False)
    idle = set(tables.generators["generator"][~running_units(tables)])
    returning: dict[str, tuple[Unit, GeneratorOverride]] = {}
    for rows in book.by_element().values():
        name = rows[0].generator
        if name not in units and (same := tables.unit_names.find(name)):
            problems.append(_not_that_unit(rows, same, tables))
            if problems[-1].severity == "error":
                continue
        for state in in_force_together(rows):
            problems += _contradictions(state, f'generator "{name}"', settings)
            try:
                if unit := placed(units.get(name), state, buses):
                    unit.generator(grid, inf)
                    if unit.running and name in idle:
                        returning.setdefault(name, (unit, state[-1]))
            except InputError as error:
                hint = nearest(name, [*units, *tables.unit_names.of.values()]) if name not in units else ""
                for one in error.problems:
                    cause = one if one.file else state[-1]
                    problems.append(replace(one, message=one.message + hint, file=cause.file, row=cause.row))
    always_priced = {row.generator for row in book.rows if row.price is not None}
    if returning:
        tables = _with_units(tables, [unit for unit, _ in returning.values()], always_priced)
        elements = dict(zip(tables.generators["generator"], tables.generators["element"], strict=True))
        causes = {elements[name]: row for name, (_, row) in returning.items()}
        problems += _invalid_in_service(inputs, TRANSMISSION, tables, causes)
    for message in _without_cost(tables, always_priced):
        problems.append(Problem(message, grid_file(inputs, TRANSMISSION), code="no_cost", severity="warning"))
    return list(dict.fromkeys(replace(one, message=tables.named(one.message)) for one in problems))


def _not_that_unit(rows: Sequence[GeneratorOverride], same: Sequence[str], tables: GridTables) -> Problem:
    """For a name that the grid file has, but that was not taken for its unit."""
    name, units = rows[0].generator, tables.generators.set_index("generator")["bus"]
    choices = " or ".join(f'"{one}" at bus {units[one]}' for one in same[:_UNITS_NAMED])
    if not tables.has_held_units and (placing := [row for row in rows if row.bus is not None]):
        message = (
            f'this row has a bus, so it adds a unit "{name}" beside the grid file\'s. To change that, write {choices}.'
        )
        return Problem(message, placing[0].file, placing[0].row, "unit_name", "warning")
    message = f'several units of the grid file are named "{name}". Write {choices}.'
    return Problem(message, rows[0].file, rows[0].row, "unknown_generator")


def _without_cost(tables: GridTables, priced: set[str]) -> Iterator[str]:
    def some(units: Sequence[str]) -> str:
        return ", ".join(units[:_UNITS_NAMED]) + (", …" if len(units) > _UNITS_NAMED else "")

    free = [name for name in unpriced_generators(tables) if name not in priced]
    if free and not tables.has_held_units:
        yield (
            f"there is no cost for {some(free)}, so that power is taken as free. "
            "Add costs to the grid file, or a price in a generators table."
        )
    elif free:
        slacks = set(tables.generators["generator"][tables.generators["slack"].eq(True)])
        if held := [name for name in free if name not in slacks]:
            yield f"until a generators table gives them a price, these units stay at the file's output: {some(held)}."
        for name in slacks.intersection(free):
            effect = "it takes the place of every unit that has one" if priced else "energy has a price of 0"
            yield (
                f'the reference unit "{name}" balances the grid, without limit and at no cost, so {effect}. '
                "Give it a price in a generators table."
            )


def _with_units(tables: GridTables, units: Sequence[Unit], priced: set[str]) -> GridTables:
    """The grid file as if it had these units in service, where and within the limits that the table has them."""
    generators = tables.generators.set_index("generator", drop=False)
    for unit in units:
        data = unit.data
        generators.loc[data.name, ["in_service", "bus"]] = True, data.bus
        generators.loc[data.name, ["p_min_mw", "p_max_mw"]] = data.p_min_mw, data.p_max_mw
    # A curve's pieces were made for other limits, and a price takes the place of any cost.
    replaced = priced | {unit.data.name for unit in units if unit.curve}
    costs = tables.costs[~tables.costs["generator"].isin(replaced)]
    return replace(tables, generators=generators.reset_index(drop=True), costs=costs)


def check_branches(inputs: Snapshot, settings: Settings) -> list[Problem]:
    """Every row must name a branch, and one that it switches in must be valid. To cut buses off is only warned of."""
    book = OverrideBook(inputs, BranchOverride, settings.interval_minutes * MINUTE_US)
    problems: list[Problem] = []
    unknown = set()
    for rows in book.by_element().values():
        forms = {(row.circuit, bool(row.rating_mva), bool(row.in_service)): row for row in reversed(rows)}
        for row in forms.values():
            try:
                if row.network in settings.networks:
                    find_branch(inputs.grid(row.network), row)
            except InputError as error:
                problems += error.problems
                unknown.add(row.element)
        *_, last = forms.values()
        for state in in_force_together(rows):
            branch = f"branch {last.from_bus}-{last.to_bus}"
            branch = inputs.grid(last.network).named(branch) if last.network in settings.networks else branch
            problems += _contradictions(state, branch, settings)

    for network in settings.networks:
        rows = [row for row in book.rows if row.network == network and row.element not in unknown]
        if switching := [row for row in rows if row.in_service is not None]:
            problems += _invalid_branches(inputs, network, rows) or _cut_off(inputs, network, switching, settings)
    return list(dict.fromkeys(problems))


def _invalid_branches(inputs: Snapshot, network: str, rows: Sequence[BranchOverride]) -> list[Problem]:
    tables = inputs.grid(network)
    branches = tables.branches
    idle = ~(branches["in_service"] & (branches["from_closed"] | branches["to_closed"])).to_numpy()
    closing = {row.element: row for row in rows if row.in_service}
    causes = {branches["element"].iloc[at]: row for row in closing.values() if idle[at := find_branch(tables, row)]}
    if not causes:
        return []
    return _invalid_in_service(inputs, network, replace(tables, branches=switched(tables, closing.values())), causes)


def _invalid_in_service(
    inputs: Snapshot, network: str, tables: GridTables, causes: Mapping[str, _Row]
) -> list[Problem]:
    """The errors of a grid in which these rows have brought elements into service, each under its label."""
    from flexclear.expectations.grids import GridFile, check_grids

    (found,) = check_grids([GridFile(tables, grid_file(inputs, network), feeder=network != TRANSMISSION)])
    problems = []
    for fault in found:
        if fault.severity == "error":
            row = causes[max(causes, key=lambda label: f"{label} " in fault.message)]
            message = f"this row brings into service what is not valid. {fault}"
            problems.append(Problem(message, row.file, row.row, fault.code))
    return problems


def _cut_off(inputs: Snapshot, network: str, switching: Sequence[BranchOverride], settings: Settings) -> list[Problem]:
    tables, seen, problems = inputs.grid(network), set(), []
    for state in in_force_together(switching):
        closed = frozenset({row.element: row.in_service for row in state}.items())
        if closed in seen:
            continue
        seen.add(closed)
        supplied = build_grid(network, tables, feeder=network != TRANSMISSION, overrides=state).nodes
        if lost := [bus for bus in bus_numbers(tables) if bus not in supplied]:
            opened = [row for row in state if not row.in_service]
            cause = next((r for r in reversed(opened) if (r.from_bus in lost) != (r.to_bus in lost)), opened[-1])
            start = max(row.start for row in state)
            when = f" from {show_time(instant(start), settings.timezone)}" if start > LONG_AGO else ""
            message = (
                f'the outage of branch {cause.from_bus}-{cause.to_bus} cuts off {name_buses(lost)} of "{network}"'
                f"{when}. While it lasts, load there is unserved, and bids and generators there are left out."
            )
            problems.append(Problem(tables.named(message), cause.file, cause.row, "island", "warning"))
    return problems


def grid_file(inputs: Snapshot, network: str) -> str:
    return next(entry.file for entry in inputs.entries[GRIDS] if entry.source == network)


def _contradictions(state: Sequence[_Row], element: str, settings: Settings) -> Iterator[Problem]:
    """Two rows that give one thing two values, where neither is newer nor lies within the other's time."""
    distinct = {(row.start, row.end, row.issued_at, *row.changes.items()): row for row in state}
    for weaker, stronger in combinations(distinct.values(), 2):
        within = weaker.start <= stronger.start and stronger.end <= weaker.end
        same_span = (weaker.start, weaker.end) == (stronger.start, stronger.end)
        if weaker.issued_at != stronger.issued_at or (within and not same_span):
            continue
        first, second = weaker.changes, stronger.changes
        if differing := [name for name in first if name in second and first[name] != second[name]]:
            start = max(weaker.start, stronger.start)
            when = f" at {show_time(instant(start), settings.timezone)}" if start > LONG_AGO else ""
            message = (
                f"this row and {weaker.file}, row {weaker.row} give {element} a different {differing[0]}{when}. "
                "Remove one, or give them times that do not overlap."
            )
            yield Problem(message, stronger.file, stronger.row, "conflict")
