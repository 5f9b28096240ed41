"""Meter readings, responses, and files that are read on a provider's behalf."""

import json
from datetime import UTC, datetime

import pytest
from support.table_files import read, saved, sound, utc, workbook
from support.xml_documents import bid, bid_document

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.any_format import read_table, table_held
from flexclear.data_lake.readers.tables.sender import Sender
from flexclear.data_lake.readers.times.durations import duration_us

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
MILL = Sender("Mill", NOON, others=frozenset({"Rival", "10XRIVAL-------1"}))
BID = "bid_id,start,network,bus,kind,direction,quantity_mw,price{}\nb,2026-03-02T10:00Z,town,3,dr,turn_down,1,80{}\n"
METERS = "provider,resource,start,{}\n"
ORDER = "20260302T1000Z-1a2b3c4d"


def sent(text, sender=MILL, **source):
    data, spec = text.encode(), SourceSpec(path="f", **source)
    return read_table(data, "f", table_held(data, "f", spec), spec, timezone="UTC", interval_minutes=15, sender=sender)


def readings(header, *cells):
    return METERS.format(header) + "".join(f"Mill,R,2026-03-02T{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    ("text", "table"),
    [
        (BID.format(",resource", ",R"), "bids"),
        (BID.format(",order", ",7"), "bids"),
        ("bid_id,start,quantity_mw\n", "bids"),
        ("Bid ID;Start;Status\nb;02.03.2026 10:00;cancelled\n", "bids"),
        ("Readings\n\nResource;Start;Metered (kW);Bid ID\nR;02.03.2026 10:00;5;b\n", "meters"),
        ("resource,timestamp,energy_kwh\nR,2026-03-02T10:00Z,5\n", "meters"),
        (json.dumps([{"order_id": ORDER, "bid_id": "b", "accepted": False}]), "responses"),
        (bid_document(bid()), "bids"),
        (saved(workbook(Sheet1=[["order_id", "accepted"], [ORDER, True]])), "responses"),
        ("resource,start,turn_down_mwh,turn_up_mwh\nR,2026-03-02T10:00Z,1,1\n", "energy"),
        ("Resource;Start;Turn down (kWh);Turn up (kWh)\nR;02.03.2026 10:00;1;1\n", "energy"),
    ],
    ids=range(11),
)
def test_a_files_table_is_told_from_its_content(text, table):
    assert table_held(text if isinstance(text, bytes) else text.encode(), "f", SourceSpec(path="f")) == table


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BID.format(",turn_down_mwh,turn_up_mwh", ",1,1"), "both bids and energy limits"),
        ("name,age\nAnn,3\n", "neither bids"),
        ("<GL_MarketDocument/>", "ReserveBid_MarketDocument"),
    ],
)
def test_any_other_file_is_refused(text, said):
    with pytest.raises(InputError, match=said):
        sent(text)


def test_a_file_is_its_senders_and_counts_from_its_arrival():
    for header, cell in [("", ""), (",issued_at", ",2020-01-01T00:00Z"), (",issued,provider", ",last week,MILL")]:
        (row,) = sent(BID.format(header, cell)).frame.itertuples()
        assert (row.provider, row.issued_at, row.fault) == ("Mill", NOON, None)


@pytest.mark.parametrize("other", ["Rival", "Nobody", "10XNOBODY------1"])
def test_a_row_that_names_another_is_nobodys(other):
    (row,) = sent(BID.format(",provider", f",{other}")).frame.itertuples()
    assert row.provider is None and "another provider" in row.fault and other not in row.fault


@pytest.mark.parametrize(
    ("party", "code", "own"),
    [
        ("Mill", None, True),
        ("10XMILL--------1", None, True),
        ("9999909919920", None, True),
        ("10XMILL--------1", "10XMILL--------1", True),
        ("9999909919920", "10XMILL--------1", False),
        ("10XRIVAL-------1", None, False),
        ("Rival", None, False),
    ],
)
def test_a_document_names_its_sender_by_name_or_code(party, code, own):
    sender = Sender("Mill", NOON, code, MILL.others)
    (row,) = sent(bid_document(bid()).replace("0099", party), sender, network="town", bus=3).frame.itertuples()
    assert (row.provider, row.fault is None) == ("Mill" if own else None, own)


