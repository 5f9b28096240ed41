"""The state of the transmission grid under a dispatch, and the limits that it passes: linearly, or by AC power flow.

An injection is in MW, net of the shunts' demand at 1 pu.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.results import GridState, OutageResult, Violation
from flexclear.models.market.window import Period, Security
from flexclear.models.network.ac_power_flow import NoPowerFlow, Phasors
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Floats
from flexclear.models.network.regulated_flow import first_guess, injected, rough_loss_mw, solve_held, solve_regulated
from flexclear.models.physics.generator_limits import UNLIMITED_MW, unit_nodes
from flexclear.models.physics.linear_transmission import lossless_state, state_at
from flexclear.models.physics.operating_point import OperatingPoint, Stage
from flexclear.models.physics.post_outage import PostOutage, by_factors, by_power_flow
from flexclear.models.physics.transmission_limits import Kind, LimitName, TransmissionLimits, TransmissionState
from flexclear.models.physics.transmission_voltages import ReactiveModel

OUTAGES_NAMED = 20  # for each branch that they would overload
_MOST_BALANCINGS = 12
_LEAST_SLOPE = 0.3  # of the imbalance, for a MW more of output

InjectionFor = Callable[[float], Floats]  # from the MW that are asked of the units


@dataclass(frozen=True, eq=False)
class TransmissionVerdict:
    state: GridState
    violations: list[Violation]
    outages: tuple[OutageResult, ...] = ()
    unit_mvar: Mapping[str, float] = field(default_factory=dict)
    imbalance_mw: float = 0.0  # that the reference bus gives, beyond the dispatch


class LinearCheck:
    def __init__(self, period: Period, security: Security, with_solver: bool) -> None:
        self.limits = TransmissionLimits(period, security, ac=False)
        self._reactive = ReactiveModel(period, optimised=with_solver)

    def balanced(
        self, stage: Stage, injection_for: InjectionFor, demand_mw: float, demand_mvar: Floats
    ) -> tuple[TransmissionVerdict, float]:
        return self.given(stage, injection_for(demand_mw), demand_mvar), demand_mw

    def given(self, stage: Stage, injection_mw: Floats, demand_mvar: Floats) -> TransmissionVerdict:
        grid, reactive = self.limits.grid, self._reactive.solve(demand_mvar, stage)
        active = self.active(stage, injection_mw)
        loading = np.maximum(active.state.loading, abs(reactive.q_mvar) / dc_flows_of(grid).rating_mw)
        state = replace(active.state, v_pu=reactive.v_pu, q_mvar=reactive.q_mvar, loading=loading)
        return replace(active, state=state, violations=active.violations + reactive.violations)

    def active(self, stage: Stage, injection_mw: Floats) -> TransmissionVerdict:
        """Of active power alone."""
        grid, network = self.limits.grid, dc_flows_of(self.limits.grid)
        flows_mw, rating = network.flows(injection_mw), network.rating_mw
        violations = [
            Violation(stage, grid.name, grid.branch_name(k), "overload", float(abs(flows_mw[k])), float(rating[k]))
            for k in np.flatnonzero(abs(flows_mw) > rating + tolerances.TRANSMISSION_MW)
        ]
        loading = np.where(np.isfinite(rating), abs(flows_mw) / rating, np.nan)
        state = GridState(grid, np.full(grid.size, np.nan), flows_mw, np.full(len(flows_mw), np.nan), loading)
        verdict, own = TransmissionVerdict(state, violations), self.limits
        if not own.security.outages:
            return verdict
        return _with_outages(verdict, own, by_factors(own, lossless_state(own, flows_mw)), stage)


class AcCheck:
    def __init__(self, linear: LinearCheck, near: Phasors | Floats | None) -> None:
        self._linear, self._near = linear, near
        own = self.limits = TransmissionLimits(linear.limits.period, linear.limits.security, ac=True, voltages=True)
        known = np.full(own.grid.size, np.nan) if near is None else abs(near)
        self._set_pu = np.where(own.regulated & ~np.isnan(known), known, own.set_pu)
        self._guess_pu = np.nan_to_num(np.where(own.regulated, self._set_pu, known), nan=1.0)

    def _start(self, injection_mw: Floats) -> Phasors:
        if self._near is not None and np.iscomplexobj(self._near):
            return self._near.astype(complex)
        return first_guess(self.limits.grid, injection_mw, self._guess_pu)

    def given(self, stage: Stage, injection_mw: Floats, demand_mvar: Floats) -> TransmissionVerdict:
        """The units hold their voltages, whatever reactive power that takes."""
        own = self.limits
        mvar = np.where(own.regulated, 0.0, own.mvar_limits[0]) - demand_mvar
        try:
            injection = injection_mw + own.grid.shunt_mw + 1j * mvar
            voltages = solve_held(own.grid, injection, own.regulated, self._start(injection_mw))
        except NoPowerFlow:
            return self._collapsed(stage, injection_mw)
        return self._verdict(stage, voltages, injection_mw, demand_mvar)

    def balanced(
        self, stage: Stage, injection_for: InjectionFor, demand_mw: float, demand_mvar: Floats
    ) -> tuple[TransmissionVerdict, float]:
        """The units supply the losses too, and each holds its voltage until it reaches a reactive limit."""
        own, grid = self.limits, self.limits.grid
        lossless = injection_for(demand_mw)
        asked = demand_mw + rough_loss_mw(grid, lossless)
        voltages, held, tried = self._start(lossless), own.regulated, list[tuple[float, float]]()
        for _ in range(_MOST_BALANCINGS):
            injection_mw = injection_for(asked)
            injection = injection_mw + grid.shunt_mw - 1j * demand_mvar
            try:
                voltages, held = solve_regulated(grid, injection, self._set_pu, own.mvar_limits, held, voltages)
            except NoPowerFlow:
                return self._collapsed(stage, lossless), demand_mw
            needed = demand_mw + float(injected(grid, voltages).real.sum() - grid.shunt_mw.sum())
            if abs(missing := needed - asked) <= tolerances.BALANCE_MW:
                break
            slope = (tried[-1][1] - missing) / (asked - tried[-1][0]) if tried else 1.0
            tried.append((asked, missing))
            asked += missing / max(slope, _LEAST_SLOPE)
        return self._verdict(stage, voltages, injection_mw, demand_mvar), needed

    def _collapsed(self, stage: Stage, injection_mw: Floats) -> TransmissionVerdict:
        """All that can be given is the lossless flows."""
        grid, active = self.limits.grid, self._linear.active(stage, injection_mw)
        load_mw = float(np.maximum(-injection_mw, 0).sum())
        collapse = Violation(stage, grid.name, "system", "collapse", load_mw, np.nan)
        return replace(active, violations=[collapse, *active.violations])

    def _verdict(self, stage: Stage, voltages: Phasors, injection_mw: Floats, mvar: Floats) -> TransmissionVerdict:
        own, grid, state = self.limits, self.limits.grid, state_at(self.limits, voltages, -mvar)
        point = OperatingPoint(grid, -injection_mw + 1j * mvar, voltages)
        violations = [*point.violations(stage, with_head=True), *self._further_violations(state, stage)]
        imbalance_mw = float((injected(grid, voltages).real - injection_mw - grid.shunt_mw)[grid.slack])
        unit_mvar = dict(_shared_out(own.period, np.where(own.regulated, state.supplied_mvar, own.mvar_limits[0])))
        verdict = TransmissionVerdict(point.state(), violations, (), unit_mvar, imbalance_mw)
        if not own.security.outages:
            return verdict
        return _with_outages(verdict, own, by_power_flow(own, state, voltages), stage)

    def _further_violations(self, state: TransmissionState, stage: Stage) -> Iterator[Violation]:
        """Of the limits that a feeder does not have."""
        own = self.limits
        limits = [*(limit for limit in own.of_nodes if limit.kind == Kind.REACTIVE), *own.of_near_angles(state)]
        needed = own.values(limits, state)
        available = np.clip(needed, *own.bounds(limits))
        for at in np.flatnonzero(abs(needed - available) > own.tolerance(limits, needed)):
            name, unit = own.name(limits[at], upper=True), own.per_degree(limits[at])
            yield Violation(stage, own.grid.name, *name[:2], float(needed[at] / unit), float(available[at] / unit))


def _shared_out(period: Period, supplied_mvar: Floats) -> Iterator[tuple[str, float]]:
    """The units at a node each stand as far through their reactive range. Those with no limit take all the rest."""
    units, nodes, size = period.generators, unit_nodes(period), len(supplied_mvar)
    low, high = np.array([(unit.q_min_mvar, unit.q_max_mvar) for unit in units], float).reshape(-1, 2).T
    base = np.where(np.isfinite(high - low), low, np.clip(0.0, low, high))
    rest = (supplied_mvar - np.bincount(nodes, base, size))[nodes]
    room = np.minimum(np.where(rest > 0, high - base, base - low), UNLIMITED_MW)
    # Beyond the limits, the excess is shown on the units that regulate.
    weight = np.where(np.bincount(nodes, room, size)[nodes] > 0, room, high > low)
    total = np.bincount(nodes, weight, size)[nodes]
    mvar = base + rest * np.divide(weight, total, out=np.zeros(len(units)), where=total > 0)
    return zip((unit.name for unit in units), mvar.tolist(), strict=True)


def _with_outages(
    verdict: TransmissionVerdict, own: TransmissionLimits, found: PostOutage, stage: Stage
) -> TransmissionVerdict:
    """A rating by current is given as it is at 1 pu."""
    grid, lost = own.grid, own.outages.lost
    violations = [
        Violation(stage, grid.name, "system", "collapse", np.nan, np.nan, grid.branch_name(branch))
        for branch in lost[found.collapses]
    ]
    passed = own.worst_of(found.shares, 1 + own.ac * tolerances.RATING_SHARE, OUTAGES_NAMED)
    overloads: dict[LimitName, Violation] = {}
    for (limit, share), rating in zip(passed.items(), own.bounds(list(passed))[1].tolist(), strict=True):
        if share * rating > rating + tolerances.TRANSMISSION_MW:
            name = own.name(limit, upper=True)
            overloads.setdefault(name, Violation(stage, grid.name, *name[:2], share * rating, rating, name.outage))

    results = {int(k): OutageResult(grid.branch_name(k), True, None, np.nan) for k in own.outages.splitting}
    for branch, shares, collapses in zip(lost.tolist(), found.shares.T, found.collapses, strict=True):
        results[branch] = OutageResult(grid.branch_name(branch), False, None, np.nan)
        if shares.any() and not collapses:
            worst = grid.branch_name(own.rated_ends[shares.argmax()] % len(grid.from_node))
            results[branch] = replace(results[branch], element=worst, loading=float(shares.max()))
    outages = tuple(results[branch] for branch in sorted(results))
    return replace(verdict, violations=[*verdict.violations, *violations, *overloads.values()], outages=outages)
