"""One label over the report's span: its runs, their places on the time axis, and queries held to them."""

import base64
import zlib
from collections import Counter
from datetime import datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from flexclear.data_lake.schemas.names import MarketNames
from flexclear.data_lake.schemas.table import Row
from flexclear.published import Published
from flexclear.terminal.limit_words import limit_name, unit_of

# In a query, this stands for the scope's own rows.
WITHIN = "label = $label AND start >= $first AND start <= $last"
RUNS = f"(SELECT start, physics, confidence, interval_minutes / 60 AS hours FROM runs WHERE {WITHIN})"
# Such a rating is in MW, and so is not the same limit as in AC.
LINEAR_RATING = "(network = 'transmission' AND kind = 'overload' AND physics IS DISTINCT FROM 'ac')"
_NAMES = f"""SELECT network, bus, arg_max(bus_name, start) AS bus_name FROM (
    SELECT start, network, bus, bus_name FROM prices WHERE {WITHIN} AND bus_name IS NOT NULL
    UNION ALL SELECT start, network, bus, bus_name FROM shedding WHERE {WITHIN} AND bus_name IS NOT NULL
    UNION ALL SELECT start, network, to_bus, to_bus_name FROM flows_before WHERE {WITHIN} AND to_bus_name IS NOT NULL
) GROUP BY network, bus"""


class Scope:
    """A slot is a place on the time axis. Each run has one, and so has each gap, however long."""

    def __init__(self, market: Published, label: str, runs: list[Row]) -> None:
        self.market, self.label, self.runs = market, label, runs
        self.slots: list[Row | None] = []
        self.gaps: list[tuple[datetime, datetime]] = []
        self.end = runs[0]["start"]
        for run in runs:
            if run["start"] > self.end:
                self.slots.append(None)
                self.gaps.append((self.end, run["start"]))
            run |= {"slot": len(self.slots), "hours": run["interval_minutes"] / 60}
            self.slots.append(run)
            self.end = run["start"] + timedelta(minutes=run["interval_minutes"])

        zone = ZoneInfo(market.timezone)
        local = [run["start"].astimezone(zone) for run in runs]
        walls = [f"{time:%a} {time.day} {time:%b %Y, %H:%M}" for time in local]
        seen = Counter(walls)
        for run, time, wall in zip(runs, local, walls, strict=True):
            run["when"] = f"{wall} {time:%Z}" if seen[wall] > 1 else wall  # the hour that autumn repeats
            run["local"] = f"{time:%Y-%m-%dT%H:%M}"
        self._seconds = np.array([int(run["start"].timestamp()) for run in runs])
        self._slots = np.array([run["slot"] for run in runs])
        self.by_start = {run["start"]: run for run in runs}
        # Without it there is no TSO either: each DSO buys alone.
        self.has_transmission = not self.rows(f"FROM exchanges WHERE {WITHIN} LIMIT 1") or bool(
            self.rows(f"FROM dispatch WHERE {WITHIN} LIMIT 1")
        )

    @cached_property
    def names(self) -> MarketNames:
        """As they were stored with the runs."""
        return MarketNames.from_rows(self.rows(_NAMES))

    def table(self, sql: str, **parameters: object) -> pa.Table:
        # Ending at the last run seen keeps out what a live market adds meanwhile.
        span = {"label": self.label, "first": self.runs[0]["start"], "last": self.runs[-1]["start"]}
        return self.market.table(sql, **span, **parameters)

    def rows(self, sql: str, **parameters: object) -> list[Row]:
        return self.table(sql, **parameters).to_pylist()

    def columns(self, sql: str, **parameters: object) -> dict[str, NDArray]:
        """The answer as arrays, with a `slot` in place of its `start`."""
        table = self.table(sql, **parameters)
        seconds = table["start"].cast(pa.int64()).to_numpy() // 10**6
        place = np.searchsorted(self._seconds, seconds).clip(max=len(self._seconds) - 1)
        known = self._seconds[place] == seconds
        arrays = {name: table[name].to_numpy()[known] for name in table.column_names if name != "start"}
        return arrays | {"slot": self._slots[place[known]]}

    def series(self, key: str) -> list[object]:
        return [run and run[key] for run in self.slots]


def named(scope: Scope, limits: list[Row]) -> list[Row]:
    """Gives each its `name` and `unit`. A row's `linear` is `LINEAR_RATING`."""
    units = (unit_of(row["kind"], row["network"], None if row["linear"] else "ac") for row in limits)
    return [row | {"name": limit_name(row, scope.names), "unit": unit} for row, unit in zip(limits, units, strict=True)]


def pack(values: ArrayLike, decimals: int = 4) -> str:
    """Numbers in a form that the page unpacks only when it draws them: little-endian float32, deflated."""
    floats = np.round(np.asarray(values, dtype=float), decimals).astype("<f4")
    return base64.b64encode(zlib.compress(floats.tobytes(), 4)).decode()
