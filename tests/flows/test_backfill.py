import shutil
from datetime import UTC, datetime, timedelta

import pytest
from prefect.context import TaskRunContext
from support.cleared import ingested
from support.long_markets import assert_same, column, results, set_keys, stretch_ramp
from support.times import QUARTER, TEN

import flexclear
from flexclear.data_lake.store.compaction import compact
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.tasks.run import solve_with_fallback
from flexclear.tasks.run.interval_clearer import IntervalClearer

END = TEN + 10 * QUARTER


@pytest.fixture(scope="module")
def ten_intervals(copy_market, tmp_path_factory):
    return ingested(stretch_ramp(copy_market("ramp", tmp_path_factory.mktemp("ten")), TEN, 10))


@pytest.fixture
def market(ten_intervals, tmp_path):
    return flexclear.open(shutil.copytree(ten_intervals, tmp_path / "ramp"))


@pytest.mark.slow
def test_it_gives_what_the_live_runs_gave(market):
    for index in range(5):
        market.run(at=TEN + index * QUARTER)
    market.backfill(TEN, TEN + 5 * QUARTER)
    live = results(market.folder, "live")
    assert len(live["activations"])
    assert_same(results(market.folder, "embedded-4"), live)


@pytest.mark.slow
def test_a_correction_clears_again_only_what_it_reaches(ingested_market):
    loads = [90, 90, 90, 100, 100, 100, 90, 90, 90, 90]
    market = flexclear.open(stretch_ramp(ingested_market("ramp"), TEN, 10, loads=loads))
    market.backfill(TEN, END, look_ahead=1)
    assert set(market.backfill(TEN, END, look_ahead=1).version) == {1}

    loads[4] = 110  # G2 now runs at 20 MW there, so the next interval starts from another state, and ends as before
    stretch_ramp(market.folder, TEN, 10, loads=loads)
    assert list(market.backfill(TEN, END, look_ahead=1).version) == [1, 1, 1, 1, 2, 2, 1, 1, 1, 1]
    market.backfill(TEN, END, look_ahead=1, label="fresh")
    assert_same(results(market.folder, "embedded-1"), results(market.folder, "fresh"))


@pytest.mark.slow
def test_a_change_of_pricing_is_a_change(market):
    market.backfill(TEN, TEN + QUARTER)
    set_keys(market.folder, pricing="pay_as_clear")
    assert list(market.backfill(TEN, TEN + QUARTER).version) == [2]


@pytest.mark.slow
def test_a_live_interval_is_final_unless_forced_and_every_version_replays(market, cli):
    market.run(at=TEN)
    before = market.run(at=TEN + QUARTER).tso_cost[0]
    stretch_ramp(market.folder, TEN, 10, loads=[80] * 10)
    set_keys(market.folder, value_of_lost_load=5000)
    assert market.run(at=TEN + QUARTER).tso_cost[0] == before
    assert market.backfill(TEN + QUARTER, TEN + 2 * QUARTER, label="live").tso_cost[0] == before
    market.run(at=TEN, force=True)
    after = market.run(at=TEN + QUARTER, force=True).tso_cost[0]
    assert after == pytest.approx(90 * 10 / 4)
    assert column(market.folder, "select tso_cost from runs_history order by start, version")[2:] == [before, after]

    for name in ("forecasts.csv", "bids.csv", "transmission.m"):
        (market.folder / name).unlink()
    for version in (1, 2):
        done = cli("replay", market.folder, "--version", version)
        assert (done.status, "comes out the same" in done.out) == (0, True)


@pytest.mark.slow
def test_replay_notices_another_answer(market, cli, monkeypatch):
    market.run(at=TEN + QUARTER)
    monkeypatch.setattr("flexclear.tasks.run.interval_clearer.LabelHistory.dispatch", lambda *_: {"G2": 40.0})
    done = cli("replay", market.folder)
    assert done.status == 1
    assert "generator G2, bus 2): mw was" in done.out or "generator G2, bus 1): mw was" in done.out


@pytest.mark.slow
def test_ctrl_c_keeps_the_work_and_a_resume_completes_it(market, cli, monkeypatch):
    real, calls = solve_with_fallback.clear, []

    def interrupted(*args, **kwargs):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*args, **kwargs)

    monkeypatch.setattr(solve_with_fallback, "clear", interrupted)
    span = ("--from", TEN.isoformat(), "--to", END.isoformat())
    assert cli("backfill", market.folder, *span).status == 130
    assert column(market.folder, "select count(*) from runs") == [3]
    assert "3 already cleared" in cli("backfill", market.folder, *span).out
    market.backfill(TEN, END, label="undisturbed")
    assert_same(results(market.folder, "embedded-4"), results(market.folder, "undisturbed"))


def test_a_span_beyond_the_forecasts_is_refused_before_any_work(market):
    with pytest.raises(flexclear.InputError, match="forecast"):
        market.backfill(TEN, "2026-03-03")
    assert market.query("from runs").empty


@pytest.mark.slow
@pytest.mark.parametrize(
    ("day", "first", "count"),
    [
        ("2024-03-31", datetime(2024, 3, 30, 23, tzinfo=UTC), 92),
        ("2024-10-27", datetime(2024, 10, 26, 22, tzinfo=UTC), 100),
    ],
)
def test_the_days_that_the_clocks_change(ingested_market, day, first, count):
    folder = stretch_ramp(ingested_market("ramp"), first - timedelta(hours=1), 110)
    set_keys(folder, timezone="Europe/Berlin", look_ahead=2)
    market = flexclear.open(folder)
    runs = market.backfill(day, day)
    assert list(runs.start) == [first + index * QUARTER for index in range(count)]
    assert set(runs.status) == {"optimal"}
    steps = market.query("select mw from dispatch where generator = 'G2' order by start").mw.diff().abs()
    assert steps.max() == pytest.approx(10)
    compact(Lake(folder), "embedded-2", first + timedelta(days=3))
    assert len(list_parts(folder / "lake", "embedded-2")) <= 2


@pytest.mark.parametrize(("verbose", "tracked"), [(False, [True, False]), (True, [True, True])])
def test_later_solves_are_task_runs_only_if_they_can_be_seen(market, cli, monkeypatch, verbose, tracked):
    seen, real = [], IntervalClearer.solve
    monkeypatch.setattr(IntervalClearer, "solve", lambda *a: seen.append(bool(TaskRunContext.get())) or real(*a))
    span = "--from", TEN.isoformat(), "--to", (TEN + 2 * QUARTER).isoformat()
    assert cli("backfill", market.folder, *span, *["--verbose"] * verbose).status == 0
    assert seen == tracked
