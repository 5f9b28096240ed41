"""What bids can be worth to the DSO, in a region of its duals, by interval arithmetic.

With μ ≥ 0 the prices of its limits, a bid is worth v = −μ·G to the DSO, which uses it up if v is above its price and
leaves it alone if v is below. Bids that move the limits alike share a *way*, and one v. Way -1 - k is opposite to k.
"""

from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.regions.region import Region
from flexclear.models.network.grid import Flags, Floats

_MOST_RATIO = 1e9
_MOST_CELLS = 1_000_000  # in one array


class Bounds(NamedTuple):
    region: Region
    least: Floats  # by way: of v
    most: Floats
    low: Floats  # by bid: of u
    high: Floats


class Worth:
    def __init__(self, block: Block) -> None:
        self.block = block
        down, self.pair = np.unique((block.G * block.sign).T + 0.0, axis=0, return_inverse=True)
        self.relief = np.vstack([down, -down[::-1]])  # by way and row
        # By bid: `pair` is the way of turning its bus down.
        self.way = np.where(block.sign > 0, len(self.relief) - 1 - self.pair, self.pair)
        self.price = np.where(block.useful, block.dso_price, inf)
        at_once = max(_MOST_CELLS // (block.G.size + 1), 1)
        some_ways = (self.relief[at : at + at_once] for at in range(0, len(self.relief), at_once))
        self._least_ever = -np.concatenate([self._most_ever(relief) for relief in some_ways])[::-1]

    def bounds(self, region: Region) -> Bounds | None:
        """With all that follows from what is settled, or None if the region is empty."""
        block, region = self.block, region.where()
        known = np.append(self.way[region.above], -1 - self.way[region.below])
        at_least = np.append(self.price[region.above], -self.price[region.below])[:, None]
        while True:
            relief = self.relief[:, ~region.unpriced]
            least = np.maximum(self._least_ever, np.where((relief >= 0).all(axis=1), 0.0, -inf))
            if len(known):
                low_ratio, high_ratio = _common_range(*_ratios_by_row(relief[known], relief), np.True_)
                least = np.fmax(least, np.fmax.reduce(np.where(at_least > 0, high_ratio, low_ratio) * at_least))
            most = -least[::-1]
            region.used_up |= least[self.way] > self.price + tolerances.ZERO_DUAL
            low = np.where(region.used_up, block.ceiling, block.floor)
            high = np.where(region.closed | block.opposed(low - block.floor), block.floor, block.ceiling)
            slack = greatest(block.G, low, high) < block.h - tolerances.VERTEX_FEASIBLE
            if (least - most).max() > tolerances.ZERO_DUAL or (low > high).any() or (region.tight & slack).any():
                return None
            if (slack <= region.unpriced).all():
                region.left_alone |= most[self.way] < self.price - tolerances.ZERO_DUAL
                return Bounds(region, least, most, low, high)
            region.unpriced |= slack

    def _most_ever(self, relief: Floats) -> Floats:
        """The most that each of some ways can be worth, at any vertex of the duals that some purchases can have.

        As a way's worth rises, so does that of the bids which ease the same rows, and they are used up in turn. A row
        can have no price once they have eased it by more than the TSO could load it again, or once none of its bids
        is left to set one. With fewer rows, the bids follow more closely still. It ends when no row is left to pay.
        """
        block, useful = self.block, np.flatnonzero(self.block.useful)
        ways, way = np.unique(self.way[useful], return_inverse=True)
        lows, highs = _ratios_by_row(relief, self.relief[ways])
        spare = greatest(block.G, block.floor, block.ceiling) - block.h + tolerances.VERTEX_FEASIBLE
        eased, moved = np.maximum(-block.G * block.left, 0).T[useful], block.G.T[useful] != 0
        most, priceable = np.zeros(len(relief)), np.ones(relief.shape, dtype=bool)
        while len(rising := np.flatnonzero((priceable & (relief > 0)).any(axis=1))):
            _, ratio = _common_range(lows[rising], highs[rising], priceable[rising, None])
            with np.errstate(divide="ignore"):
                used_up_at = self.price[useful] / np.where(ratio > 0, ratio, 0.0)[:, way]
            order = used_up_at.argsort(axis=1)
            in_turn = np.pad(np.take_along_axis(used_up_at, order, 1), ((0, 0), (0, 1)), constant_values=inf)
            slack_at = np.take_along_axis(in_turn, (eased[order].cumsum(axis=1) <= spare).sum(axis=1), 1)
            no_setter_at = np.where(moved, used_up_at[:, :, None], 0).max(axis=1, initial=0)
            ends = np.where(priceable[rising], np.minimum(slack_at, no_setter_at), inf)
            most[rising] = np.maximum(most[rising], ends.min(axis=1))
            priceable[rising] &= ends > most[rising, None]
        return most * (1 + tolerances.VERTEX_NUDGE)


def _ratios_by_row(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """By pair of ways and row: the range of ρ ≥ 0 in which the second eases that row at least ρ times as much."""
    one, other = first[:, None], second[None]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = other / one
    return np.where(one < 0, ratio, np.where((one == 0) & (other < 0), inf, 0.0)), np.where(one > 0, ratio, inf)


def _common_range(lows: Floats, highs: Floats, rows: Flags | np.bool_) -> tuple[Floats, Floats]:
    """The range that holds on all these rows, so that the second way is worth at least ρ times the first; or nan."""
    low, high = np.where(rows, lows, 0).max(axis=2, initial=0), np.where(rows, highs, inf).min(2, initial=_MOST_RATIO)
    return np.where(low <= high, low, np.nan), np.where(low <= high, high, np.nan)


worth_of = lru_cache(maxsize=64)(Worth)
