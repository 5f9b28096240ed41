"""Brings the linear models of transmission to a point at which AC power flow agrees with their solution."""

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.solve_linear import WindowSolution
from flexclear.models.market.window import Period, Window
from flexclear.models.network.ac_power_flow import NoPowerFlow, Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.network.regulated_flow import first_guess, injected, rough_loss_mw, solve_held
from flexclear.models.physics.linear_transmission import (
    AcTransmission,
    Anchor,
    DcTransmission,
    LinearTransmission,
    state_at,
)
from flexclear.models.physics.post_outage import corrected
from flexclear.models.physics.transmission_limits import HeadRange, TransmissionLimits
from flexclear.models.physics.transmission_voltages import reactive_demand
from flexclear.models.solver.context import Deadline
from flexclear.models.tso.linear_window import LinearWindow

if TYPE_CHECKING:
    from flexclear.models.tso.ac_dispatch import AcPeriod

_MOST_ROUNDS = 12
_ROUNDS_FOR_LATER_INTERVALS = 2
_AGREED, _OUTAGES_AGREED = 0.5, 0.9  # of each tolerance
_MOVE_COST, _FREE_ROUNDS, _MOVE_COST_GROWTH = 3e-4, 3, 3.0  # of the typical price; it grows while solutions swing
_LARGE_GRID_NODES = 500
_MOST_NODES_IN_AC = 6000  # in one optimal power flow, unless the binding interval alone has more
_SPARE_LOSSES = 0.01  # planned for in later intervals, or a ramp that starts just in time could fall short
_MOST_MVAR_PER_MW = 5.0


@dataclass(frozen=True, eq=False)
class TransmissionPoint:
    """The AC power flow of a solution in the binding interval."""

    voltages: Phasors | None  # None if it has none
    agrees: bool


