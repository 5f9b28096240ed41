"""ENTSO-E's generation and load documents (GL_MarketDocument)."""

from collections.abc import Sequence
from typing import cast

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.decoding.xml_tree import Element
from flexclear.data_lake.readers.cells.numbers import read_number
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.cells.units import folded
from flexclear.data_lake.readers.documents.periods import BadPeriod, count_intervals, sheet_of_records, timed_points
from flexclear.data_lake.readers.tables.series import Choice, choose_series

_PRODUCTION_TYPES = {
    "A65": ("load", "load"),
    "B16": ("solar", "pv"),
    "B18": ("offshore wind", "wind"),
    "B19": ("onshore wind", "wind"),
}
_EXTREMES = {"A60": "minimum", "A61": "maximum"}
WHERE_KEYS = {
    "businessType": ("businessType",),
    "area": (),
    "psrType": ("MktPSRType", "psrType"),
    "objectAggregation": ("objectAggregation",),
    "resolution": ("Period", "resolution"),
    "mRID": ("mRID",),
}
_HEADERS = ("start", "end", "p", "unit")


def read_generation_load(roots: Sequence[Element], name: str, spec: SourceSpec) -> list[tuple[Sheet, str | None]]:
    """The chosen series, each with its kind. createdDateTime is when the file was downloaded, and is not read."""
    root_of = {series: root for root in roots for series in root.all("TimeSeries")}
    written = [series for series in root_of if series.get("cancelledTS") != "A01"]
    if not written:
        raise refusal("the document holds no data: it has no TimeSeries. Check the request.", name, code="no_data")
    written = _selected(written, spec, name)
    several_areas = len(set(map(_area, written))) > 1
    parts: dict[Choice, list[Element]] = {}
    for series in written:
        parts.setdefault(_describe(root_of[series], series, several_areas), []).append(series)
    choices = list(parts)
    chosen = [choices[index] for index in choose_series(choices, spec, name)]
    count_intervals([series for choice in chosen for series in parts[choice]], name)
    return [(_sheet(parts[choice], name), choice.kind) for choice in chosen]


def _facts(series: Element) -> dict[str, str]:
    """What tells a time series from another of its type, under the names that `where` takes."""
    return {key: (series.get(*path) if path else _area(series)) or "" for key, path in WHERE_KEYS.items()}


def _selected(written: list[Element], spec: SourceSpec, name: str) -> list[Element]:
    """By `where`. Its other keys may be headers of the source's other files."""
    keys = {folded(key): key for key in WHERE_KEYS}
    for header, wanted in spec.where.items():
        if key := keys.get(folded(header)):
            held = [_facts(series)[key] for series in written]
            written = [one for one, value in zip(written, held, strict=True) if folded(value) == folded(str(wanted))]
            if not written:
                message = f"no series has {quoted(wanted)} as its {key}. There are {listed(dict.fromkeys(held))}."
                raise refusal(message, name, code="where")
    return written


def _refuse_overlap(records: list[dict[str, object]], pieces: list[Element], name: str) -> None:
    """Of two series that give different values for one interval, the source must choose."""
    first: dict[object, dict[str, object]] = {}
    for record in records:
        other = first.setdefault((record["start"], record["end"]), record)
        if other["piece"] != record["piece"] and read_number(str(other["p"])) != read_number(str(record["p"])):
            ours, theirs = (_facts(pieces[cast(int, one["piece"])]) for one in (other, record))
            remedy = "Keep one of them."
            if key := next((key for key in ours if ours[key] != theirs[key]), None):
                remedy = (
                    f"Choose in the source, as in where = {{ {key} = {quoted(ours[key])} }}, or {quoted(theirs[key])}."
                )
            message = f"two series give different values for the same interval. {remedy}"
            raise refusal(message, name, cast(int, record["line"]), "series")


def _area(series: Element) -> str | None:
    return series.get("inBiddingZone_Domain.mRID") or series.get("outBiddingZone_Domain.mRID")


def _describe(root: Element, series: Element, several_areas: bool) -> Choice:
    """One series may be written in many pieces, such as one a day. Those with one description belong together."""
    code = series.get("MktPSRType", "psrType") or root.get("type") or "total"
    word, kind = _PRODUCTION_TYPES.get(code, (None, None))
    consumes = (
        code != "A65" and series.get("outBiddingZone_Domain.mRID") and not series.get("inBiddingZone_Domain.mRID")
    )
    details = (
        "consumption" if consumes else None,
        _EXTREMES.get(series.get("businessType") or ""),
        series.get("MktPSRType", "PowerSystemResources", "mRID") or series.get("registeredResource.mRID"),
        _area(series) if several_areas else None,
    )
    label = " ".join(filter(None, (code, word, *details)))
    if consumes:
        return Choice(label, None, consumes=True)
    names = (code, word, " ".join(reversed((word or "").split())), *details)
    return Choice(label, kind, tuple(filter(None, names)))


def _sheet(pieces: list[Element], name: str) -> Sheet:
    records: list[dict[str, object]] = []
    for piece, series in enumerate(pieces):
        unit = series.get("quantity_Measure_Unit.name") or "MAW"
        if unit not in ("MAW", "MWH", "KWT", "KWH", "GWH"):
            raise refusal(f"the unit {quoted(unit)} is not one of power or energy, such as MAW.", name, series.line)
        try:
            for point, start, end in timed_points(series):
                quantity = point.get("quantity")
                fault = None if quantity else "The point has no quantity."
                records.append(
                    dict(start=start, end=end, p=quantity, unit=unit, line=point.line, fault=fault, piece=piece)
                )
        except BadPeriod as error:
            raise refusal(str(error), name, error.line, "xml") from None
    if not records:
        raise refusal("the series holds no data: it has no points. Check the request.", name, code="no_data")
    _refuse_overlap(records, pieces, name)
    return sheet_of_records(name, records, _HEADERS)
