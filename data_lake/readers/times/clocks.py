"""A sheet's clocks: from the cells of a timing to its times, each in its zone."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import constant, with_columns
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import Faults, quoted, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.microseconds import DAY_US, HOUR_US
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import (
    SEASONS,
    abbreviation_offset,
    is_marked_as_repeated,
    month_number,
    parse_range,
    parse_zone,
    zone_named,
)
from flexclear.data_lake.readers.cells.time_columns import TimeColumn, TimeLayout, Timing, clock_text, period_number
from flexclear.data_lake.readers.cells.units import folded
from flexclear.data_lake.readers.cells.words import FLAGS
from flexclear.data_lake.readers.times.to_utc import (
    NO_TIME,
    Moments,
    Ranges,
    month_comes_first,
    on_the_clock,
    parse_column,
    resolve_starts,
    shifted,
    to_moments,
)

_SMARD = re.compile(r"(original|berechnete).?auflösungen|(original|calculated).?resolutions", re.IGNORECASE)
_TITLE_ZONE = re.compile(
    r"(?<!:\d\d )\b(?:(?:UTC|GMT)(?:[+-]\d\d?)?|[CEW]ET|MEZ|[EMP]ST|[ECMP]PT|AEST|Europe/[A-Z][a-z]+)\b"
)
_NO_SUMMER_TIME = re.compile(
    r"(?<![a-z])(?:(?:standard|winter)[ _]?time|(?:no|without)[ _](?:dst|daylight|summer)|(?:winter|normal)zeit"
    r"|ohne sommerzeit)",
    re.IGNORECASE,
)
_ENTSOE = re.compile(r"MTU ?\(.*\)|Time ?\([CEW]ET/[CEW]EST\)", re.IGNORECASE)


@dataclass(frozen=True)
class Told:
    """What a timing says of each row. Of numbered periods, it says only the day."""

    timing: Timing
    moments: Moments
    ends: Moments  # where a cell is a range
    zone: tzinfo
    zone_from: str | None  # what in the file names the zone, if anything does

    @property
    def zoned(self) -> bool:
        return self.zone_from is not None

    @property
    def known(self) -> np.ndarray:
        return self.moments.wall != NO_TIME


class Clocks:
    """`home` is the zone of the times that name none. `keys` tell the sheet's series apart."""

    def __init__(self, sheet: Sheet, times: TimeLayout, spec: SourceSpec, timezone: str, keys: pd.DataFrame) -> None:
        self.sheet, self.times, self.spec, self.keys = sheet, times, spec, keys
        self.issued = constant(NO_TIME, len(sheet.rows), np.int64)
        # ENTSO-E writes the day first, and SMARD German local time, though their files do not say so.
        smard = any(map(_SMARD.search, sheet.headers))
        self.home = ZoneInfo(spec.timezone or ("Europe/Berlin" if smard else timezone))
        self.home_from = "source" if spec.timezone else "SMARD" if smard else "market"
        self._parsed: dict[Timing, tuple[Cells, Ranges]] = {}
        self._told: dict[tuple[Timing, tzinfo, bool], tuple[Told, Faults]] = {}
        lead = times.lead
        entsoe = lead and _ENTSOE.fullmatch(lead.header.text) and lead.day[0].shape == "range"
        used = [self._parse(timing) for timing in (lead, times.end, times.issued, times.created) if timing]
        try:
            self.month_first = month_comes_first(sheet, used, spec.date_order or ("day_first" if entsoe else None))
        except InputError:
            if not lead or (shown := self._order_shown(lead)) is None:
                raise
            self.month_first = shown

    def read(
        self, timing: Timing, faults: Faults | None = None, zone: tzinfo | None = None, month_first: bool | None = None
    ) -> Told:
        """`zone` stands in for `home`."""
        key = timing, zone or self.home, self.month_first if month_first is None else month_first
        if key not in self._told:
            own = self.no_faults()
            self._told[key] = self._read(*key, own), own
        told, own = self._told[key]
        if faults:
            faults.add_each(own.texts)
        return told

    def readings(self, timing: Timing) -> list[Told]:
        """In each order of day and month that a column which is only checked may have."""
        either = not self.spec.date_order and any(start and start.mark for start, _ in self._parse(timing)[1])
        orders = (self.month_first, not self.month_first) if either else (self.month_first,)
        return [self.read(timing, month_first=order) for order in orders]

    def _read(self, timing: Timing, zone: tzinfo, month_first: bool, faults: Faults) -> Told:
        cells, ranges = self._parse(timing)
        stated, zone_from = (self._named(timing.zone, timing.header.text), "header") if timing.zone else (None, None)
        if timing.zones and not stated:
            cells, ranges, stated = self._with_zones(cells, ranges, timing.zones)
            zone_from = quoted(timing.zones.header.text) if stated else None
        if label := _label(ranges):
            stated, zone_from = label, "the times"
            ranges = [(start and start._replace(zone=None), end and end._replace(zone=None)) for start, end in ranges]
        zone = stated or zone
        if has_seasons(zone) and any(_NO_SUMMER_TIME.search(column.header.text) for column in timing.columns):
            zone, zone_from = timezone(standard_offset(zone)), "header"
        moments, ends = to_moments(cells, ranges, timing.header.text, zone, month_first, faults)
        if moments.marked.any() and moments.marked[moments.wall != NO_TIME].all():
            by_column = timing.zones and not timing.zone and cells is not self._parse(timing)[0]
            zone_from = quoted(timing.zones.header.text) if timing.zones and by_column else "each time"
        self._check_marks(cells, moments, zone, faults)
        return Told(timing, moments, ends, zone, zone_from)

    def place(self, moments: Moments, zone: tzinfo, faults: Faults) -> np.ndarray:
        """UTC. In the repeated hour a column of flags decides, or else the order of the rows."""
        repeated = moments.early < moments.late
        if self.follows_flag(moments, zone):
            second = self.second_pass(moments, zone, faults)
            if second is not None:
                utc = np.where(second & repeated, moments.late, moments.early)
                moments = replace(moments, early=utc, late=np.where(repeated, utc, moments.late))
        bids = "bid_id" in self.keys
        series = with_columns(self.keys, [name for name in self.keys.columns if name != "bid_id"])
        identity = with_columns(self.keys, ["bid_id", "issued_at"] if bids else ["issued_at"], issued_at=self.issued)
        return resolve_starts(moments, series, identity, faults)

    def follows_flag(self, moments: Moments, zone: tzinfo) -> bool:
        """Times that give their own offset, or a zone without seasons, need no flag."""
        return bool(self.times.flag) and not moments.marked.any() and (zone is self.home or has_seasons(zone))

    def flagged(self) -> np.ndarray:
        if not self.times.flag:
            return np.zeros(len(self.sheet.rows), bool)
        column = self.sheet.columns[self.times.flag.place]
        return column.spread((FLAGS.get(folded(as_text(value) or ""), False) for value in column.values), bool)

    def second_pass(self, moments: Moments, zone: tzinfo, faults: Faults) -> np.ndarray | None:
        """A flag marks either summer time or the repeated hour's second pass. The other rows show which."""
        flagged, repeated = self.flagged(), moments.early < moments.late
        if not self.times.flag or not (flagged | repeated).any():
            return None
        plain = (moments.wall != NO_TIME) & (moments.early == moments.late)
        standard = standard_offset(zone) // timedelta(microseconds=1)
        summer = plain & (moments.wall - moments.early > standard)
        header = self.times.flag.header
        if not flagged[plain].any():
            passes = self.keys.assign(wall=moments.wall, issued=self.issued, flagged=flagged)[repeated]
            if not flagged.any() and passes.duplicated().any():
                return None
            # A file that begins with the second pass has only that one, and winter time after it.
            clear = summer.any() or "repeat" in header.words or (plain.any() and flagged[repeated].all())
            return flagged & repeated if clear else None
        if summer.any() and (flagged == summer)[plain].all():
            return ~flagged & repeated
        faults.add(
            plain & (flagged != summer if 2 * flagged[summer].sum() > summer.sum() else flagged),
            f"Its {quoted(header.text)} does not fit the clocks of {zone}. Set the file's timezone in the source.",
        )
        return None

    def no_faults(self) -> Faults:
        return Faults(constant(None, len(self.sheet.rows)))

    def warn(self, message: str, code: str, index: int | None = None) -> None:
        row = self.sheet.header_row if index is None else int(self.sheet.rows[index])
        self.sheet.warnings.append(Problem(message, self.sheet.name, row, code, "warning"))

    def refusal(self, message: str, code: str, index: int | None = None) -> InputError:
        return refusal(
            message, self.sheet.name, self.sheet.header_row if index is None else self.sheet.rows[index], code
        )

    def check_zone(self, lead: Told) -> None:
        """What else speaks of the zone of the rows' times must agree with it."""
        if not lead.known.any():
            return
        said = _TITLE_ZONE.search(self.sheet.title)  # unless it only follows a time in the title itself
        named = parse_zone(said[0]) if said and not lead.zoned and not self.spec.timezone else None
        if said and named and any(named.utcoffset(day) != lead.zone.utcoffset(day) for day in SEASONS):
            message = f"the title speaks of {said[0]}, but the times would be read in {lead.zone}. "
            message += f'Set timezone in the source, as in timezone = "{zone_setting(named)}".'
            raise self.refusal(message, "timezone")
        said = _NO_SUMMER_TIME.search(self.sheet.title)
        if said and has_seasons(lead.zone) and not (lead.zoned or self.spec.timezone):
            message = f"the title speaks of {quoted(said[0])}, but the times would be read in {lead.zone}, which has "
            message += "summer time. Set timezone in the source"
            if not (offset := standard_offset(lead.zone)) % timedelta(hours=1):
                message += f', as in timezone = "{zone_setting(timezone(offset))}"'
            raise self.refusal(f"{message}.", "timezone")
        if str(lead.zone) in ("EST", "CST", "MST", "PST", "AEST", "NZST"):
            winter = standard_offset(self.home) == lead.zone.utcoffset(None)
            if winter and (on_the_clock(lead.moments.wall, self.home).early != lead.moments.early).any():
                message = f"{lead.zone} was taken as standard time, though {self.home} then has summer time. If the "
                self.warn(f"{message}times are local, take {lead.zone} out of the file.", "timezone")
        if lead.timing.clock and not lead.zoned and not self.spec.timezone:
            dates = self.read(Timing(lead.timing.day))
            differs = dates.moments.marked & (on_the_clock(dates.moments.wall, lead.zone).early != dates.moments.early)
            if differs.any():
                message = f"the offset under {dates.timing.label} is not read: the times of day are in {lead.zone}. "
                self.warn(f"{message}If they are not, set timezone in the source.", "timezone", int(differs.argmax()))

    def _order_shown(self, lead: Timing) -> bool | None:
        """Another column may give the same days in a form that leaves no doubt."""
        self.month_first = False
        readings = [self.read(lead, month_first=order) for order in (False, True)]
        for other in self.times.others:
            if other.day and other.header.of_the_row and other.role != "issued_at" and not other.header.only_a_stamp:
                if any(start and start.mark not in (None, ".") for start, _ in self._parse(other)[1]):
                    continue
                theirs = self.read(other)
                apart = (abs(told.moments.wall - theirs.moments.wall)[theirs.known] for told in readings)
                fits = [len(gaps) and gaps.max() < 1.5 * DAY_US for gaps in apart]
                if fits[0] != fits[1]:
                    return bool(fits[1])
        return None

    def _named(self, zone: str, header: str) -> tzinfo:
        if found := zone_named(zone, self.home):
            return found
        if self.spec.timezone:
            return self.home
        if not (self.home.tzname(SEASONS[0]) or "").isalpha():  # the tz database has no abbreviation to compare
            self.warn(f"{quoted(zone)} in {quoted(header)} was taken to be {self.home}.", "timezone")
            return self.home
        message = (
            f"{quoted(zone)} in {quoted(header)} is not a known time zone, or has several meanings. "
            'Set timezone in the source to the zone that is meant, as in timezone = "America/Chicago".'
        )
        raise self.refusal(message, "timezone")

    def zones_in(self, column: TimeColumn) -> Cells:
        """Each as it could follow a time. A bare number is hours from UTC."""
        cells = self.sheet.columns[column.place]
        texts = [None if is_blank(v) else normalize("NFKC", as_text(v) or "").rstrip(".") for v in cells.values]
        return Cells([text and re.sub(r"^(?=\d\d?(:\d\d)?$)", "+", text) for text in texts], cells.codes)

    def _with_zones(self, cells: Cells, ranges: Ranges, column: TimeColumn) -> tuple[Cells, Ranges, tzinfo | None]:
        """One zone holds for the file, as in a header. Several hold each for its row, as if they followed its time."""
        zones = self.zones_in(column)
        named = {str(text): self._named(str(text), column.header.text) for text in zones.values if text}
        if len(named) < 2:
            return cells, ranges, next(iter(named.values()), None)
        codes, pairs = pd.factorize(cells.codes.astype(np.int64) * len(zones.values) + zones.codes)
        values, stamps = [], []
        for at, zone in zip(*np.divmod(pairs, len(zones.values)), strict=True):
            start, end = ranges[at]
            values.append(cells.values[at])
            stamps.append((start and start._replace(zone=start.zone or as_text(zones.values[zone])), end))
        return Cells(values, codes), stamps, None

    def _check_marks(self, cells: Cells, moments: Moments, zone: tzinfo, faults: Faults) -> None:
        marked = cells.spread(map(is_marked_as_repeated, cells.values), bool) & (moments.wall != NO_TIME)
        if marked.any():
            before = on_the_clock(shifted(moments.wall, -HOUR_US), zone)
            reason = f"It is marked as in a repeated hour, but the clocks of {zone} repeat none then."
            once = (moments.early == moments.late) & (before.early == before.late)
            faults.add(marked & once, f"{reason} Set the file's timezone in the source.")

    def _parse(self, timing: Timing) -> tuple[Cells, Ranges]:
        if timing not in self._parsed:
            cells = self._joined(timing)
            self._parsed[timing] = cells, parse_column(cells)
        return self._parsed[timing]

    def _joined(self, timing: Timing) -> Cells:
        """Where dates and times of day stand apart, they are put together."""
        if len(timing.columns) == 1:
            return self.sheet.columns[timing.day[0].place]
        days = self._texts(timing.day, "{}-{:0>2}-{:0>2}", _date_text)
        if not timing.clock:
            return Cells.of(days)
        hours = self._texts(timing.clock, "{}:{:0>2}", clock_text)
        if timing.role == "end" and timing is not self.times.lead:
            if timing.day[0].role != "end" and self.times.lead and timing.day == self.times.lead.day:
                # An end at 00:00 on its start's date is that day's midnight.
                hours = np.where(np.isin(hours.astype(str), ("00:00", "0:00", "00:00:00")), "24:00", hours)
            return Cells.of(f"{day} {hour}" if hour else None for day, hour in zip(days, hours, strict=True))
        pairs = zip(days, hours, strict=True)
        return Cells.of(f"{day or ''} {hour or '(no time)'}" if day or hour else None for day, hour in pairs)

    def _texts(self, columns: tuple[TimeColumn, ...], form: str, alone: Callable[[Cell], str | None]) -> np.ndarray:
        cells = [self.sheet.columns[column.place] for column in columns]
        if len(cells) == 1:
            return cells[0].spread(map(alone, cells[0].values))
        parts = [one.spread(map(_part_text, one.values)) for one in cells]
        return np.array([form.format(*row) if any(row) else None for row in zip(*parts, strict=True)], dtype=object)


