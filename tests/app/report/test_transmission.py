"""The drawing of the transmission grid."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from support.browser import IDLE, choose, opened, traces
from support.cleared import clear, rewrite
from support.forecast_markets import SERIES, write
from support.long_markets import column
from support.report_text import data, words
from support.secure_markets import clear_changed, on_grid, with_outage
from support.times import at

from flexclear.models.market.results import Violation
from flexclear.report import page as report_page
from flexclear.report import write_report
from flexclear.report.drawings.mesh_layout import FRAME, place_mesh

MAP = '[data-chart="transmission"]'


def least_apart(places):
    """As a share of the distance between buses that are spread evenly."""
    return KDTree(places).query(places, 2)[0][:, 1].min() / np.sqrt(FRAME.prod() / len(places))


def labels(page):
    return page.locator(f"{MAP} .annotation-text").all_text_contents()


@pytest.mark.parametrize(
    ("size", "edges"),
    [
        (2, [(0, 1), (0, 1)]),
        (3, []),
        (7, [(0, 1), (1, 2), (3, 4), (5, 5)]),
        (12, list(itertools.pairwise(range(12)))),
        (40, [(0, leaf) for leaf in range(1, 40)]),
        (6, list(itertools.combinations(range(6), 2))),
    ],
    ids=["parallel", "no branches", "islands", "line", "star", "complete"],
)
def test_any_grid_is_placed_in_the_frame_with_no_bus_on_another_and_always_alike(size, edges):
    places = place_mesh(size, tuple(edges))
    assert (abs(places - FRAME / 2) <= FRAME / 2 + 1e-9).all()
    assert least_apart(places) > 0.15
    assert (places == place_mesh.__wrapped__(size, tuple(edges))).all()


def test_a_lattice_is_unfolded_whatever_its_numbering():
    number = np.random.default_rng(0).permutation(150).reshape(10, 15)
    edges = [pair for line in (*number.tolist(), *number.T.tolist()) for pair in itertools.pairwise(line)]
    points = (place_mesh(150, tuple(edges)) @ [1, 1j])[number]
    turns = ((points[1:, 1:] - points[:-1, :-1]).conj() * (points[1:, :-1] - points[:-1, 1:])).imag
    assert abs(np.sign(turns).sum()) == turns.size  # no cell is turned over


@pytest.mark.slow
def test_1354_buses_are_legible(hand_market, shared_data):
    folder = clear(on_grid(hand_market("congestion"), shared_data / "grids/pglib_opf_case1354_pegase.m", 4))
    report = write_report(folder)
    assert least_apart(np.array(data(report)[0]["transmission_drawing"]["places"])) > 0.2
    prices = column(folder, "SELECT price FROM prices WHERE network = 'transmission' ORDER BY bus")
    binding = column(folder, "SELECT element FROM binding_limits ORDER BY price DESC")
    short = [name.removeprefix("branch ").replace(" circuit ", "/") for name in binding]
    with opened(report) as page:
        buses = traces(page, "transmission")["buses"]["marker"]
        assert buses["color"] == pytest.approx(prices, abs=0.006)
        assert buses["cmax"] - buses["cmin"] < np.ptp(prices) / 2
        assert np.mean([buses["cmin"] <= price <= buses["cmax"] for price in prices]) > 0.9
        assert (len(binding) > 10, labels(page)) == (True, [*short, "town"][:16])
        boxes = [box.bounding_box() for box in page.locator(f"{MAP} .annotation rect.bg").all()]
        for a, b in itertools.combinations(boxes, 2):
            assert any(
                a[at] + a[size] < b[at] or b[at] + b[size] < a[at] for at, size in (("x", "width"), ("y", "height"))
            )

        def numbered():
            page.wait_for_selector(IDLE)
            return [text.partition(" ")[0] for text in page.locator(f"{MAP} .textpoint").all_text_contents()]

        assert numbered() == []
        page.click(f'.limits a:text-is("{binding[0]}")')
        assert set(short[0].partition("/")[0].split("-")) <= set(numbered())
        page.fill(".seek", "4")
        page.keyboard.press("Enter")
        assert "4" in numbered()
        page.locator(f"{MAP} .nsewdrag").hover(force=True)
        assert "Feeder town" in page.text_content(f"{MAP} .hovertext")
        page.click(".whole")
        assert numbered() == []

        box = page.locator(MAP).bounding_box()
        page.mouse.move(box["x"] + 450, box["y"] + 300)
        page.mouse.down()
        page.mouse.move(box["x"] + 600, box["y"] + 400, steps=3)
        page.mouse.up()
        page.wait_for_selector(".whole:enabled")
        assert 10 < len(numbered()) < 200


@pytest.mark.slow
def test_an_outage_is_drawn_and_one_price_cannot_wash_out_the_scale(ingested_market):
    with opened(write_report(clear(with_outage(ingested_market("congestion"), 1.5)))) as page:
        drawn = traces(page, "transmission")
        x = drawn["buses"]["x"]
        assert drawn["overloaded after an outage"]["x"] == [x[0], x[2], None]
        assert drawn["that outage"]["x"] == [x[1], x[2], None]
        assert drawn["buses"]["marker"]["symbol"] == ["circle", "circle", "square"]
        assert labels(page)[0] == "1-3 at 108%if 2-3 is lost"
        assert "after the loss of branch 2-3\trating\t130.00 MW, against 120.00" in page.inner_text(".limits")
        for prices, ends in (
            ([10, 30, 50], [10, 50]),
            ([10, 30, 10_000], [10, 30]),
            ([*range(20, 60), -900, 10_000], [20, 59]),
            ([25] * 50, [24.5, 25.5]),
        ):
            assert page.evaluate("prices => robustRange(prices, 1)", prices) == ends


@pytest.mark.slow
def test_the_drawing_follows_the_interval_and_the_feeder_stays_where_it_was_cleared(ingested_market, monkeypatch):
    monkeypatch.setattr(report_page, "BUS_STATES", 6)  # two intervals of three buses
    folder = ingested_market("congestion")
    write(
        folder, "forecasts.csv", SERIES, [(at(i), "transmission", 3, "load", mw) for i, mw in enumerate((20, 100, 20))]
    )
    clear_changed(folder, lambda _: {"binding_limits": ()}, intervals=3)  # as release 1 stored them
    rewrite(folder / "market.toml", "pcc_bus = 3", "pcc_bus = 1")
    with opened(write_report(folder)) as page:
        assert "from 10.00 at bus 1 to 50.00 at bus 3" in page.inner_text(".transmission-hint")
        assert "branch 1-3\trating\tat its rating" in page.inner_text(".limits")
        assert traces(page, "transmission")["buses"]["marker"]["symbol"][2] == "square"
        choose(page, ".interval", index=0)
        assert page.inner_text(".transmission-hint") == "The price is 10.00 EUR/MWh at every bus. No limit binds."
        choose(page, ".interval", index=2)
        assert "draws the 2 intervals of most stress" in page.inner_text(".transmission-hint")


@pytest.mark.slow
def test_a_collapse_is_drawn_with_prices_and_no_voltages_and_cures_nothing(ingested_market):
    def collapsed(clearing):
        above, *below = clearing.after
        collapse = Violation("after", "transmission", "system", "collapse", 140, np.nan)
        after = (replace(above, v_pu=np.full(3, np.nan)), *below)
        return {"after": after, "violations": (*clearing.violations, collapse), "secure": False, "physics": "ac"}

    report = write_report(clear_changed(ingested_market("congestion"), collapsed))
    assert "Violations cured 0 of 1" in words(report)
    with opened(report) as page:
        assert "there are no voltages" in page.inner_text(".transmission-hint")
        assert traces(page, "transmission")["buses"]["marker"]["color"] == [10, 30, 50]
        choose(page, ".colouring", value="v")
        assert traces(page, "transmission")["buses"]["marker"]["color"] == ["#fff"] * 3
