"""A sheet of raw cells to one of our tables: typed, in UTC and in MW."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import constant, factorized, with_columns
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import Faults, quoted
from flexclear.data_lake.decoding.technology import technology
from flexclear.data_lake.microseconds import HOUR_US, MINUTE_US
from flexclear.data_lake.readers.cells.headers import DURATIONS, TIMES
from flexclear.data_lake.readers.cells.layout import CONSTANTS, Layout
from flexclear.data_lake.readers.cells.measures import SIZELESS, other_currency, read_measure, unit_read
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet
from flexclear.data_lake.readers.cells.units import same_currency
from flexclear.data_lake.readers.cells.words import (
    parse_directions,
    parse_flags,
    parse_integers,
    parse_kinds,
    parse_names,
    parse_prose,
)
from flexclear.data_lake.readers.tables.bid_terms import apply_resources, apply_terms, without_terms
from flexclear.data_lake.readers.tables.bus_names import parse_buses, with_stand_ins
from flexclear.data_lake.readers.tables.withdrawals import (
    NEEDED_TO_WITHDRAW,
    warn_of_unread_statuses,
    withdrawal_times,
    withdrawn_as,
)
from flexclear.data_lake.readers.times.row_spans import RowFacts, read_times
from flexclear.data_lake.readers.times.steps import (
    SERIES_KEYS,
    check_bid_steps,
    fill_ends,
    implied_lengths,
    reading_lengths,
    series_lengths,
)
from flexclear.data_lake.readers.times.to_utc import NO_TIME
from flexclear.data_lake.schemas.input_tables import BUS_COLUMNS
from flexclear.data_lake.schemas.table import Table

_DTYPES = {"text": object, "integer": "Int64", "number": float, "flag": "boolean"}
# What tells one run of rows in time from another. By default it is a table's required text and integer columns.
_KEYS = {
    "bids": ["provider", "network", "bus", "kind", "direction", "bid_id"],
    "responses": ["provider", "order_id"],
    "generators": ["generator"],
    "branches": ["network", "from_bus", "to_bus", "circuit"],
}


@dataclass(frozen=True)
class Understanding:
    """How a file was read, in words."""

    times: str = ""  # the columns, and what they mark
    zone: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Conversion:
    """What to read, and for which market. Outside a market there is no interval, and columns may stay empty."""

    table: Table
    spec: SourceSpec
    timezone: str
    interval_minutes: int | None
    currency: str | None
    understood: list[Understanding] = field(default_factory=list)  # gains one for each series that is read

    @property
    def is_series(self) -> bool:
        return "p_mw" in self.table.names


def convert(sheet: Sheet, layout: Layout, conversion: Conversion, default_kind: str | None = None) -> pd.DataFrame:
    table, spec, faults = conversion.table, conversion.spec, Faults(sheet.faults)
    vital = Faults(sheet.faults)  # those that leave in doubt whose row it is, or for when
    frame = _read_words(sheet, layout, table, faults, vital)
    frame = frame if conversion.is_series else frame.copy()  # the others are amended in place
    if table.name == "bids":
        apply_resources(frame, spec, faults, needs_bus=conversion.interval_minutes is not None)
    for name in CONSTANTS:
        given = getattr(spec, name) if name != "kind" else spec.kind or default_kind
        if given is not None and name in table.names:
            frame[name] = frame[name].where(frame[name].notna(), given)
    with_stand_ins(frame)
    if conversion.is_series and "network" in frame:
        _spell_networks_alike(frame)
    if table.name == "generators":
        frame["kind"] = pd.Series(map(_unit_kind, frame["kind"]), dtype=object)
    elif "kind" in frame:
        frame["kind"] = parse_kinds(Cells.of(frame["kind"]), faults, bids=table.name == "bids")
    other_sign = np.zeros(len(frame), dtype=bool)
    if "direction" in frame:
        frame["direction"], other_sign = parse_directions(Cells.of(frame["direction"]), spec.convention, faults)

    names = [column.name for column in table.columns if column.required and column.type in ("text", "integer")]
    keys = with_columns(frame, SERIES_KEYS if conversion.is_series else _KEYS.get(table.name, names))
    measured = {
        column.name: read_measure(sheet, layout, column.name, spec.decimal, conversion.currency, faults)
        for column in table.columns
        if column.type == "number" and column.name in layout.places and column.name not in DURATIONS
    }
    energy = any(rows.any() for _, rows in measured.values())
    filled = ~np.isnan(measured["p_mw"][0]) if "p_mw" in measured else np.ones(len(frame), dtype=bool)
    complete = partial(_complete_ends, sheet, keys, filled, conversion, energy)
    facts = RowFacts(keys, filled, conversion.is_series, complete)
    timed = without_terms(layout) if table.name == "bids" else layout
    spans = read_times(sheet, timed, spec, conversion.timezone, facts, vital)
    times = spans.times
    faults.add_each(vital.texts)
    conversion.understood.append(Understanding(spans.columns, spans.zone, unit_read(sheet, layout, spec.scale)))
    if table.name == "bids":
        withdrawn_at = withdrawal_times(sheet, layout, spec, conversion.timezone, keys)
        times["issued_at"] = np.where(times["issued_at"] == NO_TIME, withdrawn_at, times["issued_at"])
    if table.name == "responses":
        _start_from_order(frame["order_id"], times, faults)
        _check_whole_answers(frame["bid_id"].isna().to_numpy(), sheet, layout, faults)
        complete(times)
    for name, (values, rows) in measured.items():
        values = _per_hour(values, rows, times, conversion, faults)
        with np.errstate(over="ignore"):
            values = values if name in SIZELESS else values * spec.scale
        faults.add(np.isinf(values), f"Its {name} is too large to be a number. Check it.")
        frame[name] = (
            np.where(np.isinf(values), np.nan, np.where(other_sign & (name == "price"), -values, values)) + 0.0
        )
    for name in (name for name in TIMES if name in table.names):
        frame[name] = to_timestamps(times.pop(name))
    if table.name == "generators":
        out = ~frame["in_service"].fillna(True).astype(bool)
        frame["parked_min_mw"], frame["parked_max_mw"] = frame["p_min_mw"].where(out), frame["p_max_mw"].where(out)
        frame.loc[out, ["p_min_mw", "p_max_mw"]] = 0.0
    _check_currency(sheet, layout, conversion.currency, faults)
    if table.name == "bids":
        frame["withdrawn_as"] = pd.Series(withdrawn_as(sheet, layout, faults), dtype=object)
        frame.loc[frame["withdrawn_as"].notna(), "quantity_mw"] = 0.0
        warn_of_unread_statuses(sheet, layout, (frame["quantity_mw"] > 0).to_numpy())
        apply_terms(frame, sheet, layout, faults)
        # Were a withdrawal rejected for its price or its terms, the bid would be bought.
        faults = Faults(np.where(frame["quantity_mw"] == 0, vital.texts, faults.texts))
    # A row that is broken as a whole has cells under the wrong headers, so their faults would mislead.
    broken = sheet.faults.astype(bool)
    texts = np.where(broken, sheet.faults, faults.texts) if broken.any() else faults.texts
    row, fault = sheet.rows.astype(np.int64, copy=False), pd.Series(texts, dtype=object, copy=False)
    return with_columns(frame, [*table.names, "row", "fault"], row=row, fault=fault)


def to_timestamps(ticks: np.ndarray) -> pd.Series:
    return pd.Series(ticks.astype("datetime64[us]")).dt.tz_localize("UTC")


def _read_words(sheet: Sheet, layout: Layout, table: Table, faults: Faults, vital: Faults) -> pd.DataFrame:
    """Every column but the times, which are left out, and the measures, which are left empty."""
    columns = {}
    for column in table.columns:
        if column.type == "time":
            continue
        dtype = object if column.name in BUS_COLUMNS else _DTYPES[column.type]
        if column.type == "number" or column.name not in layout.places:
            empty = constant(np.nan, len(sheet.rows), float) if dtype is float else constant(None, len(sheet.rows))
            columns[column.name] = pd.Series(empty, dtype=dtype, copy=False)
            continue
        cells, header = sheet.columns[layout.places[column.name]], layout.headers[column.name].text
        if column.name in BUS_COLUMNS:
            values = parse_buses(cells, header, faults)
        elif column.type == "integer":
            values = parse_integers(cells, header, faults)
        elif column.type == "flag":
            values = parse_flags(cells, header, column.name, faults)
        elif column.name == "comment":
            values = parse_prose(cells)
        elif column.name in NEEDED_TO_WITHDRAW:
            values = parse_names(cells, header, vital, optional=not column.required and column.name != "bid_id")
        else:
            values = parse_names(cells, header, faults, optional=not column.required)
        columns[column.name] = pd.Series(values, dtype=dtype, copy=False)
    return pd.DataFrame(columns, copy=False)


def _spell_networks_alike(frame: pd.DataFrame) -> None:
    """Capitals do not count in a network's name, so they must not split a series. The first spelling stands."""
    codes, written = factorized(frame["network"])
    first = {name.casefold(): name for name in reversed(written)}
    if len(first) < len(written):
        frame["network"] = np.array([*(first[name.casefold()] for name in written), None], object)[codes]


