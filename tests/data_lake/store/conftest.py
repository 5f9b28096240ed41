import shutil
from pathlib import Path

import pytest
from promises.reading import RELEASE_1


@pytest.fixture
def old_market(tmp_path):
    """A copy of the market whose lake release 1 stored."""
    return Path(shutil.copytree(RELEASE_1 / "market", tmp_path / "market"))
