"""Each feeder's forecast against its limits, by AC power flow, for the suite in expectations/feeder_limits.py."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache

import numpy as np
import pandas as pd

from flexclear.data_lake.times import show_time
from flexclear.expectations.engine import Validator
from flexclear.expectations.feeder_limits import LIMIT_KINDS, LimitTolerances, failing_limits
from flexclear.models import tolerances
from flexclear.models.market.window import Feeder
from flexclear.models.network.grid import Floats, Grid
from flexclear.models.physics.operating_point import OperatingPoint, firm_demand, operating_point

# No further interval is studied once either is reached.
MAX_POWER_FLOWS = 3_000
MAX_LIMIT_ROWS = 500_000
WITH_GRID_FILE = "with the grid file's loads"
FAILURE_COLUMNS = ["kind", "element", "start", "intervals", "value", "limit"]
_TOLERANCES = LimitTolerances(tolerances.RATING_SHARE, tolerances.VOLTAGE_PU)  # those of a run's violations

_Limits = tuple[str, np.ndarray, Floats, Floats]  # a kind, and its elements with their values and limits


@dataclass(frozen=True, eq=False)
class FeederLimits:
    """One feeder's outcome. A row of `failures` stands for `intervals` with the same inputs, the first at `start`."""

    feeder: str
    intervals: int  # 0: none could be studied, and the grid file's loads stood in
    failing_intervals: int
    intervals_without_deliverable: int  # in these its bids were not checked
    failures: pd.DataFrame


@dataclass(eq=False)
class _FeederState:
    """A feeder with one forecast and one set of bids, which may hold in many intervals."""

    feeder: str
    start: datetime | None
    limits: list[_Limits]
    lacks_deliverable: bool
    intervals: int = 0


@dataclass
class LimitStudy:
    timezone: str
    unstudied: datetime | None = None  # the first interval that was left out for the bounds
    _states: dict[str, _FeederState] = field(default_factory=dict)
    _rows: int = 0

    def add(self, start: datetime | None, feeders: Sequence[Feeder], deliverable_mw: Sequence[Sequence[float]]) -> None:
        """One interval, or with no `start` the grid files' loads. A deliverable_mw that is unknown is NaN."""
        if self.unstudied or len(self._states) >= MAX_POWER_FLOWS or self._rows >= MAX_LIMIT_ROWS:
            self.unstudied = self.unstudied or start
            return
        for feeder, mw in zip(feeders, deliverable_mw, strict=True):
            if feeder.fingerprint not in self._states:
                limits = [*_grid_limits(feeder), _bid_limits(feeder, np.array(mw, float))]
                unknown = bool(np.isnan(mw).any())
                self._states[feeder.fingerprint] = _FeederState(feeder.grid.name, start, limits, unknown)
                self._rows += sum(len(elements) for _, elements, _, _ in limits)
            self._states[feeder.fingerprint].intervals += start is not None

    def validate(self, validator: Validator) -> tuple[FeederLimits, ...]:
        states = list(self._states.values())
        if not states:
            return ()
        rows = self._table(states)
        by_feeder: dict[str, list[_FeederState]] = {}
        for state in states:
            by_feeder.setdefault(state.feeder, []).append(state)
        if validator.keep:
            suites = [
                (f"Limits of feeder {name}", self._scope(by_feeder[name]), own)
                for name, own in rows.groupby("feeder", sort=False)
            ]
        else:  # with no page to write, one validation of them all takes little longer than one of each
            suites = [("Limits of the feeders", "every feeder.", rows)]
        failed = pd.concat([failing_limits(*suite, _TOLERANCES, validator) for suite in suites]).sort_index()
        return tuple(_outcome(own, failed[failed["feeder"] == name]) for name, own in by_feeder.items())

    def _table(self, states: list[_FeederState]) -> pd.DataFrame:
        facts = pd.DataFrame(
            [(state.feeder, state.start, state.intervals, self._when(state)) for state in states],
            columns=["feeder", "start", "intervals", "when"],
        )
        parts = [(number, *limits) for number, state in enumerate(states) for limits in state.limits]
        numbers, kinds, elements, values, limits = zip(*parts, strict=True)
        sizes = list(map(len, elements))
        rows = facts.iloc[np.repeat(numbers, sizes)].reset_index(names="state")
        return rows.assign(
            kind=pd.Categorical(kinds, LIMIT_KINDS).repeat(sizes),
            element=np.concatenate(elements),
            value=np.concatenate(values),
            limit=np.concatenate(limits),
        )

    def _when(self, state: _FeederState) -> str:
        if state.start is None:
            return WITH_GRID_FILE
        more = f" and {state.intervals - 1:,} more with the same inputs" if state.intervals > 1 else ""
        return f"in the interval from {show_time(state.start, self.timezone)}{more}"

    def _scope(self, states: list[_FeederState]) -> str:
        feeder, first = states[0].feeder, min((state.start for state in states if state.start), default=None)
        if first is None:
            return f'feeder "{feeder}" {WITH_GRID_FILE}.'
        count, unknown = _intervals(states), _intervals([state for state in states if state.lacks_deliverable])
        span = f"{count:,} interval{'' if count == 1 else 's'} from {show_time(first, self.timezone)}"
        scope = f'feeder "{feeder}" with its forecast, in {span}.'
        if unknown:
            scope += f" In {unknown:,} of them deliverable_mw was not worked out, and the bids were not checked."
        if self.unstudied:
            scope += f" Those from {show_time(self.unstudied, self.timezone)} on were not studied."
        return scope


