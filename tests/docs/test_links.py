"""Whatever the docs point to exists: pages, headings, pictures, files of the project, and functions in them."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PACKAGES = ("flows", "tasks", "models", "expectations", "data_lake")
FOLDERS = "|".join((*PACKAGES, "app", "tests", "benchmarks", "docs", r"\.ci"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each relative link."""
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def defines(file, name):
    pattern = rf"^\s*(?:(?:def|class) {name}\b|{name}\s*[:=])"
    return file.is_file() and re.search(pattern, file.read_text(encoding="utf-8"), re.M) is not None


@each_page
def test_links_resolve(page):
    broken = [
        (file, anchor) for file, anchor in links(page) if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


@each_page
def test_named_paths_exist(page):
    paths = re.findall(rf"(?<![\w./-])(?:{FOLDERS})/[\w./-]*", page.read_text(encoding="utf-8"))
    assert not [path for path in paths if not (ROOT / path.rstrip(".")).exists()]


@each_page
def test_named_entrypoints_exist(page):
    names = re.findall(rf"flexclear\.((?:{'|'.join(PACKAGES)})(?:\.\w+)+)\.(\w+)", page.read_text(encoding="utf-8"))
    assert not [(module, name) for module, name in names if not defines(ROOT / f"{module.replace('.', '/')}.py", name)]


@each_page
def test_functions_that_link_to_their_file_are_in_it(page):
    named = re.findall(r"\[`(\w+)`\]\(([\w./]+\.py)\)", prose(page))
    assert not [(name, path) for name, path in named if not defines(page.parent / path, name)]


def test_the_index_reaches_every_page():
    index = ROOT / "docs" / "README.md"
    assert set(PAGES[1:]) - {file for file, _ in links(index)} == {index}
