"""What is done for a feeder that divisible bids cannot keep within its limits."""

from dataclasses import dataclass, replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_bid_shapes, add_one_direction_per_bus
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.sensitivities import Sensitivities, at_nodes
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.physics.operating_point import firm_demand
from flexclear.models.solver.program import Program, Solver


@dataclass(frozen=True, eq=False)
class Shedding:
    """Load and generation cut at each node, and limits given up. It counts as part of the forecast."""

    load_mw: Floats
    generation_mw: Floats
    widening: Floats  # by row
    causes: tuple[int, ...] = ()  # the rows that forced the cuts

    @staticmethod
    def none(feeder: Feeder) -> "Shedding":
        size = feeder.grid.size
        return Shedding(np.zeros(size), np.zeros(size), np.zeros(limits_of(feeder.grid).count))

    def demand(self, feeder: Feeder) -> Phasors:
        if not self.load_mw.any() and not self.generation_mw.any():
            return firm_demand(feeder)
        load, generation = cut_effects(feeder)
        return firm_demand(feeder) + load * self.load_mw + generation * self.generation_mw


def cut_effects(feeder: Feeder) -> tuple[Phasors, Phasors]:
    """The change in demand at each node for a MW of load cut, and of generation. Each keeps its power factor."""

    def per_mw(mw: Floats, mvar: Floats) -> Phasors:
        return 1 + 1j * np.divide(mvar, mw, out=np.zeros(len(mw)), where=mw > 0)

    return -per_mw(feeder.load_mw, feeder.load_mvar), per_mw(feeder.generation_mw, feeder.generation_mvar)


def _drawing_on(block: Block) -> tuple[Flags, Flags]:
    """The bids that cut the same load, and the same generation, as shedding would."""
    kinds = np.array([bid.kind for bid in block.bids], dtype=str)
    return (kinds == "dr") & (block.sign < 0), np.isin(kinds, ("pv", "wind"))


def least_shedding(feeder: Feeder, per_bid: Sensitivities, bids: Block, tightening: Floats) -> tuple[Shedding, Block]:
    """The least cuts that make the feeder feasible, and the bids as these leave them.

    Shaped bids count before any cut, and the cheapest that serve become the floor. A limit is given up only as far
    as cutting the whole feeder would not move it by its tolerance.
    """
    size, tolerance = feeder.grid.size, limits_of(feeder.grid).tolerance
    supplies = (feeder.load_mw, feeder.generation_mw)
    places = [np.flatnonzero(supply > 0) for supply in supplies]
    available = np.concatenate([supply[nodes] for supply, nodes in zip(supplies, places, strict=True)])
    cut_columns = [
        at_nodes(nodes, per_mw[nodes], size) for nodes, per_mw in zip(places, cut_effects(feeder), strict=True)
    ]
    effects = (
        np.hstack([per_bid.on_rows, per_bid.linearisation.effects(np.hstack(cut_columns))[:-1]]) / tolerance[:, None]
    )
    room = (per_bid.at(firm_demand(feeder))[0] - tightening) / tolerance
    most = np.concatenate([bids.ceiling, available])
    rows = np.flatnonzero(greatest(effects, np.zeros(len(most)), most) > room)

    program = Program()
    bought = program.columns(len(bids.bids), bids.floor, bids.ceiling, preference=bids.dso_price)
    order = np.arange(len(available)) / max(len(available), 1)
    cuts = program.columns(len(available), high=available, cost=1.0, preference=tolerances.SHEDDING_ORDER * order)
    widened = program.columns(len(rows), cost=max(available.sum(), tolerances.SMALLEST_SCALE_MW))
    limits = program.constrain(effects[rows], np.concatenate([bought, cuts]), high=room[rows])
    program.put(limits, widened, -1.0)
    by_kind = np.split(cuts, [len(places[0])])
    for supply, nodes, cut, drawing in zip(supplies, places, by_kind, _drawing_on(bids), strict=True):
        sharing = (bids.nodes == nodes[:, None]) & drawing
        already = sharing @ bids.floor
        program.put(program.constrain(sharing * 1.0, bought, high=np.maximum(supply[nodes], already)), cut, 1.0)
    if bids.shaped.any():
        add_bid_shapes(program, bought, bids)
        add_one_direction_per_bus(program, bought, bids, free=np.isin(bids.nodes, bids.nodes[bids.shaped]))

    solver = Solver(program)
    if len(solver.integers):
        _choose_cheapest_shapes(solver, program)
    optimum = solver.must_solve("the least shedding")
    values = solver.break_ties(optimum)
    values[values < tolerances.BOUGHT_MW] = 0.0

    cut_mw, widening = np.zeros((2, size)), np.zeros(len(room))
    for kind, (nodes, cut) in enumerate(zip(places, by_kind, strict=True)):
        cut_mw[kind, nodes] = values[cut]
    widening[rows] = values[widened] * tolerance[rows]
    causes = rows[optimum.row_duals[limits] < -tolerances.ZERO_DUAL] if cut_mw.any() else rows[:0]
    shedding = Shedding(cut_mw[0], cut_mw[1], widening, tuple(map(int, causes)))
    floor = np.where(bids.shaped, np.maximum(values[bought], bids.floor), bids.floor)
    return shedding, replace(bids, floor=floor, quantity=_left_by_cuts(bids, supplies, cut_mw, values[bought]))


def _choose_cheapest_shapes(solver: Solver, program: Program) -> None:
    """Fix the binaries at the cheapest choice among those that cut least."""
    cuts = program.column_table()[2]
    least = solver.must_solve("the least shedding").objective
    solver.add_row(np.flatnonzero(cuts), cuts[cuts != 0], -np.inf, least + tolerances.LEAST_SHEDDING_MW)
    solver.set_costs(solver.preference)
    solver.fix_integers(solver.must_solve("the cheapest bids that avoid shedding").values)
    solver.set_limits(np.array([program.height]), -np.inf, np.inf)
    solver.set_costs(cuts)


def _left_by_cuts(bids: Block, supplies: tuple[Floats, Floats], cut_mw: Floats, needed: Floats) -> Floats:
    """The quantities, trimmed dearest first so that no MW is both cut and sold."""
    quantity = bids.quantity.copy()
    for supply, cut, drawing in zip(supplies, cut_mw, _drawing_on(bids), strict=True):
        for node in np.flatnonzero(cut):
            here = np.flatnonzero(drawing & (bids.nodes == node))
            excess = quantity[here].sum() + cut[node] - supply[node]
            for index in here[np.argsort(-bids.price[here], kind="stable")]:
                trimmed = min(max(excess, 0.0), max(quantity[index] - needed[index], 0.0))
                quantity[index] -= trimmed
                excess -= trimmed
    return quantity
