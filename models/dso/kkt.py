"""A block as one MILP: the DSO's optimality conditions (6) with normalised multipliers, so that no dual needs a big-M.

With c the DSO's prices and r its reduced costs,

    λ0 + Σ λj = 1,  λ ≥ 0,  ri = λ0·ci + Σj Gji·λj,  so ri is bounded

and binaries z (row j is tight), l (the DSO leaves bid i alone) and k (bid i is used up) hold complementarity.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_bid_shapes, add_one_direction_per_bus
from flexclear.models.dso.block import Block
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.solver.program import Program


@dataclass(frozen=True, eq=False)
class BlockProgram:
    """Its cost is what the TSO pays for an hour. The columns after `bought` are over the DSO's useful bids."""

    program: Program
    bought: Ints  # u
    useful: Ints  # which bids those are
    by_dso: Ints  # y
    multipliers: Ints  # λ0, and then by row
    tight: Ints  # z, by row
    left_alone: Ints  # l
    used_up: Ints  # k

    def held(self, block: Block, values: Floats) -> Floats:
        """The floor and x."""
        held = values[self.bought]
        held[self.useful] -= values[self.by_dso]
        return np.clip(held, block.floor, block.ceiling)


def single_buyer_program(block: Block, free: Flags | None = None) -> tuple[Program, Ints]:
    """The block with one buyer of all above the floor; and the columns of u."""
    program = Program()
    bought = add_purchases(program, block)  # (3f), (3g), (4g)
    add_feeder_limits(program, bought, block)  # (1h) to (1j), (5b)
    add_one_direction_per_bus(program, bought, block, free)  # (3k), (6u)
    add_bid_shapes(program, bought, block)
    return program, bought


def block_program(block: Block) -> BlockProgram:
    """The block with the DSO's optimum inside it: one feeder's part of (4), in one period."""
    milp = _with_dso_variables(*single_buyer_program(block, free=block.useful), block)
    add_shared_bids(milp, block)  # (4h), (5c), (5d)
    add_normalisation(milp)
    add_limit_complementarity(milp, block)  # (6i) to (6r)
    add_bid_complementarity(milp, block)  # (6g), (6h), (6s), (6t)
    add_logic_cuts(milp, block)  # in the spirit of (9d)
    add_compensation(milp, block)
    return milp


def add_purchases(program: Program, block: Block) -> Ints:
    program.constant = -float(block.price @ block.floor)
    return program.columns(len(block.bids), block.floor, block.ceiling, block.price, 3 + block.rank)


def add_feeder_limits(program: Program, bought: Ints, block: Block) -> None:
    program.constrain(block.G, bought, high=block.h)


def _with_dso_variables(program: Program, bought: Ints, block: Block) -> BlockProgram:
    useful = np.flatnonzero(block.useful)
    by_dso = program.columns(len(useful), high=block.left[useful], cost=-block.price[useful])
    multipliers = program.columns(1 + len(block.h), high=1.0)
    tight, left_alone, used_up = (program.binaries(count) for count in (len(block.h), len(useful), len(useful)))
    return BlockProgram(program, bought, useful, by_dso, multipliers, tight, left_alone, used_up)


def add_shared_bids(milp: BlockProgram, block: Block) -> None:
    """x = u − y is not negative."""
    milp.program.each((milp.bought[milp.useful], 1.0), (milp.by_dso, -1.0), low=block.floor[milp.useful])


def add_compensation(milp: BlockProgram, block: Block) -> None:
    if block.alone_bill < inf:
        columns = np.append(milp.by_dso, milp.program.columns(1, cost=1.0))
        allowed = block.alone_bill - block.price @ block.floor
        milp.program.constrain(np.append(block.price[milp.useful], -1.0)[None], columns, high=allowed)


def add_normalisation(milp: BlockProgram) -> None:
    milp.program.constrain(np.ones((1, len(milp.multipliers))), milp.multipliers, 1.0, 1.0)


def add_limit_complementarity(milp: BlockProgram, block: Block) -> None:
    """Only a tight row has a multiplier."""
    program, most_slack = milp.program, block.most_slack
    program.each((milp.multipliers[1:], 1.0), (milp.tight, -1.0), high=0.0)
    program.put(program.constrain(block.G, milp.bought, low=block.h - most_slack), milp.tight, -most_slack)


def add_bid_complementarity(milp: BlockProgram, block: Block) -> None:
    """The DSO leaves alone a bid whose reduced cost is positive, and uses up one whose reduced cost is negative."""
    program, useful, left = milp.program, milp.useful, block.left[milp.useful]
    reduced = np.column_stack([block.dso_price[useful], block.G[:, useful].T])
    program.put(program.constrain(reduced, milp.multipliers, high=0.0), milp.left_alone, -reduced.max(axis=1))
    program.each((milp.by_dso, 1.0), (milp.left_alone, left), high=left)
    program.put(program.constrain(-reduced, milp.multipliers, high=0.0), milp.used_up, reduced.min(axis=1))
    program.each((milp.bought[useful], 1.0), (milp.used_up, -left), low=block.floor[useful])


def add_logic_cuts(milp: BlockProgram, block: Block) -> None:
    """These only speed the search: every true optimum has a form that meets them."""
    program, useful, left_alone = milp.program, milp.useful, milp.left_alone
    G, paid = block.G[:, useful], block.price[useful] >= 0
    u, y, left = milp.bought[useful][paid], milp.by_dso[paid], block.left[useful][paid]
    program.each((u, 1.0), (y, -1.0), (left_alone[paid], -left), high=block.floor[useful][paid])
    program.each((left_alone, 1.0), (milp.used_up, 1.0), high=1.0)
    program.put(program.constrain((G < 0).T.astype(float), milp.tight, low=1.0), left_alone, 1.0)
    better, worse = merit_pairs(G / block.dso_price[useful])
    program.each((milp.used_up[better], 1.0), (left_alone[worse], 1.0), low=1.0)


def ahead(first: Floats, second: Floats) -> Flags:
    """Whether the first bid eases a row more for its price than the second, or neither eases it and it does no harm."""
    return (first < second - tolerances.MERIT_SHARE * abs(second)) | ((first == 0) & (second >= 0))


def merit_pairs(per_price: Floats) -> tuple[Ints, Ints]:
    """Pairs of bids of which the DSO uses up the first before it touches the second, whatever rows are tight."""
    before = np.asarray(ahead(per_price[:, :, None], per_price[:, None, :]).all(axis=0))
    follows_anyway = (before.astype(np.float32) @ before.astype(np.float32)) > 0
    better, worse = np.nonzero(before & ~follows_anyway)
    return better, worse
