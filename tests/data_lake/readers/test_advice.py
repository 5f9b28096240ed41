"""Where a file leaves a doubt, the message names a setting, and that setting reads it."""

import json

import pytest
from support.exports import advice, following, read_as_advised, read_file, spans
from support.table_files import read, utc

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.public import read_bids, read_forecasts

BERLIN = "Europe/Berlin"


@pytest.fixture
def file(tmp_path):
    def write(*lines):
        (path := tmp_path / "file.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return path

    return write


def document(*series):
    """Each series is its type, its minutes, its values, and further elements."""
    pieces = []
    for number, (code, minutes, values, *more) in enumerate(series, 1):
        points = (f"<Point><position>{n}</position><quantity>{v}</quantity></Point>" for n, v in enumerate(values, 1))
        pieces.append(
            f"<TimeSeries><mRID>{number}</mRID>{''.join(more)}<MktPSRType><psrType>{code}</psrType></MktPSRType>"
            "<Period><timeInterval><start>2026-07-20T10:00Z</start><end>2026-07-20T11:00Z</end></timeInterval>"
            f"<resolution>PT{minutes}M</resolution>{''.join(points)}</Period></TimeSeries>"
        )
    return f"<GL_MarketDocument><type>A69</type>{''.join(pieces)}</GL_MarketDocument>"


ROWS = [{"time": "2026-07-20T10:00Z", "load": 1}, {"time": "2026-07-20T11:00Z", "load": 2}]
DRAWN = "<outBiddingZone_Domain.mRID>10YNL</outBiddingZone_Domain.mRID>"
# Each ends as two rows of 1 and 2 MW, from a time of 20 July in UTC.
DOUBTS = {
    "periods": (["Date,Settlement Period,Load", "2026-07-20,25,1", "2026-07-20,26,2"], 0, "10:00", 30),
    "hours": (["Date,Hour,Load", "2026-07-20,13,1", "2026-07-20,14,2"], 0, "10:00", 60),
    "periods by another name": (["Date,Block,Load", "2026-07-20,13,1", "2026-07-20,14,2"], 0, "10:00", 60),
    "the first of two starts": (
        ["Start (UTC),Begin (CET),Load", "2026-07-20 10:00,2026-07-20 12:00,1", "2026-07-20 11:00,2026-07-20 13:00,2"],
        *(0, "10:00", 60),
    ),
    "one of two times": (
        ["Time,Datetime,Load", "2026-07-20 12:00,2026-07-20 09:00,1", "2026-07-20 13:00,2026-07-20 10:00,2"],
        *(0, "10:00", 60),
    ),
    "the other of two times": (
        ["Time,Datetime,Load", "2026-07-20 12:00,2026-07-20 09:00,1", "2026-07-20 13:00,2026-07-20 10:00,2"],
        *(1, "07:00", 60),
    ),
    "a clock against a time": (
        ["HourUTC,Date,Time,Load", "2026-07-20 10:00,20.7.2026,14:00,1", "2026-07-20 11:00,20.7.2026,14:30,2"],
        *(1, "12:00", 30),
    ),
    "periods against a start": (
        [
            "startTime,Date,Settlement Period,Load",
            "2026-07-20T08:30Z,2026-07-20,25,1",
            "2026-07-20T09:00Z,2026-07-20,26,2",
        ],
        *(1, "10:00", 30),
    ),
    "a period that fits either end": (
        ["Time,Period,Load", "2026-07-20 12:30,25,1", "2026-07-20 13:00,26,2"],
        1,
        "10:00",
        30,
    ),
    "hours with no minutes": (["period,Load", "2026-07-20T13,1", "2026-07-20T14,2"], 0, "10:00", 60),
    "a zone in the title": (
        ["All times in UTC", "Time,Load", "2026-07-20 10:00,1", "2026-07-20 11:00,2"],
        0,
        "10:00",
        60,
    ),
    "a zone in the footer": (
        ["Time,Load", "2026-07-20 05:00,1", "2026-07-20 06:00,2", "Hours are EST."],
        0,
        "10:00",
        60,
    ),
    "standard time in the title": (
        ["All times are standard time", "Time,Load", "2026-07-20 11:00,1", "2026-07-20 12:00,2"],
        *(0, "10:00", 60),
    ),
    "ends in the title": (
        ["Values are hour ending", "Time,Load", "2026-07-20 13:00,1", "2026-07-20 14:00,2"],
        *(0, "10:00", 60),
    ),
    "a zone of two meanings": (["Time (CST),Load", "2026-07-20 04:00,1", "2026-07-20 05:00,2"], 0, "10:00", 60),
    "two lists": ([json.dumps({"links": [{"rel": "self"}], "items": ROWS})], 0, "10:00", 60),
    "two regions, twice": (
        [
            "Time,Region,Model,Load",
            *(f"2026-07-20T1{n}:00Z,{r},{m},{n + 1 + 9 * (r + m != 'AX')}" for n in (0, 1) for r in "AB" for m in "XY"),
        ],
        *(0, "10:00", 60),
    ),
    "two series": (["Time,Load A,Load B", "2026-07-20T10:00Z,1,5", "2026-07-20T11:00Z,2,5"], 0, "10:00", 60),
    "two resolutions": (
        [
            "start,resolution,p_mw",
            "2026-07-20T10:00Z,PT60M,9",
            "2026-07-20T10:00Z,PT30M,1",
            "2026-07-20T10:30Z,PT30M,2",
        ],
        *(0, "10:00", 30),
    ),
    "two resolutions in XML": ([document(("B16", 60, [9]), ("B16", 30, [1, 2]))], 0, "10:00", 30),
    "two series in XML": ([document(("B16", 30, [1, 2]), ("B16", 30, [1, 9]))], 0, "10:00", 30),
    "consumption alone": ([document(("B16", 30, [1, 2], DRAWN))], 0, "10:00", 30),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_the_advice_of_a_refusal_reads_the_file(file, doubt):
    lines, choice, first, minutes = DOUBTS[doubt]
    frame, taken = read_as_advised(file(*lines), BERLIN, choice, **({"series": "Load"} if "Block" in lines[0] else {}))
    assert spans(frame) == following(f"2026-07-20 {first}", minutes, [1, 2])
    assert bool(taken) == (doubt != "the first of two starts")  # which agree


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_24_hours_on_a_day_of_23_or_25_are_in_standard_time(file, day):
    after = day[:-2] + str(int(day[-2:]) + 1)
    path = file("Date,Hour,Load", *(f"{date},{hour},1" for date in (day, after) for hour in range(1, 25)))
    frame, taken = read_as_advised(path, BERLIN, first_period=1)
    assert taken == {"timezone": "Etc/GMT-1"}
    assert frame["start"][1] == utc(day)[0] and frame["start"].diff().nunique() == 1


def test_the_advice_of_a_warning_ends_it(file):
    def follow(*lines):
        before, (warning,) = read_file(path := file(*lines))
        after, warnings = read_file(path, **advice(warning))
        assert warnings == []
        return before, after

    before, after = follow("SETTLEMENTDATE,Demand", "2026/07/20 00:30:00,1", "2026/07/20 01:00:00,2")
    assert [before["start"][0], after["start"][0]] == utc("2026-07-20 00:30", "2026-07-20")
    before, after = follow("Date,Time,Load", "2026-07-20,23:00,1", "2026-07-20,24:00,2")
    assert spans(before) == spans(after) == following("2026-07-20 22:00", 60, [1, 2])
    before, after = follow("start,UpdateTime,Load", "2026-07-20T10:00Z,2026-07-19T08:00Z,1")
    assert before["issued_at"].isna().all() and after["issued_at"].tolist() == utc("2026-07-19 08:00")
    before, after = follow(
        "start,end,p_mw", "2026-07-20T10:00Z,2026-07-20T11:00Z,9", "2026-07-20T10:00Z,2026-07-20T10:15Z,1"
    )
    assert (len(before), spans(after)) == (2, following("2026-07-20 10:00", [15, 45], [1, 9]))


@pytest.mark.parametrize(
    ("header", "cells", "named"),
    [
        ("start,Timestamp", "2026-07-20T10:00Z,2026-07-19T08:00Z", "Timestamp"),
        ("start,Delivery start", "2026-07-20T10:00Z,2026-07-20T08:00Z", "Delivery start"),
        ("start,Outage end", "2026-07-20T10:00Z,2026-07-22T08:00Z", "Outage end"),
        ("start,Date", "2026-07-20T10:00Z,2026-07-19", "Date"),
        ("start,Hour", "2026-07-20T10:00Z,3", "Hour"),
        ("start,Sunrise", "2026-07-20T10:00Z,05:10", "Sunrise"),
        ("Time (UTC),Time zone", "2026-07-20 10:00,Europe/London", "Time zone"),
        ("Time (UTC),Local time", "2026-07-20 10:00,2026-07-20 13:00", "Local time"),
        ("Time (UTC),Time UTC+01:00", "2026-07-20 10:00,2026-07-20 12:00", "Time UTC\\+01:00"),
        ("Time,Remark", "2026-07-20 12:00,UTC", "Remark"),
    ],
)
def test_times_that_are_not_used_are_named(file, header, cells, named):
    with pytest.warns(UserWarning, match=f'"{named}".* not read'):
        frame = read_forecasts(file(f"{header},p_mw", f"{cells},1"), BERLIN)
    assert frame["start"].tolist() == utc("2026-07-20 10:00")


@pytest.mark.parametrize(
    ("lines", "keywords", "cause"),
    [
        (["HourUTC,HourDK,Load", "2026-07-20 10:00,2026-07-20 13:00,1"], {}, "row 2: .*HourDK.* not agree.*columns ="),
        (["Date,Hour,Load", "2026-07-20,0,1"], {"first_period": 1}, "row 2: .*first_period = 0"),
        (["Date,Hour,Load", "2026-07-20,25,1"], {"first_period": 1}, "row 2: .*beyond the end of its day"),
        (["Date,Hour,Load", "2026-07-20,1,1", "2026-07-20,2,1", "2026-07-20,x,1"], {"first_period": 1}, 'row 4: "x"'),
        (["Date,Period,Load", "2026-03-29,47,1"], {"first_period": 1, "resolution_minutes": 30}, "beyond the end"),
        (["Date,Hour Ending,Load", "2026-10-25,3,1"], {}, "row 2: .*repeat that hour"),
        (["Date,HourEnding,DSTFlag,Load", "2026-11-01,2:00,N,1", "2026-11-01,2:00,Y,1"], {}, "row 3: .*timezone"),
        (["Hour Ending,Load", "2026-11-01 02:00 DST,1"], {}, "row 2: .*timezone"),
        (["Interval end,Load", "2026-07-20T10:00Z,1"], {}, "row 2: .*resolution_minutes"),
        (["Time,Load", "2026-07-20T10:00Z,1"], {"stamps": "middle"}, "stamps: .*'start' or 'end'"),
        ([json.dumps({"a": {"b": ROWS}})], {"records": "a.c"}, 'no table. Its tables are at "a.b"'),
    ],
)
def test_what_cannot_be_placed_in_time_is_refused(file, lines, keywords, cause):
    with pytest.raises(InputError, match=cause):
        read_file(file(*lines), BERLIN, **keywords)


def test_a_flag_places_the_repeated_hour_in_any_order(file):
    path = file(
        "Date,HourEnding,DSTFlag,Load",
        *(f"2026-10-25,{cells}" for cells in ("3:00,Y,3", "1:00,N,0", "4:00,N,4", "3:00,N,2", "2:00,N,1")),
    )
    assert spans(read_file(path, BERLIN)[0]) == following("2026-10-24 22:00", 60, [0, 1, 2, 3, 4])


@pytest.mark.parametrize(
    ("rows", "first"), [(("2:00,N", "3:00,N"), "2026-10-24 23:00"), (("3:00,Y", "4:00,N"), "2026-10-25 01:00")]
)
def test_a_flag_places_a_file_that_has_only_one_pass(file, rows, first):
    path = file("Date,HourEnding,DSTFlag,Load", *(f"2026-10-25,{cells},1" for cells in rows))
    assert spans(read_file(path, BERLIN)[0]) == following(first, 60, [1, 1])


def test_only_a_lone_slip_in_a_regular_series_is_mended():
    def faults(*ends, table="forecasts"):
        rows = (f"2026-07-20T1{n}:00Z,2026-07-20T{end:02}:00Z,b,1,1" for n, end in enumerate(ends))
        placed = {"network": "n", "kind": "pv", "provider": "P", "bus": 1, "direction": "turn_up"}
        header = "start,end,bid_id,price," + ("p_mw" if table == "forecasts" else "quantity_mw")
        return read("\n".join([header, *rows]), table, **placed).frame["fault"].count()

    assert [faults(11, 2, 13, 14), faults(11, 12, 13, 13), faults(1, 12, 13)] == [0, 0, 0]
    assert [faults(11, 2, 3, 14, 15), faults(11, 2, 15, 14), faults(11, 2), faults(11, 2, 13, table="bids")] == [
        2,
        1,
        1,
        1,
    ]


def test_series_of_different_resolutions_are_added(file):
    both = file(document(("B18", 60, [10]), ("B19", 15, [1, 2, 3, 4])))
    assert spans(read_file(both, series=["B18", "B19"])[0]) == following("2026-07-20 10:00", 15, [11, 12, 13, 14])
    rows = (f"2026-07-20T1{n // 2}:{n % 2 * 3}0Z,{n},{'' if n % 2 else 10 * n}" for n in range(8))
    frame, warnings = read_file(file("Time,Wind A,Wind B", *rows), series=["Wind A", "Wind B"])
    assert (spans(frame), warnings) == (following("2026-07-20 10:00", 30, [0, 1, 22, 23, 44, 45, 66, 67]), [])


def test_series_that_are_issued_apart_are_added_as_they_were_known(file):
    rows = (
        f"2026-07-20T10:00Z,2026-07-19T0{cells}" for cells in ("1:00Z,wind a,1", "2:00Z,wind b,10", "3:00Z,wind a,2")
    )
    frame = read_file(file("start,publishTime,plant,p_mw", *rows), series=["wind a", "wind b"])[0]
    assert dict(zip(frame["issued_at"].dt.hour, frame["p_mw"], strict=True)) == {2: 11, 3: 12}


def test_energy_is_spread_over_a_step_that_changes(file):
    times = [*(f"0{hour}:00" for hour in (7, 8, 9)), *(f"10:{minute}" for minute in ("00", 15, 30, 45))]
    frame, warnings = read_file(file("Time,Load (MWh)", *(f"2026-07-20 {time},1" for time in times)))
    assert spans(frame) == following("2026-07-20 07:00", [60] * 3 + [15] * 4, [1] * 3 + [4] * 4)
    assert "row 5: the step between the rows changes" in warnings[0]


@pytest.mark.parametrize(
    ("lines", "keywords"),
    [
        (["Time,Solar (Consumption)", "2026-07-20T10:00Z,1"], {"series": "Solar"}),
        (["Time,Solar - Actual Consumption [MW]", "2026-07-20T10:00Z,1"], {}),
        ([",Solar", ",Actual Consumption", "2026-07-20T10:00Z,1"], {"kind": "pv"}),
        (["Time,Solar consumption", "2026-07-20T10:00Z,1"], {"kind": "pv", "series": "Solar consumption"}),
        (["Time,Consumption", "2026-07-20T10:00Z,1"], {"kind": "wind"}),
        (["Time,Plant,Flow,Value", "2026-07-20T10:00Z,Solar,Consumption,1"], {"series": "Solar"}),
        ([document(("B16", 60, [1], DRAWN))], {"kind": "pv"}),
        ([document(("B16", 60, [1], DRAWN))], {"series": "B16"}),
    ],
)
def test_consumption_is_never_taken_for_output(file, lines, keywords):
    with pytest.raises(InputError, match=r"(?i)consumption"):
        read_file(file(*lines), **keywords)


@pytest.mark.parametrize(
    "top",
    [
        [",Solar,Solar,Wind", ",Actual Consumption,Actual Aggregated,Actual Aggregated"],
        [",Solar,Solar,Wind", ",Actual Consumption,Actual Aggregated,Actual Aggregated", "time,,,"],
        ["Generation of July", "Time,Solar,,Wind", ",Actual Consumption,Actual Aggregated,Actual Aggregated"],
        [",Solar,,Wind", "Time,Consumption,Output,Output", ",MW,MW,MW"],
    ],
)
def test_two_rows_of_headers(file, top):
    path = file(*top, "2026-07-20T10:00Z,7,1,9", "2026-07-20T11:00Z,7,2,9", "Average,7,1.5,9", "Source: the operator")
    frame, warnings = read_file(path, series="Solar")
    assert (spans(frame), set(frame["kind"]), warnings) == (following("2026-07-20 10:00", 60, [1, 2]), {"pv"}, [])


def test_a_damaged_last_row_is_no_footer(file):
    for last in ("2026-07-20 1x:00,2", "at noon,2", ",2"):
        assert len(read(f"start,p_mw\n2026-07-20 10:00,1\n{last}\n", "forecasts", network="n", kind="pv").frame) == 2


def test_every_setting_is_a_keyword(file):
    rows = [
        {"id": "a", "plant": "P1", "Tag": "02/03/2026", "Nr": 40, "Größe": "1.500", "price": 9, "desk": desk}
        for desk in "AB"
    ]
    path = file("")
    path.write_text(json.dumps({"x": [{}], "rows": rows}, ensure_ascii=False), "cp1250")
    settings = {
        **{"network": "town", "kind": "dr", "provider": "Mill", "direction": "down", "convention": "entsoe"},
        **{"columns": {"date": "Tag", "period": "Nr", "quantity_mw": "Größe", "resource": "plant"}},
        **{"resources": {"P1": 7}, "timezone": BERLIN, "date_order": "day_first", "resolution_minutes": 15},
        **{
            "first_period": 0,
            "decimal": ",",
            "encoding": "cp1250",
            "records": "rows",
            "where": {"desk": "B"},
            "scale": 0.001,
        },
    }
    (bid,) = read_bids(path, **settings).itertuples()
    assert [bid.start, bid.end] == utc("2026-03-02 09:00", "2026-03-02 09:15")
    assert (bid.network, bid.bus, bid.kind, bid.provider) == ("town", 7, "dr", "Mill")
    assert (bid.direction, bid.quantity_mw, bid.price) == ("turn_up", 1.5, -9)

    others = {"bus": 3, "stamps": "end", "sheet": "any", "series": "any"}
    path = file("time,quantity_mw,price", "2026-03-02T10:00Z,1,2")
    (bid,) = read_bids(path, direction="turn_up", resolution_minutes=30, **others).itertuples()
    assert (bid.bus, bid.direction, bid.start) == (3, "turn_up", *utc("2026-03-02 09:30"))
    untried = set(SourceSpec.model_fields) - {*settings, *others, "path"}
    assert all("token" in name or name in ("timeout_seconds", "retries") for name in untried)  # those of a URL


def test_where_chooses_among_a_documents_series_or_says_that_it_does_not(file):
    path = file(document(("B16", 60, [1], "<businessType>A93</businessType>"), ("B16", 60, [2])))
    frame, (warning,) = read_file(path, where={"business type": "A93", "Region": "North"})
    assert frame["p_mw"].tolist() == [1] and '"Region", which chooses nothing' in warning


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("measuredtimeutc", "2026-07-20 10:00"),
        ("Time_Z", "2026-07-20 10:00"),
        ("Start CE(S)T", "2026-07-20 12:00"),
        ("start +03:00", "2026-07-20 13:00"),
        ('"Time (CET, no DST)"', "2026-07-20 11:00"),
        ("Zeit (MEZ Winterzeit)", "2026-07-20 11:00"),
        ("Zulu time", "2026-07-20 10:00"),
        ("Time (UK time)", "2026-07-20 11:00"),
        ("Time (Eastern Time)", "2026-07-20 06:00"),
        ("Time,UTC offset", "2026-07-20 06:00,-4"),
        ("MTU", "20.07.2026 12:00 - 20.07.2026 13:00 (CET)"),
        ("Date (HE)", "07/20/2026 20"),
        ("Year,Month,Day,Time", "2026,Jul,20,19:00"),
        ("Date,Hours", "20-07-2026,19 - 20"),
        ("Date,Hour", "2026-07-20,2E+01"),
        ("Start (UTC),Date,Time", "01/07/2026 10:00,2026-07-01,19:00"),
    ],
)
def test_further_ways_to_give_a_time(file, header, cell):
    frame, warnings = read_file(file(f"{header},p_mw", f"{cell},1"), "Asia/Tokyo", first_period=1)
    assert (frame["start"][0].month, frame["start"][0].hour, warnings) == (7, 10, [])


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_times_need_no_header(file, delimiter):
    assert len(read_file(file(f"{delimiter}Load", f"2026-07-20 10:00{delimiter}1"))[0]) == 1


