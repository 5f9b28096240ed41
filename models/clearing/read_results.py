"""From a solved window to who bought what, what it cost, and the prices."""

from collections.abc import Iterator

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.ac_loop import CheckedSolution
from flexclear.models.clearing.alone import later_rise
from flexclear.models.clearing.curtailment import curtailed, share_out
from flexclear.models.clearing.deliverability import deliverable_by_place
from flexclear.models.clearing.designs import BidValues, Design
from flexclear.models.clearing.feeder_prices import PricingPoint, limits_met, marginals, with_energy_values
from flexclear.models.clearing.priced_limits import PricedLimits
from flexclear.models.dso.energy_rows import first_ends
from flexclear.models.market.results import Activation, BidOutcome, Exchange, PeriodResult, Prices, Shed
from flexclear.models.market.window import Direction, Period, Place, Room, Window
from flexclear.models.network.grid import Floats, Grid
from flexclear.models.physics.linearisation import limits_of
from flexclear.models.physics.security_check import FeederFlow
from flexclear.models.solver.jobs import JobRunner


def period_result(
    window: Window,
    period: Period,
    activations: list[Activation],
    output_mw: Floats,
    prices: list[Prices],
    shedding: list[Shed],
) -> PeriodResult:
    dispatch = {unit.name: float(mw) + 0.0 for unit, mw in zip(period.generators, output_mw, strict=True)}
    paid = {"tso": sum(unit.cost_per_hour(dispatch[unit.name]) for unit in period.generators), "dso": 0.0}
    for activation in activations:
        paid[activation.buyer] += activation.mw * activation.bid.price
    costs = (window.hours * paid["tso"], window.hours * paid["dso"])
    return PeriodResult(tuple(activations), dispatch, tuple(prices), (*shedding, *_cut_off(period)), *costs)


def _cut_off(period: Period) -> Iterator[Shed]:
    for name, network in period.networks.items():
        for bus, load_mw, generation_mw in network.cut_off:
            if load_mw > tolerances.BOUGHT_MW:
                yield Shed(name, bus, "load", load_mw, cut_off=True)
            if generation_mw > tolerances.BOUGHT_MW:
                yield Shed(name, bus, "generation", generation_mw, cut_off=True)


def shed_in(grid: Grid, load_mw: Floats, generation_mw: Floats) -> Iterator[Shed]:
    for node in np.flatnonzero((load_mw > tolerances.BOUGHT_MW) | (generation_mw > tolerances.BOUGHT_MW)):
        bus = grid.bus(int(node))
        bus = -1 if bus is None else bus
        if load_mw[node] > tolerances.BOUGHT_MW:
            yield Shed(grid.name, bus, "load", float(load_mw[node]))
        if generation_mw[node] > tolerances.BOUGHT_MW:
            yield Shed(grid.name, bus, "generation", float(generation_mw[node]))


