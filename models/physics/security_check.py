"""The state of every network in the binding interval, before the market and after it."""

from dataclasses import dataclass

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.results import GridState, Violation
from flexclear.models.market.window import Feeder, Period, Window
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.grid import Floats
from flexclear.models.physics.generator_limits import merit_order
from flexclear.models.physics.operating_point import OperatingPoint, Stage, describe, firm_demand, operating_point
from flexclear.models.physics.transmission_voltages import ReactiveModel, reactive_demand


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


class SecurityCheck:
    def __init__(self, window: Window, with_solver: bool = True) -> None:
        self.window, self.period = window, window.periods[0]
        self._reactive = ReactiveModel(self.period, optimised=with_solver)

    def before(self, feeders: list[Feeder]) -> tuple[list[GridState], list[Violation]]:
        """With no flexibility bought, and the generators in merit order as if no branch had a rating."""
        flows = [flow_at(feeder, firm_demand(feeder)) for feeder in feeders]
        demand = transmission_demand(self.period, [flow.imported.real for flow in flows])
        return self.dispatched("before", flows, demand, merit_order(self.window, demand.sum())[0])

    def dispatched(
        self, stage: Stage, feeders: list[FeederFlow], demand_mw: Floats, output_mw: Floats
    ) -> tuple[list[GridState], list[Violation]]:
        """For a dispatch that need not balance. The reference bus takes the difference."""
        grid = self.period.transmission.grid
        nodes = np.array([unit.node for unit in self.period.generators], dtype=np.int64)
        flows_mw = dc_flows_of(grid).flows(np.bincount(nodes, output_mw, grid.size) - demand_mw)
        states, violations = self.states(stage, feeders, flows_mw)
        needed, given = float(demand_mw.sum()), float(output_mw.sum())
        if abs(needed - given) > tolerances.TRANSMISSION_MW:
            kind = "shortage" if needed > given else "surplus"
            violations.insert(0, Violation(stage, grid.name, "system", kind, needed, given))
        return states, violations

    def states(
        self, stage: Stage, feeders: list[FeederFlow], flows_mw: Floats, unserved_mw: Floats | None = None
    ) -> tuple[list[GridState], list[Violation]]:
        grid = self.period.transmission.grid
        rating = dc_flows_of(grid).rating_mw
        demand_mvar = reactive_demand(self.period, [flow.imported.imag for flow in feeders], unserved_mw)
        reactive = self._reactive.solve(demand_mvar, stage)
        loading = np.where(np.isfinite(rating), np.maximum(abs(flows_mw), abs(reactive.q_mvar)) / rating, np.nan)
        states = [GridState(grid, reactive.v_pu, flows_mw, reactive.q_mvar, loading)]
        violations = [
            Violation(stage, grid.name, grid.branch_name(k), "overload", float(abs(flows_mw[k])), float(rating[k]))
            for k in np.flatnonzero(abs(flows_mw) > rating + tolerances.TRANSMISSION_MW)
        ] + reactive.violations
        for flow in feeders:
            state, passed = describe(flow.feeder, flow.demand, flow.point, stage)
            states += [state] if state else []
            violations += passed
        return states, violations
