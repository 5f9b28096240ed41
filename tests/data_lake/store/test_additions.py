"""Within a format, columns and tables are added, and nothing else changes."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from promises.reading import RELEASE_1, recorded

import flexclear
from flexclear.data_lake.config.settings import Settings, Sources
from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.additions import tables_footer, tables_stored_with
from flexclear.data_lake.store.checks import CHECK_VIEWS, read_checks, write_checks
from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.formats import oldest_usable_format
from flexclear.data_lake.store.input_store import FILES, PARTS, open_for_writing
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.result_store import read_results

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "released_columns.json").read_text())  # by format, then table
VIEWS = recorded("answers.json.gz")["views"]
EVER = datetime(2026, 1, 1, tzinfo=UTC), datetime(2027, 1, 1, tzinfo=UTC)
MW = 'Column("mw", "number", "")'


def trial(kind):
    return f'Column("trial", "{kind}", "", since=99),'


# A file of data_lake/, some text in it, and the declaration that is put before that text.
ADDITIONS = [
    ("schemas/result_tables.py", 'Column("cleared_at"', trial("text")),
    ("schemas/result_tables.py", 'Column("generator", "text", "G1', trial("number")),
    ("schemas/result_tables.py", 'Column("stage"', trial("flag")),
    ("schemas/result_tables.py", "PROVENANCE,\n", f'_binding("trial_results", "", {MW}, since=99),'),
    ("schemas/input_tables.py", 'Column("divisible"', trial("integer")),
    ("schemas/input_tables.py", 'Column("initial_mw"', trial("number")),
    (
        "schemas/input_tables.py",
        "FORECASTS, ACTUALS,",
        f'Table("trial_inputs", "", (_START, Column("provider", "text", "", True), {MW}, _END, _ISSUED_AT), 99),',
    ),
    ("config/settings.py", "forecasts: SourceList", "trial_inputs: SourceList = ()\n    "),
    ("config/settings.py", "scenario_seed:", "trial: bool = False\n    "),
    ("schemas/grid_tables.py", 'Column("star_point"', trial("integer")),
    ("schemas/grid_tables.py", '"buses": GRID_BUSES', '"trials": Table("trial_grid", "", _ORIGIN, since=99),'),
    (
        "schemas/grid_tables.py",
        "warnings: tuple",
        "trials: pd.DataFrame = __import__('dataclasses').field("
        "default_factory=lambda: typed_frame(GRID_TABLES['trials'], {}))\n    ",
    ),
    (
        "store/input_store.py",
        "\n    @property\n    def span",
        '    trial: Annotated[str, _column("text", "", since=99)] = ""\n',
    ),
    ("store/checks.py", 'Column("naive_mw"', trial("money")),
    ("store/checks.py", "ACTUAL_CHECKS, ACTUAL_V", f'Table("trial_checks", "", (LABEL, START, {MW}), since=99),'),
]


def later_release(folder):
    """A copy of the package with ADDITIONS, and the environment in which it is the one imported."""
    package = shutil.copytree(Path(flexclear.__file__).parent, folder / "flexclear")
    for name, anchor, declaration in ADDITIONS:
        file = package / "data_lake" / name
        assert file.read_text().count(anchor) == 1, anchor
        file.write_text(file.read_text().replace(anchor, declaration + anchor))
    return os.environ | {"PYTHONPATH": str(folder)}


@pytest.mark.slow
def test_a_later_release_that_declares_more_reads_the_lake_of_release_1(tmp_path):
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={tmp_path / 'runs'}", HERE / "in_later_release.py"]
    done = subprocess.run(command, env=later_release(tmp_path), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def declared_tables():
    tables = {f"results/{name}": table for name, table in RESULT_TABLES.items()}
    tables |= {f"inputs/{name}": table for name, table in PARTS.items()} | {"inputs/files": FILES}
    return tables | {f"checks/{name}": table for name, table in CHECK_VIEWS.items()}


def test_a_released_column_keeps_its_name_type_and_place():
    """A release appends its additions to released_columns.json. A migration gets a record of its own there."""
    assert str(oldest_usable_format()) in RELEASED, "record the columns of the new format"
    declared = declared_tables()
    for name, released in RELEASED[str(oldest_usable_format())].items():
        columns = [f"{column.name}:{column.type}" for column in declared[name].columns] if name in declared else []
        assert columns[: len(released.split())] == released.split(), f"this change to {name} needs a migration"


def test_what_release_1_did_not_store_is_declared_as_added():
    lake = RELEASE_1 / "market" / "lake"
    files = {f"results/{file.stem}": file for file in lake.glob("results/_empty/part/*")}
    files |= {f"inputs/{file.parent.name}": file for file in lake.glob("inputs/*/_empty.parquet")}
    stored = {name: pq.read_schema(file).names for name, file in files.items()}
    stored["inputs/files"] = pq.read_schema(lake / "inputs" / "files.parquet").names
    stored |= {
        f"checks/{name}": [column for column, _ in VIEWS[name]["columns"]] for name in CHECK_VIEWS if name in VIEWS
    }
    original = {
        name: [column.name for column in table.columns if not column.added]
        for name, table in declared_tables().items()
        if not table.added
    }
    assert original == stored, "give a new column or table its `since`"


def test_every_input_table_can_have_a_source():
    assert set(Sources.model_fields) == set(INPUT_TABLES) - {"responses"}  # which come only from providers' folders


def test_files_are_read_again_once_inputs_have_gained_a_column():
    """A file is read again when the version changes. Else its stored part would hide the column that it does have."""
    gained = any(column.added for table in PARTS.values() for column in table.columns)
    assert not gained or version("flexclear") != "0.1.0", "raise the version in pyproject.toml"


def with_column(file, value):
    rows = pq.read_table(file)
    pq.write_table(rows.append_column("later", pa.repeat(value, len(rows))), file)


def test_compaction_keeps_the_columns_and_tables_of_a_later_release(old_market):
    lake = Lake(old_market)
    day, _, last = list_parts(lake.path, "live")
    with_column(last.path / "runs.parquet", "ac")
    with_column(day.path / "superseded" / "dispatch.parquet", 1.5)
    orders = pq.read_table(last.path / "prices_lookahead.parquet")
    pq.write_table(orders, last.path / "later.parquet")
    runs = pq.read_table(last.path / "runs.parquet")
    stored = [name for name, table in RESULT_TABLES.items() if not table.added]
    pq.write_table(runs.replace_schema_metadata(tables_footer([*stored, "later"])), last.path / "runs.parquet")
    before = lake.arrow("from runs_history order by all")
    assert "later" not in before.column_names + read_results(lake, "live", "runs", *EVER).column_names

    compact(lake, "live", EVER[1])
    (merged,) = list_parts(lake.path, "live")
    assert pq.read_table(merged.path / "runs.parquet")["later"].to_pylist() == [None] * 5 + ["ac"]
    assert set(pq.read_table(merged.path / "superseded" / "dispatch.parquet")["later"].to_pylist()) == {1.5}
    assert pq.read_table(merged.path / "later.parquet") == orders
    assert lake.arrow("from runs_history order by all") == before


def test_a_stray_file_in_a_part_is_no_table(old_market):
    lake = Lake(old_market)
    before = lake.arrow("from prices_history order by all")
    last = list_parts(lake.path, "live")[-1]
    shutil.copy(last.path / "prices.parquet", last.path / "prices copy.parquet")
    pq.write_table(pa.table({"mine": [1]}), last.path / "mine.parquet")
    compact(lake, "live", EVER[1])
    (merged,) = list_parts(lake.path, "live")
    assert tables_stored_with(merged.path / "runs.parquet") == list(RESULT_TABLES)
    assert lake.arrow("from prices_history order by all") == before


def test_the_catalogue_keeps_the_columns_of_a_later_release(old_market):
    catalogue = old_market / "lake" / "inputs" / "files.parquet"
    with_column(catalogue, EVER[0])
    count = len(pq.read_table(catalogue))
    with open_for_writing(old_market / "lake") as store:
        first, *others = store.entries()
        store.commit([replace(first, file="renamed"), *others])
    assert pq.read_table(catalogue)["later"].to_pylist() == [EVER[0]] * count + [None]


def test_checks_keep_the_columns_of_a_later_release(old_market):
    lake, day = old_market / "lake", datetime(2026, 3, 1, tzinfo=UTC)
    file = lake / "checks" / "live" / "20260301.parquet"
    rows = pq.read_table(file).to_pylist()
    rows[0]["later"], rows[0]["actual_checks"][0]["later"] = [{"mw": 1.5}], "kept"
    pq.write_table(pa.Table.from_pylist(rows), file)
    write_checks(lake, "live", day, read_checks(lake, "live", day))
    first = pq.read_table(file).to_pylist()[0]
    assert (first["later"], first["actual_checks"][0]["later"]) == ([{"mw": 1.5}], "kept")


def test_stored_settings_take_defaults_and_refuse_a_later_key(old_market):
    (text,) = Lake(old_market).query("select settings from provenance limit 1")["settings"]
    stored = json.loads(text)
    del stored["pricing"]
    assert Settings.model_validate_json(json.dumps(stored)) == Settings.model_validate_json(text)
    stored["transmission"]["later"] = True
    with pytest.raises(InputError, match=r'"transmission\.later".*upgrade'):
        Settings.model_validate_json(json.dumps(stored))


@pytest.mark.parametrize("name", ["dispatch", "superseded/dispatch", "superseded/runs"])
def test_a_lost_file_of_results_is_an_error(old_market, name):
    lake, table = Lake(old_market), Path(name).name
    parts = list_parts(lake.path, "live")
    (parts[0].path / f"{name}.parquet").unlink()
    for read in (lambda: lake.query(f"from {table}_history"), lambda: compact(lake, "live", EVER[1])):
        with pytest.raises(FlexclearError, match=rf"(?s)restore it.*{name}\.parquet"):
            read()
    assert list_parts(lake.path, "live") == parts


def test_a_file_without_a_released_column_is_damaged(old_market):
    lake = Lake(old_market)
    file = list_parts(lake.path, "live")[-1].path / "prices.parquet"
    pq.write_table(pq.read_table(file).drop_columns("price"), file)
    for read in (lambda: read_results(lake, "live", "prices", *EVER), lambda: compact(lake, "live", EVER[1])):
        with pytest.raises(FlexclearError, match=r'prices\.parquet cannot be read.*no number column "price"'):
            read()


@pytest.mark.parametrize("table", ["forecasts", "grid_branches"])
def test_a_lost_input_is_an_error_in_its_view(old_market, table):
    file = next((old_market / "lake" / "inputs" / table).glob("[!_]*"))
    file.unlink()
    with pytest.raises(FlexclearError, match=f"{file.name} is missing"):
        Lake(old_market).query(f"from {table}")
    assert len(Lake(old_market).query("from runs")) == 16
