"""Building one Period of a window from forecast values, whatever their origin."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION, FeederSettings, Settings, Shares
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.schemas.bids import Offer
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.offers import Rejection
from flexclear.models.market.window import Bid, Direction, Feeder, Network, Period
from flexclear.models.network.grid import Grid, Ints
from flexclear.tasks.grids.build import head_voltage_pu
from flexclear.tasks.grids.in_force import GridsInForce, Overrides
from flexclear.tasks.window.admission import RejectedBid, TrimmedBid, interval_bids
from flexclear.tasks.window.bid_book import BidBook, StandingBids
from flexclear.tasks.window.conditional_links import ConditionalLinks
from flexclear.tasks.window.injections import BusPower, Injections
from flexclear.tasks.window.label_history import History
from flexclear.tasks.window.series import SeriesValues


@dataclass(frozen=True, eq=False)
class BuiltPeriod:
    period: Period
    initial_mw: Mapping[str, float]  # as the generators table gives it
    rejected: tuple[RejectedBid, ...]
    trimmed: tuple[TrimmedBid, ...]
    notes: tuple[str, ...]


class _ValuesKey:
    """Makes values a cache key. A long list of series is told by its identity, since hashing it is slow."""

    def __init__(self, values: SeriesValues) -> None:
        self.values = values
        self._numbers = values.p_mw.tobytes(), values.q_mvar.tobytes()

    def __hash__(self) -> int:
        return hash(self._numbers)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _ValuesKey)
            and self.values.series is other.values.series
            and self._numbers == other._numbers
        )


class PeriodBuilder:
    """Successive windows share most of their periods, so each is built once."""

    def __init__(self, inputs: Snapshot, settings: Settings) -> None:
        self._inputs, self._settings = inputs, settings
        self._bids = BidBook(inputs, settings)
        pcc_buses = {feeder.pcc_bus for feeder in settings.feeders}
        self.injections = {
            name: Injections(name, inputs.grid(name), pcc_buses if name == TRANSMISSION else ())
            for name in settings.networks
        }
        self.in_force = GridsInForce(inputs, settings)
        self._nodes = lru_cache(16 + 4 * len(settings.networks))(self._node_of_each_bus)
        self._period = lru_cache(2 * settings.look_ahead * (settings.scenarios + 1))(self._build)

    def build(self, start: datetime, values: SeriesValues, window_start: datetime, history: History) -> BuiltPeriod:
        """The interval at `start` under these values, with the bids and overrides known to that window."""
        gate = window_start - self._settings.gate_closure
        time, known_at = micros(start), micros(gate)
        return self._period(
            start,
            _ValuesKey(values),
            self._bids.standing(time, known_at),
            tuple(ConditionalLinks(self._bids, history, micros(window_start), known_at).unmet(time)),
            self.in_force.overrides(start, gate),
        )

    def offers(self, start: datetime) -> tuple[Offer, ...]:
        """The bids that stood for an interval at its own gate closure."""
        return self._bids.standing(micros(start), micros(start - self._settings.gate_closure)).offers

    def after_the_fact(self, start: datetime, values: SeriesValues, later: Overrides) -> Period:
        """The interval with no bids. The `later` overrides take precedence over those known at its gate closure."""
        known = self.in_force.overrides(start, start - self._settings.gate_closure)
        return self._build(start, _ValuesKey(values), StandingBids(), (), known.under(later)).period

    def _build(
        self,
        start: datetime,
        key: _ValuesKey,
        standing: StandingBids,
        unmet_links: tuple[Rejection, ...],
        overrides: Overrides,
    ) -> BuiltPeriod:
        power = {name: injections.power(key.values) for name, injections in self.injections.items()}

        def forecast_mw(network: str, bus: int, kind: str) -> float:
            return self.injections[network].mw_at(power[network], bus, kind)

        grids = self.in_force.grids(overrides)
        bids = interval_bids(start, standing, unmet_links, grids, forecast_mw)
        networks = {name: self._network(grid, power[name], bids.by_network[name]) for name, grid in grids.items()}
        transmission = networks[TRANSMISSION]
        feeders = tuple(
            Feeder(
                **vars(networks[feeder.name]),
                pcc_node=transmission.grid.nodes[feeder.pcc_bus],
                head_voltage_pu=self._head_voltage_pu[feeder.name],
                coupled=feeder.head_voltage_pu == "coupled",
                anticipated_share=_fixed_shares(feeder),
            )
            for feeder in self._settings.feeders
        )
        generators, initial_mw = self.in_force.generators(transmission.grid, overrides)
        notes = (*(note for network in power.values() for note in network.notes), *bids.notes)
        return BuiltPeriod(Period(transmission, generators, feeders), initial_mw, bids.rejected, bids.trimmed, notes)

    def _network(self, grid: Grid, power: BusPower, bids: tuple[Bid, ...]) -> Network:
        nodes = self._nodes(grid)
        load_mw, generation_mw, load_mvar, generation_mvar = (
            np.bincount(nodes, by_bus, grid.size).astype(float)
            for by_kind in (power.p_mw, power.q_mvar)
            for by_bus in (by_kind[0], by_kind[1:].sum(0))  # load is the first kind
        )
        return Network(grid, load_mw, load_mvar, generation_mw, generation_mvar, bids)

    def _node_of_each_bus(self, grid: Grid) -> Ints:
        return np.array([grid.nodes[bus] for bus in self.injections[grid.name].buses], np.int64)

    @cached_property
    def _head_voltage_pu(self) -> dict[str, float]:
        return {
            feeder.name: feeder.head_voltage_pu
            if isinstance(feeder.head_voltage_pu, float)
            else head_voltage_pu(self._inputs.grid(feeder.name))
            for feeder in self._settings.feeders
        }


def _fixed_shares(feeder: FeederSettings) -> dict[Direction, float]:
    """Learned shares depend on a label's history, and are filled in once the window is assembled."""
    shares = feeder.anticipated_share
    return {"turn_up": shares.turn_up, "turn_down": shares.turn_down} if isinstance(shares, Shares) else {}
