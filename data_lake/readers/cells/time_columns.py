"""The columns that hold times, dates, numbered periods or zones, and which of them go together."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import quoted, refusal
from flexclear.data_lake.readers.cells.headers import TIME_FIELDS, Vocabulary
from flexclear.data_lake.readers.cells.numbers import is_blank, read_number
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import has_date, is_clock, month_number, parse_range, parse_zone
from flexclear.data_lake.readers.cells.time_headers import TimeHeader, read_time_header
from flexclear.data_lake.readers.cells.units import folded
from flexclear.data_lake.readers.cells.words import FLAGS

# How surely a column is the row's own time. Of two that disagree, the surer is right; of two alike, neither is.
CHOSEN, OUR_NAME, NAMED, BARE_STAMP, NUMBERED, DATE_ALONE, FOREIGN = range(7)

Shape = Literal["moment", "range", "date", "clock", "number", "zone", "flag", "unclear"]

_WHOLE = ("moment", "range")
_NUMBER = re.compile(r"(?:HE|H|SP|Q|hour)? ?(\d{1,4})(?:[.,]0+)?([ABX*])?", re.IGNORECASE | re.ASCII)
_DIGITS_OF_A_DAY = re.compile(r"20\d{6}")
_COUNTING = {"hour", "period", "numbered", "quarter", "time", "start", "end"}
_LONE_EDGES = ("from", "to", "von", "bis", "until", "till", "fin", "fine", "tot", "fra", "he", "hb")
_UNMISTAKABLE_ZONE = re.compile(r"UTC.*|GMT.*|[CE]ES?T|MES?Z|BST|[ECMP][SDP]T|AE[SD]T|[A-Za-z]+/[\w/]+", re.IGNORECASE)
_OF_A_CHANGE = re.compile(r"creat|updat|chang|modif|load(ed)?_|export|receiv|submit|run", re.IGNORECASE)
_MIDNIGHT_IN_EXCEL = "1900-01-01T00:00:00"


@dataclass(frozen=True)
class TimeColumn:
    place: int
    header: TimeHeader
    shape: Shape
    chosen_as: str | None = None  # by the source's `columns`

    @property
    def role(self) -> str | None:
        return self.chosen_as if self.chosen_as not in (None, "date", "period") else self.header.role


@dataclass(frozen=True)
class Timing:
    """Columns that together tell one time of each row."""

    day: tuple[TimeColumn, ...]  # one with dates or whole times; or year, month and day; or none
    clock: tuple[TimeColumn, ...] = ()  # a time of day; or hour and minute
    periods: tuple[TimeColumn, ...] = ()  # a numbered period; or an hour and the period within it
    role: str | None = None  # start, end, issued_at or document_created_at. None: the header does not say
    rank: int = NAMED
    zones: TimeColumn | None = None
    borrows_day: bool = False  # its date is that of another clock, so it may be a day out

    @property
    def columns(self) -> tuple[TimeColumn, ...]:
        return (*self.day, *self.clock, *self.periods)

    @property
    def header(self) -> TimeHeader:
        return (self.periods or self.clock or self.day)[0].header

    @property
    def zone(self) -> str | None:
        return next((column.header.zone for column in reversed(self.columns) if column.header.zone), None)

    @property
    def date_alone(self) -> bool:
        return not self.clock and not self.periods and self.day[0].shape in ("date", "number")

    @property
    def label(self) -> str:
        return " + ".join(quoted(column.header.text) if column.header.text else "the index" for column in self.columns)

    def setting(self, role: str) -> str:
        """What to write in the source to take this as the rows' start or end."""
        keys = {"period" if self.periods else role: self.header.text}
        if (self.clock or self.periods) and len(self.day) == 1:
            keys = {"date": self.day[0].header.text} | keys
        return f"columns = {{ {', '.join(f'{key} = {quoted(text)}' for key, text in keys.items())} }}"


@dataclass(frozen=True)
class TimeLayout:
    lead: Timing | None = None  # what places the rows in time: their start, their end, or a time that may be either
    end: Timing | None = None  # beside the lead
    issued: Timing | None = None
    created: Timing | None = None
    others: tuple[Timing, ...] = ()  # to be checked against those
    flag: TimeColumn | None = None  # of summer time, or of the repeated hour
    stray: tuple[TimeColumn, ...] = ()  # zones, times of day and the like that belong to none

    @property
    def taken(self) -> set[int]:
        """The columns that can be nothing else."""
        used = [timing for timing in (self.lead, self.end, self.issued, self.created) if timing]
        timings = [*used, *(other for other in self.others if other.header.of_the_row)]
        columns = [*(column for timing in timings for column in (*timing.columns, timing.zones)), self.flag]
        return {column.place for column in columns if column}

    @property
    def places(self) -> set[int]:
        named = (*self.stray, *(column for other in self.others for column in other.columns))
        return self.taken | {column.place for column in named}


