"""What a label bought, a UTC day at a time: the orders on each resource, with their payments and refusals."""

import json
from collections import defaultdict
from datetime import UTC, date, datetime, time
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pyarrow.compute as pc

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.schemas.bids import BidKey
from flexclear.data_lake.schemas.journal_tables import ORDER_EVENTS
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import read_results
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import DAY, floor_time
from flexclear.models.settlement.delivery import Order, Refusal
from flexclear.models.settlement.ledger import Line
from flexclear.tasks.delivery.readings import Resource
from flexclear.tasks.results.settlement_rows import line_of
from flexclear.tasks.window.bid_book import BidBook
from flexclear.tasks.window.label_history import LIVE


class Purchase(NamedTuple):
    """One interval."""

    run: Row
    paid: list[Line]  # for flexibility
    orders: dict[Resource, list[Order]]  # only if they were asked for
    penalty: float


class Purchases:
    """It takes no lock, so the label may be written meanwhile."""

    def __init__(self, lake: Lake, label: str, settings: Settings, store: InputStore) -> None:
        self._lake, self._label, self._settings, self._store = lake, label, settings, store
        self._zone = ZoneInfo(settings.timezone)
        self._ordered = cache(self._read_ordered)
        self._as_cleared = lru_cache(2)(self._open)

    def of_day(self, day: datetime, *, with_orders: bool) -> list[Purchase]:
        while True:
            runs = self._rows(self._label, "runs", day)
            payments = read_results(self._lake, self._label, "settlement", day, day + DAY)
            bids = self._bids(self._label, day) if with_orders else {}
            made_from = self._rows(self._label, "provenance", day) if with_orders and self._label == LIVE else []
            if _versions(runs) == _versions(self._rows(self._label, "runs", day)):
                break
        paid = defaultdict(list)
        for row in payments.filter(pc.equal(payments["item"], "flexibility")).to_pylist():
            paid[row["start"]].append(line_of(row))
        # An order that was sent keeps the penalty that was then in force.
        agreed = {
            row["start"]: json.loads(row["settings"]).get("shortfall_penalty", 0.0)
            for row in made_from
            if row["sends_orders"]
        }
        refusals, found = self._refusals(day), []
        for run in runs:
            start, hours, orders = run["start"], run["interval_minutes"] / 60, defaultdict(list)
            for line in paid[start] if with_orders else ():
                key = start, BidKey(line.payee.name, str(line.bid_id))
                resource, row = bids[key]
                orders[resource].append(
                    Order(line, row["direction"], (line.energy_mwh or 0) / hours, refusals.get(key))
                )
            found.append(Purchase(run, paid[start], orders, agreed.get(start, self._settings.shortfall_penalty)))
        return found

    def had_order(self, resource: Resource, day: date) -> bool:
        """At any time of a local day. A live order moved the meter, whichever label is being settled."""
        first, end = (datetime.combine(one, time(), self._zone).astimezone(UTC) for one in (day, day + DAY))
        days = {floor_time(first, DAY), floor_time(end - DAY.resolution, DAY)}
        return any((resource, day) in self._ordered(label, one) for label in {self._label, LIVE} for one in days)

    def _read_ordered(self, label: str, day: datetime) -> set[tuple[Resource, date]]:
        bids = self._bids(label, day)
        return {(resource, start.astimezone(self._zone).date()) for (start, _), (resource, _) in bids.items()}

    def _bids(self, label: str, day: datetime) -> dict[tuple[datetime, BidKey], tuple[Resource, Row]]:
        """The resource and an activation of each bid that was bought."""
        bought = self._rows(label, "activations", day)
        # Release 1 kept a bid's resource only among the inputs.
        unnamed = {row["start"] for row in bought if row["resource"] is None}
        names: dict[tuple[datetime, BidKey], str | None] = {}
        for made_from in self._rows(label, "provenance", day) if unnamed else ():
            if (start := made_from["start"]) in unnamed:
                book, settings = self._as_cleared(made_from["settings"], made_from["inputs"])
                offers = book.standing(micros(start), micros(start - settings.gate_closure)).offers
                names |= {(start, offer.key): offer.resource for offer in offers}
        found = {}
        for row in bought:
            key = row["start"], BidKey(row["provider"], row["bid_id"])
            found[key] = Resource(row["provider"], row["resource"] or names.get(key) or row["bid_id"]), row
        return found

    def _open(self, settings_json: str, inputs_json: str) -> tuple[BidBook, Settings]:
        settings = Settings.model_validate_json(settings_json)
        return BidBook(Snapshot(self._store, self._store.entries(json.loads(inputs_json))), settings), settings

    def _refusals(self, day: datetime) -> dict[tuple[datetime, BidKey], Refusal]:
        events = Journal(self._lake.path, ORDER_EVENTS).read(day, day + DAY).to_pylist() if self._label == LIVE else []
        refused = sorted((one for one in events if one["event"] == "refused"), key=lambda one: one["at"], reverse=True)
        return {
            (one["start"], BidKey(one["provider"], one["bid_id"])): "in_time" if one["at"] < one["start"] else "late"
            for one in refused
        }

    def _rows(self, label: str, table: str, day: datetime) -> list[Row]:
        return read_results(self._lake, label, table, day, day + DAY).to_pylist()


def _versions(runs: list[Row]) -> list[tuple[datetime, int]]:
    return [(run["start"], run["version"]) for run in runs]
