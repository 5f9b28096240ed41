"""What a provider is told of a file that it sent."""

from dataclasses import dataclass, field
from datetime import datetime

from flexclear.data_lake.microseconds import instant
from flexclear.data_lake.schemas.table import Row


@dataclass(frozen=True)
class ReceiptLine:
    row: int | None  # None: the whole file
    bid_id: str | None
    accepted: bool
    reason: str = ""  # why not, or a warning
    code: str = ""  # the kind of reason


@dataclass(frozen=True)
class Receipt:
    """No two of one provider have the same `received_at`."""

    provider: str
    file: str  # its name in the provider's in/
    sha256: str  # empty if it was not read
    received_at: int  # in microseconds
    input: str | None  # the table that it held
    lines: tuple[ReceiptLine, ...]
    refused: bool = False  # nothing was read from it, and the lines say why
    document: dict[str, str] = field(default_factory=dict)  # what a market document calls itself

    def rows(self, sent_at: datetime) -> list[Row]:
        """For the journal."""
        head = {
            "provider": self.provider,
            "file": shown_name(self.file),
            "sha256": self.sha256 or None,
            "received_at": instant(self.received_at),
            "sent_at": sent_at,
            "input": self.input,
        }
        return [
            head | {"row": line.row, "bid_id": line.bid_id, "accepted": line.accepted, "reason": line.reason or None}
            for line in self.lines
        ]


def shown_name(name: str) -> str:
    """A file's name may hold anything, even bytes that are no text."""
    return "".join(character if character.isprintable() else "?" for character in name)
