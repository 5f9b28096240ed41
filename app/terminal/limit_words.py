"""How limits are named, and in what units, wherever a user reads of them."""

from collections.abc import Mapping
from typing import Any

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.schemas.names import MarketNames
from flexclear.data_lake.store.lake import Lake
from flexclear.models.tolerances import RATING_SHARE

LINEAR_SHARE = 1e-6  # of a rating: the linear model keeps it exactly, but for rounding
# Why an interval is not secure although nothing was shed and no limit is listed as passed.
UNCONFIRMED = "the AC power flow did not confirm the dispatch"
# In SQL, of a row of `outages` with its run: the tolerance is that of the check which finds violations.
OVERLOADS = f"loading > 1 + if(physics = 'ac', {RATING_SHARE}, {LINEAR_SHARE})"
# Likewise: there is no AC power flow after it, or none even before it. Its loading then says nothing.
COLLAPSES = """EXISTS (FROM violations v WHERE v.label = outages.label AND v.start = outages.start AND v.stage = 'after'
    AND v.network = 'transmission' AND v.kind = 'collapse' AND coalesce(v.outage = outages.outage, true))"""
_UNITS = {"undervoltage": "pu", "overvoltage": "pu", "reactive": "Mvar", "angle": "degree", "collapse": ""}


def bus_names(lake: Lake) -> MarketNames:
    """As the grid files in force have them."""
    try:
        rows = lake.arrow("SELECT network, bus, bus_name FROM grid_buses WHERE bus_name IS NOT NULL")
    except FlexclearError:  # results can still be told by number, and `status` reports the damage
        return MarketNames({})
    return MarketNames.from_rows(rows.to_pylist())


def bus_label(row: Mapping[str, Any]) -> str:
    """Of a row of results that has a bus."""
    return f"{row['bus']} ({row['bus_name']})" if row["bus_name"] else str(row["bus"])


def limit_name(row: Mapping[str, Any], names: MarketNames) -> str:
    """Of a row that has a `network`, an `element` and an `outage`."""
    text = f"{row['element']} after the loss of {row['outage']}" if row["outage"] else str(row["element"])
    return names.named(row["network"], text)


def unit_of(kind: str, network: str, physics: str | None) -> str:
    if kind == "overload":  # transmission's linear model rates active power
        return "MW" if network == "transmission" and physics != "ac" else "MVA"
    return _UNITS.get(kind, "MW")


def checked_linearly(linear: int, intervals: int) -> str:
    """For results of which `linear` intervals had transmission in the linear model."""
    when = "" if linear == intervals else f" in {linear:,} of {intervals:,} intervals"
    return f'Transmission was checked only linearly{when}. For AC, set physics = "ac" under [transmission].'


def percent(share: float) -> str:
    """Never rounded up to 100%, which would say that nothing failed."""
    return f"{min(round(100 * share, 1), 100 if share >= 1 else 99.9):g}%"
