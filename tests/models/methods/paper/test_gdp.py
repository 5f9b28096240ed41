from collections import Counter

import pyomo.core as pyo
import pytest
from pyomo.gdp import Disjunction
from support.agreement import seen_by
from support.random_markets import random_window

from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.market.results import MethodError, SolverError
from flexclear.models.methods import registry
from flexclear.models.methods.paper.gdp import disjunctive_problem
from flexclear.models.methods.paper.indicators import Translation, solve_with_indicators
from flexclear.models.solver.context import SolveContext


def test_scip_gets_the_whole_network_and_indicators_on_unbounded_multipliers():
    linear = seen_by("embedded", random_window(4, lossy=True))
    model = disjunctive_problem(linear)
    place = next(place for place, block in linear.blocks.items() if block.useful.any())
    feeder = model.market[place]
    assert len(feeder.state) == len(feeder.node_balance) == 2 * 4  # θ and v² at every bus but the head
    assert len(feeder.limits) > len(linear.blocks[place].h)
    multipliers = [*feeder.limit_price.values(), *feeder.rent.values(), *feeder.loss.values()]
    assert all(multiplier.ub is None for multiplier in multipliers)

    scip = Translation(model).scip
    disjunctions = len(list(model.component_data_objects(Disjunction)))
    assert disjunctions >= len(multipliers) > 0
    assert Counter(constraint.getConshdlrName() for constraint in scip.getConss())["indicator"] == 2 * disjunctions
    assert scip.getNBinVars() == disjunctions


def either_or(most):
    """The optimum lies far beyond any usual big-M."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(1, None))
    model.choice = Disjunction(expr=[[model.y <= 0], [model.x == 3e7, pyo.inequality(2, model.y, 5)]])
    model.cost = pyo.Objective(expr=model.x - model.y + 7)
    return model


def test_equalities_ranges_and_constants_are_translated():
    model, context = either_or(None), SolveContext()
    found = solve_with_indicators(model, context)
    assert (found.values[id(model.x)], found.values[id(model.y)]) == pytest.approx((3e7, 5))
    assert context.log.rounds[-1].upper_bound == pytest.approx(3e7 + 2, abs=1e-6, rel=0)


def test_no_solution_is_an_error():
    with pytest.raises(SolverError, match="infeasible"):
        solve_with_indicators(either_or(10), SolveContext())


def test_without_scip_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setattr(registry, "find_spec", lambda name: None)
    with pytest.raises(MethodError, match="pip install pyscipopt"):
        DESIGNS["embedded"].method_name("gdp")
