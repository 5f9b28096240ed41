"""The market `competition` with meters. Its TSO buys any turn-down at the feeder's bus 2 that costs less than 100."""

from datetime import timedelta

from support.cleared import clear, configured, rewrite
from support.forecast_markets import rows, write

from flexclear.data_lake.config.settings import load_settings
from flexclear.tasks.delivery.accounts import update_accounts

HOUR = timedelta(hours=1)
BIDS = "bid_id,start,provider,resource,network,bus,kind,direction,quantity_mw,price"
METERS = "provider,resource,start,end,metered_mw,baseline_mw"
NET = """SELECT sum(CASE payee WHEN $1 THEN amount ELSE -amount END) FROM settlement WHERE $1 IN (payer, payee)
    GROUP BY start ORDER BY start"""


def metered(folder, starts, mw=2, price=7, **keys):
    """Mill offers its oven for each of these hours. The feeder is within its limits."""
    configured(folder, **{"look_ahead": 1, "shortfall_penalty": 11} | keys)
    rewrite(folder / "market.toml", 'bids = "bids.csv"', 'bids = "bids.csv"\nmeters = "meters/*.csv"')
    (folder / "meters").mkdir()
    first, end = min(starts), max(starts) + HOUR
    loads = [(first, end, "town", 3, "load", 9), (first, end, "transmission", 1, "load", 110)]
    write(folder, "forecasts.csv", "start,end,network,bus,kind,p_mw", loads)
    write(folder, "bids.csv", BIDS, [offer(start, mw, price) for start in starts])
    return folder


def offer(start, mw=2, price=7, bid_id="b", provider="Mill", resource="oven"):
    return bid_id, start, provider, resource, "town", 2, "dr", "turn_down", mw, price


def reading(start, mw, baseline=None, length=HOUR, provider="Mill", resource="oven"):
    return provider, resource, start, start + length, mw, baseline


def read(folder, name, *readings, header=METERS):
    write(folder, f"meters/{name}.csv", header, readings)


def settled(folder, starts=(), label="live", now=None):
    """Clears these hours, and settles by the inputs that the last of them took in."""
    for start in starts:
        clear(folder, start, label=label)
    assert update_accounts(folder, load_settings(folder), label, now) == []
    return folder


def net(folder, provider="Mill"):
    return [amount for (amount,) in rows(folder, NET, provider)]
