from typing import Annotated

import typer

from flexclear.commands.options import Folder, Label

SHOWN = 20


def command(
    folder: Folder,
    at: Annotated[
        str | None, typer.Option("--at", metavar="TIME", help="The start of the interval. By default the latest.")
    ] = None,
    label: Label = "live",
    version: Annotated[
        int | None, typer.Option("--version", metavar="N", help="Which version. By default the current one.")
    ] = None,
) -> None:
    """Prove that a past interval still comes out the same. Exits with 1 if it does not."""
    import flexclear
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.data_lake.times import show_time
    from flexclear.terminal.printing import count, say

    result = flexclear.open(folder).replay(at, label, version)
    name = f"{show_time(result.start, load_settings(folder).timezone)} (label {label}, version {result.version})"
    if result.same:
        say(f"{name} comes out the same: all {result.rows:,} rows agree.")
        return
    say(f"{name} does NOT come out the same: {count(len(result.differences), 'difference')}.", "bold")
    for difference in result.differences[:SHOWN]:
        say(f"  {difference}")
    if result.status == "time_limit":
        say("That run was stopped by its deadline, and this one went on to the optimum.")
    if result.flexclear_version != flexclear.__version__:
        say(f"It was made by flexclear {result.flexclear_version}, and this is {flexclear.__version__}.")
    raise typer.Exit(1)
