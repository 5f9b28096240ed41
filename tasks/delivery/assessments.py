"""A day's rows of the journal of assessments: what was delivered, and the lines that are added to the ledger."""

import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from math import fsum

import pyarrow.compute as pc

from flexclear.data_lake.schemas.journal_tables import ASSESSMENTS
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.times import DAY
from flexclear.models.network.grid import digest
from flexclear.models.settlement.carry import Carry
from flexclear.models.settlement.delivery import Assessment, assess
from flexclear.models.settlement.ledger import Line
from flexclear.tasks.delivery.baseline import Baselines, Metered
from flexclear.tasks.delivery.purchases import Purchase
from flexclear.tasks.delivery.readings import Resource
from flexclear.tasks.results.settlement_rows import line_of, row_of

_RUN = ("label", "start", "version", "cleared_at")
_MW_DECIMALS = 9


class Assessed:
    """The newest assessment of each of a label's runs in one UTC day."""

    def __init__(self, lake: Lake, label: str, day: datetime) -> None:
        self._journal = Journal(lake.path, ASSESSMENTS)
        rows = self._journal.read(day, day + DAY)
        own = rows.filter(pc.equal(rows["label"], label)).sort_by("revision").to_pylist()
        self._newest = {_key(row): row for row in own}
        self.starts = {row["start"] for row in own}

    def of(self, run: Row) -> Row | None:
        return self._newest.get(_key(run))

    def store(self, revisions: Sequence[Row]) -> None:
        self._journal.append(revisions)
        self._newest |= {_key(row): row for row in revisions}

    def digest(self, purchases: Sequence[Purchase]) -> str:
        """Changes if the ledger of these intervals does."""
        keys = [_key(purchase.run) for purchase in purchases]
        return digest([(*map(str, key), self._newest.get(key, {}).get("revision")) for key in keys])


def _key(row: Row) -> tuple[object, ...]:
    return tuple(row[name] for name in _RUN)


class Assessor:
    """Goes through a label's days in order of time. With no `baselines` the market has no meters and no responses."""

    def __init__(self, baselines: Baselines | None) -> None:
        self._baselines = baselines
        self._met_new_run = False

    def revisions(self, purchases: Sequence[Purchase], assessed: Assessed, carry: Carry) -> Iterator[Row]:
        """For the intervals of one day that come out otherwise than they stand."""
        corrected = self._baselines is None
        for purchase in purchases:
            run, stored = purchase.run, assessed.of(purchase.run)
            if self._baselines is None and run["provisional"] is None:
                continue  # release 1 settled it, and nothing has been learnt since
            deliveries, lines = self._deliveries(purchase)
            replaces = stored is None and run["start"] in assessed.starts
            self._met_new_run |= replaces or (stored is None and bool(deliveries))
            posted = [line_of(row) for row in stored["settlement"]] if stored else []
            corrected |= [line for line in posted if line.item != "rounding"] != lines
            # Readings move no cent of a later day that has no correction of its own.
            standing = None if corrected or self._met_new_run else [one for one in posted if one.item == "rounding"]
            payments = [row_of(line) for line in (*lines, *carry.settle([*purchase.paid, *lines], standing))]
            fingerprint = digest(deliveries, payments)
            if fingerprint != stored["fingerprint"] if stored else deliveries or payments or replaces:
                yield {name: run[name] for name in _RUN} | {
                    "revision": stored["revision"] + 1 if stored else 1,
                    "assessed_at": datetime.now(UTC),
                    "fingerprint": fingerprint,
                    "deliveries": deliveries,
                    "settlement": payments,
                }

    def _deliveries(self, purchase: Purchase) -> tuple[list[Row], list[Line]]:
        start, length = purchase.run["start"], timedelta(minutes=purchase.run["interval_minutes"])
        rows, lines = list[Row](), list[Line]()
        if self._baselines:
            for resource, orders in sorted(purchase.orders.items()):
                metered = self._baselines.metered(resource, start, start + length)
                for found in assess(orders, metered.reading, length / timedelta(hours=1), purchase.penalty):
                    rows.append(_delivery_row(resource, metered, found))
                    lines += found.lines
        return rows, lines


def _delivery_row(resource: Resource, metered: Metered, found: Assessment) -> Row:
    orders, reading = found.orders, metered.reading
    refused = [order for order in orders if order.refusal]
    power = {
        "ordered_mw": fsum(order.mw for order in orders),
        "baseline_mw": reading.baseline_mw if reading else None,
        "metered_mw": reading.metered_mw if reading else None,
        "delivered_mw": found.delivered_mw,
        "refused_mw": fsum(order.mw for order in refused),
        "short_mw": found.short_mw,
        "unpaid_mw": found.unpaid_mw,
    }
    return {name: mw if mw is None else round(mw, _MW_DECIMALS) + 0.0 for name, mw in power.items()} | {
        "provider": resource.provider,
        "resource": resource.name,
        "direction": orders[0].direction,
        "network": orders[0].paid.network,
        "bus": orders[0].paid.bus,
        "baseline_source": metered.baseline_source,
        "basis": "refused" if len(refused) == len(orders) else metered.basis,
        "bid_ids": json.dumps(sorted({str(order.paid.bid_id) for order in orders})),
        "refused_bid_ids": json.dumps(sorted({str(order.paid.bid_id) for order in refused})),
    }
