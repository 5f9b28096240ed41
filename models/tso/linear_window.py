"""A window with its grids linearised, which every method solves, and the purchases that a method finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block, unlimited_block
from flexclear.models.dso.energy_rows import EnergyRows, within_rooms
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.dso.shedding import drawing_on
from flexclear.models.market.window import Place, Window
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.physics.generator_limits import output_limits, unit_nodes
from flexclear.models.physics.linear_transmission import LinearTransmission
from flexclear.models.physics.security_check import transmission_demand


@dataclass(frozen=True, eq=False)
class LinearWindow:
    window: Window
    feeders: Mapping[Place, LinearFeeder]
    transmission: tuple[LinearTransmission, ...]  # by period
    unserved_limit_mw: tuple[Floats, ...] = ()  # by period and transmission node
    spillable_mw: tuple[Floats, ...] = ()  # likewise. A surplus costs the same anywhere, and is put here first
    unavoidable_harm_mw: tuple[float, ...] = ()  # by period: what there is without outages and margins, if any
    energy: Mapping[str, EnergyRows] = field(default_factory=dict)  # of each network in which it could bind

    def allowed_harm_mw(self, period: int) -> float:
        return self.unavoidable_harm_mw[period] if self.unavoidable_harm_mw else 0.0

    @cached_property
    def blocks(self) -> dict[Place, Block]:
        """Those of the transmission grid's own bids, and then the feeders'."""
        own = {
            Place(t, period.transmission.grid.name): unlimited_block(period.transmission.bids)
            for t, period in enumerate(self.window.periods)
        }
        return own | {place: feeder.block for place, feeder in self.feeders.items()}

    @cached_property
    def joined(self) -> dict[str, JoinedBlock]:
        """By network, the blocks that energy limits make one."""
        return {
            name: JoinedBlock(tuple(self.blocks[place] for place in self.places_of(name)), rows)
            for name, rows in self.energy.items()
        }

    @cached_property
    def separate(self) -> dict[Place, Block]:
        """The other blocks."""
        return {place: block for place, block in self.blocks.items() if place.network not in self.energy}

    def useful(self, place: Place) -> Flags:
        """The bids that the DSO could ever want."""
        if joined := self.joined.get(place.network):
            return joined.energy.split(joined.useful)[place.period]
        return self.blocks[place].useful

    def places_of(self, network: str) -> list[Place]:
        return [Place(t, network) for t in range(len(self.window.periods))]

    def stacked(self, network: str, by_place: Mapping[Place, Floats]) -> Floats:
        return np.concatenate([by_place[place] for place in self.places_of(network)])

    def weight(self, period: int) -> float:
        """What a cost per hour in a period counts for in the objective."""
        return self.window.hours * self.window.periods[period].probability

    def nodes(self, place: Place) -> Ints:
        """The transmission node at which each of a block's bids changes demand, by `block.a` for each MW."""
        block = self.blocks[place]
        return np.full(len(block.bids), self.pcc_node(place)) if place in self.feeders else block.nodes

    def pcc_node(self, place: Place) -> int:
        return self.window.feeders[place].pcc_node

    def unit_nodes(self, period: int) -> Ints:
        return unit_nodes(self.window.periods[period])

    def demand_mw(self, period: int) -> Floats:
        """Net demand at each transmission node with nothing bought."""
        return self._demand_mw[period]

    @cached_property
    def _demand_mw(self) -> list[Floats]:
        return [
            transmission_demand(period, [self.feeders[place].import_mw for place in self.window.feeder_places(t)])
            for t, period in enumerate(self.window.periods)
        ]

    def own_mw(self, period: int, bought: Mapping[Place, Floats]) -> tuple[Floats, Floats]:
        """The load and the infeed that these purchases leave at each transmission node, without the feeders."""
        network, place = self.window.periods[period].transmission, self.window.places(period)[0]
        own, size = self.blocks[place], network.grid.size
        load = network.load_mw + np.maximum(network.grid.shunt_mw, 0) + np.maximum(-network.generation_mw, 0)
        sold = (np.bincount(own.nodes, bought[place] * drawing, size) for drawing in drawing_on(own))
        return np.maximum(load - next(sold), 0), np.maximum(network.generation_mw - next(sold), 0)

    def cuttable_mw(self, period: int, bought: Mapping[Place, Floats]) -> tuple[Floats, Floats]:
        """What could go unserved at each node, and what could be spilled: with its feeders, and units that must run."""
        load, infeed = self.own_mw(period, bought)
        for place in self.window.feeder_places(period):
            mw = self.feeders[place].scheduled_mw(bought[place])
            (load if mw > 0 else infeed)[self.pcc_node(place)] += abs(mw)
        return load, infeed + np.bincount(self.unit_nodes(period), self._must_run_mw[period], len(infeed))

    @cached_property
    def _must_run_mw(self) -> Floats:
        return np.maximum(output_limits(self.window)[0], 0)

    def with_unserved_limits(self, bought: Mapping[Place, Floats]) -> "LinearWindow":
        """No more can go unserved than the load that these purchases, and elsewhere the floors, leave."""
        bought = {place: block.floor for place, block in self.blocks.items()} | dict(bought)
        load, infeed = zip(*(self.cuttable_mw(t, bought) for t in range(len(self.window.periods))), strict=True)
        return replace(self, unserved_limit_mw=load, spillable_mw=infeed)

    def with_no_mw_cut_twice(
        self, bought: Mapping[Place, Floats], unserved_mw: list[Floats], surplus_mw: list[Floats]
    ) -> "LinearWindow | None":
        """What a solution has turned down or curtailed, it cannot cut as well. None if it does not."""
        if not any(mw.any() for mw in (*unserved_mw, *surplus_mw)):
            return None
        left = self.with_unserved_limits(bought)
        limits = np.concatenate([*self.unserved_limit_mw, *self.spillable_mw])
        most = np.concatenate([*left.unserved_limit_mw, *left.spillable_mw])
        twice = np.minimum(np.concatenate([*unserved_mw, *surplus_mw]), limits) > most + tolerances.BALANCE_MW
        if not twice.any():
            return None
        ends = np.cumsum([len(mw) for mw in (*unserved_mw, *surplus_mw)])[:-1]
        lowered, count = tuple(np.split(np.where(twice, most, limits), ends)), len(unserved_mw)
        return replace(self, unserved_limit_mw=lowered[:count], spillable_mw=lowered[count:])

    def anticipated_mw(self, place: Place) -> Floats:
        """What the exogenous TSO expects the DSO to buy: a share of each divisible bid, while its energy lasts."""
        if place.network in self.energy:
            return self._anticipated_with_energy[place.network][place.period]
        return self._shares_mw(place)

    @cached_property
    def _anticipated_with_energy(self) -> dict[str, list[Floats]]:
        return {
            name: within_rooms(self.window, name, [self._shares_mw(place) for place in self.places_of(name)])
            for name in self.energy
        }

    def _shares_mw(self, place: Place) -> Floats:
        block = self.blocks[place]
        shares = self.window.feeders[place].anticipated_share if place in self.feeders else {}
        open_to_dso = ~block.has_shape & (block.price <= self.window.value_of_lost_load)
        return block.quantity * open_to_dso * np.array([shares.get(bid.direction, 0.0) for bid in block.bids])


@dataclass(frozen=True, eq=False)
class Purchases:
    """What a method finds, at every place. Prices and ties are then settled in the same way for all methods."""

    tso_mw: Mapping[Place, Floats]  # x
    bought_mw: Mapping[Place, Floats]  # u: the floor, x and y
    lower_bound: float
    finished: bool = True
    patterns: Mapping[Place, Pattern] = field(default_factory=dict)  # those that hold them, where known
    joined_patterns: Mapping[str, Pattern] = field(default_factory=dict)
