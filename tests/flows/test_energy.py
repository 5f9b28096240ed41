"""Levels carried from interval to interval.

In the battery market, 5 MW at 20 are offered in each of four hours, from 6 MWh. Energy costs at least 50, so looking
one hour ahead the TSO takes all that it can.
"""

import shutil
from datetime import UTC, datetime, timedelta

import pytest
from support.cleared import clear, configured, rewrite
from support.long_markets import assert_same, column, results
from support.order_markets import SOON, ordered, respond, with_providers
from support.times import QUARTER, TEN

import flexclear
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.audit.replay import replay
from flexclear.tasks.run import solve_with_fallback
from flexclear.tasks.run.finality import cause_to_clear_again
from flexclear.tasks.window.label_history import LabelHistory

HOUR = timedelta(hours=1)
GIVEN = """select coalesce(sum(mw) filter (resource = 'cell'), 0) from runs left join activations using (label, start)
    where label = '{}' group by start order by start"""
LEVELS = "select [turn_down_mwh, turn_up_mwh] from energy_levels where label = '{}' order by start"


@pytest.fixture
def folder(ingested_market):
    return configured(ingested_market("known_answers/battery"), look_ahead=1)


def given(folder, label="live"):
    return pytest.approx(column(folder, GIVEN.format(label)), abs=1e-6)


def levels(folder, label="live"):
    return [pytest.approx(pair, abs=1e-6) for pair in column(folder, LEVELS.format(label))]


def test_a_restart_and_a_gap_lose_nothing_and_replay_agrees(folder):
    clear(folder, TEN)
    clear(folder, TEN + 2 * HOUR, 2)
    assert (given(folder), levels(folder)) == ([5, 1, 0], [[1, 5], [0, 6], [0, 6]])
    assert replay(folder, "live", TEN + 2 * HOUR, None, "UTC").same


@pytest.mark.slow
def test_a_stored_level_is_not_used_once_something_before_it_has_changed(folder):
    """A row that is weeks old is counted from a stored level. That of 11:00 does not know of 10:00."""
    rewrite(folder / "energy.csv", "2026-03-02T10:00Z,6", "2026-02-01T00:00Z,12")
    for hour in (1, 0, 2, 3):
        clear(folder, TEN + hour * HOUR)
    assert (given(folder), levels(folder)) == ([5, 5, 2, 0], [[7, 5], [7, 5], [0, 12], [0, 12]])


@pytest.mark.slow
def test_an_interval_cleared_out_of_turn_leaves_what_later_ones_took(folder):
    clear(folder, TEN + HOUR)
    clear(folder, TEN)
    clear(folder, TEN + 2 * HOUR)
    assert given(folder) == [1, 5, 0]
    assert column(folder, "select trim_reason from bid_outcomes where trim_reason is not null") == [
        "later intervals, which are final, take the rest of its resource's room"
    ]
    assert all(replay(folder, "live", start, None, "UTC").same for start in (TEN, TEN + HOUR))


@pytest.mark.slow
def test_losses_and_a_row_that_starts_inside_an_interval(folder):
    """From 10:30, half of the first hour's 5 MWh count. At 80%, they free 2.5 / 0.8 of the room to take."""
    rewrite(folder / "energy.csv", "10:00Z,6,0,1", "10:30Z,6,0,0.8")
    clear(folder, TEN, 3)
    assert (given(folder), levels(folder)) == ([5, 3.5, 0], [[3.5, 3.125], [0, 7.5], [0, 7.5]])


@pytest.mark.slow
def test_a_row_that_comes_late_counts_what_was_bought_since_its_start(folder):
    (folder / "energy.csv").write_text(
        "provider,resource,start,turn_down_mwh,turn_up_mwh,issued_at\n"
        "Depot,cell,2026-02-01T00:00Z,7,0,2026-03-02T10:30Z\n"
        "Depot,cell,2026-03-02T13:00Z,1.5,0,2026-03-01T00:00Z\n"
    )
    clear(folder, TEN, 4)
    assert (given(folder), levels(folder)) == ([5, 2, 0, 1.5], [[0, 7], [0, 7], [0, 1.5]])


