"""A feeder's AC operating point, and the limits that it passes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from flexclear.models import tolerances
from flexclear.models.market.results import GridState, Violation
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import NoPowerFlow, Phasors, admittances, solve_power_flow
from flexclear.models.network.grid import Floats, Grid

Stage = Literal["before", "after"]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    grid: Grid
    demand: Phasors  # net, MW + j Mvar, at each node
    voltages: Phasors

    @cached_property
    def end_mva(self) -> Phasors:
        return admittances(self.grid).end_power(self.voltages) * self.grid.base_mva

    @cached_property
    def end_rating_mva(self) -> Floats:
        """A current rating holds at the actual voltage."""
        grid = self.grid
        scale = np.where(np.tile(grid.rated_by_current, 2), abs(self.voltages[admittances(grid).near]), 1.0)
        return np.concatenate([grid.rating_from_mva, grid.rating_to_mva]) * scale

    @cached_property
    def imported(self) -> complex:
        head = self.grid.slack
        return complex(admittances(self.grid).injection(self.voltages)[head] * self.grid.base_mva + self.demand[head])

    def state(self) -> GridState:
        rating, count = self.end_rating_mva, len(self.grid.from_node)
        loading = np.where(np.isfinite(rating), abs(self.end_mva) / rating, np.nan)
        flow = self.end_mva[:count]
        worse, loss_mw = np.fmax(loading[:count], loading[count:]), flow.real + self.end_mva[count:].real
        return GridState(self.grid, np.abs(self.voltages), flow.real, flow.imag, worse, loss_mw)

    def violations(self, stage: Stage, with_head: bool = False) -> list[Violation]:
        """The limits passed by more than the tolerances. A feeder's head has its voltage given, and has none."""
        grid, count, skipped = self.grid, len(self.grid.from_node), -1 if with_head else self.grid.slack
        found = voltage_violations(grid, np.abs(self.voltages), stage, tolerances.VOLTAGE_PU, skipped)
        loading = (abs(self.end_mva) / self.end_rating_mva).reshape(2, count)
        for branch in np.flatnonzero(loading.max(axis=0, initial=0) > 1 + tolerances.RATING_SHARE):
            end = branch + count * loading[:, branch].argmax()
            flow, rating = float(abs(self.end_mva[end])), float(self.end_rating_mva[end])
            found.append(Violation(stage, grid.name, grid.branch_name(branch), "overload", flow, rating))
        return found


def voltage_violations(grid: Grid, v_pu: Floats, stage: Stage, tolerance: float, skip: int = -1) -> list[Violation]:
    return [
        Violation(stage, grid.name, grid.bus_name(int(node)), kind, float(v_pu[node]), float(limits[node]))
        for kind, limits, sign in (("undervoltage", grid.v_min_pu, -1), ("overvoltage", grid.v_max_pu, 1))
        for node in np.flatnonzero(sign * (v_pu - limits) > tolerance)
        if node != skip
    ]


def firm_demand(feeder: Feeder) -> Phasors:
    return feeder.load_mw - feeder.generation_mw + 1j * (feeder.load_mvar - feeder.generation_mvar)


def operating_point(feeder: Feeder, demand: Phasors, near: OperatingPoint | None = None) -> OperatingPoint | None:
    """None if the feeder cannot carry the demand at any voltage. The search starts from `near`."""
    start = near.voltages if near else None
    try:
        voltages = solve_power_flow(feeder.grid, -demand.real, -demand.imag, feeder.head_voltage_pu, start)
    except NoPowerFlow:
        return operating_point(feeder, demand) if near else None
    return OperatingPoint(feeder.grid, demand, voltages)


def describe(
    feeder: Feeder, demand: Phasors, point: OperatingPoint | None, stage: Stage
) -> tuple[GridState | None, list[Violation]]:
    if point is None:
        return None, [Violation(stage, feeder.grid.name, "system", "collapse", float(demand.real.sum()), np.nan)]
    return point.state(), point.violations(stage)


def feeder_state(
    feeder: Feeder, extra_load_mw: Floats | Phasors | None = None, stage: Stage = "before"
) -> tuple[GridState | None, list[Violation]]:
    """The AC power flow of the feeder's firm injections, with a change of load at each node (complex to change Q)."""
    demand = firm_demand(feeder) + (0.0 if extra_load_mw is None else extra_load_mw)
    return describe(feeder, demand, operating_point(feeder, demand), stage)