def period_number(value: Cell) -> tuple[int, bool] | None:
    """A period's number, and whether it is marked as repeated, as 02X is."""
    if match := _NUMBER.fullmatch(as_text(value) or ""):
        return int(match[1]), bool(match[2])
    number = next((one for one in read_number(value)[:2] if one is not None), -1.0)
    return (int(number), False) if 0 <= number < 10_000 and number.is_integer() else None


def clock_text(value: Cell) -> str | None:
    if value == _MIDNIGHT_IN_EXCEL:
        return "24:00"
    text = as_text(value)
    return text and re.sub(r"^(\d\d) ?- ?(\d\d)$", r"\1:00 - \2:00", text)


def find_times(sheet: Sheet, places: Iterable[int], vocabulary: Vocabulary, spec: SourceSpec) -> TimeLayout:
    """Among the columns at `places`."""
    chosen = {folded(theirs): ours for ours, theirs in spec.columns.items() if ours in TIME_FIELDS}
    found = (_column(sheet, place, chosen.get(folded(sheet.headers[place]))) for place in places)
    columns = [column for column in found if column]
    series = "p_mw" in vocabulary.fields
    timings, stray = _timings(sheet, columns)
    timings = [replace(timing, rank=_rank(timing, timings)) for timing in timings]
    zones = [column for column in columns if column.shape == "zone"]
    timings = [replace(timing, zones=_zones_of(timing, zones)) for timing in timings]
    timings.sort(key=lambda timing: _preference(sheet, timing))

    def best(roles: Sequence[str | None], worst: int) -> Timing | None:
        return next((one for one in timings if one.role in roles and one.rank <= worst and one.day), None)

    may_end = vocabulary.table.name in ("forecasts", "actuals", "bids", "meters")
    lead = best(("start", None), BARE_STAMP)
    end = best(("end",), DATE_ALONE)
    if end and (end.periods or (lead and lead.periods)):
        end = None
    if not lead and may_end and end and not end.date_alone:
        lead = end
    lead = lead or best(("start", "end", None) if may_end else ("start", None), DATE_ALONE)
    if series and (not lead or lead.date_alone):
        lead = _unnamed_lead(sheet, timings, lead)
    if lead and lead.role != "end":
        ends = (one for one in timings if one.role == "end" and not one.periods and one.day)
        ends = (one for one in ends if one.rank < FOREIGN or one.header.foreign == lead.header.foreign)
        end = min(ends, key=lambda one: (_preference(sheet, one)[:2], one.zone != lead.zone), default=None)
    issued = best(("issued_at",), FOREIGN)
    if issued and issued.rank > CHOSEN and not _says_when_known(issued, series):
        issued = None
    end, created = None if end is lead or (lead and lead.role == "end") else end, best(("document_created_at",), NAMED)

    used = [timing for timing in (lead, end, issued, created) if timing]
    others = tuple(timing for timing in timings if timing not in used)
    stray += [zone for zone in zones if all(zone is not timing.zones for timing in timings)]
    if not lead and (clock := next((one for one in stray if one.shape == "clock" and one.header.of_the_row), None)):
        message = f"{quoted(clock.header.text)} has times of day but no date. Add a column named date."
        raise refusal(message, sheet.name, sheet.header_row, "columns")
    flag = next((column for column in columns if column.shape == "flag"), None)
    return TimeLayout(lead, end, issued, created, others, flag, tuple(stray))


def _says_when_known(issued: Timing, series: bool) -> bool:
    """A day is too rough for that, and a bid's publication is not its offer."""
    header = issued.header
    if header.of_the_row and "issue" in header.words and not header.words & {"date", "day"}:
        return True
    return series and not issued.date_alone and not header.foreign


def _unnamed_lead(sheet: Sheet, timings: list[Timing], day: Timing | None) -> Timing | None:
    """A series' times may stand under any header, or be the index that pandas wrote."""

    def variety(timing: Timing) -> int:
        return max(len(sheet.columns[column.place].values) for column in timing.columns)

    likely = [
        timing
        for timing in timings
        if timing.rank == FOREIGN and timing.role != "issued_at" and timing.day and not timing.periods
        if not _OF_A_CHANGE.search(timing.header.text) and (not day or variety(timing) > variety(day))
    ]
    return max(likely, key=lambda timing: (variety(timing), timing.role != "end"), default=day)


