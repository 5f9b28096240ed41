"""Spans of time as whole microseconds, in which rows are compared and cut without time-zone arithmetic."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import pairwise

from flexclear.data_lake.times import EPOCH

# An empty start or issue time, and an empty end. Their difference still fits in 64 bits.
LONG_AGO, FOREVER = -(2**61), 2**61
MINUTE_US = 60_000_000
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US


def micros(time: datetime) -> int:
    return (time - EPOCH) // timedelta(microseconds=1)


def instant(microseconds: int) -> datetime:
    return EPOCH + timedelta(microseconds=int(microseconds))


def slices(spans: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int, list[int]]]:
    """Cuts time wherever a span begins or ends. Gives each piece that some cover, with their positions."""
    begins, ends = defaultdict(list), defaultdict(list)
    for position, (start, end) in enumerate(spans):
        if start < end:
            begins[start].append(position)
            ends[end].append(position)
    covering: set[int] = set()
    for start, end in pairwise(sorted(begins.keys() | ends.keys())):
        covering.update(begins.get(start, ()))
        covering.difference_update(ends.get(start, ()))
        if covering:
            yield start, end, sorted(covering)
