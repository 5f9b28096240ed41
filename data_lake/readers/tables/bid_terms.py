"""The terms of a bid beyond its quantity and price."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import Faults, quoted
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import MINUTE_US
from flexclear.data_lake.readers.cells.headers import DURATIONS
from flexclear.data_lake.readers.cells.layout import Layout
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet, as_text
from flexclear.data_lake.readers.cells.units import folded, unit_of_duration
from flexclear.data_lake.readers.cells.words import parse_flags
from flexclear.data_lake.readers.tables.withdrawals import is_time_of_withdrawal, is_zero
from flexclear.data_lake.readers.times.durations import duration_us
from flexclear.data_lake.schemas.input_tables import LINK_COLUMNS, LINK_SEPARATOR, linked_bids

NOT_OFFERED = "It is not an offer"
NOT_CLEARED = "It cannot be cleared as offered"

LONGEST_NOTICE_US = 15 * MINUTE_US  # that a bid may ask for, between its order and its start

_NO = ("false", "no", "n", "0", "nein")
# The beginnings of headers that state a term which the market does not model, or not under that header.
_OTHER_TERMS = (
    *("maxduration", "maximumduration", "minduration", "minimumduration", "resting", "recoverytime", "maxactivations"),
    *("blockbid", "linkedbid", "linkedto", "parentbid", "stepincrement", "capacityprice", "startupcost", "maxenergy"),
    *("maxrun", "maximumrun", "minrun", "minimumrun", "minuptime", "mindowntime", "cooldown", "recoveryperiod"),
    *("maximumconstraint", "minimumconstraint", "maximumactivations", "maximumenergy", "energylimit", "stepsize"),
    *("availabilityprice", "reservationprice", "validity", "expires", "expiry", "technicallink", "conditionallink"),
    *("availableif", "unavailableif", "minimumactivation", "minactivation", "maximumactivation", "maxactivation"),
)
# Whole families of them: a bound on time or energy, a rest, a least size, and a tie to other bids.
_LIKE_A_TERM = re.compile(
    r"(max|min(?!ute))\w*(duration|time|hours|minutes|period|rest|mwh|kwh|dauer)|durationlimit|timelimit|ruhezeit"
    r"|(rest|recovery)(period|time|duration|min|hours|h$)|min(imum)?(mw|kw|power|size|bid)|fillorkill|isblock"
    r"|constraint|restriction|dependson|techlink|linkid|(exclusive|inclusive)(id|with|$)"
)
_VALIDITY = {"validfrom": "start", "validto": "end", "validuntil": "end", "validtill": "end"}
_NOTICES = ("activationtime", "fullactivationtime", "activationconstraint", "leadtime", "noticeperiod", "noticetime")


def apply_resources(frame: pd.DataFrame, spec: SourceSpec, faults: Faults, *, needs_bus: bool) -> None:
    """Fills what a row leaves empty from the source's map of resources."""
    for name in ("bus", "network", "kind", "provider"):
        given = {key: getattr(place, name) for key, place in spec.resources.items() if getattr(place, name) is not None}
        if given:
            mapped = frame["resource"].map(given).astype(frame[name].dtype)
            frame[name] = frame[name].where(frame[name].notna() | mapped.isna(), mapped)
    if needs_bus and spec.bus is None:
        unplaced = (frame["bus"].isna() & frame["bus_name"].isna() & frame["resource"].notna()).to_numpy()
        names = Cells.of(frame["resource"])
        reason = "Its resource has no bus. Map it in the source, as in resources = {{ {} = 12 }}."
        faults.add(unplaced, names.spread(reason.format(quoted(name)) for name in names.values))


def without_terms(layout: Layout) -> Layout:
    """Without the times that are terms of a bid, or withdraw it, and so are read apart from its own."""

    def apart(header: str) -> bool:
        return is_time_of_withdrawal(header) or folded(header).startswith((*_NOTICES, *_OTHER_TERMS, *_VALIDITY))

    others = tuple(other for other in layout.times.others if not apart(other.header.text))
    stray = tuple(column for column in layout.times.stray if not apart(column.header.text))
    return replace(layout, times=replace(layout.times, others=others, stray=stray))


