"""Buses that a table gives by name. Only validation knows the grids, so the name is passed on with no number."""

import hashlib
import re

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import factorized, with_columns
from flexclear.data_lake.decoding.messages import Faults
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.sheet import Cells, as_text
from flexclear.data_lake.readers.cells.words import parse_integers, parse_names
from flexclear.data_lake.schemas.input_tables import BUS_COLUMNS

_STAND_INS = 10**15  # no number that is read has so many digits
_NO_NAME = re.compile(r"'?[+-]?[\d.,\s]*(?:[eE][+-]?\d+)?")


def parse_buses(column: Cells, header: str, faults: Faults) -> np.ndarray:
    """A number or a name for each row."""
    named = [
        isinstance(value, str) and not is_blank(value) and not _NO_NAME.fullmatch(as_text(value) or "")
        for value in column.values
    ]
    numbers, names = (
        Cells.of(
            column.spread(value if one == wanted else None for value, one in zip(column.values, named, strict=True))
        )
        if any(named)
        else column
        for wanted in (False, True)
    )
    found = parse_integers(numbers, header, faults)
    if not any(named):
        return found
    return np.where(column.spread(named, bool), parse_names(names, header, faults, optional=False), found)


def with_stand_ins(frame: pd.DataFrame) -> None:
    """Moves each name to its own column. A number stands in for it, so that its rows are told from another bus's."""
    for column in frame.columns.intersection(BUS_COLUMNS):
        codes, values = factorized(frame[column].where(frame[column].notna(), frame[f"{column}_name"]))
        numbers = pd.array([*(_stand_in(one) if isinstance(one, str) else int(one) for one in values), None], "Int64")
        names = np.array([*(one if isinstance(one, str) else None for one in values), None], object)
        frame[column] = numbers[codes]
        if names.any():
            frame[f"{column}_name"] = frame[f"{column}_name"].mask(names[codes].astype(bool), names[codes])


def _stand_in(name: str) -> int:
    return -_STAND_INS - int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:6])


def without_stand_ins(frame: pd.DataFrame) -> pd.DataFrame:
    columns = frame.columns.intersection(BUS_COLUMNS)
    return with_columns(frame, **{one: frame[one].mask(frame[one].le(-_STAND_INS).fillna(False)) for one in columns})
