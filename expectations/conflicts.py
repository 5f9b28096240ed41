"""Rows that differ under one key and one issue time, within a file or between files."""

from collections.abc import Sequence

import pandas as pd

from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, slices
from flexclear.data_lake.schemas.input_tables import BIDS, INPUT_TABLES
from flexclear.data_lake.store.snapshot import Snapshot, records

_KEY_COLUMNS = {
    "bids": ["provider", "bid_id"],
    "forecasts": ["network", "bus", "kind", "scenario"],
    "actuals": ["network", "bus", "kind", "scenario"],
}
_NOT_TERMS = ("start", "end", "issued_at", "divisible")  # an indivisible bid says so by its minimum too
BID_TERMS = [*(name for name in BIDS.names if name not in _NOT_TERMS), "reason"]


def conflicts(table: str, rows: pd.DataFrame, step: int) -> pd.DataFrame:
    """The valid rows that another contradicts, each cut to the span in which it does, with a `reason`.

    `rows` is as a Snapshot gives it, and `step` the interval in microseconds.
    """
    key = [*_KEY_COLUMNS[table], "issued_at"]
    terms = BID_TERMS if table == "bids" else [n for n in INPUT_TABLES[table].names if n not in _NOT_TERMS]
    rows = rows[(rows["start"] > LONG_AGO) & (rows["end"] < FOREVER)]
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
    listed = records(rows[["start", "end", "terms", "file", "row", "reason"]])
    for positions in rows.groupby("run").indices.values():
        for start, end, covering in slices((listed[at].start, listed[at].end) for at in positions):
            alike = {listed[positions[at]].terms: listed[positions[at]] for at in reversed(covering)}
            for at in positions[covering]:
                other = next((row for terms, row in alike.items() if terms != listed[at].terms), None)
                if other is not None and listed[at].reason is None:
                    found.append((at, start, end, _reason(table, other.file, other.row)))
    columns: Sequence[Sequence[object]] = list(zip(*found, strict=True)) or [[], [], [], []]
    cut = rows.iloc[list(columns[0])].assign(start=columns[1], end=columns[2], reason=columns[3], code="conflict")
    return cut.astype({"start": "int64", "end": "int64", "reason": object}).drop(columns=["key", "run", "terms"])


def reach_of_withdrawals(inputs: Snapshot, start: int, end: int) -> tuple[int, int]:
    """A span widened to hold its withdrawals whole, since a bid in any part of one is a match."""
    while True:
        rows = inputs.rows("bids", start, end)
        rows = rows[rows["quantity_mw"] == 0]
        wider = int(rows["start"].to_numpy().min(initial=start)), int(rows["end"].to_numpy().max(initial=end))
        if wider == (start, end):
            return wider
        start, end = wider


def _reason(table: str, file: str, row: int | None) -> str:
    same = "provider, bid_id" if table == "bids" else "network, bus, kind"
    return (
        f"it conflicts with {file}{f', row {row}' if row else ''}, which has the same {same}, interval and issued_at "
        "but differs. Remove one, or give the newer a later issued_at."
    )
