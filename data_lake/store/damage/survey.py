"""Looks for damage: in the whole lake, or in the files behind some views."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import duckdb
import pyarrow.parquet as pq

from flexclear.data_lake.memory import needing_memory
from flexclear.data_lake.schemas.grid_tables import GRID_BUSES, GRID_TABLES
from flexclear.data_lake.schemas.journal_tables import JOURNALS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES, RUNS
from flexclear.data_lake.schemas.table import Table
from flexclear.data_lake.store.additions import check_columns, holds_table, tables_stored_with
from flexclear.data_lake.store.bundles.files import holdings
from flexclear.data_lake.store.checks import CHECK_VIEWS, check_files
from flexclear.data_lake.store.damage.faults import Damage, DamageError, reading, was_set_aside
from flexclear.data_lake.store.input_store import CATALOGUE, CONFLICTS, FILES, GRIDS, PARTS
from flexclear.data_lake.store.input_views import compaction_state, inputs_since
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.parts import WHOLE_LAKE, Reach, list_labels, table_file
from flexclear.data_lake.store.received.archive import FOLDER as RECEIVED
from flexclear.data_lake.store.received.register import Record
from flexclear.data_lake.store.views import EMPTY_PART, HISTORY, VIEWS_SCRIPT

# What a view reads, other than the table of its own name.
_ALSO_READS = {
    "bids": (CONFLICTS, "bid_outcomes"),
    "rejected_bids": ("bids", CONFLICTS, "window_rejections"),
    "orders": ("order_events",),
    "predictions": ("anticipation",),
    **dict.fromkeys(("settlement", "deliveries", "adjustments", "assessments"), ("assessments", RUNS.name)),
}
_GRID_NAMES = [table.name for table in GRID_TABLES.values()]

Expected = Iterator[tuple[Path, Table | None]]  # files that must be there, each with the columns that it must have


def find_damage(lake: Path) -> list[Damage]:
    """Reads every file."""
    every = {*RESULT_TABLES, *PARTS, FILES.name, *JOURNALS, *CHECK_VIEWS}
    found = _lasting(lake, lambda: list(_damage_in(_files(lake, every, every, WHOLE_LAKE), deep=True)))
    return sorted({*found, *_damage_in(_layout(lake), deep=True), *_script_damage(lake), *_received_damage(lake)})


def require_sound(lake: Path, views: Collection[str], reach: Reach, *, deep: bool = False) -> None:
    """Raises if a file behind these views is damaged. DuckDB could take it for a whole one, or pass over a lost one."""
    names = {view.removesuffix(HISTORY) for view in views}
    names |= {other for name in names for other in _ALSO_READS.get(name, ())}
    with_history = {view.removesuffix(HISTORY) for view in views if view.endswith(HISTORY)}
    for damage in _lasting(
        lake, lambda: list(islice(_damage_in(_files(lake, names, with_history, reach), deep=deep), 1))
    ):
        raise DamageError(damage)


def _lasting(lake: Path, look: Callable[[], list[Damage]]) -> list[Damage]:
    """A file of the inputs seems to be missing if a compaction takes it away during the look."""
    before = None
    while (found := look()) and any(damage.kind == "input" for damage in found):
        if before == (before := compaction_state(lake)):
            break
    return found


def _damage_in(files: Expected, *, deep: bool) -> Iterator[Damage]:
    for file, table in files:
        try:
            with suppress(FileNotFoundError), reading(file, deep=deep):  # a compaction took its folder
                if table and deep:
                    check_columns(pq.read_schema(file), table)
        except DamageError as error:
            yield error.damage


def _files(lake: Path, names: Collection[str], with_history: Collection[str], reach: Reach) -> Expected:
    """Those of some tables."""
    if checks := any(name in CHECK_VIEWS for name in names):
        yield from ((file, None) for file in check_files(lake, reach))
    if results := [table for name, table in RESULT_TABLES.items() if name in names or (checks and table is RUNS)]:
        yield from _results(lake, results, reach, superseded=bool(with_history))
    inputs = [name for name in PARTS if name in names]
    if inputs and reach.since:
        yield from (
            (damage.file, PARTS[name]) for name in inputs for damage in holdings(lake / "inputs" / name).damaged
        )
        yield from (
            (file, PARTS[name])
            for name, files in inputs_since(lake, reach.since).items()
            if name in inputs
            for file in files
        )
    elif inputs or FILES.name in names:
        yield from _inputs(lake, inputs, with_history)
    for name in sorted(JOURNALS.keys() & set(names)):
        yield from ((file, None) for file in Journal(lake, JOURNALS[name]).files(reach.since))


def _results(lake: Path, tables: list[Table], reach: Reach, *, superseded: bool) -> Expected:
    for part in chain.from_iterable(reach.parts(lake)):
        for folder in part.folders(superseded=superseded):
            for table in tables:
                try:
                    if holds_table(folder, table.name):
                        yield table_file(folder, table.name), table
                except (DamageError, FileNotFoundError):
                    yield table_file(folder, RUNS.name), RUNS


def _inputs(lake: Path, tables: list[str], with_history: Collection[str]) -> Expected:
    """A view takes in every file of its folder, and must not lack one that the catalogue names."""
    folder, catalogue = lake / "inputs", lake / "inputs" / CATALOGUE
    if not (catalogue.exists() or any(folder.glob("*/[!_.]*.parquet"))):
        return
    yield catalogue, FILES
    entries = []
    with suppress(DamageError), reading(catalogue):
        entries = pq.ParquetFile(catalogue).read(["input", "part", "retired"], use_threads=False).to_pylist()
    for table in tables:
        held = holdings(folder / table)
        yield from ((damage.file, PARTS[table]) for damage in held.damaged)
        files, stored = {*held.loose.values(), *held.bundles, *held.spare}, held.parts
        for entry in () if held.damaged else entries:  # what is missing may be in a damaged bundle
            if entry["part"] in stored or entry["input"] != (GRIDS if table in _GRID_NAMES else table):
                continue
            file = table_file(folder / table, entry["part"])
            needed = entry["retired"] is None or (table in with_history and not was_set_aside(file, lake))
            if needed and _was_written(file, table):
                files.add(file)
        yield from ((file, PARTS[table]) for file in sorted(files))


def _was_written(file: Path, table: str) -> bool:
    """A grid may have been stored before one of the grid tables was added."""
    if table not in _GRID_NAMES or not PARTS[table].added:
        return True
    with suppress(DamageError):
        return table in tables_stored_with(file.parent.with_name(GRID_BUSES.name) / file.name)
    return False


def _layout(lake: Path) -> Expected:
    """The tables with no rows. views.sql is written after them, and those of a later release are not there yet."""
    patterns = (f"{EMPTY_PART}/*", "journals/*/_empty", "checks/_empty/*", "inputs/_spare/*")
    files = {file for pattern in patterns for file in lake.glob(f"{pattern}.parquet")}
    if (lake / VIEWS_SCRIPT).exists():
        files |= {table_file(lake / EMPTY_PART, name) for name, table in RESULT_TABLES.items() if not table.added}
        files |= {lake / "inputs" / name / "_empty.parquet" for name, table in PARTS.items() if not table.added}
    yield from ((file, None) for file in sorted(files))


def _received_damage(lake: Path) -> Iterator[Damage]:
    """A provider's damaged input is taken in again from here, so a loss must be known before that day."""
    for record in lake.glob(f"{RECEIVED}/*/[0-9]*.json"):
        try:
            has_rows = Record.from_json(record.read_bytes()).entry
        except (ValueError, TypeError, KeyError, AttributeError):
            yield Damage(record, "it is not a whole record")
            continue
        if has_rows and not was_set_aside(rows := record.with_suffix(".parquet"), lake):
            yield from _damage_in(iter([(rows, None)]), deep=True)


def _script_damage(lake: Path) -> Iterator[Damage]:
    """It may be another release's, so it is only parsed."""
    script = lake / VIEWS_SCRIPT
    try:
        text = script.read_text(encoding="utf-8")
        with needing_memory(), duckdb.connect() as connection:
            if not text.endswith(";\n") or not text.replace("\n", "").isprintable():
                raise ValueError
            connection.extract_statements(text)
    except FileNotFoundError:
        if list_labels(lake):
            yield Damage(script)
    except (ValueError, duckdb.Error):
        yield Damage(script, "it is not a whole script of SQL")
