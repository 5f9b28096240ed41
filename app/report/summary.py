"""One label's headline figures and tables."""

from collections.abc import Iterable
from statistics import median
from typing import Any

from flexclear.data_lake.schemas.table import Row
from flexclear.report.energy import limited_resources
from flexclear.report.limits import transmission_limits
from flexclear.report.margins import margins
from flexclear.report.orders import delivery
from flexclear.report.predictions import predictions, reality
from flexclear.report.scope import LINEAR_RATING, RUNS, WITHIN, Scope, named
from flexclear.report.series import gap

ROWS_SHOWN = 200
ITEMS = {
    "load": "Transmission loads",
    "import": "Feeders' imports",
    "generation": "Generators",
    "infeed": "Wind, PV and other fixed infeed",
    "make_whole": "Make-whole payments to generators",
    "uplift": "Uplift, from the TSO",
    "congestion_rent": "Congestion rent, to the TSO",
    "losses": "Feeders' losses against schedule",
    "shunt": "Shunts",
    "spill": "Spilled generation",
    "imbalance": "Imbalance",
    "rounding": "Rounding",
    "unreconciled": "Unreconciled",
}

_VIOLATIONS = f"""
WITH seen AS (
    SELECT start, network, element, kind, outage, {LINEAR_RATING} AS linear, first("limit" ORDER BY stage) AS "limit",
        bool_or(stage = 'before') AS was, bool_or(stage = 'after') AS remains,
        max(value) FILTER (stage = 'before') AS before, max(value) FILTER (stage = 'after') AS after
    FROM (FROM violations WHERE {WITHIN}) JOIN {RUNS} USING (start) GROUP BY ALL
), shed AS (
    SELECT DISTINCT start, network, shed_for
    FROM (FROM shedding WHERE {WITHIN} AND cut_off IS NOT TRUE) JOIN (FROM runs WHERE {WITHIN}) USING (start)
), judged AS (
    -- Where the limit that forced the shedding is not named, any might have.
    SELECT seen.*, shed.start IS NOT NULL AND outage IS NULL AND (
        network = 'transmission' OR kind = 'collapse' OR shed_for IS NULL
        OR contains('; ' || shed_for || ';', '; ' || network || ': ' || element || ';')) AS forced,
        -- With no power flow nothing is known to be cured, and of a branch's outages only the worst few are stored.
        bool_or(remains AND kind = 'collapse') OVER (PARTITION BY start, network)
        OR bool_or(remains) OVER (PARTITION BY start, network, element, kind, outage IS NULL) AS unknown
    FROM seen LEFT JOIN shed USING (start, network)
)
SELECT network, element, kind, outage, linear,
    count_if(was)::INT AS found, count_if(remains)::INT AS "left",
    count_if(was AND NOT remains AND NOT forced AND NOT unknown)::INT AS cured,
    count_if(was AND NOT remains AND forced)::INT AS with_shedding,
    arg_max(before, abs(before - "limit")) AS worst_before, arg_max(after, abs(after - "limit")) AS worst_after,
    arg_max("limit", abs(coalesce(after, before) - "limit")) AS "limit",
    coalesce(arg_max(start, abs(after - "limit")), arg_max(start, abs(before - "limit")), min(start)) AS worst_start
FROM judged GROUP BY ALL
ORDER BY "left" DESC, with_shedding DESC, found DESC, abs(worst_before / nullif(arg_max("limit", start), 0) - 1) DESC,
    network, element, outage NULLS FIRST
"""
_PROVIDERS = f"""
SELECT provider, coalesce(sum(energy_mwh) FILTER (item = 'flexibility'), 0) AS mwh, sum(earned) AS total,
    total / nullif(mwh, 0) AS price,
    coalesce(sum(earned) FILTER (buyer = 'tso'), 0) AS tso, coalesce(sum(earned) FILTER (buyer = 'dso'), 0) AS dso,
    coalesce(-sum(earned) FILTER (item = 'undelivered'), 0) AS undelivered,
    coalesce(-sum(earned) FILTER (item = 'penalty'), 0) AS penalty
FROM (
    SELECT *, payee_role = 'provider' AS paid, if(paid, payee, payer) AS provider,
        if(paid, payer_role, payee_role) AS buyer, if(paid, amount, -amount) AS earned
    FROM settlement WHERE {WITHIN} AND 'provider' IN (payer_role, payee_role)
) GROUP BY provider ORDER BY total DESC, provider
"""
_ACCOUNT = f"""
SELECT item, sum(if(payee_role = 'market', amount, -amount)) AS amount
FROM settlement WHERE {WITHIN} AND 'market' IN (payer_role, payee_role) GROUP BY ALL ORDER BY amount DESC
"""
_REDISPATCH = f"""
SELECT sum(if(payee_role = 'generator', amount, -amount)) AS amount
FROM settlement WHERE {WITHIN} AND item = 'redispatch'
"""
# A fallback does not work out the DSO's bill alone, and so counts as no change.
_BILLS = f"""
SELECT feeder, sum(dso_cost) AS cost, sum(coalesce(dso_alone_cost, dso_cost)) AS alone, cost - alone AS change,
    coalesce(sum(compensation), 0) AS compensation
FROM exchanges WHERE {WITHIN} GROUP BY ALL ORDER BY cost DESC, feeder
"""
# A bid whose time could not be read may have been meant for any interval.
_REJECTED = """
SELECT provider, bid_id, reason, file, min("row") AS "row", min(start) AS start, count(*) AS times
FROM rejected_bids WHERE start IS NULL OR (start < $end AND (start >= $first OR "end" > $first))
GROUP BY ALL ORDER BY min(start) NULLS FIRST, file, min("row")
"""


