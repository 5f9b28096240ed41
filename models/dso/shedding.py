"""What is done for a feeder that divisible bids cannot keep within its limits, or only at more than lost load costs."""

from dataclasses import dataclass, replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import add_bid_shapes, add_one_direction_per_bus
from flexclear.models.dso.block import Block, greatest
from flexclear.models.dso.sensitivities import Sensitivities, at_nodes
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.physics.linearisation import Linearisation, limits_of
from flexclear.models.physics.operating_point import firm_demand
from flexclear.models.solver.program import Program, Solver

_DEAREST = 1e6  # times the value of lost load: a dearer bid counts as this, which a solver can still work with
_OFFERED_SHARE = 0.1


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

    @property
    def made(self) -> bool:
        return bool(self.load_mw.any() or self.generation_mw.any() or self.widening.any())

    def lost_mw(self, feeder: Feeder) -> float:
        """All that it gives up, as the lost load that would be as bad."""
        given_up = (self.widening / limits_of(feeder.grid).tolerance).sum()
        return float(self.load_mw.sum() + self.generation_mw.sum() + _mw_per_tolerance(feeder) * given_up)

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


def relief_by_shedding(feeder: Feeder, linearisation: Linearisation, rows: Ints) -> Floats:
    """How far a MW shed eases each of these rows, for each load and generation that there is."""
    kinds = zip(shedding_effects(feeder), (feeder.load_mw, feeder.generation_mw), strict=True)
    return -np.hstack([linearisation.by_node(rows, per_mw)[:-1, supply > 0] for per_mw, supply in kinds])


def _present_mw(feeder: Feeder) -> float:
    """Nothing is shed for a limit that shedding the whole feeder would not move by its tolerance."""
    present = np.maximum(feeder.load_mw, 0).sum() + np.maximum(feeder.generation_mw, 0).sum()
    return float(max(present, tolerances.SMALLEST_SCALE_MW))


def _mw_per_tolerance(feeder: Feeder) -> float:
    """What a limit is worth. In a feeder with next to nothing to shed, it is still worth buying bids for."""
    offered = sum(bid.quantity_mw for bid in feeder.bids if bid.price <= feeder.value_of_lost_load)
    return max(_present_mw(feeder), _OFFERED_SHARE * offered)


def drawing_on(block: Block) -> tuple[Flags, Flags]:
    """The bids that cut the same load, and the same generation, as shedding would."""
    kinds = np.array([bid.kind for bid in block.bids], dtype=str)
    return (kinds == "dr") & (block.sign < 0), np.isin(kinds, ("pv", "wind"))


def cheapest_shedding(
    feeder: Feeder, per_bid: Sensitivities, bids: Block, tightening: Floats
) -> tuple[Shedding, Block]:
    """The shedding that makes the feeder feasible at least cost, with the bids' own; and the bids as it leaves them.

    Costs are in MW of lost load. The shaped bids that serve become the floor.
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
    price = np.minimum(bids.counted_price / feeder.value_of_lost_load, _DEAREST)
    bought = program.columns(len(bids.bids), bids.floor, bids.ceiling, price, preference=1 + bids.rank)
    order = np.arange(len(available)) / max(len(available), 1)
    sheds = program.columns(len(available), high=available, cost=1.0, preference=tolerances.SHEDDING_ORDER * order)
    widened = program.columns(len(rows), cost=_present_mw(feeder))
    limits = program.constrain(effects[rows], np.concatenate([bought, sheds]), high=room[rows])
    program.put(limits, widened, -1.0)
    by_kind = np.split(sheds, [len(places[0])])
    for supply, nodes, shed, drawing in zip(supplies, places, by_kind, drawing_on(bids), strict=True):
        sharing = (bids.nodes == nodes[:, None]) & drawing
        already = sharing @ bids.floor
        program.put(program.constrain(sharing * 1.0, bought, high=np.maximum(supply[nodes], already)), shed, 1.0)
    if bids.shaped.any():
        add_bid_shapes(program, bought, bids)
        add_one_direction_per_bus(program, bought, bids, free=np.isin(bids.nodes, bids.nodes[bids.shaped]))

    # Bids dearer than lost load wait until it is settled what limits are given up: only load saved can justify them.
    low, high, cost = program.column_table()[:3]
    dear = bought[(bids.price > feeder.value_of_lost_load) & (bids.left > 0)]
    high[dear] = low[dear]
    values, duals = _solved(program)
    if values[widened].any() and _mw_per_tolerance(feeder) > _present_mw(feeder):  # worth more bids, but no more shed
        high[sheds], cost[widened] = values[sheds], _mw_per_tolerance(feeder)
        values, duals = _solved(program)
    if len(dear):
        low[widened], high[bought] = values[widened], bids.ceiling
        if (with_dear := _solved(program))[0][dear].sum() > low[dear].sum() + tolerances.BOUGHT_MW:
            values, duals = with_dear

    shed_mw, widening = np.zeros((2, size)), np.zeros(len(room))
    for kind, (nodes, shed) in enumerate(zip(places, by_kind, strict=True)):
        shed_mw[kind, nodes] = values[shed]
    widening[rows] = values[widened] * tolerance[rows]
    # What each row makes each shedding worth. A row that bids could ease adds little.
    worth = duals[limits, None] * effects[rows][:, sheds[values[sheds] > 0]]
    causes = rows[(worth >= worth.max(axis=0, initial=tolerances.TINY) / 2).any(axis=1)]
    shedding = Shedding(shed_mw[0], shed_mw[1], widening, tuple(map(int, causes)))
    needed = values[bought]
    return shedding, replace(
        bids,
        floor=np.where(bids.shaped, np.maximum(needed, bids.floor), bids.floor),
        quantity=_left_by_shedding(bids, supplies, shed_mw, needed),
        declined=frozenset(bid for bid in bids.declined if needed[bid] <= bids.floor[bid]),
    )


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
