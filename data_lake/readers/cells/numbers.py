"""Numbers as people write them: with either decimal mark, thousands separators, and a unit beside them."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexclear.data_lake.decoding.messages import Faults, quoted, refusal
from flexclear.data_lake.readers.cells.sheet import Cell, Cells, Sheet
from flexclear.data_lake.readers.cells.units import Unit, parse_unit

# What exports write for "no value". ENTSO-E's n/e is "not expected".
NO_VALUE = frozenset(("-", "--", "–", "—", "n/a", "na", "n.a.", "n/e", "nan", "nat", "null", "none", "<na>", "\\n"))

_REMEDY = 'Set decimal = "." or decimal = "," in its source.'
_WHOLE = r"^-?\d{1,30}$"
_DECIMAL = r"^-?\d{1,30}[%s]\d{1,30}$"
_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}$"
_WRITTEN_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<before>[€$£]|[A-Z]{3})? ?(?P<inner>-?)(?P<digits>[\d.,][\d.,' ]*?)"
    r"(?P<exponent>[eE][+-]?\d{1,3})?(?P<trailing>-?) ?(?P<after>[^\d.,' +-].*)?",
    re.ASCII,
)
_FORMS = {
    mark: re.compile(
        rf"(?:\d+|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_WIDE_DIGIT = re.compile("[０-９]")
_LOOKALIKES = str.maketrans("−–‐‑\u202f\u2009’", "----  '")


class Reading(NamedTuple):
    """A cell's value if a point is the decimal mark, and if a comma is. None where it cannot be read so."""

    point: float | None
    comma: float | None
    unit: Unit | None = None


def is_blank(value: Cell) -> bool:
    return value is None or (isinstance(value, str) and value.casefold() in NO_VALUE)


def read_number(value: Cell) -> Reading:
    if not isinstance(value, str):
        number = math.nan if value is None else float(value)
        return Reading(None, None) if math.isinf(number) else Reading(number, number)
    if len(value) > 60:
        return Reading(None, None)
    if is_blank(value):
        return Reading(math.nan, math.nan)
    text = unicodedata.normalize("NFKC", value) if _WIDE_DIGIT.search(value) else value
    text = text.translate(_LOOKALIKES).removeprefix("'")
    match = _WRITTEN_NUMBER.fullmatch(f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text)
    if not match or len(signs := match["sign"] + match["inner"] + match["trailing"]) > 1:
        return Reading(None, None)
    written = (match["before"] or "") + (match["after"] or "")
    unit = parse_unit(written) if written else None
    if written and not unit:
        return Reading(None, None)
    readings: list[float | None] = []
    for mark, form in _FORMS.items():
        digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(mark, ".")
        fits = form.fullmatch(match["digits"]) and not (
            match["exponent"] and re.search(rf"[^\d{mark}]", match["digits"])
        )
        number = float(signs + digits + (match["exponent"] or "")) if fits else math.inf
        readings.append(number if math.isfinite(number) else None)
    return Reading(readings[0], readings[1], unit)


def is_numeric(column: Cells) -> bool:
    """Whether most of what a column holds is numbers."""
    readings = [read_number(value) for value in column.sample() if not is_blank(value)]
    return 2 * sum(reading[:2] != (None, None) for reading in readings) > len(readings)


class Readings(NamedTuple):
    """The readings of a column's distinct values: NaN where there is no value, infinite where it cannot be read."""

    point: np.ndarray
    comma: np.ndarray
    units: dict[Unit, list[int]]

    def marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        point, comma = np.isfinite(self.point), np.isfinite(self.comma)
        return {mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()}


def _read_all(values: list[Cell]) -> Readings:
    """Plain digits, which most cells are, are read in bulk."""
    point = np.array([value if isinstance(value, int | float) else np.inf for value in values], dtype=float)
    comma = point.copy()
    texts = pa.array([value if isinstance(value, str) else "" for value in values], pa.string())
    for pattern, targets in ((_WHOLE, (point, comma)), (_DECIMAL % ".", (point,)), (_DECIMAL % ",", (comma,))):
        fits = pc.match_substring_regex(texts, pattern)
        numbers = pc.replace_substring(texts.filter(fits), ",", ".").cast(pa.float64()).to_numpy()
        for target in targets:
            target[fits.to_numpy(zero_copy_only=False)] = numbers
    fits = pc.match_substring_regex(texts, _EITHER)
    either, chosen = fits.to_numpy(zero_copy_only=False), texts.filter(fits)
    for target, mark, other in ((point, ".", ","), (comma, ",", ".")):
        digits = pc.replace_substring(pc.replace_substring(chosen, other, ""), mark, ".")
        target[either] = digits.cast(pa.float64()).to_numpy()
    units: dict[Unit, list[int]] = {}
    for index in np.flatnonzero(np.isinf(point) & np.isinf(comma)).tolist():
        reading = read_number(values[index])
        point[index], comma[index] = (np.inf if number is None else number for number in reading[:2])
        if reading.unit:
            units.setdefault(reading.unit, []).append(index)
    return Readings(point, comma, units)


def parse_numbers(
    sheet: Sheet, index: int, decimal: str | None, faults: Faults
) -> tuple[np.ndarray, dict[Unit, np.ndarray]]:
    """A column's values, and the rows whose cells name a unit of their own."""
    column, header = sheet.columns[index], quoted(sheet.headers[index])
    readings = _read_all(column.values)
    point, comma, units = readings
    doubtful = np.isfinite(point) & np.isfinite(comma) & (point != comma)
    mark = decimal
    if doubtful.any() and not decimal:
        mark = _decimal_mark(sheet, index, readings.marks(), [str(column.values[i]) for i in np.flatnonzero(doubtful)])
    numbers, others = (comma, point) if mark == "," else (point, comma)
    if not decimal:
        numbers = np.where(np.isinf(numbers), others, numbers)
    reasons = np.full(len(numbers), None)
    how = f' with the decimal mark "{decimal}"' if decimal else ""
    for at in np.flatnonzero(np.isinf(numbers)):
        example = f"12{decimal or '.'}5"
        reasons[at] = f"{quoted(column.values[at])} under {header} is not a number{how}. Write one such as {example}."
    for at in np.flatnonzero(doubtful & (mark is None)):
        reasons[at] = f"{_either(column.values[at], header)}, and the file uses both marks. {_REMEDY}"
    faults.add_each(column.reasons(reasons))
    rows_of = {unit: np.isin(column.codes, places) for unit, places in units.items()}
    return np.where(reasons.astype(bool), np.nan, numbers)[column.codes], rows_of


def _either(value: Cell, header: str) -> str:
    return f"{quoted(value)} under {header} is ambiguous: its mark could be a decimal mark or a thousands separator"


def _decimal_mark(sheet: Sheet, index: int, marks: set[str], doubtful: list[str]) -> str | None:
    """The mark by which to read such cells as 1.234: the column's, else the file's. None if both are in use."""
    if not marks:
        for other in sheet.columns:
            if other is not sheet.columns[index] and is_numeric(other):
                marks |= _read_all(other.values).marks()
    if sheet.points and marks != {","} and all("," not in value for value in doubtful):
        return "."
    if sheet.points and marks == {","} and any("." in value for value in doubtful):
        return None
    if not marks:
        value = next((value for value in doubtful if "," in value), doubtful[0])
        message = f"{_either(value, quoted(sheet.headers[index]))}. {_REMEDY}"
        raise refusal(message, sheet.name, sheet.first_row(sheet.columns[index], value), "decimal_mark")
    return marks.pop() if len(marks) == 1 else None
