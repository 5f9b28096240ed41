import itertools
from datetime import UTC, datetime

import numpy as np
import pytest
from support.browser import IDLE, choose, opened, traces
from support.cleared import clear, configured
from support.long_markets import stretch_ramp
from support.report_text import data, words
from support.times import QUARTER, TEN

from flexclear.data_lake.store.lake import Lake
from flexclear.examples import write_example
from flexclear.report import page as report_page
from flexclear.report import write_report
from flexclear.report.drawings.tree_layout import place_buses


@pytest.mark.slow
def test_the_demos_report_draws_the_interval_that_is_picked(tmp_path):
    demo = write_example("demo", tmp_path / "demo")
    count = (demo.end - demo.start) // QUARTER
    lake = Lake(clear(demo.folder, demo.start, count))

    def column(sql, *parameters):
        return lake.arrow(sql, parameters).column(0).to_pylist()

    with opened(write_report(demo.folder)) as page:
        assert page.inner_text(".verdict h2") == f"Secure in all {count} intervals"
        assert page.locator(".chart").count() == page.locator(".chart:has(.main-svg .trace)").count() == 11
        stored = column("SELECT turn_down_mwh FROM energy_levels ORDER BY start")
        assert traces(page, "levels")["Room to turn down"]["y"] == pytest.approx(stored, abs=1e-4)
        assert stored[0] > stored[-1] == 0
        for buyer, direction in itertools.product(("tso", "dso"), ("up", "down")):
            stored = column(
                """SELECT coalesce(sum(mw) FILTER (buyer = ? AND direction = ?), 0)
                FROM runs LEFT JOIN activations USING (start) GROUP BY start ORDER BY start""",
                buyer,
                f"turn_{direction}",
            )
            drawn = np.array(traces(page, "bought")[f"{buyer.upper()} turn-{direction}"]["y"])
            assert drawn * (1 if direction == "up" else -1) == pytest.approx(stored, abs=1e-4)

        other = (int(page.input_value(".interval")) + count // 2) % count
        choose(page, ".interval", index=other)
        start = demo.start + other * QUARTER
        assert f"{start:%H:%M} is secure" in page.inner_text(".state")
        for feeder in column("SELECT DISTINCT feeder FROM exchanges"):
            choose(page, ".feeder", label=feeder)
            for stage, view in (("before", "voltages_before"), ("after", "voltages")):
                stored = column(f"SELECT v_pu FROM {view} WHERE start = ? AND network = ? ORDER BY bus", start, feeder)
                assert traces(page, stage)["buses"]["marker"]["color"] == pytest.approx(stored, abs=1e-4)
                assert page.locator(f'[data-chart="{stage}"] .textpoint').count() == 33
        planned = column(
            """SELECT avg(price) FROM prices_lookahead WHERE start = ? AND network = 'transmission'
            GROUP BY window_start ORDER BY window_start""",
            start,
        )
        assert traces(page, "planPrice")["Mean transmission price"]["y"] == pytest.approx(planned, abs=1e-3)

        plot = page.locator('[data-chart="bought"] .nsewdrag')
        size = plot.bounding_box()
        plot.hover(position={"x": size["width"] * (count - 0.5) / count, "y": 40}, force=True)
        page.wait_for_selector(f'[data-chart="bought"] .hoverlayer :text("{demo.end - QUARTER:%Y, %H:%M}")')
        page.mouse.down()
        page.mouse.up()
        page.wait_for_selector(f'.state:has-text("{demo.end - QUARTER:%H:%M}")')

        box = plot.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 40, steps=3)
        page.mouse.up()
        shown = "(([from, to]) => to - from)(document.querySelector('[data-chart=prices]').layout.xaxis.range)"
        page.wait_for_function(f"Math.round({shown}) == {count // 4}")  # zooming one chart zooms them all

        page.set_viewport_size({"width": 380, "height": 800})
        page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
        page.wait_for_selector(IDLE)


