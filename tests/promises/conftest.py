import shutil
from pathlib import Path

import pytest

import flexclear

HERE = Path(__file__).parent


@pytest.fixture
def stored(tmp_path):
    """A copy of the market that release 1 cleared. Its files' times are new, as after a checkout."""
    return flexclear.open(shutil.copytree(HERE / "release_1/market", tmp_path / "stored", copy_function=shutil.copy))


@pytest.fixture
def ramp(tmp_path):
    """Demand is 100, 100, 125 and 125 MW from 10:00Z. G1 gives 100 MW at 10. G2 asks 30, starts at 0 and moves 10 MW
    an interval. Mill turns 5 MW down for 200."""
    return flexclear.open(shutil.copytree(HERE / "ramp", tmp_path / "ramp"))
