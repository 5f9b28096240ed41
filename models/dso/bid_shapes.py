"""The yes-or-no choices among a block's bids: one direction a bus (3k), minimum quantities and groups."""

from collections import defaultdict
from dataclasses import replace
from itertools import permutations

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Program


def groups(block: Block, kind: str) -> list[list[int]]:
    """The undecided members of each exclusive or inclusive group, or all those of each multipart group."""
    members = defaultdict(list)
    for index in [*np.flatnonzero(block.shaped), *(sorted(block.committed) if kind == "multipart" else ())]:
        bid = block.bids[index]
        if name := getattr(bid, f"{kind}_group"):
            members[bid.provider, name].append(int(index))
    return list(members.values())


def steps(block: Block) -> list[tuple[int, int]]:
    """Each pair (better, dearer) of a multipart bid's steps, of which the dearer is undecided."""
    pairs = (pair for group in groups(block, "multipart") for pair in permutations(group, 2))
    return [(one, dearer) for one, dearer in pairs if block.price[one] < block.price[dearer] and block.shaped[dearer]]


def two_way_buses(block: Block, free: Flags | None = None) -> list[Ints]:
    """The bids at each bus where turning both ways at once could pay. `free` bids cost the buyer nothing.

    Anywhere else netting the two directions saves money, so (3k) holds with no binary.
    """
    tempting = block.shaped if free is None else block.shaped | free
    available = block.ceiling > block.floor
    up, down = available & (block.sign > 0), available & (block.sign < 0)
    found = []
    for site in np.intersect1d(block.sites[up], block.sites[down]):
        here = available & (block.sites == site)
        if tempting[here].any() or block.price[here & up].min() + block.price[here & down].min() < 0:
            found.append(np.flatnonzero(here))
    return found


def add_one_direction_per_bus(program: Program, bought: Ints, block: Block, free: Flags | None = None) -> None:
    """(3k)."""
    for bids in two_way_buses(block, free):
        turns_up = np.repeat(program.binaries(1), len(bids))
        span, sign = block.left[bids], block.sign[bids]
        program.each((bought[bids], 1.0), (turns_up, -sign * span), high=block.floor[bids] + (sign < 0) * span)


def add_proportions(program: Program, bought: Ints, block: Block) -> None:
    """An inclusive bid with no minimum is taken at least in proportion to its fellows, or it could be left at 0."""
    for group in groups(block, "inclusive"):
        for bid, fellow in permutations(group, 2):
            if block.bids[bid].min_quantity_mw == 0:
                offered = [block.bids[index].quantity_mw for index in (bid, fellow)]
                program.each((bought[[bid]], offered[1]), (bought[[fellow]], -offered[0]), low=0.0)


def add_bid_shapes(program: Program, bought: Ints, block: Block) -> Ints:
    """Returns each bid's place among the new binaries, or -1."""
    shaped, choice_of = np.flatnonzero(block.shaped), np.full(len(block.bids), -1)
    if not len(shaped) or (block.floor == block.ceiling).all():
        return choice_of
    leader = np.arange(len(block.bids))
    for group in groups(block, "inclusive"):
        leader[group] = group[0]
    leaders, choice_of[shaped] = np.unique(leader[shaped], return_inverse=True)
    taken = program.binaries(len(leaders))[choice_of]

    least = np.array([block.bids[index].min_quantity_mw for index in shaped])
    program.each((bought[shaped], 1.0), (taken[shaped], -block.ceiling[shaped]), high=0.0)
    program.each((bought[shaped], 1.0), (taken[shaped], -least), low=0.0)
    for group in groups(block, "exclusive"):
        rivals = np.unique(taken[group])
        program.constrain(np.ones((1, len(rivals))), rivals, high=1.0)
    for better, dearer in steps(block):
        program.each((bought[[better]], 1.0), (taken[[dearer]], -block.bids[better].quantity_mw), low=0.0)
    add_proportions(program, bought, block)
    return choice_of


def add_dso_choices(program: Program, bought: Ints, block: Block) -> None:
    """For the DSO's own problem, in which only a shaped bid could make it turn a bus both ways."""
    if block.shaped.any():
        add_bid_shapes(program, bought, block)
        add_one_direction_per_bus(program, bought, block, free=np.isin(block.sites, block.sites[block.shaped]))


def _taken(block: Block, bought: Floats) -> Flags:
    taken = bought > tolerances.BOUGHT_MW
    for group in groups(block, "inclusive"):
        taken[group] = taken[group].any()
    return taken


def broken_choices(block: Block, bought: Floats) -> Flags:
    """The undecided bids that are taken without all that this binds a buyer to."""
    taken = _taken(block, bought) & block.shaped
    broken = taken & (bought < np.array([bid.min_quantity_mw for bid in block.bids]) - tolerances.BOUGHT_MW)
    for group in groups(block, "exclusive"):
        if len({block.bids[at].inclusive_group or at for at in group if taken[at]}) > 1:
            broken[group] |= taken[group]
    for better, dearer in steps(block):
        broken[dearer] |= taken[dearer] and bought[better] < block.bids[better].quantity_mw - tolerances.BOUGHT_MW
    return broken


def worth_choosing(block: Block) -> bool:
    """Whether the DSO needs something, and a shaped bid could help."""
    helping = block.shaped & (block.left > 0) & (block.G < 0).any(axis=0)
    return bool(helping.any() and (block.G @ block.floor > block.h + tolerances.ROW_KEPT).any())


def committed_to(block: Block, bought: Floats) -> Block:
    """With the DSO's yes to each shaped bid in `bought`, and the least that this binds it to as the floor.

    An inclusive group that is taken in proportion is not divisible bid by bid, so all that is bought of it is fixed.
    """
    taken = _taken(block, bought) & block.shaped
    floor = np.where(taken, chosen_bounds(block, bought)[0], block.floor)
    for group in groups(block, "inclusive"):
        if len(group) > 1 and taken[group].any() and any(block.bids[at].min_quantity_mw == 0 for at in group):
            floor[group], taken[group] = np.maximum(bought, floor)[group], False
    for better, dearer in steps(block):
        if taken[dearer]:
            floor[better] = block.ceiling[better]
    return replace(block, floor=floor, committed=block.committed | set(np.flatnonzero(taken).tolist()))


def chosen_bounds(block: Block, bought: Floats, free: Flags | None = None) -> tuple[Floats, Floats]:
    """The bounds on u within which the choices made in `bought` stay the same."""
    low, high, taken = block.floor.copy(), block.ceiling.copy(), _taken(block, bought)
    for index in np.flatnonzero(block.shaped):
        if taken[index]:
            low[index] = max(low[index], block.bids[index].min_quantity_mw)
        else:
            high[index] = low[index]
    for better, dearer in steps(block):
        if taken[dearer]:
            low[better] = high[better]
    for bids in two_way_buses(block, free):
        # An idle bus stays open the way that is cheapest.
        cost = np.where(free[bids], np.minimum(block.price[bids], 0), block.price[bids]) if free is not None else None
        extra = (bought - block.floor)[bids]
        lead = (
            extra.argmax()
            if extra.max() > tolerances.BOUGHT_MW
            else (block.price[bids] if cost is None else cost).argmin()
        )
        closed = bids[block.sign[bids] != block.sign[bids[lead]]]
        high[closed] = block.floor[closed]
    return np.minimum(low, high), high
