"""The problem that a block solves for the master, and its solution."""

from dataclasses import dataclass
from math import inf

from flexclear.models import tolerances
from flexclear.models.dso.follower_lp import CostPoint
from flexclear.models.dso.regions.region import Asked, Leaves


@dataclass(frozen=True)
class Subproblem:
    """The least of cost_weight·cost + price·w that the TSO can have, with w between low and high."""

    cost_weight: float
    price: float
    low: float = -inf
    high: float = inf
    after: tuple[Asked, ...] = ()  # the searches that it goes on from. They decide between equal solutions

    @property
    def tolerance(self) -> float:
        return (tolerances.SAME_COST if self.cost_weight else tolerances.SAME_IMPORT_MW) / 2

    def value(self, point: CostPoint) -> float:
        return self.cost_weight * point.cost + self.price * point.w


@dataclass(frozen=True, eq=False)
class SubproblemSolution:
    bound: float  # proven; inf if no w in the range can be had
    points: tuple[CostPoint, ...]  # true outcomes met on the way, the best last
    leaves: Leaves | None = None  # if it was found among regions
