"""Each feeder's drawing, and its voltages and flows before and after clearing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexclear.report.drawings.states import (
    CHOSEN,
    SWITCHED_TO,
    closed_switches,
    distinct_branches,
    most_stressed,
    names_of,
    states,
)
from flexclear.report.drawings.tree_layout import place_buses
from flexclear.report.scope import WITHIN, Scope, pack

BUS_FIELDS = ("v_before", "v_after", "v_min", "v_max", "tso_mw", "dso_mw", "shed_mw", "cut_off")
BRANCH_FIELDS = ("loading_before", "loading_after", "p_before", "p_after")

_CHOSEN = f"{CHOSEN} AND network <> 'transmission'"
_FEEDER = "list_position($feeders::TEXT[], network) - 1 AS feeder"
_BUSES = f"""
WITH moved AS (
    SELECT start, network, bus,
        sum(if(direction = 'turn_up', mw, -mw)) FILTER (buyer = 'tso') AS tso_mw,
        sum(if(direction = 'turn_up', mw, -mw)) FILTER (buyer = 'dso') AS dso_mw
    FROM activations WHERE {_CHOSEN} GROUP BY ALL
), shed AS (
    SELECT start, network, bus, sum(if(kind = 'load', mw, -mw)) AS shed_mw, max(cut_off::DOUBLE) AS cut_off
    FROM shedding WHERE {_CHOSEN} GROUP BY ALL
)
SELECT start, {_FEEDER}, bus, b.v_pu AS v_before, a.v_pu AS v_after, coalesce(a.v_min_pu, b.v_min_pu) AS v_min,
    coalesce(a.v_max_pu, b.v_max_pu) AS v_max, tso_mw, dso_mw, shed_mw, cut_off,
    coalesce(a.head, b.head, false) AS head,
    {SWITCHED_TO.format(node="a.node, b.node")}
FROM (FROM voltages WHERE {_CHOSEN}) a FULL JOIN (FROM voltages_before WHERE {_CHOSEN}) b USING (start, network, bus)
FULL JOIN shed USING (start, network, bus) LEFT JOIN moved USING (start, network, bus)
"""
_BRANCHES = f"""
SELECT start, {_FEEDER}, from_bus, to_bus, circuit,
    b.loading AS loading_before, a.loading AS loading_after, b.p_mw AS p_before, a.p_mw AS p_after
FROM (FROM flows WHERE {_CHOSEN}) a FULL JOIN (FROM flows_before WHERE {_CHOSEN}) b
USING (start, network, from_bus, to_bus, circuit)
"""


def feeder_drawings(scope: Scope, feeders: list[str], stress: NDArray, budget: int) -> dict[str, Any]:
    """Holds about `budget` bus states. Where that is too few for every interval, those of most `stress` are kept."""
    [size] = scope.rows(
        f"SELECT count(DISTINCT (network, bus)) AS buses FROM voltages WHERE {WITHIN} AND network <> 'transmission'"
    )
    slots, given = most_stressed(scope, stress, budget // max(1, size["buses"]))
    given["feeders"] = feeders
    buses, branches = scope.columns(_BUSES, **given), scope.columns(_BRANCHES, **given)
    drawings = [_drawing(_of(buses, one), _of(branches, one), slots) for one in range(len(feeders))]
    return {
        "slots": slots.tolist(),
        "bus_fields": BUS_FIELDS,
        "branch_fields": BRANCH_FIELDS,
        "feeders": [
            one and one | {"names": names_of(scope, feeder, one["buses"])}
            for feeder, one in zip(feeders, drawings, strict=True)
        ],
    }


def _of(columns: dict[str, NDArray], feeder: int) -> dict[str, NDArray]:
    rows = np.flatnonzero(columns["feeder"] == feeder)
    return {name: values[rows] for name, values in columns.items()}


def _drawing(buses: dict[str, NDArray], branches: dict[str, NDArray], slots: NDArray) -> dict[str, Any] | None:
    """One layout serves the whole span, so that a bus stays put when a switch moves."""
    if not len(buses["bus"]):
        return None
    ends, branch = distinct_branches(branches)
    numbers = np.union1d(buses["bus"], ends[:, :2]).tolist()
    switches = closed_switches(buses)
    carried = np.bincount(branch, np.abs(np.nan_to_num(branches["p_after"].astype(float))), len(ends))
    edges = [(one, other, weight) for (one, other, _), weight in zip(ends.tolist(), carried, strict=True)]
    head = int(buses["bus"][np.argmax(buses["head"])])
    places = place_buses(numbers, edges + [(one, other, np.inf) for one, other in switches], head)

    index = {bus: position for position, bus in enumerate(numbers)}
    return {
        "buses": numbers,
        "places": [places[bus] for bus in numbers],
        "head": index[head],
        "branches": [(index[one], index[other], circuit) for one, other, circuit in ends.tolist()],
        "switches": [(index[one], index[other]) for one, other in switches],
        "bus_states": pack(states(buses, BUS_FIELDS, np.searchsorted(numbers, buses["bus"]), len(numbers), slots)),
        "branch_states": pack(states(branches, BRANCH_FIELDS, branch, len(ends), slots)),
    }
