"""The lines of a statement: the ledger from each party's side, with every change to it as a correction."""

from datetime import datetime

import pyarrow as pa

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.sql import sql_text

LATE = "cleared too late to deliver"
PROVISIONAL = "provisional"
UNSENT = "the order was not sent in time"
UNPROVEN = {  # by a delivery's basis
    "no reading": "no meter reading: paid as ordered",
    "no baseline": "no baseline: paid as ordered",
    "metered in part": "metered in part: the rest is paid as ordered",
    "readings disagree": "meter readings disagree",
}

_SPAN = "label = $label AND start >= $start AND start < $end"
_PAYMENT = "payer, payer_role, payee, payee_role, item, network, bus, bid_id, energy_mwh, price, amount"
_BASIS = " ".join(f"WHEN basis = {sql_text(basis)} THEN {sql_text(remark)}" for basis, remark in UNPROVEN.items())


def _by_bid(view: str) -> str:
    return f"""SELECT start, version, revision, provider, unnest(from_json(bid_ids, '["VARCHAR"]')) AS bid_id,
        resource, baseline_mw, metered_mw, basis, from_json(refused_bid_ids, '["VARCHAR"]') AS refused
        FROM {view} WHERE {_SPAN}"""


# An interval's ledger has two books: what the clearing paid, and what was added on delivery. Each goes through a series
# of states. The first stands for ever, and each later one reverses the lines that it changed and posts them anew.
_LINES = f"""
WITH versions AS (
    SELECT start, version, currency, cleared_at, late,
        coalesce(provisional, label = 'live' AND cleared_at + $gate_closure < start) AS provisional
    FROM runs_history WHERE {_SPAN}
), intervals AS (
    SELECT start, arg_max(provisional, version) AS still_provisional,
        bool_or(late) AND bool_and(late OR provisional) AS never_in_time
    FROM versions GROUP BY start
), states AS (
    SELECT *, row_number() OVER (PARTITION BY start, book ORDER BY version, revision) AS state,
        count(*) OVER (PARTITION BY start, book) AS last_state
    FROM (
        SELECT *, 'cleared' AS book, 0 AS revision, cleared_at AS posted_at FROM versions
        UNION ALL
        SELECT versions.*, 'delivered', revision, coalesce(assessed_at, versions.cleared_at)
        FROM versions LEFT JOIN (FROM assessments_history WHERE {_SPAN}) USING (start, version)
    )
), ledger AS (
    SELECT start, version, 0 AS revision, {_PAYMENT}, NULL AS resource, NULL AS baseline_mw, NULL AS metered_mw
    FROM settlement_history WHERE {_SPAN} AND revision IS NULL
    UNION ALL
    SELECT start, version, revision, {_PAYMENT}, resource, baseline_mw, metered_mw
    FROM (SELECT *, payer AS provider FROM adjustments_history WHERE {_SPAN})
    LEFT JOIN ({_by_bid("deliveries_history")}) USING (start, version, revision, provider, bid_id)
), sides AS (
    SELECT *, payee AS party, payee_role AS role, payer AS counterparty, 1 AS side FROM ledger
    UNION ALL
    SELECT *, payer, payer_role, payee, -1 FROM ledger
), lines AS (
    SELECT state, last_state, book, start, party, role, counterparty, item, network, bus, bid_id,
        round(side * energy_mwh, 9) + 0.0 AS energy_mwh, round(price, 7) + 0.0 AS price,
        CASE side WHEN 1 THEN amount ELSE -amount END AS amount, currency, resource, baseline_mw, metered_mw
    FROM sides JOIN states USING (start, version, revision)
    WHERE role <> 'market' AND ($party::TEXT IS NULL OR party = $party) AND ($role::TEXT IS NULL OR role = $role)
), earlier AS (
    SELECT state + 1 AS state, * EXCLUDE (state, last_state) FROM lines WHERE state < last_state
), later AS (
    SELECT * EXCLUDE (last_state) FROM lines WHERE state > 1
), entries AS (
    SELECT * EXCLUDE (last_state), 0 AS step FROM lines WHERE state = 1
    UNION ALL
    SELECT * REPLACE (0.0 - energy_mwh AS energy_mwh, -amount AS amount), 1 FROM (FROM earlier EXCEPT ALL FROM later)
    UNION ALL
    SELECT *, 2 FROM (FROM later EXCEPT ALL FROM earlier)
), posted AS (
    SELECT *, CASE role WHEN 'provider' THEN party ELSE counterparty END AS provider,
        -- What a market's first meter readings take from its past is a correction too.
        step > 0 OR coalesce(book = 'delivered' AND item <> 'rounding'
            AND cleared_at < (SELECT min(arrived_at) FROM input_files WHERE input = 'meters'), false) AS corrects
    FROM entries JOIN (SELECT start, book, state, version, revision, cleared_at, posted_at, late FROM states)
    USING (start, book, state)
), bases AS (
    SELECT start, provider, bid_id, CASE WHEN list_contains(refused, bid_id) THEN 'refused' {_BASIS} END AS basis
    FROM ({_by_bid("deliveries")})
), refusals AS (
    -- A bid that was refused in time has no delivery any more, but its reversed lines are still there.
    SELECT DISTINCT start, provider, bid_id, response FROM orders
    WHERE $label = 'live' AND start >= $start AND start < $end AND response = 'refused'
), unsent AS (
    SELECT DISTINCT start, provider, {sql_text(UNSENT)} AS never_told FROM orders
    WHERE $label = 'live' AND start >= $start AND start < $end AND "current"
        AND coalesce(least(sent_at, posted_at) > start, error IS NOT NULL)
)
SELECT start::DATE AS day, start, party, role, counterparty, item, network, bus, bid_id, energy_mwh, price, amount,
    currency, CASE WHEN corrects THEN 'correction' ELSE 'original' END AS entry, version, cleared_at,
    CASE WHEN step = 1 THEN 'reverses the earlier line' WHEN corrects AND book = 'cleared' THEN 'as cleared again'
        WHEN corrects THEN 'as assessed since' END AS note,
    nullif(concat_ws('; ', CASE WHEN late OR never_in_time THEN {sql_text(LATE)} END,
        CASE WHEN still_provisional THEN {sql_text(PROVISIONAL)} END,
        never_told, coalesce(response, basis)), '') AS remarks,
    resource, baseline_mw::DOUBLE AS baseline_mw, metered_mw::DOUBLE AS metered_mw, posted_at
FROM posted JOIN intervals USING (start) LEFT JOIN bases USING (start, provider, bid_id)
LEFT JOIN refusals USING (start, provider, bid_id) LEFT JOIN unsent USING (start, provider)
ORDER BY role, party, start, version, book, state, step, item, counterparty, network, bus, bid_id
"""


def statement_lines(
    lake: Lake,
    settings: Settings,
    label: str,
    start: datetime,
    end: datetime,
    *,
    party: str | None = None,
    role: str | None = None,
) -> pa.Table:
    """For the intervals that begin in a span, as they are stored. Days are those of the lake's time zone."""
    asked = {"label": label, "start": start, "end": end, "party": party, "role": role}
    return lake.arrow(_LINES, asked | {"gate_closure": settings.gate_closure})
