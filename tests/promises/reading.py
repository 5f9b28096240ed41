"""How the tests look at a release. Release 1's answers were recorded with these same functions."""

import gzip
import inspect
import json
import re
from pathlib import Path

RELEASE_1 = Path(__file__).parent / "release_1"


def recorded(name):
    path = RELEASE_1 / name
    return json.loads(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())


def columns_of(query):
    """For each view, the names and types of its columns, in order."""
    found = query("SELECT table_name, column_name, data_type FROM information_schema.columns ORDER BY ordinal_position")
    return {view: rows[["column_name", "data_type"]].values.tolist() for view, rows in found.groupby("table_name")}


def rows_of(query, views):
    """Each view's rows, sorted, in the given columns. A cell is DuckDB's text, which keeps every bit of a number."""
    selects = []
    for view, columns in views.items():
        cells = ", ".join(f'"{name}"::VARCHAR' for name, _ in columns)
        selects.append(f"SELECT '{view}' AS source, to_json([{cells}])::VARCHAR AS cells FROM {view}")
    found = query(" UNION ALL ".join(selects))
    return {view: [json.loads(row) for row in sorted(found["cells"][found["source"] == view])] for view in views}


def parameters_of(function):
    """Each parameter's name, how it may be passed, and its default."""
    return [
        [name, each.kind.name, "required" if each.default is each.empty else each.default]
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def flags_in(help_text):
    """Each flag that a command's help lists, and whether it takes a value."""
    found = re.findall(r"^ {2}(?:-\w, )?(--[a-z-]+)(?:, -\w)?( \S)?", help_text, re.MULTILINE)
    return {flag: bool(value) for flag, value in found}
