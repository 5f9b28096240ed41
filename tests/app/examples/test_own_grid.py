"""`init --grid`, and the market with no transmission that it writes for a feeder."""

import pandapower as pp
import pandapower.networks as networks
import pytest
from support.cleared import clear, configured
from support.forecast_markets import rows
from support.scratch import case

from flexclear.data_lake.config.settings import load_settings


def initialised(cli, grid):
    cli("init", grid.parent / "market", "--grid", grid)
    return grid.parent / "market"


@pytest.mark.slow
@pytest.mark.parametrize("energy_settlement", ["nodal", "redispatch"])
def test_a_dso_alone_buys_what_its_feeder_needs_and_pays_nothing_else(cli, tmp_path, energy_settlement):
    """10 MW lie behind 9 MVA, and the sample battery is the cheapest at 80."""
    (grid := tmp_path / "town.m").write_text(case({1: (0, 0), 2: (10, 0)}, [(1, -99, 99, 0)], [(1, 2, 9, 1)]))
    folder = clear(configured(initialised(cli, grid), energy_settlement=energy_settlement))
    assert load_settings(folder).transmission is None
    assert rows(folder, "SELECT status, secure, notes FROM runs") == [("optimal", True, None)]
    assert rows(folder, "SELECT item, payer, payee, amount FROM settlement") == [
        ("flexibility", "dso:town", "Sample battery", 20)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "is_transmission"), [(networks.create_cigre_network_hv, True), (networks.case33bw, False)]
)
def test_a_grids_role_is_told_from_it_and_its_market_clears(cli, tmp_path, make, is_transmission):
    pp.to_json(make(), str(grid := tmp_path / "grid.json"))
    folder = clear(initialised(cli, grid))
    assert (load_settings(folder).transmission is not None) == is_transmission
    physics = "ac" if is_transmission else None
    assert rows(folder, "SELECT status, shed_mw, physics FROM runs") == [("optimal", 0, physics)]
    assert rows(folder, "SELECT count(*) FROM rejected_bids") == [(0,)]
