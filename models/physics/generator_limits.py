"""What the generators can give, and what they would give if the grid had no limits."""

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.window import Period, Window
from flexclear.models.network.grid import Floats, Ints

# Stands in for a missing limit, so that every window has a least cost.
UNLIMITED_MW = 1e6


def unit_nodes(period: Period) -> Ints:
    return np.array([unit.node for unit in period.generators], dtype=np.int64)


def output_limits(window: Window) -> tuple[Floats, Floats]:
    """The least and most output, by period and unit. The binding interval's take in the ramp from the one before."""
    shape = (len(window.periods), len(window.periods[0].generators))
    low = np.array([[unit.p_min_mw for unit in period.generators] for period in window.periods], float).reshape(shape)
    high = np.array([[unit.p_max_mw for unit in period.generators] for period in window.periods], float).reshape(shape)
    for number, unit in enumerate(window.periods[0].generators):
        if (before := window.initial_mw.get(unit.name)) is not None:
            reach = (before - unit.ramp_down_mw_per_h * window.hours, before + unit.ramp_up_mw_per_h * window.hours)
            low[0, number], high[0, number] = (min(max(mw, unit.p_min_mw), unit.p_max_mw) for mw in reach)
    return np.maximum(low, -UNLIMITED_MW), np.minimum(high, UNLIMITED_MW)


def merit_order(window: Window, demand_mw: float, start_mw: Floats | None = None) -> tuple[Floats, float]:
    """The binding interval's output that comes nearest to the demand at least cost, and the marginal price.

    With `start_mw` it is the cheapest way there from that dispatch, moving units one way only.
    """
    low, high = (limits[0] for limits in output_limits(window))
    output = low.copy() if start_mw is None else np.clip(start_mw, low, high)
    missing = demand_mw - output.sum()
    way = 1 if missing >= 0 else -1
    units = window.periods[0].generators
    steps = [(price, number, start, end) for number, unit in enumerate(units) for start, end, price in unit.steps()]
    marginal = max(
        (price for price, number, start, _ in steps if output[number] > max(start, low[number])), default=0.0
    )
    for price, number, start, end in sorted(steps, reverse=way < 0):
        furthest = min(end, high[number]) if way > 0 else max(start, low[number])
        move = min(way * (furthest - output[number]), way * missing)
        if move > tolerances.NOISE_MW:
            output[number] += way * move
            missing -= way * move
            marginal = price
    return output, marginal
