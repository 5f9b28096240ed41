"""Each resource with an energy limit: what it gave and took, and its level over time."""

from typing import Any

import numpy as np

from flexclear.data_lake.schemas.table import Row
from flexclear.report.scope import RUNS, WITHIN, Scope, pack

_SPENT_MWH = 0.0005  # it shows as none
_RESOURCES = f"""
WITH bought AS (
    SELECT start, provider, resource, sum(mw * hours) FILTER (direction = 'turn_down') AS down,
        sum(mw * hours) FILTER (direction = 'turn_up') AS up
    FROM (FROM activations WHERE {WITHIN}) JOIN {RUNS} USING (start) GROUP BY ALL
)
SELECT provider, resource, coalesce(sum(down), 0) AS down, coalesce(sum(up), 0) AS up,
    arg_max(turn_down_mwh, start) AS down_left, arg_max(turn_up_mwh, start) AS up_left,
    count_if(turn_down_mwh < {_SPENT_MWH})::INT AS "empty", count_if(turn_up_mwh < {_SPENT_MWH})::INT AS "full"
FROM (FROM energy_levels WHERE {WITHIN}) LEFT JOIN bought USING (start, provider, resource)
GROUP BY provider, resource ORDER BY coalesce(sum(down), 0) + coalesce(sum(up), 0) DESC, provider, resource
"""
_LEVELS = f"""
SELECT start, place, turn_down_mwh, turn_up_mwh FROM (FROM energy_levels WHERE {WITHIN})
JOIN (SELECT unnest($providers) AS provider, unnest($names) AS resource, unnest(range(len($names))) AS place)
USING (provider, resource)
"""


def limited_resources(scope: Scope) -> list[Row]:
    """The busiest first."""
    return scope.rows(_RESOURCES)


def level_series(scope: Scope, resources: list[Row]) -> list[dict[str, Any]]:
    """Each one's name, and its room down and up after each slot."""
    if not resources:
        return []
    providers, names = ([row[key] for row in resources] for key in ("provider", "resource"))
    found = scope.columns(_LEVELS, providers=providers, names=names)
    mwh = np.full((len(resources), 2, len(scope.slots)), np.nan)
    for layer, column in enumerate(("turn_down_mwh", "turn_up_mwh")):
        mwh[found["place"], layer, found["slot"]] = found[column]
    return [
        {"name": f"{provider}: {name}", "mwh": pack(own)}
        for provider, name, own in zip(providers, names, mwh, strict=True)
    ]
