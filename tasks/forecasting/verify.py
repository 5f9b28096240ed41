"""Checks cleared intervals against the measurements that came later. It never changes a result."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from math import isfinite

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.microseconds import LONG_AGO
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.checks import read_checks, write_checks
from flexclear.data_lake.store.input_store import GRIDS
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import DAY, floor_time, show_time
from flexclear.expectations.offers import backing
from flexclear.models.forecasting.error_correction import FRESH_HOURS
from flexclear.models.market.results import Shed, SolverError
from flexclear.models.network.grid import Floats, digest
from flexclear.models.settlement.ex_post_state import ActualState, Decisions, Delivery, actual_state
from flexclear.tasks.forecasting.measured_series import Gauges
from flexclear.tasks.window.assemble import WindowSource
from flexclear.tasks.window.injections import KINDS, BusPower
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.tasks.window.series import Series, Values

VERIFY_REACH = timedelta(days=3)  # how far back a run looks for measurements that have come since
_SCHEDULES = ("generators", "branches")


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
        self._as_cleared = lru_cache(2)(self._open)

    def verify(self, first: datetime, last: datetime) -> Verified:
        """The intervals that start from `first` to `last`."""
        history, outcome = self._history, Verified()
        day = floor_time(first, DAY)
        while day <= last:
            runs = history.table("runs", max(day, first), min(day + DAY, last + timedelta(microseconds=1))).to_pylist()
            checks = {check["start"]: check for check in read_checks(history.lake.path, history.label, day)}
            if fresh := dict(self._checks(runs, checks, outcome)):
                checks |= fresh
                write_checks(history.lake.path, history.label, day, [checks[start] for start in sorted(checks)])
            day += DAY
        return outcome

    def _checks(
        self, runs: list[Row], stored: Mapping[datetime, Row], outcome: Verified
    ) -> Iterator[tuple[datetime, Row]]:
        settings = self._now.settings
        for run in runs:
            start = run["start"]
            check = stored[start] if start in stored and stored[start]["version"] == run["version"] else None
            measured = self._now.actuals.values(start)
            # A check outlives the file that its measurements were in.
            if np.isnan(measured.p_mw).all() or run["interval_minutes"] != settings.interval_minutes:
                outcome.unmeasured += check is None
                continue
            events = self._events(start)
            fingerprint = _fingerprint(measured, events)
            if check and check["fingerprint"] == fingerprint:
                continue
            try:
                found = self._check(start, measured, events)
            except (InputError, SolverError) as error:
                outcome.faults.append(f"{show_time(start, settings.timezone)} could not be checked: {error}")
                continue
            if any(row["within_limits"] is False and row["cleared_within_limits"] for row in found["actual_checks"]):
                outcome.surprises.append(start)
            yield (
                start,
                found | {name: run[name] for name in ("label", "start", "version")} | {"fingerprint": fingerprint},
            )

    def _events(self, start: datetime) -> dict[str, tuple]:
        """The outages and switching that are now known for an interval. A row with no time may be a later edit."""
        rows = {table: self._now.periods.in_force(table, start, None) for table in _SCHEDULES}
        return {table: tuple(row for row in own if row.start > LONG_AGO) for table, own in rows.items()}

    def _open(self, settings_json: str, inputs_json: str) -> tuple[WindowSource, Gauges]:
        """The inputs that an interval was cleared from, since its forecasts may have been replaced by now."""
        store, settings = self._now.inputs.store, Settings.model_validate_json(settings_json)
        inputs = Snapshot(store, store.entries(json.loads(inputs_json)))
        source = WindowSource(self._history.lake.path.parent, settings, inputs)
        return source, Gauges(self._now.actuals.series, source.periods.injections)

    def _check(self, start: datetime, measured: Values, events: dict[str, tuple]) -> dict[str, list[Row]]:
        def stored(name: str) -> list[Row]:
            return self._history.rows(name, start)

        (made_from,) = stored("provenance")
        then, gauges = self._as_cleared(made_from["settings"], made_from["inputs"])
        forecast = then.outlook(start, 1, fall_back=True).values[0]
        power = gauges.power(forecast, measured.p_mw, measured.q_mvar)
        same_grids = then.inputs.entries[GRIDS] == self._now.inputs.entries[GRIDS]
        period = then.periods.after_the_fact(start, gauges.as_values(power), events if same_grids else {})
        exchanges = {row["feeder"]: row for row in stored("exchanges")}
        decided = Decisions(
            list(_deliveries(then, start, stored("activations"), power)),
            [Shed(row["network"], row["bus"], row["kind"], row["mw"]) for row in stored("shedding")],
            self._history.dispatch(start),
            {name: row["p_mw"] - row["scheduled_mw"] for name, row in exchanges.items()},
        )
        state = actual_state(period, decided)
        expected = gauges.read(forecast)
        used = np.flatnonzero(~np.isnan(measured.p_mw + expected))
        counts = Counter(measured.series[at].network for at in used) | Counter({TRANSMISSION: len(used)})
        failed = {row["network"] for row in stored("violations") if row["stage"] == "after"}
        corrected = {Series(r["network"], r["bus"], r["kind"]): r["corrected_mw"] for r in stored("corrections")}
        last = self._last_measured(start - then.settings.gate_closure, used)
        return {
            "actual_checks": [_network(name, state, counts[name], name not in failed, exchanges) for name in power],
            "actual_violations": [_finite(asdict(violation)) for violation in state.violations],
            "predictions": [
                _prediction(measured.series[at], expected[at], corrected, last[at], measured.p_mw[at]) for at in used
            ],
        }

    def _last_measured(self, gate: datetime, wanted: np.ndarray) -> Floats:
        """The newest actuals that a window could know."""
        book, step = self._now.actuals, self._now.settings.interval
        start = floor_time(gate, step) - step
        values = book.values(start, gate)
        for back in range(1, timedelta(hours=FRESH_HOURS) // step):
            if not np.isnan(values.p_mw[wanted]).any():
                break
            values = values.filled_from(book.values(start - back * step, gate))
        return values.p_mw


def _deliveries(
    source: WindowSource, start: datetime, activations: list[Row], power: Mapping[str, BusPower]
) -> Iterator[Delivery]:
    """A bid cannot give up more load, PV or wind than there turned out to be."""
    offers = {(row.provider, row.bid_id): row for row in source.periods.offers(start)} if activations else {}
    left: dict[tuple[str, int, str], float] = {}
    for row in activations:
        network, bus, mw = row["network"], row["bus"], row["mw"]
        if kind := backing(offers[row["provider"], row["bid_id"]]):
            there = power[network].p_mw[KINDS.index(kind), source.periods.injections[network].column[bus]]
            mw = min(mw, left.setdefault((network, bus, kind), max(float(there), 0.0)))
            left[network, bus, kind] -= mw
        yield Delivery(network, bus, mw if row["direction"] == "turn_up" else -mw, kind)


def _network(name: str, state: ActualState, measured: int, cleared_within: bool, exchanges: Mapping[str, Row]) -> Row:
    passed = any(violation.network == name for violation in state.violations)
    imbalance = state.imbalance_mw if name == TRANSMISSION else state.imports_mw[name] - exchanges[name]["p_mw"]
    row = {
        "network": name,
        "measured": measured,
        "within_limits": not passed if passed or measured else None,
        "cleared_within_limits": cleared_within,
        "imbalance_mw": round(imbalance, 6) + 0.0,
    }
    if own := state.states.get(name):
        row |= {"min_v_pu": float(own.v_pu.min()), "max_v_pu": float(own.v_pu.max())}
        row["max_loading"] = float(np.fmax.reduce(own.loading, initial=np.nan))
    return _finite(row)


def _prediction(series: Series, forecast: float, corrected: Mapping[Series, float], last: float, actual: float) -> Row:
    method, predicted, naive = (
        ("corrected", corrected[series], forecast) if series in corrected else ("forecast", forecast, last)
    )
    place = {"network": series.network, "bus": series.bus, "quantity": series.kind, "method": method}
    return _finite(place | {"predicted_mw": predicted, "naive_mw": naive, "actual_mw": actual})


def _finite(row: Row) -> Row:
    return {name: None if isinstance(value, float) and not isfinite(value) else value for name, value in row.items()}


def _fingerprint(measured: Values, events: dict[str, tuple]) -> str:
    given = np.flatnonzero(~np.isnan(measured.p_mw))
    rows = [row._replace(file=None, row=None, part=None) for own in events.values() for row in own]
    series = [measured.series[at] for at in given]
    return digest(series, measured.p_mw[given], np.nan_to_num(measured.q_mvar[given], nan=np.inf), rows)
