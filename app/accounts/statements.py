"""Statements: the ledger from each party's side, by the market's local days, with corrections."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import duckdb
import pyarrow as pa

from flexclear.data_lake.config.settings import nearest
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import ceil_time, show_time
from flexclear.published import Published
from flexclear.terminal.printing import count, plain, write_csv_rows

EXCEL_ROWS = 1_048_576

# Version 1 stands for ever. Each later version reverses the lines that it changed, and posts them anew.
_LINES = """
WITH versions AS (
    SELECT start, version, currency, cleared_at, lead(version) OVER one AS next, lag(version) OVER one AS previous
    FROM runs_history WHERE label = $label AND start >= $start AND start < $end
    WINDOW one AS (PARTITION BY start ORDER BY version)
), ledger AS (
    SELECT * FROM settlement_history WHERE label = $label AND start >= $start AND start < $end
), sides AS (
    SELECT start, version, payee AS party, payee_role AS role, payer AS counterparty, item, network, bus, bid_id,
        energy_mwh, price, amount FROM ledger
    UNION ALL
    SELECT start, version, payer, payer_role, payee, item, network, bus, bid_id, -energy_mwh, price, -amount FROM ledger
), lines AS (
    SELECT version, previous, next, start, party, role, counterparty, item, network, bus, bid_id,
        round(energy_mwh, 9) + 0.0 AS energy_mwh, round(price, 7) + 0.0 AS price, amount, currency
    FROM sides JOIN versions USING (start, version)
    WHERE role <> 'market' AND ($party::TEXT IS NULL OR party = $party) AND ($role::TEXT IS NULL OR role = $role)
), earlier AS (
    SELECT next AS version, * EXCLUDE (version, previous, next) FROM lines WHERE next IS NOT NULL
), later AS (
    SELECT * EXCLUDE (previous, next) FROM lines WHERE previous IS NOT NULL
), entries AS (
    SELECT * EXCLUDE (previous, next), 'original' AS entry, 0 AS step FROM lines WHERE previous IS NULL
    UNION ALL
    SELECT * REPLACE (0.0 - energy_mwh AS energy_mwh, -amount AS amount), 'correction', 1
    FROM (FROM earlier EXCEPT ALL FROM later)
    UNION ALL
    SELECT *, 'correction', 2 FROM (FROM later EXCEPT ALL FROM earlier)
)
SELECT start::DATE AS day, start, party, role, counterparty, item, network, bus, bid_id, energy_mwh, price, amount,
    currency, entry, version, cleared_at,
    CASE step WHEN 1 THEN 'reverses the earlier line' WHEN 2 THEN 'as cleared again' END AS note
FROM entries JOIN (SELECT start, version, cleared_at FROM versions) USING (start, version)
ORDER BY role, party, start, version, step, item, counterparty, network, bus, bid_id
"""

_TOTALS = """
SELECT day, party, role,
    coalesce(sum(amount) FILTER (entry = 'original'), 0) AS original,
    coalesce(sum(amount) FILTER (entry = 'correction'), 0) AS corrections,
    sum(amount) AS total, currency
