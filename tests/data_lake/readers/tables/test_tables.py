"""Headers, numbers, units and words: the right value, or a message with the cause."""

import io
import zipfile
from datetime import datetime, time

import pandas as pd
import pytest
from support.table_files import delimited, read, saved, sound, utc, workbook

from flexclear.data_lake.decoding.text import decode_text
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.public import read_bids, read_forecasts

BID = {"provider": "Mill", "network": "town", "bus": 2, "kind": "dr", "direction": "turn_down"}
AT = "2026-03-02T10:00Z"


def bids(*rows, header=("quantity_mw", "price"), delimiter=";"):
    return delimited([["bid_id", "start", *header], *([f"b{n}", AT, *row] for n, row in enumerate(rows))], delimiter)


def faults(content, **source):
    return read(content, **BID | source).frame["fault"].tolist()


@pytest.mark.parametrize(
    ("written", "price"),
    [
        *(("1.234,5", 1234.5), ("1,234.5", 1234.5), ("1 234,5", 1234.5), ("1'234.5", 1234.5), ("1.234.567", 1234567)),
        *(("0,125", 0.125), ("1234,567", 1234.567), ("−5", -5), ("(5.5)", -5.5), ("5-", -5), ("1,5E+2", 150)),
        *(("€ 20", 20), ("-20,5 EUR/MWh", -20.5), ("2 ct/kWh", 20), ("１２．５", 12.5)),
    ],
)
def test_ways_to_write_a_number(written, price):
    assert sound(bids([1, written]), **BID)["price"][0] == price


@pytest.mark.parametrize("written", ["1,23,4", "1.2.3", "12 5", "inf", "1e999", "1_000", "#N/A", "--5", "5-6", "20 MW"])
def test_what_is_no_price_spoils_only_its_row(written):
    frame = read(bids([1, written], [1, 7]), **BID).frame
    assert "price" in frame["fault"][0] and pd.isna(frame["price"][0])
    assert (frame["fault"][1], frame["price"][1], frame["row"][1]) == (None, 7, 3)


def test_three_digits_after_a_mark_are_read_by_the_files_other_numbers():
    assert sound(bids(["1.500", "20,5"]), **BID)["quantity_mw"][0] == 1500
    assert sound(bids(["1.500", "20.5"]), **BID)["quantity_mw"][0] == 1.5
    assert sound(bids(["1.500", "20"], delimiter=","), **BID)["quantity_mw"][0] == 1.5
    assert sound(bids(["1,500", "20"]), **BID, decimal=",")["quantity_mw"][0] == 1.5
    for content in (bids([1, 2], ["1.500", 20]), bids([1, 2], ["1,500", 20], delimiter=",")):
        with pytest.raises(InputError, match=r"row 3: .*ambiguous.*decimal ="):
            read(content, **BID)
    assert "both marks" in faults(bids(["1.500", 1], ["2,5", 1], ["2.5", 1]))[0]
    assert "both marks" in faults(bids(["1.500", "2,5"], delimiter=","))[0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (("Quantity [kW]", "Price (€/kWh)"), (4100, 0.07)),
        (("quantityKW", "price_eur_per_mwh"), (4100, 70)),
        (("quantity_mwh", "Preis in ct/kWh"), (1.025, 7)),
        (("Volume (MWh per interval)", "PRICE"), (1.025, 70)),
        (("quantity (kWh/15min)", "price / MWh"), (1025, 70)),
        (("quantity (MWh/h)", "price"), (4.1, 70)),
        (("quantity", "unit", "price"), (4100, "kW", 70)),
        (("quantity", "price"), ("4100 kW", 70)),
    ],
)
def test_units_are_converted_exactly(header, row):
    assert sound(bids(row, header=header, delimiter=","), **BID)[["quantity_mw", "price"]].values.tolist() == [
        [4.1, 70]
    ]


