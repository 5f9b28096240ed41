from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from flexclear.commands.options import Dask, Folder, Verbose, Workers

if TYPE_CHECKING:
    from threading import Event

    from flexclear.tasks.run.options import RunOptions


def command(
    folder: Folder,
    workers: Workers = 1,
    dask: Dask = None,
    catch_up_hours: Annotated[
        float,
        typer.Option(
            "--catch-up-hours", metavar="N", min=0, max=24 * 31, help="How far back to clear what was missed."
        ),
    ] = 24,
    port: Annotated[
        int, typer.Option("--port", metavar="N", min=0, max=65535, help="For Prefect's UI; if it is taken, a free one.")
    ] = 4200,
    verbose: Verbose = False,
) -> None:
    """Clear every interval at its gate closure, until stopped."""
    from threading import Event, Thread

    from flexclear.flows.serve import serve
    from flexclear.tasks.run.options import run_options
    from flexclear.terminal import printing
    from flexclear.terminal.progress import TerminalObserver

    options = run_options(folder, live=True, workers=workers, dask=dask)
    settings, stopped = options.settings, Event()

    def started(address: str) -> None:
        printing.say(f"Prefect's UI is at {address}")
        printing.say(
            f"Serving {settings.name}: each interval of {settings.interval_minutes} minutes is cleared "
            f"{printing.count(settings.gate_closure_minutes, 'minute')} before it begins. Ctrl-C stops."
        )
        Thread(target=_print_results, args=[options, stopped], daemon=True).start()

    try:
        serve(options, TerminalObserver(), catch_up_hours=catch_up_hours, port=port, verbose=verbose, started=started)
    finally:
        stopped.set()
    printing.note("Stopped.")


def _print_results(options: RunOptions, stopped: Event) -> None:
    """A line for each interval as it reaches the lake: the runs are processes of their own."""
    from datetime import UTC, datetime

    from flexclear.data_lake.store.lake import Lake
    from flexclear.data_lake.store.parts import list_parts
    from flexclear.tasks.window.label_history import LabelHistory
    from flexclear.terminal import printing
    from flexclear.terminal.summary import one_line, warnings_of

    lake, printed_until = Lake(options.folder), datetime.now(UTC)
    known = set(list_parts(lake.path, options.label))
    while not stopped.wait(1):
        parts = set(list_parts(lake.path, options.label))
        fresh, known = parts - known, parts
        if not fresh:
            continue
        history = LabelHistory(lake, options.label)
        since, until = min(part.first for part in fresh), max(part.last for part in fresh) + options.settings.interval
        for run in sorted(history.table("runs", since, until).to_pylist(), key=lambda run: run["cleared_at"]):
            if run["cleared_at"] > printed_until:
                printed_until = run["cleared_at"]
                printing.say(one_line(run, options.settings.timezone))
                for text in warnings_of(history, run):
                    printing.warn(text)
