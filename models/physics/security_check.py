"""The state of every network in the binding interval, before the market and after it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.results import GridState, Violation
from flexclear.models.market.window import Feeder, Period, Window
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.generator_limits import merit_order, unit_nodes
from flexclear.models.physics.operating_point import OperatingPoint, Stage, describe, firm_demand, operating_point
from flexclear.models.physics.transmission_check import AcCheck, LinearCheck, TransmissionVerdict
from flexclear.models.physics.transmission_voltages import reactive_demand


@dataclass(frozen=True, eq=False)
class FeederFlow:
    feeder: Feeder
    demand: Phasors
    point: OperatingPoint | None

    @property
    def imported(self) -> complex:
        """Without a power flow, all that is known is the demand."""
        return self.point.imported if self.point else complex(self.demand.sum())


def flow_at(feeder: Feeder, demand: Phasors) -> FeederFlow:
    return FeederFlow(feeder, demand, operating_point(feeder, demand))


def transmission_demand(period: Period, imports_mw: list[float]) -> Floats:
    """Net demand at each transmission node, with shunts at 1 pu and the feeders' imports."""
    network = period.transmission
    demand = network.load_mw - network.generation_mw + network.grid.shunt_mw
    for feeder, mw in zip(period.feeders, imports_mw, strict=True):
        demand[feeder.pcc_node] += mw
    return demand


@dataclass(frozen=True, eq=False)
class Verdict:
    transmission: TransmissionVerdict
    states: tuple[GridState, ...]  # transmission, then each feeder that has a power flow
    violations: tuple[Violation, ...]


class SecurityCheck:
    """With AC physics, the units hold the voltages of `near`, where there are any, and else their set points."""

    def __init__(self, window: Window, near: Phasors | Floats | None = None, with_solver: bool = True) -> None:
        self.window, self.period = window, window.periods[0]
        linear = LinearCheck(self.period, window.security, with_solver)
        self._transmission = AcCheck(linear, near) if window.security.ac else linear

    def before(self, feeders: list[Feeder]) -> Verdict:
        """With no flexibility bought, and the generators in merit order as if no branch had a rating."""
        flows = [flow_at(feeder, firm_demand(feeder)) for feeder in feeders]
        demand = transmission_demand(self.period, [flow.imported.real for flow in flows])
        return self.dispatched("before", flows, demand, cache(lambda mw: merit_order(self.window, mw)[0]))[0]

    def dispatched(
        self,
        stage: Stage,
        feeders: list[FeederFlow],
        demand_mw: Floats,
        output_for: Callable[[float], Floats],
        unserved_mw: Floats | None = None,
        balanced_within_mw: float = tolerances.TRANSMISSION_MW,
    ) -> tuple[Verdict, Floats, float]:
        """Also the units' outputs, and the MW that are asked of them: the demand, with the losses in AC.

        `output_for` need not give all of those. The reference bus takes the difference.
        """
        grid, nodes = self.period.transmission.grid, unit_nodes(self.period)

        def injection_for(mw: float) -> Floats:
            return np.bincount(nodes, output_for(mw), grid.size) - demand_mw

        demand_mvar = reactive_demand(self.period, [flow.imported.imag for flow in feeders], unserved_mw)
        found, needed = self._transmission.balanced(stage, injection_for, float(demand_mw.sum()), demand_mvar)
        output_mw, verdict = output_for(needed), self._with_feeders(stage, found, feeders)
        if abs(needed - (given := float(output_mw.sum()))) > balanced_within_mw:
            short = Violation(stage, grid.name, "system", "shortage" if needed > given else "surplus", needed, given)
            verdict = replace(verdict, violations=(short, *verdict.violations))
        return verdict, output_mw, needed

    def cleared(self, feeders: list[FeederFlow], injection_mw: Floats, unserved_mw: Floats) -> Verdict:
        """Of the market's own dispatch and voltages."""
        demand_mvar = reactive_demand(self.period, [flow.imported.imag for flow in feeders], unserved_mw)
        return self._with_feeders("after", self._transmission.given("after", injection_mw, demand_mvar), feeders)

    def _with_feeders(self, stage: Stage, transmission: TransmissionVerdict, feeders: list[FeederFlow]) -> Verdict:
        states, violations = [transmission.state], list(transmission.violations)
        for flow in feeders:
            state, passed = describe(flow.feeder, flow.demand, flow.point, stage)
            states += [state] if state else []
            violations += passed
        return Verdict(transmission, tuple(states), tuple(violations))
