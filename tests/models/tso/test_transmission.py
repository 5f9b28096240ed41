"""Generators, ramps, lost load and voltages, on cases worked by hand."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from support.random_markets import TWO_BUSES, chain, make_bid, make_feeder, make_grid, make_network, make_unit

from flexclear.models.clearing.clear import clear
from flexclear.models.market.window import Generator

RAMP = {"ramp_up_mw_per_h": 10.0, "ramp_down_mw_per_h": 10.0}


def outputs(clearing, name):
    return pytest.approx([period.dispatch_mw[name] for period in clearing.periods], abs=1e-6)


def slow_unit_with_limits(limits, initial_mw, price=10):
    steps = [
        (
            make_network(TWO_BUSES, [100, 0]),
            [make_unit("G1", 1, high, price, low, **RAMP), make_unit("G2", 1, 200, 50)],
            [],
        )
        for low, high in limits
    ]
    return clear(chain(steps, initial_mw={"G1": initial_mw}))


def test_a_ramp_gives_way_to_an_outage_and_holds_after_it():
    assert outputs(slow_unit_with_limits([(0, 100), (0, 100), (0, 0), (0, 100)], 100), "G1") == [100, 100, 0, 10]


def test_a_ramp_gives_way_only_as_far_as_the_limit_forces():
    assert outputs(slow_unit_with_limits([(0, 100), (0, 50), (0, 50)], 100, price=90), "G1") == [90, 50, 40]
    assert outputs(slow_unit_with_limits([(0, 100), (60, 100), (60, 100)], 0), "G1") == [10, 60, 70]
    assert outputs(slow_unit_with_limits([(0, 50)], 100, price=90), "G1") == [50]


@pytest.mark.parametrize(
    ("low", "load", "cost"), [(0, 70, 7 + 200 + 600 + 800), (30, 40, 7 + 200 + 400), (-20, -5, -43)]
)
def test_stepped_prices(low, load, cost):
    unit = Generator("G1", 1, 0, low, 100, (10, 20, 40), (20, 50), 7, q_min_mvar=-inf, q_max_mvar=inf)
    network = make_network(TWO_BUSES, [max(load, 0), 0], generation_mw=[max(-load, 0), 0])
    clearing = clear(chain([(network, [unit], [])]))
    assert (clearing.objective, clearing.binding.tso_cost) == pytest.approx((cost, cost))


def test_a_unit_without_limits():
    clearing = clear(chain([(make_network(TWO_BUSES, [0, 40]), [make_unit("G1", 1, inf, 30, -inf, **RAMP)], [])] * 2))
    assert clearing.objective == pytest.approx(2400)
    assert clearing.secure
    assert not clearing.violations


def test_a_surplus_is_spilled_where_it_is_generated():
    clearing = clear(chain([(make_network(TWO_BUSES, [20, 0]), [make_unit("G1", 2, 99, 5, p_min_mw=30)], [])]))
    assert [(shed.bus, shed.kind, shed.mw) for shed in clearing.binding.shedding] == [
        (2, "generation", pytest.approx(10))
    ]
    assert (clearing.shed_mw, clearing.secure, clearing.objective) == (0, False, pytest.approx(150 + 100_000))


def test_demand_that_was_turned_down_is_not_also_unserved():
    town = make_grid("town", 2, [(1, 2, 0, 1e-4, None)])
    feeder = make_feeder(town, [0, 10], [make_bid("dr", 2, "turn_down", 6, 50, kind="dr")], pcc_bus=1)
    clearing = clear(chain([(make_network(TWO_BUSES, [0, 3]), [make_unit("G1", 1, 0, 5)], [feeder])]))
    shed_mw = {(shed.network, shed.bus): shed.mw for shed in clearing.binding.shedding}
    assert shed_mw == pytest.approx({("town", 2): 4, ("transmission", 2): 3})


def test_a_flow_that_nothing_removes_is_reported():
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, 5), (1, 2, 0, 0.1, 5)])
    grid = replace(grid, shift_rad=np.array([0.1, 0]), circuit=np.array([1, 2]))  # 50 MW go round
    clearing = clear(chain([(make_network(grid, [0, 0]), [make_unit("G1", 1, 10, 5)], [])]))
    assert clearing.after[0].p_mw == pytest.approx([-50, 50])
    assert {one.element for one in clearing.violations if one.stage == "after"} == {
        "branch 1-2",
        "branch 1-2 circuit 2",
    }
    assert not clearing.secure


def with_reactive_load(mvar, **unit):
    network = replace(make_network(TWO_BUSES, [0, 10]), load_mvar=np.array([0.0, mvar]))
    return clear(chain([(network, [make_unit("G1", 1, 99, 5, **unit)], [])]))


def test_voltages_stay_at_their_set_points_while_they_can():
    clearing = with_reactive_load(50, v_set_pu=1.02)  # v1² − v2² = 2·x·Q
    assert clearing.after[0].v_pu == pytest.approx([1.02, (1.02**2 - 0.1) ** 0.5])
    assert with_reactive_load(150).after[0].v_pu == pytest.approx([(0.81 + 0.3) ** 0.5, 0.9])


def test_a_voltage_that_cannot_be_held_is_reported():
    clearing = with_reactive_load(250)
    assert np.diff(clearing.after[0].v_pu ** 2) == pytest.approx(-0.5)
    assert {one.kind for one in clearing.violations if one.stage == "after"} <= {"undervoltage", "overvoltage"}
    assert not clearing.secure


def test_a_shortage_of_reactive_power_is_reported():
    (violation,) = [one for one in with_reactive_load(50, q_max_mvar=20).violations if one.stage == "after"]
    assert (violation.element, violation.kind) == ("bus 1", "reactive")
    assert (violation.value, violation.limit) == pytest.approx((50, 20))


def test_before_the_market_the_merit_order_overloads_a_branch():
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, 30)])
    clearing = clear(
        chain([(make_network(grid, [0, 50]), [make_unit("G1", 1, 99, 10), make_unit("G2", 2, 99, 40)], [])])
    )
    assert [(one.stage, one.element, one.value, one.limit) for one in clearing.violations] == [
        ("before", "branch 1-2", pytest.approx(50), 30)
    ]
    assert clearing.secure
