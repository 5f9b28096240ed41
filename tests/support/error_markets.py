"""Windows in memory with past forecast errors."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from flexclear.models.market.forecast_errors import ForecastErrors, PeriodErrors, Spread


def with_load_errors(window, errors_mw, confidence, mvar_per_mw=0.0):
    """`errors_mw` holds the past errors in the load of each (network, bus)."""
    mw, spreads = np.column_stack(list(errors_mw.values())).astype(float), {}
    for name, network in window.periods[0].networks.items():
        own = [(at, network.grid.nodes[bus]) for at, (where, bus) in enumerate(errors_mw) if where == name]
        if own:
            series, nodes = np.array(own).T
            demand = sparse.csr_array(np.eye(network.grid.size)[:, nodes] * (1 + 1j * mvar_per_mw))
            spreads[name] = Spread(series, demand, (), sparse.csr_array((0, len(own))))
    periods = (PeriodErrors(mw, np.zeros(mw.shape, np.int8), 1 + one.offset, spreads) for one in window.periods)
    return replace(window, errors=ForecastErrors(confidence, tuple(periods)))


def evenly(most_mw):
    """99 errors from 1% to 99% of this, so that the quantile at a confidence is that share of it."""
    return most_mw * np.random.default_rng(0).permutation(np.arange(1, 100)) / 100
