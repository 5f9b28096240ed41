"""Who pays whom for the binding interval.

Flexibility is paid by its buyer straight to its provider. Energy passes through the market's account, which must end
each interval at zero. The congestion rent comes from the branch flows, and the payments from the injections, so they
cancel only if dispatch, flows and prices agree. Three lines take up what is left: imbalance, rounding and unreconciled.
Where forward markets have settled the energy, the TSO pays only for what it makes generators depart from them by.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Decimal
from math import fsum, inf, isfinite
from typing import NamedTuple

import numpy as np

from flexclear.models import tolerances
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.market.results import Activation, BidOutcome, Clearing, PeriodResult, Shed
from flexclear.models.market.window import Generator, Window
from flexclear.models.network.grid import Floats

CENT = Decimal("0.01")


class Party(NamedTuple):
    """The role keeps a provider apart from a generator or an operator of the same name."""

    role: str
    name: str


MARKET = Party("market", "market")
TSO = Party("tso", "tso")


@dataclass(frozen=True)
class Line:
    """One payment. A negative amount flows from payee to payer."""

    payer: Party
    payee: Party
    item: str
    amount: Decimal
    exact: float  # before rounding
    energy_mwh: float | None = None
    price: float | None = None
    network: str | None = None
    bus: int | None = None
    bid_id: str | None = None

    @property
    def into_market(self) -> int:
        return (self.payee == MARKET) - (self.payer == MARKET)


def denoised(value: float) -> Decimal:
    """The seven places only undo binary noise, by which 1.005 is 1.00499…"""
    return Decimal(f"{value:.7f}")


def to_cents(value: float) -> Decimal:
    """Halves go away from zero."""
    return denoised(value).quantize(CENT, ROUND_HALF_UP) + 0  # adding 0 turns -0.00 into 0.00


def settle_interval(
    window: Window,
    clearing: Clearing,
    *,
    pay_as_clear: bool = False,
    scarcity_price_cap: float = inf,
    redispatch_only: bool = False,
) -> list[Line]:
    """The ledger of the window's binding interval."""
    lines = list(_flexibility(window, clearing, pay_as_clear, scarcity_price_cap))
    lines += (_lump(TSO, _dso(one.feeder), "compensation", one.compensation) for one in clearing.exchanges)
    if window.periods[0].transmission.grid.nodes:  # with no transmission, energy has no price
        lines += (_redispatch if redispatch_only else _energy)(window, clearing)
    # A delivery at a price of zero is still on record.
    deliveries = ("flexibility", "generation", "redispatch", "infeed", "load", "import")
    return [
        line
        for line in lines
        if line.amount or (line.item in deliveries and abs(line.energy_mwh or 0) > tolerances.NOISE_MW * window.hours)
    ]


def _energy(window: Window, clearing: Clearing) -> list[Line]:
    """All that is taken and given in transmission, at nodal prices."""
    prices = clearing.binding.prices[0].price
    lines = [
        *_generators(window, clearing, prices),
        *_buses(window, clearing, prices),
        *_feeders(window, clearing, prices),
        _congestion_rent(window, clearing, prices),
    ]
    lines.append(_uplift(lines))
    if clearing.status == "failed" or clearing.physics == "ac":
        lines.append(_imbalance(window, clearing, lines, prices))
    return lines + _closing(
        lines, tolerance=tolerances.HALF_A_CENT + tolerances.BALANCE_MW * window.hours * float(np.abs(prices).sum())
    )


def _redispatch(window: Window, clearing: Clearing) -> list[Line]:
    """Each departure from a forward position, at the nodal price. A unit with no position has none."""
    period, prices, lines = window.periods[0], clearing.binding.prices[0].price, []
    network = period.transmission.grid.name
    for unit in period.generators:
        mw = clearing.binding.dispatch_mw[unit.name]
        if unit.schedule_mw is None or abs(mw - unit.schedule_mw) <= tolerances.BALANCE_MW:
            continue
        mwh, price = (mw - unit.schedule_mw) * window.hours, prices[unit.node]
        lines.append(_priced(TSO, Party("generator", unit.name), "redispatch", mwh, price, network, unit.bus))
        # What its own limits keep it from delivering, it buys back at its own risk.
        possible_mw = min(max(unit.schedule_mw, unit.p_min_mw), unit.p_max_mw)
        lines += _make_whole(window, unit, possible_mw, mw, price)
    return [*lines, _uplift(lines)]


def _dso(feeder: str) -> Party:
    return Party("dso", f"dso:{feeder}")


