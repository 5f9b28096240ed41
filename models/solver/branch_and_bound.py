"""Branch and bound on a warm LP, for programs that are large but have few binaries.

HiGHS's own search spends longer on presolve and cuts than such a program's whole tree takes.
"""

import heapq
import time
from dataclasses import replace
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.solver.program import ProgramSolution, Solver

_MOST_NODES = 400


def branch_and_bound(solver: Solver, root: ProgramSolution, gap: float, deadline: float) -> ProgramSolution | None:
    """The optimum to within `gap`, from a solver whose integers are relaxed. None if it is not found quickly."""
    columns = solver.integers
    best: ProgramSolution | None = None
    queue = [(root.objective, 0, solver.low[columns], solver.high[columns])]
    nodes, bound = 0, inf
    while queue:
        parent_bound, _, low, high = heapq.heappop(queue)
        while True:  # dive, so that each LP is one step from the last
            if best and parent_bound >= best.objective - gap:
                bound = min(bound, parent_bound)
                break
            if (nodes := nodes + 1) > _MOST_NODES or time.time() >= deadline:
                return None
            solver.set_bounds(columns, low, high)
            if (optimum := root if nodes == 1 else solver.solve()) is None:
                break
            parent_bound, values = optimum.objective, optimum.values[columns]
            distance = abs(values - np.round(values))
            if distance.max() <= tolerances.WHOLE_NUMBER:
                best = optimum if best is None or optimum.objective < best.objective else best
                break
            # Of a block's segments, settling the likeliest says most.
            choice = np.where(distance > tolerances.WHOLE_NUMBER, values, -1).argmax()
            off_high, low, off_low = high.copy(), low.copy(), low
            off_high[choice], low[choice] = 0.0, 1.0
            heapq.heappush(queue, (parent_bound, nodes, off_low, off_high))
    return None if best is None else replace(best, bound=min(bound, best.objective))
