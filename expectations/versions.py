"""Which of a bid's rows for one interval is its newest version."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol, TypeVar


class _Dated(Protocol):
    @property
    def issued_at(self) -> int: ...
    @property
    def document_created_at(self) -> datetime | None: ...
    @property
    def reason(self) -> str | None: ...


Dated = TypeVar("Dated", bound=_Dated)


def versions(rows: Sequence[Dated]) -> list[list[Dated]]:
    """The rows of each version, the newest first.

    A later issued_at makes a newer version. But a valid row of a document does away with those of older documents,
    whoever sent them and whenever they came.
    """
    if len(rows) == 1:
        return [[rows[0]]]
    created = [row.document_created_at.timestamp() if row.document_created_at else None for row in rows]
    latest = max((at for row, at in zip(rows, created, strict=True) if at and row.reason is None), default=0.0)
    found: dict[tuple[int, float], list[Dated]] = defaultdict(list)
    for row, at in zip(rows, created, strict=True):
        if at is None or at >= latest:
            found[row.issued_at, at or latest].append(row)
    return [found[key] for key in sorted(found, reverse=True)]
