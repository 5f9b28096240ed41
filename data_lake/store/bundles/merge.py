"""Merges the small parts of the inputs into a bundle for each day, and then for each month."""

import json
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq

from flexclear.data_lake.microseconds import FOREVER, instant
from flexclear.data_lake.store.additions import check_columns, filled, widened
from flexclear.data_lake.store.bundles.files import PARTS_KEY, Holdings, holdings, period_of, read_bundled
from flexclear.data_lake.store.compaction import MAX_MONTH_BYTES
from flexclear.data_lake.store.damage.faults import reading
from flexclear.data_lake.store.formats import WITH_BUNDLES, raise_format
from flexclear.data_lake.store.input_store import BUNDLED, MAX_BUNDLED_BYTES, PARTS, InputStore, open_if_free
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import replacing, steady_listing, writing_to

MIN_FILES = 10  # so that one late file does not have a whole month written again
ROW_GROUP_ROWS = 16_384


def compact_inputs(lake: Lake, before: datetime, *, wait: bool) -> None:
    """Merges the UTC days and months that ended by `before`. Unless it may `wait`, it gives way to another writer."""
    if all(len(steady_listing(lake.path / "inputs" / table)) <= MIN_FILES for table in BUNDLED):
        return
    lake.create()  # the views.sql of an earlier release would show a part twice while it is in two files
    with open_if_free(lake.path, wait=wait) as store:
        if store is None:
            return
        today = f"{before.astimezone(UTC):%Y-%m-%d}"
        for table in BUNDLED:
            folder, times = lake.path / "inputs" / table, _times(store, table)
            _remove(holdings(folder).spare)
            for now in (today[:7], today):
                held = holdings(folder)
                for period, files in _finished(held, times, now).items():
                    if len(files) >= MIN_FILES and sum(file.stat().st_size for file in files) <= MAX_MONTH_BYTES:
                        raise_format(lake.path, WITH_BUNDLES)
                        _write(folder / f"{period}_{uuid4().hex[:8]}.parquet", files, held, times)
                        _remove(files)


def count_files(lake: Lake) -> int:
    """Of the tables that are compacted."""
    found = (holdings(lake.path / "inputs" / table) for table in BUNDLED)
    return sum(len([*held.loose.keys() - {"_empty"}, *held.bundles, *held.spare]) for held in found)


def _times(store: InputStore, table: str) -> dict[str, int]:
    """A part belongs to the time of its first row, or if that holds always, to that of its arrival."""
    versions = reversed(store.versions(table))
    return {one.part: one.first_start if 0 < one.first_start < FOREVER else arrived for one, arrived, _ in versions}


def _finished(held: Holdings, times: Mapping[str, int], now: str) -> dict[str, list[Path]]:
    """The files of each month before this one, or of each day. A part that the catalogue does not name stays out."""
    periods = {file: period_of(file) or "" for file in held.bundles}
    periods |= {file: f"{instant(times[part]):%Y-%m-%d}" for part, file in held.loose.items() if part in times}
    grouped = defaultdict(list)
    for file, period in periods.items():
        due = len(period) >= len(now) and period[: len(now)] < now
        if due and (period_of(file) or file.stat().st_size <= MAX_BUNDLED_BYTES):
            grouped[period[: len(now)]].append(file)
    return grouped


def _write(bundle: Path, files: list[Path], held: Holdings, times: Mapping[str, int]) -> None:
    """The columns that a later release added are kept."""
    declared, schemas, chosen = PARTS[bundle.parent.name], [], set(files)
    for file in files:
        with reading(file):
            schemas.append(pq.read_schema(file))
            check_columns(schemas[-1], declared)
    schema = reduce(widened, schemas, declared.arrow_schema)
    parts = [part for part, file in held.loose.items() if file in chosen]
    parts += [part for part, place in held.bundled.items() if place.file in chosen]

    def rows_of(part: str) -> pa.Table:
        if part in held.bundled:
            return read_bundled(held.bundled[part])
        with reading(held.loose[part]), pq.ParquetFile(held.loose[part]) as parquet:
            return parquet.read(use_threads=False)

    counts, waiting, rows_waiting = {}, [], 0
    with (
        writing_to(bundle.parent),
        replacing(bundle) as staged,
        staged.open("wb") as stream,
        pq.ParquetWriter(stream, schema, compression="zstd") as writer,
    ):
        for part in sorted(parts, key=lambda part: (times.get(part, 0), part)):
            waiting.append(filled(rows_of(part), schema))
            counts[part] = len(waiting[-1])
            if (rows_waiting := rows_waiting + counts[part]) >= ROW_GROUP_ROWS or len(counts) == len(parts):
                writer.write_table(pa.concat_tables(waiting).combine_chunks())
                waiting, rows_waiting = [], 0
        writer.add_key_value_metadata({PARTS_KEY: json.dumps(counts)})


def _remove(files: list[Path]) -> None:
    for file in files:
        with writing_to(file.parent):
            file.unlink()
