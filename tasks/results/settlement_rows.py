"""A cleared window's payments, as rows of the settlement view."""

from collections.abc import Sequence

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.schemas.table import Row
from flexclear.models.market.results import Clearing
from flexclear.models.market.window import Window
from flexclear.models.settlement.ledger import Line, Party, settle_interval
from flexclear.models.tolerances import HALF_A_CENT

RAISED_BILL = "The TSO's purchases raised the bill of"  # how such a note begins
TO_COMPENSATE = "With compensate_dso = true in market.toml, the TSO would pay that, and count it when it buys."
_UNITS_NAMED = 5


def settlement_rows(window: Window, clearing: Clearing, settings: Settings) -> list[Row]:
    """Only the binding interval is settled."""
    lines = settle_interval(
        window,
        clearing,
        pay_as_clear=settings.pricing == "pay_as_clear",
        scarcity_price_cap=settings.scarcity_price_cap,
        redispatch_only=settings.energy_settlement == "redispatch",
    )
    return [row_of(line) for line in lines]


def settlement_notes(window: Window, payments: Sequence[Row], settings: Settings) -> list[str]:
    """What the operator should be told of an interval's ledger."""
    notes = [
        f"The ledger does not add up: {line['amount']} {settings.currency} is posted as unreconciled."
        for line in payments
        if line["item"] == "unreconciled"
    ]
    paid = {line["payee"] for line in payments if line["item"] == "flexibility"}
    notes += filter(None, map(settings.misspelt_provider, sorted(paid)))
    units = window.periods[0].generators if settings.energy_settlement == "redispatch" and settings.transmission else ()
    if names := [unit.name for unit in units if unit.schedule_mw is None and unit.p_min_mw < unit.p_max_mw]:
        notes.append(
            f"No redispatch is paid to {_named(names)}, for want of a schedule_mw. "
            "Give one in the table of generators: 0 for a unit that has sold nothing."
        )
    buses = window.periods[0].transmission.grid.nodes
    if names := [unit.name for unit in units if unit.schedule_mw and unit.bus not in buses]:
        notes.append(
            f"The schedule of {_named(names)} is bought back at the reference bus's price, since a bus that is "
            "cut off has none. If the TSO bears that outage, set the schedule_mw to 0 for its duration."
        )
    return notes


def raised_bills(clearing: Clearing, settings: Settings) -> list[str]:
    """A note for each DSO that pays more than it would alone, uncompensated. A common buyer leaves it no bill."""
    unpaid = not settings.compensate_dso and clearing.model != "common"
    return [
        raised_bill(one.feeder, rise, settings.currency)
        for one in clearing.exchanges
        if unpaid and (rise := one.dso_cost - one.dso_alone_cost) > HALF_A_CENT
    ]


def raised_bill(feeder: str, rise: float, currency: str, when: str = "") -> str:
    return f'{RAISED_BILL} DSO "{feeder}" by {rise:,.2f} {currency}{when}. {TO_COMPENSATE}'


def _named(units: Sequence[str]) -> str:
    more = f" and {len(units) - _UNITS_NAMED:,} more" if len(units) > _UNITS_NAMED else ""
    return ", ".join(units[:_UNITS_NAMED]) + more


def row_of(line: Line) -> Row:
    return {
        "payer": line.payer.name,
        "payee": line.payee.name,
        "item": line.item,
        "energy_mwh": line.energy_mwh,
        "price": line.price,
        "amount": line.amount,
        "payer_role": line.payer.role,
        "payee_role": line.payee.role,
        "network": line.network,
        "bus": line.bus,
        "bid_id": line.bid_id,
    }


def line_of(row: Row) -> Line:
    payer, payee = (Party(row[f"{side}_role"], row[side]) for side in ("payer", "payee"))
    exact = 0.0 if row["price"] is None else row["energy_mwh"] * row["price"]
    details = (row[name] for name in ("energy_mwh", "price", "network", "bus", "bid_id"))
    return Line(payer, payee, row["item"], row["amount"], exact, *details)
