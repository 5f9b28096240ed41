"""The inputs as they stood in one snapshot, read a span at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexclear.data_lake.columns import factorized
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO
from flexclear.data_lake.schemas.grid_tables import GRID_TABLES, GridTables
from flexclear.data_lake.store.input_store import GRIDS, PARTS, Entry, InputStore

_TIMESTAMP = pa.timestamp("us", tz="UTC")
_OPEN_ENDS = {"start": LONG_AGO, "end": FOREVER, "issued_at": LONG_AGO}


class Snapshot:
    """In its frames `start`, `end` and `issued_at` are microseconds, an empty one being LONG_AGO or FOREVER."""

    def __init__(self, store: InputStore, entries: Iterable[Entry]) -> None:
        self.store = store
        self.entries: dict[str, list[Entry]] = defaultdict(list)
        for entry in sorted(set(entries)):
            self.entries[entry.input].append(entry)
        self._grids: dict[str, GridTables] = {}

    def grid(self, network: str) -> GridTables:
        entry = next((entry for entry in self.entries[GRIDS] if entry.source == network), None)
        if entry is None:
            raise FlexclearError(f'The stored inputs have no grid for network "{network}".')
        if entry.part not in self._grids:
            tables = {t.name: self.store.read(t.name, entry.part, columns=t.names) for t in GRID_TABLES.values()}
            self._grids[entry.part] = GridTables.from_arrow(tables)
        return self._grids[entry.part]

    def rows(self, table: str, start: int = LONG_AGO, end: int = FOREVER, *, valid: bool | None = True) -> pd.DataFrame:
        """The valid rows that hold at some time in a span; or the rejected ones; or with None, both."""
        entries = [entry for entry in self.entries[table] if valid is not False or entry.rejected]
        pieces = [self._piece(entry, start, end, valid) for entry in entries if entry.overlaps(start, end)]
        return as_frame(pa.concat_tables(pieces or [in_micros(PARTS[table].arrow_schema.empty_table())]))

    def scan(self, entries: Iterable[Entry], columns: list[str]) -> Iterator[pd.DataFrame]:
        """Some columns of the valid rows of whole files, one file at a time. They must include start and end."""
        for entry in entries:
            yield as_frame(self._piece(entry, LONG_AGO, FOREVER, True, columns))

    def batches(self, entry: Entry, columns: list[str], *, valid: bool | None = True) -> Iterator[pd.DataFrame]:
        """As `scan` for one file, but a batch at a time: for what needs no two rows side by side."""
        where = _condition(entry, LONG_AGO, FOREVER, valid)
        for rows in self.store.batches(entry.input, entry.part, [*columns, "reason"]):
            yield as_frame(_clipped((rows if where is None else rows.filter(where)).select(columns), entry))

    def _piece(
        self, entry: Entry, start: int, end: int, valid: bool | None, columns: list[str] | None = None
    ) -> pa.Table:
        return _clipped(self.store.read(entry.input, entry.part, _condition(entry, start, end, valid), columns), entry)


def _condition(entry: Entry, start: int, end: int, valid: bool | None) -> Any:
    """An Arrow expression, or None if every row meets it."""
    start, end = max(start, entry.holds_from), min(end, entry.holds_to)
    where: Any = None if valid is None else pc.field("reason").is_null() if valid else pc.field("reason").is_valid()
    for name, needed, test in (
        ("end", start > entry.first_start, pc.field("end") > pa.scalar(start, _TIMESTAMP)),
        ("start", end < entry.last_end, pc.field("start") < pa.scalar(end, _TIMESTAMP)),
    ):
        if needed:
            either = test | pc.field(name).is_null()
            where = either if where is None else where & either
    return where


def _clipped(rows: pa.Table, entry: Entry) -> pa.Table:
    rows = in_micros(rows)
    for name, clip, limit in (("start", np.maximum, entry.holds_from), ("end", np.minimum, entry.holds_to)):
        rows = rows.set_column(rows.column_names.index(name), name, pa.array(clip(rows[name].to_numpy(), limit)))
    return rows


def in_micros(rows: pa.Table) -> pa.Table:
    for name, empty in _OPEN_ENDS.items():
        if name in rows.column_names:
            rows = rows.set_column(rows.column_names.index(name), name, rows[name].cast(pa.int64()).fill_null(empty))
    return rows


def as_frame(rows: pa.Table) -> pd.DataFrame:
    """Whole numbers stay whole beside an empty cell."""
    times = {name: rows[name].to_numpy().astype(np.int64) for name in _OPEN_ENDS if name in rows.column_names}
    frame = rows.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get, use_threads=False)
    for name, values in times.items():
        frame[name] = values
    return frame


def as_part(frame: pd.DataFrame, table: str) -> pa.Table:
    """A frame in the form in which it is stored. Its times are timestamps, or microseconds as Snapshot gives them."""
    arrays = {}
    for column in PARTS[table].columns:
        if column.name == "part":
            continue
        values = frame[column.name]
        if column.type == "time" and values.dtype == np.int64:
            arrays[column.name] = pa.array(values.to_numpy(), mask=values.abs().ge(FOREVER).to_numpy()).cast(_TIMESTAMP)
        elif values.dtype == object:
            codes, distinct = factorized(values)
            arrays[column.name] = pa.array(distinct, column.arrow_type).take(pa.array(codes, mask=codes < 0))
        else:
            arrays[column.name] = pa.array(values, column.arrow_type, from_pandas=True)
    return pa.table(arrays)


def records(frame: pd.DataFrame) -> list[Any]:
    """Rows as named tuples of plain Python values, with None for an empty cell."""
    return list(frame.astype(object).where(frame.notna(), None).itertuples(index=False))
