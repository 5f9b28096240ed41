"""Rows that withdraw a bid: by a quantity of 0, or by their status."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import Faults, quoted
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.readers.cells.layout import Layout
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.cells.units import folded
from flexclear.data_lake.readers.cells.words import FLAGS, meanings
from flexclear.data_lake.readers.times.clocks import Clocks
from flexclear.data_lake.readers.times.to_utc import NO_TIME
from flexclear.data_lake.schemas.input_tables import OUTSIDE_VALIDITY, UNAVAILABLE

NEEDED_TO_WITHDRAW = {"bid_id", "provider", "start"}

_WITHDRAWING = {folded(OUTSIDE_VALIDITY): OUTSIDE_VALIDITY} | meanings(
    cancelled="canceled cancel cancellation deleted delete removed remove storniert annulé a09",
    withdrawn="withdraw withdrawal revoked retracted zurückgezogen a13",
    unavailable="notavailable inactive disabled suspended expired offline nichtverfügbar indisponible a11",
)
_OFFERING = (
    "available active aktiv verfügbar disponible offered offer submitted open new valid ok firm live online enabled"
    " accepted approved confirmed received pending updated update modified changed amended revised a05 a06"
)
_STATUSES = _WITHDRAWING | dict.fromkeys(_OFFERING.split(), "")
_STATUSES |= {word: "" if flag else UNAVAILABLE for word, flag in FLAGS.items()}
_STATUS_HEADERS = ("status", "bidstatus", "availability", "available", "isavailable", "active", "isactive", "enabled")
# These may be about something else.
_VAGUE_HEADERS = re.compile(
    "(bid|offer|order|availability|marketobject|lifecycle|record|row)?(status|state|action|operation)(code|value|name)?"
    "|(message|record|order)type|lifecycle|withdrawnas"
)
_VAGUE_FLAGS = ("valid", "isvalid", "inservice", "verfügbar", "aktiv", "disponible")
_UNMISTAKABLE = ("cancelled", "canceled", "cancel", "withdrawn", "unavailable", "deleted", "storniert")
_WHO_OR_WHY = re.compile(r" (?:by|at|on|for|due to|because|-) | ?[(:]", re.IGNORECASE)
_TIMES_OF_WITHDRAWAL = re.compile("(cancell?ed|withdrawn|deleted)(at|on)|cancellation(time|date)")
_ZERO = re.compile(r"[-+]?(0+([.,]0*)?|[.,]0+) ?([kmg]?wh?)?", re.IGNORECASE)


def is_zero(value: Cell) -> bool:
    return bool(_ZERO.fullmatch(as_text(value) or ""))


def withdrawn_as(sheet: Sheet, layout: Layout, faults: Faults) -> np.ndarray:
    """For each row None, or the word by which its status withdraws it. A status that is not understood is a fault."""
    words = np.full(len(sheet.rows), None)
    for header, column, known, vague in _status_columns(sheet, layout):
        found = [_meaning(as_text(value) or "", known) for value in column.values]
        said = column.spread(word or None for word in found)
        words = np.where(said.astype(bool), said, words)
        reason = f"under {quoted(header)} is not understood. Leave it empty, or write available or cancelled."
        unknown = (
            None if vague or word is not None or is_blank(v) else v
            for v, word in zip(column.values, found, strict=True)
        )
        faults.add_each(column.spread(None if value is None else f"{quoted(value)} {reason}" for value in unknown))
    return words


def warn_of_unread_statuses(sheet: Sheet, layout: Layout, offered: np.ndarray) -> None:
    """Under a header that we do not know, "cancelled" may or may not be said of the bid."""
    for index in layout.unused:
        column = sheet.columns[index]
        said = offered & column.spread((folded(as_text(value) or "") in _UNMISTAKABLE for value in column.values), bool)
        if said.any():
            word, header = quoted(column.values[column.codes[said.argmax()]]), quoted(sheet.headers[index])
            message = (
                f"{word} under {header} is not read, so the bid is offered. To withdraw it, name that column status."
            )
            sheet.warnings.append(Problem(message, sheet.name, int(sheet.rows[said.argmax()]), "status", "warning"))


def withdrawal_times(sheet: Sheet, layout: Layout, spec: SourceSpec, timezone: str, keys: pd.DataFrame) -> np.ndarray:
    """What a column such as cancelled_at gives, in microseconds. A time that is unclear is left out."""
    for timing in (other for other in layout.times.others if other.day and is_time_of_withdrawal(other.header.text)):
        with suppress(InputError):
            clocks = Clocks(sheet, replace(layout.times, issued=timing), spec, timezone, keys)
            lead = clocks.read(layout.times.lead) if layout.times.lead else None
            moments = clocks.read(timing, zone=lead.zone if lead else None).moments
            return np.where(moments.early == moments.late, moments.early, NO_TIME)
    return np.full(len(sheet.rows), NO_TIME)


def is_time_of_withdrawal(header: str) -> bool:
    return bool(_TIMES_OF_WITHDRAWAL.match(folded(header)))


def _meaning(text: str, known: dict[str, str]) -> str | None:
    """A withdrawal may say by whom or why, as in "Cancelled by provider"."""
    meaning = known.get(folded(text))
    return _WITHDRAWING.get(folded(_WHO_OR_WHY.split(text)[0])) if meaning is None else meaning


def _status_columns(sheet: Sheet, layout: Layout) -> Iterator[tuple[str, Cells, dict[str, str], bool]]:
    """Each with what its words mean, "" being an offer, and whether it may hold others."""
    for index in (
        *layout.unused,
        *(layout.places[name] for name in ("status", "withdrawn_as") if name in layout.places),
    ):
        header, column = sheet.headers[index], sheet.columns[index]
        key = folded(header)
        if key in _STATUS_HEADERS or index == layout.places.get("status"):
            yield header, column, _STATUSES, False
        elif _VAGUE_HEADERS.fullmatch(key):
            yield header, column, _WITHDRAWING, True
        elif key in _VAGUE_FLAGS:
            yield header, column, _STATUSES, True
        elif _TIMES_OF_WITHDRAWAL.match(key):
            times = (as_text(value) or "" for value in column.values)
            yield header, column, {folded(text): "cancelled" for text in times if has_date(text)}, False
        elif word := _WITHDRAWING.get(key.removeprefix("is")):  # a flag, as in cancelled = true
            flags = {spelling: word if flag else "" for spelling, flag in FLAGS.items()}
            yield header, column, _STATUSES | flags | {"x": word}, False


def only_withdraws(sheet: Sheet, layout: Layout) -> bool:
    """Such a file needs no more columns than say which bids are meant. It may be empty, or have a slip in a row."""
    withdraws = withdrawn_as(sheet, layout, Faults(sheet.faults)).astype(bool)
    if "quantity_mw" in layout.places:
        column = sheet.columns[layout.places["quantity_mw"]]
        withdraws |= column.spread(map(is_zero, column.values), bool)
    elif "price" not in layout.places and withdraws.any():
        return True
    if not len(withdraws):  # with a price, it is a file of offers whose headers are worth checking
        return "price" not in layout.places
    return bool((withdraws | sheet.faults.astype(bool)).all())
