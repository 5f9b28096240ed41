"""Three weeks of a small market with a daily pattern, noise and measurements."""

from datetime import UTC, datetime, timedelta

import numpy as np

from flexclear.examples.draft import Draft
from flexclear.examples.starter import starter
from flexclear.models.network.grid import Floats

START = datetime(2026, 5, 4, tzinfo=UTC)  # a Monday
_LENGTH_DAYS = 21
_INTERVAL = timedelta(minutes=15)
_INTERVALS_PER_DAY = 96

_SETTINGS = """\
# Three weeks with a daily pattern and noise. The figures are made up, from a fixed seed.
# The town's DSO needs turn_down on most evenings, and turn_up at noon when the sky is clear.
#   flexclear backfill . --from 2026-05-04 --to 2026-05-24
#   flexclear report .
name = "Weather"
model = "exogenous"          # the TSO has to predict what the DSO will buy
correct_forecasts = true     # by the errors just seen in the actuals
# scenarios = 5              # drawn from past errors

[transmission]
grid = "transmission.m"

[[feeder]]
name = "town"
grid = "town.m"
pcc_bus = 3
anticipated_share = "learned"    # or a table such as { turn_up = 0.1, turn_down = 0.2 }

[sources]
forecasts = "forecasts.csv"
actuals = "actuals.csv"      # as they would have been with no flexibility bought
bids = "bids.csv"
generators = "generators.csv"
"""

# Name, provider, bus, kind, direction, and the usual MW and price.
_OFFERS = (
    ("mill", "Mill", 3, "dr", "turn_down", 2.5, 160),
    ("store", "Store", 3, "battery", "turn_down", 2.5, 125),
    ("depot", "Depot", 2, "battery", "turn_down", 2.0, 62),
    ("solar", "Sunfield", 4, "pv", "turn_up", 4.0, 15),
    ("pumps", "Waterworks", 4, "dr", "turn_up", 1.5, 25),
)


def weather(seed: int = 0) -> Draft:
    rng = np.random.default_rng(seed)
    count = _LENGTH_DAYS * _INTERVALS_PER_DAY + 3  # the last window looks past the last day
    day, hour = np.arange(count) // _INTERVALS_PER_DAY, np.arange(count) % _INTERVALS_PER_DAY / 4

    def drift(spread: float, half_life_hours: float) -> Floats:
        kept = 0.5 ** (0.25 / half_life_hours)
        path = rng.normal(0, spread, count)
        for at in range(1, count):
            path[at] = kept * path[at - 1] + np.sqrt(1 - kept**2) * path[at]
        return path

    def peak(at_hour: float, width: float) -> Floats:
        return np.exp(-(((hour - at_hour) / width) ** 2))

    demand = (0.6 + 0.25 * peak(8.5, 2.5) + 0.15 * peak(13, 3) + 0.5 * peak(18.5, 2.5)) * np.where(day % 7 < 5, 1, 0.9)
    demand *= 1 + drift(0.05, 24)
    sun = np.cos((hour - 12) * np.pi / 15).clip(0) ** 2 * rng.uniform(0.45, 1.0, _LENGTH_DAYS + 1)[day]
    forecasts = {
        "transmission,2,load": 100 * demand * (1 + drift(0.01, 1)),
        "town,2,load": 6 * demand * (1 + drift(0.04, 1)),
        "town,3,load": 9 * demand * (1 + drift(0.04, 1)),
        "town,4,load": 3 * demand * (1 + drift(0.04, 1)),
        "town,4,pv": 11 * sun * (1 + drift(0.05, 1)),
    }
    actuals = {name: mw * (1 + drift(0.12 if name.endswith("pv") else 0.03, 3)) for name, mw in forecasts.items()}

    times = [f"{START + at * _INTERVAL:%Y-%m-%dT%H:%MZ}" for at in range(count + 4)]
    bids = ["bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price"]
    for at in range(0, count, 4):
        for name, provider, bus, kind, direction, mw, price in _OFFERS:
            mw *= rng.uniform(0.8, 1.2)
            if kind == "pv":  # it offers a part of its output
                mw = min(mw, 0.6 * forecasts["town,4,pv"][at : at + 4].min())
            terms = f"{bus},{kind},{direction},{mw:.2f},{price * rng.uniform(0.85, 1.15):.0f}"
            bids += [f"{name},{times[at]},{times[at + 4]},{provider},town,{terms}"] if mw > 0.5 else []

    def table(series: dict[str, Floats]) -> str:
        rows = (f"{times[at]},{name},{mw[at]:.2f}\n" for at in range(count) for name, mw in series.items())
        return "start,network,bus,kind,p_mw\n" + "".join(rows)

    texts = {
        "forecasts.csv": table(forecasts),
        "actuals.csv": table(actuals),
        "bids.csv": "\n".join(bids) + "\n",
        "market.toml": _SETTINGS,
    }
    return Draft(
        starter().files | {name: text.encode() for name, text in texts.items()},
        START,
        START + timedelta(days=_LENGTH_DAYS),
    )
