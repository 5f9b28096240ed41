"""What one interval makes of valid bids: trimming to the forecast, and what follows for their groups."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from flexclear.data_lake.schemas.input_tables import GROUP_COLUMNS

Row = Any  # a named tuple of the bids table's columns, with file and row
Available = Callable[[str, int, str], float]  # MW of a kind (load, pv, wind) at a network's bus
_ROUNDING_MW = 1e-9


@dataclass(frozen=True)
class Admission:
    admitted: list[tuple[Row, float]]  # with its MW after trimming, which may be 0
    rejected: list[tuple[Row, str, str]]  # with the reason and its code


def backing(row: Row) -> str | None:
    """The kind of firm power that a bid gives up, and so cannot exceed."""
    if row.kind in ("pv", "wind"):
        return str(row.kind)
    return "load" if row.kind == "dr" and row.direction == "turn_down" else None


def trim_reason(row: Row, available: Available) -> str:
    kind = str(backing(row))
    mw = max(available(row.network, row.bus, kind), 0.0)
    return f"bus {row.bus} has {mw:g} MW of {kind} forecast, which goes to its cheapest bids first"


def admit(offers: Sequence[Row], out: Iterable[Row], available: Available) -> Admission:
    """`out` are the bids of the interval that were rejected already, and may take their groups with them."""
    rejected = list(_misshapen_groups(offers))
    gone = [*out, *(row for row, _, _ in rejected)]
    while True:
        dropped = {id(row) for row in gone}
        standing = [row for row in offers if id(row) not in dropped]
        # One cause at a time, since each rejection frees power for the dearer bids at its bus.
        fresh = list(_fall_with(gone, standing))
        if not fresh:
            mw, fresh = _trim(standing, available)
            if not fresh:
                return Admission([(row, mw.get(id(row), row.quantity_mw)) for row in standing], rejected)
        rejected += fresh
        gone += [row for row, _, _ in fresh]


def _misshapen_groups(offers: Sequence[Row]) -> Iterator[tuple[Row, str, str]]:
    groups = defaultdict(list)
    for row in offers:
        for column in GROUP_COLUMNS:
            if name := getattr(row, column):
                groups[column, row.provider, name].append(row)
    found: dict[int, tuple[Row, str]] = {}
    for (column, _, name), rows in groups.items():
        group = f'its {column.replace("_", " ")} "{name}"'
        if len({row.network for row in rows}) > 1:
            found |= {id(row): (row, f"{group} spans networks. A group must lie within one.") for row in rows}
        elif column == "multipart_group" and len({row.direction for row in rows}) > 1:
            found |= {id(row): (row, f"{group} has steps in both directions. Give each its own group.") for row in rows}
    for row, reason in found.values():
        yield row, reason, "broken_group"


def _fall_with(gone: Sequence[Row], standing: Sequence[Row]) -> Iterator[tuple[Row, str, str]]:
    """An inclusive group falls whole, and a multipart group from the lost step up. An exclusive group goes on."""
    inclusive = {(row.provider, row.inclusive_group): row for row in reversed(gone) if row.inclusive_group}
    steps = defaultdict(list)
    for row in gone:
        if row.multipart_group:
            steps[row.provider, row.multipart_group].append(row)
    for row in standing if inclusive or steps else ():
        lost = steps.get((row.provider, row.multipart_group), ())
        if other := inclusive.get((row.provider, row.inclusive_group)):
            reason = f'its inclusive group "{row.inclusive_group}" cannot be taken without bid "{other.bid_id}"'
            yield row, f"{reason}, which was left out.", "broken_group"
        elif other := next((step for step in lost if step.price is None or step.price < row.price), None):
            reason = f'its multipart group "{row.multipart_group}" must first take step "{other.bid_id}" in full'
            yield row, f"{reason}, which was left out.", "broken_group"


def _trim(standing: Sequence[Row], available: Available) -> tuple[dict[int, float], list[tuple[Row, str, str]]]:
    """The MW of each bid that is trimmed, by its id(); and the bids that cannot bear it."""
    pools = defaultdict(list)
    for row in standing:
        if kind := backing(row):
            pools[row.network, row.bus, kind].append(row)
    trimmed, rejected = {}, []
    for pool, rows in pools.items():
        room = max(available(*pool), 0.0)
        # Only one bid of an exclusive group is taken, so they all have the same power to draw on.
        reserved: dict[tuple[str, str], float] = defaultdict(float)
        for row in sorted(rows, key=lambda row: row.price):
            shared = reserved[row.provider, row.exclusive_group] if row.exclusive_group else 0.0
            mw = row.quantity_mw
            if mw > room + shared + _ROUNDING_MW:
                mw = trimmed[id(row)] = round(room + shared, 9)
                if reason := _cannot_bear(row, mw):
                    cause = trim_reason(row, available)
                    rejected.append((row, f"it would be trimmed to {mw:g} MW, {reason}: {cause}.", "below_minimum"))
                    if row.inclusive_group or row.multipart_group:
                        break
                    continue
            room = max(room - max(mw - shared, 0.0), 0.0)
            if row.exclusive_group:
                reserved[row.provider, row.exclusive_group] = max(shared, mw)
    return trimmed, rejected


def _cannot_bear(row: Row, mw: float) -> str | None:
    if mw < row.min_quantity_mw:
        return f"below its minimum of {row.min_quantity_mw:g} MW"
    if mw == 0 and (row.inclusive_group or row.multipart_group):
        return "so its group cannot count on it"
    return None
