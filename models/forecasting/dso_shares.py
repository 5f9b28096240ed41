"""What the exogenous TSO expects a DSO to buy, learned from what it bought before by local linear regression."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.window import Direction, Feeder
from flexclear.models.network.grid import Floats

PRIOR_SHARE = 0.0  # a DSO buys only to keep within its limits, which most feeders do unaided
_PRIOR_INTERVALS = 4  # with fewer examples than this, the prior fills their places
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 12, 60
_RIDGE = 1e-3
# Of Situation's figures in standard deviations, and of the clock's two coordinates. A limit is passed because of the
# load and the generation, so those count most.
_IMPORTANCE = np.array([1.0, 1.0, 0.1, 0.1, 0.3, 0.3])
_OFFERED = 2  # its column


@dataclass(frozen=True)
class Situation:
    """What a TSO can see of one feeder in one interval. The bids are the divisible ones of one direction."""

    net_load_mw: float
    generation_mw: float  # it is seldom where the load is, so their difference alone says too little
    offered_mw: float
    offer_price: float  # their mean by quantity
    hour: float  # of the local day


def situation(feeder: Feeder, direction: Direction, hour: float) -> Situation:
    bids = [bid for bid in feeder.bids if bid.direction == direction and not bid.shaped]
    bids = [bid for bid in bids if bid.price <= feeder.value_of_lost_load]
    offered = sum(bid.quantity_mw for bid in bids)
    price = sum(bid.quantity_mw * bid.price for bid in bids) / offered if offered else 0.0
    generation = float(feeder.generation_mw.sum())
    return Situation(float(feeder.load_mw.sum()) - generation, generation, float(offered), price, hour)


class PurchaseModel:
    """One DSO's purchases in one direction. `seen` has a row an interval, oldest first, of Situation's fields."""

    def __init__(self, seen: Floats, bought_mw: Floats) -> None:
        possible = seen[:, _OFFERED] > 0  # with nothing on offer, buying nothing says nothing of the need
        self._seen, self._bought_mw = seen[possible], bought_mw[possible]

    def share(self, now: Situation) -> float:
        """Rounded, so that the last digits of another machine's arithmetic do not reach the market."""
        count = len(self._bought_mw)
        if not count or now.offered_mw <= 0:
            return PRIOR_SHARE
        learned = min(max(self._expected_mw(now) / now.offered_mw, 0.0), 1.0)
        trust = min(count / _PRIOR_INTERVALS, 1.0)
        return round(trust * learned + (1 - trust) * PRIOR_SHARE, 4)

    @cached_property
    def best_fixed_share(self) -> float:
        """The one share that would have missed these purchases by the fewest MW: a weighted median."""
        if not len(self._bought_mw):
            return PRIOR_SHARE
        offered = self._seen[:, _OFFERED]
        shares = self._bought_mw / offered
        order = np.argsort(shares, kind="stable")
        weight = offered[order].cumsum()
        return round(min(float(shares[order[weight.searchsorted(weight[-1] / 2)]]), 1.0), 4)

    def _expected_mw(self, now: Situation) -> float:
        """LOESS: a plane through the nearest past intervals, with tricube weights."""
        if not self._bought_mw.any():
            return 0.0
        here = _coordinates(np.array([list(vars(now).values())]))
        offsets = (self._points - here) * self._scale
        distance = np.sqrt((offsets**2).sum(axis=1))
        count = min(max(len(distance) // 10, _FEWEST_NEIGHBOURS), _MOST_NEIGHBOURS, len(distance))
        within = np.flatnonzero(distance <= np.partition(distance, count - 1)[count - 1])[::-1]
        near = within[np.argsort(distance[within], kind="stable")[:count]]  # of equals, the latest
        weight = (1 - (distance[near] / (1.05 * distance[near[-1]] + tolerances.TINY_DISTANCE)) ** 3) ** 3
        weight /= weight.sum()
        centre, mean_mw = weight @ offsets[near], weight @ self._bought_mw[near]
        spread = offsets[near] - centre
        gram = (spread.T * weight) @ spread
        ridge = _RIDGE * (np.trace(gram) + tolerances.TINY_TRACE) * np.eye(len(gram))
        slope = np.linalg.solve(gram + ridge, (spread.T * weight) @ (self._bought_mw[near] - mean_mw))
        return float(mean_mw - centre @ slope)

    @cached_property
    def _points(self) -> Floats:
        return _coordinates(self._seen)

    @cached_property
    def _scale(self) -> Floats:
        # What has hardly varied so far must not look far away when it first does.
        figures = self._seen[:, :-1]
        least = 0.02 * abs(figures).mean(axis=0) + tolerances.TINY_SPREAD
        least[:_OFFERED] = least[:_OFFERED].max()  # before the first sunrise, all generation was 0
        deviation = np.maximum(figures.std(axis=0), least)
        return _IMPORTANCE / np.append(deviation, [1.0, 1.0])


def _coordinates(situations: Floats) -> Floats:
    """With the hour as a point on a circle, so that midnight is next to 23:45."""
    angle = situations[:, -1] * (2 * np.pi / 24)
    return np.column_stack([situations[:, :-1], np.sin(angle), np.cos(angle)])
