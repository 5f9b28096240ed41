"""The journals of orders, and of what happened to them."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from flexclear.data_lake.messages.orders import Order, orders_of
from flexclear.data_lake.schemas.journal_tables import ORDER_EVENTS, ORDERS
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake


@dataclass(frozen=True)
class Standing:
    """An order's newest version, with the detail of its latest event of each kind."""

    order: Order
    events: dict[str, str | None]


class OrderBook:
    def __init__(self, lake: Lake) -> None:
        self.orders, self.events = Journal(lake.path, ORDERS), Journal(lake.path, ORDER_EVENTS)

    def versions(self, since: datetime, until: datetime | None = None) -> list[Order]:
        """Every version of the orders for the intervals from `since`, oldest first."""
        return orders_of(self.orders.read(since, until).to_pylist())

    def standing(self, since: datetime) -> list[Standing]:
        newest = {(order.provider, order.start): order for order in self.versions(since)}
        events: dict[tuple[str, datetime, int], dict[str, str | None]] = defaultdict(dict)
        for row in self.events.read(since).to_pylist():
            events[row["provider"], row["start"], row["version"]][row["event"]] = row["detail"]
        return [Standing(order, events[*key, order.version]) for key, order in newest.items()]

    def note(self, standing: Standing, event: str, detail: str | None = None) -> None:
        """A failure that only repeats itself is not recorded again."""
        if (event, detail) not in standing.events.items():
            self.events.append([event_row(standing.order, event, datetime.now(UTC), detail=detail)])


def event_row(order: Order, event: str, at: datetime, bid_id: str | None = None, detail: str | None = None) -> Row:
    which = {name: getattr(order, name) for name in ("provider", "order_id", "version", "start")}
    return which | {"at": at, "event": event, "bid_id": bid_id, "detail": detail}
