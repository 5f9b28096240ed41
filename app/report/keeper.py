"""The report that `serve` keeps up to date."""

import os
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from flexclear.data_lake.schemas.journal_tables import ASSESSMENTS, ORDER_EVENTS, ORDERS
from flexclear.data_lake.store.checks import check_files
from flexclear.data_lake.store.input_store import CATALOGUE
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import Reach, list_parts
from flexclear.published import Published
from flexclear.report.page import REPORT, scopes_of, write_page
from flexclear.tasks.run.options import LIVE

DAYS_SHOWN = 7
REST = 4  # after a page, it waits this many times as long as the page took, and so leaves the clearing room


class ReportKeeper:
    """The page holds the last days of `live`, and only their files are read: its cost does not grow with the lake."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        self._target = self._folder / REPORT
        self._shown: object = None
        self._rests_until = 0.0

    def refresh(self) -> bool:
        """Writes the page if what it shows has changed, and says whether it did. Call it as often as you like."""
        if (began := time.monotonic()) < self._rests_until:
            return False
        lake = Lake(self._folder).path
        if not (parts := list_parts(lake, LIVE)):
            return False
        # A provisional interval far ahead must not push the present off the page.
        latest = min(max(part.last for part in parts), datetime.now(UTC))
        reach = Reach(LIVE, latest - timedelta(days=DAYS_SHOWN))
        state = self._state(lake, reach)  # taken first, so that a change meanwhile brings another page
        if state == self._shown and self._target.exists():
            return False
        try:
            for leftover in self._folder.glob(f".{REPORT}.*.tmp"):  # of a writer that was killed
                with suppress(OSError):
                    if time.time() - leftover.stat().st_mtime > 60:
                        leftover.unlink()
            market = Published(self._folder, reach)
            note = f"The last {DAYS_SHOWN} days, which flexclear serve keeps up to date."
            write_page(market, self._target, scopes_of(market, reach.since, None, [LIVE]), note)
        finally:
            self._rests_until = time.monotonic() + REST * (time.monotonic() - began)
        self._shown = state
        return True

    def _state(self, lake: Path, reach: Reach) -> object:
        files = [self._folder / "market.toml", lake / "inputs" / CATALOGUE, *check_files(lake, reach)]
        return (
            reach.parts(lake),
            [Journal(lake, table).stamp(reach.since) for table in (ORDERS, ORDER_EVENTS, ASSESSMENTS)],
            [file.stat().st_mtime_ns for file in files if file.exists()],
        )