def _column(sheet: Sheet, place: int, chosen_as: str | None) -> TimeColumn | None:
    text = sheet.headers[place]
    header = read_time_header("" if text == "__index_level_0__" else text)
    if folded(text) == "documentcreatedat":
        return TimeColumn(place, header, "moment", "document_created_at")
    shape = _shape(sheet.columns[place], header, chosen_as)
    if shape == "zone" and folded(text) == "zone" and sheet.columns[place].sample() == ["EST"]:  # or Estonia
        header = replace(header, foreign=("zone",))
    return TimeColumn(place, header, shape, chosen_as) if shape else None


def _shape(column: Cells, header: TimeHeader, chosen_as: str | None) -> Shape | None:
    own = header.of_the_row or bool(chosen_as)
    sample = [value for value in column.sample()[: None if own else 10] if not is_blank(value)]
    if chosen_as == "period":
        return "clock" if _mostly(is_clock(clock_text(value)) for value in sample) else "number"
    if own and header.words & {"summer", "repeat"} and all(folded(as_text(value) or "") in FLAGS for value in sample):
        return "flag"
    numbers_too = bool(chosen_as) or (header.telling and (own or header.role == "issued_at"))
    numbers_too = numbers_too or (own and all(_DIGITS_OF_A_DAY.fullmatch(as_text(value) or "") for value in sample))
    parsed = (parse_range(v) for v in sample if numbers_too or (isinstance(v, str) and has_date(v)))
    dated = [(start, end) for start, end in parsed if start]
    if chosen_as == "timezone" or (own and "zone" in header.words and not dated and folded(header.text) != "zone"):
        return "zone"
    if sample and all(_UNMISTAKABLE_ZONE.fullmatch(str(value)) and parse_zone(str(value)) for value in sample):
        return "zone"
    if _mostly(is_clock(clock_text(value)) for value in sample) and (own or ":" in str(sample[0])):
        return "clock"
    if dated and 2 * len(dated) >= len(sample):
        if any(end for _, end in dated):
            return "range"
        return "moment" if any(start.clock for start, _ in dated) else "date"
    numbers = (period_number(value) or (header.words == {"month"} and month_number(value)) for value in sample)
    if own and _mostly(map(bool, numbers)):
        return "number"
    # What is plainly named stays, so that its rows are at fault and not its header.
    plainly = header.role and folded(header.text) not in _LONE_EDGES and not header.hour_ending
    if chosen_as or (own and (plainly or not len(column.codes))):
        return "moment"
    return "unclear" if own and header.telling and any(re.search(r"\d", str(value)) for value in sample) else None


def _mostly(answers: Iterable[bool]) -> bool:
    said = list(answers)
    return 2 * sum(said) > len(said)


def _timings(sheet: Sheet, columns: list[TimeColumn]) -> tuple[list[Timing], list[TimeColumn]]:
    """And the columns that cannot be part of one, such as times of day with no date."""
    numbers = [column for column in columns if column.shape == "number"]

    def part(word: str) -> tuple[TimeColumn, ...]:
        return tuple(column for column in numbers if column.header.words - {"local"} == {word})[:1]

    days: list[tuple[TimeColumn, ...]] = [(column,) for column in columns if column.shape == "date"]
    if len(calendar := (*part("year"), *part("month"), *part("day"))) == 3:
        days.append(calendar)
    clocks: list[tuple[TimeColumn, ...]] = [(column,) for column in columns if column.shape == "clock"]
    counters = [column for column in numbers if column.chosen_as or column.header.words & _COUNTING]
    hour = next((column for column in counters if _counts_hours(column)), None)
    if hour and part("minute"):
        clocks.append((hour, *part("minute")))
        counters.remove(hour)

    timings = [Timing((c,), role="start" if c.shape == "range" else c.role) for c in columns if c.shape in _WHOLE]
    stray = [column for column in columns if column.shape == "unclear"]
    for clock in clocks:
        if day := _day_of(clock[0], days, any_role=clock[0].role != "issued_at"):
            ranged = any(
                re.search(r"\d ?[-–] ?\d", clock_text(v) or "") for v in sheet.columns[clock[0].place].sample()
            )
            timings.append(Timing(day, clock, role="start" if ranged else clock[0].role or day[0].role))
        else:
            stray += clock
    countable = [day for day in days if not (day[0].role and _has_offsets(sheet, day[0]))]
    for periods in _nested(sheet, counters):
        day = _day_of(periods[0], countable, any_role=True)
        if day or timings or days:
            timings.append(Timing(day, periods=periods, role=periods[0].role))
        elif periods[0].role and folded(periods[0].header.text) not in _LONE_EDGES:
            timings.append(Timing((replace(periods[0], shape="moment"),), role=periods[0].role))
    paired = {timing.day for timing in timings if timing.header.of_the_row or timing.columns[-1].chosen_as}
    timings += [Timing(day, role=day[0].role) for day in days if day not in paired]
    return [replace(timing, borrows_day=_borrows_day(timing, timings)) for timing in timings], stray


