"""One temporary Prefect server for the whole session, and nothing of the developer's own Prefect set-up."""

import atexit
import os
import shutil
import tempfile
from typing import NamedTuple

import pytest

from flexclear.flows.hosting import runtime

for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="flexclear-test-prefect-")
atexit.register(shutil.rmtree, os.environ["PREFECT_HOME"], ignore_errors=True)
runtime.prepare_environment()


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
