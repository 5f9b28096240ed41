"""A window as a Pyomo model, for users and for other solvers."""

import time
from math import inf

import pyomo.environ as pyo  # with the writers and solvers, which users of the model will want

from flexclear.models.clearing.ac_loop import AcLoop
from flexclear.models.clearing.designs import design_named
from flexclear.models.clearing.solve_linear import WindowSolution
from flexclear.models.dso.follower_lp import limit_prices
from flexclear.models.formulation.problems import embedded_problem, single_level_problem
from flexclear.models.market.window import Window
from flexclear.models.methods.registry import new_method
from flexclear.models.solver.context import Deadline, SolveContext


def formulate(window: Window, model: str, deadline_seconds: float = inf) -> tuple[pyo.ConcreteModel, WindowSolution]:
    """The TSO's problem, and the default method's solution of it.

    The window is cleared first, because the feeders' equations hold at the operating points that clearing settles on.
    """
    design = design_named(model)
    context = SolveContext(deadline=Deadline(time.time() + deadline_seconds))
    plan = AcLoop(window, design, new_method(design.methods[0]), context).run().plan
    if not design.foresees_dso:
        return single_level_problem(plan.linear), plan
    duals = {
        place: limit_prices(block, plan.tso_mw[place], plan.bought_mw[place])
        for place, block in plan.linear.blocks.items()
        if block.useful.any()
    }
    return embedded_problem(plan.linear, duals), plan
