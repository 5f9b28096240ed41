from datetime import UTC, datetime, timedelta

import pytest
from support.scratch import BIDS, FORECASTS, TOWN, bid, forecast, offers, stamp
from support.times import QUARTER, at

from flexclear.cli import execute
from flexclear.data_lake.errors import InputError
from flexclear.tasks.audit import survey
from flexclear.tasks.audit.check import check_market


def codes(report):
    return {problem.code for problem in report.problems}


def test_the_command_groups_the_problems_and_writes_nothing(hand_market, capsys):
    folder = hand_market("overload")
    before = sorted(folder.rglob("*"))
    assert execute(["check", str(folder)]) == 0
    out, err = capsys.readouterr()
    assert sorted(folder.rglob("*")) == before
    assert 'bids.csv, row 4: bus 9 is not in feeder "town" (its buses are 1 to 3). Bid "nowhere" was left out.' in err
    assert "trimmed from 12 to 8 MW" in err
    assert "overload at branch 1-2" in err
    assert "deliverable_mw" in out
    assert "0 errors, 4 rows left out, 2 warnings" in out

    (folder / "market.toml").write_text("look_ahaed = 2")
    assert execute(["check", str(folder)]) == 2
    assert "look_ahead" in capsys.readouterr().err


def test_a_sound_market_has_no_problems_and_shows_what_is_deliverable(market):
    # Branch 2-3 carries 2 MW of its 9 MVA, and the bid at bus 3 can take those 2 MW off it.
    rows = bid("up", mw=12, bus=4, direction="turn_up"), bid("help", mw=2, bus=3), bid("later", 1)
    market.tables(bids=[BIDS, *rows], forecasts=[FORECASTS, forecast(0, 3), forecast(1, 3)])
    report = check_market(market.folder, end="2026-03-02T10:15")
    assert (report.ok, report.problems, list(report.to_frame())[:2]) == (True, (), ["severity", "code"])
    bids = report.bids.set_index("bid_id")
    assert bids["deliverable_mw"].to_dict() == pytest.approx({"up": 9, "help": 2}, abs=0.01)

    market.tables(bids=[BIDS, rows[0]])
    (alone,) = check_market(market.folder).bids.itertuples()
    assert alone.deliverable_mw == pytest.approx(7, abs=0.01)
    assert "2-3" in alone.deliverable_limit


def test_the_likely_slips_are_warned_of(market):
    forecasts = [
        forecast(0, 6000),
        forecast(0, 1, bus=3),
        forecast(1, 1, bus=3),
        forecast(1, 2, bus=3),
        forecast(1, 1, bus=4),
    ]
    market.tables(forecasts=[FORECASTS, *forecasts], bids=[BIDS, bid("kw", mw=500), bid("dear", price=20_000)])
    market.write("town.m", TOWN.replace("0.001 0 20", "0.1 0 0").replace("0.001 0 9", "0.1 0 0"))
    report = check_market(market.folder)
    assert report.ok
    expected = {"kw_as_mw", "no_ratings", "beyond_limits", "series_ends_early", "price_above_lost_load", "conflict"}
    assert codes(report) >= expected
    assert {(p.file, p.row) for p in report.problems if p.code == "kw_as_mw"} == {("forecasts.csv", 2), ("bids.csv", 2)}


@pytest.mark.slow
def test_a_cancellation_of_one_interval_and_a_price_below_the_floor_are_pointed_out(market):
    head = "bid_id,provider,network,bus,kind,direction,quantity_mw,price,start,end,status,issued_at"
    offer = "{},Mill,town,2,other,turn_down,1,{},{},{},{},{}".format
    rows = [offer(name, price, stamp(0), stamp(2), "", stamp(-9)) for name, price in (("part", 1), ("each", -20_000))]
    rows += [
        offer(name, "", stamp(t), "", "cancelled", stamp(-8)) for name, t in (("part", 0), ("each", 0), ("each", 1))
    ]
    market.tables(bids=[head, *rows])
    assert {(p.code, p.row) for p in check_market(market.folder).problems} == {("price_floor", 3), ("stops_short", 4)}


def test_a_bid_that_missed_its_gate_closure_is_pointed_out(market):
    market.tables(bids=[BIDS + ",issued_at", bid("just", 0, 1, 1, stamp(-1)), bid("late", 0, 1, 1, stamp(-0.9))])
    assert [(p.code, p.row) for p in check_market(market.folder).problems] == [("after_gate_closure", 3)]


def expectation(**keys):
    return "[[expectation]]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())


BETWEEN = "'expect_column_values_to_be_between'"


@pytest.mark.slow
def test_a_market_adds_its_own_expectations(market):
    rules = [
        expectation(type=BETWEEN, column="'price'", max_value=500, message="'The price cap is 500'"),
        expectation(type=BETWEEN, column="'quantity_mw'", min_value=2, where="{ kind = 'other' }"),
        expectation(type="'ExpectColumnValuesToBeInSet'", column="'provider'", value_set=["Mill"], on_failure="'warn'"),
    ]
    market.write(
        "bids.csv",
        BIDS,
        bid("cap", price=500),
        bid("over", price=501),
        bid("small", kind="other"),
        bid("new", by="Depot"),
    )
    market.configure('bids = "bids.csv"')
    assert len(offers(market.source().window(at(0), 1))) == 4
    market.configure('bids = "bids.csv"', rest="".join(rules))
    assert set(offers(market.source().window(at(0), 1))) == {"cap", "new"}
    assert market.query("select reason from rejected_bids where row = 3") == [("price is 501. The price cap is 500.",)]
    assert [problem.row for problem in market.ingest().problems if problem.severity == "warning"] == [5]

    market.configure('bids = "bids.csv"', rest=rules[0] + "on_failure = 'stop'")
    with pytest.raises(InputError, match="row 3: price is 501"):
        market.ingest()


