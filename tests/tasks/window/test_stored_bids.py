from dataclasses import FrozenInstanceError

import pytest
from support.scratch import BIDS, bid

from flexclear.data_lake.schemas.bids import BidKey, Offer, stored_bids
from flexclear.expectations.conflicts import BID_TERMS


@pytest.fixture
def stored(market):
    rows = [
        bid("plain", 0, 2, 10, "", ""),
        bid("shaped", 0, 2, 10, 0.5, "x"),
        bid("withdrawn", 0, 0, "", "", ""),
        bid("broken", 0, 1, "", "", "", bus=""),
    ]
    source = market.tables(bids=[BIDS + ",min_quantity_mw,exclusive_group", *rows]).source()
    return {one.bid_id: one for one in stored_bids(source.inputs.rows("bids", valid=None))}


def test_a_stored_bid_has_plain_values_and_none_for_an_empty_cell(stored):
    cells = {name: (one.bus, one.price, one.min_quantity_mw, one.exclusive_group) for name, one in stored.items()}
    # Compared as text, since fingerprints are of the text: 10 is not 10.0, nor np.float64(10.0).
    assert {name: repr(values) for name, values in cells.items()} == {
        "plain": "(2, 10.0, 0.0, None)",
        "shaped": "(2, 10.0, 0.5, 'x')",
        "withdrawn": "(2, None, 0.0, None)",
        "broken": "(None, None, 0.0, None)",
    }
    shaped = stored["shaped"]
    assert (shaped.key, shaped.file, shaped.row) == (BidKey(provider="Mill", bid_id="shaped"), "bids.csv", 3)
    with pytest.raises(FrozenInstanceError):
        shaped.price = 0


def test_only_a_valid_bid_with_a_quantity_is_an_offer(stored):
    assert [name for name, one in stored.items() if isinstance(one, Offer)] == ["plain", "shaped"]
    assert [name for name, one in stored.items() if one.reason] == ["broken"]


def test_a_stored_bid_has_every_term_of_the_bids_table(stored):
    assert [term for term in BID_TERMS if not hasattr(stored["plain"], term)] == []
