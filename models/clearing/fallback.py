"""A dispatch for the binding interval when no solver can give one."""

import time
from collections.abc import Mapping
from math import nan
from typing import Literal

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.read_results import period_result
from flexclear.models.dso.energy_rows import within_rooms
from flexclear.models.market.results import Activation, Clearing, Exchange, Prices
from flexclear.models.market.window import Network, Window
from flexclear.models.network.grid import Floats, Grid
from flexclear.models.physics.generator_limits import merit_order
from flexclear.models.physics.operating_point import firm_demand
from flexclear.models.physics.security_check import SecurityCheck, flow_at, transmission_demand

_BUYERS: tuple[Literal["tso", "dso"], ...] = ("dso", "tso")


def follow_plan(
    window: Window,
    purchases: Mapping[tuple[str, str, str, str], float],
    dispatch_mw: Mapping[str, float],
    prices: Mapping[tuple[str, int], float],
) -> Clearing:
    """Keep to an earlier plan as far as today's bids and limits allow, and balance it in merit order.

    `purchases` are by (network, provider, bid_id, buyer), and `prices` by (network, bus). A bus without a price gets
    the merit order's. Nothing is optimised, so the result is only as secure as its power flows say.
    """
    started, period = time.time(), window.periods[0]
    networks = (period.transmission, *period.feeders)
    bought = [_still_on_offer(window, network, purchases) for network in networks]
    extra_mw = [_extra_load(network.grid, taken) for network, taken in zip(networks, bought, strict=True)]
    flows = [flow_at(feeder, firm_demand(feeder) + mw) for feeder, mw in zip(period.feeders, extra_mw[1:], strict=True)]
    demand = transmission_demand(period, [flow.imported.real for flow in flows]) + extra_mw[0]
    planned = np.array([dispatch_mw.get(unit.name, -np.inf) for unit in period.generators])

    check = SecurityCheck(window, with_solver=False)
    before = check.before(list(period.feeders))
    after, output, needed_mw = check.dispatched("after", flows, demand, lambda mw: merit_order(window, mw, planned)[0])
    marginal = merit_order(window, needed_mw, planned)[1]
    grid = period.transmission.grid
    energy = prices.get((grid.name, grid.bus(grid.slack) or 0), marginal)
    kept = [_kept_prices(network.grid, prices, energy) for network in networks]
    result = period_result(window, period, [one for taken in bought for one in taken], output, kept, [])
    exchanges = []
    for flow, taken in zip(flows, bought[1:], strict=True):
        cost = window.hours * sum(one.mw * one.bid.price for one in taken if one.buyer == "dso")
        exchanges.append(
            Exchange(flow.feeder.grid.name, flow.imported.real, flow.imported.imag, flow.imported.real, cost, nan)
        )
    return Clearing(
        model="plan",
        method="plan",
        status="failed",
        objective=nan,
        lower_bound=nan,
        rounds=(),
        seconds=time.time() - started,
        periods=(result,),
        before=before.states,
        after=after.states,
        exchanges=tuple(exchanges),
        violations=(*before.violations, *after.violations),
        outcomes=(),
        shed_for=(),
        secure=not after.violations and not result.shedding,
        physics="ac" if window.security.ac else "linear",
        dispatch_mvar=after.transmission.unit_mvar,
        imbalance_mw=after.transmission.imbalance_mw,
        outages=after.transmission.outages,
    )


def _still_on_offer(
    window: Window, network: Network, purchases: Mapping[tuple[str, str, str, str], float]
) -> list[Activation]:
    """What has to be cut comes off the TSO's part first."""
    name, bids = network.grid.name, network.bids
    by_dso, by_tso = (
        np.array([purchases.get((name, bid.provider, bid.bid_id, buyer), 0.0) for bid in bids]) for buyer in _BUYERS
    )
    least = np.array([bid.min_quantity_mw - tolerances.BOUGHT_MW for bid in bids])
    total = np.minimum(by_dso + by_tso, [bid.quantity_mw for bid in bids])
    while True:  # a bid that is dropped may have been making room for another
        (total,) = within_rooms(window, name, [total * (total >= least)])
        if not total[total < least].any():
            break
    by_dso = np.minimum(by_dso, total)
    return [
        Activation(name, bid, buyer, float(mw))
        for bid, *parts in zip(bids, by_dso, total - by_dso, strict=True)
        for buyer, mw in zip(_BUYERS, parts, strict=True)
        if mw > tolerances.BOUGHT_MW
    ]


def _extra_load(grid: Grid, taken: list[Activation]) -> Floats:
    extra = np.zeros(grid.size)
    for one in taken:
        extra[one.bid.node] += one.bid.sign * one.mw
    return extra


def _kept_prices(grid: Grid, prices: Mapping[tuple[str, int], float], energy: float) -> Prices:
    price, nothing = np.full(grid.size, energy), np.zeros(grid.size)
    for bus, node in grid.nodes.items():
        price[node] = prices.get((grid.name, bus), energy)
    return Prices(grid, np.full(grid.size, energy), price - energy, nothing, np.ones(grid.size), nothing)
