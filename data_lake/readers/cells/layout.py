"""Which of a sheet's columns holds what."""

import difflib
import re
from dataclasses import dataclass, replace

import numpy as np

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.readers.cells.headers import TIME_FIELDS, TIMES, Header, Vocabulary
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.cells.time_columns import TimeLayout, find_times
from flexclear.data_lake.readers.cells.units import folded, unit_in
from flexclear.data_lake.readers.cells.words import bus_of_series, is_forecast_kind

CONSTANTS = ("network", "bus", "kind", "provider", "direction")


@dataclass(frozen=True)
class Layout:
    headers: dict[str, Header]  # by our name for the column
    places: dict[str, int]
    times: TimeLayout
    unused: tuple[int, ...]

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
        if header and header.field not in TIME_FIELDS and _holds(sheet.columns[index], header, vocabulary, spec):
            found.setdefault(header.field, []).append((index, header))
    headers, places = {}, {}
    for name, candidates in found.items():
        places[name], headers[name] = _best(sheet, candidates)
    series = set(map(folded, spec.wanted_series))
    free = [index for index, text in enumerate(sheet.headers) if index not in places.values()]
    times = find_times(sheet, (index for index in free if folded(sheet.headers[index]) not in series), vocabulary, spec)
    for name, timing in zip(TIMES, (times.lead, times.end, times.issued, times.created), strict=True):
        if timing:
            places[name] = timing.columns[0].place
            headers[name] = Header(timing.header.text, name, timing.rank, doubt=timing.header.doubt)
    taken = times.taken
    return Layout(headers, places, times, tuple(index for index in free if index not in taken))


def _holds(column: Cells, header: Header, vocabulary: Vocabulary, spec: SourceSpec) -> bool:
    """Whether a column holds what its header may stand for. A loose name needs more than itself."""
    if header.rank <= 1:
        return True
    if header.field in CONSTANTS and getattr(spec, header.field) is not None:
        return False
    sample = column.sample()
    if header.field == "kind" and "p_mw" in vocabulary.fields:  # a series' "type" may be "actual" or "forecast"
        return not sample or any(map(is_forecast_kind, sample))
    # A branch's "from" and "to" may be buses or times.
    return 2 * sum(isinstance(value, str) and has_date(value) for value in sample) <= len(sample)


def _best(sheet: Sheet, candidates: list[tuple[int, Header]]) -> tuple[int, Header]:
    rank = min(header.rank for _, header in candidates)
    best = [(index, header) for index, header in candidates if header.rank == rank]
    if len(best) > 1:
        name = best[0][1].field
        message = (
            f"several columns could be {name}: {listed(header.text for _, header in best)}. "
            f"Remove one, or choose in the source, as in columns = {{ {name} = {quoted(best[0][1].text)} }}."
        )
        raise refusal(message, sheet.name, sheet.header_row, "columns")
    return best[0]


def _absent(sheet: Sheet, header: str, setting: str) -> InputError:
    message = f"the source's `{setting}` names {quoted(header)}, but the columns are {listed(sheet.headers)}."
    return refusal(message, sheet.name, sheet.header_row, "columns")


def _check_renamed(sheet: Sheet, vocabulary: Vocabulary, spec: SourceSpec) -> None:
    for ours, theirs in spec.columns.items():
        if ours not in vocabulary.fields:
            message = (
                f"the source's `columns` names {quoted(ours)}, which is not a column of {vocabulary.table.name}. "
                f'Write columns = {{ our_name = "their header" }}, with one of {", ".join(vocabulary.fields)}.'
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
        if name.endswith("bus_name") or f"{name}_name" in layout.headers:  # a bus may be given by its name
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
                f"in the header {quoted(header.text)}, {quoted(header.doubt)} is not a known unit, or "
                'contradicts the rest. Write it as in "quantity (kW)", "price (EUR/MWh)" or "start (UTC)".'
            )
    if messages:
        raise InputError(Problem(message, sheet.name, sheet.header_row, "columns") for message in messages)
