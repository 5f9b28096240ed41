import pytest
from support.scratch import BIDS, FORECASTS, Bought, bid, forecast, offers, stamp
from support.times import at

from flexclear.data_lake import limits
from flexclear.data_lake.errors import InputError
from flexclear.tasks.window import bid_book

SHAPES = BIDS + ",min_quantity_mw,exclusive_group,inclusive_group,multipart_group"
PV = {"bus": 3, "kind": "pv", "direction": "turn_up"}


def reasons(assembled):
    return {rejected.bid_id: rejected.reason for rejected in assembled.rejected}


def test_each_bad_bid_is_left_out_with_its_reason_file_and_row(market):
    bad = {
        bid("nowhere", bus=9): "bus 9 is not in",
        bid("elsewhere", network="twon"): 'Did you mean "town"',
        bid("negative", mw=-1): "cannot be negative",
        bid("priceless", price=""): "price is empty",
        bid("endless", price="inf"): "price",
        bid("nan", mw="nan"): "quantity",
        bid("sunrise", kind="pv"): "cannot turn down",
        bid("ambiguous", direction="up"): "ambiguous",
        bid("nameless", by=""): "provider is empty",
        bid("odd", quarter=0.4): "intervals",
        bid("floor", 0, 1, 10, 2): "minimum",
    }
    good = [bid("good", price=-5), bid("Capital", network="Town"), bid("007", network="transmission", bus=3)]
    report = market.tables(
        bids=[BIDS + ",min_quantity_mw", *(row + "," * (9 - row.count(",")) for row in [*bad, *good])]
    ).ingest()
    stored = market.query("select file, row, reason from rejected_bids order by row")
    assert [(file, row) for file, row, _ in stored] == [("bids.csv", row) for row in range(2, 2 + len(bad))]
    for (_, _, reason), expected in zip(stored, bad.values(), strict=True):
        assert expected in reason
    assert sum(problem.severity == "rejected" for problem in report.problems) == len(bad)
    assert not [problem for problem in market.ingest(8, 12).problems if problem.severity == "rejected"]
    assembled = market.source().window(at(0), 1)
    assert offers(assembled) == {"Capital": (1, 10), "good": (1, -5)}
    assert [one.bid_id for one in assembled.window.periods[0].transmission.bids] == ["007"]


def test_every_one_of_many_bad_rows_is_caught(market):
    market.tables(bids=[BIDS, *(bid(f"b{n}", mw=-1 if n % 2 else 1) for n in range(3000))]).ingest()
    assert market.query("select count(*), min(quantity_mw) from bids") == [(1500, 1)]


@pytest.mark.parametrize("rows_at_hand", [0, 100])
def test_versions_withdrawals_and_which_row_is_which(market, monkeypatch, rows_at_hand):
    monkeypatch.setattr(bid_book, "_ROWS_AT_HAND", rows_at_hand)
    rows = [
        bid("revised", 0, 1, 10, stamp(4), ""),
        bid("revised", 1, 2, 20, "", stamp(-1)),
        bid("revised", 2, 3, 30, "", stamp(0)),
        bid("revised", 3, 0, "", "", stamp(-1)),
        bid("revised", 0, 1, 99, "", "", by="Depot"),
        bid("twin", 0, 1, 5, "", ""),
        bid("twin", 0, 1, 5, "", ""),
        bid("spoilt", 0, 1, 7, "", stamp(-9)),
        bid("spoilt", 0, -1, 8, "", stamp(-8)),
    ]
    source = market.tables(bids=[BIDS + ",end,issued_at", *rows]).source()
    assembled = source.window(at(0), 4)
    first = [(one.provider, one.bid_id, one.price) for one in assembled.window.periods[0].feeders[0].bids]
    assert first == [("Depot", "revised", 99), ("Mill", "revised", 10), ("Mill", "spoilt", 7), ("Mill", "twin", 5)]
    assert [offers(assembled, period) for period in (1, 2, 3)] == [{"revised": (2, 20)}, {"revised": (1, 10)}, {}]
    assert offers(source.window(at(1), 2), 1) == {"revised": (3, 30)}
    assert 'newest version of bid "spoilt" was rejected' in assembled.notes[0]
    assert market.query("select bid_id from rejected_bids") == [("spoilt",)]


