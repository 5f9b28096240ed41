from typing import Annotated

import typer

from flexclear.commands.options import Dask, Folder, Force, From, To, Verbose, Workers

LookAhead = Annotated[
    int | None,
    typer.Option("--look-ahead", metavar="N", help="The look-ahead to set beside 1. By default the market's."),
]
Prefix = Annotated[
    str | None,
    typer.Option("--prefix", metavar="NAME", help="Keep the results under NAME-MODEL-LOOKAHEAD, not MODEL-LOOKAHEAD."),
]
Compensation = Annotated[
    bool, typer.Option("--compensation", help="Clear each model both with and without compensate_dso.")
]
Csv = Annotated[bool, typer.Option("--csv", help="Write CSV, with one row for each model and look-ahead.")]


def command(
    folder: Folder,
    start: From,
    end: To,
    csv: Csv = False,
    look_ahead: LookAhead = None,
    compensation: Compensation = False,
    prefix: Prefix = None,
    force: Force = False,
    workers: Workers = 1,
    dask: Dask = None,
    verbose: Verbose = False,
) -> None:
    """Backfill a span under each model, with and without looking ahead, and set the costs side by side."""
    from flexclear.comparison import compare_models, print_comparison
    from flexclear.terminal.printing import write_csv
    from flexclear.terminal.progress import TerminalObserver

    comparison = compare_models(
        folder,
        start,
        end,
        TerminalObserver(),
        look_ahead=look_ahead,
        compensation=compensation,
        prefix=prefix,
        force=force,
        workers=workers,
        dask=dask,
        verbose=verbose,
    )
    if csv:
        write_csv(comparison.to_frame())
    else:
        print_comparison(comparison)
    if comparison.totals["failed_intervals"].any():
        raise typer.Exit(1)
