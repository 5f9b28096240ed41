"""What is left of a declared room, after all that a label has bought since. Times are microseconds.

It is counted from the activations, and from a stored level only if nothing before that has changed. So a gap, an
interval that is cleared again and an order that is refused late all leave it right.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from math import fsum
from typing import NamedTuple

from flexclear.data_lake import tolerances
from flexclear.data_lake.microseconds import HOUR_US, MINUTE_US, instant, micros
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import DAY, floor_time
from flexclear.models.market.window import Room
from flexclear.tasks.window.label_history import END_OF_TIME, History

Resource = tuple[str, str]  # its provider, and its name
_MWH_DECIMALS = 9
_LONG_COUNT = timedelta(days=2)  # a shorter one is made afresh sooner than a stored level is checked


class Count(NamedTuple):
    """A room as it was declared, and from when."""

    start: int
    declared: Room

    @property
    def resource(self) -> Resource:
        return self.declared.provider, self.declared.resource


class Use(NamedTuple):
    """What one interval takes of one resource."""

    start: int
    end: int
    down_mw: float
    up_mw: float

    def mwh(self, count: Count) -> tuple[float, float]:
        """Down and up, from the count's start, which may lie inside the interval."""
        hours = max(self.end - max(self.start, count.start), 0) / HOUR_US
        return self.down_mw * hours, self.up_mw * hours


def uses_in(start: int, end: int, activations: Sequence[Row]) -> dict[Resource, Use]:
    """Of one interval's rows of `activations`."""
    bought = defaultdict(list)
    for row in activations:
        bought[row["provider"], row["resource"] or row["bid_id"]].append(row)
    return {
        resource: Use(
            start, end, *(fsum(row["mw"] for row in own if row["direction"] == way) for way in ("turn_down", "turn_up"))
        )
        for resource, own in bought.items()
    }


def left_after(room: Room, count: Count, use: Use | None) -> Room:
    if use is None:
        return room
    left = room.after(*use.mwh(count))
    down, up = (round(mwh, _MWH_DECIMALS) for mwh in (left.turn_down_mwh, left.turn_up_mwh))  # so that empty is 0
    return replace(left, turn_down_mwh=down, turn_up_mwh=up)


def rooms_left(history: History, counts: Collection[Count], at: int, step: int) -> dict[Count, Room]:
    """As the interval at `at` begins. `step` is the length of an interval."""
    reached = {}
    for count in counts:
        until, known = history.carried.get(count.resource, (END_OF_TIME, (None, None)))
        fresh = floor_time(instant(count.start), timedelta(microseconds=step)), count.declared
        reached[count] = (until, known[1]) if known[0] == count and micros(until) <= at else fresh
    if old := {count: until for count, (until, _) in reached.items() if instant(at) - until > _LONG_COUNT}:
        reached |= _stored_levels(history, old, instant(at))
    since = min((until for until, _ in reached.values()), default=instant(at))
    uses = _uses(history, {count.resource for count in counts}, since, instant(at))
    rooms = {}
    for count, (until, room) in reached.items():
        for use in uses[count.resource]:
            room = left_after(room, count, use) if use.start >= micros(until) else room
        rooms[count] = room
        history.carried[count.resource] = instant(at), (count, room)
    return rooms


def spare_mwh(count: Count, room: Room, uses: Sequence[Use]) -> tuple[float, float]:
    """How much more could be taken first, down and up, with these uses still in the room. Below 0, they pass it."""
    spare_down, spare_up = down_left, up_left = room.turn_down_mwh, room.turn_up_mwh
    for down, up in (use.mwh(count) for use in uses):
        down_left -= down - room.efficiency * up
        spare_down, spare_up = min(spare_down, down_left), min(spare_up, up_left - up + down)
        up_left -= up - down / room.efficiency
    return spare_down, spare_up


def later_uses(history: History, ends: Mapping[Count, int], after: int) -> dict[Count, list[Use]]:
    """What the results that stand from `after` on take of each count, until it ends or is started again."""
    if not ends or not (standing := set(map(micros, history.standing(instant(after))))):
        return {}
    ends, by_resource = dict(ends), {count.resource: count for count in ends}
    for level in history.table("energy_levels", instant(after), END_OF_TIME).to_pylist():
        count = by_resource.get((level["provider"], level["resource"]))
        if count and micros(level["counted_from"]) > count.start:
            ends[count] = min(ends[count], micros(level["counted_from"]))
    uses = _uses(history, by_resource, instant(after), END_OF_TIME)
    return {
        count: [use for use in uses[count.resource] if use.start in standing and use.start < end]
        for count, end in ends.items()
    }


def overdrawn(history: History, run: Row) -> list[Resource]:
    """The resources of which a stored interval takes more than is left, now that what went before it has changed."""
    if not (levels := history.rows("energy_levels", run["start"])):
        return []
    start, step = micros(run["start"]), run["interval_minutes"] * MINUTE_US
    counts = [_stored_count(level) for level in levels]
    uses = _uses(history, {count.resource for count in counts}, run["start"], instant(start + step))
    return [
        count.resource
        for count, room in rooms_left(history, counts, start, step).items()
        if min(spare_mwh(count, room, uses[count.resource])) < -tolerances.ROOM_MWH
    ]


def level_row(count: Count, left: Room) -> Row:
    """For the table `energy_levels`."""
    declared = {"declared_down_mwh": count.declared.turn_down_mwh, "declared_up_mwh": count.declared.turn_up_mwh}
    return vars(left) | declared | {"counted_from": count.start}


def _stored_levels(history: History, counts: Collection[Count], before: datetime) -> dict[Count, tuple[datetime, Room]]:
    """The latest that is still right, and when it was reached, for those counts that have one."""
    run = history.last_current(floor_time(instant(min(count.start for count in counts)), DAY), before)
    if run is None or (end := run["start"] + timedelta(minutes=run["interval_minutes"])) > before:
        return {}
    return {
        count: (end, replace(count.declared, turn_down_mwh=level["turn_down_mwh"], turn_up_mwh=level["turn_up_mwh"]))
        for level in history.rows("energy_levels", run["start"])
        if (count := _stored_count(level)) in counts
    }


def _stored_count(level: Row) -> Count:
    terms = (level[name] for name in ("provider", "resource", "declared_down_mwh", "declared_up_mwh", "efficiency"))
    return Count(micros(level["counted_from"]), Room(*terms))


def _uses(
    history: History, resources: Collection[Resource], since: datetime, until: datetime
) -> dict[Resource, list[Use]]:
    uses = defaultdict(list)
    if resources and since < until:
        bought = defaultdict(list)
        for row in history.delivered({name for _, name in resources}, since, until):
            bought[row["start"]].append(row)
        for start, end in _intervals(history, since, until) if bought else ():
            for resource, use in uses_in(micros(start), end, bought.get(start, ())).items():
                uses[resource].append(use)
    return uses


def _intervals(history: History, since: datetime, until: datetime) -> Iterator[tuple[datetime, int]]:
    """The start and end of each. One inside another is left over from another interval_minutes."""
    reach = micros(since)
    for start, minutes in history.lengths(since, until):
        if micros(start) >= reach:
            reach = micros(start) + minutes * MINUTE_US
            yield start, reach
