"""What is written down of each file that arrived, and the running account of them. Times are microseconds."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple, Self

from flexclear.data_lake.microseconds import DAY_US
from flexclear.data_lake.schemas.input_tables import BIDS
from flexclear.data_lake.schemas.receipts import Receipt, ReceiptLine
from flexclear.data_lake.store.input_store import Entry


class Stamp(NamedTuple):
    """What tells one state of a file from another, unread. A provider can set `modified_ns`, but not `changed_ns`."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int

    def is_same_writing(self, other: "Stamp") -> bool:
        """Renaming a file, or changing its permissions, moves only `changed_ns`."""
        return self[:3] == other[:3]


class Seen(NamedTuple):
    """The last file of some name that was answered."""

    stamp: Stamp | None  # None once the folder has been copied, which changes them all
    sha256: str
    received_at: int
    refusal: str | None  # why nothing was read from it


class OpenBids(NamedTuple):
    """A file with bids for intervals that are not yet over."""

    received_at: int
    first_start: int
    last_end: int
    rows: int


@dataclass(frozen=True)
class Record:
    receipt: Receipt
    stamp: Stamp
    entry: Entry | None = None  # if it has rows to store

    def to_json(self) -> bytes:
        receipt = vars(self.receipt) | {"lines": [vars(line) for line in self.receipt.lines]}
        return json.dumps(
            {"receipt": receipt, "stamp": self.stamp, "entry": self.entry and asdict(self.entry)}
        ).encode()

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        stored = json.loads(data)
        lines = tuple(ReceiptLine(**_known(ReceiptLine, line)) for line in stored["receipt"]["lines"])
        receipt = Receipt(**_known(Receipt, stored["receipt"] | {"lines": lines}))
        return cls(receipt, Stamp(*stored["stamp"]), stored["entry"] and Entry(**_known(Entry, stored["entry"])))


@dataclass
class Register:
    """But for `floor`, it can be made again from the records."""

    home: list[int] = field(default_factory=list)  # which copy of the market's folder the stamps are of
    seen: dict[str, Seen] = field(default_factory=dict)  # by name
    last: int = 0  # when the latest file arrived
    floor: int = 0  # when a clearing last looked: a file that it did not take counts from no earlier
    unsent: list[int] = field(default_factory=list)  # the receipts that are still to go out
    open_bids: list[OpenBids] = field(default_factory=list)
    clean: str = ""  # the name of the latest file, if all of it was accepted
    files_today: int = 0  # on the UTC day of `last`
    rows_today: int = 0
    bytes_today: int = 0

    def begin_day(self, at: int) -> None:
        if at // DAY_US != self.last // DAY_US:
            self.files_today = self.rows_today = self.bytes_today = 0

    def add(self, record: Record) -> None:
        receipt, entry, at = record.receipt, record.entry, record.receipt.received_at
        refusal = receipt.lines[0].reason if receipt.refused else None
        self.begin_day(at)
        self.last, self.seen[receipt.file] = at, Seen(record.stamp, receipt.sha256, at, refusal)
        self.clean = receipt.file if all(line.accepted for line in receipt.lines) else ""
        self.unsent.append(at)
        self.bytes_today += record.stamp.size if receipt.sha256 else 0
        self.open_bids = [held for held in self.open_bids if held.last_end > at]
        if entry:
            self.files_today += 1
            self.rows_today += entry.rows + entry.rejected
            if entry.input == BIDS.name:
                self.open_bids.append(OpenBids(at, entry.first_start, entry.last_end, entry.rows + entry.rejected))

    def move_to(self, home: list[int]) -> None:
        if home != self.home:
            self.home, self.seen = home, {name: seen._replace(stamp=None) for name, seen in self.seen.items()}

    def to_json(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        register = cls(**_known(cls, json.loads(data)))
        register.seen = {name: Seen(one[0] and Stamp(*one[0]), *one[1:]) for name, one in register.seen.items()}
        register.open_bids = [OpenBids(*held) for held in register.open_bids]
        return register


def _known(kind: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """Without what a later release has added."""
    return {one.name: stored[one.name] for one in fields(kind) if one.name in stored}
