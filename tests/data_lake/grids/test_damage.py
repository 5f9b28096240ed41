"""Whatever the bytes, a grid is read or is refused with our own error."""

import io
import json
import os
import re
import zipfile
from functools import cache

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support.sample_grids import CASE, as_excel, as_json, every_element
from support.sweeps import sweep

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.grids.matlab import interpret

EXAMPLES = int(os.environ.get("GRID_DAMAGE_EXAMPLES", 25))
seeded = settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
SCRIPT = CASE + "define_constants;\nk = find(mpc.bus(:, PD) > 2); if size(k, 1), mpc.bus(k, [PD QD]) = 2^-1; end\n"


@cache
def sample(name):
    if name == "case.m":
        return SCRIPT.encode()
    if name.endswith(".mat"):
        file = io.BytesIO()
        fields = {key: np.asarray(value) for key, value in interpret(CASE)[1]["mpc"].items()}
        scipy.io.savemat(file, {"mpc": fields}, do_compression=name == "packed.mat")
        return file.getvalue()
    return (as_json if name == "net.json" else as_excel)(every_element())


def read_or_refuse(data, name):
    try:
        read_grid(data, name)
    except InputError as refusal:
        assert all(problem.file == name for problem in refusal.problems)
        str(refusal).encode()


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(data) + 1)
        size = random.choice([0, 1, 1, 1, 4, 40, len(data)])
        data[at : at + size] = random.choice([b"", random.randbytes(min(size, 4)), b"\xff" * min(size, 4), b"9", b"-"])
    return bytes(data)


@pytest.mark.parametrize(
    "name", sweep(["case.m", "case.mat", "packed.mat", "net.json", "net.xlsx"], quick=["case.m", "case.mat"])
)
@seeded
@given(random=st.randoms(use_true_random=True))
def test_damaged_bytes(name, random):
    read_or_refuse(damaged(sample(name), random), name)


@pytest.mark.slow
@seeded
@given(random=st.randoms(use_true_random=True))
def test_a_damaged_sheet_in_a_sound_archive(random):
    source, file = zipfile.ZipFile(io.BytesIO(sample("net.xlsx"))), io.BytesIO()
    victim = random.choice(source.namelist())
    with zipfile.ZipFile(file, "w") as archive:
        for part in source.namelist():
            archive.writestr(part, damaged(source.read(part), random) if part == victim else source.read(part))
    read_or_refuse(file.getvalue(), "net.xlsx")


@seeded
@given(random=st.randoms(use_true_random=True))
def test_a_wrong_token_in_a_case(random):
    tokens = re.findall(r"[\w.]+|\s+|.", SCRIPT)
    odd = ["NaN", "Inf", "-Inf", "1e308", "-1", "0", "0.5", "[]", "{}", "'a'", "end", ":", "mpc", "1:3", *tokens[-60:]]
    for _ in range(random.randint(1, 2)):
        tokens[random.choice([at for at, token in enumerate(tokens) if token.strip()])] = random.choice(odd)
    read_or_refuse("".join(tokens).encode(), "case.m")


@pytest.mark.slow
@seeded
@given(random=st.randoms(use_true_random=True))
def test_a_wrong_value_in_a_network(random):
    content = json.loads(sample("net.json"))
    odd = [None, "x", "\ud800", -1, 0, 0.5, 10**400, 1e308, float("inf"), True, [], [[1, 2]], {"a": 1}]
    tables = {key: value for key, value in content["_object"].items() if isinstance(value, dict) and "orient" in value}
    filled = [value for value in tables.values() if json.loads(value["_object"])["data"]]
    for wrapped in random.sample(filled, 2):
        table = json.loads(wrapped["_object"])
        holder = random.choice([table["index"], table["columns"], *table["data"] * 8])
        holder[random.randrange(len(holder))] = random.choice(odd)
        table[random.choice(["index", "columns", "data", *["other"] * 30])] = random.choice(odd)
        wrapped["_object"] = json.dumps(table)
    read_or_refuse(json.dumps(content).encode(), "net.json")
