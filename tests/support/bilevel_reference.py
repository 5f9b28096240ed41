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
    committed: frozenset = frozenset()  # shaped bids of which the DSO may buy more

    def is_open(self, bids, index):
        return not bids[index].shaped or index in self.committed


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
    return Limits(block.G, block.h, block.a, linear_feeder.import_mw, block.ceiling, block.floor, block.committed)


def counted_prices(bids):
    """As docs/how-it-works/model.md has them, for up to six prices of a cent or less."""
    prices = [bid.price for bid in bids]
    low = sorted({price for price in prices if price <= 0.01}, reverse=True)
    assert len(low) <= 6
    return np.array([0.01 / 2 ** low.index(price) if price in low else price for price in prices])


def least_dso_bill(bids, limits, tso_mw, slack=0.0):
    """At the prices that it counts; None if it cannot keep within its limits."""
    held = limits.floor + tso_mw
    left = np.maximum(limits.quantity - held, 0) * [limits.is_open(bids, i) for i in range(len(bids))]
    rows = (limits.G, limits.h - limits.G @ held + slack) if len(limits.h) else (None, None)
    return linprog(counted_prices(bids), *rows, bounds=np.column_stack([0 * left, left])).fun


def room_rows(window, network):
    """As docs/how-it-works/model.md has them, each as ({(period, bid): MWh for a MW}, the most MWh)."""
    for t, period in enumerate(window.periods):
        path = [t]
        while window.periods[path[-1]].parent is not None:
            path.append(window.periods[path[-1]].parent)
        for room in dict.fromkeys(bid.room for bid in period.networks[network].bids if bid.room):
            own = {
                (s, i): bid.direction == "turn_down"
                for s in path
                for i, bid in enumerate(window.periods[s].networks[network].bids)
                if bid.room == room
            }
            yield {at: window.hours * (1 if down else -room.efficiency) for at, down in own.items()}, room.turn_down_mwh
            yield {at: window.hours * (-1 if down else 1) for at, down in own.items()}, room.turn_up_mwh


def rows_over_window(window, name, limits):
    """All of a feeder's limits, each as ({(period, bid): effect}, the most)."""
    rows = list(room_rows(window, name))
    for t in range(len(window.periods)):
        own = limits[t, name]
        rows += [({(t, i): g for i, g in enumerate(row)}, most) for row, most in zip(own.G, own.h, strict=True)]
    return rows


def least_bills(window, name, limits, held=None):
    """What the DSO pays in each period at its optimum over the window, on top of `held`; None if it has none."""
    offers = [period.networks[name].bids for period in window.periods]
    places = [(t, i) for t, bids in enumerate(offers) for i in range(len(bids))]
    weights = [window.hours * period.probability for period in window.periods]
    rows = rows_over_window(window, name, limits)
    tso = np.array([(held or {}).get(at, 0.0) for at in places])
    low = np.array([limits[t, name].floor[i] for t, i in places]) + tso
    high = [limits[t, name].quantity[i] if limits[t, name].is_open(offers[t], i) else 0 for t, i in places]
    best = linprog(
        np.concatenate([weight * counted_prices(bids) for weight, bids in zip(weights, offers, strict=True)]),
        [[row.get(at, 0.0) for at in places] for row, _ in rows] or None,
        [most + 1e-7 for _, most in rows] or None,
        bounds=np.column_stack([low, np.maximum(high, low)]),
    )
    if not best.success:
        return None
    paid = [weights[t] * offers[t][i].price * mw for (t, i), mw in zip(places, best.x - tso, strict=True)]
    return np.bincount([t for t, _ in places], paid, len(offers))


def _nonnegative(model, expression):
    variable = model.addVar()
    model.addCons(variable == expression)
    return variable


def _one_way(model, bids, bought):
    ways = defaultdict(lambda: defaultdict(float))
    for bid, mw in zip(bids, bought, strict=True):
        ways[(bid.provider, bid.room.resource) if bid.room else bid.bus][bid.direction] += mw
    for both in ways.values():
        if len(both) == 2:
            model.addConsSOS1([_nonnegative(model, total) for total in both.values()])


