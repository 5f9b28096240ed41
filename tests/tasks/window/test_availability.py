"""What earlier activations and refusals make of a bid. These bids are cheap, so each is bought if it can be."""

from datetime import timedelta

import pytest
from support.cleared import clear
from support.scratch import BIDS, FORECASTS, bid, forecast, offers, stamp
from support.times import at

import flexclear
from flexclear.data_lake.schemas.journal_tables import ORDER_EVENTS
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.window.label_history import LabelHistory

TERMS = BIDS + ",resource,technical_link,max_duration_minutes,resting_minutes"
LOAD = [FORECASTS + ",end", forecast(0, 6, stamp(12))]
QUARTERS = 7


def series(name, terms, quarters=range(QUARTERS), **more):
    """A bid for each quarter, each under an id of its own."""
    return [bid(f"{name}-{quarter}", quarter, 0.1, 10, terms, **more) for quarter in quarters]


def patterns(market):
    """{(provider, series): an x for each quarter in which it was bought}"""
    found = {}
    for provider, bid_id, start in market.query("select provider, bid_id, start from activations"):
        found.setdefault((provider, bid_id.split("-")[0]), set()).add(start)
    return {key: "".join(".x"[at(n) in starts] for n in range(QUARTERS)) for key, starts in found.items()}


@pytest.mark.slow
def test_durations_and_rests_follow_the_plant_through_a_resumed_run(market):
    rows = [
        *series("limited", "A,,30,"),
        *series("both", "B,,30,30"),
        *series("both", "B,,,", by="Depot"),  # a rival's names are its own
        *series("linked", ",T,PT15M,PT45M"),
        *series("rival", ",T,,45", [2], by="Depot"),
        *series("odd", "C,,40,20"),  # 40 minutes allow two intervals, and 20 take two
        *series("gap", "D,,,30", [0, 1, 3, 4, 5]),
        *series("link", ",U,,"),  # by itself it restricts nothing
        *series("unrelated", ",,15,60"),  # each is a resource of its own
        *(bid("same", quarter, 0.1, 10, ",,45,15") for quarter in range(QUARTERS)),
        *series("short", "E,,10,"),
    ]
    market.tables(bids=[TERMS, *rows], forecasts=LOAD)
    clear(market.folder, at(0), 3, look_ahead=2)
    # The provider's next file no longer holds the earlier bids.
    market.write("bids.csv", TERMS, *(row for row in rows if row.split(",")[1] >= stamp(3)))
    clear(market.folder, at(3), QUARTERS - 3, look_ahead=2)
    assert patterns(market) == {
        ("Mill", "limited"): "xx.xx.x",
        ("Mill", "both"): "xx..xx.",
        ("Depot", "both"): "xxxxxxx",
        ("Mill", "linked"): "x...x..",
        ("Depot", "rival"): "..x....",
        ("Mill", "odd"): "xx..xx.",
        ("Mill", "gap"): "xx..xx.",
        ("Mill", "link"): "xxxxxxx",
        ("Mill", "unrelated"): "xxxxxxx",
        ("Mill", "same"): "xxx.xxx",
    }
    kept = market.query(
        "select distinct bid_id, resource from activations where bid_id in ('same', 'odd-0') order by 1"
    )
    assert kept == [("odd-0", "C"), ("same", "same")]

    opened = flexclear.open(market.folder)
    (label,) = market.query("select distinct label from runs")[0]
    assert opened.replay(at(3), label).same
    for bid_id, said in (
        ("both-2", 'maximum duration is 30 minutes, and resource "B" was activated throughout the 30 minutes before'),
        ("linked-3", 'resting time is 45 minutes, and an activation of technical link "T" ended only 30 minutes'),
        ("short-0", "less than the market's interval of 15"),
    ):
        assert said in opened.explain(bid_id, provider="Mill", label=label)["reason"][0]


def test_a_window_counts_only_on_what_its_own_decisions_cannot_rule_out(market):
    rows = [*series("limited", "A,,30,"), *series("rests", "B,,,30")]
    assembled = market.tables(bids=[TERMS, *rows], forecasts=LOAD).source().window(at(0), 3)
    assert [set(offers(assembled, n)) for n in range(3)] == [{"limited-0", "rests-0"}, {"limited-1", "rests-1"}, set()]


def test_turning_round_needs_the_rest_too(market):
    rows = [*series("down", "A,,,15", [0]), *series("up", "A,,,15", [1, 2], direction="turn_up")]
    clear(market.tables(bids=[TERMS, *rows], forecasts=LOAD).folder, at(0))
    source, history = market.source(), LabelHistory(Lake(market.folder), "live")
    assert "other direction" in source.window(at(1), 1, history).rejected[0].reason
    assert set(offers(source.window(at(2), 1, history))) == {"up-2"}


@pytest.mark.slow
@pytest.mark.parametrize("in_time", [True, False])
def test_a_refused_bid_is_left_out_and_was_not_activated(market, in_time):
    rows = [
        bid("first", 0, 1, 10, "A,,15,30,"),
        bid("first", 0, 1, 10, "A,,15,30,", by="Depot"),
        *(bid("next", 1, 1, 10, "A,,15,30,", by=provider) for provider in ("Mill", "Depot")),
        *(bid("follows", 1, 1, 10, ",,,,first", by=provider) for provider in ("Mill", "Depot")),
    ]
    clear(market.tables(bids=[TERMS + ",available_if_activated", *rows], forecasts=LOAD).folder, at(0))
    lake, when = Lake(market.folder), at(0) + timedelta(minutes=-1 if in_time else 1)
    order = {"provider": "Mill", "order_id": "o", "version": 1, "start": at(0)}
    Journal(lake.path, ORDER_EVENTS).append([order | {"at": when, "event": "refused", "bid_id": "first"}])

    def standing(quarter):
        window = market.source().window(at(quarter), 1, LabelHistory(lake, "live")).window
        return {(one.provider, one.bid_id) for one in window.periods[0].feeders[0].bids}

    assert standing(0) == {("Depot", "first")} | (set() if in_time else {("Mill", "first")})
    assert standing(1) == {("Mill", "next"), ("Depot", "follows")}
