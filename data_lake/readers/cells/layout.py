"""Which of a sheet's columns holds what."""

import difflib
import re
from dataclasses import dataclass, field, replace
from datetime import UTC

import numpy as np

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.readers.cells.headers import Header, Vocabulary
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import has_date, is_clock, parse_range
from flexclear.data_lake.readers.cells.units import folded, unit_in
from flexclear.data_lake.readers.cells.words import bus_of_series

CONSTANTS = ("network", "bus", "kind", "provider", "direction")
_COUNTERS = ("hourending", "he", "position", "quarter", "quarterhour", "isp", "settlementperiod", "stunde")
_ENDS = {"from_bus": "start", "to_bus": "end"}  # a branch's "from" and "to" may be buses or times
_PANDAS_INDEX = "__index_level_0__"
_OTHER_TIME = re.compile(r"end|issue|creat|publi|updat|\bfin\b|\bbis\b", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    headers: dict[str, Header]  # by our name for the column
    places: dict[str, int]
    clocks: dict[str, int] = field(default_factory=dict)  # the times of day, where they stand apart from the dates
    unused: tuple[int, ...] = ()

    def with_column(self, header: Header, place: int) -> "Layout":
        headers, places = self.headers | {header.field: header}, self.places | {header.field: place}
        return replace(self, headers=headers, places=places, unused=tuple(i for i in self.unused if i != place))


def select_rows(sheet: Sheet, spec: SourceSpec) -> Sheet:
    """The rows that the source's `where` asks for."""
    for header, wanted in spec.where.items():
        places = [index for index, text in enumerate(sheet.headers) if folded(text) == folded(header)]
        if not places:
            raise _absent(sheet, header, "where")
        column = sheet.columns[places[0]]
        keep = rows_holding(column, str(wanted))
        if len(keep) and not keep.any():
            message = f"no row has {quoted(wanted)} under {quoted(header)}. It holds {listed(column.sample())}."
            raise refusal(message, sheet.name, code="where")
        sheet = sheet.take(keep)
    return sheet


def rows_holding(column: Cells, text: str) -> np.ndarray:
    return column.spread(((as_text(value) or "").casefold() == text.casefold() for value in column.values), bool)


def find_layout(sheet: Sheet, vocabulary: Vocabulary, spec: SourceSpec) -> Layout:
    _check_renamed(sheet, vocabulary, spec)
    found: dict[str, list[tuple[int, Header]]] = {}
    for index, text in enumerate(sheet.headers):
        header = vocabulary.read(text)
        if header and header.rank > 1 and header.field in _ENDS and _holds_dates(sheet.columns[index]):
            header = Vocabulary(vocabulary.table, {_ENDS[header.field]: text}).read(text)
        if header and not (header.rank > 1 and header.field in CONSTANTS and getattr(spec, header.field) is not None):
            found.setdefault(header.field, []).append((index, header))
    headers, places, clocks, taken = {}, {}, {}, set()
    for name, candidates in found.items():
        if name in ("start", "end"):
            timed = [(index, header) for index, header in candidates if _all_clocks(sheet.columns[index])]
            dated = [(index, header) for index, header in candidates if (index, header) not in timed]
            candidates = [pair for pair in dated if pair[1].rank < 2 or _mostly_times(sheet.columns[pair[0]])]
            if timed and (not candidates or _all_dates(sheet.columns[_best(sheet, candidates)[0]])):
                clocks[name], headers[name] = _best(sheet, timed)
            taken |= {index for index, _ in timed + candidates}
        if candidates:
            places[name], header = _best(sheet, candidates)
            zone = header.zone or (headers[name].zone if name in headers else None)
            headers[name] = replace(header, zone=zone)
    unused = tuple(index for index in range(len(sheet.headers)) if index not in taken | set(places.values()))
    layout = Layout(headers, places, clocks, unused)
    if "start" not in places and "p_mw" in vocabulary.fields:
        layout = _with_leading_times(sheet, layout, vocabulary)
    _check_dates(sheet, layout, [index for index, _ in found.get("start", ())])
    return layout


def _with_leading_times(sheet: Sheet, layout: Layout, vocabulary: Vocabulary) -> Layout:
    """A series' times may stand first under any header, or be the index that pandas wrote."""
    place = sheet.headers.index(_PANDAS_INDEX) if _PANDAS_INDEX in sheet.headers else 0
    text = sheet.headers[place]
    if place not in layout.unused or not _holds_dates(sheet.columns[place]) or _OTHER_TIME.search(text):
        return layout
    header = Vocabulary(vocabulary.table, {"start": text}).read(text)
    return layout.with_column(header or Header(text, "start"), place)


def _best(sheet: Sheet, candidates: list[tuple[int, Header]]) -> tuple[int, Header]:
    rank = min(header.rank for _, header in candidates)
    best = [(index, header) for index, header in candidates if header.rank == rank]
    zoned = [(index, header) for index, header in best if header.zone]
    zoned = [pair for pair in zoned if pair[1].zone is UTC] or zoned
    if len(best) > 1 and len(zoned) == 1:  # the same time twice, as in "Start (UTC)" beside "Start (local)"
        return zoned[0]
    if len(best) > 1:
        name = best[0][1].field
        message = (
            f"several columns could be {name}: {listed(header.text for _, header in best)}. "
            f'Remove one, or choose in the source, as in columns = {{ {name} = "..." }}.'
        )
        raise refusal(message, sheet.name, sheet.header_row, "columns")
    return best[0]


def _all_clocks(column: Cells) -> bool:
    sample = column.sample()
    return 2 * sum(map(is_clock, sample)) > len(sample)


def _mostly_times(column: Cells) -> bool:
    sample = column.sample()
    return 2 * sum(parse_range(value)[0] is not None for value in sample) >= len(sample)


def _holds_dates(column: Cells) -> bool:
    sample = column.sample()
    return 2 * sum(isinstance(value, str) and has_date(value) for value in sample) > len(sample)


def _all_dates(column: Cells) -> bool:
    """Whether a column has dates with no time of day. A spreadsheet's dates stand at midnight."""
    return not any(
        stamp and (stamp.clock or stamp.zone) for stamp in (parse_range(value)[0] for value in column.sample())
    )


def _check_dates(sheet: Sheet, layout: Layout, named_like_start: list[int]) -> None:
    if "start" in layout.clocks and "start" not in layout.places:
        message = f"{quoted(layout.headers['start'].text)} has times of day but no date. Add a column named date."
        raise refusal(message, sheet.name, sheet.header_row, "columns")
    if "start" not in layout.places or "start" in layout.clocks or not len(sheet.rows):
        return
    for index in layout.unused:
        counts = index in named_like_start or folded(sheet.headers[index]) in _COUNTERS
        if counts and _all_dates(sheet.columns[layout.places["start"]]):
            message = (
                f"{quoted(sheet.headers[index])} does not hold times of day, and numbers may count from 0 or from 1. "
                "Write each interval's start instead, such as 10:00."
            )
            raise refusal(message, sheet.name, sheet.header_row, "columns")


def _absent(sheet: Sheet, header: str, setting: str) -> InputError:
    message = f"the source's `{setting}` names {quoted(header)}, but the columns are {listed(sheet.headers)}."
    return refusal(message, sheet.name, sheet.header_row, "columns")


def _check_renamed(sheet: Sheet, vocabulary: Vocabulary, spec: SourceSpec) -> None:
    for ours, theirs in spec.columns.items():
        if ours not in vocabulary.fields:
            message = (
                f"the source's `columns` names {quoted(ours)}, which is not a column of {vocabulary.table.name}. "
                f'Write columns = {{ our_name = "their header" }}, with one of {", ".join(vocabulary.table.names)}.'
            )
            raise refusal(message, sheet.name, code="columns")
        if folded(theirs) not in map(folded, sheet.headers):
            raise _absent(sheet, theirs, "columns")


def check_layout(sheet: Sheet, layout: Layout, vocabulary: Vocabulary, needed: set[str]) -> None:
    """Refuses a sheet that lacks a needed column, or whose headers leave a doubt that would change its numbers."""
    messages = []
    spare = {folded(sheet.headers[index]): sheet.headers[index] for index in layout.unused}
    spare = {key: text for key, text in spare.items() if not bus_of_series(text)}
    missing = []
    for name in vocabulary.table.names:
        if name in layout.headers or name in ("resource", "withdrawn_as", "document_created_at"):
            continue
        near = [spare[key] for key in difflib.get_close_matches(folded(name), spare, 1, 0.85)]
        if name == "bus" and "p_mw" in vocabulary.fields:  # without it, each row would be the network's total
            near += [text for key, text in spare.items() if re.match("bus(?!iness)", key) and not unit_in(text)]
        if near and vocabulary.read(near[0]) is None:
            messages.append(
                f"there is no column {name}, but there is {quoted(near[0])}. If that is meant, rename it, "
                f"or add columns = {{ {name} = {quoted(near[0])} }} to the source. If not, give it a different name."
            )
        elif name in needed:
            missing.append(name)
    if missing:
        constant = next((name for name in missing if name in CONSTANTS), None)
        messages.append(
            f"there is no column for {', '.join(missing)}. The columns are {listed(sheet.headers)}. Add what is "
            f'missing, or name it in the source, as in columns = {{ {missing[0]} = "its header" }}'
            + (f", or give it one value there, as in {constant} = ..." if constant else ".")
        )
    for header in layout.headers.values():
        if header.doubt:
            messages.append(
                f"in the header {quoted(header.text)}, {quoted(header.doubt)} is not a known unit or time zone, or "
                'contradicts the rest. Write it as in "quantity (kW)", "price (EUR/MWh)" or "start (UTC)".'
            )
    if messages:
        raise InputError(Problem(message, sheet.name, sheet.header_row, "columns") for message in messages)
