from typing import Annotated

import typer

from flexclear.commands.options import Dask, Folder, Verbose, Workers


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
    from flexclear.flows.chores import Chore
    from flexclear.flows.serve import serve
    from flexclear.report import ReportKeeper
    from flexclear.tasks.run.options import run_options
    from flexclear.terminal import printing
    from flexclear.terminal.news import News

    options = run_options(folder, live=True, workers=workers, dask=dask)
    settings, news = options.settings, News(options)

    def started(address: str) -> None:
        printing.say(f"Prefect's UI is at {address}")
        printing.say(
            f"Serving {settings.name}: each interval of {settings.interval_minutes} minutes is cleared "
            f"{printing.count(settings.gate_closure_minutes, 'minute')} before it begins. Ctrl-C stops."
        )

    chores = [
        Chore("The inputs' problems could not be shown", 1, news.print_inputs),
        Chore("A result could not be shown", 1, news.print_results),
        Chore("An order could not be shown", 1, news.print_orders),
        Chore("The report could not be written", 2, ReportKeeper(options.folder).refresh),
    ]
    serve(options, news, catch_up_hours=catch_up_hours, port=port, verbose=verbose, started=started, chores=chores)
    printing.note("Stopped.")
