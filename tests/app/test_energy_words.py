"""What `explain`, `compare`, the report and the statements say of energy limits and compensation, on hand markets."""

import io
from datetime import timedelta

import pandas as pd
import pytest
from support.cleared import clear, configured, rewrite
from support.long_markets import column
from support.report_text import data, words
from support.times import TEN

import flexclear
from flexclear.comparison import print_comparison, tabulate
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.report import write_report
from flexclear.tasks.results.settlement_rows import raised_bill
from flexclear.tasks.run.options import run_options
from flexclear.terminal.summary import print_interval, print_span

pytestmark = pytest.mark.slow
HOUR = timedelta(hours=1)


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_a_battery_is_held_back_for_the_peak(ingested_market, cli, capsys):
    folder = clear(ingested_market("known_answers/battery"), TEN, 4)
    said = cli("explain", folder, "--bid", "give").out
    held = 'Held back for a later interval: resource "cell" has 3 MWh of turn_down left, and the plan uses all of it by'
    assert f"{held} 2026-03-02T14:00Z." in said
    assert 'Held back by its energy limit: resource "cell" has no turn_down left.' in said
    assert "cannot tell" not in said

    report = write_report(folder)
    assert "cell Depot 6.000 0.000 0.000 6.000 1 1" in words(report)
    assert [one["name"] for one in data(report)[0]["levels"]] == ["Depot: cell"]

    # Alone, the DSO would pay 420 where it now pays 1,280.
    print_span(run_options(folder, live=True), TEN, TEN + 3 * HOUR, 0)
    printed = capsys.readouterr()
    assert "Depot cell 0.000 6.000" in lines(printed.out)
    (warning,) = (line for line in lines(printed.err) if "raised the bill" in line)
    assert 'DSO "town" by 860.00 EUR, in 1 interval. With compensate_dso = true' in warning

    clear(folder, TEN, 4, look_ahead=1)
    comparison = tabulate(Lake(folder), load_settings(folder), ["embedded-1", "live"], TEN, TEN + 3 * HOUR)
    gain = (12_410 + 1_220 + 3 * 10_000) - (12_480 + 1_280)
    assert list(comparison.to_frame()["look_ahead_gain"]) == pytest.approx([0, gain], abs=1)
    print_comparison(comparison)
    assert f"embedded 4 {comparison.gains['live']:,.2f} 6.000 0.000" in lines(capsys.readouterr().out)


def test_a_battery_is_charged_for_the_peak(hand_market, cli):
    said = cli(
        "explain", clear(hand_market("known_answers/recharge"), TEN, 2), "--bid", "take", "--at", TEN.isoformat()
    ).out
    assert "The DSO bought 2.5 MW. It makes room for a later interval" in " ".join(lines(said))
    assert 'all the turn_down of resource "cell" by 2026-03-02T12:00Z' in said


def test_compensation_is_paid_once_and_is_on_both_statements(ingested_market):
    """At 600 the TSO takes the battery's 3 spare MWh even so, and pays the 860 that the mill then costs the DSO."""
    folder = configured(ingested_market("known_answers/battery"), compensate_dso=True)
    rewrite(folder / "generators.csv", "11:00Z,60", "11:00Z,600")
    market = flexclear.open(clear(folder, TEN, 4))
    assert column(folder, "select compensation from exchanges order by start") == pytest.approx([0, 860, 0, 0], abs=0.1)
    assert column(folder, "select notes from runs where notes like '%raised%'") == []
    paid = market.settle(TEN, TEN + 4 * HOUR).query("item == 'compensation'")
    assert dict(zip(paid["party"], map(float, paid["amount"]), strict=True)) == pytest.approx(
        {"tso": -860, "dso:town": 860}, abs=0.1
    )
    assert "town 420.00 1,280.00 +860.00 860.00" in words(write_report(folder))


def test_compare_shows_both_settings(hand_market, cli):
    asked = (
        "compare",
        hand_market("known_answers/tso_provokes_dso"),
        "--from",
        TEN.isoformat(),
        "--to",
        "2026-03-02T10:01Z",
    )
    found = pd.read_csv(io.StringIO(cli(*asked, "--look-ahead", 1, "--compensation", "--csv").out)).set_index("label")
    assert len(found) == 7
    both = found.loc[["embedded-1", "embedded-1-compensated"]]
    assert list(both["compensate_dso"]) == [False, True]
    assert list(both["dso_bill_change"]) == pytest.approx([185.42, 0], abs=2)
    (note,) = column(asked[1], "select notes from runs where label = 'embedded-1'")
    assert f"by {both['dso_bill_change'].iloc[0]:.2f} EUR. With compensate_dso = true" in note


def test_only_the_first_few_raised_bills_of_an_interval_are_printed(ingested_market, capsys, monkeypatch):
    notes = [raised_bill(f"f{number}", 1.0, "EUR") for number in range(7)]
    monkeypatch.setattr("flexclear.tasks.run.interval_clearer.raised_bills", lambda *_: [*notes, "Another note."])
    print_interval(run_options(clear(ingested_market("congestion")), live=True), TEN)
    _cut_short, *shown, more = lines(capsys.readouterr().err)
    assert shown == [f"Warning: {text}" for text in (*notes[:5], "Another note.")]
    assert more == "… and those of 2 more DSOs: see the view exchanges."
