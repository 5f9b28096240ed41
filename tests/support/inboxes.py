"""A scratch market with two providers, and their side of the folders."""

import csv
from datetime import UTC, datetime, timedelta

from support.scratch import Scratch

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import ceil_time
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.intake.watch import InboxWatch
from flexclear.tasks.window.bid_book import BidBook

QUARTER = timedelta(minutes=15)
SOON = ceil_time(datetime.now(UTC), QUARTER) + 24 * QUARTER  # its gate stays open while the tests run
PAST = SOON - 96 * QUARTER
HEADER = "bid_id,start,bus,direction,quantity_mw,price"
PROVIDERS = """
[[provider]]
name = "Mill"
folder = "providers/mill"
network = "town"
kind = "battery"
[[provider]]
name = "Dairy"
folder = "providers/dairy"
format = "iec62325"
eic = "11XDAIRY-------1"
network = "town"
resources = { R1 = 3 }
"""


def offer(name, mw=1, price=10, *more, start=SOON, bus=2):
    return ",".join(map(str, (name, f"{start:%Y-%m-%dT%H:%MZ}", bus, "turn_down", mw, price, *more)))


class ProviderMarket(Scratch):
    def __init__(self, folder):
        super().__init__(folder)
        self.configure(rest=PROVIDERS)
        self.warnings = []

    def path(self, name, provider="mill"):
        return self.folder / "providers" / provider / "in" / name

    def send(self, name, *lines, provider="mill"):
        path = self.path(name, provider)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        return path

    def take_in(self, start=SOON, unattended=False):
        return ingest(self.folder, load_settings(self.folder), span=(start, start + QUARTER), unattended=unattended)

    def watch(self):
        return InboxWatch(self.folder, self.warnings.append)

    def receipt_file(self, name, provider="mill"):
        ending = ".xml" if provider == "dairy" else ".csv"
        return self.folder / "providers" / provider / "out" / "receipts" / f"{name}{ending}"

    def receipt(self, name):
        with self.receipt_file(name).open(newline="", encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    def verdicts(self, name):
        return [(line["bid_id"], line["accepted"]) for line in self.receipt(name)]

    def standing(self, start=SOON, known_at=None):
        """{(provider, bid_id): MW} by the stored inputs, as the clearing of an interval would have them."""
        store = InputStore(self.folder / "lake")
        book = BidBook(Snapshot(store, store.entries()), load_settings(self.folder))
        offers = book.standing(micros(start), micros(known_at or start - QUARTER)).offers
        return {tuple(one.key): one.quantity_mw for one in offers}
