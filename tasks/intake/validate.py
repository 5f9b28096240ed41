"""From the bytes of new files to validated parts in the store."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, astuple, dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from flexclear.data_lake import limits
from flexclear.data_lake.columns import constant, first_rows, group_numbers, rows_at, with_columns
from flexclear.data_lake.config.settings import FILE, TRANSMISSION, Settings
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.memory import SPLIT_IT, needing_memory
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, micros
from flexclear.data_lake.store.input_store import GRIDS, Entry, InputStore
from flexclear.data_lake.store.snapshot import Snapshot, as_part
from flexclear.expectations.buses import NetworkFacts, Networks
from flexclear.expectations.engine import Rule, RuleError, Validator
from flexclear.expectations.own import own_rules
from flexclear.expectations.verdicts import Findings, judge, ready_to_judge
from flexclear.tasks.grids.build import grid_injections
from flexclear.tasks.grids.by_name import as_network, bus_facts, numbered

if TYPE_CHECKING:
    from flexclear.data_lake.readers.tables.sender import Sender

# A suite takes as long on ten rows as on thousands, so small files are validated together. A long one is validated
# and stored in batches.
BATCH_ROWS = 2**18


@dataclass(frozen=True)
class Arrival:
    """A file that is new, or must be validated again. Its entry is complete but for what its rows tell."""

    entry: Entry
    spec: SourceSpec
    data: bytes


def fingerprint(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:24]


def warnings_of(entry: Entry) -> list[Problem]:
    return [Problem(*fields) for fields in json.loads(entry.warnings)]


def with_warnings(entry: Entry, warnings: Iterable[Problem]) -> Entry:
    return replace(entry, warnings=json.dumps([astuple(warning) for warning in warnings], default=int))


def take_in_grids(
    store: InputStore, arrivals: list[tuple[Entry, bytes]], settings: Settings, validator: Validator
) -> dict[str, tuple[Entry | None, list[Problem]]]:
    """By part, each grid's entry and errors. A faulty one is stored too: tables can still be checked against it."""
    if not arrivals:
        return {}
    from flexclear.data_lake.grids import read_grid
    from flexclear.expectations.grids import GridFile, check_grids

    outcomes: dict[str, tuple[Entry | None, list[Problem]]] = {}
    read, read_once = {}, cache(read_grid)  # several feeders may be parts of one file
    for entry, data in arrivals:
        try:
            head_bus = getattr(settings.networks[entry.source], "head_bus", None)
            tables = as_network(read_once(data, entry.file), entry.file, entry.source, head_bus)
            read[entry] = GridFile(tables, entry.file, feeder=entry.source != TRANSMISSION)
        except InputError as error:
            outcomes[entry.part] = None, list(error.problems)
    verdicts = check_grids(list(read.values()), validator)
    for (entry, grid), found in zip(read.items(), verdicts, strict=True):
        for name, rows in grid.tables.to_arrow().items():
            store.write(name, entry.part, rows)
        entry = with_warnings(replace(entry, rows=len(grid.tables.buses)), (p for p in found if p.severity != "error"))
        outcomes[entry.part] = entry, [problem for problem in found if problem.severity == "error"]
    return outcomes


