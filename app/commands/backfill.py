import typer

from flexclear.commands.options import (
    Dask,
    Folder,
    Force,
    From,
    LookAhead,
    Method,
    Model,
    NewLabel,
    To,
    Verbose,
    Workers,
)


def command(
    folder: Folder,
    start: From,
    end: To,
    model: Model = None,
    look_ahead: LookAhead = None,
    method: Method = None,
    label: NewLabel = None,
    force: Force = False,
    workers: Workers = 1,
    dask: Dask = None,
    verbose: Verbose = False,
) -> None:
    """Clear every interval of a span. It resumes, and clears again only what has changed."""
    from flexclear.flows.hosting.runtime import start_early

    start_early()

    from flexclear.data_lake.times import parse_span
    from flexclear.flows.launch import launch_backfill
    from flexclear.tasks.run.options import intervals_between, run_options
    from flexclear.terminal.progress import TerminalObserver
    from flexclear.terminal.summary import print_span

    options = run_options(
        folder, model=model, look_ahead=look_ahead, method=method, label=label, force=force, workers=workers, dask=dask
    )
    settings = options.settings
    first, last = intervals_between(*parse_span(start, end, settings.timezone), settings)
    tally = launch_backfill(options, first, last, TerminalObserver(), verbose)
    if not print_span(options, first, last, tally.kept):
        raise typer.Exit(1)
