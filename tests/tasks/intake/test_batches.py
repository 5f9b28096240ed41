"""A file that is taken in by batches gives what it gives when it is taken in whole."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from support.scratch import BIDS, FORECASTS, TOWN, bid, forecast, stamp
from support.times import at

from flexclear.data_lake.columns import first_rows, group_numbers, group_rows
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.any_format import read_table
from flexclear.data_lake.readers.cells import sheet
from flexclear.data_lake.readers.tables import delimited
from flexclear.data_lake.store import input_store
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.store.scratch_store import ScratchStore
from flexclear.expectations import engine, verdicts
from flexclear.expectations.engine import Rule, Validator
from flexclear.tasks.intake import validate
from flexclear.tasks.intake.ingest import Ingestion, stored_problems
from flexclear.tasks.window.assemble import WindowSource


def autumn(quote=""):
    """Hours in local time through the night when the clocks go back. Only the last row shows the decimal mark."""
    hours = pd.date_range("2026-10-23T22:00Z", periods=50, freq="h")
    times = hours.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M")
    rows = [f"{time};{quote}town{quote};{bus};load;1,{100 + n}" for bus in (2, 3) for n, time in enumerate(times)]
    rows[70], rows[-1] = rows[70].replace("1,120", "much"), rows[-1].replace("1,149", "0,5")
    return hours, "\r\n".join(["Export", "start;network;bus;kind;p_mw", *rows, ""]).encode()


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("characters", [1, 97])
def test_the_clock_the_step_and_the_decimal_mark_are_those_of_the_whole_file(monkeypatch, quote, characters):
    hours, data = autumn(quote)

    def read():
        return read_table(
            data, "f.csv", "forecasts", SourceSpec(path="f"), timezone="Europe/Berlin", interval_minutes=15
        )

    whole = read()
    monkeypatch.setattr(delimited, "BATCH_CHARACTERS", characters)
    monkeypatch.setattr(sheet, "_CHUNK_ROWS", 3)
    batched = read()
    pd.testing.assert_frame_equal(batched.frame, whole.frame)
    assert (batched.problems, batched.understood) == (whole.problems, whole.understood)
    frame = batched.frame
    assert frame["start"].tolist() == 2 * list(hours) and (frame["end"] - frame["start"] == timedelta(hours=1)).all()
    assert frame["p_mw"].iloc[[0, -1]].tolist() == [1.1, 0.5]
    assert frame["row"][frame["fault"].notna()].tolist() == [73]


def taken_in(market):
    store = ScratchStore(market.folder / "lake")
    ingestion = Ingestion(market.folder, load_settings(market.folder), store, None)
    inputs = ingestion.gather()
    assert not any((market.folder / "lake/inputs/forecasts").glob("[!_]*"))
    entries = inputs.entries["forecasts"] + inputs.entries["bids"]
    rows = [store.read(entry.input, entry.part).to_pylist() for entry in entries]
    return [*ingestion.errors, *stored_problems(inputs)], entries, rows


def in_batches_as_whole(market, monkeypatch, rows):
    monkeypatch.setattr(verdicts, "LISTED_ROWS", 2)
    whole = taken_in(market)
    monkeypatch.setattr(validate, "BATCH_ROWS", rows)
    assert taken_in(market) == whole
    return whole


def test_warnings_are_counted_and_listed_in_the_order_of_the_file(market, monkeypatch):
    rows = [forecast(9 - n, -1, kind="pv") for n in range(5)] + [forecast(n, "" if n == 7 else n) for n in (7, 0, 6)]
    problems, (entry,), (stored,) = in_batches_as_whole(market.tables(forecasts=[FORECASTS, *rows]), monkeypatch, 4)
    found = [(problem.code, problem.row) for problem in problems]
    assert found == [("forecast_gap", 7), ("negative_infeed", 2), ("negative_infeed", 3), ("negative_infeed", None)]
    assert problems[-1].message.startswith("3 more rows")
    assert (entry.rows, [row["row"] for row in stored]) == (7, [8, 6, 5, 9, 4, 3, 2])


@pytest.mark.slow
def test_groups_and_duplicates_are_found_across_batches(market, monkeypatch):
    grouped = [bid("early", 0, 1, 10, "pair"), bid("late", 8, 1, 10, "pair")]
    others = [bid("twice", 1, 1, 10, ""), bid("twice", 1, 1, 20, ""), bid("lost", 4, 1, 10, "", bus=9)]
    timeless = bid("when", 0, 1, 10, "").replace(stamp(0), "soon")
    market.tables(bids=[f"{BIDS},exclusive_group", timeless, *grouped, *others, bid("sound", 5, 1, 10, "")])
    problems, _, _ = in_batches_as_whole(market, monkeypatch, 2)
    assert sorted(problem.row for problem in problems) == [2, 3, 4, 5, 6, 7]
    assert [problem.row for problem in problems if problem.code == "broken_group"] == [3, 4]


@pytest.mark.slow
def test_an_error_in_the_last_batch_stores_nothing(market, monkeypatch):
    market.tables(forecasts=[FORECASTS, forecast(9, 1, bus=9), *(forecast(n, 1) for n in range(4))])
    (problem,), entries, _ = in_batches_as_whole(market, monkeypatch, 2)
    assert (problem.code, problem.row, entries) == ("unknown_bus", 2, [])
    with pytest.raises(InputError, match="row 2: bus 9"):
        market.ingest()
    assert [file.name for file in (market.folder / "lake/inputs/forecasts").iterdir()] == ["_empty.parquet"]


def test_a_window_knows_the_series_of_every_batch_of_a_stored_file(market, monkeypatch):
    market.tables(forecasts=[FORECASTS, *(forecast(n, 1) for n in range(5)), forecast(5, 2, bus=3)])
    monkeypatch.setattr(input_store, "MAX_BUNDLED_BYTES", 0)
    monkeypatch.setattr(input_store, "_BATCH_ROWS", 2)
    book = WindowSource(market.folder, load_settings(market.folder), market.ingest().snapshot).forecasts
    assert [series.bus for series in book.series] == [2, 3]
    assert [(span.start, span.end) for span in book.coverage([0, 1])] == [(at(0), at(5)), (at(5), at(6))]
    assert book.continues_after(at(-200), at(0)) and not book.continues_after(at(6), at(0))


def test_judging_each_value_once_fails_the_rows_that_judging_every_row_does(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.choice([np.nan, -1, 0, 2, 7], 60) for name in "ab"}, index=range(100, 40, -1))
    frame = frame.assign(name=rng.choice(np.array(["x", "y", None]), 60), many=rng.normal(size=60))
    asked = [
        *(("values_to_be_between", {"column": name, "min_value": 0}) for name in ("a", "b")),
        ("values_to_be_between", {"column": "many", "max_value": 1}),
        *(("values_to_not_be_null", {"column": name}) for name in ("a", "name")),
        ("values_to_be_in_set", {"column": "name", "value_set": ["x"]}),
        ("pair_values_a_to_be_greater_than_b", {"column_A": "a", "column_B": "b"}),
    ]
    rules = [Rule("rule", f"expect_column_{kind}", arguments, "", str) for kind, arguments in asked]
    monkeypatch.setattr(engine, "_FEW_VALUES", 40)
    once, every = (Validator(keep=keep).failures("rows", frame, rules) for keep in (False, True))
    assert [rows.tolist() for rows in once] == [rows.tolist() for rows in every]
    assert all(map(len, once)) and once[1].tolist() == frame.index[frame["b"] < 0].tolist()


def test_groups_are_those_of_pandas():
    rng = np.random.default_rng(1)
    keys = pd.DataFrame({at: rng.choice(np.array([None, *"abcdefgh"]), 30) for at in range(25)}).iloc[
        rng.choice(30, 200)
    ]
    numbers = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    assert np.array_equal(group_numbers(keys), numbers)
    assert np.array_equal(first_rows(numbers), np.unique(numbers, return_index=True)[1])
    assert [rows.tolist() for rows in group_rows(keys)] == [np.flatnonzero(numbers == n).tolist() for n in set(numbers)]


@pytest.mark.slow
def test_tables_are_validated_again_only_if_a_grid_changes_what_they_may_say(market):
    market.tables(bids=[BIDS, bid("edge", bus=4)], forecasts=[FORECASTS, forecast(0, 3, bus="")]).ingest()
    before = InputStore(market.folder / "lake").entries()

    market.write("town.m", TOWN.replace("0.001 0 20", "0.002 0 15").replace("2 1 6 3", "2 1 7 3"))
    assert (market.ingest().new_files, market.ingest().new_files) == (1, 0)
    assert [entry.file for entry in InputStore(market.folder / "lake").entries() if entry not in before] == ["town.m"]
    assert market.query("select max(rating_from_mva) from grid_branches where network = 'town'") == [(15,)]

    market.write("town.m", TOWN.replace("\n4 1 ", "\n5 1 ").replace(" 4 0 0.001", " 5 0 0.001"))
    assert [problem.code for problem in market.ingest().problems] == ["unknown_bus"]

    market.write("town.m", TOWN.replace("2 1 6 3", "2 1 0 0").replace("3 1 2 0", "3 1 0 0"))
    with pytest.raises(InputError, match="no load to spread it over"):
        market.ingest()
