"""What the TSO and the DSOs buy, and what limits it. `model.market[period, network]` holds one block's part."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress, permutations
from math import inf
from typing import Any

import numpy as np
import pyomo.core as pyo

from flexclear.models.dso.bid_shapes import groups, steps
from flexclear.models.dso.block import Block
from flexclear.models.formulation.names import BidName, bid_names, limit_names, room_names, site_names
from flexclear.models.formulation.transmission import Change
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Flags
from flexclear.models.tso.linear_window import LinearWindow


def markets(model: pyo.ConcreteModel, linear: LinearWindow) -> Iterator[tuple[Place, pyo.Block, Block]]:
    return ((place, model.market[place], block) for place, block in linear.blocks.items())


def add_remaining_bids(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """`tso_mw` is what the TSO buys of each bid, out of what is left of it."""
    model.market = pyo.Block([tuple(place) for place in linear.blocks])
    for _, market, block in markets(model, linear):
        left = dict(zip(bid_names(block), block.left.tolist(), strict=True))
        market.bids = pyo.Set(initialize=list(left), dimen=2)
        market.tso_mw = pyo.Var(market.bids, bounds={bid: (0.0, mw) for bid, mw in left.items()})
        market.dso_bids = pyo.Set(initialize=[], dimen=2)  # only the embedded design has any
        market.dso_mw = pyo.Var(market.dso_bids, domain=pyo.NonNegativeReals)


def add_dso_purchases(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """A DSO may buy what the TSO leaves. It wants a bid only to ease a limit, or to have the energy to."""
    for place, market, _ in markets(model, linear):
        open_to_dso(market, linear.useful(place))
        market.shared_bid = pyo.Constraint(market.dso_bids)
        for bid in market.dso_bids:
            market.shared_bid[bid] = activated(market, bid) <= market.tso_mw[bid].ub


def open_to_dso(market: pyo.Block, bids: Flags) -> None:
    for bid in compress(market.bids, bids):
        market.dso_bids.add(bid)
        market.dso_mw[bid].setub(market.tso_mw[bid].ub)


def activated(market: pyo.Block, bid: BidName) -> Any:
    """x + y: what both operators buy of a bid."""
    return market.tso_mw[bid] + market.dso_mw[bid] if bid in market.dso_bids else market.tso_mw[bid]


def bought(market: pyo.Block, block: Block) -> list[Any]:
    """u: that, and what was bought beforehand."""
    return [floor + activated(market, bid) for bid, floor in zip(market.bids, block.floor.tolist(), strict=True)]


def add_feeder_limits(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """With θ and v² eliminated. Each is in MW of the bid that moves it most."""
    for place, feeder in linear.feeders.items():
        market, block = model.market[place], feeder.block
        market.limits = pyo.Set(initialize=limit_names(feeder), dimen=1)
        market.feeder_limit = pyo.Constraint(market.limits)
        u = bought(market, block)
        for limit, row, most in zip(market.limits, block.G.tolist(), block.h.tolist(), strict=True):
            used = pyo.quicksum(effect * mw for effect, mw in zip(row, u, strict=True) if effect)
            market.feeder_limit[limit] = used <= most


def add_energy_limits(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """`model.energy[network]` has, for each room that could end by a period, the MWh taken of it so far.

    They hold for what both operators buy, and for what the TSO buys alone.
    """
    model.energy = pyo.Block(list(linear.energy))
    for name, rows in linear.energy.items():
        energy, hours, places = model.energy[name], linear.window.hours, linear.places_of(name)
        u = [mw for place in places for mw in bought(model.market[place], linear.blocks[place])]
        x = [mw for place in places for mw in model.market[place].tso_mw.values()]
        energy.ends = pyo.Set(initialize=room_names(rows), dimen=5)
        energy.room, energy.room_for_tso = pyo.Constraint(energy.ends), pyo.Constraint(energy.ends)
        for row, (end, most) in enumerate(zip(energy.ends, rows.e.tolist(), strict=True)):
            cells = slice(*rows.E.indptr[row : row + 2])
            terms = list(zip((hours * rows.E.data[cells]).tolist(), rows.E.indices[cells].tolist(), strict=True))
            energy.room[end] = pyo.quicksum(mwh * u[bid] for mwh, bid in terms) <= hours * most
            energy.room_for_tso[end] = pyo.quicksum(mwh * x[bid] for mwh, bid in terms) <= hours * most


def add_bid_shapes(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """Minimum quantities and groups, which the paper does not have."""
    for _, market, block in markets(model, linear):
        if block.shaped.any() and block.left.any():
            _add_shapes_of(market, block)


def _add_shapes_of(market: pyo.Block, block: Block) -> None:
    bids, names, u = block.bids, bid_names(block), bought(market, block)
    leader = {int(bid): int(bid) for bid in np.flatnonzero(block.shaped)}
    leader |= {bid: group[0] for group in groups(block, "inclusive") for bid in group}
    market.taken = pyo.Var([names[bid] for bid in sorted(set(leader.values()))], domain=pyo.Binary)
    taken = {bid: market.taken[names[first]] for bid, first in leader.items()}
    for rule in ("only_if_taken", "minimum_quantity", "exclusive_group", "cheaper_step_first", "in_proportion"):
        market.add_component(rule, pyo.Constraint(pyo.Any))
    for bid in taken:
        market.only_if_taken[names[bid]] = u[bid] <= float(block.ceiling[bid]) * taken[bid]
        if bids[bid].min_quantity_mw > 0:
            market.minimum_quantity[names[bid]] = u[bid] >= bids[bid].min_quantity_mw * taken[bid]
    for group in groups(block, "exclusive"):
        name = bids[group[0]].provider, bids[group[0]].exclusive_group
        market.exclusive_group[name] = sum(taken[first] for first in sorted({leader[bid] for bid in group})) <= 1
    for cheaper, dearer in steps(block):
        pair = *names[cheaper], bids[dearer].bid_id
        market.cheaper_step_first[pair] = u[cheaper] >= bids[cheaper].quantity_mw * taken[dearer]
    for group in groups(block, "inclusive"):
        for bid, fellow in permutations(group, 2):
            if bids[bid].min_quantity_mw == 0:
                share = bids[bid].quantity_mw / bids[fellow].quantity_mw
                market.in_proportion[*names[bid], bids[fellow].bid_id] = u[bid] >= share * u[fellow]


def opposing_bids(block: Block) -> dict[int, tuple[list[BidName], list[BidName]]]:
    """The turn-up bids and the turn-down bids at each site that has both."""
    sides: dict[int, tuple[list[BidName], list[BidName]]] = defaultdict(lambda: ([], []))
    for name, bid, site, mw in zip(bid_names(block), block.bids, block.sites.tolist(), block.left, strict=True):
        if mw > 0:
            sides[site][bid.direction == "turn_down"].append(name)
    return {site: (up, down) for site, (up, down) in sides.items() if up and down}


def add_one_direction_per_bus(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """`turns_up` is the paper's α for turning up, and 1 less it is α for turning down."""
    for place, market, block in markets(model, linear):
        buses, sides = site_names(linear.window.network(place).grid, block), opposing_bids(block)
        market.turns_up = pyo.Var([buses[site] for site in sides], domain=pyo.Binary)
        market.one_direction = pyo.Constraint(market.bids)
        for site, (up, down) in sides.items():
            turns_up = market.turns_up[buses[site]]
            for bids, is_open in ((up, turns_up), (down, 1 - turns_up)):
                for bid in bids:
                    market.one_direction[bid] = activated(market, bid) <= market.tso_mw[bid].ub * is_open


