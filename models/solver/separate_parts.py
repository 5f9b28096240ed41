"""A mixed-integer program solved part by part, since the searches of its parts would multiply in one tree.

Some rows link the parts. Each is first replaced by its price in the LP, which gives a bound. If the parts' choices
leave those prices as they were, together they are the optimum. A row whose price they move does link them, and is put
back. So intervals are joined only by a ramp that binds, and feeders only by a line whose price they set.
"""

from dataclasses import replace
from math import inf

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flexclear.models import tolerances
from flexclear.models.network.grid import Flags, Floats, Ints, digest
from flexclear.models.solver.branch_and_bound import branch_and_bound
from flexclear.models.solver.program import Program, ProgramSolution, Solver

_MOST_PASSES = 8  # then every row is put back


def search_whole(program: Program, gap: float, deadline: float) -> ProgramSolution:
    solver = Solver(program)
    solver.relax_integers()
    found = branch_and_bound(solver, solver.must_solve("the TSO's problem"), gap, deadline)
    return found or Solver(program, presolve=True, gap=gap).must_solve("the TSO's problem", deadline)


class SeparateParts:
    """Remembers the parts of the last program, of which the next will have most again."""

    def __init__(self) -> None:
        self._known: dict[str, ProgramSolution] = {}

    def search(
        self, program: Program, solver: Solver, root: ProgramSolution, links: Ints, gap: float, deadline: float
    ) -> ProgramSolution:
        """The optimum to within `gap`. `solver` holds the program as an LP, of which `root` is the solution."""
        values = root.values[solver.integers]
        undecided = solver.integers[abs(values - np.round(values)) > tolerances.WHOLE_NUMBER]
        if not len(undecided):
            return root
        rows, columns, entries = program.entries()
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(program.height, program.width))
        priced = np.isin(np.arange(program.height), links)
        known, self._known = self._known, {}
        passes = 0
        while True:
            costs = program.column_table()[2] - (root.row_duals * priced) @ matrix
            parts = _parts(matrix, ~priced, undecided)
            chosen, bound, finished = root.values.copy(), root.objective, True
            for own_rows, own in parts:
                part, key = _part(program, matrix, costs, own_rows, own)
                found, share = self._known.get(key) or known.get(key), gap / 2 / len(parts)
                if found is None or found.objective - found.bound > share:
                    found = search_whole(part, share, deadline)
                self._known[key], chosen[own], finished = found, found.values, finished and found.finished
                bound += found.bound - costs[own] @ root.values[own]
            solver.fix_integers(chosen)
            optimum = solver.solve() if priced.any() else solver.must_solve("the TSO's problem")
            if optimum and (optimum.objective - bound <= gap or not finished or not priced.any()):
                return replace(optimum, bound=min(bound, optimum.objective), finished=finished)
            moved = priced & (abs(optimum.row_duals - root.row_duals) > tolerances.HIGHS_PRICED) if optimum else priced
            passes += 1
            priced &= ~moved & (moved.any() and passes < _MOST_PASSES)


def _parts(matrix: sparse.csr_array, kept: Flags, undecided: Ints) -> list[tuple[Ints, Ints]]:
    """The rows and columns that these rows join to each undecided column."""
    rows, cells = np.flatnonzero(kept), matrix[kept].tocoo()
    size = len(rows) + (width := matrix.shape[1])
    graph = sparse.coo_array((np.ones(cells.nnz), (cells.row + width, cells.col)), shape=(size, size))
    _, part = connected_components(graph, directed=False)
    return [(rows[part[width:] == one], np.flatnonzero(part[:width] == one)) for one in np.unique(part[undecided])]


def _part(program: Program, matrix: sparse.csr_array, costs: Floats, rows: Ints, columns: Ints) -> tuple[Program, str]:
    part = Program()
    low, high, _, _, integer = program.column_table()[:, columns]
    # A price can leave an unbounded column a cost that is below 0 only through rounding.
    cost = np.where((high == inf) & (abs(costs[columns]) <= tolerances.HIGHS_PRICED), 0.0, costs[columns])
    own = part.columns(len(columns), low, high, cost, integer=integer)
    part.constrain(matrix[rows][:, columns], own, *program.row_table()[:, rows])
    return part, digest(part.column_table(), part.row_table(), *part.entries())
