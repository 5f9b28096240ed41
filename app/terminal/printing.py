"""Printing. Tables go to standard output, and all else to standard error. Users' text is never markup or control."""

from __future__ import annotations

import csv
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from numbers import Number
from typing import TYPE_CHECKING, TextIO
from zoneinfo import ZoneInfo

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.messages.csv_text import csv_cell

if TYPE_CHECKING:
    import pandas as pd

PROBLEMS_SHOWN = 5  # of each kind
# With no file of its own, a console follows sys.stdout or sys.stderr.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object) -> str:
    """Text with its control characters spelled out."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def say(text: str = "", style: str = "") -> None:
    out.print(Text(plain(text), style))


def note(text: str) -> None:
    err.print(Text(plain(text)))


def warn(text: str) -> None:
    err.print(Text.assemble(("Warning: ", "yellow"), plain(text)))


def fail(text: str) -> None:
    err.print(Text.assemble(("Error: ", "red"), plain(text)))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_problems(problems: Iterable[Problem], shown: int = PROBLEMS_SHOWN) -> None:
    """Every error, and the first few of each kind of lesser problem."""
    kinds: dict[tuple[str, str], list[Problem]] = defaultdict(list)
    for problem in dict.fromkeys(problems):
        kinds[problem.severity, problem.code].append(problem)
    for (severity, _), alike in kinds.items():
        show, limit = (fail, 10 * shown) if severity == "error" else (warn, shown)
        for problem in alike[:limit]:
            show(str(problem))
        if len(alike) > limit:
            note(f"  … and {len(alike) - limit:,} more like it.")


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None, timezone: str = "UTC"
) -> None:
    """Nothing is cut to fit the terminal, and long tables print quickly: hence no rich.Table."""
    values = [list(row) for row in rows]
    lines = [[_one_line(name) for name in columns], *([_shown(cell, timezone) for cell in row] for row in values)]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    right = [all(_is_figure(row[index]) for row in values) for index in range(len(columns))]

    def padded(cells: Sequence[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        return "  ".join(g + c if r else c + g for c, g, r in zip(cells, gaps, right, strict=True)).rstrip()

    if title:
        say(title, "bold")
    say(padded(lines[0]), "bold")
    say("  ".join("-" * width for width in widths), "dim")
    for cells in lines[1:]:
        print(padded(cells))


def print_frame(frame: pd.DataFrame, title: str | None = None, timezone: str = "UTC") -> None:
    print_table(list(frame.columns), _frame_rows(frame), title, timezone)


def write_csv(frame: pd.DataFrame, file: TextIO | None = None) -> None:
    write_csv_rows(list(frame.columns), _frame_rows(frame), file)


def write_csv_rows(columns: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None) -> None:
    """Times are in UTC and numbers in full. Text that a spreadsheet would run as a formula gets a leading quote."""
    file = file or sys.stdout
    clean = plain if file.isatty() else str
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([clean(csv_cell(name)) for name in columns])
    writer.writerows([clean(csv_cell(cell)) for cell in row] for row in rows)


def _frame_rows(frame: pd.DataFrame) -> Iterable[Sequence[object]]:
    return frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)


def _is_figure(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.fullmatch(r"[-+]?[\d,.]*%?", value))
    return value is None or (isinstance(value, Number) and not isinstance(value, bool))


def _shown(value: object, timezone: str) -> str:
    if isinstance(value, datetime):
        local = value.astimezone(ZoneInfo(timezone)) if value.tzinfo else value
        return local.isoformat(timespec="seconds" if local.second else "minutes").replace("+00:00", "Z")
    if isinstance(value, float):
        tiny = 0 < abs(value) < 1e-4
        return f"{value:.3g}" if tiny else f"{value + 0.0:.6f}".rstrip("0").rstrip(".")
    if isinstance(value, Decimal):
        return f"{value:f}"
    return _one_line(value if isinstance(value, str) else csv_cell(value))


def _one_line(text: object) -> str:
    return plain(text).replace("\n", "\\n").replace("\t", "\\t")
