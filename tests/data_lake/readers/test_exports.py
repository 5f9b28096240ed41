"""Files in the layouts of system operators' exports. Their figures are made up."""

import json
from pathlib import Path

import pandas as pd
import pytest
from support.exports import following, read_file, spans
from support.table_files import sound, utc

EXPORTS = Path(__file__).parent / "exports"
THREE, TWO = [100, 200, 300], [100, 200]
BERLIN, LONDON, PARIS, COPENHAGEN = (f"Europe/{city}" for city in ("Berlin", "London", "Paris", "Copenhagen"))
CHICAGO, NEW_YORK, PACIFIC = (f"America/{city}" for city in ("Chicago", "New_York", "Los_Angeles"))
HALF_HOURS, HOURS = ({"first_period": 1, "resolution_minutes": minutes} for minutes in (30, 60))
SAMPLES = [
    ("zone_in_the_name.csv", COPENHAGEN, {"series": "OnshoreWindPower"}, "2026-07-01 10:00", 5, [100, 110, 120]),
    ("zone_columns.csv", BERLIN, {"series": "50Hertz"}, "2026-07-01 10:00", 15, [100.5, 200.5, 300.5]),
    ("time_is_the_end.csv", LONDON, {"series": "EMBEDDED_WIND_FORECAST"}, "2026-07-20 10:00", 30, THREE),
    ("end_beside_it.csv", CHICAGO, {"series": "MTLF"}, "2026-07-20 05:00", 60, THREE),
    ("issue_time.csv", COPENHAGEN, {"series": "ForecastCurrent"}, "2026-07-01 10:00", 60, THREE),
    ("publish_time.json", LONDON, {"series": "generation"}, "2026-07-20 10:00", 30, TWO),
    ("ends_only.csv", "Australia/Brisbane", {"series": "TOTALDEMAND", "stamps": "end"}, "2026-07-19 14:00", 30, THREE),
    ("hour_ending.csv", CHICAGO, {"series": "SystemTotal"}, "2026-07-20 05:00", 60, THREE),
    ("settlement_periods.csv", LONDON, {"series": "ND", **HALF_HOURS}, "2026-07-19 23:00", 30, THREE),
    ("year_month_day.csv", "UTC", {"series": "1", **HOURS}, "2026-07-20 00:00", 60, THREE),
    ("nested.json", "UTC", {"series": "Load"}, "2026-07-20 10:00", 30, TWO),
    ("two_lists.json", "UTC", {"series": "load_mw", "records": "items"}, "2026-07-20 10:00", 60, TWO),
    ("footer.tsv", PARIS, {"series": "Load"}, "2026-07-19 22:00", 15, TWO),
    ("french_clock.csv", PARIS, {"series": "Consommation"}, "2026-07-19 22:00", 15, THREE),
    ("type_column.csv", "UTC", {"series": "Scheduled Demand"}, "2026-07-20 10:00", 30, TWO),
    ("two_header_rows.csv", BERLIN, {"series": "Solar"}, "2026-03-02 10:00", 60, [10, 20]),
    ("changing_step.csv", BERLIN, {}, "2025-09-30 19:00", [60] * 3 + [15] * 8, [50, 60, 70, *range(80, 88)]),
    ("wrong_end.csv", BERLIN, {}, "2025-03-29 23:00", 60, THREE),
]


@pytest.mark.parametrize(("file", "zone", "keywords", "first", "minutes", "mw"), SAMPLES, ids=[s[0] for s in SAMPLES])
def test_samples(file, zone, keywords, first, minutes, mw):
    frame, warnings = read_file(EXPORTS / file, zone, **keywords)
    assert spans(frame) == following(first, minutes, mw)
    assert len(warnings) == (file == "wrong_end.csv")
    issued = {
        "publish_time.json": utc("2026-07-20 18:00") * 2,
        "issue_time.csv": utc("2026-07-01 09:00", "2026-07-01 10:00", "2026-07-01 11:00"),
    }
    assert frame["issued_at"].dropna().tolist() == issued.get(file, [])
    placed = {"network": "town", "kind": "load", "minutes": 5, "zone": zone}
    in_a_market = sound((EXPORTS / file).read_bytes(), "forecasts", **placed, **keywords)
    assert spans(in_a_market) == spans(frame)


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo", NEW_YORK])
@pytest.mark.parametrize("sample", SAMPLES[:6], ids=[s[0] for s in SAMPLES[:6]])
def test_a_file_that_names_its_zone_is_read_alike_in_any_market(sample, zone):
    file, _, keywords, first, minutes, mw = sample
    assert spans(read_file(EXPORTS / file, zone, **keywords)[0]) == following(first, minutes, mw)


