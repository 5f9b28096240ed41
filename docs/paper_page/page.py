"""The page's text, from the paper's figures and ours."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from textwrap import fill

from jinja2 import Environment, StrictUndefined

from .findings import FINDINGS, HOLDS, SOME_MW, Finding, hours, numbers, verdict
from .measured import Measured
from .published import HOURS, PURCHASES, Published, Run
from .voltage_trial import BUSES, Trial

Cases = Sequence[tuple[Published, Measured]]


def render(cases: Cases) -> str:
    environment = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    template = environment.from_string(Path(__file__).with_name("page.md.jinja").read_text(encoding="utf-8"))
    return template.render(
        cases=cases,
        verdicts=verdict_table(cases),
        reasons=[reasons(number, finding, cases) for number, finding in enumerate(FINDINGS, 1)],
        case_table=case_table,
        hours_table=hours_table,
        trials_table=trials_table,
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in (header, rule, *rows))


def _wrapped(text: str, indent: str = "") -> str:
    return fill(text, 120, subsequent_indent=indent, break_on_hyphens=False)


def verdict_table(cases: Cases) -> str:
    def shown(finding: Finding, paper: Published, ours: Measured) -> str:
        if paper.name not in finding.cases:
            return ""
        found = verdict(finding.test(paper, ours)[0])
        return found if found == HOLDS else f"**{found}**"

    rows = [[f"{n}. {each.claim}", *(shown(each, *case) for case in cases)] for n, each in enumerate(FINDINGS, 1)]
    return _table(["the paper finds", *(f"Case {paper.name}" for paper, _ in cases)], rows, 1 + len(cases))


def reasons(number: int, finding: Finding, cases: Cases) -> str:
    """Why a finding holds or not, with the figures of each case in which it falls short."""
    evidence = {paper.name: finding.test(paper, ours) for paper, ours in cases if paper.name in finding.cases}
    short = {name: text for name, (parts, text) in evidence.items() if verdict(parts) != HOLDS}
    why = [finding.why if len(short) < len(evidence) else "", finding.why_not if short else ""]
    paragraph = _wrapped(" ".join(filter(None, [f"**{number}. {finding.claim}.**", *why])))
    shown = {name: text for name, (_, text) in evidence.items() if finding.quoted or name in short}
    figures = "\n".join(_wrapped(f"- Case {name}: {text}.", "  ") for name, text in shown.items())
    return "\n\n".join(filter(None, [paragraph, figures]))


def hours_table(paper: Published, ours: Measured) -> str:
    """Purchases in MW and the feeder's problems, with the paper's row above ours."""
    rows: list[list[str]] = []

    def add(name: str, published: Iterable[str], measured: Iterable[str]) -> None:
        rows.extend([[name, "paper", *published], ["", "ours", *measured]])

    for buyer, way in PURCHASES:
        both = paper.bought_mw[buyer, way], ours.bought_mw[buyer, way]
        if max(map(max, both)) > SOME_MW:
            add(f"{buyer.upper()} {way.replace('_', '-')}, MW", *([f"{mw:.1f}" for mw in series] for series in both))
    for problem, name in (("congestion", "overloaded branches"), ("voltage", "buses beyond limits")):
        add(name, map(_listed, paper.named(problem)), map(_listed, ours.before["feeder", problem]))
    return _table(["hour", "", *(str(hour + 1) for hour in HOURS)], rows, 2)


def trials_table(trials: Sequence[Trial]) -> str:
    def lowest(trial: Trial, bus: int) -> str:
        return f"{min(trial.before_pu[bus]):.4f}, {min(trial.after_pu[bus]):.4f}"

    header = ["condensers", "lower limit, pu", *(f"bus {bus} too low in" for bus in BUSES)]
    header += [*(f"bus {bus}: lowest before, after" for bus in BUSES), "turn-down, MWh", "shed, MWh"]
    rows = [
        [
            "on" if trial.condensers else "off",
            trial.floor_pu,
            *(hours(trial.too_low[bus]) for bus in BUSES),
            *(lowest(trial, bus) for bus in BUSES),
            f"{trial.turn_down_mwh:.1f}",
            f"{trial.shed_mwh:.1f}",
        ]
        for trial in trials
    ]
    return _table(header, rows, 4)


def _listed(elements: Iterable[str]) -> str:
    """Three or more buses in a row are given as a range."""
    runs: list[list[str]] = []
    for element in sorted(elements, key=numbers):
        if runs and element.isdigit() and int(runs[-1][-1]) + 1 == int(element):
            runs[-1].append(element)
        else:
            runs.append([element])
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def case_table(paper: Published, ours: Measured) -> str:
    def published(run: Run) -> str:
        if run not in paper.total:
            return ""
        return f"{'over ' if None in paper.cost[run] else ''}{paper.total[run]:,}"

    header = ["design", "look-ahead", "the paper's TSO cost", "our TSO cost", "DSOs' cost", "total"]
    rows = [
        [
            *run,
            published(run),
            *(f"{row[column]:,.0f}" for column in ("tso_cost", "dso_cost", "total_cost")),
            *(f"{row[column]:.1f}" for column in ("shed_mwh", "spilled_mwh")),
        ]
        for run, row in ours.totals.iterrows()
    ]
    return _table([*header, "shed, MWh", "spilled, MWh"], rows)
