from typing import Annotated

import typer

from flexclear.commands.options import Dask, Folder, Force, LookAhead, Method, Model, NewLabel, Verbose, Workers


def command(
    folder: Folder,
    at: Annotated[
        str | None, typer.Option("--at", metavar="TIME", help="The start of the interval. By default the next.")
    ] = None,
    model: Model = None,
    look_ahead: LookAhead = None,
    method: Method = None,
    label: NewLabel = None,
    force: Force = False,
    workers: Workers = 1,
    dask: Dask = None,
    verbose: Verbose = False,
) -> None:
    """Clear one window."""
    from flexclear.flows.hosting.runtime import start_early

    start_early()

    from flexclear.data_lake.config.settings import load_settings
    from flexclear.flows.launch import launch_run
    from flexclear.tasks.run.options import LIVE, interval_at, make_request
    from flexclear.terminal import printing
    from flexclear.terminal.progress import TerminalObserver
    from flexclear.terminal.summary import print_interval

    request = make_request(folder, load_settings(folder), True, model, look_ahead, method, label, force, workers, dask)
    start = interval_at(at, request.settings)
    if launch_run(request, start, TerminalObserver(), verbose).kept:
        why = "a live interval is final" if request.label == LIVE else "nothing has changed"
        printing.note(
            f"This interval is already cleared, and {why}. Its stored result follows; --force clears it again."
        )
    if not print_interval(request, start):
        raise typer.Exit(1)
