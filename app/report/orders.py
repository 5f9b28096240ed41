"""Each interval's orders, and what each provider delivered."""

from typing import Any

import numpy as np

from flexclear.data_lake.schemas.table import Row
from flexclear.report.scope import WITHIN, Scope, pack
from flexclear.terminal.printing import plain

ORDERS_WITHIN = f"(FROM (SELECT *, 'live' AS label FROM orders) WHERE {WITHIN})"
WORDS = ("provider", "bid", "place", "direction", "buyer", "state", "order")
NUMBERS = ("mw", "price", "troubled", "void")

# What was bought, beside the order as it stands. A line that was refused or taken back shows what it had asked for.
_LINES = f"""
WITH paid AS (
    SELECT start, payee AS provider, bid_id, payer_role AS buyer, price AS paid FROM settlement
    WHERE {WITHIN} AND item = 'flexibility'
), bought AS (
    SELECT start, provider, bid_id, buyer, resource, network, bus, bus_name, direction, mw,
        coalesce(paid, price) AS price
    FROM (FROM activations WHERE {WITHIN}) LEFT JOIN paid USING (start, provider, bid_id, buyer)
), ordered AS (
    FROM {ORDERS_WITHIN} WHERE mw > 0
    QUALIFY row_number() OVER (PARTITION BY start, provider, bid_id, buyer ORDER BY version DESC) = 1
), newest AS (
    SELECT start, provider, any_value(coalesce(error, if(sent_at IS NULL, 'not written yet', NULL))) AS fault,
        bool_or(sent_at IS NOT NULL) AS written
    FROM {ORDERS_WITHIN} WHERE "current" GROUP BY ALL
), lines AS (
    SELECT start, provider, upper(buyer) AS buyer, replace(coalesce(b.direction, o.direction), '_', '-') AS direction,
        concat(bid_id, ' (' || nullif(coalesce(b.resource, o.resource), bid_id) || ')') AS bid,
        concat(coalesce(b.network, o.network), ', bus ', coalesce(b.bus, o.bus), ' (' || bus_name || ')') AS place,
        coalesce(o.mw, b.mw) AS mw, coalesce(o.price, b.price) AS price,
        coalesce(order_id || ', version ' || version, '') AS "order",
        response IS NOT DISTINCT FROM 'refused' AS refused, refused OR fault IS NOT NULL AS troubled,
        refused OR "current" IS FALSE AS void,
        CASE WHEN refused THEN concat('Refused', ': ' || response_reason)
            WHEN order_id IS NULL THEN 'Not sent'
            WHEN fault IS NOT NULL
                THEN concat(if(void, 'Taken back. ', ''), if(written, 'Not posted: ', 'Not sent: '), fault)
            WHEN void THEN 'Taken back'
            WHEN response = 'accepted' THEN 'Accepted'
            ELSE 'Sent' END AS state
    FROM bought b FULL JOIN ordered o USING (start, provider, bid_id, buyer) LEFT JOIN newest USING (start, provider)
), kept AS (
    SELECT start, sum(count(*)) OVER (ORDER BY bool_or(troubled) DESC, start DESC) - count(*) < $budget AS listed
    FROM lines GROUP BY start
)
SELECT * FROM lines JOIN kept USING (start) QUALIFY listed OR row_number() OVER (PARTITION BY start) = 1
ORDER BY start, troubled DESC, provider, bid, buyer
"""
# A bid that was refused in time was cleared away, and so is only among the orders.
_DELIVERY = f"""
WITH cleared_away AS (
    SELECT start, provider, mw AS ordered_mw, mw AS refused_mw
    FROM {ORDERS_WITHIN} ANTI JOIN (FROM activations WHERE {WITHIN}) USING (start, provider, bid_id)
    WHERE response = 'refused' AND mw > 0
    QUALIFY version = max(version) OVER (PARTITION BY start, provider, bid_id)
), asked AS (
    FROM deliveries WHERE {WITHIN} UNION ALL BY NAME FROM cleared_away
)
SELECT provider, sum(ordered_mw * hours) AS ordered, sum(coalesce(refused_mw, 0) * hours) AS refused,
    coalesce(sum(due_mw * hours) FILTER (delivered_mw IS NULL), 0) AS unmetered,
    sum((ordered_mw - unpaid_mw) * hours) FILTER (delivered_mw IS NOT NULL) AS delivered,
    100 * delivered / nullif(sum(due_mw * hours) FILTER (delivered_mw IS NOT NULL), 0) AS percent,
    coalesce(sum(short_mw * hours), 0) AS short
FROM (SELECT *, ordered_mw - coalesce(refused_mw, 0) AS due_mw FROM asked)
JOIN (SELECT start, interval_minutes / 60 AS hours FROM runs WHERE {WITHIN}) USING (start)
GROUP BY provider ORDER BY short DESC, refused DESC, ordered DESC, provider
"""


def order_lists(scope: Scope, budget: int) -> dict[str, Any]:
    """About `budget` lines. Where that is too few, the intervals with trouble are kept, and then the latest."""
    found = scope.columns(_LINES, budget=budget)
    listed = found["listed"].astype(bool)
    words: dict[str, int] = {}  # each is in the page once
    layers = [[words.setdefault(word, len(words)) for word in found[name][listed]] for name in WORDS]
    return {
        "fields": [*WORDS, *NUMBERS],
        "word_fields": len(WORDS),
        "words": [plain(word) for word in words],
        "values": pack([*layers, *(found[name][listed] for name in NUMBERS)], decimals=6),
        "first_line": np.searchsorted(found["slot"][listed], np.arange(len(scope.slots) + 1)).tolist(),
        "left_out": found["slot"][~listed].tolist(),
        "unsent_because": [run and _unsent_because(scope, run) for run in scope.slots],
    }


def _unsent_because(scope: Scope, run: Row) -> str | None:
    if scope.label != "live":
        return "label"
    return "provisional" if run["provisional"] else "late" if run["late"] else None


def delivery(scope: Scope, payments: list[Row]) -> list[Row]:
    """`payments` has each provider's `undelivered` and `penalty`."""
    paid = {row["provider"]: row for row in payments}
    return [
        row | {item: paid.get(row["provider"], {}).get(item, 0) for item in ("undelivered", "penalty")}
        for row in scope.rows(_DELIVERY)
    ]
