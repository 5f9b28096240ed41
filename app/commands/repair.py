import re
import shlex
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

from flexclear.commands.options import Folder


def command(folder: Folder) -> None:
    """Set aside the lake's damaged files, where no backup can restore them. Nothing is deleted."""
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.data_lake.store.damage.repair import label_of, repair
    from flexclear.data_lake.store.lake import Lake
    from flexclear.terminal.printing import say, warn

    interval, repaired = load_settings(folder).interval, False
    for damage, place in repair(Lake(folder), warn):
        repaired = True
        say(damage.fault, "bold")
        if damage.kind == "layout" or place == damage.file:
            say("  It was made again.")
            continue
        say(f"  The lake goes on without it. What was set aside is in {place}.")
        if damage.kind == "results":
            options = _backfill_options(place, label_of(damage), interval)
            say("  Cleared again from today's inputs, its intervals may differ from what was published and paid.")
            say(f"  To do so: {_line('backfill', folder, *options)}")
        elif damage.kind == "checks":
            say(f"  To make it again: {_line('verify', folder, '--label', label_of(damage))}")
        elif damage.kind in ("input", "catalogue"):
            say("  The next run or backfill takes the sources in again.")
    if not repaired:
        say("No file of the lake is damaged.")


def _backfill_options(part: Path, label: str, interval: timedelta) -> list[str]:
    """With the design that the part was cleared under, if its runs can still be read."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from flexclear.models.clearing.designs import DESIGNS

    first, last = map(datetime.fromisoformat, part.name.split("_")[:2])
    options = ["--from", f"{first:%Y-%m-%dT%H:%MZ}", "--to", f"{last + interval:%Y-%m-%dT%H:%MZ}", "--label", label]
    design = re.fullmatch(rf"({'|'.join(DESIGNS)})-(\d+)", label)
    model, look_ahead = design.groups() if design else (None, None)
    with suppress(OSError, ValueError, pa.ArrowException):
        runs = pq.ParquetFile(part / "runs.parquet").read(["model", "look_ahead"])
        model, look_ahead = runs.to_pylist()[-1].values()
    return [*options, *(("--model", model, "--look-ahead", str(look_ahead)) if model else ()), "--force"]


def _line(name: str, folder: Path, *words: str) -> str:
    return shlex.join(["flexclear", name, str(folder), *words])
