"""Rows that are each valid but contradict one another, within a file or between files."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, slices
from flexclear.data_lake.schemas.input_tables import BIDS, INPUT_TABLES
from flexclear.data_lake.store.snapshot import records
from flexclear.expectations.versions import versions

_KEY_COLUMNS = {
    "bids": ["provider", "bid_id"],
    "forecasts": ["network", "bus", "kind", "scenario"],
    "actuals": ["network", "bus", "kind", "scenario"],
}
# An indivisible bid has its minimum, and a bus its number.
_NOT_TERMS = ("start", "end", "issued_at", "document_created_at", "divisible", "bus_name")
BID_TERMS = [*(name for name in BIDS.names if name not in _NOT_TERMS), "reason"]


def conflicts(table: str, rows: pd.DataFrame, step: int) -> pd.DataFrame:
    """The valid rows that differ under one key and one issue time, each cut to the span in which it does.

    They get a `reason` and a `code`. `rows` is as a Snapshot gives it, and `step` the interval in microseconds.
    """
    rows = rows[(rows["start"] > LONG_AGO) & (rows["end"] < FOREVER)]
    key = [*_KEY_COLUMNS[table], "issued_at"]
    terms = BID_TERMS if table == "bids" else [n for n in INPUT_TABLES[table].names if n not in _NOT_TERMS]
    rows = rows.assign(start=rows["start"] // step * step, end=-(-rows["end"] // step) * step)
    if table == "bids":
        rows = rows.assign(min_quantity_mw=rows["min_quantity_mw"].fillna(0.0))
    rows = rows.assign(key=rows.groupby(key, dropna=False).ngroup()).sort_values(["key", "start"], kind="stable")

    # Runs of rows that overlap in time. Nearly all are of one row, and need no closer look.
    reach = rows.groupby("key")["end"].cummax().shift(fill_value=LONG_AGO)
    run = (rows["key"].diff().ne(0) | (rows["start"] >= reach)).cumsum()
    rows = rows.assign(run=run)[run.duplicated(keep=False)]
    rows = rows.assign(terms=rows.groupby(terms, dropna=False).ngroup())
    rows = rows[rows.groupby("run")["terms"].transform("nunique") > 1].reset_index(drop=True)

    found: list[tuple[int, int, int, str]] = []
    listed = records(rows.assign(at=np.arange(len(rows))))
    for positions in rows.groupby("run").indices.values():
        for start, end, covering in slices((listed[at].start, listed[at].end) for at in positions):
            together = [listed[at] for at in positions[covering]]
            for version in versions(together) if table == "bids" else [together]:
                alike = {row.terms: row for row in reversed(version)}
                for row in version:
                    other = next((other for terms, other in alike.items() if terms != row.terms), None)
                    withdraws = table == "bids" and row.quantity_mw == 0  # which holds, whatever contradicts it
                    if other is not None and row.reason is None and not withdraws:
                        found.append((row.at, start, end, _reason(table, other)))
    return cut_to(rows, found, "conflict").drop(columns=["key", "run", "terms"])


def cut_to(rows: pd.DataFrame, found: Sequence[tuple[int, int, int, str]], code: str) -> pd.DataFrame:
    """The rows at some positions, each with its own start, end and reason."""
    columns: Sequence[Sequence[object]] = list(zip(*found, strict=True)) or [[], [], [], []]
    cut = rows.iloc[list(columns[0])].assign(start=columns[1], end=columns[2], reason=columns[3], code=code)
    return cut.astype({"start": "int64", "end": "int64", "reason": object})


def _reason(table: str, other: Any) -> str:
    place = f"{other.file}, row {other.row}" if other.row else other.file
    date = "createdDateTime" if table == "bids" and other.document_created_at else "issued_at"
    if table == "bids" and other.quantity_mw == 0 and other.reason is None:
        return f"{place} withdraws it, and has the same {date}. To offer it again, give it a later one."
    same = "provider, bid_id" if table == "bids" else "network, bus, kind"
    return (
        f"it conflicts with {place}, which has the same {same}, interval and {date} but differs. "
        f"Remove one, or give the newer a later {date}."
    )
