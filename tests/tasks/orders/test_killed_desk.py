"""kill -9 at every write between a clearing and a posted order."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.order_markets import SOON, endpoint, order_file, ordered, set_provider, with_providers

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.orders.book import OrderBook


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_no_order_is_lost_or_changed(ingested_market, tmp_path):
    market, scratch = with_providers(ingested_market("ramp")), tmp_path / "attempts"
    (market / "providers").mkdir(exist_ok=True)
    with endpoint(lambda _: 200) as (url, received):
        set_provider(market, "Bakery", format="iec62325", url=url)  # this format holds the time that it was made
        snapshot = ingest(market, load_settings(market), span=None).snapshot
        program = [sys.executable, "-m", "support.killed_orders", market, SOON.isoformat(), str(snapshot), scratch]
        subprocess.run(program, check=True, cwd=Path(__file__).parents[2])

    attempts = list(scratch.glob("*[0-9]"))
    assert len(attempts) > 12  # the result, the journal, two files and three events
    documents = set()
    for folder in attempts:
        assert ordered(folder) == {"m1": (1, 4)}
        documents.add(order_file(folder, "Bakery", ending="xml").read_bytes())
        for early in (killed := scratch / f"{folder.name}-killed").glob("*/out/orders/2*"):
            assert early.read_bytes() == (folder / "providers" / early.relative_to(killed)).read_bytes()
        sent = [(each.order.version, set(each.events)) for each in OrderBook(Lake(folder)).standing(SOON)]
        assert sent == [(1, {"written", "posted"}), (1, {"written"})]
    assert {body for *_, body in received} == documents
    assert len(received) > len(attempts)  # one that was killed before it could record its post repeated it
    assert len({headers["Idempotency-Key"] for _, headers, _ in received}) == 1
