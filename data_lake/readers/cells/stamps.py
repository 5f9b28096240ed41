"""The ways of writing one time, or a range of two."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

# Each abbreviation's zone and hours from UTC. Those with several meanings, such as IST and CST, are left out.
_ABBREVIATIONS = {
    "CET": ("Europe/Berlin", 1),
    "CEST": ("Europe/Berlin", 2),
    "MEZ": ("Europe/Berlin", 1),
    "MESZ": ("Europe/Berlin", 2),
    "EET": ("Europe/Helsinki", 2),
    "EEST": ("Europe/Helsinki", 3),
    "WET": ("Europe/Lisbon", 0),
    "WEST": ("Europe/Lisbon", 1),
    "BST": ("Europe/London", 1),
}
_MONTH_NAMES = (
    "january januar|february februar|march märz mrz|april|may mai|june juni|july juli|august|september sept"
    "|october oktober|november|december dezember"
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), start=1)
    for name in names.split()
    for spelling in (name, name[:3])
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATE = (
    r"(?P<year>\d{4})(?P<iso>[-/.])(?P<month>\d\d?)(?P=iso)(?P<day>\d\d?)"
    r"|(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<third>\d{4}|\d\d)\.?"
    r"|(?P<day2>\d\d?)(?:st|nd|rd|th|\.)?[- ]?(?P<name2>[a-zä]{3,9})\.?,?[- ]?(?P<year2>\d{4}|\d\d)"
    r"|(?P<name3>[a-z]{3,9})\.? (?P<day3>\d\d?)(?:st|nd|rd|th)?,? (?P<year3>\d{4})"
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<seconds>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?| uhr)?"
)
_ZONE = r" ?\(?(?P<zone>(?:utc|gmt)? ?(?:[+-]\d\d?(?::?\d\d)?)|[a-z]{1,4}|[a-z]+/[a-z_/]+)\)?(?:\[[\w/+-]+\])?"
_STAMP = re.compile(rf"{_WEEKDAY}(?:{_DATE})(?:(?:t|,? (?:at )?|_){_CLOCK}(?:{_ZONE})?)?", re.IGNORECASE | re.ASCII)
_CLOCK_ONLY = re.compile(rf"{_CLOCK}(?:{_ZONE})?", re.IGNORECASE | re.ASCII)
_BASIC = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d):?(\d\d)(?::?(\d\d))?(Z|[+-]\d{4})?)?", re.ASCII)
_RANGE_MARK = re.compile(r" ?(?:[–—/]|--?|\.\.) ?| (?:to|bis) ")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?(\d\d))?", re.ASCII)
_CLOCKS = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?:Z| ?[-+–] ?\d\d?:\d\d(?::\d\d)?)?", re.ASCII)
_EXCEL_EPOCH = datetime(1899, 12, 30)


class Stamp(NamedTuple):
    """A time as written. Where the date is all numbers with the year last, `month` and `day` may yet change places."""

    year: int
    month: int
    day: int
    clock: timedelta | None = None
    zone: str | None = None
    mark: str | None = None  # what stands between such a date's numbers
    short_year: bool = False


@lru_cache(maxsize=256)
def parse_zone(text: str) -> tzinfo | None:
    """The zone that a header names. There, "CET" stands for the local time of central Europe, summer and winter."""
    key = text.strip().upper().removesuffix(" TIME")
    if key in ("UTC", "GMT", "Z"):
        return UTC
    if (match := _OFFSET.fullmatch(key)) and int(match[2]) <= 14 and int(match[3] or 0) < 60:
        return timezone(timedelta(hours=int(match[2]), minutes=int(match[3] or 0)) * (-1 if match[1] == "-" else 1))
    parts = re.split("[/_ -]+", key.replace("(S)", ""))
    if parts[-1] in _ABBREVIATIONS and all(part in _ABBREVIATIONS or part == "GMT" for part in parts):
        return ZoneInfo(_ABBREVIATIONS[parts[-1]][0])
    if re.fullmatch(r"[A-Z]+(/[A-Z_-]+){1,2}", key):
        for spelling in (text.strip(), key.title()):
            try:
                return ZoneInfo(spelling)
            except (KeyError, ValueError, OSError):
                continue
    return None


def abbreviation_offset(zone: str | None) -> timedelta | None:
    known = _ABBREVIATIONS.get(zone.upper()) if zone else None
    return timedelta(hours=known[1]) if known else None


def has_date(text: str) -> bool:
    stamp = parse_range(text)[0]
    return stamp is not None and not text.replace(".", "").isdigit()


def is_clock(cell: object) -> bool:
    """Whether a cell is a time of day, or a range of two, with no date."""
    return isinstance(cell, str) and bool(_CLOCKS.fullmatch(cell))


def parse_range(cell: object) -> tuple[Stamp | None, Stamp | None]:
    """A cell's start and, if it is a range, its end. (None, None) if it is neither."""
    if isinstance(cell, int | float):
        return _from_number(cell), None
    text = " ".join(str(cell).split())
    if len(text) > 120:
        return None, None
    if stamp := _parse_stamp(text):
        return stamp, None
    for mark in _RANGE_MARK.finditer(text, 12):
        start, rest = _parse_stamp(text[: mark.start()]), text[mark.end() :]
        if not start or start.clock is None:
            continue
        if end := _parse_stamp(rest):
            return start, end
        if (match := _CLOCK_ONLY.fullmatch(rest)) and (clock := _clock(match)) is not None:
            # A clock that runs backwards has passed midnight, unless it was put back by an hour.
            passed_midnight = start.clock - clock > timedelta(hours=1)
            return start, start._replace(clock=clock + timedelta(days=passed_midnight), zone=match["zone"])
    return None, None


