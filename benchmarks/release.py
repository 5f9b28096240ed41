"""Release 1, taken from this repository's history and run on the libraries that are installed."""

import compileall
import io
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.measure import Bench, Finished, process

RELEASE_1 = "d7dd96d"
_PACKAGES = "flows", "tasks", "models", "expectations", "data_lake"


def _unpacked(bench: Bench) -> Path:
    """A folder for Python's path. It is compiled, as an installed package is."""
    folder = bench.scratch / "release-1"
    if not folder.exists():
        words = ["git", "archive", RELEASE_1, "app", *_PACKAGES]
        archive = subprocess.run(words, cwd=Path(__file__).parent.parent, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
        package = (folder / "app").rename(folder / "flexclear")
        for name in _PACKAGES:
            (folder / name).rename(package / name)
        compileall.compile_dir(package, quiet=1)
    return folder


def release_1_python(bench: Bench, *words: object) -> Finished:
    return process(sys.executable, *words, PYTHONPATH=str(_unpacked(bench)))


def release_1_command(bench: Bench, *words: object) -> Finished:
    return release_1_python(bench, "-m", "flexclear", *words)