class Row:
    """One interval, with all the ways in which the layouts below write it."""

    def __init__(self, start, minutes, mw):
        step, clock = pd.Timedelta(minutes=minutes), start.tz_localize(None)
        self.start, self.end, self.mw, self.day = start, start + step, mw, start.normalize()
        self.utc, self.utc_end = start.tz_convert("UTC"), self.end.tz_convert("UTC")
        self.old_end = clock + step  # by the clock at its start
        self.period = (start - self.day) // step + 1
        self.hour_ending, self.within = start.hour + 1, start.minute // minutes + 1
        self.again = (start - pd.Timedelta(hours=1)).hour == start.hour
        self.repeated = self.again or (start + pd.Timedelta(hours=1)).hour == start.hour
        self.issued = self.day.tz_convert("UTC") - pd.Timedelta(hours=6)


US, ISO, DE, Z = "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M:%SZ"
LAYOUTS = {
    "ENTSO-E, generation": (
        (BERLIN, 15, {"series": "Solar"}),
        "Area,MTU,Solar  - Actual Consumption [MW],Solar  - Actual Aggregated [MW]",
        lambda r: f"BZN|NL,{r.start:{DE}} - {r.old_end:{DE}} (CET/CEST),1,{r.mw}",
    ),
    "ENTSO-E, a row for each type": (
        (BERLIN, 60, {"series": "Solar"}),
        "MTU (UTC),Area,Production Type,Generation (MW)",
        lambda r: "\n".join(
            f"{r.utc:%d/%m/%Y %H:%M:%S} - {r.utc_end:%d/%m/%Y %H:%M:%S},BZN|NL,{kind},{mw}"
            for kind, mw in (("Biomass", 1), ("Solar", r.mw))
        ),
    ),
    "ENTSO-E, file library": (
        (BERLIN, 60, {"series": "Solar"}),
        "DateTime (UTC)\tResolutionCode\tProductionType\tActualGenerationOutput\tActualConsumption",
        lambda r: f"{r.utc:%Y-%m-%d %H:%M:%S}.000\tPT60M\tSolar\t{r.mw}\t1",
    ),
    "Elexon": (
        (LONDON, 30, {"series": "Wind Onshore"}),
        "Dataset,PublishTime,PsrType,Quantity,StartTime,SettlementDate,SettlementPeriod",
        lambda r: f"DGWS,{r.issued:{Z}},Wind Onshore,{r.mw},{r.utc:{Z}},{r.day:%Y-%m-%d},{r.period}",
    ),
    "NESO, demand": (
        (LONDON, 30, {"series": "ND", **HALF_HOURS}),
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD",
        lambda r: f"{r.day:%d-%b-%y},{r.period},{r.mw},35000",
    ),
    "NESO, embedded": (
        (LONDON, 30, {"series": "EMBEDDED_WIND_FORECAST"}),
        "DATE_GMT,TIME_GMT,SETTLEMENT_DATE,SETTLEMENT_PERIOD,EMBEDDED_WIND_FORECAST",
        lambda r: f"{r.utc_end:%Y-%m-%d}T00:00:00Z,{r.utc_end:%H:%M:%S},{r.day:%Y-%m-%d}T00:00:00Z,{r.period},{r.mw}",
    ),
    "NESO, wind": (
        (LONDON, 30, {"series": "Incentive_forecast"}),
        "Datetime_GMT,Date,Settlement_period,Capacity,Incentive_forecast",
        lambda r: f"{r.utc:{ISO}},{r.day:%Y-%m-%d},{r.period},40000,{r.mw}",
    ),
    "ERCOT, forecast": (
        (CHICAGO, 60, {"series": "SystemTotal", "date_order": "month_first"}),
        "DeliveryDate,HourEnding,SystemTotal,DSTFlag",
        lambda r: f"{r.day:%m/%d/%Y},{r.hour_ending}:00,{r.mw},{'NY'[r.again]}",
    ),
    "ERCOT, history": (
        (CHICAGO, 60, {"series": "ERCOT", "date_order": "month_first"}),
        "Hour Ending,WEST,ERCOT",
        lambda r: f"{r.day:%m/%d/%Y} {r.hour_ending:02}:00{' DST' * r.again},45000,{r.mw}",
    ),
    "ERCOT, quarter-hours": (
        (CHICAGO, 15, {"date_order": "month_first", "first_period": 1, "resolution_minutes": 15}),
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Load",
        lambda r: f"{r.day:%m/%d/%Y},{r.hour_ending},{r.within},{'NY'[r.again]},{r.mw}",
    ),
    "ISO New England": (
        (NEW_YORK, 60, {}),
        "Date,Hour Ending,Total Load",
        lambda r: f"{r.day:%Y-%m-%d},{r.hour_ending:02}{'X' * r.again},{r.mw}",
    ),
    "hours that end by the new clock": (
        (NEW_YORK, 60, {}),
        "Local Time at End of Hour,Load",
        lambda r: f"{r.end:{ISO}},{r.mw}",
    ),
    "a day's last end at 00:00": (
        (BERLIN, 30, {"stamps": "end"}),
        "Date,Time,Load",
        lambda r: f"{r.day:%Y-%m-%d},{r.old_end:%H:%M},{r.mw}",
    ),
    "a flag of summer time": (
        (BERLIN, 60, {}),
        "Time,is_dst,Load",
        lambda r: f"{r.start:{ISO}},{bool(r.start.dst())},{r.mw}",
    ),
    "PJM, metered": (
        (NEW_YORK, 60, {"series": "mw", "date_order": "month_first"}),
        "datetime_beginning_utc,datetime_beginning_ept,zone,mw,is_verified",
        lambda r: f"{r.utc:{US}},{r.start:{US}},AE,{r.mw},True",
    ),
    "PJM, forecast": (
        (NEW_YORK, 60, {"series": "forecast_load_mw"}),
        "evaluated_at_datetime_utc,evaluated_at_datetime_ept,forecast_datetime_beginning_utc,"
        "forecast_datetime_beginning_ept,forecast_datetime_ending_utc,forecast_datetime_ending_ept,forecast_load_mw",
        lambda r: (
            ",".join(
                [f"{t:{ISO}}" for t in (r.issued, r.issued.tz_convert(NEW_YORK), r.utc, r.start, r.utc_end, r.end)]
            )
            + f",{r.mw}"
        ),
    ),
    "CAISO": (
        (PACIFIC, 60, {"series": "MW"}),
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,LOAD_TYPE,OPR_DT,OPR_HR,OPR_INTERVAL,TAC_AREA_NAME,POS,MW",
        lambda r: (
            f"{r.utc:{ISO}}-00:00,{r.utc_end:{ISO}}-00:00,1,{r.day:%Y-%m-%d},{25 if r.again else r.hour_ending},0,"
            f"SCE,1.5,{r.mw}"
        ),
    ),
    "CAISO, by its hours alone": (
        (PACIFIC, 60, {"first_period": 1}),
        "OPR_DT,OPR_HR,MW",
        lambda r: f"{r.day:%Y-%m-%d},{25 if r.again else r.hour_ending},{r.mw}",
    ),
    "NYISO": (
        (NEW_YORK, 60, {"series": "Integrated Load", "date_order": "month_first"}),
        "Time Stamp,Time Zone,Name,PTID,Integrated Load",
        lambda r: f"{r.start:%m/%d/%Y %H:%M:%S,%Z},WEST,61752,{r.mw}",
    ),
    "SPP": (
        (CHICAGO, 60, {"series": "MTLF", "date_order": "month_first"}),
        "Interval,GMTIntervalEnd,MTLF,Averaged Actual",
        lambda r: f"{r.end:%m/%d/%Y %H:%M:%S},{r.utc_end:%m/%d/%Y %H:%M:%S},{r.mw},",
    ),
    "EIA": (
        (CHICAGO, 60, {"series": "Demand (MW)", "date_order": "month_first"}),
        "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour,Demand (MW)",
        lambda r: f"ERCO,{r.day:%m/%d/%Y},{r.period},{r.end:{US}},{r.utc_end:{US}},{r.mw}",
    ),
    "IESO": (
        ("Etc/GMT+5", 60, {"series": "Ontario Demand", "first_period": 1}),
        "\\\\Hourly Demand Report,,,\n\\\\For 2026,,,\nDate,Hour,Market Demand,Ontario Demand",
        lambda r: f"{r.day:%Y-%m-%d},{r.hour_ending},1,{r.mw}",
    ),
    "AEMO": (
        ("Australia/Brisbane", 30, {"series": "OPERATIONAL_DEMAND", "stamps": "end"}),
        "C,NEMP.WORLD,DEMAND,AEMO,PUBLIC,2026/01/01,04:40:00\nI,DEMAND,ACTUAL,3,REGIONID,INTERVAL_DATETIME,OPERATIONAL_DEMAND",
        lambda r: f'D,DEMAND,ACTUAL,3,NSW1,"{r.end:%Y/%m/%d %H:%M:%S}",{r.mw}',
        'C,"END OF REPORT",99',
    ),
    "Energinet": (
        (COPENHAGEN, 15, {"series": "SolarPower"}),
        "TimeUTC;TimeDK;PriceArea;SolarPower",
        lambda r: f"{r.utc:%Y-%m-%d %H:%M};{r.start:%Y-%m-%d %H:%M};DK1;{r.mw}",
    ),
    "Fingrid": (
        ("Europe/Helsinki", 15, {}),
        "startTime;endTime;Electricity consumption forecast",
        lambda r: f"{r.utc:{ISO}}.000Z;{r.utc_end:{ISO}}.000Z;{r.mw}",
    ),
    "TenneT": (
        (BERLIN, 15, {"series": "Measured Infeed"}),
        "Timeinterval Start Loc;Timeinterval End Loc;Isp;Quantity Measurement Unit Name;Measured Infeed",
        lambda r: f"{r.start:%Y-%m-%dT%H:%M};{r.end:%Y-%m-%dT%H:%M};{r.period};MWh;{r.mw / 4}",
    ),
    "netztransparenz.de": (
        (BERLIN, 15, {}),
        "Datum;von;Zeitzone von;bis;Zeitzone bis;50Hertz (MW)",
        lambda r: f"{r.day:%d.%m.%Y};{r.start:%H:%M;%Z};{r.end:%H:%M;%Z};{r.mw}",
    ),
    "TransnetBW": (
        (BERLIN, 15, {}),
        "Datum von;Uhrzeit von;Datum bis;Uhrzeit bis;Prognose (MW)",
        lambda r: f"{r.start:%d.%m.%Y;%H:%M};{r.end:%d.%m.%Y;%H:%M};{r.mw}",
    ),
    "REE": (
        ("Europe/Madrid", 10, {"series": "Real"}),
        "Hora,Real,Prevista",
        lambda r: f"{r.start:%Y-%m-%d} {r.start.hour}{'AB'[r.again] * r.repeated}:{r.start:%M},{r.mw},1",
    ),
    "ODRE": (
        (PARIS, 30, {}),
        "Périmètre;Date;Heure;Date et Heure;Consommation (MW)",
        lambda r: f"France;{r.start:%Y-%m-%d;%H:%M};{r.start.isoformat()};{r.mw}",
    ),
    "PSE": (
        ("Europe/Warsaw", 15, {}),
        "dtime,period,dtime_utc,period_utc,business_date,load_fcst",
        lambda r: (
            f"{r.end:{ISO}},{r.start:%H:%M} - {r.old_end:%H:%M},{r.utc_end:{ISO}},"
            f"{r.utc:%H:%M} - {r.utc_end:%H:%M},{r.day:%Y-%m-%d},{r.mw}"
        ),
    ),
    "hours counted through the day": (
        ("Europe/Rome", 60, {"first_period": 1}),
        "Data;Ora;Load",
        lambda r: f"{r.day:%Y%m%d};{r.period};{r.mw}",
    ),
    "a column for each part of the time": (
        (BERLIN, 30, {}),
        "Year,Month,Day,Hour,Minute,Solar",
        lambda r: f"{r.start.year},{r.start.month},{r.start.day},{r.start.hour},{r.start.minute},{r.mw}",
    ),
}


