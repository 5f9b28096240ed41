"""What becomes of a row that fails: a provider's is left out, and any other stops the run."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.schemas.input_tables import GROUP_COLUMNS, PROVIDERS_TABLES
from flexclear.data_lake.store.snapshot import records
from flexclear.expectations.buses import Networks, with_numbers_and_names
from flexclear.expectations.engine import LISTED_ROWS, Rule, Validator
from flexclear.expectations.idle_bids import UNMATCHED_WITHDRAWAL
from flexclear.expectations.suites import FILL_IN, FORECAST_GAP, suite

# A withdrawal need only say which bid it withdraws.
_FOR_WITHDRAWALS = {"unreadable_row", "missing_bid_id", "missing_start", "missing_provider", "bad_span"}


def judge(
    table: str, frame: pd.DataFrame, networks: Networks, own: Sequence[Rule], validator: Validator
) -> tuple[pd.DataFrame, dict[int, list[Problem]]]:
    """Validates the rows of several files at once, told apart by a column `origin`.

    Returns the rows with `reason` and `code` filled for those left out, and each origin's errors and warnings.
    """
    frame = frame.reset_index(drop=True)
    if "network" in frame:
        spelled = {name.casefold(): name for name in networks}
        written = frame["network"].dropna().unique()
        frame["network"] = frame["network"].map({name: spelled.get(name.casefold(), name) for name in written})
        frame["network"] = frame["network"].astype(object)
    frame = with_numbers_and_names(frame, networks)
    tested, rules = suite(table, frame, networks)
    rules += own
    failures = validator.failures(table, tested, rules)

    unread = frame["fault"].notna().to_numpy()
    withdrawal = frame["quantity_mw"].eq(0).to_numpy() if table == "bids" else np.zeros(len(frame), bool)
    reason, code = np.full(len(frame), None, object), np.full(len(frame), None, object)
    skipped = np.zeros(len(frame), bool)
    problems: dict[int, list[Problem]] = defaultdict(list)
    for rule, rows in zip(rules, failures, strict=True):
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
            listed = records(failing.head(LISTED_ROWS))
            problems[origin] += [Problem(rule.explain(row), row.file, row.row, rule.code, severity) for row in listed]
            if len(failing) > LISTED_ROWS:
                more = f"{len(failing) - LISTED_ROWS:,} more rows fail the same rule: {rule.title}"
                problems[origin].append(Problem(more, listed[0].file, None, rule.code, severity))

    frame = frame.assign(reason=reason, code=code)[~skipped]
    if table == "bids":
        _reject_broken_groups(frame)
    return frame, problems


def _reject_broken_groups(bids: pd.DataFrame) -> None:
    """The faults of a group that no single interval shows. The rest are found as a window is assembled."""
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
        _reject(bids, placed[apart], column, f'its {kind} "{{}}" spans intervals. A group must lie within one.')

        if column != "exclusive_group":
            lost = members[members["start"].isna() | members["provider"].isna() | members["bid_id"].isna()]
            hit = members.set_index(["origin", column]).index.isin(lost.set_index(["origin", column]).index)
            _reject(bids, members[hit], column, f'a bid of its {kind} "{{}}" has no readable id, provider or start.')


def _reject(bids: pd.DataFrame, members: pd.DataFrame, column: str, reason: str) -> None:
    fresh = members.index[bids.loc[members.index, "reason"].isna() & (members["quantity_mw"] != 0)]
    bids.loc[fresh, "reason"] = [reason.format(name) for name in members.loc[fresh, column]]
    bids.loc[fresh, "code"] = "broken_group"


def left_out(reason: str, bid_id: str | None, file: str, row: int | None, code: str) -> Problem:
    subject = "The row" if bid_id is None else f'Bid "{bid_id}"'
    if code == UNMATCHED_WITHDRAWAL:
        return Problem(f'bid "{bid_id}": {reason}', file, row, code, "warning")
    return Problem(f"{reason} {subject} was left out.", file, row, code, "rejected")
