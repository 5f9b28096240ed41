from datetime import UTC, date, datetime

import pandas as pd
import pytest
from support.times import TEN

import flexclear
from flexclear.data_lake.times import parse_span, parse_time


def test_typed_times():
    berlin = "Europe/Berlin"
    assert parse_time("2026-03-02 11:00", berlin) == parse_time(pd.Timestamp("2026-03-02T10:00Z"), berlin) == TEN
    first, end = parse_span(date(2026, 10, 25), "2026-10-25", berlin)
    assert (first, (end - first).total_seconds()) == (datetime(2026, 10, 24, 22, tzinfo=UTC), 25 * 3600)
    with pytest.raises(flexclear.InputError, match=r"happens twice.*02:30\+02:00 or .*02:30\+01:00"):
        parse_time("2026-10-25T02:30", berlin)
    with pytest.raises(flexclear.InputError, match="does not exist"):
        parse_time("2026-03-29T02:30", berlin)
