"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Folder = Annotated[Path, Argument(metavar="FOLDER", help="The market's folder, which holds market.toml.")]
At = Annotated[str | None, Option("--at", metavar="TIME", help="The start of the interval. By default the next.")]
From = Annotated[
    str, Option("--from", metavar="TIME", help="A date or a time. With no offset it is in the market's time zone.")
]
To = Annotated[str, Option("--to", metavar="TIME", help="A date, which is included, or a time, which is not.")]
Label = Annotated[str, Option("--label", metavar="NAME", help="Which results to read.")]
NewLabel = Annotated[
    str | None,
    Option(
        "--label",
        metavar="NAME",
        help="Keep the results under this name. By default it is MODEL-LOOKAHEAD, "
        "or live for a run with neither --model nor --look-ahead.",
    ),
]
Model = Annotated[
    str | None,
    Option("--model", metavar="NAME", help="embedded, exogenous, sequential or common. By default the market's."),
]
LookAhead = Annotated[
    int | None, Option("--look-ahead", metavar="N", help="The intervals in a window. By default the market's.")
]
Method = Annotated[
    str | None,
    Option(
        "--method",
        metavar="NAME",
        help="For embedded: interface (default), gdp or combinations. For exogenous: direct (default) or benders.",
    ),
]
Force = Annotated[bool, Option("--force", help="Clear again what is already cleared. The old version is kept.")]
Workers = Annotated[int, Option("--workers", metavar="N", help="Solve the feeders' blocks in N processes.")]
Dask = Annotated[
    str | None, Option("--dask", metavar="ADDRESS", help="Solve the blocks on this Dask cluster (the dask extra).")
]
Verbose = Annotated[bool, Option("--verbose", help="Show Prefect's own log lines.")]
Csv = Annotated[bool, Option("--csv", help="Write CSV, with times in UTC.")]
