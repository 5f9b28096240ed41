"""An example before it is written."""

from dataclasses import dataclass
from datetime import datetime

ALWAYS = "2020-01-01T00:00Z,2060-01-01T00:00Z"  # a row's start and end, so that it holds whenever it is run


@dataclass(frozen=True)
class Draft:
    files: dict[str, bytes]  # by path within the market's folder
    start: datetime
    end: datetime
