"""A term of a bid is read, or rejects it. None is dropped."""

from datetime import time, timedelta

import pytest
from support.table_files import FORMS, read, saved, sound, utc, workbook
from support.xml_documents import bid, bid_document, element, link

from flexclear.data_lake.errors import InputError

PLACE = {"network": "town", "bus": 2}
HEADER = ["bid_id", "start", "provider", "network", "bus", "kind", "direction", "quantity_mw", "price"]
ROW = ["b", *(one.to_pydatetime() for one in utc("2026-03-13 10:00")), "Mill", "town", 2, "dr", "turn_down", 1.5, 80.5]


def duration(kind, text):
    return element(f"{kind}_ConstraintDuration.duration", text)


def validity(start, end):
    edges = element("start", f"2026-03-02T{start}Z") + element("end", f"2026-03-02T{end}Z")
    return element("validity_Period.timeInterval", edges)


def only(written, version="7:4"):
    (row,) = read(bid_document(written).replace("9:9", version), **PLACE).frame.itertuples()
    return row


def test_what_each_version_spells_its_own_way():
    oldest = bid(element("minimumActivationQuantity", 4)).replace("quantity.quantity", "quantity")
    row = only(oldest, "6:0")
    assert (row.quantity_mw, row.min_quantity_mw, row.fault) == (10, 4, None)
    nested = bid().replace(
        element("registeredResource.mRID", "R1"), element("RegisteredResource", element("mRID", "R2"))
    )
    assert only(nested, "7:6").resource == "R2"
    assert only(bid(element("quantity_Measurement_Unit.name", "KWT"))).quantity_mw == 0.01
    linked = bid(element("linkedBidsIdentification", "t"))
    assert only(linked, "7:1").technical_link == "t"
    assert "before version 7.1" in only(linked, "7:0").fault


def test_durations_are_read_and_idle_terms_do_no_harm():
    idle = duration("minimum", "PT900S") + duration("activation", "PT12.5M") + element("stepIncrementQuantity", "0.0")
    row = only(bid(duration("maximum", "P0Y0M0DT1H30M0.000S") + duration("resting", "PT0.5H") + idle))
    assert (row.max_duration_minutes, row.resting_minutes, row.fault) == (90, 30, None)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (bid(duration("minimum", "P0Y0M0DT0H30M0S")), "minimum duration"),
        (bid(duration("minimum", "P1M")), "minimum duration"),
        (bid(duration("activation", "PT0.5H")), "activation time"),
        (bid(duration("maximum", "soon")), "not a length of time"),
        (bid(duration("resting", "-PT15M")), "not a length of time"),
        (bid(duration("maximum", "PT0S")), "maximum duration of 0"),
        (bid(duration("maximum", "PT1H") * 2), "more than one"),
        (bid(element("rampRate", 3)), '"ramprate"'),
        (bid(point=element("penalty.amount", 3)), '"penalty.amount"'),
        (bid(element("RegisteredResource", element("Measurements", element("unitSymbol", "MWH")))), "measurements"),
        (bid(element("Reason", element("code", "Z64"))), "Z64"),
        (bid(element("standard_MarketProduct.marketProductType", "A06")), "direct activation"),
        (bid(validity("11:00", "10:00")), "validity_Period"),
        (bid(status="A10"), 'status "A10"'),
        (bid(divisible="A03"), "divisible"),
        (bid(bid_id="a&#10;b"), "U+000A"),
    ],
    ids=range(16),
)
def test_what_is_not_understood_rejects_the_bid(written, cause):
    assert cause in only(written).fault


def test_a_bid_is_offered_in_the_whole_intervals_of_its_validity():
    hour = bid(validity("10:05", "10:50"), end="2026-03-02T11:00Z", resolution="PT1H")
    rows = sound(bid_document(hour), **PLACE).sort_values("start")
    assert [(f"{row.start:%M}-{row.end:%M}", row.quantity_mw) for row in rows.itertuples()] == [
        ("00-15", 0),
        ("15-45", 10),
        ("45-00", 0),
    ]


