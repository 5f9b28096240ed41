"""The interval at which the tests' markets start. It is in the past, whatever the day on which they run."""

from datetime import UTC, datetime, timedelta

TEN = datetime(2026, 3, 2, 10, tzinfo=UTC)
QUARTER = timedelta(minutes=15)


def at(quarter):
    return TEN + quarter * QUARTER
