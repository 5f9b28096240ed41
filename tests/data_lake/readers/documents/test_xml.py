import pandas as pd
import pytest
from support.table_files import read, sound, utc
from support.xml_documents import bid, bid_document, element, link, load_document, period, time_series

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.public import read_bids

PLACE = {"network": "town", "resources": {"R1": 3}}


def values(document, **options):
    return sound(document, "forecasts", network="town", **options)["p_mw"].tolist()


def test_only_curve_a03_holds_a_value_over_missing_points():
    assert values(load_document(time_series(period({1: 5, 3: 7})))) == [5, 5, 7, 7]
    frame = sound(load_document(time_series(period({1: 5, 3: 7}), curve="A01")), "forecasts", network="town")
    assert frame["start"].tolist() == utc("2026-03-02 10:00", "2026-03-02 10:30")


def test_pieces_of_one_series_may_differ_in_resolution_and_unit():
    hour = time_series(period({1: 8}, resolution="PT1H"))
    halves = time_series(period({1: 3, 2: 5}, "2026-03-02T11:00Z", "2026-03-02T12:00Z", "PT30M"), unit="MWH")
    assert values(load_document(hour, halves)) == [8, 6, 10]
    assert values(load_document(hour, halves), minutes=60, scale=0.5) == [4, 4]


def test_areas_and_consumption_are_series_of_their_own():
    hour = {"resolution": "PT60M"}
    document = load_document(
        time_series(period({1: 1}, **hour), psr="B16"),
        time_series(period({1: 2}, **hour), psr="B16", area="10YCH"),
        time_series(period({1: 3}, **hour), psr="B16", side="out"),
        document_type="A75",
    )
    with pytest.raises(InputError, match=r"B16 solar 10YAT.*B16 solar 10YCH"):
        values(document, series="B16")
    assert values(document, series="B16 solar 10YCH") == [2]


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (time_series(period({1: 5, 9: 7})), 'row 4: The position "9"'),
        (time_series(period({1: 5}, resolution="P1M")), "not a fixed length"),
        (time_series(period({1: 5}, end="2026-03-02T10:20Z")), "whole number of steps"),
        (time_series(period({1: 5}), curve="A05"), "curve type"),
        (time_series(period({1: 5}), unit="MAR"), "MAR"),
        ("", "no data"),
    ],
)
def test_a_broken_series_is_refused(series, cause):
    with pytest.raises(InputError, match=cause):
        values(load_document(series))


def test_a_document_names_what_its_source_must_give():
    with pytest.raises(InputError, match="does not say its network"):
        read(load_document(time_series(period({1: 5}))), "forecasts")
    with pytest.raises(InputError, match="holds no forecasts"):
        read(bid_document(bid()), "forecasts")
    assert 'resources = { "R1" = 12 }' in read(bid_document(bid()), network="town").frame["fault"][0]


def test_resources_place_a_bid_and_the_standard_fixes_its_signs():
    place = {"R1": {"bus": 3, "network": "town", "kind": "battery"}}
    (row,) = sound(bid_document(bid()), resources=place, convention="flexclear", decimal=",").to_dict("records")
    assert (row["provider"], row["network"], row["bus"], row["kind"]) == ("0099", "town", 3, "battery")
    assert (row["direction"], row["price"]) == ("turn_up", -1.234)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (bid(element("minimum_ConstraintDuration.duration", "PT30M")), "minimum duration"),
        (bid(element("activation_ConstraintDuration.duration", "PT45M")), "activation time"),
        (bid(element("stepIncrementQuantity", 5)), "step increment"),
        (bid(element("blockBid", "A01") + element("curveType", "A03"), end="2026-03-02T11:00Z"), "block"),
        (bid(point=element("price.amount", 4)), "capacity price"),
        (bid(link("a", "A99"), status="A65"), 'link "A99"'),
        (bid(link("a", "A67"), status="A65"), "do not fit its status"),
        (bid(divisible="A02", end="2026-03-02T11:00Z", resolution="PT60M"), "all-or-nothing"),
        (bid(end="2026-03-02T10:05Z", resolution="PT5M"), "15-minute intervals"),
        (bid(currency="NOK"), "NOK"),
        (bid(end="soon"), "not a time"),
    ],
)
def test_a_bid_is_never_cleared_as_something_else(written, cause):
    faults = read(bid_document(written, bid(bid_id="sound")), **PLACE).frame["fault"].tolist()
    assert all(cause in fault for fault in faults[:-1]) and len(faults) > 1
    assert faults[-1] is None


def test_a_link_to_an_inclusive_group_is_one_to_its_bids():
    member = bid(element("inclusiveBidsIdentification", "group"), "a")
    later = bid(
        link("group", "A68") + link("c", "A68"), status="A66", start="2026-03-02T10:15Z", end="2026-03-02T10:30Z"
    )
    assert sound(bid_document(member, later), **PLACE)["available_if_not_activated"].tolist() == [None, "a;c"]


def test_read_bids_leaves_out_what_is_no_offer_and_says_so(tmp_path):
    path = tmp_path / "bids.xml"
    path.write_text(bid_document(bid(bid_id="off", status="A11"), bid(bid_id="on")))
    with pytest.warns(UserWarning, match=r'row 2: Bid "off".*unavailable'):
        frame = read_bids(path)
    assert frame["bid_id"].tolist() == ["on"]
    assert pd.isna(frame["bus"][0])


def test_a_declared_encoding_is_obeyed():
    text = '<?xml version="1.0" encoding="windows-1250"?>' + bid_document(bid(bid_id="Łódź"))
    assert sound(text.encode("cp1250"), **PLACE)["bid_id"][0] == "Łódź"
