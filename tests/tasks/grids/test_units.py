"""A unit's cost and data under the generators table."""

import numpy as np
import pandapower as pp
import pytest
from support.sample_grids import as_json, case
from support.scratch import FORECASTS, TRANSMISSION, by_bus, forecast, stamp
from support.times import at

from flexclear.data_lake.decoding.technology import technology
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.tasks.audit.plausibility import dear_generators
from flexclear.tasks.forecasting.measured_series import MeasuredSeries
from flexclear.tasks.forecasting.past_errors import PastErrors
from flexclear.tasks.grids.build import build_grid
from flexclear.tasks.grids.override_book import GeneratorOverride
from flexclear.tasks.grids.units import file_units, overridden
from flexclear.tasks.window.assemble import PeriodForecast

CURVE = "mpc.gencost(1, 4:7) = [3 0.05 10 7];"


def first_unit(tables, *rows, demand_mw=np.inf):
    unit = file_units(tables)["G1"]
    unit = overridden(unit, [GeneratorOverride("G1", **row) for row in rows]) if rows else unit
    return unit.generator(build_grid("t", tables, feeder=False), demand_mw)


def worst_error(unit, low, high):
    return max(abs(unit.cost_per_hour(mw) - (0.05 * mw**2 + 10 * mw + 7)) for mw in np.linspace(low, high, 257))


@pytest.mark.parametrize(
    ("statement", "rows", "low", "high"),
    [
        ("mpc.gen(1, 9) = 1000;", [], 0, 1000),
        ("", [{"p_max_mw": 1000}], 0, 1000),
        ("", [{"p_min_mw": 40, "p_max_mw": 48}], 40, 48),
        ("mpc.gen(1, 8:10) = [0 0 0];", [{"p_min_mw": -200, "p_max_mw": 600}], -200, 600),
    ],
)
def test_a_curve_spans_the_limits_in_force(statement, rows, low, high):
    unit = first_unit(case(CURVE + statement), *rows, demand_mw=800)
    assert worst_error(unit, low, high) == pytest.approx(0.05 * ((high - low) / 16) ** 2)


@pytest.mark.parametrize("limits", ["[9999 0]", "[1e9 -1e9]", "[Inf -Inf]"])
@pytest.mark.parametrize("demand_mw", [0.3, 800])
def test_limits_far_beyond_the_demand_leave_the_curve_fine(limits, demand_mw):
    unit = first_unit(case(f"{CURVE} mpc.gen(1, 9:10) = {limits};"), demand_mw=demand_mw)
    assert worst_error(unit, 0, demand_mw) <= 0.05 * (demand_mw / 32) ** 2


def test_a_pandapower_unit_that_the_file_fixes_keeps_its_curve():
    net = pp.create_empty_network()
    pp.create_gen(net, pp.create_bus(net, 110), 5, controllable=False)
    pp.create_poly_cost(net, 0, "gen", cp0_eur=7, cp1_eur_per_mw=10, cp2_eur_per_mw2=0.05)
    unit = first_unit(read_grid(as_json(net), "net.json"), {"p_min_mw": 0, "p_max_mw": 160})
    assert worst_error(unit, 0, 160) == pytest.approx(0.05 * 10**2)


def test_a_curve_that_bends_down_within_raised_limits_is_refused():
    with pytest.raises(InputError, match="gets cheaper"):
        first_unit(case("mpc.gencost(1, 4:8) = [4 -0.0001 0.05 10 0];"), {"p_max_mw": 400})


OUT = {"in_service": False, "p_min_mw": 0, "p_max_mw": 0}  # as the reader stores it


@pytest.mark.parametrize(
    ("status", "rows"),
    [
        (0, [{"in_service": True}]),
        (0, [{"p_max_mw": 100}]),
        (1, [OUT, {"in_service": True}]),
        (1, [OUT, {"p_max_mw": 100}]),
        (1, [{"p_max_mw": 0}, {"in_service": True}]),
    ],
)
def test_a_unit_comes_back_with_all_its_data(status, rows):
    statement = f"{CURVE} mpc.gen(1, 10) = 20;"
    assert first_unit(case(f"{statement} mpc.gen(1, 8) = {status};"), *rows) == first_unit(case(statement))


def test_only_a_row_about_its_output_ends_an_outage():
    assert first_unit(case(), OUT, {"price": 5, "ramp_up_mw_per_h": 9, "p_min_mw": 3}).p_max_mw == 0
    assert first_unit(case(), {"p_max_mw": 60}, OUT, {"in_service": True}).p_max_mw == 60


