"""Published files give the figures that their publishers' rules lead to."""

import re

import pandas as pd
import pytest
from support.table_files import read, sound

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.public import read_bids, read_forecasts

NL, NL_DAY = "entsoe_wind_solar_nl_15min_a03.xml", (96, 15, "2024-09-01T22:00Z", "2024-09-02T21:45Z")
CH, CH_DAYS = "entsoe_load_ch_old_layout.csv", (71, 60, "2020-03-27T23:00Z", "2020-03-30T21:00Z")
FI, FI_DAYS = "entsoe_load_fi_new_layout.csv", (292, 15, "2024-10-25T22:00Z", "2024-10-28T22:45Z")
DE, DE_DAYS = "smard_generation_autumn.csv", (73, 60, "2024-10-25T22:00Z", "2024-10-28T22:00Z")
BE, BE_DAYS = "elia_solar_antwerp.csv", (292, 15, "2025-10-24T22:00Z", "2025-10-27T22:45Z")
FORECASTS = [
    ("entsoe_load_nl_15min.xml", None, "load", NL_DAY, 11120.58, 10501.1508),
    ("entsoe_solar_be_60min_a03.xml", None, "pv", (24, 60, "2023-08-15T22:00Z", "2023-08-16T21:00Z"), 0, 1287.2641),
    (NL, "B16", "pv", NL_DAY, 0, 1110.3333),
    (NL, "B18", "wind", NL_DAY, 717, 201.5833),
    (NL, "B19", "wind", NL_DAY, 1842, 600.2917),
    (NL, ["B18", "B19"], "wind", NL_DAY, 717 + 1842, 201.5833 + 600.2917),
    (CH, "Day-ahead Total Load Forecast [MW] - BZN|CH", "load", CH_DAYS, 7173, 7144.7606),
    (CH, "Actual Total Load [MW] - BZN|CH", "load", CH_DAYS, 6380, 6950.2817),
    (FI, "Day-ahead Total Load Forecast (MW)", "load", FI_DAYS, 8412.9, 8953.3452),
    (FI, "Actual Total Load (MW)", "load", FI_DAYS, 8571.8, 9141.9253),
    (DE, "Photovoltaik [MWh] Berechnete Auflösungen", "pv", DE_DAYS, 0, 4502.8014),
    (DE, "Photovoltaik", "pv", DE_DAYS, 0, 4502.8014),
    (DE, "Wind Onshore [MWh] Berechnete Auflösungen", "wind", DE_DAYS, 3186.25, 6397.589),
    (DE, "Wind Offshore [MWh] Berechnete Auflösungen", "wind", DE_DAYS, 210.5, 2424.3185),
    (BE, "Day-ahead 6PM forecast", None, BE_DAYS, 0, 70.2327),
    (BE, "Day Ahead 11AM forecast", None, BE_DAYS, 0, 75.5291),
    (BE, "Most recent forecast", None, BE_DAYS, 0, 85.7008),
    (BE, "Measured & Upscaled", None, BE_DAYS, 0, 91.8706),
]
STEPS = [5.39, 7.42, 23.39, 25.39]
# ENTSO-E's up and down MW, the first start, the prices as written, the indivisible bids, and the kind of group.
BIDS = [
    ("statnett_simple.xml", 89, 70, "2021-09-04T09:00Z", STEPS, [1, 3], None, "NOKG90901"),
    ("statnett_exclusive.xml", 89, 70, "2022-01-05T09:00Z", STEPS, [1, 3], "exclusive_group", "NOKG90901"),
    ("statnett_inclusive_nbm.xml", 159, 0, "2022-04-02T09:00Z", [25.39] * 4, [1, 3], "inclusive_group", "NOKG90901"),
    ("statnett_conditional.xml", 92, 50, "2022-02-03T14:15Z", [22.46, 97.33, 2.16], [1, 2], None, "NOKG90901"),
    ("svk_multipart.xml", 0, 159, "2022-01-05T09:00Z", STEPS, [1, 3], "multipart_group", "ZZZ"),
    ("fingrid_style_7_4.xml", 40, 0, "2026-03-21T10:00Z", [68.5], [], None, "10XHYDRO-FI-001-A"),
]


