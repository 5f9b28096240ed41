"""flexclear check"""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from flexclear.commands.options import Folder
from flexclear.terminal import printing

if TYPE_CHECKING:
    from flexclear.tasks.audit.check import CheckReport
    from flexclear.tasks.audit.limit_study import FeederLimits

ROWS_SHOWN = 20
_SEVERITIES = {"error": "stops the run", "rejected": "left out", "warning": "warning"}
# What a feeder's line counts for each kind of failure: one, several, and what is wrong with them.
_FAILURES = {
    "overload": ("branch", "branches", "overloaded"),
    "undervoltage": ("bus", "buses", "under voltage"),
    "overvoltage": ("bus", "buses", "over voltage"),
    "undeliverable": ("bid", "bids", "above deliverable_mw"),
}


def command(
    folder: Folder,
    start: Annotated[str | None, Option("--from", metavar="TIME", help="Study the intervals from this time.")] = None,
    end: Annotated[str | None, Option("--to", metavar="TIME", help="Study the intervals up to this time.")] = None,
    html: Annotated[
        Path | None, Option("--html", metavar="PATH", help="Write Great Expectations' Data Docs there.")
    ] = None,
    everything: Annotated[bool, Option("--all", help="Show every problem and bid, not a few of each.")] = False,
) -> None:
    """Read and validate everything, and write nothing."""
    from flexclear.tasks.audit.check import check_market

    with printing.err.status("Reading and validating"):
        report = check_market(folder, start=start, end=end, html=html)
    _print_files(report, everything)
    _print_understanding(report, everything)
    _print_bids(report, everything)
    _print_limits(report, everything)
    _print_problems(report, everything)
    for note in report.notes:
        printing.note(note)
    if report.html:
        printing.say(f"Data Docs: {report.html}")
    found = Counter(problem.severity for problem in report.problems)
    tally = (
        f"{printing.count(found['error'], 'error')}, {printing.count(found['rejected'], 'row')} left out, "
        f"{printing.count(found['warning'], 'warning')}."
    )
    printing.say(f"The market can be run: {tally}" if report.ok else f"The market cannot be run: {tally}", "bold")
    if not report.ok:
        raise Exit(2)


def _print_files(report: "CheckReport", everything: bool) -> None:
    from flexclear.tasks.audit.files_read import FILE_COLUMNS

    files = report.files[FILE_COLUMNS]
    if len(files) > ROWS_SHOWN and not everything:
        summary = {"file": "count", "rows": "sum", "rejected": "sum", "first_start": "min", "last_end": "max"}
        files = files.groupby("input", as_index=False, sort=False).agg(summary).rename(columns={"file": "files"})
    if len(files):
        printing.print_frame(files, "Read", report.timezone)
        printing.say()


def _print_understanding(report: "CheckReport", everything: bool) -> None:
    from flexclear.data_lake.store.snapshot import records
    from flexclear.data_lake.times import show_time

    files = report.files[report.files["times"].fillna("").astype(bool)]
    if files.empty:
        return
    # Among many files, those that were each read in another way come first.
    alike = files.duplicated(["input", "times", "zone", "unit"])
    shown = files.loc[alike.sort_values(kind="stable").index[: None if everything else ROWS_SHOWN]].sort_index()
    printing.say("How each file was understood", "bold")
    for file in records(shown):
        facts = {"times": file.times, "zone": file.zone}
        for name, span in (("first", (file.first_start, file.first_end)), ("last", (file.last_start, file.last_end))):
            facts[name] = all(span) and " to ".join(show_time(time, report.timezone) for time in span)
        total = None if file.total_mwh is None else f"{file.total_mwh:,.3f}".rstrip("0").rstrip(".") + " MWh"
        printing.say(file.file)
        for name, text in (facts | {"unit": file.unit, "total": total}).items():
            if text:
                printing.say(f"  {name:<6} {text}")
    if len(shown) < len(files):
        printing.say(f"… and {len(files) - len(shown):,} more (--all shows them).")
    printing.say()


def _print_bids(report: "CheckReport", everything: bool) -> None:
    from flexclear.data_lake.tolerances import DELIVERABLE_MW

    bids = report.bids
    if bids.empty:
        return
    bids = bids if bids["bus_name"].notna().any() else bids.drop(columns="bus_name")
    short = bids["deliverable_mw"] < bids["offered_mw"] - DELIVERABLE_MW
    title = f"Bids by interval: {len(bids):,} valid, of which {short.sum():,} cannot be delivered in full"
    shown = bids if everything or len(bids) <= ROWS_SHOWN else (bids[short] if short.any() else bids).head(ROWS_SHOWN)
    printing.print_frame(shown.round({"quantity_mw": 4, "deliverable_mw": 4}), title, report.timezone)
    if len(shown) < len(bids):
        printing.say(f"… and {len(bids) - len(shown):,} more (--all shows them).")
    printing.say()


def _print_limits(report: "CheckReport", everything: bool) -> None:
    if not report.limits:
        return
    printing.say("Feeder limits, before any purchase", "bold")
    shown = sorted(report.limits, key=lambda limits: limits.failures.empty)[: None if everything else ROWS_SHOWN]
    for limits in shown:
        printing.say(_limits_line(limits))
    if len(shown) < len(report.limits):
        printing.say(f"… and {len(report.limits) - len(shown):,} more (--all shows them).")
    printing.say()


def _limits_line(limits: "FeederLimits") -> str:
    elements = limits.failures.groupby("kind")["element"].nunique()
    found = ["the power flow collapses"] if "collapse" in elements else []
    for kind, (one, several, fault) in _FAILURES.items():
        if kind in elements:
            found.append(f"{elements[kind]:,} {one if elements[kind] == 1 else several} {fault}")
    if limits.intervals:
        share = f"{limits.failing_intervals:,} of " if found else ""
        when = f"in {share}{printing.count(limits.intervals, 'interval')}"
    else:
        when = "with the grid file's loads"
    unstudied = limits.intervals_without_deliverable
    gap = f" Its bids were not checked in {printing.count(unstudied, 'interval')}." if unstudied else ""
    return f"{limits.feeder}: {', '.join(found) or 'within its limits'}, {when}.{gap}"


def _print_problems(report: "CheckReport", everything: bool) -> None:
    kinds = Counter((problem.severity, problem.code) for problem in report.problems)
    if kinds:
        rows = [(_SEVERITIES[severity], code.replace("_", " "), count) for (severity, code), count in kinds.items()]
        printing.print_table(["effect", "problem", "count"], rows, "Problems")
        printing.say()
    printing.print_problems(report.problems, len(report.problems) if everything else printing.PROBLEMS_SHOWN)
