"""The names that index a model's variables and constraints: those of the user's files, wherever there is one."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

from flexclear.models.dso.block import Block
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.network.grid import Grid
from flexclear.models.physics.linearisation import limits_of

BidName = tuple[str, str]  # provider, bid_id


def _distinct(names: Iterable[str]) -> list[str]:
    """Pyomo would merge two things of one name, such as branches that end at nodes with no number."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct


@lru_cache(maxsize=16)
def bus_names(grid: Grid) -> list[int | str]:
    """By node: its lowest bus number."""
    return [grid.bus_name(node) if (bus := grid.bus(node)) is None else int(bus) for node in range(grid.size)]


def site_names(grid: Grid, block: Block) -> dict[int, int | str]:
    """Of each of a block's sites: its bus, or its resource."""
    named = {int(site): bid for site, bid in zip(block.sites, block.bids, strict=True)}
    resources = {site: f"{bid.provider} {bid.room.resource}" for site, bid in named.items() if bid.room}
    buses = {site: bus_names(grid)[bid.node] for site, bid in named.items()}
    return buses | dict(zip(resources, _distinct(resources.values()), strict=True))


@lru_cache(maxsize=16)
def branch_names(grid: Grid) -> list[str]:
    return _distinct(grid.branch_name(branch).removeprefix("branch ") for branch in range(len(grid.from_node)))


def bid_names(block: Block) -> list[BidName]:
    names = [(bid.provider, bid.bid_id) for bid in block.bids]
    if len(set(names)) < len(names):
        raise ValueError("Two bids of one provider have the same bid_id.")
    return names


def room_names(energy: EnergyRows) -> list[tuple[str, str, int, str, int]]:
    """Provider, resource, the offset at which its count starts, direction and period."""
    return [(room.provider, room.resource, room.since, direction, period) for room, direction, period in energy.ends]


def limit_names(feeder: LinearFeeder) -> list[str]:
    """By row of the feeder's block."""
    limits = limits_of(feeder.feeder.grid)
    return _distinct(limits.label(row) for row in feeder.rows)
