"""A pilot from end to end: a real `serve`, with Mill on CSV and Bakery on XML, who use only their folders.

Demand is 105 MW. G1 gives 100 at 10, and G2 asks 30. So Mill's 4 MW at 20 are bought, and 1 of Bakery's 6 at 25.
"""

import csv
import io
import os
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest
from lxml import etree
from support.long_markets import column, set_keys, stretch_ramp
from support.order_markets import order_file, order_rows
from support.xml_documents import bid_document, element, period

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.times import ceil_time
from flexclear.tasks.delivery.accounts import update_accounts

MINUTE = timedelta(minutes=1)
GATE = 3  # minutes: enough to start `serve` again, and to clear once more
PROVIDERS = """
[[provider]]
name = "Mill"
folder = "providers/Mill"
[[provider]]
name = "Bakery"
folder = "providers/Bakery"
format = "iec62325"
network = "town"
resources = { oven = 2 }
"""
BIDS = "bid_id,start,network,bus,kind,direction,quantity_mw,price,status\n"


class Pilot:
    def __init__(self, folder, scratch, schemas):
        self.folder, self.scratch, self.schemas, self.serve = folder, scratch, schemas, None
        self.log = scratch / "serve.log"

    def start(self):
        with self.log.open("a") as output:
            command = [sys.executable, "-m", "flexclear", "serve", self.folder, "--port", "0"]
            environment = os.environ | {"PREFECT_HOME": str(self.scratch / "prefect")}
            self.serve = subprocess.Popen(command, env=environment, stdout=output, stderr=subprocess.STDOUT)

    def wait_for(self, condition):
        for _ in range(300):
            if found := condition():
                return found
            assert self.serve.poll() is None
            time.sleep(1)
        pytest.fail("it never happened")

    def send(self, provider, name, text):
        (self.folder / "providers" / provider / "in" / name).write_text(text)

    def receipt(self, provider, name):
        path = self.folder / "providers" / provider / "out" / "receipts" / name
        self.wait_for(path.exists)
        if provider == "Mill":
            return list(csv.DictReader(path.read_text().splitlines()))
        return self.valid(path, "451-1-acknowledgement_v8_1")

    def bakerys_order(self, start):
        """Its version and MW."""
        if not (path := order_file(self.folder, "Bakery", start, "xml")).exists():
            return None
        order = self.valid(path, "451-7-activationdocument_v6_1")
        return int(order.findtext("{*}order_MarketDocument.revisionNumber")), float(order.findtext(".//{*}quantity"))

    def valid(self, path, schema):
        # Version 6.2 of an order differs from the published 6.1 only in allowing longer ids.
        document = etree.fromstring(path.read_bytes().replace(b"activationdocument:6:2", b"activationdocument:6:1"))
        etree.XMLSchema(file=str(self.schemas / f"iec62325-{schema}.xsd")).assertValid(document)
        return document

    def all_of(self, provider):
        files = (path for path in (self.folder / "providers" / provider).rglob("*") if path.is_file())
        return "\n".join(f"{path.name}\n{path.read_text()}" for path in files)


@pytest.fixture
def pilot(hand_market, tmp_path, shared_data):
    first = datetime.now(UTC).replace(second=0, microsecond=0)
    folder = stretch_ramp(hand_market("ramp"), first, 40, MINUTE, loads=[95] * 40)
    (folder / "generators.csv").write_text("generator,price\nG2,30\n")
    set_keys(folder, name="pilot", interval_minutes=1, gate_closure_minutes=GATE, look_ahead=1, shortfall_penalty=60)
    settings = (folder / "market.toml").read_text().replace('bids = "bids.csv"\n', "")
    (folder / "market.toml").write_text(settings + PROVIDERS)
    pilot = Pilot(folder, tmp_path, shared_data / "orders" / "xsd")
    pilot.start()
    yield pilot
    pilot.serve.terminate()
    try:
        pilot.serve.wait(60)
    finally:
        pilot.serve.kill()
        print(pilot.log.read_text())


def reserve_bid(start):
    point = element("quantity.quantity", 6) + element("energy_Price.amount", 25)
    terms = {"mRID": "loaves", "divisible": "A01", "registeredResource.mRID": "oven", "flowDirection.direction": "A01"}
    series = "".join(map(element, terms, terms.values()))
    series += period({1: point}, f"{start:%Y-%m-%dT%H:%MZ}", f"{start + MINUTE:%Y-%m-%dT%H:%MZ}", "PT1M")
    return bid_document(element("Bid_TimeSeries", series)).replace("0099", "Bakery")


