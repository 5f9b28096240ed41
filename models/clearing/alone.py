"""What each DSO does with no TSO to foresee, and what the TSO's purchases do to its bill."""

from collections.abc import Mapping
from operator import attrgetter

from flexclear.models import tolerances
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.alone.successive import DsoSolution
from flexclear.models.dso.alone.window_response import DsoWindow, later_bill, solve_dso_over_window
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.market.window import Feeder, Place
from flexclear.models.network.grid import Floats
from flexclear.models.solver.jobs import JobRunner

Energy = Mapping[str, EnergyRows]  # by network, where it could bind


def _periods_of(network: str, energy: EnergyRows) -> list[Place]:
    return [Place(t, network) for t in range(len(energy.probabilities))]


def _separately(feeders: Mapping[Place, Feeder], jobs: JobRunner) -> dict[Place, DsoSolution]:
    return jobs.run_cached("linearise", solve_dso_in_ac, feeders, attrgetter("fingerprint"))


def dsos_alone(
    feeders: Mapping[Place, Feeder], changed: Mapping[Place, Feeder], energy: Energy, jobs: JobRunner
) -> dict[Place, DsoSolution]:
    """For the feeders that have changed, and the periods that energy limits join to them."""
    joined = {name: energy[name] for _, name in changed if name in energy}
    found = _separately({place: one for place, one in feeders.items() if place.network in joined} | dict(changed), jobs)
    windows = {
        Place(0, name): DsoWindow([found[place] for place in _periods_of(name, rows)], rows)
        for name, rows in joined.items()
    }
    for (_, name), own in jobs.run_cached("linearise", solve_dso_over_window, windows, DsoWindow.fingerprint).items():
        found |= dict(zip(_periods_of(name, joined[name]), own, strict=True))
    return found


def dso_after(
    alone: Mapping[Place, DsoSolution], place: Place, tso_mw: Floats, energy: Energy, jobs: JobRunner
) -> DsoSolution:
    """A DSO's response in the binding interval. The TSO's later plans bind nobody, so it does not count on them."""
    if not tso_mw.any():
        return alone[place]
    now = solve_dso_in_ac(alone[place].linear.feeder, tso_mw)
    if (rows := energy.get(place.network)) is None:
        return now
    later = _separately({at: alone[at].linear.feeder for at in _periods_of(place.network, rows)[1:]}, jobs)
    return solve_dso_over_window(DsoWindow([now, *later.values()], rows, tso_mw))[0]


def later_rise(alone: Mapping[Place, DsoSolution], place: Place, bought: Floats, energy: Energy) -> float:
    """By how much the levels that these purchases leave raise a DSO's bill alone later, for an hour of each period."""
    rows, own = energy.get(place.network), alone[place].bought
    if rows is None or len(rows.probabilities) == 1:
        return 0.0
    plan = [alone[at] for at in _periods_of(place.network, rows)]
    moved = abs(rows.E[:, : len(own)] @ (bought - own)).max() > tolerances.BOUGHT_MW
    if not moved or not any(dso.bought.any() or dso.linear.shedding.made for dso in plan[1:]):
        return 0.0
    return later_bill(plan, rows, bought) - later_bill(plan, rows, own)
