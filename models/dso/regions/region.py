"""A region of a block's search, and the regions in which a search ended."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import inf

import numpy as np

from flexclear.models.dso.block import Block
from flexclear.models.network.grid import Flags, Floats

Asked = tuple[float, float, float]  # a price, and the range of w

_OF_A_ROW, _OF_A_BID = 2, 7
_NEAR = 0.5  # two prices are, if they differ by no more than this share of the greater


def _size(block: Block) -> int:
    return _OF_A_ROW * len(block.h) + _OF_A_BID * len(block.bids)


class Region:
    """What is settled, as flags in one array."""

    def __init__(self, flags: Flags, rows: int) -> None:
        self.flags = flags
        self.unpriced, self.tight = flags[: _OF_A_ROW * rows].reshape(_OF_A_ROW, -1)
        (
            self.above,  # the bid is worth at least its price to the DSO
            self.below,  # or at most
            self.used_up,
            self.left_alone,  # by the DSO
            self.closed,  # to both buyers, since its bus goes the other way
            self.accepted,  # a shaped bid, by the TSO
            self.refused,
        ) = flags[_OF_A_ROW * rows :].reshape(_OF_A_BID, -1)

    @staticmethod
    def whole(block: Block) -> "Region":
        return Region(np.zeros(_size(block), dtype=bool), len(block.h)).where(left_alone=~block.useful)

    def where(self, **settled: int | Flags) -> "Region":
        """A copy, with each named flag set at some places."""
        region = Region(self.flags.copy(), len(self.tight))
        for name, at in settled.items():
            getattr(region, name)[at] = True
        return region


@dataclass(frozen=True, eq=False)
class Leaves:
    """Regions that together hold every outcome, each with a bound on cost + price·w for every price asked so far.

    A block needs much the same regions at any price, and at a price near these most of them need no LP.
    """

    packed: np.ndarray  # by leaf: its flags, as bits
    asked: tuple[Asked, ...]
    bounds: Floats  # by leaf and price

    @staticmethod
    def of(whole: Region) -> "Leaves":
        return Leaves(np.packbits(whole.flags)[None], (), np.empty((1, 0)))

    def suit(self, price: float) -> bool:
        """At a distant price other splits matter, and these would only multiply them."""
        return any(abs(price - other) <= _NEAR * max(abs(price), abs(other)) for other, _, _ in self.asked)

    def region(self, block: Block, leaf: int) -> Region:
        return Region(np.unpackbits(self.packed[leaf], count=_size(block)).view(bool), len(block.h))

    def bounds_on(self, price: float, low: float, high: float) -> Floats:
        """The least of cost + price·w is concave in the price, and changes with it at a slope between low and high."""
        found = np.full(len(self.packed), -inf)
        known = [(asked[0], bounds) for asked, bounds in zip(self.asked, self.bounds.T, strict=True)]
        for other, bounds in known:
            found = np.maximum(found, bounds + (price - other and (price - other) * (low if price > other else high)))
        for (under, first), (over, second) in product(known, known):
            if under < price < over:
                found = np.maximum(found, first + (second - first) * (price - under) / (over - under))
        return found

    def refined(
        self, price: float, low: float, high: float, parts: Sequence[tuple[float, int, Region | None]]
    ) -> "Leaves":
        """Each of `parts` is its bound at the new price, the leaf that holds it, and itself unless it is that leaf."""
        leaves = [leaf for _, leaf, _ in parts]
        packed = self.packed[leaves]
        for at, (_, _, region) in enumerate(parts):
            if region:
                packed[at] = np.packbits(region.flags)
        bounds = np.column_stack([self.bounds[leaves], [bound for bound, _, _ in parts]])
        return Leaves(packed, (*self.asked, (price, low, high)), bounds)
