"""What the TSO and the DSOs buy, as Pyomo variables, with the choices that the bids' shapes ask for."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import permutations
from typing import Any

import numpy as np
import pyomo.core as pyo

from flexclear.models.dso.bid_shapes import groups
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import solve_dso_lp
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Place
from flexclear.models.methods.paper.transmission import Change
from flexclear.models.tso.linear_window import LinearWindow, Purchases


def add_remaining_bids(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """(3f), (3g): `at[place].tso` is what the TSO buys of each bid, out of what is left of it."""
    model.at = pyo.Block(list(linear.blocks))
    for place, block in linear.blocks.items():
        market, left = model.at[place], remaining_mw(block)
        market.tso = pyo.Var(range(len(left)), bounds={bid: (0.0, mw) for bid, mw in enumerate(left)})
        market.dso = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals)  # only the embedded model has any
        add_bid_shapes(market, block)


def remaining_mw(block: Block) -> list[float]:
    return block.left.tolist()


def activated(market: pyo.Block, bid: int) -> Any:
    """What both operators buy of a bid."""
    return market.tso[bid] + market.dso[bid] if bid in market.dso else market.tso[bid]


def add_bid_shapes(market: pyo.Block, block: Block) -> None:
    """Minimum quantities and groups, which the paper does not have. They bind the floor and x together."""
    if not any(remaining_mw(block)):
        return
    bids, bought = block.bids, [floor + market.tso[bid] for bid, floor in enumerate(block.floor.tolist())]
    choice = {int(bid): int(bid) for bid in np.flatnonzero(block.shaped)}
    choice |= {bid: group[0] for group in groups(block, "inclusive") for bid in group}
    market.taken = pyo.Var(sorted(set(choice.values())), domain=pyo.Binary)
    market.shapes = pyo.ConstraintList()
    for bid, made in choice.items():
        market.shapes.add(bought[bid] <= float(block.ceiling[bid]) * market.taken[made])
        if bids[bid].min_quantity_mw > 0:
            market.shapes.add(bought[bid] >= bids[bid].min_quantity_mw * market.taken[made])
    for group in groups(block, "exclusive"):
        market.shapes.add(sum(market.taken[made] for made in {choice[bid] for bid in group}) <= 1)
    for group in groups(block, "multipart"):
        for cheaper, dearer in permutations(group, 2):
            if bids[cheaper].price < bids[dearer].price:
                market.shapes.add(bought[cheaper] >= bids[cheaper].quantity_mw * market.taken[choice[dearer]])
    for group in groups(block, "inclusive"):
        for bid, fellow in permutations(group, 2):
            if bids[bid].min_quantity_mw == 0:
                share = bids[bid].quantity_mw / bids[fellow].quantity_mw
                market.shapes.add(bought[bid] >= share * bought[fellow])


def opposing_bids(block: Block) -> dict[int, tuple[list[int], list[int]]]:
    """The turn-up bids and the turn-down bids at each node that has both."""
    sides: dict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for index, (bid, mw) in enumerate(zip(block.bids, remaining_mw(block), strict=True)):
        if mw > 0:
            sides[bid.node][bid.direction == "turn_down"].append(index)
    return {node: (up, down) for node, (up, down) in sides.items() if up and down}


def changes_in_demand(model: pyo.ConcreteModel, linear: LinearWindow, place: Place) -> Iterator[Change]:
    """What a block's purchases do to transmission, with its feeder seen as a load."""
    block = linear.blocks[place]
    for bid, node in enumerate(linear.nodes(place).tolist()):
        yield place.period, node, float(block.a[bid]) * (float(block.floor[bid]) + activated(model.at[place], bid))


def flexibility_cost(model: pyo.ConcreteModel, linear: LinearWindow) -> Any:
    return pyo.quicksum(
        linear.weight(place.period) * bid.price * model.at[place].tso[index]
        for place, block in linear.blocks.items()
        for index, bid in enumerate(block.bids)
    )


def read_purchases(
    model: pyo.ConcreteModel, linear: LinearWindow, value: Callable[[Any], float], lower_bound: float, finished: bool
) -> Purchases:
    tso_mw, bought_mw = {}, {}
    for place, block in linear.blocks.items():
        market, left = model.at[place], block.ceiling - block.floor
        by_tso = np.clip([value(variable) for variable in market.tso.values()], 0.0, left)
        by_dso = np.array([value(market.dso[bid]) if bid in market.dso else 0.0 for bid in range(len(left))])
        tso_mw[place], bought_mw[place] = by_tso, block.floor + np.clip(by_tso + by_dso, by_tso, left)
    return Purchases(tso_mw, bought_mw, lower_bound, finished)


def buying_nothing(linear: LinearWindow, lower_bound: float) -> Purchases:
    """The answer that is always at hand when the deadline comes before any other: the DSOs act alone."""
    bought_mw = {}
    for place, block in linear.blocks.items():
        if (bought := solve_dso_lp(block, block.floor)) is None:
            raise SolverError("A DSO's problem has no solution.")
        bought_mw[place] = bought
    return Purchases(
        {place: np.zeros(len(mw)) for place, mw in bought_mw.items()}, bought_mw, lower_bound, finished=False
    )
