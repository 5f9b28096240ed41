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
    worth, margin = worth_of(block), subproblem.tolerance / 10
    # Where cost does not count, the TSO may as well buy everything itself.
    if (
        whole := worth.bounds(Region.whole(block).where(unpriced=np.full(len(block.h), not subproblem.cost_weight)))
    ) is None:
        return None
    relaxation, outcomes = Relaxation(worth, whole.region.left_alone, subproblem), _Outcomes(block, subproblem)
    earlier, asked = earlier or Leaves.of(whole.region), (subproblem.price, subproblem.low, subproblem.high)
    # A region is queued as its bound, its turn, the earlier leaf that holds it, and itself if it is only a part.
    queue: list[tuple[float, int, int, Region | None]]
    queue = [(bound, at, at, None) for at, bound in enumerate(earlier.bounds_on(*asked).tolist())]
    heapq.heapify(queue)
    turns, stuck, choices = count(-1, -1), queue[:0], 0
    for searched in range(_MOST_REGIONS):
        if not queue or queue[0][0] >= outcomes.best - margin:
            leaves = [(bound, leaf, part) for bound, _, leaf, part in (*queue, *stuck)]
            bound = min([outcomes.best - margin, *(entry[0] for entry in stuck)])
            if bound < outcomes.best - subproblem.tolerance:
                return None
            return SubproblemSolution(bound, tuple(outcomes.points), earlier.refined(*asked, leaves))
        if time.time() >= deadline:
            raise OutOfTime("The deadline came while a feeder's problem was being solved.")
        if choices > _MOST_CHOICES + _CHOICES_A_REGION * searched:
            return None
        _, _, leaf, part = heapq.heappop(queue)
        bounds = worth.bounds(part or earlier.region(block, leaf))
        if bounds is None or (relaxed := relaxation.solve(bounds)) is None:
            continue
        parts = [bounds.region]
        if relaxed.value < outcomes.best - margin:
            fault, halves = _split_the_duals(worth, bounds, relaxed)
            if fault <= tolerances.DSO_INDIFFERENT:
                of_the_tso = _split_a_choice(block, relaxation.choice_of, bounds.region, relaxed)
                if of_the_tso := of_the_tso or _split_a_bus(block, bounds.region, relaxed):
                    halves, choices = of_the_tso, choices + 1
                else:
                    outcomes.try_pattern_of(relaxed)
            if relaxed.value < outcomes.best - margin:
                parts = halves
            if not parts:
                stuck.append((relaxed.value, 0, leaf, bounds.region))
        for part in parts:
            heapq.heappush(queue, (relaxed.value, next(turns), leaf, part))
    return None


class _Outcomes:
    """True ones, each better than the last."""

    def __init__(self, block: Block, subproblem: Subproblem) -> None:
        self.best, self.points = inf, list[CostPoint]()
        self._block, self._subproblem, self._search, self._tried = block, subproblem, PatternSearch(block), set[str]()

    def try_pattern_of(self, relaxed: Relaxed) -> None:
        block, asked = self._block, self._subproblem
        pattern = pattern_at(block, relaxed.held - block.floor, relaxed.bought)
        # Where the relaxed DSO is only nearly right, the true one may use up a bid that turns a bus both ways.
        both_ways = block.opposed(pattern.low - block.floor) & (pattern.high > block.floor)
        if pattern.key not in self._tried and not both_ways.any():
            self._tried.add(pattern.key)
            point = self._search.best(pattern, asked.cost_weight, asked.price, asked.low, asked.high)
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