def test_units_in_a_row_of_their_own_or_under_a_mapped_header():
    content = f"bid_id,start,quantity,price\n-,(local),kW,EUR/MWh\nb,{AT},500,20\n"
    assert sound(content, **BID)["quantity_mw"].tolist() == [0.5]
    mapped = sound(
        bids([500, 20], header=("Leistung kW", "Gebot")),
        **BID,
        columns={"quantity_mw": "leistung kw", "price": "Gebot"},
    )
    assert mapped["quantity_mw"].tolist() == [0.5]
    ramps = sound("generator,Ramp up (MW/min),p_max_kw\nG1,2,500", "generators")
    assert ramps[["ramp_up_mw_per_h", "p_max_mw"]].values.tolist() == [[120, 0.5]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bids([1, 2], header=("quantity_mw (kW)", "price")), "contradicts"),
        (bids([1, 2], header=("quantity (hp)", "price")), '"hp" is not a known unit'),
        (bids([1, 2], header=("quantity", "price (EUR/MW)")), "capacity price"),
        (bids([1, 2, 3], header=("quantity_kw", "price", "minimum")), '"minimum" has no unit'),
        (b"All values in kW\n" + bids([1, 2], header=("quantity", "price")), "title speaks of kW"),
        (bids([1, 2, 3], header=("quantity_mw", "price", "Price")), "several columns could be price"),
        (bids([1, 2, 3], header=("quantity_mw", "price", "min_quantiy_mw")), "no column min_quantity_mw, but"),
        (bids([1], header=("quantity_mw",)), "no column for price"),
        (f'bid_id,start,quantity_mw,price\n"a,{AT},1,2\nb,{AT},1,2\n', "row 2: a quote is left open"),
        (f'bid_id,start,quantity_mw,price\n"a,{AT},1,2\nb",{AT},1,2\n', "row 2: a quote is left open"),
        ("<!DOCTYPE html><html>Please log in", "web page"),
        ('[{"price": 1, "price": 2}]', "appears twice"),
        ("\n\n", "empty"),
    ],
)
def test_a_doubtful_file_is_refused(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **BID)


def test_cells_that_slip_sideways_are_not_read():
    header = "bid_id,start,quantity_mw,price,min_quantity_mw\n"
    slipped, whole, cut = faults(f"{header}a,{AT},1,5,20,\nb,{AT},1,20,\nc,{AT},1,2")
    assert "6 cells" in slipped and whole is None and "stops in the middle" in cut
    assert faults(f"{header}a,{AT},1,20,1,\nb,{AT},1,20,,\n") == [None, None]


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("gap", ["", "\r\n"])
def test_rows_are_numbered_as_the_user_sees_them_in_a_long_file(quote, gap):
    lines = [f"{quote}{n:03}{quote};{AT};{'x' if n == 90 else n};2,5\r\n" for n in range(100)]
    header = "bid_id;start;quantity_mw;price\r\n"
    content = f"sep=;\r\nBids\r\n\r\n{header}{''.join(lines[:80])}{gap}{header}{''.join(lines[80:])}Total;;9;9\r\n"
    frame = read(content, **BID).frame
    assert frame["bid_id"].tolist() == [f"{n:03}" for n in range(100)]
    assert frame["row"][frame["fault"].notna()].tolist() == [96 + bool(gap)]
    assert (frame["quantity_mw"].sum(), frame["price"].sum()) == (4950 - 90, 250)


def test_up_and_down_need_a_convention():
    content = bids(["Up", 1, 30], ["down", 1, 30], ["TURN UP", 1, 30], header=("direction", "quantity_mw", "price"))
    assert ["ambiguous" in (fault or "") for fault in faults(content)] == [True, True, False]
    theirs, ours = (sound(content, **BID, convention=whose) for whose in ("entsoe", "flexclear"))
    assert theirs[["direction", "price"]].values.tolist() == [["turn_down", 30], ["turn_up", -30], ["turn_up", 30]]
    assert ours[["direction", "price"]].values.tolist() == [["turn_up", 30], ["turn_down", 30], ["turn_up", 30]]


def test_bid_shapes_and_links_from_columns():
    header = ("quantity_mw", "price", "Divisible", "min_quantity_mw", "Exclusive group", "unavailable_if_activated")
    frame = sound(
        bids([5, 1, "no", "", "n/a", ""], [5, 1, "yes", 2, "-", "a ; 007"], [5, 1, "", 5, "g", ""], header=header),
        **BID,
    )
    assert frame["min_quantity_mw"].tolist() == [5, 2, 5]
    assert frame["divisible"].tolist() == [False, True, False]
    assert frame["exclusive_group"].tolist() == [None, None, "g"]
    assert frame["unavailable_if_activated"].tolist() == [None, "a;007", None]
    assert "indivisible" in faults(bids([5, 1, "no", 2, "", ""], header=header))[0]


@pytest.mark.parametrize(
    ("column", "bad", "good", "cause"),
    [
        ("Status", "on hold", "submitted", "not understood"),
        ("Min duration (min)", 30, "", "does not model"),
        ("currency", "NOK", "€", "market's currency is EUR"),
        ("unit", "kW", "MW", "does not fit the header"),
        ("bus", "2.5", "2.0", "not a whole number"),
        ("Duration (min)", "long", 60, "not a length of time"),
        ("kind", "nuclear", "Demand Response", "not a known kind"),
    ],
)
def test_a_column_that_changes_the_offer_is_not_ignored(column, bad, good, cause):
    first, second = faults(bids([1, 2, bad], [1, 2, good], header=("quantity_mw", "price", column)))
    assert cause in first and second is None


