"""Building one Period of a window from forecast values, whatever their origin."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION, FeederSettings, Settings, Shares
from flexclear.data_lake.grids.topology import name_buses
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.schemas.bids import Offer
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.offers import Rejection
from flexclear.models.market.window import Bid, CutOff, Direction, Feeder, Generator, Network, Period
from flexclear.models.network.grid import Grid, Ints
from flexclear.tasks.grids.build import head_voltage_pu
from flexclear.tasks.grids.in_force import SUPPLY, GridsInForce, Overrides
from flexclear.tasks.window.admission import Cap, RejectedBid, TrimmedBid, interval_bids
from flexclear.tasks.window.availability import unavailable
from flexclear.tasks.window.bid_book import BidBook, StandingBids
from flexclear.tasks.window.injections import BusPower, Injections, Plants, running_plants
from flexclear.tasks.window.label_history import History
from flexclear.tasks.window.rooms import IntervalRooms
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
        pcc_buses = {feeder.pcc_bus for feeder in settings.feeders if isinstance(feeder.pcc_bus, int)}
        self.injections = {
            name: Injections(name, inputs.grid(name), pcc_buses if name == TRANSMISSION else ())
            for name in settings.networks
        }
        self.in_force = GridsInForce(inputs, settings)
        self._beside = lru_cache(16)(self._injections_beside)
        self._nodes = lru_cache(16 + 4 * len(settings.networks))(self._node_of_each_bus)
        self._period = lru_cache(2 * settings.look_ahead * (settings.scenarios + 1))(self._build)

    def build(
        self, start: datetime, values: SeriesValues, window_start: datetime, history: History, rooms: IntervalRooms
    ) -> BuiltPeriod:
        """The interval at `start` under these values, with the bids and overrides known to that window."""
        time, known_at = micros(start), micros(window_start - self._settings.gate_closure)
        built = self._period(
            start,
            _ValuesKey(values),
            self._bids.standing(time, known_at),
            (*unavailable(self._bids, history, time, micros(window_start), known_at), *rooms.ruled_out),
            self.overrides(start, window_start),
            rooms.caps,
        )
        return replace(built, period=rooms.given_to(built.period))

    def overrides(self, start: datetime, window_start: datetime) -> Overrides:
        """Those for an interval that a window knows."""
        return self.in_force.overrides(start, window_start - self._settings.gate_closure)

    def offers(self, start: datetime, window_start: datetime | None = None) -> tuple[Offer, ...]:
        """The bids that stood for an interval at the gate closure of a window, by default its own."""
        return self._bids.standing(micros(start), micros((window_start or start) - self._settings.gate_closure)).offers

    def after_the_fact(self, start: datetime, values: SeriesValues, overrides: Overrides) -> Period:
        """The interval with no bids."""
        return self._build(start, _ValuesKey(values), StandingBids(), (), overrides).period

    def injections_under(self, overrides: Overrides) -> Mapping[str, Injections]:
        """The same object for all overrides that leave the PV and wind units as they are."""
        return self._beside(running_plants(self.in_force.units(overrides)[0]))

    def _injections_beside(self, plants: Plants) -> Mapping[str, Injections]:
        return {name: own.beside(plants) if name == TRANSMISSION else own for name, own in self.injections.items()}

    def _build(
        self,
        start: datetime,
        key: _ValuesKey,
        standing: StandingBids,
        by_the_past: tuple[Rejection, ...],
        overrides: Overrides,
        caps: tuple[Cap, ...] = (),
    ) -> BuiltPeriod:
        injections = self.injections_under(overrides)
        power = {name: own.power(key.values) for name, own in injections.items()}
        units, initial_mw = self.in_force.units(overrides)
        grids = self.in_force.grids(overrides)
        generators: tuple[Generator, ...] = (SUPPLY,)
        if self._settings.transmission:
            capped, power[TRANSMISSION] = injections[TRANSMISSION].share_with(units, power[TRANSMISSION])
            demand_mw = sum(float(abs(network.p_mw).sum()) for network in power.values())
            generators = tuple(unit.generator(grids[TRANSMISSION], demand_mw) for unit in capped)

        def forecast_mw(network: str, bus: int, kind: str) -> float:
            return self.injections[network].mw_at(power[network], bus, kind)

        ruled_out = (*by_the_past, *self._at_cut_off_buses(standing.offers, grids))
        bids = interval_bids(start, standing, ruled_out, grids, forecast_mw, caps)
        networks = {name: self._network(grid, power.get(name), bids.by_network[name]) for name, grid in grids.items()}
        transmission = networks[TRANSMISSION]
        feeders = tuple(self._feeder(one, networks[one.name], transmission.grid) for one in self._settings.feeders)
        notes = (
            *(note for network in power.values() for note in network.notes),
            *(_cut_off_note(network) for network in networks.values() if network.cut_off),
            *bids.notes,
        )
        return BuiltPeriod(Period(transmission, generators, feeders), initial_mw, bids.rejected, bids.trimmed, notes)

    def _at_cut_off_buses(self, offers: Sequence[Offer], grids: Mapping[str, Grid]) -> Iterator[Rejection]:
        for offer in offers:
            in_file = offer.network in self.injections and offer.bus in self.injections[offer.network].column
            if in_file and offer.bus not in grids[offer.network].nodes:
                yield Rejection(offer, f'an outage has cut off bus {offer.bus} of "{offer.network}".', "cut_off")

    def _network(self, grid: Grid, power: BusPower | None, bids: tuple[Bid, ...]) -> Network:
        if power is None:  # the market has no transmission
            return Network(grid, *np.zeros((4, grid.size)))
        nodes, by_bus = self._nodes(grid), power.load_and_generation()
        supplied, buses = nodes >= 0, self.injections[grid.name].buses
        load_mw, load_mvar, generation_mw, generation_mvar = (
            np.bincount(nodes[supplied], values[supplied], grid.size).astype(float) for values in by_bus
        )
        lost = (CutOff(buses[at], float(by_bus[0][at]), float(by_bus[2][at])) for at in np.flatnonzero(~supplied))
        return Network(grid, load_mw, load_mvar, generation_mw, generation_mvar, bids, cut_off=tuple(lost))

    def _feeder(self, settings: FeederSettings, network: Network, above: Grid) -> Feeder:
        pcc_node = above.nodes.get(settings.pcc_bus) if isinstance(settings.pcc_bus, int) else None
        return Feeder(
            **vars(network),
            pcc_node=above.slack if pcc_node is None else pcc_node,
            head_voltage_pu=self._head_voltage_pu[settings.name],
            coupled=settings.head_voltage_pu == "coupled" and pcc_node is not None,
            anticipated_share=_fixed_shares(settings),
            value_of_lost_load=self._settings.value_of_lost_load,
        )

    def _node_of_each_bus(self, grid: Grid) -> Ints:
        """-1 for a bus that is cut off."""
        return np.array([grid.nodes.get(bus, -1) for bus in self.injections[grid.name].buses], np.int64)

    @cached_property
    def _head_voltage_pu(self) -> dict[str, float]:
        return {
            feeder.name: feeder.head_voltage_pu
            if isinstance(feeder.head_voltage_pu, float)
            else head_voltage_pu(self._inputs.grid(feeder.name))
            for feeder in self._settings.feeders
        }


def _cut_off_note(network: Network) -> str:
    what = f"{name_buses([lost.bus for lost in network.cut_off])} of" if network.grid.nodes else "all of feeder"
    return f'An outage has cut off {what} "{network.grid.name}": its load is unserved, and its bids are left out.'


def _fixed_shares(feeder: FeederSettings) -> dict[Direction, float]:
    """Learned shares depend on a label's history, and are filled in once the window is assembled."""
    shares = feeder.anticipated_share
    return {"turn_up": shares.turn_up, "turn_down": shares.turn_down} if isinstance(shares, Shares) else {}
