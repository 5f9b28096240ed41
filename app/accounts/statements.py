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

from flexclear.accounts.up_to_date import bring_up_to_date
from flexclear.data_lake.config.settings import nearest
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import ceil_time, show_time
from flexclear.published import Published
from flexclear.tasks.delivery.statement_lines import LATE, PROVISIONAL, UNPROVEN, UNSENT, statement_lines
from flexclear.terminal.printing import count, plain, write_csv_rows

EXCEL_ROWS = 1_048_576
_REMARKED = {
    PROVISIONAL: "provisional: cleared before the gate closure, and to be cleared again. Do not pay on it yet",
    LATE: "cleared too late to deliver, so that no order went out",
    UNSENT: "with an order that had not reached its provider by the start. It is settled as if it had",
    UNPROVEN["no reading"]: "with flexibility that has no meter reading, and is paid as ordered",
    UNPROVEN["no baseline"]: "with flexibility that has no baseline and no like day, and is paid as ordered",
    UNPROVEN["metered in part"]: "with meter readings for only a part of it",
    UNPROVEN["readings disagree"]: "with meter readings that disagree. Give the right one an issued_at",
}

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
    warnings += bring_up_to_date(market, label, start, end)
    lines = statement_lines(market.lake, market.settings, label, start, end, party=party, role=role)
    warnings += _remarked(lines, market.timezone)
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
    known += [{"party": provider.name, "role": "provider"} for provider in market.settings.providers]
    roles = sorted({row["role"] for row in known if row["party"] == party})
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


def _remarked(lines: pa.Table, timezone: str) -> Iterator[str]:
    marked = lines.filter(lines["remarks"].is_valid()).group_by(["start", "remarks", "item"]).aggregate([]).to_pylist()
    for mark, text in _REMARKED.items():
        # Lateness matters to those who were to deliver.
        lines_of = (row for row in marked if mark != LATE or row["item"] == "flexibility")
        if starts := {row["start"] for row in lines_of if mark in row["remarks"]}:
            yield f"{count(len(starts), 'interval')} {text}. The first is {show_time(min(starts), timezone)}."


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
            wide = name in ("start", "cleared_at", "posted_at", "party", "counterparty", "note", "remarks")
            sheet.column_dimensions[get_column_letter(number)].width = 24 if wide else 15
        sheet.append([cell(sheet, name, Font(bold=True)) for name in table.column_names])
        for row in statement.rows(table):
            sheet.append([cell(sheet, value) for value in row])
    if statement.warnings:
        sheet = book.create_sheet("Warnings")
        for warning in statement.warnings:
            sheet.append([cell(sheet, warning)])
    book.save(path)