def test_rows_that_differ_under_one_key_are_rejected_where_they_overlap(market):
    market.configure('bids = "bids/*.csv"')
    market.write(
        "bids/a.csv",
        BIDS + ",end",
        bid("long", 0, 1, 10, stamp(3)),
        bid("far", 200, 1, 1, ""),
        bid("far", 200, 1, 2, ""),
    )
    market.write("bids/b.csv", BIDS, bid("long", 1, 1, 11))
    assembled = market.source().window(at(0), 3)
    assert [offers(assembled, period) for period in range(3)] == [{"long": (1, 10)}, {}, {"long": (1, 10)}]
    rejected = market.query("select file, row, start, reason from rejected_bids where bid_id = 'long' order by file")
    assert [row[:3] for row in rejected] == [("bids/a.csv", 2, at(1)), ("bids/b.csv", 2, at(1))]
    assert "conflicts with bids/b.csv, row 2" in rejected[0][3]
    assert market.query("select file, row from bids") == [("bids/a.csv", 2)]

    (market.folder / "bids/b.csv").unlink()
    assert offers(market.source().window(at(1), 1)) == {"long": (1, 10)}
    assert market.query("select bid_id from rejected_bids") == [("far",), ("far",)]


def test_bids_are_trimmed_together_dearest_first(market):
    rows = [
        *(bid(name, 0, 3, price, **PV) for name, price in (("pv-dear", 30), ("pv-cheap", 10), ("pv-middle", 20))),
        bid("wind", 0, 3, 5, **PV | {"kind": "wind"}),
        bid("dr-cheap", 0, 4, 10, kind="dr"),
        bid("dr-dear", 0, 4, 20, kind="dr"),
        bid("dr-up", 0, 50, 20, kind="dr", direction="turn_up"),
        bid("battery", 0, 50, 20),
    ]
    forecasts = [FORECASTS, forecast(0, 4.5, bus=3, kind="pv"), forecast(0, 1, bus=3, kind="wind")]
    assembled = market.tables(bids=[BIDS, *rows], forecasts=forecasts).source().window(at(0), 1)
    expected = {"pv-cheap": 3, "pv-middle": 1.5, "wind": 1, "dr-cheap": 4, "dr-dear": 2, "dr-up": 50, "battery": 50}
    assert {name: mw for name, (mw, _) in offers(assembled).items()} == expected
    trimmed = {one.bid_id: (one.offered_mw, one.mw) for one in assembled.trimmed}
    assert trimmed == {"pv-middle": (3, 1.5), "pv-dear": (3, 0), "wind": (3, 1), "dr-dear": (4, 2)}


def test_shapes_under_trimming(market):
    rows = [
        bid("whole", 0, 6, 10, 6, "", "", "", **PV),
        bid("next", 0, 4, 20, "", "", "", "", **PV),
        bid("either", 1, 5, 10, 5, "x", "", "", **PV),
        bid("or", 1, 6, 20, 1, "x", "", "", **PV),
        bid("beside", 1, 1, 30, "", "", "", "", **PV),
        bid("pair-cheap", 2, 3, 10, "", "", "p", "", **PV),
        bid("pair-dear", 2, 3, 20, 3, "", "p", "", **PV),
        bid("freed", 2, 5, 30, 5, "", "", "", **PV),
    ]
    forecasts = [FORECASTS, *(forecast(quarter, 5, bus=3, kind="pv") for quarter in range(3))]
    source = market.tables(bids=[SHAPES, *rows], forecasts=forecasts).source()
    first, second, third = (source.window(at(quarter), 1) for quarter in range(3))
    assert offers(first) == {"next": (4, 20)}
    assert "trimmed to 5 MW, below its minimum of 6 MW" in reasons(first)["whole"]
    assert offers(second) == {"either": (5, 10), "or": (5, 20)}
    assert offers(third) == {"freed": (5, 30)}
    assert 'without bid "pair-dear"' in reasons(third)["pair-cheap"]


