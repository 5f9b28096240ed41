"""pyproject.toml declares what is imported, and nothing that is not used."""

import ast
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parent.parent
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
REQUIRED, EXTRAS = PYPROJECT["project"]["dependencies"], PYPROJECT["project"]["optional-dependencies"]
SOURCE = list(PYPROJECT["tool"]["setuptools"]["package-dir"].values())
OWN = {"flexclear", "benchmarks", "paper_page", *(path.stem for path in (ROOT / "tests").iterdir())}
# openpyxl and zoneinfo look for the first two, and the report embeds a script of plotly's.
USED_WITHOUT_IMPORT = {"defusedxml", "tzdata", "plotly"}
DISTRIBUTIONS = packages_distributions()


def names(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


@cache
def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imported(folders, *, on_loading=False):
    """The distributions, each with a file that imports it. `on_loading` leaves out imports within functions."""
    found = {}
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        tree = parsed(path)
        for node in tree.body if on_loading else ast.walk(tree):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            for top in {module.partition(".")[0] for module in modules} - OWN - sys.stdlib_module_names:
                if not (path.parent / f"{top}.py").exists():
                    found[canonicalize_name(DISTRIBUTIONS.get(top, [top])[0])] = str(path.relative_to(ROOT))
    return found


def beyond(found, declared):
    return {name: path for name, path in found.items() if name not in declared}


def test_what_the_source_imports_is_declared():
    optional = names(text for extra, texts in EXTRAS.items() if extra != "dev" for text in texts)
    assert beyond(imported(SOURCE), names(REQUIRED) | optional) == {}


def test_only_the_method_that_needs_scip_loads_an_extra_with_its_module():
    assert set(beyond(imported(SOURCE, on_loading=True), names(REQUIRED))) <= {"pyscipopt"}


def test_what_is_required_is_used():
    assert names(REQUIRED) - set(imported(SOURCE)) == USED_WITHOUT_IMPORT


def test_what_the_tests_import_is_declared():
    declared = names([*REQUIRED, *EXTRAS["dev"], *EXTRAS["scip"], *EXTRAS["dask"], *EXTRAS["powsybl"]])
    assert beyond(imported(["tests"]), declared) == {}


def test_each_requirement_has_a_pin_that_it_allows():
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").split()
    pins = {name: Version(version) for name, version in (line.split("==") for line in lines)}
    for requirement in map(Requirement, [*REQUIRED, *(text for texts in EXTRAS.values() for text in texts)]):
        if requirement.name != "flexclear":
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier
