from typing import Annotated

import typer

from flexclear.commands.options import Folder, Label

SHOWN = 20


def command(
    folder: Folder,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="A date or a time. By default the first result.")
    ] = None,
    end: Annotated[
        str | None,
        typer.Option("--to", metavar="TIME", help="A date, which is included, or a time, which is not."),
    ] = None,
    label: Label = "live",
) -> None:
    """Check cleared intervals against the actuals and what was delivered, by AC power flow."""
    from flexclear.data_lake.store.lake import Lake
    from flexclear.terminal import printing
    from flexclear.terminal.limit_words import bus_names, percent
    from flexclear.terminal.progress import TerminalObserver
    from flexclear.verification import passed_limits, verify_market

    found = verify_market(folder, start, end, label, TerminalObserver())
    checks = found.checks
    within = checks.groupby("start")["within_limits"].agg(lambda flags: flags.dropna().all())
    printing.say(
        f"{label}: {printing.count(len(within), 'interval')} checked against actuals, "
        f"{len(within) - int(within.sum()):,} beyond a limit; {found.unmeasured:,} with no actuals."
    )
    for row in found.held:
        printing.say(
            f"The limits of {row['network']} held in {percent(row['held'] / row['intervals'])} of "
            f"{printing.count(row['intervals'], 'interval')}, where {percent(row['confidence'])} was asked for."
        )
    if len(limits := passed_limits(found, bus_names(Lake(folder)))):
        printing.print_frame(limits.head(SHOWN), timezone=found.timezone)
        printing.note("The view actual_violations has every one.")
    if found.faults:
        raise typer.Exit(1)
