"""The search among regions, against the list of all patterns and against the block's MILP."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support.random_markets import PRICES, make_bid, make_feeder, make_grid, random_window
from support.sweeps import sweep

from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.dual_vertices import dual_vertices_of, search_dual_vertices
from flexclear.models.dso.follower_lp import limit_prices, solve_dso_lp
from flexclear.models.dso.milp_search import search_by_milp
from flexclear.models.dso.regions import search as regions
from flexclear.models.dso.regions.region import Region
from flexclear.models.dso.regions.relaxation import Relaxation
from flexclear.models.dso.regions.worth import Worth
from flexclear.models.dso.subproblem import Subproblem
from flexclear.models.methods.interface_cuts import first_segment, solve_subproblem


def random_block(seed, prices, shapes=False, bids=12):
    """One in three also has so much generation that some flows turn round, and one in four has compensation."""
    window = random_window(seed, 1, 1, buses=8, bids=bids, prices=prices, lossy=seed % 2, shapes=shapes)
    feeder, rng = window.periods[0].feeders[0], np.random.default_rng(seed)
    if seed % 3 == 0:
        feeder = replace(feeder, generation_mw=feeder.load_mw * rng.choice([0, 2.1], 8))
    alone = solve_dso_in_ac(feeder)
    block = alone.linear.block
    return replace(block, alone_bill=float(block.price @ alone.bought)) if seed % 4 == 0 else block


def otherwise(block, subproblem):
    vertices = dual_vertices_of(block)
    return search_dual_vertices(block, vertices, subproblem) if vertices else search_by_milp(block, subproblem)


def disagreements(block, rng):
    """Asked as a master asks: at one price after another, on a range that narrows, and for the end of that range."""
    span, leaves = first_segment(block), None
    low, high = span.low, span.high
    for turn, price in enumerate([*rng.uniform(-40, 150, 4), -1.0]):
        if turn == 2:
            low, high = sorted(rng.uniform(low, high, 2))
        asked = Subproblem(float(turn < 4), price, low, high)
        found, expected = (
            regions.search_regions(block, asked, earlier=leaves if turn < 4 else None),
            otherwise(block, asked),
        )
        if found is None or found.bound != pytest.approx(expected.bound, abs=2e-4):
            yield asked, found and found.bound, expected.bound
        elif found.bound < np.inf and asked.value(found.points[-1]) > found.bound + asked.tolerance * 2:
            yield asked, found.bound, asked.value(found.points[-1])
        leaves = found and found.leaves


@pytest.mark.parametrize(
    ("first", "prices", "shapes"),
    sweep(product([0, 6, 12], PRICES, [False, True]), quick=list(product([0], PRICES, [False, True]))),
)
def test_every_bound_is_the_optimum(first, prices, shapes):
    blocks = {seed: random_block(seed, prices, shapes) for seed in range(first, first + 6)}
    contested = {seed: block for seed, block in blocks.items() if block.useful.any()}
    assert len(contested) >= 3
    for seed, block in contested.items():
        assert not list(disagreements(block, np.random.default_rng(seed))), seed


def test_no_purchase_makes_a_bid_worth_more_than_its_bound():
    rng, bounded = np.random.default_rng(0), 0
    for block in (random_block(seed, "plain", bids=20) for seed in range(12)):
        if not block.useful.any():
            continue
        worth = Worth(block)
        bounds = worth.bounds(Region.whole(block))
        for _ in range(40):
            tso_mw = block.left * (rng.random(len(block.bids)) < np.where(block.sign > 0, rng.random(), 0.1))
            bought = solve_dso_lp(block, block.floor + tso_mw)
            if bought is not None and not (block.opposed(bought) & (bought > block.floor + 1e-7)).any():
                values = worth.relief @ limit_prices(block, tso_mw, bought) / block.price_unit
                assert (values <= bounds.most + 1e-7).all()
                bounded += ((values > 0.5 * bounds.most) & (values > 0)).any()
    assert bounded >= 20


def test_a_search_at_a_price_between_two_others_needs_few_lps(monkeypatch):
    block, solved, solve = random_block(5, "plain", bids=30), [], Relaxation.solve
    monkeypatch.setattr(Relaxation, "solve", lambda *given: solved.append(1) or solve(*given))
    span, leaves, counts = first_segment(block), None, []
    for price in (50.0, 52.0, 51.0):
        leaves = regions.search_regions(block, Subproblem(1.0, price, span.low, span.high), earlier=leaves).leaves
        counts.append(len(solved) - sum(counts))
    assert counts[0] > 10
    assert counts[2] <= counts[0] / 5


def test_the_milp_takes_over_when_the_regions_are_too_many(monkeypatch):
    block, asked = random_block(5, "plain", shapes=True, bids=20), Subproblem(1.0, 50.0)
    by_regions = solve_subproblem(block, asked, np.inf, None)
    monkeypatch.setattr(regions, "_MOST_REGIONS", 1)
    by_milp = solve_subproblem(block, asked, np.inf, None)
    assert by_regions.leaves and not by_milp.leaves
    assert by_milp.bound == pytest.approx(by_regions.bound, abs=1e-4)


_WHOLE_MW = [make_bid(f"whole {bus}", bus, "turn_down", 1, 50, min_quantity_mw=1) for bus in range(3, 27)]
_DEAR = [make_bid("down", 2, "turn_down", 5, 200), make_bid("up", 27, "turn_up", 8, 100)]
_PAYING = [make_bid(f"{way} {bus}", bus, way, 1, -20) for bus in range(3, 27) for way in ("turn_down", "turn_up")]


@pytest.mark.parametrize(
    ("bids", "asked", "least"),
    [
        (_WHOLE_MW + _DEAR, Subproblem(1.0, 70.0, low=-10.5), 10 * (50 - 70)),
        (_PAYING, Subproblem(1.0, 5.0), 24 * (-20 - 5)),
    ],
    ids=["indivisible bids", "buses that pay both ways"],
)
def test_many_like_choices_soon_go_to_the_milp(monkeypatch, bids, asked, least):
    star = make_grid("star", 27, [(1, 2, 0, 1e-4, 57), *((2, bus, 0, 1e-4, None) for bus in range(3, 28))])
    block = solve_dso_in_ac(make_feeder(star, [0] + [2] * 26, bids)).linear.block
    solved, solve = [], Relaxation.solve
    monkeypatch.setattr(Relaxation, "solve", lambda *given: solved.append(1) or solve(*given))
    assert solve_subproblem(block, asked, np.inf, None, large=True).bound == pytest.approx(least, abs=0.01)
    assert len(solved) < 300
