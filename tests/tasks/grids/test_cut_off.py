"""An outage that cuts off part of a grid. The scratch market has 30 MW at bus 1, 10 at bus 3, and 8 in the feeder."""

import pytest
from support.scratch import BIDS, TRANSMISSION, bid, case, stamp
from support.times import at

from flexclear.data_lake.grids import read_grid
from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.clearing.formulate import formulate
from flexclear.tasks.grids.build import build_grid
from flexclear.tasks.grids.override_book import BranchOverride


def outages(network, *branches, first=1, end=2):
    rows = [f"{network},{a},{b},false,{stamp(first)},{stamp(end)}" for a, b in branches]
    return ["network,from_bus,to_bus,in_service,start,end", *rows]


def lost(result):
    return {(shed.network, shed.bus): round(shed.mw, 6) for shed in result.shedding if shed.cut_off}


CASES = {
    "a feeder's end": (outages("town", (2, 3)), {("town", 3): 2}, [46, 0]),
    "all but the head": (outages("town", (1, 2)), {("town", 2): 6, ("town", 3): 2}, [40, 0]),
    "a coupling bus": (outages("transmission", (1, 2), (2, 3)), {("town", 2): 6, ("town", 3): 2}, [40, 0]),
    "a generator": (outages("transmission", (1, 3), (2, 3)), {("transmission", 3): 10}, [38, 0]),
    "all but the reference": (
        outages("transmission", (1, 2), (1, 3)),
        {("transmission", 3): 10, ("town", 2): 6, ("town", 3): 2},
        [30, 0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_load_is_unserved_for_those_intervals_only(market, name):
    branches, unserved, dispatch = CASES[name]
    offers = [bid("end", t, price=500, bus=3) for t in range(3)]
    market.tables(branches=branches, bids=[BIDS, *offers])
    (warning,) = [problem for problem in market.ingest().problems if problem.code == "island"]
    assert (warning.severity, warning.file) == ("warning", "branches.csv")
    source = market.source()

    before = clear(source.window(at(0), 3).window)
    assert before.secure
    assert [lost(result) for result in before.periods] == [{}, unserved, {}]
    outputs = [list(result.dispatch_mw.values()) for result in before.periods]
    assert outputs == [pytest.approx(mw, abs=1e-3) for mw in ([48, 0], dispatch, [48, 0])]

    assembled = source.window(at(1), 2)
    during = clear(assembled.window)
    assert not during.secure and during.shed_mw == pytest.approx(sum(unserved.values()))
    assert "An outage has cut off" in assembled.notes[0]
    assert [one.code for one in assembled.rejected[:1]] == ["cut_off"] * (("town", 3) in unserved)


@pytest.mark.slow
@pytest.mark.parametrize("model", DESIGNS)
@pytest.mark.parametrize("name", CASES)
def test_every_design_and_the_exported_model_agree(market, name, model):
    import pyomo.environ as pyo

    ramps = ["generator,ramp_up_mw_per_h,ramp_down_mw_per_h", "G1,100,100", "G2,100,100"]
    offers = [bid("end", t, price=20, bus=bus) for t, bus in enumerate((3, 2, 3))]
    market.tables(branches=CASES[name][0], generators=ramps, bids=[BIDS, *offers])
    market.configure(
        'branches = "branches.csv"\ngenerators = "generators.csv"\nbids = "bids.csv"',
        feeder='head_voltage_pu = "coupled"',
    )
    source = market.source()
    for start in (0, 1):
        window = source.window(at(start), 3 - start).window
        clearing, exported = clear(window, model=model), formulate(window, model).model
        assert lost(clearing.periods[1 - start]) == CASES[name][1]
        pyo.SolverFactory("appsi_highs").solve(exported)
        (objective,) = exported.component_data_objects(pyo.Objective)
        assert pyo.value(objective) == pytest.approx(clearing.objective, abs=0.01)


@pytest.mark.parametrize(
    ("loads", "units", "after", "left"),
    [
        ([500, 0, 1, 1, 1], {1: 1000, 5: 1}, 2, {1, 2}),  # a spur of many buses
        ([0, 0, 0, 0, 2], {1: 1000, 5: 5}, 4, {1, 2, 3, 4}),  # the main grid's load is in forecasts
        ([0, 0, 0, 0, 0], {1: 600, 5: 800}, 4, {1, 2, 3, 4}),  # a large plant
        ([0, 50, 50, 50, 50], {1: 9999, 5: 300}, 1, {2, 3, 4, 5}),  # the reference bus
    ],
)
def test_the_main_part_of_a_split_grid_runs_on(loads, units, after, left):
    lines = [(bus, bus + 1, 0, 1) for bus in range(1, 5)]
    text = case({bus: (mw, 0) for bus, mw in enumerate(loads, 1)}, [(at, 0, mw, 30) for at, mw in units.items()], lines)
    outage = BranchOverride(after, after + 1, in_service=False)
    assert set(build_grid("t", read_grid(text.encode(), "t.m"), feeder=False, overrides=[outage]).nodes) == left


@pytest.mark.slow
@pytest.mark.parametrize("model", DESIGNS)
def test_the_grid_clears_without_its_reference_bus(market, model):
    market.write("transmission.m", TRANSMISSION + "mpc.bus(1, 3) = 3; mpc.gen(1, 9:10) = [20 0];")
    window = market.tables(branches=outages("transmission", (1, 2), (1, 3))).source().window(at(1), 1).window
    result = clear(window, model=model).binding
    assert lost(result) == {("transmission", 1): 3}
    assert list(result.dispatch_mw.values()) == pytest.approx([0, 18], abs=1e-3)
