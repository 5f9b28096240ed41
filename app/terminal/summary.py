"""What an operator is told after clearing. It speaks from the stored results."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime

from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.schemas.names import MarketNames
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.times import show_time
from flexclear.models.tolerances import HALF_A_CENT
from flexclear.tasks.results.settlement_rows import RAISED_BILL, raised_bill
from flexclear.tasks.run.finality import is_provisional
from flexclear.tasks.run.options import LIVE, RunOptions
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.terminal import printing
from flexclear.terminal.limit_words import (
    COLLAPSES,
    OVERLOADS,
    UNCONFIRMED,
    bus_label,
    bus_names,
    checked_linearly,
    limit_name,
    percent,
    unit_of,
)
from flexclear.terminal.printing import count, print_table, say, warn

ROWS = 12  # of each table; the lake has the rest
WARNINGS = 5
NAMED = 3  # elements in one sentence
_ALL_WITHIN = "Nothing was beyond its limits."
_LOSSES = {"load": "is shed", "generation": "is spilled"}
_OUTAGES = f"""SELECT bool_or(splits) AS splits, bool_or(collapses) AS collapses, bool_or({OVERLOADS}) AS overloads
FROM (SELECT *, {COLLAPSES} AS collapses FROM outages WHERE {{}}) JOIN runs USING (label, start) GROUP BY outage"""
_RAISED = f"""SELECT feeder, sum(dso_cost - dso_alone_cost) AS rise, count(*) AS intervals
FROM exchanges JOIN (SELECT label, start FROM runs WHERE compensate_dso IS NOT TRUE AND model != 'common')
    USING (label, start)
