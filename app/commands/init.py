import shlex
from pathlib import Path
from typing import Annotated

import typer

from flexclear.data_lake.errors import InputError
from flexclear.examples import EXAMPLES, write_draft, write_example


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write it. Nothing there is overwritten.")],
    example: Annotated[
        str | None, typer.Option("--example", metavar="NAME", help=f"{', '.join(EXAMPLES)}. By default the first.")
    ] = None,
    grid: Annotated[Path | None, typer.Option("--grid", metavar="FILE", help="Start from your own grid file.")] = None,
    role: Annotated[
        str | None,
        typer.Option("--role", metavar="ROLE", help="feeder or transmission. By default the grid file tells."),
    ] = None,
) -> None:
    """Write a market to edit."""
    if grid is not None and example is not None:
        raise InputError("Give --grid or --example, and not both.")
    if grid is None and role is not None:
        raise InputError("--role says what your own grid is. Give its file with --grid.")
    if grid is None:
        _from_example(folder, example or "starter")
    else:
        _from_grid(folder, grid, role)


def _from_example(folder: Path, example: str) -> None:
    from flexclear.data_lake.times import show_time

    written = write_example(example, folder)
    span = f" --from {show_time(written.start, 'UTC')} --to {show_time(written.end, 'UTC')}"
    steps = {"run": ""} if example == "starter" else {"backfill": span, "compare": span}
    _say_next(f"Wrote the {example} market to {folder}.", folder, steps)


def _from_grid(folder: Path, grid: Path, role: str | None) -> None:
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.examples.own_grid import own_grid

    write_draft(own_grid(grid, role), folder)
    names = [f'"{feeder.name}"' for feeder in load_settings(folder).feeders]
    taken = f"feeder{'s' * (len(names) > 1)} {', '.join(names)}" if names else "the transmission grid"
    other = "" if role else f" (--role {'transmission' if names else 'feeder'} takes it otherwise)"
    _say_next(f"Wrote a market to {folder}, with sample bids. {grid.name} is {taken}{other}.", folder, {"run": ""})


def _say_next(done: str, folder: Path, steps: dict[str, str]) -> None:
    from flexclear.terminal.printing import say

    say(f"{done} Its settings are in {folder / 'market.toml'}. Next:")
    for step, options in ({"check": ""} | steps).items():
        say(f"  flexclear {step} {shlex.quote(str(folder))}{options}")
