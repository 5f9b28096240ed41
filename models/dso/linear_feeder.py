"""From a feeder to its block, and back to AC power flow."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import floor, log10
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block, clearance, greatest, needed_rows
from flexclear.models.dso.follower_lp import limit_prices
from flexclear.models.dso.sensitivities import Sensitivities, sensitivities_of
from flexclear.models.dso.shedding import Shedding, relief_by_shedding
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats, Ints, digest
from flexclear.models.physics.linearisation import Linearisation, limits_of, linearise
from flexclear.models.physics.operating_point import OperatingPoint, operating_point


class AcErrors(NamedTuple):
    """How far AC power flow is from the linear model, in tolerances."""

    beyond: float  # past a limit
    idle: float  # short of a limit that binds in the linear model, so that someone buys what is not needed
    exchange: float


@dataclass(frozen=True, eq=False)
class LinearFeeder:
    """A feeder in one period as the linear models see it. Rows are those of its `Limits`."""

    feeder: Feeder
    shedding: Shedding
    per_bid: Sensitivities
    room: Floats  # of every row at u = 0, with any widening, tightening and margin
    import_mw: float  # at u = 0
    block: Block
    rows: Ints  # the rows that the block keeps
    row_scale: Floats  # of every row: its largest entry before scaling, or 0 if bids cannot move it
    tightening: Floats
    kept: Floats | float = 0.0  # by row: the margin for forecast error, as far as it can be had

    @property
    def linearisation(self) -> Linearisation:
        return self.per_bid.linearisation

    @cached_property
    def fingerprint(self) -> str:
        shed = self.shedding.load_mw, self.shedding.generation_mw, self.shedding.widening
        model = self.linearisation.point.demand, self.room, self.import_mw
        return digest(self.feeder.fingerprint, self.block.fingerprint, *shed, *model)

    @cached_property
    def unit_mw(self) -> float:
        """What a MW is to an ordinary feeder. One of kilowatts could not spare the tolerances that are given in MW."""
        size_mw = max(self.feeder.load_mw.sum() + self.feeder.generation_mw.sum(), tolerances.SMALLEST_SCALE_MW)
        return 1.0 if size_mw >= 1 else 10.0 ** (floor(log10(size_mw)) - 1)

    def demand(self, bought: Floats) -> Phasors:
        block = self.block
        return self.shedding.demand(self.feeder) + np.bincount(block.nodes, block.sign * bought, self.feeder.grid.size)

    def point_at(self, bought: Floats, near: OperatingPoint | None = None) -> OperatingPoint | None:
        demand, near = self.demand(bought), near or self.linearisation.point
        return (
            near
            if abs(demand - near.demand).max() < tolerances.NOISE_MW
            else operating_point(self.feeder, demand, near)
        )

    def scheduled_mw(self, bought: Floats) -> float:
        return float(self.import_mw + self.block.a @ bought)

    def _real_room(self, point: OperatingPoint) -> Floats:
        return limits_of(self.feeder.grid).room(point) + self.shedding.widening - self.kept

    def errors(self, point: OperatingPoint, bought: Floats) -> AcErrors:
        limits = limits_of(self.feeder.grid)
        real = self._real_room(point) / limits.tolerance
        linear = (self.room + self.tightening - self.per_bid.on_rows @ bought) / limits.tolerance
        imported = point.imported.real
        return AcErrors(
            beyond=float(-real.min(initial=0)),
            idle=float(real[linear < tolerances.BINDING].max(initial=0)),
            exchange=abs(imported - self.scheduled_mw(bought))
            / max(tolerances.IMPORT_SHARE * abs(imported), tolerances.IMPORT_MW * self.unit_mw),
        )

    @property
    def beyond_bids(self) -> bool:
        """Whether a limit is passed that the bids cannot move."""
        return bool(
            (
                (self.row_scale == 0) & (self.room < -tolerances.OUT_OF_REACH * limits_of(self.feeder.grid).tolerance)
            ).any()
        )

    def dearer_than_shedding(self, bought: Floats) -> bool:
        """Whether the DSO would save by shedding, in place of some of what it buys by itself."""
        if (bought - self.block.floor).max(initial=0) <= tolerances.BOUGHT_MW:
            return False
        block, lost_load = self.block, self.feeder.value_of_lost_load
        reached = block.h - block.G @ bought < tolerances.ROW_REACHED
        # As a rule no LP is needed: a limit is worth no more than it costs to ease with a bid that is left.
        eased = -block.G[reached]
        left = block.useful & (bought < block.ceiling - tolerances.BOUGHT_MW) & (eased >= 0).all(axis=0)
        per_price = (eased / block.counted_price)[:, left].max(axis=1, initial=0) * self.row_scale[self.rows[reached]]
        if per_price.all():
            relief = relief_by_shedding(self.feeder, self.linearisation, self.rows[reached])
            if ((1 / per_price) @ np.maximum(relief, 0) <= lost_load).all():
                return False
        prices = limit_prices(block, np.zeros(len(bought)), bought) / self.row_scale[self.rows]
        relief = relief_by_shedding(self.feeder, self.linearisation, self.rows[prices > 0])
        return bool((prices[prices > 0] @ relief > lost_load).any())

    def declining_dear_relief(self, tso_mw: Floats, bought: Floats, needed: Floats) -> "LinearFeeder | None":
        """Closes to the DSO the bids that ease the limits reached here only at more than shedding would cost.

        Those that it has `needed` on its own stay open. None if it buys none of the others.
        """
        block = self.block
        rows = self.rows[block.h - block.G @ bought < tolerances.ROW_REACHED]
        if not len(rows):
            return None
        best = relief_by_shedding(self.feeder, self.linearisation, rows).max(axis=1, initial=0)
        eased = -self.per_bid.on_rows[rows]
        dear = block.price * best[:, None] > self.feeder.value_of_lost_load * eased
        declined = block.useful & (dear | (eased <= 0)).all(axis=0) & (eased > 0).any(axis=0) & (needed <= block.floor)
        if (bought - tso_mw - block.floor)[declined].max(initial=0) <= tolerances.BOUGHT_MW:
            return None
        closed = replace(block, declined=block.declined | set(np.flatnonzero(declined).tolist()))
        return replace(self, block=closed).with_room()

    def with_room(self) -> "LinearFeeder":
        """Where the DSO cannot clear every row by the margin, add the margin; and more, if it cannot clear them."""
        spare, margin = clearance(self.block), self.block.margin
        if spare >= margin:
            return self
        return self.widened(margin + max(-spare, 0.0))

    def widened(self, added: float) -> "LinearFeeder":
        """With this much more room on each scaled row."""
        return replace(self, block=replace(self.block, h=self.block.h + added), room=self.room + added * self.row_scale)

    def with_floor(self, bought: Floats) -> "LinearFeeder":
        """With these purchases made. On another linearisation than their own they can leave the block no room."""
        held = replace(self, block=replace(self.block, floor=bought))
        return held if (self.block.G @ bought <= self.block.h + tolerances.ROW_KEPT).all() else held.with_room()

    def reduced(self) -> "LinearFeeder":
        """With room for the DSO, and only the rows that are needed."""
        linear = self.with_room()
        block = linear.block
        can_bind = np.flatnonzero(
            greatest(block.G, np.zeros(len(block.bids)), block.quantity) > block.h + tolerances.ROW_KEPT
        )
        kept = can_bind[needed_rows(replace(block, G=block.G[can_bind], h=block.h[can_bind]))]
        return replace(linear, block=replace(block, G=block.G[kept], h=block.h[kept]), rows=linear.rows[kept])

    def relinearised(self, point: OperatingPoint, bought: Floats) -> "LinearFeeder":
        per_bid = sensitivities_of(linearise(point), self.block, bought)
        return eliminate(self.feeder, per_bid, self.shedding, self.block, self.tightening, self.kept).reduced()

    def tightened_by(self, point: OperatingPoint, bought: Floats) -> Floats:
        """The tightening, with the error seen added on each limit that is passed."""
        limits = limits_of(self.feeder.grid)
        real = self._real_room(point)
        error = np.maximum(self.room - self.per_bid.on_rows @ bought, 0) - real
        return self.tightening + np.where(real < -0.5 * limits.tolerance, error, 0)

    def corrected(self, point: OperatingPoint, bought: Floats) -> "LinearFeeder":
        """With the limits tightened, and the import corrected likewise."""
        tightening, tightened = self.tightened_by(point, bought), self
        if (tightening > self.tightening).any():
            tightened = eliminate(self.feeder, self.per_bid, self.shedding, self.block, tightening, self.kept).reduced()
        return replace(tightened, import_mw=point.imported.real - float(self.block.a @ bought))


def eliminate(
    feeder: Feeder,
    per_bid: Sensitivities,
    shedding: Shedding,
    bids: Block,
    tightening: Floats,
    kept: Floats | float = 0.0,
) -> LinearFeeder:
    """The limits as G·u ≤ h, less the rows that interval arithmetic shows can never bind."""
    room, import_mw = per_bid.at(shedding.demand(feeder))
    room = room + shedding.widening - tightening - kept
    on_rows = per_bid.on_rows * (bids.quantity > 0)
    in_reach = abs(on_rows) @ bids.quantity > tolerances.OUT_OF_REACH * limits_of(feeder.grid).tolerance
    scale = np.where(in_reach, abs(on_rows).max(axis=1, initial=0), 0.0)
    rows = np.flatnonzero(in_reach)
    G, h = on_rows[rows] / scale[rows, None], room[rows] / scale[rows]
    near = greatest(G, np.zeros(len(bids.bids)), bids.quantity) > h - tolerances.MILP_ROOM
    block = replace(bids, a=per_bid.on_import, G=G[near], h=h[near])
    return LinearFeeder(feeder, shedding, per_bid, room, import_mw, block, rows[near], scale, tightening, kept)
