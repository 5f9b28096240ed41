"""Learned shares and drawn scenarios over a label's history, on the weather example cleared by the hour."""

import shutil
from dataclasses import fields
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from prefect import flow
from support.forecast_markets import clear, open_clearer, rows
from support.long_markets import assert_same, results, set_keys

import flexclear
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.lake import Lake
from flexclear.examples import write_example
from flexclear.examples.weather import START
from flexclear.flows.live import clear_due
from flexclear.models.forecasting.dso_shares import PRIOR_SHARE, PurchaseModel, Situation
from flexclear.tasks.forecasting import shares
from flexclear.tasks.forecasting.past_errors import PastErrors
from flexclear.tasks.window.label_history import LabelHistory

pytestmark = pytest.mark.slow  # the history is two weeks of clearing
HOUR = timedelta(hours=1)


def hours(first, last):
    return [START + hour * HOUR for hour in range(first, last)]


@pytest.fixture(scope="module")
def two_weeks(tmp_path_factory):
    folder = write_example("weather", tmp_path_factory.mktemp("weather")).folder
    set_keys(folder, interval_minutes=60, look_ahead=1)
    clear(open_clearer(folder), hours(0, 14 * 24))
    return folder


@pytest.fixture
def folder(two_weeks, tmp_path):
    return shutil.copytree(two_weeks, tmp_path / "market")


def edit(folder, name, column, factor, chosen):
    table = pd.read_csv(folder / name)
    table[column] = table[column] * np.where(chosen(pd.to_datetime(table["start"])), factor, 1.0)
    table.to_csv(folder / name, index=False)


@pytest.mark.parametrize("direction", ["turn_down", "turn_up"])
def test_on_unseen_days_it_halves_the_error_of_the_best_fixed_share(two_weeks, direction):
    """The fixed share is chosen with hindsight, for each measure, on the second week, which is the one scored."""
    found = Lake(two_weeks).query("from anticipation where direction = ? order by start", [direction])
    seen = found[[field.name for field in fields(Situation)]].to_numpy()
    offered, bought, week = found["offered_mw"].to_numpy(), found["bought_mw"].to_numpy(), 7 * 24
    assert found["share"][0] == PRIOR_SHARE
    assert (bought[week:] > 0.1).sum() > 10

    first_week = PurchaseModel(seen[:week], bought[:week])
    frozen = np.array([first_week.share(Situation(*row)) for row in seen[week:]])
    fixed = np.linspace(0, 1, 1001)[:, None] * offered[week:] - bought[week:]
    for share in (frozen, found["share"].to_numpy()[week:]):
        learned = share * offered[week:] - bought[week:]
        assert abs(learned).mean() <= 0.5 * abs(fixed).mean(axis=1).min()
        assert np.sqrt((learned**2).mean()) <= 0.5 * np.sqrt((fixed**2).mean(axis=1).min())


def test_the_view_sets_each_prediction_beside_what_the_dso_bought(two_weeks):
    sql = """select count(*), max(abs(actual_mw - coalesce(mw, 0))),
        max(abs(predicted_mw - error_mw - coalesce(mw, 0))),
        sum(abs(error_mw)) / sum(abs(naive_error_mw))
        from predictions left join (
            select start, 'dso_' || direction as quantity, sum(mw) as mw from activations
            where buyer = 'dso' group by all
        ) using (start, quantity) where method = 'learned'"""
    ((count, actual, error, ratio),) = rows(two_weeks, sql)
    assert count == 2 * 14 * 24
    assert max(actual, error) < 1e-9
    assert 0 < ratio < 0.6


