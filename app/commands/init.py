import shlex
from pathlib import Path
from typing import Annotated

import typer

from flexclear.examples import EXAMPLES, write_example


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write it. Nothing there is overwritten.")],
    example: Annotated[str, typer.Option("--example", metavar="NAME", help=f"{', '.join(EXAMPLES)}.")] = "starter",
) -> None:
    """Write a market to edit."""
    from flexclear.data_lake.times import show_time
    from flexclear.terminal.printing import say

    written, where = write_example(example, folder), shlex.quote(str(folder))
    say(f"Wrote the {example} market to {folder}. Its settings are in {folder / 'market.toml'}. Next:")
    say(f"  flexclear check {where}")
    if example == "starter":
        say(f"  flexclear run {where}")
    else:
        span = f"--from {show_time(written.start, 'UTC')} --to {show_time(written.end, 'UTC')}"
        say(f"  flexclear backfill {where} {span}")
        say(f"  flexclear compare {where} {span}")
