"""A window as a Pyomo model, for users and for other solvers."""

import time
from dataclasses import dataclass, replace
from math import inf

import numpy as np
import pyomo.environ as pyo  # with the writers and solvers, which users of the model will want

from flexclear.models.clearing.designs import design_for
from flexclear.models.clearing.margins.clear_twice import clear_with_margins
from flexclear.models.clearing.solve_linear import WindowSolution
from flexclear.models.dso.follower_lp import limit_prices
from flexclear.models.dso.joined.programs import reaction
from flexclear.models.formulation.dso_optimality import Duals
from flexclear.models.formulation.problems import dso_problems, embedded_problem, single_level_problem
from flexclear.models.market.window import Window
from flexclear.models.solver.context import Deadline, SolveContext


@dataclass(frozen=True, eq=False)
class Formulation:
    model: pyo.ConcreteModel
    solution: WindowSolution  # the default method's
    notes: tuple[str, ...]  # why the model may not be the one that AC power flow would confirm


def formulate(window: Window, model: str, deadline_seconds: float = inf) -> Formulation:
    """The TSO's problem under a design; or with no transmission, the DSOs' own.

    The window is cleared first, because the feeders' equations hold at the operating points that clearing settles on.
    """
    design = design_for(window, model)
    context = SolveContext(deadline=Deadline(time.time() + deadline_seconds))
    cleared = clear_with_margins(window, design, design.methods[0], context)
    checked = cleared.checked
    plan, notes = design.valued(checked.plan), list(cleared.clearing.notes)
    if context.deadline.passed:
        notes.append(
            "The deadline came while the window was being cleared, so its feeders may be linearised far from the "
            "optimum. Raise deadline_seconds for the exact model."
        )
    if not window.periods[0].has_transmission:
        problem = dso_problems(replace(plan.linear, feeders={at: dso.linear for at, dso in checked.alone.items()}))
    elif design.foresees_dso:
        problem = embedded_problem(plan.linear, _duals(plan))
    else:
        problem = single_level_problem(plan.linear)
    return Formulation(problem, plan, tuple(dict.fromkeys(notes)))


def _duals(plan: WindowSolution) -> Duals:
    linear, energy = plan.linear, {}
    limits = {
        place: limit_prices(block, plan.tso_mw[place], plan.bought_mw[place])
        for place, block in linear.separate.items()
        if block.useful.any()
    }
    for name, joined in linear.joined.items():
        places = linear.places_of(name)
        purchases = linear.stacked(name, plan.tso_mw), linear.stacked(name, plan.bought_mw)
        duals = -reaction(joined, *purchases).row_duals * joined.price_unit
        *by_period, energy[name] = np.split(duals, np.cumsum([len(block.h) for block in joined.blocks]))
        limits |= {
            at: own / share for at, own, share in zip(places, by_period, joined.energy.probabilities, strict=True)
        }
    return Duals(limits, energy)
