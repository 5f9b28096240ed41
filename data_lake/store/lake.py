"""A market's lake: opening it, laying it out, and queries on it."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.schemas.journal_tables import JOURNALS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.checks import CHECK_VIEWS, check_views, create_checks
from flexclear.data_lake.store.formats import in_current_format, migrate, stored_format
from flexclear.data_lake.store.input_store import create_inputs
from flexclear.data_lake.store.input_views import input_views, require_parts
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.journal.views import JOURNAL_VIEWS, WITH_ADJUSTMENTS, JournalViews
from flexclear.data_lake.store.parts import list_labels, list_parts, replacing, table_file
from flexclear.data_lake.store.sql import sql_text
from flexclear.data_lake.store.views import EMPTY_PART, RESULT_VIEWS, ResultViews, views_script, with_results

if TYPE_CHECKING:
    import pandas as pd

ATTEMPTS = 20  # a read starts again when a compaction takes its files away
Parameters = Sequence[Any] | Mapping[str, Any] | None

_ABOUT_THE_CATALOGUE = re.compile(r"\b(show|information_schema|duckdb_\w+|pragma\w*|sqlite_\w+|pg_\w+)\b")
_BEFORE_THE_VERB = (b"", b"explain", b"analyze", b"analyse")
_READING = ("select", "from", "with", "pivot", "unpivot")
# These are called from a SELECT, and yet write files.
_WRITING_FUNCTIONS = {"enable_logging", "enable_profiling", "write_log", "truncate_duckdb_logs"}


class Lake:
    """The lake of the market in `folder`. A time without an offset in a query is in `timezone`.

    Opening a lake of an older format migrates it.
    """

    def __init__(self, folder: str | os.PathLike[str], timezone: str = "UTC") -> None:
        self.path = Path(folder).resolve() / "lake"
        self.timezone = timezone
        migrate(self.path, self.create)

    def create(self) -> None:
        """Makes what is missing of an empty lake. Safe to call at any time, from any number of processes."""
        create_inputs(self.path)
        with in_current_format(self.path):
            for name, table in RESULT_TABLES.items():
                if not (file := table_file(self.path / EMPTY_PART, name)).exists():
                    with replacing(file) as staged:
                        pq.write_table(table.arrow_schema.empty_table(), staged)
            create_checks(self.path)
            for journal in JOURNALS.values():
                Journal(self.path, journal).create()
            script = views_script(input_views(self.path, root_sql="getvariable('lake')").items()).encode()
            if not (file := self.path / "views.sql").exists() or file.read_bytes() != script:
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
        require_parts(self.path, words)
        for _ in range(ATTEMPTS):
            before = self._parts_now()
            try:
                with self._connect(wanted) as connection:
                    _refuse_writing(connection, sql)
                    return getattr(connection.sql(sql, params=parameters), fetch)()
            except duckdb.Error as error:
                failure = error
                if isinstance(error, duckdb.CatalogException) and wanted is not None:
                    wanted = None  # so that DuckDB can suggest the nearest name
                elif not isinstance(error, duckdb.IOException) or before == self._parts_now():
                    break
            finally:
                stored_format(self.path)  # refuses what was read while a later release migrated the lake
        if str(self.path) in str(failure) and not isinstance(failure, duckdb.PermissionException):
            raise FlexclearError(f"A file of the lake cannot be read; restore it from a backup. {failure}")
        raise InputError(f"The query failed. {failure}")

    def _parts_now(self) -> list[str]:
        folders = (self.path / "results").glob("*/")
        return sorted(name for folder in folders for name in os.listdir(folder))

    @contextmanager
    def _connect(self, wanted: set[str] | None) -> Iterator[duckdb.DuckDBPyConnection]:
        """A database in memory, with only the views that are wanted: each costs a look at its files."""
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "python_enable_replacements": False,
            "temp_directory": os.path.join(tempfile.gettempdir(), f"flexclear-{uuid4().hex}"),
        }
        with duckdb.connect(config=config) as connection:
            connection.execute(
                f"SET TimeZone = {sql_text(self.timezone)}; SET enable_progress_bar = false; "
                "SET parquet_metadata_cache = true"
            )
            for name, select in self._views(wanted).items():
                connection.execute(f"CREATE VIEW {name} AS {select}")
            yield connection

    def _views(self, wanted: set[str] | None) -> dict[str, str]:
        results = ResultViews(self.path)
        views = {name: results.sql(name) for name in RESULT_VIEWS if wanted is None or name in wanted}
        journals = JournalViews(self.path, results.sql)
        views |= {name: journals.with_adjustments(name, views[name]) for name in WITH_ADJUSTMENTS if name in views}
        views |= {name: journals.sql(name) for name in JOURNAL_VIEWS if wanted is None or name in wanted}
        for name, select in input_views(self.path).items():
            if wanted is None or name in wanted:
                views[name] = with_results(name, select, results.sql)
        if wanted is None or wanted & CHECK_VIEWS.keys():
            views |= check_views(self.path, results.sql)
        return views


def _refuse_writing(connection: duckdb.DuckDBPyConnection, sql: str) -> None:
    statements = connection.extract_statements(sql)
    if not statements:
        raise InputError('The query is empty. Try "select * from runs", or "show tables".')
    for statement in statements:
        # EXPLAIN ANALYZE runs its statement, and a PIVOT's type hides what it is part of: go by the first word.
        text = statement.query.encode()
        tokens = (re.match(rb"\w*", text[at:].lower()) for at, _ in duckdb.tokenize(statement.query))
        verb = next((found[0].decode() for found in tokens if found and found[0] not in _BEFORE_THE_VERB), "")
        if statement.type.name != "SELECT" and not (statement.type.name in ("EXPLAIN", "MULTI") and verb in _READING):
            raise InputError(f"A query only reads, so {verb.upper()} is refused. To keep an answer, use --csv > FILE.")
    if called := _WRITING_FUNCTIONS & set(re.findall(r"(\w+)\W*\(", sql.lower())):
        raise InputError(f"A query only reads, so {called.pop()}() is refused.")