def _parse_stamp(text: str) -> Stamp | None:
    match = _STAMP.fullmatch(text)
    if not match:
        if basic := _BASIC.fullmatch(text):
            year, month, day, hour, minute, second = (int(part or 0) for part in basic.groups()[:6])
            clock = timedelta(hours=hour, minutes=minute, seconds=second)
            return Stamp(year, month, day, clock, basic[7]) if hour < 24 and max(minute, second) < 60 else None
        number = re.fullmatch(r"\d{5}[.,]\d+|\d{5,19}(?:\.0+)?", text, re.ASCII)
        return _from_number(float(text.replace(",", "."))) if number else None
    written = _clock(match) if match["hour"] else None
    if match["hour"] and written is None:
        return None
    if match["year"]:
        return Stamp(int(match["year"]), int(match["month"]), int(match["day"]), written, match["zone"])
    digits = match["third"] or match["year2"] or match["year3"]
    year = int(digits) + 2000 * (len(digits) == 2)
    if match["mark"]:
        month, day = int(match["second"]), int(match["first"])
        return Stamp(year, month, day, written, match["zone"], match["mark"], len(digits) == 2)
    month = _MONTHS.get((match["name2"] or match["name3"]).lower(), 0)
    return Stamp(year, month, int(match["day2"] or match["day3"]), written, match["zone"]) if month else None


def _clock(match: re.Match[str]) -> timedelta | None:
    hour, minute, second = int(match["hour"]), int(match["minute"] or 0), int(match["seconds"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    if minute > 59 or second > 59 or (hour, minute, second) > (24, 0, 0):
        return None
    return timedelta(0, hour * 3600 + minute * 60 + second, int((match["fraction"] or "").ljust(6, "0")[:6]))


def _from_number(number: float) -> Stamp | None:
    """Excel's days, digits such as 202603021000, or Unix time in seconds or finer."""
    if 30_000 <= number < 80_000:
        seconds = number * 86_400
        minute = round(seconds / 60) * 60  # five decimals of a day are good to a second, and four to five seconds
        moment, zone = _EXCEL_EPOCH + timedelta(seconds=minute if abs(seconds - minute) < 5 else round(seconds)), None
    elif not 1e7 <= number < 1e19 or re.fullmatch(r"20[0-4]\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d", f"{number:.0f}"):
        return None  # 2026030210 is both an hour and a Unix time
    elif _BASIC.fullmatch(f"{number:.0f}") and len(f"{number:.0f}") in (8, 12, 14):
        return _parse_stamp(f"{number:.0f}")
    elif scale := next((scale for scale in (1, 1e3, 1e6, 1e9) if 1e9 <= number / scale < 4.2e9), None):
        moment, zone = datetime(1970, 1, 1) + timedelta(seconds=round(number / scale, 3)), "Z"
    else:
        return None
    clock = moment - datetime(moment.year, moment.month, moment.day)
    return Stamp(moment.year, moment.month, moment.day, clock, zone)
