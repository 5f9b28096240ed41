"""Payment for what one resource delivered in one interval.

The ledger pays each order in full as it is cleared. Once the provider's response and the meter are known, `undelivered`
takes back the payment for what was not delivered, and `penalty` charges for each MWh short. Both go to the buyer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import fsum
from typing import Literal

from flexclear.models import tolerances
from flexclear.models.market.window import Direction
from flexclear.models.settlement.ledger import Line, to_cents

Refusal = Literal["in_time", "late"]  # before the interval began, or not


@dataclass(frozen=True)
class Order:
    """What one buyer bought of one bid."""

    paid: Line  # its line of `flexibility`
    direction: Direction
    mw: float
    refusal: Refusal | None = None


@dataclass(frozen=True)
class Reading:
    """Net demand, as a mean over the part of the interval that was read."""

    metered_mw: float
    baseline_mw: float | None
    share: float = 1.0  # of the interval. The rest counts as delivered


@dataclass(frozen=True)
class Assessment:
    """The orders in one direction. Power is a mean over the whole interval, but for `delivered_mw`."""

    orders: tuple[Order, ...]
    delivered_mw: float | None  # while it was read: it may pass the order, or be negative
    short_mw: float  # which bears the penalty
    unpaid_mw: float
    lines: tuple[Line, ...]


def assess(orders: Sequence[Order], reading: Reading | None, hours: float, penalty: float) -> Iterator[Assessment]:
    for direction in sorted({order.direction for order in orders}):
        own = tuple(order for order in orders if order.direction == direction)
        # What was refused in time is no longer owed.
        owed_mw = fsum(order.mw for order in own if order.refusal != "in_time")
        delivered_mw, short_mw, share = None, 0.0, 0.0
        if reading and reading.baseline_mw is not None:
            # A meter shows only the sum of opposite orders, so the other one is taken to have been followed.
            opposite_mw = fsum(order.mw for order in orders if order.direction != direction and not order.refusal)
            rise_mw = reading.metered_mw - reading.baseline_mw
            delivered_mw, share = (rise_mw if direction == "turn_up" else -rise_mw) + opposite_mw, reading.share
            if owed_mw and owed_mw - delivered_mw > tolerances.BALANCE_MW:
                short_mw = owed_mw - delivered_mw
        lines, unpaid_mw = list[Line](), 0.0
        for order, missing_mw in zip(own, _shares(own, short_mw), strict=True):
            mw = order.mw if order.refusal else min(missing_mw, order.mw) * share
            unpaid_mw += mw
            if mw:
                lines.append(_to_buyer(order.paid, "undelivered", mw * hours, order.paid.price or 0.0))
            if missing_mw and penalty:
                lines.append(_to_buyer(order.paid, "penalty", missing_mw * share * hours, penalty))
        yield Assessment(own, delivered_mw, short_mw * share, unpaid_mw, tuple(lines))


def _shares(orders: Sequence[Order], short_mw: float) -> list[float]:
    """A shortfall falls first on what was refused late, and then on the other orders in proportion to their size."""
    size = {kind: fsum(order.mw for order in orders if order.refusal == kind) for kind in ("late", None)}
    rest_mw = short_mw - size["late"]
    rest_mw = rest_mw if size[None] and rest_mw > tolerances.BALANCE_MW else 0.0
    borne = {"late": short_mw - rest_mw, None: rest_mw}
    return [
        0.0 if order.refusal == "in_time" else borne[order.refusal] * order.mw / size[order.refusal] for order in orders
    ]


def _to_buyer(paid: Line, item: str, mwh: float, price: float) -> Line:
    sides = replace(paid, payer=paid.payee, payee=paid.payer, item=item)
    return replace(sides, amount=to_cents(mwh * price), exact=mwh * price, energy_mwh=mwh, price=price)
