"""The hand markets with AC transmission, outages or margins, for the tests of what a user is shown."""

from dataclasses import replace
from unittest.mock import patch

from support.cleared import clear, configured, rewrite
from support.forecast_markets import SERIES, add_source, write
from support.long_markets import BID_HEADER
from support.times import TEN, at

import flexclear
from flexclear.models.market.results import Margin
from flexclear.tasks.run import solve_with_fallback
from flexclear.tasks.run.options import run_options
from flexclear.terminal.summary import print_interval, print_span


def with_transmission(folder, **keys):
    lines = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    rewrite(folder / "market.toml", "[transmission]\n", f"[transmission]\n{lines}")
    return folder


def with_outage(folder, rating):
    """Of `congestion`. Without branch 2-3, branch 1-3 carries all the 150 MW, less the bids' 20, on a rating of 80."""
    return with_transmission(folder, contingencies=["2-3"], post_outage_rating=rating)


def on_grid(folder, grid, pcc_bus, **keys):
    """`congestion`'s feeder and bids under a public grid, whose own loads stand."""
    for old, new in (
        ('"transmission.m"', repr(str(grid))),
        ("pcc_bus = 3", f"pcc_bus = {pcc_bus}"),
        ('forecasts = "forecasts.csv"\n', ""),
    ):
        rewrite(folder / "market.toml", old, new)
    return with_transmission(configured(folder, look_ahead=1), **keys)


def clear_changed(folder, change, **asked):
    """For results that no small market gives on demand. `change` takes a Clearing, and gives the fields to replace."""
    real = solve_with_fallback.clear

    def changed(*given, **named):
        clearing = real(*given, **named)
        return replace(clearing, **change(clearing))

    with patch.object(solve_with_fallback, "clear", changed):
        return clear(folder, **asked)


def cleared_with_margins(folder, measured=(12, 11.5, 11, 15), kept=1.8):
    """Of `overload`, for an hour. A load of 12 MW on a rating of 10 has a margin of 1.8 MW, bought at 80."""
    write(folder, "forecasts.csv", SERIES, [(at(i), "town", 2, "load", 12) for i in range(4)])
    write(folder, "actuals.csv", SERIES, [(at(i), "town", 2, "load", mw) for i, mw in enumerate(measured)])
    (folder / "bids.csv").write_text(
        f"{BID_HEADER}mill,{at(0).isoformat()},{at(4).isoformat()},Mill,town,2,dr,turn_down,8,80\n"
    )
    add_source(folder, "actuals")
    margins = (Margin("town", "branch 1-2", "overload", 1.8, kept),)
    clear_changed(
        configured(folder, confidence=0.9, look_ahead=1), lambda _: {"margins": margins, "margin_cost": 36}, intervals=4
    )
    flexclear.open(folder).verify()
    return folder


def printed(folder, capsys, intervals=None):
    """What `run` prints of the first interval, or `backfill` of several, with single spaces. Warnings come last."""
    options = run_options(folder, live=True)
    capsys.readouterr()
    print_span(options, TEN, at(intervals - 1), 0) if intervals else print_interval(options, TEN)
    return [" ".join(line.split()) for line in "".join(capsys.readouterr()).splitlines()]
