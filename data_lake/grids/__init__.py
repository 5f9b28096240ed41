"""Readers of grid files. None of them runs anything that a file holds or names."""

import json

import numpy as np

from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.mat_file import read_variables
from flexclear.data_lake.grids.matpower import case_tables, find_case, read_m
from flexclear.data_lake.grids.pandapower_files import load_excel, load_json
from flexclear.data_lake.grids.pandapower_net import net_tables
from flexclear.data_lake.limits import check_file_size
from flexclear.data_lake.schemas.grid_tables import GridTables

_FORMATS = "Give a MATPOWER case (.m, .mat) or a pandapower network saved with to_json or to_excel."
_REFUSED = {
    b"\x80": "this looks like a Python pickle, which can run code when it is opened.",
    b"\xd0\xcf\x11\xe0": "this is an old .xls workbook, or one with a password.",
    b"SQLite format": "this is an SQLite database.",
    b"\x1f\x8b": "this file is compressed.",
    b"<": "this is XML or a web page.",
}


def read_grid(data: bytes, name: str) -> GridTables:
    """Read a MATPOWER or pandapower file, known by its content. `name` is for messages."""
    check_file_size(len(data), name)
    if not data.strip():
        raise InputError(Problem(f"the file is empty. {_FORMATS}", name, code="grid_format"))
    for mark, reason in _REFUSED.items():
        if data.startswith(mark):
            raise InputError(Problem(f"{reason} {_FORMATS}", name, code="grid_format"))
    with np.errstate(all="ignore"):  # what is not finite is reported by the checks, with its row
        if data.startswith(b"PK"):
            return net_tables(load_excel(data, name), name)
        if data.startswith(b"MATLAB ") or name.lower().endswith(".mat"):
            return case_tables(find_case(read_variables(data, name), name), name)
        # Only comments and names hold anything but ASCII, so the code page does not matter.
        text = data.decode(json.detect_encoding(data), errors="replace").rstrip("\x1a").replace("\xa0", " ")
        if text.lstrip().startswith("{") or name.lower().endswith(".json"):
            return net_tables(load_json(text, name), name)
        return read_m(text, name)
