from pathlib import Path
from typing import Annotated

from typer import Option

from flexclear.commands.options import At, Folder, LookAhead, Model


def command(
    folder: Folder,
    out: Annotated[Path, Option("--out", metavar="FILE", help="Its name ends in .lp or .mps.")],
    at: At = None,
    model: Model = None,
    look_ahead: LookAhead = None,
    label: Annotated[
        str | None, Option("--label", metavar="NAME", help="The results that ramps start from. By default as for run.")
    ] = None,
    version: Annotated[
        int | None,
        Option("--version", metavar="N", help="Use the inputs and settings of this stored version, not today's files."),
    ] = None,
) -> None:
    """Write one window's optimisation problem for another solver."""
    from flexclear.export import ModelFormat, model_at
    from flexclear.models.tolerances import allowed_gap
    from flexclear.published import Published
    from flexclear.terminal.printing import say
    from flexclear.terminal.progress import TerminalObserver

    file_format = ModelFormat.of(out)
    with Published(folder).writing(out) as staged:
        found = model_at(
            folder, at, TerminalObserver(), model=model, look_ahead=look_ahead, label=label, version=version
        )
        file_format.write(found.model, staged)
    proven = found.objective - found.lower_bound <= allowed_gap(found.objective)
    optimum = f"{found.objective:,.2f}" if proven else f"between {found.lower_bound:,.2f} and {found.objective:,.2f}"
    say(f"Wrote {out}: the {found.design} model. Its optimum is {optimum}.")
