"""Clear one window."""

import time
from collections.abc import Iterator
from dataclasses import replace
from math import inf

from flexclear.models import tolerances
from flexclear.models.clearing.designs import design_for
from flexclear.models.clearing.margins.clear_twice import clear_with_margins
from flexclear.models.market.results import Clearing
from flexclear.models.market.scaling import factor_for, scaled
from flexclear.models.market.window import Window
from flexclear.models.solver.block_cache import BlockCache
from flexclear.models.solver.context import Deadline, SolveContext
from flexclear.models.solver.jobs import JobRunner, Mapper, in_turn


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
    cleared = clear_with_margins(window, design, method, context)
    clearing = scaled(cleared.clearing, 1 / factor)
    notes = (*clearing.notes, *_unproven(clearing, cleared.checked.solution.finished), *_off_schedule(clearing))
    return replace(clearing, model=model, method=method, notes=notes, seconds=time.time() - started)


def _unproven(clearing: Clearing, finished: bool) -> Iterator[str]:
    if clearing.status != "optimal" and 0 < (gap := clearing.objective - clearing.lower_bound) < inf:
        cause = "The search could go no further" if finished else "The deadline came first"
        yield f"{cause}: the objective may be up to {gap:.2f} above the optimum."


def _off_schedule(clearing: Clearing) -> Iterator[str]:
    solved = {state.grid.name for state in clearing.after}
    for one in clearing.exchanges:
        missed = one.p_mw - one.scheduled_mw
        if one.feeder in solved and abs(missed) > max(tolerances.IMPORT_SHARE * abs(one.p_mw), tolerances.IMPORT_MW):
            yield f'Feeder "{one.feeder}" imports {missed:+.3f} MW against its schedule.'
