"""That each DSO buys at least cost, as linear constraints with binaries: its optimality conditions, (6).

A binary can switch a multiplier off only if the multiplier has a bound. Whatever that bound, every solution is one
that the DSOs would follow; too low a bound only leaves some out. So it is set to admit the multipliers of a known
optimum, and those that any one limit can have alone.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pyomo.core as pyo

from flexclear.models.dso.block import Block
from flexclear.models.dso.kkt import merit_pairs
from flexclear.models.formulation.purchases import activated, markets
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Floats
from flexclear.models.tso.linear_window import LinearWindow

_HEADROOM = 2.0


def _contested(model: pyo.ConcreteModel, linear: LinearWindow) -> Iterator[tuple[Place, pyo.Block, Block]]:
    return ((place, market, block) for place, market, block in markets(model, linear) if block.useful.any())


def add_dso_stationarity(model: pyo.ConcreteModel, linear: LinearWindow, needed: Mapping[Place, Floats]) -> None:
    """A bid's `reduced_cost` is its price, less its worth to the limits at their `limit_price`."""
    for place, market, block in _contested(model, linear):
        G, price = block.G[:, block.useful], block.counted_price[block.useful]
        alone = np.divide(price, -G, out=np.zeros(G.shape), where=G < 0).max(axis=1)
        most = _HEADROOM * np.maximum(alone, needed.get(place, 0.0))
        bounds = dict(zip(market.limits, most.tolist(), strict=True))
        market.most_limit_price = pyo.Param(market.limits, initialize=bounds, mutable=True)
        market.limit_price = pyo.Var(market.limits, domain=pyo.NonNegativeReals)
        market.reduced_cost = pyo.Expression(market.dso_bids)
        for bid, own_price, effects in zip(market.dso_bids, price.tolist(), G.T.tolist(), strict=True):
            on_limits = sum(g * dual for g, dual in zip(effects, market.limit_price.values(), strict=True))
            market.reduced_cost[bid] = own_price + on_limits


def add_limit_complementarity(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """Only a limit that is `tight` has a price."""
    for _, market, block in _contested(model, linear):
        market.tight = pyo.Var(market.limits, domain=pyo.Binary)
        market.tight_has_no_room = pyo.Constraint(market.limits)
        market.price_only_if_tight = pyo.Constraint(market.limits)
        for limit, most_room in zip(market.limits, block.most_slack.tolist(), strict=True):
            tight, row = market.tight[limit], market.feeder_limit[limit]
            market.tight_has_no_room[limit] = row.ub - row.body <= most_room * (1 - tight)
            market.price_only_if_tight[limit] = market.limit_price[limit] <= market.most_limit_price[limit] * tight


def add_bid_complementarity(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """A bid whose reduced cost is negative is `used_up`, and one whose reduced cost is positive is `left_alone`."""
    for _, market, block in _contested(model, linear):
        market.used_up = pyo.Var(market.dso_bids, domain=pyo.Binary)
        market.left_alone = pyo.Var(market.dso_bids, domain=pyo.Binary)
        for rule in ("used_up_is_sold", "gain_only_if_used_up", "left_alone_is_unbought", "loss_only_if_left_alone"):
            market.add_component(rule, pyo.Constraint(market.dso_bids))
        prices, columns = block.counted_price[block.useful].tolist(), block.G[:, block.useful].T.tolist()
        for bid, price, effects in zip(market.dso_bids, prices, columns, strict=True):
            left, used_up, left_alone = market.dso_mw[bid].ub, market.used_up[bid], market.left_alone[bid]
            reach = list(zip(effects, market.most_limit_price.values(), strict=True))
            most_gain = sum(-g * most for g, most in reach if g < 0)
            most_loss = price + sum(g * most for g, most in reach if g > 0)
            market.used_up_is_sold[bid] = activated(market, bid) >= left * used_up
            market.gain_only_if_used_up[bid] = -market.reduced_cost[bid] <= most_gain * used_up
            market.left_alone_is_unbought[bid] = market.dso_mw[bid] <= left * (1 - left_alone)
            market.loss_only_if_left_alone[bid] = market.reduced_cost[bid] <= most_loss * left_alone


def add_logic_cuts(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """What follows from the conditions. It saves search, and keeps a solver's tolerances from hiding a low price."""
    for _, market, block in _contested(model, linear):
        bids, G = list(market.dso_bids), block.G[:, block.useful]
        market.bought_for_a_reason = pyo.Constraint(market.dso_bids)
        market.gain_or_loss = pyo.Constraint(market.dso_bids)
        for bid, effects in zip(bids, G.T, strict=True):
            eased = [tight for tight, effect in zip(market.tight.values(), effects, strict=True) if effect < 0]
            market.bought_for_a_reason[bid] = market.left_alone[bid] + sum(eased) >= 1
            market.gain_or_loss[bid] = market.left_alone[bid] + market.used_up[bid] <= 1
        market.merit_order = pyo.Constraint(pyo.Any)
        for first, second in zip(*merit_pairs(G / block.dso_price[block.useful]), strict=True):
            better, worse = bids[first], bids[second]
            market.merit_order[*better, *worse] = market.used_up[better] + market.left_alone[worse] >= 1
