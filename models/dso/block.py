"""A block: one network's bids in one period, with its limits as rows in what is bought.

With u what is bought of each bid by anyone, the limits are G·u ≤ h and the import changes by w = a·u.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray

from flexclear.models import tolerances
from flexclear.models.market.window import Bid
from flexclear.models.network.grid import Flags, Floats, Ints, digest
from flexclear.models.solver.program import Program, Solver

# A block of no more bids than this, all divisible, is searched without a MILP, and needs room only for rounding.
_FEW_BIDS = 16
# Prices that a DSO cannot count as they are go down in steps of up to this ratio, and about this far in all.
_STEP_DOWN, _ALL_STEPS_DOWN = 2.0, 100.0
_POWER_OF_A_GAP = 0.25
_LEAST_PER_UNIT = 1e-5  # no scaled price is less, so that solvers can tell the cheapest apart


@dataclass(frozen=True, eq=False)
class Block:
    bids: tuple[Bid, ...]
    quantity: Floats  # Φ
    floor: Floats  # already bought, and not for the TSO to pay: floor ≤ u
    a: Floats
    G: Floats  # each row scaled to a largest entry of 1
    h: Floats
    reversible: bool = False  # whether a bus may be turned against its floor
    declined: frozenset[int] = frozenset()  # bids that the DSO will not buy, since shedding would cost less
    committed: frozenset[int] = (
        frozenset()
    )  # shaped bids that the DSO has said yes to. Above the floor they are divisible
    alone_bill: float = inf  # for an hour. The TSO pays the DSO whatever its bill comes to above this

    @cached_property
    def price(self) -> Floats:
        return np.array([bid.price for bid in self.bids], dtype=float)

    @cached_property
    def sign(self) -> Floats:
        return np.array([bid.sign for bid in self.bids], dtype=float)

    @cached_property
    def nodes(self) -> Ints:
        return np.array([bid.node for bid in self.bids], dtype=np.int64)

    @cached_property
    def sites(self) -> Ints:
        """What (3k) holds to one direction: a bid's node, or its resource if that has an energy limit."""
        sites, limited = self.nodes.copy(), dict[tuple[str, str], int]()
        for at, bid in enumerate(self.bids):
            if bid.room:
                sites[at] = self.nodes.max() + 1 + limited.setdefault((bid.provider, bid.room.resource), len(limited))
        return sites

    @cached_property
    def has_shape(self) -> Flags:
        return np.array([bid.shaped for bid in self.bids], dtype=bool)

    @cached_property
    def shaped(self) -> Flags:
        """The bids that still need a yes-or-no decision."""
        return self.has_shape & ~self._among(self.committed)

    @cached_property
    def closed_to_dso(self) -> Flags:
        return self.shaped | self._among(self.declined)

    def _among(self, bids: frozenset[int]) -> Flags:
        flags = np.zeros(len(self.bids), dtype=bool)
        flags[list(bids)] = True
        return flags

    @cached_property
    def counted_price(self) -> Floats:
        """The prices that the DSO counts: above 0, or it would buy what it does not need, and in their true order."""
        low, counted = self.price <= tolerances.LEAST_PRICE, self.price.copy()
        if not low.any():
            return counted
        distinct, steps = np.unique(-self.price[low], return_inverse=True)
        even = _ALL_STEPS_DOWN ** (1 / max(len(distinct), 1))
        # Prices that lie far apart keep a larger step, however many others there are.
        apart = ((1 + distinct[1:]) / (1 + distinct[:-1])) ** _POWER_OF_A_GAP
        ratios = np.clip(apart, min(even, _STEP_DOWN), _STEP_DOWN)
        counted[low] = tolerances.LEAST_PRICE / np.cumprod(np.r_[1.0, ratios])[steps]
        return counted

    @cached_property
    def price_unit(self) -> float:
        return price_unit(self.counted_price[self.useful])

    @cached_property
    def dso_price(self) -> Floats:
        """The counted prices, scaled. That of a bid which the DSO never wants need only be positive."""
        return np.where(self.useful, self.counted_price / self.price_unit, 1.0)

    @property
    def margin(self) -> float:
        if len(self.bids) <= _FEW_BIDS and not self.shaped.any():
            return tolerances.FEW_BIDS_ROOM
        # A feeder of kilowatts could not spare the room that one of megawatts is given.
        return max(tolerances.MILP_ROOM * min(1.0, float(self.quantity.sum())), tolerances.FEW_BIDS_ROOM)

    @cached_property
    def rank(self) -> Floats:
        """Each bid's place in the order that breaks ties, between 0 and 1."""
        return np.arange(1, len(self.bids) + 1) / (len(self.bids) + 1)

    @cached_property
    def rivals(self) -> NDArray[np.float32]:
        """1 for each pair of bids that turn one bus opposite ways."""
        return ((self.sites[:, None] == self.sites) & (self.sign[:, None] != self.sign)).astype(np.float32)

    def opposed(self, bought: Floats) -> Flags:
        """The bids at a bus that `bought` turns the other way."""
        ways = self.sites * 2 + (self.sign > 0)
        taken = np.zeros(ways.max(initial=0) + 2, dtype=bool)
        taken[ways[bought > tolerances.BOUGHT_MW]] = True
        return taken[ways ^ 1]

    @cached_property
    def ceiling(self) -> Floats:
        """The most of each bid that can be bought, given the floor, (3k) and the exclusive groups that are settled."""
        closed = self.opposed(self.floor) & (not self.reversible)
        if settled := {
            (bid.provider, bid.exclusive_group) for at in self.committed if (bid := self.bids[at]).exclusive_group
        }:
            closed |= self.shaped & [(bid.provider, bid.exclusive_group) in settled for bid in self.bids]
        return np.where(closed, self.floor, np.maximum(self.quantity, self.floor))

    @cached_property
    def left(self) -> Floats:
        """What is still for sale of each bid."""
        return self.ceiling - self.floor

    @cached_property
    def most_slack(self) -> Floats:
        """The furthest that any purchases can leave each row from its limit."""
        return self.h + greatest(-self.G, self.floor, self.ceiling)

    @cached_property
    def useful(self) -> Flags:
        """The bids that the DSO could ever want: open to it, and easing some row."""
        return ~self.closed_to_dso & (self.G < 0).any(axis=0) & (self.ceiling > self.floor)

    @cached_property
    def fingerprint(self) -> str:
        rules = self.reversible, self.closed_to_dso, self.shaped, self.alone_bill
        return digest(self.bids, self.quantity, self.floor, self.a, self.G, self.h, *rules)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Block) and self.fingerprint == other.fingerprint

    def billed(self, by_tso: Flags) -> tuple[Floats, Floats]:
        """If the TSO buys these bids, or each row of them, the DSO's bill rises by billed·u − allowed."""
        return self.price * ~by_tso, self.alone_bill - (self.price * by_tso) @ self.floor

    def without_limits(self) -> "Block":
        return replace(self, G=self.G[:0], h=self.h[:0])

    def uncommitted(self, held: Floats) -> "Block":
        """With the DSO's choices open again. `held` is what the TSO has bought."""
        return replace(self, floor=np.where(self.has_shape, held, self.floor), committed=frozenset())

    def with_nothing_bought(self) -> "Block":
        return replace(self, floor=np.zeros(len(self.bids)), committed=frozenset())

    def held_at(self, bought: Floats) -> "Block":
        """With nothing left to decide."""
        return replace(self.without_limits(), quantity=bought, floor=bought, committed=frozenset())