def _lump(payer: Party, payee: Party, item: str, value: float) -> Line:
    return Line(payer, payee, item, to_cents(value), value)


def _priced(payer: Party, payee: Party, item: str, mwh: float, price: float, network: str, bus: int | None) -> Line:
    mwh, price = float(mwh), float(price)
    return Line(payer, payee, item, to_cents(mwh * price), mwh * price, mwh, price, network, bus)


def _flexibility(window: Window, clearing: Clearing, pay_as_clear: bool, cap: float) -> Iterator[Line]:
    outcomes = {(one.network, one.bid.provider, one.bid.bid_id): one for one in clearing.outcomes}
    for bought in clearing.binding.activations:
        bid, price = bought.bid, bought.bid.price
        if pay_as_clear and clearing.status != "failed":  # a fallback on an old plan has no marginal values
            value = _marginal_value(bought, outcomes[bought.network, bid.provider, bid.bid_id], clearing.model)
            # With nothing shed, a value beyond that of lost load is a jump in the DSO's reaction, and no price.
            if value <= window.value_of_lost_load or _scarce(bought, clearing):
                price = max(price, min(value, cap))
        buyer = TSO if bought.buyer == "tso" else _dso(bought.network)
        provider = Party("provider", bid.provider)
        line = _priced(buyer, provider, "flexibility", bought.mw * window.hours, price, bought.network, bid.bus)
        yield replace(line, bid_id=bid.bid_id)


def _marginal_value(bought: Activation, outcome: BidOutcome, model: str) -> float:
    """The TSO pays for the change in import that the bid itself makes, not for what the DSO then buys."""
    if bought.buyer == "dso":
        return outcome.dso_value
    return outcome.tso_value if DESIGNS[model].single_buyer else outcome.direct_value


def _scarce(bought: Activation, clearing: Clearing) -> bool:
    """Whether the value of lost load may be in this purchase's value. Ramps carry it in from later intervals."""
    if bought.buyer == "tso":
        return any(map(_shedding, clearing.periods))
    return any(shed.network == bought.network for shed in _shedding(clearing.binding))


def _shedding(period: PeriodResult) -> list[Shed]:
    """What the market shed. A bus that an outage has cut off is not in the grid, and has no price."""
    return [shed for shed in period.shedding if not shed.cut_off]


def _generators(window: Window, clearing: Clearing, prices: Floats) -> Iterator[Line]:
    period = window.periods[0]
    network = period.transmission.grid.name
    for unit in period.generators:
        mw = clearing.binding.dispatch_mw[unit.name]
        if abs(mw) <= tolerances.NOISE_MW:
            continue
        party, price = Party("generator", unit.name), prices[unit.node]
        yield _priced(MARKET, party, "generation", mw * window.hours, price, network, unit.bus)
        yield from _make_whole(window, unit, 0.0, mw, price)


def _make_whole(window: Window, unit: Generator, from_mw: float, mw: float, price: float) -> Iterator[Line]:
    """Tops up a move that the price does not cover. A unit on a fixed schedule was not moved by the market."""
    if unit.p_max_mw - unit.p_min_mw <= tolerances.NOISE_MW:
        return
    before, after = (unit.cost_per_hour(at) if abs(at) > tolerances.NOISE_MW else 0.0 for at in (from_mw, mw))
    offer, paid = (after - before) * window.hours, float((mw - from_mw) * window.hours * price)
    if (short := to_cents(offer) - to_cents(paid)) > 0:
        place = window.periods[0].transmission.grid.name, unit.bus
        yield Line(MARKET, Party("generator", unit.name), "make_whole", short, offer - paid, None, None, *place)


