"""Brings the linear models of transmission to a point at which AC power flow agrees with their solution."""

from dataclasses import dataclass, replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.solve_linear import WindowSolution
from flexclear.models.market.window import Period, Window
from flexclear.models.network.ac_power_flow import NoPowerFlow, Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.network.regulated_flow import first_guess, injected, solve_held
from flexclear.models.physics.linear_transmission import (
    AcTransmission,
    Anchor,
    DcTransmission,
    LinearTransmission,
    state_at,
)
from flexclear.models.physics.post_outage import corrected
from flexclear.models.physics.transmission_limits import HeadRange, Limit, TransmissionLimits
from flexclear.models.physics.transmission_voltages import reactive_demand
from flexclear.models.solver.context import Deadline
from flexclear.models.tso.linear_window import LinearWindow

_MOST_ROUNDS = 12
_ROUNDS_FOR_LATER_INTERVALS = 2
_AGREED, _OUTAGES_AGREED = 0.5, 0.9  # of each tolerance
_MOVE_COST, _FREE_ROUNDS, _MOVE_COST_GROWTH = 3e-4, 3, 3.0  # of the typical price; it grows while solutions swing
_SPARE_LOSSES = 0.01  # planned for in later intervals, or a ramp that starts just in time could fall short
_MOST_MVAR_PER_MW = 5.0


@dataclass(frozen=True, eq=False)
class TransmissionPoint:
    """The AC power flow of a solution in the binding interval."""

    voltages: Phasors | None  # None if it has none
    agrees: bool


class TransmissionLoop:
    """`imports` are each feeder's in the binding interval, by AC power flow, in MW + j Mvar."""

    def __init__(self, window: Window, deadline: Deadline) -> None:
        self._window, self._deadline = window, deadline
        self._limits = [
            TransmissionLimits(period, window.security, ac=True, voltages=period.parent is None)
            for period in window.periods
        ]
        self._rounds = 0
        self._held: list[Limit] = []
        self._voltages: Phasors | None = None  # of the last optimal power flow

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
        agrees = bool(balanced and within.all())
        moved = abs(voltages - model.voltages).max() > tolerances.CHORD_LAST_STEP
        if agrees and moved and corrected(own, state, voltages, _OUTAGES_AGREED, loosen=False):
            agrees = False
        return TransmissionPoint(voltages, agrees)

    def improved(
        self, solution: WindowSolution, imports: list[complex], point: TransmissionPoint
    ) -> tuple[LinearTransmission, ...] | None:
        """Models that are exact at the AC optimum of the solution's choices. None if there is no way to go on."""
        from flexclear.models.tso.ac_dispatch import AcDispatch, AcProblem  # casadi is slow to import

        if self._rounds >= _MOST_ROUNDS or self._deadline.passed:
            return None
        self._rounds += 1
        own, linear, last = self._limits[0], solution.linear, solution.dispatch
        demand_mvar = reactive_demand(own.period, [imported.imag for imported in imports])
        demand = linear.demand_mw(0) + (surprise := self._surprise_mw(solution, imports)) + 1j * demand_mvar
        per_unserved = _mvar_per_unserved_mw(own.period, imports)
        price = max(float(np.median(abs(last.prices[0]))), _least_price(own.period))
        cost = _MOVE_COST * price * _MOVE_COST_GROWTH ** max(self._rounds - _FREE_ROUNDS, 0)
        problem = AcProblem(linear, solution.pieces, last, own, demand, per_unserved, price, cost)

        flat = first_guess(own.grid, last.injection_mw[0], np.clip(1.0, own.grid.v_min_pu, own.grid.v_max_pu))
        joint = self._voltages is not None and _has_ramps(self._window)
        found = problem.solve(flat if self._voltages is None else self._voltages, self._held, joint, self._deadline.at)
        if found is None and point.voltages is not None:  # the next LP then takes the step that Ipopt could not
            found = AcDispatch(point.voltages, last.injection_mw[0] - surprise, self._held, False, own)
        if found is None:
            return None
        self._voltages, self._held = found.voltages, found.held
        own = self._limits[0] = found.limits
        anchor = Anchor(cost, found.harmless)
        binding = AcTransmission(own, found.voltages, -demand_mvar, per_unserved, anchor=anchor)
        if self._rounds > _ROUNDS_FOR_LATER_INTERVALS:
            return (binding, *linear.transmission[1:])
        shift_mw = found.injection_mw - last.injection_mw[0]
        later = (self._later_model(solution, t, binding, shift_mw) for t in range(1, len(self._limits)))
        return (binding, *later)

    def _later_model(
        self, solution: WindowSolution, period: int, binding: AcTransmission, shift_mw: Floats
    ) -> LinearTransmission:
        """At its own planned dispatch, moved as the binding interval's was, and with that interval's voltages."""
        own, linear = self._limits[period], solution.linear
        grid, there = own.grid, binding.limits.grid
        own = own.with_missed(binding.limits.missed) if grid == there else own
        v_pu, injection_mw = np.ones(grid.size), solution.dispatch.injection_mw[period].copy()
        pairs = {node: there.nodes[bus] for bus, node in grid.nodes.items() if bus in there.nodes}
        v_pu[list(pairs)] = abs(binding.voltages)[list(pairs.values())]
        injection_mw[list(pairs)] += shift_mw[list(pairs.values())]
        imports = [linear.feeders[place].linearisation.point.imported for place in linear.window.feeder_places(period)]
        firm_mvar = -reactive_demand(own.period, [imported.imag for imported in imports])
        start = binding.voltages if grid == there else first_guess(grid, injection_mw, v_pu)
        voltages = _power_flow(own, injection_mw, firm_mvar, start)
        loss_mw = max(float(binding.point_mw.sum()), 0.0)
        if voltages is None and grid != there:
            return DcTransmission(TransmissionLimits(own.period, own.security, ac=False), loss_mw)
        per_unserved = _mvar_per_unserved_mw(own.period, imports)
        voltages = binding.voltages if voltages is None else voltages
        return AcTransmission(own, voltages, firm_mvar, per_unserved, spare_mw=_SPARE_LOSSES * loss_mw)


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


def _least_price(period: Period) -> float:
    """Where energy is free, the units that are not still give the problem its scale."""
    prices = [abs(unit.prices[0]) for unit in period.generators if unit.p_min_mw < unit.p_max_mw]
    return max(float(np.median(prices or [0.0])) / 10, 1.0)


def _has_ramps(window: Window) -> bool:
    units = (unit for period in window.periods[1:] for unit in period.generators)
    return any(min(unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h) < np.inf for unit in units)
