from dataclasses import replace

import pytest

from flexclear.data_lake.schemas.table import Column
from flexclear.tasks.audit import replay


@pytest.mark.parametrize(("stored", "differences"), [(None, 0), (4.0, 0), (5.0, 1)])
def test_a_column_that_an_older_release_left_empty_is_no_difference(monkeypatch, stored, differences):
    table = replay.RESULT_TABLES["dispatch"]
    table = replace(table, columns=(*table.columns, Column("trial", "number", "", since=99)))
    monkeypatch.setattr(replay, "RESULT_TABLES", {"dispatch": table})
    row = dict.fromkeys(table.names) | {"generator": "G1", "mw": 10.0}
    assert len(list(replay._compare("dispatch", [row | {"trial": stored}], [row | {"trial": 4.0}]))) == differences