@pytest.mark.slow
def test_it_opens_with_what_went_wrong(ingested_market, cli):
    folder = clear(ingested_market("overload"))
    assert cli("report", folder).status == 0
    answer, _, rest = words(folder / "report.html").partition("Flexibility and prices")
    for said in ("is not secure", "412.50 EUR", "131.25 EUR", "1.00 MWh of load shed", "branch 1-2", "4 bids rejected"):
        assert said in answer
    assert "Violations cured 1 of 2 none left, 1 forced shedding" in answer
    assert "Mill 120.00 0.00 120.00 1.500 80.00" in rest
    assert "nowhere Depot bus 9 is not in feeder" in rest


@pytest.mark.slow
def test_labels_are_compared_on_the_intervals_that_they_share(ingested_market):
    folder = clear(clear(ingested_market("ramp"), intervals=4), intervals=3, look_ahead=1)
    text = words(write_report(folder))
    assert "Over the 3 intervals that all of them have" in text
    assert "live 4 1,037.50 0.00 1,037.50 0.00 0 0 embedded-1 3 1,075.00 0.00 26,075.00 25,037.50 2.50 1" in text
    text = words(write_report(folder, start="2026-03-02T10:15", end="2026-03-02T10:45", labels=["embedded-1"]))
    assert "Not secure in 1 of 2 intervals" in text
    assert "side by side" not in text


@pytest.mark.slow
def test_the_repeated_hour_and_a_gap_keep_their_places(ingested_market):
    first = datetime(2026, 10, 25, 0, tzinfo=UTC)
    folder = configured(ingested_market("ramp"), timezone="Europe/Berlin", interval_minutes=60)
    stretch_ramp(folder, first, 9, 4 * QUARTER, loads=[80] * 9)
    report = write_report(clear(clear(folder, first, 2), first + 32 * QUARTER))
    day = "Sun 25 Oct 2026"
    assert data(report)[0]["when"] == [f"{day}, 02:00 CEST", f"{day}, 02:00 CET", None, f"{day}, 09:00"]
    assert "No results from 25 Oct 2026, 03:00 to 25 Oct 2026, 09:00." in words(report)


@pytest.mark.slow
def test_a_large_report_keeps_the_drawings_of_the_worst_intervals(ingested_market, monkeypatch):
    monkeypatch.setattr(report_page, "BUS_STATES", 4)  # two intervals of the feeder's two buses
    folder = clear(
        stretch_ramp(ingested_market("ramp"), TEN, 5, loads=[80, 80, 80, 300, 80]), intervals=5, look_ahead=1
    )
    slots = data(write_report(folder))[0]["drawings"]["slots"]
    assert (len(slots), 3 in slots) == (2, True)


@pytest.mark.slow
def test_a_market_with_no_feeders_and_no_bids(ingested_market):
    folder = ingested_market("congestion")
    (folder / "market.toml").write_text('[transmission]\ngrid = "transmission.m"\n')
    with opened(write_report(clear(folder))) as page:
        assert "Nothing was bought" in page.text_content('[data-chart="bought"]')


def test_mistakes_are_named(ingested_market, cli):
    folder = ingested_market("congestion")
    assert "Nothing has been cleared" in cli("report", folder).err
    clear(folder)
    for given, message in (
        (("--label", "lve"), "one of: live"),
        (("--from", "2026-04-01"), "results run from 2026-03-02T10:00Z"),
        (("--from", "2026-03-03", "--to", "2026-03-01"), "is empty"),
        (("--out", folder / "market.toml"), "must end in .html"),
    ):
        done = cli("report", folder, *given)
        assert (done.status, message in done.err) == (2, True), done.err
    assert not (folder / "report.html").exists()


@pytest.mark.parametrize("seed", range(10))
def test_a_radial_feeder_is_drawn_with_no_crossing(seed):
    rng = np.random.default_rng(seed)
    edges = [(int(rng.integers(max(0, bus - 2 - seed), bus)), bus, 1.0) for bus in range(1, 80)]
    places = place_buses(range(80), edges, head=0)
    assert len(set(places.values())) == 80
    for (a, b, _), (c, d, _) in itertools.combinations(edges, 2):
        if places[a][0] == places[c][0]:  # both run between the same two columns
            assert (places[a][1] - places[c][1]) * (places[b][1] - places[d][1]) >= 0
