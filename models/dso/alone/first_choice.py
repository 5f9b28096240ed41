"""What a DSO settles before the TSO buys: which shaped bids it commits to, and what it sheds.

It is one program over all its bids, for one period or for all that energy limits join. Costs are in MW of lost load.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_dso_choices, committed_to
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.sensitivities import Sensitivities, at_nodes
from flexclear.models.dso.shedding import Shedding, drawing_on, mw_per_tolerance, present_mw, shedding_effects
from flexclear.models.market.window import Feeder
from flexclear.models.network.grid import Floats
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.physics.operating_point import firm_demand
from flexclear.models.solver.program import Program, Solver

_DEAREST = 1e6  # times the value of lost load: a dearer bid counts as this, which a solver can still work with
_SOONER = 10.0  # the preference against shedding now. Later, a better forecast may make it needless


class Need(NamedTuple):
    """A feeder in one period, on one linearisation."""

    feeder: Feeder
    per_bid: Sensitivities
    bids: Block
    tightening: Floats


class Choice(NamedTuple):
    shedding: Shedding
    bids: Block  # as the commitments and the shedding leave them
    bought: Floats


def first_choice(needs: Sequence[Need], energy: EnergyRows | None = None) -> list[Choice]:
    """What makes the feeder feasible at least cost."""
    program, weights = Program(), energy.probabilities if energy else (1.0,)
    parts = [
        _Part(program, need, weight, _SOONER * (len(needs) - 1 - t))
        for t, (need, weight) in enumerate(zip(needs, weights, strict=True))
    ]
    bought, widened = (np.concatenate([getattr(part, name) for part in parts]) for name in ("bought", "widened"))
    if energy:
        energy.add_to(program, bought)

    # Bids dearer than lost load wait until it is settled what limits are given up: only load saved can justify them.
    low, high, cost = program.column_table()[:3]
    ceiling, dear = high[bought], np.concatenate([part.dear for part in parts])
    high[dear] = low[dear]
    values, duals = _solved(program)
    if worth_more := [part for part in parts if values[part.widened].any() and part.limit_worth > part.limit_cost]:
        for part in parts:  # a limit is then worth more bids, but no more shed
            high[part.sheds] = values[part.sheds]
        for part in worth_more:
            cost[part.widened] = part.limit_worth
        values, duals = _solved(program)
    if len(dear):
        low[widened], high[bought] = values[widened], ceiling
        if (with_dear := _solved(program))[0][dear].sum() > low[dear].sum() + tolerances.BOUGHT_MW:
            values, duals = with_dear
    return [part.read(values, duals) for part in parts]


class _Part:
    """One period's columns and rows."""

    def __init__(self, program: Program, need: Need, weight: float, sooner: float) -> None:
        feeder, per_bid, bids, tightening = self.need = need
        size, self.tolerance = feeder.grid.size, limits_of(feeder.grid).tolerance
        self.supplies = feeder.load_mw, feeder.generation_mw
        self.places = [np.flatnonzero(supply > 0) for supply in self.supplies]
        available = np.concatenate([supply[supply > 0] for supply in self.supplies])
        kinds = zip(self.places, shedding_effects(feeder), strict=True)
        shed_columns = np.hstack([at_nodes(nodes, per_mw[nodes], size) for nodes, per_mw in kinds])
        effects = (
            np.hstack([per_bid.on_rows, per_bid.linearisation.effects(shed_columns)[:-1]]) / self.tolerance[:, None]
        )
        room = (per_bid.at(firm_demand(feeder))[0] - tightening) / self.tolerance
        most = np.concatenate([bids.ceiling, available])
        self.rows = np.flatnonzero(greatest(effects, np.zeros(len(most)), most) > room)
        self.on_rows = effects[self.rows]
        self.limit_cost, self.limit_worth = weight * present_mw(feeder), weight * mw_per_tolerance(feeder)

        price = weight * np.minimum(bids.counted_price / feeder.value_of_lost_load, _DEAREST)
        self.bought = program.columns(len(bids.bids), bids.floor, bids.ceiling, price, preference=1 + bids.rank)
        self.dear = self.bought[(bids.price > feeder.value_of_lost_load) & (bids.left > 0)]
        order = sooner + tolerances.SHEDDING_ORDER * np.arange(len(available)) / max(len(available), 1)
        self.sheds = program.columns(len(available), high=available, cost=weight, preference=order)
        self.widened = program.columns(len(self.rows), cost=self.limit_cost)
        self.limits = program.constrain(self.on_rows, np.concatenate([self.bought, self.sheds]), high=room[self.rows])
        program.put(self.limits, self.widened, -1.0)
        self.by_kind = np.split(self.sheds, [len(self.places[0])])
        for supply, nodes, shed, drawing in zip(
            self.supplies, self.places, self.by_kind, drawing_on(bids), strict=True
        ):
            sharing = (bids.nodes == nodes[:, None]) & drawing
            most = np.maximum(supply[nodes], sharing @ bids.floor)
            program.put(program.constrain(sharing * 1.0, self.bought, high=most), shed, 1.0)
        add_dso_choices(program, self.bought, bids)

    def read(self, values: Floats, duals: Floats) -> Choice:
        bids, needed = self.need.bids, values[self.bought]
        shed_mw, widening = np.zeros((2, self.need.feeder.grid.size)), np.zeros(len(self.tolerance))
        for kind, (nodes, shed) in enumerate(zip(self.places, self.by_kind, strict=True)):
            shed_mw[kind, nodes] = values[shed]
        widening[self.rows] = values[self.widened] * self.tolerance[self.rows]
        # What each row makes each shedding worth. A row that bids could ease adds little.
        worth = duals[self.limits, None] * self.on_rows[:, len(needed) :][:, values[self.sheds] > 0]
        causes = self.rows[(worth >= worth.max(axis=0, initial=tolerances.TINY) / 2).any(axis=1)]
        left = replace(
            committed_to(bids, needed),
            quantity=_left_by_shedding(bids, self.supplies, shed_mw, needed),
            declined=frozenset(bid for bid in bids.declined if needed[bid] <= bids.floor[bid]),
        )
        return Choice(Shedding(shed_mw[0], shed_mw[1], widening, tuple(map(int, causes))), left, needed)


def _solved(program: Program) -> tuple[Floats, Floats]:
    """The values, and the rows' duals."""
    solver = Solver(program, gap=tolerances.SHEDDING_GAP_MW)
    if len(solver.integers):
        solver.fix_integers(solver.must_solve("the choice of bids and shedding").values)
    optimum = solver.must_solve("the choice of bids and shedding")
    values = solver.break_ties(optimum)
    return np.where(values < tolerances.BOUGHT_MW, 0.0, values), optimum.row_duals


def _left_by_shedding(bids: Block, supplies: tuple[Floats, Floats], shed_mw: Floats, needed: Floats) -> Floats:
    """The quantities, trimmed dearest first so that no MW is both shed and sold."""
    quantity = bids.quantity.copy()
    for supply, shed, drawing in zip(supplies, shed_mw, drawing_on(bids), strict=True):
        for node in np.flatnonzero(shed):
            here = np.flatnonzero(drawing & (bids.nodes == node))
            excess = quantity[here].sum() + shed[node] - supply[node]
            for index in here[np.argsort(-bids.price[here], kind="stable")]:
                trimmed = min(max(excess, 0.0), max(quantity[index] - needed[index], 0.0))
                quantity[index] -= trimmed
                excess -= trimmed
    return quantity
