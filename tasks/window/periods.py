"""Building one Period of a window from forecast values, whatever their origin."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION, FeederSettings, Settings, Shares
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import DAY_US, FOREVER, MINUTE_US, micros
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.offers import admit, trim_reason
from flexclear.expectations.verdicts import left_out
from flexclear.models.market.window import Bid, Direction, Feeder, Generator, Network, Period
from flexclear.models.network.grid import Grid, Ints
from flexclear.tasks.grids.build import BranchOverride, build_grid, grid_generators, head_voltage_pu
from flexclear.tasks.grids.overrides import Schedule, branch_override, merged, out_of_service, overridden
from flexclear.tasks.window.bid_book import BidBook, Row, Standing
from flexclear.tasks.window.injections import KINDS, BusPower, Injections
from flexclear.tasks.window.label_history import History
from flexclear.tasks.window.series import Series, Values


@dataclass(frozen=True)
class _NotedBid:
    start: datetime
    bid_id: str
    provider: str
    network: str
    bus: int
    kind: str
    direction: str
    price: float
    file: str
    row: int | None
    reason: str


@dataclass(frozen=True)
class RejectedBid(_NotedBid):
    """A valid bid that one interval cannot use."""

    quantity_mw: float
    code: str

    @property
    def problem(self) -> Problem:
        return left_out(self.reason, self.bid_id, self.file, self.row, self.code)


@dataclass(frozen=True)
class TrimmedBid(_NotedBid):
    """A bid cut to the forecast at its bus. At 0 MW it is not in the Period."""

    offered_mw: float
    mw: float

    @property
    def problem(self) -> Problem:
        message = f'bid "{self.bid_id}" was trimmed from {self.offered_mw:g} to {self.mw:g} MW: {self.reason}.'
        return Problem(message, self.file, self.row, "trimmed", "warning")


@dataclass(frozen=True, eq=False)
class BuiltPeriod:
    period: Period
    initial_mw: dict[str, float]  # as the generators table gives it
    rejected: tuple[RejectedBid, ...]
    trimmed: tuple[TrimmedBid, ...]
    notes: tuple[str, ...]


class _SameValues:
    """Makes values a cache key."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self._key = (id(values.series), values.p_mw.tobytes(), values.q_mvar.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameValues) and self._key == other._key


