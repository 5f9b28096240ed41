"""What the lake keeps of a provider's file is the only source from which its input can be taken in again."""

import pytest
from support.inboxes import HEADER, offer

import flexclear
from flexclear.data_lake.store.damage.repair import repair
from flexclear.data_lake.store.lake import Lake


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "left"), [("json", b"{"), ("parquet", b"PAR1"), ("parquet", None)])
def test_status_names_it_and_the_bid_outlasts_the_repair(market, unchecked, ending, left):
    market.send("a.csv", HEADER, offer("a"))
    market.take_in()
    assert flexclear.open(market.folder).status().damage == ()
    (file,) = (market.folder / "lake" / "received").glob(f"*/[0-9]*.{ending}")
    file.unlink() if left is None else file.write_bytes(left)
    (damage,) = flexclear.open(market.folder).status().damage
    assert damage.file == file
    assert "flexclear repair" in str(damage)

    assert len(list(repair(Lake(market.folder)))) == 1
    market.take_in()
    assert flexclear.open(market.folder).status().damage == ()
    assert market.standing() == {("Mill", "a"): 1}
