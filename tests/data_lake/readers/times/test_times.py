import pandas as pd
import pytest
from support.table_files import read, sound, utc

from flexclear.data_lake.errors import InputError

SERIES = {"table": "forecasts", "network": "town", "kind": "load", "zone": "Europe/Berlin"}


def series(times, header="start;p_mw", values=None):
    return "\n".join([header, *(f"{time};{value}" for time, value in zip(times, values or range(9999), strict=False))])


@pytest.mark.parametrize(
    "written",
    [
        *("2026-03-13T09:00Z", "2026-03-13 10:00", "2026-03-13T04:00:00.000-05:00", "2026-03-13 05:00-04:00"),
        *("13.03.2026 10:00", "13.3.26 10.00", "13/03/2026 10:00", "3/13/2026 10:00 AM", "13-Mar-2026 10:00"),
        *("Fri, 13 Mar 2026 09:00:00 GMT", "13. März 2026 10:00", "2026-03-13 11:00 EET", "2026-03-13 09:00 UTC"),
        *("46094,41667", "1773392400", "1773392400000", "202603131000", "20260313T090000Z"),
        *("13.03.2026 10:00 - 13.03.2026 10:15", "13.03.2026 10:00-10:15", "2026-03-13 10:00-10:15"),
        *("2026-03-13T09:00Z/2026-03-13T09:15Z", "2026-03-13 09:00 – 09:15 (UTC)"),
    ],
)
def test_ways_to_write_one_interval(written):
    frame = sound(series([written]), **SERIES)
    assert [frame["start"][0], frame["end"][0]] == utc("2026-03-13 09:00", "2026-03-13 09:15")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date;Time", "13.03.2026;23:45"),
        ("Start date;Start time;End time", "2026-03-13;23:45;00:00"),
        ("Datum;Anfang;Ende", "13.03.2026;23:45;24:00"),
        ("Day;Interval", "2026-03-13;23:45 - 00:00"),
        ("Start (UTC)", "2026-03-13 22:45"),
        ("start_utc;start_local", "2026-03-13 22:45;2026-03-13 23:45"),
        ("Time (EET/EEST)", "2026-03-14 00:45"),
        ("start;Time zone", "2026-03-13 22:45;Europe/London"),
        ("Horodatage", "2026-03-13 23:45"),
    ],
)
def test_ways_to_head_a_time(header, row):
    frame = sound(series([row], f"{header};p_mw"), **SERIES)
    assert [frame["start"][0], frame["end"][0]] == utc("2026-03-13 22:45", "2026-03-13 23:00")


@pytest.mark.parametrize(
    ("times", "row"),
    [
        (["03/03/2026 10:00", "02/03/2026 10:00"], 3),
        (["13/03/2026 10:00", "03/14/2026 10:00"], 3),
        (["26/03/02 10:00"], 2),
        (["2026-12-03 10:00", "13/03/2026 10:00"], 2),  # a spreadsheet has swapped the first
    ],
)
def test_day_and_month_are_never_guessed(times, row):
    with pytest.raises(InputError, match=f"file, row {row}: .*date_order"):
        read(series(times), **SERIES)


def test_day_and_month_follow_the_setting_or_the_other_rows():
    one = ["02/03/2026 01:00"]
    assert sound(series(one), **SERIES, date_order="day_first")["start"][0] == utc("2026-03-02")[0]
    assert sound(series(one), **SERIES, date_order="month_first")["start"][0] == utc("2026-02-03")[0]
    assert sound(series([*one, "02/13/2026 01:00"]), **SERIES)["start"][0] == utc("2026-02-03")[0]
    entsoe = series(["02/03/2026 00:00 - 02/03/2026 00:15"], "MTU (UTC);Total Load (MW)")
    assert sound(entsoe, **SERIES)["start"][0] == utc("2026-03-02")[0]


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("2026-03-29 02:30", "skip that hour"),
        ("2026-10-25 02:30", "repeat that hour"),
        ("2026-02-30 10:00", "does not exist"),
        ("2026-07-01 10:00 CET", "not in force"),
        ("2026-07-01 10:00 IST", "several meanings"),
        ("2026-03-13 04:00-05:00", "range or have an offset"),
        ("2026030210", "not a date"),
        ("2026-03-02 10:07", "15-minute intervals"),
        ("2026-03-02 10:00 - 2026-03-01 10:00", "not after its start"),
    ],
)
def test_a_doubtful_time_is_a_fault(written, cause):
    assert cause in read(series([written]), **SERIES).frame["fault"][0]


@pytest.mark.parametrize("header", ["Date;Hour", "Date;Settlement Period", "Date;Time"])
def test_numbered_intervals_are_not_taken_for_midnight(header):
    with pytest.raises(InputError, match="from 0 or from 1"):
        read(series(["2026-03-02;1", "2026-03-02;2"], f"{header};p_mw"), **SERIES)


def local_day(day, minutes=15):
    midnight = pd.Timestamp(day, tz="Europe/Berlin")
    return pd.date_range(midnight, midnight + pd.DateOffset(days=1), freq=f"{minutes}min", inclusive="left")


@pytest.mark.parametrize(
    ("day", "minutes", "count"), [("2026-03-29", 15, 92), ("2026-10-25", 15, 100), ("2026-10-25", 60, 25)]
)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("end", ["none", "true", "by the old clock"])
def test_days_on_which_the_clocks_change(day, minutes, count, order, end):
    starts, step = local_day(day, minutes)[::order], pd.Timedelta(minutes=minutes)
    written = starts.strftime("%d.%m.%Y %H:%M")
    if end != "none":
        ends = (starts if end == "true" else starts.tz_localize(None)) + step
        written += ends.strftime(" - %d.%m.%Y %H:%M")
    frame = sound(series(written, "start;energy [MWh]", [1] * count), **SERIES)
    assert len(frame) == count
    assert frame["start"].tolist() == starts.tolist()
    assert set(frame["end"] - frame["start"]) == {step}
    assert set(frame["p_mw"]) == {60 / minutes}


