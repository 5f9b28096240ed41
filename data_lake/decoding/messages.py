"""How the readers word what they cannot read."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from flexclear.data_lake.errors import InputError, Problem


def refusal(message: str, name: str, row: int | None = None, code: str = "unreadable") -> InputError:
    return InputError(Problem(message, name, None if row is None else int(row), code))


def beyond_limit(limit: int, what: str, name: str) -> InputError:
    return refusal(f"the file is beyond the limit of {limit:,} {what}. Split it into several.", name, code="limit")


def quoted(value: object) -> str:
    """A user's text, short and on one line."""
    text = "".join(character if character.isprintable() else " " for character in str(value)[:81])
    return f'"{text[:77]}..."' if len(text) > 80 else f'"{text}"'


def listed(values: Iterable[object]) -> str:
    shown = [quoted(value) for value in islice(values, 41)]
    return ", ".join(shown[:40]) + (" and more" if len(shown) > 40 else "")


class Faults:
    """Why rows cannot be used: a sentence or more for each such row, and None for the others."""

    def __init__(self, texts: np.ndarray) -> None:
        self.texts = np.array(texts, dtype=object)

    def add(self, where: np.ndarray, message: str | np.ndarray) -> None:
        for index in np.flatnonzero(where):
            new, old = message if isinstance(message, str) else message[index], self.texts[index]
            self.texts[index] = new if old is None else old if new in old else f"{old} {new}"

    def add_each(self, messages: np.ndarray) -> None:
        self.add(messages.astype(bool), messages)
