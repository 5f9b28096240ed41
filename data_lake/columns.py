"""Work on the columns of a long table, without the copies that pandas would make of it."""

from typing import Any

import numpy as np
import pandas as pd

_MOST_CODES = 2**31


def constant(value: object, count: int, dtype: type = object) -> np.ndarray:
    """A column with one value, which takes no memory. It cannot be written to."""
    return np.broadcast_to(np.array(value, dtype), count)


def with_columns(frame: pd.DataFrame, names: list[str] | None = None, /, **columns: object) -> pd.DataFrame:
    """As `assign`, and then only those with the `names`. The columns are shared, and not copied."""
    held = {str(name): column for name, column in frame.items()} | columns
    return pd.DataFrame({name: held[name] for name in names or held}, frame.index, copy=False)


def rows_at(frame: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """As `take`, with a new index."""
    taken = {}
    for name, column in frame.items():
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        taken[name] = pd.Series(values[positions], dtype=column.dtype, copy=False)
    return pd.DataFrame(taken, copy=False)


def factorized(column: pd.Series | np.ndarray) -> tuple[np.ndarray, Any]:
    """As `pd.factorize`. Rows that were read from like cells share one object, so each object is looked at once."""
    if column.dtype != object:
        return pd.factorize(column)
    cells = np.asarray(column)
    objects = pd.factorize(np.frombuffer(cells.tobytes(), np.uintp))[0]  # the bytes are their addresses
    codes, distinct = pd.factorize(cells[first_rows(objects)])
    return codes[objects], distinct


def group_numbers(keys: pd.DataFrame) -> np.ndarray:
    """The same number for rows that are alike, from 0 in the order in which they appear. An empty cell is a value."""
    numbers, count = np.zeros(len(keys), np.int64), 1
    for _, column in keys.items():
        codes, distinct = factorized(column)
        if count >= _MOST_CODES:
            numbers, used = pd.factorize(numbers)
            count = len(used)
        numbers *= len(distinct) + 1
        numbers += codes
        count *= len(distinct) + 1
    return pd.factorize(numbers)[0]


def first_rows(numbers: np.ndarray) -> np.ndarray:
    """Where each of the `group_numbers` first appears."""
    highest = np.maximum.accumulate(numbers)
    return highest.searchsorted(np.arange(highest[-1] + 1 if len(highest) else 0))


def group_rows(keys: pd.DataFrame) -> list[np.ndarray]:
    """The positions of each group's rows, in order."""
    numbers = group_numbers(keys)
    return np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum())[:-1]
