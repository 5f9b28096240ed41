"""Scenario trees, on the ramp market: G1 gives 100 MW at 10, G2 asks 30 and moves 10 MW an interval."""

import numpy as np
import pytest
from support.forecast_markets import SERIES, add_source, clear, loads, open_clearer, rows, write
from support.times import at

from flexclear.models.clearing.clear import clear as clear_window
from flexclear.models.clearing.designs import DESIGNS
from flexclear.tasks.audit.check import check_market

SCENARIOS = f"{SERIES},scenario,probability,issued_at"
BIDS = "bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price"


def load(index, mw, scenario=None, probability=None, issued_at=None):
    return at(index), "transmission", 1, "load", mw, scenario, probability, issued_at


def tree(assembled):
    return [(period.parent, period.scenario, round(period.probability, 6)) for period in assembled.window.periods]


@pytest.mark.slow
def test_hedging_pays_in_a_case_solved_by_hand(ingested_market):
    """Demand is 100 MW, and then 100 or, one time in five, 120. A 10 MW turn-down bid asks 500.

    On the mean, 104 MW, G2 stays at 0: the interval costs 250, and the next 250 or (1000 + 300 + 5000) / 4 = 1575.
    Hedged, G2 runs at 10 MW: it costs 300, and the next 250 or (1000 + 600) / 4 = 400. Expected: 765 against 580.
    """
    folder, cost = ingested_market("ramp"), {}
    write(folder, "bids.csv", BIDS, [("dr", at(0), at(2), "Mill", "town", 2, "dr", "turn_down", 10, 500)])
    for outcome, mw in (("calm", 90), ("peak", 110)):  # and the town's 10 MW
        outlook = [load(0, 90), load(1, 90, "calm", 0.8), load(1, 110, "peak", 0.2)]
        write(folder, "forecasts.csv", SCENARIOS, [*outlook, load(1, mw, issued_at=at(0))])
        for count in (1, 2):
            label = f"{outcome}-{count}"
            clear(open_clearer(folder, label, scenarios=count, look_ahead=2), [at(0), at(1)])
            cost[label] = [
                one for (one,) in rows(folder, "select tso_cost from runs where label = ? order by start", label)
            ]
    by_hand = {"calm-1": [250, 250], "peak-1": [250, 1575], "calm-2": [300, 250], "peak-2": [300, 400]}
    assert cost == {label: pytest.approx(costs, abs=0.01) for label, costs in by_hand.items()}
    assert rows(folder, "select objective from runs where label = 'peak-2' and start = ?", at(0))[0][
        0
    ] == pytest.approx(580)
    plan = """select scenario, probability, round(mw, 4) from dispatch_lookahead
        where label = 'peak-2' and generator = 'G2' and window_start = ? order by start, scenario"""
    assert rows(folder, plan, at(0)) == [(None, 1, 10), ("calm", 0.8, 0), ("peak", 0.2, 20)]


@pytest.mark.slow
@pytest.mark.parametrize(("chance", "g2_mw"), [(0.042, 0), (0.043, 10)])
def test_it_hedges_only_when_the_risk_is_worth_it(ingested_market, chance, g2_mw):
    """A MW of G2 now costs 20 more, and saves 470 in the peak: the threshold is 20 / 470 = 0.04255."""
    folder = ingested_market("ramp")
    write(folder, "bids.csv", BIDS, [("dr", at(0), at(2), "Mill", "town", 2, "dr", "turn_down", 10, 500)])
    write(folder, "forecasts.csv", SCENARIOS, [load(0, 90), load(1, 90), load(1, 110, "peak", chance)])
    window = open_clearer(folder, scenarios=2, look_ahead=2).assemble(at(0)).window
    assert [period.scenario for period in window.periods] == [None, "peak", "central"]
    for model in DESIGNS:
        assert clear_window(window, model=model).binding.dispatch_mw["G2"] == pytest.approx(g2_mw, abs=1e-4)


@pytest.mark.slow
def test_one_scenario_gives_the_deterministic_result(ingested_market):
    """And so do several that are alike. The figures are the ramp market's own."""
    folder, demand = ingested_market("ramp"), list(enumerate([90, 90, 115, 115]))
    for label, count, chances in (("only", 3, {"a": 1}), ("mean", 1, {"a": 1}), ("alike", 2, {"a": 0.3, "b": 0.7})):
        write(folder, "forecasts.csv", SCENARIOS, [load(*row, *one) for row in demand for one in chances.items()])
        clear(open_clearer(folder, label, scenarios=count), map(at, range(4)))
        found = rows(folder, "select tso_cost, objective from runs where label = ? order by start", label)
        assert [cost for cost, _ in found] == pytest.approx([275, 325, 437.5, 437.5], abs=0.01)
        assert found[0][1] == pytest.approx(1475, abs=0.01)


