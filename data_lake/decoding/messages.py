"""How the readers word what they cannot read."""

import re
from collections.abc import Iterable
from itertools import islice

import numpy as np

from flexclear.data_lake.errors import InputError, Problem

# C0 and C1, the line separators, the marks that reverse the direction of text, and what XML cannot hold.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufffe\uffff]")


def control_character(text: str) -> str | None:
    """The first one in a name, such as U+001B. It could forge a line of a log, or take over a terminal."""
    match = _CONTROL.search(text)
    return f"U+{ord(match[0]):04X}" if match else None


def refusal(message: str, name: str, row: int | None = None, code: str = "unreadable") -> InputError:
    return InputError(Problem(message, name, None if row is None else int(row), code))


def beyond_limit(limit: int, what: str, name: str) -> InputError:
    return refusal(f"the file is beyond the limit of {limit:,} {what}. Split it into several.", name, code="limit")


def on_one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def quoted(value: object) -> str:
    """A user's text, short and on one line."""
    text = on_one_line(str(value)[:81])
    return f'"{text[:77]}..."' if len(text) > 80 else f'"{text}"'


def listed(values: Iterable[object]) -> str:
    shown = [quoted(value) for value in islice(values, 41)]
    return ", ".join(shown[:40]) + (" and more" if len(shown) > 40 else "")


def _is_filled(texts: np.ndarray) -> np.ndarray:
    """The rows that have a text. One that stands for every row is looked at once."""
    return np.full(len(texts), bool(texts[:1].any())) if texts.strides == (0,) else texts.astype(bool)


class Faults:
    """Why rows cannot be used: a sentence or more for each such row, and None for the others."""

    def __init__(self, texts: np.ndarray) -> None:
        self.texts = (
            np.array(texts, dtype=object) if _is_filled(texts).any() else np.broadcast_to(np.array(None), len(texts))
        )

    def add(self, where: np.ndarray, message: str | np.ndarray) -> None:
        rows = np.flatnonzero(where)
        if len(rows) and not self.texts.flags.writeable:
            self.texts = self.texts.copy()
        for index in rows:
            new, old = message if isinstance(message, str) else message[index], self.texts[index]
            self.texts[index] = new if old is None else old if new in old else f"{old} {new}"

    def add_each(self, messages: np.ndarray) -> None:
        self.add(_is_filled(messages), messages)
