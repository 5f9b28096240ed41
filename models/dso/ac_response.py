"""What a DSO buys, and sheds, by itself: linearised at each solution until AC power flow agrees."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.ac_search import demand_with, search_in_ac
from flexclear.models.dso.bid_shapes import worth_choosing
from flexclear.models.dso.block import Block, unlimited_block
from flexclear.models.dso.first_choice import Need, first_choice
from flexclear.models.dso.follower_lp import solve_dso_lp
from flexclear.models.dso.kept_margins import with_margins, with_spare_room_kept
from flexclear.models.dso.linear_feeder import LinearFeeder, eliminate
from flexclear.models.dso.sensitivities import Sensitivities, sensitivities_of
from flexclear.models.dso.shedding import Shedding
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of, linearise
from flexclear.models.physics.operating_point import OperatingPoint, firm_demand, operating_point

_MOST_STEPS = 12
_STEPS_BEFORE_DAMPING = 5


@dataclass(frozen=True, eq=False)
class DsoSolution:
    linear: LinearFeeder
    bought: Floats  # with what was held
    point: OperatingPoint

    @cached_property
    def error(self) -> float:
        return max(self.linear.errors(self.point, self.bought))

    @cached_property
    def within_limits(self) -> bool:
        """By AC power flow, with any widening."""
        return self.linear.errors(self.point, self.bought).beyond <= 1

    @cached_property
    def cost(self) -> float:
        """For an hour, as the DSO counts it, with all that is shed or given up."""
        feeder = self.linear.feeder
        lost = feeder.value_of_lost_load * self.linear.shedding.lost_mw(feeder)
        return float(self.linear.block.counted_price @ self.bought) + lost

    @cached_property
    def held_still(self) -> LinearFeeder:
        """The feeder with nothing for sale but what the DSO takes, which is known to be safe."""
        block = self.linear.block.held_at(self.bought)
        import_mw = self.point.imported.real - float(block.a @ self.bought)
        return replace(self.linear, block=block, rows=self.linear.rows[:0], import_mw=import_mw)


def solve_dso_in_ac(feeder: Feeder, held: Floats | None = None) -> DsoSolution:
    """The DSO's cheapest purchases on top of `held`."""
    absurd = frozenset(at for at, bid in enumerate(feeder.bids) if bid.price > feeder.value_of_lost_load)
    bids = replace(unlimited_block(feeder.bids), declined=absurd)
    bids = bids if held is None else replace(bids, floor=held)
    best = None
    for found in _attempts(feeder, bids):
        if found and (best is None or _improves(found, best)):
            best = found
    if best is None:
        raise SolverError(f'No purchases or shedding gave feeder "{feeder.grid.name}" an AC power flow.')
    if feeder.margins:
        best = _with_margins(best, bids.floor)
    linear = best.linear.reduced()
    return _checked(linear, _dso_purchases(linear.block), best.point) or replace(best, linear=linear)


def _with_margins(plain: DsoSolution, held: Floats) -> DsoSolution:
    """With as much of each margin as bids can give. What is shed was settled without them, and stays as it is."""
    found = [dso for dso in _solutions_with_margins(plain, held) if dso.within_limits]
    if found:
        return min(found, key=lambda dso: dso.error)
    return replace(plain, linear=with_spare_room_kept(plain.linear, plain.point, plain.bought))


def _solutions_with_margins(plain: DsoSolution, held: Floats) -> Iterator[DsoSolution]:
    feeder, shedding, bids = plain.linear.feeder, plain.linear.shedding, plain.linear.block
    untightened = np.zeros(limits_of(feeder.grid).count)

    def solve(per_bid: Sensitivities) -> tuple[LinearFeeder, Floats] | None:
        found = with_margins([eliminate(feeder, per_bid, shedding, bids, untightened).with_room()], [held])
        return (found[0], _dso_purchases(found[0].with_room().block)) if found else None

    return _successive_solutions(feeder, bids, plain.point, plain.bought, solve)


def _attempts(feeder: Feeder, bids: Block) -> Iterator[DsoSolution | None]:
    unsettled = False
    for demand, at_point in _starting_points(feeder, bids):
        closest = _closest_to_ac(feeder, bids, demand, at_point)
        yield (found := _within_limits(feeder, bids, closest))
        if closest and not closest.within_limits and not closest.linear.shedding.made:
            unsettled |= found is None or found.error > 1 or bool(found.linear.shedding.made)
        if found and found.within_limits and not found.linear.shedding.made:
            break
    if not unsettled:
        return
    # A linear model saw a cure, so its tightening may be all that forced the shedding, or a dearer cure.
    firsts = {mw.tobytes(): mw for _, mw in _starting_points(feeder, bids)}.values()
    cures = [bought for first in firsts if (bought := search_in_ac(feeder, bids, first)) is not None]
    if cures:
        bought = min(cures, key=lambda bought: float(bids.counted_price @ bought))
        held = replace(bids, floor=bought)
        yield _within_limits(feeder, held, _closest_to_ac(feeder, held, demand_with(feeder, bids, bought), bought))


