"""From published live intervals to orders in the journal.

It compares the two and adds what is missing, so whoever comes after a crash finishes the work by calling it again.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.messages.orders import DECIMALS, Order, OrderLine, new_order_id
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.tasks.orders.book import OrderBook
from flexclear.tasks.window.label_history import LIVE, LabelHistory

_ROUNDING = 1.5 * 10**-DECIMALS  # a difference in the last digit is no change of order
# In this order: if provenance still has a run's version, no other process replaced it while the rest were read.
_TABLES = ("runs", "activations", "settlement", "provenance")


def issue_orders(lake: Lake, book: OrderBook, settings: Settings) -> list[Order]:
    """The orders that were added. A provider of which nothing is bought, or was, has none."""
    now, issued = datetime.now(UTC), []
    last_closed = now + settings.gate_closure
    if not (parts := [part for part in list_parts(lake.path, LIVE) if part.first <= last_closed]):
        return []
    # Every run begins with this, so only the last to publish can have left something undone.
    since = min(max(part.last for part in parts), last_closed) - settings.gate_closure - settings.interval
    with book.orders.locked():
        versions = defaultdict(list)
        for order in book.versions(since):
            versions[order.provider, order.start].append(order)
        for run, bought in _bought(LabelHistory(lake, LIVE), since, last_closed + settings.interval):
            for provider in settings.providers:
                earlier = versions[provider.name, run["start"]]
                if lines := _changed_lines(bought[provider.name], earlier):
                    issued.append(_next_version(earlier, lines, run, settings.name, provider.name))
        book.orders.append([row for order in issued for row in order.rows()])
    return issued


def _bought(
    history: LabelHistory, since: datetime, until: datetime
) -> Iterator[tuple[Row, dict[str, list[OrderLine]]]]:
    """Each run that orders are due from, with its lines by provider."""
    tables: dict[str, dict[tuple[datetime, int], list[Row]]] = {name: defaultdict(list) for name in _TABLES}
    for name in _TABLES:
        for row in history.table(name, since, until).to_pylist():
            tables[name][row["start"], row["version"]].append(row)
    for key, (run,) in tables["runs"].items():
        if not any(row["sends_orders"] for row in tables["provenance"][key]):
            continue
        paid: dict[tuple[str, ...], float] = {
            (line["payee"], line["bid_id"], line["payer_role"]): line["price"]
            for line in tables["settlement"][key]
            if line["item"] == "flexibility"
        }
        lines = defaultdict(list)
        for row in tables["activations"][key]:
            price = paid.get((row["provider"], row["bid_id"], row["buyer"]), float(row["price"]))
            terms = {name: row[name] for name in ("bid_id", "buyer", "direction", "network", "bus")}
            terms["resource"] = row["resource"] or row["bid_id"]
            if mw := round(row["mw"], DECIMALS):
                lines[row["provider"]].append(OrderLine(**terms, mw=mw, price=round(price, DECIMALS)))
        yield run, lines


def _changed_lines(bought: list[OrderLine], earlier: Sequence[Order]) -> list[OrderLine]:
    """The lines of a new version; none if the last still holds."""
    before = earlier[-1].lines if earlier else ()
    held = [line for line in before if line.mw]
    if len(held) == len(bought) and all(map(_is_same, held, sorted(bought))):
        return []
    # A withdrawal stays in every later version, since the provider may not have seen the one before.
    kept = {line.bid_id for line in bought}
    return sorted([*bought, *(replace(line, mw=0.0) for line in before if line.bid_id not in kept)])


def _is_same(old: OrderLine, new: OrderLine) -> bool:
    close = abs(old.mw - new.mw) < _ROUNDING and abs(old.price - new.price) < _ROUNDING
    return close and replace(old, mw=new.mw, price=new.price) == new


def _next_version(earlier: Sequence[Order], lines: list[OrderLine], run: Row, market: str, provider: str) -> Order:
    start = run["start"]
    return Order(
        provider=provider,
        order_id=earlier[-1].order_id if earlier else new_order_id(market, provider, start),
        version=earlier[-1].version + 1 if earlier else 1,
        start=start,
        end=start + timedelta(minutes=run["interval_minutes"]),
        run_version=run["version"],
        issued_at=datetime.now(UTC),
        lines=tuple(lines),
    )
