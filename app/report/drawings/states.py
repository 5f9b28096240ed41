"""What the drawings share: which intervals they hold, and how the state in each is packed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexclear.report.scope import WITHIN, Scope

# In a query, this stands for the rows of the intervals that are drawn.
CHOSEN = f"{WITHIN} AND epoch(start)::BIGINT IN (SELECT unnest($chosen::BIGINT[]))"
SWITCHED_TO = "min(bus) OVER (PARTITION BY start, network, coalesce({node}, -1 - abs(bus))) AS joined_to"


def most_stressed(scope: Scope, stress: NDArray, room: int) -> tuple[NDArray, dict[str, Any]]:
    """The slots of that many intervals, in order of time, and the parameter that `CHOSEN` needs for them."""
    # Among equals, a scattered order spreads the choice over the span.
    ranked = sorted(scope.runs, key=lambda run: (-stress[run["slot"]], run["slot"] * 0.618034 % 1))
    chosen = sorted(ranked[: max(1, room)], key=lambda run: run["slot"])
    return np.array([run["slot"] for run in chosen]), {"chosen": [int(run["start"].timestamp()) for run in chosen]}


def names_of(scope: Scope, network: str, buses: list[int]) -> list[str | None]:
    """Empty if none has one."""
    return list(map(names.get, buses)) if (names := scope.names.of(network)) else []


def distinct_branches(branches: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
    """Each (from_bus, to_bus, circuit) once, and which of them each row is."""
    keys = np.column_stack([branches[key] for key in ("from_bus", "to_bus", "circuit")])
    order = np.lexsort(keys.T[::-1])  # many times faster than np.unique along an axis
    new = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)][: len(keys)]
    which = np.empty(len(keys), dtype=int)
    which[order] = np.cumsum(new) - 1
    return keys[order[new]], which


def closed_switches(buses: dict[str, NDArray]) -> list[tuple[int, int]]:
    joined = buses["bus"] != buses["joined_to"]
    return sorted(set(zip(buses["joined_to"][joined].tolist(), buses["bus"][joined].tolist(), strict=True)))


def states(
    columns: dict[str, NDArray], fields: tuple[str, ...], element: NDArray, size: int, slots: NDArray
) -> NDArray:
    """By field, interval and element."""
    found = np.full((len(fields), len(slots), size), np.nan)
    for layer, field in zip(found, fields, strict=True):
        layer[np.searchsorted(slots, columns["slot"]), element] = columns[field]
    return found
