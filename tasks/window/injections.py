"""From the values of forecast series to the firm power at each bus of a network."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from flexclear.data_lake import tolerances
from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.physics.generator_limits import UNLIMITED_MW
from flexclear.tasks.grids.build import bus_numbers, grid_injections, outside_points
from flexclear.tasks.grids.units import Unit
from flexclear.tasks.window.series import Series, SeriesValues

POWER_KINDS = ("load", "pv", "wind", "other")
_INFEED = ("pv", "wind")
_LEAST_NET_SHARE = 0.5  # of the buses' MW or Mvar added without sign, for their sum to be shared out
_USUAL_MVAR_PER_MW = 3**0.5  # a power factor of 0.5
_MOST_MVAR_PER_MW = 5.0  # one of 0.2
_MOST_GROWTH = 3.0  # of the MW, for a power factor between those two to be kept

Plants = tuple[tuple[str, int, float], ...]  # the kind, bus and MW of each PV or wind unit that transmission runs


def running_plants(units: Sequence[Unit]) -> Plants:
    return tuple((unit.kind, unit.bus, _size_mw(unit)) for unit in units if unit.kind in _INFEED and unit.running)


def _size_mw(unit: Unit) -> float:
    return min(max(unit.data.p_max_mw, tolerances.FIXED_OUTPUT_MW), UNLIMITED_MW)


def mvar_at(mw: Floats, known_mw: Floats, known_mvar: Floats) -> Floats:
    """At the known power factor while that is plausible.

    A poor one comes of load and generation that nearly cancel, and then the Mvar stay as they are. Power that has
    changed direction comes from other plant, which is taken to have no Mvar.
    """
    ratio = np.divide(known_mvar, known_mw, out=np.zeros(np.shape(known_mw)), where=known_mw != 0)
    usual, same_way = _has_usual_factor(known_mw, known_mvar), mw * known_mw >= 0
    passable = (abs(known_mvar) <= _MOST_MVAR_PER_MW * abs(known_mw)) & (abs(mw) <= _MOST_GROWTH * abs(known_mw))
    return np.where(same_way & (usual | passable), mw * ratio, np.where(usual, 0.0, known_mvar))


def _has_usual_factor(mw: Floats, mvar: Floats) -> Flags:
    return abs(mvar) <= _USUAL_MVAR_PER_MW * abs(mw)


@dataclass(frozen=True, eq=False)
class BusPower:
    """One row for each of POWER_KINDS and one column a bus. Load is drawn, and the rest injected."""

    p_mw: Floats
    q_mvar: Floats
    given: Flags  # by a series; the rest is the grid file's
    notes: tuple[str, ...] = ()

    def load_and_generation(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By bus: the load's MW and Mvar, and the generation's. Negative load is generation, and the reverse."""
        p, q = self.p_mw, self.q_mvar
        if not (negative := p < 0).any():
            return p[0], q[0], p[1:].sum(0), q[1:].sum(0)
        # Mvar out of all proportion stay where they are, or to shed a few kW would seem to move them all.
        turned_p, turned_q = p * negative, q * (negative & _has_usual_factor(p, q))
        p, q = p - turned_p, q - turned_q
        return (
            p[0] - turned_p[1:].sum(0),
            q[0] - turned_q[1:].sum(0),
            p[1:].sum(0) - turned_p[0],
            q[1:].sum(0) - turned_q[0],
        )