def test_the_table_gives_service_and_schedules(market):
    rows = [f"G1,false,,{stamp(0)},{stamp(3)}", f"G1,true,,{stamp(1)},", "G1,,42,,"]
    source = market.tables(generators=["generator,in_service,schedule_mw,start,end", *rows]).source()
    units = [period.generators[0] for period in source.window(at(0), 4).window.periods]
    assert [(unit.p_min_mw, unit.p_max_mw) for unit in units] == [(0, 0), (5, 200), (0, 0), (5, 200)]
    assert {unit.schedule_mw for unit in units} == {42}


WIND_FARMS = """
mpc.gen = [mpc.gen; 3 0 0 9 -9 1 100 1 30 10; 1 0 0 9 -9 1 100 1 8 8; 2 0 0 9 -9 1 100 1 4 4];
mpc.gencost = [mpc.gencost; 2 0 0 2 0 0; 2 0 0 2 0 0; 2 0 0 2 20000 0];
mpc.gencost(1, 5) = 15000;
mpc.genfuel = {'coal'; 'wind'; 'wind'; 'solar'; 'oil'};
"""


def test_a_forecast_caps_the_units_of_its_kind(market):
    market.write("transmission.m", TRANSMISSION + WIND_FARMS)
    wind = [forecast(t, mw, network="transmission", bus=3, kind="wind") for t, mw in enumerate((16, 200, 16))]
    sun = [forecast(t, 9, network="transmission", bus=bus, kind="pv") for t in range(3) for bus in (1, 2)]
    outage = ["generator,in_service,start", f"G2,false,{stamp(2)}"]
    source = market.tables(forecasts=[FORECASTS, *wind, *sun], generators=outage).source()
    assembled = source.window(at(0), 3)
    periods = assembled.window.periods
    assert [[(unit.p_min_mw, unit.p_max_mw) for unit in period.generators[1:4]] for period in periods] == [
        [(0, 10), (6, 6), (9, 9)],
        [(0, 50), (10, 30), (9, 9)],
        [(0, 0), (10, 16), (9, 9)],
    ]
    assert by_bus(periods[0].transmission, "generation_mw") == {1: 0, 2: 9, 3: 0}
    (note,) = assembled.notes
    assert 'pv at bus 2 of "transmission" is added to generator G5, a fixed unit of unknown kind' in note

    (dear,) = dear_generators(source)  # G5 is dearer still, but the market has no choice about it
    assert dear.file == "transmission.m" and 'generator "G1" costs 15,000' in dear.message


def test_a_total_is_spread_over_the_units_that_run_in_each_interval(market):
    market.write("transmission.m", TRANSMISSION + WIND_FARMS)
    totals = [forecast(t, 40, network="transmission", bus="", kind="wind") for t in range(3)]
    changes = ["generator,bus,p_max_mw,price,start,end", f"Hill wind,2,20,0,{stamp(1)},{stamp(3)}"]
    source = market.tables(forecasts=[FORECASTS, *totals], generators=[*changes, f"G2,,0,,{stamp(2)},"]).source()
    periods = source.window(at(0), 3).window.periods
    sizes = [[period.generators[unit].p_max_mw for unit in (1, 2, 5)] for period in periods]
    assert sizes == [pytest.approx(mw) for mw in ([25, 15, 0], [20, 12, 8], [0, 24, 16])]
    assert all(period.transmission.generation_mw == pytest.approx(0) for period in periods)

    # A scenario, a correction or an actual moves the same units.
    values = source.horizon(at(2), 1).values[0]
    injections = source.periods.injections_under(source.periods.in_force.overrides(at(2), None))
    measured = MeasuredSeries(values.series, source.periods.injections).under(injections)
    moved = measured.as_values(measured.power(values, np.array([30.0])))
    (period,) = source.assemble([PeriodForecast(at(2), moved)]).window.periods
    assert [period.generators[unit].p_max_mw for unit in (1, 2, 5)] == pytest.approx([0, 18, 12])


def test_a_forecast_beside_a_unit_that_the_file_has_out_is_warned_of(market):
    market.write("transmission.m", TRANSMISSION + WIND_FARMS + "mpc.gen(2:3, 8) = 0;")
    wind = [forecast(t, 16, network="transmission", bus=3, kind="wind") for t in range(2)]
    back = ["generator,in_service,start", f"G3,true,{stamp(1)}"]
    source = market.tables(forecasts=[FORECASTS, *wind], generators=back).source()
    out, running = (source.window(at(t), 1) for t in range(2))
    assert [one.window.periods[0].transmission.generation_mw.sum() for one in (out, running)] == [16, 0]
    assert "fixed infeed, although the grid file has generator G3" in out.notes[0] and not running.notes