def test_a_generator_out_of_service_and_a_column_that_is_not_read():
    result = read("generator,in_service,p_max_mw,Rampe\nG1,no,50,3\nG2,yes,60,3\nG3,,70,3\n", "generators")
    assert result.frame["p_max_mw"].tolist() == [0, 60, 70]
    assert '"Rampe" are not read' in result.problems[0].message


WIDE = "Time,Load (kW),Solar_MW,Wind A,Wind B,Note\n2026-03-02 10:00,500,2,3,4,x\n2026-03-02 10:15,600,N/A,5,,y\n"


def test_wide_tables():
    def taken(**source):
        return read(WIDE, "forecasts", network="town", **source).frame[["kind", "p_mw"]].values.tolist()

    with pytest.raises(InputError, match=r'"Load \(kW\)", "Solar_MW", "Wind A", "Wind B"\. '):
        taken()
    with pytest.raises(InputError, match='could be any of "Wind A", "Wind B"'):
        taken(series="wind")
    assert taken(series="load", scale=2) == [["load", 1], ["load", 1.2]]
    assert taken(kind="pv") == [["pv", 2]]
    both = read(WIDE, "forecasts", network="town", series=["Wind A", "Wind B"]).frame
    assert both["p_mw"][0] == 7 and "do not each have" in both["fault"][1]


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ("start,Load (GJ)", '"GJ" is not a known unit'),
        ("start,Load [1000 MW]", '"1000 MW" is not a known unit'),
        ("start,PV 500 kWp", '"500 kWp" is not a known unit'),
        ("Start (hour ending),Load", "hour ending"),
        ("All times in UTC\nstart,Load", "title speaks of UTC"),
    ],
)
def test_a_series_whose_heading_leaves_a_doubt(top, cause):
    with pytest.raises(InputError, match=cause):
        read(f"{top}\n2026-03-02 10:00,5\n", "forecasts", network="town", zone="Europe/Berlin")


def test_a_bus_is_not_taken_for_the_networks_total():
    source = {"network": "town", "kind": "load"}
    frame = sound(f"start,Bus 2,bus_3_kw\n{AT},5,600\n", "forecasts", series=["Bus 2", "bus 3"], **source)
    assert frame[["bus", "p_mw"]].values.tolist() == [[2, 5], [3, 0.6]]
    with pytest.raises(InputError, match='no column bus, but there is "Bus index"'):
        read(f"start,Bus index,p_mw\n{AT},2,5\n", "forecasts", **source)


def test_a_branchs_from_and_to_may_be_times():
    frame = sound(f"network,From bus,To bus,From,To\ntown,1,2,{AT},2026-03-03\n", "branches")
    assert [frame["start"][0], frame["end"][0]] == utc("2026-03-02 10:00", "2026-03-03")


def test_a_row_for_each_region_needs_a_choice():
    content = f"Datetime;Region;Forecast\n{AT};Namur;1\n{AT};Liège;2\n"
    with pytest.raises(InputError, match=r'"Namur", "Liège".*where ='):
        read(content, "forecasts", network="town", kind="pv")
    assert sound(content, "forecasts", network="town", kind="pv", where={"region": "liège"})["p_mw"].tolist() == [2]


def test_smard_in_english_and_quarter_hours():
    content = (
        "Start date;End date;Total [MWh] Original resolutions;Photovoltaics [MWh] Original resolutions\n"
        "Jul 1, 2025 12:00 PM;Jul 1, 2025 12:15 PM;15,000.25;10,100.50\n"
    )
    frame = sound(content, "forecasts", network="town", series="Photovoltaics")
    assert [frame["start"][0], frame["p_mw"][0]] == [*utc("2025-07-01 10:00"), 40402]


def test_a_frame_saved_with_its_index(tmp_path):
    frame = pd.DataFrame({"pv_kw": [100, 200.1]}, utc("2026-03-02 10:00", "2026-03-02 11:00"), dtype="float32")
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    for name in ("a.csv", "a.parquet"):
        got = read_forecasts(tmp_path / name)
        assert (got["start"].tolist(), got["p_mw"].tolist()) == (frame.index.tolist(), [0.1, 0.2001])


