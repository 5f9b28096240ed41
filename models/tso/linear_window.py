"""A window with its feeders linearised: what every method solves, and what it answers with."""

import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import inf
from typing import Any, TypeVar

import numpy as np

from flexclear.models.dso.block import Block, unlimited_block
from flexclear.models.dso.follower_lp import Pattern
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.market.window import Window
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.solver.block_cache import BlockCache

# A block's place in the window: (period, feeder). The transmission grid's own bids are feeder TRANSMISSION.
Place = tuple[int, int]
TRANSMISSION = -1

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
_WORTH_MAPPING = 16  # quick jobs; fewer take less time than their tasks would

J = TypeVar("J")
K = TypeVar("K")
R = TypeVar("R")


def in_turn(function: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
    return [function(job) for job in jobs]


@dataclass(frozen=True, eq=False)
class LinearWindow:
    window: Window
    feeders: Mapping[Place, LinearFeeder]
    unserved_limit_mw: tuple[Floats, ...]  # by period and transmission node

    @cached_property
    def blocks(self) -> dict[Place, Block]:
        own = {(t, TRANSMISSION): unlimited_block(p.transmission.bids) for t, p in enumerate(self.window.periods)}
        return own | {place: feeder.block for place, feeder in self.feeders.items()}

    def weight(self, period: int) -> float:
        """What a cost per hour in a period counts for in the objective."""
        return self.window.hours * self.window.periods[period].probability

    def nodes(self, place: Place) -> Ints:
        """The transmission node at which each of a block's bids changes demand, by `block.a` for each MW."""
        block = self.blocks[place]
        return block.nodes if place[1] == TRANSMISSION else np.full(len(block.bids), self.pcc_node(place))

    def pcc_node(self, place: Place) -> int:
        return self.window.periods[place[0]].feeders[place[1]].pcc_node

    def places(self, period: int) -> Iterator[Place]:
        return ((period, feeder) for feeder in range(TRANSMISSION, len(self.window.periods[period].feeders)))

    def demand_mw(self, period: int, bought: Mapping[Place, Floats] | None = None) -> Floats:
        """Net demand at each transmission node, with shunts at 1 pu and the feeders' imports."""
        network = self.window.periods[period].transmission
        demand = network.load_mw - network.generation_mw + network.grid.shunt_mw
        for place in self.places(period):
            if place[1] != TRANSMISSION:
                demand[self.pcc_node(place)] += self.feeders[place].import_mw
            if bought is not None:
                np.add.at(demand, self.nodes(place), self.blocks[place].a * bought[place])
        return demand

    def load_mw(self, period: int, bought: Mapping[Place, Floats]) -> Floats:
        """The demand that could go unserved at each node: its own load, and what its feeders import."""
        network = self.window.periods[period].transmission
        load = network.load_mw + np.maximum(network.grid.shunt_mw, 0) + np.maximum(-network.generation_mw, 0)
        own = self.blocks[period, TRANSMISSION]
        cuts_load = np.array([bid.kind == "dr" for bid in own.bids], dtype=bool) & (own.sign < 0)
        np.add.at(load, own.nodes, -bought[period, TRANSMISSION] * cuts_load)
        load = np.maximum(load, 0)
        for place in self.places(period):
            if place[1] != TRANSMISSION:
                load[self.pcc_node(place)] += max(self.feeders[place].scheduled_mw(bought[place]), 0.0)
        return load


@dataclass
class Effort:
    """How a method may work, and its record of the bounds."""

    mapper: Mapper = in_turn
    memory: BlockCache = field(default_factory=BlockCache)
    deadline: float = inf  # a time.time()
    bounds: list[tuple[float, float, float]] = field(default_factory=list)  # lower, upper, time.time()
    carried: dict[Place, Any] = field(default_factory=dict)  # a method's own, from one AC round to the next

    @property
    def late(self) -> bool:
        return time.time() >= self.deadline

    def recall_all(self, function: Callable[[J], R], jobs: Mapping[K, J], key: Callable[[J], Hashable]) -> dict[K, R]:
        """A pure function of each job: from memory where its key is known, and through the mapper if many are not."""
        keys = {name: (function, key(job)) for name, job in jobs.items()}
        missing = {keys[name]: job for name, job in jobs.items() if keys[name] not in self.memory}
        if len(missing) >= _WORTH_MAPPING:
            for known_as, result in zip(missing, self.mapper(function, list(missing.values())), strict=True):
                self.memory.keep(known_as, result)
        return {name: self.memory.recall(keys[name], partial(function, job)) for name, job in jobs.items()}

    def record(self, lower_bound: float, upper_bound: float) -> None:
        self.bounds.append((lower_bound, upper_bound, time.time()))


@dataclass(frozen=True, eq=False)
class Purchases:
    """A method's purchases at every place. Prices and ties are then settled in the same way for all methods."""

    tso_mw: Mapping[Place, Floats]  # x
    bought_mw: Mapping[Place, Floats]  # u: the floor, x and y
    lower_bound: float
    finished: bool = True
    patterns: Mapping[Place, Pattern] = field(default_factory=dict)  # those that hold them, where known
