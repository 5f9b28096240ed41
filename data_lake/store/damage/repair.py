"""Takes what is damaged out of use, for an operator who has no backup. Nothing is deleted."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.schemas.journal_tables import JOURNALS
from flexclear.data_lake.store.bundles.files import period_of
from flexclear.data_lake.store.damage.faults import Damage, set_aside
from flexclear.data_lake.store.damage.survey import find_damage
from flexclear.data_lake.store.input_store import CATALOGUE, FILES, InputStore, restore_catalogue
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.locks import inputs_lock
from flexclear.data_lake.store.parts import replacing, writing_to
from flexclear.data_lake.store.result_store import label_lock


def repair(lake: Lake, on_wait: Callable[[str], None] | None = None) -> Iterator[tuple[Damage, Path]]:
    """Gives each damage that it has dealt with, and where the file or its folder now is."""
    moved: list[Path] = []
    for damage in sorted(find_damage(lake.path), key=lambda one: (one.kind not in ("catalogue", "results"), one)):
        if not any(map(damage.file.is_relative_to, moved)):
            with writing_to(lake.path):
                path, target = _take_out(lake, damage, on_wait)
            moved.append(path)
            yield damage, target
    if moved:
        lake.create()


def label_of(damage: Damage) -> str:
    """Of a file of results or of checks."""
    return unquote(damage.file.relative_to(damage.lake).parts[1])


def _take_out(lake: Lake, damage: Damage, on_wait: Callable[[str], None] | None) -> tuple[Path, Path]:
    file = damage.file
    if damage.kind in ("results", "superseded", "checks"):
        path = file if damage.kind == "checks" else file.parent  # a window's tables are of use only together
        with label_lock(lake, label_of(damage), on_wait):
            return path, set_aside(path, lake.path)
    if damage.kind == "journal":
        return file, Journal(lake.path, JOURNALS[file.parent.name]).give_up(file)
    with inputs_lock(lake.path):
        if damage.kind == "catalogue":
            return (file, file) if restore_catalogue(lake.path) else (file.parent, _start_inputs_anew(file))
        target = set_aside(file, lake.path)
        if period_of(file):  # with a bundle go its parts
            for lost in InputStore(lake.path).lost_versions(file.parent.name):
                set_aside(lost, lake.path)
        if file.name == CATALOGUE:  # its spare
            with replacing(file) as staged:
                staged.write_bytes((lake.path / "inputs" / CATALOGUE).read_bytes())
        return file, target


def _start_inputs_anew(catalogue: Path) -> Path:
    """Runs name their inputs by a snapshot's number. So that none is given twice, the count goes on from the clock."""
    folder, snapshot = catalogue.parent, int(time.time())
    for path in sorted(folder.glob("*/")):
        set_aside(path, folder.parent)
    target = set_aside(catalogue, folder.parent)
    marker: dict[str, object] = {column.name: "" for column in FILES.columns if column.type == "text"}
    marker |= {"input": "lost", "warnings": "[]", "added": snapshot, "retired": snapshot}
    with replacing(catalogue) as staged:
        pq.write_table(pa.Table.from_pylist([marker], FILES.arrow_schema), staged)
    return target.parent
