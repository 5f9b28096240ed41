"""Lengths of time, as XML Schema and people write them."""

import re
from decimal import Decimal

from flexclear.data_lake.microseconds import DAY_US, HOUR_US, MINUTE_US

_SECOND_US = MINUTE_US // 60
_NUMBER = r"(\d{1,12}(?:[.,]\d{0,12})?|\.\d{1,12})"
# Years and months have no fixed length, but programs often write them as 0.
_ISO = re.compile(r"P(?=.*\d)(?:0+Y)?(?:0+M)?(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", _NUMBER))
_IN_WORDS = re.compile(
    "(?=.)"
    + "".join(
        f"(?:{_NUMBER}(?:{unit}))?"
        for unit in ("W|WEEKS?", "D|DAYS?", "H|HRS?|HOURS?", "M|MINS?|MINUTES?|$", "S|SECS?|SECONDS?")
    )
)
# Python and pandas write "0 days 01:30:00".
_CLOCK = re.compile(r"()(?:(\d{1,4})DAYS?,?)?(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?")
_UNITS_US = (7 * DAY_US, DAY_US, HOUR_US, MINUTE_US, _SECOND_US)
# 1,440 minutes could be a day, or a minute and a half.
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}([MS][A-Z]*)?")
_LONGEST_US = 10_000 * DAY_US


def duration_us(text: str) -> int | None:
    """The microseconds in PT15M, P0Y0M0DT0H15M0.000S, "1.5 h", "01:30" or "15", which is minutes. None if unclear."""
    key = text.upper().replace(" ", "")
    match = _ISO.fullmatch(key) or _IN_WORDS.fullmatch(key) or _CLOCK.fullmatch(key)
    if not match or _THOUSANDS.fullmatch(key):
        return None
    parts = (Decimal(part.replace(",", ".")) if part else 0 for part in match.groups())
    length = int(sum(part * unit for part, unit in zip(parts, _UNITS_US, strict=True)))
    return length if length <= _LONGEST_US else None


def parse_duration(text: str | None) -> int | None:
    """The same for the length of a row, which cannot be 0."""
    return duration_us(text or "") or None
