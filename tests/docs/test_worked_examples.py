"""The pages that work with the tutorial's market give the figures that they show."""

import re
import shlex
from pathlib import Path

import pytest
from support.cleared import clear, rewrite
from support.long_markets import column

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    for name, text in re.findall(r"cat > (\S+) <<'END'\n(.*?)\nEND", page("getting-started/tutorial.md"), re.DOTALL):
        (tmp_path / name).write_text(text + "\n", encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_methods_rounds(tutorial):
    rewrite(tutorial / "transmission.m", "112", "109")
    shown = re.findall(r"^\| \d \|.*\| ([\d,]+) \| ([\d,]+) \|$", page("how-it-works/method.md"), re.MULTILINE)
    stored = column(clear(tutorial), "select [lower_bound, upper_bound] from rounds order by ac_round, round")
    assert shown == [tuple(f"{bound:,.0f}" for bound in bounds) for bounds in stored]


def test_the_models_prices(tutorial):
    prices = column(clear(tutorial), "select price from prices where network = 'town' and bus > 1 order by bus")
    assert prices == pytest.approx([50, 20], abs=0.01)


@pytest.mark.slow
def test_the_export_guide(tutorial, cli, capsys):
    guide = page("guides/export.md")
    command, shown = re.search(r"^\$ flexclear (.*)\n\.\.\.\n(.*)$", guide, re.MULTILINE).groups()
    assert cli(*shlex.split(command)).out.strip() == shown
    (program,) = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    exec(program, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", program)
