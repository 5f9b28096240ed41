"""The two test systems that the package holds, against pandapower's."""

import hashlib
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.schemas.grid_tables import GRID_TABLES, GridTables
from flexclear.examples import write_example
from flexclear.examples.case_writer import matpower_case
from flexclear.examples.ieee import published_case


def pandapower_case(name):
    """Without its placeholder ratings, with buses numbered from 1, and with generators in order of bus."""
    (path,) = Path(find_spec("pandapower").origin).parent.glob(f"networks/*/{name}.json")
    case = read_grid(path.read_bytes(), path.name)
    units = case.generators.sort_values("bus", kind="stable", ignore_index=True)
    names = {old: f"G{number}" for number, old in enumerate(units["generator"], start=1)}
    branches = case.branches.assign(rating_from_mva=np.inf, rating_to_mva=np.inf, rated_by_current=False)
    return GridTables(
        buses=case.buses.assign(bus=case.buses["bus"] + 1),
        branches=branches.assign(from_bus=branches["from_bus"] + 1, to_bus=branches["to_bus"] + 1),
        generators=units.assign(bus=units["bus"] + 1, generator=units["generator"].map(names)),
        costs=case.costs.assign(generator=case.costs["generator"].map(names)),
        injections=case.injections.assign(bus=case.injections["bus"] + 1),
    )


@pytest.mark.parametrize(("ours", "theirs"), [("ieee118", "case118"), ("baran_wu33", "case33bw")])
def test_the_figures_are_pandapowers(ours, theirs):
    held, reference = published_case(ours), pandapower_case(theirs)
    assert matpower_case(held, ours, "") == matpower_case(reference, ours, "")
    # The MATPOWER files have no iron losses, mark no unit and give curves as steps, from nine-digit costs.
    left_out = {"branches": ["g_from_pu", "g_to_pu"], "generators": ["kind", "slack", "curved_cost"]}
    for table in GRID_TABLES:
        frames = [
            getattr(case, table).drop(columns=["element", "row", *left_out.get(table, [])])
            for case in (held, reference)
        ]
        if table == "costs":
            frames = [frame.sort_values("generator", kind="stable", ignore_index=True) for frame in frames]
        pd.testing.assert_frame_equal(*frames, rtol=1e-7 if table == "costs" else 1e-8, atol=0)


# Of the files, joined in order of name. The docs quote results from them, so a change must be meant.
DIGESTS = {
    "demo": "1862cceed49b01a2",
    "paper-1": "b7d042a86bfb5bf1",
    "paper-2": "f5b18428811fc9b9",
    "paper-3": "f68f895350081f5d",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DIGESTS)
def test_an_example_is_written_the_same_without_pandapower(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    published_case.cache_clear()
    write_example(name, tmp_path)
    written = b"".join(path.read_bytes() for path in sorted(tmp_path.iterdir()))
    assert hashlib.sha256(written).hexdigest()[:16] == DIGESTS[name]
