"""The tables of a pandapower JSON or Excel file, as plain data.

pandapower's own loaders import the modules and build the objects that a file names. These never look at those names.
"""

import io
import json
import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from flexclear.data_lake import limits
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.size import refuse_oversize

_UNUSED_PREFIXES = ("res_", "_")
_UNUSED_SUFFIXES = ("_geodata", "_profiles", "std_types")


@dataclass
class NetFile:
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, list[int]] = field(default_factory=dict)  # in an Excel sheet


def _used(table: str) -> bool:
    return not table.startswith(_UNUSED_PREFIXES) and not table.endswith(_UNUSED_SUFFIXES)


def encodable(text: str) -> str:
    """JSON can spell half of a character, which could be neither printed nor stored."""
    return text.encode(errors="replace").decode()


def _grid_refusal(message: str, name: str, row: int | None = None) -> InputError:
    return InputError(Problem(encodable(message), name, row, "grid_format"))


def _too_many_cells(name: str) -> InputError:
    message = f"it is beyond the limit of {limits.MAX_CELLS:,} values. Save the grid without profiles and results."
    return InputError(Problem(message, name, code="limit"))


def load_json(text: str, name: str) -> NetFile:
    # Counted before parsing, since a list or an object takes far more memory than its two brackets.
    if text.count(",") + 5 * (text.count("[") + text.count("{")) > limits.MAX_CELLS:
        raise _too_many_cells(name)
    try:
        content = json.loads(text)
        if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
            content = content.get("_object")
            content = json.loads(content) if isinstance(content, str) else content
    except json.JSONDecodeError as error:
        raise _grid_refusal(f"this is not valid JSON ({error.msg}). Save the grid again.", name, error.lineno) from None
    except (RecursionError, ValueError):
        raise _grid_refusal(
            "this JSON is nested too deeply, or holds an absurd number. Save the grid again.", name
        ) from None
    net = NetFile()
    for key, value in content.items() if isinstance(content, dict) else ():
        if not _used(key):
            continue
        if not isinstance(value, dict):
            net.parameters[key] = value
        elif value.get("_class") in ("DataFrame", "GeoDataFrame") or "orient" in value:
            net.tables[key] = _json_table(key, value, name)
        elif key == "user_pf_options":
            net.tables[key] = pd.DataFrame([value])
        else:
            net.parameters[key] = value.get("_object")  # a numpy number is wrapped like this
    return net


def _json_table(key: str, wrapped: dict[str, Any], name: str) -> pd.DataFrame:
    try:
        table = json.loads(wrapped["_object"])
        if "features" in table:
            records = [feature["properties"] for feature in table["features"]]
            table = {"index": [feature["id"] for feature in table["features"]], "data": records, "columns": None}
        elif wrapped.get("orient", "split") != "split":
            return pd.DataFrame(table, dtype=object)
        refuse_oversize(name, f"table {key}", len(table["index"]), buses=key == "bus")
        widths = {len(row) for row in table["data"]}
        if len(table["index"]) != len(table["data"]) or (table["columns"] and widths - {len(table["columns"])}):
            raise ValueError
        frame = pd.DataFrame(
            table["data"] or None, columns=table["columns"] and list(map(str, table["columns"])), dtype=object
        )
        return frame.set_axis(pd.Index([str(label) for label in table["index"]]))
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise _grid_refusal(f"table {key} is damaged. Save the grid again with pandapower.to_json.", name) from None


def load_excel(data: bytes, name: str) -> NetFile:
    """`data` has passed `check_archive`."""
    net = NetFile()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's, about styles and extensions
            _read_sheets(data, name, net)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its zip and XML parsers do
        raise _grid_refusal("this workbook is damaged. Save the grid again with pandapower.to_excel.", name) from error
    table = net.tables.pop("parameters", pd.DataFrame())
    if "parameter" in table:  # before pandapower 2.1, one parameter a row
        net.parameters = table["parameter"].to_dict()
    elif len(table):
        net.parameters = table.iloc[0].to_dict()
    return net


def _key(label: object) -> str:
    """Retyped as "In Service", an optional column would otherwise fall back on its default in silence."""
    return "_".join(str(label).lower().split())


def _read_sheets(data: bytes, name: str, net: NetFile) -> None:
    import openpyxl

    cells = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        table = _key(sheet.title)
        if not _used(table):
            continue
        sheet.reset_dimensions()
        rows = {}
        for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
            cells += len(row) + 1
            if cells > limits.MAX_CELLS:
                raise _too_many_cells(name)
            if any(cell is not None for cell in row):
                rows[number] = row
                refuse_oversize(name, f"sheet {sheet.title}", len(rows) - 1, buses=table == "bus")
        if not rows:
            continue
        header = rows.pop(min(rows))
        if table == "bus" and "vn_kv" not in map(_key, header[1:]):
            raise _grid_refusal(
                "sheet bus must begin as pandapower writes it: the header on top, the index at the left.", name
            )
        body = [(*row, *[None] * len(header))[1 : len(header)] for row in rows.values()]
        columns = [_key(label) if label is not None else f"column {at}" for at, label in enumerate(header[1:])]
        net.tables[table] = pd.DataFrame(body, [row[0] for row in rows.values()], columns, dtype=object)
        net.rows[table] = list(rows)
