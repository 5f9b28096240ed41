"""What one more MW at each bus of a feeder does, once the buyer that guards its limits has reacted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.bid_shapes import chosen_bounds
from flexclear.models.dso.energy_rows import EnergyRows
from flexclear.models.dso.joined.block import JoinedBlock
from flexclear.models.dso.joined.programs import energy_values
from flexclear.models.dso.linear_feeder import LinearFeeder
from flexclear.models.dso.sensitivities import at_nodes
from flexclear.models.dso.shedding import shedding_effects
from flexclear.models.network.grid import Floats, Ints, digest
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.physics.operating_point import firm_demand
from flexclear.models.solver.program import Program, Solver

_FAR = 1e4  # nudges, or units of price: as good as no bound


@dataclass(frozen=True, eq=False)
class Marginals:
    """By node."""

    import_factor: Floats
    cost: Floats  # of the reaction, at offer prices and the value of lost load


def reached_rows(linear: LinearFeeder, bought: Floats) -> Ints:
    block = linear.block
    return np.union1d(linear.rows[block.h - block.G @ bought < tolerances.ROW_REACHED], linear.shedding.causes).astype(
        np.int64
    )


@dataclass(frozen=True, eq=False)
class PricingPoint:
    """Purchases, and who would adjust them: the DSO on top of `held`, or one who pays `import_price` for import."""

    linear: LinearFeeder
    held: Floats
    bought: Floats
    value_of_lost_load: float
    import_price: float | None = None
    energy_value: Floats | float = 0.0  # by bid: what its energy would be worth to that buyer in other periods

    def fingerprint(self) -> str:
        values = self.value_of_lost_load, self.import_price, self.energy_value
        return digest(self.linear.fingerprint, self.held, self.bought, *values)

    @property
    def choices(self) -> tuple[Floats, Floats, Floats]:
        """The cost of each bid to that buyer, and the least and the most that it could have of it."""
        block = self.linear.block
        if self.import_price is None:
            return block.counted_price, self.held, np.where(block.closed_to_dso, self.held, block.ceiling)
        return block.price + self.import_price * block.a, *chosen_bounds(block, self.bought)


def with_energy_values(points: Sequence[PricingPoint], energy: EnergyRows) -> list[PricingPoint]:
    """For all the periods of one feeder."""
    joined = JoinedBlock(tuple(point.linear.block for point in points), energy)
    if not any(len(reached_rows(point.linear, point.bought)) for point in points):
        return list(points)
    stacked = (np.concatenate(part) for part in zip(*((*one.choices, one.bought) for one in points), strict=True))
    values = energy.split(energy_values(joined, *stacked))
    return [replace(point, energy_value=own) for point, own in zip(points, values, strict=True)]


def marginals(point: PricingPoint) -> Marginals:
    """Read from the optimal basis with every limit nudged looser, so that a limit just reached is not priced.

    Nor is a bid of so little effect that the nudge makes it needless, or that shedding would be cheaper.
    """
    linear, bought, lost_load = point.linear, point.bought, point.value_of_lost_load
    block, reached = linear.block, reached_rows(linear, bought)
    by_node = linear.linearisation.by_node(reached)
    plain, on_rows = by_node[-1], by_node[:-1]
    if not len(reached):
        return Marginals(plain, np.zeros(len(plain)))
    taken = bought > 0  # a marginal bid must set its own price, and one that is left alone none
    on_rows[:, block.nodes[taken]] = (linear.per_bid.on_rows[reached] * block.sign)[:, taken]
    scale = np.maximum(abs(on_rows).max(axis=1, keepdims=True), tolerances.TINY)
    objective, low, high = point.choices
    objective = objective + point.energy_value

    # The columns are changes from the purchases, in units of the nudge.
    size_mw = min(block.quantity.sum(), abs(firm_demand(linear.feeder)).sum() + bought.sum())  # a bid may be absurd
    nudge = tolerances.FEEDER_NUDGE_SHARE * max(size_mw, tolerances.SMALLEST_SCALE_MW)
    unit = min(abs(objective).max(initial=1.0), lost_load)
    program, costs = Program(), np.clip(objective / unit, -_FAR, _FAR)
    program.columns(len(bought), np.minimum(low - bought, 0) / nudge, np.maximum(high - bought, 0) / nudge, costs)
    shed = _effects_of_shedding(linear)
    if count := shed.shape[1]:
        on_shed, shed_imports = shed[reached] / scale, shed[-1]
        program.columns(count, -_FAR, _FAR, lost_load / unit)
    else:
        on_shed, shed_imports = -np.eye(len(reached)), -np.sign(on_rows.sum(axis=1))
        program.columns(len(reached), cost=lost_load / unit)
    matrix = np.hstack([linear.per_bid.on_rows[reached] / scale, on_shed])
    program.constrain(matrix, np.arange(program.width), high=1.0)
    solver = Solver(program)
    solver.must_solve("a feeder's prices")
    moving, binding = solver.basis()
    response = -np.linalg.solve(matrix[np.ix_(binding, moving)], (on_rows / scale)[binding])
    imports = np.concatenate([block.a, shed_imports])[moving]
    prices = np.concatenate([block.price + point.energy_value, np.full(len(shed_imports), lost_load)])[moving]
    cost = prices @ response
    served = abs(cost) <= lost_load  # else the MW itself is what would be shed
    return Marginals(served * (plain + imports @ response), np.clip(cost, -lost_load, lost_load))


def _effects_of_shedding(linear: LinearFeeder) -> Floats:
    """The effects of one more MW shed wherever some is."""
    made, size = (linear.shedding.load_mw, linear.shedding.generation_mw), linear.feeder.grid.size
    columns = (
        at_nodes(np.flatnonzero(mw), per_mw[mw > 0], size)
        for mw, per_mw in zip(made, shedding_effects(linear.feeder), strict=True)
    )
    return linear.linearisation.effects(np.hstack(list(columns)))


def limits_met(linear: LinearFeeder, bought: Floats) -> list[tuple[str | None, str | None]]:
    """For each bid, the reached limit that it presses on most, and the one that it eases most."""
    block, limits = linear.block, limits_of(linear.feeder.grid)
    reached = reached_rows(linear, bought)
    if not len(reached):
        return [(None, None)] * len(block.bids)
    effects = linear.linearisation.by_node(reached)[:-1]
    shares = (effects / np.maximum(abs(effects).max(axis=1, keepdims=True), tolerances.TINY))[
        :, block.nodes
    ] * block.sign
    return [
        (
            limits.name(reached[column.argmax()]) if column.max() > tolerances.NOTICEABLE_EFFECT else None,
            limits.name(reached[column.argmin()]) if column.min() < -tolerances.NOTICEABLE_EFFECT else None,
        )
        for column in shares.T
    ]
