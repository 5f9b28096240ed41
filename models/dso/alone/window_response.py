"""What a DSO buys, and sheds, by itself over a window whose periods are joined by energy limits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from flexclear.models.dso.alone.ac_response import offered
from flexclear.models.dso.alone.first_choice import Need, first_choice
from flexclear.models.dso.alone.successive import (
    DsoSolution,
    Planned,
    Start,
    closest_to_ac,
    finished,
    purchases_on,
    within_limits,
)
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.linear_feeder import eliminate
from flexclear.models.market.results import SolverError
from flexclear.models.network.grid import Floats, digest


class DsoWindow(NamedTuple):
    separate: Sequence[DsoSolution]  # each period's solution with no energy limit
    energy: EnergyRows
    held: Floats | None = None  # what the TSO has bought in the binding interval

    def fingerprint(self) -> str:
        return digest(self.energy.fingerprint, self.held, *(dso.linear.fingerprint for dso in self.separate))


def solve_dso_over_window(job: DsoWindow) -> list[DsoSolution]:
    """By period. The separate solutions stand if there is the energy for them, and else the search starts there."""
    separate, energy, held = job
    if energy.kept_by([dso.bought for dso in separate]):
        return list(separate)
    bids = [offered(dso.linear.feeder, None if t else held) for t, dso in enumerate(separate)]
    starts = [Start(dso.linear.feeder, own, dso.point, dso.bought) for dso, own in zip(separate, bids, strict=True)]
    solve = partial(_solve_linearised, energy)
    if (closest := closest_to_ac(starts, solve)) is None:
        name = separate[0].linear.feeder.grid.name
        raise SolverError(f'No purchases or shedding within its energy limits gave feeder "{name}" an AC power flow.')
    return finished(within_limits(closest, bids, solve), [own.floor for own in bids], energy)


def _solve_linearised(energy: EnergyRows, needs: list[Need]) -> Planned:
    choices = first_choice(needs, energy)
    if choices[0].shedding.made and (bids := needs[0].bids).floor.any():  # rather turn a bus against the TSO
        choices = first_choice([needs[0]._replace(bids=replace(bids, reversible=True)), *needs[1:]], energy)
    feeders = [
        eliminate(need.feeder, need.per_bid, choice.shedding, choice.bids, need.tightening)
        for need, choice in zip(needs, choices, strict=True)
    ]
    return purchases_on(feeders, energy)


def later_bill(alone: Sequence[DsoSolution], energy: EnergyRows, bought_now: Floats) -> float:
    """What the rest of the window would cost the DSO alone from the levels left, for an hour of each period."""
    feeders = [dso.linear for dso in alone[1:]]
    needs = [Need(one.feeder, one.per_bid, offered(one.feeder), one.tightening + one.kept) for one in feeders]
    rest = energy.after_binding(alone[0].linear.block.bids, bought_now)
    choices = zip(rest.probabilities, first_choice(needs, rest), strict=True)
    return sum(share * float(choice.bids.price @ choice.bought) for share, choice in choices)
