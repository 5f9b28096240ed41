"""Cells that hold names, whole numbers, or one of a few words."""

import re
from collections.abc import Mapping

import numpy as np

from flexclear.data_lake.decoding.messages import Faults, control_character, on_one_line, quoted
from flexclear.data_lake.limits import MAX_CELL_CHARACTERS
from flexclear.data_lake.readers.cells.numbers import is_blank
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, as_text
from flexclear.data_lake.readers.cells.units import folded
from flexclear.data_lake.schemas.input_tables import BID_KINDS, FORECAST_KINDS


def meanings(**words: str) -> dict[str, str]:
    return {spelling: meaning for meaning, others in words.items() for spelling in (meaning, *others.split())}


_RENEWABLES = meanings(
    pv="solar solarpv photovoltaic photovoltaics photovoltaik b16",
    wind="windpower windonshore windoffshore onshorewind offshorewind b18 b19",
)
_FORECAST_KIND_WORDS = _RENEWABLES | meanings(load="demand consumption last verbrauch")
_BID_KIND_WORDS = _RENEWABLES | meanings(dr="demandresponse dsr", battery="storage bess batterie", other="")
FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "on", "ja", "wahr", "vrai", "oui"), True)
FLAGS |= dict.fromkeys(("false", "no", "n", "f", "0", "off", "nein", "falsch", "faux", "non"), False)
_FLAGS_OF = {
    "in_service": {"inservice": True, "in": True, "closed": True, "outofservice": False, "out": False, "open": False},
    "divisible": {"divisible": True, "a01": True, "indivisible": False, "a02": False},
    "accepted": dict.fromkeys(("accepted", "accept", "activated", "a07"), True)
    | dict.fromkeys(("refused", "refuse", "rejected", "reject", "declined", "unavailable", "a11"), False),
}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|REF!|VALUE!|WERT!|BEZUG!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|#{3,})")
_CONSUMPTION = r"consum|consomm|verbrauch|verbruik|forbrug|forbruk|pumping|\bcharging"
_SERIES_WORDS = {
    "pv": r"\bpv\b|solar|photovolta",
    "wind": r"\bwind",
    "load": r"(?<!residual )\b(load(?! factor)|demand|consumption|netzlast|last ?($|[(\[])|verbrauch)",
}


def parse_names(column: Cells, header: str, faults: Faults, *, optional: bool) -> np.ndarray:
    """In an optional column "n/a" is no name, or every bid so marked would fall into one group."""
    names = [
        None if optional and (is_blank(value) or str(value).casefold() in ("false", "no")) else as_text(value)
        for value in column.values
    ]
    reasons = [name and _unfit_name(name, header) for name in names]
    faults.add_each(column.reasons(reasons))
    return column.spread(None if reason else name for name, reason in zip(names, reasons, strict=True))


def _unfit_name(name: str, header: str) -> str | None:
    if _SPREADSHEET_ERROR.fullmatch(name) or len(name) > MAX_CELL_CHARACTERS:
        fault = "is a spreadsheet's error, damaged or far too long. Write the name."
    elif character := control_character(name):
        fault = f"holds a control character ({character}). Write the name without it."
    else:
        return None
    return f"{quoted(name)} under {quoted(header)} {fault}"


def parse_prose(column: Cells) -> np.ndarray:
    """Free text, which is no cause to reject a row: it is put on one line, and cut short."""
    texts = (as_text(value) or "" for value in column.values)
    return column.spread(on_one_line(text[:MAX_CELL_CHARACTERS]) or None for text in texts)


def parse_integers(column: Cells, header: str, faults: Faults) -> np.ndarray:
    matches = [re.fullmatch(r"'?([+-]?[0-9]{1,15})(?:[.,]00?)?", as_text(value) or "") for value in column.values]
    numbers = [int(match[1]) if match else None for match in matches]
    return _checked(column, numbers, f"under {quoted(header)} is not a whole number. Write one such as 12.", faults)