def apply_terms(frame: pd.DataFrame, sheet: Sheet, layout: Layout, faults: Faults) -> None:
    _apply_divisibility(frame, sheet, layout, faults)
    for name in DURATIONS:
        if name in layout.places:
            frame[name] = _minutes(sheet.columns[layout.places[name]], layout.headers[name].text, faults)
    for name in LINK_COLUMNS:
        if name in layout.places:
            frame[name] = pd.Series(
                [LINK_SEPARATOR.join(linked_bids(cell)) or None for cell in frame[name]], dtype=object
            )
    for index in layout.unused:
        header, column = sheet.headers[index], sheet.columns[index]
        reason = f"{NOT_CLEARED}: the market does not model {quoted(header)}. Offer it without."
        reason += " If it is a term that the market has, write it under that term's header."
        if folded(header).startswith(_OTHER_TERMS) or _LIKE_A_TERM.match(folded(header)):
            faults.add(column.spread(map(_is_stated, column.values), bool), reason)
        elif folded(header).startswith(_NOTICES):
            faults.add(_minutes(column, header, faults) * MINUTE_US > LONGEST_NOTICE_US, reason)
    _check_validity(sheet, layout, faults)
    _warn_of_unnamed_plants(frame, sheet)


def _warn_of_unnamed_plants(frame: pd.DataFrame, sheet: Sheet) -> None:
    """Bids that follow each other under new ids are probably of one plant, but nothing says so."""
    timed = frame[list(DURATIONS)].notna().any(axis=1) & frame[["resource", "technical_link"]].isna().all(axis=1)
    bids = frame[timed & (frame["quantity_mw"] > 0) & frame["start"].notna()]

    def follows(*keys: str) -> np.ndarray:
        starts, ends = (pd.MultiIndex.from_frame(bids[[*keys, edge]]) for edge in ("start", "end"))
        return starts.isin(ends)

    if len(bids) and (apart := follows("provider", "bus") & ~follows("provider", "bid_id")).any():
        message = (
            "with no resource or technical_link, each bid_id is a plant of its own, so a maximum duration or a rest "
            "does not carry over from the bid before. If they are one plant, give them the same resource."
        )
        sheet.warnings.append(Problem(message, sheet.name, int(sheet.rows[bids.index[apart][0]]), "plant", "warning"))


def _check_validity(sheet: Sheet, layout: Layout, faults: Faults) -> None:
    """Alone, valid_from is a row's start. Beside another start it could only narrow that."""
    for header, column in zip(sheet.headers, sheet.columns, strict=True):
        time = next((time for word, time in _VALIDITY.items() if folded(header).startswith(word)), None)
        if time in layout.places and not folded(layout.headers[time].text).startswith("valid"):
            own = sheet.columns[layout.places[time]]
            differs = column.spread(column.values) != own.spread(own.values)
            reason = f"{NOT_CLEARED}: its {quoted(header)} is not its {time}. Give only the {time} that is meant."
            faults.add(differs & column.spread(map(_is_stated, column.values), bool), reason)


def _minutes(column: Cells, header: str, faults: Faults) -> np.ndarray:
    texts = [as_text(value) if _is_stated(value) else None for value in column.values]
    unit = unit_of_duration(header) or "?"
    lengths = [
        duration_us(text + unit if text[-1].isdigit() and ":" not in text else text) if text else 0 for text in texts
    ]
    reason = f'under {quoted(header)} is not a length of time. Write minutes, or one such as "PT30M" or "1 h".'
    pairs = zip(texts, lengths, strict=True)
    faults.add_each(column.spread(f"{quoted(text)} {reason}" if us is None else None for text, us in pairs))
    return column.spread((us / MINUTE_US if us else np.nan for us in lengths), float)


def _is_stated(value: Cell) -> bool:
    return not is_blank(value) and folded(as_text(value) or "") not in _NO and not is_zero(value)


def _apply_divisibility(frame: pd.DataFrame, sheet: Sheet, layout: Layout, faults: Faults) -> None:
    """An indivisible bid has its whole quantity as its minimum."""
    whole = frame["divisible"].eq(False).fillna(False).to_numpy(dtype=bool)
    if "indivisible" in layout.places:
        column, header = sheet.columns[layout.places["indivisible"]], layout.headers["indivisible"].text
        whole = whole | parse_flags(column, header, "indivisible", faults).astype(bool)
    least, most = frame["min_quantity_mw"].to_numpy(), frame["quantity_mw"].to_numpy()
    contradicts = whole & (least > 0) & (most > 0) & (least != most)
    faults.add(contradicts, "It is indivisible, yet its minimum is not its quantity. Remove one of the two terms.")
    least = np.where(whole & ~contradicts, most, least)
    frame["min_quantity_mw"] = least
    frame["divisible"] = pd.array(~(whole | ((least >= most) & (least > 0))), dtype="boolean")
