"""Holds each period of a joined block, in an LP, to the convex hull of the outcomes that its patterns allow.

Without it a search would have to settle every period's conditions in every combination. The outcomes are columns,
and are generated as the LP's duals ask for them.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.joined.conditions import Kinds
from flexclear.models.dso.joined.energy_values import EnergyValues
from flexclear.models.dso.joined.period_patterns import Allowed, Duals, Patterns, PeriodPatterns
from flexclear.models.dso.joined.programs import JoinedProgram
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.solver.program import Solver

_LEAVING = 20.0  # times the dearest bid: the cost of a MW outside the hull, which keeps the LP feasible


class Mixture(NamedTuple):
    """What the outcomes in a solution count on, as shares of it."""

    priced: Floats  # by row of the periods' own limits
    # By direction and bid: that it is not used up, though it would be were the value at its threshold.
    short: Floats
    making_room: Floats  # by bid, in MW: bought by the DSO, though no limit of its period asks for it


class _Period:
    def __init__(self, patterns: PeriodPatterns, rows: Ints) -> None:
        block = patterns.block
        self.patterns, self.rows = patterns, rows  # of u, of y, and last of the weights' sum
        self.columns, self.bought = np.empty(0, dtype=np.int64), np.empty((0, len(block.bids)))
        self.duals = Duals(np.empty((0, len(block.bids))), np.empty((0, len(block.h)), dtype=bool))
        self.allowed: Patterns

    def restrict(self, solver: Solver, allowed: Allowed) -> None:
        self.allowed = self.patterns.allowed(allowed)
        low, high, possible = self.patterns.bounds(self.duals, allowed)
        inside = (np.maximum(low - self.bought, self.bought - high) <= tolerances.CONDITION_HOLDS).all(axis=1)
        solver.set_bounds(self.columns, 0.0, np.where(possible & inside, inf, 0.0))

    def generate(self, solver: Solver, row_duals: Floats) -> float:
        """Adds the outcomes that would lower the objective. Returns the most by which any could."""
        duals, floor = row_duals[self.rows], self.patterns.block.floor
        least, found = self.patterns.cheapest(self.allowed, duals[: len(floor)], duals[len(floor) : -1], duals[-1])
        if found:
            entries = np.array([[*-one.bought, *(one.wanted * (floor - one.bought)), 1.0] for one in found])
            self.columns = np.append(self.columns, solver.add_columns(self.rows, entries))
            self.bought = np.vstack([self.bought, *(one.bought for one in found)])
            self.duals = Duals(*map(np.vstack, zip(self.duals, *(one.duals for one in found), strict=True)))
        return float(duals[-1] - least)


class Hull:
    def __init__(self, values: EnergyValues, at: JoinedProgram) -> None:
        """Adds its rows to the program."""
        joined, program = values.joined, at.program
        self.values, self.joined = values, joined
        self._making_room = program.columns(len(at.bought), high=0.0)
        program.each((self._making_room, 1.0), (at.by_dso, -1.0), high=0.0)
        for made, used in values.room_made_for_a_reason():
            program.constrain(
                np.append(made, -used)[None], np.append(self._making_room, at.by_dso), high=used @ joined.floor
            )
        bought = program.each((at.bought, 1.0), low=0.0, high=0.0)
        by_dso = program.each((at.by_dso, 1.0), (self._making_room, -1.0), high=0.0)
        weights = program.rows(len(joined.blocks), 1.0, 1.0)
        dearest = _LEAVING * max(abs(program.column_table()[2, at.bought[joined.useful]]).max(), 1.0)
        program.soften(np.append(bought, by_dso), dearest, 0.0)
        program.soften(weights, dearest * max(float(joined.ceiling.sum()) / len(weights), 1.0), 0.0)
        self._periods = [
            _Period(PeriodPatterns(block), np.concatenate([u, y, [weight]]))
            for (block, u, y), weight in zip(joined.each(bought, by_dso), weights, strict=True)
        ]
        self._row_ends = np.cumsum([len(block.h) for block in joined.blocks])

    def restrict(self, solver: Solver, states: Kinds, shifts: tuple[Floats, Floats], low: Floats, high: Floats) -> bool:
        """To a node of the search. False if some period has no pattern left."""
        solver.set_bounds(self._making_room, 0.0, self.joined.left * (shifts[0] < 0))
        by_bid = self.joined.each(*shifts, low, high, states.left_alone, states.used_up)
        by_row = np.split(states.tight, self._row_ends)[:-1]  # the last are the energy rows
        for period, tight, (_, least, most, low, high, *own) in zip(self._periods, by_row, by_bid, strict=True):
            period.restrict(solver, Allowed(least, most, low, high, Kinds(tight, *own)))
        return all(len(period.allowed.low) for period in self._periods)

    def generate(self, solver: Solver, row_duals: Floats) -> float:
        return sum(period.generate(solver, row_duals) for period in self._periods)

    def mixture(self, values: Floats) -> Mixture:
        at_threshold = self.values.drawn * np.where(self.values.drawn != 0, self.values.threshold, np.nan)
        priced, short = [], []
        for period, shift in zip(self._periods, self.joined.energy.split(at_threshold.T), strict=True):
            known = period.columns < len(values)  # the last ones were added after the solve
            weights, duals, own = values[period.columns[known]], period.duals.at(known), period.patterns
            unsold = own.open & (period.bought[known] < own.block.ceiling - tolerances.CONDITION_HOLDS)
            priced.append(weights @ duals.priced)
            short.append([weights @ (unsold & (duals.reduced + way < -own.zero)) for way in shift.T])
        return Mixture(np.concatenate(priced), np.hstack(short), values[self._making_room])