def totals(runs: Iterable[Row]) -> dict[str, float]:
    runs = list(runs)
    lost = [(run["shed_mw"] + run["spilled_mw"]) * run["hours"] * run["value_of_lost_load"] for run in runs]
    figures = {key: sum(run[key] for run in runs) for key in ("tso_cost", "dso_cost")}
    return figures | {
        "lost_cost": sum(lost),
        "total": sum(figures.values()) + sum(lost),
        "shed_mwh": sum(run["shed_mw"] * run["hours"] for run in runs),
        "spilled_mwh": sum(run["spilled_mw"] * run["hours"] for run in runs),
        "insecure": sum(not run["secure"] for run in runs),
        "intervals": len(runs),
    }


def summary(scope: Scope) -> dict[str, Any]:
    runs = scope.runs
    violations, providers = named(scope, scope.rows(_VIOLATIONS)), scope.rows(_PROVIDERS)
    for row in violations:
        row["run"] = scope.by_start.get(row["worst_start"])
    rejected = scope.market.rows(_REJECTED, first=runs[0]["start"], end=scope.end)
    gaps = [found for found in map(gap, runs) if found is not None]
    return totals(runs) | {
        "label": scope.label,
        "predictions": predictions(scope),
        "reality": reality(scope),
        "limits": transmission_limits(scope),
        "margins": margins(scope),
        "currency": runs[-1]["currency"],
        "models": sorted({_design(scope, run) for run in runs}),
        "pricing": sorted({run["pricing"].replace("_", " ") for run in runs}),
        "violations": violations,
        **{key: sum(row[key] for row in violations) for key in ("found", "cured", "with_shedding", "left")},
        "providers": providers,
        "paid": {
            key: sum(row[key] for row in providers) for key in ("mwh", "total", "tso", "dso", "undelivered", "penalty")
        },
        "largest_payment": max((abs(row["tso"]) + abs(row["dso"]) for row in providers), default=0),
        "account": scope.rows(_ACCOUNT),
        "redispatch": scope.rows(_REDISPATCH)[0]["amount"],
        "delivery": delivery(scope, providers),
        "has_transmission": scope.has_transmission,
        "provisional": sum(run["provisional"] for run in runs),
        "bills": scope.rows(_BILLS),
        "compensated": any(run["compensate_dso"] for run in runs),
        "energy": limited_resources(scope),
        "rejected": rejected,
        "rejected_count": sum(row["times"] for row in rejected),
        "optimal": sum(run["status"] == "optimal" for run in runs),
        "median_seconds": median(run["seconds"] for run in runs),
        "longest_seconds": max(run["seconds"] for run in runs),
        "largest_gap": max(gaps, default=None),
    }


def _design(scope: Scope, run: Row) -> str:
    model = f"{run['model']} model" if scope.has_transmission else "each DSO alone"
    return f"{model}, look-ahead {run['look_ahead']}"


def side_by_side(scopes: list[Scope]) -> dict[str, Any]:
    """Labels are compared on the intervals that all of them have, since any other total would mislead."""
    shared = set.intersection(*({(run["start"], run["hours"]) for run in scope.runs} for scope in scopes))
    rows: list[Row] = [
        {
            "label": scope.label,
            "held": len(scope.runs),
            **totals(run for run in scope.runs if not shared or (run["start"], run["hours"]) in shared),
        }
        for scope in scopes
    ]
    least = min(row["total"] for row in rows)
    for row in rows:
        row["extra"] = row["total"] - least
    return {"shared": len(shared), "rows": rows, "largest_extra": max(row["extra"] for row in rows)}
