"""Margins for forecast error, from the files to the views."""

import numpy as np
import pytest
from support.cleared import rewrite
from support.error_markets import evenly
from support.forecast_markets import SERIES, add_source, clear, open_clearer, rows, write
from support.long_markets import BID_HEADER
from support.times import at

from flexclear.examples.starter import starter
from flexclear.models.physics.operating_point import firm_demand
from flexclear.tasks.forecasting.past_errors import PastErrors
from flexclear.tasks.window.assemble import WindowSource

LOAD = ("town", 2, "load")
PAST = range(-100, -1)  # the last to have ended by the gate closure is -2
MARGIN = "SELECT margin FROM margins WHERE label = ? AND element = 'branch 1-2' AND network = 'town' ORDER BY start"


def measured(folder, forecasts, actuals, columns=""):
    write(folder, "forecasts.csv", SERIES + ",q_mvar" * (len(forecasts[0]) > 5), forecasts)
    write(folder, "actuals.csv", SERIES + columns, actuals)
    if "actuals" not in (folder / "market.toml").read_text():
        add_source(folder, "actuals")
    span = f"{at(0).isoformat()},{at(400).isoformat()}"
    (folder / "bids.csv").write_text(f"{BID_HEADER}mill,{span},Mill,town,2,dr,turn_down,8,80\n")
    return folder


def steady(folder, errors_mw, later=()):
    actuals = [(at(i), *LOAD, 12 + mw, None) for i, mw in zip(PAST, errors_mw, strict=True)]
    return measured(folder, [(at(i), *LOAD, 12) for i in range(-100, 8)], [*actuals, *later], ",issued_at")


@pytest.mark.slow
def test_only_what_was_known_at_the_gate_closure_counts_and_a_change_in_it_clears_again(ingested_market):
    folder = steady(ingested_market("overload"), evenly(2))
    assert clear(open_clearer(folder, confidence=0.9), [at(0)]) == [at(0)]
    assert rows(folder, MARGIN, "test") == [pytest.approx((1.8,), abs=1e-3)]
    assert rows(folder, "SELECT sum(mw) FROM activations") == [pytest.approx((3.8,), abs=1e-3)]
    steady(folder, evenly(2), later=[(at(-1), *LOAD, 19, None), (at(-5), *LOAD, 19, at(0))])
    assert clear(open_clearer(folder, confidence=0.9), [at(0)]) == []
    steady(folder, evenly(3))
    assert clear(open_clearer(folder, confidence=0.9), [at(0)]) == [at(0)]
    assert rows(folder, MARGIN, "test") == [pytest.approx((2.7,), abs=1e-3)]


@pytest.mark.slow
def test_corrected_forecasts_leave_a_smaller_margin_and_a_resumed_backfill_agrees(ingested_market):
    later = [(at(i), *LOAD, 14, None) for i in range(-1, 4)]
    folder, starts = steady(ingested_market("overload"), 1.9 + evenly(0.2), later), [at(i) for i in range(4)]
    keys = {"confidence": 0.9, "correct_forecasts": True, "scenarios": 2, "look_ahead": 3}
    clear(open_clearer(folder, "whole", **keys), starts)
    for start in starts:
        clear(open_clearer(folder, "resumed", **keys), [start])
    found = rows(folder, MARGIN, "whole")
    assert found == rows(folder, MARGIN, "resumed")
    assert len(found) == 4
    assert max(found) < (0.3,)


@pytest.mark.slow
def test_by_day_pv_is_judged_by_daylight_alone_and_by_night_it_needs_no_margin(ingested_market):
    pv, short = ("town", 2, "pv"), dict(zip(range(-200, -2, 2), evenly(2), strict=True))
    forecasts = [row for i in range(-200, 4) for row in ((at(i), *LOAD, 14), (at(i), *pv, 3 * (i % 2 == 0)))]
    actuals = [(at(i), *pv, 3 - short[i] if i in short else 0) for i in range(-200, -2)]
    folder = measured(ingested_market("overload"), forecasts, actuals)
    clear(open_clearer(folder, confidence=0.9), [at(0), at(1)])
    assert rows(folder, MARGIN, "test") == [pytest.approx((1.8,), abs=1e-3)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "series",
    [
        [(None, "load"), (2, "load"), (3, "pv")],
        *(pytest.param([(bus, "load")], marks=pytest.mark.slow) for bus in (None, 3)),
    ],
)
def test_errors_fall_on_the_buses_as_the_check_against_measurements_puts_them(ingested_market, series):
    given = [(2, "load", 6, 2), (3, "load", 2, 1), (3, "pv", 4, -1)]
    forecasts = [(at(i), "town", *one) for i in range(-3, 4) for one in given]
    folder = measured(ingested_market("overload"), forecasts, [(at(-3), "town", *one, 5) for one in series])
    clearer = open_clearer(folder, confidence=0.9)
    window = clearer.assemble(at(0)).window
    source = WindowSource(folder, clearer.options.settings, clearer.snapshot)
    meters, forecast = PastErrors(source).measured, source.horizon(at(0), 1).values[0]
    errors = np.array([0.5, -0.3, 0.7])[: len(series)]
    actual = meters.as_values(meters.power(forecast, meters.expected_mw(forecast) + errors))
    period = source.periods.after_the_fact(at(0), actual, source.periods.overrides(at(0), at(0)))
    spread = window.errors.periods[0].spreads["town"]
    moved = firm_demand(period.feeders[0]) - firm_demand(window.periods[0].feeders[0])
    assert moved.any()
    assert spread.demand @ errors[spread.series] == pytest.approx(moved)