def _has_offsets(sheet: Sheet, column: TimeColumn) -> bool:
    return any((stamp := parse_range(value)[0]) and stamp.zone for value in sheet.columns[column.place].sample()[:5])


def _counts_hours(column: TimeColumn) -> bool:
    return "hour" in column.header.words and not column.header.words & {"quarter", "half"}


def _nested(sheet: Sheet, counters: list[TimeColumn]) -> list[tuple[TimeColumn, ...]]:
    """An hour goes with a period whose numbers begin again in each hour."""
    hour = next(filter(_counts_hours, counters), None)
    found: list[tuple[TimeColumn, ...]] = [(counter,) for counter in counters]
    for counter in counters if hour else ():
        if hour is None or _counts_hours(counter) or counter.role:
            continue
        hours, within = sheet.columns[hour.place], sheet.columns[counter.place]
        numbers = {number[0] for value in within.values if (number := period_number(value))}
        pairs, distinct = len(set(zip(hours.codes, within.codes, strict=True))), len(set(within.codes))
        if numbers == {0}:  # what an hourly file has there
            found.remove((counter,))
        elif max(numbers, default=0) <= 12 and (pairs > distinct or len(set(hours.codes)) < distinct):
            return [(hour, counter), *(one for one in found if one[0] not in (hour, counter))]
    return found


def _day_of(column: TimeColumn, days: list[tuple[TimeColumn, ...]], *, any_role: bool) -> tuple[TimeColumn, ...]:
    """The date whose header is most like that of a time of day or a period."""

    def likeness(day: tuple[TimeColumn, ...]) -> tuple[object, ...]:
        date, header = day[0].header, column.header
        chosen = bool(day[0].chosen_as and column.chosen_as)
        same = date.foreign == header.foreign, day[0].role == column.role, date.zone == header.zone
        return chosen, *same, day[0].role != "end", len(date.words & header.words), -abs(day[0].place - column.place)

    fitting = [day for day in days if day[0].role == column.role or (any_role and day[0].role != "issued_at")]
    return max(fitting, key=likeness, default=())


def _borrows_day(timing: Timing, timings: list[Timing]) -> bool:
    def own(one: Timing) -> bool:
        return one.header.zone == one.day[0].header.zone

    return bool(timing.clock) and not own(timing) and any(o.clock and o.day == timing.day and own(o) for o in timings)


def _rank(timing: Timing, timings: list[Timing]) -> int:
    header, last = timing.header, timing.columns[-1]
    if any(column.chosen_as for column in (*timing.clock, *timing.periods)):
        return CHOSEN
    if last.chosen_as and last.chosen_as != "date":
        return CHOSEN
    if not header.of_the_row and not last.chosen_as:
        return FOREIGN
    if timing.day and timing.day[0].chosen_as:
        return CHOSEN if not timing.date_alone else DATE_ALONE
    if timing.periods:
        return NUMBERED
    if len(header.words - {"local"}) == 1 and re.match("start|end(?!e)|issued", folded(header.text)):
        return OUR_NAME
    if timing.date_alone and (not timing.role or header.words & {"date", "day"}):
        return DATE_ALONE
    if header.only_a_stamp and any(
        other.header.of_the_row and other.header.words & {"hour", "minute", "period", "start"} and not other.periods
        for other in timings
    ):
        return BARE_STAMP
    return NAMED


def _preference(sheet: Sheet, timing: Timing) -> tuple[object, ...]:
    """Of two that are as surely the row's, the one that leaves less to be assumed."""
    zone = timing.zone and parse_zone(timing.zone)
    exact = str(zone) == "UTC" or (not timing.clock and bool(timing.day) and _has_offsets(sheet, timing.day[0]))
    return (
        timing.rank,
        "valid" in timing.header.words,
        timing.borrows_day,
        timing.role is None,
        not exact,
        not zone,
        bool(timing.periods) and len(timing.periods) == 1 and _counts_hours(timing.periods[0]),
        len(timing.columns),
        timing.columns[0].place,
    )


def _zones_of(timing: Timing, zones: list[TimeColumn]) -> TimeColumn | None:
    own = [zone for zone in zones if zone.header.of_the_row or zone.chosen_as]
    fitting = [zone for zone in own if zone.header.role in (timing.role, None, "start")]
    return max(fitting, key=lambda zone: (bool(zone.chosen_as), zone.header.role == timing.role), default=None)
