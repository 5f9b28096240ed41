"""Follows the tutorial in an empty folder: the page's own commands must print what the page shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs" / "getting-started" / "tutorial.md"


def steps():
    """Each script, with the output shown for it. A block marked sh prints nothing."""
    for kind, text in re.findall(r"^```(sh|console)\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.M | re.S):
        yield (text, "") if kind == "sh" else tuple(text.removeprefix("$ ").split("\n", 1))


def agrees(shown, printed):
    """A line of three dots stands for any lines, and the solver may take any time."""
    shown, printed = (re.sub(r"in [\d.]+ s\.", "in some s.", text) for text in (shown, printed))
    pattern = "".join(r"(?:.*\n)*?" if line == "..." else re.escape(line) + "\n" for line in shown.splitlines())
    return re.fullmatch(pattern, printed) is not None


def test_only_dots_and_the_solvers_time_are_free():
    shown = "...\nPaid 80.00, in 0.06 s.\n"
    assert agrees(shown, "Reading\nClearing\nPaid 80.00, in 1.25 s.\n")
    assert not agrees(shown, "Paid 80.01, in 0.06 s.\n")
    assert not agrees(shown, "Paid 80.00, in 0.06 s.\nWarning\n")


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, prefect_server):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**prefect_server, "PATH": path, "PYTHONUNBUFFERED": "1"}
    for script, shown in steps():
        done = subprocess.run(
            ["bash", "-ec", f"exec 2>&1\n{script}"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout
        assert agrees(shown, done.stdout), f"{script}\nprinted:\n{done.stdout}"
    statement = pd.read_excel(tmp_path / "mill.xlsx", sheet_name="Lines")
    assert statement[["bid_id", "amount"]].to_numpy().tolist() == [["mill-1", 4 * 20]]