def _starting_points(feeder: Feeder, bids: Block) -> Iterator[tuple[Phasors, Floats]]:
    """Demands to linearise at first, each with what is bought there.

    In a stressed feeder the tangent at the forecast can point away from the cure: past the peak of voltage against
    export, curtailing raises the voltage at first. So before anything is shed, other points are tried.
    """

    def with_bought(mw: Floats) -> tuple[Phasors, Floats]:
        return demand_with(feeder, bids, mw), mw

    yield with_bought(bids.floor)
    yield np.zeros(feeder.grid.size, dtype=complex), bids.floor
    offered = (bids.price <= feeder.value_of_lost_load) & (bids.left > 0)
    up, down = ((bids.sign == sign) & offered for sign in (1, -1))
    # One lateral may export too much while another draws too much. Each bus then goes against its own flow.
    against_flow = np.where(firm_demand(feeder).real[bids.nodes] < 0, up, down)
    for way in {way.tobytes(): way for way in (up, down, against_flow) if way.any()}.values():
        yield with_bought(np.where(way, bids.ceiling, bids.floor))


def _improves(found: DsoSolution, best: DsoSolution) -> bool:
    if found.within_limits != best.within_limits:
        return found.within_limits
    return found.cost < (1 - tolerances.ANOTHER_START) * best.cost


def _closest_to_ac(feeder: Feeder, bids: Block, demand: Phasors, at_point: Floats) -> DsoSolution | None:
    solve = partial(_solve_linearised, feeder, bids=bids, tightening=np.zeros(limits_of(feeder.grid).count))
    solutions = _successive_solutions(feeder, bids, _towards(feeder, None, demand), at_point, solve)
    return min(solutions, key=lambda dso: dso.error, default=None)


def _within_limits(feeder: Feeder, bids: Block, best: DsoSolution | None) -> DsoSolution | None:
    """Where the solutions do not settle, as on a branch that carries mostly Q, the limits passed are tightened."""
    for _ in range(_MOST_STEPS):
        if best is None or best.within_limits:
            break
        tightening = best.linear.tightened_by(best.point, best.bought)
        best = _checked(*_solve_linearised(feeder, best.linear.per_bid, bids, tightening), best.point) or best
    return best


def _successive_solutions(
    feeder: Feeder,
    bids: Block,
    point: OperatingPoint,
    at_point: Floats,
    solve: Callable[[Sensitivities], tuple[LinearFeeder, Floats] | None],
) -> Iterator[DsoSolution]:
    for step in range(_MOST_STEPS):
        if (found := solve(sensitivities_of(linearise(point), bids, at_point))) is None:
            return
        linear, bought = found
        damped = step >= _STEPS_BEFORE_DAMPING
        if dso := _checked(linear, bought, point):
            yield dso
            if dso.error < (tolerances.SETTLED_WHEN_DAMPED if damped else tolerances.SETTLED):
                return
        if dso and not damped:
            point, at_point = dso.point, bought
        else:  # solutions that swap back and forth are both nearer to the point between them
            point = _towards(feeder, point, (point.demand + linear.demand(bought)) / 2)
            at_point = (at_point + bought) / 2


def _checked(linear: LinearFeeder, bought: Floats, near: OperatingPoint) -> DsoSolution | None:
    point = linear.point_at(bought, near)
    return None if point is None else DsoSolution(linear, bought, point)


def _solve_linearised(
    feeder: Feeder, per_bid: Sensitivities, bids: Block, tightening: Floats
) -> tuple[LinearFeeder, Floats]:
    """The DSO's purchases on one linearisation, after shedding if none would do, or if that costs less."""
    choice = None
    for reversible in (False, True) if bids.floor.any() else (False,):
        bids, choice = replace(bids, reversible=reversible), None
        linear = eliminate(feeder, per_bid, Shedding.none(feeder), bids, tightening)
        if worth_choosing(linear.block):
            (choice,) = first_choice([Need(feeder, per_bid, bids, tightening)])
            if not choice.shedding.made:
                break
        elif not linear.beyond_bids:
            bought = solve_dso_lp(linear.block, bids.floor)
            if bought is not None and not linear.dearer_than_shedding(bought):
                return linear, bought
    choice = choice or first_choice([Need(feeder, per_bid, bids, tightening)])[0]
    linear = eliminate(feeder, per_bid, choice.shedding, choice.bids, tightening)
    return linear, _dso_purchases(linear.with_room().block)


def _dso_purchases(block: Block) -> Floats:
    bought = solve_dso_lp(block, block.floor)
    if bought is None:
        raise SolverError("The DSO's problem has no solution, although its limits were widened to admit one.")
    return bought


def _towards(feeder: Feeder, start: OperatingPoint | None, target: Phasors) -> OperatingPoint:
    """The operating point at `target`, or if it has none, one well short of collapse on the way there."""
    if point := operating_point(feeder, target, start):
        return point
    origin = start.demand if start else 0.0
    for share in 0.5 ** np.arange(1, 30):
        if point := operating_point(feeder, origin + share * (target - origin)):
            return point
    raise SolverError(f'Feeder "{feeder.grid.name}" has no AC power flow even without load. Check its impedances.')
