"""What the master asks of a block."""

from dataclasses import dataclass
from math import inf

from flexclear.models.dso.follower_lp import COST_TOLERANCE, W_TOLERANCE, Point


@dataclass(frozen=True)
class Question:
    """The least of cost_weight·cost + price·w that the TSO can have, with w between low and high."""

    cost_weight: float
    price: float
    low: float = -inf
    high: float = inf

    @property
    def tolerance(self) -> float:
        return (COST_TOLERANCE if self.cost_weight else W_TOLERANCE) / 2

    def value(self, point: Point) -> float:
        return self.cost_weight * point.cost + self.price * point.w


@dataclass(frozen=True, eq=False)
class Finding:
    bound: float  # proven; inf if no w in the range can be had
    points: tuple[Point, ...]  # true outcomes met on the way, the best last
