import shutil

import pytest
from support.scratch import Scratch


@pytest.fixture(scope="session")
def with_grids(tmp_path_factory):
    """Validating the grids takes longer than most tests, so it is done once."""
    market = Scratch(tmp_path_factory.mktemp("grids"))
    market.ingest()
    return market.folder


@pytest.fixture
def market(tmp_path, with_grids):
    """Its snapshot 1 holds the grids alone."""
    return Scratch(shutil.copytree(with_grids, tmp_path / "market"))
