"""Branch and bound over regions of the DSO's duals, the one of lowest bound first."""

import heapq
import time
from itertools import count
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import broken_choices
from flexclear.models.dso.block import Block
from flexclear.models.dso.follower_lp import CostPoint, PatternSearch, pattern_at
from flexclear.models.dso.regions.region import Leaves, Region
from flexclear.models.dso.regions.relaxation import Relaxation, Relaxed
from flexclear.models.dso.regions.worth import Bounds, Worth, worth_of
from flexclear.models.dso.subproblem import Subproblem, SubproblemSolution
from flexclear.models.market.results import SolverError
from flexclear.models.network.grid import Ints
from flexclear.models.solver.program import OutOfTime

_MOST_REGIONS = 20_000
# Among many like choices of the TSO's, splitting hardly raises the bound, and the MILP's cuts do far better.
_MOST_CHOICES, _CHOICES_A_REGION = 100, 0.2
_WEIGHT_OF_A_ROW = 0.3  # settling a bid says more, since that bounds the worth of the others


def search_regions(
    block: Block, subproblem: Subproblem, deadline: float = inf, earlier: Leaves | None = None
) -> SubproblemSolution | None:
    """None if it cannot prove the optimum: the regions are too many, or too fine for the solver's tolerances.

    It goes on from the leaves of an `earlier` search, whose range of w must hold this one's. Both must count cost.
    """
    # Where cost does not count, the TSO may as well buy everything itself.
    unpriced = np.full(len(block.h), not subproblem.cost_weight)
    if (whole := worth_of(block).bounds(Region.whole(block).where(unpriced=unpriced))) is None:
        return None
    try:
        return _Search(block, subproblem, whole.region).from_leaves(earlier or Leaves.of(whole.region), deadline)
    except OutOfTime:
        raise
    except SolverError:
        return None


class _Search:
    def __init__(self, block: Block, subproblem: Subproblem, whole: Region) -> None:
        self.block, self.subproblem, self.worth = block, subproblem, worth_of(block)
        self.relaxation, self.patterns = Relaxation(self.worth, whole.left_alone, subproblem), PatternSearch(block)
        self.best, self.points = inf, list[CostPoint]()  # true outcomes, each better than the last
        self.tried = set[str]()
        self.choices = 0  # of the TSO's, that a region has been split on

    @property
    def cutoff(self) -> float:
        return self.best - self.subproblem.tolerance / 10

    def from_leaves(self, earlier: Leaves, deadline: float) -> SubproblemSolution | None:
        asked = self.subproblem.price, self.subproblem.low, self.subproblem.high
        # A region is queued as its bound, its turn, the earlier leaf that holds it, and itself if it is only a part.
        queue: list[tuple[float, int, int, Region | None]]
        queue = [(bound, at, at, None) for at, bound in enumerate(earlier.bounds_on(*asked).tolist())]
        heapq.heapify(queue)
        turns, searched, unsplit = count(-1, -1), 0, list[tuple[float, int, Region | None]]()
        while queue and queue[0][0] < self.cutoff:
            if time.time() >= deadline:
                raise OutOfTime("The deadline came while a feeder's problem was being solved.")
            searched += 1
            if searched > _MOST_REGIONS or self.choices > _MOST_CHOICES + _CHOICES_A_REGION * searched:
                return None
            _, _, leaf, part = heapq.heappop(queue)
            bounds = self.worth.bounds(part or earlier.region(self.block, leaf))
            if bounds is None or (relaxed := self.relaxation.solve(bounds)) is None:
                continue
            if not (halves := self._halves(bounds, relaxed)):
                unsplit.append((relaxed.value, leaf, bounds.region))
            for half in halves:
                heapq.heappush(queue, (relaxed.value, next(turns), leaf, half))
        bound = min([self.cutoff, *(value for value, _, _ in unsplit)])
        if bound < self.best - self.subproblem.tolerance:
            return None
        leaves = earlier.refined(*asked, [*unsplit, *((value, leaf, part) for value, _, leaf, part in queue)])
        return SubproblemSolution(bound, tuple(self.points), leaves)

    def _halves(self, bounds: Bounds, relaxed: Relaxed) -> list[Region]:
        """There are none if the region holds nothing better than the best, or has nothing left to settle."""
        if relaxed.value >= self.cutoff:
            return []
        fault, by_duals = _split_the_duals(self.worth, bounds, relaxed)
        if fault > tolerances.DSO_INDIFFERENT:
            return by_duals
        by_choice = _split_a_choice(self.block, self.relaxation.choice_of, bounds.region, relaxed)
        if by_choice := by_choice or _split_a_bus(self.block, bounds.region, relaxed):
            self.choices += 1
            return by_choice
        self._try_pattern_of(relaxed)
        return by_duals if relaxed.value < self.cutoff else []

    def _try_pattern_of(self, relaxed: Relaxed) -> None:
        block, asked = self.block, self.subproblem
        pattern = pattern_at(block, relaxed.held - block.floor, relaxed.bought)
        # Where the relaxed DSO is only nearly right, the true one may use up a bid that turns a bus both ways.
        both_ways = block.opposed(pattern.low - block.floor) & (pattern.high > block.floor)
        if pattern.key not in self.tried and not both_ways.any():
            self.tried.add(pattern.key)
            point = self.patterns.best(pattern, asked.cost_weight, asked.price, asked.low, asked.high)
            if point and asked.value(point) < self.best:
                self.points.append(point)
                self.best = asked.value(point)


