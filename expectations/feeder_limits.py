"""What a feeder is held to: a power flow, its ratings, its voltage limits, and bids that it can deliver.

A failure here is what the market is for. It is shown, and never stops a run or rejects a bid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.tolerances import DELIVERABLE_MW
from flexclear.expectations.engine import Rule, Validator, has_nothing_to_test

# A row holds one element to one limit in one state of a feeder. Its kind says how it would fail:
#   kind           element       value            limit
#   collapse       the feeder    net demand, MW   the same if the power flow has a solution, else NaN
#   overload       a branch      flow, MVA        rating
#   undervoltage   a bus         voltage, pu      minimum
#   overvoltage    a bus         voltage, pu      maximum
#   undeliverable  a bid         quantity, MW     deliverable_mw
# `when` names the state's intervals, in words.
LIMIT_KINDS = ("collapse", "overload", "undervoltage", "overvoltage", "undeliverable")


@dataclass(frozen=True)
class LimitTolerances:
    rating_share: float
    voltage_pu: float


def failing_limits(
    name: str, scope: str, rows: pd.DataFrame, tolerances: LimitTolerances, validator: Validator
) -> pd.DataFrame:
    """The rows that fail. `scope` says, for the Data Docs, which feeder and intervals the rows are of."""
    tested = _worst_first(_with_tested_columns(rows))
    # With nothing to test, as after a collapse, an expectation would show as met.
    rules = [rule for rule in _rules(scope, tolerances) if not has_nothing_to_test(rule, tested)]
    return rows.loc[np.concatenate(validator.failures(name, tested, rules, in_words=True))]


def _with_tested_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """Each is empty in the rows of other kinds. A collapse is a word, because NaN passes every expectation of range."""
    kind, value, limit = rows["kind"], rows["value"], rows["limit"]
    solved = pd.Series(np.where(limit.isna(), "collapsed", "solved"), rows.index, dtype=object)
    return rows.assign(
        ac_power_flow=solved.where(kind == "collapse", None),
        branch_loading_percent=(100 * value / limit).where(kind == "overload"),
        bus_undervoltage_pu=(limit - value).where(kind == "undervoltage"),
        bus_overvoltage_pu=(value - limit).where(kind == "overvoltage"),
        undeliverable_mw=(value - limit).where(kind == "undeliverable"),
    )


def _worst_first(tested: pd.DataFrame) -> pd.DataFrame:
    """Each element's worst row comes before any element's second worst, so that a list cut short names them all."""
    measures = ["branch_loading_percent", "bus_undervoltage_pu", "bus_overvoltage_pu", "undeliverable_mw"]
    excess = np.fmax.reduce(tested[measures].to_numpy(), axis=1)
    tested = tested.iloc[np.argsort(-excess, kind="stable")]
    rank = tested.groupby(["kind", "element"], observed=True, sort=False).cumcount()
    return tested.iloc[np.argsort(rank.to_numpy(), kind="stable")]


def _rules(scope: str, tolerances: LimitTolerances) -> list[Rule]:
    def at_most(kind: str, column: str, most: float, title: str, sentence: str) -> Rule:
        def explain(row: Any) -> str:
            return f"{row.element}, {row.when}: {sentence.format(row=row)}"

        return Rule(kind, "expect_column_values_to_be_between", {"column": column, "max_value": most}, title, explain)

    volts = f"by more than {tolerances.voltage_pu:g} pu."
    return [
        Rule(
            "collapse",
            "expect_column_values_to_be_in_set",
            {"column": "ac_power_flow", "value_set": ["solved"]},
            f"The AC power flow has a solution before any purchase, for {scope}",
            lambda row: (
                f"{row.element}, {row.when}: no voltage can carry a net demand of {row.value:.6g} MW, "
                "so its branches and buses could not be checked."
            ),
        ),
        at_most(
            "overload",
            "branch_loading_percent",
            100 * (1 + tolerances.rating_share),
            f"No branch is loaded above its rating, by more than {tolerances.rating_share:.1%}.",
            "{row.value:.5g} MVA against a rating of {row.limit:.5g} MVA ({row.branch_loading_percent:.1f}%).",
        ),
        at_most(
            "undervoltage",
            "bus_undervoltage_pu",
            tolerances.voltage_pu,
            f"No bus is below its minimum voltage, {volts}",
            "{row.value:.4f} pu against a minimum of {row.limit:g} pu.",
        ),
        at_most(
            "overvoltage",
            "bus_overvoltage_pu",
            tolerances.voltage_pu,
            f"No bus is above its maximum voltage, {volts}",
            "{row.value:.4f} pu against a maximum of {row.limit:g} pu.",
        ),
        at_most(
            "undeliverable",
            "undeliverable_mw",
            DELIVERABLE_MW,
            "No bid, once trimmed to the forecast, offers more than the feeder can deliver (deliverable_mw).",
            "{row.value:.6g} MW against a deliverable_mw of {row.limit:.6g} MW.",
        ),
    ]
