"""Checks cleared intervals against the measurements that came later. It never changes a result."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta

import numpy as np

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.microseconds import LONG_AGO
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.checks import read_checks, write_checks
from flexclear.data_lake.times import DAY, floor_time, show_time
from flexclear.models.market.results import SolverError
from flexclear.models.network.grid import digest
from flexclear.tasks.delivery.assessments import Assessed
from flexclear.tasks.delivery.delivered import findings
from flexclear.tasks.forecasting.actual_check import ActualCheck
from flexclear.tasks.grids.in_force import Overrides
from flexclear.tasks.grids.override_book import BranchOverride, GeneratorOverride
from flexclear.tasks.window.assemble import WindowSource
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.tasks.window.series import SeriesValues

VERIFY_REACH = timedelta(days=3)  # how far back a run looks for measurements that have come since

# Stored fingerprints have these columns of an event, in this order.
_FINGERPRINTED = {
    "generators": "generator bus p_min_mw p_max_mw price ramp_up_mw_per_h ramp_down_mw_per_h initial_mw",
    "branches": "network from_bus to_bus circuit rating_mva in_service",
}


@dataclass
class Verified:
    """Of the cleared intervals in a span."""

    unmeasured: int = 0
    surprises: list[datetime] = field(default_factory=list)  # checked now: beyond a limit, though cleared within
    faults: list[str] = field(default_factory=list)

    def warnings(self, timezone: str) -> list[str]:
        if not self.surprises:
            return self.faults
        more = f" and {len(self.surprises) - 1:,} more" if len(self.surprises) > 1 else ""
        return [
            f"By the actuals, a limit was passed at {show_time(self.surprises[0], timezone)}{more}, in a network that "
            "was cleared within its limits. See the view actual_violations.",
            *self.faults,
        ]


class Verifier:
    """`now` holds the newest inputs. The caller holds the label's lock."""

    def __init__(self, now: WindowSource, history: LabelHistory) -> None:
        self._now, self._history = now, history
        self._check = ActualCheck(now, history)

    def verify(self, first: datetime, last: datetime) -> Verified:
        """The intervals that start from `first` to `last`."""
        history, verified = self._history, Verified()
        day = floor_time(first, DAY)
        while day <= last:
            runs = history.table("runs", max(day, first), min(day + DAY, last + timedelta(microseconds=1))).to_pylist()
            checks = {check["start"]: check for check in read_checks(history.lake.path, history.label, day)}
            assessed = Assessed(history.lake, history.label, day)
            if fresh := dict(self._checks(runs, checks, assessed, verified)):
                checks |= fresh
                write_checks(history.lake.path, history.label, day, [checks[start] for start in sorted(checks)])
            day += DAY
        return verified

    def _checks(
        self, runs: list[Row], stored: Mapping[datetime, Row], assessed: Assessed, verified: Verified
    ) -> Iterator[tuple[datetime, Row]]:
        settings = self._now.settings
        for run in runs:
            start = run["start"]
            check = stored[start] if start in stored and stored[start]["version"] == run["version"] else None
            actuals = self._now.actuals.values(start)
            # A check outlives the file that its measurements were in.
            if np.isnan(actuals.p_mw).all() or run["interval_minutes"] != settings.interval_minutes:
                verified.unmeasured += check is None
                continue
            events, deliveries = self._events(start), findings(assessed.of(run))
            fingerprint = _fingerprint(actuals, events, deliveries)
            if check and check["fingerprint"] == fingerprint:
                continue
            try:
                found = self._check.rows(start, actuals, events, deliveries)
            except (InputError, SolverError) as error:
                verified.faults.append(f"{show_time(start, settings.timezone)} could not be checked: {error}")
                continue
            if any(row["within_limits"] is False and row["cleared_within_limits"] for row in found["actual_checks"]):
                verified.surprises.append(start)
            yield (
                start,
                found | {name: run[name] for name in ("label", "start", "version")} | {"fingerprint": fingerprint},
            )

    def _events(self, start: datetime) -> Overrides:
        """The outages and switching that are now known for an interval. A row with no time may be a later edit."""
        known = self._now.periods.in_force.overrides(start, None)
        return Overrides(
            tuple(row for row in known.generators if row.start > LONG_AGO),
            tuple(row for row in known.branches if row.start > LONG_AGO),
        )


def _fingerprint(actuals: SeriesValues, events: Overrides, deliveries: list[Row]) -> str:
    given = np.flatnonzero(~np.isnan(actuals.p_mw))
    series = [actuals.series[at] for at in given]
    rows = [*map(_Event, events.generators), *map(_Event, events.branches)]
    return digest(series, actuals.p_mw[given], np.nan_to_num(actuals.q_mvar[given], nan=np.inf), rows, *deliveries)


@dataclass(frozen=True)
class _Event:
    """An override as stored fingerprints spell it. Another spelling would have its intervals checked again."""

    override: GeneratorOverride | BranchOverride

    def __repr__(self) -> str:
        cells = asdict(self.override)
        columns = [*_FINGERPRINTED[self.override.table].split(), "start", "end", "issued_at"]
        listed = ", ".join(f"{column}={cells[column]!r}" for column in columns)
        return f"Pandas({listed}, file=None, row=None, reason=None, code=None, part=None)"
