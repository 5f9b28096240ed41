"""Clear one window."""

import time
from collections.abc import Iterator
from dataclasses import replace
from math import inf

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import AcLoop
from flexclear.models.clearing.designs import design_for
from flexclear.models.clearing.read_results import ResultReader
from flexclear.models.market.results import Clearing
from flexclear.models.market.scaling import factor_for, scaled
from flexclear.models.market.window import Window
from flexclear.models.methods.registry import new_method
from flexclear.models.physics.security_check import SecurityCheck
from flexclear.models.solver.block_cache import BlockCache
from flexclear.models.solver.context import Deadline, SolveContext
from flexclear.models.solver.jobs import JobRunner, Mapper, in_turn
from flexclear.models.tolerances import allowed_gap


def clear(
    window: Window,
    *,
    model: str = "embedded",
    method: str | None = None,
    deadline_seconds: float | None = None,
    mapper: Mapper | None = None,
    cache: BlockCache | None = None,
) -> Clearing:
    """Unless the deadline cuts it short, the result depends on the window, the model and the method alone."""
    design, started = design_for(window, model), time.time()
    method = design.method_name(method)
    jobs = JobRunner(mapper or in_turn, cache or BlockCache())
    jobs.cache.begin_window()
    context = SolveContext(jobs, Deadline(started + (inf if deadline_seconds is None else deadline_seconds)))
    factor = factor_for(window)
    window = scaled(window, factor)
    checked = AcLoop(window, design, new_method(method), context).run()
    solution = design.valued(checked.solution)

    reader = ResultReader(checked, design, jobs)
    periods = tuple(reader.period(index) for index in range(len(window.periods)))
    places, flows = window.feeder_places(0), reader.flows()
    check = SecurityCheck(window)
    before, found = check.before([flow.feeder for flow in flows])
    after, left = check.states("after", flows, solution.dispatch.flows_mw[0], reader.curtailments[0].unserved_mw)

    gap = solution.objective - solution.lower_bound
    proven = solution.finished and gap <= tolerances.GAPS_TO_ROUNDING * allowed_gap(solution.objective)
    if not proven:
        cause = "The search could go no further" if solution.finished else "The deadline came first"
        checked.notes.append(f"{cause}: the objective may be up to {gap / factor:.2f} above the optimum.")
    clearing = Clearing(
        model=model,
        method=method,
        status="optimal" if proven else "time_limit",
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        rounds=tuple(context.log.rounds),
        periods=periods,
        before=tuple(before),
        after=tuple(after),
        exchanges=tuple(reader.exchange(place, flow.imported) for place, flow in zip(places, flows, strict=True)),
        violations=(*found, *left),
        outcomes=tuple(bid for place in window.places(0) for bid in reader.bid_outcomes(place)),
        shed_for=tuple(cause for place in places for cause in reader.shed_for(place)),
        secure=not left and not periods[0].shedding,
        notes=tuple(dict.fromkeys(checked.notes)),
        seconds=time.time() - started,
    )
    clearing = scaled(clearing, 1 / factor)
    return replace(clearing, notes=(*clearing.notes, *_off_schedule(clearing)))


def _off_schedule(clearing: Clearing) -> Iterator[str]:
    solved = {state.grid.name for state in clearing.after}
    for one in clearing.exchanges:
        missed = one.p_mw - one.scheduled_mw
        if one.feeder in solved and abs(missed) > max(tolerances.IMPORT_SHARE * abs(one.p_mw), tolerances.IMPORT_MW):
            yield f'Feeder "{one.feeder}" imports {missed:+.3f} MW against its schedule.'
