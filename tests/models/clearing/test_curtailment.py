"""What the TSO cuts at a coupling bus."""

import numpy as np
import pytest
from support.random_markets import chain, make_bid, make_feeder, make_grid, make_network, make_unit

from flexclear.models.clearing.clear import clear
from flexclear.models.physics.operating_point import feeder_state
from flexclear.models.settlement.ledger import settle_interval

DESIGNS = ["embedded", "exogenous", "sequential", "common"]
WEAK = make_grid("transmission", 2, [(1, 2, 0, 0.1, 10)])
UNIT = make_unit("G1", 1, 999, 40)


def town(name="town", r=0.0, rating=None):
    return make_grid(name, 3, [(1, 2, r, r + 1e-4, None), (2, 3, r, r + 1e-4, rating)])


def cut(result):
    return {(one.network, one.bus, one.kind): one.mw for one in result.shedding}


@pytest.mark.parametrize("model", DESIGNS)
def test_every_bus_loses_the_same_share_of_what_it_has_not_sold(model):
    feeder = make_feeder(town(), [0, 5, 14], [make_bid("mill", 3, "turn_down", 2, 50, "dr")])
    clearing = clear(chain([(make_network(WEAK, [0, 0]), [UNIT], [feeder])] * 2), model=model)
    for period in clearing.periods:
        assert cut(period) == pytest.approx({("town", 2, "load"): 7 * 5 / 17, ("town", 3, "load"): 7 * 12 / 17})
    (exchange,) = clearing.exchanges
    assert (exchange.p_mw, exchange.scheduled_mw, clearing.after[1].p_mw[0]) == pytest.approx((10, 10, 10))
    assert clearing.shed_for == (("town", "the transmission grid"),)
    assert (clearing.secure, clearing.notes) == (False, ())


def test_the_buss_own_load_goes_first_and_its_feeders_share_the_rest():
    feeders = [
        make_feeder(town("a"), [0, 12, 0]),
        make_feeder(town("b"), [0, 6, 0]),
        make_feeder(town("exporting"), [0, 1, 0], generation_mw=[0, 3, 0]),
    ]
    clearing = clear(chain([(make_network(WEAK, [0, 3]), [UNIT], feeders)]))
    expected = {("transmission", 2, "load"): 3, ("a", 2, "load"): 4, ("b", 2, "load"): 2}
    assert cut(clearing.binding) == pytest.approx(expected)
    assert [one.p_mw for one in clearing.exchanges] == pytest.approx([8, 4, -2])


def test_the_losses_saved_count_towards_the_cut():
    feeder = make_feeder(town(r=0.1), [0, 5, 14], mvar_per_mw=0.3)
    clearing = clear(chain([(make_network(WEAK, [0, 0]), [UNIT], [feeder])]))
    shed = np.array([0, *cut(clearing.binding).values()])
    assert feeder_state(feeder, -shed * (1 + 0.3j))[0].p_mw[0] == pytest.approx(10)
    assert 9 < shed.sum() < feeder_state(feeder)[0].p_mw[0] - 10.3


@pytest.mark.parametrize("model", DESIGNS)
@pytest.mark.parametrize("rating", [10, None])
def test_a_surplus_is_spilled_where_it_is_generated(model, rating):
    """Also where no branch is full, so that it would cost the same at the idle unit's bus."""
    grid = make_grid("transmission", 2, [(1, 2, 0, 0.1, rating)])
    feeder = make_feeder(town(), [0, 4, 0], [make_bid("pv", 3, "turn_up", 5, 9, "pv")], generation_mw=[0, 0, 30])
    clearing = clear(chain([(make_network(grid, [10, 0]), [UNIT], [feeder])]), model=model)
    assert cut(clearing.binding) == pytest.approx({("town", 3, "generation"): 11})
    assert clearing.exchanges[0].p_mw == pytest.approx(-10)


def test_what_was_curtailed_for_pay_is_not_spilled_as_well():
    grid = make_grid("transmission", 3, [(1, 2, 0, 0.1, None), (2, 3, 0, 0.1, None)])
    paid = make_feeder(town("a"), [0, 0, 0], [make_bid("pv", 3, "turn_up", 15, 9, "pv")], generation_mw=[0, 0, 20])
    other = make_feeder(town("b"), [0, 0, 0], pcc_bus=3, generation_mw=[0, 0, 20])
    clearing = clear(chain([(make_network(grid, [15, 0, 0]), [UNIT], [paid, other])]))
    assert cut(clearing.binding) == pytest.approx({("a", 3, "generation"): 5, ("b", 3, "generation"): 5})


def test_a_cut_passes_no_limit_of_the_feeder():
    """Bus 3 can export 6 MW, so half of its 12 MW of PV must find load there."""
    feeder = make_feeder(town(rating=6), [0, 30, 7], generation_mw=[0, 0, 12])
    clearing = clear(chain([(make_network(WEAK, [0, 0]), [UNIT], [feeder])]))
    assert clearing.exchanges[0].p_mw == pytest.approx(10)
    assert clearing.after[1].loading[1] == pytest.approx(1, abs=1e-4)
    assert clearing.shed_mw - clearing.spilled_mw == pytest.approx(15)


def with_a_battery(load_mw, way, **more):
    """The DSO must take all 9 MW of it, which turn the feeder's exchange round. The grid can give 0.5 MW."""
    bid = make_bid("battery", 3, way, 9, 50, "battery", min_quantity_mw=9.0)
    feeder = make_feeder(town(rating=3), load_mw, [bid], **more)
    return chain([(make_network(WEAK, [0, 0]), [make_unit("G1", 1, 0.5, 40)], [feeder])])


def energy(window, clearing):
    lines = settle_interval(window, clearing)
    return {line.item: line.energy_mwh for line in lines if abs(line.energy_mwh or line.exact) > 1e-4}


def test_a_surplus_that_a_feeder_cannot_spill_stays_at_its_bus():
    window = with_a_battery([0, 0, 7], "turn_down")
    clearing = clear(window, model="sequential")
    assert (clearing.secure, clearing.notes) == (False, ())
    assert cut(clearing.binding) == pytest.approx({("transmission", 2, "generation"): 2})
    assert energy(window, clearing) == pytest.approx({"flexibility": 9, "import": -2, "spill": 2})


def test_so_does_a_shortage_beyond_its_load_and_no_load_is_paid_for_that():
    window = with_a_battery([0, 1, 0], "turn_up", generation_mw=[0, 0, 7])
    clearing = clear(window, model="sequential")
    assert cut(clearing.binding) == pytest.approx({("town", 2, "load"): 1, ("transmission", 2, "load"): 1.5})
    assert energy(window, clearing) == pytest.approx(
        {"flexibility": 9, "generation": 0.5, "import": 2, "imbalance": 1.5}
    )
