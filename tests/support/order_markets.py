"""A market whose gates have closed for intervals that have not begun, so that its runs send orders.

Demand is 105 MW. G1 gives 100 at 10, and G2 asks 30. Mill turns down 4 MW at 20, Bakery 6 at 25 and Depot 3 at 90.
So 4 MW are bought of Mill and 1 of Bakery; without Mill, 5 of Bakery.
"""

import csv
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from support.long_markets import BID_HEADER, set_keys, stretch_ramp
from support.times import QUARTER

from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.times import floor_time
from flexclear.tasks.orders.book import OrderBook
from flexclear.tasks.orders.responses import record_responses

SOON = floor_time(datetime.now(UTC), QUARTER) + 8 * QUARTER
OFFERS = {"Mill": (4, 20), "Bakery": (6, 25), "Depot": (3, 90)}


def with_providers(folder, first=SOON - 16 * QUARTER, step=QUARTER, count=48, **keys):
    """From a copy of the ramp market."""
    stretch_ramp(folder, first, count, step, loads=[95] * count)
    (folder / "generators.csv").write_text("generator,price\nG2,30\n")
    span = f"{first.isoformat()},{(first + count * step).isoformat()}"
    bids = (
        f"{name[0].lower()}1,{span},{name},town,2,dr,turn_down,{mw},{price}\n" for name, (mw, price) in OFFERS.items()
    )
    (folder / "bids.csv").write_text(BID_HEADER + "".join(bids))
    set_keys(folder, **{"name": "ramp", "gate_closure_minutes": 180, "look_ahead": 1} | keys)
    with (folder / "market.toml").open("a") as file:
        file.writelines(f'\n[[provider]]\nname = "{name}"\nfolder = "providers/{name}"\n' for name in OFFERS)
    return folder


def set_provider(folder, name, **keys):
    file, line = folder / "market.toml", f'name = "{name}"\n'
    file.write_text(file.read_text().replace(line, line + "".join(f"{k} = {v!r}\n" for k, v in keys.items())))


def order_file(folder, provider, start=SOON, ending="csv"):
    return folder / "providers" / provider / "out" / "orders" / f"{start:%Y%m%dT%H%MZ}.{ending}"


def order_rows(folder, provider, start=SOON):
    file = order_file(folder, provider, start)
    return list(csv.DictReader(file.read_text().splitlines())) if file.exists() else []


def ordered(folder, start=SOON):
    """{bid: (version, MW)}, as the providers' files have it."""
    rows = (row for provider in OFFERS for row in order_rows(folder, provider, start))
    return {row["bid_id"]: (int(row["version"]), float(row["mw"])) for row in rows}


def respond(folder, provider="Mill", at=None, **fields):
    """Straight into the journal. By default it is Mill's refusal of its bid."""
    order_id = order_rows(folder, "Mill")[0]["order_id"]
    response = {"order_id": order_id, "version": None, "bid_id": "m1", "accepted": False, "comment": None} | fields
    issued_at = micros(at or datetime.now(UTC))
    record_responses(OrderBook(Lake(folder)), [SimpleNamespace(provider=provider, issued_at=issued_at, **response)])


@contextmanager
def endpoint(answer):
    """A server on this machine. `answer(path)` gives a status. Yields its URL, and a list of (path, headers, body)."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append((self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(answer(self.path))
            self.send_header("Location", "/elsewhere")
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", received
        finally:
            server.shutdown()
