"""A cleared window's payments, as rows of the settlement view."""

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.schemas.table import Row
from flexclear.models.market.results import Clearing
from flexclear.models.market.window import Window
from flexclear.models.settlement.ledger import settle_interval


def settlement_rows(window: Window, clearing: Clearing, settings: Settings) -> list[Row]:
    """Only the binding interval is settled."""
    lines = settle_interval(
        window,
        clearing,
        pay_as_clear=settings.pricing == "pay_as_clear",
        scarcity_price_cap=settings.scarcity_price_cap,
    )
    return [
        {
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
        for line in lines
    ]
