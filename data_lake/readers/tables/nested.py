"""Where the rows are in a JSON document that wraps them."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from flexclear.data_lake.decoding.messages import listed, quoted, refusal
from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.cells.units import folded

# What stands beside the rows under one of these keys holds for each of them.
_SHARED_KEYS = ("provider", "network", "bus", "kind", "issued_at", "unit", "currency")
_ZONE_KEYS = ("timezone", "tz", "tzname", "timezonename", "timezoneid", "utcoffset")
_KEYS_OF_ROWS = ("records", "data", "items", "results", "rows", "values")
_ROWS_SEARCHED = 50

Record = dict[str, Any]


def find_rows(document: Any, name: str, *, series: bool) -> str | None:
    """The path of the one table that can be meant. None if the document is itself the table."""
    found: dict[str, list[Record]] = {}
    for path, rows in _tables(document, ""):
        found[path] = found.get(path) or rows
    tables = {path: rows for path, rows in found.items() if rows and not _describes(rows, found)}
    timed = [path for path, rows in tables.items() if _has_times(rows)]
    empty = [path for path, rows in found.items() if not rows and path.rpartition(".")[2] in _KEYS_OF_ROWS]
    if empty and not timed and "" not in tables:
        return empty[0]
    depth = min(map(_depth, tables), default=0)
    likely = [path for path in tables if _depth(path) == depth]
    if len(likely) == 1:
        # A series' description may hold its points.
        within = [path for path in timed if path != likely[0] and path.startswith(likely[0] and f"{likely[0]}.")]
        likely = within if within and series else likely if within or likely[0] in timed else likely + timed
    if len(likely) > 1:
        best = next((path for path in likely if path in timed), likely[0])
        message = (
            f"the JSON holds several tables: {listed(likely)}. Choose in the source, as in records = {quoted(best)}."
        )
        raise refusal(message, name, code="records")
    return (likely[0] or None) if likely else None


def rows_at(document: Any, path: str, name: str) -> list[tuple[Record, Any]]:
    """Each table at a path such as "result.records", with what the objects around it say of its rows."""
    if tables := list(_follow(document, path, {}, in_list=False)):
        return tables
    paths = list(dict.fromkeys(path for path, _ in _tables(document, "") if path))
    held = f"Its tables are at {listed(paths)}." if paths else "Its rows are not nested: leave that setting out."
    raise refusal(
        f"the source's `records` names {quoted(path)}, where the JSON has no table. {held}", name, code="records"
    )


def flattened(records: list[Record]) -> list[Record]:
    """An object within a row gives further columns, each under its own key unless that is taken."""
    if not any(isinstance(value, dict) for record in records[:_ROWS_SEARCHED] for value in record.values()):
        return records
    rows = [dict(_leaves(record, ())) for record in records]
    uses = Counter(keys[-1] for keys in {keys for row in rows for keys in row})
    return [{keys[-1] if uses[keys[-1]] == 1 else ".".join(keys): v for keys, v in row.items()} for row in rows]


def _leaves(record: Record, above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _depth(path: str) -> int:
    return path.count(".") + bool(path)


def _tables(node: Any, path: str) -> Iterator[tuple[str, list[Record]]]:
    """Each list of objects, and each inner object of columns, with its first rows."""
    if isinstance(node, list) and all(isinstance(row, dict) for row in node[:_ROWS_SEARCHED]):
        yield path, node[:_ROWS_SEARCHED]
        inner = node[:_ROWS_SEARCHED]
    elif isinstance(node, dict):
        if path and len(node) > 1 and all(_is_column(column) for column in node.values()):
            yield path, [{key: column[0] for key, column in node.items()}]
        inner = [node]
    else:
        return
    for record in inner:
        for key, value in record.items():
            if isinstance(value, list | dict):
                yield from _tables(value, f"{path}.{key}" if path else key)


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict)


def _describes(rows: list[Record], tables: dict[str, list[Record]]) -> bool:
    """Whether a list only names the columns of another."""
    others = (other[0] for other in tables.values() if other and other is not rows)
    return any(all(any(isinstance(v, str) and v in keys for v in row.values()) for row in rows) for keys in others)


def _has_times(rows: list[Record]) -> bool:
    cells = (value for row in rows[:3] for _, value in islice(_leaves(row, ()), 200))
    return any(isinstance(value, str) and has_date(value) for value in cells)


def _names_a_zone(key: str) -> bool:
    return folded(key) in _ZONE_KEYS


def _zone_in(node: Record, path: str) -> Any:
    """The time zone that stands beside the rows, or else in an object of notes beside them."""
    notes = (value for key, value in node.items() if isinstance(value, dict) and not f"{path}.".startswith(f"{key}."))
    found = (value for one in (node, *notes) for key, value in one.items() if _names_a_zone(key))
    return next((value for value in found if not isinstance(value, list | dict | None)), None)


def _follow(node: Any, path: str, shared: Record, *, in_list: bool) -> Iterator[tuple[Record, Any]]:
    if not path:
        if isinstance(node, list | dict):
            yield shared, node
    elif isinstance(node, list):
        place, _, rest = path.partition(".")
        numbered = place.isdecimal() and len(place) < 10
        for entry in node[int(place) : int(place) + 1] if numbered else node:
            yield from _follow(entry, rest if numbered else path, shared, in_list=True)
    elif isinstance(node, dict):
        # One of several tables is told from the others by all that stands beside it.
        plain = {key: value for key, value in node.items() if not isinstance(value, list | dict)}
        zone = _zone_in(node, path)
        shared = shared | {
            key: value for key, value in plain.items() if (in_list or key in _SHARED_KEYS) and not _names_a_zone(key)
        }
        shared |= {"timezone": zone} if zone is not None else {}
        for key, value in node.items():
            if f"{path}.".startswith(f"{key}."):
                yield from _follow(value, path[len(key) + 1 :], shared, in_list=in_list)
