"""A market's grids and generators in one interval: the grid files', under the overrides in force."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from math import inf

from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import DAY_US, FOREVER, MINUTE_US, micros
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.models.market.window import Generator, Period
from flexclear.models.network.grid import Grid
from flexclear.tasks.grids.build import build_grid, bus_numbers, busless_grid
from flexclear.tasks.grids.override_book import BranchOverride, GeneratorOverride, OverrideBook
from flexclear.tasks.grids.units import Unit, file_units, out_of_service, overridden

# Where a market has no transmission, this supplies the feeders whatever they draw. No result shows it.
SUPPLY = Generator("supply", 0, 0, -inf, inf, (0.0,), q_min_mvar=-inf, q_max_mvar=inf)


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
        self._units = lru_cache(16)(self._build_units)
        self._busless = {name: busless_grid(name) for name in (TRANSMISSION, *settings.networks)}

    def overrides(self, start: datetime, known_at: datetime | None) -> Overrides:
        """Those for an interval that were issued by `known_at`, or ever."""
        time, known = micros(start), micros(known_at) if known_at else FOREVER
        generators, branches = self._books(time // DAY_US)
        return Overrides(generators.in_force(time, known), branches.in_force(time, known))

    def grids(self, overrides: Overrides) -> dict[str, Grid]:
        """By network; transmission is first, even if there is none. A feeder is cut off with its coupling bus."""
        own = defaultdict(list)
        for row in overrides.branches:
            own[row.network].append(row)
        grids = self._busless | {name: self._grid(name, tuple(own[name])) for name in self._settings.networks}
        if self._settings.transmission:
            above = grids[TRANSMISSION].nodes
            grids |= {one.name: self._busless[one.name] for one in self._settings.feeders if one.pcc_bus not in above}
        return grids

    def units(self, overrides: Overrides) -> tuple[tuple[Unit, ...], Mapping[str, float]]:
        """The grid file's units and then those that the table adds; and the initial MW that the table gives."""
        return self._units(overrides.generators)

    def with_same_generators(self, periods: list[Period]) -> list[Period]:
        """A unit that the table adds for only some of these periods is out of service in the others."""
        if len({tuple(unit.name for unit in period.generators) for period in periods}) == 1:
            return periods
        in_file = len(self._units(())[0])
        added = {unit.name: unit for period in reversed(periods) for unit in period.generators[in_file:]}
        aligned = []
        for period in periods:
            grid = period.transmission.grid
            units = {
                name: out_of_service(replace(unit, node=grid.nodes.get(unit.bus, grid.slack), schedule_mw=None))
                for name, unit in sorted(added.items())
            }
            units |= {unit.name: unit for unit in period.generators[in_file:]}
            aligned.append(replace(period, generators=(*period.generators[:in_file], *units.values())))
        return aligned

    def _books_of_day(self, day: int) -> tuple[OverrideBook[GeneratorOverride], OverrideBook[BranchOverride]]:
        times = self._settings.interval_minutes * MINUTE_US, day * DAY_US, (day + 1) * DAY_US
        return OverrideBook(self._inputs, GeneratorOverride, *times), OverrideBook(self._inputs, BranchOverride, *times)

    def _build_grid(self, name: str, rows: tuple[BranchOverride, ...]) -> Grid:
        tables, limits = self._inputs.grid(name), self._settings.networks[name].voltage_limits_pu
        return build_grid(name, tables, feeder=name != TRANSMISSION, voltage_limits_pu=limits, overrides=rows)

    @cached_property
    def _in_file(self) -> tuple[dict[str, Unit], frozenset[int]]:
        tables = self._inputs.grid(TRANSMISSION)
        return file_units(tables), frozenset(bus_numbers(tables))

    def _build_units(self, rows: tuple[GeneratorOverride, ...]) -> tuple[tuple[Unit, ...], dict[str, float]]:
        if not self._settings.transmission:
            return (), {}
        own = defaultdict(list)
        for row in rows:
            own[row.generator].append(row)
        in_file, buses = self._in_file
        units = {name: unit for name, unit in in_file.items() if unit.bus in buses}
        for name in sorted(own):
            if unit := placed(in_file.get(name), own[name], buses):
                units[name] = unit
        return tuple(units.values()), {row.generator: row.initial_mw for row in rows if row.initial_mw is not None}


def placed(unit: Unit | None, rows: Sequence[GeneratorOverride], buses: frozenset[int]) -> Unit | None:
    """A unit under its rows, or None if they leave it at a bus that the grid file has out of service."""
    unit = overridden(unit, rows)
    if unit.bus in buses:
        return unit
    if asking := [row for row in rows if row.bus is not None or (unit.running and (row.in_service or row.p_max_mw))]:
        message = f'generator "{unit.data.name}" would be at bus {unit.bus}, which is not in service in transmission.'
        raise InputError(Problem(f"{message} Give it another bus.", asking[-1].file, asking[-1].row, "unknown_bus"))
    return None