class TransmissionLoop:
    """`imports` are each feeder's in the binding interval, by AC power flow, in MW + j Mvar."""

    def __init__(self, window: Window, deadline: Deadline, energy_limited: bool) -> None:
        self._window, self._deadline = window, deadline
        # Otherwise nothing that is planned for later can change the binding interval.
        self._joined = _has_ramps(window) or energy_limited
        nodes = np.cumsum([period.transmission.grid.size for period in window.periods])
        in_ac = window.periods[: max(int((nodes <= _MOST_NODES_IN_AC).sum()) * self._joined, 1)]
        self._limits = [TransmissionLimits(period, window.security, ac=True, voltages=True) for period in in_ac]
        self._rounds = 0
        self._found: list[AcPeriod] = []  # by the last optimal power flow

    def begin_again(self) -> None:
        """For another problem on the same window."""
        self._rounds = min(self._rounds, _ROUNDS_FOR_LATER_INTERVALS)

    def keeping(self, heads: list[HeadRange], linear: LinearWindow) -> tuple[LinearTransmission, ...]:
        """The models, with these voltages to be kept from now on."""
        own, model = self._limits[0], linear.transmission[0]
        assert isinstance(model, AcTransmission) and model.anchor
        own = self._limits[0] = own.with_heads(heads)
        anchor = replace(model.anchor, harmless=False)  # which is not known until the next optimal power flow
        binding = AcTransmission(own, model.voltages, model.firm_mvar, model.mvar_per_unserved_mw, anchor=anchor)
        return (binding, *linear.transmission[1:])

    def _surprise_mw(self, solution: WindowSolution, imports: list[complex]) -> Floats:
        """By node, what the feeders import beyond their schedules."""
        linear, surprise = solution.linear, np.zeros(self._limits[0].grid.size)
        for place, imported in zip(self._window.feeder_places(0), imports, strict=True):
            scheduled = linear.feeders[place].scheduled_mw(solution.bought_mw[place])
            surprise[linear.pcc_node(place)] += imported.real - scheduled
        return surprise

    def check(self, solution: WindowSolution, imports: list[complex]) -> TransmissionPoint:
        own, dispatch, model = self._limits[0], solution.dispatch, solution.linear.transmission[0]
        grid, surprise = own.grid, self._surprise_mw(solution, imports)
        injection_mw = dispatch.injection_mw[0] - surprise
        more_mvar = _mvar_per_unserved_mw(own.period, imports) * dispatch.unserved_mw[0]
        firm_mvar = more_mvar - reactive_demand(own.period, [imported.imag for imported in imports])
        if not isinstance(model, AcTransmission):
            return TransmissionPoint(None, agrees=False)
        voltages = _power_flow(own, injection_mw, firm_mvar, model.moved_voltages(dispatch.moves[0]))
        if voltages is None:
            return TransmissionPoint(None, agrees=False)

        # Whatever is passed must be so in the linear model too, and whatever has a price must really be reached.
        state, watched = state_at(own, voltages, firm_mvar), dispatch.watched[0].limits
        priced = [watched[row] for row in np.flatnonzero(abs(dispatch.limit_prices[0]) > tolerances.HALF_A_CENT)]
        limits = list(dict.fromkeys([*own.reached(state), *priced]))
        real = own.values(limits, state)
        planned = model.rows(limits).at(dispatch.injection_mw[0], more_mvar, dispatch.moves[0])
        within = abs(real - planned) <= _AGREED * own.tolerance(limits, real)

        imbalance = injected(grid, voltages).real[grid.slack] - (injection_mw + grid.shunt_mw)[grid.slack]
        allowed = max(tolerances.LOSS_SHARE * abs(injection_mw.sum()), tolerances.IMPORT_MW)
        balanced = abs(imbalance - model.balance.per_mw[0] @ surprise) <= allowed
        agrees = bool(balanced and within.all()) and len(self._found) == len(self._limits)
        moved = abs(voltages - model.voltages).max() > tolerances.CHORD_LAST_STEP
        if agrees and moved and corrected(own, state, voltages, _OUTAGES_AGREED, loosen=False):
            agrees = False
        return TransmissionPoint(voltages, agrees)

    def improved(
        self, solution: WindowSolution, imports: list[complex], point: TransmissionPoint
    ) -> tuple[LinearTransmission, ...] | None:
        """Models that are exact at the AC optimum of the solution's choices. None if there is no way to go on."""
        from flexclear.models.tso.ac_dispatch import AcProblem  # casadi is slow to import

        if self._rounds >= _MOST_ROUNDS or self._deadline.passed:
            return None
        self._rounds += 1
        linear, last = solution.linear, solution.dispatch
        price = _typical_price(self._window.periods[0], last.prices[0])
        cost = _MOVE_COST * price * _MOVE_COST_GROWTH ** max(self._rounds - _FREE_ROUNDS, 0)
        problem = AcProblem(linear, solution.pieces, last, price, cost, self._joined)
        large = self._limits[0].grid.size > _LARGE_GRID_NODES

        def solved(count: int, rough: bool) -> "list[AcPeriod] | None":
            periods = [self._ac_period(solution, t, imports) for t in range(count)]
            own = problem if count == len(self._limits) else replace(problem, joint=False)
            return own.solve(periods, (time.time() + self._deadline.at) / 2, rough)  # the LPs need the rest

        if self._rounds == 1 and large and self._window.security.outages and len(self._limits) > 1:
            self._found = solved(1, rough=False) or []  # finding the outages that matter takes several solves
        if self._rounds == 1 and imports and not large and len(self._limits) > 1:
            found = solved(1, rough=True)  # purchases on the lossless model seldom stand, so this only prepares
        else:
            found = solved(len(self._limits), rough=large and len(self._limits) > 1)
        if found is None and point.voltages is not None:  # the next LP then takes the step that Ipopt could not
            found = [self._ac_period(solution, t, imports) for t in range(len(self._limits))]
            found[0] = replace(found[0], voltages=point.voltages)
        if found is None:
            return None
        self._found, self._limits[: len(found)] = found, [one.limits for one in found]
        models = [
            AcTransmission(
                one.limits,
                one.voltages,
                -one.demand.imag,
                one.mvar_per_unserved_mw,
                anchor=Anchor(cost, one.harmless),
                spare_mw=one.spare_mw,
            )
            for one in found
        ]
        rest = range(len(models), len(self._window.periods))
        if self._rounds > _ROUNDS_FOR_LATER_INTERVALS:
            return (*models, *(linear.transmission[t] for t in rest))
        return (*models, *(self._later_model(solution, t, models[0]) for t in rest))

    def _ac_period(self, solution: WindowSolution, t: int, imports: list[complex]) -> "AcPeriod":
        from flexclear.models.tso.ac_dispatch import AcPeriod

        own, linear, injection_mw = self._limits[t], solution.linear, solution.dispatch.injection_mw[t]
        demand_mw, spare_mw = linear.demand_mw(t), 0.0
        if t == 0:
            demand_mw = demand_mw + self._surprise_mw(solution, imports)
        else:
            imports = _planned_imports(linear, t)
            spare_mw = _SPARE_LOSSES * max(rough_loss_mw(own.grid, injection_mw), 0.0)
        demand = demand_mw + 1j * reactive_demand(own.period, [imported.imag for imported in imports])
        if t < len(self._found):
            start, held = self._found[t].voltages, self._found[t].held
        elif self._found and (binding := self._found[0]).limits.grid == own.grid:
            own, start = own.with_missed(binding.limits.missed), binding.voltages
            held = tuple(limit for limit in binding.held if limit.head < 0 and not limit.margin)
        else:
            start, held = first_guess(own.grid, injection_mw, np.clip(1.0, own.grid.v_min_pu, own.grid.v_max_pu)), ()
        return AcPeriod(own, demand, _mvar_per_unserved_mw(own.period, imports), spare_mw, start, held)

    def _later_model(self, solution: WindowSolution, period: int, binding: AcTransmission) -> LinearTransmission:
        """At its own planned dispatch, moved as the binding interval's was, and with that interval's voltages."""
        shift_mw = binding.point_mw - solution.dispatch.injection_mw[0]
        own = TransmissionLimits(self._window.periods[period], self._window.security, ac=True)
        linear = solution.linear
        grid, there = own.grid, binding.limits.grid
        own = own.with_missed(binding.limits.missed) if grid == there else own
        v_pu, injection_mw = np.ones(grid.size), solution.dispatch.injection_mw[period].copy()
        pairs = {node: there.nodes[bus] for bus, node in grid.nodes.items() if bus in there.nodes}
        v_pu[list(pairs)] = abs(binding.voltages)[list(pairs.values())]
        injection_mw[list(pairs)] += shift_mw[list(pairs.values())]
        imports = _planned_imports(linear, period)
        firm_mvar = -reactive_demand(own.period, [imported.imag for imported in imports])
        start = binding.voltages if grid == there else first_guess(grid, injection_mw, v_pu)
        voltages = _power_flow(own, injection_mw, firm_mvar, start)
        loss_mw = max(float(binding.point_mw.sum()), 0.0)
        if voltages is None and grid != there:
            return DcTransmission(TransmissionLimits(own.period, own.security, ac=False), loss_mw)
        per_unserved = _mvar_per_unserved_mw(own.period, imports)
        voltages = binding.voltages if voltages is None else voltages
        return AcTransmission(own, voltages, firm_mvar, per_unserved, spare_mw=_SPARE_LOSSES * loss_mw)


