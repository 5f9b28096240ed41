"""A DSO's problem, linearised at each solution until AC power flow agrees.

Everything here is a list by period: of one, or of all that energy limits join.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.alone.first_choice import Need
from flexclear.models.dso.alone.kept_margins import with_margins, with_spare_room_kept
from flexclear.models.dso.block import Block
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.follower_lp import solve_dso_lp
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.joined.programs import with_room_for_energy
from flexclear.models.dso.linear_feeder import AcErrors, LinearFeeder, eliminate
from flexclear.models.dso.sensitivities import sensitivities_of
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of, linearise
from flexclear.models.physics.operating_point import OperatingPoint, operating_point

_MOST_STEPS = 12
_STEPS_BEFORE_DAMPING = 5

Planned = list[tuple[LinearFeeder, Floats]]  # each linear model, with what is bought on it
Solve = Callable[[list[Need]], Planned | None]


@dataclass(frozen=True, eq=False)
class DsoSolution:
    linear: LinearFeeder
    bought: Floats  # with what was held
    point: OperatingPoint

    @cached_property
    def _errors(self) -> AcErrors:
        return self.linear.errors(self.point, self.bought)

    @property
    def error(self) -> float:
        return max(self._errors)

    @property
    def within_limits(self) -> bool:
        """By AC power flow, with any widening."""
        return self._errors.beyond <= 1

    @cached_property
    def cost(self) -> float:
        """For an hour, as the DSO counts it, with all that is shed or given up."""
        feeder = self.linear.feeder
        lost = feeder.value_of_lost_load * self.linear.shedding.lost_mw(feeder)
        return float(self.linear.block.counted_price @ self.bought) + lost

    @property
    def bill(self) -> float:
        """For an hour, at the bids' own prices."""
        return float(self.linear.block.price @ self.bought)

    @cached_property
    def held_still(self) -> LinearFeeder:
        """The feeder with nothing for sale but what the DSO takes, which is known to be safe."""
        block = self.linear.block.held_at(self.bought)
        import_mw = self.point.imported.real - float(block.a @ self.bought)
        return replace(self.linear, block=block, rows=self.linear.rows[:0], import_mw=import_mw)


class Start(NamedTuple):
    """Where a feeder is linearised, and what is bought there."""

    feeder: Feeder
    bids: Block
    point: OperatingPoint
    bought: Floats


def with_room(feeders: Sequence[LinearFeeder], energy: EnergyRows | None) -> list[LinearFeeder]:
    roomy = [feeder.with_room() for feeder in feeders]
    return with_room_for_energy(roomy, energy) if energy else roomy


def purchases_on(feeders: Sequence[LinearFeeder], energy: EnergyRows | None = None) -> Planned:
    """The DSO's divisible bids, once its commitments and its shedding are settled."""
    return list(zip(feeders, _cheapest(with_room(feeders, energy), energy), strict=True))


def _cheapest(feeders: Sequence[LinearFeeder], energy: EnergyRows | None) -> list[Floats]:
    blocks = tuple(feeder.block for feeder in feeders)
    whole = JoinedBlock(blocks, energy) if energy else blocks[0]
    if (bought := solve_dso_lp(whole, whole.floor)) is None:
        raise SolverError("The DSO's problem has no solution, although its limits were widened to admit one.")
    return energy.split(bought) if energy else [bought]


def closest_to_ac(starts: list[Start], solve: Solve) -> list[DsoSolution] | None:
    return min(_solutions(starts, solve), key=_error, default=None)


def within_limits(best: list[DsoSolution], bids: Sequence[Block], solve: Solve) -> list[DsoSolution]:
    """Where the solutions do not settle, as on a branch that carries mostly Q, the limits passed are tightened."""
    for _ in range(_MOST_STEPS):
        if all(dso.within_limits for dso in best):
            break
        needs = [
            Need(dso.linear.feeder, dso.linear.per_bid, own, dso.linear.tightened_by(dso.point, dso.bought))
            for dso, own in zip(best, bids, strict=True)
        ]
        best = _all_checked(solve(needs), best) or best
    return best


