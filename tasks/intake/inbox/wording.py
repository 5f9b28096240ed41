"""From the verdicts on a file's rows to the lines of its receipt."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import LONG_AGO, instant
from flexclear.data_lake.schemas.receipts import ReceiptLine
from flexclear.data_lake.store.snapshot import records
from flexclear.data_lake.times import show_time
from flexclear.tasks.intake.inbox.market_rules import WITHOUT_EFFECT

_FAULTS_LISTED = 200
# The operator's hints, which list the market's networks or a grid's buses.
_OF_THE_GRID = re.compile(
    r' \(its (nearest )?buses (?:"[^"]*"|[^)"])*\)|(?<= is not in )market\.toml\.( Its networks| Did you).*'
)
# The names in a rule of the operator's own may be those of other providers, or of their plants.
_NAMES_IN_A_RULE = re.compile(
    r"(The market expects (?!kind |direction )\w+ to (?:not )?)(?:be in set \(value_set|match regex \(regex) = .*\)\.",
    re.DOTALL,
)
# How the readers point to a setting in market.toml.
_NEEDS_A_SETTING = re.compile(r"\b(?:the|its|file's) source\b|`columns`")


def refusal_lines(problems: Sequence[Problem]) -> tuple[ReceiptLine, ...]:
    return tuple(
        ReceiptLine(_row(one), None, False, f"{_sentence(one.message)} Nothing was taken from the file.", one.code)
        for one in problems[:_FAULTS_LISTED]
    )


def row_lines(rows: pd.DataFrame, warnings: Sequence[Problem], timezone: str) -> tuple[ReceiptLine, ...]:
    """One for each row of the file. A document's bid has more where its intervals fare differently."""
    verdicts: dict[tuple[int | None, str | None], dict[tuple[bool, str, str], list[int]]] = defaultdict(dict)
    told = rows.reindex(columns=["row", "bid_id", "start", "reason", "note", "code"])
    for one in records(told.sort_values(["row", "start"], kind="stable")):
        accepted = one.reason is None and one.code not in WITHOUT_EFFECT
        verdict = accepted, _sentence(one.reason or one.note or ""), one.code or ""
        verdicts[one.row, one.bid_id].setdefault(verdict, []).append(one.start)
    lines = []
    for (row, bid_id), own in verdicts.items():
        for (accepted, reason, code), starts in own.items():
            where = _intervals(starts, timezone) if len(own) > 1 and starts[0] > LONG_AGO else ""
            lines.append(ReceiptLine(row, bid_id, accepted, f"{where}{reason or 'Accepted.' * bool(where)}", code))
    lines = lines or [ReceiptLine(None, None, True, "The file has no rows.")]

    positions = {line.row: position for position, line in enumerate(lines)}
    for warning in warnings:
        line = lines[position := positions.get(warning.row, 0)]
        lines[position] = replace(line, reason=f"{line.reason} {_sentence(warning.message)}".lstrip())
    return tuple(lines)


def _intervals(starts: list[int], timezone: str) -> str:
    more = f" and {len(starts) - 1:,} more intervals" if len(starts) > 1 else ""
    return f"For {show_time(instant(starts[0]), timezone)}{more}: "


def _sentence(reason: str) -> str:
    """As a provider may read it: the reasons are written for the operator."""
    reason = _OF_THE_GRID.sub(lambda found: "this market." if found[2] else "", reason)
    reason = _NAMES_IN_A_RULE.sub(r"\1be one of those that the operator has listed.", reason)
    return f"{reason} Only the operator can change that setting." if _NEEDS_A_SETTING.search(reason) else reason


def _row(problem: Problem) -> int | None:
    return None if problem.row is None else int(problem.row)