def _intervals(states: Sequence[_FeederState]) -> int:
    return sum(state.intervals for state in states)


def _outcome(states: list[_FeederState], failed: pd.DataFrame) -> FeederLimits:
    return FeederLimits(
        states[0].feeder,
        _intervals(states),
        int(failed.drop_duplicates("state")["intervals"].sum()),
        _intervals([state for state in states if state.lacks_deliverable]),
        failed[FAILURE_COLUMNS].astype({"kind": object}).reset_index(drop=True),
    )


def _grid_limits(feeder: Feeder) -> Iterator[_Limits]:
    demand = firm_demand(feeder)
    point = operating_point(feeder, demand)
    net_mw = np.array([demand.real.sum()])
    yield "collapse", np.array(["the feeder"], object), net_mw, net_mw if point else np.array([np.nan])
    if point:
        yield _branch_limits(point)
        yield from _voltage_limits(point)


def _branch_limits(point: OperatingPoint) -> _Limits:
    """Each rated branch, at the end that is nearer to its rating."""
    ends = 2, len(point.grid.from_node)
    flow_mva, rating_mva = abs(point.end_mva).reshape(ends), point.end_rating_mva.reshape(ends)
    rated = np.flatnonzero(np.isfinite(rating_mva).any(axis=0))
    end = np.where(np.isfinite(rating_mva), flow_mva / rating_mva, -1).argmax(axis=0)[rated]
    return "overload", _names(point.grid)[0][rated], flow_mva[end, rated], rating_mva[end, rated]


def _voltage_limits(point: OperatingPoint) -> Iterator[_Limits]:
    """The head's voltage is given, and has none."""
    grid = point.grid
    for kind, limit_pu in (("undervoltage", grid.v_min_pu), ("overvoltage", grid.v_max_pu)):
        limited = (limit_pu > 0) & np.isfinite(limit_pu) & (np.arange(grid.size) != grid.slack)
        yield kind, _names(grid)[1][limited], abs(point.voltages)[limited], limit_pu[limited]


def _bid_limits(feeder: Feeder, deliverable_mw: Floats) -> _Limits:
    names = [f'bid "{bid.bid_id}" of "{bid.provider}" ({bid.direction} at bus {bid.bus})' for bid in feeder.bids]
    quantity_mw, known = np.array([bid.quantity_mw for bid in feeder.bids], float), ~np.isnan(deliverable_mw)
    return "undeliverable", np.array(names, object)[known], quantity_mw[known], deliverable_mw[known]


@lru_cache(maxsize=256)
def _names(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Of its branches and of its nodes."""
    branches = [grid.branch_name(branch) for branch in range(len(grid.from_node))]
    return np.array(branches, object), np.array([grid.bus_name(node) for node in range(grid.size)], object)