def rows_around_a_change(zone, minutes, season):
    days = {"spring": ("2026-03-07", "2026-03-28"), "autumn": ("2026-10-31", "2026-10-24")}[season]
    eve = pd.Timestamp(days[zone.startswith("Europe")], tz=zone)
    starts = pd.date_range(eve + pd.Timedelta(hours=22), periods=29 * 60 // minutes, freq=f"{minutes}min")
    return [Row(start, minutes, 100 + number) for number, start in enumerate(starts)]


@pytest.mark.parametrize(
    ("season", "order"),
    [
        ("autumn", 1),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in (("autumn", -1), ("spring", 1), ("spring", -1))),
    ],
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_on_the_days_when_the_clocks_change(tmp_path, layout, season, order):
    (zone, minutes, keywords), header, write, *footer = LAYOUTS[layout]
    rows = rows_around_a_change(zone, minutes, season)
    (path := tmp_path / "export.csv").write_text("\n".join([header, *map(write, rows[::order]), *footer, ""]), "utf-8")
    frame, warnings = read_file(path, zone, **keywords)
    assert spans(frame) == [(row.start, row.end, row.mw) for row in rows]
    assert warnings == []
    if "Publish" in header or "evaluated" in header:
        assert frame["issued_at"].tolist() == [row.issued for row in rows]


TIMES = ["2026-07-20T10:00:00+00:00", "2026-07-20T11:00:00+00:00"]


def points(key="value", mw=TWO, **more):
    return [{"datetime": time, key: value, **more} for time, value in zip(TIMES, mw, strict=True)]


@pytest.mark.parametrize(
    ("document", "keywords"),
    [
        ({"result": {"fields": [{"id": "datetime", "type": "text"}, {"id": "value"}], "records": points()}}, {}),
        ({"response": {"data": points()}, "request": {"params": {"sort": [{"column": "x"}]}}}, {}),
        ({"records": [{"recordid": "a1", "fields": point} for point in points()]}, {}),
        (
            {"short_term": [{"type": "D-1", "start_date": TIMES[0], "values": points()}]},
            {"columns": {"start": "datetime"}},
        ),
        (
            {
                "data": {},
                "included": [
                    {"type": t, "attributes": {"values": points(mw=mw)}} for t, mw in (("a", [1, 2]), ("b", TWO))
                ],
            },
            {"series": "b"},
        ),
        ({"sets": [{"values": points(mw=[1, 2])}, {"values": points()}]}, {"records": "sets.1.values"}),
        ({"indicator": {"values": points(), "geos": [{"geo": 1}]}}, {"records": "indicator.values"}),
        ({"latitude": 5, "hourly": {"time": TIMES, "power": TWO}, "hourly_units": {"time": "iso8601"}}, {}),
        ({"result": {"unit": "kW", "records": points(mw=[100_000, 200_000])}}, {}),
    ],
    ids=range(9),
)
def test_nested_json(tmp_path, document, keywords):
    (path := tmp_path / "reply.json").write_text(json.dumps(document))
    assert spans(read_file(path, **keywords)[0]) == following("2026-07-20 10:00", 60, TWO)


def test_a_nested_table_may_have_no_rows():
    assert len(sound('{"result": {"fields": [{"id": "datetime"}], "records": []}}', "forecasts")) == 0
