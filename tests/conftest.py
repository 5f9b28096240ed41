import gc
import shutil
from functools import cache
from pathlib import Path

import pytest

pytest_plugins = ["support.prefect_setup"]

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def shared_data():
    """The public grid, forecast and bid files, which are read in place."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not in ../shared/data")
    return folder


def copy_files(name, parent):
    return Path(shutil.copytree(ROOT / "tests" / "markets" / name, parent / name))


@pytest.fixture
def hand_market(tmp_path):
    """Copies one of the markets solved by hand to a scratch folder."""
    return lambda name: copy_files(name, tmp_path)


@pytest.fixture(scope="session")
def copy_market(tmp_path_factory):
    """Copies a hand market with its inputs already validated, which takes longer than clearing it."""
    from support.cleared import ingested

    @cache
    def original(name):
        return ingested(copy_files(name, tmp_path_factory.mktemp("ingested")))

    return lambda name, parent: Path(shutil.copytree(original(name), parent / name))


@pytest.fixture
def ingested_market(copy_market, tmp_path):
    return lambda name: copy_market(name, tmp_path)


def pytest_collection():
    gc.disable()  # the libraries load now, and leave no garbage worth the search


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


def pytest_collection_modifyitems(items):
    """The schedule's test waits minutes on the clock, so it starts first and the others run meanwhile."""
    items.sort(key=lambda item: item.path.name != "test_serve.py")
