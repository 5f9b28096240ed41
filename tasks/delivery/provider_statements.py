"""Each provider's own statement for every finished day, in its folder.

A bookmark holds what each was last given. So a file that a gateway has collected is not sent again unless it changes.
"""

from collections.abc import Iterator, Mapping
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.messages.csv_text import csv_bytes
from flexclear.data_lake.messages.provider_folder import NotDelivered, ProviderFolder
from flexclear.data_lake.microseconds import DAY_US, instant, micros
from flexclear.data_lake.store.journal.bookmark import Bookmark
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import read_results
from flexclear.data_lake.times import parse_span, show_time
from flexclear.models.network.grid import digest
from flexclear.tasks.delivery.settle import settled_days
from flexclear.tasks.delivery.statement_lines import statement_lines
from flexclear.tasks.window.label_history import LIVE

# Without `version`, which would tell how often others had an interval cleared again.
COLUMNS = (
    *("day", "start", "party", "counterparty", "item", "network", "bus", "bid_id", "energy_mwh", "price", "amount"),
    *("currency", "entry", "note", "remarks", "resource", "baseline_mw", "metered_mw", "posted_at"),
)


def write_statements(lake: Lake, folder: Path, settings: Settings, now: datetime) -> list[str]:
    """Of the live market, as far as it is settled. A provider that sold nothing gets one with no lines."""
    bookmark, problems = Bookmark(lake.path, "statements", LIVE), {}
    providers = {digest(one.name, one.path): one for one in settings.providers}
    with bookmark.locked():
        days = bookmark.read()
        for day, ledger in _finished_days(settled_days(lake, LIVE), settings.timezone, now):
            stamp, before = digest(ledger, settings.timezone, sorted(providers)), days.get(str(day), {})
            if before.get("stamp") == stamp:
                continue
            try:
                statements = _statements(lake, settings, day)
            except FlexclearError as error:
                problems[str(day)] = f"The providers' statements for {day} could not be made. {error}"
                continue
            given, failed = dict(before.get("given", {})), False
            for key, provider in providers.items():
                if (data := statements.get(provider.name)) is None or given.get(key) == digest(data):
                    continue
                try:
                    ProviderFolder(folder, provider).write("statements", f"{day}.csv", data)
                    given[key] = digest(data)
                except NotDelivered as error:
                    problems.setdefault(key, str(error))
                    failed = True
            days[str(day)] = {"stamp": None if failed else stamp, "given": given}
            bookmark.write(days)
    return list(problems.values())


def _finished_days(settled: Mapping[int, str | None], timezone: str, now: datetime) -> Iterator[tuple[date, str]]:
    """The local days that may have results, each with a digest that changes if its ledger does."""
    ends = (instant(edge) for number in settled for edge in (number * DAY_US, (number + 1) * DAY_US - 1))
    for day in sorted({end.astimezone(ZoneInfo(timezone)).date() for end in ends}):
        start, end = parse_span(day, day, timezone)
        stamps = [settled.get(number, "") for number in range(micros(start) // DAY_US, (micros(end) - 1) // DAY_US + 1)]
        if end <= now and None not in stamps:
            yield day, digest(stamps)


def _statements(lake: Lake, settings: Settings, day: date) -> dict[str, bytes]:
    """By provider. There are none for a day on which nothing was cleared."""
    span = parse_span(day, day, settings.timezone)
    if not len(read_results(lake, LIVE, "runs", *span)):
        return {}
    lines = statement_lines(lake, settings, LIVE, *span, role="provider").select(COLUMNS)
    return {
        provider.name: _as_csv(lines.filter(pc.equal(lines["party"], provider.name)), settings.timezone)
        for provider in settings.providers
    }


def _as_csv(lines: pa.Table, timezone: str) -> bytes:
    rows = (row.values() for row in lines.to_pylist())
    return csv_bytes(COLUMNS, ([show_time(c, timezone) if isinstance(c, datetime) else c for c in row] for row in rows))
