"""The generators and branches tables: which rows are in force, and what they make of the grid file's."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION, Settings, nearest
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, MINUTE_US, instant, slices
from flexclear.data_lake.store.input_store import GRIDS
from flexclear.data_lake.store.snapshot import Snapshot, records
from flexclear.data_lake.times import show_time
from flexclear.models.market.window import Generator
from flexclear.models.network.grid import Grid
from flexclear.tasks.grids.build import BranchOverride, build_grid, find_branch, grid_generators, unpriced_generators

Row = Any  # a named tuple of the table's columns, with file and row
_AS_GIVEN = ("p_min_mw", "p_max_mw", "ramp_up_mw_per_h", "ramp_down_mw_per_h")
_FIELDS = {"generators": ("bus", *_AS_GIVEN, "price", "initial_mw"), "branches": ("rating_mva", "in_service")}


def _generator(row: Row) -> Hashable:
    return row.generator


def _branch(row: Row) -> Hashable:
    return row.network, min(row.from_bus, row.to_bus), max(row.from_bus, row.to_bus), row.circuit or 1


_SUBJECT: dict[str, Callable[[Row], Hashable]] = {"generators": _generator, "branches": _branch}


class Schedule:
    """One table's rows within a span. A row that covers part of an interval holds for all of it."""

    def __init__(self, inputs: Snapshot, table: str, step: int, start: int = LONG_AGO, end: int = FOREVER) -> None:
        frame = inputs.rows(table, start, end)
        frame["start"] = frame["start"].where(frame["start"] == LONG_AGO, frame["start"] // step * step)
        frame["end"] = frame["end"].where(frame["end"] == FOREVER, -(-frame["end"] // step) * step)
        self.table = table
        self.rows = sorted(records(frame), key=_strength)
        self._times = np.array([(row.start, row.end, row.issued_at) for row in self.rows], np.int64).reshape(-1, 3).T

    def in_force(self, start: int, known_at: int) -> tuple[Row, ...]:
        """The rows for the interval at `start`, weakest first."""
        if not self.rows:
            return ()
        starts, ends, issued = self._times
        found = np.flatnonzero((starts <= start) & (start < ends) & (issued <= known_at))
        return self.newest([self.rows[at] for at in found])

    def newest(self, rows: Sequence[Row]) -> tuple[Row, ...]:
        """Without the rows of which there is a newer version."""
        subject = _SUBJECT[self.table]
        latest = {(subject(row), row.start, row.end): row.issued_at for row in rows}
        return tuple(row for row in rows if latest[subject(row), row.start, row.end] == row.issued_at)

    def states(self, rows: Sequence[Row]) -> Iterator[tuple[Row, ...]]:
        """Each set of these rows that is in force together at some time."""
        for _, _, covering in slices((row.start, row.end) for row in rows):
            yield self.newest([rows[at] for at in covering])

    def by_subject(self) -> dict[Hashable, list[Row]]:
        grouped = defaultdict(list)
        for row in self.rows:
            grouped[_SUBJECT[self.table](row)].append(row)
        return grouped


def _strength(row: Row) -> tuple[object, ...]:
    """A row for a stated time beats a standing one, then a newer beats an older, then a shorter beats a longer."""
    timed = row.start > LONG_AGO or row.end < FOREVER
    return timed, row.issued_at, row.start - row.end, row.start, row.file, row.row or 0


def merged(rows: Iterable[Row], table: str) -> dict[str, Any]:
    """Each row overrides what it gives."""
    return {name: getattr(row, name) for row in rows for name in _FIELDS[table] if getattr(row, name) is not None}


def overridden(unit: Generator | None, name: str, rows: Sequence[Row], grid: Grid) -> Generator:
    """A unit under its rows in force. `unit` is the grid file's, or None for one that the table adds."""
    given = merged(rows, "generators")
    if unit is None:
        if missing := [column for column in ("bus", "p_max_mw", "price") if column not in given]:
            message = (
                f'generator "{name}" is not in the grid file, so it is a new unit, and needs {", ".join(missing)}.'
            )
            raise InputError(Problem(message, rows[-1].file, rows[-1].row, "unknown_generator"))
        unit = Generator(name, given["bus"], 0, 0.0, 0.0, (given["price"],))
    changes = {column: float(given[column]) for column in _AS_GIVEN if column in given}
    if "price" in given:
        changes |= {"prices": (given["price"],), "breaks_mw": (), "no_load_cost": 0.0}  # type: ignore[dict-item]
    bus = given.get("bus", unit.bus)
    if bus not in grid.nodes:
        raise InputError(Problem(f"bus {bus} is not in the transmission network.", rows[-1].file, rows[-1].row))
    result = replace(unit, bus=bus, node=grid.nodes[bus], **changes)  # type: ignore[arg-type]

    # A maximum of 0 is an outage, unless a row as strong gives a minimum too.
    limits = [row for row in rows if row.p_max_mw is not None or row.p_min_mw]
    if limits and limits[-1].p_max_mw == 0 and not limits[-1].p_min_mw:
        return out_of_service(result)
    if result.p_min_mw > result.p_max_mw:
        message = (
            f'generator "{name}" would have a minimum of {result.p_min_mw:g} MW, above its maximum of '
            f"{result.p_max_mw:g} MW. Give both p_min_mw and p_max_mw."
        )
        raise InputError(Problem(message, (limits or rows)[-1].file, (limits or rows)[-1].row, "minimum_above_maximum"))
    return result


def out_of_service(unit: Generator) -> Generator:
    return replace(unit, p_min_mw=0.0, p_max_mw=0.0, q_min_mvar=0.0, q_max_mvar=0.0, no_load_cost=0.0, v_set_pu=None)


def branch_override(row: Row) -> BranchOverride:
    return BranchOverride(row.from_bus, row.to_bus, row.circuit, row.rating_mva, row.in_service, row.file, row.row)


def check_generators(inputs: Snapshot, settings: Settings) -> list[Problem]:
    """What no single row shows: every unit must make sense at every time."""
    tables = inputs.grid(TRANSMISSION)
    schedule = Schedule(inputs, "generators", settings.interval_minutes * MINUTE_US)
    subjects = schedule.by_subject()
    problems = []
    always_priced = {row.generator for row in schedule.rows if row.price is not None}
    if free := [name for name in unpriced_generators(tables) if name not in always_priced]:
        file = next(entry.file for entry in inputs.entries[GRIDS] if entry.source == TRANSMISSION)
        message = (
            f"there is no cost for {', '.join(free[:8])}{', …' if len(free) > 8 else ''}, so that power is taken as "
            "free. Add costs to the grid file, or a price in a generators table."
        )
        problems.append(Problem(message, file, code="no_cost", severity="warning"))
    if not subjects:
        return problems
    try:
        grid = build_grid(TRANSMISSION, tables, feeder=False)
    except InputError as error:
        return [*problems, *error.problems]
    units = {unit.name: unit for unit in grid_generators(tables, grid)}
    for name, rows in subjects.items():
        for state in schedule.states(rows):
            problems += _contradictions(state, "generators", f'generator "{name}"', settings)
            try:
                overridden(units.get(str(name)), str(name), state, grid)
            except InputError as error:
                hint = nearest(str(name), list(units)) if name not in units else ""
                problems += [replace(problem, message=problem.message + hint) for problem in error.problems]
    return list(dict.fromkeys(problems))


def check_branches(inputs: Snapshot, settings: Settings) -> list[Problem]:
    """Every row must name a branch, and no switching state may leave an island."""
    schedule = Schedule(inputs, "branches", settings.interval_minutes * MINUTE_US)
    problems: list[Problem] = []
    unknown = set()
    for rows in schedule.by_subject().values():
        forms = {(row.circuit, bool(row.rating_mva), bool(row.in_service)): row for row in reversed(rows)}
        for row in forms.values():
            try:
                if row.network in settings.networks:
                    find_branch(inputs.grid(row.network), branch_override(row))
            except InputError as error:
                problems += error.problems
                unknown.add(_branch(row))
        for state in schedule.states(rows):
            problems += _contradictions(state, "branches", f"branch {row.from_bus}-{row.to_bus}", settings)

    for network in settings.networks:
        switching = [row for row in schedule.rows if row.network == network and row.in_service is not None]
        seen = set()
        for state in schedule.states([row for row in switching if _branch(row) not in unknown]):
            closed = frozenset({_branch(row): row.in_service for row in state}.items())
            if closed not in seen:
                seen.add(closed)
                overrides = [branch_override(row) for row in state]
                try:
                    build_grid(network, inputs.grid(network), feeder=network != TRANSMISSION, overrides=overrides)
                except InputError as error:
                    problems += error.problems
    return list(dict.fromkeys(problems))


def _contradictions(state: Sequence[Row], table: str, subject: str, settings: Settings) -> Iterator[Problem]:
    """Two rows that give one thing two values, where neither is newer nor lies within the other's time."""
    distinct = {(row.start, row.end, row.issued_at, *merged([row], table).items()): row for row in state}
    for weaker, stronger in combinations(distinct.values(), 2):
        within = weaker.start <= stronger.start and stronger.end <= weaker.end
        if weaker.issued_at != stronger.issued_at or (within and _strength(weaker)[2] != _strength(stronger)[2]):
            continue
        first, second = merged([weaker], table), merged([stronger], table)
        if differing := [name for name in first if name in second and first[name] != second[name]]:
            start = max(weaker.start, stronger.start)
            when = f" at {show_time(instant(start), settings.timezone)}" if start > LONG_AGO else ""
            message = (
                f"this row and {weaker.file}, row {weaker.row} give {subject} a different {differing[0]}{when}. "
                "Remove one, or give them times that do not overlap."
            )
            yield Problem(message, stronger.file, stronger.row, "conflict")