def test_links_on_a_direct_activation_are_never_met():
    row = only(bid("".join(link(code, code) for code in ("A57", "A58", "A59", "A60")), status="A65"))
    assert (row.unavailable_if_activated, row.unavailable_if_not_activated, row.fault) == ("A59", None, None)
    assert only(bid(link("a", "A69") + link("c", "A70"), status="A66")).available_if_activated == "a"
    assert only(bid(link("a", "A71"), status="A66")).withdrawn_as == "unavailable"


def test_a_withdrawal_needs_no_points_and_no_place():
    text = bid(element("rampRate", 3), status="A09", currency="NOK")
    text = text[: text.index("<Point>")] + "</Period></Bid_TimeSeries>"
    (row,) = sound(bid_document(text)).itertuples()
    assert (row.bid_id, row.quantity_mw, row.withdrawn_as, row.start.hour) == ("b", 0, "cancelled", 10)


def test_an_unreadable_date_refuses_the_document():
    with pytest.raises(InputError, match="createdDateTime"):
        read(bid_document(bid(), created="yesterday"), **PLACE)


@pytest.mark.parametrize("form", FORMS)
def test_terms_and_withdrawals_in_every_format(form):
    rows = [[*HEADER, "max_duration_minutes", "resting_minutes", "status"], [*ROW, 30, "PT1H", "active"]]
    frame = sound(FORMS[form]([*rows, ["c", *ROW[1:], 30, "soon", "Cancelled"]]), zone="Europe/Berlin")
    assert frame[["quantity_mw", "withdrawn_as"]].to_numpy().tolist() == [[1.5, None], [0, "cancelled"]]
    assert frame[["max_duration_minutes", "resting_minutes"]].iloc[0].tolist() == [30, 60]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Max duration (h)", 1.5),
        ("max_duration_hours", 1.5),
        ("Maximum duration [min]", 90),
        ("Max duration", time(1, 30)),
        ("Max duration", timedelta(minutes=90)),
        ("Max duration (h)", "90 min"),
        ("Max. Duration [hrs]", 1.5),
        ("Max duration (s)", 5400),
        ("Max duration", "0 days 01:30:00"),
    ],
)
def test_a_duration_in_a_workbook(header, cell):
    row = [ROW[0], "2026-03-13T10:00Z", *ROW[2:], cell]
    assert sound(saved(workbook(Sheet1=[[*HEADER, header], row])))["max_duration_minutes"].tolist() == [90]


def beside_its_times(header, cell, start="10:00"):
    row = f"b,2026-03-02T{start}Z,2026-03-02T10:30Z,Mill,town,2,dr,turn_down,1,80,{cell}"
    return read(f"bid_id,start,end,{','.join(HEADER[2:])},{header}\n{row}\n").frame.iloc[0]


def with_term(header, cell, **source):
    return read(
        f"{','.join(HEADER)},{header}\nb,2026-03-02T10:00Z,Mill,town,2,dr,turn_down,1,80,{cell}\n", **source
    ).frame.iloc[0]


@pytest.mark.parametrize(
    ("header", "minutes"),
    [("Pause (Std)", 5400), ("Hours of rest", 5400), ("pauseSeconds", 1.5), ("Temps d'arrêt", 90)],
)
def test_a_renamed_duration_keeps_its_unit(header, minutes):
    assert with_term(header, 90, columns={"resting_minutes": header})["resting_minutes"] == minutes
    assert "not a length" in with_term("Pause (periods)", 2, columns={"resting_minutes": "Pause (periods)"})["fault"]


@pytest.mark.parametrize(
    "header", ["max_hours", "Maximum utilisation time", "min_resting_time", "Recovery (min)", "min_mw", "max_mwh"]
)
def test_a_term_under_another_name_is_not_dropped(header):
    assert f'"{header}"' in with_term(header, 2)["fault"]
    assert with_term(header, "0.0")["fault"] is None


