"""Correcting forecasts by the errors just seen."""

import pytest
from support.forecast_markets import SERIES, add_source, loads, open_clearer, write
from support.times import at

FADE = [0.5 ** (steps / 8) for steps in range(9)]  # the prior: half is left after eight quarter-hours


def corrected(folder, forecasts, actuals, index=0, columns=""):
    write(folder, "forecasts.csv", SERIES, forecasts)
    write(folder, "actuals.csv", SERIES + columns, actuals)
    add_source(folder, "actuals")
    return open_clearer(folder, correct_forecasts=True).assemble(at(index))


def steady(*series):
    return [(at(index), *one) for index in range(-4, 8) for one in series]


def test_an_actual_counts_once_its_interval_has_ended_and_it_was_issued(ingested_market):
    folder, place = ingested_market("ramp"), ("transmission", 1, "load")
    actuals = [
        (at(-3), *place, 98, at(-2)),
        (at(-3), *place, 70, at(0)),  # revised after the gate closure
        (at(-2), *place, 50, at(0)),  # ended by then, but not yet reported
        (at(-1), *place, 50, None),  # still running
    ]
    assembled = corrected(folder, steady((*place, 90)), actuals, columns=",issued_at")
    assert loads(assembled) == pytest.approx([90 + 8 * FADE[steps] for steps in (3, 4, 5, 6)], abs=1e-3)
    assert loads(open_clearer(folder).assemble(at(0))) == [90] * 4  # only when the market asks


def test_an_hourly_actual_is_not_known_before_its_hour_has_ended(ingested_market):
    folder, place = ingested_market("ramp"), ("transmission", 1, "load")
    assert loads(corrected(folder, steady((*place, 90)), [(at(-4), *place, 98, at(0))], columns=",end")) == [90] * 4
    assert min(loads(open_clearer(folder, correct_forecasts=True).assemble(at(1)))) > 94


def test_a_lasting_bias_is_taken_out(ingested_market):
    place, span = ("transmission", 1, "load"), range(-200, 4)
    forecasts, actuals = ([(at(i), *place, mw + i % 7) for i in span] for mw in (80, 85))
    assert loads(corrected(ingested_market("ramp"), forecasts, actuals)) == pytest.approx([85, 86, 87, 88], abs=0.05)


def test_a_measured_total_moves_the_buses_in_proportion(ingested_market):
    forecasts = steady(("town", 2, "load", 6), ("town", 3, "load", 2))
    assembled = corrected(ingested_market("overload"), forecasts, [(at(-2), "town", None, "load", 12)])
    total = 8 + 4 * FADE[2]
    assert assembled.window.periods[0].feeders[0].load_mw == pytest.approx([0, 0.75 * total, 0.25 * total], abs=1e-3)
    assert not any("do not fit" in note for note in assembled.notes)


@pytest.mark.slow
def test_a_measured_bus_leaves_the_rest_of_a_forecast_total_alone(ingested_market):
    folder = ingested_market("competition")
    (folder / "market.toml").write_text((folder / "market.toml").read_text().replace("minutes = 60", "minutes = 15"))
    forecasts = steady(("town", None, "load", 12))
    write(folder, "forecasts.csv", SERIES, forecasts)
    before = open_clearer(folder).assemble(at(0)).window.periods[0].feeders[0].load_mw
    assert before[1:].all()
    assembled = corrected(folder, forecasts, [(at(-2), "town", 3, "load", before[2] + 2)])
    assert assembled.window.periods[0].feeders[0].load_mw - before == pytest.approx([0, 0, 2 * FADE[2]], abs=1e-3)


def test_nothing_goes_below_zero_and_there_is_no_pv_at_night(ingested_market):
    wind, pv = ("town", 2, "wind"), ("transmission", 2, "pv")
    forecasts = [(at(i), *one) for i in range(-2, 4) for one in ((*wind, 9 if i < 0 else 1), (*pv, 1 if i < 1 else 0))]
    periods = corrected(ingested_market("ramp"), forecasts, [(at(-2), *wind, 0), (at(-2), *pv, 5)]).window.periods
    assert [period.feeders[0].generation_mw.sum() for period in periods] == [0] * 4
    sun = [period.transmission.generation_mw.sum() for period in periods]
    assert sun == pytest.approx([1 + 4 * FADE[2], 0, 0, 0], abs=1e-3)


def test_it_says_when_the_measurements_have_stopped(ingested_market):
    place = ("transmission", 1, "load")
    assembled = corrected(
        ingested_market("ramp"), [(at(i), *place, 90) for i in range(-30, 4)], [(at(-30), *place, 99)]
    )
    assert loads(assembled) == [90] * 4
    assert "were not corrected" in assembled.notes[0]
