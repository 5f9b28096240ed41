"""What the reader should look at first, gravest first."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from flexclear.data_lake.schemas.table import Row
from flexclear.report.figures import amount, local_time, quantity
from flexclear.report.scope import WITHIN, Scope
from flexclear.terminal.printing import count

NAMED = 3  # elements named in one item


@dataclass(frozen=True)
class Item:
    level: Literal["grave", "warning", "note"]
    text: str
    run: Row | None = None  # the interval to show
    section: str | None = None  # or else where to read more
    network: str | None = None


def attention(scope: Scope, summary: dict[str, Any]) -> list[Item]:
    items = [*_grid(scope, summary), *_money(scope, summary), *_operation(scope)]
    if rejected := summary["rejected_count"]:
        items.append(Item("note", f"{count(rejected, 'bid')} rejected.", section="rejected"))
    if (reality := summary["reality"]) and reality["surprises"]:
        text = f"By the actuals, {count(reality['surprises'], 'interval')} cleared within limits passed one."
        items.append(Item("grave", text, section="predictions"))
    return sorted(items, key=lambda item: ("grave", "warning", "note").index(item.level))


def _grid(scope: Scope, summary: dict[str, Any]) -> Iterator[Item]:
    for key, kind, what in (("shed", "load", "of load shed"), ("spilled", "generation", "of generation spilled")):
        if runs := [run for run in scope.runs if run[f"{key}_mw"] > 0]:
            worst = max(runs, key=lambda run: run[f"{key}_mw"])
            where = scope.rows(
                f"""SELECT network FROM shedding WHERE {WITHIN} AND start = $at AND kind = $kind
                GROUP BY ALL ORDER BY sum(mw) DESC LIMIT 1""",
                at=worst["start"],
                kind=kind,
            )
            cause = f", for {worst['shed_for']}" if worst["shed_for"] else ""
            text = (
                f"{quantity(summary[f'{key}_mwh'])} MWh {what} in {count(len(runs), 'interval')}, "
                f"at most {quantity(worst[f'{key}_mw'])} MW{cause}."
            )
            yield Item("grave", text, worst, network=where[0]["network"] if where else None)
    if left := [row for row in summary["violations"] if row["left"]]:
        names = "; ".join(f"{row['kind']} at {row['element']} of {row['network']}" for row in left[:NAMED])
        more = f"; and {len(left) - NAMED:,} more" if len(left) > NAMED else ""
        text = f"{count(summary['left'], 'violation')} left after clearing: {names}{more}."
        yield Item("grave", text, left[0]["run"], network=left[0]["network"])


def _money(scope: Scope, summary: dict[str, Any]) -> Iterator[Item]:
    if any(row["item"] == "unreconciled" for row in summary["account"]):
        yield Item("grave", "A ledger has an unreconciled line. Do not pay on it yet.", section="payments")
    if len(currencies := sorted({run["currency"] for run in scope.runs})) > 1:
        yield Item("grave", f"The totals add up different currencies: {', '.join(currencies)}. Report on less.")
    dearer = [row for row in summary["bills"] if (row["change"] or 0) >= 0.01]
    if dearer:
        extra = amount(sum(row["change"] for row in dearer))
        whose = f"the bill of the DSO of {dearer[0]['feeder']}" if len(dearer) == 1 else f"{len(dearer)} DSOs' bills"
        yield Item("note", f"The TSO's purchases raised {whose} by {extra} {summary['currency']}.", section="payments")


def _operation(scope: Scope) -> Iterator[Item]:
    for runs, text in (
        ([run for run in scope.runs if run["status"] == "failed"], "cleared by a fallback, after the model failed"),
        ([run for run in scope.runs if run["status"] == "time_limit"], "stopped at the deadline, not proven optimal"),
    ):
        if runs:
            yield Item("warning", f"{count(len(runs), 'interval')} {text}.", runs[0])
    if runs := [run for run in scope.runs if run["degraded"] and run["status"] != "failed"]:
        reason = (runs[0]["degraded_reason"] or "").partition("\n")[0]
        yield Item("warning", f"{count(len(runs), 'interval')} degraded. {reason}", runs[0])
    if runs := [run for run in scope.runs if run["late"]]:
        yield Item("note", f"{count(len(runs), 'interval')} cleared after the fact, and not at the gate closure.")
    if scope.gaps:
        begin, end = (local_time(time, timezone=scope.market.timezone) for time in scope.gaps[0])
        more = f", and in {count(len(scope.gaps) - 1, 'later gap')}" if len(scope.gaps) > 1 else ""
        yield Item("warning", f"No results from {begin} to {end}{more}.")
