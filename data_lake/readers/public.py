"""Reading one file from Python, outside any market."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.limits import read_limited
from flexclear.data_lake.readers.any_format import read_table
from flexclear.data_lake.readers.tables.bid_terms import NOT_CLEARED, NOT_OFFERED

_MOST_SHOWN = 20


def read_bids(path: str | os.PathLike[str], timezone: str = "UTC", **source: Any) -> pd.DataFrame:
    """The offers in one file, in UTC and MW, with our directions and signs. What it does not say is left empty.

    `timezone` is for times whose zone the file does not give. Further keywords are those of a source in market.toml.
    A cell that cannot be read raises InputError. What is not an offer, or could not be cleared as offered, is left
    out with a warning, or raises InputError if the file holds nothing else.
    """
    return _read(Path(path), "bids", timezone, source)


def read_forecasts(
    path: str | os.PathLike[str], timezone: str = "UTC", series: str | Sequence[str] | None = None, **source: Any
) -> pd.DataFrame:
    """The forecasts in one file, in order of time, in UTC and MW. What it does not say is left empty.

    `series` is a wide file's column or an ENTSO-E type such as B16. `timezone` is for times whose zone the file does
    not give. Further keywords are those of a source in market.toml. A cell that cannot be read raises InputError.
    """
    frame = _read(Path(path), "forecasts", timezone, source | {"series": series})
    return frame.sort_values("start", kind="stable", ignore_index=True)


def _read(path: Path, table: str, timezone: str, source: dict[str, Any]) -> pd.DataFrame:
    name = str(path)
    try:
        SourceSpec(path=name, timezone=timezone)
        spec = SourceSpec(path=name, **source)
    except ValidationError as error:
        reasons = (f"{found['loc'][0]}: {found['msg'].removeprefix('Value error, ')}." for found in error.errors())
        raise InputError(Problem(reason, name) for reason in reasons) from None
    result = read_table(
        read_limited(path.expanduser(), name), name, table, spec, timezone=timezone, interval_minutes=None
    )
    frame = result.frame
    if table == "bids":
        no_offer = frame["withdrawn_as"].map(lambda word: f"{NOT_OFFERED}: it is {word}.", na_action="ignore")
        frame = frame.assign(fault=frame["fault"].mask(no_offer.notna(), no_offer))
    faulty = frame[frame["fault"].notna()]
    set_aside = faulty["fault"].map(lambda fault: fault.startswith((NOT_OFFERED, NOT_CLEARED))).astype(bool)
    if not set_aside.all():
        raise InputError(_problems(faulty[~set_aside], name))
    if len(faulty) and len(faulty) == len(frame):
        raise InputError(_problems(faulty, name))
    for problem in (*result.problems, *_problems(faulty, name)):
        warnings.warn(str(problem), stacklevel=3)
    return frame.drop(index=faulty.index, columns=["row", "fault"]).reset_index(drop=True)


def _problems(faulty: pd.DataFrame, name: str) -> list[Problem]:
    problems = []
    for row in faulty.head(_MOST_SHOWN).to_dict("records"):
        bid = f"Bid {quoted(row['bid_id'])}: " if row.get("bid_id") else ""
        problems.append(Problem(bid + row["fault"], name, row["row"], "bad_row"))
    if len(faulty) > _MOST_SHOWN:
        problems.append(Problem(f"{len(faulty) - _MOST_SHOWN} more rows cannot be used.", name, code="bad_row"))
    return problems
