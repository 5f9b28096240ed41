"""The lake's lock files. The system frees a lock when its process dies."""

from pathlib import Path

from filelock import FileLock

from flexclear.data_lake.store.parts import folder_name, list_labels

_FOLDER = ".locks"
_FORMAT = ".format"  # no label's folder name has a dot


def label_file_lock(lake: Path, label: str) -> FileLock:
    return FileLock(lake / _FOLDER / folder_name(label))


def inputs_lock(lake: Path) -> FileLock:
    return FileLock(lake / "inputs" / ".lock")


def journal_lock(lake: Path, journal: str) -> FileLock:
    return FileLock(lake / _FOLDER / f".{journal}")


def format_lock(lake: Path) -> FileLock:
    """A migration holds it throughout, and a writer for the moment in which it checks the format."""
    return FileLock(lake / _FOLDER / _FORMAT)


def writers_locks(lake: Path) -> list[FileLock]:
    """Those of the inputs, of each label, and of whatever else has one here, such as `serve`."""
    names = {*map(folder_name, list_labels(lake)), *(file.name for file in (lake / _FOLDER).iterdir())} - {_FORMAT}
    return [inputs_lock(lake), *(FileLock(lake / _FOLDER / name) for name in sorted(names))]
