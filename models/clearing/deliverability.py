"""Validation of bids against the feeder's limits."""

from collections.abc import Mapping
from operator import attrgetter

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.market.window import Feeder, Place
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.solver.jobs import JobRunner
from flexclear.models.solver.program import Program, Solver

Deliverable = tuple[float, str | None]


def deliverable(feeder: Feeder) -> list[Deliverable]:
    """For each bid, the most that it can deliver with other buses' bids free to help, and the limit that stops it."""
    return _deliverable_in(solve_dso_in_ac(feeder).linear)


def deliverable_by_place(feeders: Mapping[Place, LinearFeeder], jobs: JobRunner) -> dict[Place, list[Deliverable]]:
    """For feeders linearised at their DSOs' own purchases."""
    return jobs.run_cached("study", _deliverable_in, feeders, attrgetter("fingerprint"))


def _deliverable_in(linear: LinearFeeder) -> list[Deliverable]:
    block, limits = linear.block, limits_of(linear.feeder.grid)
    found: list[Deliverable] = [
        (float(mw), None if mw >= bid.quantity_mw - tolerances.NOISE_MW else "the shedding at its bus")
        for bid, mw in zip(block.bids, block.quantity, strict=True)
    ]
    if not len(block.h):
        return found
    program = Program()
    bought = program.columns(len(block.bids), high=block.quantity)
    program.constrain(block.G, bought, high=block.h)
    solver = Solver(program)
    for index in range(len(block.bids)):
        alone = np.where(bought == index, block.quantity, 0.0)
        if (block.G @ alone <= block.h).all():
            continue
        # A bid that is dearer than shedding will not be bought to help.
        no_help = block.opposed(alone) | (np.isin(bought, list(block.declined)) & (bought != index))
        solver.set_bounds(bought, 0.0, np.where(no_help, 0.0, block.quantity))
        solver.set_costs(-1.0 * (bought == index))
        optimum = solver.solve()
        if optimum is None:  # the feeder needs this bus turned the other way
            found[index] = (0.0, limits.name(linear.rows[(block.G @ alone - block.h).argmax()]))
        elif optimum.values[index] < block.quantity[index] - tolerances.BOUGHT_MW:
            found[index] = (
                max(float(optimum.values[index]), 0.0),
                limits.name(linear.rows[optimum.row_duals.argmin()]),
            )
    return found
