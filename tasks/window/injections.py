"""From the values of forecast series to the firm power at each bus of a network."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from flexclear.data_lake import tolerances
from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.models.network.grid import Floats
from flexclear.tasks.grids.build import bus_numbers, grid_injections
from flexclear.tasks.window.series import Series, SeriesValues

POWER_KINDS = ("load", "pv", "wind", "other")
_LEAST_NET_MVAR_SHARE = 0.5  # of the buses' Mvar added without sign, for their sum to be shared out


@dataclass(frozen=True, eq=False)
class BusPower:
    """One row for each of POWER_KINDS and one column a bus. Load is drawn, and the rest injected."""

    p_mw: Floats
    q_mvar: Floats
    notes: tuple[str, ...] = ()


class Injections:
    """One network's grid file, under the forecasts. `pcc_buses` lose the file's load to the feeders there."""

    def __init__(self, network: str, tables: GridTables, pcc_buses: Collection[int] = ()) -> None:
        self.network = network
        self.buses = bus_numbers(tables)
        self.column = {bus: at for at, bus in enumerate(self.buses)}
        firm = grid_injections(tables, feeder=network != TRANSMISSION)
        cells = [POWER_KINDS.index(kind) for kind in firm["kind"]], [self.column[bus] for bus in firm["bus"]]
        self._p, self._q, self._weight = np.zeros((3, len(POWER_KINDS), len(self.buses)))
        self._p[cells], self._q[cells], self._weight[cells] = firm[["p_mw", "q_mvar", "weight"]].to_numpy(float).T
        self._q_per_p = np.divide(self._q, self._p, out=np.zeros_like(self._q), where=self._p != 0)
        for table in (self._p, self._q, self._weight):
            table[0, [self.column[bus] for bus in pcc_buses]] = 0.0
        self._series: tuple[Series, ...] | None = None

    @property
    def weights(self) -> Floats:
        """By kind and bus, what a total is spread by."""
        return self._weight

    @property
    def q_per_p(self) -> Floats:
        return self._q_per_p

    def mw_at(self, power: BusPower, bus: int, kind: str) -> float:
        return float(power.p_mw[POWER_KINDS.index(kind), self.column[bus]])

    def _locate(self, series: tuple[Series, ...]) -> None:
        """Last good data may name a bus that the grid no longer has."""
        own = [(at, one) for at, one in enumerate(series) if one.network == self.network]
        placed = [(at, POWER_KINDS.index(one.kind), self.column[one.bus]) for at, one in own if one.bus in self.column]
        self._at, self._kind, self._bus = np.array(placed, np.int64).reshape(-1, 3).T
        self._totals = [(at, POWER_KINDS.index(one.kind)) for at, one in own if one.bus is None]
        self._strays = [at for at, one in own if one.bus is not None and one.bus not in self.column]
        self._series = series

    def power(self, values: SeriesValues) -> BusPower:
        if values.series is not self._series:
            self._locate(values.series)
        p, q = self._p.copy(), self._q.copy()
        given = ~np.isnan(values.p_mw[self._at])
        at, cells = self._at[given], (self._kind[given], self._bus[given])
        p[cells] = values.p_mw[at]
        q[cells] = np.where(np.isnan(values.q_mvar[at]), p[cells] * self._q_per_p[cells], values.q_mvar[at])
        strays = (values.series[at] for at in self._strays if not np.isnan(values.p_mw[at]))
        notes = [f"The forecast of {series} was left out: the grid has no such bus." for series in strays]
        for total, kind in self._totals:
            if not np.isnan(values.p_mw[total]):
                free = np.ones(len(self.buses), bool)
                free[cells[1][cells[0] == kind]] = False
                notes += self._spread(p[kind], q[kind], kind, free, values.p_mw[total], values.q_mvar[total])
        return BusPower(p, q, tuple(notes))

    def _spread(self, p: Floats, q: Floats, kind: int, free: np.ndarray, p_mw: float, q_mvar: float) -> list[str]:
        """What the buses with a series of their own leave of a total goes to the others, as in the grid file."""
        weight = self._weight[kind, free]
        rest = p_mw - p[~free].sum()
        if weight.sum() <= 0 or (rest < 0 <= p_mw):
            p[free], q[free] = np.where(weight != 0, 0.0, (p[free], q[free]))
            unmet = (
                f'The {POWER_KINDS[kind]} forecasts at buses of "{self.network}" do not fit its total, and were kept.'
            )
            return [unmet] if abs(rest) > tolerances.TOTAL_MW else []
        scale = rest / weight.sum()
        p[free] = weight * scale
        in_file = self._q[kind, free]
        q[free] = in_file * scale if self._p[kind].any() else 0.0
        if not np.isnan(q_mvar):
            # Shares of a sum that nearly cancels would be huge.
            shares = in_file if abs(in_file.sum()) > _LEAST_NET_MVAR_SHARE * np.abs(in_file).sum() else weight
            q[free] = (q_mvar - q[~free].sum()) * shares / shares.sum()
        return []
