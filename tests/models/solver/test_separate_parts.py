"""A program solved part by part, against SciPy on the whole."""

from math import inf

import numpy as np
import pytest
from scipy import optimize, sparse

from flexclear.models.solver import separate_parts
from flexclear.models.solver.program import Program, Solver


def stepped_supplies(rng, periods, ramp):
    """Each period buys from four suppliers with a minimum and a fixed charge, or from a dear unit that ramps."""
    program, links = Program(), []
    unit = program.columns(periods, high=50.0, cost=30.0)
    for period in range(periods):
        size = rng.uniform(2, 6, 4)
        on, mw = (
            program.columns(4, high=1.0, cost=rng.uniform(5, 30, 4), integer=True),
            program.columns(4, cost=rng.uniform(5, 25, 4)),
        )
        program.each((mw, 1.0), (on, -size), high=0.0)
        program.each((mw, 1.0), (on, -0.7 * size), low=0.0)
        demand = rng.uniform(0.3, 1.2) * size.sum()
        links.append(program.constrain(np.ones((1, 5)), np.append(mw, unit[period]), demand, demand))
    links.append(program.each((unit[1:], 1.0), (unit[:-1], -1.0), low=-ramp, high=ramp))
    return program, np.concatenate(links)


def by_scipy(program):
    low, high, cost, _, integer = program.column_table()
    rows, columns, values = program.entries()
    limits = optimize.LinearConstraint(sparse.csr_array((values, (rows, columns))), *program.row_table())
    return optimize.milp(
        cost, integrality=integer, bounds=(low, high), constraints=limits, options={"mip_rel_gap": 0}
    ).fun


def in_parts(program, links, parts=None):
    solver = Solver(program)
    solver.relax_integers()
    return (parts or separate_parts.SeparateParts()).search(program, solver, solver.solve(), links, 1e-4, inf)


@pytest.fixture
def widths(monkeypatch):
    """Of the programs that are searched whole."""
    seen, search = [], separate_parts.search_whole
    monkeypatch.setattr(
        separate_parts, "search_whole", lambda part, *rest: seen.append(part.width) or search(part, *rest)
    )
    return seen


@pytest.mark.parametrize("ramp", [0.3, 1.5, 100.0])
def test_the_optimum_is_that_of_the_whole(ramp, widths):
    for seed in range(6):
        program, links = stepped_supplies(np.random.default_rng(seed), 5, ramp)
        found, expected = in_parts(program, links), by_scipy(program)
        assert found.objective == pytest.approx(expected, abs=1e-4)
        assert expected - 1e-4 <= found.bound <= expected + 1e-6
    assert (max(widths) > 9) == (ramp < 100)  # a period has 9 columns


def test_a_part_that_comes_again_is_not_searched_again(widths):
    program, links = stepped_supplies(np.random.default_rng(0), 40, 100.0)
    parts = separate_parts.SeparateParts()
    first, searched = in_parts(program, links, parts), len(widths)
    assert in_parts(program, links, parts).objective == first.objective
    assert len(widths) == searched > 20
