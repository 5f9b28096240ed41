"""Linear and mixed-integer programs as arrays, solved by HiGHS.

Blocks use this and not Pyomo, because they are solved in threads, thousands of times a day.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from typing import Any, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.market.results import SolverError
from flexclear.models.network.grid import Floats, Ints

Matrix: TypeAlias = Floats | sparse.csr_array

_Status = highspy.HighsModelStatus
_NO_SOLUTION = (_Status.kInfeasible, _Status.kObjectiveBound)

_LP_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,  # blocks are shared out between processes instead
    "presolve": "off",
    "primal_feasibility_tolerance": tolerances.HIGHS_PRIMAL,
    "dual_feasibility_tolerance": tolerances.HIGHS_DUAL,
}
_MIP_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": tolerances.HIGHS_GAP,
    "mip_feasibility_tolerance": tolerances.HIGHS_MIXED,
    # Heuristics cost small programs more time than they save.
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}
# Unscaled, since HiGHS's scaling makes much of a large grid's tiniest shares; and then by the primal method.
_OTHER_PATHS = ("simplex_scale_strategy", 0), ("simplex_strategy", 4)

_LONGEST_LP_SECONDS = 300.0  # where there is no deadline, as in `check`
_LONGEST_SEARCH_SECONDS = 3600.0
_stop_at: ContextVar[float] = ContextVar("stop_at", default=inf)


class OutOfTime(SolverError):
    """The deadline came before any solution."""


@contextmanager
def solves_end_by(at: float) -> Iterator[None]:
    """No solve in this context runs past a time.time(). Nothing else can stop one, since it is native code."""
    token = _stop_at.set(min(at, _stop_at.get()))
    try:
        yield
    finally:
        _stop_at.reset(token)


def solves_end() -> float:
    """The limit in force, to be passed on to another process."""
    return _stop_at.get()


def _spread(values: ArrayLike, count: int) -> Floats:
    spread = np.empty(count)
    spread[:] = values
    return spread


def _joined(parts: list, dtype: type = float) -> np.ndarray:
    return np.concatenate(parts).astype(dtype, copy=False) if parts else np.empty(0, dtype)


class Program:
    """Minimise cost·x + constant, built up a group of columns or rows at a time.

    `preference` is a second objective, which chooses among equally cheap solutions.
    """

    def __init__(self) -> None:
        self.width = 0
        self.height = 0
        self.constant = 0.0
        self._columns: list[Floats] = []  # each 5 × n: low, high, cost, preference, integer
        self._limits: list[Floats] = []  # each 2 × m
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def columns(
        self,
        count: int,
        low: ArrayLike = 0.0,
        high: ArrayLike = inf,
        cost: ArrayLike = 0.0,
        preference: ArrayLike = 0.0,
        integer: ArrayLike = False,
    ) -> Ints:
        table = np.empty((5, count))
        table[0], table[1], table[2], table[3], table[4] = low, high, cost, preference, integer
        self._columns.append(table)
        self.width += count
        return np.arange(self.width - count, self.width)

    def binaries(self, count: int) -> Ints:
        return self.columns(count, high=1.0, integer=True)

    def rows(self, count: int, low: ArrayLike = -inf, high: ArrayLike = inf) -> Ints:
        table = np.empty((2, count))
        table[0], table[1] = low, high
        self._limits.append(table)
        self.height += count
        return np.arange(self.height - count, self.height)

    def put(self, rows: Ints, columns: Ints, values: ArrayLike) -> None:
        """One entry for each pair of row and column. Entries in one place add up."""
        self._entries.append((rows, columns, _spread(values, len(rows))))

    def put_matrix(self, rows: Ints, columns: Ints, matrix: Matrix) -> None:
        if isinstance(matrix, np.ndarray):
            down, across = np.nonzero(matrix)
            self._entries.append((rows[down], columns[across], matrix[down, across]))
        else:
            cells = matrix.tocoo()
            self._entries.append((rows[cells.row], columns[cells.col], cells.data))

    def constrain(self, matrix: Matrix, columns: Ints, low: ArrayLike = -inf, high: ArrayLike = inf) -> Ints:
        """low ≤ matrix·x[columns] ≤ high."""
        rows = self.rows(matrix.shape[0], low, high)
        self.put_matrix(rows, columns, matrix)
        return rows

    def each(self, *terms: tuple[Ints, ArrayLike], low: ArrayLike = -inf, high: ArrayLike = inf) -> Ints:
        """One row for each position: low ≤ Σ coefficient·x[columns] ≤ high."""
        rows = self.rows(len(terms[0][0]), low, high)
        for columns, coefficients in terms:
            self.put(rows, columns, coefficients)
        return rows

    def soften(self, rows: Ints, cost: ArrayLike, preference: float) -> Ints:
        """Let these rows be passed either way, at a cost for each unit. Returns the slack columns."""
        slack = self.columns(2 * len(rows), cost=cost, preference=preference)
        self.put(np.tile(rows, 2), slack, np.repeat([1.0, -1.0], len(rows)))
        return slack

    def include(self, other: "Program", weight: float = 1.0) -> int:
        """Add another program beside this one, with its costs weighted. Returns where its columns start."""
        first = self.width
        table = other.column_table().copy()
        table[2] *= weight
        rows, columns, values = other.entries()
        self._columns.append(table)
        self._limits.append(other.row_table())
        self._entries.append((rows + self.height, columns + first, values))
        self.width += other.width
        self.height += other.height
        self.constant += weight * other.constant
        return first

    def column_table(self) -> Floats:
        """Low, high, cost, preference and integer, by column. Changes to it change the program."""
        if len(self._columns) != 1:
            self._columns = [np.concatenate([np.empty((5, 0)), *self._columns], axis=1)]
        return self._columns[0]

    def row_table(self) -> Floats:
        if len(self._limits) != 1:
            self._limits = [np.concatenate([np.empty((2, 0)), *self._limits], axis=1)]
        return self._limits[0]

    def entries(self) -> tuple[Ints, Ints, Floats]:
        if len(self._entries) != 1:
            rows, columns, values = ([entry[part] for entry in self._entries] for part in range(3))
            self._entries = [(_joined(rows, np.int64), _joined(columns, np.int64), _joined(values))]
        return self._entries[0]


@dataclass(frozen=True, eq=False)
class ProgramSolution:
    values: Floats
    objective: float
    bound: float  # proven; below the objective only for a mixed-integer program
    row_duals: Floats  # the change in the objective for one unit more on the right-hand side
    reduced_costs: Floats
    finished: bool = True  # False if the deadline cut the search short


class Solver:
    """A program loaded into HiGHS. Changes are solved from the last basis.

    `dearest` is a cost that no solution can pass. An LP whose bound passes it is infeasible, which the simplex method
    may otherwise never prove. `edited` says that the matrix will change between solves.
    """

    def __init__(
        self,
        program: Program,
        *,
        presolve: bool = False,
        gap: float | None = None,
        dearest: float = inf,
        edited: bool = False,
    ) -> None:
        self.low, self.high, cost, self.preference, integer = program.column_table().copy()
        self.row_low, self.row_high = program.row_table().copy()
        self.integers = np.flatnonzero(integer)
        self.constant = program.constant
        self._mixed = bool(len(self.integers))
        # The public class has reference cycles, which keep a solver from being freed. So highspy is pinned.
        self._highs: Any = highspy._Highs()  # type: ignore[attr-defined]
        options = _LP_OPTIONS | (_MIP_OPTIONS if self._mixed else {})
        options |= ({"presolve": "on"} if presolve else {}) | ({"mip_abs_gap": gap} if gap else {})
        options |= {"objective_bound": dearest} if dearest < inf else {}
        options |= {"simplex_dual_edge_weight_strategy": 0} if edited else {}  # each edit would lose the weights
        for name, value in options.items():
            self._check(self._highs.setOptionValue(name, value), f"the option {name}")

        rows, columns, values = program.entries()
        cells, cell = np.unique(columns * max(program.height, 1) + rows, return_inverse=True)
        starts = np.searchsorted(cells, np.arange(program.width) * max(program.height, 1))
        matrix = (starts.astype(np.int32), (cells % max(program.height, 1)).astype(np.int32), np.bincount(cell, values))
        sizes = (program.width, program.height, len(cells))
        form = (int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0)
        arrays: list[Any] = [cost, self.low, self.high, self.row_low, self.row_high, *matrix, integer.astype(np.int32)]
        self._check(self._highs.passModel(*sizes, *form, *arrays), "a program")

    @staticmethod
    def _check(status: highspy.HighsStatus, what: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS refused {what}.")

    def set_costs(self, costs: Floats) -> None:
        self._check(self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs), "costs")

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        self.low[columns], self.high[columns] = low, high
        changed = (columns.astype(np.int32), self.low[columns], self.high[columns])
        self._check(self._highs.changeColsBounds(len(columns), *changed), "bounds")

    def set_limits(self, rows: Ints, low: ArrayLike, high: ArrayLike) -> None:
        self.row_low[rows], self.row_high[rows] = low, high
        changed = (rows.astype(np.int32), self.row_low[rows], self.row_high[rows])
        self._check(self._highs.changeRowsBounds(len(rows), *changed), "limits")

    def set_all(self, low: Floats, high: Floats, row_low: Floats, row_high: Floats) -> None:
        """Bounds and limits, of which few differ from the last."""
        columns = np.flatnonzero((low != self.low) | (high != self.high))
        rows = np.flatnonzero((row_low != self.row_low) | (row_high != self.row_high))
        self.set_bounds(columns, low[columns], high[columns])
        self.set_limits(rows, row_low[rows], row_high[rows])

    def set_row(self, row: int, columns: Ints, values: Floats) -> None:
        self.set_entries(np.full(len(columns), row), columns, values)

    def set_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._check(self._highs.changeCoeff(*entry), "a coefficient")

    def add_row(self, columns: Ints, values: Floats, low: float, high: float) -> None:
        self.row_low, self.row_high = np.append(self.row_low, low), np.append(self.row_high, high)
        self._check(self._highs.addRow(low, high, len(columns), columns.astype(np.int32), values), "a row")

    def add_columns(self, rows: Ints, entries: Floats) -> Ints:
        """One for each row of `entries`: not negative, and at no cost."""
        count, (own, at) = len(entries), np.nonzero(entries)
        nothing, most = np.zeros(count), np.full(count, inf)
        self.low, self.high = np.append(self.low, nothing), np.append(self.high, most)
        matrix = np.searchsorted(own, np.arange(count)).astype(np.int32), rows[at].astype(np.int32), entries[own, at]
        self._check(self._highs.addCols(count, nothing, nothing, most, len(own), *matrix), "columns")
        return np.arange(len(self.low) - count, len(self.low))

    def relax_integers(self) -> None:
        if self._mixed:
            columns, kinds = self.integers.astype(np.int32), np.zeros(len(self.integers), dtype=np.uint8)
            self._check(self._highs.changeColsIntegrality(len(kinds), columns, kinds), "integers")
            self._mixed = False

    def fix_integers(self, values: Floats) -> None:
        """Turn the program into the LP that has these choices."""
        chosen = np.round(values[self.integers])
        self.relax_integers()
        self.set_bounds(self.integers, chosen, chosen)

    def solve(self, deadline: float = inf) -> ProgramSolution | None:
        """The optimum, or None if the program is infeasible.

        `deadline` is a time.time(), and binds only a search: its best solution must then still be finished by LPs.
        """
        highs = self._highs
        if not len(self.low):
            feasible = (self.row_low <= tolerances.HIGHS_NOISE).all() and (
                self.row_high >= -tolerances.HIGHS_NOISE
            ).all()
            nothing = np.empty(0)
            return (
                ProgramSolution(nothing, self.constant, self.constant, np.zeros(len(self.row_low)), nothing)
                if feasible
                else None
            )
        longest = _LONGEST_SEARCH_SECONDS if self._mixed else _LONGEST_LP_SECONDS
        status = self._run(min(time.time() + longest, deadline if self._mixed else inf, _stop_at.get()))
        if status in _NO_SOLUTION:
            return None
        finished = status == _Status.kOptimal
        if not finished and status != _Status.kTimeLimit:
            raise SolverError(f"HiGHS ended with the status '{highs.modelStatusToString(status)}'.")
        solution = highs.getSolution()
        objective = highs.getObjectiveValue() + self.constant
        if not finished and not (self._mixed and solution.value_valid and objective < inf):
            raise OutOfTime("The time ran out before the solver had a solution.")
        values = np.array(solution.col_value)
        if self._mixed:
            bound = min(objective, highs.getInfoValue("mip_dual_bound")[1] + self.constant)
            return ProgramSolution(values, objective, bound, np.empty(0), np.empty(0), finished)
        return ProgramSolution(values, objective, objective, np.array(solution.row_dual), np.array(solution.col_dual))

    def _run(self, until: float) -> highspy.HighsModelStatus:
        highs = self._highs
        status = self._run_once(until)
        if status == _Status.kNotset:
            # HiGHS has one pool of threads, and refuses any other size than that of the first run, which may have been
            # our caller's. 0 takes the pool as it is.
            highs.setOptionValue("threads", 0)
            status = self._run_once(until)
        other_presolve = "presolve", "on" if highs.getOptionValue("presolve")[1] == "off" else "off"
        for option in (other_presolve, *_OTHER_PATHS):  # numerical trouble usually passes on another, from no basis
            if status in (_Status.kOptimal, _Status.kTimeLimit, *_NO_SOLUTION):
                break
            highs.clearSolver()
            highs.setOptionValue(*option)
            status = self._run_once(until)
        return status

    def _run_once(self, until: float) -> highspy.HighsModelStatus:
        highs = self._highs
        spent = 0.0 if self._mixed else highs.getRunTime()  # an LP's clock runs on from the solves before it
        highs.setOptionValue("time_limit", spent + max(until - time.time(), 0.0))
        highs.run()
        return highs.getModelStatus()

    def must_solve(self, what: str, deadline: float = inf) -> ProgramSolution:
        """For a program that always has a solution."""
        optimum = self.solve(deadline)
        if optimum is None:
            raise SolverError(f"HiGHS found no solution to {what}.")
        return optimum

    def break_ties(self, optimum: ProgramSolution) -> Floats:
        """Of an LP's cheapest solutions, the one of least preference. The solver is spent afterwards."""
        held = np.flatnonzero(abs(optimum.reduced_costs) > tolerances.HIGHS_PRICED)
        tight = np.flatnonzero(abs(optimum.row_duals) > tolerances.HIGHS_PRICED)
        if len(held) + len(tight) >= len(self.low):  # nothing outside the basis is free to move
            return optimum.values
        limits = np.where(optimum.row_duals > 0, self.row_low, self.row_high)[tight]
        tight, limits = tight[np.isfinite(limits)], limits[np.isfinite(limits)]
        self.set_bounds(held, optimum.values[held], optimum.values[held])
        self.set_limits(tight, limits, limits)
        self.set_costs(self.preference)
        preferred = self.solve()
        return (preferred or optimum).values

    def dual_ray(self) -> Floats | None:
        """Multipliers of the rows that prove the last LP infeasible."""
        _, exists, ray = self._highs.getDualRay()
        return np.array(ray) if exists and np.any(ray) else None

    def basis(self) -> tuple[Ints, Ints]:
        """The basic columns, and the rows held at a limit. They are as many."""
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic
        return (
            np.flatnonzero([status == basic for status in basis.col_status]),
            np.flatnonzero([status != basic for status in basis.row_status]),
        )
