"""flexclear report"""

from pathlib import Path
from typing import Annotated

from typer import Option

from flexclear.commands.options import Folder


def command(
    folder: Folder,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="A date or a time. By default the first result.")
    ] = None,
    end: Annotated[
        str | None,
        Option("--to", metavar="TIME", help="A date, which is included, or a time, which is not. By default the last."),
    ] = None,
    labels: Annotated[
        list[str] | None, Option("--label", metavar="NAME", help="Which results to show; repeat it. By default all.")
    ] = None,
    out: Annotated[Path | None, Option("--out", metavar="FILE", help="By default FOLDER/report.html.")] = None,
) -> None:
    """Writes one HTML page of the results, which opens offline."""
    from flexclear.report import write_report
    from flexclear.terminal import printing

    printing.say(f"Wrote {write_report(folder, out, start=start, end=end, labels=labels)}")
