"""The transmission grid over the whole span: how it was checked, the limits that bound, the outages and the losses."""

from typing import Any

from flexclear.models.tolerances import RATING_SHARE
from flexclear.report.scope import LINEAR_RATING, RUNS, WITHIN, Scope, named
from flexclear.terminal.limit_words import COLLAPSES, OVERLOADS

# Release 1 and the fallbacks store no binding limits. A branch at its rating then stands for one, with no price.
BINDING = f"""
SELECT start, element, kind, outage, price FROM binding_limits WHERE {WITHIN}
UNION ALL
SELECT start, concat('branch ', from_bus, '-', to_bus, if(circuit > 1, concat(' circuit ', circuit), '')),
    'overload', NULL, NULL
FROM flows WHERE {WITHIN} AND network = 'transmission' AND loading BETWEEN 0.9995 AND {1 + RATING_SHARE}
    AND start NOT IN (SELECT start FROM binding_limits WHERE {WITHIN})
"""
_BOUND = f"""
SELECT network, element, kind, outage, {LINEAR_RATING} AS linear, count(*) AS intervals, max(price) AS highest,
    sum(price * hours) AS worth, first(start ORDER BY price DESC, start) AS start
FROM (SELECT *, 'transmission' AS network FROM ({BINDING})) JOIN {RUNS} USING (start)
GROUP BY network, element, kind, outage, linear
ORDER BY kind <> 'overload', worth DESC, intervals DESC, element, outage
"""
_OUTAGES = f"""
WITH worst AS (
    SELECT outage, count_if(splits)::INT AS splits, bool_and(splits) AS always_splits,
        count(*) FILTER (NOT splits AND (collapses OR {OVERLOADS})) AS unsecured,
        bool_or(collapses AND NOT splits) AS collapses,
        first(struct_pack(element, loading, start) ORDER BY collapses DESC, loading DESC, start) AS most
    FROM (SELECT *, {COLLAPSES} AS collapses FROM outages WHERE {WITHIN}) JOIN {RUNS} USING (start) GROUP BY outage
), priced AS (
    SELECT outage, count(DISTINCT start) AS binds, sum(price * hours) AS worth
    FROM (FROM binding_limits WHERE {WITHIN}) JOIN {RUNS} USING (start) GROUP BY outage
)
SELECT outage, splits, always_splits, unsecured, collapses, most.element, most.loading, most.start,
    coalesce(binds, 0) AS binds, worth
FROM worst LEFT JOIN priced USING (outage) ORDER BY unsecured DESC, worth DESC, most.loading DESC, outage
"""
_LOSSES = f"""
SELECT sum(mw * hours) AS mwh, max(mw) AS peak_mw, count(*) AS intervals FROM (
    SELECT start, round(sum(loss_mw), 6) + 0 AS mw
    FROM flows WHERE {WITHIN} AND network = 'transmission' AND loss_mw IS NOT NULL
    GROUP BY start
) JOIN {RUNS} USING (start)
"""


def transmission_limits(scope: Scope) -> dict[str, Any] | None:
    if not scope.has_transmission:
        return None
    bound, outages = named(scope, scope.rows(_BOUND)), scope.rows(_OUTAGES)
    for row in (*bound, *outages):
        row["run"] = scope.by_start.get(row["start"])
    for row in bound:
        row["step"] = "0.001 pu" if row["unit"] == "pu" else f"1 {row['unit']}"
    outages_by_buses = sorted(outages, key=_by_buses)
    for row in outages:
        row |= {key: scope.names.named("transmission", row[key]) for key in ("outage", "element") if row[key]}
    [losses] = scope.rows(_LOSSES)
    return {
        "linear": sum(run["physics"] != "ac" for run in scope.runs),
        "bound": bound,
        "outages": [row for row in outages if not row["always_splits"]],
        "collapsing": sum(bool(row["collapses"]) for row in outages),
        "studied": len(outages),
        "unsecured": sum(bool(row["unsecured"]) for row in outages),
        "splitting": [row["outage"] for row in outages_by_buses if row["splits"]],
        "losses": losses if losses["intervals"] else None,
    }


def _by_buses(row: dict[str, Any]) -> list[str]:
    return [part.zfill(20) for part in row["outage"].replace("-", " ").split()]
