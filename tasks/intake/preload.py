"""Loads the libraries that validation needs ahead of time, for a caller that has to wait anyway."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.config.url_template import is_url, names_span
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.limits import read_limited
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.sources import source_files
from flexclear.data_lake.store.input_store import InputStore
from flexclear.expectations.engine import new_context
from flexclear.tasks.intake.sources import InputSpan


def preload_validation(folder: Path, settings: Settings, span: InputSpan) -> None:
    """Only if something looks new. A wrong guess costs time, and changes nothing else."""
    if looks_new(folder, settings, span):
        import_module("flexclear.data_lake.readers.any_format")
        with new_context():
            pass


def looks_new(folder: Path, settings: Settings, span: InputSpan) -> bool:
    """Whether a file has changed, or forecasts must be fetched for a new span. It asks no server."""
    with suppress(FlexclearError, OSError):  # for the ingestion to report
        if not (held := InputStore(folder / "lake").entries()):
            return True
        end = micros(span[1])
        reach_the_end = {entry.source for entry in held if entry.overlaps(end - 1, end)}
        spanned = {spec.path for spec in settings.sources.forecasts if is_url(spec.path) and names_span(spec.path)}
        if spanned - reach_the_end:
            return True
        stored_at, digests = (folder / "lake" / "inputs").stat().st_mtime, {entry.sha256 for entry in held}
        for file in _local_files(folder, settings):
            status = (folder / file).stat()
            touched = max(status.st_mtime, status.st_ctime) >= stored_at
            if touched and hashlib.sha256(read_limited(folder / file, file)).hexdigest() not in digests:
                return True
    return False


def _local_files(folder: Path, settings: Settings) -> Iterator[str]:
    yield from (source_files.portable(network.grid) for network in settings.networks.values())
    for table in INPUT_TABLES:
        for path in (spec.path for spec in settings.sources.of(table) if not is_url(spec.path)):
            is_pattern = source_files.is_pattern(folder, path)
            yield from source_files.matches(folder, path) if is_pattern else [source_files.portable(path)]
