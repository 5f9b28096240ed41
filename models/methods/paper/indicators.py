"""A Pyomo.GDP model in SCIP. Each disjunction becomes one binary and its indicator constraints, with no big-M."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import pyomo.core as pyo
import pyscipopt
from pyomo.gdp import Disjunction
from pyomo.repn import generate_standard_repn

from flexclear.models import tolerances
from flexclear.models.market.results import SolverError
from flexclear.models.solver.context import SolveContext
from flexclear.models.tolerances import allowed_gap

_SETTINGS = {
    "limits/absgap": allowed_gap(0.0) / 2,
    "limits/gap": tolerances.GAP_SHARE / 2,
    "numerics/feastol": tolerances.SCIP_FEASIBLE,
    # The multipliers are unbounded, so cutting planes and restarts cost more time than they save.
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 3,
    "presolving/maxrestarts": 0,
    # With probing, SCIP 10 proved a wrong optimum in about one random market in a hundred. Turning off either of the
    # other two cured some of those as well.
    "propagating/probing/maxprerounds": 0,
    "constraints/indicator/dualreductions": False,
    "presolving/donotmultaggr": True,
    # A start that gives only the binaries is to be completed.
    "heuristics/completesol/freq": 0,
    "heuristics/completesol/maxunknownrate": 1.0,
}
# The lower bound creeps up at thousands of nodes. It is stored when it has closed this share of the gap.
_STEP_WORTH_STORING = 0.02


@dataclass(frozen=True)
class Found:
    values: Mapping[int, float] | None  # by id() of the Pyomo variable; None if the deadline came before any
    lower_bound: float
    finished: bool


class Translation:
    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.scip = pyscipopt.Model()
        self.scip.hideOutput()
        self.variables: dict[int, pyscipopt.Variable] = {}
        self._start: list[tuple[pyscipopt.Variable, float]] = []  # of the variables that the model gives a value
        for constraint in model.component_data_objects(pyo.Constraint, active=True, descend_into=pyo.Block):
            body, low, high = self._linear(constraint.body), constraint.lb, constraint.ub
            self.scip.addCons(pyscipopt.ExprCons(body, lhs=low, rhs=high))
        for disjunction in model.component_data_objects(Disjunction, active=True):
            self._add_either_or(*disjunction.disjuncts)
        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        self.scip.setObjective(self._linear(objective.expr))
        if self._start:
            start = self.scip.createPartialSol()
            for variable, value in self._start:
                self.scip.setSolVal(start, variable, value)
            self.scip.addSol(start)

    def _add_either_or(self, first: Any, second: Any) -> None:
        first_holds = self._variable(first.binary_indicator_var)
        for disjunct in (first, second):
            for constraint in disjunct.component_data_objects(pyo.Constraint, active=True):
                body = self._linear(constraint.body)
                for sign, limit in ((1.0, constraint.ub), (-1.0, constraint.lb)):
                    if limit is not None:
                        self.scip.addConsIndicator(
                            sign * body <= sign * limit, first_holds, activeone=disjunct is first
                        )

    def _linear(self, expression: Any) -> pyscipopt.Expr:
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise SolverError("Only linear constraints can be passed to SCIP.")
        terms = zip(form.linear_coefs, form.linear_vars, strict=True)
        return pyscipopt.quicksum(float(times) * self._variable(of) for times, of in terms) + float(form.constant)

    def _variable(self, variable: pyo.Var) -> pyscipopt.Variable:
        if id(variable) not in self.variables:
            kind = "B" if variable.is_binary() else "C"
            self.variables[id(variable)] = self.scip.addVar(vtype=kind, lb=variable.lb, ub=variable.ub)
            if variable.value is not None:
                self._start.append((self.variables[id(variable)], float(variable.value)))
        return self.variables[id(variable)]


class _BoundRecorder(pyscipopt.Eventhdlr):
    EVENTS = pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND | pyscipopt.SCIP_EVENTTYPE.DUALBOUNDIMPROVED

    def __init__(self, context: SolveContext) -> None:
        self.context = context
        self.stored: tuple[float, float] | None = None

    def eventinit(self) -> None:
        self.model.catchEvent(self.EVENTS, self)

    def eventexit(self) -> None:
        self.model.dropEvent(self.EVENTS, self)

    def eventexec(self, event: Any) -> None:
        lower, upper = self.bounds()
        was_lower, was_upper = self.stored or (-inf, inf)
        to_close = upper - was_lower if upper < inf else 0.01 * abs(lower)
        if upper < was_upper or (lower > was_lower and lower - was_lower >= _STEP_WORTH_STORING * to_close):
            self.store()

    def bounds(self) -> tuple[float, float]:
        scip = self.model
        # While a new solution is being announced, getPrimalbound() still gives the one before.
        upper = scip.getSolObjVal(scip.getBestSol()) if scip.getNSols() else inf
        lower = scip.getDualbound()
        return (-inf if scip.isInfinity(abs(lower)) else min(lower, upper)), upper

    def store(self) -> None:
        if (bounds := self.bounds()) != self.stored:
            self.stored = bounds
            self.context.log.record(*bounds)


def solve_with_indicators(model: pyo.ConcreteModel, context: SolveContext) -> Found:
    translation, recorder = Translation(model), _BoundRecorder(context)
    scip = translation.scip
    scip.includeEventhdlr(recorder, "bounds", "stores the bounds as they improve")
    scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
    scip.setParams(_SETTINGS)
    if context.deadline.at < inf:
        scip.setParam("limits/time", max(context.deadline.at - time.time(), 0.0))
    try:
        scip.optimizeNogil()  # Prefect's heartbeat and the progress bar are other threads
    except Exception as error:  # pyscipopt has no class of its own
        raise SolverError(f"SCIP failed: {error}") from error
    status = scip.getStatus()
    if status == "userinterrupt":  # SCIP takes Ctrl-C for itself
        raise KeyboardInterrupt
    if status not in ("optimal", "gaplimit", "timelimit"):
        raise SolverError(f"SCIP ended with the status '{status}'.")
    recorder.store()
    lower, upper = recorder.bounds()
    values = {key: scip.getVal(variable) for key, variable in translation.variables.items()} if upper < inf else None
    return Found(values, lower, status != "timelimit")
