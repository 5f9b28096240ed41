"""The rows of the generators and branches tables, and which of them are in force in an interval."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import ClassVar, Generic, TypeVar

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, slices
from flexclear.data_lake.store.snapshot import Snapshot, records


@dataclass(frozen=True, kw_only=True)
class _Override:
    """A change to the grid file. What is None stays as it was. Times are microseconds."""

    start: int = LONG_AGO
    end: int = FOREVER
    issued_at: int = LONG_AGO
    file: str | None = None
    row: int | None = None

    @property
    def precedence(self) -> tuple[bool, int, int, int, str, int]:
        """A row for a stated time beats a standing one, then a newer beats an older, then a shorter beats a longer."""
        timed = self.start > LONG_AGO or self.end < FOREVER
        return timed, self.issued_at, self.start - self.end, self.start, self.file or "", self.row or 0


@dataclass(frozen=True)
class GeneratorOverride(_Override):
    """A row of the generators table."""

    table: ClassVar[str] = "generators"

    generator: str
    bus: int | None = None
    p_min_mw: float | None = None
    p_max_mw: float | None = None
    price: float | None = None
    ramp_up_mw_per_h: float | None = None
    ramp_down_mw_per_h: float | None = None
    initial_mw: float | None = None
    schedule_mw: float | None = None
    in_service: bool | None = None
    kind: str | None = None
    parked_min_mw: float | None = None
    parked_max_mw: float | None = None

    @property
    def is_outage(self) -> bool:
        """A maximum of 0 is one too, unless the row gives a minimum."""
        return self.in_service is False or (self.p_max_mw == 0 and not self.p_min_mw)

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """The least and most that it gives for while the unit runs."""
        if not self.is_outage:
            return self.p_min_mw, self.p_max_mw
        return (self.parked_min_mw, self.parked_max_mw) if self.parked_max_mw != 0 else (None, None)

    @property
    def element(self) -> Hashable:
        return self.generator

    @property
    def changes(self) -> dict[str, float]:
        """By column, the values that it gives."""
        return _given(
            bus=self.bus,
            p_min_mw=self.p_min_mw,
            p_max_mw=self.p_max_mw,
            ramp_up_mw_per_h=self.ramp_up_mw_per_h,
            ramp_down_mw_per_h=self.ramp_down_mw_per_h,
            price=self.price,
            initial_mw=self.initial_mw,
            schedule_mw=self.schedule_mw,
            in_service=False if self.is_outage else self.in_service,
        )


@dataclass(frozen=True)
class BranchOverride(_Override):
    """A row of the branches table. A rating of 0 is no limit."""

    table: ClassVar[str] = "branches"

    from_bus: int
    to_bus: int
    circuit: int | None = None
    rating_mva: float | None = None
    in_service: bool | None = None
    network: str | None = field(default=None, kw_only=True)

    @property
    def element(self) -> Hashable:
        return self.network, min(self.from_bus, self.to_bus), max(self.from_bus, self.to_bus), self.circuit or 1

    @property
    def changes(self) -> dict[str, float]:
        """By column, the values that it gives."""
        return _given(rating_mva=self.rating_mva, in_service=self.in_service)


def _given(**cells: float | None) -> dict[str, float]:
    return {column: value for column, value in cells.items() if value is not None}


Override = TypeVar("Override", GeneratorOverride, BranchOverride)


def units_meant(inputs: Snapshot, written: Iterable[str]) -> dict[str, str]:
    """For each name in the generators table, what results call that unit. One that is new, or unclear, stays."""
    tables = inputs.grid(TRANSMISSION)
    own = set(tables.generators["generator"])
    found = {name: [] if name in own else tables.unit_names.find(name) for name in written}
    if any(found.values()) and not tables.has_held_units:
        # In these formats a row with a bus and a name that is not G1, G2, … has always added a unit.
        for rows in inputs.scan(inputs.entries["generators"], ["start", "end", "generator", "bus"]):
            found |= {name: [] for name in rows["generator"][rows["bus"].notna()] if name in found}
    return {name: units[0] if len(units) == 1 else name for name, units in found.items()}


class OverrideBook(Generic[Override]):
    """One table's rows within a span. A row that covers part of an interval holds for all of it."""

    def __init__(
        self, inputs: Snapshot, kind: type[Override], interval_us: int, start: int = LONG_AGO, end: int = FOREVER
    ) -> None:
        frame = inputs.rows(kind.table, start, end)
        if "generator" in frame and len(frame):
            frame["generator"] = frame["generator"].map(units_meant(inputs, frame["generator"].unique()))
        frame["start"] = frame["start"].where(frame["start"] == LONG_AGO, frame["start"] // interval_us * interval_us)
        frame["end"] = frame["end"].where(frame["end"] == FOREVER, -(-frame["end"] // interval_us) * interval_us)
        rows = (kind(**cells._asdict()) for cells in records(frame[[column.name for column in fields(kind)]]))
        self.rows: list[Override] = sorted(rows, key=lambda row: row.precedence)
        self._times = np.array([(row.start, row.end, row.issued_at) for row in self.rows], np.int64).reshape(-1, 3).T

    def in_force(self, start: int, known_at: int) -> tuple[Override, ...]:
        """The rows for the interval at `start`, in rising precedence."""
        if not self.rows:
            return ()
        starts, ends, issued = self._times
        found = np.flatnonzero((starts <= start) & (start < ends) & (issued <= known_at))
        return _newest([self.rows[at] for at in found])

    def by_element(self) -> dict[Hashable, list[Override]]:
        """The rows of each generator or branch."""
        grouped = defaultdict(list)
        for row in self.rows:
            grouped[row.element].append(row)
        return grouped


def in_force_together(rows: Sequence[Override]) -> Iterator[tuple[Override, ...]]:
    """Each set of these rows that is in force at some time."""
    for _, _, covering in slices((row.start, row.end) for row in rows):
        yield _newest([rows[at] for at in covering])


def _newest(rows: Sequence[Override]) -> tuple[Override, ...]:
    """Without the rows of which there is a newer version."""
    latest = {(row.element, row.start, row.end): row.issued_at for row in rows}
    return tuple(row for row in rows if latest[row.element, row.start, row.end] == row.issued_at)