def _planned_imports(linear: LinearWindow, period: int) -> list[complex]:
    return [linear.feeders[place].linearisation.point.imported for place in linear.window.feeder_places(period)]


def _power_flow(limits: TransmissionLimits, injection_mw: Floats, firm_mvar: Floats, start: Phasors) -> Phasors | None:
    mvar = firm_mvar + np.where(limits.regulated, 0.0, limits.mvar_limits[0])
    try:
        return solve_held(limits.grid, injection_mw + limits.grid.shunt_mw + 1j * mvar, limits.regulated, start)
    except NoPowerFlow:
        return None


def _mvar_per_unserved_mw(period: Period, imports: list[complex]) -> Floats:
    """Load is cut at its power factor: a bus's own, or with none, that of its feeders."""
    own = period.transmission.load_mw + 1j * period.transmission.load_mvar
    load = np.where(own.real > 0, own, 0)
    for feeder, imported in zip(period.feeders, imports, strict=True):
        load[feeder.pcc_node] += imported * (imported.real > 0 >= own[feeder.pcc_node].real)
    ratio = np.divide(load.imag, load.real, out=np.zeros(len(load)), where=load.real > 0)
    return np.clip(ratio, -_MOST_MVAR_PER_MW, _MOST_MVAR_PER_MW)


def _typical_price(period: Period, prices: Floats) -> float:
    """Near the units' own, since the last prices may be 0, or those of a scarcity that AC does not have."""
    asked = float(np.median([abs(unit.prices[0]) for unit in period.generators if unit.p_min_mw < unit.p_max_mw] or 0))
    return max(float(np.clip(np.median(abs(prices)), asked / 10, asked * 3)), 1.0)


def _has_ramps(window: Window) -> bool:
    units = (unit for period in window.periods[1:] for unit in period.generators)
    return any(min(unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h) < np.inf for unit in units)
