"""Solve a window on linear models until AC power flow agrees with them in the binding interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf
from operator import attrgetter

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.designs import WindowSolution, anticipated_mw, as_seen_by, redispatch, solve_linear
from flexclear.models.dso.ac_response import DsoSolution, solve_dso_in_ac
from flexclear.models.dso.linear_feeder import AcErrors, LinearFeeder
from flexclear.models.market.window import Feeder, Window
from flexclear.models.network.grid import Floats, digest
from flexclear.models.physics.operating_point import OperatingPoint
from flexclear.models.physics.transmission_voltages import ReactiveModel, reactive_demand
from flexclear.models.tso.linear_window import Effort, LinearWindow, Place
from flexclear.models.tso.master import Master

_RELINEARISATIONS = 3
_MOST_ATTEMPTS = 8
_HEAD_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """A window solved and checked. `feeders` are the models that the purchases were made on."""

    solution: WindowSolution
    feeders: Mapping[Place, LinearFeeder]
    alone: Mapping[Place, DsoSolution]
    points: list[OperatingPoint | None]  # of each feeder in the binding interval
    rounds_ended_at: list[int]  # how many bounds were on record after each solve
    notes: list[str] = field(default_factory=list)


def dsos_alone(feeders: Mapping[Place, Feeder], effort: Effort) -> dict[Place, DsoSolution]:
    """What each DSO does alone."""
    return effort.recall_all(solve_dso_in_ac, feeders, attrgetter("fingerprint"))


def _relinearised_if_off(job: tuple[LinearFeeder, Floats]) -> LinearFeeder | None:
    feeder, bought = job
    point = feeder.point_at(bought)
    return None if point is None or max(feeder.errors(point, bought)) <= 1 else feeder.relinearised(point, bought)


def linearise_window(window: Window, effort: Effort) -> tuple[LinearWindow, dict[Place, DsoSolution]]:
    """Each feeder linearised at its DSO's own answer, with coupled heads at the transmission voltage (4e)."""
    feeders = {(t, f): feeder for t, period in enumerate(window.periods) for f, feeder in enumerate(period.feeders)}
    alone = dsos_alone(feeders, effort)
    for t, period in enumerate(window.periods):
        if any(feeder.coupled for feeder in period.feeders):
            model, places = ReactiveModel(period), [(t, f) for f in range(len(period.feeders))]
            for _ in range(_HEAD_ROUNDS):
                if not (
                    moved := _moved_heads(
                        window, model, {p: feeders[p] for p in places}, [alone[p].point for p in places]
                    )
                ):
                    break
                feeders |= moved
                alone |= dsos_alone(moved, effort)
    linear = LinearWindow(window, {place: dso.linear for place, dso in alone.items()}, ())
    return with_unserved_limits(linear, {place: dso.bought for place, dso in alone.items()}), alone


def with_unserved_limits(linear: LinearWindow, bought: Mapping[Place, Floats]) -> LinearWindow:
    bought = {place: block.floor for place, block in linear.blocks.items()} | dict(bought)
    return replace(
        linear, unserved_limit_mw=tuple(linear.load_mw(t, bought) for t in range(len(linear.window.periods)))
    )


def _moved_heads(
    window: Window, model: ReactiveModel, feeders: Mapping[Place, Feeder], points: list[OperatingPoint]
) -> dict[Place, Feeder]:
    """Those of one period's coupled feeders whose head is not at the transmission voltage, with it put there."""
    period = window.periods[next(iter(feeders))[0]]
    v_pu = model.solve(reactive_demand(period, [point.imported.imag for point in points]), "after").v_pu
    moved = {}
    for place, feeder in feeders.items():
        own = period.feeders[place[1]]
        if own.coupled and abs(v_pu[own.pcc_node] - feeder.head_voltage_pu) > tolerances.HEAD_VOLTAGE_PU:
            moved[place] = replace(feeder, head_voltage_pu=round(float(v_pu[own.pcc_node]), 4))
    return moved


