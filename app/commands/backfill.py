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

    from flexclear.data_lake.config.settings import load_settings
    from flexclear.data_lake.times import parse_span
    from flexclear.flows.launch import launch_backfill
    from flexclear.tasks.run.options import intervals_between, make_request
    from flexclear.terminal.progress import TerminalObserver
    from flexclear.terminal.summary import print_span

    settings = load_settings(folder)
    request = make_request(folder, settings, False, model, look_ahead, method, label, force, workers, dask)
    first, last = intervals_between(*parse_span(start, end, settings.timezone), settings)
    tally = launch_backfill(request, first, last, TerminalObserver(), verbose)
    if not print_span(request, first, last, tally.kept):
        raise typer.Exit(1)
