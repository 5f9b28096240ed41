import pytest
from support.cleared import add_bids, clear, rewrite
from support.long_markets import stretch_ramp
from support.times import QUARTER, TEN

from flexclear.models.market.results import SolverError
from flexclear.tasks.run import solve_with_fallback

SHAPES = (
    "bid_id,provider,bus,direction,quantity_mw,price,min_quantity_mw,exclusive_group,inclusive_group,multipart_group"
)


@pytest.fixture
def explain(cli):
    def said(folder, bid, *words):
        done = cli("explain", folder, "--bid", bid, *words)
        assert done.status == 0, done.err
        return done.out

    return said


def has(text, *parts):
    assert not [part for part in parts if part not in text], text
    assert "cannot tell" not in text or any("cannot tell" in part for part in parts), text


@pytest.mark.slow
def test_taken_and_dearer(ingested_market, explain):
    folder = clear(ingested_market("congestion"))
    has(explain(folder, "cheap"), "taken in full", "The TSO bought 10 MW", "Paid 112.50 EUR by tso: 2.5 MWh at 45")
    has(explain(folder, "dear"), "not taken", "Dearer than the price at its bus", "asks 55", "worth 50")


@pytest.mark.slow
def test_rejected_trimmed_and_used_up(ingested_market, explain):
    folder = clear(ingested_market("overload"))
    has(explain(folder, "nowhere"), ": rejected", "bids.csv, row 4", "bus 9")
    has(explain(folder, "solar"), "taken in part", "Trimmed from 12 MW to 8 MW", "DSO bought 3 MW", "branch 1-3")
    has(explain(folder, "mill"), "taken in full", "branch 1-2", "Paid 120.00 EUR by dso:town")


@pytest.mark.slow
def test_displaced_by_the_dso(ingested_market, explain):
    folder = clear(ingested_market("competition"))
    has(explain(folder, "inner"), "taken in part", "Displaced by the DSO", "worth 50", "leaves it worth 0")
    has(explain(folder, "outer"), "TSO bought 3 MW", "marginal bid")
    clear(folder, model="exogenous")
    has(explain(folder, "inner", "--label", "exogenous-4"), "expected it to take 40%")
    has(explain(folder, "outer", "--label", "exogenous-4"), "not taken", "cannot tell")


@pytest.mark.slow
def test_displaced_by_the_tso(ingested_market, explain):
    # An indivisible bid that is too large to pay for the DSO relieves the branch, and the DSO is left with no need.
    folder = add_bids(ingested_market("competition"), "block,Kiln,3,turn_down,19,10,19,,,", header=SHAPES)
    rewrite(folder / "bids.csv", "6,20", "6,45")
    has(explain(clear(folder), "inner"), "not taken", "Displaced by the TSO", "would have bought 4 MW")


@pytest.mark.slow
def test_held_back_by_a_named_limit(ingested_market, explain):
    folder = add_bids(ingested_market("competition"), "export,Battery,3,turn_down,40,1")
    has(explain(clear(folder), "export"), "taken in part", "Held back", "rating of branch 2-3", "24 MW of it at most")


@pytest.mark.slow
def test_a_bus_turns_one_way_only(ingested_market, explain):
    folder = add_bids(ingested_market("congestion"), "soak,Battery,2,turn_up,1,-60")
    has(explain(clear(folder), "soak"), "not taken", "Bus 2 was turned the other way")


@pytest.mark.slow
def test_in_the_money_but_left_for_its_shape(ingested_market, explain):
    folder = add_bids(
        ingested_market("congestion"),
        "either,Kiln,2,turn_down,2,20,,x,,",
        "or,Kiln,2,turn_down,2,30,,x,,",
        "with,Kiln,2,turn_down,1,40,1,,i,",
        "burden,Kiln,2,turn_down,1,400,1,,i,",
        "lump,Kiln,2,turn_down,100,49,100,,,",
        "step1,Oven,2,turn_down,100,48,100,,,m",
        "step2,Oven,2,turn_down,1,49,,,,m",
        "dearlump,Kiln,2,turn_down,5,70,5,,,",
        header=SHAPES,
    )
    clear(folder)
    has(explain(folder, "or"), "not taken", "in the money (worth 50", 'exclusive group "x"', '"either" was')
    has(explain(folder, "with"), "in the money", 'inclusive group "i"', '"burden"')
    has(explain(folder, "lump"), "in the money", "indivisible", "100 MW at once")
    has(explain(folder, "step2"), "in the money", '"step1" must first be taken in full')
    assert "shape" not in explain(folder, "dearlump")