class PeriodBuilder:
    """Successive windows share most of their periods, and all share their grids: each is built once."""

    def __init__(self, inputs: Snapshot, settings: Settings) -> None:
        self._inputs, self._settings = inputs, settings
        self._bids = BidBook(inputs, settings)
        pcc_buses = {feeder.pcc_bus for feeder in settings.feeders}
        self.injections = {
            name: Injections(name, inputs.grid(name), pcc_buses if name == TRANSMISSION else ())
            for name in settings.networks
        }
        step = settings.interval_minutes * MINUTE_US
        self._schedule = lru_cache(6)(
            lambda table, day: Schedule(inputs, table, step, day * DAY_US, (day + 1) * DAY_US)
        )
        self._grid = lru_cache(16 + 4 * len(settings.networks))(self._build_grid)
        self._file_generators = lru_cache(16)(partial(grid_generators, inputs.grid(TRANSMISSION)))
        self._generators = lru_cache(16)(self._build_generators)
        self._period = lru_cache(2 * settings.look_ahead * (settings.scenarios + 1))(self._build)

    def build(self, start: datetime, values: Values, window_start: datetime, history: History) -> BuiltPeriod:
        """The interval at `start` under these values, with the bids and overrides known to that window."""
        time, known_at = micros(start), micros(window_start - self._settings.gate_closure)
        return self._period(
            start,
            _SameValues(values),
            self._bids.standing(time, known_at),
            tuple(self._bids.unmet_links(time, micros(window_start), known_at, history)),
            self._schedule("generators", time // DAY_US).in_force(time, known_at),
            self._schedule("branches", time // DAY_US).in_force(time, known_at),
        )

    def offers(self, start: datetime) -> tuple[Row, ...]:
        """The bids that stood for an interval at its own gate closure."""
        return self._bids.standing(micros(start), micros(start - self._settings.gate_closure)).offers

    def in_force(self, table: str, start: datetime, known_at: datetime | None) -> tuple[Row, ...]:
        """The rows of `generators` or `branches` for an interval, issued by `known_at` or ever."""
        time = micros(start)
        return self._schedule(table, time // DAY_US).in_force(time, micros(known_at) if known_at else FOREVER)

    def after_the_fact(self, start: datetime, values: Values, later: Mapping[str, tuple[Row, ...]]) -> Period:
        """The interval with no bids. By table, `later` are rows that override those known at its gate closure."""
        gate = start - self._settings.gate_closure
        units, branches = ((*self.in_force(t, start, gate), *later.get(t, ())) for t in ("generators", "branches"))
        return self._build(start, _SameValues(values), Standing((), (), (), ()), (), units, branches).period

    def with_same_generators(self, periods: list[Period]) -> list[Period]:
        """A unit that the table adds for only some of these periods is out of service in the others."""
        if len({tuple(unit.name for unit in period.generators) for period in periods}) == 1:
            return periods
        in_file = len(self._generators(periods[0].transmission.grid, ())[0])
        added = {unit.name: unit for period in reversed(periods) for unit in period.generators[in_file:]}
        aligned = []
        for period in periods:
            nodes = period.transmission.grid.nodes
            units = {name: out_of_service(replace(unit, node=nodes[unit.bus])) for name, unit in sorted(added.items())}
            units |= {unit.name: unit for unit in period.generators[in_file:]}
            aligned.append(replace(period, generators=(*period.generators[:in_file], *units.values())))
        return aligned

    def series_in_grid_file(self, series: Series) -> float:
        """The MW that the grid file has where a series would replace it."""
        injections = self.injections[series.network]
        of_kind = injections.of_grid_file.p_mw[KINDS.index(series.kind)]
        return float(of_kind.sum() if series.bus is None else of_kind[injections.column[series.bus]])

    def _build(
        self,
        start: datetime,
        values: _SameValues,
        standing: Standing,
        unmet: tuple[tuple[Row, str], ...],
        generator_rows: tuple[Row, ...],
        branch_rows: tuple[Row, ...],
    ) -> BuiltPeriod:
        power = {name: injections.power(values.values) for name, injections in self.injections.items()}
        overrides = defaultdict(list)
        for row in branch_rows:
            overrides[row.network].append(branch_override(row))
        grids = {name: self._grid(name, tuple(overrides[name])) for name in power}
        bids, rejected, trimmed = self._admit(start, standing, unmet, power, grids)

        def network(name: str) -> dict[str, Any]:
            (grid, nodes), p, q = grids[name], power[name].p_mw, power[name].q_mvar
            by_bus = {
                "load_mw": p[0],
                "load_mvar": q[0],
                "generation_mw": p[1:].sum(0),
                "generation_mvar": q[1:].sum(0),
            }
            by_node = {key: np.bincount(nodes, row, grid.size) for key, row in by_bus.items()}
            return {"grid": grid, "bids": tuple(bids[name]), **by_node}

        transmission = Network(**network(TRANSMISSION))
        feeders = tuple(
            Feeder(
                **network(feeder.name),
                pcc_node=transmission.grid.nodes[feeder.pcc_bus],
                head_voltage_pu=self._head_voltage[feeder.name],
                coupled=feeder.head_voltage_pu == "coupled",
                anticipated_share=_fixed_shares(feeder),
            )
            for feeder in self._settings.feeders
        )
        generators, initial_mw = self._generators(transmission.grid, generator_rows)
        notes = [note for network in power.values() for note in network.notes]
        notes += [
            f'The newest version of bid "{row.bid_id}" was rejected, so that of {row.file}, row {row.row} stands.'
            for row in standing.stale
        ]
        return BuiltPeriod(Period(transmission, generators, feeders), initial_mw, rejected, trimmed, tuple(notes))

    def _admit(
        self,
        start: datetime,
        standing: Standing,
        unmet: tuple[tuple[Row, str], ...],
        power: dict[str, BusPower],
        grids: dict[str, tuple[Grid, Ints]],
    ) -> tuple[dict[str, list[Bid]], tuple[RejectedBid, ...], tuple[TrimmedBid, ...]]:
        def available(network: str, bus: int, kind: str) -> float:
            return float(power[network].p_mw[KINDS.index(kind), self.injections[network].column[bus]])

        def noted(row: Row, reason: str) -> dict[str, Any]:
            return {field.name: getattr(row, field.name) for field in fields(_NotedBid)} | {
                "start": start,
                "reason": reason,
            }

        refused = [(row, reason, "conditional_link") for row, reason in unmet]
        # Last good data may have been validated against an older grid.
        refused += [
            (row, f'the market no longer has bus {row.bus} of "{row.network}".', "unknown_bus")
            for row in standing.offers
            if row.network not in grids or row.bus not in grids[row.network][0].nodes
        ]
        out = {(row.provider, row.bid_id) for row, _, _ in refused}
        offers = [row for row in standing.offers if (row.provider, row.bid_id) not in out]
        admission = admit(offers, [*standing.invalid, *(row for row, _, _ in refused)], available)

        bids, trimmed = defaultdict(list), []
        for row, mw in admission.admitted:
            if mw < row.quantity_mw:
                trimmed.append(TrimmedBid(**noted(row, trim_reason(row, available)), offered_mw=row.quantity_mw, mw=mw))
            if mw > 0:
                node = grids[row.network][0].nodes[row.bus]
                shape = row.min_quantity_mw, row.exclusive_group, row.inclusive_group, row.multipart_group
                bid = Bid(row.bid_id, row.provider, row.bus, node, row.kind, row.direction, mw, row.price + 0.0, *shape)
                bids[row.network].append(bid)
        rejected = [
            RejectedBid(**noted(row, why), quantity_mw=row.quantity_mw, code=code)
            for row, why, code in refused + admission.rejected
        ]
        return bids, tuple(rejected), tuple(trimmed)

    @cached_property
    def _head_voltage(self) -> dict[str, float]:
        return {
            feeder.name: feeder.head_voltage_pu
            if isinstance(feeder.head_voltage_pu, float)
            else head_voltage_pu(self._inputs.grid(feeder.name))
            for feeder in self._settings.feeders
        }

    def _build_grid(self, name: str, overrides: tuple[BranchOverride, ...]) -> tuple[Grid, Ints]:
        """With the node of each of the network's buses."""
        limits = self._settings.networks[name].voltage_limits_pu
        tables = self._inputs.grid(name)
        grid = build_grid(name, tables, feeder=name != TRANSMISSION, voltage_limits_pu=limits, overrides=overrides)
        return grid, np.array([grid.nodes[bus] for bus in self.injections[name].buses], np.int64)

    def _build_generators(self, grid: Grid, rows: tuple[Row, ...]) -> tuple[tuple[Generator, ...], dict[str, float]]:
        own = defaultdict(list)
        for row in rows:
            own[row.generator].append(row)
        units = {unit.name: unit for unit in self._file_generators(grid)}
        for name in sorted(own):
            units[name] = overridden(units.get(name), name, own[name], grid)
        given = {name: merged(rows, "generators") for name, rows in own.items()}
        return tuple(units.values()), {name: row["initial_mw"] for name, row in given.items() if "initial_mw" in row}


def _fixed_shares(feeder: FeederSettings) -> dict[Direction, float]:
    """Learned shares depend on a label's history, and are filled in once the window is assembled."""
    shares = feeder.anticipated_share
    return {"turn_up": shares.turn_up, "turn_down": shares.turn_down} if isinstance(shares, Shares) else {}
