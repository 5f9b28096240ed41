"""Files with several series: which are meant, and their sum."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.readers.cells.headers import Header, Vocabulary
from flexclear.data_lake.readers.cells.layout import Layout, check_layout, rows_holding
from flexclear.data_lake.readers.cells.numbers import is_blank, is_numeric
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.cells.units import doubtful_unit, folded, unit_in
from flexclear.data_lake.readers.cells.words import bus_of_series, kind_of_series
from flexclear.data_lake.readers.tables.convert import Conversion, convert
from flexclear.data_lake.readers.times.row_spans import SERIES_KEYS

_ROW_KEYS = ["start", "end", "issued_at", *SERIES_KEYS]
_CODE_WORDS = {"b16": "solar|photovolta", "b18": "wind.*offshore|offshore.*wind", "b19": "wind.*onshore|onshore.*wind"}


@dataclass(frozen=True)
class Choice:
    """A series that a file offers."""

    label: str
    kind: str | None
    names: tuple[str, ...] = ()  # what else it answers to


def wanted_series(spec: SourceSpec) -> tuple[str, ...]:
    return (spec.series,) if isinstance(spec.series, str) else spec.series or ()


def choose_series(choices: Sequence[Choice], spec: SourceSpec, name: str) -> list[int]:
    """The series that the source names, or the only one that can be meant."""
    everything = listed(choice.label for choice in choices)
    if not wanted_series(spec):
        kind = spec.kind and kind_of_series(spec.kind)
        likely = [index for index, choice in enumerate(choices) if not kind or choice.kind in (None, kind)]
        if len(choices) == 1 or (len(likely) == 1 and choices[likely[0]].kind == kind):
            return likely or [0]
        message = f"the file holds several series: {everything}. Say which is meant with `series`."
        raise refusal(message, name, code="series")
    chosen = []
    for wanted in wanted_series(spec):
        matches = _matching(choices, wanted)
        if not matches:
            raise refusal(f"there is no series {quoted(wanted)}. The file holds {everything}.", name, code="series")
        if len(matches) > 1:
            several = listed(choices[index].label for index in matches)
            raise refusal(f"the series {quoted(wanted)} could be any of {several}. Name one.", name, code="series")
        chosen.append(matches[0])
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
    wanted, value = wanted_series(conversion.spec), layout.headers.get("p_mw")
    places = [index for index in layout.unused if _holds_series(sheet, index, named=bool(wanted))]
    # A loosely named column is one series among others.
    if value and (wanted or (value.rank > 1 and "kind" not in layout.places)):
        places = sorted([*places, layout.places["p_mw"]])
    choices = [_choice(sheet.headers[index]) for index in places]
    if value and wanted and not any(_matching(choices, name) for name in wanted):
        check_layout(sheet, layout, vocabulary, needed)
        return add_up([convert(_rows_of(sheet, layout, name), layout, conversion) for name in wanted])
    if not places or (value and layout.places["p_mw"] not in places):
        check_layout(sheet, layout, vocabulary, needed)
        return convert(sheet, layout, conversion)
    check_layout(sheet, layout, vocabulary, needed & {"start"})
    frames = []
    for index in choose_series(choices, conversion.spec, sheet.name):
        place, kind = places[index], choices[index].kind
        text = sheet.headers[place]
        header = Header(text, "p_mw", unit=unit_in(text), doubt=doubtful_unit(text))
        header = value if value and place == layout.places["p_mw"] else header
        if not wanted and not value and "kind" in layout.places and not (header.unit or kind):
            check_layout(sheet, layout, vocabulary, needed)  # a long table's stray column is not its values
        wide = layout.with_column(header, place)
        check_layout(sheet, wide, vocabulary, needed - ({"kind"} if kind else set()))
        frame = convert(sheet, wide, conversion, kind)
        if (bus := bus_of_series(text)) is not None:
            frame["bus"] = frame["bus"].fillna(bus)
        _refuse_stacked(sheet, wide, frame)
        frames.append(_without_gaps(sheet, place, frame, warnings))
    return add_up(frames)


def _holds_series(sheet: Sheet, index: int, *, named: bool) -> bool:
    header, column = sheet.headers[index], sheet.columns[index]
    if not header or folded(header) in ("index", "unnamed0", "indexlevel0"):
        return False
    unit = unit_in(header)
    if unit:
        return named or unit.measure in ("power", "energy")
    return is_numeric(column) or (all(map(is_blank, column.sample())) and kind_of_series(header) is not None)


def _choice(header: str) -> Choice:
    before_unit = re.split(r"[(\[]", header)[0]
    bare = re.sub(r"(?i)[\s_-]*(in )?[kmg]wh?$", "", header)
    return Choice(header, kind_of_series(header), (before_unit, bare))


def _rows_of(sheet: Sheet, layout: Layout, wanted: str) -> Sheet:
    """In a long table, a series is the rows that carry its name."""
    places = [*layout.unused, *(layout.places[name] for name in ("kind",) if name in layout.places)]
    for index in places:
        if (rows := rows_holding(sheet.columns[index], wanted)).any():
            return sheet.take(rows)
    message = f"there is no series {quoted(wanted)}: no column or row has that name. The columns are"
    raise refusal(f"{message} {listed(sheet.headers)}.", sheet.name, code="series")


def _refuse_stacked(sheet: Sheet, layout: Layout, frame: pd.DataFrame) -> None:
    """Refuses a file that has a row for each time and region, and names the column that tells them apart."""
    timed = frame["start"].notna().to_numpy()
    keys = frame.loc[timed, _ROW_KEYS]
    repeats = keys.duplicated()
    for index in layout.unused if repeats.any() else ():
        column = sheet.columns[index]
        if is_numeric(column) or len(column.values) > 1000:
            continue
        if keys.assign(part=column.codes[timed]).duplicated().sum() < repeats.sum():
            header, parts = quoted(sheet.headers[index]), column.sample()
            message = (
                f"the file holds several series, one for each {header}: {listed(parts)}. "
                f"Choose in the source, as in where = {{ {header} = {quoted(parts[0])} }}."
            )
            raise refusal(message, sheet.name, code="series")


def _without_gaps(sheet: Sheet, place: int, frame: pd.DataFrame, warnings: list[Problem]) -> pd.DataFrame:
    """In a wide table an empty cell is a time that the series does not cover, such as the hour skipped in spring."""
    column = sheet.columns[place]
    blank = column.spread(map(is_blank, column.values), bool) & ~sheet.faults.astype(bool)
    gaps = blank & frame["start"].notna().to_numpy()
    if gaps.any():
        message = f"{quoted(sheet.headers[place])} has no value in {gaps.sum()} of its {len(gaps)} rows."
        warnings.append(Problem(message, sheet.name, int(sheet.rows[gaps][0]), "series_gap", "warning"))
    return frame[~blank]


def add_up(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Series of one kind, such as onshore and offshore wind, become one. A sum with a part missing is a fault."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    rows = pd.concat([frame.assign(part=index) for index, frame in enumerate(frames)], ignore_index=True)
    expected = rows.groupby(SERIES_KEYS, dropna=False)["part"].transform("nunique")
    sound = rows[rows["fault"].isna() & rows["p_mw"].notna()].drop_duplicates([*_ROW_KEYS, "part", "p_mw"])
    groups = sound.groupby(_ROW_KEYS, dropna=False, sort=False)
    whole = (groups["part"].transform("size") == expected[sound.index]) & (
        groups["part"].transform("nunique") == expected[sound.index]
    )
    sums = sound.assign(
        p_mw=groups["p_mw"].transform("sum").where(whole),
        q_mvar=groups["q_mvar"].transform("sum").where(sound["q_mvar"].notna()),
        fault=np.where(whole, None, "The series to be added do not each have one value for this interval."),  # type: ignore[call-overload]
    )[groups.cumcount() == 0]
    unsound = rows[rows["fault"].notna() | rows["p_mw"].isna()]
    return pd.concat([sums, unsound] if len(unsound) else [sums]).drop(columns="part").reset_index(drop=True)
