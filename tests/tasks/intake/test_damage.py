import pytest
from support.scratch import BIDS, FORECASTS, bid, forecast, offers
from support.times import at

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.store.scratch_store import ScratchStore
from flexclear.tasks.intake.ingest import Ingestion

HARMS = {
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-100]),
    "emptied": lambda file: file.write_bytes(b""),
    "one bit": lambda file: file.write_bytes(flipped(file.read_bytes())),
    "missing": lambda file: file.unlink(),
}
slow = pytest.mark.slow


def flipped(data):
    """In the first value of the first column, where the file still reads as another value."""
    at = min(place for text in (b"alpha", b"grids", b"town") if (place := data.find(text)) > 0)
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.fixture
def stored(market):
    market.configure('bids = "bids/*.csv"\nforecasts = "forecasts.csv"')
    market.write("bids/a.csv", BIDS, bid("alpha"), bid("twice", price=1), bid("twice", price=2))
    market.write("forecasts.csv", FORECASTS, forecast(0, 3))
    assert market.ingest().snapshot == 2
    return market


def told(report):
    return "\n".join(str(problem) for problem in report.problems if problem.code == "damaged_input")


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("bids/[!_]*", "one bit"),
        ("files.parquet", "truncated"),
        *(pytest.param("files.parquet", harm, marks=slow) for harm in ("emptied", "missing")),
        *(pytest.param("*/*.parquet", harm, marks=slow) for harm in ("truncated", "missing")),
        pytest.param("conflicts/*", "emptied", marks=slow),
    ],
)
def test_it_is_taken_in_again(stored, pattern, harm):
    before = stored.source(2).window(at(0), 1).fingerprint
    for file in list((stored.folder / "lake/inputs").glob(pattern)):
        HARMS[harm](file)
    report = stored.ingest(unattended=True)
    assert (report.snapshot, report.degraded) == (2, ())
    assert "cannot be replayed" not in told(report)
    assert told(report) or pattern == "conflicts/*"
    assert stored.source(2).window(at(0), 1).fingerprint == before
    assert stored.query("select bid_id from bids") == [("alpha",)]
    assert InputStore(stored.folder / "lake").damaged() == []
    assert not told(stored.ingest())


@pytest.mark.slow
@pytest.mark.parametrize("in_force", [True, False])
def test_what_cannot_be_taken_in_again_is_named_and_stops_nothing(stored, in_force):
    (part,) = (stored.folder / "lake/inputs/bids").glob("[!_]*")
    stored.write("bids/b.csv", BIDS, bid("b"))
    stored.write("bids/a.csv", *(["broken"] if in_force else [BIDS]))
    if not in_force:
        stored.ingest()
    HARMS["truncated"](part)
    assert InputStore(stored.folder / "lake").damaged() == [part]
    report = stored.ingest(unattended=True)
    assert told(report).startswith("bids/a.csv") and "its rows are lost" in told(report)
    assert list(offers(stored.source(report.snapshot).window(at(0), 1))) == ["b"]
    assert stored.query("select bid_id from bids_history") == [("b",)]


@pytest.mark.slow
def test_one_who_may_not_write_reads_the_source_instead(stored):
    (part,) = (stored.folder / "lake/inputs/bids").glob("[!_]*")
    HARMS["emptied"](part)
    inputs = Ingestion(stored.folder, load_settings(stored.folder), ScratchStore(stored.folder / "lake"), None).gather()
    assert "alpha" in set(inputs.rows("bids")["bid_id"])
    assert part.read_bytes() == b""