@pytest.mark.parametrize("cell", ['"1,440"', "1.440", "1.440 min"])
def test_a_duration_that_may_be_in_thousands_is_not_guessed(cell):
    assert "not a length" in with_term("resting_minutes", cell)["fault"]


@pytest.mark.parametrize(("second", "resource", "rows"), [("b", "", [3]), ("a", "", []), ("b", "oven", [])])
def test_a_duration_that_could_not_carry_over_is_warned_of(second, resource, rows):
    pairs = ("a", "00"), (second, "15")
    bids = (f"{name},2026-03-02T10:{at}Z,Mill,town,2,dr,turn_down,1,80,15,{resource}\n" for name, at in pairs)
    found = read(f"{','.join(HEADER)},max_duration,resource\n{''.join(bids)}")
    assert [one.row for one in found.problems] == rows


@pytest.mark.parametrize("header", ["valid_from", "valid_to", "Valid until"])
def test_a_time_that_could_narrow_a_bid_rejects_it(header):
    assert f'"{header}"' in beside_its_times(header, "2026-03-02T10:15Z")["fault"]
    assert beside_its_times(header, "")["fault"] is None
    assert beside_its_times("valid_from", "2026-03-02T10:00Z")["fault"] is None


@pytest.mark.parametrize(
    "said",
    [
        ("state", "Cancelled by provider"),
        ("Status code", "A09"),
        ("enabled", "no"),
        ("cancelled_at", "2026-03-01"),
        ("Offer status", "Withdrawn"),
        ("Availability status", "unavailable - maintenance"),
        ("status.value", "A11"),
        ("message_type", "CANCEL"),
        ("is_valid", "false"),
    ],
)
def test_other_ways_to_withdraw(said):
    assert beside_its_times(*said)[["quantity_mw", "fault"]].tolist() == [0, None]
    assert "not understood" in beside_its_times("status", "Cancellation rejected")["fault"]


def test_cancelled_under_an_unknown_header_is_warned_of():
    found = read(
        f"{','.join(HEADER)},Note\n"
        + "".join(f"b,2026-03-02T10:00Z,Mill,town,2,dr,turn_down,1,80,{note}\n" for note in ("new", "Cancelled"))
    )
    assert found.frame["quantity_mw"].tolist() == [1, 1]
    assert [(one.row, one.code) for one in found.problems] == [(3, "status")]


def test_the_time_of_a_cancellation_stands_in_for_its_issue():
    rows = (f"b,Mill,2026-03-02T10:00Z,{issued},2026-03-02T09:00Z\n" for issued in ("", "2026-03-02T08:00Z"))
    frame = read("bid_id,provider,start,issued_at,cancelled_at\n" + "".join(rows)).frame
    assert frame["issued_at"].tolist() == list(utc("2026-03-02 09:00", "2026-03-02 08:00"))


def test_a_file_of_withdrawals_may_be_empty_or_have_a_slip():
    header = "bid_id,provider,start,status\n"
    assert read(header).frame.empty
    frame = read(f"{header}a,Mill,2026-03-02T10:00Z,cancelled\nb,Mill,2026-03-02T10:00Z,canceld\n").frame
    assert frame["withdrawn_as"].tolist() == ["cancelled", None]
    assert frame["fault"][0] is None
    assert '"canceld"' in frame["fault"][1]
    with pytest.raises(InputError, match="no column for"):
        read(f"{header}a,Mill,2026-03-02T10:00Z,active\n")


def test_a_withdrawal_for_part_of_an_interval_holds_for_all_of_it():
    row = beside_its_times("status", "cancelled", "10:20")
    assert (row["start"], row["end"], row["fault"]) == (*utc("2026-03-02 10:15", "2026-03-02 10:30"), None)


def test_an_unknown_product_rejects_its_bid():
    assert '"Z01"' in only(bid(element("standard_MarketProduct.marketProductType", "Z01"))).fault
