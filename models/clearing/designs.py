"""The market designs: who buys what, in which order, and knowing how much. `model` in market.toml names one.

Whatever differs between designs is here. Commands that only read results import this too, so the solvers are not
imported until they are used.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flexclear.models.market.results import MethodError
from flexclear.models.methods.registry import require_installed

if TYPE_CHECKING:
    from flexclear.models.clearing.solve_linear import WindowSolution
    from flexclear.models.dso.alone.successive import DsoSolution
    from flexclear.models.market.window import Place, Window
    from flexclear.models.network.grid import Floats
    from flexclear.models.solver.jobs import JobRunner
    from flexclear.models.tso.linear_window import LinearWindow

    Alone = Mapping[Place, DsoSolution]  # what each DSO buys if the TSO buys nothing


class BidValues(NamedTuple):
    """What one more MW of each of a feeder's bids is worth."""

    direct: Floats  # to the TSO, were the DSO not to react
    to_tso: Floats  # once it has
    to_dso: Floats


class Design(ABC):
    name: str
    methods: tuple[str, ...] = ("direct",)  # the first is the default
    foresees_dso = False  # the DSOs' optimality is part of the TSO's problem
    guesses_dso = False  # the TSO plans on the share that it expects each DSO to buy, and then meets the real response
    single_buyer = False  # no DSO buys

    @abstractmethod
    def tso_view(self, linear: LinearWindow, alone: Alone, jobs: JobRunner) -> LinearWindow:
        """The window with each block as the TSO meets it."""

    def dso_is_alone(self, period: int) -> bool:
        """Whether a DSO's purchases in this period take no account of the TSO's."""
        return False

    def bid_values(self, values: BidValues) -> BidValues:
        """From the values that hold where the DSO reacts to the TSO."""
        return values

    def valued(self, solution: WindowSolution) -> WindowSolution:
        """With the objective that the design reports."""
        return solution

    def method_name(self, asked: str | None) -> str:
        if asked is not None and asked not in self.methods:
            choices = " or ".join(self.methods)
            raise MethodError(f'The method "{asked}" does not solve the {self.name} model. Use {choices}.')
        require_installed(name := asked or self.methods[0])
        return name


class Embedded(Design):
    """The TSO buys first, and foresees what each DSO will then buy: problem (4)."""

    name = "embedded"
    methods = ("interface", "gdp", "combinations")
    foresees_dso = True

    def tso_view(self, linear: LinearWindow, alone: Alone, jobs: JobRunner) -> LinearWindow:
        if not linear.window.compensate_dso:
            return linear
        feeders = {
            place: replace(feeder, block=replace(feeder.block, alone_bill=alone[place].bill))
            for place, feeder in linear.feeders.items()
        }
        return replace(linear, feeders=feeders)


class Exogenous(Design):
    """The TSO buys first, and only forecasts what each DSO will buy: problem (3)."""

    name = "exogenous"
    methods = ("direct", "benders")
    guesses_dso = True

    def tso_view(self, linear: LinearWindow, alone: Alone, jobs: JobRunner) -> LinearWindow:
        """Each feeder is a load, (3c), with the rest of its bids for sale, (3f) and (3g)."""
        from flexclear.models.clearing.deliverability import deliverable_by_place

        feeders, deliverable = {}, deliverable_by_place(linear.feeders, jobs)
        for place, feeder in linear.feeders.items():
            expected = linear.anticipated_mw(place)
            rest = np.minimum(feeder.block.quantity - expected, [mw for mw, _ in deliverable[place]])
            block = replace(feeder.block.without_limits().with_nothing_bought(), quantity=rest)
            feeders[place] = replace(feeder, block=block, rows=feeder.rows[:0], import_mw=feeder.scheduled_mw(expected))
        energy = {
            name: rows.beside([linear.anticipated_mw(place) for place in linear.places_of(name)])
            for name, rows in linear.energy.items()
        }
        return replace(linear, feeders=feeders, energy=energy).with_unserved_limits({})

    def dso_is_alone(self, period: int) -> bool:
        return period > 0  # only the binding interval's response is worked out


class Sequential(Design):
    """Each DSO buys first, as if alone, and is held to it. The TSO buys from the rest."""

    name = "sequential"

    def tso_view(self, linear: LinearWindow, alone: Alone, jobs: JobRunner) -> LinearWindow:
        return replace(linear, feeders={at: one.with_floor(alone[at].bought) for at, one in linear.feeders.items()})

    def dso_is_alone(self, period: int) -> bool:
        return True

    def bid_values(self, values: BidValues) -> BidValues:
        return values._replace(to_tso=values.direct)


class Common(Design):
    """One buyer, recorded as the TSO, meets every need at the least total cost."""

    name = "common"
    single_buyer = True

    def tso_view(self, linear: LinearWindow, alone: Alone, jobs: JobRunner) -> LinearWindow:
        freed = {
            place: replace(feeder, block=feeder.block.with_nothing_bought())
            for place, feeder in linear.feeders.items()
            if len(feeder.block.h) or feeder.block.committed  # else a floor is all that keeps the feeder safe
        }
        return replace(linear, feeders={**linear.feeders, **freed})

    def bid_values(self, values: BidValues) -> BidValues:
        return values._replace(to_tso=values.to_tso + values.to_dso, to_dso=np.zeros(len(values.to_dso)))


class DsosAlone(Sequential):
    """Every design, in a market with no transmission: each DSO buys what it needs, and there is no TSO to buy more."""

    def tso_view(self, linear: LinearWindow, alone: Alone, jobs: JobRunner) -> LinearWindow:
        sold_out = {
            at: replace(one, block=replace(one.block, quantity=alone[at].bought)) for at, one in linear.feeders.items()
        }
        return super().tso_view(replace(linear, feeders=sold_out), alone, jobs)

    def valued(self, solution: WindowSolution) -> WindowSolution:
        linear = solution.linear
        cost = sum(
            linear.weight(place.period) * float(block.counted_price @ solution.bought_mw[place])
            for place, block in linear.blocks.items()
        )
        return replace(solution, objective=cost, lower_bound=cost)

    def method_name(self, asked: str | None) -> str:
        return self.methods[0]


DESIGNS = {design.name: design for design in (Embedded(), Exogenous(), Sequential(), Common())}


def design_for(window: Window, name: str) -> Design:
    if name not in DESIGNS:
        raise MethodError(f'There is no model "{name}". Choose one of: {", ".join(DESIGNS)}.')
    return DESIGNS[name] if window.periods[0].has_transmission else DsosAlone()
