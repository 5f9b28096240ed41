"""Runs the queries of docs/guides/queries.md on the hand markets, whose answers are known."""

import re
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest
from support.cleared import clear, rewrite
from support.secure_markets import cleared_with_margins, with_outage
from support.times import QUARTER, TEN

from flexclear.data_lake.store.lake import Lake

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "guides" / "queries.md").read_text(encoding="utf-8")
QUERIES = dict(re.findall(r"### (.+)\n\n(?:.+\n\n)?```sql\n([^`]+)```", PAGE))

# The market, and the start of each row that the answer begins with.
ANSWERS = {
    "Each day at a glance": ("overload", [(date(2026, 3, 2), 1, 1, 412.5, 131.25, 1)]),
    "Intervals that need a look": ("overload", [(TEN, "optimal", False, 4, "town: branch 1-2")]),
    "The limits passed most often": ("competition", [("town", "branch 2-3", "overload", 1, 0)]),
    "The fullest branches": ("congestion", [("transmission", 1, 3, 100, TEN)]),
    "How the planned dispatch moved as each interval came nearer": (
        "ramp",
        [(TEN + QUARTER, "G1", [85, 100]), (TEN + QUARTER, "G2", [15, 0])],
    ),
    "The transmission limits that bind": ("congestion", [("branch 1-3", "overload", None, 1, 15)]),
    "The outages that cost most": ("secured/congestion", [("branch 2-3", 1, 1.25, "branch 1-3")]),
    "The outages that are not secured": ("exposed/congestion", [("branch 2-3", False, 1, "branch 1-3", 108.3)]),
    "Losses in each network": ("congestion", [("town", 0), ("transmission", None)]),
    "How often the limits really held": ("margins/overload", [("town", 0.9, 4, 0.75)]),
    "What the margins for forecast error cost": ("margins/overload", [(date(2026, 3, 2), 0.9, 144)]),
    "Flexibility bought, by buyer and direction": (
        "competition",
        [(TEN, "dso", "turn_down", 4), (TEN, "tso", "turn_down", 3)],
    ),
    "How much of each provider's offers was taken": ("overload", [("Farm", 1, 25, 1), ("Mill", 1, 100, 0)]),
    "Rejected bids, and where to mend them": (
        "overload",
        [("bids.csv", 4, "Depot", "nowhere"), ("bids.csv", 5, "Depot", "negative")],
    ),
    "Transmission prices, and how far congestion parts them": ("congestion", [(TEN, 10, 10, 50)]),
    "Monthly payments to each provider, less what was not delivered": (
        "congestion",
        [("2026-03", "Mill", 2.5, Decimal("112.50"))],
    ),
    "The market's account, which balances to zero": (
        "congestion",
        [("congestion_rent", -1200), ("generation", -550), ("import", 250), ("load", 1500), ("balance", 0)],
    ),
    "What the TSO's purchases did to each DSO's bill": ("competition", [("town", 80, 80, 0)]),
    "Labels side by side, on the intervals that all of them have": (
        "competition",
        [("exogenous-4", 4852, 8, 0), ("live", 4630, 80, 0)],
    ),
}


@pytest.fixture(scope="module")
def markets(copy_market, tmp_path_factory):
    root = tmp_path_factory.mktemp("queries")
    for name in ("competition", "congestion", "overload", "ramp"):
        clear(copy_market(name, root))
    clear(root / "competition", model="exogenous")
    rewrite(root / "ramp" / "forecasts.csv", "load,115", "load,90")  # the peak that G2 was climbing to is called off
    clear(root / "ramp", TEN + QUARTER)
    for name, rating in (("secured", 1.7), ("exposed", 1.5)):
        clear(with_outage(copy_market("congestion", root / name), rating))
    cleared_with_margins(copy_market("overload", root / "margins"))
    return root


def test_every_query_of_the_page_has_an_answer_here():
    assert QUERIES.keys() == ANSWERS.keys()
    assert len(QUERIES) == PAGE.count("```sql") >= 12


@pytest.mark.parametrize("title", ANSWERS)
@pytest.mark.slow
def test_ready_query(markets, title):
    market, expected = ANSWERS[title]
    rows = [tuple(row.values()) for row in Lake(markets / market).arrow(QUERIES[title]).to_pylist()]
    assert [row[: len(expected[0])] for row in rows[: len(expected)]] == expected
