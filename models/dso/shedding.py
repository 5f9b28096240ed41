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
    """Load and generation shed at each node, and limits given up. It counts as part of the forecast."""

    load_mw: Floats
    generation_mw: Floats
    widening: Floats  # by row
    causes: tuple[int, ...] = ()  # the rows that forced the shedding

    @staticmethod
    def none(feeder: Feeder) -> "Shedding":
        size = feeder.grid.size
        return Shedding(np.zeros(size), np.zeros(size), np.zeros(limits_of(feeder.grid).count))

    def demand(self, feeder: Feeder) -> Phasors:
        if not self.load_mw.any() and not self.generation_mw.any():
            return firm_demand(feeder)
        load, generation = shedding_effects(feeder)
        return firm_demand(feeder) + load * self.load_mw + generation * self.generation_mw


def shedding_effects(feeder: Feeder) -> tuple[Phasors, Phasors]:
    """The change in demand at each node for a MW of load shed, and of generation. Each keeps its power factor."""

    def per_mw(mw: Floats, mvar: Floats) -> Phasors:
        return 1 + 1j * np.divide(mvar, mw, out=np.zeros(len(mw)), where=mw > 0)

    return -per_mw(feeder.load_mw, feeder.load_mvar), per_mw(feeder.generation_mw, feeder.generation_mvar)


def _drawing_on(block: Block) -> tuple[Flags, Flags]:
    """The bids that cut the same load, and the same generation, as shedding would."""
    kinds = np.array([bid.kind for bid in block.bids], dtype=str)
    return (kinds == "dr") & (block.sign < 0), np.isin(kinds, ("pv", "wind"))


def least_shedding(feeder: Feeder, per_bid: Sensitivities, bids: Block, tightening: Floats) -> tuple[Shedding, Block]:
    """The least shedding that makes the feeder feasible, and the bids as it leaves them.

    Shaped bids count before any shedding, and the cheapest that serve become the floor. A limit is given up only as far
    as shedding the whole feeder would not move it by its tolerance.
    """
    size, tolerance = feeder.grid.size, limits_of(feeder.grid).tolerance
    supplies = (feeder.load_mw, feeder.generation_mw)
    places = [np.flatnonzero(supply > 0) for supply in supplies]
    available = np.concatenate([supply[nodes] for supply, nodes in zip(supplies, places, strict=True)])
    shed_columns = [
        at_nodes(nodes, per_mw[nodes], size) for nodes, per_mw in zip(places, shedding_effects(feeder), strict=True)
    ]
    effects = (
        np.hstack([per_bid.on_rows, per_bid.linearisation.effects(np.hstack(shed_columns))[:-1]]) / tolerance[:, None]
    )
    room = (per_bid.at(firm_demand(feeder))[0] - tightening) / tolerance
    most = np.concatenate([bids.ceiling, available])
    rows = np.flatnonzero(greatest(effects, np.zeros(len(most)), most) > room)

    program = Program()
    bought = program.columns(len(bids.bids), bids.floor, bids.ceiling, preference=bids.dso_price)
    order = np.arange(len(available)) / max(len(available), 1)
    sheds = program.columns(len(available), high=available, cost=1.0, preference=tolerances.SHEDDING_ORDER * order)
    widened = program.columns(len(rows), cost=max(available.sum(), tolerances.SMALLEST_SCALE_MW))
    limits = program.constrain(effects[rows], np.concatenate([bought, sheds]), high=room[rows])
    program.put(limits, widened, -1.0)
    by_kind = np.split(sheds, [len(places[0])])
    for supply, nodes, shed, drawing in zip(supplies, places, by_kind, _drawing_on(bids), strict=True):
        sharing = (bids.nodes == nodes[:, None]) & drawing
        already = sharing @ bids.floor
        program.put(program.constrain(sharing * 1.0, bought, high=np.maximum(supply[nodes], already)), shed, 1.0)
    if bids.shaped.any():
        add_bid_shapes(program, bought, bids)
        add_one_direction_per_bus(program, bought, bids, free=np.isin(bids.nodes, bids.nodes[bids.shaped]))

    solver = Solver(program)
    if len(solver.integers):
        _choose_cheapest_shapes(solver, program)
    optimum = solver.must_solve("the least shedding")
    values = solver.break_ties(optimum)
    values[values < tolerances.BOUGHT_MW] = 0.0

    shed_mw, widening = np.zeros((2, size)), np.zeros(len(room))
    for kind, (nodes, shed) in enumerate(zip(places, by_kind, strict=True)):
        shed_mw[kind, nodes] = values[shed]
    widening[rows] = values[widened] * tolerance[rows]
    causes = rows[optimum.row_duals[limits] < -tolerances.ZERO_DUAL] if shed_mw.any() else rows[:0]
    shedding = Shedding(shed_mw[0], shed_mw[1], widening, tuple(map(int, causes)))
    floor = np.where(bids.shaped, np.maximum(values[bought], bids.floor), bids.floor)
    return shedding, replace(bids, floor=floor, quantity=_left_by_shedding(bids, supplies, shed_mw, values[bought]))


def _choose_cheapest_shapes(solver: Solver, program: Program) -> None:
    """Fix the binaries at the cheapest choice among those that shed least."""
    sheds = program.column_table()[2]
    least = solver.must_solve("the least shedding").objective
    solver.add_row(np.flatnonzero(sheds), sheds[sheds != 0], -np.inf, least + tolerances.LEAST_SHEDDING_MW)
    solver.set_costs(solver.preference)
    solver.fix_integers(solver.must_solve("the cheapest bids that avoid shedding").values)
    solver.set_limits(np.array([program.height]), -np.inf, np.inf)
    solver.set_costs(sheds)


def _left_by_shedding(bids: Block, supplies: tuple[Floats, Floats], shed_mw: Floats, needed: Floats) -> Floats:
    """The quantities, trimmed dearest first so that no MW is both shed and sold."""
    quantity = bids.quantity.copy()
    for supply, shed, drawing in zip(supplies, shed_mw, _drawing_on(bids), strict=True):
        for node in np.flatnonzero(shed):
            here = np.flatnonzero(drawing & (bids.nodes == node))
            excess = quantity[here].sum() + shed[node] - supply[node]
            for index in here[np.argsort(-bids.price[here], kind="stable")]:
                trimmed = min(max(excess, 0.0), max(quantity[index] - needed[index], 0.0))
                quantity[index] -= trimmed
                excess -= trimmed
    return quantity