class ResultReader:
    def __init__(self, checked: CheckedSolution, design: Design, jobs: JobRunner) -> None:
        self.checked, self.design = checked, design
        self.solution = checked.solution
        self.linear = self.solution.linear
        self.window = self.linear.window
        # One more MW can always go unserved, and one less be spilled.
        most = self.window.value_of_lost_load
        self._prices = [np.clip(prices, -most, most) for prices in self.solution.dispatch.prices]
        points = {place: self._pricing_point(place) for place in checked.feeders}
        for name, rows in checked.energy.items():
            if (places := self.linear.places_of(name))[0] in points:
                points |= dict(zip(places, with_energy_values([points[at] for at in places], rows), strict=True))
        self._marginals = jobs.run_cached("price", marginals, points, PricingPoint.fingerprint)
        binding = {place: alone.linear for place, alone in checked.alone.items() if place.period == 0}
        self._deliverable = deliverable_by_place(binding, jobs)
        self.limits = PricedLimits(self.solution)
        self.curtailments = [share_out(self.solution, period) for period in range(len(self.window.periods))]
        self._curtailed = {
            place: curtailed(checked.feeders[place], self.solution.bought_mw[place], self._scheduled_mw(place), mw > 0)
            for curtailment in self.curtailments
            for place, mw in curtailment.less_import_mw.items()
        }

    def _scheduled_mw(self, place: Place) -> float:
        planned = self.linear.feeders[place].scheduled_mw(self.solution.bought_mw[place])
        return planned - self.curtailments[place.period].less_import_mw.get(place, 0.0)

    def flows(self) -> list[FeederFlow]:
        """Of each feeder in the binding interval."""
        flows = []
        for place, point in zip(self.window.feeder_places(0), self.checked.points, strict=True):
            linear = self.checked.feeders[place]
            cleared = FeederFlow(linear.feeder, linear.demand(self.solution.bought_mw[place]), point)
            flows.append(self._curtailed[place][1] if place in self._curtailed else cleared)
        return flows

    def _pcc_price(self, place: Place) -> float:
        return float(self._prices[place.period][self.linear.pcc_node(place)])

    def _pricing_point(self, place: Place) -> PricingPoint:
        feeder, bought = self.checked.feeders[place], self.solution.bought_mw[place]
        lost_load = self.window.value_of_lost_load
        if self.design.single_buyer:
            return PricingPoint(feeder, feeder.block.floor, bought, lost_load, self._pcc_price(place))
        tso_mw = self.solution.tso_mw[place]
        if self.design.dso_is_alone(place.period):
            alone = self.checked.alone[place]
            feeder, bought, tso_mw = alone.linear, alone.bought, np.zeros(len(bought))
        # A DSO that is held to divisible bids would still take less of them, if it needed less.
        block = feeder.block
        committed = block.floor * (block.closed_to_dso | block.has_shape | (not len(feeder.rows)))
        held = committed + tso_mw if self.design.foresees_dso else np.maximum(committed, tso_mw)
        return PricingPoint(feeder, held, bought, lost_load)

    def _network_prices(self, place: Place) -> Prices:
        grid, prices = self.window.network(place).grid, self._prices[place.period]
        energy = prices[self.window.periods[place.period].transmission.grid.slack]
        losses = energy * (self.linear.transmission[place.period].balance.per_mw[0] - 1) + 0.0
        if place not in self.linear.feeders:
            nothing, whole = np.zeros(grid.size), np.ones(grid.size)
            return Prices(grid, np.full(grid.size, energy), prices - energy, nothing, whole, losses)
        found, pcc = self._marginals[place], self.linear.pcc_node(place)
        factor = found.import_factor
        return Prices(grid, energy * factor, (prices[pcc] - energy) * factor, found.cost, factor, losses[pcc] * factor)

    def _dso_mw(self, place: Place) -> Floats:
        dso_mw = self.solution.bought_mw[place] - self.solution.tso_mw[place]
        return np.where(dso_mw > tolerances.BOUGHT_MW, dso_mw, 0.0)

    def period(self, index: int) -> PeriodResult:
        dispatch, period = self.solution.dispatch, self.window.periods[index]
        left = self.curtailments[index]
        shedding = list(shed_in(period.transmission.grid, left.unserved_mw, left.surplus_mw))
        activations, prices = [], []
        for place in self.window.places(index):
            grid, bids = self.window.network(place).grid, self.linear.blocks[place].bids
            tso_mw, dso_mw = self.solution.tso_mw[place], self._dso_mw(place)
            activations += [Activation(grid.name, bids[i], "tso", float(tso_mw[i])) for i in np.flatnonzero(tso_mw)]
            activations += [Activation(grid.name, bids[i], "dso", float(dso_mw[i])) for i in np.flatnonzero(dso_mw)]
            prices.append(self._network_prices(place))
            if place in self.linear.feeders:
                cut = self._curtailed[place][0] if place in self._curtailed else self.checked.feeders[place].shedding
                shedding += shed_in(grid, cut.load_mw, cut.generation_mw)
        return period_result(self.window, period, activations, dispatch.output_mw[index], prices, shedding)

    def exchange(self, place: Place, imported: complex) -> Exchange:
        checked, hours, bought = self.checked, self.window.hours, self.solution.bought_mw[place]
        cost = hours * float(self.linear.blocks[place].price @ self._dso_mw(place))
        later = hours * later_rise(checked.alone, place, bought, checked.energy)
        compensated = self.window.compensate_dso and not self.design.single_buyer  # under whom a DSO has no bill
        alone = hours * checked.alone[place].bill - later
        return Exchange(
            place.network,
            imported.real,
            imported.imag,
            scheduled_mw=self._scheduled_mw(place),
            dso_cost=cost,
            dso_alone_cost=alone,
            later_cost=later,
            compensation=max(cost - alone, 0.0) if compensated else 0.0,
        )

    def shed_for(self, place: Place) -> list[tuple[str, str]]:
        grid = self.window.network(place).grid
        elements = [limits_of(grid).element(row) for row in self.checked.feeders[place].shedding.causes]
        elements += ["the transmission grid"] * (place in self._curtailed)
        return [(grid.name, element) for element in dict.fromkeys(elements)]

    def _room_ends(self, network: str) -> dict[tuple[Room, Direction], int]:
        """When each room ends; or if it does not, what the TSO may count on of it."""
        if not any(bid.room for bid in self.window.periods[0].networks[network].bids):
            return {}
        both, own = (
            first_ends(self.window, network, [mw[place] for place in self.linear.places_of(network)])
            for mw in (self.solution.bought_mw, self.solution.tso_mw)
        )
        return own | both

    def bid_outcomes(self, place: Place) -> Iterator[BidOutcome]:
        block, bought = self.linear.blocks[place], self.solution.bought_mw[place]
        count, at, sign, nodes = len(block.bids), block.nodes, block.sign, self.linear.nodes(place)
        tso_mw, dso_mw, opposed = self.solution.tso_mw[place], self._dso_mw(place), block.opposed(bought)
        if place not in self.linear.feeders:
            direct = to_tso = -sign * self._prices[0][at]
            to_dso = alone_mw = np.zeros(count)
            met: list[tuple[str | None, str | None]] = [(None, None)] * count
            deliverable: list[tuple[float, str | None]] = [(bid.quantity_mw, None) for bid in block.bids]
        else:
            alone, found, price = self.checked.alone[place], self._marginals[place], self._pcc_price(place)
            reacting = BidValues(-price * block.a, -sign * price * found.import_factor[at], -sign * found.cost[at])
            direct, to_tso, to_dso = self.design.bid_values(reacting)
            alone_mw, met = alone.bought, limits_met(self.checked.feeders[place], bought)
            deliverable = self._deliverable[place]
        ends = self._room_ends(place.network)
        for i, bid in enumerate(block.bids):
            other_way: Direction = "turn_down" if bid.sign > 0 else "turn_up"
            rooms = [ends.get((bid.room, way)) if bid.room else None for way in (bid.direction, other_way)]
            mw = (float(tso_mw[i]), float(dso_mw[i]), float(alone_mw[i]))
            values = (float(direct[i]), float(to_tso[i]), float(to_dso[i]))
            above = self.limits.met_by(nodes[i], block.a[i])
            yield BidOutcome(
                place.network, bid, *mw, *values, *met[i], bool(opposed[i]), *deliverable[i], *above, *rooms
            )
