"""Negative load, and the Mvar that go with a forecast."""

import numpy as np
import pytest
from support.sample_grids import case
from support.scratch import FORECASTS, by_bus, forecast
from support.times import at

from flexclear.tasks.forecasting.measured_series import MeasuredSeries
from flexclear.tasks.window.assemble import PeriodForecast
from flexclear.tasks.window.injections import Injections
from flexclear.tasks.window.series import Series, SeriesValues


def values(**mw):
    """From total=… or at_20=…, for load."""
    series = tuple(Series("f", None if key == "total" else int(key[3:]), "load") for key in mw)
    return SeriesValues(series, np.array(list(mw.values()), float), np.full(len(mw), np.nan))


def feeder(statements):
    return Injections("f", case(f"mpc.gen(2, 8) = 0; {statements}"))


@pytest.mark.parametrize(
    ("in_file", "mw", "mvar"),
    [
        ((5, 1), 50, 10),
        ((-4, -1), -8, -2),
        ((0.2, 0.6), 0.3, 0.9),  # bus 30 of Baran and Wu's feeder
        ((0.2, 0.6), 2, 0.6),
        ((0.02, 0.5), 2, 0.5),
        ((-0.02, 0.5), 2, 0.5),
        ((0, 0.5), 2, 0.5),
        ((-2, 0.5), 2, 0),
    ],
)
def test_a_power_factor_is_kept_while_it_is_plausible(in_file, mw, mvar):
    injections = feeder(f"mpc.bus(2:4, 3:4) = 0; mpc.bus(2, 3:4) = {list(in_file)};")
    assert injections.power(values(at_20=mw)).q_mvar[0, 1] == pytest.approx(mvar)
    if in_file[0] > 0:
        assert injections.power(values(total=mw)).q_mvar[0, 1] == pytest.approx(mvar)
    measured = MeasuredSeries(values(at_20=mw).series, {"f": injections})
    assert measured.power(values(), np.array([mw], float))["f"].q_mvar[0, 1] == pytest.approx(mvar)


def test_a_total_does_not_blow_up_loads_that_nearly_cancel():
    power = feeder("mpc.bus(2:4, 3) = [10; -9.9; 0];").power(values(total=5.075))
    assert power.p_mw[0].tolist() == pytest.approx([0, 12.5, -7.425, 0])


def test_negative_load_is_generation_and_negative_generation_is_load():
    injections = feeder("mpc.bus(2:3, 3:4) = [-4 -1; -0.02 0.5]; mpc.gen(2, [2 3 8]) = [-3 -1 1];")
    load_mw, load_mvar, generation_mw, generation_mvar = injections.power(values()).load_and_generation()
    assert (load_mw.tolist(), load_mvar.tolist()) == ([0, 0, 0, 5], [0, 0, 0.5, 1])
    assert (generation_mw.tolist(), generation_mvar.tolist()) == ([0, 4, 0.02, 0], [0, 1, 0, 0])


def test_negative_load_in_a_scenario_and_in_transmission(market):
    rows = [forecast(t, -7, "", network="transmission", bus=1) for t in (0, 1)]
    rows += [forecast(0, 1, ""), forecast(1, 4, "dull"), forecast(1, -6, "bright")]
    source = market.tables(forecasts=[f"{FORECASTS},scenario", *rows]).source()
    (period,) = source.window(at(0), 1).window.periods
    assert (by_bus(period.transmission)[1], by_bus(period.transmission, "generation_mw")[1]) == (0, 7)
    bright = source.forecasts.scenarios(at(1))[0].values
    (town,) = source.assemble([PeriodForecast(at(1), bright)]).window.periods[0].feeders
    assert (by_bus(town)[2], by_bus(town, "generation_mw")[2]) == (0, 6)
