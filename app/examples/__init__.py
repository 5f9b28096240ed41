"""Markets to try and to edit."""

import difflib
import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from flexclear.data_lake.errors import FlexclearError, InputError

if TYPE_CHECKING:
    from flexclear.examples.draft import Draft

EXAMPLES = ("starter", "demo", "paper-1", "paper-2", "paper-3", "weather", "simbench")


@dataclass(frozen=True)
class Example:
    """A market that was written, and the span worth clearing in it. `end` is exclusive."""

    name: str
    folder: Path
    start: datetime
    end: datetime


def write_example(name: str, folder: str | os.PathLike[str]) -> Example:
    """Write an example's files into a folder. A file that is there and differs is never overwritten."""
    draft = _draft(name)
    write_draft(draft, Path(folder))
    return Example(name, Path(folder), draft.start, draft.end)


def write_draft(draft: "Draft", folder: Path) -> None:
    try:
        paths = {folder / file: content for file, content in draft.files.items()}
        taken = [path for path, content in paths.items() if path.exists() and path.read_bytes() != content]
        if taken:
            raise InputError(f"{taken[0]} exists already, and would be overwritten. Choose a new or empty folder.")
        for path, content in paths.items():
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
    except (FileExistsError, NotADirectoryError, IsADirectoryError) as error:
        raise InputError(f"{error.filename} is in the way of the market. Choose a new or empty folder.") from None
    except OSError as error:
        raise FlexclearError(f"cannot write the market to {folder}: {error.strerror}.") from None


def _draft(name: str) -> "Draft":
    # Imported here so that listing the names loads neither pandas nor the models.
    if name == "starter":
        from flexclear.examples.starter import starter

        return starter()
    if name == "weather":
        from flexclear.examples.weather import weather

        return weather()
    if name == "simbench":
        from flexclear.examples.simbench_market import simbench_market

        return simbench_market()
    if name in EXAMPLES:
        from flexclear.examples.studies import STUDIES
        from flexclear.examples.study import study_market

        return study_market(STUDIES[name])
    near = difflib.get_close_matches(name, EXAMPLES, n=1)
    hint = f' Did you mean "{near[0]}"?' if near else ""
    raise InputError(f'there is no example "{name}".{hint} The examples are {", ".join(EXAMPLES)}.')
