"""Reading and validating a whole market in memory, with every problem found."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import UTC, datetime
from html import escape
from itertools import islice
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from flexclear.data_lake.config.settings import TRANSMISSION, Settings, load_settings
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, MINUTE_US, instant, micros, slices
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.store.input_store import GRIDS, InputStore
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import Time, ceil_time, parse_end, parse_span, parse_time, show_time
from flexclear.expectations.engine import Validator
from flexclear.expectations.own import own_rules
from flexclear.models.clearing.deliverability import deliverable
from flexclear.models.market.results import SolverError
from flexclear.models.market.window import Bid, Feeder
from flexclear.tasks.audit.plausibility import feeder_slips, table_slips
from flexclear.tasks.intake.ingest import Ingestion, stored_problems
from flexclear.tasks.window.assemble import AssembledWindow, MissingForecast, Step, WindowSource

# Every row is validated. These bound the work that is done interval by interval.
MAX_INTERVALS = 3_000
MAX_FEEDER_STUDIES = 400
FILE_COLUMNS = ["input", "file", "rows", "rejected", "first_start", "last_end"]
BID_COLUMNS = [
    *("start", "bid_id", "provider", "network", "bus", "direction", "price"),
    *("offered_mw", "quantity_mw", "deliverable_mw", "deliverable_limit"),
]
_ORDER = {"error": 0, "rejected": 1, "warning": 2}


@dataclass(frozen=True, eq=False)
class CheckReport:
    """What `check` found. `bids` has each valid bid in each interval, trimmed, with what its feeder can deliver."""

    problems: tuple[Problem, ...]
    files: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=FILE_COLUMNS), repr=False)
    bids: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=BID_COLUMNS), repr=False)
    notes: tuple[str, ...] = ()  # what was not looked at
    html: Path | None = None
    timezone: str = field(default="UTC", repr=False)

    @property
    def ok(self) -> bool:
        """Whether the market can be run. Rejected rows and warnings do not stop it."""
        return not any(problem.severity == "error" for problem in self.problems)

    def to_frame(self) -> pd.DataFrame:
        """The problems, the gravest first."""
        frame = pd.DataFrame(map(asdict, self.problems), columns=[column.name for column in fields(Problem)])
        return frame[["severity", "code", "file", "row", "message"]].astype({"row": "Int64"})


def check_market(
    folder: str | Path, *, start: Time | None = None, end: Time | None = None, html: str | Path | None = None
) -> CheckReport:
    """Writes nothing, but for the Data Docs at `html`. `start` and `end` choose the intervals that are studied."""
    try:
        settings = load_settings(folder)
    except InputError as error:
        return CheckReport(error.problems)
    zone = settings.timezone
    if start is not None and end is not None:
        parse_span(start, end, zone)
    first = None if start is None else ceil_time(parse_time(start, zone), settings.interval)
    last = None if end is None else parse_end(end, zone)
    asked = (first, last or first + settings.look_ahead * settings.interval) if first else None

    validator = Validator(keep=html is not None)
    run = Ingestion(Path(folder), settings, InputStore(None), asked, validator=validator)
    inputs = run.gather()
    problems = [*own_rules(settings)[1], *run.errors, *run.warnings, *stored_problems(inputs)]
    survey = None
    if run.grids_are_sound:
        survey = _Survey(WindowSource(Path(folder), settings, inputs))
        # Without the file that is at fault, a study of the intervals would mislead.
        problems += [*table_slips(survey.source), *survey.study(first, last, intervals=not run.errors)]
    return CheckReport(
        tuple(sorted(dict.fromkeys(problems), key=lambda problem: _ORDER[problem.severity])),
        _files(inputs),
        pd.DataFrame(survey.bids if survey else [], columns=BID_COLUMNS).astype({"deliverable_mw": float}),
        tuple(survey.notes if survey else ()),
        None if html is None else _write_docs(validator, Path(html)),
        zone,
    )


class _Survey:
    """Assembles intervals as a run would, each as the binding one of its window."""

    def __init__(self, source: WindowSource) -> None:
        self.source, self._settings = source, source.settings
        self.bids: list[tuple] = []
        self.notes: list[str] = []
        self._deliverable: dict[str, list[tuple[float, str | None]]] = {}
        self._unstudied: datetime | None = None

    def study(self, first: datetime | None, last: datetime | None, *, intervals: bool) -> Iterator[Problem]:
        settings = self._settings
        starts = list(
            islice(_intervals(self.source.inputs, settings, first, last), MAX_INTERVALS + 1 if intervals else 0)
        )
        if len(starts) > MAX_INTERVALS:
            self.notes.append(
                f"Intervals from {self._shown(starts.pop())} on were not studied. Choose them with --from."
            )
        # The heaviest import and the heaviest export of each feeder.
        extremes: dict[tuple[str, int], tuple[float, Feeder, str]] = {}
        refused_until = None
        for start in starts:
            try:
                assembled = self.source.window(start, 1)
            except MissingForecast as error:
                if refused_until != start:  # once for each stretch
                    yield from (replace(problem, severity="warning") for problem in error.problems)
                refused_until = start + settings.interval
                continue
            except InputError as error:
                yield from error.problems
                continue
            # A link depends on what is activated, which only a run can tell.
            yield from (bid.problem for bid in assembled.rejected if bid.code != "conditional_link")
            yield from (bid.problem for bid in assembled.trimmed)
            yield from (Problem(note, code="stand_in", severity="warning") for note in assembled.notes)
            self._list_bids(start, assembled)
            for feeder in assembled.window.periods[0].feeders:
                for sign in (1, -1):
                    stress = sign * float(feeder.load_mw.sum() - feeder.generation_mw.sum())
                    if stress > extremes.get((feeder.grid.name, sign), (-np.inf,))[0]:
                        extremes[feeder.grid.name, sign] = stress, feeder, f"at {self._shown(start)}"

        cases = [(feeder, when) for _, feeder, when in extremes.values()] or self._as_in_grid_files()
        files = {entry.source: entry.file for entry in self.source.inputs.entries[GRIDS]}
        for feeder, when in cases:
            yield from feeder_slips(feeder, files[feeder.grid.name], when)
        if self._unstudied:
            self.notes.append(
                f"deliverable_mw was not worked out from {self._shown(self._unstudied)} on. Choose a span with --from."
            )

    def _as_in_grid_files(self) -> list[tuple[Feeder, str]]:
        now = ceil_time(datetime.now(UTC), self._settings.interval)
        values = self.source.forecasts.values(now)
        period = self.source.assemble([Step(now, replace(values, p_mw=values.p_mw * np.nan))]).window.periods[0]
        return [(feeder, "with the grid file's loads") for feeder in period.feeders]

    def _list_bids(self, start: datetime, assembled: AssembledWindow) -> None:
        period = assembled.window.periods[0]
        offered = {(bid.provider, bid.bid_id): bid.offered_mw for bid in assembled.trimmed}

        def add(network: str, bid: Bid, mw: float | None, limit: str | None) -> None:
            whole = offered.get((bid.provider, bid.bid_id), bid.quantity_mw)
            terms = bid.bid_id, bid.provider, network, bid.bus, bid.direction, bid.price
            self.bids.append((start, *terms, whole, bid.quantity_mw, mw, limit))

        for bid in period.transmission.bids:
            add(TRANSMISSION, bid, bid.quantity_mw, None)
        for feeder in period.feeders:
            for bid, (mw, limit) in zip(feeder.bids, self._study(feeder, start), strict=True):
                add(feeder.grid.name, bid, mw, limit)
        for cut in assembled.trimmed:
            if cut.mw == 0:
                terms = cut.bid_id, cut.provider, cut.network, cut.bus, cut.direction, cut.price
                self.bids.append((start, *terms, cut.offered_mw, 0.0, 0.0, "the forecast at its bus"))

    def _study(self, feeder: Feeder, start: datetime) -> list[tuple[float, str | None]]:
        unknown: list[tuple[float, str | None]] = [(np.nan, None)] * len(feeder.bids)
        if feeder.bids and feeder.fingerprint not in self._deliverable:
            if len(self._deliverable) >= MAX_FEEDER_STUDIES:
                self._unstudied = self._unstudied or start
                return unknown
            try:
                self._deliverable[feeder.fingerprint] = deliverable(feeder)
            except SolverError as error:
                self.notes.append(
                    f'deliverable_mw is unknown for "{feeder.grid.name}" at {self._shown(start)}: {error}'
                )
        return self._deliverable.get(feeder.fingerprint, unknown)

    def _shown(self, time: datetime) -> str:
        return show_time(time, self._settings.timezone)


def _intervals(
    inputs: Snapshot, settings: Settings, first: datetime | None, last: datetime | None
) -> Iterator[datetime]:
    """Those that have bids, or lie within a file of forecasts; or all of a span with both ends given."""
    step = settings.interval_minutes * MINUTE_US
    low, high = micros(first) if first else LONG_AGO, micros(last) if last else FOREVER
    spans = [(low, high)]
    if not (first and last):
        spans = [entry.span for entry in inputs.entries["forecasts"] if entry.rows]
        spans += inputs.rows("bids")[["start", "end"]].drop_duplicates().itertuples(index=False, name=None)
    for start, end, _ in slices(spans):
        yield from map(instant, range(-(-max(start, low) // step) * step, min(end, high), step))


def _files(inputs: Snapshot) -> pd.DataFrame:
    def time(microseconds: int) -> datetime | None:
        return instant(microseconds) if 0 < microseconds < FOREVER else None

    entries = [entry for table in (GRIDS, *INPUT_TABLES) for entry in inputs.entries[table]]
    rows = [(e.input, e.file, e.rows, e.rejected, time(e.first_start), time(e.last_end)) for e in entries]
    return pd.DataFrame(rows, columns=FILE_COLUMNS)


def _write_docs(validator: Validator, path: Path) -> Path:
    """Into a folder; or, given a page's name, into a folder beside that page. Returns the page to open."""
    is_page = path.suffix.lower() in (".html", ".htm")
    site = path.with_name(f"{path.stem}_files") if is_page else path
    try:
        # Built aside, because the builder deletes what it does not know from its folder.
        with tempfile.TemporaryDirectory() as built:
            validator.write_docs(Path(built))
            shutil.copytree(built, site, dirs_exist_ok=True, copy_function=shutil.copyfile)
        if is_page:
            index = (site / "index.html").read_text(encoding="utf-8")
            base = f'<head><base href="{escape(quote(site.name))}/">'
            path.write_text(index.replace("<head>", base, 1), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write the Data Docs to {path}: {error.strerror or error}.") from None
    return path if is_page else site / "index.html"
