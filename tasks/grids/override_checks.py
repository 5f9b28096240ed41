"""Checks of the generators and branches tables for what no single row shows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from flexclear.data_lake.config.settings import TRANSMISSION, Settings, nearest
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import LONG_AGO, MINUTE_US, instant
from flexclear.data_lake.store.input_store import GRIDS
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import show_time
from flexclear.tasks.grids.build import build_grid, find_branch, grid_generators, unpriced_generators
from flexclear.tasks.grids.in_force import overridden
from flexclear.tasks.grids.override_book import (
    BranchOverride,
    GeneratorOverride,
    OverrideBook,
    in_force_together,
)

_UNITS_NAMED = 8  # in one message


def check_generators(inputs: Snapshot, settings: Settings) -> list[Problem]:
    """Every unit must make sense at every time."""
    tables = inputs.grid(TRANSMISSION)
    book = OverrideBook(inputs, GeneratorOverride, settings.interval_minutes * MINUTE_US)
    problems = []
    always_priced = {row.generator for row in book.rows if row.price is not None}
    if free := [name for name in unpriced_generators(tables) if name not in always_priced]:
        file = next(entry.file for entry in inputs.entries[GRIDS] if entry.source == TRANSMISSION)
        named = ", ".join(free[:_UNITS_NAMED]) + (", …" if len(free) > _UNITS_NAMED else "")
        message = (
            f"there is no cost for {named}, so that power is taken as free. "
            "Add costs to the grid file, or a price in a generators table."
        )
        problems.append(Problem(message, file, code="no_cost", severity="warning"))
    if not book.rows:
        return problems
    try:
        grid = build_grid(TRANSMISSION, tables, feeder=False)
    except InputError as error:
        return [*problems, *error.problems]
    units = {unit.name: unit for unit in grid_generators(tables, grid)}
    for rows in book.by_element().values():
        name = rows[0].generator
        for state in in_force_together(rows):
            problems += _contradictions(state, f'generator "{name}"', settings)
            try:
                overridden(units.get(name), state, grid)
            except InputError as error:
                hint = nearest(name, list(units)) if name not in units else ""
                problems += [replace(problem, message=problem.message + hint) for problem in error.problems]
    return list(dict.fromkeys(problems))


def check_branches(inputs: Snapshot, settings: Settings) -> list[Problem]:
    """Every row must name a branch, and no switching state may leave an island."""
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
            problems += _contradictions(state, f"branch {last.from_bus}-{last.to_bus}", settings)

    for network in settings.networks:
        switching = [row for row in book.rows if row.network == network and row.in_service is not None]
        seen = set()
        for state in in_force_together([row for row in switching if row.element not in unknown]):
            closed = frozenset({row.element: row.in_service for row in state}.items())
            if closed not in seen:
                seen.add(closed)
                try:
                    build_grid(network, inputs.grid(network), feeder=network != TRANSMISSION, overrides=state)
                except InputError as error:
                    problems += error.problems
    return list(dict.fromkeys(problems))


def _contradictions(
    state: Sequence[GeneratorOverride | BranchOverride], element: str, settings: Settings
) -> Iterator[Problem]:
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