def parse_flags(column: Cells, header: str, field: str, faults: Faults) -> np.ndarray:
    words = FLAGS | _FLAGS_OF.get(field, {})
    flags = [None if str(value).startswith("-") else _look_up(value, words) for value in column.values]
    return _checked(column, flags, f"under {quoted(header)} is neither true nor false. Write one of those.", faults)


def parse_kinds(column: Cells, faults: Faults, *, bids: bool) -> np.ndarray:
    words, known = (_BID_KIND_WORDS, BID_KINDS) if bids else (_FORECAST_KIND_WORDS, FORECAST_KINDS)
    kinds = [_look_up(value, words) for value in column.values]
    return _checked(column, kinds, f"is not a known kind. Use {', '.join(known[:-1])} or {known[-1]}.", faults)


def is_forecast_kind(value: Cell) -> bool:
    return _look_up(value, _FORECAST_KIND_WORDS) is not None


def parse_directions(column: Cells, convention: str | None, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """Our directions, and the rows that are ENTSO-E's down bids, whose price has the other sign."""
    words = {"turnup": "turn_up", "turndown": "turn_down"}
    up, down = ("up", "upward", "upwards"), ("down", "downward", "downwards")
    entsoe_up, entsoe_down = (*up, "a01", "upregulation"), (*down, "a02", "downregulation")
    if convention == "flexclear":
        words |= dict.fromkeys(up, "turn_up") | dict.fromkeys(down, "turn_down")
    elif convention == "entsoe":
        words |= dict.fromkeys(entsoe_up, "turn_down") | dict.fromkeys(entsoe_down, "turn_up")
    keys = [folded(as_text(value) or "") for value in column.values]
    reasons: list[str | None] = []
    for value, key in zip(column.values, keys, strict=True):
        if key in words or is_blank(value):
            reasons.append(None)
        elif key in entsoe_up + entsoe_down:
            reasons.append(
                f"The direction {quoted(value)} is ambiguous: ENTSO-E's up is our turn_down. Write turn_up or "
                'turn_down, or set convention = "entsoe" or "flexclear" in the source.'
            )
        else:
            reasons.append(f"{quoted(value)} is not a direction. Use turn_up (more demand) or turn_down (less).")
    faults.add_each(column.spread(reasons))
    return column.spread(map(words.get, keys)), column.spread(
        (convention == "entsoe" and key in entsoe_down for key in keys), bool
    )


def kind_of_series(header: str) -> str | None:
    """What a series' header says that it is, if it says one thing."""
    text = re.sub(r"[_\s]+", " ", header.casefold())
    kinds = [kind for kind, pattern in _SERIES_WORDS.items() if re.search(pattern, text)]
    return kinds[0] if len(kinds) == 1 else None


def is_consumption(value: Cell) -> bool:
    return bool(re.fullmatch(r"(actual ?)?(consumption|consommation|verbrauch|pumping)", str(value).casefold()))


def is_own_consumption(header: str) -> bool:
    """Whether a series is what a plant draws, as "Solar - Actual Consumption" is."""
    text = re.sub(r"[_\s]+", " ", header.casefold())
    plant = any(re.search(_SERIES_WORDS[kind], text) for kind in ("pv", "wind"))
    return bool(re.search(_CONSUMPTION, text)) and (plant or bool(re.search(r"\S - |actual ?consumption", text)))


def bus_of_series(header: str) -> int | None:
    match = re.search(r"(?:^|[\W_])(?:bus|node)[ _-]?([0-9]{1,9})(?:$|[\s_(\[])", header, re.IGNORECASE)
    return int(match[1]) if match else None


def _look_up(value: Cell, words: Mapping[str, object]) -> object:
    return words.get(folded((as_text(value) or "").removesuffix(".0")))


def _checked(column: Cells, results: list, reason: str, faults: Faults) -> np.ndarray:
    pairs = zip(column.values, results, strict=True)
    faults.add_each(
        column.reasons(None if got is not None or is_blank(v) else f"{quoted(v)} {reason}" for v, got in pairs)
    )
    return column.spread(results)
