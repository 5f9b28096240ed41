"""Angle limits on one lossless line between two buses held at 1 pu, where P = sin(angle) / x."""

from dataclasses import replace

import numpy as np
import pytest
from support.error_markets import evenly, with_load_errors
from support.random_markets import chain, make_bid, make_grid, make_network, make_unit
from support.solvers import by_highs

from flexclear.models.clearing.clear import clear
from flexclear.models.clearing.formulate import formulate
from flexclear.models.market.results import Violation
from flexclear.models.market.scaling import scaled
from flexclear.models.market.window import Security


def carried_mw(degrees):
    return 500 * np.sin(np.radians(degrees))


def line(limits=(-30, 6), shift=0.0, local_mw=100, bids=(), ac=True, ends=(1, 2)):
    """A unit at 10 feeds a load of 80 MW, whose own unit asks 50."""
    grid = make_grid("transmission", 2, [(*ends, 0, 0.2, None)], (1.0, 1.0))
    grid = replace(grid, angle_limits_degree=np.array(limits, float)[:, None], shift_rad=np.radians([shift]))
    units = [make_unit("far", 1, 500, 10), make_unit("local", 2, local_mw, 50)]
    return chain([(make_network(grid, [0, 80], bids), units, ())], security=Security(ac=ac))


@pytest.mark.parametrize(
    ("limits", "shift", "ends"),
    [((-30, 6), 0, (1, 2)), ((-6, np.inf), 0, (2, 1)), ((-30, 10), 4, (1, 2)), ((170, 184), 178, (1, 2))],
)
def test_an_angle_limit_is_held_priced_and_exported(limits, shift, ends, tmp_path):
    window = line(limits, shift, ends=ends)
    clearing = clear(window)
    assert clearing.binding.dispatch_mw["far"] == pytest.approx(carried_mw(6), abs=1e-4)
    assert clearing.binding.prices[0].price == pytest.approx([10, 50])
    (limit,) = clearing.binding_limits
    per_degree = (carried_mw(6.001) - carried_mw(5.999)) / 0.002
    assert (limit.kind, limit.price) == ("angle", pytest.approx(40 * per_degree, rel=1e-5))
    assert (clearing.status, clearing.secure) == ("optimal", True)
    formulate(window, "embedded").model.write(str(tmp_path / "window.lp"))
    assert by_highs(tmp_path / "window.lp")[0] == pytest.approx(clearing.objective, abs=0.01)


def test_bids_cure_an_angle_before_load_is_shed():
    clearing = clear(line(local_mw=0, bids=[make_bid("dr", 2, "turn_down", 20, 300)]))
    across = pytest.approx(np.degrees(np.arcsin(80 / 500)))
    assert clearing.violations == (
        Violation("before", "transmission", "branch 1-2", "angle", across, pytest.approx(6)),
    )
    (bid,) = clearing.outcomes
    assert (bid.tso_mw, clearing.shed_mw) == pytest.approx((20, 60 - carried_mw(6)), abs=1e-4)
    assert bid.tso_relieves == "the angle limit of branch 1-2"


@pytest.mark.parametrize("window", [line(ac=False), line((-30, 30), shift=150)], ids=["linear", "beyond_the_shift"])
def test_limits_that_do_not_apply(window):
    clearing = clear(window)
    assert (clearing.binding.dispatch_mw["far"], clearing.secure) == (pytest.approx(80), True)


def test_a_market_of_kilowatts_has_the_same_angles():
    clearing = clear(scaled(line(), 1e-3))
    (before,) = clearing.violations
    assert (before.value, before.limit) == pytest.approx((np.degrees(np.arcsin(80 / 500)), 6))
    assert clearing.binding_limits[0].price == pytest.approx(1e-3 * 40 * np.radians(500 * np.cos(np.radians(6))))


def test_an_angle_gets_a_margin_in_degrees():
    """The local unit only holds its voltage, so all of an error of 9 MW crosses the line."""
    window = line(local_mw=0, bids=[make_bid("dr", 2, "turn_down", 60, 300)])
    clearing = clear(with_load_errors(window, {("transmission", 2): evenly(10)}, 0.9))
    (margin,) = clearing.margins
    degrees = np.degrees(9 / 500 / np.cos(np.radians(6)))
    assert (margin.kind, margin.margin, margin.kept) == ("angle", pytest.approx(degrees), pytest.approx(degrees))
    assert clearing.binding.dispatch_mw["far"] == pytest.approx(carried_mw(6 - degrees), abs=1e-3)
