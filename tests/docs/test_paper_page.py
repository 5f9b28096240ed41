"""The page's verdicts follow from the figures: the paper's own bear its findings out, and altered ones do not."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def page(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "docs")
    import_module("paper_page.page")
    return import_module("paper_page")


def as_if_measured(page, paper):
    """The paper's own figures, with 10 MWh shed in each infeasible hour and every problem cured."""
    lost_mw = {run: [10.0 * (cost is None) for cost in costs] for run, costs in paper.cost.items()}
    totals = pd.DataFrame({"tso_cost": paper.total, "shed_mwh": {run: sum(mw) for run, mw in lost_mw.items()}})
    totals["lost_load_cost"] = 10_000 * totals["shed_mwh"]
    totals["total_cost"] = totals["tso_cost"] + totals["lost_load_cost"]
    totals[["dso_cost", "spilled_mwh"]] = 0
    before = {  # as in Tables VI to VIII
        ("transmission", "voltage"): [{"107", "112"} if paper.name == "III" else set()] * 6,
        ("transmission", "congestion"): [{paper.branch}] * 6,
        ("feeder", "voltage"): paper.named("voltage"),
        ("feeder", "congestion"): paper.named("congestion"),
    }
    bought = {key: list(mw) for key, mw in paper.bought_mw.items()}
    offered = {way: np.add(bought["tso", way], bought["dso", way]) for way in ("turn_up", "turn_down")}
    alone = {way: bought["dso", way] for way in offered}
    costs = {run: [cost or 0 for cost in costs] for run, costs in paper.cost.items()}
    after = {key: [()] * 6 for key in before}
    low, cured, always = (dict.fromkeys((107, 112), [value] * 6) for value in (0.93, 0.94, True))
    trials = [page.voltage_trial.Trial(False, 0.94, low, cured, always, [True] * 6, 0, 100)] * (paper.name == "III")
    figures = (totals, costs, lost_mw, before, after, bought, offered, alone, bought, [1.0] * 6, trials)
    return page.measured.Measured(*figures)


def verdicts(page, paper, ours):
    findings = (each for each in page.findings.FINDINGS if paper.name in each.cases)
    return {each.test.__name__: page.findings.verdict(each.test(paper, ours)[0]) for each in findings}


def test_the_published_hours_add_up_to_the_published_totals(page):
    for paper in page.published.CASES:
        for run, costs in paper.cost.items():
            assert sum(costs) == paper.total[run] if None not in costs else sum(filter(None, costs)) < paper.total[run]


def test_every_finding_holds_on_the_papers_own_figures(page):
    cases = [(paper, as_if_measured(page, paper)) for paper in page.published.CASES]
    assert {verdict for case in cases for verdict in verdicts(page, *case).values()} == {"holds"}
    text = page.page.render(cases)
    assert "does not hold" not in text
    assert "| exogenous | 1 | over 511,369 | 511,369 | 0 | 811,369 | 30.0 | 0.0 |" in text  # Table V
    assert "| buses beyond limits | paper | 24, 25 | 7, 24, 25 | 7, 23 to 25 | 7, 23 to 25, 32 |" in text  # Table VII


@pytest.mark.parametrize("case", range(3))
def test_no_finding_holds_on_figures_that_say_otherwise(page, case):
    paper = page.published.CASES[case]
    ours = as_if_measured(page, paper)
    swapped = dict(zip(page.published.RUNS, reversed(page.published.RUNS), strict=True))
    contrary = replace(
        ours,
        totals=-ours.totals,
        tso_cost={run: ours.tso_cost[other] for run, other in swapped.items()},
        lost_mw={run: [0.0] * 5 + [1.0] for run in swapped},
        after=ours.before,
        trials=[replace(trial, secure=[False] * 6) for trial in ours.trials],
        bought_mw={key: [0.0] * 6 for key in ours.bought_mw},
    )
    assert "holds" not in verdicts(page, paper, contrary).values()
    assert "**does not hold**" in page.page.render([(paper, contrary)])
