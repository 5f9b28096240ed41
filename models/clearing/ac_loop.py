"""Solve a window on linear models until AC power flow agrees with them in the binding interval."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.alone import Energy, dso_after, dsos_alone
from flexclear.models.clearing.coupled_heads import HeadBounds, moved_heads, moved_later_heads
from flexclear.models.clearing.designs import Design
from flexclear.models.clearing.solve_linear import WindowSolution, harming_no_more, redispatch, solve_linear
from flexclear.models.clearing.transmission_loop import TransmissionLoop, TransmissionPoint
from flexclear.models.dso.alone.successive import DsoSolution
from flexclear.models.dso.energy_rows import energy_rows
from flexclear.models.dso.joined.programs import with_room_for_energy
from flexclear.models.dso.linear_feeder import AcErrors, LinearFeeder
from flexclear.models.market.window import Feeder, Place, Window
from flexclear.models.methods.registry import Method
from flexclear.models.network.grid import Floats, digest
from flexclear.models.physics.linear_transmission import DcTransmission
from flexclear.models.physics.operating_point import OperatingPoint
from flexclear.models.physics.transmission_limits import TransmissionLimits
from flexclear.models.physics.transmission_voltages import ReactiveModel, reactive_demand
from flexclear.models.solver.context import RoundLog, SolveContext
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.solver.program import OutOfTime, solves_end_by
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import Master

_RELINEARISATIONS = 3
_MOST_ATTEMPTS = 8
_HEAD_ROUNDS = 6
_GRACE_SECONDS = 10.0  # after the deadline, to finish a solve that it cut short


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """A window solved and checked. `feeders` are the models that the purchases were made on."""

    solution: WindowSolution
    plan: WindowSolution  # the TSO's problem as it was last solved; the same, unless a DSO surprised it
    feeders: Mapping[Place, LinearFeeder]
    alone: Mapping[Place, DsoSolution]
    points: list[OperatingPoint | None]  # of each feeder in the binding interval
    notes: list[str] = field(default_factory=list)
    transmission: TransmissionPoint | None = None  # with AC physics
    energy: Energy = field(default_factory=dict)  # as declared, whatever the TSO expected


def _relinearised_if_off(job: tuple[LinearFeeder, Floats]) -> LinearFeeder | None:
    feeder, bought = job
    point = feeder.point_at(bought)
    return None if point is None or max(feeder.errors(point, bought)) <= 1 else feeder.relinearised(point, bought)


def linearise_window(window: Window, jobs: JobRunner) -> tuple[LinearWindow, dict[Place, DsoSolution]]:
    """Each feeder linearised at its DSO's own purchases, with coupled heads at the transmission voltage (4e)."""
    feeders = dict(window.feeders)
    energy = {name: rows for name in window.periods[0].networks if (rows := energy_rows(window, name))}
    alone = dsos_alone(feeders, feeders, energy, jobs)
    for t, period in enumerate(window.periods):
        if any(feeder.coupled for feeder in period.feeders):
            model, places = ReactiveModel(period), window.feeder_places(t)
            for _ in range(_HEAD_ROUNDS):
                v_pu = model.solve(
                    reactive_demand(period, [alone[p].point.imported.imag for p in places]), "after"
                ).v_pu
                if not (
                    moved := moved_heads(window, {p: feeders[p] for p in places}, v_pu, tolerances.HEAD_VOLTAGE_PU)
                ):
                    break
                feeders |= moved
                alone |= dsos_alone(feeders, moved, energy, jobs)
    lossless = tuple(DcTransmission(TransmissionLimits(one, window.security, ac=False)) for one in window.periods)
    linear = LinearWindow(window, {place: dso.linear for place, dso in alone.items()}, lossless, energy=energy)
    return linear.with_unserved_limits({place: dso.bought for place, dso in alone.items()}), alone