class Injections:
    """One network's grid file, under the forecasts. `pcc_buses` lose the file's load to the feeders there.

    PV and wind are all that a bus has, with what transmission dispatches, until `share_with` takes that out.
    """

    def __init__(self, network: str, tables: GridTables, pcc_buses: Collection[int] = ()) -> None:
        self.network = network
        self.buses = bus_numbers(tables) + outside_points(tables)
        self.column = {bus: at for at, bus in enumerate(self.buses)}
        firm = grid_injections(tables, feeder=network != TRANSMISSION)
        cells = [POWER_KINDS.index(kind) for kind in firm["kind"]], [self.column[bus] for bus in firm["bus"]]
        self._p, self._q, self._weight, self._dispatched = in_file = np.zeros((4, len(POWER_KINDS), len(self.buses)))
        in_file[:, *cells] = firm[["p_mw", "q_mvar", "weight", "dispatched_mw"]].to_numpy(float).T
        self._p += self._dispatched
        self._factor = self._p.copy(), self._q.copy()
        replaced = 0, [self.column[bus] for bus in pcc_buses]
        # Further load beside a feeder takes the power factor of the load that the feeder replaced, but not its Mvar.
        self._factor[1][replaced] *= _has_usual_factor(self._p[replaced], self._q[replaced])
        in_file[:, *replaced] = 0.0
        self._series: tuple[Series, ...] | None = None

    def beside(self, plants: Plants) -> "Injections":
        """With these units in place of the grid file's, since the generators table adds, stops and resizes them."""
        changed = copy(self)
        changed._dispatched = np.zeros(self._p.shape)
        for kind, bus, size_mw in plants:
            changed._dispatched[POWER_KINDS.index(kind), self.column[bus]] += size_mw
        changed._p, changed._weight = (one - self._dispatched + changed._dispatched for one in (self._p, self._weight))
        return changed

    @property
    def weights(self) -> Floats:
        """By kind and bus, what a total is spread by."""
        return self._weight

    def mvar(self, p_mw: Floats, cells: int | tuple[np.ndarray, np.ndarray]) -> Floats:
        """What the grid file implies for these MW, of one kind or at some (kinds, buses)."""
        return mvar_at(p_mw, self._factor[0][cells], self._factor[1][cells])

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
        q[cells] = np.where(np.isnan(values.q_mvar[at]), self.mvar(p[cells], cells), values.q_mvar[at])
        forecast = np.zeros(p.shape, bool)
        forecast[cells] = True
        strays = (values.series[at] for at in self._strays if not np.isnan(values.p_mw[at]))
        notes = [f"The forecast of {series} was left out: the grid has no such bus." for series in strays]
        for total, kind in self._totals:
            if not np.isnan(values.p_mw[total]):
                free = ~forecast[kind]
                forecast[kind] |= (self._weight[kind] != 0) | (self._q[kind] != 0)
                notes += self._spread(p[kind], q[kind], kind, free, values.p_mw[total], values.q_mvar[total])
        return BusPower(p, q, forecast, tuple(notes))

    def share_with(self, units: Sequence[Unit], power: BusPower) -> tuple[list[Unit], BusPower]:
        """The units under the forecasts of their kind at their buses, and the firm power that is left beside them.

        A bus's forecast is shared by size between its fixed plant and its units. Those that run take the units' part.
        """
        units, plants = list(units), defaultdict(list)
        for at, unit in enumerate(units):
            if unit.kind in _INFEED and not unit.retired:
                plants[POWER_KINDS.index(unit.kind), self.column[unit.bus]].append(at)
        if not plants and not self._dispatched.any():
            return units, power
        p, q = power.p_mw - self._dispatched * ~power.given, power.q_mvar.copy()
        for cell, members in plants.items():
            if not power.given[cell]:
                continue
            size_mw = {at: _size_mw(units[at]) for at in members}
            fixed_mw = max(self._weight[cell] - self._dispatched[cell], 0.0)
            fixed = fixed_mw / (fixed_mw + sum(size_mw.values()))
            available_mw, running = max(float(p[cell] * (1 - fixed)), 0.0), [at for at in members if units[at].running]
            for at in running:
                units[at] = units[at].capped(available_mw * (size_mw[at] / sum(size_mw[one] for one in running)))
            p[cell], q[cell] = p[cell] * fixed, q[cell] * fixed
        return units, replace(power, p_mw=p, q_mvar=q)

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
        in_file = self._q[kind, free]
        if weight.sum() >= _LEAST_NET_SHARE * abs(weight).sum():
            scale = rest / weight.sum()
            p[free] = weight * scale
            q[free] = in_file * scale if self._p[kind].any() else 0.0
            if self._p[kind].any() and (scale < 0 or not _has_usual_factor(weight.sum(), in_file.sum())):
                q[free] = mvar_at(p[free], weight, in_file)
        else:  # load and generation nearly cancel in the file, and to scale them would make both huge
            p[free] = weight + (rest - weight.sum()) * abs(weight) / abs(weight).sum()
            q[free] = mvar_at(p[free], weight, in_file)
        if not np.isnan(q_mvar):
            # Shares of a sum that nearly cancels would be huge.
            shares = in_file if abs(in_file.sum()) > _LEAST_NET_SHARE * np.abs(in_file).sum() else weight
            q[free] = (q_mvar - q[~free].sum()) * shares / shares.sum()
        return []