def _add_feeder(model, window, name, limits, allowed, dso_buys):
    """Over the whole window. Returns what the TSO pays, and by period the DSO's bill and the import."""
    x, y, u, unsold, prices = {}, {}, {}, {}, {}
    paid, bills, imports = 0, [], []
    for t, period in enumerate(window.periods):
        bids, own, weight = period.networks[name].bids, limits[t, name], window.hours * period.probability
        for i, (counted, floor) in enumerate(zip(counted_prices(bids), own.floor, strict=True)):
            is_open = dso_buys and own.is_open(bids, i)
            x[t, i], y[t, i] = model.addVar(), model.addVar(ub=None if is_open else 0)
            u[t, i] = floor + x[t, i] + y[t, i]
            unsold[t, i] = _nonnegative(model, own.quantity[i] - u[t, i])
            if is_open:
                prices[t, i] = period.probability * counted
        for i, (least, most) in enumerate(allowed.get((t, name), ())):
            model.addCons(u[t, i] >= least)
            model.addCons(u[t, i] <= most)
        _one_way(model, bids, [x[t, i] + y[t, i] for i in range(len(bids))])
        paid += weight * sum(bid.price * x[t, i] for i, bid in enumerate(bids))
        bills.append(weight * sum(bid.price * (u[t, i] - x[t, i]) for i, bid in enumerate(bids)))
        imports.append(own.base_mw + sum(a * u[t, i] for i, a in enumerate(own.a)))
    for row, most in room_rows(window, name):
        model.addCons(sum(mwh * x[at] for at, mwh in row.items()) <= most)
    rows = rows_over_window(window, name, limits)
    duals = [model.addVar(ub=None if dso_buys else 0) for _ in rows]
    for (row, most), dual in zip(rows, duals, strict=True):
        model.addConsSOS1([dual, _nonnegative(model, most - sum(g * u[at] for at, g in row.items()))])
    for at, price in prices.items():
        scarcity = model.addVar()
        model.addConsSOS1([scarcity, unsold[at]])
        on_rows = sum(row[at] * dual for (row, _), dual in zip(rows, duals, strict=True) if at in row)
        model.addConsSOS1([y[at], _nonnegative(model, price + scarcity + on_rows)])
    return paid, bills, imports


def _compensation(model, bills, alone_bills, over_window):
    rises = [bill - alone for bill, alone in zip(bills, alone_bills, strict=True)]
    paid = 0
    for rise in [sum(rises)] if over_window else rises:
        paid += (amount := model.addVar())
        model.addCons(amount >= rise)
    return paid


def _could_run_out(window, name):
    offered = {
        (t, i): bid.quantity_mw for t, one in enumerate(window.periods) for i, bid in enumerate(one.networks[name].bids)
    }
    return any(
        sum(max(mwh, 0) * offered[at] for at, mwh in row.items()) > most for row, most in room_rows(window, name)
    )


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


def reference_objective(window, limits, allowed=None, outages=(), dso_buys=True):
    """`limits` are by (period, feeder's name). `allowed` may narrow the (least, most) that is bought of each bid there.

    The grid is written out once more for each branch in `outages`.
    """
    scip = pytest.importorskip("pyscipopt")
    model = scip.Model()
    model.hideOutput()
    model.setParam("numerics/feastol", 1e-7)
    model.setPresolve(scip.SCIP_PARAMSETTING.OFF)  # with SOS1 constraints it has cut off optima
    model.setSeparating(scip.SCIP_PARAMSETTING.OFF)
    cost, outputs, imports, bought = 0, [], {}, {}
    for name in (feeder.grid.name for feeder in window.periods[0].feeders):
        paid, bills, imports[name] = _add_feeder(model, window, name, limits, allowed or {}, dso_buys)
        cost += paid
        if window.compensate_dso and dso_buys:
            cost += _compensation(model, bills, least_bills(window, name, limits), _could_run_out(window, name))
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
            balance[feeder.pcc_node] = balance[feeder.pcc_node] - imports[feeder.grid.name][t]
        for i, bid in enumerate(period.transmission.bids):
            mw = bought[t, i] = model.addVar(ub=bid.quantity_mw)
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
    for row, most in room_rows(window, grid.name):
        model.addCons(sum(mwh * bought[at] for at, mwh in row.items()) <= most)
    model.setObjective(cost)
    model.optimize()
    return model.getObjVal() if model.getStatus() == "optimal" else None