def price_unit(wanted: Floats) -> float:
    return float(min(wanted.max(), wanted.min() / _LEAST_PER_UNIT)) if len(wanted) else 1.0


def unlimited_block(bids: tuple[Bid, ...]) -> Block:
    """Bids that no feeder limit constrains, as in transmission."""
    quantity = np.array([bid.quantity_mw for bid in bids], dtype=float)
    sign = np.array([bid.sign for bid in bids], dtype=float)
    return Block(bids, quantity, np.zeros(len(bids)), sign, np.empty((0, len(bids))), np.empty(0))


def greatest(matrix: Floats, low: Floats, high: Floats) -> Floats:
    """Each row's greatest value over a box."""
    return np.maximum(matrix, 0) @ high + np.minimum(matrix, 0) @ low


def clearance(block: Block) -> float:
    """By how much the DSO alone can clear every row at once, up to twice the margin."""
    room = block.h - block.G @ block.floor - 2 * tolerances.MILP_ROOM
    if (room >= 0).all():
        return 2 * tolerances.MILP_ROOM
    # As a rule no LP is needed: one share of all the bids that ease the rows passed will do.
    whole = block.G @ (block.left * (block.useful & (block.G[room < 0].sum(axis=0) < 0)))
    share = (room[whole < 0] / whole[whole < 0]).max(initial=0)
    if share <= 1 and (share * whole <= room + tolerances.ROW_IMPLIED).all():
        return 2 * tolerances.MILP_ROOM
    program = Program()
    bought = program.columns(len(block.bids), block.floor, np.where(block.useful, block.ceiling, block.floor))
    spare = program.columns(1, -inf, 2 * tolerances.MILP_ROOM, cost=-1.0)
    program.constrain(np.column_stack([block.G, np.ones(len(block.h))]), np.append(bought, spare), high=block.h)
    return -Solver(program).must_solve("a feeder's clearance").objective


def needed_rows(block: Block) -> Ints:
    """The rows that the others do not imply, over 0 ≤ u ≤ Φ."""
    G, h = block.G, block.h
    if len(h) < 2:
        return np.arange(len(h))
    # Most rows follow from one other row and the box, which needs no solver.
    kept = np.ones(len(h), dtype=bool)
    for row in np.argsort(h - G @ block.quantity / 2, kind="stable"):
        if kept[row]:
            kept &= np.maximum(G - G[row], 0) @ block.quantity + h[row] > h + tolerances.ROW_IMPLIED
            kept[row] = True
    candidates = np.flatnonzero(kept)
    if len(candidates) < 2:
        return candidates
    program = Program()
    rows = program.constrain(G[candidates], program.columns(len(block.bids), high=block.quantity), high=h[candidates])
    solver = Solver(program)
    for place, row in enumerate(candidates):
        solver.set_limits(rows[[place]], -inf, inf)
        solver.set_costs(-G[row])
        furthest = solver.solve()
        if furthest is None or -furthest.objective > h[row] + tolerances.ROW_KEPT:
            solver.set_limits(rows[[place]], -inf, h[row])
        else:
            kept[row] = False  # and it stays out, or twins would drop each other
    return np.flatnonzero(kept)
