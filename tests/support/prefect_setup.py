"""One temporary Prefect server for the whole session, and nothing of the developer's own Prefect set-up."""

import atexit
import os
import shutil
import sys
import tempfile
from typing import NamedTuple

import pytest

from flexclear.flows.hosting import runtime

for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="flexclear-test-prefect-")
atexit.register(shutil.rmtree, os.environ["PREFECT_HOME"], ignore_errors=True)
runtime.prepare_environment()


@pytest.fixture(autouse=True)
def logging_set_up(request):
    """A process's first flow replaces the root logger's handlers, and would take that of `caplog` with them."""
    if "caplog" in request.fixturenames and "prefect" in sys.modules:
        from prefect.logging.configuration import setup_logging

        setup_logging()


@pytest.fixture
def prefect_server():
    """The environment in which a subprocess shares this process's server."""
    with runtime.prefect_session() as url:
        yield {**os.environ, "PREFECT_API_URL": url}


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process: cli("run", folder, "--at", time)."""
    from flexclear.cli import execute

    def run(*words):
        capsys.readouterr()
        status = execute([str(word) for word in words])
        return Finished(status, *capsys.readouterr())

    return run