def _buses(window: Window, clearing: Clearing, prices: Floats) -> Iterator[Line]:
    """What each transmission bus really takes and gives: the forecast, moved by its bids and by shedding."""
    transmission = window.periods[0].transmission
    grid = transmission.grid
    load, infeed = transmission.load_mw.astype(float), transmission.generation_mw.astype(float)
    unserved, spill = np.zeros((2, grid.size))
    for shed in _shedding(clearing.binding):
        if shed.network != grid.name:
            continue
        if shed.kind == "load":
            unserved[grid.nodes[shed.bus]] += shed.mw
        else:  # a surplus at a node with no bus number shows there as the lowest price
            spill[grid.nodes.get(shed.bus, int(prices.argmin()))] += shed.mw
    shunt = grid.shunt_mw - np.clip(unserved - load.clip(0), 0, grid.shunt_mw.clip(0))  # shed once the load is gone
    unserved -= grid.shunt_mw - shunt
    # What feeders draw with all their load shed is in their imports, and falls to the TSO's reserves.
    uncovered = (unserved - load.clip(0) - (-infeed).clip(0)).clip(0)
    load -= unserved - uncovered
    if (flows := clearing.after[0]).loss_mw is not None:
        shunt += grid.shunt_mw * (flows.v_pu**2 - 1)
    for bought in clearing.binding.activations:
        if bought.network != grid.name:
            continue
        if bought.bid.kind in ("pv", "wind"):
            infeed[bought.bid.node] -= bought.bid.sign * bought.mw
        else:
            load[bought.bid.node] += bought.bid.sign * bought.mw
    # Negative load, as of a battery that gives more than its bus takes, is infeed; and negative infeed is load.
    load, infeed = load.clip(0) - infeed.clip(max=0), infeed.clip(0) - load.clip(max=0)
    infeed, spill = (infeed - spill).clip(0), (spill - infeed).clip(0)
    for item, mw in (("load", load), ("infeed", infeed), ("shunt", shunt), ("spill", spill), ("imbalance", uncovered)):
        for node in np.flatnonzero(mw):
            bus = grid.bus(int(node))
            party = Party(item, f"{item}:{bus}") if item in ("load", "infeed") else TSO
            payer, payee = (MARKET, party) if item in ("infeed", "imbalance") else (party, MARKET)
            yield _priced(payer, payee, item, mw[node] * window.hours, prices[node], grid.name, bus)


def _feeders(window: Window, clearing: Clearing, prices: Floats) -> Iterator[Line]:
    """A feeder pays for its AC import. The TSO supplies what that differs from the schedule by, and is paid for it.

    With AC physics that difference is in the power flow, and so in the imbalance.
    """
    period = window.periods[0]
    exchanges = {exchange.feeder: exchange for exchange in clearing.exchanges}
    for feeder in period.feeders:
        name, price = feeder.grid.name, prices[feeder.pcc_node]
        exchange, bus = exchanges[name], period.transmission.grid.bus(feeder.pcc_node)
        mw = exchange.p_mw if isfinite(exchange.p_mw) else exchange.scheduled_mw
        network = period.transmission.grid.name
        yield _priced(_dso(name), MARKET, "import", mw * window.hours, price, network, bus)
        if clearing.physics != "ac":
            yield _priced(MARKET, TSO, "losses", (mw - exchange.scheduled_mw) * window.hours, price, network, bus)


def _congestion_rent(window: Window, clearing: Clearing, prices: Floats) -> Line:
    """Each branch buys at its from end, and sells at its to end what it has not lost."""
    flows = clearing.after[0]
    at_from, at_to = prices[flows.grid.from_node], prices[flows.grid.to_node]
    lost = 0.0 if flows.loss_mw is None else fsum(flows.loss_mw * at_to)
    return _lump(MARKET, TSO, "congestion_rent", (fsum(flows.p_mw * (at_to - at_from)) - lost) * window.hours)


def _uplift(lines: list[Line]) -> Line:
    """The TSO funds the make-whole payments, to the cent."""
    owed = [line for line in lines if line.item == "make_whole"]
    total = sum((line.amount for line in owed), Decimal("0.00"))
    return Line(TSO, MARKET, "uplift", total, fsum(line.exact for line in owed))


def _imbalance(window: Window, clearing: Clearing, lines: list[Line], prices: Floats) -> Line:
    """The TSO's reserves make up, at the reference bus, what a fallback or AC power flow leaves a dispatch short of."""
    grid = window.periods[0].transmission.grid
    if clearing.after[0].loss_mw is None:
        short_mwh = fsum(line.into_market * (line.energy_mwh or 0.0) for line in lines)
    else:
        short_mwh = clearing.imbalance_mw * window.hours
    return _priced(MARKET, TSO, "imbalance", short_mwh, prices[grid.slack], grid.name, grid.bus(grid.slack))


def _closing(lines: list[Line], tolerance: float) -> list[Line]:
    """Empties the market's account, keeping what rounding left there apart from what nothing explains."""
    surplus = fsum(line.into_market * line.exact for line in lines)
    unreconciled = _lump(MARKET, TSO, "unreconciled", surplus if abs(surplus) > tolerance else 0.0)
    cents = sum((line.into_market * line.amount for line in lines), -unreconciled.amount)
    return [unreconciled, Line(MARKET, TSO, "rounding", cents, 0.0)]