def test_given_scenarios_are_cut_down_and_trim_the_bids(ingested_market):
    folder = ingested_market("ramp")
    given = [("low", 0.1, 2), ("mid", 0.6, 9), ("mid2", 0.3, 10)]
    town = [(at(index), "town", 2, "load", mw, name, p, None) for index in range(3) for name, p, mw in given]
    write(folder, "forecasts.csv", SCENARIOS, town)
    assembled = open_clearer(folder, scenarios=2, look_ahead=3).assemble(at(0))
    assert tree(assembled) == [(None, None, 1), (0, "low", 0.1), (1, "low", 0.1), (0, "mid", 0.9), (3, "mid", 0.9)]
    feeders = [period.feeders[0] for period in assembled.window.periods]
    assert [feeder.load_mw.sum() for feeder in feeders] == pytest.approx([8.6, 2, 2, 9, 9])
    assert [feeder.bids[0].quantity_mw for feeder in feeders] == [5, 2, 2, 5, 5]
    assert not assembled.notes
    assert "put scenarios = 3 in market.toml" in open_clearer(folder, look_ahead=3).assemble(at(0)).notes[0]


@pytest.mark.slow
def test_probabilities_that_do_not_fit_are_never_mended_in_silence(ingested_market):
    folder = ingested_market("ramp")
    town = (at(7), "town", 2, "load", 9, "b", 0.7, None)
    cases = [
        ([("a", None), ("b", None)], [0.5, 0.5], None),
        ([("a", 0.33), ("b", 0.33), ("c", 0.33)], [1 / 3] * 3, None),
        ([("a", 0.1), ("b", 0.3)], [0.25, 0.75], "add up to 0.4"),
        ([("a", 0.2), ("b", None)], [0.5, 0.5], 'no probability for "b"'),
        ([("a", 0), ("b", 0)], [0.5, 0.5], "all have probability 0"),
        ([("a", 0), ("b", 1)], [1], None),
        ([("a", 0.4), ("b", 0.5)], [0.4, 0.6], 'give "b" several probabilities'),
    ]
    given = [load(index, 90 + n, *one) for index, case in enumerate(cases, 1) for n, one in enumerate(case[0])]
    write(folder, "forecasts.csv", SCENARIOS, [load(0, 90), *given, town])
    clearer = open_clearer(folder, scenarios=3, look_ahead=2)
    for index, (_, expected, said) in enumerate(cases):
        assembled = clearer.assemble(at(index))
        assert [period.probability for period in assembled.window.periods[1:]] == pytest.approx(expected)
        if said:
            assert any(said in note for note in assembled.notes), assembled.notes
    assert not any("scenario" in note for note in clearer.assemble(at(0)).notes)

    write(folder, "forecasts.csv", SCENARIOS, [load(0, 90), load(0, 99, "a", 0.1), load(1, 99, "a", 0.1)])
    assert [problem.row for problem in check_market(folder).problems if problem.code == "probabilities"] == [4]


@pytest.mark.slow
def test_drawn_scenarios_are_whole_paths_of_past_errors(ingested_market):
    folder, rng = ingested_market("ramp"), np.random.default_rng(0)
    span = range(-2 * 96, 8)
    errors = dict(zip(span, rng.normal(size=(len(span), 2)).round(3), strict=True))
    places = [("transmission", 1, 90), ("town", 2, 10)]
    write(folder, "forecasts.csv", SERIES, [(at(i), net, bus, "load", mw) for i in span for net, bus, mw in places])
    measured = [(at(i), net, bus, "load", mw + errors[i][n]) for i in span for n, (net, bus, mw) in enumerate(places)]
    write(folder, "actuals.csv", SERIES, measured)
    add_source(folder, "actuals")

    def origins(assembled):
        periods = assembled.window.periods
        drawn = np.array([(p.transmission.load_mw.sum() - 90, p.feeders[0].load_mw.sum() - 10) for p in periods])
        assert not drawn[0].any()
        paths = {i: np.array([errors[i + lead] for lead in (1, 2, 3)]) for i in span[:-3]}
        return [next(i for i in paths if np.allclose(paths[i], path)) for path in drawn[1:].reshape(-1, 3, 2)]

    clearer = open_clearer(folder, scenarios=4)
    drawn = origins(assembled := clearer.assemble(at(0)))
    assert len(set(drawn)) == 4
    assert all(origin + 3 <= -2 and min(origin % 96, -origin % 96) <= 6 for origin in drawn)
    assert sum(period.probability for period in assembled.window.periods if period.offset == 3) == pytest.approx(1)
    assert origins(open_clearer(folder, scenarios=4).assemble(at(0))) == drawn
    assert origins(open_clearer(folder, scenarios=4, scenario_seed=1).assemble(at(0))) != drawn
    assert loads(open_clearer(folder, scenarios=1).assemble(at(0))) == [90] * 4

    first = clearer.assemble(at(span[0]))
    assert loads(first) == [90] * 4
    assert "There are no scenarios" in first.notes[0]
