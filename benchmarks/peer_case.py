"""A day of a market as plain tables, for a peer that runs in another environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flexclear.models.market.window import Period, Window
from flexclear.models.network.grid import Grid


def _lines(grid: Grid) -> list[dict[str, Any]]:
    ratings = np.minimum(grid.rating_from_mva, grid.rating_to_mva)
    ends = zip(grid.from_node, grid.to_node, grid.x_pu * grid.tap / grid.base_mva, ratings, strict=True)
    return [
        {"bus0": f"{grid.name} {a}", "bus1": f"{grid.name} {b}", "x": x, "s_nom": rating} for a, b, x, rating in ends
    ]


def peer_case(periods: Sequence[Period], first: Window, look_ahead: int) -> dict[str, Any]:
    """Feeders hang from their coupling buses by their heads. A unit's cost is a convex curve, as (MW, price) steps."""
    root = periods[0]
    lines = [line for network in (root.transmission, *root.feeders) for line in _lines(network.grid)]
    for feeder in root.feeders:
        head, pcc = f"{feeder.grid.name} {feeder.grid.slack}", f"transmission {feeder.pcc_node}"
        lines.append({"bus0": pcc, "bus1": head, "x": 1e-6, "s_nom": float("inf")})
    demand: dict[str, list[float]] = {}
    bids: dict[str, dict[str, Any]] = {}
    for period in periods:
        for network in (period.transmission, *period.feeders):
            name = network.grid.name
            for node, mw in enumerate(network.load_mw - network.generation_mw + network.grid.shunt_mw):
                demand.setdefault(f"{name} {node}", []).append(mw)
    for index, period in enumerate(periods):
        for feeder in period.feeders:
            for bid in feeder.bids:
                idle = {"quantity_mw": [0.0] * len(periods), "price": [0.0] * len(periods)}
                offer = bids.setdefault(bid.bid_id, {"bus": f"{feeder.grid.name} {bid.node}", "sign": bid.sign, **idle})
                offer["quantity_mw"][index], offer["price"][index] = bid.quantity_mw, bid.price
    units = {
        unit.name: {
            "bus": f"transmission {unit.node}",
            "p_min_mw": [period.generators[number].p_min_mw for period in periods],
            "p_max_mw": [period.generators[number].p_max_mw for period in periods],
            "steps": [(max(low, 0.0), high, price) for low, high, price in unit.steps()],
            "ramp_mw": [unit.ramp_up_mw_per_h * first.hours, unit.ramp_down_mw_per_h * first.hours],
            "no_load_cost": unit.no_load_cost,
        }
        for number, unit in enumerate(root.generators)
    }
    settings = {"hours": first.hours, "look_ahead": look_ahead, "value_of_lost_load": first.value_of_lost_load}
    return {"lines": lines, "demand": demand, "bids": bids, "units": units, **settings}
