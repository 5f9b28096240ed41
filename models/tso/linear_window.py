"""A window with its feeders linearised, which every method solves, and the purchases that a method finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flexclear.models.dso.block import Block, unlimited_block
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.market.window import Place, Window
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.physics.security_check import transmission_demand


@dataclass(frozen=True, eq=False)
class LinearWindow:
    window: Window
    feeders: Mapping[Place, LinearFeeder]
    unserved_limit_mw: tuple[Floats, ...] = ()  # by period and transmission node

    @cached_property
    def blocks(self) -> dict[Place, Block]:
        """Those of the transmission grid's own bids, and then the feeders'."""
        own = {
            Place(t, period.transmission.grid.name): unlimited_block(period.transmission.bids)
            for t, period in enumerate(self.window.periods)
        }
        return own | {place: feeder.block for place, feeder in self.feeders.items()}

    def weight(self, period: int) -> float:
        """What a cost per hour in a period counts for in the objective."""
        return self.window.hours * self.window.periods[period].probability

    def nodes(self, place: Place) -> Ints:
        """The transmission node at which each of a block's bids changes demand, by `block.a` for each MW."""
        block = self.blocks[place]
        return np.full(len(block.bids), self.pcc_node(place)) if place in self.feeders else block.nodes

    def pcc_node(self, place: Place) -> int:
        return self.window.feeders[place].pcc_node

    def demand_mw(self, period: int) -> Floats:
        """Net demand at each transmission node with nothing bought."""
        imports = [self.feeders[place].import_mw for place in self.window.feeder_places(period)]
        return transmission_demand(self.window.periods[period], imports)

    def load_mw(self, period: int, bought: Mapping[Place, Floats]) -> Floats:
        """The demand that could go unserved at each node: its own load, and what its feeders import."""
        network = self.window.periods[period].transmission
        load = network.load_mw + np.maximum(network.grid.shunt_mw, 0) + np.maximum(-network.generation_mw, 0)
        transmission, *feeders = self.window.places(period)
        own = self.blocks[transmission]
        cuts_load = np.array([bid.kind == "dr" for bid in own.bids], dtype=bool) & (own.sign < 0)
        np.add.at(load, own.nodes, -bought[transmission] * cuts_load)
        load = np.maximum(load, 0)
        for place in feeders:
            load[self.pcc_node(place)] += max(self.feeders[place].scheduled_mw(bought[place]), 0.0)
        return load

    def with_unserved_limits(self, bought: Mapping[Place, Floats]) -> "LinearWindow":
        """No more can go unserved than the load that these purchases, and elsewhere the floors, leave."""
        bought = {place: block.floor for place, block in self.blocks.items()} | dict(bought)
        return replace(self, unserved_limit_mw=tuple(self.load_mw(t, bought) for t in range(len(self.window.periods))))

    def anticipated_mw(self, place: Place) -> Floats:
        """What the exogenous TSO expects the DSO to buy: a share of each bid that is open to it."""
        block = self.blocks[place]
        shares = self.window.feeders[place].anticipated_share if place in self.feeders else {}
        return block.quantity * ~block.shaped * np.array([shares.get(bid.direction, 0.0) for bid in block.bids])


@dataclass(frozen=True, eq=False)
class Purchases:
    """What a method finds, at every place. Prices and ties are then settled in the same way for all methods."""

    tso_mw: Mapping[Place, Floats]  # x
    bought_mw: Mapping[Place, Floats]  # u: the floor, x and y
    lower_bound: float
    finished: bool = True
    patterns: Mapping[Place, Pattern] = field(default_factory=dict)  # those that hold them, where known
