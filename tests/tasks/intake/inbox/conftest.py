import shutil

import pytest
from support.inboxes import ProviderMarket

from flexclear.expectations.engine import Validator
from flexclear.tasks.intake.inbox import arrivals


@pytest.fixture(scope="session")
def opened(tmp_path_factory):
    market = ProviderMarket(tmp_path_factory.mktemp("providers"))
    market.take_in()
    return market.folder


@pytest.fixture
def market(opened, tmp_path, monkeypatch):
    """Its grids are validated, and no file is waited for."""
    monkeypatch.setattr(arrivals, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(arrivals, "MID_LINE_SECONDS", 0.0)
    return ProviderMarket(shutil.copytree(opened, tmp_path / "market"))


@pytest.fixture
def unchecked(monkeypatch):
    """For tests of what becomes of sound files. A suite takes far longer than all the rest."""
    failures = Validator.failures
    monkeypatch.setattr(
        Validator, "failures", lambda self, name, frame, rules, **how: failures(self, name, frame[:0], rules, **how)
    )