@pytest.mark.slow
def test_from_a_bid_to_a_statement(pilot, cli):
    """This waits for the clock: about six minutes, mostly idle."""
    folder = pilot.folder
    pilot.wait_for(lambda: "http://127.0.0.1" in pilot.log.read_text())
    start = ceil_time(datetime.now(UTC) + timedelta(seconds=30), MINUTE) + GATE * MINUTE
    at = start.isoformat()

    rows = (f"flour,{at},town,2,dr,turn_down,4,20,", f"bran,{at},town,2,dr,turn_down,3,5,")
    pilot.send("Mill", "bids.csv", BIDS + "\n".join([*rows, f"chaff,{at},town,99,dr,turn_down,1,1,\n"]))
    pilot.send("Bakery", "bids.xml", reserve_bid(start))
    receipt = pilot.receipt("Mill", "bids.csv.csv")
    assert {row["bid_id"]: row["accepted"] for row in receipt} == {"flour": "true", "bran": "true", "chaff": "false"}
    assert "bus 99" in receipt[2]["reason"]
    assert pilot.receipt("Bakery", "bids.xml.xml").findtext("{*}Reason/{*}code") == "A01"
    pilot.send("Mill", "cancel.csv", f"{BIDS}bran,{at},,,,,,,cancelled\n")
    assert pilot.receipt("Mill", "cancel.csv.csv")[0]["accepted"] == "true"

    (order,) = pilot.wait_for(lambda: order_rows(folder, "Mill", start))
    assert (order["bid_id"], order["version"], float(order["mw"]), float(order["price"])) == ("flour", "1", 4, 20)
    assert pilot.wait_for(lambda: pilot.bakerys_order(start)) == (1, 1)

    pilot.send("Mill", "no.csv", f"order_id,bid_id,accepted\n{order['order_id']},flour,false\n")
    pilot.serve.kill()
    pilot.serve.wait()
    pilot.start()
    assert pilot.receipt("Mill", "no.csv.csv")[0]["accepted"] == "true"
    assert pilot.wait_for(lambda: (now := pilot.bakerys_order(start))[0] > 1 and now) == (2, 5)
    (changed,) = pilot.wait_for(lambda: [row for row in order_rows(folder, "Mill", start) if row["version"] != "1"])
    assert (changed["order_id"], changed["version"], float(changed["mw"])) == (order["order_id"], "2", 0)
    assert "refused" in cli("status", folder).out.lower()

    pilot.wait_for(lambda: datetime.now(UTC) > start + MINUTE)
    pilot.send("Bakery", "meter.csv", f"resource,start,metered_mw,baseline_mw\noven,{at},5.4,8\n")
    assert pilot.receipt("Bakery", "meter.csv.xml").findtext("{*}Reason/{*}code") == "A01"
    delivered = "select delivered_mw from deliveries where delivered_mw is not null"
    assert pilot.wait_for(lambda: column(folder, delivered)) == [2.6]
    pilot.wait_for(lambda: (folder / "report.html").exists() and "oven" in (folder / "report.html").read_text())

    # For a minute: 5 MW at 25, less 2.4 MW at 25 that were not delivered, and at 60 as a penalty.
    owed = {"flexibility": 2.08, "undelivered": -1.0, "penalty": -2.4}
    printed = cli("settle", folder, "--from", at, "--to", (start + MINUTE).isoformat(), "--party", "Bakery", "--csv")
    assert totals(printed.out) == pytest.approx(owed)
    assert update_accounts(folder, load_settings(folder), "live", start + timedelta(days=2)) == []
    day = f"out/statements/{start:%Y-%m-%d}.csv"
    assert totals((folder / "providers" / "Bakery" / day).read_text()) == pytest.approx(owed)
    assert totals((folder / "providers" / "Mill" / day).read_text()) == {}

    assert not [word for word in ("Bakery", "loaves", "oven") if word in pilot.all_of("Mill")]
    assert not [word for word in ("Mill", "flour", "bran", "chaff") if word in pilot.all_of("Bakery")]
    assert "Traceback" not in pilot.log.read_text()


def totals(statement):
    """By item, without those that were reversed."""
    found = {}
    for line in csv.DictReader(io.StringIO(statement)):
        found[line["item"]] = found.get(line["item"], 0) + float(line["amount"])
    return {item: amount for item, amount in found.items() if round(amount, 2)}