class TableIntake:
    """Reads, validates and stores tables, against the grids of a snapshot."""

    def __init__(self, settings: Settings, grids: Snapshot, validator: Validator) -> None:
        self._settings, self._grids, self._validator = settings, grids, validator
        self.faulty_expectations: list[Problem] = []
        self._facts = cache(self._facts_of)

    @cached_property
    def _own(self) -> dict[str, list[Rule]]:
        rules, faults = own_rules(self._settings)
        self.faulty_expectations += faults
        return rules

    @cached_property
    def _networks(self) -> Networks:
        readable = {entry.source for entry in self._grids.entries[GRIDS]}
        return {name: self._facts(name) if name in readable else None for name in self._settings.networks}

    def facts_fingerprint(self, network: str) -> str:
        """Of all that a table's rows are held against in a network's grid."""
        facts = self._facts(network)
        buses = sorted(facts.buses), sorted(facts.outside), repr(vars(facts.names))
        return fingerprint(buses, sorted(facts.spread_kinds))

    def _facts_of(self, network: str) -> NetworkFacts:
        tables = self._grids.grid(network)
        firm = grid_injections(tables, feeder=network != TRANSMISSION)
        if network == TRANSMISSION:
            replaced = [feeder.pcc_bus for feeder in numbered(self._settings, tables).feeders]
            firm = firm[~(firm["bus"].isin(replaced) & (firm["kind"] == "load"))]
        weights = firm.groupby("kind")["weight"].sum()
        return replace(bus_facts(tables), spread_kinds=frozenset(weights.index[weights > 0]))

    def take_in(self, table: str, arrivals: Iterable[Arrival]) -> Iterator[tuple[Entry, list[Problem]]]:
        """Each file's entry and its errors. A file with errors is not stored."""
        batch: list[tuple[Entry, pd.DataFrame]] = []
        rows = 0
        for arrival in arrivals:
            try:
                entry, frame = self.read(table, arrival)
            except InputError as error:
                yield arrival.entry, list(error.problems)
                continue
            del arrival  # with its bytes
            if len(frame) > BATCH_ROWS:
                findings = Findings()
                yield self._store(table, entry, self._in_batches(table, frame, findings), findings)
            else:
                batch.append((entry, frame))
                rows += len(frame)
            del frame
            if rows > BATCH_ROWS:
                yield from self._validate(table, batch)
                batch, rows = [], 0
        if batch:
            yield from self._validate(table, batch)

    def read(self, table: str, arrival: Arrival, sender: "Sender | None" = None) -> tuple[Entry, pd.DataFrame]:
        from flexclear.data_lake.readers.any_format import read_table

        settings, name = self._settings, arrival.entry.file
        read = read_table(
            arrival.data,
            name,
            table,
            arrival.spec,
            timezone=settings.timezone,
            interval_minutes=settings.interval_minutes,
            currency=settings.currency,
            sender=sender,
        )
        frame = with_columns(read.frame, file=constant(name, len(read.frame)))
        if table != "energy":
            frame["end"] = frame["end"].fillna(frame["start"] + settings.interval)
        if table == "bids":
            crowd = frame.drop_duplicates(["provider", "bid_id", "start"])["start"].value_counts()
            if len(crowd):
                check_bid_count(int(crowd.iloc[0]), name)
        entry = replace(arrival.entry, understood=json.dumps(asdict(read.understood)))
        return with_warnings(entry, read.problems), frame

    def _validate(self, table: str, batch: list[tuple[Entry, pd.DataFrame]]) -> Iterator[tuple[Entry, list[Problem]]]:
        for entry, rows, findings in self._together(table, batch):
            yield self._store(table, entry, [rows], findings)

    def judged(
        self, table: str, batch: list[tuple[Entry, pd.DataFrame]]
    ) -> Iterator[tuple[Entry, pd.DataFrame, list[Problem]]]:
        """Each file's entry with its warnings, its rows with their verdicts, and its errors."""
        for entry, rows, findings in self._together(table, batch):
            yield _with_findings(entry, findings), rows, findings.errors

    def _together(
        self, table: str, batch: list[tuple[Entry, pd.DataFrame]]
    ) -> Iterator[tuple[Entry, pd.DataFrame, Findings]]:
        findings: dict[int, Findings] = defaultdict(Findings)
        with needing_memory(max(batch, key=lambda one: len(one[1]))[0].file, SPLIT_IT):
            frames = [with_columns(frame, origin=origin) for origin, (_, frame) in enumerate(batch)]
            rows = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
            rows = self._judge(table, ready_to_judge(table, rows), findings)
        positions = rows.groupby("origin").indices
        for origin, (entry, _) in enumerate(batch):
            yield entry, rows.iloc[positions.get(origin, [])].sort_values("start", kind="stable"), findings[origin]

    def _in_batches(self, table: str, frame: pd.DataFrame, findings: Findings) -> Iterator[pd.DataFrame]:
        """One file's rows with their verdicts, in order of time."""
        frame = ready_to_judge(table, with_columns(frame, origin=constant(0, len(frame), int)))
        order = frame["start"].array.argsort(kind="stable")
        for first in range(0, len(order), BATCH_ROWS):
            yield self._judge(table, rows_at(frame, order[first : first + BATCH_ROWS]), {0: findings})

    def _judge(self, table: str, rows: pd.DataFrame, findings: Mapping[int, Findings]) -> pd.DataFrame:
        try:
            return judge(table, rows, self._networks, self._own[table], self._validator, findings)
        except RuleError as error:
            if error.rule not in self._own[table]:
                raise
            self.faulty_expectations.append(Problem(str(error), FILE, code="settings"))
            return judge(table, rows, self._networks, [], self._validator, findings)

    def _store(
        self, table: str, entry: Entry, batches: Iterable[pd.DataFrame], findings: Findings
    ) -> tuple[Entry, list[Problem]]:
        """`findings` are complete once the last batch is given. With an error among them, nothing is stored."""
        contents = _Contents()

        def stored() -> Iterator[pa.Table]:
            for rows in batches:
                if not findings.errors:
                    contents.add(table, rows)
                    yield as_part(rows, table)
            if findings.errors:
                raise InputError(findings.errors)

        try:
            with needing_memory(entry.file, SPLIT_IT):
                self._grids.store.write_batches(table, entry.part, stored())
        except InputError:
            if not findings.errors:
                raise
            return entry, findings.errors
        return contents.described(_with_findings(entry, findings)), []


