"""A DSO's cheapest purchases by a search on AC power flow itself.

Where limits are sharply curved, the best purchases lie at no corner of a linear model, whose solutions go round them.
"""

from functools import lru_cache

import numpy as np
import scipy  # which loads `optimize` on first use

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.dso.sensitivities import at_nodes
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of, linearise
from flexclear.models.physics.operating_point import firm_demand, operating_point

_MOST_BIDS = 50  # the search's work grows with their cube
_MOST_STEPS = 100
_LEAST_SHARE_OF_MEDIAN = 0.01  # of the prices, or the search would not see that a free bid is needless
_SETTLED = 1e-9  # of the cost of all bids
_COLLAPSED = -1e6  # the room, in tolerances, where there is no power flow


def demand_with(feeder: Feeder, bids: Block, bought: Floats) -> Phasors:
    return firm_demand(feeder) + np.bincount(bids.nodes, bids.sign * bought, feeder.grid.size)


def search_in_ac(feeder: Feeder, bids: Block, first: Floats) -> Floats | None:
    """A local optimum near `first` that keeps every limit with nothing shed, if one is found."""
    free = np.flatnonzero(~bids.closed_to_dso & (bids.left > 0))
    if not 0 < len(free) <= _MOST_BIDS:
        return None
    limits, left = limits_of(feeder.grid), bids.left[free]
    columns = at_nodes(bids.nodes[free], bids.sign[free] * left, feeder.grid.size)
    prices = bids.counted_price[free]
    costs = np.maximum(prices, _LEAST_SHARE_OF_MEDIAN * np.median(prices)) * left
    costs /= costs.sum()

    def bought(shares: Floats) -> Floats:
        return bids.floor + np.bincount(free, shares.clip(0, 1) * left, len(bids.floor))

    @lru_cache(1)
    def room_and_slopes(shares: bytes) -> tuple[Floats, Floats]:
        point = operating_point(feeder, demand_with(feeder, bids, bought(np.frombuffer(shares))))
        if point is None:
            return np.full(limits.count, _COLLAPSED), np.zeros((limits.count, len(free)))
        slopes = -linearise(point).effects(columns)[:-1]
        return limits.room(point) / limits.tolerance, slopes / limits.tolerance[:, None]

    within_limits = {
        "type": "ineq",
        "fun": lambda shares: room_and_slopes(shares.tobytes())[0],
        "jac": lambda shares: room_and_slopes(shares.tobytes())[1],
    }
    shares = scipy.optimize.minimize(
        lambda shares: costs @ shares,
        (first - bids.floor)[free] / left,
        jac=lambda _: costs,
        method="SLSQP",
        bounds=[(0, 1)] * len(free),
        constraints=within_limits,
        options={"maxiter": _MOST_STEPS, "ftol": _SETTLED},
    ).x
    shares = np.where(shares * left < tolerances.BOUGHT_MW, 0.0, shares)
    return bought(shares) if room_and_slopes(shares.tobytes())[0].min(initial=0) > -tolerances.OUT_OF_REACH else None