def test_a_response_is_placed_by_its_orders_id():
    text = f'order_id,bid_id,accepted,reason\n{ORDER},b,no,"pump\ndown"\n{ORDER},,yes,\n7,b,no,\n{ORDER},b,perhaps,\n'
    frame = sent(text).frame
    assert frame["start"][:2].tolist() == utc("2026-03-02 10:00") * 2
    assert frame[["bid_id", "accepted", "comment"]][:2].to_numpy().tolist() == [
        ["b", False, "pump down"],
        [None, True, None],
    ]
    assert frame["fault"].notna().tolist() == [False, False, True, True]


def test_statnetts_response_is_read_and_its_request_is_not(shared_data):
    text = (shared_data / "orders" / "SN_Activation_MarketDocument_Scheduled_Response.xml").read_text()
    frame = sound(text.replace(">A07<", ">A11<", 1), "responses")
    assert frame[["provider", "order_id", "version", "accepted"]].to_numpy().tolist() == [
        ["9999909919920", "CvhxHJDmSiOGXH0m4OISfA", 1, accepted] for accepted in (False, True)
    ]
    assert frame["bid_id"].str[:4].tolist() == ["cbe9", "6ce0"]
    assert "no answer" in read(text.replace(">A07<", ">A10<"), "responses").frame["fault"][0]
    with pytest.raises(InputError, match="A41"):
        read((shared_data / "orders" / "SN_Activation_MarketDocument_Scheduled_Request.xml").read_text(), "responses")


@pytest.mark.parametrize(
    ("text", "mw", "minutes"),
    [
        (readings("metered_kw", "10:00Z,-1500"), -1.5, 15),
        (readings("metered_kwh", "10:00Z,500"), 2, 15),
        (readings("metered_kwh", "10:00Z,500", "10:05Z,500"), 6, 5),
        (readings("metered_mwh", *(f"1{hour}:00Z,3" for hour in range(4))), 3, 60),
        (readings("metered_mwh,end", "10:00Z,3,2026-03-02T10:30Z"), 6, 30),
        (readings("metered_kwh", "10:00:00Z,25", "10:00:30Z,25"), 3, 0.5),
        (readings("metered_mw", "10:05Z,3"), 3, 10),
        (readings("metered_mw", "10:00Z,3", "10:07Z,3"), 3, 7),
        (readings("metered_mw", "10:00Z,3", "10:30Z,3"), 3, 15),  # 10:15 is missing
    ],
    ids=range(9),
)
def test_a_reading_is_the_mean_power_over_its_own_span(text, mw, minutes):
    row = sound(text, "meters").iloc[0]
    assert (row["metered_mw"], (row["end"] - row["start"]).seconds / 60) == (mw, minutes)


def test_two_distant_readings_of_energy_need_an_end():
    with pytest.raises(InputError, match="end column"):
        read(readings("metered_kwh", "10:00Z,500", "10:30Z,500"), "meters")


def test_every_spelling_of_a_duration():
    ninety = "PT90M PT1H30M PT5400S PT1.5H P0Y0M0DT1H30M0.000S pt90m 90 90.0 90min 1,5h 1h30 1h30m 01:30 1:30:00"
    assert {duration_us(text) for text in ninety.split()} == {90 * 60 * 10**6}
    assert [duration_us(text) for text in ("PT0S", "P1D", "P1W")] == [0, 86_400 * 10**6, 604_800 * 10**6]
    assert {duration_us(text) for text in ("", "P", "PT", "P1M", "P1Y", "-PT15M", "-5", "1,440", "soon")} == {None}


