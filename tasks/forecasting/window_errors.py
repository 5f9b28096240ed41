"""Gives a window the past errors of its measured series, and where in its networks they would fall."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.models.forecasting.error_correction import correction
from flexclear.models.forecasting.error_quantiles import FEWEST_ERRORS, errors_last
from flexclear.models.market.forecast_errors import ForecastErrors, PeriodErrors, Spread
from flexclear.models.market.window import Period, Window
from flexclear.models.network.grid import Floats, Grid
from flexclear.tasks.forecasting.measured_series import MeasuredSeries
from flexclear.tasks.forecasting.past_errors import PastErrors
from flexclear.tasks.grids.units import Unit
from flexclear.tasks.window.assemble import PeriodForecast, WindowSource
from flexclear.tasks.window.injections import POWER_KINDS, BusPower, Injections, mvar_at

_STEP_MW = 2.0**-10  # over which slopes are taken
_DECIMALS = 9  # of a share, so that rounding noise changes no fingerprint


def with_errors(window: Window, steps: Sequence[PeriodForecast], source: WindowSource, past: PastErrors) -> Window:
    """`steps` are what the window's periods were built from."""
    settings, start = source.settings, steps[0].start
    if settings.confidence is None:
        return window
    errors, gap = past.before(start)
    first = int((~np.isnan(errors)).any(axis=(1, 2)).argmax())
    errors, forecasts = errors[first:], past.forecasts_before(start)[first:]
    # A scenario stands for what will be known by then, so what is left is the error of a binding interval.
    leads = [0 if period.scenario else period.offset for period in window.periods]
    by_lead = {
        lead: correction(errors[:, lead], gap + lead, settings.hours).residuals_mw
        if settings.correct_forecasts
        else errors[:, lead].copy()
        for lead in set(leads)
    }
    periods = []
    for period, step, lead in zip(window.periods, steps, leads, strict=True):
        measured = past.measured_at(step.start, start)
        mw, same_light = _possible_now(by_lead[lead], forecasts, measured, measured.expected_mw(step.values))
        periods.append(PeriodErrors(mw, same_light, gap + lead, _spreads(period, step, start, source, past)))
    return replace(window, errors=ForecastErrors(settings.confidence, tuple(periods), errors_last(errors[:, 0])))


def _possible_now(
    errors: Floats, forecasts: Floats, measured: MeasuredSeries, now_mw: Floats
) -> tuple[Floats, NDArray[np.int8]]:
    """The errors, with PV and wind falling by no more than is forecast now; and `same_light`."""
    agree = (forecasts > 0) == (now_mw > 0)
    same_light = (np.where(agree, 1, -1) * measured.is_pv).astype(np.int8)
    plants = np.array([series.kind in ("pv", "wind") for series in measured.series], bool) & (now_mw >= 0)
    if not plants.any():
        return errors, same_light
    errors = np.maximum(errors, np.where(plants, -now_mw, -np.inf)) + 0.0
    # A PV meter that reports only by day has no error at night, and needs no past nights to show it.
    asleep = measured.is_pv & (now_mw == 0) & ((agree & ~np.isnan(errors)).sum(axis=0) < FEWEST_ERRORS)
    errors[asleep & ~agree & ~np.isnan(errors)] = 0.0
    same_light[:, asleep] = 0
    return errors, same_light


def _spreads(
    period: Period, step: PeriodForecast, start: datetime, source: WindowSource, past: PastErrors
) -> dict[str, Spread]:
    overrides, measured = source.periods.overrides(step.start, start), past.measured_at(step.start, start)
    spreads = {}
    for name, injections in source.periods.injections_under(overrides).items():
        power = injections.power(step.values)
        series, by_cell = measured.shares(name, power)
        if not len(series):
            continue
        units = source.periods.in_force.units(overrides)[0] if name == TRANSMISSION else []
        firm, names, to_units = _dispatched(injections, units, power)
        demand = np.where(np.array(POWER_KINDS) == "load", 1, -1)[:, None] * (1 + 1j * _mvar_per_mw(injections, power))
        to_nodes = _to_nodes(period.networks[name].grid, injections, demand * firm)
        spreads[name] = Spread(series, _rounded(to_nodes @ by_cell), names, _rounded(to_units @ by_cell))
    return spreads


def _dispatched(
    injections: Injections, units: Sequence[Unit], power: BusPower
) -> tuple[Floats, tuple[str, ...], sparse.csr_array]:
    """Of a MW more at each kind and bus: the part that is firm, and the parts of the units that are dispatched."""
    plants = [unit for unit in units if unit.kind in ("pv", "wind")]
    shape = power.p_mw.shape
    if not plants:
        return np.ones(shape), (), sparse.csr_array((0, power.p_mw.size))
    lower = power.p_mw - _STEP_MW * (power.p_mw > _STEP_MW)  # a unit at its full size can still fall
    (less, firm_less), (more, firm_more) = (
        injections.share_with(plants, replace(power, p_mw=lower + step, given=np.ones(shape, bool)))
        for step in (0.0, _STEP_MW)
    )
    cells = [POWER_KINDS.index(unit.kind) * shape[1] + injections.column[unit.bus] for unit in plants]
    slopes = [(high.data.p_max_mw - low.data.p_max_mw) / _STEP_MW for low, high in zip(less, more, strict=True)]
    entries = np.nan_to_num(slopes), (np.arange(len(plants)), cells)
    to_units = sparse.csr_array(entries, shape=(len(plants), power.p_mw.size))
    return (firm_more.p_mw - firm_less.p_mw) / _STEP_MW, tuple(unit.data.name for unit in plants), to_units


def _mvar_per_mw(injections: Injections, power: BusPower) -> Floats:
    """A bus keeps its forecast's power factor, or else the grid file's, as it does under the measurements."""
    p, q = power.p_mw, power.q_mvar
    none, some = (
        np.array([injections.mvar(0 * mw + step, kind) for kind, mw in enumerate(p)]) for step in (0, _STEP_MW)
    )
    return np.where(p != 0, mvar_at(2 * p, p, q) - q, some - none) / np.where(p != 0, p, _STEP_MW)


def _to_nodes(grid: Grid, injections: Injections, per_mw: np.ndarray) -> sparse.csr_array:
    nodes = np.tile([grid.nodes.get(bus, -1) for bus in injections.buses], len(POWER_KINDS))
    cells = np.flatnonzero(nodes >= 0)
    return sparse.csr_array((per_mw.ravel()[cells], (nodes[cells], cells)), shape=(grid.size, len(nodes)))


def _rounded(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data = matrix.data.round(_DECIMALS) + 0.0
    matrix.sort_indices()
    return matrix
