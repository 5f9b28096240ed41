"""From a Pyomo model to the arrays that HiGHS takes."""

from math import inf

import numpy as np
import pyomo.core as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from flexclear.models.solver.program import Program


def compile_model(model: pyo.ConcreteModel) -> tuple[Program, dict[int, int]]:
    """A linear Pyomo model as arrays, and the column of each of its variables by id()."""
    form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    program = Program()
    low, high = (
        [default if variable.bounds[side] is None else variable.bounds[side] for variable in form.columns]
        for side, default in enumerate((-inf, inf))
    )
    cost = form.c.toarray()[0] if form.c.shape[0] else 0.0
    columns = program.columns(len(low), low, high, cost, integer=[variable.is_integer() for variable in form.columns])
    program.constant = float(sum(form.c_offset))
    sides, rhs = np.array([int(row.bound_type) for row in form.rows]), np.array(form.rhs, dtype=float)
    rows = program.rows(len(rhs), np.where(sides <= 0, rhs, -inf), np.where(sides >= 0, rhs, inf))
    matrix = form.A.tocoo()
    program.put(rows[matrix.row], columns[matrix.col], matrix.data)
    return program, {id(variable): column for column, variable in enumerate(form.columns)}
