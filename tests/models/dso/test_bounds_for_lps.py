"""Where a bound stands in for an LP, it answers as scipy's LP does."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from support.random_markets import random_window

from flexclear.models import tolerances
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.block import clearance
from flexclear.models.dso.shedding import relief_by_shedding


@pytest.fixture(scope="module")
def buying():
    windows = (random_window(seed, 1, buses=7, bids=12, lossy=True) for seed in range(20))
    found = [solve_dso_in_ac(feeder) for window in windows for feeder in window.feeders.values()]
    found = [dso for dso in found if dso.bought.any() and not dso.linear.shedding.made]
    assert len(found) >= 8
    return found


def test_the_clearance_is_that_of_the_lp(buying):
    most, clear = 2 * tolerances.MILP_ROOM, set()
    for dso in buying:
        for tighter in (0, 0.3, 1, 3):
            block = replace(dso.linear.block, h=dso.linear.block.h - tighter)
            bounds = [*((0, mw) for mw in block.quantity * block.useful), (None, most)]
            rows = np.column_stack([block.G, np.ones(len(block.h))])
            expected = -linprog(np.append(0 * block.a, -1), rows, block.h, bounds=bounds).fun
            assert clearance(block) == pytest.approx(expected, abs=1e-8)
            clear.add(bool(expected > 0))
    assert clear == {False, True}


def test_shedding_is_cheaper_from_the_value_of_lost_load_that_the_duals_give(buying):
    for dso in buying:
        linear, block = dso.linear, dso.linear.block
        duals = linprog(block.price, block.G, block.h, bounds=[(0, mw) for mw in block.quantity]).ineqlin.marginals
        relief = relief_by_shedding(linear.feeder, linear.linearisation, linear.rows)
        worth = ((-duals / linear.row_scale[linear.rows]) @ relief).max()
        for share in (0.5, 0.99, 1.01, 100):
            valued = replace(linear, feeder=replace(linear.feeder, value_of_lost_load=share * worth))
            assert valued.dearer_than_shedding(dso.bought) == (share < 1)
