"""The measured series, which need not be the ones that are forecast: either may be a total, or one bus."""

from collections import defaultdict
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from flexclear.data_lake.schemas.input_tables import FORECAST_KINDS
from flexclear.models.network.grid import Floats, Ints
from flexclear.tasks.window.injections import POWER_KINDS, BusPower, Injections, mvar_at
from flexclear.tasks.window.series import Series, SeriesValues

MW_DECIMALS = 6  # of errors and corrections: to the watt, so that rounding noise changes no fingerprint


@dataclass(frozen=True, eq=False)
class _Group:
    """The measured series of one kind in one network."""

    kind: int
    at_buses: Ints
    columns: Ints  # their buses
    total: int | None


class MeasuredSeries:
    """Relates forecasts to what is measured. Arrays are in the order of `series`, with NaN for no value."""

    def __init__(self, series: tuple[Series, ...], injections: Mapping[str, Injections]) -> None:
        self.series = series
        self._under = lru_cache(16)(lambda items: MeasuredSeries(series, dict(items)))
        # Copies, since each remembers where the last series that it was given belong.
        self._injections = {name: copy(each) for name, each in injections.items()}
        own: dict[tuple[str, str], dict[int | None, int]] = defaultdict(dict)
        for at, (network, bus, kind) in enumerate(series):
            if network in injections and (bus is None or bus in injections[network].column):
                own[network, kind][bus] = at
        self._groups: dict[str, list[_Group]] = defaultdict(list)
        for (network, kind), places in own.items():
            cells = [(at, injections[network].column[bus]) for bus, at in places.items() if bus is not None]
            at_buses, columns = np.array(cells, np.int64).reshape(-1, 2).T
            self._groups[network].append(_Group(POWER_KINDS.index(kind), at_buses, columns, places.get(None)))
        self._forecast_series: tuple[Series, ...] | None = None

    def under(self, injections: Mapping[str, Injections]) -> "MeasuredSeries":
        """For an interval, whose PV and wind units need not be the grid file's."""
        return self._under(tuple(injections.items()))

    def expected_mw(self, forecast: SeriesValues) -> Floats:
        """What each series would measure, were the forecast to come true."""
        if forecast.series is not self._forecast_series:
            position = {series: at for at, series in enumerate(forecast.series)}
            self._same = np.array([position.get(series, -1) for series in self.series], np.int64)
            self._forecast_series = forecast.series
        found = np.append(forecast.p_mw, np.nan)[self._same]
        for network in {self.series[at].network for at in np.flatnonzero(np.isnan(found))} & self._groups.keys():
            p_mw = self._injections[network].power(forecast).p_mw
            for group in self._groups[network]:
                found[group.at_buses] = p_mw[group.kind, group.columns]
                if group.total is not None and np.isnan(found[group.total]):
                    found[group.total] = p_mw[group.kind].sum()
        return found

    def shifted_mw(self, forecast: SeriesValues, shift_mw: Floats) -> Floats:
        """What a forecast expects, moved as far as they can be: not below 0, and no PV where none is forecast."""
        before = self.expected_mw(forecast)
        after = np.maximum(before + shift_mw, np.minimum(before, 0)).round(MW_DECIMALS)
        return np.where(self.is_pv & (before == 0) & ~np.isnan(after), 0.0, after)

    def power(self, forecast: SeriesValues, p_mw: Floats, q_mvar: Floats | None = None) -> dict[str, BusPower]:
        """The forecast in each network, moved so that the measured series show these values."""
        q_mvar = np.full(len(p_mw), np.nan) if q_mvar is None else q_mvar
        found = {}
        for network, injections in self._injections.items():
            found[network] = power = injections.power(forecast)
            for group in self._groups.get(network, ()):
                _move(power, group, injections, p_mw, q_mvar)
        return found

    def shares(self, network: str, power: BusPower) -> tuple[Ints, sparse.csr_array]:
        """A network's series; and by kind and bus, flattened, where a MW of error in each of them falls.

        It is the slope of `power`: an error at a bus, beside a total that has none, is made up by the other buses.
        """
        series: list[int] = []
        cells, columns, shares = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
        for group in self._groups.get(network, ()):
            first, own = group.kind * power.p_mw.shape[1], len(series) + np.arange(len(group.at_buses))
            series += group.at_buses.tolist()
            cells, columns, shares = [*cells, first + group.columns], [*columns, own], [*shares, np.ones(len(own))]
            weight = _weights(power.p_mw[group.kind], group.columns, self._injections[network].weights[group.kind])
            if group.total is not None and len(free := np.flatnonzero(weight)):
                cells.append(np.tile(first + free, len(own) + 1))
                columns.append(np.repeat([*own, len(series)], len(free)))
                shares.append(np.outer([*-np.ones(len(own)), 1], weight[free] / weight.sum()).ravel())
                series.append(group.total)
        entries = np.concatenate(shares), (np.concatenate(cells), np.concatenate(columns))
        return np.array(series, np.int64), sparse.csr_array(entries, shape=(power.p_mw.size, len(series)))

    def as_values(self, power: Mapping[str, BusPower]) -> SeriesValues:
        """With a series for every bus, which is empty where the grid file's value stands."""
        kinds = [POWER_KINDS.index(kind) for kind in FORECAST_KINDS]
        p_mw = np.concatenate([power[name].p_mw[kinds].ravel() for name in self._injections])
        q_mvar = np.concatenate([power[name].q_mvar[kinds].ravel() for name in self._injections])
        given = np.concatenate([power[name].given[kinds].ravel() for name in self._injections])
        return SeriesValues(self._every_bus, np.where(given, p_mw, np.nan), q_mvar)

    @cached_property
    def _every_bus(self) -> tuple[Series, ...]:
        networks = self._injections.items()
        return tuple(Series(name, bus, kind) for name, own in networks for kind in FORECAST_KINDS for bus in own.buses)

    @cached_property
    def is_pv(self) -> np.ndarray:
        return np.array([series.kind == "pv" for series in self.series], bool)


