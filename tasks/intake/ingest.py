"""Bringing a market's sources into the lake, all at once or not at all."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.memory import SPLIT_IT, needing_memory
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, MINUTE_US, micros
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.sources.source_files import portable
from flexclear.data_lake.store.input_store import CONFLICTS, GRIDS, Entry, InputStore, open_for_writing
from flexclear.data_lake.store.snapshot import Snapshot, as_part, records
from flexclear.expectations.engine import Validator
from flexclear.expectations.idle_bids import idle_bids, reach_of_withdrawals
from flexclear.expectations.verdicts import left_out
from flexclear.tasks.grids.by_name import numbered, unknown_couplings
from flexclear.tasks.grids.override_checks import check_branches, check_generators
from flexclear.tasks.grids.security_checks import lacking_for_security, unknown_outages
from flexclear.tasks.intake.damage import damage_warnings
from flexclear.tasks.intake.fetched import Fetched, FetchedSources, Spool
from flexclear.tasks.intake.inbox.everyone import receive_all, still_held
from flexclear.tasks.intake.inbox.inbox import Inbox
from flexclear.tasks.intake.sources import InputSpan, Puller, SourceRequest
from flexclear.tasks.intake.validate import Arrival, TableIntake, fingerprint, take_in_grids, warnings_of
from flexclear.tasks.release import release_digest

_NOT_OF_READING = {"path", "token_env", "token_header", "timeout_seconds", "retries"}
_OVERRIDE_CHECKS = {"generators": check_generators, "branches": check_branches}


@dataclass(frozen=True)
class IngestReport:
    snapshot: int
    problems: tuple[Problem, ...]  # warnings, and rejected rows, that bear on the span
    degraded: tuple[str, ...]  # why older data stands in for a source
    new_files: int


def ingest(folder: Path, settings: Settings, *, span: InputSpan | None, unattended: bool = False) -> IngestReport:
    """Fetches, validates and commits at one go, for a caller that is no flow. It raises as `Ingestion.commit` does."""
    with open_ingestion(folder, settings, span, unattended=unattended) as ingestion:
        return ingestion.commit(ingestion.gather())


@contextmanager
def open_ingestion(
    folder: Path, settings: Settings, span: InputSpan | None, *, unattended: bool
) -> Iterator["Ingestion"]:
    """It holds the lock on the inputs throughout, so that bytes fetched earlier never replace those fetched later."""
    lake = Path(folder) / "lake"
    with open_for_writing(lake) as store, closing(Spool(lake / "inputs")) as spool:
        yield Ingestion(Path(folder), settings, store, span, unattended=unattended, spool=spool, answers=True)


def stored_problems(inputs: Snapshot, start: int = LONG_AGO, end: int = FOREVER) -> list[Problem]:
    """The warnings of the files that reach into a span, and the rows rejected in it."""
    problems = []
    for table in (GRIDS, *INPUT_TABLES, CONFLICTS):
        entries = [entry for entry in inputs.entries[table] if entry.overlaps(start, end) or not entry.rows]
        problems += [warning for entry in entries for warning in warnings_of(entry)]
        if any(entry.rejected for entry in entries):
            rows = records(inputs.rows(table, start, end, valid=False).sort_values(["file", "row"]))
            problems += [left_out(r.reason, getattr(r, "bid_id", None), r.file, r.row, r.code) for r in rows]
    return list(dict.fromkeys(problems))


class Ingestion:
    """One pass over the sources: `fetch`, `validate`, and then `commit` if it is to last.

    When `unattended`, a source that is down or broken keeps its last good data, where otherwise it would be an error.
    If it `answers`, the providers' new files are kept and get their receipts, whether or not it is committed.
    """

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        store: InputStore,
        span: InputSpan | None,
        *,
        unattended: bool = False,
        validator: Validator | None = None,
        spool: Spool | None = None,
        answers: bool = False,
    ) -> None:
        self.errors: list[Problem] = []
        self.degraded: list[str] = []
        self.new_files = 0
        self.grids_are_sound = False
        self._settings, self._store, self._unattended = settings, store, unattended
        self._folder, self._answers = folder, answers
        self._span, self._spool = span, spool or Spool(None)
        self._puller = Puller(folder, settings, span, unattended=unattended)
        self.warnings = self._puller.warnings
        self._validator = validator or Validator()
        self._known = store.ever_stored()
        self._lost = [entry for entry in store.entries() if entry.part not in self._known]
        sound = set(store.entries()) - set(self._lost)
        self._received = [entry for entry in sound if entry.provider]
        self._before = Snapshot(store, sound - set(self._received)).entries
        self._version = release_digest()  # another release may read a file better

    def gather(self) -> Snapshot:
        """The inputs as they now are, as far as they could be read."""
        with closing(self._spool):
            return self.validate(self.fetch())

    def fetch(self) -> FetchedSources:
        """Gets every source's bytes, and keeps those that were never validated against these buses and settings."""
        requests = {table: list(self._puller.requests(table, self._before[table])) for table in INPUT_TABLES}
        grids = {name: self._fetch_grid(name) for name in self._settings.networks}
        # What a changed grid means for the tables is known only once it is read, so until then every file is kept.
        context = self._context(self._as_before([self._grid_entry(name, fetched) for name, fetched in grids.items()]))
        tables = {table: list(self._fetch_table(table, wanted, context)) for table, wanted in requests.items()}
        return FetchedSources(grids, tables)

    def validate(self, sources: FetchedSources) -> Snapshot:
        """Reads and validates what is new. It writes parts, which nobody sees before the commit."""
        inputs = Snapshot(self._store, self._as_before(self._grids(sources.grids)))
        self._check_coupling(inputs)
        self.grids_are_sound = not self.errors
        self._tables(inputs, sources)
        self._providers(inputs)
        self._check_security(inputs)
        self.warnings += [] if self.errors else damage_warnings(self._store, self._lost, inputs)
        return inputs

    def problems(self, inputs: Snapshot) -> tuple[Problem, ...]:
        """The warnings and rejected rows that bear on the span. Raises InputError with every error, if there is any."""
        if self.errors:
            raise InputError(dict.fromkeys(self.errors))
        start, end = map(micros, self._span) if self._span else (LONG_AGO, FOREVER)
        return (*self.warnings, *stored_problems(inputs, start, end))

    def commit(self, inputs: Snapshot) -> IngestReport:
        """Makes these the inputs in force. Raises as `problems` does, and then changes nothing."""
        problems = self.problems(inputs)
        snapshot = self._store.commit(entry for entries in inputs.entries.values() for entry in entries)
        return IngestReport(snapshot, problems, tuple(dict.fromkeys(self.degraded)), self.new_files)

    def _fetch_grid(self, network: str) -> Fetched:
        file = portable(self._settings.networks[network].grid)
        try:
            data = self._puller.whole_file(file)
        except InputError as error:
            return Fetched(file, faults=error.problems)
        fetched = Fetched(file, hashlib.sha256(data).hexdigest())
        if self._grid_entry(network, fetched).part not in self._known:
            self._spool.keep(fetched.sha256, data)
        return fetched

    def _fetch_table(
        self, table: str, requests: list[SourceRequest], context: str
    ) -> Iterator[tuple[SourceRequest, Fetched]]:
        held = self._held(table)
        for request in requests:
            earlier = held[_source(request.spec)]
            try:
                files = self._puller.files(request, earlier)
            except InputError as error:
                yield request, Fetched(None, faults=error.problems)
                continue
            for file in files:
                try:
                    data = self._puller.table_bytes(request, file, earlier)
                except InputError as error:
                    yield request, Fetched(file, faults=error.problems)
                    continue
                fetched = Fetched(file, hashlib.sha256(data).hexdigest())
                if _table_entry(table, request, fetched, context).part not in self._known:
                    self._spool.keep(fetched.sha256, data)
                yield request, fetched

    def _grid_entry(self, network: str, fetched: Fetched) -> Entry:
        """Where it hangs is part of its entry, so that moving it has the couplings checked again."""
        pcc_bus, head_bus = (getattr(self._settings.networks[network], key, None) for key in ("pcc_bus", "head_bus"))
        place = fingerprint(pcc_bus)
        part = fingerprint(self._version, fetched.sha256, fetched.file, network == TRANSMISSION, head_bus)
        return Entry(GRIDS, network, str(fetched.file), fetched.sha256, place, "", part)

    def _as_before(self, grids: list[Entry]) -> list[Entry]:
        """A grid's `context` is a fingerprint of what tables are held against. Only an unchanged grid's is known."""
        before = self._before[GRIDS]
        known = {(entry.source, entry.part): entry.context for entry in before}
        if {(e.source, e.reading) for e in grids} != {(e.source, e.reading) for e in before}:
            known = {key: context for key, context in known.items() if key[0] != TRANSMISSION}  # feeders replace loads
        return [replace(entry, context=known.get((entry.source, entry.part), "")) for entry in grids]

    def _context(self, grids: Iterable[Entry]) -> str:
        """A fingerprint of all that the tables are validated against: not of ratings, impedances or costs."""
        placed = sorted((entry.source, entry.context) for entry in grids)
        rules = self._settings.model_dump(include={"timezone", "interval_minutes", "currency", "expectation"})
        return fingerprint(self._version, placed, sorted(self._settings.networks), rules)

    def _bytes_of(self, entry: Entry) -> bytes:
        with needing_memory(entry.file, SPLIT_IT):
            return self._spool.read(entry.sha256)

    def _held(self, table: str) -> dict[tuple[str, str], list[Entry]]:
        """What was in force before, by source."""
        held = defaultdict(list)
        for entry in self._before[table]:
            held[entry.source, entry.reading].append(entry)
        return held

    def _fail(self, problems: Sequence[Problem], last_good: list[Entry]) -> list[Entry]:
        """Records a fault, and returns what stands in."""
        if not self._unattended:
            self.errors += problems
            return []
        more = f" ({len(problems) - 1:,} more faults; `flexclear check` lists them.)" if len(problems) > 1 else ""
        stand_in = "The last good data was used." if last_good else "There was no earlier data to use in its place."
        self.degraded.append(f"{problems[0]}{more} {stand_in}")
        return last_good

    def _grids(self, delivered: dict[str, Fetched]) -> list[Entry]:
        wanted = {name: self._grid_entry(name, fetched) for name, fetched in delivered.items()}
        outcomes: dict[str, tuple[Entry | None, list[Problem]]] = {}  # by part: feeders may share a file
        new = {}
        for name, grid in wanted.items():
            if faults := delivered[name].faults:
                outcomes[grid.part] = None, list(faults)
            elif grid.part in self._known:
                outcomes[grid.part] = self._known[grid.part], []
            else:
                new[grid.part] = grid, self._bytes_of(grid)
        outcomes |= take_in_grids(self._store, list(new.values()), self._settings, self._validator)
        self.new_files += len(new)

        entries = []
        for name, grid in wanted.items():
            entry, errors = outcomes[grid.part]
            last_good = [held for held in self._before[GRIDS] if held.source == name]
            if errors and self._unattended and last_good:
                (entry,) = self._fail(errors, last_good)
            else:
                self.errors += errors
            if entry:
                entries.append(replace(entry, source=name, reading=grid.reading))
        return entries

    def _check_coupling(self, inputs: Snapshot) -> None:
        grids, before = inputs.entries[GRIDS], self._before[GRIDS]
        if grids == before or not any(entry.source == TRANSMISSION for entry in grids):
            return
        errors = list(unknown_couplings(self._settings, inputs.grid(TRANSMISSION)))
        placed_as_before = {(e.source, e.reading) for e in grids} == {(e.source, e.reading) for e in before}
        if errors and self._unattended and placed_as_before:
            inputs.entries[GRIDS] = self._fail(errors, before)
        else:
            self.errors += errors

    def _check_security(self, inputs: Snapshot) -> None:
        above = self._settings.transmission
        if not (self.grids_are_sound and above and (above.contingencies or above.physics == "ac")):
            return
        tables = inputs.grid(TRANSMISSION)
        above = numbered(self._settings, tables).transmission or above
        self.warnings += lacking_for_security(tables, above, rated_elsewhere=bool(self._settings.sources.branches))
        if self._unattended:  # the other outages can still be secured
            self.degraded += [f"{problem} It was not secured." for problem in unknown_outages(tables, above)]
        else:
            self.errors += unknown_outages(tables, above)

    def _tables(self, inputs: Snapshot, sources: FetchedSources) -> None:
        intake = TableIntake(self._settings, inputs, self._validator)
        grids = inputs.entries[GRIDS]
        inputs.entries[GRIDS] = [replace(e, context=e.context or intake.facts_fingerprint(e.source)) for e in grids]
        context = self._context(inputs.entries[GRIDS])
        for table, delivered in sources.tables.items():
            errors = len(self.errors)
            inputs.entries[table] = sorted(set(self._table(table, delivered, intake, context)))
            changed = set(inputs.entries[table]) ^ set(self._before[table])
            # Rows that rest on a faulty grid or file would only report the same fault again.
            sound = self.grids_are_sound and len(self.errors) == errors
            if table == "bids":
                inputs.entries[CONFLICTS] = self._conflicts(inputs, changed)
            elif table in _OVERRIDE_CHECKS and sound and (changed or inputs.entries[GRIDS] != self._before[GRIDS]):
                self._check_overrides(table, inputs)
        self.errors += intake.faulty_expectations

    def _providers(self, inputs: Snapshot) -> None:
        """What a provider has sent is never an error, and never degrades a run."""
        settings, warn = self._settings, self.warnings.append
        inboxes = [Inbox(self._folder, settings, one, warn, answers=self._answers) for one in settings.providers]
        if inboxes and self.grids_are_sound:
            # A clearing of what is still to come cannot wait long.
            hurried = self._answers and self._span is not None and self._span[1] > datetime.now(UTC)
            receive_all(inboxes, inputs, self._validator, hurried=hurried)
        received = still_held(self._received, settings, warn)
        new = [entry for inbox in inboxes for entry in inbox.store_new(self._store, received)]
        self.new_files += len(new)
        for entry in (*received, *new):
            inputs.entries[entry.input].append(entry)
        for entries in inputs.entries.values():
            entries.sort()

    def _table(
        self, table: str, delivered: list[tuple[SourceRequest, Fetched]], intake: TableIntake, context: str
    ) -> list[Entry]:
        held = self._held(table)
        outcomes = [
            (request, fetched.file, fetched.faults or _table_entry(table, request, fetched, context))
            for request, fetched in delivered
        ]

        def arrivals() -> Iterator[Arrival]:
            """One at a time, so that only a batch of files is ever in memory."""
            seen = set(self._known)
            for request, _, entry in outcomes:
                if isinstance(entry, Entry) and entry.part not in seen:
                    seen.add(entry.part)
                    yield Arrival(entry, request.spec, self._bytes_of(entry))

        broken: dict[str, list[Problem]] = {}
        for entry, errors in intake.take_in(table, arrivals()):
            if errors:
                broken[entry.part] = errors
            else:
                self._known[entry.part] = entry
                self.new_files += 1

        files: dict[str, Entry] = {}  # by part: two patterns may match one file
        for request, file, outcome in outcomes:
            source = _source(request.spec)
            if isinstance(outcome, Entry) and outcome.part not in broken:
                entry = replace(self._known[outcome.part], source=source[0], holds_from=LONG_AGO, holds_to=FOREVER)
                if request.span and self._too_late(entry, request.span[0]):
                    held[source] = [*held[source], replace(entry, holds_from=request.span[0])]
                elif request.span:
                    held[source] = _with_reply(held[source], entry, *request.span)
                else:
                    files.setdefault(entry.part, entry)
                continue
            problems = broken[outcome.part] if isinstance(outcome, Entry) else outcome
            if request.span and table == "actuals" and all(p.code == "no_data" for p in problems):
                self.warnings += [replace(problem, severity="warning") for problem in problems]  # a quiet hour
            elif request.span:
                self._fail(problems, held[source])
            else:
                last_good = self._fail(problems, [entry for entry in held[source] if file in (None, entry.file)])
                files |= {entry.part: entry for entry in last_good}
        spanned = {_source(request.spec) for request, _ in delivered if request.span}
        return [*files.values(), *(entry for source in spanned for entry in held[source])]

    def _too_late(self, reply: Entry, start: int) -> bool:
        """A live reply issued just after the gate closure must not displace the forecasts that the window may see."""
        if not self._unattended or reply.input != "forecasts":
            return False
        (rows,) = Snapshot(self._store, ()).scan([reply], ["start", "end", "issued_at"])
        return bool((rows["issued_at"] > start - self._settings.gate_closure_minutes * MINUTE_US).any())

    def _conflicts(self, inputs: Snapshot, changed: set[Entry]) -> list[Entry]:
        """Looks again only at the span of the files that came or went."""
        changed = changed | {entry for entry in self._lost if entry.input in ("bids", CONFLICTS)}
        spans = [entry.span for entry in changed if entry.overlaps(LONG_AGO, FOREVER)]
        if not spans:
            return self._before[CONFLICTS]
        start, end = reach_of_withdrawals(inputs, min(span[0] for span in spans), max(span[1] for span in spans))
        kept = [piece for entry in self._before[CONFLICTS] for piece in entry.outside(start, end)]
        found = idle_bids(inputs.rows("bids", start, end, valid=None), self._settings.interval_minutes * MINUTE_US)
        if found.empty:
            return kept
        part = fingerprint(start, end, [(e.part, e.span) for e in inputs.entries["bids"] if e.overlaps(start, end)])
        self._store.write(CONFLICTS, part, as_part(found, CONFLICTS))
        first, last = int(found["start"].min()), int(found["end"].max())
        return [*kept, Entry(CONFLICTS, "", "", part, "", "", part, 0, len(found), first, last, start, end)]

    def _check_overrides(self, table: str, inputs: Snapshot) -> None:
        if table == "generators" and self._settings.transmission is None:
            return
        problems = _OVERRIDE_CHECKS[table](inputs, self._settings)
        self.warnings += [problem for problem in problems if problem.severity != "error"]
        if errors := [problem for problem in problems if problem.severity == "error"]:
            inputs.entries[table] = self._fail(errors, self._before[table])
            # The last good rows may not fit a changed grid either. Then the grid file's values are all that is left.
            if self._unattended and any(p.severity == "error" for p in _OVERRIDE_CHECKS[table](inputs, self._settings)):
                inputs.entries[table] = []
                self.degraded.append(f"The last good {table} table does not fit the grid, and was left out.")


def _source(spec: SourceSpec) -> tuple[str, str]:
    """Its path, and a fingerprint of how it is read."""
    return spec.path, fingerprint(spec.model_dump(exclude=_NOT_OF_READING, exclude_defaults=True))


def _table_entry(table: str, request: SourceRequest, fetched: Fetched, context: str) -> Entry:
    path, reading = _source(request.spec)
    # A URL that names its span has a new name for each window, and often the same reply.
    part = fingerprint(table, fetched.sha256, reading, context, path if request.span else fetched.file)
    return Entry(table, path, str(fetched.file), fetched.sha256, reading, context, part)


def _with_reply(held: list[Entry], reply: Entry, start: int, end: int) -> list[Entry]:
    """A URL's newest reply speaks for the span that was asked for, and for whatever it holds beyond."""
    end = max(end, reply.last_end)
    same = [entry for entry in held if entry.part == reply.part]
    if any(entry.holds_from <= start and entry.holds_to >= end for entry in same) and not any(
        entry.overlaps(start, end) for entry in held if entry not in same
    ):
        return held
    if not any(entry.overlaps(LONG_AGO, start) for entry in held):
        start = LONG_AGO
    return [*(piece for entry in held for piece in entry.outside(start, end)), replace(reply, holds_from=start)]
