"""A generator's cost curve as a cost at 0 MW and a step price."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexclear.data_lake import tolerances

PIECES = 8  # of a curved cost


@dataclass(frozen=True)
class Cost:
    no_load: float
    prices: tuple[float, ...]
    breaks_mw: tuple[float, ...] = ()


def polynomial_cost(coefficients: Sequence[float], p_min_mw: float, p_max_mw: float, reach_mw: float) -> Cost:
    """Highest power first. A curve becomes chords between the output limits, taken no further out than `reach_mw`."""
    terms = np.trim_zeros(np.asarray(coefficients, dtype=float), "f")
    if len(terms) <= 2:
        price, constant = np.pad(terms, (2 - len(terms), 0))
        return Cost(float(constant), (float(price),))
    low = max(p_min_mw, min(-reach_mw, p_max_mw - reach_mw)) if np.isfinite(p_max_mw) else max(p_min_mw, -reach_mw)
    high = min(p_max_mw, max(low, 0) + reach_mw)
    if not high - low > tolerances.FIXED_OUTPUT_MW:
        price = float(np.polyval(np.polyder(terms), low))
        return Cost(float(np.polyval(terms, low) - price * low), (price,))
    outputs = np.linspace(low, high, PIECES + 1)
    return piecewise_cost(outputs, np.polyval(terms, outputs))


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
    prices = np.diff(costs) / np.diff(outputs_mw)
    piece = int(np.searchsorted(outputs_mw[1:-1], 0.0))
    no_load = costs[piece] - prices[piece] * outputs_mw[piece]
    return Cost(float(no_load), tuple(prices.tolist()), tuple(outputs_mw[1:-1].tolist()))


def cost_rows(generator: str, cost: Cost, element: str, row: int | None) -> list[dict[str, object]]:
    return [
        {"generator": generator, "from_mw": start, "price": price, "element": element, "row": row}
        for start, price in zip((np.nan, *cost.breaks_mw), cost.prices, strict=True)
    ]
