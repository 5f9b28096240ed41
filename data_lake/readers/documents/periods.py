"""What IEC 62325 documents share: periods of points, units, and the reply that holds no data."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from flexclear.data_lake.decoding.documents import ACKNOWLEDGEMENT, says_no_data, what_it_says
from flexclear.data_lake.decoding.messages import quoted, refusal
from flexclear.data_lake.decoding.xml_tree import Element
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.cells.sheet import Cells, Sheet, check_shape, sheet_of_columns
from flexclear.data_lake.readers.times.durations import parse_duration

TimedPoint = tuple[Element, datetime, datetime]


class BadPeriod(Exception):
    """A period that cannot be read. It spoils a forecast's file, but only its own bid."""

    def __init__(self, reason: str, element: Element) -> None:
        super().__init__(reason)
        self.line = element.line


def timed_points(series: Element) -> Iterator[TimedPoint]:
    """Each interval of a time series, with the point that holds in it."""
    curve = series.get("curveType") or "A01"
    if curve not in ("A01", "A02", "A03"):
        raise BadPeriod(f"The curve type {quoted(curve)} is not read. Use A01 or A03.", series)
    for period in series.all("Period"):
        start, end = span_of(period, "timeInterval")
        ticks = parse_duration(period.get("resolution"))
        if ticks is None:
            resolution = quoted(period.get("resolution") or "")
            raise BadPeriod(f"The resolution {resolution} is not a fixed length, such as PT15M.", period)
        step = timedelta(microseconds=ticks)
        count, rest = divmod(end - start, step)
        if count < 1 or rest:
            raise BadPeriod("The period is not a whole number of steps of its resolution. Check its end.", period)
        points = _points(period, count)
        positions = sorted(points)
        for position, following in zip(positions, [*positions[1:], count + 1], strict=False):
            # With curve type A03 a value holds until the next one written.
            for held in range(position, following if curve == "A03" else position + 1):
                yield points[position], start + (held - 1) * step, start + held * step


def count_intervals(all_series: Sequence[Element], name: str) -> None:
    """A few points can stand for any number of intervals, so they are counted before they are spread."""
    total = 0
    for series in all_series:
        for period in series.all("Period"):
            try:
                start, end = span_of(period, "timeInterval")
            except BadPeriod:
                continue
            if ticks := parse_duration(period.get("resolution")):
                total += max((end - start) // timedelta(microseconds=ticks), 0)
    check_shape(total, 1, name)


def span_of(element: Element, tag: str) -> tuple[datetime, datetime]:
    return moment_at(element, tag, "start"), moment_at(element, tag, "end")


def moment_at(element: Element, *path: str) -> datetime:
    text = element.get(*path) or ""
    try:
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        reason = f"The {' '.join(path)} {quoted(text)} is not a time such as 2026-03-02T10:00Z."
        raise BadPeriod(reason, element) from None


def _points(period: Element, count: int) -> dict[int, Element]:
    points: dict[int, Element] = {}
    for point in period.all("Point"):
        text = point.get("position") or ""
        position = int(text) if text.isdecimal() and len(text) < 10 else 0
        if not 1 <= position <= count or position in points:
            raise BadPeriod(f"The position {quoted(text)} is repeated, or outside the period's 1 to {count}.", point)
        points[position] = point
    return points


def sheet_of_records(name: str, records: list[dict[str, object]], headers: Sequence[str]) -> Sheet:
    """Records with our headers, a `line` and perhaps a `fault`."""
    columns = [Cells.of(record.get(header) for record in records) for header in headers]
    sheet = sheet_of_columns(name, headers, columns, np.array([record["line"] for record in records], dtype=np.int64))
    sheet.faults[:] = [record.get("fault") for record in records]
    return sheet


def one_kind(roots: Sequence[Element], name: str, table: str) -> Element:
    """The first of an archive's documents, which are read as one and so must be alike."""
    if acknowledgement := next((root for root in roots if root.tag == ACKNOWLEDGEMENT), None):
        raise wrong_document(acknowledgement, name, table)
    kinds = {(root.tag, root.tag == "gl_marketdocument" and root.get("process.processType")) for root in roots}
    if len(kinds) > 1 or (len(roots) > 1 and table == "responses"):
        raise refusal("the archive's documents are of kinds that cannot be read as one. Unpack it first.", name)
    return roots[0]


def wrong_document(root: Element, name: str, table: str) -> InputError:
    if root.tag == ACKNOWLEDGEMENT:
        what = 'a "no data" reply' if says_no_data(root) else "a reply"
        message = f"this is {what}, an acknowledgement that holds no {table}. It says {what_it_says(root)}."
        if says_no_data(root):
            return refusal(f"{message} Check the request's area and period.", name, code="no_data")
        return refusal(f"{message} Mend the request, or download it again.", name, code="xml")
    expected = {
        "bids": "a ReserveBid_MarketDocument",
        "responses": "an Activation_MarketDocument of type A41",
        "forecasts": "a GL_MarketDocument",
        "actuals": "a GL_MarketDocument",
    }
    message = f"this XML is a {quoted(root.tag)}, which holds no {table}. Give {expected.get(table, 'CSV or Excel')}."
    return refusal(message, name, root.line, "xml")
