"""A query on a year's lake. The year is one cleared day, stored 365 times through the lake's own writer."""

import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from statistics import median

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import flexclear
from benchmarks.instances import paper_sized
from benchmarks.measure import Bench, Measurement, require
from benchmarks.processes import INTERVALS_A_DAY, backfill
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import commit, label_lock, read_results
from flexclear.examples.study import START

LABEL = "embedded-4"
MONTHLY = """
    SELECT date_trunc('month', start) AS month, payee, sum(amount) AS amount FROM {settlement}
    WHERE label = 'embedded-4' GROUP BY ALL ORDER BY ALL
"""


def _days_later(table: pa.Table, days: int) -> pa.Table:
    moved = [
        pc.add(column, timedelta(days)) if pa.types.is_timestamp(column.type) else column for column in table.columns
    ]
    return pa.table(moved, schema=table.schema)


def _fill_a_year(folder: Path) -> None:
    lake = Lake(folder)
    midnight = (START + timedelta(1)).replace(hour=0)
    spans = ((START, midnight), (midnight, START + timedelta(1)))  # a part lies within one UTC day
    halves = [{name: read_results(lake, LABEL, name, *span) for name in RESULT_TABLES} for span in spans]
    with label_lock(lake, LABEL):
        for days in range(1, 365):
            for half in halves:
                moved = {name: _days_later(table, days) for name, table in half.items()}
                runs = moved.pop("runs")
                commit(
                    lake, LABEL, [moved | {"runs": runs.slice(0, len(runs) - 1)}, {"runs": runs.slice(len(runs) - 1)}]
                )
        compact(lake, LABEL, START + timedelta(365))


def _timed(query: Callable[[], pd.DataFrame]) -> tuple[float, pd.DataFrame]:
    seconds = []
    for _ in range(9):
        started = time.perf_counter()
        frame = query()
        seconds.append(time.perf_counter() - started)
    return median(seconds), frame


def a_years_lake(bench: Bench) -> Iterator[Measurement]:
    folder, single = paper_sized(bench.scratch / "year", INTERVALS_A_DAY), bench.scratch / "settlement.parquet"
    backfill(folder, INTERVALS_A_DAY)
    _fill_a_year(folder)
    pq.write_table(Lake(folder).arrow("SELECT * FROM settlement"), single, compression="zstd")

    def on_one_file() -> pd.DataFrame:
        with duckdb.connect() as connection:
            connection.execute("SET TimeZone = 'UTC'")
            return connection.execute(MONTHLY.format(settlement="read_parquet(?)"), [str(single)]).df()

    ours, found = _timed(lambda: flexclear.open(folder).query(MONTHLY.format(settlement="settlement")))
    plain, expected = _timed(on_one_file)
    require(found["month"].nunique() == 13, "the lake does not hold a year")
    require((found["amount"].astype(float) - expected["amount"]).abs().max() < 0.005, "the totals differ")
    name = f"Monthly totals by provider, {pq.read_metadata(single).num_rows:,} rows"
    yield Measurement(name, f"{ours:.2f} s", f"one file {plain:.2f} s", f"{ours / plain:.1f}× the time")