class AcLoop:
    def __init__(self, window: Window, design: Design, method: Method, context: SolveContext) -> None:
        self.window, self.design, self.method, self.context = window, design, method, context
        self.linear, self.alone = linearise_window(window, context.jobs)
        self.binding = window.feeder_places(0)
        self.master = Master(self.linear)
        self.notes: list[str] = []
        self._held_still: set[Place] = set()
        self._prove = not (design.foresees_dso and self.linear.energy)  # that is long, and waits for the last models
        self._reactive = ReactiveModel(window.periods[0]) if any(f.coupled for f in window.periods[0].feeders) else None
        self._head_bounds = HeadBounds(window)
        self._above = (
            TransmissionLoop(window, context.deadline, bool(self.linear.energy)) if window.security.ac else None
        )

    def run(self) -> CheckedSolution:
        return self._plan_then_face_the_dso() if self.design.guesses_dso else self._solve_until_ac_agrees()

    def _alone_mw(self) -> dict[Place, Floats]:
        return {place: dso.bought for place, dso in self.alone.items()}

    def _with_room_for_energy(self) -> LinearWindow:
        feeders = dict(self.linear.feeders)
        for name, rows in self.linear.energy.items():
            if (places := self.linear.places_of(name))[0] in feeders:
                feeders |= dict(zip(places, with_room_for_energy([feeders[at] for at in places], rows), strict=True))
        return replace(self.linear, feeders=feeders) if self.linear.energy else self.linear

    def _solve(self) -> WindowSolution:
        seen = self.design.tso_view(self._with_room_for_energy(), self.alone, self.context.jobs)
        for _ in range(_RELINEARISATIONS):
            solution = harming_no_more(self.master, seen, self._buy)
            dispatch = solution.dispatch
            if not (
                lowered := seen.with_no_mw_cut_twice(solution.bought_mw, dispatch.unserved_mw, dispatch.surplus_mw)
            ):
                break
            seen = lowered
        return solution

    def _buy(self, master: Master) -> WindowSolution:
        # Only the market's own problem has its bounds in the log.
        context = replace(
            self.context, log=self.context.log if master is self.master else RoundLog(), prove=self._prove
        )
        solution = solve_linear(master, self.design, self.method, context)
        context.log.end_ac_round()
        return solution

    def _point(self, place: Place, bought: Floats) -> OperatingPoint | None:
        return self.linear.feeders[place].point_at(bought, self.alone[place].point)

    def _solve_until_ac_agrees(self) -> CheckedSolution:
        attempt, solution = 0, self._solve()
        while True:
            bought = solution.bought_mw
            changes = self._at_first_solution(bought) if attempt == 0 and not self.context.deadline.passed else {}
            needless = changes.keys() if self._above is None else ()
            points = [None if place in needless else self._point(place, bought[place]) for place in self.binding]
            for place, point in zip(self.binding, points, strict=True):
                if place not in changes and (
                    better := self._without_dear_relief(place, solution)
                    or self._better_model(place, point, bought[place], attempt)
                ):
                    changes[place] = better
            above, relinearised = self._check_above(solution, self._imports(solution, points))
            if not changes and attempt < _MOST_ATTEMPTS and not self.context.deadline.passed:
                changes = self._follow_heads(points, above)
            if not changes and not relinearised:
                closed = solution.objective - solution.lower_bound <= tolerances.allowed_gap(solution.objective)
                if self._prove or closed or self.context.deadline.passed:
                    break
                self._prove = True
            attempt += bool(changes)
            feeders = {**self.linear.feeders, **(self._on_schedule(bought, points) if relinearised else {}), **changes}
            self.linear = replace(self.linear, feeders=feeders).with_unserved_limits(self._alone_mw())
            if (again := self._in_time(self._solve)) is None:
                above = above and replace(above, agrees=False)
                break
            solution = again
        above = self._with_heads_checked(above)
        feeders, energy = dict(solution.linear.feeders), self.linear.energy
        return CheckedSolution(solution, solution, feeders, self.alone, points, self.notes, above, energy)

    def _in_time(self, solve: Callable[[], WindowSolution]) -> WindowSolution | None:
        """A further solve. On a large grid in AC it can take minutes, and then the last solution must stand."""
        if self._above is None:
            return solve()
        try:
            with solves_end_by(self.context.deadline.at + _GRACE_SECONDS):
                return solve()
        except OutOfTime:
            return None

    def _imports(self, solution: WindowSolution, points: list[OperatingPoint | None]) -> list[complex]:
        return [
            point.imported if point else complex(solution.linear.feeders[place].demand(solution.bought_mw[place]).sum())
            for place, point in zip(self.binding, points, strict=True)
        ]

    def _on_schedule(
        self, bought: Mapping[Place, Floats], points: list[OperatingPoint | None]
    ) -> dict[Place, LinearFeeder]:
        """Each feeder's model with its import exact for these purchases, as transmission's new one takes it to be."""
        feeders = self.linear.feeders
        return {
            place: replace(
                feeders[place], import_mw=point.imported.real - float(feeders[place].block.a @ bought[place])
            )
            for place, point in zip(self.binding, points, strict=True)
            if point
        }

    def _check_above(self, solution: WindowSolution, imports: list[complex]) -> tuple[TransmissionPoint | None, bool]:
        """Transmission's AC power flow, and whether it has been linearised anew because that did not agree."""
        if self._above is None:
            return None, False
        point = self._above.check(solution, imports)
        models = None if point.agrees else self._above.improved(solution, imports, point)
        if models:
            self.linear = replace(self.linear, transmission=models)
        return point, bool(models)

    def _at_first_solution(self, bought: Mapping[Place, Floats]) -> dict[Place, LinearFeeder]:
        """Each feeder that the first solution takes too far from its model, linearised there.

        Later intervals count too: losses misjudged ahead would leave a ramp short when their interval comes. Purchases
        are rounded, as a rule to a kW, so that the next window, which will have much the same, finds these ready.
        """
        jobs = {
            place: (feeder, np.round(bought[place] / feeder.unit_mw, 3) * feeder.unit_mw + 0.0)
            for place, feeder in self.linear.feeders.items()
            if abs(self.alone[place].bought - bought[place]).max(initial=0) > tolerances.MOVED_MW * feeder.unit_mw
        }
        found = self.context.jobs.run_cached(
            "linearise", _relinearised_if_off, jobs, lambda job: digest(job[0].fingerprint, job[1])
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

    def _follow_heads(
        self, points: list[OperatingPoint | None], above: TransmissionPoint | None
    ) -> dict[Place, LinearFeeder]:
        """The new models of the feeders whose heads have moved."""
        if self._reactive is None or None in points or (above and not above.agrees):
            return {}
        window, feeders = self.window, {place: linear.feeder for place, linear in self.linear.feeders.items()}
        if above and above.voltages is not None:
            v_pu = np.abs(above.voltages)
        else:
            imports_mvar = [point.imported.imag for point in points if point]
            v_pu = self._reactive.solve(reactive_demand(window.periods[0], imports_mvar), "after").v_pu
        moved = moved_heads(window, {place: feeders[place] for place in self.binding}, v_pu, tolerances.HEAD_VOLTAGE_PU)
        changed = self._solve_alone(moved)
        if self._above:
            sparing, steadying = self._head_bounds.after({at: self.alone[at] for at in self.binding}, bool(moved))
            if ranges := [*sparing.values(), *steadying]:
                self.linear = replace(self.linear, transmission=self._above.keeping(ranges, self.linear))
            later = {} if sparing else moved_later_heads(window, feeders, v_pu)
            changed += [*self._solve_alone(later), *sparing]
        self._held_still -= set(changed)
        return {place: self.alone[place].linear for place in changed}

    def _solve_alone(self, moved: Mapping[Place, Feeder]) -> list[Place]:
        """Returns the places that this changes."""
        feeders = {place: dso.linear.feeder for place, dso in self.alone.items()}
        self.alone |= (found := dsos_alone(feeders, moved, self.linear.energy, self.context.jobs))
        return list(found)

    def _with_heads_checked(self, above: TransmissionPoint | None) -> TransmissionPoint | None:
        """A feeder that was solved for another voltage than its bus has is no settled solution."""
        if above is None or above.voltages is None:
            return above
        feeders = {place: self.linear.feeders[place].feeder for place in self.binding}
        astray = moved_heads(self.window, feeders, np.abs(above.voltages), tolerances.VOLTAGE_PU / 2)
        return replace(above, agrees=above.agrees and not astray)

    def _settled(
        self, solve: Callable[[], WindowSolution], imports: Callable[[WindowSolution], list[complex]]
    ) -> tuple[WindowSolution, TransmissionPoint | None]:
        """Solved until transmission's AC power flow agrees, with the feeders' models as they are."""
        if self._above:
            self._above.begin_again()
        solution = solve()
        while True:
            above, relinearised = self._check_above(solution, imports(solution))
            if not relinearised:
                return solution, above
            if (again := self._in_time(solve)) is None:
                self.linear = replace(self.linear, transmission=solution.linear.transmission)
                return solution, above
            solution = again

    def _expected_imports(self, plan: WindowSolution) -> list[complex]:
        scheduled = (plan.linear.feeders[place].scheduled_mw(plan.bought_mw[place]) for place in self.binding)
        return [complex(mw, self.alone[at].point.imported.imag) for at, mw in zip(self.binding, scheduled, strict=True)]

    def _plan_then_face_the_dso(self) -> CheckedSolution:
        """Problem (3); then hold the TSO's purchases, let each DSO respond, and redispatch for the surprise."""
        plan, _ = self._settled(self._solve, self._expected_imports)
        bought = {place: mw + self.linear.anticipated_mw(place) for place, mw in plan.tso_mw.items()}
        feeders = dict(self.linear.feeders)
        fixed = {
            place: replace(f, block=f.block.held_at(bought[place]), rows=f.rows[:0]) for place, f in feeders.items()
        }
        happened = {place: self._dso_after(place, plan.tso_mw[place]) for place in self.binding}

        def redispatched() -> WindowSolution:
            seen = replace(self.linear, feeders=dict(fixed), energy={}).with_unserved_limits(bought)
            return harming_no_more(self.master, seen, lambda master: redispatch(master, bought))

        for rounds_left in reversed(range(_HEAD_ROUNDS + 1)):
            for place, dso in happened.items():
                bought[place], feeders[place], fixed[place] = dso.bought, dso.linear, dso.held_still
            points: list[OperatingPoint | None] = [dso.point for dso in happened.values()]
            solution, above = self._settled(redispatched, partial(self._imports, points=points))
            if not rounds_left or not (moved := self._follow_heads(points, above)):
                break
            self.linear = replace(self.linear, feeders={**self.linear.feeders, **moved})
            happened |= {place: self._dso_after(place, plan.tso_mw[place]) for place in moved if not place.period}
        solution = replace(
            solution, tso_mw=plan.tso_mw, objective=plan.objective, lower_bound=plan.lower_bound, finished=plan.finished
        )
        above = self._with_heads_checked(above)
        return CheckedSolution(solution, plan, feeders, self.alone, points, self.notes, above, self.linear.energy)

    def _dso_after(self, place: Place, tso_mw: Floats) -> DsoSolution:
        return dso_after(self.alone, place, tso_mw, self.linear.energy, self.context.jobs)