def _weights(forecast_mw: Floats, measured: Ints, in_file: Floats) -> Floats:
    """By which the buses that are not measured share a total's error."""
    free = np.ones(len(forecast_mw), bool)
    free[measured] = False
    weight = abs(forecast_mw) * free
    return weight if weight.any() else abs(in_file) * free


def _move(power: BusPower, group: _Group, injections: Injections, p_mw: Floats, q_mvar: Floats) -> None:
    """A total's error goes to the buses that are not measured, in proportion to their forecasts."""
    p, q = power.p_mw[group.kind], power.q_mvar[group.kind]
    before, given = p.copy(), ~np.isnan(p_mw[group.at_buses])
    at, columns = group.at_buses[given], group.columns[given]
    p[columns] = p_mw[at]
    free = np.ones(len(p), bool)
    free[columns] = False
    weight = _weights(before, columns, injections.weights[group.kind])
    total_p, total_q = (np.nan, np.nan) if group.total is None else (p_mw[group.total], q_mvar[group.total])
    if not np.isnan(total_p) and weight.any():
        spread = p + (total_p - p.sum()) * weight / weight.sum()
        p[free] = (np.maximum(spread, np.minimum(p, 0)) if total_p >= 0 else spread)[free]

    # A bus keeps its forecast's power factor, or else the grid file's.
    moved = p != before
    q[moved] = np.where(before != 0, mvar_at(p, before, q), injections.mvar(p, group.kind))[moved]
    q[columns] = np.where(np.isnan(q_mvar[at]), q[columns], q_mvar[at])
    if not np.isnan(total_q) and weight.any():
        q += (total_q - q.sum()) * weight / weight.sum()
    power.given[group.kind] |= moved | ~free | ((weight != 0) & ~np.isnan(total_p))
