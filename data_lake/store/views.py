"""The SQL of the lake's views."""

import glob
from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from pathlib import Path

from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, RUNS, run_column
from flexclear.data_lake.schemas.table import Table
from flexclear.data_lake.store.checks import check_views
from flexclear.data_lake.store.parts import SUPERSEDED, Part, list_labels, list_parts, overlap_groups

HISTORY = "_history"
RESULT_VIEWS = [name + suffix for name in RESULT_TABLES for suffix in ("", HISTORY)]
EMPTY_PART = "results/_empty/part"  # has every table, with no rows: DuckDB refuses an empty list of files


def sql_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


class ResultViews:
    """Views over the parts that are there now. They stay consistent with each other, whatever is written later."""

    def __init__(self, lake: Path) -> None:
        self._lake = lake

    @cached_property
    def _groups(self) -> list[list[Part]]:
        labels = list_labels(self._lake)
        return [group for label in labels for group in overlap_groups(list_parts(self._lake, label))]

    def sql(self, view: str) -> str:
        table = RESULT_TABLES[view.removesuffix(HISTORY)]
        every_version = view.endswith(HISTORY)
        # Nearly always no parts overlap, and a view is a plain scan.
        apart = [group[0] for group in self._groups if len(group) == 1]
        overlapping = [part for group in self._groups if len(group) > 1 for part in group]
        selects = []
        if apart:
            selects.append(f"SELECT {_columns(table)} FROM {_scan(_files(apart, table, every_version))}")
        if overlapping:
            files, runs = (_files(overlapping, each, every_version) for each in (table, RUNS))
            selects.append(_one_copy(table, files, runs, every_version))
        nulls = ", ".join(f'NULL::{column.sql_type} AS "{column.name}"' for column in table.columns)
        return " UNION ALL ".join(selects) or f"SELECT {nulls} WHERE false"


def with_results(view: str, select: str, results: Callable[[str], str]) -> str:
    """An input view, with what only clearing finds out about its rows. `results` gives a result view's SQL."""
    if view == "rejected_bids":
        return f"""SELECT * FROM ({select}) UNION ALL BY NAME
SELECT DISTINCT * EXCLUDE (label, version) FROM ({results("window_rejections")})"""
    if view == "bids":  # as the live run found, else as any other did
        return f"""SELECT bids.*, found.deliverable_mw, found.deliverable_limit FROM ({select}) bids LEFT JOIN (
    SELECT start, provider, bid_id, deliverable_mw, deliverable_limit FROM ({results("bid_outcomes")})
    QUALIFY row_number() OVER (PARTITION BY start, provider, bid_id ORDER BY label <> 'live', label) = 1
) found USING (start, provider, bid_id)"""
    return select


def views_script(input_views: Collection[tuple[str, str]]) -> str:
    """lake/views.sql, which gives plain DuckDB the same views. It holds no path, so the lake can move."""
    lines = [
        "-- The views of this lake, for DuckDB without flexclear. In this folder:  duckdb -init views.sql",
        "-- From elsewhere, first:  SET VARIABLE lake = '/path/to/lake';",
        "-- The results are those stored when this script runs. Run it again to see newer ones.",
        "SET VARIABLE lake = coalesce(getvariable('lake'), '.');",
        "-- Looks twice, since one look could fall in the middle of a compaction.",
        "CREATE OR REPLACE TEMP MACRO look(pattern) AS (",
        "    SELECT list(DISTINCT file) FROM glob([getvariable('lake') || pattern, getvariable('lake') || pattern]));",
        "SET VARIABLE current_runs = look('/results/*/*/runs.parquet');",
        "SET VARIABLE all_runs = list_concat(getvariable('current_runs'),",
        f"    look('/results/*/*/{SUPERSEDED}/runs.parquet'));",
        "CREATE OR REPLACE TEMP MACRO beside(files, name) AS",
        "    [file[:-length('runs.parquet') - 1] || name FOR file IN files];",
    ]
    for view in RESULT_VIEWS:
        table, every_version = RESULT_TABLES[view.removesuffix(HISTORY)], view.endswith(HISTORY)
        runs = f"getvariable('{'all_runs' if every_version else 'current_runs'}')"
        select = _one_copy(table, f"beside({runs}, '{table.name}.parquet')", runs, every_version)
        lines.append(f"\nCREATE OR REPLACE TEMP VIEW {view} AS {select};")
    for view, select in input_views:
        select = with_results(view, select, lambda name: f"FROM {name}")
        lines.append(f"\nCREATE OR REPLACE TEMP VIEW {view} AS {select};")
    for view, select in check_views(Path(), lambda name: f"FROM {name}", "getvariable('lake')").items():
        lines.append(f"\nCREATE OR REPLACE TEMP VIEW {view} AS {select};")
    return "\n".join(lines) + "\n"


def _one_copy(table: Table, files: str, runs_files: str, every_version: bool) -> str:
    """The rows of each interval's highest version, or of each of its versions, from one part only."""
    key = "label, start, version" if every_version else "label, start"
    return f"""SELECT {_columns(table)}
FROM {_scan(files, ", filename = true")} stored SEMI JOIN (
    SELECT label, start, version, filename FROM {_scan(runs_files, ", filename = true")}
    QUALIFY row_number() OVER (PARTITION BY {key} ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.{run_column(table)} = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || '{table.name}.parquet'"""


def _files(parts: Iterable[Part], table: Table, every_version: bool) -> str:
    files = []
    for part in parts:
        files.append(part.file(table.name))
        if every_version and part.superseded_file(table.name).exists():
            files.append(part.superseded_file(table.name))
    return "[" + ", ".join(sql_text(glob.escape(str(file))) for file in files) + "]"


def _scan(files: str, options: str = "") -> str:
    return f"read_parquet({files}, hive_partitioning = false{options})"


def _columns(table: Table) -> str:
    return ", ".join(f'"{name}"' for name in table.names)