@pytest.mark.slow
def test_a_feeder_with_no_transmission_has_its_margin(ingested_market):
    folder = steady(ingested_market("overload"), evenly(2))
    rewrite(folder / "market.toml", '[transmission]\ngrid = "transmission.m"\n', "")
    rewrite(folder / "market.toml", "pcc_bus = 2\n", "")
    clear(open_clearer(folder, confidence=0.9), [at(0)])
    assert rows(folder, "SELECT margin_cost, notes FROM runs") == [(pytest.approx(1.8 * 80 / 4, abs=0.01), None)]


@pytest.mark.slow
def test_before_any_measurement_the_run_says_that_it_has_no_margin(ingested_market):
    folder = measured(ingested_market("overload"), [(at(i), *LOAD, 12) for i in range(4)], [(at(3), *LOAD, 12)])
    clear(open_clearer(folder, confidence=0.9), [at(0)])
    ((cost, notes),) = rows(folder, "SELECT margin_cost, notes FROM runs")
    assert cost is None
    assert 'too few past errors, in "transmission" (0), "town" (0)' in notes


@pytest.mark.slow
def test_a_dispatched_wind_unit_can_fall_short_but_gives_no_more_than_it_was_asked(tmp_path):
    """At bus 3 it eases branch 1-3, so only its shortfalls need a margin, however large its surpluses are."""
    for name, data in starter().files.items():
        (tmp_path / name).write_bytes(data)
    rewrite(tmp_path / "market.toml", "\n[sources]", '\n[sources]\nactuals = "actuals.csv"')
    rewrite(tmp_path / "market.toml", '\nphysics = "ac"', '\nphysics = "linear"')
    write(tmp_path, "generators.csv", "generator,bus,kind,p_max_mw,price", [("W", 3, "wind", 50, 0)])
    wind, errors = ("transmission", 3, "wind"), np.where((mw := evenly(8) - 4) > 0, 5 * mw, mw)
    write(tmp_path, "forecasts.csv", SERIES, [(at(i), *wind, 10) for i in range(-100, 4)])
    write(tmp_path, "actuals.csv", SERIES, [(at(i), *wind, 10 + mw) for i, mw in zip(PAST, errors, strict=True)])
    clear(open_clearer(tmp_path, confidence=0.9), [at(0)])
    clear(open_clearer(tmp_path, "plain"), [at(0)])
    (g1,), (g2,) = rows(
        tmp_path, "SELECT mw FROM dispatch WHERE label = 'plain' AND generator < 'W' ORDER BY generator"
    )
    crossing = (2 * (200 - g1) + (100 - g2)) / 3 / (300 - g1 - g2)
    assert rows(tmp_path, "SELECT margin FROM margins WHERE element = 'branch 1-3'") == [
        pytest.approx((3.2 * crossing,), rel=1e-6)
    ]


PV = ("town", 2, "pv")


@pytest.mark.slow
def test_the_first_daylight_is_not_drowned_by_the_night_before(ingested_market):
    forecasts = [row for i in range(-110, 4) for row in ((at(i), *LOAD, 17), (at(i), *PV, 5 * (i >= -10)))]
    actuals = [(at(i), *PV, (2 if i % 2 else 6) * (i >= -10)) for i in range(-110, -1)]
    folder = measured(ingested_market("overload"), forecasts, actuals)
    clear(open_clearer(folder, confidence=0.9, look_ahead=1), [at(0)])
    assert rows(folder, MARGIN, "test") == [pytest.approx((3,), abs=1e-3)]
    assert (
        '"town" (9). The margin for forecast error rests on those few' in rows(folder, "SELECT notes FROM runs")[0][0]
    )


@pytest.mark.slow
def test_a_new_meter_is_not_drowned_by_an_old_one(ingested_market):
    old = ("town", 3, "load")
    forecasts = [row for i in range(-300, 4) for row in ((at(i), *LOAD, 11), (at(i), *old, 1))]
    actuals = [(at(i), *old, 1) for i in range(-300, -1)] + [(at(i), *LOAD, 9 + i % 2 * 4) for i in range(-17, -1)]
    folder = measured(ingested_market("overload"), forecasts, actuals)
    clear(open_clearer(folder, confidence=0.9, look_ahead=1), [at(0)])
    assert rows(folder, MARGIN, "test") == [pytest.approx((2,), abs=1e-3)]
    assert '"town" (16)' in rows(folder, "SELECT notes FROM runs")[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("now_mw", [0, 0.01])
def test_pv_falls_by_no_more_than_is_forecast(ingested_market, now_mw):
    forecasts = [row for i in range(-100, 4) for row in ((at(i), *LOAD, 12), (at(i), *PV, 5 if i < 0 else now_mw))]
    actuals = [(at(i), *PV, 2 + mw) for i, mw in zip(PAST, evenly(6), strict=True)]
    folder = measured(ingested_market("overload"), forecasts, actuals)
    clear(open_clearer(folder, confidence=0.9, look_ahead=1), [at(0)])
    assert rows(folder, "SELECT sum(mw) FROM activations") == [pytest.approx((2,), abs=1e-3)]
    assert rows(folder, "SELECT notes FROM runs") == [(None,)]