def changes_in_demand(model: pyo.ConcreteModel, linear: LinearWindow) -> Iterator[Change]:
    return (change for place in linear.blocks for change in changes_at(model, linear, place))


def changes_at(model: pyo.ConcreteModel, linear: LinearWindow, place: Place) -> Iterator[Change]:
    """What a block's purchases do to transmission, with its feeder seen as a load."""
    block = linear.blocks[place]
    terms = linear.nodes(place).tolist(), block.a.tolist(), bought(model.market[place], block)
    return (Change(place.period, node, per_mw * mw) for node, per_mw, mw in zip(*terms, strict=True))


def flexibility_cost(model: pyo.ConcreteModel, linear: LinearWindow) -> Any:
    return pyo.quicksum(
        linear.weight(place.period) * price * mw
        for place, market, block in markets(model, linear)
        for price, mw in zip(block.price.tolist(), market.tso_mw.values(), strict=True)
    )


def add_compensation(model: pyo.ConcreteModel, linear: LinearWindow) -> Any:
    """The rise in a DSO's bill: in each period, or over the window where energy joins them. Returns their sum."""
    rises: dict[Place, Any] = defaultdict(float)
    for place, market, block in markets(model, linear):
        if block.alone_bill < inf:
            prices = dict(zip(market.bids, block.price.tolist(), strict=True))
            bill = float(block.price @ block.floor) + sum(prices[bid] * mw for bid, mw in market.dso_mw.items())
            paid_in = place._replace(period=0) if place.network in linear.energy else place
            rises[paid_in] += linear.weight(place.period) * (bill - block.alone_bill)
    if not rises:
        return 0.0
    model.compensation = pyo.Var([tuple(place) for place in rises], domain=pyo.NonNegativeReals)
    model.no_worse_off = pyo.Constraint(model.compensation.index_set())
    for place, rise in rises.items():
        model.no_worse_off[place] = model.compensation[place] >= rise
    return pyo.quicksum(model.compensation.values())


def minimise_dso_cost(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """At the prices that a DSO counts, with no TSO to buy anything."""
    costs = []
    for place, market, block in markets(model, linear):
        market.tso_mw.fix(0.0)
        prices = (linear.weight(place.period) * block.counted_price).tolist()
        costs += [price * mw for price, mw in zip(prices, bought(market, block), strict=True)]
    model.dso_cost = pyo.Objective(expr=pyo.quicksum(costs))
