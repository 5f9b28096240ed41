"""A generator's cost curve as a cost at 0 MW and a step price."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf, isfinite, log2

import numpy as np

from flexclear.data_lake import tolerances

PIECES = 8  # of a curved cost, between its unit's limits
_FINE_PIECES = 32  # within the reach of demand, where the limits lie far beyond it
_DOUBLINGS = 8  # pieces past that reach, each twice as wide as the last


@dataclass(frozen=True)
class Cost:
    no_load: float
    prices: tuple[float, ...]
    breaks_mw: tuple[float, ...] = ()


def curve_text(coefficients: Sequence[float]) -> str | None:
    """A polynomial as it is stored; None for a straight line, which is the same between any limits."""
    terms = np.trim_zeros(np.asarray(coefficients, dtype=float), "f")
    return json.dumps(terms.tolist()) if len(terms) > 2 else None


def fine_reach_mw(p_min_mw: float, p_max_mw: float, demand_mw: float) -> float:
    """How far from its least output a curve needs fine pieces; inf if its limits are near enough for equal ones.

    It moves in factors of two, so that most intervals share their pieces.
    """
    least = min(max(0.0, p_min_mw), p_max_mw)
    span = max(p_max_mw - least, least - p_min_mw)
    if not isfinite(span):
        return float(2.0 ** ceil(log2(demand_mw))) if 0 < demand_mw < inf else 1.0
    return float(span * 2.0 ** ceil(log2(demand_mw / span))) if 0 < 2 * demand_mw < span else inf


def polynomial_cost(coefficients: Sequence[float], p_min_mw: float, p_max_mw: float, reach_mw: float = inf) -> Cost:
    """Highest power first. A curve becomes chords between the output limits. See `fine_reach_mw`."""
    terms = np.trim_zeros(np.asarray(coefficients, dtype=float), "f")
    if len(terms) <= 2:
        price, constant = np.pad(terms, (2 - len(terms), 0))
        return Cost(float(constant), (float(price),))
    if not p_max_mw - p_min_mw > tolerances.FIXED_OUTPUT_MW:
        price = float(np.polyval(np.polyder(terms), p_min_mw))
        return Cost(float(np.polyval(terms, p_min_mw) - price * p_min_mw), (price,))
    reach_mw = reach_mw if isfinite(reach_mw) else fine_reach_mw(p_min_mw, p_max_mw, inf)
    if not isfinite(reach_mw):
        outputs = np.linspace(p_min_mw, p_max_mw, PIECES + 1)
        return piecewise_cost(outputs, np.polyval(terms, outputs))
    steps = reach_mw * np.r_[np.linspace(0, 1, _FINE_PIECES + 1), 2.0 ** np.arange(1, _DOUBLINGS + 1)]
    outputs = np.unique(np.clip(np.clip(0.0, p_min_mw, p_max_mw) + np.r_[-steps, steps], p_min_mw, p_max_mw))
    # A chord's slope as a sum of powers: a difference of two costs would lose a narrow piece's to rounding.
    start, end = outputs[:-1], outputs[1:]
    prices = sum(
        term * start**left * end ** (power - 1 - left)
        for power, term in enumerate(terms[::-1])
        for left in range(power)
    )
    return _stepped(outputs, np.polyval(terms, outputs), np.asarray(prices))


def piecewise_cost(outputs_mw: np.ndarray, costs: np.ndarray) -> Cost:
    """The line through points of rising output, carried on straight beyond the first and the last."""
    # A point within the rounding of published figures is left out.
    rounding = tolerances.COST_POINT_SHARE * max(1.0, float(np.abs(costs).max()))
    kept: list[int] = []
    for point in range(len(costs)):
        while len(kept) > 1:
            ends = [kept[-2], point]
            if abs(costs[kept[-1]] - np.interp(outputs_mw[kept[-1]], outputs_mw[ends], costs[ends])) > rounding:
                break
            kept.pop()
        kept.append(point)
    outputs_mw, costs = outputs_mw[kept], costs[kept]
    return _stepped(outputs_mw, costs, np.diff(costs) / np.diff(outputs_mw))


def _stepped(outputs_mw: np.ndarray, costs: np.ndarray, prices: np.ndarray) -> Cost:
    piece = int(np.searchsorted(outputs_mw[1:-1], 0.0))
    no_load = costs[piece] - prices[piece] * outputs_mw[piece]
    return Cost(float(no_load), tuple(prices.tolist()), tuple(outputs_mw[1:-1].tolist()))


def cost_rows(generator: str, cost: Cost, element: str, row: int | None) -> list[dict[str, object]]:
    return [
        {"generator": generator, "from_mw": start, "price": price, "element": element, "row": row}
        for start, price in zip((np.nan, *cost.breaks_mw), cost.prices, strict=True)
    ]
