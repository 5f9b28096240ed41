"""The DSO's problem (5), and the patterns on which its solution keeps one form."""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_proportions, chosen_bounds
from flexclear.models.dso.block import Block
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.network.grid import Flags, Floats, Ints, digest
from flexclear.models.solver.program import Program, ProgramSolution, Solver


def _dso_problem(block: Block | JoinedBlock, held: Floats, h: Floats) -> Solver:
    """The cheapest u ≥ held within the limits. `held` is the floor and what the TSO bought."""
    program = Program()
    most = np.where(block.closed_to_dso, held, np.maximum(block.ceiling, held))
    bought = program.columns(len(held), held, most, block.dso_price, 1 + block.rank)
    program.constrain(block.G, bought, high=h)
    return Solver(program)


def solve_dso_lp(block: Block | JoinedBlock, held: Floats) -> Floats | None:
    """All that is bought once the DSO has added to `held`, or None if it cannot keep within its limits."""
    if (block.G @ held <= block.h + tolerances.ROW_KEPT).all():
        return held
    solver = _dso_problem(block, held, block.h)
    optimum = solver.solve()
    return None if optimum is None else np.clip(solver.break_ties(optimum), held, None)


def solve_dso_lp_with_duals(block: Block | JoinedBlock, held: Floats, claimed: Floats) -> ProgramSolution:
    """The DSO's optimum with its duals. `claimed` is a u that is feasible but for rounding, and is admitted."""
    h = np.maximum(block.h, block.G @ claimed + tolerances.ROW_ADMITTED)
    return _dso_problem(block, held, h).must_solve("the DSO's problem")


@dataclass(frozen=True, eq=False)
class Pattern:
    """A polyhedron of u on which the DSO is optimal throughout: low ≤ u ≤ high, with some rows tight."""

    low: Floats
    high: Floats
    tight: Flags
    by_tso: Flags  # the bids of which the TSO buys all that is bought; the DSO buys the others

    @cached_property
    def key(self) -> str:
        return digest(self.low, self.high, self.tight, self.by_tso)

    def cost(self, block: Block, bought: Floats) -> float:
        """For an hour, with any compensation."""
        own = (block.price * self.by_tso) @ (bought - block.floor)
        return float(max(own, block.price @ bought - block.alone_bill))

    def program(self, block: Block) -> tuple[Program, Ints]:
        """What the TSO pays for an hour, over the pattern; and the columns of u."""
        program = Program()
        price = block.price * self.by_tso
        bought = program.columns(len(block.bids), self.low, self.high, price, 2 + self.by_tso + block.rank)
        program.constant = -float(price @ block.floor)
        program.constrain(block.G, bought, np.where(self.tight, block.h, -inf), block.h)
        add_proportions(program, bought, block)
        if block.alone_bill < inf:
            billed, allowed = block.billed(self.by_tso)
            program.constrain(
                np.append(billed, -1.0)[None], np.append(bought, program.columns(1, cost=1.0)), high=allowed
            )
        return program, bought


def pattern_of(block: Block, reduced: Floats, tight: Flags, bought: Floats) -> Pattern:
    """The pattern of the DSO's reduced costs and priced rows, with the choices of `bought`.

    Where its reduced cost is not positive, the DSO buys whatever the TSO leaves, so the TSO buys only to be paid.
    """
    wanted = ~block.closed_to_dso & (reduced <= tolerances.ZERO_DUAL)
    low, high = chosen_bounds(block, bought, free=wanted)
    used_up = wanted & (reduced < -tolerances.ZERO_DUAL)
    low[used_up] = high[used_up] = block.ceiling[used_up]
    return Pattern(low, high, tight, ~wanted | (block.price < 0))


def pattern_of_duals(block: Block, dso: ProgramSolution, bought: Floats) -> Pattern:
    return pattern_of(block, block.dso_price - dso.row_duals @ block.G, dso.row_duals < -tolerances.ZERO_DUAL, bought)


def _dso_at(block: Block, tso_mw: Floats, bought: Floats) -> tuple[ProgramSolution, Floats]:
    held = np.clip(block.floor + tso_mw, block.floor, block.ceiling)
    bought = np.where(block.closed_to_dso, held, np.clip(bought, held, block.ceiling))
    return solve_dso_lp_with_duals(block, held, bought), bought


def pattern_at(block: Block, tso_mw: Floats, bought: Floats) -> Pattern:
    """The pattern that holds some purchases: x, and u with the DSO's reaction in it."""
    return pattern_of_duals(block, *_dso_at(block, tso_mw, bought))


def limit_prices(block: Block, tso_mw: Floats, bought: Floats) -> Floats:
    """What one more unit of each row would save the DSO there, per hour."""
    return -_dso_at(block, tso_mw, bought)[0].row_duals * block.price_unit


@dataclass(frozen=True, eq=False)
class CostPoint:
    """An outcome that the TSO can really have."""

    w: float
    cost: float  # for an hour
    pattern: Pattern


class Compensation:
    """The last column and row of an LP over u that serves for one pattern after another, if the block has any."""

    def __init__(self, program: Program, bought: Ints, block: Block) -> None:
        self._block, self._bought = block, bought
        self._row = program.each((program.columns(int(block.alone_bill < inf)), -1.0))

    def set_costs(self, solver: Solver, costs: Floats, cost_weight: float, by_tso: Flags) -> None:
        """Those of u, and its own."""
        if len(self._row):
            billed, allowed = self._block.billed(by_tso)
            solver.set_row(int(self._row[0]), self._bought, billed)
            solver.set_limits(self._row, -inf, allowed)
            costs = np.append(costs, cost_weight)
        solver.set_costs(costs)


class PatternSearch:
    """One LP, kept warm, for subproblems on any of a block's patterns."""

    def __init__(self, block: Block) -> None:
        self._block = block
        program = Program()
        self._bought = program.columns(len(block.bids))
        self._rows = program.constrain(np.vstack([block.G, block.a]), self._bought)
        add_proportions(program, self._bought, block)
        self._compensation = Compensation(program, self._bought, block)
        self._solver = Solver(program)

    def best(self, pattern: Pattern, cost_weight: float, price: float, low: float, high: float) -> CostPoint | None:
        """The point of least cost_weight·cost + price·w with w between low and high, or within rounding of them."""
        block, solver = self._block, self._solver
        solver.set_bounds(self._bought, pattern.low, pattern.high)
        costs = cost_weight * block.price * pattern.by_tso + price * block.a
        self._compensation.set_costs(solver, costs, cost_weight, pattern.by_tso)
        for leeway in (0.0, tolerances.SAME_IMPORT_MW):
            least = np.append(np.where(pattern.tight, block.h, -inf), low - leeway)
            solver.set_limits(self._rows, least, np.append(block.h, high + leeway))
            if optimum := solver.solve():
                bought = optimum.values[self._bought]
                return CostPoint(float(block.a @ bought), pattern.cost(block, bought), pattern)
        return None
