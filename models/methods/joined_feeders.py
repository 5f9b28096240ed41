"""The default method's side of the feeders whose periods are joined by energy limits, and whose DSO may buy.

Each is asked for its best at the prices of its coupling bus. If that leaves a gap, all go into the master whole.
"""

import time
from collections.abc import Mapping, Set
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models.dso.block import greatest
from flexclear.models.dso.follower_lp import Pattern, solve_dso_lp
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.joined.branches import Part
from flexclear.models.dso.joined.conditions import pattern_of_purchases
from flexclear.models.dso.joined.programs import JoinedProgram, pattern_program, relaxed_program
from flexclear.models.dso.joined.search import Effort, Searched, search_joined
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Place
from flexclear.models.network.grid import Floats
from flexclear.models.solver.context import SolveContext
from flexclear.models.tso.assembly import Piece, joined_pieces, joined_values
from flexclear.models.tso.master import Master, MasterSolution

Patterns = Mapping[str, Pattern]  # by feeder


class AtPrices(NamedTuple):
    joined: JoinedBlock
    prices: Floats  # by bid: what its change in import costs the TSO
    start: Pattern
    effort: Effort


def _costs_at(both: JoinedProgram, prices: Floats) -> Floats:
    return both.program.column_table()[2] + np.bincount(both.bought, prices, both.program.width)


def best_at_prices(job: AtPrices) -> Searched:
    both = relaxed_program(job.joined)
    both.program.column_table()[2] = _costs_at(both, job.prices)
    return search_joined(both.program, [Part(job.joined, both, job.start)], job.effort)


def pattern_alone(joined: JoinedBlock) -> Pattern:
    """The TSO can always buy nothing."""
    if (bought := solve_dso_lp(joined, joined.floor)) is None:
        raise SolverError("A DSO's problem has no solution.")
    return pattern_of_purchases(joined, bought, bought - joined.floor)


class JoinedFeeders:
    def __init__(self, master: Master, context: SolveContext) -> None:
        self.master, self.context, self.linear = master, context, master.linear
        self.blocks = {name: joined for name, joined in self.linear.joined.items() if joined.useful.any()}
        self.in_time = True
        # The prices that each has been asked at, with the bound there on its cost and that of its import.
        self._cuts: dict[str, list[tuple[Floats, float]]] = {name: [] for name in self.blocks}
        self._pieces: dict[tuple[str, str], dict[Place, Piece]] = {}

    def held_to(self, patterns: Patterns) -> dict[Place, Piece]:
        pieces: dict[Place, Piece] = {}
        for name, pattern in patterns.items():
            if (key := (name, pattern.key)) not in self._pieces:
                self._pieces[key] = joined_pieces(self.linear, name, pattern_program(self.blocks[name], pattern))
            pieces |= self._pieces[key]
        return pieces

    def _effort(self, gap: float) -> Effort:
        """Half the time is left for the power flows, and for the solves that they may ask for."""
        return Effort(gap, (time.time() + self.context.deadline.at) / 2, self.context.prove)

    def _note(self, found: Searched) -> None:
        self.in_time &= found.in_time
        if not found.closed:  # it would only fail again
            self.context = replace(self.context, prove=False)

    def _prices(self, name: str, dispatch: MasterSolution) -> Floats:
        joined, node = self.blocks[name], self.linear.pcc_node(Place(0, name))
        return joined.by_bid([prices[node] for prices in dispatch.prices]) * joined.probability * joined.a

    def possible_saving(self, name: str, dispatch: MasterSolution) -> float:
        """The most by which a feeder could do better at a solution's prices, for an hour of each period."""
        joined, prices = self.blocks[name], self._prices(name, dispatch)
        now = dispatch.costs[Place(0, name)] + prices @ joined_values(self.linear, name, dispatch.values)[0]
        bounds = (least - greatest(asked - prices, joined.floor, joined.ceiling) for asked, least in self._cuts[name])
        return max(float(now - max(map(float, bounds), default=-inf)), 0.0)

    def ask_at_prices(self, patterns: Patterns, dispatch: MasterSolution, negligible: float) -> Patterns:
        """A feeder that is the only one goes into the master at once: its search here would be as long."""
        effort = self._effort(negligible / 2)
        jobs = {
            Place(0, name): AtPrices(joined, self._prices(name, dispatch), patterns[name], effort)
            for name, joined in self.blocks.items()
            if len(self.blocks) > 1 and self.possible_saving(name, dispatch) > negligible
        }
        offers = dict(patterns)
        answers = self.context.jobs.map("cut", best_at_prices, jobs, self.context.log.current) if jobs else {}
        for place, found in answers.items():
            self._cuts[place.network].append((jobs[place].prices, found.bound))
            offers[place.network] = found.patterns[0]
            self._note(found)
        return offers

    def search_whole(
        self, others: Mapping[Place, Piece], shedding: Set[int], patterns: Patterns, gap: float
    ) -> tuple[float, Patterns]:
        """Beside these pieces of the other blocks: a bound on the objective, and the patterns of the best solution."""
        programs, pieces = {name: relaxed_program(joined) for name, joined in self.blocks.items()}, dict(others)
        for name, both in programs.items():
            for prices, least in self._cuts[name]:
                own = both.program
                own.constrain(_costs_at(both, prices)[None], np.arange(own.width), low=least - own.constant)
            pieces |= joined_pieces(self.linear, name, both)
        assembly, parts = self.master.assembled(pieces, shedding), []
        for name, both in programs.items():
            column, row = assembly.first[Place(0, name)], assembly.first_row[Place(0, name)]
            at = JoinedProgram(assembly.program, both.bought + column, both.by_dso + column, both.limits + row)
            parts.append(Part(self.blocks[name], at, patterns[name]))
        self._note(found := search_joined(assembly.program, parts, self._effort(gap)))
        return found.bound, dict(zip(programs, found.patterns, strict=True))
