"""Which row of the energy table gives a bid its room. What is bought from a room is in tests/flows/test_energy.py."""

import pytest
from support.scratch import BIDS, bid, stamp
from support.times import at

from flexclear.data_lake.microseconds import micros
from flexclear.models.market.window import Room
from flexclear.tasks.window.energy_count import Count, Use, spare_mwh

ENERGY = "provider,resource,start,turn_down_mwh,turn_up_mwh,efficiency,end,issued_at"


def limit(resource, start=0, down=4, up=2, efficiency="", end=None, issued=None, by="Mill"):
    times = (time if isinstance(time, str) else "" if time is None else stamp(time) for time in (start, end, issued))
    return "{0},{1},{5},{2},{3},{4},{6},{7}".format(by, resource, down, up, efficiency, *times)


def standing(name, resource="", **terms):
    return bid(name, 0, 1, 10, resource, stamp(4), **terms)


def window(market, limits, bids, top=""):
    market.tables(top, bids=[f"{BIDS},resource,end", *bids], energy=[ENERGY, *limits])
    return market.source().window(at(0), 4)


def rooms(assembled, name):
    """In each period: (down, up, since), None with no limit, or "out"."""
    found = []
    for period in assembled.window.periods:
        own = [one for network in period.networks.values() for one in network.bids if one.bid_id == name]
        room = own[0].room if own else "out"
        found.append((room.turn_down_mwh, room.turn_up_mwh, room.since) if isinstance(room, Room) else room)
    return found


def test_the_latest_row_that_was_known_at_the_gate_holds(market):
    limits = [
        limit("cell", -400, efficiency=0.9),
        *(limit("again", -4), limit("again", 2, down=7)),
        *(limit("ends", -8, down=9), limit("ends", -4, end=2)),
        limit("begins", 1),
        *(limit("mended", issued=-9), limit("mended", down=3, issued=-1), limit("mended", down=8, issued=0)),
        *(limit("inside", -4, down=1, up=9), limit("inside", "2026-03-02T10:07Z")),
        *(limit("twice"), limit("twice")),
        limit("free", by="Dairy"),
    ]
    names = ("again", "ends", "begins", "mended", "inside", "twice", "free")
    bids = [standing("give", "cell"), standing("take", "cell", direction="turn_up"), *map(standing, names)]
    assembled = window(market, limits, bids, "compensate_dso = true")
    shared = {
        one.room for period in assembled.window.periods for one in period.feeders[0].bids if one.resource == "cell"
    }
    assert shared == {Room("Mill", "cell", 4, 2, 0.9)}
    assert {name: rooms(assembled, name) for name in names} == {
        "again": [(4, 2, 0), (4, 2, 0), (7, 2, 2), (7, 2, 2)],
        "ends": [(4, 2, 0), (4, 2, 0), None, None],
        "begins": [None, (4, 2, 1), (4, 2, 1), (4, 2, 1)],
        "mended": [(3, 2, 0)] * 4,
        "inside": [(1, 2, 0)] * 4,
        "twice": [(4, 2, 0)] * 4,
        "free": [None] * 4,
    }
    assert assembled.window.compensate_dso and not assembled.rejected
    (note,) = assembled.notes
    assert 'resource "free" of "Dairy", which has no bid. Resource "free" of "Mill" has bids' in note


def test_a_bad_row_leaves_out_the_bids_of_its_resource_alone(market):
    bad = {
        "negative": ([limit("negative", -4), limit("negative", down=-1)], "row 3: turn_down_mwh"),
        "percent": ([limit("percent", efficiency=90)], "For 90%, write 0.9"),
        "empty": ([limit("empty", up="")], "turn_up_mwh"),
        "undated": ([limit("undated"), limit("undated", "soon")], "soon"),
        "backwards": ([limit("backwards", end=-4)], "end is not after"),
        "differs": ([limit("differs"), limit("differs", down=5)], "row 9: it conflicts with energy.csv, row 10"),
        "ownerless": ([limit("ownerless", by="")], "provider"),
        "disowned": ([limit("disowned", -4), limit("disowned", down=1, by="")], "provider"),
        "spread": ([limit("spread")], "more than one network"),
    }
    sound = [
        *(limit("past", -8, down="x"), limit("past", -6, by=""), limit("past", -4)),
        *(limit("later"), limit("later", 2, down="x")),
        *(limit("mended", "soon", issued=-9), limit("mended", issued=-8)),
        limit("", by="Dairy"),
    ]
    bids = [*map(standing, (*bad, "past", "later", "mended", "free")), standing("s2", "spread", network="transmission")]
    bids += [standing("cows", by="Dairy", kind="other"), standing("store", by="Dairy")]
    assembled = window(market, [*(row for rows, _ in bad.values() for row in rows), *sound], bids)
    reasons = {one.bid_id: one.reason for one in assembled.rejected}
    assert reasons.keys() == {*bad, "s2", "store"}
    for name, (_, said) in bad.items():
        assert said in reasons[name] and f'resource "{name}"' in reasons[name]
        assert rooms(assembled, name) == ["out"] * 4
    assert rooms(assembled, "later") == [(4, 2, 0), (4, 2, 0), "out", "out"]
    assert rooms(assembled, "past") == rooms(assembled, "mended") == [(4, 2, 0)] * 4
    assert rooms(assembled, "free") == rooms(assembled, "cows") == [None] * 4


def test_with_its_file_never_read_no_battery_goes_unlimited(market):
    market.tables(bids=[BIDS, bid("cell"), bid("mill", kind="other")], energy=["not,a,table", "1,2,3"])
    report = market.ingest(unattended=True)
    assembled = market.source(report.snapshot).window(at(0), 1)
    assert report.degraded and [one.bid_id for one in assembled.rejected] == ["cell"]


def test_what_is_spare_allows_for_the_order_of_later_uses():
    """4 MWh in hand. It gives 3, takes 5 of which 80% come back, and gives 4.5: 1, 5 and then 0.5 are left."""
    room, hours = Room("Mill", "cell", 4, 2, 0.8), [micros(at(4 * hour)) for hour in range(4)]
    uses = [Use(*hours[n : n + 2], *mw) for n, mw in enumerate([(3, 0), (0, 5), (4.5, 0)])]
    # To give 3 frees 3.75 of the room to take, so that 2 + 3.75 - 5 are left of that.
    assert spare_mwh(Count(hours[0], room), room, uses) == pytest.approx((0.5, 0.75))
