"""What a DSO buys, and sheds, by itself in one period, with no regard to energy limits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.alone.ac_search import demand_with, search_in_ac
from flexclear.models.dso.alone.first_choice import Need, first_choice
from flexclear.models.dso.alone.successive import (
    DsoSolution,
    Planned,
    Start,
    closest_to_ac,
    finished,
    purchases_on,
    towards,
    within_limits,
)
from flexclear.models.dso.bid_shapes import worth_choosing
from flexclear.models.dso.block import Block, unlimited_block
from flexclear.models.dso.follower_lp import solve_dso_lp
from flexclear.models.dso.linear_feeder import eliminate
from flexclear.models.dso.shedding import Shedding
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.operating_point import firm_demand


def offered(feeder: Feeder, held: Floats | None = None) -> Block:
    """A feeder's bids as its DSO meets them, once the TSO has bought `held`."""
    absurd = frozenset(at for at, bid in enumerate(feeder.bids) if bid.price > feeder.value_of_lost_load)
    bids = replace(unlimited_block(feeder.bids), declined=absurd)
    return bids if held is None else replace(bids, floor=held)


def solve_dso_in_ac(feeder: Feeder, held: Floats | None = None) -> DsoSolution:
    """The DSO's cheapest purchases on top of `held`."""
    bids, best = offered(feeder, held), None
    for found in _attempts(feeder, bids):
        if found and (best is None or _improves(found, best)):
            best = found
    if best is None:
        raise SolverError(f'No purchases or shedding gave feeder "{feeder.grid.name}" an AC power flow.')
    return finished([best], [bids.floor])[0]


def _attempts(feeder: Feeder, bids: Block) -> Iterator[DsoSolution | None]:
    unsettled = False
    for demand, at_point in _starting_points(feeder, bids):
        closest = _closest_to_ac(feeder, bids, demand, at_point)
        yield (found := _within_limits(bids, closest))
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
        yield _within_limits(held, _closest_to_ac(feeder, held, demand_with(feeder, bids, bought), bought))


def _starting_points(feeder: Feeder, bids: Block) -> Iterator[tuple[Phasors, Floats]]:
    """Demands to linearise at first, each with what is bought there.

    In a stressed feeder the tangent at the forecast can point away from the cure: past the peak of voltage against
    export, curtailing raises the voltage at first. So before anything is shed, other points are tried.
    """

    def with_bought(mw: Floats) -> tuple[Phasors, Floats]:
        return demand_with(feeder, bids, mw), mw

    yield with_bought(bids.floor)
    yield np.zeros(feeder.grid.size, dtype=complex), bids.floor
    for_sale = (bids.price <= feeder.value_of_lost_load) & (bids.left > 0)
    up, down = ((bids.sign == sign) & for_sale for sign in (1, -1))
    # One lateral may export too much while another draws too much. Each bus then goes against its own flow.
    against_flow = np.where(firm_demand(feeder).real[bids.nodes] < 0, up, down)
    for way in {way.tobytes(): way for way in (up, down, against_flow) if way.any()}.values():
        yield with_bought(np.where(way, bids.ceiling, bids.floor))


def _improves(found: DsoSolution, best: DsoSolution) -> bool:
    if found.within_limits != best.within_limits:
        return found.within_limits
    return found.cost < (1 - tolerances.ANOTHER_START) * best.cost


def _closest_to_ac(feeder: Feeder, bids: Block, demand: Phasors, at_point: Floats) -> DsoSolution | None:
    found = closest_to_ac([Start(feeder, bids, towards(feeder, None, demand), at_point)], _solve_linearised)
    return found[0] if found else None


def _within_limits(bids: Block, best: DsoSolution | None) -> DsoSolution | None:
    return best and within_limits([best], [bids], _solve_linearised)[0]


def _solve_linearised(needs: list[Need]) -> Planned:
    """The DSO's purchases on one linearisation, after shedding if none would do, or if that costs less."""
    ((feeder, per_bid, bids, tightening),), choice = needs, None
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
                return [(linear, bought)]
    choice = choice or first_choice([Need(feeder, per_bid, bids, tightening)])[0]
    return purchases_on([eliminate(feeder, per_bid, choice.shedding, choice.bids, tightening)])
