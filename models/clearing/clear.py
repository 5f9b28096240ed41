"""Clear one window."""

import time
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import AcLoop, CheckedSolution
from flexclear.models.clearing.read_results import ResultReader
from flexclear.models.market.results import Clearing, Round
from flexclear.models.market.window import Window
from flexclear.models.methods.registry import resolve_method
from flexclear.models.physics.security_check import FeederFlow, SecurityCheck
from flexclear.models.solver.block_cache import BlockCache
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.linear_window import Effort, Mapper, in_turn


def clear(
    window: Window,
    *,
    model: str = "embedded",
    method: str | None = None,
    deadline_seconds: float | None = None,
    mapper: Mapper | None = None,
    memory: BlockCache | None = None,
) -> Clearing:
    """Unless the deadline cuts it short, the result depends on the window, the model and the method alone."""
    method = resolve_method(model, method)
    started = time.time()
    effort = Effort(
        mapper or in_turn, memory or BlockCache(), started + (inf if deadline_seconds is None else deadline_seconds)
    )
    effort.memory.begin_window()
    checked = AcLoop(window, model, method, effort).run()
    solution = checked.solution

    accounts = ResultReader(checked, model, effort)
    periods = tuple(accounts.period(index) for index in range(len(window.periods)))
    places = [(0, feeder) for feeder in range(len(checked.points))]
    flows = [
        FeederFlow(checked.feeders[place].feeder, checked.feeders[place].demand(solution.bought_mw[place]), point)
        for place, point in zip(places, checked.points, strict=True)
    ]
    check = SecurityCheck(window)
    before, found = check.before([flow.feeder for flow in flows])
    after, left = check.states("after", flows, solution.dispatch.flows_mw[0], solution.dispatch.unserved_mw[0])

    gap = solution.objective - solution.lower_bound
    proven = solution.finished and gap <= tolerances.GAPS_TO_ROUNDING * allowed_gap(solution.objective)
    if not proven:
        cause = "The search could go no further" if solution.finished else "The deadline came first"
        checked.notes.append(f"{cause}: the objective may be up to {gap:.2f} above the optimum.")
    return Clearing(
        model=model,
        method=method,
        status="optimal" if proven else "time_limit",
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        rounds=_rounds(checked, effort, started),
        periods=periods,
        before=tuple(before),
        after=tuple(after),
        exchanges=tuple(accounts.exchange(place, flow.imported) for place, flow in zip(places, flows, strict=True)),
        violations=(*found, *left),
        outcomes=tuple(bid for place in solution.linear.places(0) for bid in accounts.bid_outcomes(place)),
        shed_for=tuple(cause for place in places for cause in accounts.shed_for(place)),
        secure=not left and not periods[0].shedding,
        notes=tuple(dict.fromkeys(checked.notes)),
        seconds=time.time() - started,
    )


def _rounds(checked: CheckedSolution, effort: Effort, started: float) -> tuple[Round, ...]:
    solves = np.searchsorted(checked.rounds_ended_at, np.arange(len(effort.bounds)), side="right")
    return tuple(
        Round(int(solve) + 1, index - int(np.searchsorted(solves, solve)) + 1, lower, upper, at - started)
        for index, (solve, (lower, upper, at)) in enumerate(zip(solves, effort.bounds, strict=True))
    )
