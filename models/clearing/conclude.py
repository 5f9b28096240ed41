"""From a solved window to its clearing: the results, and the verdict of the power flows on them."""

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.clearing.designs import Design
from flexclear.models.clearing.read_results import ResultReader
from flexclear.models.market.results import Clearing
from flexclear.models.physics.security_check import SecurityCheck
from flexclear.models.solver.context import SolveContext
from flexclear.models.tolerances import allowed_gap


def conclude(checked: CheckedSolution, design: Design, context: SolveContext) -> Clearing:
    """The caller fills in the model's name, the method and the time taken."""
    window = checked.solution.linear.window
    solution = design.valued(checked.solution)

    reader = ResultReader(checked, design, context.jobs)
    periods = tuple(reader.period(index) for index in range(len(window.periods)))
    places, flows = window.feeder_places(0), reader.flows()
    check = SecurityCheck(window)
    before, found = check.before([flow.feeder for flow in flows])
    after, left = check.states("after", flows, solution.dispatch.flows_mw[0], reader.curtailments[0].unserved_mw)

    gap = solution.objective - solution.lower_bound
    proven = solution.finished and gap <= tolerances.GAPS_TO_ROUNDING * allowed_gap(solution.objective)
    return Clearing(
        model=design.name,
        method=design.methods[0],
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
        seconds=0.0,
    )
