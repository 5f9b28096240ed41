"""Columns of numbers, brought to our units."""

import re

import numpy as np

from flexclear.data_lake.decoding.messages import Faults, quoted, refusal
from flexclear.data_lake.readers.cells.layout import Layout
from flexclear.data_lake.readers.cells.numbers import is_blank, parse_numbers, read_number
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.cells.units import Unit, parse_unit, same_currency, unit_name

# What each column may be given in. Any other is in MW.
_MEASURES = {
    "p_mw": ("power", "energy"),
    "q_mvar": ("reactive", "reactive_energy"),
    "quantity_mw": ("power", "energy"),
    "min_quantity_mw": ("power", "energy"),
    "metered_mw": ("power", "energy"),
    "baseline_mw": ("power", "energy"),
    "turn_down_mwh": ("energy",),
    "turn_up_mwh": ("energy",),
    "efficiency": ("share",),
    "price": ("price",),
    "probability": ("share",),
    "rating_mva": ("apparent", "power"),
    "ramp_up_mw_per_h": ("ramp",),
    "ramp_down_mw_per_h": ("ramp",),
}
_EXAMPLES = {
    "power": "MW or kW",
    "energy": "MWh or kWh",
    "reactive": "Mvar or kvar",
    "price": "a price per MWh or per kWh",
    "share": "a fraction or %",
    "apparent": "MVA or kVA",
    "ramp": "MW/h or MW/min",
}
SIZELESS = ("price", "probability", "efficiency")
_OF_SIZE = ("power", "energy", "reactive", "reactive_energy")
_TITLE_UNIT = re.compile(r"(?<![/\w])(?<!per )(?:kWh?|[MG]Wh|GW)\b")


def read_measure(
    sheet: Sheet, layout: Layout, field: str, decimal: str | None, currency: str | None, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """A column in our unit, and the rows that hold energy, which is yet to be divided by their length."""
    header, allowed = layout.headers[field], _MEASURES.get(field, ("power",))
    remedy = f"Give it in {_EXAMPLES[allowed[0]]}."
    if header.unit and header.unit.measure not in allowed:
        what = header.unit.measure.replace("_", " ")
        message = f"the unit of {quoted(header.text)} is one of {what}, which does not fit {field}. {remedy}"
        raise refusal(message, sheet.name, sheet.header_row, "unit")
    values, in_cells = parse_numbers(sheet, layout.places[field], decimal, faults)
    beside = _units_beside(sheet, layout, field, allowed, faults)
    bare = not (header.unit or in_cells or beside)
    if bare and {"power", "energy"} & set(allowed) and (said := _TITLE_UNIT.search(sheet.title)):
        message = f"the title speaks of {said[0]}, but {quoted(header.text)} has no unit. Put the unit in the header."
        raise refusal(message, sheet.name, sheet.header_row, "unit")

    if bare and field not in SIZELESS:
        others = (other for other in layout.headers.values() if other.unit and other.unit.measure in _OF_SIZE)
        if odd := next((o for o in others if o.unit not in (Unit("power"), Unit("reactive"))), None):
            message = f"{quoted(odd.text)} is not in MW, and {quoted(header.text)} has no unit. Put one in its header."
            raise refusal(message, sheet.name, sheet.header_row, "unit")

    stated = [(header.unit, np.ones(len(values), dtype=bool))] if header.unit else []
    factor, energy = np.full(len(values), np.nan), np.zeros(len(values), dtype=bool)
    for unit, rows in (*stated, *beside, *in_cells.items()):
        rows = rows & ~np.isnan(values)
        is_energy = unit.measure.endswith("energy")
        differs = ~np.isnan(factor) & ((factor != unit.factor) | (energy != is_energy))
        wrong = rows & (differs | (unit.measure not in allowed))
        faults.add(
            wrong, f"The row's unit does not fit the header {quoted(header.text)}. {remedy} Say so in one place."
        )
        if currency and unit.currency and not same_currency(unit.currency, currency):
            faults.add(rows, other_currency(unit.currency, currency))
        values[wrong], factor[rows], energy[rows] = np.nan, unit.factor, is_energy
    return _times(values, np.nan_to_num(factor, nan=1.0)), energy & (allowed[0] != "energy")


def unit_read(sheet: Sheet, layout: Layout, scale: float) -> str:
    """In words, the column that holds a table's power or energy, and its unit."""
    field = next((name for name in _MEASURES if name in layout.places and name not in SIZELESS), None)
    if field is None:
        return ""
    header, allowed = layout.headers[field], _MEASURES[field]
    beside = _units_beside(sheet, layout, field, allowed, Faults(sheet.faults))
    in_cells = (read_number(value).unit for value in sheet.columns[layout.places[field]].sample())
    units = filter(None, (header.unit, *(unit for unit, _ in beside), *in_cells))
    names = " and ".join(dict.fromkeys(map(unit_name, units))) or f"{unit_name(Unit(allowed[0]))} (assumed)"
    return f"{quoted(header.text)} in {names}" + (f", times {scale:g}" if scale != 1 else "")


def other_currency(written: str, currency: str) -> str:
    return f"Its price is in {quoted(written)}, but the market's currency is {currency}. Convert the price."


def _units_beside(
    sheet: Sheet, layout: Layout, field: str, allowed: tuple[str, ...], faults: Faults
) -> list[tuple[Unit, np.ndarray]]:
    """The units in a column of their own. A column "unit" that holds none names plants, and is ignored."""
    if "unit" not in layout.places or not (field == "price" or "energy" in allowed):
        return []
    column = sheet.columns[layout.places["unit"]]
    units = [None if is_blank(value) else parse_unit(str(value)) for value in column.values]
    if any(units):
        faults.add_each(
            column.spread(
                None if unit or is_blank(value) else f"{quoted(value)} is not a known unit. Use MW, kW, MWh or kWh."
                for value, unit in zip(column.values, units, strict=True)
            )
        )
    fitting = {unit for unit in units if unit and unit.measure.endswith("price") == (field == "price")}
    return [(unit, column.spread((other == unit for other in units), bool)) for unit in fitting]


def _times(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Converts so that 4,100 kW is the very number that 4.1 MW is, and ties between bids stay ties."""
    with np.errstate(over="ignore"):
        converted = values * factor
    changed = (factor != 1) & np.isfinite(converted)
    distinct, places = np.unique(converted[changed], return_inverse=True)
    converted[changed] = np.array([float(f"{value:.15g}") for value in distinct])[places]
    return converted
