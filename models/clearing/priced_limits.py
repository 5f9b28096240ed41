"""The transmission limits that have a price in the binding interval, and their part in each bus's price."""

from collections import defaultdict

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.solve_linear import WindowSolution
from flexclear.models.market.results import BindingLimit
from flexclear.models.physics.transmission_limits import Kind, LimitName


class PricedLimits:
    """A branch's two ends are one limit here, and so are a limit and its margin."""

    def __init__(self, solution: WindowSolution) -> None:
        dispatch, own = solution.dispatch, solution.linear.transmission[0].limits
        watched, duals, self._prices = dispatch.watched[0], dispatch.limit_prices[0], dispatch.prices[0]
        self._price = defaultdict[LimitName, float](float)
        self._by_node = defaultdict[LimitName, np.ndarray](lambda: np.zeros(own.grid.size))
        for row in np.flatnonzero(abs(duals) > tolerances.HIGHS_PRICED):
            limit, dual = watched.limits[row], float(duals[row])
            name, per_step = own.name(limit, upper=dual < 0), own.per_degree(limit)
            if limit.kind == Kind.VOLTAGE:
                bound = watched.high[row] if dual < 0 else watched.low[row]
                per_step = 2 * tolerances.VOLTAGE_PU * float(np.sqrt(bound * own.typical_mw))
            self._price[name] += abs(dual) * per_step
            self._by_node[name] += dual * watched.rows.per_mw[row]

    def binding(self) -> tuple[BindingLimit, ...]:
        """The dearest first."""
        ranked = sorted(self._price.items(), key=lambda item: -item[1])
        return tuple(BindingLimit(*name, price) for name, price in ranked if price > tolerances.HALF_A_CENT)

    def met_by(self, node: int, more_demand_mw: float) -> tuple[str | None, str | None]:
        """The limit that adds most to the worth of this change in demand, and the one that takes most from it."""
        worth = {name: -more_demand_mw * by_node[node] for name, by_node in self._by_node.items()}
        least = max(tolerances.NOTICEABLE_EFFECT * abs(self._prices[node]), tolerances.HALF_A_CENT)
        best, worst = (pick(worth, key=worth.__getitem__, default=None) for pick in (max, min))
        return (
            str(best) if best and worth[best] > least else None,
            str(worst) if worst and worth[worst] < -least else None,
        )
