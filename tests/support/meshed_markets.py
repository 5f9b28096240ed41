"""Small seeded markets whose transmission grid is meshed and lossy, for AC physics and outages."""

from dataclasses import replace

import numpy as np
from support.random_markets import PRICES, make_grid, make_network, random_bids, random_window

from flexclear.models.market.window import Security
from flexclear.models.network.dc_flows import dc_flows_of

_BRANCHES = [(1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (1, 4), (1, 2), (4, 5)]  # the last is the only way to bus 5


def meshed_window(seed, *, ac=False, outages=(), post_outage_rating=1.2, tight=1.0, **more):
    """`random_window` on five buses. The ratings are near the flows of the cheapest unit supplying everything."""
    base = random_window(seed, prices=PRICES[seed % 4], **more)
    rng = np.random.default_rng([seed, 1])
    grid = make_grid(
        "transmission", 5, [(*ends, rng.uniform(0.01, 0.05), rng.uniform(0.08, 0.25), None) for ends in _BRANCHES]
    )
    load = np.array([5, 10, 15, 22, 8.0])
    demand = load.copy()
    for feeder in base.periods[0].feeders:
        demand[feeder.pcc_node] += feeder.load_mw.sum()
    rating = (abs(dc_flows_of(grid).flows(-demand)) + 12) * rng.uniform(0.75, 1.5, len(_BRANCHES)) * tight
    rating[-1] = 15.0
    charging = 1j * rng.uniform(0, 0.02, len(_BRANCHES))
    grid = replace(
        grid,
        circuit=np.array([1, 1, 1, 1, 1, 1, 2, 1]),
        rating_from_mva=rating,
        rating_to_mva=rating,
        rated_by_current=rng.random(len(_BRANCHES)) < 0.3,
        shunt_from_pu=charging,
        shunt_to_pu=charging,
        shunt_mw=np.array([0, 0, 0, 0.5, 0]),
        v_min_pu=np.full(5, 0.97),
        v_max_pu=np.full(5, 1.05),
    )
    periods = []
    for period in base.periods:
        network = make_network(grid, load * rng.uniform(0.9, 1.1, 5), random_bids(rng, 5, 2, "plain"))
        units = tuple(replace(unit, q_min_mvar=-10.0, q_max_mvar=25.0) for unit in period.generators)
        periods.append(
            replace(period, transmission=replace(network, load_mvar=0.25 * network.load_mw), generators=units)
        )
    return replace(base, periods=tuple(periods), security=Security(ac, outages, post_outage_rating))
