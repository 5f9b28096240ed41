"""The margins for forecast error: what they cost, how large they were, and how often the limits really held."""

from typing import Any

from flexclear.report.scope import LINEAR_RATING, RUNS, WITHIN, Scope, named

SHOWN = 3  # of the largest margins, for each network and kind of limit
SHORT = 0.03  # a share this far below the confidence is pointed out; over weeks, less may be chance
_ASKED = f"(FROM {RUNS} WHERE confidence IS NOT NULL)"
# A network in which nothing was measured says nothing of forecast error, even if it was beyond a limit as cleared.
_HELD = f"""
WITH guarded AS (SELECT DISTINCT start, network, true AS guarded FROM margins WHERE {WITHIN} AND margin > 0)
SELECT network, confidence, count(*) FILTER (measured > 0) AS checked,
    count(*) FILTER (measured > 0 AND within_limits) AS held,
    count(*) FILTER (measured > 0 AND guarded) AS guarded,
    count(*) FILTER (measured > 0 AND guarded AND within_limits) AS guarded_held
FROM (FROM actual_checks WHERE {WITHIN}) JOIN {_ASKED} USING (start) LEFT JOIN guarded USING (start, network)
GROUP BY network, confidence ORDER BY network <> 'transmission', network, confidence
"""
_MARGINS = f"""
SELECT network, element, kind, outage, {LINEAR_RATING} AS linear, count(*) AS intervals,
    max(margin) AS largest, avg(margin) AS mean, count_if(kept < margin)::INT AS gave_way,
    min(kept / margin) AS least_kept, first(start ORDER BY round(kept / margin, 2), margin DESC, start) AS start
FROM (FROM margins WHERE {WITHIN} AND margin > 0) JOIN {_ASKED} USING (start)
GROUP BY network, element, kind, outage, linear
ORDER BY network <> 'transmission', network, kind, largest DESC, element
"""


def margins(scope: Scope) -> dict[str, Any] | None:
    runs = [run for run in scope.runs if run["confidence"]]
    if not runs:
        return None
    limits = named(scope, scope.rows(_MARGINS))
    largest: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in limits:
        row["run"] = scope.by_start.get(row["start"])
        largest.setdefault((row["network"], row["kind"]), []).append(row)
    held = [row | {"enough": row["confidence"] - SHORT} for row in scope.rows(_HELD)]
    costs = [run["margin_cost"] for run in runs if run["margin_cost"] is not None]
    return {
        "asked": sorted({run["confidence"] for run in runs}),
        "intervals": len(runs),
        "cost": sum(costs) if costs else None,
        "failed": sum(run["status"] == "failed" for run in runs),
        "costed": len(costs),
        "held": held if any(row["checked"] for row in held) else [],
        "largest": [row for rows in largest.values() for row in rows[:SHOWN]],
        "gave_way": sorted((row for row in limits if row["gave_way"]), key=lambda row: -row["gave_way"]),
    }
