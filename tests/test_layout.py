"""What keeps the source easy to find one's way in, beyond the rooms that import-linter holds."""

import ast
from collections import Counter
from pathlib import Path
from typing import get_args

from flexclear.data_lake.config.settings import Settings
from flexclear.models.clearing.designs import DESIGNS

ROOT = Path(__file__).parents[1]
FOLDERS = ("app", "flows", "tasks", "models", "expectations", "data_lake")
SOURCE = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py") if path.name != "__init__.py"]


def test_no_folder_is_a_long_list():
    """One module a command is the exception."""
    counts = Counter(path.parent.relative_to(ROOT).as_posix() for path in SOURCE)
    assert {folder for folder, count in counts.items() if count > 15} <= {"app/commands"}


def test_no_tolerance_is_a_bare_number_in_a_function():
    bare = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in SOURCE
        if path.parts[len(ROOT.parts)] != "app"  # which only chooses how small numbers are shown
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and isinstance(node.value, float) and 0 < node.value < 0.01
    ]
    assert not bare


def test_market_toml_takes_exactly_the_designs():
    assert get_args(Settings.model_fields["model"].annotation) == tuple(DESIGNS)
