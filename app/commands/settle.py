"""flexclear settle"""

import hashlib
import re
from pathlib import Path
from typing import Annotated

from typer import Option

from flexclear.commands.options import Folder, From, Label, To
from flexclear.data_lake.errors import InputError

ROLES = ("provider", "generator", "tso", "dso", "load", "infeed")
DAYS_SHOWN = 40  # rows of totals; the file has them all


def command(
    folder: Folder,
    start: From,
    end: To,
    party: Annotated[
        str | None, Option("--party", metavar="NAME", help="A provider, a generator, tso, dso:FEEDER or load:BUS.")
    ] = None,
    role: Annotated[
        str | None, Option("--role", metavar="ROLE", help=f"Only parties of one role: {', '.join(ROLES)}.")
    ] = None,
    label: Label = "live",
    out: Annotated[
        Path | None, Option("--out", metavar="FILE", help="A .csv or .xlsx. By default a CSV in FOLDER/statements.")
    ] = None,
    csv: Annotated[bool, Option("--csv", help="Write the lines to standard output, and no file.")] = False,
) -> None:
    """Writes statements by local day. A new meter reading, or clearing again, shows as a correction."""
    from flexclear.accounts.statements import make_statement, write_lines, write_statement
    from flexclear.data_lake.times import parse_span
    from flexclear.published import Published
    from flexclear.terminal import printing

    if role is not None and role not in ROLES:
        raise InputError(f'"{role}" is not a role. The roles are {", ".join(ROLES)}.')
    if csv and out:
        raise InputError("Give --csv for standard output, or --out for a file, but not both.")
    market = Published(folder)
    statement = make_statement(market, *parse_span(start, end, market.timezone), label=label, party=party, role=role)
    for warning in statement.warnings:
        printing.warn(warning)
    if csv:
        write_lines(statement)
        return
    name = "_".join(_safe(part) for part in (label, start, end, role, party) if part)
    path = out or folder / "statements" / f"{name}.csv"
    write_statement(market, statement, path)

    totals = statement.totals
    if totals.num_rows > DAYS_SHOWN:  # the many buses would bury the parties that a reader looks for
        order = [ROLES.index(one) for one in totals["role"].to_pylist()]
        totals = totals.take(sorted(range(totals.num_rows), key=order.__getitem__)[:DAYS_SHOWN])
    if totals.num_rows:
        title = f"Totals by day in {market.timezone}. A party receives a positive amount, and pays a negative one."
        printing.print_table(totals.column_names, statement.rows(totals), title)
    else:
        printing.say("Nothing was paid or owed in that span.")
    if hidden := statement.totals.num_rows - totals.num_rows:
        printing.note(f"… and {hidden:,} more. Narrow it with --party or --role.")
    printing.note(f"Wrote {printing.count(statement.lines.num_rows, 'line')} to {path}")


def _safe(text: str) -> str:
    """A part of a file's name. Names that differ only in what is dropped must not share a file."""
    if re.fullmatch(r"[\dTZ:-]+", text):
        return text.replace(":", "")
    kept = re.sub(r"[^A-Za-z0-9-]+", "-", text)[:40]
    if kept == text:
        return text
    return f"{kept.strip('-')}-{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:6]}"
