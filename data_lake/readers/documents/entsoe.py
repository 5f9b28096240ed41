"""ENTSO-E's generation and load documents (GL_MarketDocument)."""

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.decoding.messages import quoted, refusal
from flexclear.data_lake.readers.cells.sheet import Sheet
from flexclear.data_lake.readers.documents.periods import BadPeriod, count_intervals, sheet_of_records, timed_points
from flexclear.data_lake.readers.documents.xml_tree import Element
from flexclear.data_lake.readers.tables.series import Choice, choose_series

_PRODUCTION_TYPES = {
    "A65": ("load", "load"),
    "B16": ("solar", "pv"),
    "B18": ("offshore wind", "wind"),
    "B19": ("onshore wind", "wind"),
}
_EXTREMES = {"A60": "minimum", "A61": "maximum"}
_HEADERS = ("start", "end", "p", "unit")


def read_generation_load(root: Element, name: str, spec: SourceSpec) -> list[tuple[Sheet, str | None]]:
    """The chosen series, each with its kind. createdDateTime is when the file was downloaded, and is not read."""
    written = [series for series in root.all("TimeSeries") if series.get("cancelledTS") != "A01"]
    if not written:
        raise refusal("the document holds no data: it has no TimeSeries. Check the request.", name, code="no_data")
    several_areas = len(set(map(_area, written))) > 1
    parts: dict[Choice, list[Element]] = {}
    for series in written:
        parts.setdefault(_describe(root, series, several_areas), []).append(series)
    choices = list(parts)
    chosen = [choices[index] for index in choose_series(choices, spec, name)]
    count_intervals([series for choice in chosen for series in parts[choice]], name)
    return [(_sheet(parts[choice], name), choice.kind) for choice in chosen]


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
        return Choice(label, None)
    names = (code, word, " ".join(reversed((word or "").split())), *details)
    return Choice(label, kind, tuple(filter(None, names)))


def _sheet(pieces: list[Element], name: str) -> Sheet:
    records: list[dict[str, object]] = []
    for series in pieces:
        unit = series.get("quantity_Measure_Unit.name") or "MAW"
        if unit not in ("MAW", "MWH", "KWT", "KWH", "GWH"):
            raise refusal(f"the unit {quoted(unit)} is not one of power or energy, such as MAW.", name, series.line)
        try:
            for point, start, end in timed_points(series):
                quantity = point.get("quantity")
                fault = None if quantity else "The point has no quantity."
                records.append(dict(start=start, end=end, p=quantity, unit=unit, line=point.line, fault=fault))
        except BadPeriod as error:
            raise refusal(str(error), name, error.line, "xml") from None
    if not records:
        raise refusal("the series holds no data: it has no points. Check the request.", name, code="no_data")
    return sheet_of_records(name, records, _HEADERS)