def test_a_header_may_say_that_the_markets_clock_keeps_standard_time(file):
    frame, warnings = read_file(file("Time (local standard time),Load", "2026-07-20 11:00,1"), BERLIN)
    assert (frame["start"].tolist(), warnings) == (utc("2026-07-20 10:00"), [])


@pytest.mark.parametrize("header", ["Czas do", "Loppuaika", "Czas do (UTC)"])
def test_ends_in_further_languages(file, header):
    frame, _ = read_file(file(f"{header},p_mw", "2026-07-20 11:00,1", "2026-07-20 12:00,2"))
    assert frame["start"].tolist() == utc("2026-07-20 10:00", "2026-07-20 11:00")


def test_the_span_of_a_report_says_nothing_of_its_rows(file):
    frame, _ = read_file(file("Load for the period ending 31 July 2026", "Time,Load", "2026-07-20 10:00,1"))
    assert frame["start"].tolist() == utc("2026-07-20 10:00")


@pytest.mark.parametrize("buses", [[1], [1, 2]])
@pytest.mark.parametrize("order", [1, -1])
def test_a_date_that_closes_with_midnight_has_ends(file, buses, order):
    lines = [f"2026-07-20,{hour % 24:02}:00,{bus},{hour}" for hour in range(1, 25) for bus in buses]
    path = file("Date,Time,bus,p_mw", *lines[::order])
    before, (warning,) = read_file(path)
    after, warnings = read_file(path, **advice(warning))
    expected = sorted(following("2026-07-20", 60, range(1, 25)) * len(buses))
    assert (sorted(spans(before)), sorted(spans(after)), warnings) == (expected, expected, [])