def finished(plain: list[DsoSolution], held: Sequence[Floats], energy: EnergyRows | None = None) -> list[DsoSolution]:
    """With its margins, and only the rows that are needed."""
    best = _with_margins(plain, held, energy) if any(dso.linear.feeder.margins for dso in plain) else plain
    feeders = [dso.linear.reduced() for dso in best]
    feeders = with_room_for_energy(feeders, energy) if energy else feeders
    reduced = [replace(dso, linear=linear) for dso, linear in zip(best, feeders, strict=True)]
    if best is plain and not energy and np.array_equal(feeders[0].room, plain[0].linear.room):
        return reduced  # only rows that others imply have gone, so the purchases stand
    return _all_checked(list(zip(feeders, _cheapest(feeders, energy), strict=True)), best) or reduced


def _with_margins(plain: list[DsoSolution], held: Sequence[Floats], energy: EnergyRows | None) -> list[DsoSolution]:
    """With as much of each margin as bids can give. What is shed was settled without them, and stays as it is."""

    def solve(needs: list[Need]) -> Planned | None:
        feeders = [
            eliminate(need.feeder, need.per_bid, dso.linear.shedding, need.bids, need.tightening)
            for need, dso in zip(needs, plain, strict=True)
        ]
        found = with_margins(with_room(feeders, energy), held, energy)
        return purchases_on(found, energy) if found else None

    starts = [Start(dso.linear.feeder, dso.linear.block, dso.point, dso.bought) for dso in plain]
    if safe := [found for found in _solutions(starts, solve) if all(dso.within_limits for dso in found)]:
        return min(safe, key=_error)
    return [replace(dso, linear=with_spare_room_kept(dso.linear, dso.point, dso.bought)) for dso in plain]


def _error(found: list[DsoSolution]) -> float:
    return max(dso.error for dso in found)


def _solutions(starts: list[Start], solve: Solve) -> Iterator[list[DsoSolution]]:
    for step in range(_MOST_STEPS):
        needs = [
            Need(feeder, sensitivities_of(linearise(point), bids, bought), bids, np.zeros(limits_of(feeder.grid).count))
            for feeder, bids, point, bought in starts
        ]
        if (planned := solve(needs)) is None:
            return
        damped = step >= _STEPS_BEFORE_DAMPING
        if found := _all_checked(planned, starts):
            yield found
            if _error(found) < (tolerances.SETTLED_WHEN_DAMPED if damped else tolerances.SETTLED):
                return
        if found and not damped:
            starts = [at._replace(point=dso.point, bought=dso.bought) for at, dso in zip(starts, found, strict=True)]
        else:  # solutions that swap back and forth are both nearer to the point between them
            starts = [_halfway(at, *own) for at, own in zip(starts, planned, strict=True)]


def _halfway(start: Start, linear: LinearFeeder, bought: Floats) -> Start:
    point = towards(start.feeder, start.point, (start.point.demand + linear.demand(bought)) / 2)
    return start._replace(point=point, bought=(start.bought + bought) / 2)


def _all_checked(planned: Planned | None, near: Sequence[Start | DsoSolution]) -> list[DsoSolution] | None:
    """None if some period has no power flow."""
    found = []
    for (linear, bought), at in zip(planned or (), near, strict=False):
        if (point := linear.point_at(bought, at.point)) is None:
            return None
        found.append(DsoSolution(linear, bought, point))
    return found or None


def towards(feeder: Feeder, start: OperatingPoint | None, target: Phasors) -> OperatingPoint:
    """The operating point at `target`, or if it has none, one well short of collapse on the way there."""
    if point := operating_point(feeder, target, start):
        return point
    origin = start.demand if start else 0.0
    for share in 0.5 ** np.arange(1, 30):
        if point := operating_point(feeder, origin + share * (target - origin)):
            return point
    raise SolverError(f'Feeder "{feeder.grid.name}" has no AC power flow even without load. Check its impedances.')
