"""Checks of cleared intervals against measurements, on disk and as views.

Measurements come after an interval is published, and may be revised, so checks are kept apart from the results:
`checks/<label>/<day>.parquet` has a row an interval, and is replaced whole. It can always be made again.
"""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.schemas.result_tables import LABEL, NETWORK, START, VERSION, VIOLATIONS
from flexclear.data_lake.schemas.table import Column, Table
from flexclear.data_lake.store.additions import widened
from flexclear.data_lake.store.damage.faults import DamageError, reading
from flexclear.data_lake.store.parts import WHOLE_LAKE, Reach, folder_name, replacing, writing_to
from flexclear.data_lake.store.sql import added_last, no_rows, read_parquet, sql_paths

ACTUAL_CHECKS = Table(
    "actual_checks",
    "Each network as it really was: the measurements, with what the market decided.",
    (
        LABEL,
        START,
        NETWORK,
        Column("measured", "integer", "the series that were measured in it; for transmission, in the whole market"),
        Column("within_limits", "flag", "empty if nothing was measured, and no limit was passed"),
        Column("cleared_within_limits", "flag", "whether it was within its limits as it was cleared"),
        Column("imbalance_mw", "number", "a feeder's import less the cleared one; the system's demand less dispatch"),
        Column("min_v_pu", "number", "its lowest voltage"),
        Column("max_v_pu", "number", "its highest voltage"),
        Column("max_loading", "number", "its highest loading; empty with no rating"),
    ),
)
ACTUAL_VIOLATIONS = Table(
    "actual_violations",
    "The limits that were really passed.",
    tuple(column for column in VIOLATIONS.columns if column.name not in ("stage", "version")),
)
PREDICTIONS = Table(
    "predictions",
    "Each prediction for a binding interval, beside the naive choice and what came true.",
    (
        LABEL,
        START,
        NETWORK,
        Column("bus", "integer", "empty for a network's total, and for a DSO's purchases"),
        Column("quantity", "text", "dso_turn_up, dso_turn_down, load, pv or wind"),
        Column("method", "text", "learned or fixed for a DSO's purchases; else corrected or forecast"),
        Column("predicted_mw", "number", "what the window was cleared on"),
        Column("naive_mw", "number", "by the best fixed share so far, the uncorrected forecast, or the last actual"),
        Column("actual_mw", "number", "what the DSO bought, or what was measured"),
        Column("error_mw", "number", "predicted less actual"),
        Column("naive_error_mw", "number", "naive less actual"),
    ),
)
CHECK_VIEWS = {table.name: table for table in (ACTUAL_CHECKS, ACTUAL_VIOLATIONS, PREDICTIONS)}

_KEY = (LABEL, START, VERSION, Column("fingerprint", "text", "of what was learnt after the fact"))
# Beside its key, an interval's row has a list for each view, without the columns that the view works out.
_LISTED = {
    name: [column for column in table.columns if column.name not in ("label", "start", "error_mw", "naive_error_mw")]
    for name, table in CHECK_VIEWS.items()
}
_SCHEMA = pa.schema(
    [
        *((column.name, column.arrow_type) for column in _KEY),
        *((name, pa.list_(pa.struct([(c.name, c.arrow_type) for c in columns]))) for name, columns in _LISTED.items()),
    ]
)
_EMPTY = "checks/_empty/day.parquet"  # DuckDB refuses a pattern that matches nothing


def create_checks(lake: Path) -> None:
    if not (lake / _EMPTY).exists():
        _write_day(lake, lake / _EMPTY, _SCHEMA.empty_table())


def read_checks(lake: Path, label: str, day: datetime) -> list[dict[str, Any]]:
    """A file that is damaged counts as missing, and so is made again."""
    return _read_day(_file(lake, label, day)).to_pylist()


def write_checks(lake: Path, label: str, day: datetime, checks: Sequence[dict[str, Any]]) -> None:
    """The caller holds the label's lock."""
    file = _file(lake, label, day)
    _write_day(lake, file, pa.Table.from_pylist(list(checks), widened(_SCHEMA, _read_day(file).schema)))


def check_files(lake: Path, reach: Reach) -> list[Path]:
    first = f"{reach.since.astimezone(UTC):%Y%m%d}" if reach.since else ""
    files = lake.glob(f"checks/{'[!_]*' if reach.label is None else folder_name(reach.label)}/*.parquet")
    return sorted(file for file in files if file.stem >= first)


def check_views(
    lake: Path, results: Callable[[str], str], root_sql: str | None = None, reach: Reach = WHOLE_LAKE
) -> dict[str, str]:
    """`results` gives a result view's SQL, and `root_sql` is an expression to use in place of the lake's path."""
    stored = f"{root_sql} || '/checks/*/*.parquet'" if root_sql else sql_paths(check_files(lake, reach))
    files = read_parquet(stored, _sql_types())
    listed = {}
    for name, columns in _LISTED.items():
        if stored:  # the check of a version that was since replaced is not shown
            listed[name] = f"""SELECT label, start, unnest({name}, max_depth := 2) FROM {files}
SEMI JOIN ({results("runs")}) cleared USING (label, start, version)"""
        else:
            listed[name] = no_rows((LABEL, START, *columns))
    predictions = f"""SELECT *, predicted_mw - actual_mw AS error_mw, naive_mw - actual_mw AS naive_error_mw FROM (
    {listed[PREDICTIONS.name]}
    UNION ALL BY NAME SELECT label, start, feeder AS network, 'dso_' || direction AS quantity, method,
        share * offered_mw AS predicted_mw, naive_share * offered_mw AS naive_mw, bought_mw AS actual_mw
    FROM ({results("anticipation")}) WHERE offered_mw > 0 OR bought_mw > 0)"""
    return listed | {PREDICTIONS.name: added_last(predictions, PREDICTIONS.columns)}


def _sql_types() -> dict[str, str] | None:
    """Of a file's columns, if a stored one may lack any."""
    if not any(table.added or any(column.added for column in table.columns) for table in CHECK_VIEWS.values()):
        return None
    fields = {name: ", ".join(f'"{c.name}" {c.sql_type}' for c in columns) for name, columns in _LISTED.items()}
    return {column.name: column.sql_type for column in _KEY} | {name: f"STRUCT({fields[name]})[]" for name in fields}


def _file(lake: Path, label: str, day: datetime) -> Path:
    return lake / "checks" / folder_name(label) / f"{day:%Y%m%d}.parquet"


def _read_day(file: Path) -> pa.Table:
    try:
        with reading(file), file.open("rb") as stream:
            return pq.ParquetFile(stream).read(use_threads=False)
    except DamageError:
        return _SCHEMA.empty_table()


def _write_day(lake: Path, file: Path, checks: pa.Table) -> None:
    with writing_to(lake), replacing(file) as staged, staged.open("wb") as stream:
        pq.write_table(checks, stream, compression="zstd")
