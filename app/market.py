"""The Python API."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from flexclear.data_lake.config.settings import Settings, load_settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.store.bundles.merge import compact_inputs
from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.lake import Lake, Parameters
from flexclear.data_lake.store.result_store import label_lock
from flexclear.data_lake.times import Time, parse_span, parse_time
from flexclear.flows.hosting.observer import Observer
from flexclear.flows.launch import launch_backfill, launch_run
from flexclear.health import Status, live_status
from flexclear.tasks.run.options import LIVE, RunOptions, interval_at, intervals_between, run_options

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.core import ConcreteModel

    from flexclear.tasks.audit.check import CheckReport
    from flexclear.tasks.audit.replay import Replay


class Market:
    """A market's folder. Each call reads market.toml afresh. A time with no offset is in the market's time zone.

    Bad input raises InputError, and any other failure FlexclearError. Warnings go to the logger "flexclear".
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        load_settings(Path(folder).expanduser())
        self.folder = Path(folder).expanduser().resolve()

    def __repr__(self) -> str:
        return f"flexclear.open({str(self.folder)!r})"

    def run(
        self,
        at: Time | None = None,
        model: str | None = None,
        look_ahead: int | None = None,
        method: str | None = None,
        label: str | None = None,
        *,
        force: bool = False,
        workers: int = 1,
        dask: str | None = None,
    ) -> pd.DataFrame:
        """Clears one window, by default the next, and gives its row of `runs`."""
        options = run_options(
            self.folder,
            live=True,
            model=model,
            look_ahead=look_ahead,
            method=method,
            label=label,
            force=force,
            workers=workers,
            dask=dask,
        )
        start = interval_at(at, options.settings)
        launch_run(options, start, Observer())
        return self._runs(options, start, start)

    def backfill(
        self,
        start: Time,
        end: Time,
        model: str | None = None,
        look_ahead: int | None = None,
        method: str | None = None,
        label: str | None = None,
        *,
        force: bool = False,
        workers: int = 1,
        dask: str | None = None,
    ) -> pd.DataFrame:
        """Clears every interval of a span, and gives their rows of `runs`. A date as `end` is included."""
        options = run_options(
            self.folder,
            model=model,
            look_ahead=look_ahead,
            method=method,
            label=label,
            force=force,
            workers=workers,
            dask=dask,
        )
        first, last = intervals_between(*parse_span(start, end, options.settings.timezone), options.settings)
        launch_backfill(options, first, last, Observer())
        return self._runs(options, first, last)

    def compare(
        self,
        start: Time,
        end: Time,
        look_ahead: int | None = None,
        *,
        prefix: str | None = None,
        force: bool = False,
        workers: int = 1,
        dask: str | None = None,
        compensation: bool = False,
    ) -> pd.DataFrame:
        """Backfills a span under each model, with and without looking ahead, and gives a row of totals for each.

        With `compensation`, it does so both with and without `compensate_dso`.
        """
        from flexclear.comparison import compare_models

        return compare_models(
            self.folder,
            start,
            end,
            Observer(),
            look_ahead=look_ahead,
            prefix=prefix,
            force=force,
            workers=workers,
            dask=dask,
            compensation=compensation,
        ).to_frame()

    def query(self, sql: str, parameters: Parameters = None) -> pd.DataFrame:
        """Asks DuckDB, which cannot change the lake. `parameters` fill the query's `?` or `$name`."""
        return Lake(self.folder, self._settings.timezone).query(sql, parameters)

    def check(
        self, start: Time | None = None, end: Time | None = None, *, html: str | Path | None = None
    ) -> CheckReport:
        """Reads and validates everything. It writes nothing, but for Great Expectations' Data Docs at `html`."""
        from flexclear.tasks.audit.check import check_market

        return check_market(self.folder, start=start, end=end, html=html)

    def settle(
        self, start: Time, end: Time, *, party: str | None = None, role: str | None = None, label: str = LIVE
    ) -> pd.DataFrame:
        """The lines of a statement, with corrections. An amount is a Decimal, positive where the party receives it."""
        from flexclear.accounts.statements import make_statement
        from flexclear.published import Published

        market = Published(self.folder)
        statement = make_statement(
            market, *parse_span(start, end, market.timezone), label=label, party=party, role=role
        )
        for warning in statement.warnings:
            Observer().warn(warning)
        lines = statement.lines.to_pandas()
        return lines.assign(**{name: lines[name].dt.tz_convert("UTC") for name in ("start", "cleared_at")})

    def explain(
        self, bid: str, at: Time | None = None, *, provider: str | None = None, label: str = LIVE
    ) -> pd.DataFrame:
        """Why a bid was taken, in part or not at all: in the interval that holds `at`, or else in its latest few."""
        import pandas as pd

        from flexclear.accounts.explain import explain_bid
        from flexclear.published import Published

        market = Published(self.folder)
        time = None if at is None else parse_time(at, market.timezone)
        account = explain_bid(market, bid, at=time, provider=provider, label=label)
        rows = [(one.start, one.provider, one.offer, one.verdict, " ".join(one.sentences)) for one in account.latest]
        frame = pd.DataFrame(rows, columns=["start", "provider", "offer", "verdict", "reason"])
        return frame.assign(start=pd.to_datetime(frame["start"], utc=True))

    def report(
        self,
        path: str | Path | None = None,
        *,
        start: Time | None = None,
        end: Time | None = None,
        labels: Sequence[str] | None = None,
    ) -> Path:
        """Writes one HTML page, by default report.html in the market's folder."""
        from flexclear.report import write_report

        return write_report(self.folder, path, start=start, end=end, labels=labels)

    def status(self, hours: float = 24) -> Status:
        """The state of the live market over the last hours."""
        if not 0 < hours <= 24 * 366:
            raise InputError(f"The hours to look back over must be above 0 and at most a year, not {hours:g}.")
        return live_status(Lake(self.folder), self._settings, datetime.now(UTC), timedelta(hours=hours))

    def replay(self, at: Time | None = None, label: str = LIVE, version: int | None = None) -> Replay:
        """Clears a past interval again from its stored inputs and settings, and compares. It writes nothing."""
        from flexclear.tasks.audit.replay import replay

        timezone = self._settings.timezone
        return replay(self.folder, label, None if at is None else parse_time(at, timezone), version, timezone)

    def model(
        self,
        at: Time | None = None,
        model: str | None = None,
        look_ahead: int | None = None,
        label: str | None = None,
        *,
        version: int | None = None,
    ) -> ConcreteModel:
        """The window that `run` would clear, or the stored `version`, as a Pyomo model. It writes nothing."""
        from flexclear.export import model_at

        found = model_at(self.folder, at, Observer(), model=model, look_ahead=look_ahead, label=label, version=version)
        return found.model

    def verify(self, start: Time | None = None, end: Time | None = None, label: str = LIVE) -> pd.DataFrame:
        """Checks cleared intervals, by default all, against the actuals, and gives their rows of `actual_checks`."""
        from flexclear.verification import verify_market

        return verify_market(self.folder, start, end, label, Observer()).checks

    def compact(self) -> None:
        """Merges the files of every finished day and month. Runs do so as they go, for their label and the inputs."""
        lake = Lake(self.folder)
        for label in lake.labels():
            with label_lock(lake, label, Observer().warn):
                compact(lake, label, datetime.now(UTC))
        compact_inputs(lake, datetime.now(UTC), wait=True)

    @property
    def _settings(self) -> Settings:
        return load_settings(self.folder)

    def _runs(self, options: RunOptions, first: datetime, last: datetime) -> pd.DataFrame:
        sql = "SELECT * FROM runs WHERE label = ? AND start BETWEEN ? AND ? ORDER BY start"
        runs = self.query(sql, [options.label, first, last])
        if len(failed := runs[runs["status"] == "failed"]):
            reason = failed["degraded_reason"].iloc[0]
            Observer().warn(f"{len(failed):,} of {len(runs):,} intervals were cleared by a fallback. {reason}")
        if early := int(runs["provisional"].sum()):
            Observer().warn(f"{early:,} of {len(runs):,} intervals are provisional, since their gates are still open.")
        return runs


def open(folder: str | os.PathLike[str]) -> Market:
    """The market whose market.toml is in `folder`."""
    return Market(folder)
