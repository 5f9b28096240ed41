import pytest
from support.inboxes import HEADER, offer

from flexclear.data_lake.memory import OutOfMemoryError
from flexclear.data_lake.readers import any_format
from flexclear.expectations.engine import Validator


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize(("owner", "function"), [(any_format, "read_delimited"), (Validator, "failures")])
def test_a_file_waits_for_memory_and_is_not_refused(market, monkeypatch, owner, function):
    def exhaust(*_, **__):
        raise MemoryError

    market.send("a.csv", HEADER, offer("a"))
    with monkeypatch.context() as patched:
        patched.setattr(owner, function, exhaust)
        with pytest.raises(OutOfMemoryError, match=r"a\.csv: there was not enough memory"):
            market.take_in()
    assert market.query("select count(*) from receipts") == [(0,)]
    assert market.take_in().problems == ()
    assert market.query("select bid_id from bids") == [("a",)]