@pytest.mark.parametrize("character", ["\x1b", "\n", "\t", "\x7f", "\x9b", "\u202e", "\u2028"])
def test_a_control_character_in_a_name_rejects_its_row(character):
    rows = {
        "meters": {"provider": "Mill", "resource": f"a{character}b", "start": "2026-03-02T10:00Z", "metered_mw": 1},
        "responses": {"order_id": ORDER, "bid_id": f"a{character}b", "accepted": False},
        "generators": {"generator": f"a{character}b", "price": 1},
        "branches": {"network": f"a{character}b", "from_bus": 1, "to_bus": 2, "rating_mva": 1},
        "forecasts": {
            "start": "2026-03-02T10:00Z",
            "network": "n",
            "kind": "pv",
            "p_mw": 1,
            "scenario": f"a{character}b",
        },
    }
    for table, row in rows.items():
        (fault,) = read(json.dumps([row]), table).frame["fault"]
        assert f"U+{ord(character):04X}" in fault and fault.isprintable()


def test_a_withdrawal_in_an_unreadable_name_is_not_taken_for_the_senders():
    (row,) = sent("bid_id,provider,start,status\nb,Ri\x1bval,2026-03-02T10:00Z,cancelled\n").frame.itertuples()
    assert "U+001B" in row.fault


@pytest.mark.parametrize(("created", "kept"), [("2026-03-01T11:00:00Z", True), ("2099-01-01T00:00:00Z", False)])
def test_a_document_counts_from_its_arrival_and_cannot_be_dated_ahead(created, kept):
    text = bid_document(bid(), created=created, role="A46").replace("0099", "Mill")
    frame = sent(text, network="town", bus=3).frame
    assert (frame["issued_at"][0], frame["document_created_at"].notna()[0]) == (NOON, kept)


def test_an_order_sent_back_with_an_answer_is_a_response():
    header = "order_id,version,start,end,bid_id,resource,direction,mw,price,buyer,accepted"
    line = f"{ORDER},2,2026-03-02T10:00Z,2026-03-02T10:15Z,b,R,turn_down,1,80,dso,FALSE"
    (row,) = sent(f"{header}\n{line}\n").frame.itertuples()
    assert (row.order_id, row.version, row.bid_id, row.accepted, row.fault) == (ORDER, 2, "b", False, None)


def test_a_lone_reading_of_energy_inside_an_interval_needs_an_end():
    with pytest.raises(InputError, match="Add an end column"):
        read(readings("metered_kwh", "10:05Z,75"), "meters")
    with pytest.raises(InputError, match="Add an end column"):
        read(readings("metered_kwh", "10:00:00Z,75", "10:15:00Z,75", "10:15:05Z,75"), "meters")


@pytest.mark.parametrize("column", ["resource", "bid_ref"])
def test_an_answer_that_picks_its_bids_in_another_way_does_not_refuse_them_all(column):
    frame = sent(f"order_id,{column},accepted\n{ORDER},press,false\n{ORDER},,false\n").frame
    assert f'"{column}" is not read' in frame["fault"][0] and frame["fault"][1] is None


def test_a_provider_may_call_itself_as_its_orders_do():
    dairy = Sender("Northern Dairy Ltd", NOON)
    assert dairy.is_called("Northern Dairy L", in_document=True)
    assert not dairy.is_called("Northern Dairy L", in_document=False)


def test_a_provider_is_told_of_the_sheets_that_are_not_read():
    bids, answers = [line.split(",") for line in BID.format("", "").split()], [["order_id", "accepted"], [ORDER, False]]
    data, spec = saved(workbook(Bids=bids, Answers=answers, Blank=[])), SourceSpec(path="f")
    (told,) = read_table(data, "f", "bids", spec, timezone="UTC", interval_minutes=15, sender=MILL).problems
    assert told.message.startswith('only the sheet "Bids" was read, not "Answers".')
