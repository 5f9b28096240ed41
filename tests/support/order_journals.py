"""Orders put straight into the lake's journals, for the tests of what reads them."""

from datetime import timedelta

from support.times import QUARTER

from flexclear.data_lake.schemas.journal_tables import ORDER_EVENTS, ORDERS
from flexclear.data_lake.store.journal import Journal


def record_order(lake, provider, start, version, bids, *events, **columns):
    """`bids` gives each one's MW. An event is its name, or that with a bid and a detail."""
    order = {"provider": provider, "order_id": f"for-{provider}", "version": version, "start": start}
    line = {"direction": "turn_down", "price": 80, "buyer": "dso", "network": "town", "bus": 2} | columns
    issued_at = start - QUARTER
    Journal(lake.path, ORDERS).append(
        [order | line | {"bid_id": bid, "mw": mw, "issued_at": issued_at} for bid, mw in bids.items()]
    )
    for number, event in enumerate(events):
        name, bid, detail = (event, None, None) if isinstance(event, str) else event
        happened = {"at": issued_at + timedelta(seconds=number), "event": name, "bid_id": bid, "detail": detail}
        Journal(lake.path, ORDER_EVENTS).append([order | happened])