@pytest.mark.slow
def test_a_resumed_or_corrected_backfill_gives_what_a_fresh_one_does(folder, cli):
    market, end = flexclear.open(configured(folder, look_ahead=4)), TEN + 4 * HOUR
    market.backfill(TEN + 2 * HOUR, end, label="resumed")
    done = cli("backfill", folder, "--from", "2026-03-02T10:00Z", "--to", "2026-03-02T12:00Z", "--label", "resumed")
    assert 'now takes more of resource "cell"' in done.err
    assert list(market.backfill(TEN, end, label="resumed").version) == [1, 1, 2, 2]
    rewrite(folder / "energy.csv", ",6,", ",4,")
    for label in ("resumed", "fresh"):
        market.backfill(TEN, end, label=label)
    assert_same(results(folder, "resumed"), results(folder, "fresh"))
    assert given(folder, "fresh") == [0, 1, 2, 1]


@pytest.mark.slow
def test_a_forced_backfill_is_not_held_by_the_results_that_it_replaces(folder):
    clear(folder, TEN + HOUR)
    market = flexclear.open(folder)
    market.backfill(TEN, TEN + 2 * HOUR, label="live", force=True)
    assert given(folder) == [5, 1]
    assert market.replay(TEN).same


@pytest.mark.slow
@pytest.mark.parametrize("works", ["sequential", None])
def test_no_fallback_passes_the_room(folder, monkeypatch, works):
    """The plan of 10:00 was made for 6 MWh. Then the battery turns out to hold 1.5."""
    clear(configured(folder, look_ahead=4))
    rewrite(folder / "energy.csv", ",6,", ",1.5,")
    solve = solve_with_fallback.clear
    monkeypatch.setattr(
        solve_with_fallback, "clear", lambda w, **how: solve(w, **how) if how["model"] == works else 1 / 0
    )
    clear(folder, TEN + HOUR, 3)
    assert column(folder, "select fallback from runs order by start") == [None, *[works or "plan"] * 3]
    assert sum(column(folder, GIVEN.format("live"))) == pytest.approx(1.5, abs=1e-6)


@pytest.mark.slow
def test_a_damaged_past_leaves_out_only_the_limited_bids(folder):
    clear(folder, TEN)
    (file,) = (folder / "lake" / "results" / "live").glob("*/activations.parquet")
    sound = shutil.copy(file, folder / "sound")
    file.write_bytes(b"")
    clear(folder, TEN + 2 * HOUR)
    shutil.copy(sound, file)
    assert (given(folder), column(folder, "select degraded from runs order by start")) == ([5, 0], [False, True])


def limit_mill(folder, row):
    (folder / "energy.csv").write_text(f"provider,resource,start,turn_down_mwh,turn_up_mwh\nMill,{row}\n")
    rewrite(folder / "market.toml", "[sources]\n", '[sources]\nenergy = "energy.csv"\n')
    return folder


@pytest.mark.slow
def test_a_refused_order_takes_nothing(ingested_market):
    market = flexclear.open(limit_mill(with_providers(ingested_market("ramp")), f"m1,{TEN.isoformat()},1.25,0"))
    market.run(SOON)
    market.run(SOON + QUARTER)
    assert ordered(market.folder, SOON + QUARTER)["m1"] == (1, 1)
    respond(market.folder)
    market.run(SOON)
    assert ordered(market.folder, SOON + QUARTER)["m1"] == (2, 4)
    assert levels(market.folder) == [[1.25, 0], [0.25, 1]]
    assert all(market.replay(SOON + QUARTER, version=version).same for version in (1, 2))


@pytest.mark.slow
def test_an_order_that_counted_on_a_charge_is_changed_when_that_is_refused_late(ingested_market):
    """The empty battery is paid to take 1 MWh, and is then ordered to give it back."""
    folder = limit_mill(with_providers(ingested_market("ramp")), f"cell,{TEN.isoformat()},0,1")
    (folder / "bids.csv").write_text(
        "bid_id,start,provider,resource,network,bus,kind,direction,quantity_mw,price\n"
        f"m1,{SOON.isoformat()},Mill,cell,town,2,battery,turn_up,4,-50\n"
        f"m2,{(SOON + QUARTER).isoformat()},Mill,cell,town,2,battery,turn_down,4,5\n"
    )
    market = flexclear.open(folder)
    market.run(SOON)
    market.run(SOON + QUARTER)
    assert ordered(folder, SOON + QUARTER) == {"m2": (1, 4)}
    assert cause_to_clear_again(LabelHistory(Lake(folder), "live"), SOON + QUARTER, datetime.now(UTC)) is None
    respond(folder, at=SOON + QUARTER / 3)
    market.run(SOON + QUARTER)
    assert ordered(folder, SOON + QUARTER) == {"m2": (2, 0)}
    assert column(folder, "select again_because from provenance order by start") == [None, "energy"]
