"""Solve a window on linear models until AC power flow agrees with them in the binding interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf
from operator import attrgetter

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.designs import Design
from flexclear.models.clearing.solve_linear import WindowSolution, redispatch, solve_linear
from flexclear.models.dso.ac_response import DsoSolution, solve_dso_in_ac
from flexclear.models.dso.linear_feeder import AcErrors, LinearFeeder
from flexclear.models.market.window import Feeder, Place, Window
from flexclear.models.methods.registry import Method
from flexclear.models.network.grid import Floats, digest
from flexclear.models.physics.operating_point import OperatingPoint
from flexclear.models.physics.transmission_voltages import ReactiveModel, reactive_demand
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import Master

_RELINEARISATIONS = 3
_MOST_ATTEMPTS = 8
_HEAD_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """A window solved and checked. `feeders` are the models that the purchases were made on."""

    solution: WindowSolution
    plan: WindowSolution  # the TSO's problem as it was last solved; the same, unless a DSO surprised it
    feeders: Mapping[Place, LinearFeeder]
    alone: Mapping[Place, DsoSolution]
    points: list[OperatingPoint | None]  # of each feeder in the binding interval
    notes: list[str] = field(default_factory=list)


def dsos_alone(feeders: Mapping[Place, Feeder], jobs: JobRunner) -> dict[Place, DsoSolution]:
    """What each DSO does alone."""
    return jobs.run_cached("linearise", solve_dso_in_ac, feeders, attrgetter("fingerprint"))


def _relinearised_if_off(job: tuple[LinearFeeder, Floats]) -> LinearFeeder | None:
    feeder, bought = job
    point = feeder.point_at(bought)
    return None if point is None or max(feeder.errors(point, bought)) <= 1 else feeder.relinearised(point, bought)


def linearise_window(window: Window, jobs: JobRunner) -> tuple[LinearWindow, dict[Place, DsoSolution]]:
    """Each feeder linearised at its DSO's own purchases, with coupled heads at the transmission voltage (4e)."""
    feeders = dict(window.feeders)
    alone = dsos_alone(feeders, jobs)
    for t, period in enumerate(window.periods):
        if any(feeder.coupled for feeder in period.feeders):
            model, places = ReactiveModel(period), window.feeder_places(t)
            for _ in range(_HEAD_ROUNDS):
                moved = _moved_heads(window, model, {p: feeders[p] for p in places}, [alone[p].point for p in places])
                if not moved:
                    break
                feeders |= moved
                alone |= dsos_alone(moved, jobs)
    linear = LinearWindow(window, {place: dso.linear for place, dso in alone.items()})
    return linear.with_unserved_limits({place: dso.bought for place, dso in alone.items()}), alone


def _moved_heads(
    window: Window, model: ReactiveModel, feeders: Mapping[Place, Feeder], points: list[OperatingPoint]
) -> dict[Place, Feeder]:
    """Those of one period's coupled feeders whose head is not at the transmission voltage, with it put there."""
    period = window.periods[next(iter(feeders)).period]
    v_pu = model.solve(reactive_demand(period, [point.imported.imag for point in points]), "after").v_pu
    moved = {}
    for place, feeder in feeders.items():
        own = window.feeders[place]
        if own.coupled and abs(v_pu[own.pcc_node] - feeder.head_voltage_pu) > tolerances.HEAD_VOLTAGE_PU:
            moved[place] = replace(feeder, head_voltage_pu=round(float(v_pu[own.pcc_node]), 4))
    return moved


