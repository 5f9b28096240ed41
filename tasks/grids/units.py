"""A transmission unit with all its data, and the Generator that one interval makes of it."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from math import inf
from typing import TypeVar

import pandas as pd

from flexclear.data_lake import tolerances
from flexclear.data_lake.decoding.technology import technology
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.costs import fine_reach_mw, polynomial_cost
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.models.market.window import Generator
from flexclear.models.network.grid import Grid
from flexclear.tasks.grids.override_book import GeneratorOverride

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Unit:
    """It keeps its data while it is out, so that it has them when it comes back."""

    data: Generator  # as it is when it runs, but for its node and a curve's pieces
    running: bool
    kind: str  # pv, wind, other or external
    curve: tuple[float, ...] = ()  # a polynomial cost, highest power first
    retired: bool = False  # out in the grid file, and not brought back
    follows_forecast: bool = False  # fixed by the grid file, so that a forecast of its kind is its output
    priced_limits: tuple[float, float] | None = None  # of a unit that is held, for when it has a price

    @property
    def bus(self) -> int:
        return self.data.bus

    @property
    def is_fixed_and_unknown(self) -> bool:
        return self.running and self.kind == "other" and self.data.p_min_mw == self.data.p_max_mw > 0

    def capped(self, forecast_mw: float) -> "Unit":
        """Under a forecast of the PV or wind that it has."""
        if self.follows_forecast:
            return replace(self, data=replace(self.data, p_min_mw=forecast_mw, p_max_mw=forecast_mw))
        high = min(self.data.p_max_mw, forecast_mw)
        return replace(self, data=replace(self.data, p_min_mw=min(self.data.p_min_mw, high), p_max_mw=high))

    def generator(self, grid: Grid, demand_mw: float) -> Generator:
        """In an interval with this grid and this demand in all. It is out if its bus is cut off."""
        running = self.running and self.bus in grid.nodes
        reach_mw = fine_reach_mw(self.data.p_min_mw, self.data.p_max_mw, demand_mw) if running and self.curve else inf
        return _generator(self, running, grid.nodes.get(self.bus, grid.slack), reach_mw)


@lru_cache(maxsize=8192)
def _generator(unit: Unit, running: bool, node: int, reach_mw: float) -> Generator:
    data = replace(unit.data, node=node)
    if not running:
        return out_of_service(data)
    if not unit.curve:
        return data
    cost = polynomial_cost(unit.curve, data.p_min_mw, data.p_max_mw, reach_mw)
    if any(after < before - tolerances.SAME_PRICE for before, after in pairwise(cost.prices)):
        raise InputError(
            f'The cost of generator "{data.name}" gets cheaper as its output rises between {data.p_min_mw:g} and '
            f"{data.p_max_mw:g} MW. Correct it in the grid file, or give the unit a price."
        )
    return replace(data, prices=cost.prices, breaks_mw=cost.breaks_mw, no_load_cost=cost.no_load)


def out_of_service(unit: Generator) -> Generator:
    return replace(unit, p_min_mw=0.0, p_max_mw=0.0, q_min_mvar=0.0, q_max_mvar=0.0, no_load_cost=0.0, v_set_pu=None)


def file_units(tables: GridTables) -> dict[str, Unit]:
    """By name, with those at buses that are out of service."""
    pieces: dict[str, list[tuple[float, float]]] = {}
    for piece in tables.costs.dropna(subset="price").itertuples():
        pieces.setdefault(piece.generator, []).append((piece.from_mw, piece.price))
    units = {}
    for row in tables.generators.itertuples():
        starts, prices = zip(*pieces.get(row.generator, [(0.0, 0.0)]), strict=True)
        data = Generator(
            name=row.generator,
            bus=row.bus,
            node=0,
            p_min_mw=row.p_min_mw,
            p_max_mw=row.p_max_mw,
            prices=prices,
            breaks_mw=starts[1:],
            no_load_cost=row.no_load_cost if pd.notna(row.no_load_cost) else 0.0,
            q_min_mvar=row.q_min_mvar,
            q_max_mvar=row.q_max_mvar,
            v_set_pu=row.v_set_pu if row.v_set_pu > 0 else None,
        )
        curve = tuple(json.loads(row.curved_cost)) if pd.notna(row.curved_cost) else ()
        running, limits = bool(row.in_service), None
        if row.held:
            limits = row.p_min_mw, row.p_max_mw
            data = replace(data, p_min_mw=-inf if row.slack else row.p_mw, p_max_mw=inf if row.slack else row.p_mw)
        units[row.generator] = Unit(data, running, row.kind, curve, not running, data.p_min_mw == data.p_max_mw, limits)
    return units


def overridden(unit: Unit | None, rows: Sequence[GeneratorOverride]) -> Unit:
    """A unit under its rows, in rising precedence. `unit` is the grid file's, or None for one that the table adds."""
    unit = unit or _new_unit(rows)
    prices = [row.price for row in rows if row.price is not None]
    if unit.priced_limits and prices:
        low, high = unit.priced_limits
        unit = replace(unit, data=replace(unit.data, p_min_mw=low, p_max_mw=high), follows_forecast=low == high)
    running, retired, data = unit.running, unit.retired, unit.data
    stays = unit.priced_limits is not None and not prices and unit.follows_forecast
    low, high, limiting = -inf if stays else data.p_min_mw, inf if stays else data.p_max_mw, None
    for row in rows:
        least, most = row.limits
        if least is not None or most is not None:
            low, high, limiting = _last([least], low), _last([most], high), row
        if row.is_outage:
            running = False
        elif row.in_service or row.p_max_mw is not None:
            running, retired = True, False
        elif not running and (row.p_min_mw or 0) < 0:  # a pump, whose maximum is 0
            running, retired, high = True, False, 0.0
    if stays and low <= high:  # as near to the file's output as the table's limits let it
        low = high = min(max(data.p_max_mw, low), high)
    data = replace(
        data,
        bus=_last((row.bus for row in rows), data.bus),
        p_min_mw=low,
        p_max_mw=high,
        ramp_up_mw_per_h=_last((row.ramp_up_mw_per_h for row in rows), data.ramp_up_mw_per_h),
        ramp_down_mw_per_h=_last((row.ramp_down_mw_per_h for row in rows), data.ramp_down_mw_per_h),
        schedule_mw=_last((row.schedule_mw for row in rows), data.schedule_mw),
    )
    curve = unit.curve
    if prices:
        data, curve = replace(data, prices=(prices[-1],), breaks_mw=(), no_load_cost=0.0), ()
    if running and limiting and low > high:
        message = (
            f'generator "{data.name}" would have a minimum of {low:g} MW, above its maximum of {high:g} MW. '
            "Give both p_min_mw and p_max_mw."
        )
        raise InputError(Problem(message, limiting.file, limiting.row, "minimum_above_maximum"))
    kind = _last((row.kind for row in rows), unit.kind)
    return Unit(data, running, kind, curve, retired, unit.follows_forecast and not limiting)


def _new_unit(rows: Sequence[GeneratorOverride]) -> Unit:
    """A blank, once it is certain that the rows will fill it in. Its name may say that it is PV or wind."""
    last, given = rows[-1], {column for row in rows for column in row.changes}
    if missing := ", ".join(column for column in ("bus", "p_max_mw", "price") if column not in given):
        message = f'generator "{last.generator}" is not in the grid file, so it is a new unit, and needs {missing}.'
        raise InputError(Problem(message, last.file, last.row, "unknown_generator"))
    blank = Generator(last.generator, bus=0, node=0, p_min_mw=0.0, p_max_mw=0.0, prices=())
    return Unit(blank, True, technology(last.generator))


def _last(cells: Iterable[_Value | None], otherwise: _Value) -> _Value:
    """The last that is not empty."""
    given = [cell for cell in cells if cell is not None]
    return given[-1] if given else otherwise
