"""A joined block: one network's blocks in every period of a window, which its energy limits make one problem.

Its arrays are those of the blocks side by side. Its rows G·u ≤ h are theirs, and then the energy rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.dso.block import Block, price_unit
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.network.grid import Flags, Floats, Ints, digest


def _side_by_side(name: str) -> "cached_property[np.ndarray]":
    return cached_property(lambda self: np.concatenate([getattr(block, name) for block in self.blocks]))


@dataclass(frozen=True, eq=False)
class JoinedBlock:
    blocks: tuple[Block, ...]  # by period
    energy: EnergyRows

    floor = _side_by_side("floor")
    ceiling = _side_by_side("ceiling")
    left = _side_by_side("left")
    a = _side_by_side("a")
    rank = _side_by_side("rank")
    closed_to_dso = _side_by_side("closed_to_dso")

    def each(self, *stacked: np.ndarray) -> Iterator[tuple]:
        """Each block, with its part of these arrays."""
        return zip(self.blocks, *map(self.energy.split, stacked), strict=True)

    def by_bid(self, by_period: ArrayLike) -> np.ndarray:
        return np.repeat(by_period, np.diff(self.energy.starts))

    @cached_property
    def probability(self) -> Floats:
        return self.by_bid(self.energy.probabilities)

    @cached_property
    def price(self) -> Floats:
        """Times the probability, as are all costs here."""
        return self.probability * np.concatenate([block.price for block in self.blocks])

    @cached_property
    def counted_price(self) -> Floats:
        return self.probability * np.concatenate([block.counted_price for block in self.blocks])

    @cached_property
    def price_unit(self) -> float:
        return price_unit(self.counted_price[self.useful])

    @cached_property
    def dso_price(self) -> Floats:
        return np.where(self.useful, self.counted_price / self.price_unit, 1.0)

    @cached_property
    def alone_bill(self) -> float:
        return sum(
            share * block.alone_bill for share, block in zip(self.energy.probabilities, self.blocks, strict=True)
        )

    @cached_property
    def G(self) -> sparse.csr_array:
        limits = sparse.block_diag([sparse.csr_array(block.G) for block in self.blocks])
        return sparse.csr_array(sparse.vstack([limits, self.energy.E]))

    @cached_property
    def h(self) -> Floats:
        return np.concatenate([*(block.h for block in self.blocks), self.energy.e])

    @property
    def first_energy_row(self) -> int:
        return len(self.h) - len(self.energy.e)

    @cached_property
    def most_slack(self) -> Floats:
        E, e = self.energy.E, self.energy.e
        spare = e - E.maximum(0) @ self.floor - E.minimum(0) @ self.ceiling
        return np.concatenate([*(block.most_slack for block in self.blocks), spare])

    @cached_property
    def useful(self) -> Flags:
        """The bids that the DSO could ever want: for a limit, or to make room for one that it wants or holds."""
        useful = np.concatenate([block.useful for block in self.blocks])
        taking, giving = self.energy.E.maximum(0), self.energy.E.minimum(0)
        while True:
            pressed = taking @ (useful | (self.floor > 0)) > 0
            more = useful | ((pressed @ giving < 0) & ~self.closed_to_dso & (self.left > 0))
            if (more == useful).all():
                return useful
            useful = more

    @cached_property
    def _ways(self) -> Ints:
        """By bid, a number for its period, site and direction. The other direction's differs in the last bit."""
        sites = np.concatenate([block.sites for block in self.blocks])
        periods = self.by_bid(np.arange(len(self.blocks)))
        turns_up = np.concatenate([block.sign > 0 for block in self.blocks])
        return 2 * np.unique(sites * len(self.blocks) + periods, return_inverse=True)[1] + turns_up

    def both_ways(self, bought: Floats) -> tuple[Flags, Flags] | None:
        """The bids of each direction at a site that breaks (3k), if one does. The one bought more is first."""
        extra = np.bincount(self._ways, bought - self.floor, self._ways.max() + 2 - self._ways.max() % 2).reshape(-1, 2)
        if extra[site := int(extra.min(axis=1).argmax())].min() <= tolerances.BOUGHT_MW:
            return None
        more = 2 * site + int(extra[site].argmax())
        return self._ways == more, self._ways == more ^ 1

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.energy.fingerprint, *(block.fingerprint for block in self.blocks))
