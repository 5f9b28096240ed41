"""Readers of grid files. None of them runs anything that a file holds or names."""

import json

import numpy as np

from flexclear.data_lake.decoding.archives import check_archive, unpack
from flexclear.data_lake.grids import formats
from flexclear.data_lake.grids.exchange import read_cgmes, read_raw, read_ucte
from flexclear.data_lake.grids.mat_file import read_variables
from flexclear.data_lake.grids.matpower import case_tables, find_case, read_m
from flexclear.data_lake.grids.pandapower_files import load_excel, load_json
from flexclear.data_lake.grids.pandapower_net import net_tables
from flexclear.data_lake.limits import check_file_size
from flexclear.data_lake.memory import LARGER_MACHINE, needing_memory
from flexclear.data_lake.schemas.grid_tables import GridTables


def read_grid(data: bytes, name: str) -> GridTables:
    """Read a grid file, whose format is known by its content. `name` is for messages."""
    check_file_size(len(data), name)
    # What is not finite is reported by the checks, with its row.
    with np.errstate(all="ignore"), needing_memory(name, LARGER_MACHINE):
        return _read_archive(data, name) if data.startswith(b"PK") else _read_plain(data, name, name)


def _read_archive(data: bytes, name: str) -> GridTables:
    members = [member for member in check_archive(data, name) if not member.startswith("__MACOSX/")]
    if "xl/workbook.xml" in members:
        return net_tables(load_excel(data, name), name)
    formats.refuse_other_archives(members, name)
    if len(members) == 1 and not members[0].lower().endswith(".zip"):
        return _read_plain(unpack(data, name), name, members[0])
    return read_cgmes(data, name)


def _read_plain(data: bytes, name: str, own_name: str) -> GridTables:
    """`own_name` is that of the file itself, where `name` is that of its archive."""
    suffix = own_name.lower().rpartition(".")[2]
    if data.startswith(b"MATLAB "):
        return case_tables(find_case(read_variables(data, name), name), name)
    text = _decoded(data)
    formats.refuse_other_files(data, text, name, suffix)
    if suffix == "mat":
        return case_tables(find_case(read_variables(data, name), name), name)
    if formats.is_ucte(text, suffix):
        return read_ucte(text, name)
    if formats.is_raw(text, suffix):
        return read_raw(text, name)
    if text.lstrip().startswith("{") or suffix == "json":
        return net_tables(load_json(text, name), name)
    return read_m(text, name)


def _decoded(data: bytes) -> str:
    """Only comments and names hold anything but ASCII. What is not Unicode is taken for Western Windows text."""
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    return text.rstrip("\x1a").replace("\xa0", " ")