def test_changing_the_future_leaves_every_prediction_unchanged(folder):
    """The gate closes at 17:45, so the last interval to have ended is 16:00. The window ends at 21:00."""
    start, keys = START + (9 * 24 + 18) * HOUR, {"look_ahead": 3, "scenarios": 3}
    before = open_clearer(folder, **keys).assemble(start)
    assert before.window.periods[0].feeders[0].anticipated_share["turn_down"] > 0
    assert len(before.corrections) == 5
    assert len(before.window.periods) == 7

    edit(folder, "actuals.csv", "p_mw", 1.3, lambda time: time >= start - HOUR)
    with (folder / "actuals.csv").open("a") as file:
        file.write(f"{start:%Y-%m-%dT%H:%MZ},town,3,pv,1\n")  # a series that is new
    edit(folder, "forecasts.csv", "p_mw", 1.1, lambda time: time >= start + 3 * HOUR)
    edit(folder, "bids.csv", "quantity_mw", 0.5, lambda time: time >= start + 3 * HOUR)
    later = [start + hour * HOUR for hour in range(1, 8)]
    assert clear(open_clearer(folder), later) == later
    assert open_clearer(folder, **keys).assemble(start).fingerprint == before.fingerprint

    # The same change, one interval earlier, is seen.
    edit(folder, "actuals.csv", "p_mw", 1.3, lambda time: time >= start - 2 * HOUR)
    assert open_clearer(folder, **keys).assemble(start).corrections != before.corrections


def test_it_learns_from_the_intervals_that_had_ended_and_were_within_reach(two_weeks, monkeypatch):
    monkeypatch.setattr(shares, "LEARNING_REACH", 5 * HOUR)
    fitted = []
    monkeypatch.setattr(shares, "PurchaseModel", lambda *data: fitted.append(data[0][:, -1]) or PurchaseModel(*data))
    clearer = open_clearer(two_weeks)
    for hour in (10, 11, 12, 9, 20):  # on, back, and after a gap
        clearer.assemble(START + hour * HOUR)
        assert fitted[-1].tolist() == list(range(hour - 6, hour - 1))


def test_a_market_that_asks_for_no_prediction_pays_for_none(folder, monkeypatch):
    monkeypatch.delattr(shares.ShareLearner, "anticipate")
    monkeypatch.delattr(PastErrors, "__init__")
    clear(open_clearer(folder, "plain", model="embedded", correct_forecasts=False), hours(42, 43))
    assert rows(folder, "select count(*) from predictions where label = 'plain'") == [(0,)]


def test_a_live_window_is_cleared_even_if_its_history_cannot_be_read(two_weeks, monkeypatch):
    real = LabelHistory.table

    def table(self, name, *span):
        if name == "anticipation":
            raise FlexclearError("a file is damaged")
        return real(self, name, *span)

    monkeypatch.setattr(LabelHistory, "table", table)
    assert "a file is damaged" in open_clearer(two_weeks, unattended=True).assemble(START + HOUR).degraded[0]
    with pytest.raises(FlexclearError):
        open_clearer(two_weeks).assemble(START + HOUR)


@pytest.mark.usefixtures("prefect_server")
def test_live_backfilled_resumed_and_replayed_agree(tmp_path):
    folder = write_example("weather", tmp_path).folder
    set_keys(folder, interval_minutes=60, look_ahead=2, scenarios=2)
    for name in ("bids.csv", "forecasts.csv", "actuals.csv"):
        measured = pd.read_csv(folder / name).query("start < '2026-05-06'")
        measured.to_csv(folder / name, index=False)
    span, market = hours(40, 44), flexclear.open(folder)
    for start in span:  # the actuals come in as time goes by
        measured[pd.to_datetime(measured["start"]) < start - HOUR].to_csv(folder / "actuals.csv", index=False)
        gate = start - timedelta(minutes=15)
        flow(lambda gate=gate: clear_due(folder, gate, 1, None, timedelta(0)), name="fire")()
    assert rows(folder, "select max(start) from actual_checks where label = 'live'") == [(span[-3],)]

    measured.to_csv(folder / "actuals.csv", index=False)
    market.backfill(span[0], span[-1] + HOUR, label="whole")
    clear(open_clearer(folder, "resumed"), span[:3])
    assert clear(open_clearer(folder, "resumed"), span) == span[3:]
    expected = results(folder, "whole")
    assert expected["anticipation"]["share"].max() > 0
    assert expected["dispatch_lookahead"]["scenario"].nunique() == 2
    for label in ("live", "resumed"):
        assert_same(results(folder, label), expected)
    assert market.replay(span[-1]).same
    checks = [market.verify(label=label).drop(columns="label") for label in ("live", "whole")]
    assert len(checks[0]) == 2 * len(span)
    pd.testing.assert_frame_equal(*checks)
