"""What holds for every solve, whatever is solved."""

import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from support.random_markets import chain, make_grid, make_network, make_unit, random_window

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.fallback import follow_plan
from flexclear.models.solver import program
from flexclear.models.solver.program import OutOfTime, Program, Solver, solves_end_by


def packing(integer):
    rng, problem = np.random.default_rng(0), Program()
    weights = rng.integers(1, 99, (6, 60)).astype(float)
    problem.constrain(weights, problem.columns(60, 0, 1, -rng.random(60), integer=integer), *[weights.sum(1) // 2] * 2)
    return problem


@pytest.mark.parametrize("integer", [False, True])
def test_a_solve_stops_when_its_time_is_up(integer):
    with solves_end_by(time.time()), solves_end_by(time.time() + 1000), pytest.raises(OutOfTime):
        Solver(packing(integer)).solve()


@pytest.mark.parametrize(("integer", "limit"), [(False, "_LONGEST_LP_SECONDS"), (True, "_LONGEST_SEARCH_SECONDS")])
def test_a_solve_with_no_deadline_has_a_limit_too(monkeypatch, integer, limit):
    monkeypatch.setattr(program, limit, 0.0)
    with pytest.raises(OutOfTime):
        Solver(packing(integer)).solve()


def test_an_lp_is_finished_after_the_deadline_of_the_search():
    assert Solver(packing(integer=False)).solve(deadline=time.time() - 1).finished


def test_an_lp_that_must_cost_more_than_any_solution_can_is_infeasible():
    least = Solver(packing(integer=False)).solve().objective
    assert Solver(packing(integer=False), dearest=least + 1).solve().objective == pytest.approx(least)
    assert Solver(packing(integer=False), dearest=least - 0.1).solve() is None


def test_a_program_that_has_run_highs_on_several_threads_can_go_on_to_clear():
    script = """
import highspy
from flexclear.models.solver.program import Program, Solver

def their_own():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 3)
    highs.minimize(highs.addVariable(lb=7))
    print(highs.getObjectiveValue())

their_own()
for integer in (False, True):
    program = Program()
    program.each((program.columns(1, cost=1.0, integer=integer), 2.0), low=3.0)
    print(Solver(program).solve().objective)
their_own()
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["7.0", "1.5", "2.0", "7.0"]


def test_the_last_fallback_needs_no_solver(monkeypatch):
    window = random_window(3, periods=1, lossy=True)
    monkeypatch.setattr(program.highspy, "_Highs", None)
    clearing = follow_plan(window, {}, {}, {})
    demand = window.periods[0].transmission.load_mw.sum() + sum(one.p_mw for one in clearing.exchanges)
    assert sum(clearing.binding.dispatch_mw.values()) == pytest.approx(demand)


@pytest.mark.parametrize("most_mvar", [99.0, 10.0])
def test_the_fallbacks_voltages_are_a_linear_power_flow(most_mvar):
    grid = make_grid("transmission", 3, [(1, 2, 0, 0.1, None), (2, 3, 0, 0.1, None)], (0.98, 1.1))
    network = replace(make_network(grid, [0, 10, 0]), load_mvar=np.array([0, 40.0, 0]))
    window = chain([(network, [make_unit("G1", 1, 99, 10), make_unit("G3", 3, 99, 20, q_max_mvar=most_mvar)], [])])
    fallback = follow_plan(window, {}, {}, {})
    # v² falls by 2·x·Q along a branch. Each unit gives 20 Mvar, unless G3 stops at 10.
    squares = [1, 0.96, 1] if most_mvar > 20 else [1, 0.94, 0.96]
    assert fallback.after[0].v_pu == pytest.approx(np.sqrt(squares))
    assert {one.kind for one in fallback.violations} == {"undervoltage"}
    assert clear(window).secure
