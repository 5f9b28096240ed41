"""One provider's files, from its in/ to the archive, the receipts and the stored inputs.

`serve` and a clearing may both be at work on them. Neither waits while the other reads a file: each judges a batch by
itself, and keeps it only if the register is still as it found it.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from flexclear.data_lake import limits
from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.messages.provider_folder import NotDelivered, OpenFolder, ProviderFolder
from flexclear.data_lake.messages.receipts import receipt_bytes, receipt_name
from flexclear.data_lake.microseconds import instant
from flexclear.data_lake.schemas.journal_tables import RECEIPTS
from flexclear.data_lake.schemas.receipts import Receipt, shown_name
from flexclear.data_lake.store.additions import filled
from flexclear.data_lake.store.input_store import PARTS, Entry, InputStore
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.received import Archive, LostDelivery, Register, ScratchArchive, Seen, Stamp
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.engine import Validator
from flexclear.tasks.intake.inbox.arrivals import Listing, Taken, Unfinished, list_files, take
from flexclear.tasks.intake.inbox.judge import Case, Judge

BATCH_FILES = 50
BATCH_ROWS = 20_000
BATCH_BYTES = 2 * 2**20
_NAMED = 10  # of the files that were refused, or that wait


@dataclass
class Round:
    """What one look at the folder has left."""

    more: bool = False  # files that are ready
    unfinished: dict[str, tuple[Stamp, Unfinished]] = field(default_factory=dict)


class Inbox:
    """Unless it `answers`, it writes nothing anywhere."""

    def __init__(
        self,
        market: Path,
        settings: Settings,
        provider: ProviderSettings,
        warn: Callable[[Problem], None],
        *,
        answers: bool = True,
    ) -> None:
        self.provider, self._settings, self._warn, self._answers = provider, settings, warn, answers
        self._lake, self._folder = market / "lake", ProviderFolder(market, provider)
        self.archive = (Archive if answers else ScratchArchive)(self._lake, provider.name)

    def listing(self) -> Listing | None:
        """None if in/ cannot be listed, which `receive` explains."""
        with suppress(OSError), self._folder.incoming() as folder:
            return list_files(folder)
        return None

    def receive(self, inputs: Snapshot, validator: Validator) -> Round:
        """Judges and keeps the next batch of files."""
        judge = Judge(self._lake, self._settings, self.provider, inputs, validator)
        try:
            with self._folder.incoming(create=self._answers) as folder:
                return self._receive(folder, judge)
        except OSError as error:
            if self._answers or not isinstance(error, FileNotFoundError):  # the first run makes it
                self.warning(f"the folder cannot be read: {error.strerror}. What was received before stands.")
            return Round()

    def close_behind(self, looked_at: int) -> None:
        """A file that a clearing has gone without must not later be said to have been in time for it."""
        with self.archive.changing() as register:
            register.floor = max(register.floor, looked_at)

    def answer(self) -> bool:
        """Sends the receipts that are due. False if some could not be written."""
        if not self._answers:
            return True
        with self.archive.changing() as register:
            sent, stuck = [], []
            for position, at in enumerate(register.unsent):
                with suppress(LostDelivery):
                    receipt = self.archive.record(at).receipt
                    if self._deliver(receipt, superseded=register.seen.get(receipt.file, _NEVER).received_at > at):
                        sent.append(receipt)
                    else:
                        stuck.append(at)
                if len(stuck) >= BATCH_FILES:
                    stuck += register.unsent[position + 1 :]
                    break
            self._journal(sent)
            register.unsent = stuck
        return not stuck

    def store_new(self, store: InputStore, held: Iterable[Entry]) -> list[Entry]:
        """Writes a part for each file that is in the archive and not among `held`, and gives their entries."""
        stored = {entry.received_at for entry in held if entry.provider == self.provider.name}
        entries = []
        for at in sorted(self.archive.with_rows() - stored):
            try:
                if entry := self.archive.record(at).entry:
                    schema = PARTS[entry.input].arrow_schema
                    store.write(entry.input, entry.part, filled(self.archive.rows(at), schema).drop_columns("part"))
                    entries.append(entry)
            except LostDelivery as error:
                self._warn(Problem(str(error), code="damaged_input", severity="warning"))
        return entries

    def warn_of_refusals(self) -> None:
        """Of the files that are still there."""
        refused = [(name, seen.refusal) for name, seen in self.archive.register().seen.items() if seen.refusal]
        for name, refusal in refused[-_NAMED:]:
            self.warning(refusal, name, "refused_file")
        if len(refused) > _NAMED:
            self.warning(f"{len(refused) - _NAMED:,} more files were refused. See the view receipts.")

    def warn_of_waiting(self, left: Round) -> None:
        for name in list(left.unfinished)[:_NAMED]:
            self.warning("the file is still being written, and will count from when it is whole.", name, "half_written")
        if left.more:
            self.warning("it holds more new files than a clearing waits for. The rest count from now, once answered.")

    def warning(self, message: str, name: str | None = None, code: str = "provider_folder") -> None:
        file = self.provider.source.path + (f"/{shown_name(name)}" if name else "")
        self._warn(Problem(message, file, code=code, severity="warning"))

    def _receive(self, folder: OpenFolder, judge: Judge) -> Round:
        register, listing = self.archive.register(), list_files(folder)
        found, home = (register.last, register.floor), [listing.inode, *self.archive.home()]
        register.move_to(home)
        if not listing.complete:
            self.warning(f"it holds over {limits.MAX_FILES_IN_FOLDER:,} files, so new ones may be missed. Delete some.")
        left, cases, unchanged = self._next_batch(folder, listing, register, judge)
        deliveries = judge.verdicts(cases, self.archive, register)
        with self.archive.changing() as register:
            if (register.last, register.floor) != found:
                return replace(left, more=True)
            register.move_to(home)
            for name, seen in unchanged.items():
                if register.seen.get(name, _NEVER).stamp and seen.received_at not in register.unsent:
                    register.unsent.append(seen.received_at)  # its sender may have cleared out/, and be waiting
                register.seen[name] = seen
            self.archive.keep(register, deliveries)
            if listing.complete and not (left.more or left.unfinished):  # or one of these may be a renamed file
                register.seen = {name: seen for name, seen in register.seen.items() if name in listing.stamps}
        for receipt in (delivery.record.receipt for delivery in deliveries):
            if not receipt.refused and (rejected := sum(not line.accepted for line in receipt.lines)):
                first = next(line for line in receipt.lines if not line.accepted)
                count = f"{rejected:,} of {len(receipt.lines):,} rows"
                self.warning(f"not accepted: {count}. Row {first.row}: {first.reason}", receipt.file, "not_accepted")
        return left

    def _next_batch(
        self, folder: OpenFolder, listing: Listing, register: Register, judge: Judge
    ) -> tuple[Round, list[Case], dict[str, Seen]]:
        """What is left, the files to judge, and those that only look new."""
        left, unchanged = Round(), {}
        cases: list[Case] = []
        writings = {seen.stamp[:3]: seen for seen in register.seen.values() if seen.stamp and seen.sha256}
        at, rows, size = max(register.last, register.floor), 0, 0
        for name, stamp in listing.changed(register):
            if len(cases) >= BATCH_FILES or rows >= BATCH_ROWS or size >= BATCH_BYTES:
                left.more = True
                break
            if isinstance(taken := take(folder, name, stamp), Unfinished):
                left.unfinished[name] = stamp, taken
                if taken.wait_seconds is None:
                    continue
                break  # a cancellation must not overtake its bid
            if _only_looks_new(taken, register, is_next=not cases):
                unchanged[name] = register.seen[name]._replace(stamp=stamp)
                continue
            now = time.time_ns()
            at = max(at + 1, min(stamp.changed_ns or now, now) // 1000)
            if repeats := self._answer_before(taken, writings.get(stamp[:3])):
                cases.append(replace(judge.open(replace(taken, data=None), at), repeats=repeats))
                continue
            if taken.data is not None and (beyond := _beyond_quota(register, at, len(cases), rows, size)):
                taken = Taken(name, stamp, refusal=beyond)
            cases.append(case := judge.open(taken, at))
            rows, size = rows + (0 if case.rows is None else len(case.rows)), size + len(taken.data or b"")
        return left, cases, unchanged

    def _answer_before(self, taken: Taken, same_writing: Seen | None) -> Receipt | None:
        """The receipt of a file that has only been renamed."""
        if same_writing and same_writing.sha256 == taken.sha256:
            with suppress(LostDelivery):
                return self.archive.record(same_writing.received_at).receipt
        return None

    def _deliver(self, receipt: Receipt, *, superseded: bool) -> bool:
        """One that is `superseded` must not take the place of the receipt of a newer file of its name."""
        name = receipt_name(receipt.file, self.provider)
        try:
            if not superseded:
                self._folder.write("receipts", name, receipt_bytes(receipt, self._settings, self.provider))
        except NotDelivered as error:
            message = f"{shown_name(str(error))} The file counts all the same, and its receipt will be tried again."
            self._warn(Problem(message, code="receipt_not_sent", severity="warning"))
            return False
        return True

    def _journal(self, receipts: list[Receipt]) -> None:
        """Those of a writer that was killed may be there already."""
        if not receipts:
            return
        journal, times = Journal(self._lake, RECEIPTS), [receipt.received_at for receipt in receipts]
        stored = journal.read(instant(min(times)), instant(max(times) + 1)).group_by(["provider", "received_at"])
        known = {
            row["received_at"] for row in stored.aggregate([]).to_pylist() if row["provider"] == self.provider.name
        }
        now = datetime.now(UTC)
        journal.append([row for one in receipts if instant(one.received_at) not in known for row in one.rows(now)])


_NEVER = Seen(None, "", 0, None)


def _only_looks_new(taken: Taken, register: Register, *, is_next: bool) -> bool:
    """The same bytes, written anew, are news if anything has come between: they may restore a withdrawn bid."""
    if (seen := register.seen.get(taken.name)) is None:
        return False
    untouched = seen.stamp is not None and seen.stamp.is_same_writing(taken.stamp)
    if taken.data is None:  # a backup may have linked to it
        return untouched or seen.stamp is None
    repeated = is_next and register.clean == taken.name
    return seen.sha256 == taken.sha256 and (untouched or seen.stamp is None or repeated)


def _beyond_quota(register: Register, at: int, files: int, rows: int, size: int) -> str | None:
    """`files`, `rows` and `size` are of the batch so far."""
    register.begin_day(at)
    for used, limit, what in (
        (register.files_today + files, limits.MAX_FILES_A_DAY, "files"),
        (register.rows_today + rows, limits.MAX_ROWS_A_DAY, "rows"),
        (register.bytes_today + size, limits.MAX_BYTES_A_DAY, "bytes"),
    ):
        if used >= limit:
            return f"You have reached the limit of {limit:,} {what} a day. Send it again after midnight UTC."
    return None
