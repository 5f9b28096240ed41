"""Runs `flexclear compare` on a case, and reads the hours behind its totals from the lake."""

import io
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import flexclear
from flexclear.examples import write_example

from .published import HOURS, MULTI, PURCHASES, RUNS, Published, Run
from .voltage_trial import Trial, voltage_trials

Problems = Mapping[tuple[str, str], list[set[str]]]
_KINDS = {"voltage": ("undervoltage", "overvoltage"), "congestion": ("overload",)}
_RESERVE = "G1"
PROBLEMS = [(level, problem) for level in ("transmission", "feeder") for problem in _KINDS]


@dataclass(frozen=True, eq=False)
class Measured:
    """Lists are by hour. Problems and purchases are the embedded model's with look-ahead, as in the paper."""

    totals: pd.DataFrame  # compare's output, by model and look-ahead
    tso_cost: Mapping[Run, list[float]]
    lost_mw: Mapping[Run, list[float]]  # shed or spilled
    before: Problems
    after: Problems
    bought_mw: Mapping[tuple[str, str], list[float]]
    offered_mw: Mapping[str, list[float]]  # in the case's feeder, by direction
    dso_alone_mw: Mapping[str, list[float]]  # what its DSO would buy if the TSO bought nothing
    sequential_mw: Mapping[tuple[str, str], list[float]]  # as bought_mw, where the DSO buys first
    reserve_mw: list[float]
    trials: Sequence[Trial] = ()  # under AC physics, of Case III


def measure(case: Published, folder: Path) -> Measured:
    example = write_example(case.example, folder)
    span = ["--from", example.start.isoformat(), "--to", example.end.isoformat()]
    command = [sys.executable, "-P", "-m", "flexclear", "compare", str(folder), *span, "--csv"]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    totals = pd.read_csv(io.StringIO(output)).set_index(["model", "look_ahead"])
    if totals["time_limit_intervals"].any():
        raise SystemExit(f"Case {case.name} has intervals with no proven optimum, so the page was left as it is.")

    market, starts = flexclear.open(folder), pd.date_range(example.start, example.end, len(HOURS) + 1)[:-1]

    def by_hour(column: str, view: str, run: Run = ("embedded", MULTI), **chosen: str) -> list[float]:
        where = "".join(f" AND {name} = ${name}" for name in chosen)
        sql = f"SELECT start, sum({column}) AS amount FROM {view} WHERE label = $label{where} GROUP BY start"
        found = market.query(sql, {"label": totals["label"][run], **chosen})
        return found.set_index("start")["amount"].reindex(starts, fill_value=0.0).tolist()

    violations = market.query("SELECT * FROM violations WHERE label = ?", [totals["label"]["embedded", MULTI]])

    def elements(stage: str, level: str, problem: str) -> list[set[str]]:
        network = "transmission" if level == "transmission" else case.feeder
        found = violations[(violations["stage"] == stage) & (violations["network"] == network)]
        found = found[found["kind"].isin(_KINDS[problem])]
        return [set(found["element"][found["start"] == start].str.split().str[1]) for start in starts]

    def bought(model: str) -> dict[tuple[str, str], list[float]]:
        run = (model, MULTI)
        return {(who, way): by_hour("mw", "activations", run, buyer=who, direction=way) for who, way in PURCHASES}

    def of_bids(column: str) -> dict[str, list[float]]:
        ways = ("turn_up", "turn_down")
        return {way: by_hour(column, "bid_outcomes", network=case.feeder, direction=way) for way in ways}

    return Measured(
        totals,
        tso_cost={run: by_hour("tso_cost", "runs", run) for run in RUNS},
        lost_mw={run: by_hour("shed_mw + spilled_mw", "runs", run) for run in RUNS},
        before={key: elements("before", *key) for key in PROBLEMS},
        after={key: elements("after", *key) for key in PROBLEMS},
        bought_mw=bought("embedded"),
        offered_mw=of_bids("quantity_mw"),
        dso_alone_mw=of_bids("dso_alone_mw"),
        sequential_mw=bought("sequential"),
        reserve_mw=by_hour("mw", "dispatch", generator=_RESERVE),
        trials=voltage_trials(folder.parent) if case.name == "III" else (),
    )
