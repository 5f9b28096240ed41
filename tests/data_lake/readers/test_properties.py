import contextlib
import random
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.sweeps import sweep
from support.table_files import FORMS, read, sound
from support.xml_documents import bid, bid_document, load_document, period, time_series

from flexclear.data_lake.errors import InputError

# April to September, since a lone local time in the repeated hour is rightly refused.
times = st.integers(0, 17_000).map(lambda step: datetime(2026, 4, 1, tzinfo=UTC) + timedelta(minutes=15 * step))
names = st.sampled_from(["007", "1e3", "NA", "Müller & Söhne", 'the "Mill"', "a;b,c", "true", "2026-03-02", "#1", "x"])
powers = st.integers(0, 50_000_000).map(lambda number: number / 10_000)
prices = st.integers(-1_000_000, 1_000_000).map(lambda number: number / 100)
buses = st.integers(0, 99_999)


def optional(strategy):
    return st.none() | strategy


COLUMNS = {
    "forecasts": {
        "start": times,
        "network": names,
        "bus": optional(buses),
        "kind": st.sampled_from(["load", "pv", "wind"]),
        "p_mw": powers,
        "q_mvar": optional(prices),
        "issued_at": optional(times),
    },
    "bids": {
        "bid_id": names,
        "start": times,
        "provider": names,
        "network": names,
        "bus": buses,
        "kind": st.sampled_from(["dr", "battery", "pv", "wind", "other"]),
        "direction": st.sampled_from(["turn_up", "turn_down"]),
        "quantity_mw": powers,
        "price": prices,
        "min_quantity_mw": optional(powers),
        "exclusive_group": optional(st.sampled_from(["01", "g"])),
    },
    "generators": {"generator": names, "p_max_mw": optional(powers), "price": prices, "start": optional(times)},
    "branches": {
        "network": names,
        "from_bus": buses,
        "to_bus": buses,
        "rating_mva": optional(powers),
        "in_service": optional(st.booleans()),
    },
}


@st.composite
def tables(draw):
    table = draw(st.sampled_from(list(COLUMNS)))
    header = draw(st.permutations(list(COLUMNS[table])))
    body = draw(st.lists(st.tuples(*(COLUMNS[table][name] for name in header)), min_size=1, max_size=5))
    return table, [header, *map(list, body)]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(tables())
def test_a_valid_table_survives_every_form(form, drawn):
    table, rows = drawn
    frame = sound(FORMS[form](rows), table, zone="Europe/Berlin")
    assert [[None if pd.isna(cell) else cell for cell in row] for row in frame[rows[0]].to_numpy()] == rows[1:]


def damaged(data, dice):
    at, other = dice.randrange(len(data)), dice.randrange(len(data))
    scrap = dice.choice([b'"', b",", b";", b"\n", b"\0", b"-", b"9" * 30, b"<", b"[", b"e999", b"\xff", b"(kWh)", b":"])
    return dice.choice(
        [
            data[:at],
            data[:at] + bytes([dice.randrange(256)]) + data[at + 1 :],
            data[:at] + bytes([dice.choice(b"0123456789")]) + data[at + 1 :],
            data[:at] + scrap + data[at:],
            data[:at] + data[at + dice.randrange(1, 30) :],
            data[:at] + data[other : other + 40] + data[at:],
        ]
    )


START = datetime(2026, 10, 25, 0, 45, tzinfo=UTC)
SAMPLES = {
    "forecasts": [["start", "network", "bus", "kind", "p_mw"]]
    + [[START + timedelta(minutes=5 * step), "Köln", 2, "load", 1200.5 + step] for step in range(4)],
    "bids": [
        ["bid_id", "start", "provider", "network", "bus", "kind", "direction", "quantity_mw", "price", "end"],
        ["007", START, "Müller", "town", 2, "dr", "turn_down", 1.5, -20.25, START + timedelta(hours=1)],
    ],
}
FILES = {f"{table} as {form}": (table, write, rows) for table, rows in SAMPLES.items() for form, write in FORMS.items()}
FILES["load document"] = ("forecasts", str.encode, load_document(time_series(period({1: 5, 3: 7}))))
FILES["bid document"] = ("bids", str.encode, bid_document(bid()))
QUICK = [*(f"bids as {form}" for form in ("csv", "xlsx", "parquet", "json", "zip")), "load document", "bid document"]


@pytest.mark.parametrize("file", sweep(FILES, quick=QUICK))
def test_damaged_bytes_raise_only_our_error(file):
    table, write, content = FILES[file]
    dice, data = random.Random(file), write(content)
    columns = read(data, table, network="town").frame.dtypes
    for _ in range(12):
        with contextlib.suppress(InputError):
            assert read(damaged(data, dice), table, zone="Europe/Berlin", network="town").frame.dtypes.equals(columns)