def has_seasons(zone: tzinfo) -> bool:
    return len({zone.utcoffset(day) for day in SEASONS}) > 1


def standard_offset(zone: tzinfo) -> timedelta:
    return min(zone.utcoffset(day) or timedelta() for day in SEASONS)


def _label(ranges: Ranges) -> tzinfo | None:
    """A zone with seasons that follows every time stands for local time, as in a header: so does CET after a range."""
    labels = {(start.zone, end and end.zone) for start, end in ranges if start}
    if len(labels) != 1:
        return None
    first, last = labels.pop()
    zone = parse_zone(first or last or "")
    return zone if isinstance(zone, ZoneInfo) and abbreviation_offset(first) is None else None


def zone_setting(zone: tzinfo) -> str:
    """A zone's name as a source takes it. The tz database writes UTC-5 as Etc/GMT+5."""
    if isinstance(zone, ZoneInfo):
        return zone.key
    hours = (zone.utcoffset(None) or timedelta()) // timedelta(hours=1)
    return f"Etc/GMT{-hours:+}" if hours else "UTC"


def _part_text(value: Cell) -> str:
    number = period_number(value)
    return str(number[0] if number else month_number(value) or as_text(value) or "")


def _date_text(value: Cell) -> str | None:
    stamp = parse_range(value)[0] if value is not None else None
    if stamp and not stamp.mark:
        return f"{stamp.year:04}-{stamp.month:02}-{stamp.day:02}"
    return re.sub(r"[ T]\d\d?:\d\d.*", "", as_text(value) or "") or None
