"""That each DSO buys at least cost, as linear constraints with binaries: its optimality conditions, (6).

A binary can switch a multiplier off only if the multiplier has a bound. Whatever that bound, every solution is one
that the DSOs would follow; too low a bound only leaves some out. So it is set to admit the multipliers of a known
optimum, and those that any one limit can have alone.
"""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from flexclear.models.dso.block import Block
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.kkt import merit_pairs
from flexclear.models.formulation.purchases import activated, markets
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.tso.linear_window import LinearWindow

_HEADROOM = 2.0


class Duals(NamedTuple):
    """Those of a known optimum, for a MW of each row in a period that is certain."""

    limits: Mapping[Place, Floats] = {}
    energy: Mapping[str, Floats] = {}


def _contested(model: pyo.ConcreteModel, linear: LinearWindow) -> Iterator[tuple[Place, pyo.Block, Block, Flags]]:
    """With the bids that the DSO could want. Energy may give it one in a period that has none otherwise."""
    for place, market, block in markets(model, linear):
        if (useful := linear.useful(place)).any():
            yield place, market, block, useful


def _stored(model: pyo.ConcreteModel, linear: LinearWindow) -> Iterator[tuple[str, pyo.Block, JoinedBlock]]:
    return ((name, model.energy[name], joined) for name, joined in linear.joined.items() if joined.useful.any())


def _rows_of(model: pyo.ConcreteModel, linear: LinearWindow, place: Place) -> list[list[tuple[float, Any, Any]]]:
    """For each bid that the DSO could want: its effect on each row that it moves, that row's price, and its bound."""
    market, effects = model.market[place], linear.blocks[place].G
    prices, bounds = list(market.limit_price.values()), list(market.most_limit_price.values())
    if rows := linear.energy.get(place.network):
        energy, own = model.energy[place.network], slice(*rows.starts[place.period : place.period + 2])
        effects = np.vstack([effects, rows.E[:, own].toarray() / rows.probabilities[place.period]])
        prices, bounds = [*prices, *energy.room_price.values()], [*bounds, *energy.most_room_price.values()]
    columns = effects[:, linear.useful(place)].T.tolist()
    return [[row for row in zip(column, prices, bounds, strict=True) if row[0]] for column in columns]


def add_dso_stationarity(model: pyo.ConcreteModel, linear: LinearWindow, needed: Duals) -> None:
    """A bid's `reduced_cost` is its price, less its worth to the limits and the rooms at their prices."""
    for name, energy, joined in _stored(model, linear):
        most = _HEADROOM * np.maximum(
            joined.counted_price[joined.useful].max(), needed.energy.get(name, 0 * joined.energy.e)
        )
        bounds = dict(zip(energy.ends, most.tolist(), strict=True))
        energy.most_room_price = pyo.Param(energy.ends, initialize=bounds, mutable=True)
        energy.room_price = pyo.Var(energy.ends, domain=pyo.NonNegativeReals)
    for place, market, block, useful in _contested(model, linear):
        G, price = block.G[:, useful], block.counted_price[useful]
        alone = np.divide(price, -G, out=np.zeros(G.shape), where=G < 0).max(axis=1)
        most = _HEADROOM * np.maximum(alone, needed.limits.get(place, 0.0))
        bounds = dict(zip(market.limits, most.tolist(), strict=True))
        market.most_limit_price = pyo.Param(market.limits, initialize=bounds, mutable=True)
        market.limit_price = pyo.Var(market.limits, domain=pyo.NonNegativeReals)
        market.reduced_cost = pyo.Expression(market.dso_bids)
        for bid, own_price, rows in zip(market.dso_bids, price.tolist(), _rows_of(model, linear, place), strict=True):
            market.reduced_cost[bid] = own_price + sum(effect * dual for effect, dual, _ in rows)


def add_limit_complementarity(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """Only a limit or a room that is `tight` has a price."""
    for _, market, block, _ in _contested(model, linear):
        _priced_only_if_tight(
            market, market.feeder_limit, market.limit_price, market.most_limit_price, block.most_slack
        )
    for _, energy, joined in _stored(model, linear):
        most_mwh = linear.window.hours * joined.most_slack[joined.first_energy_row :]
        _priced_only_if_tight(energy, energy.room, energy.room_price, energy.most_room_price, most_mwh)


def _priced_only_if_tight(
    part: pyo.Block, rows: pyo.Constraint, prices: pyo.Var, most_price: pyo.Param, most_slack: Floats
) -> None:
    names = rows.index_set()
    part.tight = pyo.Var(names, domain=pyo.Binary)
    part.tight_has_no_room, part.price_only_if_tight = pyo.Constraint(names), pyo.Constraint(names)
    for name, most_room in zip(names, most_slack.tolist(), strict=True):
        part.tight_has_no_room[name] = rows[name].ub - rows[name].body <= most_room * (1 - part.tight[name])
        part.price_only_if_tight[name] = prices[name] <= most_price[name] * part.tight[name]


def add_bid_complementarity(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """A bid whose reduced cost is negative is `used_up`, and one whose reduced cost is positive is `left_alone`."""
    for place, market, block, useful in _contested(model, linear):
        market.used_up = pyo.Var(market.dso_bids, domain=pyo.Binary)
        market.left_alone = pyo.Var(market.dso_bids, domain=pyo.Binary)
        for rule in ("used_up_is_sold", "gain_only_if_used_up", "left_alone_is_unbought", "loss_only_if_left_alone"):
            market.add_component(rule, pyo.Constraint(market.dso_bids))
        prices = block.counted_price[useful].tolist()
        for bid, price, rows in zip(market.dso_bids, prices, _rows_of(model, linear, place), strict=True):
            left, used_up, left_alone = market.dso_mw[bid].ub, market.used_up[bid], market.left_alone[bid]
            most_gain = sum(-g * most for g, _, most in rows if g < 0)
            most_loss = price + sum(g * most for g, _, most in rows if g > 0)
            market.used_up_is_sold[bid] = activated(market, bid) >= left * used_up
            market.gain_only_if_used_up[bid] = -market.reduced_cost[bid] <= most_gain * used_up
            market.left_alone_is_unbought[bid] = market.dso_mw[bid] <= left * (1 - left_alone)
            market.loss_only_if_left_alone[bid] = market.reduced_cost[bid] <= most_loss * left_alone


def add_logic_cuts(model: pyo.ConcreteModel, linear: LinearWindow) -> None:
    """What follows from the conditions. It saves search, and keeps a solver's tolerances from hiding a low price."""
    for place, market, block, useful in _contested(model, linear):
        # What a bid with an energy limit is worth depends on other periods.
        plain = useful & [bid.room is None or place.network not in linear.energy for bid in block.bids]
        bids, G = list(compress(market.bids, plain)), block.G[:, plain]
        market.bought_for_a_reason = pyo.Constraint(market.dso_bids)
        market.gain_or_loss = pyo.Constraint(market.dso_bids)
        for bid, effects in zip(bids, G.T, strict=True):
            eased = [tight for tight, effect in zip(market.tight.values(), effects, strict=True) if effect < 0]
            market.bought_for_a_reason[bid] = market.left_alone[bid] + sum(eased) >= 1
            market.gain_or_loss[bid] = market.left_alone[bid] + market.used_up[bid] <= 1
        market.merit_order = pyo.Constraint(pyo.Any)
        for first, second in zip(*merit_pairs(G / block.dso_price[plain]), strict=True):
            better, worse = bids[first], bids[second]
            market.merit_order[*better, *worse] = market.used_up[better] + market.left_alone[worse] >= 1
