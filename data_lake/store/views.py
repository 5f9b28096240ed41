"""The SQL of the result views, and the script that gives plain DuckDB every view."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from pathlib import Path

from flexclear.data_lake.schemas.input_tables import BIDS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, RUNS, WINDOW_REJECTIONS, run_column
from flexclear.data_lake.schemas.table import Table
from flexclear.data_lake.store.additions import TABLES_KEY, holds_table
from flexclear.data_lake.store.checks import check_views
from flexclear.data_lake.store.journal.views import JOURNAL_VIEWS, WITH_ADJUSTMENTS, JournalViews
from flexclear.data_lake.store.parts import SUPERSEDED, Part, Reach, table_file
from flexclear.data_lake.store.sql import added_last, no_rows, scan, sql_names, sql_paths

HISTORY = "_history"
VIEWS_SCRIPT = "views.sql"
RESULT_VIEWS = [name + suffix for name in RESULT_TABLES for suffix in ("", HISTORY)]
EMPTY_PART = "results/_empty/part"  # has every table, with no rows: DuckDB refuses an empty list of files


class ResultViews:
    """Views over the parts that are there now. They stay consistent with each other, whatever is written later."""

    def __init__(self, lake: Path, reach: Reach) -> None:
        self._lake, self._reach = lake, reach

    @cached_property
    def _groups(self) -> list[list[Part]]:
        return self._reach.parts(self._lake)

    def sql(self, view: str) -> str:
        table = RESULT_TABLES[view.removesuffix(HISTORY)]
        every_version = view.endswith(HISTORY)
        # Nearly always no parts overlap, and a view is a plain scan.
        apart = [group[0] for group in self._groups if len(group) == 1]
        overlapping = [part for group in self._groups if len(group) > 1 for part in group]
        selects = []
        if files := _files(apart, table, every_version):
            selects.append(f"SELECT {sql_names(table.columns)} FROM {scan(files, table)}")
        if files := _files(overlapping, table, every_version):
            selects.append(_one_copy(table, files, _files(overlapping, RUNS, every_version), every_version))
        return " UNION ALL ".join(selects) or no_rows(table.columns)


def with_results(view: str, select: str, results: Callable[[str], str]) -> str:
    """An input view, with what only clearing finds out about its rows. `results` gives a result view's SQL."""
    if view == "rejected_bids":
        both = f"""SELECT * FROM ({select}) UNION ALL BY NAME
SELECT DISTINCT * EXCLUDE (label, version) FROM ({results(WINDOW_REJECTIONS.name)})"""
        return added_last(both, (*BIDS.columns, *WINDOW_REJECTIONS.columns))
    if view == "bids":  # as the live run found, else as any other did
        joined = f"""SELECT bids.*, found.deliverable_mw, found.deliverable_limit FROM ({select}) bids LEFT JOIN (
    SELECT start, provider, bid_id, deliverable_mw, deliverable_limit FROM ({results("bid_outcomes")})
    QUALIFY row_number() OVER (PARTITION BY start, provider, bid_id ORDER BY label <> 'live', label) = 1
) found USING (start, provider, bid_id)"""
        return added_last(joined, BIDS.columns)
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
    if added := [name for name, table in RESULT_TABLES.items() if table.added]:
        lines += [
            "-- A part has a table that was added since the first release only if its runs.parquet names it.",
            "SET VARIABLE footers = (SELECT list({runs: file_name, names: string_split(decode(value), ' ')})",
            f"    FROM parquet_kv_metadata(getvariable('all_runs')) WHERE key = '{TABLES_KEY}');",
            "CREATE OR REPLACE TEMP MACRO stored_with(name) AS list_append(",
            "    [footer.runs FOR footer IN getvariable('footers') IF list_contains(footer.names, name)],",
            f"    getvariable('lake') || '/{EMPTY_PART}/runs.parquet');",
            *(f"SET VARIABLE runs_with_{name} = stored_with('{name}');" for name in added),
        ]
    journals = JournalViews(Path(), lambda name: f"FROM {name}", "getvariable('lake')")
    for view in RESULT_VIEWS:
        table, every_version = RESULT_TABLES[view.removesuffix(HISTORY)], view.endswith(HISTORY)
        runs = f"getvariable('{'all_runs' if every_version else 'current_runs'}')"
        holders = f"getvariable('runs_with_{table.name}')" if table.added else runs
        select = _one_copy(table, f"beside({holders}, '{table.name}.parquet')", runs, every_version)
        if view in WITH_ADJUSTMENTS:
            select = journals.with_adjustments(view, select)
        lines.append(f"\nCREATE OR REPLACE TEMP VIEW {view} AS {select};")
    lines += [f"\nCREATE OR REPLACE TEMP VIEW {view} AS {journals.sql(view)};" for view in JOURNAL_VIEWS]
    for view, select in input_views:
        select = with_results(view, select, lambda name: f"FROM {name}")
        lines.append(f"\nCREATE OR REPLACE TEMP VIEW {view} AS {select};")
    for view, select in check_views(Path(), lambda name: f"FROM {name}", "getvariable('lake')").items():
        lines.append(f"\nCREATE OR REPLACE TEMP VIEW {view} AS {select};")
    return "\n".join(lines) + "\n"


def _one_copy(table: Table, files: str, runs_files: str, every_version: bool) -> str:
    """The rows of each interval's highest version, or of each of its versions, from one part only."""
    key = "label, start, version" if every_version else "label, start"
    return f"""SELECT {sql_names(table.columns)}
FROM {scan(files, table, filename=True)} stored SEMI JOIN (
    SELECT label, start, version, filename FROM {scan(runs_files, RUNS, filename=True)}
    QUALIFY row_number() OVER (PARTITION BY {key} ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.{run_column(table)} = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || '{table.name}.parquet'"""


def _files(parts: Iterable[Part], table: Table, every_version: bool) -> str:
    """The list of a table's files in some parts, or nothing if there are none."""
    folders = (folder for part in parts for folder in part.folders(superseded=every_version))
    return sql_paths(table_file(folder, table.name) for folder in folders if _should_hold(folder, table))


def _should_hold(folder: Path, table: Table) -> bool:
    try:
        return holds_table(folder, table.name)
    except FileNotFoundError:  # the query fails on it, and starts again if a compaction was the cause
        return True