def test_rows_out_of_order_do_not_close_with_midnight(file):
    hours = [5, 23, 0, 9, 2, 7, 1]
    frame, warnings = read_file(file("Date,Time,p_mw", *(f"2026-07-20,{hour:02}:00,{hour}" for hour in hours)))
    assert (frame["start"].dt.hour.tolist(), warnings) == (frame["p_mw"].tolist(), [])


@pytest.mark.parametrize("beside", [{"timeZone": "UTC"}, {"tz": "UTC", "offset": 5}, {"meta": {"time_zone": "UTC"}}])
def test_a_zone_beside_the_rows_of_a_json_document_holds_for_them(file, beside):
    rows = [row | {"time": row["time"].rstrip("Z")} for row in ROWS]
    frame, _ = read_file(file(json.dumps(beside | {"data": rows})), BERLIN)
    assert spans(frame) == following("2026-07-20 10:00", 60, [1, 2])


def test_the_hours_of_a_day_are_not_offered_as_series(file):
    path = file("Date," + ",".join(f"HE{hour}" for hour in range(1, 25)), "2026-07-20" + ",1" * 24)
    with pytest.raises(InputError, match="a column for each time of day"):
        read_file(path)


@pytest.mark.parametrize("order", [1, -1])
def test_a_date_that_holds_past_midnight_is_refused(file, order):
    lines = [f"2026-07-20,{hour % 24:02}:00,{bus},1" for bus in (1, 2) for hour in range(8, 32)]
    with pytest.raises(InputError, match="calendar date"):
        read_file(file("Trading Date,Time,bus,p_mw", *lines[::order]))
    whole_days = [f"2026-07-20,{hour:02}:00,{bus},1" for bus in (1, 2) for hour in range(24)]
    assert len(read_file(file("Trading Date,Time,bus,p_mw", *whole_days[::order]))[0]) == 48
