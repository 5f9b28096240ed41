"""From a solved window to its clearing: the results, and the verdict of the power flows on them."""

from collections.abc import Iterator
from math import inf

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.clearing.designs import Design
from flexclear.models.clearing.read_results import ResultReader
from flexclear.models.market.results import Clearing, OutageResult
from flexclear.models.physics.security_check import SecurityCheck
from flexclear.models.solver.context import SolveContext
from flexclear.models.tolerances import allowed_gap

_OUTAGES_NAMED = 3


def conclude(checked: CheckedSolution, design: Design, context: SolveContext) -> Clearing:
    """The caller fills in the model's name, the method and the time taken."""
    solution, above = design.valued(checked.solution), checked.transmission
    window, reader = solution.linear.window, ResultReader(checked, design, context.jobs)
    periods = tuple(reader.period(index) for index in range(len(window.periods)))
    places, flows = window.feeder_places(0), reader.flows()
    exchanges = tuple(reader.exchange(place, flow.imported) for place, flow in zip(places, flows, strict=True))

    injection_mw = solution.dispatch.injection_mw[0].copy()
    for flow, exchange in zip(flows, exchanges, strict=True) if above else ():  # AC takes what feeders really import
        injection_mw[flow.feeder.pcc_node] -= exchange.p_mw - exchange.scheduled_mw
    check = SecurityCheck(window, above.voltages if above else None)
    before = check.before([flow.feeder for flow in flows])
    after = check.cleared(flows, injection_mw, reader.curtailments[0].unserved_mw)

    settled = above is None or above.agrees
    gap = solution.objective - solution.lower_bound
    proven = solution.finished and gap <= tolerances.GAPS_TO_ROUNDING * allowed_gap(solution.objective)
    notes = [*checked.notes, *_not_secured(after.transmission.outages)]
    if not settled:
        when = " by the deadline" if context.deadline.passed else ""
        notes.append(
            f"The AC power flow of transmission did not settle{when}. This is the best dispatch that was found, with "
            "what the power flow makes of it."
        )
    return Clearing(
        model=design.name,
        method=design.methods[0],
        status="optimal" if proven and settled else "time_limit",
        objective=solution.objective,
        lower_bound=solution.lower_bound if settled else -inf,
        rounds=tuple(context.log.rounds),
        seconds=0.0,
        periods=periods,
        before=before.states,
        after=after.states,
        exchanges=exchanges,
        violations=(*before.violations, *after.violations),
        outcomes=tuple(bid for place in window.places(0) for bid in reader.bid_outcomes(place)),
        shed_for=tuple(cause for place in places for cause in reader.shed_for(place)),
        secure=settled and not after.violations and not periods[0].shedding,
        notes=tuple(dict.fromkeys(notes)),
        physics="ac" if above else "linear",
        dispatch_mvar=after.transmission.unit_mvar,
        imbalance_mw=after.transmission.imbalance_mw,
        binding_limits=reader.limits.binding(),
        outages=after.transmission.outages,
    )


def _not_secured(outages: tuple[OutageResult, ...]) -> Iterator[str]:
    if names := [one.outage for one in outages if one.splits]:
        more = f" or {len(names) - _OUTAGES_NAMED:,} more" if len(names) > _OUTAGES_NAMED else ""
        yield (
            f"The loss of {', '.join(names[:_OUTAGES_NAMED])}{more} would split the grid, and is not secured. "
            "See the view outages."
        )