def _unit_kind(word: str | None) -> str | None:
    """A word that is not known, such as "renewable", leaves a unit as it is."""
    kind = technology(word or "")
    return kind if kind != "other" or (word or "").casefold() == kind else None


def _start_from_order(order_ids: pd.Series, times: dict[str, np.ndarray], faults: Faults) -> None:
    """An order's id begins with the start of its interval."""
    told = pd.to_datetime(order_ids.astype("string").str[:14], format="%Y%m%dT%H%MZ", errors="coerce")
    start = told.to_numpy("datetime64[us]").astype(np.int64)
    times["end"] = np.where(start == NO_TIME, times["end"], NO_TIME)
    times["start"] = np.where(start == NO_TIME, times["start"], start)
    unknown = (times["start"] == NO_TIME) & order_ids.notna().to_numpy()
    faults.add(unknown, "Its order_id is not that of an order. Copy it from the order.")


def _check_whole_answers(whole: np.ndarray, sheet: Sheet, layout: Layout, faults: Faults) -> None:
    """A row with no bid_id answers all of its order, which is not meant if another column picks out a part."""
    for index in layout.unused:
        unread = f"It has no bid_id, and {quoted(sheet.headers[index])} is not read."
        remedy = "Give the bid_id, or to answer the whole order, leave that column out."
        faults.add(whole & sheet.columns[index].filled(), f"{unread} {remedy}")


