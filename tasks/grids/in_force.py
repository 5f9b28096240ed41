"""A market's grids and generators in one interval: the grid files', under the overrides in force."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache, partial
from typing import TypeVar

from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import DAY_US, FOREVER, MINUTE_US, micros
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.models.market.window import Generator, Period
from flexclear.models.network.grid import Grid
from flexclear.tasks.grids.build import build_grid, grid_generators
from flexclear.tasks.grids.override_book import BranchOverride, GeneratorOverride, OverrideBook

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Overrides:
    """The rows in force in one interval, in rising precedence."""

    generators: tuple[GeneratorOverride, ...] = ()
    branches: tuple[BranchOverride, ...] = ()

    def under(self, stronger: "Overrides") -> "Overrides":
        return Overrides(self.generators + stronger.generators, self.branches + stronger.branches)


class GridsInForce:
    """Most intervals share their grids and generators, so each is built once."""

    def __init__(self, inputs: Snapshot, settings: Settings) -> None:
        self._inputs, self._settings = inputs, settings
        self._books = lru_cache(3)(self._books_of_day)
        self._grid = lru_cache(16 + 4 * len(settings.networks))(self._build_grid)
        self._file_generators = lru_cache(16)(partial(grid_generators, inputs.grid(TRANSMISSION)))
        self._generators = lru_cache(16)(self._build_generators)

    def overrides(self, start: datetime, known_at: datetime | None) -> Overrides:
        """Those for an interval that were issued by `known_at`, or ever."""
        time, known = micros(start), micros(known_at) if known_at else FOREVER
        generators, branches = self._books(time // DAY_US)
        return Overrides(generators.in_force(time, known), branches.in_force(time, known))

    def grids(self, overrides: Overrides) -> dict[str, Grid]:
        """By network."""
        own = defaultdict(list)
        for row in overrides.branches:
            own[row.network].append(row)
        return {name: self._grid(name, tuple(own[name])) for name in self._settings.networks}

    def generators(self, transmission: Grid, overrides: Overrides) -> tuple[tuple[Generator, ...], Mapping[str, float]]:
        """The grid file's units and then those that the table adds; and the initial MW that the table gives."""
        return self._generators(transmission, overrides.generators)

    def with_same_generators(self, periods: list[Period]) -> list[Period]:
        """A unit that the table adds for only some of these periods is out of service in the others."""
        if len({tuple(unit.name for unit in period.generators) for period in periods}) == 1:
            return periods
        in_file = len(self._file_generators(periods[0].transmission.grid))
        added = {unit.name: unit for period in reversed(periods) for unit in period.generators[in_file:]}
        aligned = []
        for period in periods:
            nodes = period.transmission.grid.nodes
            units = {name: _out_of_service(replace(unit, node=nodes[unit.bus])) for name, unit in sorted(added.items())}
            units |= {unit.name: unit for unit in period.generators[in_file:]}
            aligned.append(replace(period, generators=(*period.generators[:in_file], *units.values())))
        return aligned

    def _books_of_day(self, day: int) -> tuple[OverrideBook[GeneratorOverride], OverrideBook[BranchOverride]]:
        times = self._settings.interval_minutes * MINUTE_US, day * DAY_US, (day + 1) * DAY_US
        return OverrideBook(self._inputs, GeneratorOverride, *times), OverrideBook(self._inputs, BranchOverride, *times)

    def _build_grid(self, name: str, rows: tuple[BranchOverride, ...]) -> Grid:
        tables, limits = self._inputs.grid(name), self._settings.networks[name].voltage_limits_pu
        return build_grid(name, tables, feeder=name != TRANSMISSION, voltage_limits_pu=limits, overrides=rows)

    def _build_generators(
        self, grid: Grid, rows: tuple[GeneratorOverride, ...]
    ) -> tuple[tuple[Generator, ...], dict[str, float]]:
        own = defaultdict(list)
        for row in rows:
            own[row.generator].append(row)
        units = {unit.name: unit for unit in self._file_generators(grid)}
        for name in sorted(own):
            units[name] = overridden(units.get(name), own[name], grid)
        return tuple(units.values()), {row.generator: row.initial_mw for row in rows if row.initial_mw is not None}


def overridden(unit: Generator | None, rows: Sequence[GeneratorOverride], grid: Grid) -> Generator:
    """A unit under its rows, in rising precedence. `unit` is the grid file's, or None for one that the table adds."""
    unit = unit or _new_unit(rows)
    bus = _last((row.bus for row in rows), unit.bus)
    if bus not in grid.nodes:
        raise InputError(Problem(f"bus {bus} is not in the transmission network.", rows[-1].file, rows[-1].row))
    unit = replace(
        unit,
        bus=bus,
        node=grid.nodes[bus],
        p_min_mw=_last((row.p_min_mw for row in rows), unit.p_min_mw),
        p_max_mw=_last((row.p_max_mw for row in rows), unit.p_max_mw),
        ramp_up_mw_per_h=_last((row.ramp_up_mw_per_h for row in rows), unit.ramp_up_mw_per_h),
        ramp_down_mw_per_h=_last((row.ramp_down_mw_per_h for row in rows), unit.ramp_down_mw_per_h),
    )
    if prices := [row.price for row in rows if row.price is not None]:
        unit = replace(unit, prices=(prices[-1],), breaks_mw=(), no_load_cost=0.0)

    # A maximum of 0 is an outage, unless a row as strong gives a minimum too.
    limits = [row for row in rows if row.p_max_mw is not None or row.p_min_mw]
    if limits and limits[-1].p_max_mw == 0 and not limits[-1].p_min_mw:
        return _out_of_service(unit)
    if unit.p_min_mw > unit.p_max_mw:
        message = (
            f'generator "{unit.name}" would have a minimum of {unit.p_min_mw:g} MW, above its maximum of '
            f"{unit.p_max_mw:g} MW. Give both p_min_mw and p_max_mw."
        )
        raise InputError(Problem(message, (limits or rows)[-1].file, (limits or rows)[-1].row, "minimum_above_maximum"))
    return unit


def _new_unit(rows: Sequence[GeneratorOverride]) -> Generator:
    """A blank, once it is certain that the rows will fill it in."""
    last, given = rows[-1], {column for row in rows for column in row.changes}
    if missing := ", ".join(column for column in ("bus", "p_max_mw", "price") if column not in given):
        message = f'generator "{last.generator}" is not in the grid file, so it is a new unit, and needs {missing}.'
        raise InputError(Problem(message, last.file, last.row, "unknown_generator"))
    return Generator(last.generator, bus=0, node=0, p_min_mw=0.0, p_max_mw=0.0, prices=())


def _last(cells: Iterable[_Value | None], otherwise: _Value) -> _Value:
    """The last that is not empty."""
    given = [cell for cell in cells if cell is not None]
    return given[-1] if given else otherwise


def _out_of_service(unit: Generator) -> Generator:
    return replace(unit, p_min_mw=0.0, p_max_mw=0.0, q_min_mvar=0.0, q_max_mvar=0.0, no_load_cost=0.0, v_set_pu=None)
