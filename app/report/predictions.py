"""How good the predictions were, and what the actuals say of the grid."""

from typing import Any

from flexclear.data_lake.schemas.table import Row
from flexclear.report.scope import LINEAR_RATING, RUNS, WITHIN, Scope, named

_QUANTITIES = {
    "dso_turn_down": "DSO's turn-down",
    "dso_turn_up": "DSO's turn-up",
    "load": "Load",
    "pv": "PV",
    "wind": "Wind",
}
# Each method in words, and its naive choice.
_METHODS = {
    "learned": ("Learned share", "Best fixed share so far"),
    "fixed": ("Fixed share", "Best fixed share so far"),
    "corrected": ("Corrected forecast", "Forecast as given"),
    "forecast": ("Forecast as given", "Last actual"),
}

# The two errors are over the same rows, unless there never was a naive choice.
_PREDICTIONS = f"""
SELECT network, quantity, method, avg(abs(naive_error_mw)) AS naive,
    coalesce(avg(abs(error_mw)) FILTER (naive_error_mw IS NOT NULL), avg(abs(error_mw))) AS error,
    count(DISTINCT start) FILTER (naive_error_mw IS NOT NULL) AS compared, count(DISTINCT start) AS intervals
FROM predictions WHERE {WITHIN} GROUP BY network, quantity, method
ORDER BY NOT starts_with(quantity, 'dso'), network, quantity, method
"""
_INTERVALS = f"""
SELECT count(*) AS checked, count(*) FILTER (passed) AS passed, count(*) FILTER (surprise) AS surprises,
    count(*) FILTER (partly) AS partly
FROM (
    SELECT start, bool_or(NOT within_limits) AS passed,
        bool_or(NOT within_limits AND cleared_within_limits) AS surprise, bool_or(within_limits IS NULL) AS partly
    FROM actual_checks WHERE {WITHIN} GROUP BY start
)
"""
_LIMITS = f"""
SELECT network, element, kind, outage, {LINEAR_RATING} AS linear, count(*) AS intervals,
    first(value ORDER BY abs(value - "limit") DESC, start) AS worst,
    first("limit" ORDER BY abs(value - "limit") DESC, start) AS "limit",
    first(start ORDER BY abs(value - "limit") DESC, start) AS start
FROM (FROM actual_violations WHERE {WITHIN}) JOIN {RUNS} USING (start)
GROUP BY ALL ORDER BY intervals DESC, network, element, kind, outage NULLS FIRST
"""


def predictions(scope: Scope) -> list[Row]:
    rows = scope.rows(_PREDICTIONS)
    for row in rows:
        row["what"] = _QUANTITIES[row["quantity"]]
        row["by"], row["naive_by"] = _METHODS[row["method"]]
        row["ratio"] = row["error"] / row["naive"] if row["naive"] else None
    # A corrected series has its first intervals uncorrected, with nothing to compare them to.
    corrected = {(row["network"], row["quantity"]) for row in rows if row["method"] == "corrected"}
    return [row for row in rows if row["compared"] or (row["network"], row["quantity"]) not in corrected]


def reality(scope: Scope) -> dict[str, Any] | None:
    [counts] = scope.rows(_INTERVALS)
    return counts | {"limits": named(scope, scope.rows(_LIMITS))} if counts["checked"] else None
