"""Files with several series: which are meant, and their sum."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.readers.cells.headers import Header, Vocabulary
from flexclear.data_lake.readers.cells.layout import Layout, check_layout, rows_holding
from flexclear.data_lake.readers.cells.numbers import is_blank, is_numeric
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.cells.time_columns import period_number
from flexclear.data_lake.readers.cells.time_headers import read_time_header
from flexclear.data_lake.readers.cells.units import doubtful_unit, folded, unit_in
from flexclear.data_lake.readers.cells.words import bus_of_series, is_consumption, is_own_consumption, kind_of_series
from flexclear.data_lake.readers.tables.convert import Conversion, convert
from flexclear.data_lake.readers.tables.sums import ROW_KEYS, add_up, choose_resolution

_CODE_WORDS = {"b16": "solar|photovolta", "b18": "wind.*offshore|offshore.*wind", "b19": "wind.*onshore|onshore.*wind"}
_TIME_OF_DAY = re.compile(r"(?:HE|HB|H|Hr|Hour(?: ?Ending)?)[ _]?\d\d?|\d\d?:\d\d(?::00)?(?: ?- ?\d\d?:\d\d)?", re.I)
_HOURS_OF_A_SHORT_DAY = 23


@dataclass(frozen=True)
class Choice:
    """A series that a file offers."""

    label: str
    kind: str | None
    names: tuple[str, ...] = ()  # what else it answers to
    consumes: bool = False  # it is what a plant draws, not what it gives


def choose_series(choices: Sequence[Choice], spec: SourceSpec, name: str) -> list[int]:
    """The series that the source names, or the only one that can be meant."""
    everything = listed(choice.label for choice in choices)
    kind = spec.kind and kind_of_series(spec.kind)
    chosen = []
    if not spec.wanted_series:
        likely = [index for index, choice in enumerate(choices) if not kind or choice.kind in (None, kind)]
        likely = [index for index in likely if not (kind and choices[index].consumes)]
        if len(choices) > 1 and not (len(likely) == 1 and choices[likely[0]].kind == kind):
            if sum(bool(_TIME_OF_DAY.fullmatch(choice.label)) for choice in choices) >= _HOURS_OF_A_SHORT_DAY:
                message = "the file has a column for each time of day, which is not read. Give each time a row."
                raise refusal(message, name, code="series")
            message = f"the file holds several series: {everything}. Say in the source which is meant, as in "
            raise refusal(f"{message}series = {quoted(choices[(likely or [0])[0]].label)}.", name, code="series")
        chosen = likely or [0]
    for wanted in spec.wanted_series:
        matches = _matching(choices, wanted)
        if not matches:
            raise refusal(f"there is no series {quoted(wanted)}. The file holds {everything}.", name, code="series")
        if len(matches) > 1:
            several = listed(choices[index].label for index in matches)
            raise refusal(f"the series {quoted(wanted)} could be any of {several}. Name one.", name, code="series")
        chosen.append(matches[0])
    for choice in (choices[index] for index in chosen):
        unasked = not spec.wanted_series and (choice.kind == "load" or choice.consumes)
        if (kind in ("pv", "wind") and (choice.consumes or unasked)) or (unasked and not choice.kind and not kind):
            message = f"{quoted(choice.label)} is consumption, and cannot be taken for output. "
            raise refusal(f'{message}To take it as load, set kind = "load" in the source.', name, code="series")
    return list(dict.fromkeys(chosen))


def _matching(choices: Sequence[Choice], wanted: str) -> list[int]:
    key = folded(wanted)
    for matches in (
        [choice.label == wanted for choice in choices],
        [folded(choice.label) == key for choice in choices],
        [key in map(folded, choice.names) for choice in choices],
        [choice.kind == key for choice in choices],
        [bool(choice.kind and re.search(_CODE_WORDS.get(key, "(?!)"), choice.label.casefold())) for choice in choices],
    ):
        if any(matches):
            return [index for index, match in enumerate(matches) if match]
    return []


def read_series(
    sheet: Sheet,
    layout: Layout,
    vocabulary: Vocabulary,
    conversion: Conversion,
    needed: set[str],
    warnings: list[Problem],
) -> pd.DataFrame:
    """A table of forecasts, long or wide."""
    wanted, value = conversion.spec.wanted_series, layout.headers.get("p_mw")
    places = [index for index in layout.unused if _holds_series(sheet, index, named=bool(wanted))]
    # A loosely named column is one series among others.
    if value and (wanted or (value.rank > 1 and "kind" not in layout.places)):
        places = sorted([*places, layout.places["p_mw"]])
    choices = [_choice(sheet.headers[index]) for index in places]
    if wanted and not any(_matching(choices, name) for name in wanted):
        outputs = [place for place, choice in zip(places, choices, strict=True) if not choice.consumes]
        if not value and len(outputs) == 1 and all(_place_of(sheet, layout, name) is not None for name in wanted):
            layout = layout.with_column(value := _value_header(sheet.headers[outputs[0]]), outputs[0])
        if value:
            kinds = [kind_of_series(name) for name in wanted]
            check_layout(sheet, layout, vocabulary, needed - ({"kind"} if all(kinds) else set()))
            parts = zip((_rows_of(sheet, layout, name) for name in wanted), kinds, strict=True)
            return add_up([_one_series(rows, layout, conversion, kind, warnings) for rows, kind in parts], sheet.name)
    if not places or (value and layout.places["p_mw"] not in places):
        check_layout(sheet, layout, vocabulary, needed)
        frame = convert(sheet, layout, conversion)
        minutes, stated = conversion.spec.resolution_minutes, "resolution" in layout.places
        chosen = choose_resolution(frame, minutes, sheet.name, warnings, stated=stated)
        return frame if chosen is frame else chosen.reset_index(drop=True)
    check_layout(sheet, layout, vocabulary, needed & {"start"})
    frames = []
    for index in choose_series(choices, conversion.spec, sheet.name):
        place, kind = places[index], choices[index].kind
        header = value if value and place == layout.places["p_mw"] else _value_header(sheet.headers[place])
        if not wanted and not value and "kind" in layout.places and not (header.unit or kind):
            check_layout(sheet, layout, vocabulary, needed)  # a long table's stray column is not its values
        wide = layout.with_column(header, place)
        check_layout(sheet, wide, vocabulary, needed - ({"kind"} if kind else set()))
        frames.append(_one_series(sheet, wide, conversion, kind, warnings))
    return add_up(frames, sheet.name)


def _value_header(text: str) -> Header:
    return Header(text, "p_mw", 2, unit=unit_in(text), doubt=doubtful_unit(text))


def _one_series(
    sheet: Sheet, layout: Layout, conversion: Conversion, kind: str | None, warnings: list[Problem]
) -> pd.DataFrame:
    frame, spec = convert(sheet, layout, conversion, kind), conversion.spec
    if (bus := bus_of_series(layout.headers["p_mw"].text)) is not None:
        frame["bus"] = frame["bus"].fillna(bus)
    _refuse_stacked(sheet, layout, frame, spec)
    _refuse_consumption(sheet, layout, frame)
    frame = _without_gaps(sheet, layout.places["p_mw"], frame, warnings)
    return choose_resolution(frame, spec.resolution_minutes, sheet.name, warnings, stated="resolution" in layout.places)


def _holds_series(sheet: Sheet, index: int, *, named: bool) -> bool:
    header, column = sheet.headers[index], sheet.columns[index]
    if not header or folded(header) in ("index", "unnamed0", "indexlevel0"):
        return False
    if not named and (timed := read_time_header(header)).of_the_row and timed.telling:  # such as a month's number
        return False
    unit = unit_in(header)
    if unit:
        return named or unit.measure in ("power", "energy")
    return is_numeric(column) or (all(map(is_blank, column.sample())) and kind_of_series(header) is not None)


def _choice(header: str) -> Choice:
    """It answers to its header without the unit, and to each level of one such as "Solar - Actual Aggregated"."""
    bare = re.sub(r"(?i)[\s_-]*(in )?[(\[]?[kmg]wh?[)\]]?$", "", header)
    if is_own_consumption(header):
        return Choice(header, None, (bare,), consumes=True)
    before_unit = re.split(r"[(\[]", header)[0]
    return Choice(header, kind_of_series(header), (before_unit, bare, *before_unit.split(" - ")))


def _place_of(sheet: Sheet, layout: Layout, wanted: str) -> int | None:
    places = [*layout.unused, *(layout.places[name] for name in ("kind",) if name in layout.places)]
    return next((index for index in places if rows_holding(sheet.columns[index], wanted).any()), None)


def _rows_of(sheet: Sheet, layout: Layout, wanted: str) -> Sheet:
    """In a long table, a series is the rows that carry its name."""
    if (index := _place_of(sheet, layout, wanted)) is not None:
        return sheet.take(rows_holding(sheet.columns[index], wanted))
    message = f"there is no series {quoted(wanted)}: no column or row has that name. The columns are"
    raise refusal(f"{message} {listed(sheet.headers)}.", sheet.name, code="series")


def _refuse_stacked(sheet: Sheet, layout: Layout, frame: pd.DataFrame, spec: SourceSpec) -> None:
    """Refuses a file that has several rows for each time, and names the column that tells them apart."""
    timed = frame["start"].notna().to_numpy()
    keys = frame.loc[timed, ROW_KEYS]
    if not (repeats := keys.duplicated().sum()):
        return
    lead, left = layout.times.lead, {}
    for index in layout.unused:
        column, header = sheet.columns[index], sheet.headers[index]
        counts = lead and lead.date_alone and all(map(period_number, column.sample()))
        if counts or index in layout.times.places or re.search("(?i)id$", header) or not is_numeric(column):
            left[index] = keys.assign(part=column.codes[timed]).duplicated().sum()
    if min(left.values(), default=repeats) == repeats:
        return
    index = min(left, key=lambda index: (left[index], is_numeric(sheet.columns[index])))
    header, parts = quoted(sheet.headers[index]), sheet.columns[index].sample()
    if index in layout.times.places:
        remedy = f"If it says when each was issued, set columns = {{ issued_at = {header} }} in the source."
    elif lead and lead.date_alone and is_numeric(sheet.columns[index]):
        remedy = f"If it numbers the periods of a day, set columns = {{ period = {header} }} in the source."
    elif len(sheet.columns[index].values) > 1000:
        return
    else:
        chosen = [f"{quoted(key)} = {quoted(value)}" for key, value in spec.where.items()]
        first = next((part for part in parts if not is_consumption(str(part))), parts[0])
        remedy = f"Choose in the source, as in where = {{ {', '.join([*chosen, f'{header} = {quoted(first)}'])} }}."
    message = f"the file holds several series, one for each {header}: {listed(parts)}. {remedy}"
    raise refusal(message, sheet.name, code="series")


def _refuse_consumption(sheet: Sheet, layout: Layout, frame: pd.DataFrame) -> None:
    """In a long table, a column may say that a row is what its plant draws."""
    output = frame["kind"].isin(("pv", "wind")).to_numpy()
    for index in layout.unused if output.any() else ():
        column = sheet.columns[index]
        if (
            len(column.values) <= 1000
            and (said := output & column.spread(map(is_consumption, column.values), bool)).any()
        ):
            word, header = quoted(column.values[column.codes[said.argmax()]]), quoted(sheet.headers[index])
            message = f"the row is consumption, by {word} under {header}, and cannot be taken for output. "
            raise refusal(
                f"{message}Choose other rows with `where` in the source.",
                sheet.name,
                sheet.rows[said.argmax()],
                "series",
            )


def _without_gaps(sheet: Sheet, place: int, frame: pd.DataFrame, warnings: list[Problem]) -> pd.DataFrame:
    """In a wide table an empty cell is a time that the series does not cover, such as the hour skipped in spring."""
    column = sheet.columns[place]
    blank = column.spread(map(is_blank, column.values), bool) & ~sheet.faults.astype(bool)
    gaps = blank & frame["start"].notna().to_numpy()
    if gaps.any() and len(held := frame[~blank].dropna(subset=["start", "end"]).sort_values("start")):
        before = held["start"].searchsorted(frame["start"][gaps], side="left") - 1  # a coarser row may cover it
        gaps[gaps] = (before < 0) | (held["end"].to_numpy()[before] <= frame["start"][gaps].to_numpy())
    if gaps.any():
        message = f"{quoted(sheet.headers[place])} has no value in {gaps.sum()} of its {len(gaps)} rows."
        warnings.append(Problem(message, sheet.name, int(sheet.rows[gaps][0]), "series_gap", "warning"))
    return frame[~blank]