def test_what_a_workbook_shows_is_what_is_read():
    rows = [["bid_id", "date", "time", "bus", "quantity_mw", "price", "min_quantity_mw"]]
    rows += [
        [n, datetime(2026, 3, 2), time(10, 15), 5, 1, 2, least] for n, least in enumerate((None, "=E3/2", "#REF!"))
    ]
    book = workbook(Sheet1=rows)
    book["Sheet1"]["A2"].number_format = "000"
    book["Sheet1"].merge_cells("D2:D4")
    frame = read(saved(book), **BID).frame
    assert frame["bid_id"].tolist() == ["000", "1", "2"]
    assert frame["bus"].tolist() == [5, 5, 5]
    assert set(frame["start"]) == set(utc("2026-03-02 10:15"))
    assert frame["fault"][0] is None and "=E3/2" in frame["fault"][1] and "#REF!" in frame["fault"][2]


@pytest.mark.parametrize(
    "renamed",
    [
        {},
        {"/xl/worksheets/": "worksheets/"},  # relative, as Excel writes them
        {"sheet1.xml": "tmp.xml", "sheet2.xml": "sheet1.xml", "tmp.xml": "sheet2.xml"},
        {"workbook.xml": "book.xml", "worksheets/sheet2": "../tabs/b", "xl/../": ""},
    ],
)
def test_merged_cells_are_those_of_the_sheet_that_is_read_wherever_it_is_stored(renamed):
    rows = [
        ["bid_id", "start", "bus", "quantity_mw", "price"],
        *([name, AT, bus, 1, 2] for name, bus in ["a5", "b6", "c7"]),
    ]
    book = workbook(**{"Notes": rows, "R&D": rows})
    book["Notes"].merge_cells("C2:C4")
    book["R&D"].merge_cells("C3:C4")
    original, repacked = zipfile.ZipFile(io.BytesIO(saved(book))), io.BytesIO()
    with zipfile.ZipFile(repacked, "w") as archive:
        for path in original.namelist():
            text = original.read(path).decode()
            for old, new in renamed.items():
                path, text = path.replace(old, new), text.replace(old, new)
            archive.writestr(path, text)
    for sheet, buses in (("Notes", [5, 5, 5]), ("R&D", [5, 6, 6])):
        assert read(repacked.getvalue(), **BID, sheet=sheet).frame["bus"].tolist() == buses


def test_sheets_are_chosen_by_name_or_listed():
    def sheet(price):
        return [["bid_id", "start", "quantity_mw", "price"], ["b", AT, 1, price]]

    days = saved(workbook(Monday=sheet(1), Tuesday=sheet(2)))
    with pytest.raises(InputError, match='"Monday", "Tuesday"'):
        read(days, **BID)
    assert sound(days, **BID, sheet="tuesday")["price"][0] == 2
    assert sound(saved(workbook(Old=sheet(1), Bids=sheet(3))), **BID)["price"][0] == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_text_as_windows_editors_save_it(encoding):
    text = '# 20 °C, 5 €/MWh – “Rhône”\r\nname = "Größe Ærø, cœur"\r\n'
    assert decode_text(text.encode(encoding), "market.toml") == text


@pytest.mark.parametrize(
    ("name", "encoding"), [("Łódź Wełna", "cp1250"), ("Мельница", "cp1251"), ("电力公司", "gbk"), ("Müller", "cp850")]
)
def test_other_code_pages_are_asked_for(name, encoding):
    content = f"bid_id,start,quantity_mw,price\n{name},{AT},1,2\n".encode(encoding)
    with pytest.raises(InputError, match=r"row 2: .*encoding ="):
        read(content, **BID)
    assert sound(content, **BID, encoding=encoding)["bid_id"][0] == name


def test_the_python_readers_raise_for_what_they_cannot_read(tmp_path):
    path = tmp_path / "bids.csv"
    with pytest.raises(InputError, match="No such file"):
        read_bids(path)
    path.write_text("start,direction,quantity_mw,price\n02/03/2026 10:00,turn_up,1,x\n")
    with pytest.raises(InputError, match="not a time zone"):
        read_bids(path, "Berlin")
    with pytest.raises(InputError, match='row 2: "x" under "price"'):
        read_bids(path, date_order="day_first")
    path.write_text("start,direction,quantity_mw,price\n2026-03-02 10:00,turn_up,1,2\n")
    assert read_bids(path, "Europe/Berlin")["start"].tolist() == utc("2026-03-02 09:00")


@pytest.mark.parametrize("content", ["[]", "start,network,kind,p_mw\n"])
def test_a_table_may_have_no_rows(content):
    assert len(sound(content, "forecasts")) == 0