class AcLoop:
    def __init__(self, window: Window, model: str, method: str, effort: Effort) -> None:
        self.window, self.model, self.method, self.effort = window, model, method, effort
        self.linear, self.alone = linearise_window(window, effort)
        self.binding = [(0, feeder) for feeder in range(len(window.periods[0].feeders))]
        self.master = Master(self.linear)
        self.rounds_ended_at: list[int] = []
        self.notes: list[str] = []
        self._held_still: set[Place] = set()
        self._reactive = ReactiveModel(window.periods[0]) if any(f.coupled for f in window.periods[0].feeders) else None

    def run(self) -> CheckedSolution:
        return self._plan_then_face_the_dso() if self.model == "exogenous" else self._solve_until_ac_agrees()

    def _alone_mw(self) -> dict[Place, Floats]:
        return {place: dso.bought for place, dso in self.alone.items()}

    def _solve(self) -> WindowSolution:
        seen = as_seen_by(self.model, self.linear, self._alone_mw(), self.effort)
        if self.model == "exogenous":
            seen = with_unserved_limits(seen, {})
        for _ in range(_RELINEARISATIONS):
            self.master.use(seen)
            solution = solve_linear(self.master, self.model, self.method, self.effort)
            self.rounds_ended_at.append(len(self.effort.bounds))
            # Demand that was turned down cannot go unserved as well.
            left = [seen.load_mw(t, solution.bought_mw) for t in range(len(self.window.periods))]
            twice = [
                unserved > mw + tolerances.BALANCE_MW
                for unserved, mw in zip(solution.dispatch.unserved_mw, left, strict=True)
            ]
            if not any(nodes.any() for nodes in twice):
                break
            seen = replace(seen, unserved_limit_mw=tuple(map(np.where, twice, left, seen.unserved_limit_mw)))
        return solution

    def _point(self, place: Place, bought: Floats) -> OperatingPoint | None:
        return self.linear.feeders[place].point_at(bought, self.alone[place].point)

    def _solve_until_ac_agrees(self) -> CheckedSolution:
        for attempt in count():
            solution = self._solve()
            bought = solution.bought_mw
            changes = self._at_first_solution(bought) if attempt == 0 and not self.effort.late else {}
            points = [None if place in changes else self._point(place, bought[place]) for place in self.binding]
            for place, point in zip(self.binding, points, strict=True):
                if place not in changes and (better := self._better_model(place, point, bought[place], attempt)):
                    changes[place] = better
            if not changes and attempt < _MOST_ATTEMPTS and not self.effort.late:
                changes = self._follow_heads(points)
            if not changes:
                break
            feeders = {**self.linear.feeders, **changes}
            self.linear = with_unserved_limits(replace(self.linear, feeders=feeders), self._alone_mw())
        for place, point in zip(self.binding, points, strict=True):
            feeder = self.linear.feeders[place]
            if point and feeder.errors(point, bought[place]).exchange > 1:
                missed = point.imported.real - feeder.scheduled_mw(bought[place])
                self.notes.append(f'Feeder "{feeder.feeder.grid.name}" imports {missed:+.3f} MW against its schedule.')
        return CheckedSolution(solution, solution.linear.feeders, self.alone, points, self.rounds_ended_at, self.notes)

    def _at_first_solution(self, bought: Mapping[Place, Floats]) -> dict[Place, LinearFeeder]:
        """Each feeder that the first answer takes too far from its model, linearised there.

        Later intervals count too: losses misjudged ahead would leave a ramp short when their interval comes. The answer
        is rounded to a kW, so that the next window, which will have much the same, finds these ready.
        """
        jobs = {
            place: (self.linear.feeders[place], np.round(bought[place], 3) + 0.0)
            for place, mw in self._alone_mw().items()
            if abs(mw - bought[place]).max(initial=0) > tolerances.MOVED_MW
        }
        found = self.effort.recall_all(
            _relinearised_if_off, jobs, lambda job: digest(job[0].feeder.fingerprint, job[1])
        )
        return {place: feeder for place, feeder in found.items() if feeder}

    def _better_model(
        self, place: Place, point: OperatingPoint | None, bought: Floats, attempt: int
    ) -> LinearFeeder | None:
        """None if the feeder's model is good enough, or can be made no better."""
        feeder, alone = self.linear.feeders[place], self.alone[place]
        errors = feeder.errors(point, bought) if point else AcErrors(inf, inf, inf)
        if max(errors) <= 1 or place in self._held_still:
            return None
        if attempt >= _MOST_ATTEMPTS or self.effort.late:
            if errors.beyond <= 1:
                return None
            self._held_still.add(place)
            name = feeder.feeder.grid.name
            self.notes.append(
                f'The AC check of feeder "{name}" did not settle: only its DSO\'s needs were bought there.'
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
        self.alone |= dsos_alone(moved, self.effort)
        self._held_still -= moved.keys()
        return {place: self.alone[place].linear for place in moved}

    def _plan_then_face_the_dso(self) -> CheckedSolution:
        """Problem (3); then hold the TSO's purchases, let each DSO solve_dso_in_ac, and redispatch for the surprise."""
        plan = self._solve()
        bought = {place: mw + anticipated_mw(self.linear, place) for place, mw in plan.tso_mw.items()}
        feeders = dict(self.linear.feeders)
        happened = {place: self._respond(place, plan.tso_mw[place]) for place in self.binding}
        for _ in range(_HEAD_ROUNDS):
            if not (moved := self._follow_heads([dso.point for dso in happened.values()])):
                break
            happened |= {place: self._respond(place, plan.tso_mw[place]) for place in moved}
        fixed = {
            place: replace(f, block=f.block.held_at(bought[place]), rows=f.rows[:0]) for place, f in feeders.items()
        }
        for place, dso in happened.items():
            bought[place], feeders[place], fixed[place] = dso.bought, dso.linear, dso.held_still
        self.master.use(with_unserved_limits(replace(self.linear, feeders=fixed), bought))
        solution = replace(
            redispatch(self.master, bought),
            tso_mw=plan.tso_mw,
            objective=plan.objective,
            lower_bound=plan.lower_bound,
            finished=plan.finished,
        )
        points: list[OperatingPoint | None] = [dso.point for dso in happened.values()]
        return CheckedSolution(solution, feeders, self.alone, points, self.rounds_ended_at, self.notes)

    def _respond(self, place: Place, tso_mw: Floats) -> DsoSolution:
        alone = self.alone[place]
        return solve_dso_in_ac(alone.linear.feeder, tso_mw) if tso_mw.any() else alone
