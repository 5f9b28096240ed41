"""The verdict on a provider's file. It is given once, as the file arrives, so that its receipt stays true."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from flexclear.data_lake import limits
from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.decoding.messages import beyond_limit
from flexclear.data_lake.errors import FlexclearError, InputError, Problem
from flexclear.data_lake.memory import LARGER_MACHINE, needing_memory
from flexclear.data_lake.messages.orders import Order, orders_of
from flexclear.data_lake.messages.receipts import document_facts
from flexclear.data_lake.microseconds import DAY_US, FOREVER, LONG_AGO, instant
from flexclear.data_lake.schemas.input_tables import BIDS, ENERGY, METERS, RESPONSES
from flexclear.data_lake.schemas.journal_tables import ORDERS
from flexclear.data_lake.schemas.receipts import Receipt, ReceiptLine, shown_name
from flexclear.data_lake.sources.source_files import ends_mid_line
from flexclear.data_lake.store.additions import filled
from flexclear.data_lake.store.input_store import PARTS, Entry
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.received import Archive, Delivery, LostDelivery, Record, Register
from flexclear.data_lake.store.snapshot import Snapshot, as_frame, as_part, in_micros, records
from flexclear.expectations.engine import LISTED_ROWS, Validator
from flexclear.tasks.intake.inbox import energy_rules, market_rules
from flexclear.tasks.intake.inbox.arrivals import Taken
from flexclear.tasks.intake.inbox.reading_rules import note_doubtful
from flexclear.tasks.intake.inbox.wording import refusal_lines, row_lines
from flexclear.tasks.intake.validate import Arrival, TableIntake, fingerprint, warnings_of, with_warnings

_ANSWERABLE_US = DAY_US  # after its interval began
_USUALLY_READ_US = 3 * DAY_US  # a meter, after an order
_OF_EARLIER_BIDS = (
    "provider",
    "bid_id",
    "start",
    "end",
    "quantity_mw",
    "reason",
    "document_created_at",
    "issued_at",
    "withdrawn_as",
    "file",
)
_RENAMED = "This file was answered before under another name, and renaming it has changed nothing."
_CUT_SHORT = "the file has no line ending after this row. If it was cut short, send it again."


@dataclass
class Case:
    """A file on its way to a verdict."""

    taken: Taken
    entry: Entry
    rows: pd.DataFrame | None = None
    errors: Sequence[Problem] = ()
    document: dict[str, str] = field(default_factory=dict)
    repeats: Receipt | None = None  # that of a file which has only been renamed

    @contextmanager
    def contained(self) -> Iterator[None]:
        """Whatever a file's content does to the code that reads it, it costs only that file."""
        try:
            with needing_memory(self.entry.file, LARGER_MACHINE):
                yield
        except InputError as error:
            self.rows, self.errors = None, error.problems
        except FlexclearError:  # the lake's fault or the machine's, so the file waits
            raise
        except Exception:
            logging.getLogger("flexclear").warning("%s could not be read.", self.entry.file, exc_info=True)
            self.rows, self.errors = None, [Problem("the file could not be read. Send it in another form.")]


