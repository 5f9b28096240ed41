"""A market whose files were saved again in other ways clears to the result worked out by hand."""

import csv
from datetime import datetime

import pytest
from support.table_files import FORMS

import flexclear
from flexclear.data_lake.errors import InputError

TABLES = ("forecasts", "bids", "generators")


def typed(name, text):
    if name == "start":
        return datetime.fromisoformat(text)
    return float(text) if "_mw" in name or name == "price" else text


def save_again(folder, forms, toml_encoding):
    settings = 'timezone = "Europe/Berlin"  # Köln\n' + (folder / "market.toml").read_text()
    for table, (form, suffix) in zip(TABLES, forms, strict=True):
        header, *body = csv.reader((folder / f"{table}.csv").read_text().splitlines())
        (folder / f"{table}.csv").unlink()
        (folder / f"{table}{suffix}").write_bytes(
            FORMS[form]([header, *(list(map(typed, header, row)) for row in body)])
        )
        settings = settings.replace(f"{table}.csv", f"{table}{suffix}")
    (folder / "market.toml").write_bytes(settings.replace("\n", "\r\n").encode(toml_encoding))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forms", "toml_encoding"),
    [
        ([("german windows", ".csv"), ("untidy xlsx", ".xlsx"), ("utf-16 with tabs", ".txt")], "utf-16"),
        pytest.param([("untidy xlsx", ".XLSX"), ("kW", ".csv"), ("json", ".json")], "cp1252", marks=pytest.mark.slow),
        pytest.param(
            [("parquet", ".parquet"), ("french numbers", ".csv"), ("xls", ".xls")], "utf-8-sig", marks=pytest.mark.slow
        ),
    ],
)
def test_the_ramp_market_saved_in_other_ways(hand_market, forms, toml_encoding):
    folder = hand_market("ramp")
    save_again(folder, forms, toml_encoding)
    runs = flexclear.open(folder).backfill("2026-03-02T10:00Z", "2026-03-02T11:00Z", look_ahead=1)
    assert runs["tso_cost"].tolist() == pytest.approx([250, 250, 575, 650], abs=0.01)
    assert runs["shed_mw"].tolist() == pytest.approx([0, 0, 10, 0], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "minutes", "cost"),
    [
        (["start;load (kWh)", "2026-03-02 10:00;60000", "2026-03-02 11:00;80000"], "45", (60 + 10) * 10 / 4),
        (["start;load", "2026-03-02 10:00;30", "2026-03-02 10:05;40", "2026-03-02 10:10;80"], "00", (50 + 10) * 10 / 4),
    ],
)
def test_a_coarser_series_fills_and_a_finer_one_is_averaged(ingested_market, rows, minutes, cost):
    folder = ingested_market("ramp")
    (folder / "forecasts.csv").write_text("\n".join(rows))
    source = '{ path = "forecasts.csv", network = "transmission", bus = 1 }'
    settings = (folder / "market.toml").read_text().replace('"forecasts.csv"', source)
    (folder / "market.toml").write_text(f"max_hold_minutes = 0\n{settings}")
    run = flexclear.open(folder).run(at=f"2026-03-02T10:{minutes}Z", look_ahead=1)
    assert run["tso_cost"].item() == pytest.approx(cost, abs=0.01)


def test_an_ambiguous_file_stops_the_run_with_its_cause(ingested_market):
    folder = ingested_market("ramp")
    path = folder / "bids.csv"
    path.write_text(path.read_text().replace("2026-03-02T", "02/03/2026 ").replace(":00Z", ""))
    with pytest.raises(InputError, match=r"bids\.csv, row 2: .*day and month"):
        flexclear.open(folder).run(at="2026-03-02T10:00Z")
