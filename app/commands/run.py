from datetime import UTC, datetime

import typer

from flexclear.commands.options import At, Dask, Folder, Force, LookAhead, Method, Model, NewLabel, Verbose, Workers


def command(
    folder: Folder,
    at: At = None,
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

    from flexclear.flows.launch import launch_run
    from flexclear.tasks.run.options import LIVE, interval_at, run_options
    from flexclear.terminal import printing
    from flexclear.terminal.progress import TerminalObserver
    from flexclear.terminal.summary import print_interval

    options = run_options(
        folder,
        live=True,
        model=model,
        look_ahead=look_ahead,
        method=method,
        label=label,
        force=force,
        workers=workers,
        dask=dask,
    )
    start = interval_at(at, options.settings)
    if launch_run(options, start, TerminalObserver(), verbose).kept:
        final = options.label == LIVE and start - options.settings.gate_closure <= datetime.now(UTC)
        why = "a live interval is final" if final else "nothing has changed"
        printing.note(
            f"This interval is already cleared, and {why}. Its stored result follows; --force clears it again."
        )
    if not print_interval(options, start):
        raise typer.Exit(1)