WHERE {{}} AND dso_cost > dso_alone_cost + {HALF_A_CENT} GROUP BY feeder ORDER BY rise DESC, feeder"""
_AGAIN = {
    "provisional": "in place of a provisional result",
    "refusal": "cleared again after a refusal",
    "earlier_interval": "cleared again after the interval before it",
    "energy": "cleared again to keep within an energy limit",
}


def print_interval(options: RunOptions, start: datetime) -> bool:
    """What was beyond its limits, who bought what, the cost, and the verdict. False if the model failed."""
    history = LabelHistory(Lake(options.folder), options.label)
    run = history.run(start)
    assert run is not None
    when, currency = show_time(start, options.settings.timezone), run["currency"]
    say(
        f"{options.settings.name}, {when} ({run['model']}, look-ahead {run['look_ahead']}, label {run['label']})",
        "bold",
    )

    violations = history.rows("violations", start)
    _print_limits(violations, run["physics"], bus_names(history.lake))
    hours = run["interval_minutes"] / 60
    bought = [
        (
            *(row["buyer"].upper(), row["provider"], row["bid_id"], row["network"], bus_label(row), row["direction"]),
            *(f"{row['mw']:,.3f}", f"{row['price']:,.2f}", f"{row['mw'] * row['price'] * hours:,.2f}"),
        )
        for row in sorted(history.rows("activations", start), key=lambda row: (row["buyer"] != "tso", -row["mw"]))
    ]
    columns = ("buyer", "provider", "bid", "network", "bus", "direction", "MW", f"{currency}/MWh", f"cost, {currency}")
    _print_some("Bought", columns, bought, "activations", "No flexibility was bought.")
    shedding = history.rows("shedding", start)
    for title, cut_off in (("Shed", False), ("Cut off by an outage", True)):
        chosen = (row for row in shedding if bool(row["cut_off"]) == cut_off)
        lost = [(row["network"], bus_label(row), row["kind"], f"{row['mw']:,.3f}") for row in chosen]
        _print_some(title, ("network", "bus", "kind", "MW"), lost, "shedding", None)
    _print_levels(history.rows("energy_levels", start))
    if run["label"] == LIVE and options.settings.providers:
        _print_orders(history.lake, start)

    say()
    say(_costs(run["tso_cost"], run["dso_cost"], currency, options.settings))
    _print_compensation(sum(row["compensation"] or 0 for row in history.rows("exchanges", start)), currency)
    _print_margin_cost([run], currency)
    flows = [row for row in history.rows("flows", start) if row["network"] == TRANSMISSION]
    if lost_mw := round(sum(row["loss_mw"] or 0 for row in flows), 3):
        say(f"Losses in transmission: {lost_mw:,.3f} MW.")
    say(f"The grid is {'secure' if run['secure'] else 'NOT secure'}. {_how_solved(run)}", "bold")
    if run["physics"] == "linear" or (run["physics"] is None and history.rows("dispatch", start)):
        say(checked_linearly(1, 1))
    if history.rows("outages", start):
        outages = history.lake.arrow(_OUTAGES.format("label = ? AND start = ?"), [options.label, start])
        _print_outages(outages.to_pylist())
    if is_provisional(history, run):
        gate = show_time(start - options.settings.gate_closure, options.settings.timezone)
        say(f"This result is provisional: bids can come until the gate closes at {gate}.", "bold")
        say("A run after that clears the interval again, and no order is sent before.")
    texts = warnings_of(history, run)
    hidden = set([text for text in texts if text.startswith(RAISED_BILL)][WARNINGS:])
    for text in texts:
        if text not in hidden:
            warn(text)
    _note_more_bills(len(hidden))
    return run["status"] != "failed"


def one_line(run: Row, timezone: str, *, transmission: bool = True, again_because: str | None = None) -> str:
    verdict = "secure" if run["secure"] else "NOT secure"
    flags = {"degraded": "degraded", "late": "after the fact", "provisional": "provisional"}
    marks = [words for flag, words in flags.items() if run[flag]]
    marks += [_AGAIN[again_because]] if again_because else []
    above = f"TSO {run['tso_cost']:,.2f}, " if transmission else ""
    costs = f"{above}DSOs {run['dso_cost']:,.2f} {run['currency']}"
    return "  ".join([show_time(run["start"], timezone), run["status"], verdict, costs, *marks])


def warnings_of(history: LabelHistory, run: Row) -> list[str]:
    texts = []
    if not run["secure"]:
        texts.append(f"The interval is not secure: {why_insecure(history, run)}.")
    if run["status"] == "time_limit":
        texts.append(f"No optimum was proven. {_how_solved(run)}")
    texts += [f"Degraded: {reason}" for reason in (run["degraded_reason"] or "").splitlines()]
    return texts + _notes(run)


def _notes(run: Row) -> list[str]:
    return str(run["notes"] or "").splitlines()


def print_span(options: RunOptions, first: datetime, last: datetime, kept: int) -> bool:
    """The same for many intervals. False if the model failed in any."""
    settings, lake = options.settings, Lake(options.folder)
    zone, currency = settings.timezone, settings.currency

    def ask(sql: str) -> list[Row]:
        chosen = "label = $label AND start BETWEEN $first AND $last"
        return lake.arrow(sql.format(chosen), {"label": options.label, "first": first, "last": last}).to_pylist()

    runs = ask("SELECT * FROM runs WHERE {} ORDER BY start")
    span = f"{show_time(first, zone)} to {show_time(last + settings.interval, zone)}"
    say(f"{settings.name}, {span} ({settings.model}, look-ahead {settings.look_ahead}, label {options.label})", "bold")

    limits = ask(
        """SELECT network, if(outage IS NULL, kind, kind || ' after an outage') AS problem, count(DISTINCT element),
        mode({{'element': element, 'outage': outage}} ORDER BY stage, element, outage) AS commonest,
        count(DISTINCT start) FILTER (stage = 'before') AS before,
        count(DISTINCT start) FILTER (stage = 'after') AS after
        FROM violations WHERE {} GROUP BY ALL ORDER BY after DESC, before DESC, network, problem"""
    )
    names = bus_names(lake)
    for row in limits:
        row["commonest"] = limit_name(row | row["commonest"], names)
    columns: tuple[str, ...] = ("network", "problem", "elements", "most often", "intervals before", "intervals after")
    _print_some("Beyond their limits", columns, [tuple(row.values()) for row in limits], "violations", _ALL_WITHIN)
    bought = ask(
        """SELECT upper(buyer), network, direction, count(DISTINCT start),
        printf('%,.3f', sum(mw * interval_minutes / 60)), printf('%,.2f', sum(mw * price * interval_minutes / 60))
        FROM activations JOIN runs USING (label, start) WHERE {} GROUP BY ALL ORDER BY 1 DESC, sum(mw) DESC, 2, 3"""
    )
    columns = ("buyer", "network", "direction", "intervals", "MWh", f"cost, {currency}")
    _print_some("Bought", columns, [tuple(row.values()) for row in bought], "activations", "No flexibility was bought.")
    history = LabelHistory(lake, options.label)
    _print_levels(history.rows("energy_levels", last))

    tso, dso = (sum(run[name] for run in runs) for name in ("tso_cost", "dso_cost"))
    lost = ask("SELECT cut_off IS TRUE, sum(mw) FROM shedding WHERE {} AND kind = 'load' GROUP BY 1 ORDER BY 1")
    statuses = Counter(run["status"] for run in runs)
    say()
    say(_costs(tso, dso, currency, settings))
    _print_compensation(ask("SELECT sum(compensation) AS paid FROM exchanges WHERE {}")[0]["paid"] or 0, currency)
    _print_margin_cost(runs, currency)
    [losses] = ask("SELECT sum(loss_mw) AS mw FROM flows WHERE {} AND network = 'transmission'")
    if round(losses["mw"] or 0, 3):
        say(f"Losses in transmission: {losses['mw'] * settings.hours:,.3f} MWh.")
    for cut_off, mw in (row.values() for row in lost):
        say(f"Load {'cut off by an outage' if cut_off else 'shed'}: {mw * settings.hours:,.3f} MWh.")
    say(
        f"{sum(run['secure'] for run in runs):,} of {count(len(runs), 'interval')} secure; "
        + ", ".join(f"{number:,} {status}" for status, number in statuses.most_common())
        + (f"; {kept:,} already cleared, and kept." if kept else "."),
        "bold",
    )
    dispatched = {row["start"] for row in ask("SELECT DISTINCT start FROM dispatch WHERE {}")}
    if linear := sum(run["physics"] == "linear" or (not run["physics"] and run["start"] in dispatched) for run in runs):
        say(checked_linearly(linear, len(runs)))
    _print_outages(ask(_OUTAGES))
    if early := sum(bool(run["provisional"]) for run in runs):
        say(f"{count(early, 'interval')} provisional: each is cleared again once its gate has closed.", "bold")
    for run in runs:  # these are added up instead
        run["notes"] = "\n".join(text for text in _notes(run) if not text.startswith(RAISED_BILL))
    _warn_of_span(runs, history, zone)
    raised = ask(_RAISED)
    for row in raised[:WARNINGS]:
        warn(raised_bill(row["feeder"], row["rise"], currency, f", in {count(row['intervals'], 'interval')}"))
    _note_more_bills(len(raised) - WARNINGS)
    return not statuses["failed"]


def _note_more_bills(more: int) -> None:
    if more > 0:
        printing.note(f"  … and those of {count(more, 'more DSO')}: see the view exchanges.")


def _warn_of_span(runs: list[Row], history: LabelHistory, timezone: str) -> None:
    """The first few of each sort, so that notes cannot crowd out an insecure interval."""
    # What every interval notes, such as the outages that split the grid, is said once.
    common = [text for text in _notes(runs[0]) if all(text in _notes(run) for run in runs)] if len(runs) > 1 else []
    for text in common:
        warn(f"In every interval: {text}")
    sorts = {
        "failed or degraded": [run for run in runs if run["degraded"] or run["status"] != "optimal"],
        "not secure": [run for run in runs if not run["secure"]],
        "with notes": [run for run in runs if set(_notes(run)).difference(common)],
    }
    told: set[datetime] = set()
    for sort, found in sorts.items():
        fresh = [run for run in found if run["start"] not in told]
        for run in fresh[:WARNINGS]:
            told.add(run["start"])
            for text in warnings_of(history, run):
                if text not in common:
                    warn(f"{show_time(run['start'], timezone)}: {text}")
        if len(fresh) > WARNINGS:
            printing.note(f"  … and {count(len(fresh) - WARNINGS, 'more interval')} {sort}: see the view runs.")


def _costs(tso: float, dso: float, currency: str, settings: Settings) -> str:
    above = f"TSO {tso:,.2f} {currency} (generation and flexibility), " if settings.transmission else ""
    return f"Cost: {above}DSOs {dso:,.2f} {currency}."


def _print_levels(levels: list[Row]) -> None:
    rows = [(r["provider"], r["resource"], f"{r['turn_down_mwh']:,.3f}", f"{r['turn_up_mwh']:,.3f}") for r in levels]
    _print_some("Energy left", ("provider", "resource", "turn_down, MWh", "turn_up, MWh"), rows, "energy_levels", None)


def _print_compensation(paid: float, currency: str) -> None:
    if paid > HALF_A_CENT:
        say(f"The TSO also pays the DSOs {paid:,.2f} {currency}, for the rise in their bills.")


def _print_margin_cost(runs: list[Row], currency: str) -> None:
    if not (costed := [run for run in runs if run["confidence"] and run["margin_cost"] is not None]):
        return
    asked = " and ".join(map(percent, sorted({run["confidence"] for run in costed})))
    cost = round(sum(run["margin_cost"] for run in costed), 2) + 0.0
    some = f", in the {count(len(costed), 'interval')} that had any" if len(costed) < len(runs) else ""
    say(f"Of that, the margins for {asked} confidence cost {cost:,.2f} {currency}{some}.")
    say("That is given where the generators stood. For the whole cost, compare backfills with and without confidence.")


def _print_outages(outages: list[Row]) -> None:
    """One row for each outage. Its `overloads` is None if no rated branch would carry anything."""
    fates = Counter(
        "splits" if row["splits"] else "collapses" if row["collapses"] else row["overloads"] for row in outages
    )
    parts = {
        "secured": fates[False],
        "would overload a branch": fates[True],
        "would leave no AC power flow": fates["collapses"],
        "with no rated flow to check": fates[None],
        "would split the grid": fates["splits"],
    }
    if outages:
        say(f"Outages: {'; '.join(f'{number:,} {what}' for what, number in parts.items() if number)}.")


def _print_orders(lake: Lake, start: datetime) -> None:
    sql = """SELECT provider, order_id, version, printf('%,.3f', sum(mw)),
        concat_ws(', ', if(min(sent_at) IS NULL, 'NOT written', 'written'), if(min(posted_at) IS NULL, NULL, 'posted'),
            string_agg(DISTINCT response, ', ' ORDER BY response), min(error))
        FROM orders WHERE start = ? AND "current" GROUP BY provider, order_id, version ORDER BY provider"""
    rows = [tuple(row.values()) for row in lake.arrow(sql, [start]).to_pylist()]
    _print_some("Orders", ("provider", "order", "version", "MW", "state"), rows, "orders", None)


def _print_limits(violations: list[Row], physics: str | None, names: MarketNames) -> None:
    stages: dict[tuple[str, str, str, str | None], dict[str, Row]] = {}
    for row in violations:
        stages.setdefault((row["network"], row["element"], row["kind"], row["outage"]), {})[row["stage"]] = row
    collapsed = {(row["network"], row["stage"]) for row in violations if row["kind"] == "collapse"}
    exposed = {(row["element"], row["stage"]) for row in violations if row["outage"]}

    def severity(found: dict[str, Row]) -> tuple[bool, float]:
        row = found.get("after") or found["before"]
        return "after" not in found, -abs((row["value"] or 0) - (row["limit"] or 0)) / (abs(row["limit"] or 0) or 1)

    def cells(found: dict[str, Row]) -> Iterator[str]:
        last = found.get("after") or found["before"]
        yield from (last["network"], limit_name(last, names), last["kind"], _figure(last, "limit", physics))
        for stage in ("before", "after"):
            if stage in found:
                yield _figure(found[stage], "value", physics)
            elif last["outage"] and (last["element"], stage) in exposed:
                yield "another is worse"  # only the worst few are stored, so this one may be beyond it too
            else:
                yield "not known" if (last["network"], stage) in collapsed else "within"

    # Each branch's worst outage comes before any branch's second worst.
    seen, ranked = Counter[tuple](), []
    for (*limit, outage), found in sorted(stages.items(), key=lambda item: severity(item[1])):
        ranked.append((("after" not in found, seen[*limit, bool(outage)]), tuple(cells(found))))
        seen[*limit, bool(outage)] += 1
    rows = [row for _, row in sorted(ranked, key=lambda item: item[0])]
    columns = ("network", "element", "problem", "limit", "before", "after")
    _print_some("Beyond their limits", columns, rows, "violations", _ALL_WITHIN)


def _figure(violation: Row, name: str, physics: str | None) -> str:
    if violation[name] is None or violation["kind"] == "collapse":
        return "no power flow" if name == "value" else ""
    unit = unit_of(violation["kind"], violation["network"], physics)
    return f"{violation[name]:,.{4 if unit == 'pu' else 2}f} {unit}"


def _print_some(title: str, columns: tuple[str, ...], rows: list[tuple], view: str, if_none: str | None) -> None:
    if rows or if_none:
        say()
    if rows:
        print_table(columns, rows[:ROWS], title)
    elif if_none:
        say(if_none)
    if len(rows) > ROWS:
        say(f"… and {len(rows) - ROWS:,} more, in the view {view}.")


def _how_solved(run: Row) -> str:
    if run["status"] == "optimal":
        return f"Optimal, in {run['seconds']:.2f} s."
    if run["status"] == "failed":
        return f"The {run['model']} model failed; the fallback was {run['fallback']}."
    if run["lower_bound"] is None:
        return "This is the best solution found; how far it is from the optimum is not known."
    gap = run["objective"] - run["lower_bound"]
    return f"This is the best solution found, at most {gap:,.2f} {run['currency']} above the optimum."


def why_insecure(history: LabelHistory, run: Row) -> str:
    violations, shedding = (history.rows(name, run["start"]) for name in ("violations", "shedding"))
    lost: dict[tuple[bool, str], float] = defaultdict(float)
    for row in shedding:
        lost[bool(row["cut_off"]), row["kind"]] += row["mw"]
    causes = [f"{mw:,.3f} MW of {kind} {fate}" for kind, fate in _LOSSES.items() if (mw := lost[False, kind])]
    names = bus_names(history.lake)
    if causes and run["shed_for"]:
        causes[-1] += f", for {names.in_list(run['shed_for'])}"
    causes += [f"{mw:,.3f} MW of {kind} is cut off by an outage" for kind in _LOSSES if (mw := lost[True, kind])]
    after = (row for row in violations if row["stage"] == "after")
    left = [f"{row['network']}: {limit_name(row, names)} ({row['kind']})" for row in after]
    if left:
        more = f" and {len(left) - NAMED:,} more" if len(left) > NAMED else ""
        causes.append(f"still beyond limits: {', '.join(left[:NAMED])}{more}")
    return "; ".join(causes) or UNCONFIRMED
