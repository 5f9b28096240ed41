"""Calling pypowsybl, which is an extra. What it only logs is kept, since it leaves out what it cannot place."""

import io
import locale
import logging
import re
import threading
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from flexclear.data_lake.decoding.messages import on_one_line, refusal
from flexclear.data_lake.errors import InputError, Problem

_LOG_IS_OURS = threading.Lock()
_LONGEST_REASON = 300
_MOST_LISTED = 20


@dataclass(frozen=True)
class Loaded:
    network: Any
    log: list[str]

    def refuse_omissions(self, pattern: str, name: str, remedy: str) -> None:
        """A grid that lacks an element would give wrong flows."""
        if found := [line for line in dict.fromkeys(self.log) if re.search(pattern, line)]:
            problems = [
                f"a part of the grid cannot be read ({_short(line)}). {remedy}" for line in found[:_MOST_LISTED]
            ]
            problems += [f"{len(found) - _MOST_LISTED:,} more parts cannot be read."] * (len(found) > _MOST_LISTED)
            raise InputError(Problem(message, name, code="grid_value") for message in problems)


def imported() -> Any:
    """pypowsybl. Its import sets the process's locale, by which other libraries write numbers, so that is put back."""
    before = locale.setlocale(locale.LC_ALL)
    try:
        return import_module("pypowsybl")
    finally:
        locale.setlocale(locale.LC_ALL, before)


def load(files: Mapping[str, bytes], name: str, what: str, remedy: str, parameters: Mapping[str, str]) -> Loaded:
    """`files` are under names of our own choosing, and `what` is the format's name."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for member, data in files.items():
            archive.writestr(member, data)
    with _kept_log() as log:
        try:
            pypowsybl = imported()
        except ImportError:
            message = f'this is {what}, which is read through pypowsybl. Install it: pip install "flexclear[powsybl]"'
            raise refusal(message, name, code="missing_extra") from None
        log.clear()
        try:
            return Loaded(pypowsybl.network.load_from_binary_buffer(packed, dict(parameters)), log)
        except (pypowsybl.PyPowsyblError, UnicodeError) as error:
            causes = re.findall(r"^Caused by: [\w.$]+: (.+)", "\n".join(log), re.MULTILINE)
            told = (text for text in dict.fromkeys([str(error), *causes[-1:]]) if not text.startswith("Stack trace"))
            reason = _short(": ".join(told)) or "pypowsybl fails on it"
            raise refusal(f"it cannot be read as {what} ({reason}). {remedy}", name, code="grid_format") from None


def _short(text: str) -> str:
    return " ".join(on_one_line(text[:_LONGEST_REASON]).split()).rstrip(".")


class _Keeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


@contextmanager
def _kept_log() -> Iterator[list[str]]:
    """pypowsybl's warnings, which would otherwise reach the terminal, with Java's tracebacks."""
    logger, keeper = logging.getLogger("powsybl"), _Keeper()
    with _LOG_IS_OURS:
        level, logger.propagate, propagate = logger.level, False, logger.propagate
        logger.setLevel(logging.WARNING)
        logger.addHandler(keeper)
        try:
            yield keeper.lines
        finally:
            logger.removeHandler(keeper)
            logger.setLevel(level)
            logger.propagate = propagate
