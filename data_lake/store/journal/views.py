"""The SQL of the views over the journals."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from flexclear.data_lake.schemas.journal_tables import (
    ADJUSTMENT,
    ASSESSED_AT,
    ASSESSMENTS,
    DELIVERY,
    ORDER_EVENTS,
    ORDERS,
    RECEIPTS,
    REVISION,
    JournalTable,
)
from flexclear.data_lake.schemas.result_tables import LABEL, SETTLEMENT, START, VERSION
from flexclear.data_lake.schemas.table import Column, Table
from flexclear.data_lake.store.journal.files import FOLDER, Journal
from flexclear.data_lake.store.sql import no_rows, read_parquet, sql_names, sql_paths

ORDERS_VIEW = Table(
    ORDERS.name,
    ORDERS.doc,
    (
        *ORDERS.columns,
        Column("current", "flag", "no later version of the order has replaced it"),
        Column("sent_at", "time", "when it was written to the provider's folder"),
        Column("posted_at", "time", "when the provider's `url` took it"),
        Column("error", "text", "why it has not been written, or not posted"),
        Column("response", "text", "accepted or refused; empty if the provider has not answered"),
        Column("responded_at", "time", "when it answered"),
        Column("response_reason", "text", "the reason that it gave"),
    ),
)
DELIVERIES = Table(
    "deliveries",
    "What each resource delivered of what was bought of it.",
    (LABEL, START, *DELIVERY, VERSION, REVISION, ASSESSED_AT),
)
ADJUSTMENTS = Table(
    "adjustments_history",
    "The lines that each revision added to `settlement`. A revision's lines take the place of the one's before.",
    (LABEL, START, *ADJUSTMENT, VERSION, REVISION, ASSESSED_AT),
)
REVISIONS = Table(
    "assessments_history", ASSESSMENTS.doc, tuple(column for column in ASSESSMENTS.columns if not column.fields)
)
JOURNAL_VIEWS = (
    *(table.name for table in (RECEIPTS, ORDERS_VIEW, ORDER_EVENTS, DELIVERIES, ADJUSTMENTS, REVISIONS)),
    "deliveries_history",
)
WITH_ADJUSTMENTS = (SETTLEMENT.name, f"{SETTLEMENT.name}_history")


class JournalViews:
    """`results` gives a result view's SQL, and `root_sql` is an expression to use in place of the lake's path."""

    def __init__(
        self, lake: Path, results: Callable[[str], str], root_sql: str | None = None, since: datetime | None = None
    ) -> None:
        self._lake, self._results, self._root_sql, self._since = lake, results, root_sql, since

    def sql(self, view: str) -> str:
        if view in (RECEIPTS.name, ORDER_EVENTS.name):
            return self._stored(RECEIPTS if view == RECEIPTS.name else ORDER_EVENTS)
        if view == ORDERS.name:
            return self._orders()
        current = view == DELIVERIES.name
        assessed = self._assessed("runs" if current else "runs_history", newest=current)
        if view == REVISIONS.name:
            return f"SELECT {sql_names(REVISIONS.columns)} FROM ({assessed})"
        return _listed(
            assessed, *((ADJUSTMENTS, "settlement") if view == ADJUSTMENTS.name else (DELIVERIES, "deliveries"))
        )

    def with_adjustments(self, view: str, own_lines: str) -> str:
        """A view of the runs' own payments, with those that the newest assessment of each has added."""
        select = f"SELECT * EXCLUDE (bus_name), NULL::{REVISION.sql_type} AS revision, bus_name FROM ({own_lines})"
        if not self._has_files(ASSESSMENTS):
            return select
        later = _listed(self._assessed(view.replace(SETTLEMENT.name, "runs"), newest=True), ADJUSTMENTS, "settlement")
        place, bought = "label, start, version, network, bus", view.replace(SETTLEMENT.name, "activations")
        names = f"SELECT {place}, max(bus_name) AS bus_name FROM ({self._results(bought)}) GROUP BY ALL"
        columns = sql_names((*(column for column in SETTLEMENT.columns if column.name != "bus_name"), REVISION))
        return f"{select}\nUNION ALL SELECT {columns}, bus_name FROM ({later}) LEFT JOIN ({names}) USING ({place})"

    def _has_files(self, table: JournalTable) -> bool:
        return bool(self._root_sql or Journal(self._lake, table).files(self._since))

    def _stored(self, table: JournalTable) -> str:
        if self._root_sql:
            files = f"{self._root_sql} || '/{FOLDER}/{table.name}/*.parquet'"
        elif not (files := sql_paths(Journal(self._lake, table).files(self._since))):
            return no_rows(table.columns)
        types = {column.name: column.sql_type for column in table.columns}
        return f"SELECT {sql_names(table.columns)} FROM {read_parquet(files, types)}"

    def _assessed(self, runs: str, *, newest: bool) -> str:
        """A label that was dropped and cleared anew has the same versions again, so `cleared_at` is matched too."""
        select = f"""SELECT * FROM ({self._stored(ASSESSMENTS)}) assessed
SEMI JOIN ({self._results(runs)}) cleared USING (label, start, version, cleared_at)"""
        only = "\nQUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY revision DESC) = 1"
        return select + only * newest

    def _orders(self) -> str:
        def failure(kind: str, success: str) -> str:
            failed = f"arg_max(coalesce(detail, event), \"at\") FILTER (event = '{kind}_failed')"
            return f"CASE WHEN count(*) FILTER (event = '{success}') = 0 THEN {failed} END"

        order = "provider, start, order_id, version"
        return f"""WITH ordered AS ({self._stored(ORDERS)}), events AS ({self._stored(ORDER_EVENTS)}), sending AS (
    SELECT {order}, min("at") FILTER (event = 'written') AS sent_at, min("at") FILTER (event = 'posted') AS posted_at,
        nullif(concat_ws('; ', {failure("write", "written")}, {failure("post", "posted")}), '') AS error
    FROM events GROUP BY ALL
), answers AS (
    SELECT {order}, ordered.bid_id AS answered, event AS response, "at" AS responded_at, detail AS response_reason
    FROM ordered JOIN events USING ({order})
    WHERE event IN ('accepted', 'refused') AND coalesce(events.bid_id = ordered.bid_id, true)
    QUALIFY row_number() OVER (PARTITION BY {order}, answered ORDER BY "at" DESC, event DESC) = 1
)
SELECT {sql_names(ORDERS_VIEW.columns)} FROM (
    SELECT *, version = max(version) OVER (PARTITION BY provider, start) AS "current" FROM ordered
) LEFT JOIN sending USING ({order})
LEFT JOIN (SELECT * EXCLUDE (answered), answered AS bid_id FROM answers) USING ({order}, bid_id)"""


def _listed(assessed: str, view: Table, column: str) -> str:
    """The rows that assessments hold in one of their lists."""
    beside = sql_names((LABEL, START, VERSION, REVISION, ASSESSED_AT))
    return (
        f"SELECT {sql_names(view.columns)} FROM (SELECT {beside}, unnest({column}, max_depth := 2) FROM ({assessed}))"
    )
