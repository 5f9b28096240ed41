"""The reference pages against the product: their examples run, and their lists are whole."""

import re
from pathlib import Path

import pytest

from flexclear.cli import COMMANDS
from flexclear.data_lake.schemas.journal_tables import ORDER_EVENTS, RECEIPTS
from flexclear.data_lake.schemas.result_tables import RESULT_TABLES
from flexclear.data_lake.store.journal.views import DELIVERIES, ORDERS_VIEW

REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "reference"


def page(name):
    return (REFERENCE / name).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_python_examples_run(ingested_market, tmp_path, monkeypatch):
    ingested_market("ramp").rename(tmp_path / "riverside")
    monkeypatch.chdir(tmp_path)
    names = {}
    for name in ("commands.md", "lake.md"):
        for code in re.findall(r"```python\n(.*?)```", page(name), re.DOTALL):
            exec(code, names)
    assert sorted(names["runs"].label) == ["common-2"] * 4 + ["live"]
    assert len(names["activations"]) == len(names["market"].query("from activations")) > 0


def test_every_column_is_described():
    text = page("lake.md")
    for table in (*RESULT_TABLES.values(), RECEIPTS, ORDERS_VIEW, ORDER_EVENTS, DELIVERIES):
        assert f"### {table.name}\n\n{table.doc}" in text
        for column in table.columns:
            assert f"| `{column.name}` | {column.type} | {column.doc} |" in text


def test_every_command_is_listed():
    assert set(COMMANDS) <= set(re.findall(r"^\| `(\w+) \[?FOLDER", page("commands.md"), re.M))