def test_a_word_that_is_not_known_leaves_a_wind_unit_capped(market):
    market.write("transmission.m", TRANSMISSION + WIND_FARMS)
    wind = forecast(0, 16, network="transmission", bus=3, kind="wind")
    source = market.tables(forecasts=[FORECASTS, wind], generators=["generator,kind", "G2,renewable"]).source()
    assert source.window(at(0), 1).window.periods[0].generators[1].p_max_mw == 10


def test_a_perfect_total_needs_no_correction_beside_a_unit_that_the_table_adds(market):
    market.write("transmission.m", TRANSMISSION + WIND_FARMS)
    totals, measured = (
        [FORECASTS, *(forecast(t, mw, network="transmission", bus=bus, kind="wind") for t in range(-96, 1))]
        for mw, bus in ((40, ""), (32, 3))
    )
    added = ["generator,bus,p_max_mw,price", "Hill wind,2,20,0"]
    source = market.tables(forecasts=totals, actuals=measured, generators=added).source()
    errors, _ = PastErrors(source).before(at(0))
    assert errors[-90:, 0] == pytest.approx(0)


def test_a_place_is_no_wind_farm():
    farms = "Hill wind", "Bürgerwindpark 2", "WindNorth", "wind_3", "Northwind", "WINDFARM", "WEA 4", "Windfeld", "B19"
    assert {technology(name) for name in farms} == {"wind"}
    assert {technology(name) for name in ("Swindon CCGT", "Windsor", "Bad Windsheim", "Weaver")} == {"other"}


def test_a_unit_that_the_table_adds_is_wind_if_its_name_says_so(market):
    added = ["generator,bus,p_max_mw,price", "Hill wind farm,2,60,0", "peaker,2,60,12000"]
    source = market.tables(
        generators=added, forecasts=[FORECASTS, forecast(0, 20, network="transmission", kind="wind")]
    )
    source = source.source()
    (period,) = source.window(at(0), 1).window.periods
    assert [unit.p_max_mw for unit in period.generators[2:]] == [20, 60]
    assert not period.transmission.generation_mw.any()
    assert [(one.file, one.row) for one in dear_generators(source)] == [("generators.csv", 3)]


def test_a_parked_unit_comes_back_with_the_limits_of_the_row_that_parked_it(market):
    rows = ["generator,bus,in_service,p_max_mw,price,start", "G2,,false,20,,", "Peaker,1,false,60,20,"]
    rows += [f"{name},,true,,,{stamp(1)}" for name in ("G2", "Peaker")]
    periods = market.tables(generators=rows).source().window(at(0), 2).window.periods
    assert [[unit.p_max_mw for unit in period.generators[1:]] for period in periods] == [[0, 0], [20, 60]]


def test_the_table_says_which_units_a_forecast_caps(market):
    rows = [
        "generator,bus,p_min_mw,p_max_mw,price,kind,type",
        "G2,,,,,Wind,",
        "Hornsea,1,,60,0,wind,",
        "Mill,2,5,5,0,,PV",
    ]
    wind = [forecast(0, 20, network="transmission", bus=bus, kind="wind") for bus in (1, 2, 3)]
    assembled = market.tables(generators=rows, forecasts=[FORECASTS, *wind]).source().window(at(0), 1)
    (period,), (note,) = assembled.window.periods, assembled.notes
    assert [unit.p_max_mw for unit in period.generators[1:]] == [20, 20, 5]
    assert by_bus(period.transmission, "generation_mw") == {1: 0, 2: 20, 3: 0}
    assert "added to generator Mill, a fixed unit" in note


def test_a_line_that_is_open_at_both_ends_need_not_be_valid():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 2, 20)[0])
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 1, 0.3, 0.3, 0, 0.4)
    net.line.loc[1, "length_km"] = 0
    pp.create_switch(net, 0, 1, "l", closed=False)
    with pytest.raises(InputError, match="length_km"):
        read_grid(as_json(net), "f.json")
    pp.create_switch(net, 1, 1, "l", closed=False)
    assert len(build_grid("f", read_grid(as_json(net), "f.json"), feeder=True).from_node) == 1