def test_what_becomes_of_the_rest_of_a_group(market):
    def member(name, quarter, price, column, group, mw=1, **more):
        cells = ["", "", ""]
        cells[["exclusive", "inclusive", "multipart"].index(column)] = group
        return bid(name, quarter, mw, price, "", *cells, **more)

    rows = [
        *(member(f"ex{n}", 0, 10, "exclusive", "e", bus=bus) for n, bus in enumerate((2, 9))),
        *(member(f"in{n}", 0, 10, "inclusive", "i", bus=bus) for n, bus in enumerate((2, 9))),
        *(member(f"step{n}", 0, 10 + n, "multipart", "m", bus=bus) for n, bus in enumerate((2, 9, 2))),
        member("other-provider", 0, 10, "inclusive", "i", by="Depot"),
        *(member(f"net{n}", 0, 10, "exclusive", "n", network=name) for n, name in enumerate(("town", "transmission"))),
        *(member(f"way{n}", 0, n, "multipart", "w", direction=way) for n, way in enumerate(("turn_up", "turn_down"))),
        *(member(f"time{n}", n, 10, "exclusive", "t") for n in range(2)),
        *(member(f"again{n}", 1, 10, "inclusive", "i") for n in range(2)),
        member("dated", 0, 10, "inclusive", "d"),
        member("undated", 0, 10, "inclusive", "d").replace(stamp(0), ""),
    ]
    assembled = market.tables(bids=[SHAPES, *rows]).source().window(at(0), 2)
    assert set(offers(assembled)) == {"ex0", "step0", "other-provider"}
    assert set(offers(assembled, 1)) == {"again0", "again1"}
    assert set(reasons(assembled)) == {"in0", "step2", "net0", "net1", "way0", "way1"}
    assert "spans networks" in reasons(assembled)["net0"]
    assert market.query("select bid_id from rejected_bids where reason like '%spans intervals%' order by 1") == [
        ("time0",),
        ("time1",),
    ]


def test_conditional_links_follow_the_binding_activations(market):
    columns = ",available_if_activated,available_if_not_activated,unavailable_if_activated,unavailable_if_not_activated"
    rows = [
        bid("first", 0, 1, 10, "", "", "", ""),
        bid("follows", 1, 1, 10, "first", "", "", ""),
        bid("instead", 1, 1, 10, "", "first", "", ""),
        bid("rests", 1, 1, 10, "", "", "first", ""),
        bid("needs", 1, 1, 10, "", "", "", "first"),
        bid("sideways", 1, 1, 10, "", "", "rests", ""),
        *(bid("alternates", quarter, 1, 10, "", "", "alternates", "") for quarter in range(3)),
    ]
    source = market.tables(bids=[BIDS + columns, *rows]).source()
    taken = Bought({at(0): {("Mill", "first"): 0.5, ("Mill", "alternates"): 1}, at(1): {}})
    passed = Bought({at(0): {("Depot", "first"): 1}})
    assert set(offers(source.window(at(1), 1, taken))) == {"follows", "needs"}
    assert set(offers(source.window(at(1), 1, passed))) == {"instead", "rests", "alternates"}
    assert set(offers(source.window(at(2), 1, taken))) == {"alternates"}
    assert 'bid "first" was activated' in reasons(source.window(at(1), 1, taken))["rests"]
    # Looking ahead, nothing is counted on that depends on this window's own decision.
    ahead = source.window(at(0), 2, taken)
    assert (set(offers(ahead)), offers(ahead, 1)) == ({"first", "alternates"}, {})


def test_too_many_bids_in_an_interval_are_refused(market, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BIDS_PER_INTERVAL", 3)
    with pytest.raises(InputError, match=r"bids\.csv: one interval has 4 bids"):
        market.tables(bids=[BIDS, *(bid(f"b{n}") for n in range(4))]).ingest()
