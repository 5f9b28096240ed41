"""Brings a label's deliveries, and the payments that follow from them, up to date.

What a day comes to follows from the stored results, readings and refusals, and from the fractions of a cent that the
day before left. A bookmark holds a digest of those for each UTC day, so only the days that changed are worked out.
"""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.microseconds import DAY_US, instant, micros
from flexclear.data_lake.schemas.journal_tables import ASSESSMENTS, ORDER_EVENTS
from flexclear.data_lake.store.input_store import CATALOGUE, InputStore
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.journal.bookmark import Bookmark
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import Part, list_parts
from flexclear.data_lake.times import EPOCH
from flexclear.models.network.grid import digest
from flexclear.models.settlement.carry import Carry
from flexclear.tasks.delivery.assessments import Assessed, Assessor
from flexclear.tasks.delivery.baseline import REACH_DAYS, Baselines
from flexclear.tasks.delivery.purchases import Purchases
from flexclear.tasks.delivery.readings import METERS, Readings
from flexclear.tasks.window.label_history import LIVE

_REACH_DAYS = REACH_DAYS + 2  # a local day reaches into two of UTC


def settle_deliveries(lake: Lake, settings: Settings, label: str) -> list[str]:
    """By the newest stored inputs. Gives what to warn of."""
    bookmark, facts = _bookmark(lake, label), _Facts(lake, settings, label)
    if not facts.parts or bookmark.read().get("stamp") == facts.stamp:
        return []
    with bookmark.locked():
        facts, before = _Facts(lake, settings, label), bookmark.read()
        if before.get("stamp") == facts.stamp:
            return []
        days, warnings = _settle_days(facts, before.get("days", {}))
        bookmark.write({"stamp": None if warnings else facts.stamp, "days": days})
    return warnings


def settled_days(lake: Lake, label: str) -> dict[int, str | None]:
    """By the number of each UTC day, a digest that changes if its ledger does; None if it could not be settled."""
    days = _bookmark(lake, label).read().get("days", {})
    return {int(day): state["stamp"] and state["ledger"] for day, state in days.items()}


def _bookmark(lake: Lake, label: str) -> Bookmark:
    return Bookmark(lake.path, "delivery", label)


class _Facts:
    """The files that a label's settlement follows from. They are listed before any is read."""

    def __init__(self, lake: Lake, settings: Settings, label: str) -> None:
        self.lake, self.settings, self.label = lake, settings, label
        self.terms = version("flexclear"), settings.timezone, settings.shortfall_penalty, settings.has_meters
        self.parts = _parts_by_day(list_parts(lake.path, label))
        self.live_parts = self.parts if label == LIVE else _parts_by_day(list_parts(lake.path, LIVE))
        self.journals = defaultdict[int, list[object]](list)
        for file in Journal(lake.path, ORDER_EVENTS).files() if label == LIVE else ():
            self.journals[_day_of(file)].append(_state(file))
        for file in Journal(lake.path, ASSESSMENTS).files():  # so that one which is lost is made again
            self.journals[_day_of(file)].append((file.name, file.exists()))
        inputs = _state(lake.path / "inputs" / CATALOGUE)
        self.stamp = digest(self.terms, self.parts, self.live_parts, dict(self.journals), inputs)


def _settle_days(facts: _Facts, before: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The bookmark's days, and the faults met."""
    if not facts.parts:
        return {}, []
    lake, label, store = facts.lake, facts.label, InputStore(facts.lake.path)
    readings, purchases = Readings(store), Purchases(lake, label, facts.settings, store)
    metered = bool(facts.settings.has_meters or store.versions(METERS) or Journal(lake.path, ORDER_EVENTS).files())
    assessor = Assessor(Baselines(readings, facts.settings.timezone, purchases.had_order) if metered else None)
    first, last = min(facts.parts) - _REACH_DAYS, max(facts.parts)
    files = readings.files_by_day(first, last)
    # A day bears on the baselines of later ones only if it has readings, or lies beside one that has.
    known = {
        day: digest(files.get(day), facts.parts.get(day), facts.live_parts.get(day))
        for day in range(first, last + 1)
        if files.keys() & {day - 1, day, day + 1}
    }
    days, warnings, owed = {}, [], dict[str, dict[str, float]]()
    for day, parts in sorted(facts.parts.items()):
        earlier = [known.get(one) for one in range(day - _REACH_DAYS, day + 1)]
        stamp = digest(facts.terms, metered, parts, facts.journals[day], earlier, owed)
        state = before.get(str(day), {"stamp": None, "owed": owed})
        if state["stamp"] != stamp:
            start, carry = instant(day * DAY_US), Carry(owed)
            try:
                bought = purchases.of_day(start, with_orders=metered)
                assessed = Assessed(lake, label, start)
                assessed.store(list(assessor.revisions(bought, assessed, carry)))
                state = {"stamp": stamp, "owed": dict(carry.owed), "ledger": assessed.digest(bought)}
            except FlexclearError as error:  # one damaged day must not hold up the rest
                warnings.append(f"Delivery on {start:%Y-%m-%d} (UTC) is not settled. {error}")
                state = state | {"stamp": None}
            readings.forget()
        days[str(day)], owed = state, state["owed"]
    return days, warnings


def _parts_by_day(parts: Iterable[Part]) -> dict[int, list[str]]:
    days = defaultdict(list)
    for part in parts:
        for day in range(micros(part.first) // DAY_US, micros(part.last) // DAY_US + 1):
            days[day].append(part.path.name)
    return dict(days)


def _day_of(journal_file: Path) -> int:
    return (date.fromisoformat(journal_file.name[:8]) - EPOCH.date()).days


def _state(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