@pytest.mark.parametrize(("file", "series", "kind", "span", "first", "mean"), FORECASTS)
def test_forecasts(shared_data, file, series, kind, span, first, mean):
    count, minutes, first_start, last_start = span
    frame = read_forecasts(shared_data / "forecasts" / file, series=series)
    assert len(frame) == count
    assert frame["start"].tolist() == pd.date_range(first_start, last_start, freq=f"{minutes}min").tolist()
    assert set(frame["end"] - frame["start"]) == {pd.Timedelta(minutes=minutes)}
    assert frame["p_mw"][0] == first
    assert frame["p_mw"].mean() == pytest.approx(mean, abs=5e-5)
    assert set(frame["kind"]) == {kind}
    assert frame[["network", "bus", "issued_at"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("file", "names"),
    [(NL, "B16.*B18.*B19"), (CH, "Day-ahead.*Actual"), (DE, "Gesamt.*Wind Onshore"), (BE, "Measured.*Week-ahead")],
)
def test_several_series_are_listed(shared_data, file, names):
    with pytest.raises(InputError, match=f"{file}.*several series.*{names}"):
        read_forecasts(shared_data / "forecasts" / file)


def test_smard_is_german_time_in_any_letter_case(shared_data):
    text = (shared_data / "forecasts" / DE).read_text("utf-8-sig").upper()
    frame = sound(text, "forecasts", zone="Europe/Lisbon", network="town", series="wind onshore")
    assert frame["start"][0] == pd.Timestamp(DE_DAYS[2])


@pytest.mark.parametrize(("file", "up", "down", "start", "prices", "indivisible", "group", "resource"), BIDS)
def test_bids(shared_data, file, up, down, start, prices, indivisible, group, resource):
    frame = read_bids(shared_data / "bids" / file)
    turn_up = frame["direction"] == "turn_up"
    assert (frame["quantity_mw"][~turn_up].sum(), frame["quantity_mw"][turn_up].sum()) == (up, down)
    assert frame["price"].mask(turn_up, -frame["price"]).tolist() == prices
    assert frame["start"][0] == pd.Timestamp(start)
    assert set(frame["end"] - frame["start"]) == {pd.Timedelta(minutes=15)}
    assert (frame.index[frame["min_quantity_mw"] == frame["quantity_mw"]] + 1).tolist() == indivisible
    assert (frame.index[~frame["divisible"]] + 1).tolist() == indivisible
    for column in ("exclusive_group", "inclusive_group", "multipart_group"):
        assert (frame[column].count(), frame[column].nunique()) == ((4, 1) if column == group else (0, 0))
    assert set(frame["resource"]) == {resource}
    assert frame[["network", "bus", "kind"]].isna().all(axis=None)
    created = re.search("<createdDateTime>(.*?)<", (shared_data / "bids" / file).read_text())[1]
    assert set(frame["issued_at"]) == {pd.Timestamp(created)}  # each is from a provider


def test_conditional_links(shared_data):
    first, second, third = read_bids(shared_data / "bids" / "statnett_conditional.xml").to_dict("records")
    assert second["available_if_activated"] == first["bid_id"]
    assert third["unavailable_if_activated"] == second["bid_id"]
    assert third["unavailable_if_not_activated"] == first["bid_id"]
    assert third["min_quantity_mw"] == 8


def test_a_need_is_no_offer(shared_data):
    path = shared_data / "bids" / "entsoe_need_7_6.xml"
    with pytest.raises(InputError, match=r"not an offer.*need"):
        read_bids(path)
    (need,) = read(path.read_bytes()).frame.to_dict("records")
    assert (need["direction"], need["quantity_mw"], need["price"]) == ("turn_up", 50, 60)
    assert need["start"] == pd.Timestamp("2023-12-01T20:15Z")
    assert "need" in need["fault"]


@pytest.mark.parametrize("reader", [read_bids, read_forecasts])
def test_a_no_data_reply_says_so(shared_data, reader):
    with pytest.raises(InputError, match=r'"no data" reply.*No matching data found'):
        reader(shared_data / "bids" / "entsoe_no_data.xml")
