"""Which flexclear this is. Two releases may share a version number, so its code is digested too."""

from functools import cache
from importlib.metadata import version
from pathlib import Path

from flexclear import data_lake, expectations, models, tasks
from flexclear.models.network.grid import digest


@cache
def release_version() -> str:
    return version("flexclear")


@cache
def release_digest() -> str:
    """Of the version, and of the code that turns files into results."""
    layers = data_lake, expectations, models, tasks
    return digest(release_version(), *(source_digest(Path(layer.__path__[0])) for layer in layers))


def source_digest(folder: Path) -> str:
    """The same wherever the code is installed, and whatever its line endings."""
    files = {file.relative_to(folder).as_posix(): file for file in folder.rglob("*.py")}
    return digest(*((name, files[name].read_bytes().splitlines()) for name in sorted(files)))