class AcLoop:
    def __init__(self, window: Window, design: Design, method: Method, context: SolveContext) -> None:
        self.window, self.design, self.method, self.context = window, design, method, context
        self.linear, self.alone = linearise_window(window, context.jobs)
        self.binding = window.feeder_places(0)
        self.master = Master(self.linear)
        self.notes: list[str] = []
        self._held_still: set[Place] = set()
        self._reactive = ReactiveModel(window.periods[0]) if any(f.coupled for f in window.periods[0].feeders) else None

    def run(self) -> CheckedSolution:
        return self._plan_then_face_the_dso() if self.design.guesses_dso else self._solve_until_ac_agrees()

    def _alone_mw(self) -> dict[Place, Floats]:
        return {place: dso.bought for place, dso in self.alone.items()}

    def _solve(self) -> WindowSolution:
        seen = self.design.tso_view(self.linear, self.alone, self.context.jobs)
        for _ in range(_RELINEARISATIONS):
            self.master.use(seen)
            solution = solve_linear(self.master, self.design, self.method, self.context)
            self.context.log.end_ac_round()
            dispatch = solution.dispatch
            if not (
                lowered := seen.with_no_mw_cut_twice(solution.bought_mw, dispatch.unserved_mw, dispatch.surplus_mw)
            ):
                break
            seen = lowered
        return solution

    def _point(self, place: Place, bought: Floats) -> OperatingPoint | None:
        return self.linear.feeders[place].point_at(bought, self.alone[place].point)

    def _solve_until_ac_agrees(self) -> CheckedSolution:
        for attempt in count():
            solution = self._solve()
            bought = solution.bought_mw
            changes = self._at_first_solution(bought) if attempt == 0 and not self.context.deadline.passed else {}
            points = [None if place in changes else self._point(place, bought[place]) for place in self.binding]
            for place, point in zip(self.binding, points, strict=True):
                if place not in changes and (
                    better := self._without_dear_relief(place, solution)
                    or self._better_model(place, point, bought[place], attempt)
                ):
                    changes[place] = better
            if not changes and attempt < _MOST_ATTEMPTS and not self.context.deadline.passed:
                changes = self._follow_heads(points)
            if not changes:
                break
            feeders = {**self.linear.feeders, **changes}
            self.linear = replace(self.linear, feeders=feeders).with_unserved_limits(self._alone_mw())
        return CheckedSolution(solution, solution, solution.linear.feeders, self.alone, points, self.notes)

    def _at_first_solution(self, bought: Mapping[Place, Floats]) -> dict[Place, LinearFeeder]:
        """Each feeder that the first solution takes too far from its model, linearised there.

        Later intervals count too: losses misjudged ahead would leave a ramp short when their interval comes. Purchases
        are rounded to a kW, so that the next window, which will have much the same, finds these ready.
        """
        jobs = {
            place: (self.linear.feeders[place], np.round(bought[place], 3) + 0.0)
            for place, mw in self._alone_mw().items()
            if abs(mw - bought[place]).max(initial=0) > tolerances.MOVED_MW
        }
        found = self.context.jobs.run_cached(
            "linearise", _relinearised_if_off, jobs, lambda job: digest(job[0].feeder.fingerprint, job[1])
        )
        return {place: feeder for place, feeder in found.items() if feeder}

    def _without_dear_relief(self, place: Place, solution: WindowSolution) -> LinearFeeder | None:
        """The TSO may not make a DSO shed, and so neither make it buy what is dearer than shedding."""
        if not self.design.foresees_dso:
            return None
        purchases = solution.tso_mw[place], solution.bought_mw[place], self.alone[place].bought
        return self.linear.feeders[place].declining_dear_relief(*purchases)

    def _better_model(
        self, place: Place, point: OperatingPoint | None, bought: Floats, attempt: int
    ) -> LinearFeeder | None:
        """None if the feeder's model is good enough, or can be made no better."""
        feeder, alone = self.linear.feeders[place], self.alone[place]
        errors = feeder.errors(point, bought) if point else AcErrors(inf, inf, inf)
        if max(errors) <= 1 or place in self._held_still:
            return None
        if attempt >= _MOST_ATTEMPTS or self.context.deadline.passed:
            if errors.beyond <= 1:
                return None
            self._held_still.add(place)
            self.notes.append(
                f'The AC check of feeder "{place.network}" did not settle: only its DSO\'s needs were bought there.'
            )
            return alone.held_still
        if point is None:  # far past collapse: the model is better made halfway there
            halfway = (bought + alone.bought) / 2
            return feeder.relinearised(self._point(place, halfway) or alone.point, halfway)
        if attempt < _RELINEARISATIONS and max(errors.beyond, errors.idle) > 1:
            return feeder.relinearised(point, bought)
        return feeder.corrected(point, bought) if max(errors.beyond, errors.exchange) > 1 else None

    def _follow_heads(self, points: list[OperatingPoint | None]) -> dict[Place, LinearFeeder]:
        if self._reactive is None or None in points:
            return {}
        feeders = {place: self.linear.feeders[place].feeder for place in self.binding}
        moved = _moved_heads(self.window, self._reactive, feeders, [point for point in points if point])
        self.alone |= dsos_alone(moved, self.context.jobs)
        self._held_still -= moved.keys()
        return {place: self.alone[place].linear for place in moved}

    def _plan_then_face_the_dso(self) -> CheckedSolution:
        """Problem (3); then hold the TSO's purchases, let each DSO respond, and redispatch for the surprise."""
        plan = self._solve()
        bought = {place: mw + self.linear.anticipated_mw(place) for place, mw in plan.tso_mw.items()}
        feeders = dict(self.linear.feeders)
        happened = {place: self._dso_after(place, plan.tso_mw[place]) for place in self.binding}
        for _ in range(_HEAD_ROUNDS):
            if not (moved := self._follow_heads([dso.point for dso in happened.values()])):
                break
            happened |= {place: self._dso_after(place, plan.tso_mw[place]) for place in moved}
        fixed = {
            place: replace(f, block=f.block.held_at(bought[place]), rows=f.rows[:0]) for place, f in feeders.items()
        }
        for place, dso in happened.items():
            bought[place], feeders[place], fixed[place] = dso.bought, dso.linear, dso.held_still
        self.master.use(replace(self.linear, feeders=fixed).with_unserved_limits(bought))
        solution = replace(
            redispatch(self.master, bought),
            tso_mw=plan.tso_mw,
            objective=plan.objective,
            lower_bound=plan.lower_bound,
            finished=plan.finished,
        )
        points: list[OperatingPoint | None] = [dso.point for dso in happened.values()]
        return CheckedSolution(solution, plan, feeders, self.alone, points, self.notes)

    def _dso_after(self, place: Place, tso_mw: Floats) -> DsoSolution:
        alone = self.alone[place]
        return solve_dso_in_ac(alone.linear.feeder, tso_mw) if tso_mw.any() else alone