class Judge:
    """`inputs` are the grids, and the bids that the operator has entered."""

    def __init__(
        self, lake: Path, settings: Settings, provider: ProviderSettings, inputs: Snapshot, validator: Validator
    ) -> None:
        self._lake, self._settings, self._provider, self._inputs = lake, settings, provider, inputs
        self._intake = TableIntake(settings, inputs, validator)

    def open(self, taken: Taken, arrived: int) -> Case:
        """Reads a file, as of the time from which it counts."""
        provider, spec = self._provider, self._provider.source
        file, part = f"{spec.path}/{shown_name(taken.name)}", fingerprint(provider.name, arrived, taken.sha256)
        case = Case(taken, Entry("", spec.path, file, taken.sha256, "", "", part))
        case.entry = replace(case.entry, provider=provider.name, received_at=arrived)
        if taken.data is None:
            case.errors = [Problem(str(taken.refusal), code="unreadable")]
            return case
        from flexclear.data_lake.readers.any_format import table_held
        from flexclear.data_lake.readers.tables.sender import Sender

        rivals = (one for one in self._settings.providers if one.name != provider.name)
        others = frozenset(name for one in rivals for name in (one.name, one.eic) if name)
        sender = Sender(provider.name, instant(arrived), provider.eic, others)
        with case.contained(), limits.applying(limits.OF_A_PROVIDER):
            case.document = document_facts(taken.data)
            case.entry = replace(case.entry, input=table_held(taken.data, shown_name(taken.name), spec))
            case.entry, case.rows = self._intake.read(case.entry.input, Arrival(case.entry, spec, taken.data), sender)
            if len(case.rows) > limits.OF_A_PROVIDER.rows:
                raise beyond_limit(limits.OF_A_PROVIDER.rows, "rows", file)
        return case

    def verdicts(self, cases: Sequence[Case], archive: Archive, register: Register) -> list[Delivery]:
        """`cases` are in the order of their arrival. Each is added to `register`, on which the next depends."""
        tables = defaultdict(list)
        for case in cases:
            if case.rows is not None:
                tables[case.entry.input].append(case)
        for table, own in tables.items():
            self._validate(table, own)
        deliveries: list[Delivery] = []
        at_hand: dict[int, pa.Table] = {}
        for case in cases:
            lines: tuple[ReceiptLine, ...] = ()
            rows, at = None, case.entry.received_at
            with case.contained():
                if case.rows is not None:
                    rows, lines = self._apply_rules(case, _Earlier(archive, register, at_hand))
            if rows is not None:
                at_hand[at] = rows
            name, held = case.taken.name, case.entry.input or None
            receipt = Receipt(self._provider.name, name, case.taken.sha256, at, held, lines, document=case.document)
            if case.repeats:
                receipt = _repeated(case.repeats, name, at)
            elif case.errors:
                receipt = replace(receipt, lines=refusal_lines(case.errors), refused=True)
            record = Record(receipt, case.taken.stamp, None if rows is None else case.entry)
            register.add(record)
            deliveries.append(Delivery(record, case.taken.data, rows))
        return deliveries

    def _validate(self, table: str, cases: list[Case]) -> None:
        """Together, since a suite takes as long on one small file as on many."""
        try:
            judged = list(self._intake.judged(table, [(case.entry, case.rows) for case in cases]))
        except Exception:
            for case in cases:  # to find the one that is to blame
                with case.contained():
                    ((case.entry, case.rows, case.errors),) = self._intake.judged(table, [(case.entry, case.rows)])
        else:
            for case, outcome in zip(cases, judged, strict=True):
                case.entry, case.rows, case.errors = outcome
        for case in cases:
            case.rows = None if case.errors else case.rows

    def _apply_rules(self, case: Case, earlier: "_Earlier") -> tuple[pa.Table | None, tuple[ReceiptLine, ...]]:
        table, arrived, settings = case.entry.input, case.entry.received_at, self._settings
        rows = as_frame(in_micros(as_part(case.rows, table))).astype({"reason": object, "code": object})
        rows = rows.assign(note=None)
        if table == BIDS.name and len(rows):
            market_rules.reject_contradictions(rows, settings)
            market_rules.reject_late(rows, arrived, settings)
            market_rules.reject_unusable(rows, settings, self._provider)
            market_rules.note_broken_groups(rows)
            self._against_earlier_bids(rows, earlier)
        elif table == RESPONSES.name:
            market_rules.reject_unasked(rows, self._orders_since(arrived - _ANSWERABLE_US), arrived)
        elif table == ENERGY.name and len(rows):
            energy_rules.judge_limits(rows, arrived, settings)
        elif table == METERS.name and len(rows):
            note_doubtful(rows, self._orders_since(arrived - _USUALLY_READ_US), arrived)

        warnings = warnings_of(case.entry)
        cut = []
        if len(rows) and ends_mid_line(case.taken.data or b""):
            cut = [Problem(_CUT_SHORT, row=int(rows["row"].max()))]
        lines = row_lines(rows, [*warnings, *cut], settings.timezone)
        if rows.empty:
            return None, lines
        noted = records(rows[rows["note"].notna() & rows["code"].isna()].head(LISTED_ROWS))
        warnings += [Problem(f'bid "{one.bid_id}": {one.note}', one.file, one.row, "late", "warning") for one in noted]
        part = as_part(rows.assign(code=rows["code"].where(rows["reason"].notna(), None)), table)
        # The file can never be taken away, so rows of no time must not make it bear on every interval.
        timed = rows[(rows["start"] > LONG_AGO) & (rows["end"] < FOREVER)]
        first, last = (timed["start"].min(), timed["end"].max()) if len(timed) else (arrived, arrived + DAY_US)
        valid = int(rows["reason"].isna().sum())
        entry = replace(case.entry, rows=valid, rejected=len(rows) - valid)
        entry = replace(entry, first_start=int(first), last_end=int(max(last, first + 1)))
        if table == ENERGY.name:
            entry = energy_rules.described(entry, rows)
        case.entry = with_warnings(entry, warnings if valid else ())
        return part, lines

    def _orders_since(self, since: int) -> list[Order]:
        rows = Journal(self._lake, ORDERS).read(instant(since)).to_pylist()
        return orders_of(row for row in rows if row["provider"] == self._provider.name)

    def _against_earlier_bids(self, rows: pd.DataFrame, earlier: "_Earlier") -> None:
        timed = rows[rows["start"] > LONG_AGO]
        if timed.empty:
            return
        start, end = int(timed["start"].min()), int(timed["end"].max())
        held = earlier.bids(start, end)
        market_rules.check_crowding(rows, held, self._settings)
        market_rules.note_superseded(rows, held)
        market_rules.note_stopping_short(rows, earlier.bids(start, end + 1), self._settings)
        if (rows["quantity_mw"] == 0).any():
            entered = self._inputs.rows(BIDS.name, start, end)
            columns = ["bid_id", "start", "end", "quantity_mw", "reason"]
            sent = [held[columns], entered.loc[entered["provider"] == self._provider.name, columns]]
            market_rules.note_unmatched(rows, pd.concat([one for one in sent if len(one)] or sent[:1]))


@dataclass(frozen=True)
class _Earlier:
    """What the provider has sent before."""

    archive: Archive
    register: Register
    at_hand: dict[int, pa.Table]  # by when they arrived

    def bids(self, start: int, end: int) -> pd.DataFrame:
        schema = PARTS[BIDS.name].arrow_schema
        schema = pa.schema(map(schema.field, _OF_EARLIER_BIDS))
        pieces = [schema.empty_table()]
        for at, first, last, _ in self.register.open_bids:
            if first < end and start < last:
                with suppress(LostDelivery):
                    if at not in self.at_hand:
                        self.at_hand[at] = filled(self.archive.rows(at), schema)
                    pieces.append(filled(self.at_hand[at], schema))
        return as_frame(in_micros(pa.concat_tables(pieces)))


def _repeated(receipt: Receipt, name: str, at: int) -> Receipt:
    first, *rest = receipt.lines
    reason = f"{first.reason.removesuffix(_RENAMED).strip()} {_RENAMED}".strip()
    return replace(receipt, file=name, received_at=at, lines=(replace(first, reason=reason), *rest))
