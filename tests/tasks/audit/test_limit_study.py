"""The feeders' limits, as `check` finds them and as the Data Docs show them."""

import re
from html.parser import HTMLParser
from urllib.parse import unquote

import pandapower as pp
import pytest
from support.scratch import BIDS, FORECASTS, TOWN, bid, forecast, stamp
from support.times import at

from flexclear.cli import execute
from flexclear.tasks.audit import limit_study, survey
from flexclear.tasks.audit.check import check_market

WEAK_TOWN = re.sub(r" 0 0\.001 0 \d+", " 0.8 0.6 0 0", TOWN)  # with no ratings
EXPORT = bid("up", mw=12, bus=4, direction="turn_up")  # branch 2-3 has 7 MVA left for it


class Page(HTMLParser):
    """What a reader sees of a page."""

    def __init__(self, path):
        super().__init__()
        self.markup, self._texts, self.links = path.read_text(encoding="utf-8"), [], []
        self.feed(self.markup)
        self.text = " ".join("".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        self.links += [value for key, value in attributes if (tag, key) == ("a", "href")]

    def handle_data(self, data):
        if self.cdata_elem is None:  # not a script or a style
            self._texts.append(data)


def limits_page(site, feeder="town"):
    (path,) = (site / "validations" / f"Limits of feeder {feeder}").rglob("*.html")
    return Page(path)


def failures(limits):
    return {(row.kind, row.element): (row.value, row.limit) for row in limits.failures.itertuples()}


@pytest.mark.slow
def test_the_overloads_known_by_hand_are_shown_and_stop_nothing(hand_market, tmp_path, capsys):
    folder = hand_market("overload")
    report = check_market(folder)
    (town,) = report.limits
    assert report.ok
    assert failures(town) == {
        ("overload", "branch 1-2"): pytest.approx((20, 10), abs=1e-4),
        ("overload", "branch 1-3"): pytest.approx((8, 5), abs=1e-4),
    }

    assert execute(["check", str(folder), "--html", str(tmp_path / "site")]) == 0
    out = capsys.readouterr().out
    assert "town: 2 branches overloaded, in 1 of 1 interval." in out
    assert "0 errors, 4 rows left out, 2 warnings" in out
    page = limits_page(tmp_path / "site").text
    assert "Status: Failed" in page
    assert "No branch is loaded above its rating" in page
    assert "branch 1-2, in the interval from 2026-03-02T10:00Z: 20 MVA against a rating of 10 MVA (200.0%)." in page
    assert "branch 1-3, in the interval from 2026-03-02T10:00Z: 8 MVA against a rating of 5 MVA (160.0%)." in page


@pytest.mark.slow
def test_a_healthy_feeder_meets_every_expectation(market, tmp_path, capsys):
    market.tables(bids=[BIDS, bid("small")], forecasts=[FORECASTS, forecast(0, 3), forecast(1, 4)])
    assert execute(["check", str(market.folder), "--html", str(tmp_path / "site")]) == 0
    assert "town: within its limits, in 2 intervals." in capsys.readouterr().out
    page = limits_page(tmp_path / "site").text
    assert "Status: Succeeded" in page
    assert re.search(r"Evaluated Expectations ?5 ?Successful Expectations ?5", page)


def test_a_bid_above_what_is_deliverable_fails_and_is_kept(market):
    report = check_market(market.tables(bids=[BIDS, EXPORT]).folder)
    assert failures(report.limits[0]) == {
        ("undeliverable", 'bid "up" of "Mill" (turn_up at bus 4)'): pytest.approx((12, 7), abs=0.01)
    }
    assert (report.ok, report.problems, report.bids["quantity_mw"].tolist()) == (True, (), [12])


@pytest.mark.parametrize(("kind", "mw", "limit_pu"), [("undervoltage", 1.0, 0.9), ("overvoltage", -14.0, 1.1)])
@pytest.mark.slow
def test_the_voltages_are_pandapowers(market, kind, mw, limit_pu):
    market.write("town.m", WEAK_TOWN)
    (town,) = check_market(market.tables(forecasts=[FORECASTS + ",q_mvar", forecast(0, mw, 0, bus=4)]).folder).limits

    net, ohms = pp.create_empty_network(), 20**2 / 100
    pp.create_buses(net, 4, 20, index=[1, 2, 3, 4])
    pp.create_ext_grid(net, 1, vm_pu=1.01)
    pp.create_loads(net, [2, 3, 4], [6, 2, mw], [3, 0, 0])
    pp.create_lines_from_parameters(net, [1, 2, 3], [2, 3, 4], 1, 0.8 * ohms, 0.6 * ohms, 0, 1)
    pp.runpp(net, numba=False)
    v_pu = net.res_bus["vm_pu"]
    outside = v_pu[(v_pu < 0.9) | (v_pu > 1.1)]
    assert 0 < len(outside) < 3
    assert failures(town) == {
        (kind, f"bus {bus}"): pytest.approx((v, limit_pu), abs=1e-7) for bus, v in outside.items()
    }


@pytest.mark.slow
def test_a_collapse_fails_and_leaves_no_limit_looking_met(market, tmp_path, capsys):
    market.write("town.m", WEAK_TOWN)
    market.tables(forecasts=[FORECASTS, forecast(0, 60)])
    assert execute(["check", str(market.folder), "--html", str(tmp_path / "site")]) == 0
    assert "town: the power flow collapses, in 1 of 1 interval." in capsys.readouterr().out
    page = limits_page(tmp_path / "site").text
    assert "Status: Failed" in page
    assert "2026-03-02T10:00Z: no voltage can carry a net demand of 62 MW" in page
    assert "No branch is loaded" not in page


def test_intervals_with_the_same_inputs_are_counted_and_shown_once(market):
    market.tables(forecasts=[FORECASTS, *(forecast(quarter, mw) for quarter, mw in enumerate([3, 30, 30, 3, 25]))])
    (town,) = check_market(market.folder).limits
    assert (town.intervals, town.failing_intervals) == (5, 3)
    assert town.failures[["start", "intervals"]].to_numpy().tolist() == [[at(1), 2], [at(4), 1]]


@pytest.mark.slow
def test_what_was_not_studied_is_said(market, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(limit_study, "MAX_POWER_FLOWS", 2)
    monkeypatch.setattr(survey, "MAX_DELIVERABILITY_STUDIES", 1)
    market.tables(bids=[BIDS, *(bid("up", n, mw, bus=4, direction="turn_up") for n, mw in enumerate([1, 12, 13]))])
    assert execute(["check", str(market.folder), "--html", str(tmp_path / "site")]) == 0
    out, err = capsys.readouterr()
    assert "town: within its limits, in 2 intervals. Its bids were not checked in 1 interval." in out
    assert "limits were not checked from 2026-03-02T10:30Z on" in err
    page = limits_page(tmp_path / "site").text
    assert "In 1 of them deliverable_mw was not worked out" in page
    assert "Those from 2026-03-02T10:30Z on were not studied" in page


def test_with_no_intervals_the_grid_file_stands_in(market, capsys):
    market.write("town.m", TOWN.replace("0.001 0 20", "0.001 0 5"))
    assert execute(["check", str(market.folder)]) == 0
    assert "town: 1 branch overloaded, with the grid file's loads." in capsys.readouterr().out


@pytest.mark.slow
def test_each_feeder_has_its_own_page_and_users_text_stays_text(market, tmp_path):
    names = ["<script>alert(1)</script>", "$x {{x}}", "../a/b", "..?a#b"]
    provider, bid_id = "<img src=x onerror=alert(2)> & $y", "{{row.limit}} ${z} [a](b)"
    feeders = "".join(f"[[feeder]]\nname = '{name}'\ngrid = 'town.m'\npcc_bus = 2\n" for name in names)
    rows = [f"{bid_id}{n},{stamp(0)},{provider},{name},4,battery,turn_up,{12 + n},10" for n, name in enumerate(names)]
    market.write("bids.csv", BIDS, *rows)
    market.configure('bids = "bids.csv"', feeder=feeders)
    site = tmp_path / "out" / "site"
    report = check_market(market.folder, html=site)

    outcomes = [(limits.feeder, limits.failures["value"].tolist()) for limits in report.limits]
    assert outcomes == [("town", []), *((name, [12 + n]) for n, name in enumerate(names))]
    assert outcomes == [(one.feeder, one.failures["value"].tolist()) for one in check_market(market.folder).limits]
    assert list(site.parent.iterdir()) == [site]
    for number, (name, shown) in enumerate(
        zip(names, ["_script_alert_1___script_", "_x __x__", "___a_b", "___a_b 2"], strict=True)
    ):
        page = limits_page(site, shown)
        assert f'feeder "{name}" with its forecast' in page.text
        assert f'bid "{bid_id}{number}" of "{provider}" (turn_up at bus 4)' in page.text
        assert f"{12 + number} MW against a deliverable_mw of" in page.text
    for path in site.rglob("*.html"):
        page = Page(path)
        assert "<script>alert" not in page.markup and "<img src=x" not in page.markup
        for link in page.links:
            assert not link.endswith(".html") or "://" in link or (path.parent / unquote(link)).exists()
