"""From providers' responses to events in the journal, which is all that the clearing and the ledger read of them."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from flexclear.data_lake.messages.orders import answered, start_of
from flexclear.data_lake.microseconds import instant
from flexclear.data_lake.store.input_store import CATALOGUE, InputStore
from flexclear.data_lake.store.journal.bookmark import Bookmark
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.snapshot import Snapshot, records
from flexclear.data_lake.times import DAY, floor_time
from flexclear.tasks.orders.book import OrderBook, event_row
from flexclear.tasks.window.label_history import LIVE


def inputs_stamp(lake: Lake) -> tuple[int, ...]:
    """Changes with the stored inputs, and spares those who look every second the reading of their catalogue."""
    if not (catalogue := lake.path / "inputs" / CATALOGUE).exists():
        return ()
    found = catalogue.stat()
    return found.st_ino, found.st_mtime_ns, found.st_size


def take_responses(lake: Lake, book: OrderBook) -> None:
    """Records those in the stored files that were not gone through before, however long they have waited."""
    store, bookmark = InputStore(lake.path), Bookmark(lake.path, "responses", LIVE)
    held = {f"{entry.part}-{entry.received_at}": entry for entry in store.entries() if entry.input == "responses"}
    if fresh := held.keys() - bookmark.read().get("files", ()):
        record_responses(book, records(Snapshot(store, map(held.__getitem__, fresh)).rows("responses")))
        with bookmark.locked():
            bookmark.write({"files": sorted(held)})


def record_responses(book: OrderBook, responses: Iterable[Any]) -> None:
    """`responses` are records of the input table. A repeat is harmless, and a refusal final."""
    by_day = defaultdict(list)
    for one in responses:
        if start := start_of(one.order_id):
            by_day[floor_time(start, DAY)].append(one)
    for day, own in by_day.items():
        _record_day(book, own, day)


def _record_day(book: OrderBook, responses: list[Any], day: datetime) -> None:
    new = []
    orders = book.versions(day, day + DAY)
    with book.events.locked():
        known = book.events.read(day, day + DAY).to_pylist()
        refused = {(row["provider"], row["start"], row["bid_id"]) for row in known if row["event"] == "refused"}
        accepted = {(row["provider"], row["start"], row["bid_id"], row["version"]) for row in known}
        for one in sorted(responses, key=lambda one: (one.issued_at, one.accepted)):
            at = instant(one.issued_at)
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