def test_an_expectation_that_cannot_work_is_an_error_even_with_no_rows(market):
    rules = [
        expectation(type="'unexpected_rows_expectation'", unexpected_rows_query="'select 1'"),
        expectation(type=BETWEEN, column="'prise'", max_value=1),
        expectation(type=BETWEEN, column="'price'", maximum=1),
        expectation(type=BETWEEN, column="'price'", max_value="'500'"),
        expectation(type=BETWEEN, column="'price'"),
        expectation(type=BETWEEN, column="'price'", min_value=2, max_value=1),
        expectation(type="'expect_column_values_to_match_regex'", column="'bid_id'", regex="'('"),
    ]
    market.configure(rest="".join(rules))
    report = check_market(market.folder)
    assert not report.ok
    assert [problem.message.partition(":")[0] for problem in report.problems] == [
        f"expectation[{n}]" for n in range(1, 8)
    ]
    assert 'Did you mean "price"' in report.problems[1].message


@pytest.mark.slow
def test_data_docs_show_the_failures_and_no_markup_of_the_users(market, tmp_path):
    market.tables(bids=[BIDS, bid("good"), bid("bad", network="<script>alert(1)</script>")])
    site = tmp_path / "site"
    site.mkdir()
    (site / "mine.txt").write_text("kept")
    assert check_market(market.folder, html=site).html == site / "index.html"
    pages = "".join(page.read_text(encoding="utf-8") for page in (site / "validations").rglob("*.html"))
    assert "The network is one of market.toml" in pages
    assert "alert(1)" in pages
    assert "<script>alert(1)" not in pages
    assert (site / "mine.txt").read_text() == "kept"


@pytest.mark.slow
def test_it_shows_how_each_file_was_understood(market, capsys):
    market.write("load.csv", "Date,Hour Ending,Load (kWh)", "2026-03-02,11,3000", "2026-03-02,12,4500")
    market.write("bids.csv", f"{BIDS},issued_at", bid("a", 0, 8, 1, stamp(-9)), bid("a", 0, 2, 1, stamp(-8)))
    sources = 'bids = "bids.csv"\nforecasts = { path = "load.csv", network = "town" }'
    market.configure(sources, top='timezone = "Europe/Berlin"')
    assert execute(["check", str(market.folder)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert (
        'load.csv times periods in "Date" + "Hour Ending" zone Europe/Berlin (market) '
        "first 2026-03-02T10:00+01:00 to 2026-03-02T11:00+01:00 last 2026-03-02T11:00+01:00 to 2026-03-02T12:00+01:00 "
        'unit "Load (kWh)" in kWh total 7.5 MWh'
    ) in shown
    assert 'unit "quantity_mw" in MW total 0.5 MWh' in shown  # of the newer version


@pytest.mark.slow
def test_it_studies_what_lies_ahead_and_what_has_bids(market, monkeypatch):
    soon = (datetime.now(UTC) + timedelta(days=2) - at(0)) // QUARTER
    forecasts = forecast(-9000, 30, stamp(0)), forecast(0, 3, stamp(3)), forecast(soon, 3, stamp(soon + 2))
    bids = bid("old"), bid("newer", 2), bid("next", soon)
    market.tables(forecasts=[f"{FORECASTS},end", *forecasts], bids=[BIDS, *bids])
    report = check_market(market.folder)
    assert (list(report.bids["bid_id"]), report.limits[0].intervals) == (["old", "newer", "next"], 4)
    assert (codes(report), report.notes) == ({"missing_forecast"}, ())  # the overload of long ago is not among them

    monkeypatch.setattr(survey, "MAX_INTERVALS", 98)  # the next bid, the coming day, and one more
    report = check_market(market.folder)
    assert list(report.bids["bid_id"]) == ["newer", "next"]
    assert "up to 2026-03-02T10:00Z were not all studied" in report.notes[0]


@pytest.mark.slow
def test_intervals_far_from_any_change_are_assembled_once_and_reported_as_the_others(market, monkeypatch):
    rows = [bid("all", -500, 7, 10, stamp(900), "", kind="dr"), bid("soon", -500, 1, 20, stamp(330), stamp(120))]
    loads = [forecast(-500, 3, stamp(230)), forecast(230, 4, stamp(900))]
    market.tables(bids=[f"{BIDS},end,issued_at", *rows], forecasts=[f"{FORECASTS},end", *loads])
    window, assembled = survey.WindowSource.window, []
    monkeypatch.setattr(survey.WindowSource, "window", lambda *given: assembled.append(given) or window(*given))
    report = check_market(market.folder, start=at(0), end=at(480))
    assert len(assembled) < 320

    monkeypatch.setattr(survey.Survey, "_assembled", lambda self, start: self.source.window(start, 1))
    each = check_market(market.folder, start=at(0), end=at(480))
    assert report.problems == each.problems and report.bids.equals(each.bids)
    assert report.limits[0].intervals == 480
    counts = report.bids.groupby(["bid_id", "quantity_mw"]).size().to_dict()
    assert counts == {("all", 3): 230, ("all", 4): 250, ("soon", 1): 209}
