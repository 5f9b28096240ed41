"""The transmission grid's drawing: its prices, voltages and flows after clearing, and the limits that matter."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexclear.report.drawings.mesh_layout import FRAME, place_mesh
from flexclear.report.drawings.states import (
    CHOSEN,
    SWITCHED_TO,
    closed_switches,
    distinct_branches,
    most_stressed,
    names_of,
    states,
)
from flexclear.report.limits import BINDING
from flexclear.report.scope import WITHIN, Scope, pack
from flexclear.terminal.limit_words import unit_of

# Each field, with the decimals that it keeps.
BUS_FIELDS = {"price": 2, "v": 3, "generated_mw": 1, "turn_up_mw": 3, "turn_down_mw": 3, "shed_mw": 3}
BRANCH_FIELDS = {"loading": 3, "p_mw": 1}
LIMIT_FIELDS = ("slot", "which", "price", "value", "limit", "margin")

_CHOSEN = f"{CHOSEN} AND network = 'transmission'"
_BUSES = f"""
WITH moved AS (
    SELECT start, bus, sum(mw) FILTER (direction = 'turn_up') AS turn_up_mw,
        sum(mw) FILTER (direction = 'turn_down') AS turn_down_mw
    FROM activations WHERE {_CHOSEN} GROUP BY ALL
), shed AS (
    SELECT start, network, bus, sum(if(kind = 'load', mw, -mw)) AS shed_mw FROM shedding WHERE {_CHOSEN} GROUP BY ALL
), generated AS (
    SELECT start, bus, sum(mw) AS generated_mw FROM dispatch WHERE {CHOSEN} GROUP BY ALL
)
SELECT start, bus, price, v_pu AS v, generated_mw, turn_up_mw, turn_down_mw, shed_mw, {SWITCHED_TO.format(node="node")}
FROM (FROM prices WHERE {_CHOSEN}) FULL JOIN (FROM voltages WHERE {_CHOSEN}) USING (start, network, bus)
FULL JOIN shed USING (start, network, bus) LEFT JOIN moved USING (start, bus) LEFT JOIN generated USING (start, bus)
"""
# Where there is no power flow after clearing, the flows before it still tell what the branches are.
_BRANCHES = f"""
SELECT start, from_bus, to_bus, circuit, a.loading, a.p_mw, true AS present
FROM (FROM flows WHERE {_CHOSEN}) a FULL JOIN (FROM flows_before WHERE {_CHOSEN}) b
USING (start, from_bus, to_bus, circuit)
"""
_LIMITS = f"""
WITH passed AS (FROM violations WHERE {_CHOSEN} AND stage = 'after')
SELECT start, element, kind, coalesce(b.outage, p.outage) AS outage, price, p.element IS NOT NULL AS passed,
    value, "limit", physics, margin
FROM (SELECT *, coalesce(outage, '') AS lost FROM ({BINDING.replace(WITHIN, CHOSEN)})) b
FULL JOIN (SELECT *, coalesce(outage, '') AS lost FROM passed) p USING (start, element, kind, lost)
LEFT JOIN (
    SELECT start, element, kind, coalesce(outage, '') AS lost, kept AS margin FROM margins WHERE {_CHOSEN} AND kept > 0
) USING (start, element, kind, lost)
JOIN (SELECT start, physics FROM runs WHERE {CHOSEN}) USING (start)
ORDER BY start, passed DESC, kind <> 'overload', abs(value / nullif("limit", 0) - 1) DESC, price DESC, element, outage
"""
_LOSSES = f"SELECT start, sum(loss_mw) AS mw FROM flows WHERE {_CHOSEN} AND loss_mw IS NOT NULL GROUP BY ALL"
_SETTINGS = f"SELECT start, settings FROM provenance WHERE {CHOSEN}"


def transmission_drawing(scope: Scope, stress: NDArray, budget: int) -> dict[str, Any] | None:
    """Holds about `budget` bus states. One layout serves the whole span, so that a bus stays put in an outage."""
    [size] = scope.rows(f"SELECT count(DISTINCT bus) AS buses FROM prices WHERE {WITHIN} AND network = 'transmission'")
    slots, given = most_stressed(scope, stress, budget // max(1, size["buses"]))
    buses, branches = scope.columns(_BUSES, **given), scope.columns(_BRANCHES, **given)
    if not len(buses["bus"]):
        return None
    ends, branch = distinct_branches(branches)
    numbers = np.union1d(buses["bus"], ends[:, :2])
    pairs = np.searchsorted(numbers, ends[:, :2]).tolist()
    switches = np.searchsorted(numbers, closed_switches(buses)).tolist()
    losses = scope.columns(_LOSSES, **given)
    branch_fields = BRANCH_FIELDS | {"present": 0}
    return {
        "slots": slots.tolist(),
        "frame": FRAME.tolist(),
        "buses": numbers.tolist(),
        "names": names_of(scope, "transmission", numbers.tolist()),
        "places": place_mesh(len(numbers), tuple(map(tuple, pairs + switches))).round(4).tolist(),
        "branches": [(*pair, circuit) for pair, circuit in zip(pairs, ends[:, 2].tolist(), strict=True)],
        "switches": switches,
        "bus_states": _packed(buses, BUS_FIELDS, np.searchsorted(numbers, buses["bus"]), len(numbers), slots),
        "branch_states": _packed(branches, branch_fields, branch, len(ends), slots),
        "losses": dict(zip(losses["slot"].tolist(), (losses["mw"].round(3) + 0.0).tolist(), strict=True)),
        **_limits(scope, given),
        **_couplings(scope, given),
    }


def _packed(
    columns: dict[str, NDArray], fields: dict[str, int], element: NDArray, size: int, slots: NDArray
) -> dict[str, Any]:
    """As whole numbers, and with each element's intervals together, they deflate to far less."""
    scales = 10.0 ** np.array(list(fields.values()))
    found = states(columns, tuple(fields), element, size, slots) * scales[:, None, None]
    return {"fields": list(fields), "scales": scales.tolist(), "values": pack(found.transpose(0, 2, 1), 0)}


def _limits(scope: Scope, given: dict[str, Any]) -> dict[str, Any]:
    """Each limit that binds or is passed is described once, and its figures are listed for each interval."""
    keys = ("element", "kind", "outage", "passed", "unit")
    known: dict[tuple, int] = {}
    figures = []
    for row in scope.rows(_LIMITS, **given):
        row["unit"] = unit_of(row["kind"], "transmission", row["physics"])
        row["which"] = known.setdefault(tuple(row[key] for key in keys), len(known))
        row["slot"] = scope.by_start[row["start"]]["slot"]
        figures.append([row[field] for field in LIMIT_FIELDS])
    return {
        "limits": [dict(zip(keys, limit, strict=True)) for limit in known],
        "limit_fields": LIMIT_FIELDS,
        "limit_figures": pack(np.array(figures, dtype=float).T),
    }


def _couplings(scope: Scope, given: dict[str, Any]) -> dict[str, Any]:
    """Each feeder's bus as the interval was cleared, which market.toml may no longer say."""
    found = scope.columns(_SETTINGS, **given)
    texts, which = np.unique(found["settings"], return_inverse=True)
    return {
        "couplings": [[(one["name"], one["pcc_bus"]) for one in json.loads(text)["feeder"]] for text in texts],
        "coupling_at": dict(zip(found["slot"].tolist(), which.tolist(), strict=True)),
    }
