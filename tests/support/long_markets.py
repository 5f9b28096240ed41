"""Markets of any length, made from the hand markets' grids, and a way to compare two lakes."""

import math

import pandas as pd
from support.times import QUARTER

from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.lake import Lake

BID_HEADER = "bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price\n"


def set_keys(folder, **keys):
    file = folder / "market.toml"
    top, bracket, tables = file.read_text().partition("\n[")
    kept = [line for line in top.splitlines() if line.partition("=")[0].strip() not in keys]
    file.write_text(
        "\n".join(
            [
                *(
                    f"{key} = {str(value).lower() if isinstance(value, bool) else repr(value)}"
                    for key, value in keys.items()
                ),
                *kept,
            ]
        )
        + bracket
        + tables
    )


def stretch_ramp(folder, first, count, step=QUARTER, loads=None):
    """The ramp market over `count` intervals, with a load that swings faster than G2 can follow."""
    loads = loads or [round(100 + 22 * math.sin(index * 0.9), 1) for index in range(count)]
    rows = (f"{(first + index * step).isoformat()},transmission,1,load,{mw}\n" for index, mw in enumerate(loads))
    (folder / "forecasts.csv").write_text("start,network,bus,kind,p_mw\n" + "".join(rows))
    end = first + count * step
    (folder / "bids.csv").write_text(
        BID_HEADER + f"dr,{first.isoformat()},{end.isoformat()},Mill,town,2,dr,turn_down,5,60\n"
    )
    return folder


def results(folder, label=None):
    """Every result view, without the columns that tell when and how fast it was made."""
    lake, found = Lake(folder), {}
    for name in RESULT_TABLES.keys() - {"provenance"}:
        frame = lake.query(f"SELECT * FROM {name} WHERE label = coalesce(?, label)", [label])
        frame = frame.drop(columns=["label", "version", "seconds", "cleared_at", "late", "file"], errors="ignore")
        found[name] = frame.sort_values(list(frame.columns)).reset_index(drop=True)
    return found


def assert_same(found, expected):
    for name in expected.keys() - {"rounds"}:
        columns = [column for column in expected[name].columns if column != "iterations"]
        pd.testing.assert_frame_equal(found[name][columns], expected[name][columns], check_exact=True, obj=name)


def column(folder, sql):
    return [next(iter(row.values())) for row in Lake(folder).arrow(sql).to_pylist()]