@pytest.mark.parametrize("own_ids", [True, False])
@pytest.mark.parametrize("by_time", [True, False])
def test_the_repeated_hour_among_several_bids(own_ids, by_time):
    offers = [(bus, start) for bus in (2, 3) for start in local_day("2026-10-25")]
    offers.sort(key=lambda offer: offer[by_time])
    rows = [f"{n if own_ids else bus},{start:%Y-%m-%d %H:%M},{bus},1,5" for n, (bus, start) in enumerate(offers)]
    source = {"provider": "Mill", "network": "town", "kind": "dr", "direction": "turn_up", "zone": "Europe/Berlin"}
    frame = sound("\n".join(["bid_id,start,bus,quantity_mw,price", *rows]), **source)
    assert frame["start"].tolist() == [start for _, start in offers]


def test_two_bids_in_the_repeated_hour_are_not_one_that_runs_twice():
    rows = [f"{name},2026-10-25 02:{minute},1,5" for name in "ab" for minute in ("00", "15", "30", "45")]
    source = {"provider": "Mill", "network": "town", "bus": 2, "kind": "dr", "direction": "turn_up"}
    frame = read("\n".join(["bid_id,start,quantity_mw,price", *rows]), zone="Europe/Berlin", **source).frame
    assert frame["fault"].str.contains("repeat that hour").all()


def test_an_hourly_series_fills_its_hours_and_a_gap_stays_a_gap():
    hourly = sound(series(["2026-03-02T10:00Z", "2026-03-02T11:00Z", "2026-03-02T14:00Z"]), **SERIES)
    assert hourly["end"].tolist() == utc("2026-03-02 11:00", "2026-03-02 12:00", "2026-03-02 15:00")
    gap = sound(series(["2026-03-02T10:00Z", "2026-03-02T10:15Z", "2026-03-02T11:15Z"]), **SERIES)
    assert set(gap["end"] - gap["start"]) == {pd.Timedelta(minutes=15)}


def test_capitals_in_a_networks_name_do_not_split_its_series():
    def written(*times):
        rows = (f"2026-03-02T{time}Z;{name}" for time, name in zip(times, ("town", "TOWN", "town"), strict=True))
        return sound(series(rows, "start;network;p_mw", [3, 6, 12]), **SERIES)

    hourly = written("10:00", "11:00", "12:00")
    assert hourly["end"].tolist() == utc("2026-03-02 11:00", "2026-03-02 12:00", "2026-03-02 13:00")
    assert written("10:00", "10:05", "10:10")[["network", "p_mw"]].to_numpy().tolist() == [["town", 7]]


def test_a_finer_series_is_averaged_by_time():
    times = [f"2026-03-02T10:{minute}0Z" for minute in range(4)]
    result = read(series(times, values=[3, 6, 12, 7]), **SERIES)
    assert result.frame["start"].tolist() == utc("2026-03-02 10:00", "2026-03-02 10:15", "2026-03-02 10:30")
    assert result.frame["p_mw"].tolist() == [4, 10, 7]
    assert [problem.code for problem in result.problems] == ["partial_interval"]


def test_each_version_of_a_finer_series_is_averaged_with_what_was_known():
    rows = [f"2026-03-02T10:{minute:02}Z;2026-03-02T08:00Z" for minute in (0, 5, 10)]
    rows.append("2026-03-02T10:05Z;2026-03-02T09:00Z")
    frame = sound(series(rows, "start;issued_at;p_mw", [3, 3, 3, 9]), **SERIES)
    assert frame["issued_at"].tolist() == utc("2026-03-02 08:00", "2026-03-02 09:00")
    assert frame["p_mw"].tolist() == [3, 5]


def test_finer_rows_that_disagree_are_not_averaged():
    times = [f"2026-03-02T10:{minute:02}Z" for minute in (0, 5, 5, 10)]
    assert sound(series(times, values=[3, 6, 6, 9]), **SERIES)["p_mw"].tolist() == [6]
    assert "overlap" in read(series(times, values=[3, 6, 7, 9]), **SERIES).frame["fault"][0]


def test_energy_needs_a_clear_interval():
    times = [f"2026-03-02T{clock}Z" for clock in ("06:00", "07:00", "08:00", "09:00", "09:15")]
    with pytest.raises(InputError, match="resolution_minutes"):
        read(series(times, "start;load (MWh)"), **SERIES)
    lone = sound(series(times[:1], "start;load (MWh)", [6]), **SERIES, resolution_minutes=120)
    assert lone["p_mw"].tolist() == [3]


def test_hourly_bids_without_an_end_are_not_taken_quietly_for_quarter_hours():
    source = {"provider": "Mill", "network": "town", "bus": 2, "kind": "dr", "direction": "turn_up"}
    content = "bid_id,start,{},price\na,2026-03-02T10:00Z,5,1\na,2026-03-02T11:00Z,5,1\n"
    assert "15 minutes only" in read(content.format("quantity_mw"), **source).problems[0].message
    with pytest.raises(InputError, match="resolution_minutes"):
        read(content.format("quantity_mwh"), **source)
    hourly = sound(content.format("quantity_mwh"), **source, resolution_minutes=60)
    assert (hourly["quantity_mw"][0], hourly["end"][0]) == (5, *utc("2026-03-02 11:00"))
