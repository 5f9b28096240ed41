"""What the reader should look at first, gravest first."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from flexclear.data_lake.schemas.table import Row
from flexclear.report.figures import amount, local_time, quantity
from flexclear.report.orders import ORDERS_WITHIN
from flexclear.report.scope import WITHIN, Scope
from flexclear.tasks.results.settlement_rows import TO_COMPENSATE
from flexclear.terminal.limit_words import UNCONFIRMED, limit_name, percent
from flexclear.terminal.printing import count

NAMED = 3  # elements named in one item
_UNSERVED = f"""
SELECT start, kind, cut_off, sum(mw) AS mw, arg_max(network, mw) AS network FROM (
    SELECT start, kind, cut_off IS TRUE AS cut_off, network, sum(mw) AS mw FROM shedding WHERE {WITHIN} GROUP BY ALL
) GROUP BY ALL ORDER BY kind DESC, cut_off, start
"""
_EXPLAINED = f"""
SELECT start FROM violations WHERE {WITHIN} AND stage = 'after' UNION SELECT start FROM shedding WHERE {WITHIN}
"""
_TROUBLED = f"""
SELECT DISTINCT start, provider, response = 'refused' AS refused,
    "current" AND (error IS NOT NULL OR sent_at IS NULL) AS unsent
FROM {ORDERS_WITHIN} WHERE refused OR unsent ORDER BY start, provider
"""


@dataclass(frozen=True)
class Item:
    level: Literal["grave", "warning", "note"]
    text: str
    run: Row | None = None  # the interval to show
    section: str | None = None  # or else where to read more
    network: str | None = None


def attention(scope: Scope, summary: dict[str, Any]) -> list[Item]:
    items = [item for find in (_grid, _security, _money, _orders) for item in find(scope, summary)]
    items += _operation(scope)
    if rejected := summary["rejected_count"]:
        items.append(Item("note", f"{count(rejected, 'bid')} rejected.", section="rejected"))
    if (reality := summary["reality"]) and reality["surprises"]:
        text = f"By the actuals, {count(reality['surprises'], 'interval')} cleared within limits passed one."
        items.append(Item("grave", text, section="predictions"))
    return sorted(items, key=lambda item: ("grave", "warning", "note").index(item.level))


def _grid(scope: Scope, summary: dict[str, Any]) -> Iterator[Item]:
    groups: dict[tuple[str, bool], list[dict[str, Any]]] = defaultdict(list)
    for row in scope.rows(_UNSERVED):
        if run := scope.by_start.get(row["start"]):
            groups[row["kind"], row["cut_off"]].append(row | {"run": run})
    for (kind, cut_off), rows in groups.items():
        worst = max(rows, key=lambda row: row["mw"])
        what = "cut off by an outage" if cut_off else "shed" if kind == "load" else "spilled"
        limits = worst["run"]["shed_for"]
        cause = f", for {scope.names.in_list(limits)}" if limits and not cut_off else ""
        text = (
            f"{quantity(sum(row['mw'] * row['run']['hours'] for row in rows))} MWh of {kind} {what} in "
            f"{count(len(rows), 'interval')}, at most {quantity(worst['mw'])} MW{cause}."
        )
        yield Item("grave", text, worst["run"], network=worst["network"])
    if left := [row for row in summary["violations"] if row["left"]]:
        names = "; ".join(f"{row['kind']} at {_place(row, scope)}" for row in left[:NAMED])
        more = f"; and {len(left) - NAMED:,} more" if len(left) > NAMED else ""
        text = f"{count(summary['left'], 'violation')} left after clearing: {names}{more}."
        yield Item("grave", text, left[0]["run"], network=left[0]["network"])


def _place(limit: Row, scope: Scope) -> str:
    return limit_name(limit | {"element": f"{limit['element']} of {limit['network']}"}, scope.names)


def _security(scope: Scope, summary: dict[str, Any]) -> Iterator[Item]:
    told = {row["start"] for row in scope.rows(_EXPLAINED)}
    if runs := [run for run in scope.runs if not run["secure"] and run["start"] not in told]:
        yield Item("grave", f"{count(len(runs), 'interval')} not secure: {UNCONFIRMED}.", runs[0])
    if (limits := summary["limits"]) and limits["splitting"]:
        text = f"Not secured: {count(len(limits['splitting']), 'outage')} that would split the grid."
        yield Item("note", text, section="limits")
    if not (margins := summary["margins"]):
        return
    if short := [row for row in margins["held"] if row["held"] < row["enough"] * row["checked"]]:
        worst = min(short, key=lambda row: row["held"] / row["checked"] - row["confidence"])
        text = (
            f"The limits of {worst['network']} held in {percent(worst['held'] / worst['checked'])} of "
            f"{count(worst['checked'], 'measured interval')}, where {percent(worst['confidence'])} was asked for."
        )
        more = f" {count(len(short) - 1, 'more network')} fell short too." if len(short) > 1 else ""
        yield Item("warning", text + more, section="margins")
    if margins["gave_way"]:
        text = f"The margin for forecast error gave way at {count(len(margins['gave_way']), 'limit')}."
        yield Item("warning", text, section="margins")


def _money(scope: Scope, summary: dict[str, Any]) -> Iterator[Item]:
    if any(row["item"] == "unreconciled" for row in summary["account"]):
        yield Item("grave", "A ledger has an unreconciled line. Do not pay on it yet.", section="payments")
    if len(currencies := sorted({run["currency"] for run in scope.runs})) > 1:
        yield Item("grave", f"The totals add up different currencies: {', '.join(currencies)}. Report on less.")
    dearer = [row for row in summary["bills"] if (row["change"] or 0) - row["compensation"] >= 0.01]
    if dearer:
        extra = amount(sum(row["change"] - row["compensation"] for row in dearer))
        whose = f"the bill of the DSO of {dearer[0]['feeder']}" if len(dearer) == 1 else f"{len(dearer)} DSOs' bills"
        text = f"The TSO's purchases raised {whose} by {extra} {summary['currency']}."
        yield Item("note", text if summary["compensated"] else f"{text} {TO_COMPENSATE}", section="payments")


def _orders(scope: Scope, summary: dict[str, Any]) -> Iterator[Item]:
    troubled = scope.rows(_TROUBLED)
    for key, what in (("unsent", "could not be sent"), ("refused", "refused, in whole or in part")):
        if orders := list(dict.fromkeys((row["start"], row["provider"]) for row in troubled if row[key])):
            names = list(dict.fromkeys(provider for _, provider in orders))
            whose = ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED:,} more" if len(names) > NAMED else "")
            text = f"{count(len(orders), 'order')} {what}: {whose}."
            yield Item("grave" if key == "unsent" else "warning", text, scope.by_start.get(orders[-1][0]))
    if short := [row for row in summary["delivery"] if row["short"] > 0]:
        text = (
            f"{count(len(short), 'provider')} delivered {quantity(sum(row['short'] for row in short))} MWh too little."
        )
        yield Item("warning", text, section="delivery")


def _operation(scope: Scope) -> Iterator[Item]:
    if runs := [run for run in scope.runs if run["provisional"]]:
        text = (
            f"{count(len(runs), 'interval')} provisional: cleared before the gate closure, with no order sent. "
            "The figures here will change when that is cleared again."
        )
        yield Item("warning", text, runs[0])
    for runs, text in (
        ([run for run in scope.runs if run["status"] == "failed"], "cleared by a fallback, after the model failed"),
        ([run for run in scope.runs if run["status"] == "time_limit"], "not proven optimal"),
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
