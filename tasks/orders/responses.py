"""From providers' responses to events in the journal, which is all that the clearing and the ledger read of them."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from flexclear.data_lake.messages.orders import answered
from flexclear.data_lake.times import EPOCH
from flexclear.tasks.orders.book import OrderBook, event_row


def record_responses(book: OrderBook, responses: Sequence[Any], since: datetime) -> None:
    """`responses` are records of the input table. A repeat is harmless, and a refusal final."""
    new = []
    orders = book.versions(since)
    with book.events.locked():
        known = book.events.read(since).to_pylist()
        refused = {(row["provider"], row["start"], row["bid_id"]) for row in known if row["event"] == "refused"}
        accepted = {(row["provider"], row["start"], row["bid_id"], row["version"]) for row in known}
        for one in sorted(responses, key=lambda one: (one.issued_at, one.accepted)):
            at = EPOCH + timedelta(microseconds=one.issued_at)
            found = answered(orders, one.provider, one.order_id, one.version, one.bid_id, at)
            if isinstance(found, str):  # its receipt has said why it does nothing
                continue
            order, bids = found
            for bid_id in bids:
                key = order.provider, order.start, bid_id
                if key in refused or (one.accepted and (*key, order.version) in accepted):
                    continue
                if one.accepted:
                    accepted.add((*key, order.version))
                else:
                    refused.add(key)
                new.append(event_row(order, "accepted" if one.accepted else "refused", at, bid_id, one.comment))
        book.events.append(new)
