"""The table `energy`, whose MWh stay MWh, and whose rows have no end unless they give one."""

import io
import json
from datetime import UTC, datetime

import pandas as pd
import pytest
from support.table_files import read, saved, sound, utc, workbook

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.any_format import read_table
from flexclear.data_lake.readers.tables.sender import Sender

ROW = {
    "provider": "Depot",
    "resource": "cell",
    "start": "2026-03-02T10:00Z",
    "turn_down_mwh": 4.1,
    "turn_up_mwh": 2,
    "efficiency": 0.9,
}
WHOSE = "provider,resource,start,{}\nDepot,cell,2026-03-02T10:00Z,{}\n"


def parquet():
    out = io.BytesIO()
    pd.DataFrame([ROW]).to_parquet(out)
    return out.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        WHOSE.format("turn_down_mwh,turn_up_mwh,efficiency", "4.1,2,0.9"),
        WHOSE.format("turn_down_kwh,turn_up_kwh,efficiency", "4100,2000,90%"),
        WHOSE.format("turn_down,turn_up,round trip (%),unit", "4100,2000,90,kWh"),
        WHOSE.format("turn_down_mwh,turn_up_mwh,efficiency,duration", "4.1,2,0.9,2"),
        "Provider;Resource;Start (CET);Turn down (MWh);Turn up (MWh);RTE\nDepot;cell;02.03.2026 11:00;4,1;2;0,9\n",
        json.dumps([ROW]),
        saved(workbook(Sheet1=[list(ROW), list(ROW.values())])),
        parquet(),
    ],
    ids=range(8),
)
def test_every_spelling_gives_the_same_row(content):
    (row,) = sound(content, "energy").to_dict("records")
    assert {name: row[name] for name in ROW} == ROW | {"start": utc("2026-03-02T10:00")[0]}
    assert pd.isna(row["end"])


def test_energy_is_not_spread_over_the_rows_span():
    text = WHOSE.format("turn_down_mwh,turn_up_mwh,efficiency,end", "4,2,0.9,2026-03-02T12:00Z")
    row = sound(text, "energy", scale=2).iloc[0]
    assert (row.turn_down_mwh, row.turn_up_mwh, row.efficiency, [row.end]) == (8, 4, 0.9, utc("2026-03-02T12:00"))


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ("turn_down_mw,turn_up_mw", "Give it in MWh or kWh"),
        ("turn_down_kwh,turn_up", "has no unit"),
        ("turn_down_mwh,notes", "no column for turn_up_mwh"),
    ],
)
def test_a_doubtful_header_is_refused(columns, said):
    with pytest.raises(InputError, match=said):
        read(WHOSE.format(columns, "4,2"), "energy")


def test_the_length_of_a_providers_bids_does_not_end_its_limits():
    data, spec = WHOSE.format("turn_down_mwh,turn_up_mwh", "4,2").encode(), SourceSpec(path="f", resolution_minutes=60)
    sender = Sender("Depot", datetime(2026, 3, 1, tzinfo=UTC))
    frame = read_table(data, "f", "energy", spec, timezone="UTC", interval_minutes=15, sender=sender).frame
    assert frame["end"].isna().all()
