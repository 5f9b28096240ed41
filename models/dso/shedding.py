"""What is shed in a feeder that bids cannot keep within its limits, or only at more than lost load costs."""

from dataclasses import dataclass

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.block import Block
from flexclear.models.market.window import Feeder
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.physics.linearisation import Linearisation, limits_of
from flexclear.models.physics.operating_point import firm_demand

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
        return float(self.load_mw.sum() + self.generation_mw.sum() + mw_per_tolerance(feeder) * given_up)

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
    per_mva = linearisation.per_mva(rows)[:-1]
    return -np.hstack([(per_mva * per_mw).real[:, supply > 0] for per_mw, supply in kinds])


def present_mw(feeder: Feeder) -> float:
    """Nothing is shed for a limit that shedding the whole feeder would not move by its tolerance."""
    present = np.maximum(feeder.load_mw, 0).sum() + np.maximum(feeder.generation_mw, 0).sum()
    return float(max(present, tolerances.SMALLEST_SCALE_MW))


def mw_per_tolerance(feeder: Feeder) -> float:
    """What a limit is worth. In a feeder with next to nothing to shed, it is still worth buying bids for."""
    offered = sum(bid.quantity_mw for bid in feeder.bids if bid.price <= feeder.value_of_lost_load)
    return max(present_mw(feeder), _OFFERED_SHARE * offered)


def drawing_on(block: Block) -> tuple[Flags, Flags]:
    """The bids that cut the same load, and the same generation, as shedding would."""
    kinds = np.array([bid.kind for bid in block.bids], dtype=str)
    return (kinds == "dr") & (block.sign < 0), np.isin(kinds, ("pv", "wind"))