@pytest.mark.slow
def test_a_dso_buys_a_shaped_bid(ingested_market, explain):
    folder = add_bids(ingested_market("competition"), "lump,Kiln,3,turn_down,1,15,1,,,", header=SHAPES)
    rewrite(folder / "transmission.m", "2\t40\t0", "2\t4\t0")
    rewrite(folder / "forecasts.csv", "load,100", "load,50")
    has(explain(clear(folder), "lump"), "taken in full", "The DSO bought 1 MW to keep within")


@pytest.mark.slow
def test_bids_that_never_reached_the_clearing(ingested_market, explain):
    header = "bid_id,provider,bus,direction,quantity_mw,price,issued_at"
    rows = ["slow,Kiln,2,turn_down,1,1,2026-03-02T09:50Z", "gone,Kiln,2,turn_down,0,1,", "typo,Kiln,77,turn_down,1,1,"]
    folder = clear(add_bids(ingested_market("congestion"), *rows, header=header))
    rows = [*rows[:2], "typo,Kiln,2,turn_down,1,1,", "new,Kiln,2,turn_down,1,1,"]
    clear(add_bids(folder, *rows, header=header), label="later")
    has(explain(folder, "slow"), "too late", "issued at 2026-03-02T09:50Z", "gate closed at 2026-03-02T09:45Z")
    has(explain(folder, "gone"), "withdrawn", "quantity of 0")
    has(explain(folder, "new"), "too late", "after the interval was cleared")
    has(explain(folder, "typo"), ": rejected", "bus 77")  # as it stood then, though it has been mended since
    has(explain(folder, "typo", "--label", "later"), "taken in full")


@pytest.mark.slow
def test_a_bid_of_many_intervals(ingested_market, explain, cli):
    folder = clear(stretch_ramp(ingested_market("ramp"), TEN, 14, loads=[80] * 11 + [200] * 3), intervals=10)
    has(explain(folder, "dr"), "latest 8 of 10 intervals")
    one = explain(folder, "dr", "--at", "2026-03-02T10:20")
    assert one.count('Bid "dr"') == 1
    has(one, "2026-03-02T10:15Z")
    has(explain(folder, "dr", "--at", (TEN + 11 * QUARTER).isoformat()), "not cleared", "latest plan buys 5 MW")
    for words, message in (
        (("--bid", "dr", "--at", "2026-03-05"), "was not offered for 2026-03-05T00:00Z"),
        (("--bid", "drr"), 'Did you mean "dr"?'),
        (("--bid", "dr", "--provider", "Depot"), 'used by "Mill"'),
    ):
        done = cli("explain", folder, *words)
        assert (done.status, message in done.err) == (2, True), done.err


@pytest.mark.slow
def test_two_providers_may_share_an_id(ingested_market, explain):
    folder = clear(add_bids(ingested_market("congestion"), "cheap,Kiln,2,turn_down,1,99"))
    has(explain(folder, "cheap"), "of Kiln, 2026-03-02T10:00Z: not taken", "of Mill, 2026-03-02T10:00Z: taken in full")
    assert "Mill" not in explain(folder, "cheap", "--provider", "Kiln")


@pytest.mark.slow
def test_a_fallback_gives_no_reason(ingested_market, explain, monkeypatch):
    def fail(*_, **__):
        raise SolverError("no licence to solve")

    folder = clear(stretch_ramp(ingested_market("ramp"), TEN, 2, loads=[200, 200]))
    monkeypatch.setattr(solve_with_fallback, "clear", fail)
    said = explain(clear(folder, TEN + QUARTER), "dr", "--at", "2026-03-02T10:15")
    has(said, "taken in full", "The solver failed", "earlier window's plan", "cannot tell", "Paid 75.00 EUR")
