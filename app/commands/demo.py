import shlex
from pathlib import Path
from typing import Annotated

import typer

from flexclear.commands.options import Verbose


def command(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to write it.")] = Path("flexclear-demo"),
    verbose: Verbose = False,
) -> None:
    """Write an example market, clear it, and say what happened."""
    from flexclear.flows.hosting.runtime import start_early

    start_early()

    from flexclear.examples import write_example
    from flexclear.flows.launch import launch_backfill
    from flexclear.report import write_report
    from flexclear.tasks.run.options import intervals_between, run_options
    from flexclear.terminal.printing import note, say
    from flexclear.terminal.progress import TerminalObserver
    from flexclear.terminal.summary import print_span

    note(f"Writing the demo to {folder}: the IEEE 118-bus grid, with two 33-bus feeders.")
    example = write_example("demo", folder)
    options = run_options(folder, live=True)
    first, last = intervals_between(example.start, example.end, options.settings)
    tally = launch_backfill(options, first, last, TerminalObserver(), verbose)
    solved = print_span(options, first, last, tally.kept)

    where = shlex.quote(str(folder))
    say()
    say(f"The results are in {folder / 'lake'}. Open the report in a browser: {write_report(folder)}")
    say("Then try:")
    say(f'  flexclear query {where} "select start, buyer, provider, direction, mw, price from activations"')
    say("  flexclear init my-market")
    if not solved:
        raise typer.Exit(1)
