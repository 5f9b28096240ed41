"""A market's lake: opening it, laying it out, and queries on it."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.memory import needing_memory
from flexclear.data_lake.schemas.journal_tables import JOURNALS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.checks import CHECK_VIEWS, check_views, create_checks
from flexclear.data_lake.store.damage.survey import require_sound
from flexclear.data_lake.store.formats import in_current_format, migrate, stored_format
from flexclear.data_lake.store.input_store import create_inputs
from flexclear.data_lake.store.input_views import INPUT_VIEWS, compaction_state, input_views
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.journal.views import JOURNAL_VIEWS, WITH_ADJUSTMENTS, JournalViews
from flexclear.data_lake.store.parts import WHOLE_LAKE, Reach, list_labels, list_parts, replacing, table_file
from flexclear.data_lake.store.read_only import ReadOnly, run_read_only
from flexclear.data_lake.store.views import (
    EMPTY_PART,
    RESULT_VIEWS,
    VIEWS_SCRIPT,
    ResultViews,
    views_script,
    with_results,
)

if TYPE_CHECKING:
    import pandas as pd

ATTEMPTS = 20  # a read starts again when a compaction takes its files away
_PAUSE_SECONDS = 0.1  # longer each time: the first compaction of a lake's inputs takes many steps
Parameters = Sequence[Any] | Mapping[str, Any] | None

_ABOUT_THE_CATALOGUE = re.compile(r"\b(show|information_schema|duckdb_\w+|pragma\w*|sqlite_\w+|pg_\w+)\b")


class Lake:
    """The lake of the market in `folder`. A time without an offset in a query is in `timezone`.

    Opening a lake of an older format migrates it.
    """

    def __init__(self, folder: str | os.PathLike[str], timezone: str = "UTC", reach: Reach = WHOLE_LAKE) -> None:
        self.path = Path(folder).resolve() / "lake"
        self.timezone, self.reach = timezone, reach
        migrate(self.path, self.create)

    def create(self) -> None:
        """Makes what is missing of an empty lake. Safe to call at any time, from any number of processes."""
        create_inputs(self.path)
        for journal in JOURNALS.values():
            Journal(self.path, journal).create()
        with in_current_format(self.path):
            for name, table in RESULT_TABLES.items():
                if not (file := table_file(self.path / EMPTY_PART, name)).exists():
                    with replacing(file) as staged:
                        pq.write_table(table.arrow_schema.empty_table(), staged)
            create_checks(self.path)
            script = views_script(input_views(self.path, root_sql="getvariable('lake')").items()).encode()
            if not (file := self.path / VIEWS_SCRIPT).exists() or file.read_bytes() != script:
                with replacing(file) as staged:
                    staged.write_bytes(script)

    def labels(self) -> list[str]:
        return [label for label in list_labels(self.path) if list_parts(self.path, label)]

    def query(self, sql: str, parameters: Parameters = None) -> pd.DataFrame:
        """The answer as pandas has it: times in UTC, and money as floats."""
        import pandas as pd

        frame = self._answer(sql, parameters, "df")
        for position, dtype in enumerate(frame.dtypes):
            if isinstance(dtype, pd.DatetimeTZDtype):
                frame.isetitem(position, frame.iloc[:, position].dt.tz_convert("UTC"))
        return frame

    def arrow(self, sql: str, parameters: Parameters = None) -> pa.Table:
        """The answer with its exact types: money stays decimal. Times are in UTC."""
        table = self._answer(sql, parameters, "to_arrow_table")
        for position, field in enumerate(table.schema):
            # Python compares times of one zone by the wall clock, which confuses the hour that autumn repeats.
            if pa.types.is_timestamp(field.type) and field.type.tz:
                table = table.set_column(
                    position, field.name, table[position].cast(pa.timestamp(field.type.unit, "UTC"))
                )
        return table

    def _answer(self, sql: str, parameters: Parameters, fetch: str) -> Any:
        words = set(re.findall(r"\w+", sql.lower()))
        wanted = None if _ABOUT_THE_CATALOGUE.search(sql.lower()) else words
        failure: Exception | None = None

        def ask(views: dict[str, str], database: ReadOnly) -> Any:
            for name, select in views.items():
                database.connection.execute(f"CREATE VIEW {name} AS {select}")
            return getattr(database.sql(sql, parameters), fetch)()

        of_inputs, wary = wanted is None or bool(wanted & INPUT_VIEWS), False
        for attempt in range(ATTEMPTS):
            before = self._parts_now(), of_inputs and compaction_state(self.path)
            try:
                require_sound(self.path, words, self.reach)
                views = self._views(wanted, wary=wary)  # only those that are wanted: each costs a look at its files
                with needing_memory(remedy="ask for fewer rows, with WHERE or LIMIT"):
                    answer = run_read_only(partial(ask, views), self.timezone)
                if wary or not of_inputs or before[1] == compaction_state(self.path):
                    return answer
                wary = True  # it may have seen a part in two files
            except (duckdb.Error, UnicodeError) as error:
                failure = error
                if isinstance(error, duckdb.CatalogException) and wanted is not None:
                    wanted = None  # so that DuckDB can suggest the nearest name
                elif not isinstance(error, duckdb.IOException):
                    break
                elif of_inputs and before[1] != compaction_state(self.path):
                    wary = True
                    time.sleep(attempt * _PAUSE_SECONDS)
                elif before[0] == self._parts_now():
                    break
            finally:
                stored_format(self.path)  # refuses what was read while a later release migrated the lake
        if not isinstance(failure, duckdb.ParserException | duckdb.CatalogException):
            # DuckDB does not always say which file it stumbled on, and one with no seal has not been tested yet.
            require_sound(self.path, self._views(wanted), self.reach, deep=True)
        raise InputError(f"The query failed. {failure}")

    def _parts_now(self) -> list[str]:
        folders = (self.path / "results").glob("*/")
        return sorted(name for folder in folders for name in os.listdir(folder))

    def _views(self, wanted: set[str] | None, *, wary: bool = False) -> dict[str, str]:
        results = ResultViews(self.path, self.reach)
        views = {name: results.sql(name) for name in RESULT_VIEWS if wanted is None or name in wanted}
        journals = JournalViews(self.path, results.sql, since=self.reach.since)
        views |= {name: journals.with_adjustments(name, views[name]) for name in WITH_ADJUSTMENTS if name in views}
        views |= {name: journals.sql(name) for name in JOURNAL_VIEWS if wanted is None or name in wanted}
        if wanted is None or wanted & INPUT_VIEWS:
            for name, select in input_views(self.path, since=self.reach.since, wary=wary).items():
                if wanted is None or name in wanted:
                    views[name] = with_results(name, select, results.sql)
        if wanted is None or wanted & CHECK_VIEWS.keys():
            views |= check_views(self.path, results.sql, reach=self.reach)
        return views
