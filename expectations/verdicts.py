"""What becomes of a row that fails: a provider's is left out, and any other stops the run."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from operator import itemgetter

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import factorized, with_columns
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.schemas.input_tables import GROUP_COLUMNS, PROVIDERS_TABLES
from flexclear.data_lake.store.snapshot import records
from flexclear.expectations.buses import Networks, with_numbers_and_names
from flexclear.expectations.engine import LISTED_ROWS, Rule, Severity, Validator
from flexclear.expectations.idle_bids import UNMATCHED_WITHDRAWAL
from flexclear.expectations.suites import FILL_IN, FORECAST_GAP, suite

# A withdrawal need only say which bid it withdraws.
_FOR_WITHDRAWALS = {"unreadable_row", "missing_bid_id", "missing_start", "missing_provider", "bad_span"}


_Rank = tuple[bool, int]  # of a rule: whether it is the market's own, and its number


class Findings:
    """One file's errors and warnings. They are the same in whatever batches its rows are judged."""

    def __init__(self) -> None:
        self._rules: dict[_Rank, Rule] = {}
        self._counts: Counter[_Rank] = Counter()
        self._listed: dict[_Rank, list[tuple[int, Problem]]] = defaultdict(list)

    def add(self, rank: _Rank, rule: Rule, severity: Severity, failing: pd.DataFrame) -> None:
        self._rules[rank] = rule
        self._counts[rank] += len(failing)
        first = records(failing.nsmallest(LISTED_ROWS, "position"))
        found = [(row.position, Problem(rule.explain(row), row.file, row.row, rule.code, severity)) for row in first]
        self._listed[rank] = sorted([*self._listed[rank], *found], key=itemgetter(0))[:LISTED_ROWS]

    @property
    def problems(self) -> list[Problem]:
        problems = []
        for rank, rule in sorted(self._rules.items()):
            problems += [problem for _, problem in self._listed[rank]]
            if (more := self._counts[rank] - LISTED_ROWS) > 0:
                message = f"{more:,} more rows fail the same rule: {rule.title}"
                problems.append(Problem(message, problems[-1].file, None, rule.code, problems[-1].severity))
        return problems

    @property
    def errors(self) -> list[Problem]:
        return [problem for problem in self.problems if problem.severity == "error"]


def ready_to_judge(table: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Whole files, told apart by a column `origin`. Each row gains what it needs to be judged apart from the rest."""
    frame = with_columns(frame, position=np.arange(len(frame)))
    frame.index = pd.RangeIndex(len(frame))
    return with_columns(frame, broken_group=_broken_groups(frame)) if table == "bids" else frame


def judge(
    table: str,
    frame: pd.DataFrame,
    networks: Networks,
    own: Sequence[Rule],
    validator: Validator,
    findings: Mapping[int, Findings],
) -> pd.DataFrame:
    """Validates any of the rows of `ready_to_judge`, and adds their errors and warnings to those of their origins.

    Returns the rows with `reason` and `code` filled for those left out.
    """
    frame = with_columns(frame)
    frame.index = pd.RangeIndex(len(frame))
    if "network" in frame:
        spelled = {name.casefold(): name for name in networks}
        codes, written = factorized(frame["network"])
        frame["network"] = np.array([*(spelled.get(name.casefold(), name) for name in written), np.nan], object)[codes]
    frame = with_numbers_and_names(frame, networks)
    tested, rules = suite(table, frame, networks)
    ranks = [(is_own, number) for is_own, some in ((False, rules), (True, own)) for number in range(len(some))]
    rules += own
    failures = validator.failures(table, tested, rules)

    unread = frame["fault"].notna().to_numpy()
    withdrawal = frame["quantity_mw"].eq(0).to_numpy() if table == "bids" else np.zeros(len(frame), bool)
    reason, code = np.full(len(frame), None, object), np.full(len(frame), None, object)
    skipped = np.zeros(len(frame), bool)
    for rank, rule, rows in zip(ranks, rules, failures, strict=True):
        if rule.code != "unreadable_row":
            rows = rows[~unread[rows] & ~skipped[rows]]  # its other cells are empty for that one cause
        if rule.code not in _FOR_WITHDRAWALS:
            rows = rows[~withdrawal[rows]]
        skipped[rows] |= rule.code == FORECAST_GAP
        severity = rule.severity or ("rejected" if table in PROVIDERS_TABLES else "error")
        if not len(rows):
            continue
        if severity == "rejected":
            for at, row in zip(rows, records(tested.iloc[rows]), strict=True):
                text = rule.explain(row)
                reason[at] = f"{reason[at].removesuffix(FILL_IN)} Also, {text}" if reason[at] else text
                code[at] = code[at] or rule.code
            continue
        for origin, failing in tested.iloc[rows].groupby("origin"):
            findings[origin].add(rank, rule, severity, failing)

    if table == "bids":
        broken = frame["broken_group"].notna().to_numpy() & pd.isna(reason)
        reason[broken], code[broken] = frame["broken_group"][broken], "broken_group"
    frame = with_columns(frame, reason=reason, code=code)
    return frame[~skipped] if skipped.any() else frame


def _broken_groups(bids: pd.DataFrame) -> pd.Series:
    """The faults of a group that no single interval shows. The rest are found as a window is assembled."""
    reasons = pd.Series(np.full(len(bids), None), bids.index)
    for column in GROUP_COLUMNS:
        members = bids[bids[column].notna()]
        if members.empty:
            continue
        kind = column.replace("_", " ")
        group = ["origin", "provider", column]
        # One bid to an interval, under different ids, is a group across intervals and not a name used again.
        placed = members.dropna(subset=["start", "provider", "bid_id"])
        together = placed.groupby([*group, "start"])["bid_id"].transform("nunique")
        largest = together.groupby([placed[key] for key in group]).transform("max")
        apart = largest.eq(1) & placed.groupby(group)["bid_id"].transform("nunique").gt(1)
        _reject(reasons, placed[apart], column, f'its {kind} "{{}}" spans intervals. A group must lie within one.')

        if column != "exclusive_group":
            lost = members[members["start"].isna() | members["provider"].isna() | members["bid_id"].isna()]
            hit = members.set_index(["origin", column]).index.isin(lost.set_index(["origin", column]).index)
            _reject(reasons, members[hit], column, f'a bid of its {kind} "{{}}" has no readable id, provider or start.')
    return reasons


def _reject(reasons: pd.Series, members: pd.DataFrame, column: str, reason: str) -> None:
    fresh = members.index[reasons[members.index].isna() & (members["quantity_mw"] != 0)]
    reasons[fresh] = [reason.format(name) for name in members.loc[fresh, column]]


def left_out(reason: str, bid_id: str | None, file: str, row: int | None, code: str) -> Problem:
    subject = "The row" if bid_id is None else f'Bid "{bid_id}"'
    if code == UNMATCHED_WITHDRAWAL:
        return Problem(f'bid "{bid_id}": {reason}', file, row, code, "warning")
    return Problem(f"{reason} {subject} was left out.", file, row, code, "rejected")
