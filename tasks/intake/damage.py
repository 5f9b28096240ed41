"""What the operator is told of stored inputs that were damaged."""

from collections.abc import Iterator, Sequence

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.store.bundles.files import period_of
from flexclear.data_lake.store.input_store import CATALOGUE, CONFLICTS, Entry, InputStore
from flexclear.data_lake.store.snapshot import Snapshot

_NO_REPLAY = "Results are kept, but a run that used it cannot be replayed until lake/inputs is restored from a backup."


def damage_warnings(store: InputStore, lost: Sequence[Entry], inputs: Snapshot) -> Iterator[Problem]:
    """`lost` were in force with no sound part, and `inputs` is what has been made of the sources since."""

    def warning(message: str, file: str) -> Problem:
        return Problem(message, file, code="damaged_input", severity="warning")

    in_force = [entry for entries in inputs.entries.values() for entry in entries]
    parts, contents = {entry.part for entry in in_force}, {(entry.file, entry.sha256) for entry in in_force}
    files = {entry.part: entry.file for entry in lost if entry.input != CONFLICTS}
    bundled: set[str] = set()
    for file in store.set_aside:
        if file.name == CATALOGUE:
            yield warning("it was damaged, and was restored from its spare.", f"lake/inputs/{CATALOGUE}")
        elif period_of(file):
            outcome = "The files in it were taken in again, but for any that another warning names."
            yield warning(f"this compacted file was damaged. {outcome}", f"lake/inputs/{file.parent.name}/{file.name}")
            bundled |= {entry.part for entry in lost if entry.input == file.parent.name}
        elif source := store.file_of(file.stem):
            files[file.stem] = source
    read_anew = {entry.part for entry in lost if (entry.file, entry.sha256) in contents}
    for part, source in sorted(files.items(), key=lambda one: one[0] in parts):  # losses first: only a few are shown
        if part in parts and part in bundled:
            continue
        if part in parts:
            outcome = "It was taken in again, and nothing is lost."
        elif part in read_anew:
            outcome = f"It was taken in again, but under other rules than before. {_NO_REPLAY}"
        else:
            outcome = f"The source no longer holds that version, so its rows are lost. {_NO_REPLAY}"
        yield warning(f"its copy in the lake ({part}.parquet) was missing or damaged. {outcome}", source)
