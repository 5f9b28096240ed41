"""Getting the bytes of a market's sources, from its folder and from URLs."""

import hashlib
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from math import inf
from pathlib import Path

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.config.url_template import fill_span, is_url, names_span
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.sources import source_files
from flexclear.data_lake.sources.entsoe_api import serves_one_day
from flexclear.data_lake.store.input_store import Entry
from flexclear.data_lake.times import DAY, ceil_time

InputSpan = tuple[datetime, datetime]
Download = Future[tuple[bytes, list[Problem]]]  # the reply, and the warnings about it
LONGEST_REQUEST = timedelta(days=7)
ERROR_HISTORY = timedelta(days=14)  # from which forecasts are corrected, scenarios drawn, and baselines made
LATE_READINGS = timedelta(days=3)  # how far back meter readings are asked for again
_DOWNLOADS = 16  # side by side, so that one which hangs does not starve the rest


@dataclass(frozen=True)
class SourceRequest:
    """A file or pattern on disk, or a download that is under way."""

    spec: SourceSpec
    file: str
    download: Download | None = None
    span: tuple[int, int] | None = None  # what was asked of a URL that names its span


class Puller:
    """When `unattended` it is warier of half-written files, and keeps half of the deadline for the clearing."""

    def __init__(self, folder: Path, settings: Settings, span: InputSpan | None, *, unattended: bool) -> None:
        self.warnings: list[Problem] = []
        self._folder, self._settings, self._unattended = folder, settings, unattended
        upcoming = ceil_time(datetime.now(UTC) + settings.gate_closure, settings.interval)
        self._span = span or (upcoming, upcoming + settings.look_ahead * settings.interval)
        self._give_up_at = time.monotonic() + settings.deadline_seconds / 2 if unattended else inf
        self._turns = threading.Semaphore(_DOWNLOADS)

    def _download(self, url: str, spec: SourceSpec) -> Download:
        from flexclear.data_lake.sources.fetch import fetch  # loads httpx

        reply: Download = Future()

        def work() -> None:
            with self._turns:
                warnings: list[Problem] = []
                try:
                    reply.set_result((fetch(url, spec, give_up_at=self._give_up_at, warnings=warnings), warnings))
                except Exception as error:
                    reply.set_exception(error)

        # Not a pool: at Ctrl-C the process would wait for its threads, and so for a server that hangs.
        threading.Thread(target=work, daemon=True).start()
        return reply

    def requests(self, table: str, held: Sequence[Entry]) -> Iterator[SourceRequest]:
        """Starts the downloads of a table, of which `held` is stored."""
        for spec in self._settings.sources.of(table):
            if not is_url(spec.path):
                yield SourceRequest(spec, source_files.portable(spec.path))
            elif not names_span(spec.path):
                yield SourceRequest(spec, spec.path, self._download(spec.path, spec))
            else:
                longest = DAY if serves_one_day(spec.path) else LONGEST_REQUEST
                for start, end in self._spans(table, [entry for entry in held if entry.source == spec.path], longest):
                    url = fill_span(spec.path, start, end)
                    yield SourceRequest(spec, url, self._download(url, spec), (micros(start), micros(end)))

    def _spans(self, table: str, held: Sequence[Entry], longest: timedelta) -> Iterator[InputSpan]:
        start, last = self._span
        learns = self._settings.correct_forecasts or self._settings.scenarios > 1 or self._settings.confidence
        past = micros(start - ERROR_HISTORY), micros(start - DAY)
        needs_history = table == "meters" or (learns and table in ("forecasts", "actuals"))
        if needs_history and not any(entry.overlaps(*past) for entry in held):
            start -= ERROR_HISTORY
        elif table == "meters":
            start -= LATE_READINGS
        elif table == "actuals":
            start -= DAY
        while start < last:
            yield start, min(start + longest, last)
            start += longest

    def files(self, request: SourceRequest, earlier: Sequence[Entry]) -> list[str]:
        """The names that a request stands for. `earlier` is what its source held. Raises InputError."""
        path = request.spec.path
        if request.download or not source_files.is_pattern(self._folder, path):
            return [request.file]
        try:
            files = source_files.matches(self._folder, path)
        except InputError as error:
            if earlier:  # a share that is not mounted has not withdrawn its rows
                raise
            self.warnings += [replace(problem, severity="warning") for problem in error.problems]
            return []
        if not files:
            self.warnings.append(Problem("no file matches this pattern.", path, code="no_files", severity="warning"))
        for gone in sorted({entry.file for entry in earlier} - set(files)):
            message = "the file is gone, so its rows no longer hold."
            self.warnings.append(Problem(message, gone, code="file_removed", severity="warning"))
        return files

    def whole_file(self, file: str) -> bytes:
        return source_files.read_whole(self._folder, file, unattended=self._unattended, give_up_at=self._give_up_at)

    def table_bytes(self, request: SourceRequest, file: str, earlier: Sequence[Entry]) -> bytes:
        """Raises InputError."""
        if request.download:
            patience = None if self._give_up_at == inf else max(self._give_up_at - time.monotonic(), 0) + 1
            try:
                data, warnings = request.download.result(patience)
            except TimeoutError:
                late = Problem("could not be fetched before the deadline.", file, code="source_down")
                raise InputError(late) from None
            self.warnings += warnings
            return data
        data = self.whole_file(file)
        # A writer that stalled may have left "20" of "200". Someone at the keyboard knows that the file is finished.
        if self._unattended and source_files.ends_mid_line(data) and source_files.just_written(self._folder, file):
            sha256 = hashlib.sha256(data).hexdigest()
            if not any(entry.sha256 == sha256 for entry in earlier):
                message = "the file is new and ends in the middle of a line, so it may be half written."
                raise InputError(Problem(message, file, code="half_written"))
        return data
