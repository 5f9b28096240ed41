"""Where the TSO's last resort falls. To its problem a feeder is one load, but what is cut there is cut inside it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy  # which loads `optimize` on first use

from flexclear.models import tolerances
from flexclear.models.clearing.solve_linear import WindowSolution
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.dso.shedding import Shedding, drawing_on, shedding_effects
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Floats
from flexclear.models.physics.security_check import FeederFlow, flow_at


@dataclass(frozen=True, eq=False)
class Curtailment:
    """One period's unserved demand and surplus, shared out."""

    unserved_mw: Floats  # what is left at each transmission node
    surplus_mw: Floats
    less_import_mw: dict[Place, float]  # negative for less export


def share_out(solution: WindowSolution, period: int) -> Curtailment:
    """A bus's own load or infeed goes first. Its feeders share the rest, in proportion to what they exchange.

    What a feeder exchanges with all its load or generation cut, as for a battery that was bought, stays at the bus.
    """
    linear, bought = solution.linear, solution.bought_mw
    wanted = solution.dispatch.unserved_mw[period].copy(), solution.dispatch.surplus_mw[period].copy()
    places, less_import = linear.window.feeder_places(period), dict[Place, float]()
    for way, cut_mw, own_mw in zip((1, -1), wanted, linear.own_mw(period, bought), strict=True):
        for node in np.flatnonzero(cut_mw > own_mw + tolerances.BALANCE_MW):
            here = [place for place in places if linear.pcc_node(place) == node]
            exchanged = {
                p: mw for p in here if (mw := _cuttable_mw(linear.feeders[p], bought[p], way)) > tolerances.BALANCE_MW
            }
            if exchanged:
                total = sum(exchanged.values())
                passed_on = min(cut_mw[node] - own_mw[node], total)
                less_import |= {place: way * passed_on * mw / total for place, mw in exchanged.items()}
                cut_mw[node] -= passed_on
    return Curtailment(*wanted, less_import)


def _cuttable_mw(linear: LinearFeeder, bought: Floats, way: int) -> float:
    """Of its import, or of its export if `way` is -1."""
    if (exchanged := way * linear.scheduled_mw(bought)) <= 0:
        return 0.0
    left = way * _flow_after(linear, _evenly(linear, bought, way > 0, 1.0), bought).imported.real
    return exchanged - (left if left > tolerances.BALANCE_MW else 0.0)


def _evenly(linear: LinearFeeder, bought: Floats, of_load: bool, share: float) -> Shedding:
    """The feeder's own shedding, and this share of the load or generation that is neither shed nor sold."""
    feeder, block, made = linear.feeder, linear.block, linear.shedding
    sold = (np.bincount(block.nodes, bought * drawing, feeder.grid.size) for drawing in drawing_on(block))
    load_left = np.maximum(feeder.load_mw - made.load_mw - next(sold), 0) * of_load
    generation_left = np.maximum(feeder.generation_mw - made.generation_mw - next(sold), 0) * (not of_load)
    load, generation = made.load_mw + share * load_left, made.generation_mw + share * generation_left
    return replace(made, load_mw=load, generation_mw=generation)


def _flow_after(linear: LinearFeeder, cut: Shedding, bought: Floats) -> FeederFlow:
    return flow_at(linear.feeder, replace(linear, shedding=cut).demand(bought))


def curtailed(linear: LinearFeeder, bought: Floats, import_mw: float, of_load: bool) -> tuple[Shedding, FeederFlow]:
    """All that a feeder sheds to come to this import, and its power flow. The purchases stand.

    Every bus loses the same share of its load, or of its generation. If that would pass a limit, more is shed for it.
    """
    plain = partial(_evenly, linear, bought, of_load)

    def within_limits(share: float) -> Shedding:
        cut = plain(share)
        more = _needed_after(linear, cut, bought)
        return replace(cut, load_mw=cut.load_mw + more.load_mw, generation_mw=cut.generation_mw + more.generation_mw)

    def reaching_import(shed: Callable[[float], Shedding]) -> tuple[Shedding, FeederFlow]:
        @cache
        def outcome(share: float) -> tuple[Shedding, FeederFlow]:
            cut = shed(share)
            return cut, _flow_after(linear, cut, bought)

        def still_to_cut(share: float) -> float:
            return (outcome(share)[1].imported.real - import_mw) * (1 if of_load else -1)

        if still_to_cut(0.0) <= 0 or still_to_cut(1.0) >= 0:
            return outcome(float(still_to_cut(0.0) > 0))
        return outcome(scipy.optimize.brentq(still_to_cut, 0.0, 1.0, xtol=tolerances.CURTAILED_SHARE))

    cut, flow = reaching_import(plain)
    if flow.point and linear.errors(flow.point, bought).beyond <= 1:
        return cut, flow
    return reaching_import(within_limits)


def _needed_after(linear: LinearFeeder, cut: Shedding, bought: Floats) -> Shedding:
    """What the DSO must shed on top of `cut`, with nothing more to buy."""
    feeder = linear.feeder
    per_load, per_generation = shedding_effects(feeder)
    held = tuple(
        replace(
            bid, quantity_mw=mw, min_quantity_mw=0.0, exclusive_group=None, inclusive_group=None, multipart_group=None
        )
        for bid, mw in zip(feeder.bids, bought.tolist(), strict=True)
    )
    rest = replace(
        feeder,
        load_mw=feeder.load_mw - cut.load_mw,
        load_mvar=feeder.load_mvar + per_load.imag * cut.load_mw,
        generation_mw=feeder.generation_mw - cut.generation_mw,
        generation_mvar=feeder.generation_mvar - per_generation.imag * cut.generation_mw,
        bids=held,
    )
    return solve_dso_in_ac(rest, bought).linear.shedding
