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
# Elsewhere, a zone's two seasons are not called by one name: EST is five hours behind UTC, in summer too.
_FIXED = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9}
_FIXED |= {"AEST": 10, "AEDT": 11, "AWST": 8, "NZST": 12, "NZDT": 13}
_PREVAILING = {
    "EPT": "America/New_York",
    "CPT": "America/Chicago",
    "MPT": "America/Denver",
    "PPT": "America/Los_Angeles",
}
ZONE_WORDS = frozenset(("UTC", "GMT", "CST", "IST", *_ABBREVIATIONS, *_FIXED, *_PREVAILING))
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
_CLOCKS = re.compile(
    r"\d\d?[:h]\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?:Z| ?[-+–] ?\d\d?:\d\d(?::\d\d)?)?", re.ASCII
)
_EXCEL_EPOCH = datetime(1899, 12, 30)
_HOUR_ALONE = re.compile(r"([\d./-]{8,10}[T ]\d\d)(\*|Z|[+-]\d\d(?::?\d\d)?)?", re.ASCII)
# How exports tell the two passes of the repeated hour apart: 2A:00 and 2B:00, or 02:00 and 02:00 DST.
_REPEAT_MARK = re.compile(r"(?<=\d)[AB](?=:\d\d)|(?<=:\d\d) ?(?:DST|\*)(?=$| -)", re.IGNORECASE)
SEASONS = (datetime(2025, 1, 1), datetime(2025, 7, 1))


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
    if key in _FIXED:
        return timezone(timedelta(hours=_FIXED[key]), key)
    parts = re.split("[/_ -]+", key.replace("(S)", ""))
    prevailing = {re.sub("^([ECMP])[SD]?T$", r"\1PT", part) for part in parts if key != "CST"}
    if len(prevailing) == 1 and prevailing <= _PREVAILING.keys():
        return ZoneInfo(_PREVAILING[prevailing.pop()])
    if parts[-1] in _ABBREVIATIONS and all(part in _ABBREVIATIONS or part == "GMT" for part in parts):
        return ZoneInfo(_ABBREVIATIONS[parts[-1]][0])
    if re.fullmatch(r"[A-Z]+(/[A-Z_-]+){1,2}", key):
        for spelling in (text.strip(), key.title()):
            try:
                return ZoneInfo(spelling)
            except (KeyError, ValueError, OSError):
                continue
    return None


def zone_named(text: str, home: tzinfo) -> tzinfo | None:
    """As `parse_zone`. An abbreviation with several meanings, such as CST, has the one that it has at `home`."""
    return parse_zone(text) or next(
        (
            timezone(home.utcoffset(day) or timedelta(), text.upper())
            for day in SEASONS
            if home.tzname(day) == text.strip().upper()
        ),
        None,
    )


def abbreviation_offset(zone: str | None) -> timedelta | None:
    known = _ABBREVIATIONS.get(zone.upper()) if zone else None
    return timedelta(hours=known[1]) if known else None


def month_number(cell: object) -> int | None:
    return _MONTHS.get(str(cell).lower())


def has_date(text: str) -> bool:
    stamp = parse_range(text)[0]
    return stamp is not None and not text.replace(".", "").isdigit()


def is_clock(cell: object) -> bool:
    """Whether a cell is a time of day, or a range of two, with no date."""
    return isinstance(cell, str) and bool(_CLOCKS.fullmatch(_REPEAT_MARK.sub("", cell)))


def is_marked_as_repeated(cell: object) -> bool:
    return isinstance(cell, str) and bool(_REPEAT_MARK.search(cell))


def is_hour_alone(cell: object) -> bool:
    """As 2026-03-02T10, which names an hour and not an instant."""
    return isinstance(cell, str) and bool(_HOUR_ALONE.fullmatch(cell))


def parse_range(cell: object) -> tuple[Stamp | None, Stamp | None]:
    """A cell's start and, if it is a range, its end. (None, None) if it is neither."""
    if isinstance(cell, int | float):
        return _from_number(cell), None
    text = " ".join(str(cell).split())
    if len(text) > 120:
        return None, None
    if stamp := _parse_stamp(text):
        return (stamp._replace(zone=None) if (stamp.zone or "").upper() == "DST" else stamp), None
    if hour := _HOUR_ALONE.fullmatch(text):
        return _parse_stamp(f"{hour[1]}:00{(hour[2] or '').strip('*')}"), None
    if _REPEAT_MARK.search(text):
        return parse_range(_REPEAT_MARK.sub("", text))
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
