import random
from datetime import UTC, datetime
from statistics import fmean

import pytest
from support.scratch import FORECASTS, TOWN, by_bus, forecast, stamp, town_loads
from support.times import at

from flexclear.data_lake.errors import InputError
from flexclear.tasks.window.assemble import MissingForecast
from flexclear.tasks.window.series import Series


def by_series(values):
    return dict(zip(values.series, values.p_mw, strict=True))


def test_with_no_forecasts_the_grid_files_hold_and_the_feeder_replaces_its_bus(market):
    window = market.source().window(at(0), 3).window
    assert [(period.offset, period.parent) for period in window.periods] == [(0, None), (1, 0), (2, 1)]
    period = window.periods[2]
    assert by_bus(period.transmission) == {1: 30, 2: 0, 3: 10}
    assert by_bus(period.transmission, "load_mvar") == {1: 6, 2: 0, 3: 0}
    assert by_bus(period.feeders[0]) == {1: 0, 2: 6, 3: 2, 4: 0}
    assert (period.feeders[0].pcc_node, period.feeders[0].head_voltage_pu) == (period.transmission.grid.nodes[2], 1.01)
    assert period.feeders[0].grid is window.periods[0].feeders[0].grid


def test_totals_power_factors_and_load_beside_a_feeder(market):
    rows = [
        forecast(0, 80, "", network="transmission", bus=""),
        forecast(0, 16, "", bus=""),
        forecast(0, 5, "", bus=4, kind="pv"),
        forecast(0, 2, 1, bus=4, kind="wind"),
        forecast(1, 80, "", network="transmission", bus=""),
        forecast(1, 20, "", network="transmission", bus=2),
        forecast(1, 16, 8, bus=""),
        forecast(1, 4, "", bus=4),
    ]
    source = market.tables(forecasts=[FORECASTS + ",q_mvar", *rows]).source()
    first, second = source.window(at(0), 2).window.periods
    assert by_bus(first.transmission) == {1: 60, 2: 0, 3: 20}  # 30 : 10, the feeder's bus left out
    assert by_bus(first.transmission, "load_mvar") == {1: 12, 2: 0, 3: 0}
    assert by_bus(first.feeders[0]) == {1: 0, 2: 12, 3: 4, 4: 0}
    assert by_bus(first.feeders[0], "load_mvar") == {1: 0, 2: 6, 3: 0, 4: 0}
    assert by_bus(first.feeders[0], "generation_mw")[4] == 7
    assert by_bus(first.feeders[0], "generation_mvar")[4] == 1
    # A bus with its own series is part of the total.
    assert by_bus(second.transmission) == {1: 45, 2: 20, 3: 15}
    assert by_bus(second.feeders[0]) == {1: 0, 2: 9, 3: 3, 4: 4}
    assert by_bus(second.feeders[0], "load_mvar") == {1: 0, 2: 8, 3: 0, 4: 0}


def test_a_window_takes_the_newest_version_known_at_its_gate_closure(market):
    late = f"{at(-1):%Y-%m-%dT%H:%M}:01Z"
    rows = [forecast(1, 1, ""), forecast(1, 2, stamp(-1)), forecast(1, 3, late), forecast(1, 4, stamp(1))]
    source = market.tables(
        forecasts=[FORECASTS + ",issued_at", forecast(-1, 9, ""), forecast(0, 9, ""), *rows]
    ).source()
    assert [town_loads(source.window(at(start), 3))[-1] for start in (-1, 0, 1)] == [1, 2, 3]
    assert market.query("select count(*) from forecasts") == [(6,)]


def test_a_series_is_held_then_cuts_the_window_then_refuses(market):
    rows = [forecast(0, 3), forecast(1, 4), *(forecast(quarter, 1, bus=3) for quarter in range(12))]
    source = market.tables(forecasts=[FORECASTS, *rows]).source()
    held = source.window(at(0), 9)
    assert town_loads(held) == [3, 4, 4, 4, 4, 4]
    assert any("cut short to 6 of 9" in note for note in held.notes)
    assert any('held for load at bus 2 of "town"' in note for note in held.notes)
    with pytest.raises(MissingForecast, match=r'bus 2 of "town".*covers 2026-03-02T10:00Z to 2026-03-02T10:30Z'):
        source.window(at(6), 4)
    with pytest.raises(MissingForecast, match="covers 2026-03-02T10:00Z"):
        source.window(at(-1), 4)

    for quarter in (6, 5000):
        stand_in = source.window(at(quarter), 4, hold_forecasts=True)
        assert (town_loads(stand_in), town_loads(stand_in, 3)) == ([4], [1])
        assert "last known values" in stand_in.degraded[0]
    assert town_loads(source.window(at(-1), 4, hold_forecasts=True)) == [6]  # the grid file's
    with pytest.raises(InputError, match="starts at 2026-03-02T10:00Z"):
        source.window(at(0.5), 1)


def test_no_hold_passes_the_end_of_all_forecasts(market):
    source = market.tables(
        forecasts=[FORECASTS, forecast(0, 3), forecast(1, 4), forecast(2, ""), forecast(3, 5)]
    ).source()
    assert town_loads(source.window(at(0), 8)) == [3, 4, 4, 5]
    with pytest.raises(MissingForecast):
        source.window(at(4), 1)


def test_hourly_rows_fill_and_finer_rows_are_averaged(market):
    hourly = [forecast(quarter, mw) for quarter, mw in ((0, 1), (4, 2), (8, 3))]
    finer = [forecast(third / 3, third, bus=3) for third in range(36)]
    assembled = market.tables(forecasts=[FORECASTS, *hourly, *finer]).source().window(at(3), 2)
    assert (town_loads(assembled), town_loads(assembled, 3), assembled.notes) == ([1, 2], [10, 13], ())