def _with_findings(entry: Entry, findings: Findings) -> Entry:
    return entry if findings.errors else with_warnings(entry, [*warnings_of(entry), *findings.problems])


def check_bid_count(count: int, file: str | None) -> None:
    if count > limits.MAX_BIDS_PER_INTERVAL:
        message = f"one interval has {count:,} bids, and the limit is {limits.MAX_BIDS_PER_INTERVAL:,}. Aggregate them."
        raise InputError(Problem(message, file, code="limit"))


class _Contents:
    """What lets a reader skip a file unopened."""

    def __init__(self) -> None:
        self._valid = self._rejected = 0
        self._series: set[tuple[str, ...]] | None = None
        self._spans: list[tuple[int, int]] = []

    def add(self, table: str, rows: pd.DataFrame) -> None:
        valid = rows["reason"].isna().to_numpy()
        self._valid += int(valid.sum())
        self._rejected += int((~valid).sum())
        if "p_mw" in rows:
            keys = rows_at(with_columns(rows, ["network", "bus", "kind"]), valid)
            series = keys.iloc[first_rows(group_numbers(keys))].astype(str)
            self._series = {*(self._series or ()), *series.itertuples(index=False, name=None)}
        # A generator or branch with no start holds always; a bid with none is a fault, of no time.
        times = rows[["start", "end"]]
        timed = times if table in ("generators", "branches") else times.dropna(subset="start")
        if len(timed):
            first = LONG_AGO if timed["start"].isna().any() else micros(timed["start"].min())
            self._spans.append((first, FOREVER if timed["end"].isna().any() else micros(timed["end"].max())))

    def described(self, entry: Entry) -> Entry:
        entry = replace(entry, rows=self._valid, rejected=self._rejected)
        if self._series is not None:
            entry = replace(entry, series=fingerprint(sorted(self._series)))
        if not (self._valid or self._rejected):
            return replace(entry, first_start=0, last_end=0)
        firsts, lasts = zip(*self._spans or [(LONG_AGO, FOREVER)], strict=True)
        return replace(entry, first_start=min(firsts), last_end=max(*lasts, min(firsts) + 1))