def _complete_ends(
    sheet: Sheet,
    keys: pd.DataFrame,
    filled: np.ndarray,
    conversion: Conversion,
    energy: bool,
    times: dict[str, np.ndarray],
) -> None:
    """A series' row holds for its step. An energy limit has no end, and any other row holds for one interval."""
    if conversion.table.name != "energy" and ((times["start"] != NO_TIME) & (times["end"] == NO_TIME)).any():
        if conversion.is_series:
            fill_ends(times, series_lengths(sheet, times["start"], keys, filled, energy=energy))
        elif conversion.table.name == "meters":
            interval = (conversion.interval_minutes or 0) * MINUTE_US
            fill_ends(times, reading_lengths(sheet, times["start"], keys, interval, energy=energy))
        elif energy and conversion.interval_minutes is None:
            fill_ends(times, implied_lengths(sheet, times["start"], keys[["provider"]], energy=True))
        elif conversion.interval_minutes and conversion.table.name == "bids":
            check_bid_steps(sheet, times["start"], conversion.interval_minutes, energy=energy)
        fill_ends(times, (conversion.interval_minutes or 0) * MINUTE_US)


def _per_hour(
    values: np.ndarray, energy: np.ndarray, times: dict[str, np.ndarray], conversion: Conversion, faults: Faults
) -> np.ndarray:
    """Energy over a row's span becomes its mean power."""
    if not energy.any():
        return values
    known = (times["start"] != NO_TIME) & (times["end"] != NO_TIME)
    length = np.where(known, times["end"] - times["start"], np.nan)
    faults.add(
        energy & ~known & (times["start"] != NO_TIME),
        "It gives energy, but not the length of its interval. Add an end column, or set resolution_minutes.",
    )
    if conversion.interval_minutes and conversion.table.name == "bids" and not conversion.spec.resolution_minutes:
        several = energy & (length > conversion.interval_minutes * MINUTE_US)
        faults.add(several, "Its energy is ambiguous: it could be for each interval or for all. Give it in MW.")
        length[several] = np.nan
    with np.errstate(over="ignore"):
        return np.where(energy, values * (HOUR_US / length), values)


def _check_currency(sheet: Sheet, layout: Layout, currency: str | None, faults: Faults) -> None:
    if currency and "currency" in layout.places:
        column = sheet.columns[layout.places["currency"]]
        faults.add_each(
            column.spread(
                None if value is None or same_currency(str(value), currency) else other_currency(str(value), currency)
                for value in column.values
            )
        )