def test_scenario_rows_give_their_mean_and_stay_apart(market):
    rows = [
        forecast(0, 1, "", "stale", 1),
        forecast(0, 4, stamp(-2), "calm", 0.75),
        forecast(0, 8, stamp(-2), "storm", 0.25),
        forecast(1, 7, "", "", ""),
        forecast(1, 9, "", "storm", 1),
    ]
    source = market.tables(forecasts=[FORECASTS + ",issued_at,scenario,probability", *rows]).source()
    assert town_loads(source.window(at(0), 2)) == [5, 7]
    scenarios = source.forecasts.scenarios(at(0), at(-1))
    series = Series("town", 2, "load")
    assert [(one.name, one.probabilities, by_series(one.values)) for one in scenarios] == [
        ("calm", (0.75,), {series: 4}),
        ("storm", (0.25,), {series: 8}),
    ]


def test_actuals_are_stored_apart(market):
    source = market.tables(forecasts=[FORECASTS, forecast(0, 3)], actuals=[FORECASTS, forecast(0, 5)]).source()
    assert by_series(source.actuals.values(at(0))) == {Series("town", 2, "load"): 5}
    assert town_loads(source.window(at(0), 1)) == [3]
    assert market.query("select p_mw from actuals") == [(5,)]


def test_faults_in_grids_settings_and_tables_come_at_once_and_change_nothing(market):
    market.tables(
        forecasts=[FORECASTS, forecast(0, 1, bus=9), forecast(0, 1, bus="", kind="pv"), forecast(0, 1, network="twon")],
        generators=["generator,p_min_mw,p_max_mw", "G1,9,8"],
    )
    market.write("town.m", TOWN.replace("3 4 0 0.001 0 9 0 0 0 0 1", "3 4 0 0.001 0 9 0 0 0 0 0"))
    settings = market.folder / "market.toml"
    settings.write_text(settings.read_text().replace("pcc_bus = 2", "pcc_bus = 7"))
    with pytest.raises(InputError) as error:
        market.ingest()
    assert {(problem.file, problem.code) for problem in error.value.problems} == {
        ("town.m", "island"),
        ("market.toml", "pcc"),
        ("forecasts.csv", "unknown_bus"),
        ("forecasts.csv", "nothing_to_spread"),
        ("forecasts.csv", "unknown_network"),
        ("generators.csv", "minimum_above_maximum"),
    }
    assert 'forecasts.csv, row 2: bus 9 is not in feeder "town" (its buses are 1 to 4).' in str(error.value)
    assert market.query("select count(*) from input_files where added > 1") == [(0,)]


def expected_loads(rows, start, look_ahead, hold):
    """The rules in their plainest form. A row is (bus, first quarter, quarter after the last, issued, MW)."""
    known = [row for row in rows if row[3] <= start - 1]

    def value(bus, quarter):
        here = [row for row in known if row[0] == bus and row[1] <= quarter < row[2]]
        for issued in sorted({row[3] for row in here}, reverse=True):
            if len(values := {row[4] for row in here if row[3] == issued}) == 1:
                return values.pop()
        return None

    loads = []
    for quarter in range(start, start + look_ahead):
        held = {bus: [value(bus, quarter - back) for back in range(hold + 1)] for bus in (2, 3)}
        found = {bus: next((mw for mw in held[bus] if mw is not None), None) for bus in (2, 3)}
        run_out = any(found[row[0]] is None and row[1] <= quarter for row in known)
        if run_out or not any(found.values()) or all(row[2] <= quarter for row in known):
            break
        loads.append((found[2] or 6, found[3] or 2))
    return loads


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_versions_gaps_and_conflicts_across_midnight(market, seed):
    draw = random.Random(seed)
    rows = []
    for _ in range(45):
        first = draw.randrange(40, 72)  # midnight is quarter 56
        issued = draw.choice([-999, -999, first - 2, first - 1, first, first - 6])
        rows.append((draw.choice([2, 3]), first, first + draw.choice([1, 1, 3]), issued, draw.randrange(10, 13)))
    for number in range(3):
        lines = [
            forecast(first, mw, stamp(end), "" if issued == -999 else stamp(issued), bus=bus)
            for bus, first, end, issued, mw in rows[number::3]
        ]
        market.write(f"forecasts/{number}.csv", FORECASTS + ",end,issued_at", *lines)
    market.configure('forecasts = "forecasts/*.csv"', top="max_hold_minutes = 30")
    source = market.source()
    for start in range(38, 78):
        try:
            assembled = source.window(at(start), 6)
            found = list(zip(town_loads(assembled), town_loads(assembled, 3), strict=True))
        except MissingForecast:
            found = []
        assert found == expected_loads(rows, start, 6, hold=2), start


def test_a_published_day_is_scaled_and_spread(market, shared_data):
    folder = shared_data / "forecasts"
    load = f"path = '{folder}/entsoe_load_nl_15min.xml', network = 'transmission', scale = 0.01"
    solar = f"path = '{folder}/entsoe_wind_solar_nl_15min_a03.xml', series = 'B16', network = 'town', bus = 4"
    market.configure(f"forecasts = [{{ {load} }}, {{ {solar}, scale = 0.001 }}]")
    window = market.source().window(datetime(2024, 9, 1, 22, tzinfo=UTC), 100).window
    assert len(window.periods) == 96
    assert by_bus(window.periods[0].transmission) == pytest.approx({1: 111.2058 * 0.75, 2: 0, 3: 111.2058 * 0.25})
    assert fmean(period.transmission.load_mw.sum() for period in window.periods) == pytest.approx(105.011508)
    assert fmean(period.feeders[0].generation_mw.sum() for period in window.periods) == pytest.approx(1.1103333)
