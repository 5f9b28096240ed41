"""One cleared interval under its measurements: the state of the grid, and the errors of what was predicted."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import datetime, timedelta
from functools import lru_cache
from math import isfinite

import numpy as np

from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.schemas.bids import BidKey
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.input_store import GRIDS
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import floor_time
from flexclear.expectations.offers import backing
from flexclear.models.forecasting.error_correction import FRESH_HOURS
from flexclear.models.market.results import Shed
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.settlement.ex_post_state import ActualState, Decisions, Delivery, actual_state
from flexclear.tasks.delivery.delivered import delivered_mw
from flexclear.tasks.forecasting.measured_series import MW_DECIMALS, MeasuredSeries
from flexclear.tasks.grids.in_force import Overrides
from flexclear.tasks.window.assemble import WindowSource, security_of
from flexclear.tasks.window.injections import BusPower
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.tasks.window.series import Series, SeriesValues


class ActualCheck:
    """`now` holds the newest inputs."""

    def __init__(self, now: WindowSource, history: LabelHistory) -> None:
        self._now, self._history = now, history
        self._as_cleared = lru_cache(2)(self._open)

    def rows(
        self, start: datetime, actuals: SeriesValues, events: Overrides, deliveries: list[Row]
    ) -> dict[str, list[Row]]:
        """By table. `events` are the outages and switching now known for the interval, and `deliveries` its meters."""

        def stored(name: str) -> list[Row]:
            return self._history.rows(name, start)

        (made_from,) = stored("provenance")
        then, measured = self._as_cleared(made_from["settings"], made_from["inputs"])
        forecast = then.horizon(start, 1, hold_forecasts=True).values[0]
        overrides = then.periods.overrides(start, start)
        if then.inputs.entries[GRIDS] == self._now.inputs.entries[GRIDS]:
            overrides = overrides.under(events)
        measured = measured.under(then.periods.injections_under(overrides))
        power = measured.power(forecast, actuals.p_mw, actuals.q_mvar)
        period = then.periods.after_the_fact(start, measured.as_values(power), overrides)
        exchanges = {row["feeder"]: row for row in stored("exchanges")}
        shed = [row for row in stored("shedding") if not row["cut_off"]]  # the grid itself shows what is cut off
        decided = Decisions(
            list(_deliveries(then, start, stored("activations"), deliveries, power)),
            [Shed(row["network"], row["bus"], row["kind"], row["mw"]) for row in shed],
            self._history.dispatch(start),
            {name: row["p_mw"] - row["scheduled_mw"] for name, row in exchanges.items()},
            {row["bus"]: row["v_pu"] for row in stored("voltages") if row["network"] == TRANSMISSION and row["v_pu"]},
        )
        state = actual_state(period, security_of(then.settings), decided)
        expected = measured.expected_mw(forecast)
        used = np.flatnonzero(~np.isnan(actuals.p_mw + expected))
        counts = Counter(actuals.series[at].network for at in used) | Counter({TRANSMISSION: len(used)})
        failed = {row["network"] for row in stored("violations") if row["stage"] == "after"}
        corrected = {Series(r["network"], r["bus"], r["kind"]): r["corrected_mw"] for r in stored("corrections")}
        last = self._last_measured(start - then.settings.gate_closure, used)
        return {
            "actual_checks": [_network_row(name, state, counts[name], name not in failed, exchanges) for name in power],
            "actual_violations": [_finite(asdict(violation)) for violation in state.violations],
            "predictions": [
                _prediction_row(actuals.series[at], expected[at], corrected, last[at], actuals.p_mw[at]) for at in used
            ],
        }

    def _open(self, settings_json: str, inputs_json: str) -> tuple[WindowSource, MeasuredSeries]:
        """The inputs that an interval was cleared from, since its forecasts may have been replaced by now."""
        store, settings = self._now.inputs.store, Settings.model_validate_json(settings_json)
        inputs = Snapshot(store, store.entries(json.loads(inputs_json)))
        source = WindowSource(self._history.lake.path.parent, settings, inputs)
        return source, MeasuredSeries(self._now.actuals.series, source.periods.injections)

    def _last_measured(self, gate: datetime, wanted: Ints) -> Floats:
        """The newest actuals that a window could know."""
        book, interval = self._now.actuals, self._now.settings.interval
        start = floor_time(gate, interval) - interval
        values = book.values(start, gate)
        for back in range(1, timedelta(hours=FRESH_HOURS) // interval):
            if not np.isnan(values.p_mw[wanted]).any():
                break
            values = values.filled_from(book.values(start - back * interval, gate))
        return values.p_mw


def _deliveries(
    source: WindowSource, start: datetime, activations: list[Row], deliveries: list[Row], power: Mapping[str, BusPower]
) -> Iterator[Delivery]:
    """A bid cannot give up more load, PV or wind than there turned out to be."""
    offers = {offer.key: offer for offer in source.periods.offers(start)} if activations else {}
    left_mw: dict[tuple[str, int, str], float] = {}
    for row, mw in zip(activations, delivered_mw(activations, deliveries), strict=True):
        network, bus = row["network"], row["bus"]
        if kind := backing(offers[BidKey(row["provider"], row["bid_id"])]) if mw > 0 else None:
            actual_mw = source.periods.injections[network].mw_at(power[network], bus, kind)
            mw = min(mw, left_mw.setdefault((network, bus, kind), max(actual_mw, 0.0)))
            left_mw[network, bus, kind] -= mw
        yield Delivery(network, bus, mw if row["direction"] == "turn_up" else -mw, kind)


def _network_row(
    name: str, state: ActualState, measured: int, cleared_within: bool, exchanges: Mapping[str, Row]
) -> Row:
    violated = any(violation.network == name for violation in state.violations)
    imbalance = state.imbalance_mw if name == TRANSMISSION else state.imports_mw[name] - exchanges[name]["p_mw"]
    row = {
        "network": name,
        "measured": measured,
        "within_limits": not violated if violated or measured else None,
        "cleared_within_limits": cleared_within,
        "imbalance_mw": round(imbalance, MW_DECIMALS) + 0.0,
    }
    if own := state.states.get(name):
        row |= {"min_v_pu": float(own.v_pu.min()), "max_v_pu": float(own.v_pu.max())}
        row["max_loading"] = float(np.fmax.reduce(own.loading, initial=np.nan))
    return _finite(row)


def _prediction_row(
    series: Series, forecast: float, corrected: Mapping[Series, float], last: float, actual: float
) -> Row:
    method, predicted, naive = (
        ("corrected", corrected[series], forecast) if series in corrected else ("forecast", forecast, last)
    )
    place = {"network": series.network, "bus": series.bus, "quantity": series.kind, "method": method}
    return _finite(place | {"predicted_mw": predicted, "naive_mw": naive, "actual_mw": actual})


def _finite(row: Row) -> Row:
    return {name: None if isinstance(value, float) and not isfinite(value) else value for name, value in row.items()}
