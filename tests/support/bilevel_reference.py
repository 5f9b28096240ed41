"""The embedded model by another road: textbook KKT conditions with SOS1 constraints and P-θ flows, solved by SCIP.

It shares no formulation code with flexclear, and for lossless trees it writes the feeder's limits itself.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import linprog


@dataclass
class Limits:
    """G·u ≤ h, and an import of base_mw + a·u."""

    G: np.ndarray
    h: np.ndarray
    a: np.ndarray
    base_mw: float
    quantity: np.ndarray
    floor: np.ndarray


def tree_limits(feeder):
    """Without losses, a branch carries the demand beyond it."""
    grid, bids = feeder.grid, feeder.bids
    beyond = np.eye(grid.size)
    for start, end in reversed(list(zip(grid.from_node, grid.to_node, strict=True))):
        beyond[start] += beyond[end]
    rated = np.isfinite(grid.rating_from_mva)
    carried, rating = beyond[grid.to_node[rated]], grid.rating_from_mva[rated]
    sign = np.array([bid.sign for bid in bids], dtype=float)
    demand = feeder.load_mw - feeder.generation_mw
    G, flow = carried[:, [bid.node for bid in bids]] * sign, carried @ demand
    quantity = np.array([bid.quantity_mw for bid in bids])
    return Limits(np.vstack([G, -G]), np.append(rating - flow, rating + flow), sign, demand.sum(), quantity, 0 * sign)


def block_limits(linear_feeder):
    block = linear_feeder.block
    return Limits(block.G, block.h, block.a, linear_feeder.import_mw, block.ceiling, block.floor)


def counted_prices(bids):
    """As docs/how-it-works/model.md has them, for up to six prices of a cent or less."""
    prices = [bid.price for bid in bids]
    low = sorted({price for price in prices if price <= 0.01}, reverse=True)
    assert len(low) <= 6
    return np.array([0.01 / 2 ** low.index(price) if price in low else price for price in prices])


def least_dso_bill(bids, limits, tso_mw, slack=0.0):
    """At the prices that it counts; None if it cannot keep within its limits."""
    held = limits.floor + tso_mw
    left = np.where([bid.shaped for bid in bids], 0, np.maximum(limits.quantity - held, 0))
    rows = (limits.G, limits.h - limits.G @ held + slack) if len(limits.h) else (None, None)
    return linprog(counted_prices(bids), *rows, bounds=np.column_stack([0 * left, left])).fun


def _add_feeder(model, bids, limits, allowed):
    """Returns what the TSO pays an hour, and the import."""
    G, h, c = limits.G, limits.h, counted_prices(bids)
    span = limits.quantity - limits.floor
    x = [model.addVar(lb=low, ub=high) for low, high in allowed]
    y = [model.addVar(ub=0 if bid.shaped else most) for bid, most in zip(bids, span, strict=True)]
    u = [floor + tso + dso for floor, tso, dso in zip(limits.floor, x, y, strict=True)]

    def nonnegative(expression):
        variable = model.addVar()
        model.addCons(variable == expression)
        return variable

    duals = [model.addVar() for _ in h]
    for row, dual in enumerate(duals):
        model.addConsSOS1([dual, nonnegative(h[row] - sum(G[row, i] * u[i] for i in range(len(u))))])
    for i, bid in enumerate(bids):
        unsold = nonnegative(span[i] - x[i] - y[i])
        if not bid.shaped:
            scarcity = model.addVar()
            model.addConsSOS1([scarcity, unsold])
            reduced = c[i] + scarcity + sum(G[row, i] * dual for row, dual in enumerate(duals))
            model.addConsSOS1([y[i], nonnegative(reduced)])
    ways = defaultdict(lambda: defaultdict(float))
    for i, bid in enumerate(bids):
        ways[bid.bus][bid.direction] += x[i] + y[i]
    for both in ways.values():
        if len(both) == 2:
            model.addConsSOS1([nonnegative(total) for total in both.values()])
    paid = sum(bid.price * mw for bid, mw in zip(bids, x, strict=True))
    return paid, limits.base_mw + sum(a * mw for a, mw in zip(limits.a, u, strict=True))


def _add_grid(model, grid, injections, lost=None, factor=1.0):
    """With angles of its own. Returns the MW by which ratings are passed, as they may be if a branch is `lost`."""
    angles, balance = [model.addVar(lb=None) if node else 0 for node in range(grid.size)], list(injections)
    passed = 0
    for k, (start, end, rating) in enumerate(zip(grid.from_node, grid.to_node, grid.rating_from_mva, strict=True)):
        flow = (angles[start] - angles[end]) / grid.x_pu[k]
        if k == lost:
            continue
        balance[start], balance[end] = balance[start] - flow, balance[end] + flow
        if np.isfinite(rating):
            over = model.addVar(ub=0 if lost is None else None)
            model.addCons(flow - over <= factor * rating)
            model.addCons(flow + over >= -factor * rating)
            passed += over
    for left in balance:
        model.addCons(left == 0)
    return passed


def reference_objective(window, limits, allowed=None, outages=()):
    """`limits` are by (period, feeder's name). `allowed` may narrow the TSO's (least, most) of each bid there.

    The grid is written out once more for each branch in `outages`.
    """
    scip = pytest.importorskip("pyscipopt")
    model = scip.Model()
    model.hideOutput()
    model.setParam("numerics/feastol", 1e-7)
    model.setPresolve(scip.SCIP_PARAMSETTING.OFF)  # with SOS1 constraints it has cut off optima
    model.setSeparating(scip.SCIP_PARAMSETTING.OFF)
    cost, outputs = 0, []
    for t, period in enumerate(window.periods):
        grid, hours = period.transmission.grid, window.hours
        weight = hours * period.probability
        balance = list(-period.transmission.load_mw - grid.shunt_mw)
        outputs.append({unit.name: model.addVar(lb=unit.p_min_mw, ub=unit.p_max_mw) for unit in period.generators})
        for unit in period.generators:
            mw = outputs[t][unit.name]
            balance[unit.node] = balance[unit.node] + mw
            cost += weight * unit.prices[0] * mw
            before = window.initial_mw.get(unit.name) if period.parent is None else outputs[period.parent][unit.name]
            if before is not None and np.isfinite(unit.ramp_up_mw_per_h):
                model.addCons(mw - before <= unit.ramp_up_mw_per_h * hours)
                model.addCons(before - mw <= unit.ramp_down_mw_per_h * hours)
        for feeder in period.feeders:
            own = limits[t, feeder.grid.name]
            bounds = (allowed or {}).get((t, feeder.grid.name), [(0, most) for most in own.quantity - own.floor])
            paid, imported = _add_feeder(model, feeder.bids, own, bounds)
            cost += weight * paid
            balance[feeder.pcc_node] = balance[feeder.pcc_node] - imported
        if period.transmission.bids:
            bids = period.transmission.bids
            bought = [model.addVar(ub=bid.quantity_mw) for bid in bids]
            for bid, mw in zip(bids, bought, strict=True):
                balance[bid.node] = balance[bid.node] - bid.sign * mw
                cost += weight * bid.price * mw
        for node in range(grid.size):
            surplus = model.addVar(ub=0 if outages else None)
            cost += weight * window.value_of_lost_load * surplus
            balance[node] = balance[node] - surplus
        _add_grid(model, grid, balance)
        for lost in outages:
            passed = _add_grid(model, grid, balance, lost, window.security.post_outage_rating)
            cost += weight * window.value_of_lost_load / 10 * passed
    model.setObjective(cost)
    model.optimize()
    return model.getObjVal() if model.getStatus() == "optimal" else None