def _split_the_duals(worth: Worth, bounds: Bounds, relaxed: Relaxed) -> tuple[float, list[Region]]:
    """The worst breach of the DSO's optimality conditions, in scaled money; and two regions that do not have it."""
    block, region, prices, bought = worth.block, bounds.region, relaxed.limit_prices, relaxed.bought
    reduced = np.where(block.useful, block.dso_price + prices @ block.G, 0.0)
    slack_but_priced = prices * (block.h - block.G @ bought) * ~(region.unpriced | region.tight)
    dear_but_bought = np.maximum(reduced, 0) * (bought - relaxed.held) * ~(region.left_alone | region.above)
    cheap_but_left = np.maximum(-reduced, 0) * (block.ceiling - bought) * ~(region.used_up | region.below)
    faults = np.concatenate([dear_but_bought, cheap_but_left, _WEIGHT_OF_A_ROW * slack_but_priced])
    if (worst := float(faults[at := int(faults.argmax())])) <= 0:
        return 0.0, []
    if (row := at - 2 * len(bought)) >= 0:
        return worst, [region.where(unpriced=row), region.where(tight=row)]
    if (bid := at - len(bought)) >= 0:
        return worst, [region.where(below=bid), region.where(above=bid, used_up=bid)]
    return worst, [region.where(below=at, left_alone=at), region.where(above=at)]


def _split_a_bus(block: Block, region: Region, relaxed: Relaxed) -> list[Region]:
    """(3k)."""
    extra = relaxed.bought - block.floor
    both_ways = np.where(block.opposed(extra), extra, 0.0)
    if both_ways.max() <= tolerances.BOUGHT_MW:
        return []
    other_way = block.rivals[both_ways.argmax()] > 0
    return [region.where(closed=way) for way in (other_way, block.rivals[other_way.argmax()] > 0)]


def _split_a_choice(block: Block, choice_of: Ints, region: Region, relaxed: Relaxed) -> list[Region]:
    if not len(relaxed.choices):
        return []
    broken = np.flatnonzero(broken_choices(block, relaxed.bought) & ~region.accepted & ~region.refused)
    if not len(broken):
        return []
    bids = choice_of == choice_of[broken[abs(relaxed.choices[choice_of[broken]] - 0.5).argmin()]]
    return [region.where(refused=bids), region.where(accepted=bids)]
