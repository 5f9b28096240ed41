"""A resource's reading for an interval, beside what its demand would have been with no order."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, date, datetime
from itertools import islice
from math import fsum
from typing import NamedTuple
from zoneinfo import ZoneInfo

from flexclear.data_lake.microseconds import instant, micros
from flexclear.data_lake.times import DAY
from flexclear.models.settlement.delivery import Reading
from flexclear.tasks.delivery.readings import Readings, Resource, Step

LIKE_DAYS = 5
REACH_DAYS = 60  # an older day says little of today
_SATURDAY = 5


class Metered(NamedTuple):
    reading: Reading | None
    basis: str
    baseline_source: str | None = None


class Baselines:
    def __init__(self, readings: Readings, timezone: str, had_order: Callable[[Resource, date], bool]) -> None:
        self._readings, self._zone, self._had_order = readings, ZoneInfo(timezone), had_order

    def metered(self, resource: Resource, start: datetime, end: datetime) -> Metered:
        steps = self._readings.steps(resource, micros(start), micros(end))
        if not steps:
            return Metered(None, "no reading")
        compared, sources = [], set()
        for step in steps:
            if step.baseline_mw is not None:
                compared.append((step, step.baseline_mw))
                sources.add("given")
            elif means := list(islice(self._like_days(resource, step), LIKE_DAYS)):
                compared.append((step, fsum(means) / len(means)))
                sources.add(f"{len(means)} like day{'s' * (len(means) > 1)}")
        if not compared:
            return Metered(Reading(_mean((step, step.metered_mw) for step in steps), None), "no baseline")
        share = sum(step.end - step.start for step, _ in compared) / (micros(end) - micros(start))
        reading = Reading(_mean((step, step.metered_mw) for step, _ in compared), _mean(compared), share)
        basis = "metered" if share == 1 else "metered in part"
        disputed = any(step.disputed for step in steps)
        return Metered(reading, "readings disagree" if disputed else basis, ", ".join(sorted(sources)))

    def _like_days(self, resource: Resource, step: Step) -> Iterator[float]:
        """The mean demand at that time of the clock on earlier days of the same kind, the latest first."""
        local, length = instant(step.start).astimezone(self._zone), step.end - step.start
        for back in range(1, REACH_DAYS + 1):
            day = local.date() - back * DAY
            if (day.weekday() >= _SATURDAY) != (local.weekday() >= _SATURDAY):
                continue
            then = datetime.combine(day, local.timetz()).astimezone(UTC)
            if then.astimezone(self._zone).time() != local.time():  # the clocks went forward over it
                continue
            steps = self._readings.steps(resource, micros(then), micros(then) + length)
            if sum(one.end - one.start for one in steps) == length and not self._had_order(resource, day):
                yield _mean((one, one.metered_mw) for one in steps)


def _mean(values: Iterable[tuple[Step, float]]) -> float:
    weighted = [(step.end - step.start, mw) for step, mw in values]
    whole = sum(length for length, _ in weighted)
    return fsum(length / whole * mw for length, mw in weighted)
