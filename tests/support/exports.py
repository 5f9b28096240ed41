"""Reading a file as a user does from Python, and doing what its message says."""

import re
import tomllib
import warnings

import pandas as pd

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.public import read_forecasts

_VALUE = r'\{[^{}]*\}|"[^"]*"|\d+'
_SETTING = re.compile(
    rf"\b(columns|where|series|records|stamps|first_period|resolution_minutes|timezone|date_order|kind) = ({_VALUE})"
)


def read_file(path, zone="UTC", reader=read_forecasts, **keywords):
    """The rows and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = reader(path, **{"timezone": zone} | keywords)
    return frame, [str(warning.message) for warning in caught]


def advice(message, choice=0):
    """The settings that a message spells out, as market.toml would read them. `choice` is among those of one key."""
    offered = {}
    for key, value in _SETTING.findall(message):
        offered.setdefault(key, []).append(tomllib.loads(f"value = {value}")["value"])
    return {key: values[min(choice, len(values) - 1)] for key, values in offered.items()}


def read_as_advised(path, zone="UTC", choice=0, **keywords):
    """The rows, and the settings that the refusals led to."""
    taken = {}
    for _ in range(4):
        try:
            return read_file(path, zone, **keywords | taken)[0], taken
        except InputError as error:
            settings = advice(error.problems[0].message, choice)
            assert settings and settings != {key: taken.get(key) for key in settings}, error
            taken |= settings
    raise AssertionError(taken)


def spans(frame):
    return list(zip(frame["start"], frame["end"], frame["p_mw"], strict=True))


def following(first, minutes, values):
    """Rows that follow each other with no gap, from a time in UTC."""
    lengths = minutes if isinstance(minutes, list) else [minutes] * len(values)
    edges = [pd.Timestamp(first, tz="UTC") + pd.Timedelta(minutes=sum(lengths[:n])) for n in range(len(values) + 1)]
    return list(zip(edges[:-1], edges[1:], values, strict=True))
