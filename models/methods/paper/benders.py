"""The exogenous model, (3), by standard Benders decomposition: binaries in the master, and an LP below it."""

from dataclasses import dataclass
from math import inf

import numpy as np
import pyomo.core as pyo

from flexclear.models.formulation.problems import single_level_problem
from flexclear.models.methods.paper.reading import buying_nothing, read_purchases
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.solver.context import SolveContext
from flexclear.models.solver.from_pyomo import compile_model
from flexclear.models.solver.program import OutOfTime, Program, ProgramSolution, Solver
from flexclear.models.tolerances import allowed_gap
from flexclear.models.tso.linear_window import LinearWindow, Purchases


def solve(linear: LinearWindow, context: SolveContext) -> Purchases:
    """`linear` is the window as the exogenous TSO sees it: each feeder a load, with the rest of its bids for sale."""
    model = single_level_problem(linear)
    program, column_of = compile_model(model)
    found = standard_benders(program, context)
    if found.best is None:
        return buying_nothing(linear, found.lower_bound)
    values = found.best.values

    def value(variable: pyo.Var) -> float:
        return float(values[column_of[id(variable)]]) if id(variable) in column_of else 0.0

    return read_purchases(model, linear, value, found.lower_bound, found.finished)


@dataclass
class Decomposed:
    best: ProgramSolution | None = None
    lower_bound: float = -inf
    finished: bool = True
    optimality_cuts: int = 0
    feasibility_cuts: int = 0

    @property
    def upper_bound(self) -> float:
        return inf if self.best is None else self.best.objective

    @property
    def closed(self) -> bool:
        return self.best is not None and self.upper_bound - self.lower_bound <= allowed_gap(self.upper_bound) / 2


def standard_benders(program: Program, context: SolveContext) -> Decomposed:
    """With z the binaries and f(z) the LP's cost, which is convex, each round proposes ẑ and adds one cut:

    optimality    η ≥ f(ẑ) + r·(z − ẑ)    r: the LP's reduced costs of z
    feasibility   0 ≥ v(ẑ) + r·(z − ẑ)    v: the least violation of the rows that hold z, when the LP has no solution
    """
    dispatch = Solver(program)
    binaries = dispatch.integers
    dispatch.relax_integers()
    relaxed = dispatch.must_solve("the TSO's problem")
    if not len(binaries):
        context.log.record(relaxed.objective, relaxed.objective)
        return Decomposed(relaxed, relaxed.objective)

    # The first cut is the relaxation's, which bounds η. Costs in the master are counted from it, to keep them small.
    master, violation = (
        Solver(_master(program, binaries), gap=allowed_gap(0.0) / 4),
        Solver(_elastic(program, binaries)),
    )
    violation.relax_integers()
    _add_cut(master, relaxed, binaries, relaxed.objective, eta=1.0)
    found, tried = Decomposed(lower_bound=relaxed.objective), set()
    while not found.closed:
        try:
            proposal = master.must_solve("the Benders master", context.deadline.at)
        except OutOfTime:
            context.log.record(found.lower_bound, found.upper_bound)
            found.finished = False
            break
        found.lower_bound = min(max(found.lower_bound, relaxed.objective + proposal.bound), found.upper_bound)
        choice = np.round(proposal.values[:-1]) + 0.0
        fresh = not found.closed and choice.tobytes() not in tried  # one comes back only through rounding
        if fresh:
            tried.add(choice.tobytes())
            dispatch.set_bounds(binaries, choice, choice)
            if optimum := dispatch.solve():
                _add_cut(master, optimum, binaries, relaxed.objective, eta=1.0)
                found.optimality_cuts += 1
                found.best = optimum if optimum.objective < found.upper_bound else found.best
            else:
                violation.set_bounds(binaries, choice, choice)
                _add_cut(master, violation.must_solve("the least violation"), binaries, 0.0, eta=0.0)
                found.feasibility_cuts += 1
        context.log.record(min(found.lower_bound, found.upper_bound), found.upper_bound)
        if not fresh or context.deadline.passed:
            found.finished = found.closed or not context.deadline.passed
            break
    return found


def _add_cut(master: Solver, at: ProgramSolution, binaries: Ints, origin: float, eta: float) -> None:
    """eta·η − r·z ≥ objective − origin − r·ẑ."""
    slope: Floats = at.reduced_costs[binaries]
    least = at.objective - origin - float(slope @ at.values[binaries])
    master.add_row(np.arange(len(binaries) + 1), np.append(-slope, eta), least, inf)


def _master(program: Program, binaries: Ints) -> Program:
    """The binaries and then η, with the rows that hold nothing else."""
    rows, columns, values = program.entries()
    own = np.setdiff1d(rows, rows[~np.isin(columns, binaries)])
    kept = np.isin(rows, own)
    master = Program()
    master.binaries(len(binaries))
    master.columns(1, cost=1.0)
    master.rows(len(own), *program.row_table()[:, own])
    master.put(np.searchsorted(own, rows[kept]), np.searchsorted(binaries, columns[kept]), values[kept])
    return master


def _elastic(program: Program, binaries: Ints) -> Program:
    """The same rows, at the cost of how far those with a binary in them are broken."""
    rows, columns, _ = program.entries()
    linking = np.unique(rows[np.isin(columns, binaries)])
    elastic = Program()
    elastic.include(program, weight=0.0)
    elastic.soften(linking, cost=1.0, preference=0.0)
    return elastic