FROM lines GROUP BY ALL ORDER BY role, party, day, currency
"""


@dataclass(frozen=True)
class Statement:
    """An amount is positive where the party receives it, and energy where the party supplies it."""

    lines: pa.Table
    totals: pa.Table  # by day and party
    timezone: str
    warnings: tuple[str, ...]

    def rows(self, table: pa.Table) -> Iterator[list[Any]]:
        """Times are local, with their offset, so that the repeated hour of autumn is not ambiguous."""
        for batch in table.to_batches(10_000):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                yield [show_time(cell, self.timezone) if isinstance(cell, datetime) else cell for cell in row]


def make_statement(
    market: Published, start: datetime, end: datetime, *, label: str, party: str | None = None, role: str | None = None
) -> Statement:
    """The statement of one party, or of all, for the intervals that begin in a span."""
    market.require(label)
    span = {"label": label, "start": start, "end": end}
    warnings = _doubts(market, span)
    if party is not None:
        role = _role_of(market, label, party, role)
    lines = market.table(_LINES, **span, party=party, role=role)
    with duckdb.connect() as database:
        totals = database.register("lines", lines).sql(_TOTALS).to_arrow_table()
    return Statement(lines, totals, market.timezone, tuple(warnings))


def _role_of(market: Published, label: str, party: str, asked: str | None) -> str:
    """A provider that sold nothing gets an empty statement, and a mistyped name does not."""
    known = market.rows(
        """SELECT payer AS party, payer_role AS role FROM settlement_history WHERE label = $label
        UNION SELECT payee, payee_role FROM settlement_history WHERE label = $label
        UNION SELECT provider, 'provider' FROM bid_outcomes WHERE label = $label
        UNION SELECT generator, 'generator' FROM dispatch WHERE label = $label
        UNION SELECT provider, 'provider' FROM rejected_bids WHERE provider IS NOT NULL
        UNION SELECT 'tso', 'tso'""",
        label=label,
    )
    known = [row for row in known if row["role"] != "market"]
    roles = sorted(row["role"] for row in known if row["party"] == party)
    if not roles:
        hint = nearest(party, [row["party"] for row in known]) or " Leave out --party to list them all."
        raise InputError(f'No party is named "{party}" in the results labelled "{label}".{hint}')
    if asked in roles or (asked is None and len(roles) == 1):
        return asked or roles[0]
    raise InputError(f'"{party}" is the name of a {" and of a ".join(roles)}. Give --role {" or --role ".join(roles)}.')


def _doubts(market: Published, span: Row) -> list[str]:
    """What someone who pays by this statement should know first."""
    runs = market.rows(
        """SELECT start, interval_minutes, status, degraded, start IN (
            SELECT start FROM settlement
            WHERE label = $label AND item = 'unreconciled' AND start >= $start AND start < $end
        ) AS unreconciled
        FROM runs WHERE label = $label AND start >= $start AND start < $end ORDER BY start""",
        **span,
    )
    if not runs:
        raise market.nothing_in_span(span["label"])
    step = market.settings.interval
    missing, gaps, overlaps, reach = 0, [], [], ceil_time(span["start"], step)
    for run in [*runs, {"start": ceil_time(span["end"], step), "interval_minutes": 0}]:
        if run["start"] > reach:
            missing += -((reach - run["start"]) // step)
            gaps.append(reach)
        elif run["start"] < reach and run is not runs[0] and run["interval_minutes"]:
            overlaps.append(run["start"])
        reach = max(reach, run["start"] + timedelta(minutes=run["interval_minutes"]))

    found = [
        (missing, gaps, "not cleared, and so not in the statement"),
        (len(overlaps), overlaps, "inside a longer one, from another interval_minutes, and so settled twice"),
    ]
    for key, text in (
        ("degraded", "cleared on old data or by a fallback (see runs.degraded_reason)"),
        ("unreconciled", "with an `unreconciled` line: its dispatch, flows and prices disagree. Do not pay on it yet"),
    ):
        starts = [run["start"] for run in runs if run[key]]
        found.append((len(starts), starts, text))
    return [
        f"{count(number, 'interval')} {text}. The first is {show_time(starts[0], market.timezone)}."
        for number, starts, text in found
        if number
    ]


def write_statement(market: Published, statement: Statement, path: Path) -> None:
    """CSV or Excel, by the file's ending."""
    ending = path.suffix.lower()
    if ending not in (".csv", ".xlsx"):
        raise InputError(f"A statement is written as .csv or .xlsx, and {path.name} is neither.")
    with market.writing(path) as staged:
        if ending == ".xlsx":
            _write_excel(statement, staged)
        else:
            with staged.open("w", encoding="utf-8-sig", newline="") as file:  # Excel needs the mark to see UTF-8
                write_lines(statement, file)


def write_lines(statement: Statement, file: TextIO | None = None) -> None:
    write_csv_rows(statement.lines.column_names, statement.rows(statement.lines), file)


def _write_excel(statement: Statement, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if statement.lines.num_rows >= EXCEL_ROWS:
        raise InputError(
            f"The statement has {statement.lines.num_rows:,} lines, which is more than a sheet of Excel holds. "
            "Write a .csv, or give a --party or a shorter span."
        )

    def cell(sheet: Any, value: Any, font: Any = None) -> Any:
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, re.sub("[\ufffe\uffff]", "\ufffd", plain(value)))  # XML holds neither
            made.data_type = "s"  # or =SUM(A1) is a formula, and #N/A an error
            if font:
                made.font = font
        elif isinstance(value, Decimal):
            made = WriteOnlyCell(sheet, value)
            made.number_format = "#,##0.00"
        else:
            return value
        return made

    book = Workbook(write_only=True)
    for title, table in (("Days", statement.totals), ("Lines", statement.lines)):
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(table.num_columns)}{table.num_rows + 1}"
        for number, name in enumerate(table.column_names, 1):
            wide = name in ("start", "cleared_at", "party", "counterparty", "note")
            sheet.column_dimensions[get_column_letter(number)].width = 24 if wide else 15
        sheet.append([cell(sheet, name, Font(bold=True)) for name in table.column_names])
        for row in statement.rows(table):
            sheet.append([cell(sheet, value) for value in row])
    if statement.warnings:
        sheet = book.create_sheet("Warnings")
        for warning in statement.warnings:
            sheet.append([cell(sheet, warning)])
    book.save(path)
